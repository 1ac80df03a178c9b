"""The proportional hazards model of the paper's section 5.3.3: h(t) = exp(zeta(t)) h0(t).

Where the covariates take few values, the exposure is tallied by age within each cell of group,
covariates and month, and reduced as for a model without covariates. Otherwise each episode keeps
its own multiplier, and episodes with the same ages and dates share the integral of the baseline.
"""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from skrel._typing import Array, Floats, Ints, Picks
from skrel.lifetime import _likelihood
from skrel.lifetime._blocks import Blocks, merge_rows, padded_size, to_blocks
from skrel.lifetime._effects import CovariateHazard, Effects, Split, episodes_of, zeta_at_failures
from skrel.lifetime._hazard_model import ByDraw, log_failure
from skrel.lifetime._likelihood import Tally, Terms, block_parameters, block_total
from skrel.lifetime._months import ANY_MONTH, cut_months
from skrel.lifetime._numerics import log1mexp, namespace, segment_sum, take
from skrel.lifetime._paths import Episodes, Paths, Pieces, SurvivalData, cut, cut_windows

_Exposure = TypeVar("_Exposure", Tally, Terms)

#: Tallying by cell pays once a cell has about this many pieces of episodes in it.
_PIECES_PER_CELL = 60
#: The twelve months, and the year's average.
_MONTH_CODES = ANY_MONTH + 1


def _by_month(effects: Effects, episodes: Episodes, pieces: Pieces) -> tuple[Pieces, Ints]:
    if effects.seasonal:
        return cut_months(episodes, pieces)
    return pieces, np.zeros(len(pieces.owner), dtype=np.int64)


def _padded(*columns: Array) -> tuple[Array, ...]:
    """Lengthen columns to a standard size by repeating their last row."""
    rows = np.minimum(np.arange(padded_size(len(columns[0]), 8)), len(columns[0]) - 1)
    return tuple(column[rows] for column in columns)


class Stretches(NamedTuple):
    """Stretches of age whose cumulative hazard is needed, each within one episode.

    ``knots`` are the distinct log ages. ``parts`` lists, for each month of each distinct history,
    its two knots, its month effect, its history and 1 (or 0 for padding). ``rows`` holds each
    stretch's covariates, history and owner.
    """

    knots: Blocks
    parts: tuple[Array, ...]
    rows: Blocks


class Cells(NamedTuple, Generic[_Exposure]):
    """The exposure by age in each cell, and each cell's group, covariates and month."""

    exposure: _Exposure
    group: Array
    x: Array
    month: Array


class HazardTerms(NamedTuple):
    """What the likelihood needs. The exposure is in either ``cells`` or ``exposure``."""

    failures: Terms
    failure_totals: tuple[Array, Array]
    cells: Cells[Terms] | None
    exposure: Stretches | None
    intervals: Stretches | None
    interval_owners: tuple[Array, ...]


def _stretches(
    effects: Effects, episodes: Episodes, pieces: Pieces, group: Ints, weight: Floats
) -> Stretches | None:
    """``group`` and ``weight`` have one entry a piece."""
    if not len(group):
        return None
    dates = episodes.day_at(pieces.episode, pieces.lower), episodes.pace[pieces.episode]
    keys = group, pieces.lower, pieces.upper, *(dates if effects.seasonal else ())
    example, history = merge_rows(*keys)
    histories = pieces.take(example)._replace(owner=np.arange(len(example)))
    parts, month = _by_month(effects, episodes, histories)
    part_group = group[example][parts.owner]
    ends = np.append(parts.lower, parts.upper)
    end_group = np.tile(part_group, 2)
    distinct, knot = merge_rows(end_group, ends)
    age = ends[distinct]
    x = np.log(np.where(age > 0, age, age[age > 0].min()))
    knots = to_blocks(end_group[distinct], 1.0 * (age > 0), x, np.arange(len(age)))
    rows = to_blocks(group, weight, episodes.x[pieces.episode], history, pieces.owner)
    assert knots is not None
    assert rows is not None
    lower, upper = np.unique(knots.columns[1], return_index=True)[1][knot].reshape(2, -1)
    effect = part_group * _MONTH_CODES + month
    columns = _padded(lower, upper, effect, parts.owner)
    real = 1.0 * (np.arange(len(columns[0])) < len(lower))
    return Stretches(knots._replace(columns=knots.columns[:1]), (*columns, real), rows)


