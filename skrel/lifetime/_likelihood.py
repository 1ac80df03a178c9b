"""The likelihood of censored and truncated lifetimes without covariates, exact or reduced.

A row that entered at age e, was last seen working at l and failed in (l, u] contributes

    -(H(l) - H(e))                        always,
    + log h(l)                            if it failed at l exactly,
    + log(1 - exp(-(H(u) - H(l))))        if it failed in an interval.

A repaired unit's failures are a Poisson process. Its rows are stretches at risk, which have the
first line alone, and failures, for which the third line is log(H(u) - H(l)).

Summed over a group, the first line is the integral of the hazard against the number at risk, and
the others are sums of smooth functions of log age. The reduced form replaces each by a quadrature
rule, whose size does not depend on the number of rows.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skrel._typing import Array, Bools, Floats, Ints
from skrel.lifetime._baselines import Baseline, Parameters
from skrel.lifetime._blocks import Blocks, merge_rows, to_blocks
from skrel.lifetime._numerics import log_cdf_from_log_hazard, namespace, segment_sum, take
from skrel.lifetime._paths import SurvivalData
from skrel.lifetime._power_law import exposure_rule, mean_failures
from skrel.lifetime._quadrature import Panels, Rule, point_rule, step_rule, thin_pairs

#: The level below the coarsest, which suits a Weibull alone.
POWER_LAW = -1
#: A sum over no more distinct ages than this is cheaper as it is.
_WORTH_REDUCING = 48
#: More rows than this are split by cell before sorting, which is quicker and takes less memory.
_SORTED_AT_ONCE = 500_000


class Steps(NamedTuple):
    """The number at risk in each cell: ``at_risk`` up to ``x``, from the x before or age 0."""

    cell: Ints
    x: Floats
    at_risk: Floats

    @property
    def first(self) -> Bools:
        """Which steps start at age 0."""
        return np.diff(self.cell, prepend=-1) != 0


class Intervals(NamedTuple):
    """Failures between two log ages. ``lower`` is -inf for a left-censored one."""

    cell: Ints
    lower: Floats
    upper: Floats
    weight: Floats


class Tally(NamedTuple):
    """All that the likelihood needs of a table, with equal ages merged."""

    risk: Steps
    failures: Rule
    intervals: Intervals
    oldest: Floats
    repeats: bool = False


class Terms(NamedTuple):
    """A tally as blocks for JAX. A kind of term that the data lack is None."""

    nodes: Blocks | None
    spans: Blocks | None
    intervals: Blocks | None
    constant: Array
    repeats: Array


def risk_set(cell: Ints, start: Floats, stop: Floats, weight: Floats) -> Steps:
    """Count the units at risk by age, from the ages (start, stop] that each row covers."""
    if len(cell) <= _SORTED_AT_ONCE:
        return _steps(cell, start, stop, weight)
    sizes = np.bincount(cell)
    batch = ((sizes.cumsum() - sizes) // _SORTED_AT_ONCE)[cell]
    batches = (batch == number for number in np.flatnonzero(np.bincount(batch)))
    parts = [_steps(cell[rows], start[rows], stop[rows], weight[rows]) for rows in batches]
    return Steps(*map(np.concatenate, zip(*parts, strict=True)))


def _steps(cell: Ints, start: Floats, stop: Floats, weight: Floats) -> Steps:
    exposed = stop > start
    late = exposed & (start > 0)
    cells = np.concatenate([cell[exposed], cell[late]])
    ages = np.concatenate([stop[exposed], start[late]])
    distinct, inverse = merge_rows(cells, ages)
    leaving = np.bincount(inverse, np.concatenate([weight[exposed], -weight[late]])).astype(float)
    cells = cells[distinct]
    gone = np.concatenate([[0.0], leaving.cumsum()])
    at_risk = gone[np.searchsorted(cells, cells, side="right")] - gone[:-1]
    # Weights that are not whole numbers leave rounding dust where nobody is at risk.
    at_risk[at_risk < 1e-12 * np.abs(gone).max()] = 0.0
    return Steps(cells, np.log(ages[distinct]), at_risk)


def tally(
    risk: Steps, cell: Ints, lower: Floats, upper: Floats, weight: Floats, n_cells: int
) -> Tally:
    """Merge equal failures. Rows whose ``upper`` is infinite are survivors, and are left out."""
    failed = np.isfinite(upper) & (weight > 0)
    distinct, inverse = merge_rows(cell[failed], lower[failed], upper[failed])
    weight = np.bincount(inverse, weight[failed]).astype(float)
    with np.errstate(divide="ignore"):
        cell, lower, upper = (c[failed][distinct] for c in (cell, np.log(lower), np.log(upper)))
    exact = lower == upper
    oldest = np.full(n_cells, -np.inf)
    np.maximum.at(oldest, cell, upper)
    np.maximum.at(oldest, risk.cell, risk.x)
    return Tally(
        risk,
        Rule(cell[exact], lower[exact], weight[exact]),
        Intervals(cell[~exact], lower[~exact], upper[~exact], weight[~exact]),
        np.where(np.isfinite(oldest), oldest, 0.0),
    )


def _worth_reducing(cell: Ints) -> Bools:
    return np.bincount(cell, minlength=1)[cell] > _WORTH_REDUCING


def is_reducible(data: Tally) -> bool:
    """Whether reduction would change any term."""
    return any(
        _worth_reducing(part.cell).any() for part in (data.risk, data.failures, data.intervals)
    )


def _reduce_points(points: Rule, panels: Panels | None) -> Rule:
    many = _worth_reducing(points.cell)
    if panels is None or not many.any():
        return points
    rule = point_rule(panels, points.cell[many], points.x[many], points.weight[many])
    return Rule(*(np.concatenate([a[~many], b]) for a, b in zip(points, rule, strict=True)))


def _reduce_risk(risk: Steps, panels: Panels | None) -> tuple[Rule, Intervals]:
    """Split the exposure into quadrature nodes and spans that are taken exactly."""
    first = risk.first
    many = _worth_reducing(risk.cell) & (panels is not None)
    # The integral from age 0 has no end in log age, so the first step is always a span.
    exact = np.flatnonzero((first | ~many) & (risk.at_risk > 0))
    lower = np.where(first[exact], -np.inf, risk.x[exact - 1])
    spans = Intervals(risk.cell[exact], lower, risk.x[exact], risk.at_risk[exact])
    if panels is None or not many.any():
        return Rule(risk.cell[:0], risk.x[:0], risk.x[:0]), spans
    jump = np.diff(np.where(first, 0.0, risk.at_risk), append=0.0)[many]
    return step_rule(panels, risk.cell[many], risk.x[many], jump), spans


def _reduce_intervals(
    data: Intervals, panels: Panels | None, n_cells: int
) -> tuple[Intervals, Floats]:
    """Return fewer intervals, and what must be added to each cell's log-likelihood."""
    if panels is None:
        return data, np.zeros(n_cells)
    left = np.isneginf(data.lower)
    points = _reduce_points(Rule(data.cell[left], data.upper[left], data.weight[left]), panels)
    parts = [Intervals(points.cell, np.full_like(points.x, -np.inf), points.x, points.weight)]
    inner = Intervals(*(column[~left] for column in data))
    weight = inner.weight.copy()
    many = np.flatnonzero(_worth_reducing(inner.cell))
    if len(many):
        kept, new = thin_pairs(panels, *(column[many] for column in inner))
        weight[many] = 0
        weight[many[kept]] = new
    parts.append(Intervals(*(column[weight > 0] for column in inner._replace(weight=weight))))
    # It is the log probability less the log width that is smooth, and widths hold no parameter.
    widths = (inner.weight - weight) * np.log(inner.upper - inner.lower)
    constant = np.bincount(inner.cell, widths, minlength=n_cells).astype(float)
    return Intervals(*map(np.concatenate, zip(*parts, strict=True))), constant


