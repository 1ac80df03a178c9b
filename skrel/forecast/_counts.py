"""The predictive distribution J(y) of the paper's section 4.3, for the cohorts of one cell.

There are two ways to it. Units that fail once give a Poisson-binomial count under each draw, which
the transform gives exactly. Every other count is read from the simulator's futures.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from skrel._blas import one_blas_thread
from skrel._typing import Floats
from skrel.forecast._batches import in_threads, slices
from skrel.forecast._condense import Condenser, defined
from skrel.forecast._distribution import CountDistribution
from skrel.forecast._expected import FirstFailures
from skrel.forecast._fleet import Fleet
from skrel.forecast._poisson_binomial import (
    LARGE_VARIANCE,
    Mixture,
    add_counts,
    add_pooled_counts,
)
from skrel.forecast._pooled_futures import PooledSimulator
from skrel.forecast._simulator import Simulator
from skrel.forecast._strata import LARGEST_FRACTIONAL

METHODS = ("exact", "poisson", "simulation")
#: A forecast with more rows times draws than this pools the draws whose means all but agree.
MOST_TRANSFORMS = 200_000
_POOLED_AT_ONCE = 2**23
#: A probability under this is lost in the transform's rounding.
_SMALLEST_MASS = 1e-10
#: A simulated count is followed up to so many times its 99% point, within these bounds.
_FAR_OUT = 100
_FOLLOWED = 1e4, 3e7
#: With fewer units than this, a fractional number of them would show in the far tail.
_FEWEST_FRACTIONAL = 50


def by_window(values: Floats, n_parts: int, *, cumulative: bool) -> Floats:
    """From (mode, period, ...) to the rows of a cell's forecast, which are by part and window."""
    values = values.reshape(n_parts, -1, *values.shape[1:]).sum(axis=1)
    return np.concatenate(values.cumsum(axis=1) if cumulative else values)


