"""Observed and expected failures in cells of group, period, band of age and cohort."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skrel._typing import Floats, Ints
from skrel.drift._grid import Grid, births
from skrel.drift._history import History
from skrel.drift._linearisation import log_jacobian
from skrel.lifetime._censoring import Censoring
from skrel.lifetime._effects import episodes_of
from skrel.lifetime._exposure import on_record
from skrel.lifetime._life import Life, piece_hazards
from skrel.lifetime._paths import Lives, cut_at_days, cut_windows

#: The expected failures of a cell in which a unit failed, but none of the sample was at risk.
_UNSAMPLED = 0.01


class Cells(NamedTuple):
    """The cells that hold anything, in order of group.

    ``exact`` counts the failures known to lie in each. The others are the rows of ``spread``, which
    holds their count times the share that the curve gives to each cell. ``age`` and ``slopes``, the
    gradient of the log hazard in the curve's coordinates, are means under the hazard. ``unthinned``
    is ``expected`` as if no record were missing. ``inner_score`` and ``inner_information`` are, for
    each group, what the differences between units *within* cells say of the coordinates.
    """

    group: Ints
    period: Ints
    cohort: Ints
    expected: Floats
    unthinned: Floats
    exact: Floats
    spread: sparse.csr_array
    age: Floats
    slopes: Floats
    inner_score: Floats
    inner_information: Floats

    @property
    def observed(self) -> Floats:
        """The failures in each cell, with those in intervals shared out as the curve says."""
        return np.asarray(self.exact + self.spread.sum(axis=0))


class _Parts(NamedTuple):
    """Pieces of lives, each in one cell, with their hazards shaped (piece, anchor and nudges)."""

    unit: Ints
    cell: Ints
    lower: Floats
    upper: Floats
    hazards: Floats


def _code(grid: Grid, n_bands: int, lives: Lives, unit: Ints, period: Ints, band: Ints) -> Ints:
    cohort = grid.cohort(births(episodes_of(lives.paths)))[unit]
    place = lives.paths.group[unit] * len(grid.edges) + period
    return np.asarray((place * n_bands + band) * (len(grid.cohorts) + 1) + cohort)


def _cut(grid: Grid, bands: Floats, life: Life, lives: Lives, start: Floats) -> _Parts:
    """Cut the lives from ``start`` to their end, and at the start of a failure's interval."""
    episodes = episodes_of(lives.paths)
    end = np.where(np.isfinite(lives.upper), lives.upper, lives.lower)
    ages = np.sort(np.column_stack([np.clip(bands, start[:, None], end[:, None]), lives.lower]))
    pieces, period = cut_at_days(episodes, cut_windows(episodes, ages), grid.edges[1:-1])
    unit = pieces.owner // len(bands)
    band = np.searchsorted(bands[1:-1], (pieces.lower + pieces.upper) / 2)
    hazards = piece_hazards(life, lives.paths, pieces, unit)(slice(None))
    cell = _code(grid, len(bands), lives, unit, period, band)
    return _Parts(unit, cell, pieces.lower, pieces.upper, np.clip(hazards, 1e-200, 1e6))


def _later(values: Floats, unit: Ints) -> Floats:
    """The sum of each unit's values from the middle of each piece on."""
    return np.asarray(np.bincount(unit, values).cumsum()[unit] - values.cumsum() + values / 2)


def _on_record(parts: _Parts, lives: Lives, censoring: Censoring) -> Floats:
    return on_record(lives, parts.unit, parts.lower, parts.upper, censoring)


def _failing(parts: _Parts, start: Floats, seen: Floats) -> tuple[Floats, Floats]:
    """For a unit working at ``start``: the chance of a recorded failure in each piece, and S."""
    hazard = np.minimum(parts.hazards[:, 0], 50.0) * (parts.upper > start[parts.unit])
    before = np.bincount(parts.unit, hazard)[parts.unit] - _later(hazard, parts.unit)
    survival = np.exp(-np.minimum(before, 600.0))
    return seen * survival * 2 * np.sinh(hazard / 2), survival


def _shares(chance: Floats, unit: Ints) -> Floats:
    return np.asarray(chance / np.maximum(np.bincount(unit, chance), 1e-300)[unit])


def _at_risk(parts: _Parts, lives: Lives, censoring: Censoring) -> Floats:
    """The chance, given its record, that a unit was working and watched in each piece."""
    survivor, watched = np.isinf(lives.upper), np.ones(len(parts.unit))
    inside = ~survivor[parts.unit] & (parts.upper > lives.lower[parts.unit])
    if lives.clocks is None and not inside.any():
        return watched
    seen = _on_record(parts, lives, censoring)
    chance, survival = _failing(parts, np.where(survivor, 0.0, lives.lower), seen)
    watched[inside] = _later(_shares(chance, parts.unit), parts.unit)[inside]
    if lives.clocks is not None:
        silent = np.maximum(1 - np.bincount(parts.unit, chance), 1e-6)[parts.unit]
        unaware = np.clip((seen * survival - _later(chance, parts.unit)) / silent, 0.0, 1.0)
        watched = np.where(survivor[parts.unit], unaware, watched)
    return watched