def _cells(
    effects: Effects, episodes: Episodes, pieces: Pieces, group: Ints, weight: Floats
) -> Cells[Tally] | None:
    """Tally the exposure by cell, unless the cells are too many."""
    pattern_example, pattern = merge_rows(group, *episodes.x[pieces.episode].T)
    if len(pattern_example) > max(8, len(group) / _PIECES_PER_CELL) or not len(group):
        return None
    parts, month = _by_month(effects, episodes, pieces._replace(owner=np.arange(len(group))))
    codes, cell = np.unique(pattern[parts.owner] * _MONTH_CODES + month, return_inverse=True)
    example = pattern_example[codes // _MONTH_CODES]
    columns = _padded(group[example], episodes.x[pieces.episode[example]], codes % _MONTH_CODES)
    risk = _likelihood.risk_set(cell, parts.lower, parts.upper, weight[parts.owner])
    none = np.zeros(0)
    return Cells(_likelihood.tally(risk, cell[:0], none, none, none, len(columns[0])), *columns)


class HazardData:
    """The units arranged once, and laid out for JAX at any level of reduction."""

    def __init__(self, effects: Effects, lives: SurvivalData, n_groups: int) -> None:
        episodes = episodes_of(lives.paths)
        group = lives.paths.group
        exact = lives.lower == lives.upper
        nobody = _likelihood.risk_set(group[:0], *np.zeros((3, 0)))
        upper = np.where(exact, lives.upper, np.inf)
        failures = _likelihood.tally(nobody, group, lives.lower, upper, lives.count, n_groups)
        self._failures = failures._replace(repeats=lives.repeats)
        self._totals = effects.failure_totals(lives, n_groups)

        pieces = cut(episodes, np.arange(len(group)), lives.entry, lives.lower)
        arguments = effects, episodes, pieces, group[pieces.owner], lives.count[pieces.owner]
        self._cells = _cells(*arguments)
        self._exposure = _stretches(*arguments) if self._cells is None else None

        unit = np.flatnonzero(np.isfinite(lives.upper) & ~exact)
        pieces = cut(episodes, unit, lives.lower[unit], lives.upper[unit])
        ones = np.ones(len(pieces.owner))
        self._intervals = _stretches(effects, episodes, pieces, group[unit][pieces.owner], ones)
        self._owners: tuple[Array, ...] = ()
        if len(unit):
            owner_group, count = _padded(group[unit], lives.count[unit])
            self._owners = owner_group, count * (np.arange(len(count)) < len(unit))

    @property
    def reducible(self) -> bool:
        """Whether reduction would change any term."""
        tallies: list[Tally] = [self._failures, *([self._cells.exposure] if self._cells else [])]
        return any(map(_likelihood.is_reducible, tallies))

    def terms(self, level: int | None) -> HazardTerms:
        """The terms: exact if ``level`` is None."""
        cells = None
        if self._cells is not None:
            exposure = _likelihood.build_terms(self._cells.exposure, level)
            cells = Cells(exposure, self._cells.group, self._cells.x, self._cells.month)
        failures = _likelihood.build_terms(self._failures, level)
        return HazardTerms(
            failures, self._totals, cells, self._exposure, self._intervals, self._owners
        )


@dataclass(frozen=True)
class HazardLikelihood:
    """The log-likelihood of each group."""

    effects: Effects

    def _hazards(self, split: Split, rates: Array, stretches: Stretches) -> Array:
        """The cumulative hazard of each stretch, shaped like its blocks."""
        xp = namespace(rates)
        knots, rows = stretches.knots, stretches.rows
        lower, upper, effect, history, real = stretches.parts
        baseline = block_parameters(split.baseline, knots)
        at_knots = (
            knots.weight * self.effects.curve.cumulative_hazard(baseline, knots.columns[0])
        ).ravel()
        parts = real * (take(at_knots, upper) - take(at_knots, lower)) * take(rates, effect)
        x, history_of_row, _ = rows.columns
        zeta = (take(split.coef, rows.group)[:, None] * x).sum(axis=-1)
        integrals = segment_sum(parts, history, len(parts))
        return take(integrals, history_of_row.ravel()).reshape(zeta.shape) * xp.exp(zeta)

    def __call__(self, shared: Array, theta: Array, terms: HazardTerms) -> Array:
        xp = namespace(theta)
        curve = self.effects.curve
        split = self.effects.split(theta)
        rates = self.effects.month_rates(split).ravel()
        total = zeta_at_failures(split, terms.failure_totals)
        total = total + _likelihood.log_likelihood(curve, split.baseline, terms.failures)
        if (cells := terms.cells) is not None:
            baseline = tuple(take(parameter, cells.group) for parameter in split.baseline)
            zeta = (take(split.coef, cells.group) * cells.x).sum(axis=-1)
            multiplier = xp.exp(zeta) * take(rates, cells.group * _MONTH_CODES + cells.month)
            values = multiplier * _likelihood.log_likelihood(curve, baseline, cells.exposure)
            total = total + segment_sum(values, cells.group, len(theta))
        if terms.exposure is not None:
            hazards = self._hazards(split, rates, terms.exposure)
            total = total - block_total(hazards, terms.exposure.rows, len(theta))
        if terms.intervals is not None:
            rows = terms.intervals.rows
            group, count = terms.interval_owners
            hazards = (rows.weight * self._hazards(split, rates, terms.intervals)).ravel()
            sums = segment_sum(hazards, rows.columns[2].ravel(), len(count))
            log_hazard = xp.log(xp.where(count > 0, sums, 1.0))
            values = count * _likelihood.log_interval_failure(log_hazard, terms.failures.repeats)
            total = total + segment_sum(values, group, len(theta))
        return total


@dataclass(frozen=True)
class ProportionalHazard(CovariateHazard):
    """The hazard depends on the present covariates and month alone."""

    def hazards(self, paths: Paths, ages: Floats) -> ByDraw:
        episodes = episodes_of(paths)
        n_windows = ages.shape[1] - 1
        parts, month = _by_month(self.effects, episodes, cut_windows(episodes, ages))
        group = paths.group[parts.owner // n_windows]
        x = episodes.x[parts.episode]
        example, kind = self.distinct(group, *x.T, month)
        zeta = self.zeta(group[example], x[example], month[example])
        span_example, span = self.distinct(group, parts.lower, parts.upper)
        with np.errstate(divide="ignore"):
            ends = np.log([parts.lower[span_example], parts.upper[span_example]])[..., None]
        entries = np.ones(len(kind)), (parts.owner, np.arange(len(kind)))
        gather = sparse.csr_array(entries, (len(ages) * n_windows, len(kind)))

        def evaluate(draws: Picks) -> Floats:
            baseline = self.baseline(group[span_example], draws)
            lower, upper = self.effects.curve.cumulative_hazard(baseline, ends)
            steps = np.where(np.isinf(upper), np.inf, np.maximum(upper - lower, 0.0))
            values = steps[span] * np.exp(zeta(draws))[kind]
            return (gather @ values).reshape(len(ages), n_windows, steps.shape[1])

        return evaluate

    def log_failure(self, paths: Paths, lower: Floats, upper: Floats) -> ByDraw:
        hazards = self.hazards(paths, np.column_stack([lower, upper]))
        zeta = self.zeta(paths.group, *self.effects.at_age(episodes_of(paths), upper))

        def evaluate(draws: Picks) -> Floats:
            baseline = self.baseline(paths.group, draws)
            age = upper[:, None]
            rate = log_failure(self.effects.curve, baseline, age, age) + zeta(draws)
            return np.where((lower == upper)[:, None], rate, log1mexp(hazards(draws)[:, 0]))

        return evaluate
