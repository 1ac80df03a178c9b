"""When failures come to be on record. Times are from now, in the unit of the ages.

Groups that report alike share a *reporter*. A delay that was estimated comes in several *sets*
from its posterior, and each posterior draw of the hazard goes with one of them.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from skrel._typing import Distribution, Floats, Ints

#: So many successive draws share a set, as they share a column of drift's coefficients.
_DRAWS_IN_A_SET = 4
#: The times in a cell at which a known delay's cdf is averaged.
_MIDPOINTS = (np.arange(32) + 0.5) / 32


class Reporting(ABC):
    """The probability G(s, t) that a failure at the time s is on record by the time t."""

    @property
    @abstractmethod
    def longest(self) -> float:
        """A delay that next to no report exceeds."""

    @property
    def n_sets(self) -> int:
        """The number of sets."""
        return 1

    def set_of(self, draws: Ints) -> Ints:
        """The set that goes with each posterior draw."""
        return draws // _DRAWS_IN_A_SET % self.n_sets

    def reporter_of(self, group: Ints) -> Ints:
        """The reporter of each group, fitted or not."""
        return np.zeros(len(group), dtype=np.int64)

    def at(self, now: float | None) -> Self:
        """The same, for times that count from another day."""
        return self

    @abstractmethod
    def on_record(self, waited: Floats, reporter: Ints, sets: Ints | None = None) -> Floats:
        """G(-waited, 0) under the given ``sets``, or averaged over all. The arrays broadcast."""

    @abstractmethod
    def shares(self, edges: Floats, time: float) -> Floats:
        """The mean of G(s, time) for s between successive edges, shaped (reporter, cell, set)."""

    @abstractmethod
    def report_times(
        self, times: Floats, reporter: Ints, sets: Ints, rng: np.random.Generator
    ) -> Floats:
        """When failures at ``times`` are reported, given that they are not yet on record."""


@dataclass(frozen=True)
class KnownDelay(Reporting):
    """One distribution for all groups and times. Without one, reports come at once."""

    delay: Distribution | None = None

    @property
    def longest(self) -> float:
        return 0.0 if self.delay is None else float(self.delay.ppf(1 - 1e-6))

    def _cdf(self, waited: Floats) -> Floats:
        return np.ones(waited.shape) if self.delay is None else self.delay.cdf(waited)

    def on_record(self, waited: Floats, reporter: Ints, sets: Ints | None = None) -> Floats:
        return self._cdf(waited)

    def shares(self, edges: Floats, time: float) -> Floats:
        waited = time - (edges[:-1, None] + np.diff(edges)[:, None] * _MIDPOINTS)
        return np.asarray((waited > 0) * self._cdf(waited)).mean(axis=1)[None, :, None]

    def report_times(
        self, times: Floats, reporter: Ints, sets: Ints, rng: np.random.Generator
    ) -> Floats:
        if self.delay is None:
            return times
        unreported = 1 - (times < 0) * self.delay.cdf(-times)
        levels = np.minimum(1 - unreported * rng.random(len(times)), 1 - 1e-12)
        return np.maximum(times + self.delay.ppf(levels), 0.0)
