"""What a fit learned about usage, as multipliers of each mode's hazard by band of age."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skrel._typing import Floats, Ints
from skrel.usage._rates import Baseline, Design, Z, population


@dataclass(frozen=True)
class Usage:
    """``coefs`` (coefficient, set) has the most probable set first, and then draws.

    ``classes`` gives each fitted group's class. The lives are fitted under the first set. Under
    another they would have come out otherwise, by about the line in log age that ``refit``
    (2, class, mode, set) adds to the log hazard. ``shapes`` are the baseline's.
    """

    design: Design
    baseline: Baseline
    classes: Ints
    coefs: Floats
    refit: Floats
    shapes: Floats
    settled: bool

    @cached_property
    def _known(self) -> dict[tuple[int, float], tuple[Floats, Floats]]:
        return {}

    def class_of(self, group: Ints) -> Ints:
        """A group that was not fitted goes with the smallest ones."""
        return np.append(self.classes, self.classes.max())[np.minimum(group, len(self.classes))]

    def _population(self, own: int, limit: float) -> tuple[Floats, Floats]:
        if (own, limit) not in self._known:
            found = population(self.design, self.baseline, self.coefs, own, limit)
            self._known[own, limit] = found.multiplier, found.level
        return self._known[own, limit]

    def log_rates(self, own: int, share: float) -> Floats:
        """A quantile of a class's log rates under each set."""
        reached = self.design.density(self.coefs, own).cumsum(axis=0)
        z = np.array([np.interp(share, cdf, Z + (Z[1] - Z[0]) / 2) for cdf in reached.T])
        return np.asarray(self.design.centre + self.design.scale * z)

    def multiplier(self, own: int, limit: float, rate: float) -> Floats:
        """Shaped (mode, band, set).

        It is that of a unit with this ``rate``; if that is 0, of one whose rate is unknown; and if
        the ``limit`` is 0 too, of one with the median rate.
        """
        design = self.design
        if limit and not rate:
            values = self._population(own, limit)[0]
        else:
            log_rate = np.log([rate]) if rate else self.log_rates(own, 0.5)
            z = np.clip((log_rate - design.centre) / design.scale, Z[0], Z[-1])
            level = self._population(own, np.inf)[1]
            values = design.link(self.coefs, z[None])[:, :, 0] / level[:, None]
        height, slope = self.refit[:, own, :, None]
        return np.asarray(
            values * np.exp(height + slope * np.log(design.middles / design.oldest)[:, None])
        )
