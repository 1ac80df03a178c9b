"""Observed and expected failures in cells of group, period, band of age, cohort and kind."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skrel._typing import Floats, Ints
from skrel.drift._frailty import Frailties, FrailUnits
from skrel.drift._grid import Grid, births
from skrel.drift._history import History
from skrel.drift._linearisation import log_jacobian
from skrel.lifetime._effects import episodes_of
from skrel.lifetime._exposure import on_record
from skrel.lifetime._hazard_model import HazardModel, piece_hazards
from skrel.lifetime._observation import ObservationProcess
from skrel.lifetime._paths import SurvivalData, cut_windows

#: The expected failures of a cell in which a unit failed, but none of the sample was at risk.
_UNSAMPLED = 0.01


class Cells(NamedTuple):
    """The cells that hold anything, in order of group.

    Attributes
    ----------
    kind
        The spans of production that its units are in, or whatever else they were counted by.
    expected, unthinned
        The failures that the curve expects to be on record, and as if no record were missing.
    exact
        The failures known to lie in each cell.
    censored
        A row for each interval-censored failure: its count times the curve's share for each cell.
    age, jacobian
        Means under the hazard, of the age and of the log hazard's gradient in the coordinates.
    within_score, within_information
        For each group, what the differences between units *within* cells say of the coordinates.
    frail_units
        The sample, if units have frailties. The cells then count them at their means.
    """

    group: Ints
    period: Ints
    cohort: Ints
    kind: Ints
    expected: Floats
    unthinned: Floats
    exact: Floats
    censored: sparse.csr_array
    age: Floats
    jacobian: Floats
    within_score: Floats
    within_information: Floats
    frail_units: FrailUnits | None

    @property
    def observed(self) -> Floats:
        """The failures in each cell, with those in intervals shared out as the curve says."""
        return np.asarray(self.exact + self.censored.sum(axis=0))


class _Parts(NamedTuple):
    """Pieces of ``lives``, each in one cell, with their hazards shaped (piece, stencil)."""

    lives: SurvivalData
    unit: Ints
    cell: Ints
    lower: Floats
    upper: Floats
    hazards: Floats

    @property
    def middle(self) -> Floats:
        return (self.lower + self.upper) / 2

    @property
    def weight(self) -> Floats:
        return self.lives.count[self.unit]

    def recorded(self, observation: ObservationProcess) -> Floats:
        """The probability that a failure in each piece would be on record by now."""
        return on_record(self.lives, self.unit, self.lower, self.upper, observation)

    def total(self, values: Floats) -> Floats:
        """For each piece, the sum of its unit's values."""
        return np.bincount(self.unit, values)[self.unit]

    def later(self, values: Floats) -> Floats:
        """The sum of each unit's values from the middle of each piece on."""
        through_unit = np.bincount(self.unit, values).cumsum()[self.unit]
        return np.asarray(through_unit - values.cumsum() + values / 2)


class _Layout(NamedTuple):
    """Numbers the cells by group, then period, band of age, cohort and kind."""

    grid: Grid
    age_edges: Floats
    n_groups: int
    n_kinds: int

    @property
    def shape(self) -> tuple[int, ...]:
        n_bands = len(self.age_edges) - 1
        return (
            self.n_groups,
            self.grid.calendar.n_periods,
            n_bands,
            self.grid.n_cohorts,
            self.n_kinds,
        )

    def cell(self, lives: SurvivalData, kind: Ints, unit: Ints, period: Ints, age: Floats) -> Ints:
        band = np.searchsorted(self.age_edges[1:-1], age)
        cohort = self.grid.cohort(births(episodes_of(lives.paths)))[unit]
        place = lives.paths.group[unit], period, band, cohort, kind[unit]
        return np.ravel_multi_index(place, self.shape)

    def cut(self, life: HazardModel, lives: SurvivalData, kind: Ints, start: Floats) -> _Parts:
        """Cut the lives from ``start`` to their end, and at the start of a failure's interval."""
        episodes = episodes_of(lives.paths)
        end = np.where(np.isfinite(lives.upper), lives.upper, lives.lower)
        edges = np.clip(self.age_edges, start[:, None], end[:, None])
        ages = np.sort(np.column_stack([edges, lives.lower]))
        pieces, period = self.grid.calendar.cut(episodes, cut_windows(episodes, ages))
        unit = pieces.owner // len(self.age_edges)
        cell = self.cell(lives, kind, unit, period, (pieces.lower + pieces.upper) / 2)
        hazards = piece_hazards(life, lives.paths, pieces, unit)(slice(None))
        return _Parts(lives, unit, cell, pieces.lower, pieces.upper, np.clip(hazards, 1e-200, 1e6))