@dataclass(frozen=True)
class Counter:
    """Turns a fleet into one count distribution for each part and window."""

    simulator: Simulator
    cumulative: bool
    n_parts: int
    method: str = "exact"

    @property
    def simulated(self) -> bool:
        """Whether the counts come from the simulator."""
        simulator = self.simulator
        if self.method == "simulation" or isinstance(simulator, PooledSimulator):
            return True
        return simulator.renew or bool(simulator.outlook.processes)

    @property
    def expected(self) -> FirstFailures:
        """Each unit's probability of being counted, if it fails once."""
        grid = replace(self.simulator.grid, cumulative=self.cumulative)
        return FirstFailures(self.simulator.outlook, grid, split=self.n_parts > 1)

    def at(self, times: Floats) -> Self:
        """The same for other windows."""
        grid = replace(self.simulator.grid, times=times)
        return replace(self, simulator=replace(self.simulator, grid=grid))

    def __call__(self, fleet: Fleet) -> list[CountDistribution]:
        simulator = self.simulator
        largest = np.tile(self.expected.grid.countable(fleet), self.n_parts)
        if not largest.any():
            return [CountDistribution(0, np.ones(1), 0.0, 0.0)] * len(largest)
        if self.method == "poisson" or simulator.renew or simulator.outlook.processes:
            largest = np.where(largest > 0, np.inf, 0)
        mixture = self._simulate(fleet) if self.simulated else self._transform(fleet)
        parts = mixture.offset, mixture.mass, mixture.mean, largest
        return [CountDistribution(*window) for window in zip(*parts, strict=True)]

    def log_probability(self, fleet: Fleet, window: int, count: CountDistribution, k: int) -> float:
        """log P(Y = k), also where that is too small to be read off the distribution.

        A simulated count is then taken as negative binomial, and any other as Poisson given the
        draw.
        """
        if (mass := count.pmf(k)) > _SMALLEST_MASS:
            return float(np.log(mass))
        if k > count.support()[1]:
            return -np.inf
        if self.simulated:
            mean = max(count.mean(), _SMALLEST_MASS)
            shape = mean / max(count.var() / mean - 1, 1e-6)
            return float(stats.nbinom.logpmf(k, shape, shape / (shape + mean)))
        fleet = fleet.merged()[0]
        expected = self.expected.suited_to(fleet)
        probabilities = expected.of(fleet)
        batches = slices(expected.outlook.life.n_draws, len(fleet) * expected.width)
        parts = in_threads(
            lambda draws: fleet.count @ probabilities(draws)[:, window],
            batches,
            self.simulator.n_threads,
        )
        means = np.concatenate(list(parts))
        log_mass = logsumexp(stats.poisson.logpmf(k, means), b=1 / len(means))
        return float(min(log_mass, np.log(_SMALLEST_MASS)))

    def _transform(self, fleet: Fleet) -> Mixture:
        n_cells, n_threads = self.simulator.n_cells, self.simulator.n_threads
        fleet = fleet.until(self.simulator.grid.times[-1]).merged()[0]
        expected = self.expected.suited_to(fleet)
        fleet = Condenser(expected, expected.of, fleet, n_cells, n_threads).condensed()
        probabilities = expected.of(fleet)
        n_draws = expected.outlook.life.n_draws
        size = len(expected.grid.times) * self.n_parts
        pooling = size * n_cells * n_draws > MOST_TRANSFORMS

        def mix(p: Floats) -> Mixture:
            mixture = Mixture(size)
            add = add_pooled_counts if pooling else add_counts
            add(
                mixture, *_in_whole_units(defined(p), fleet.count), poisson=self.method == "poisson"
            )
            return mixture

        total = Mixture(size)
        batches = slices(n_draws, max(len(fleet), 8) * expected.width, smallest=4)
        if pooling:
            together = max(1, _POOLED_AT_ONCE // (len(fleet) * size * batches[0].stop))
            for start in range(0, len(batches), together):
                parts = in_threads(probabilities, batches[start : start + together], n_threads)
                with np.errstate(all="ignore"), one_blas_thread():
                    total.absorb(mix(np.dstack(list(parts))))
        else:
            for mixture in in_threads(lambda draws: mix(probabilities(draws)), batches, n_threads):
                total.absorb(mixture)
        total.mean /= n_draws
        return total

    def _simulate(self, fleet: Fleet) -> Mixture:
        """Where the futures give each count's Poisson mean, the last step is not left to chance."""
        simulator, literal = self.simulator, self.method == "simulation"
        if literal and not (simulator.renew or simulator.outlook.processes):
            simulator = replace(simulator, size=simulator.outlook.life.n_draws)
        futures = simulator(fleet)
        cumulative = self.cumulative or simulator.grid.count == "backlog"
        poisson = futures.intensity is not None and not literal
        values = futures.intensity if futures.intensity is not None and poisson else futures.number
        values = by_window(values, self.n_parts, cumulative=cumulative)
        mixture = Mixture(len(values))
        mean = by_window(futures.mean_number, self.n_parts, cumulative=cumulative)
        mean = values.mean(axis=1) if literal else mean
        values = _within_reach(values)
        if poisson:
            # A Poisson count is that of very many units, each of which is very unlikely to fail.
            many = 1e3 * _FOLLOWED[1]
            alike = all(process.variance is None for process in simulator.outlook.processes)
            exact = alike and values.size * simulator.n_cells <= MOST_TRANSFORMS
            add = add_counts if exact else add_pooled_counts
            with np.errstate(all="ignore"), one_blas_thread():
                add(mixture, values[None] / many, np.array([many]), poisson=True)
        else:
            for window, row in enumerate(values.astype(np.int64)):
                mixture.add(window, row.min(), 1.0 * np.bincount(row - row.min()))
        mixture.mean = mean
        return mixture


def _within_reach(values: Floats) -> Floats:
    """The few wildest futures lie past every bound anyway, and would only take memory."""
    usual = np.quantile(values, 0.99, axis=1, keepdims=True)
    if not usual.max() < _FOLLOWED[1]:
        raise ValueError(
            f"Under many posterior draws over {_FOLLOWED[1]:,.0f} failures are forecast. Shorten "
            "the horizon, or narrow the priors that allow such a rise."
        )
    return np.clip(values, 0.0, np.clip(_FAR_OUT * usual, *_FOLLOWED))


def _in_whole_units(p: Floats, count: Floats) -> tuple[Floats, Floats]:
    """A condensed fleet's probabilities and counts, rounded up where fractions have no meaning."""
    if not (fractional := count % 1 > 0).any():
        return p, count
    if count.sum() >= _FEWEST_FRACTIONAL:
        likely = p[:, p[fractional].max(axis=0) > LARGEST_FRACTIONAL]
        if (count @ (likely * (1 - likely)) > LARGE_VARIANCE).all():
            return p, count
    return p * (count / np.ceil(count))[:, None, None], np.ceil(count)