def _interval_blocks(data: Intervals) -> Blocks | None:
    from_zero = np.isneginf(data.lower)
    # Substituted before the logarithm's infinity can reach a gradient, and masked afterwards.
    lower = np.where(from_zero, data.upper, data.lower)
    return to_blocks(data.cell, data.weight, lower, data.upper, from_zero)


def build_terms(data: Tally, level: int | None) -> Terms:
    """Lay a tally out for JAX: exactly if ``level`` is None, else reduced, finer at each level."""
    n_cells = len(data.oldest)
    panels = None if level is None else Panels(data.oldest, max(level, 0))
    if level == POWER_LAW and len(data.risk.cell):
        failures = mean_failures(data.failures, n_cells)
        spans = None
        exposure = exposure_rule(Rule(*data.risk), failures, data.oldest)
    else:
        failures = _reduce_points(data.failures, panels)
        exposure, spans = _reduce_risk(data.risk, panels)
    intervals, constant = _reduce_intervals(data.intervals, panels, n_cells)
    cell, x, weight = map(np.concatenate, zip(failures, exposure, strict=True))
    is_failure = np.arange(len(cell)) < len(failures.cell)
    log_ages = data.failures.weight * data.failures.x
    return Terms(
        to_blocks(cell, weight, x, is_failure),
        spans and _interval_blocks(spans),
        _interval_blocks(intervals),
        constant - np.bincount(data.failures.cell, log_ages, minlength=n_cells),
        np.asarray(data.repeats),
    )


