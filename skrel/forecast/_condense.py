"""A large fleet as a few weighted cohorts, whose counts have the same distribution.

Quadrature in age thins out the cohorts that differ in nothing else, and if very many are left, a
coreset is picked from them. Both are checked on the same pilot draws, the most extreme among them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skrel._blas import one_blas_thread
from skrel._typing import Floats, Ints
from skrel.forecast._batches import in_threads, slices
from skrel.forecast._coreset import PILOT, Sample, find_coreset
from skrel.forecast._expected import Expected
from skrel.forecast._fleet import Fleet
from skrel.forecast._strata import Strata
from skrel.lifetime._hazard_model import ByDraw

#: A rule may be off by this share where the draws, or a simulation's noise, differ by far more.
_ROUGH_SLACK = 1e-3
#: With fewer cohorts times cells than this, quadrature saves too little to be worth it.
_WORTH_QUADRATURE = 1000
#: A forecast of more hazards than this takes a coreset. Rough ones cost more each.
_LARGE = 3e7
_LARGE_IF_ROUGH = 2e6
#: The most values in one pilot, which bounds its memory.
_LARGEST_PILOT = 3e7
#: A systematic sample of so many cohorts is usually within a few parts in a thousand.
_SMALLEST_SAMPLE = 1600
#: Coresets by group pay for no more groups than these.
_MOST_GROUPS = 200
#: Cohorts are prepared so many at a time.
_COHORTS_AT_ONCE = 2048


def defined(values: Floats) -> Floats:
    """The values, if all are numbers."""
    if np.isnan(values.sum()):
        raise FloatingPointError("A failure probability is undefined for some posterior draw.")
    return values


@dataclass(frozen=True)
class Condenser:
    """Keeps the sums over ``fleet`` of ``means``, which are shaped (cohort, figure, draw).

    The fleet is one of ``n_cells``. A ``simulated`` forecast need not be so exact.
    """

    expected: Expected
    means: Callable[[Fleet], ByDraw]
    fleet: Fleet
    n_cells: int
    n_threads: int
    simulated: bool = False

    @property
    def _rough(self) -> bool:
        return self.simulated or self.expected.outlook.life.rough

    @cached_property
    def _draws(self) -> Ints:
        """Even steps, and the draws in which the oldest units fare worst beside the middling."""
        life = self.expected.outlook.life
        units = self.fleet.take(np.argsort(self.fleet.age)[[len(self.fleet) // 2, -1]])
        ages = units.ages_at(np.array([0.0, self.expected.grid.times[-1]]))
        with np.errstate(all="ignore"):
            middling, oldest = -np.expm1(-life.hazards(units.paths(life), ages)(slice(None))[:, 0])
        extremes = [np.argsort(-each)[: PILOT // 8] for each in (oldest, oldest - middling)]
        even = np.linspace(0, life.n_draws - 1, PILOT * 7 // 8).astype(int)
        return np.unique(np.append(even, extremes))

    def _pilot(self, fleet: Fleet, draws: Ints) -> Floats:
        parts = []
        for start in range(0, len(fleet), _COHORTS_AT_ONCE):
            some = fleet.take(np.arange(start, min(start + _COHORTS_AT_ONCE, len(fleet))))
            batches = slices(len(draws), len(some) * self.expected.width, smallest=4)
            with np.errstate(all="ignore"):
                means = self.means(some)
            values = in_threads(means, [draws[batch] for batch in batches], self.n_threads)
            parts.append(np.dstack(list(values)))
        return defined(np.concatenate(parts))

    def _by_quadrature(self) -> Fleet:
        """The fleet with a Gauss rule for each stratum that has a good one."""
        if len(self.fleet) * self.expected.width < _WORTH_QUADRATURE:
            return self.fleet
        windows = np.append(0.0, self.expected.grid.times)
        strata = Strata(self.fleet, windows, self.expected.outlook.life)
        draws = self._draws[::3] if self._rough else self._draws
        while (nodes := strata.nodes()) is not None:
            dispersion = self.expected.dispersion(nodes.fleet)
            faulty = nodes.faults(
                self._pilot(nodes.fleet, draws), dispersion, _ROUGH_SLACK * self._rough
            )
            if not len(faulty):
                return nodes.used()
            strata.refine(faulty)
        return self.fleet

    def condensed(self) -> Fleet:
        """Quadrature, and then a coreset if the forecast is still a large one."""
        fleet = self._by_quadrature()
        if self.expected.outlook.life.n_draws < 3 * PILOT:
            return fleet
        return self._coreset(fleet)

    def _sampled(self, fleet: Fleet, most: float) -> tuple[Fleet, Floats | None]:
        """A sample of a very large fleet, with its pilot; or else the fleet."""
        size = max(_SMALLEST_SAMPLE // self.n_cells, _SMALLEST_SAMPLE // 4)
        while size < min(len(fleet) / 2, most):
            sample = Sample.of(fleet, size, self.expected.grid.times[-1])
            means = self._pilot(sample.fleet, self._draws)
            if sample.is_enough(means, self.expected.dispersion(sample.fleet)):
                return sample.fleet, means
            size *= 3
        return fleet, None

    def _coreset(self, fleet: Fleet) -> Fleet:
        large = (_LARGE_IF_ROUGH if self._rough else _LARGE) / self.n_cells
        if len(fleet) < max(large / self.expected.width / self.expected.outlook.life.n_draws, 16):
            return fleet
        figures = len(self.expected.grid.times) * self.expected.n_parts
        most = _LARGEST_PILOT / figures / PILOT
        fleet, means = self._sampled(fleet, most) if self.simulated else (fleet, None)
        too_large = len(fleet) > most
        if not too_large:
            means = self._pilot(fleet, self._draws) if means is None else means
            dispersion = self.expected.dispersion(fleet)
            with one_blas_thread():
                coreset = find_coreset(fleet, means, dispersion, simulated=self.simulated)
            if coreset is not None:
                return coreset
        groups = np.unique(fleet.group)
        if 1 < len(groups) <= _MOST_GROUPS:
            # The groups' draws are too unlike to share a pilot.
            parts = [fleet.take(fleet.group == group) for group in groups]
        elif too_large:
            parts = [fleet.take(half) for half in np.array_split(np.arange(len(fleet)), 2)]
        else:
            return fleet
        each = replace(self, n_cells=self.n_cells * len(parts))
        return Fleet.joined([replace(each, fleet=part)._coreset(part) for part in parts])
