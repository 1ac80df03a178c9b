"""Each unit's chance of being counted in each window of a forecast."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skrel._typing import Floats, Picks
from skrel.forecast._fleet import Fleet
from skrel.lifetime._life import ByDraw, Life, running_sum


@dataclass(frozen=True)
class Chances:
    """Failures up to each of ``times``, which ascend, or between one and the next.

    rho = (S(age at the window's start) - S(age at its end)) / S(age now), the paper's section 4.
    """

    life: Life
    times: Floats
    cumulative: bool = True

    #: Whether the values are the parts of a sum, and not chances.
    linear: ClassVar[bool] = False

    @property
    def starts(self) -> Floats:
        """Where each window begins."""
        return np.zeros(len(self.times)) if self.cumulative else np.append(0.0, self.times[:-1])

    @property
    def grid(self) -> Floats:
        """The times from now at which the model is evaluated."""
        return np.append(0.0, self.times)

    @property
    def width(self) -> int:
        """The number of ages at which each cohort is evaluated."""
        return len(self.grid)

    @property
    def n_parts(self) -> int:
        """The modes that are counted apart, each in all the windows in turn."""
        return 1

    @property
    def exclusive(self) -> bool:
        """Whether a unit can be counted in at most one of successive windows."""
        return True

    def suited_to(self, fleet: Fleet) -> "Chances":
        """The same chances, computed as finely as this fleet needs."""
        return self

    def countable(self, fleet: Fleet) -> Floats:
        """The largest count possible in each window."""
        return np.tile(fleet.at_risk(self.starts, self.times), self.n_parts)

    def of(self, fleet: Fleet) -> ByDraw:
        """The chances, shaped (cohort, window, draw)."""
        hazards = self.life.hazards(fleet.paths(self.life), fleet.ages_at(self.grid))

        def evaluate(draws: Picks) -> Floats:
            steps = hazards(draws)
            total = running_sum(steps)
            if self.cumulative:
                return -np.expm1(-total)
            chances = -np.expm1(-steps)
            chances[:, 1:] *= np.exp(-total[:, :-1])
            return chances

        return evaluate