class CurveData:
    """The units tallied once, and laid out for JAX at any level of reduction."""

    def __init__(self, lives: SurvivalData, n_groups: int) -> None:
        group = lives.paths.group
        risk = risk_set(group, lives.entry, lives.lower, lives.count)
        tallied = tally(risk, group, lives.lower, lives.upper, lives.count, n_groups)
        self._tally = tallied._replace(repeats=lives.repeats)

    @property
    def reducible(self) -> bool:
        """Whether reduction would change any term."""
        return is_reducible(self._tally)

    def terms(self, level: int | None) -> Terms:
        """The terms: exact if ``level`` is None."""
        return build_terms(self._tally, level)


def block_parameters(parameters: Parameters, blocks: Blocks) -> Parameters:
    """Look up each block's parameters, ready to broadcast against its rows."""
    table = take(namespace(*parameters).stack(parameters, axis=-1), blocks.group)
    return tuple(table[:, k, None] for k in range(len(parameters)))


def block_total(values: Array, blocks: Blocks, n_cells: int) -> Array:
    """The weighted sum of ``values`` in each cell."""
    return segment_sum((blocks.weight * values).sum(axis=1), blocks.group, n_cells)


def log_interval_failure(log_hazard: Array, repeats: Array) -> Array:
    """The term for a failure in an interval, from the log of the cumulative hazard across it."""
    return namespace(log_hazard).where(repeats, log_hazard, log_cdf_from_log_hazard(log_hazard))


def log_likelihood(curve: Baseline, parameters: Parameters, terms: Terms) -> Array:
    """Each cell's log-likelihood. ``parameters`` has one entry a cell."""
    xp = namespace(*parameters)
    total = terms.constant
    n_cells = len(terms.constant)
    if terms.nodes is not None:
        x, is_failure = terms.nodes.columns
        log_hazard = curve.log_hazard(block_parameters(parameters, terms.nodes), x)
        values = xp.where(is_failure, log_hazard, -xp.exp(log_hazard))
        total = total + block_total(values, terms.nodes, n_cells)
    if terms.spans is not None:
        lower, upper, from_zero = terms.spans.columns
        by_block = block_parameters(parameters, terms.spans)
        before = xp.where(from_zero, 0.0, curve.cumulative_hazard(by_block, lower))
        values = before - curve.cumulative_hazard(by_block, upper)
        total = total + block_total(values, terms.spans, n_cells)
    if terms.intervals is not None:
        by_block = block_parameters(parameters, terms.intervals)
        between = curve.log_hazard_between(by_block, *terms.intervals.columns)
        values = log_interval_failure(between, terms.repeats)
        total = total + block_total(values, terms.intervals, n_cells)
    return total


@dataclass(frozen=True)
class CurveLikelihood:
    """The log-likelihood of each group. Equal instances share one compiled sampler."""

    curve: Baseline

    def __call__(self, shared: Array, theta: Array, terms: Terms) -> Array:
        return log_likelihood(self.curve, self.curve.parameters(shared, theta), terms)
