"""All that a forecast knows about the future, beside the fleet."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skrel._typing import Floats, FrozenDistribution, Ints, Picks
from skrel.forecast._fleet import Fleet
from skrel.forecast._rates import Rates
from skrel.lifetime._hazard_model import ByDraw, HazardModel, differences
from skrel.lifetime._modes import ModesHazard
from skrel.lifetime._observation import ObservationProcess
from skrel.lifetime._paths import Paths
from skrel.repair._follow_ups import FollowUps


@dataclass(frozen=True)
class KnownHazard(HazardModel):
    """A frozen SciPy distribution, as a model with one group and one draw."""

    distribution: FrozenDistribution

    @classmethod
    def of(cls, distribution: FrozenDistribution) -> "KnownHazard":
        """Wrap a distribution of age."""
        return cls((np.zeros((1, 1)),), distribution)

    def hazards(self, paths: Paths, ages: Floats) -> ByDraw:
        with np.errstate(all="ignore"):
            steps = differences(-self.distribution.logsf(ages)[..., None], ages)
        return lambda draws: steps

    def log_failure(self, paths: Paths, lower: Floats, upper: Floats) -> ByDraw:
        raise TypeError("A known distribution is not fitted to failures.")


class Process(NamedTuple):
    """One fitted life of units that are repaired.

    ``variance`` has the draws of the frailty's, and ``ratio`` is that of ``Repair``. The rest are
    by unit: its reported ``failures``, those ``expected`` of it, and its age at the last, or 0.
    """

    life: HazardModel
    renews: bool
    follow_ups: FollowUps | None
    variance: Floats | None
    ratio: Floats | None
    failures: Floats
    expected: Floats
    origin: Floats


def mode_hazards(life: HazardModel, paths: Paths, ages: Floats) -> ByDraw:
    """The hazards between ages, shaped (mode, unit, cell, draw). Without modes there is one."""
    if isinstance(life, ModesHazard):
        return life.mode_hazards(paths, ages)
    hazards = life.hazards(paths, ages)
    return lambda draws: hazards(draws)[None]


@dataclass(frozen=True)
class Outlook:
    """The fitted life, a competing retirement to come, and what the records have missed so far.

    Units that are repaired have ``processes``, one for each fitted life. ``rates`` are for units
    that have a usage limit and no reading.
    """

    life: HazardModel
    retirement: HazardModel | None = None
    observation: ObservationProcess = ObservationProcess()  # noqa: RUF009
    processes: tuple[Process, ...] = ()
    rates: Rates | None = None

    @property
    def plain(self) -> bool:
        """Whether failure is the only thing that happens, and is seen at once."""
        return self.retirement is None and self.observation == ObservationProcess()

    @property
    def n_modes(self) -> int:
        """The modes that failures are told apart by."""
        return len(self.life.owner) if isinstance(self.life, ModesHazard) else 1

    @property
    def weights(self) -> Floats:
        """Each mode's failures for one of each fitted life, shaped (mode, life, draw)."""
        if not isinstance(self.life, ModesHazard):
            return np.ones((1, 1, self.life.n_draws))
        owner = self.life.owner[:, None]
        owned = (owner == np.arange(len(self.life.parts))) | (owner < 0)
        return np.asarray(owned[..., None] * self.life.share[:, None])

    @property
    def hidden(self) -> HazardModel | None:
        """The unseen retirement."""
        retirement = self.observation.retirement
        return None if retirement is None else KnownHazard.of(retirement)

    def retiring(self, fleet: Fleet, ages: Floats) -> ByDraw:
        """The hazard of retirement of either kind between ages. The observed kind starts now."""
        hidden: Floats | float = 0.0
        if self.hidden is not None:
            hidden = self.hidden.hazards(Paths(fleet.group), ages)(slice(None))
        if self.retirement is None:
            return lambda draws: np.asarray(hidden)
        from_now = np.maximum(ages, fleet.age[:, None]) + fleet.origin[:, None]
        coming = self.retirement.hazards(Paths(fleet.retires_as), from_now)
        return lambda draws: hidden + coming(self.retirement_draws(draws))

    def retirement_draws(self, draws: Picks) -> Ints:
        """The retirement model's draws that go with the life's: the two fits are independent."""
        size = 1 if self.retirement is None else self.retirement.n_draws
        # Reversed, lest two fits with one seed pair up draws made from the same random numbers.
        return size - 1 - np.arange(self.life.n_draws)[draws] % size