def _shares(weight: Floats, owner: Ints) -> Floats:
    return np.asarray(weight / np.maximum(np.bincount(owner, weight), 1e-300)[owner])


def _first_failure(parts: _Parts, start: Floats, recorded: Floats) -> tuple[Floats, Floats]:
    """For a unit working at ``start``: P(a recorded failure in each piece), and S at its middle.

    With H the piece's hazard, S(lower) - S(upper) = S(middle) 2 sinh(H / 2).
    """
    hazard = np.minimum(parts.hazards[:, 0], 50.0) * (parts.upper > start[parts.unit])
    survival = np.exp(-np.minimum(parts.total(hazard) - parts.later(hazard), 600.0))
    return recorded * survival * 2 * np.sinh(hazard / 2), survival


def _at_risk(parts: _Parts, observation: ObservationProcess) -> Floats:
    """The probability, given its record, that a unit was working and watched in each piece.

    Within a failure's interval it is P(the failure came later). For a unit with none on record it
    is P(working and watched, and none recorded later) / P(none recorded).
    """
    lives = parts.lives
    survivor = np.isinf(lives.upper)
    in_interval = ~survivor[parts.unit] & (parts.upper > lives.lower[parts.unit])
    if lives.clocks is None and not in_interval.any():
        return np.ones(len(parts.unit))
    recorded = parts.recorded(observation)
    failing, survival = _first_failure(parts, np.where(survivor, 0.0, lives.lower), recorded)
    at_risk = np.where(in_interval, parts.later(_shares(failing, parts.unit)), 1.0)
    if lives.clocks is None:
        return at_risk
    none_recorded = np.maximum(1 - parts.total(failing), 1e-6)
    working = np.clip((recorded * survival - parts.later(failing)) / none_recorded, 0.0, 1.0)
    return np.where(survivor[parts.unit], working, at_risk)


def _within_cells(
    contrast: Floats, failures: Floats, expected: Floats, members: Iterable[Ints], *, seasonal: bool
) -> tuple[Floats, Floats]:
    """Each group's score and information from which units failed, given each cell's count.

    This is Cox's partial likelihood with the cells as risk sets. A row's ``contrast`` c is its
    Jacobian less its cell's mean, and ``expected`` shares the cell's failures out by the hazard:

        score = sum of failures c,    information = sum of expected c c'.
    """
    scores, informations = [], []
    for rows in members:
        c = contrast[rows]
        information = c.T @ (c * expected[rows, None])
        if seasonal:
            # A long piece averages the months away, while each failure knows its own.
            excess, axes = np.linalg.eigh(c.T @ (c * failures[rows, None]) - information)
            information += (axes * np.maximum(excess, 0.0)) @ axes.T
        scores.append(failures[rows] @ c)
        informations.append(information)
    return np.array(scores), np.array(informations)


def _frail_units(
    frailties: Frailties,
    lives: SurvivalData,
    weight: Floats,
    life_of_piece: Ints,
    expected: Floats,
    cell: Ints,
    n_cells: int,
) -> tuple[FrailUnits, Ints]:
    """The units that the pieces of exposure belong to, and each piece's number among them."""
    unit, first, of_piece = np.unique(
        frailties.unit[life_of_piece], return_index=True, return_inverse=True
    )
    count = frailties.count[unit] * weight[life_of_piece[first]]
    exposure = sparse.csr_array(
        (expected / count[of_piece], (of_piece, cell)), (len(unit), n_cells)
    )
    group = lives.paths.group[life_of_piece[first]]
    return FrailUnits(
        exposure, group, count, frailties.failures[unit], frailties.variance
    ), of_piece


