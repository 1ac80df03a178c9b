"""Each cell's share of a fleet's count, so that many small sites need only one forecast.

If a cell has the share p of the mean under every draw, and the counts are Poisson given the draw,
the cell's count is Binomial(N, p) of the whole fleet's N. A pilot finds p, and how far that is
from true: the thinned count has the variance m + m^2 c, where m is its mean and c the squared
coefficient of variation of the *fleet's* mean over the draws. The true count has the *cell's* c,
and a further d u^2 for each unit of mean u and dispersion d.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skrel._typing import Bools, Floats, Ints
from skrel.forecast._batches import slices
from skrel.forecast._counts import Counter
from skrel.forecast._expected import Expected
from skrel.forecast._fleet import Fleet
from skrel.forecast._grid import Grid
from skrel.forecast._pooled_futures import PooledSimulator, systematic_sample
from skrel.forecast._repairs import sources

#: Up to so many cells are each forecast, since a pilot would save little.
_FEW_CELLS = 3
#: The pilot has so many cohorts of each cell, and so many draws. Under two it has every cohort.
_COHORTS, _DRAWS = 64, 32
#: A count's variance may be off by this share, which moves a service level of 95% by under 0.005.
_TOLERANCE = 0.05
_TINY = 1e-100


def rough_grid(counter: Counter) -> Grid:
    """The counter's windows on few cells, which is enough for a ratio of two means."""
    grid = replace(counter.simulator.grid, cumulative=True)
    cells = replace(grid, times=grid.times[-1:]).edges
    return replace(grid, cells=np.union1d(cells, grid.times))


class _Pilot(NamedTuple):
    """A cell's ``means`` (cause, window, draw); and by cause, the sum of d u^2 over that of u."""

    means: Floats
    dispersion: Floats


def _pilot(expected: Expected, fleet: Fleet, n_parts: int) -> _Pilot:
    cohorts = expected.view(fleet).merged()[0]
    sample = systematic_sample(cohorts, _COHORTS)
    if expected.outlook.retirement is not None:
        expected = expected.suited_to(sample)
    draws = np.linspace(0, expected.outlook.life.n_draws - 1, _DRAWS).astype(int)

    def unit_means(units: Fleet, draws: Ints) -> Floats:
        """Shaped (cohort, cause, window, draw)."""
        shape = len(units), n_parts, -1, len(expected.grid.times), len(draws)
        return np.asarray(expected.of(units)(draws).reshape(shape).sum(axis=2))

    sampled = unit_means(sample, draws).mean(axis=0) + _TINY
    two = [0, -1]
    total = np.full(sampled.shape[:2], _TINY)
    squares = np.zeros(n_parts)
    for batch in slices(len(cohorts), expected.width / 4, smallest=_COHORTS):
        units = cohorts.take(np.arange(batch.start, batch.stop))
        means = unit_means(units, draws[two]).mean(axis=-1)
        total += np.tensordot(units.count, means, 1)
        squares += (units.count * expected.dispersion(units)) @ means[..., -1] ** 2
    # The sample says how the draws differ, and all the cohorts say at what level.
    level = total / sampled[..., two].mean(axis=-1)
    return _Pilot(sampled * level[..., None], squares / total[:, -1])


def _squared_variation(values: Floats) -> Floats:
    return np.asarray(values.var(axis=-1) / values.mean(axis=-1) ** 2)


def cell_shares(counter: Counter, fleets: list[Fleet], part: Floats) -> tuple[Floats, Bools]:
    """Each cell's share, shaped (cell, cause, window), and whether thinning by it will do.

    No one part has more than the share ``part`` of each cause.
    """
    simulator = counter.simulator
    each = sources(simulator.outlook, rough_grid(counter))
    clustered = any(expected.brings_more for expected in each)
    if len(fleets) <= _FEW_CELLS or clustered or isinstance(simulator, PooledSimulator):
        return np.zeros(len(fleets)), np.zeros(len(fleets), dtype=bool)
    with np.errstate(all="ignore"):
        pilots = [_pilot(each[0], fleet, counter.n_parts) for fleet in fleets]
        means = np.array([pilot.means for pilot in pilots])
        of_cell = means[:, :, -1]
        of_fleet = of_cell.sum(axis=0)
        mean = part * of_cell.mean(axis=-1)
        variation = _squared_variation(of_cell)
        # These are variances over the mean.
        variance = 1 + mean * variation
        error = mean * np.abs(variation - _squared_variation(of_fleet))
        error += mean * _squared_variation(of_cell / of_fleet)
        error += part * np.abs([pilot.dispersion for pilot in pilots])
        shares = means.mean(axis=-1) / means.mean(axis=-1).sum(axis=0)
    return shares, (error < _TOLERANCE * variance).all(axis=1)