def _exact_cells(grid: Grid, bands: Floats, history: History, unit: Ints) -> Ints:
    period = np.searchsorted(grid.edges[1:-1], history.end_day[unit])
    band = np.searchsorted(bands[1:-1], history.end[unit])
    return _code(grid, len(bands), history.lives, unit, period, band)


def count_cells(
    history: History,
    grid: Grid,
    life: Life,
    censoring: Censoring,
    *,
    effort: float,
    by_age: bool,
    seasonal: bool = False,
) -> Cells:
    """Tally the history. ``life`` has the anchor as its first draw, then any nudged ones."""
    bands = grid.age_edges if by_age else np.array([0.0, np.inf])
    lives, sample = history.lives, history.sample(grid, effort)
    exact = (lives.lower == lives.upper)[history.failed]
    dated, blurred = history.failed[exact], lives.take(history.failed[~exact])
    exposed = _cut(grid, bands, life, sample, sample.entry)
    within = _cut(grid, bands, life, blurred, blurred.lower)
    codes = [exposed.cell, _exact_cells(grid, bands, history, dated), within.cell]
    distinct, index = np.unique(np.concatenate(codes), return_inverse=True)
    of_exposure, of_dated, of_blurred = np.split(index, np.cumsum([len(c) for c in codes[:2]]))

    unthinned = sample.count[exposed.unit] * exposed.hazards[:, 0]
    if history.recurrent:
        expected = unthinned * _on_record(exposed, sample, censoring)
        chance = within.hazards[:, 0] * _on_record(within, blurred, censoring)
    else:
        expected = unthinned * _at_risk(exposed, sample, censoring)
        chance = _failing(within, blurred.lower, _on_record(within, blurred, censoring))[0]
    shared = blurred.count[within.unit] * _shares(chance, within.unit)
    failures = np.append(lives.count[dated], shared)

    # A cell may hold a failure and none of the sample, so the failures describe it too, faintly.
    weight = np.append(expected + 1e-250, 1e-9 * failures)
    mean = sparse.csr_array((_shares(weight, index), (index, np.arange(len(index)))))
    middles = [(part.lower + part.upper) / 2 for part in (exposed, within)]
    ages = history.end[dated]
    rates = np.zeros((len(dated), life.n_draws))
    if len(dated) and life.n_draws > 1:
        rates = life.log_failure(lives.paths.take(dated), ages, ages)(slice(None))
    slopes = log_jacobian(np.vstack([np.log(exposed.hazards), rates, np.log(within.hazards)]))
    cell_slopes, size = mean @ slopes, len(distinct)

    place, cohort = np.divmod(distinct, len(grid.cohorts) + 1)
    group, period = np.divmod(place // len(bands), len(grid.edges))
    contrast, n_exposed = slopes - cell_slopes[index], len(expected)
    score = np.zeros((len(life.tables[0]), slopes.shape[1]))
    information = np.zeros((*score.shape, slopes.shape[1]))
    if life.needs_episodes and slopes.size:
        np.add.at(score, group[index[n_exposed:]], failures[:, None] * contrast[n_exposed:])
        mass = np.bincount(index[n_exposed:], failures, size)[index] * _shares(weight, index)
        for own in range(len(score)):
            rows = np.flatnonzero(group[index] == own)
            information[own] = contrast[rows].T @ (contrast[rows] * mass[rows, None])
            if seasonal:
                # A long piece averages the months away, while each failure knows its own.
                rows = rows[rows >= n_exposed]
                seen = contrast[rows].T @ (contrast[rows] * failures[rows - n_exposed, None])
                excess, axes = np.linalg.eigh(seen - information[own])
                information[own] += (axes * np.maximum(excess, 0.0)) @ axes.T
    totals = np.bincount(of_exposure, expected, size)
    return Cells(
        group,
        period,
        cohort,
        np.where(totals > 0, totals, _UNSAMPLED * (np.bincount(of_dated, minlength=size) > 0)),
        np.bincount(of_exposure, unthinned, size),
        np.bincount(of_dated, lives.count[dated], size).astype(float),
        sparse.csr_array((shared, (within.unit, of_blurred)), (len(blurred.count), size)),
        mean @ np.concatenate([middles[0], ages, middles[1]]),
        cell_slopes,
        score,
        information,
    )