def count_cells(
    history: History,
    grid: Grid,
    life: HazardModel,
    observation: ObservationProcess,
    *,
    effort: float,
    by_age: bool,
    seasonal: bool = False,
    kind: Ints | None = None,
    patches: float = 1.0,
) -> Cells:
    """Tally the history under the first draw of ``life``. Any others are those of a stencil.

    Each life's ``kind`` is by default the grid's. ``effort`` and ``patches`` size the sample.
    """
    lives, n_groups = history.lives, len(life.tables[0])
    kind = grid.kind(lives.paths) if kind is None else kind
    age_edges = grid.age_edges if by_age else np.array([0.0, np.inf])
    layout = _Layout(grid, age_edges, n_groups, kind.max() + 1)
    weight = history.sample(grid, effort, kind, patches)
    sampled = np.flatnonzero(weight)
    sample = lives.take(sampled)._replace(count=(lives.count * weight)[sampled])
    exposure = layout.cut(life, sample, kind[sampled], sample.entry)
    is_exact = (lives.lower == lives.upper)[history.failed]
    censored = lives.take(history.failed[~is_exact])
    intervals = layout.cut(life, censored, kind[history.failed[~is_exact]], censored.lower)

    exact = history.failed[is_exact]
    ages = history.end[exact]
    periods = grid.calendar.period_of(history.end_day[exact])
    exact_cells = layout.cell(lives, kind, exact, periods, ages)
    log_rates = np.zeros((len(exact), life.n_draws))
    if len(exact) and life.n_draws > 1:
        log_rates = life.log_failure(lives.paths.take(exact), ages, ages)(slice(None))

    unthinned = exposure.weight * exposure.hazards[:, 0]
    if lives.repeats:
        expected = unthinned * exposure.recorded(observation)
        failing = intervals.hazards[:, 0] * intervals.recorded(observation)
    else:
        expected = unthinned * _at_risk(exposure, observation)
        failing = _first_failure(intervals, censored.lower, intervals.recorded(observation))[0]
    shared_out = intervals.weight * _shares(failing, intervals.unit)

    # From here a row is a piece of exposure, an exact failure, or a piece of a failure's interval.
    numbers = np.concatenate([exposure.cell, exact_cells, intervals.cell])
    numbers, cell = np.unique(numbers, return_inverse=True)
    n_cells = len(numbers)
    group, period, _, cohort, kind_of_cell = np.unravel_index(numbers, layout.shape)
    of_exposure, of_exact, of_interval = np.split(cell, np.cumsum([len(expected), len(exact)]))
    units = None
    if history.frailties is not None:
        pieces = sampled[exposure.unit]
        entries = expected, of_exposure, n_cells
        units, of_piece = _frail_units(history.frailties, lives, weight, pieces, *entries)
        frailty = units.mean(units.at_point)[of_piece]
        expected, unthinned = expected * frailty, unthinned * frailty
    failures = np.concatenate([np.zeros(len(expected)), lives.count[exact], shared_out])
    jacobian = log_jacobian(
        np.vstack([np.log(exposure.hazards), log_rates, np.log(intervals.hazards)])
    )
    # A cell may hold a failure and none of the sample, so the failures describe it too, faintly.
    share = _shares(np.append(expected + 1e-250, 1e-9 * failures[len(expected) :]), cell)
    cell_mean = sparse.csr_array((share, (cell, np.arange(len(cell)))))
    cell_jacobian = cell_mean @ jacobian

    score = np.zeros((n_groups, jacobian.shape[1]))
    information = np.zeros((*score.shape, jacobian.shape[1]))
    if life.needs_episodes and jacobian.size:
        contrast = jacobian - cell_jacobian[cell]
        due = np.bincount(cell, failures)[cell] * share
        members = (np.flatnonzero(group[cell] == g) for g in range(n_groups))
        score, information = _within_cells(contrast, failures, due, members, seasonal=seasonal)
        if units is not None:
            by_unit = sparse.csr_array((due[: len(of_piece)], (of_piece, np.arange(len(of_piece)))))
            scale = units.lost_share(units.at_point) / (by_unit.sum(axis=1) + 1e-300)
            lost = np.sqrt(scale)[:, None] * (by_unit @ contrast[: len(of_piece)])
            information -= units.by_group(lost, n_groups)
    totals = np.bincount(of_exposure, expected, n_cells)
    has_failure = np.bincount(of_exact, minlength=n_cells) > 0
    return Cells(
        group=group,
        period=period,
        cohort=cohort,
        kind=kind_of_cell,
        expected=np.where(totals > 0, totals, _UNSAMPLED * has_failure),
        unthinned=np.bincount(of_exposure, unthinned, n_cells),
        exact=np.bincount(of_exact, lives.count[exact], n_cells).astype(float),
        censored=sparse.csr_array(
            (shared_out, (intervals.unit, of_interval)), (len(censored.count), n_cells)
        ),
        age=cell_mean @ np.concatenate([exposure.middle, ages, intervals.middle]),
        jacobian=cell_jacobian,
        within_score=score,
        within_information=information,
        frail_units=units,
    )
