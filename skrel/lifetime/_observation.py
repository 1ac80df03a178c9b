"""Failures that the records miss: of units retired unseen, or not yet reported.

A failure at age s is on record at age t only if the unit was not retired first and the report
has arrived, that is if s < C = min(R, t - D) for the retirement age R and the reporting delay D. So
an apparent survivor is really censored at the random age C, and has the likelihood E[S(C)], as in
Xu, Hong and Meeker (2015). C does not depend on the parameters, so its quadrature rule is made
once.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from skrel._typing import Array, Distribution, Floats, FrozenDistribution, Ints
from skrel.lifetime import _likelihood
from skrel.lifetime._baselines import Baseline
from skrel.lifetime._blocks import Blocks, merge_rows, to_blocks
from skrel.lifetime._likelihood import CurveData, Terms, block_parameters, block_total
from skrel.lifetime._numerics import namespace
from skrel.lifetime._paths import Clocks, SurvivalData
from skrel.lifetime._quadrature import Panels, cell_maximum, narrow_rule, point_rule
from skrel.lifetime._reporting import KnownDelay, Reporting

#: Shares of a stretch at which C's distribution is read. A delay acts on the last sliver only.
_MESH = np.unique(
    [*np.linspace(0, 1, 161), *np.geomspace(1e-4, 0.1, 16), *(1 - np.geomspace(1e-5, 0.3, 80))]
)
_WORTH_REDUCING = 48
#: Keeps the mesh of a batch of rows to about 8 MB.
_ROWS_AT_ONCE = 4096
#: Four Gauss nodes integrate a power of age to about a part in a thousand.
_SMOOTH_NODES = 4


@dataclass(frozen=True)
class ObservationProcess:
    """The distributions of the hidden retirement age and of the reporting delay, or None.

    Where the delay's hazard was ``fitted``, by group and date, ``delay`` is its summary.
    """

    retirement: FrozenDistribution | None = None
    delay: Distribution | None = None
    fitted: Reporting | None = None

    @property
    def reporting(self) -> Reporting:
        """When failures come to be on record."""
        return self.fitted or KnownDelay(self.delay)

    @property
    def longest_delay(self) -> float:
        """A delay that next to no report exceeds."""
        return self.reporting.longest

    def at(self, now: float | None) -> Self:
        """The same, seen from another day."""
        return replace(self, fitted=self.fitted and self.fitted.at(now))

    def rule(
        self, start: Floats, end: Floats, clocks: Clocks, *, smooth: bool = False
    ) -> tuple[Floats, Floats, Floats]:
        """Ages and weights, shaped (row, node), for min(C, end) given no retirement by ``start``.

        The third result is the weight of C <= start, where the stretch has gone unobserved. For a
        ``smooth`` function of log age, one Gauss rule takes the place of one on each panel.
        """
        chunks = []
        for first in range(0, len(start), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            some = Clocks(*(column[rows] for column in clocks))
            chunks.append(self._rule(start[rows], end[rows], some, smooth))
        width = max(ages.shape[1] for ages, _, _ in chunks)
        ages = np.vstack(
            [np.pad(c[0], ((0, 0), (0, width - c[0].shape[1])), "edge") for c in chunks]
        )
        weights = np.vstack([np.pad(c[1], ((0, 0), (0, width - c[1].shape[1]))) for c in chunks])
        return ages, weights, np.concatenate([c[2] for c in chunks])

    def seen(self, start: Floats, ages: Floats, end: Floats, clocks: Clocks) -> Floats:
        """P(C > age) for ``ages`` shaped (row, age), given no retirement by ``start``."""
        seen = np.ones_like(ages)
        with np.errstate(all="ignore"):
            if self.retirement is not None:
                log_kept = self.retirement.logsf(ages) - self.retirement.logsf(start)[:, None]
                seen *= np.nan_to_num(np.exp(log_kept))
            if self.delay is not None:
                waited = np.nan_to_num((end[:, None] - ages) / clocks.use_rate[:, None], nan=np.inf)
                waited += clocks.lag[:, None]
                seen *= self.reporting.on_record(waited, clocks.reporter[:, None])
        return seen

    def _rule(
        self, start: Floats, end: Floats, clocks: Clocks, smooth: bool
    ) -> tuple[Floats, Floats, Floats]:
        ages = start[:, None] + (end - start)[:, None] * _MESH
        seen = self.seen(start, ages, end, clocks)
        mass = np.maximum(np.column_stack([-np.diff(seen), seen[:, -1]]), 0.0)
        x = np.log(np.column_stack([(ages[:, 1:] + ages[:, :-1]) / 2, end]))
        row = np.repeat(np.arange(len(end)), x.shape[1])
        if smooth:
            nodes = narrow_rule(row, x.ravel(), mass.ravel(), _SMOOTH_NODES)
        else:
            nodes = point_rule(Panels(x[:, -1], 0), row, x.ravel(), mass.ravel(), nodes=3)
        order = np.lexsort((nodes.x, nodes.cell))
        row = nodes.cell[order]
        slot = np.arange(len(row)) - np.searchsorted(row, row)
        at = np.repeat(end[:, None], slot.max(initial=0) + 1, axis=1)
        weights = np.zeros_like(at)
        at[row, slot] = np.clip(np.exp(nodes.x[order]), start[row], end[row])
        weights[row, slot] = nodes.weight[order]
        return at, weights, 1 - seen[:, 0]


def hidden_stretches(lives: SurvivalData) -> tuple[Ints, Floats, Floats, SurvivalData]:
    """The units whose last stretch is uncertain, its ends, and what is certain about every unit."""
    survivor = np.isinf(lives.upper)
    start = np.where(survivor, lives.entry, lives.lower)
    end = np.where(survivor, lives.lower, lives.upper)
    unit = np.flatnonzero(end > start)
    certain = lives._replace(lower=start, upper=np.where(lives.lower == lives.upper, end, np.inf))
    return unit, start[unit], end[unit], certain


class HiddenTerms(NamedTuple):
    """The ordinary terms, and the stretches that end at a random age."""

    certain: Terms
    uncertain: Blocks | None


class HiddenData:
    """Like :class:`CurveData`. The ages in ``lives`` are in ``age_unit``, and all else is not."""

    def __init__(
        self, observation: ObservationProcess, age_unit: float, lives: SurvivalData, n_groups: int
    ) -> None:
        assert lives.clocks is not None
        unit, start, end, certain = hidden_stretches(lives)
        self._observation, self._age_unit = observation, age_unit
        self._certain = CurveData(certain, n_groups)
        lag, use_rate, reporter = (column[unit] for column in lives.clocks)
        clocks = np.minimum(lag, observation.longest_delay), use_rate, reporter
        traits = lives.paths.group[unit], np.isfinite(lives.upper[unit]), start, *clocks
        distinct, inverse = merge_rows(*traits, end)
        self._traits = [column[distinct] for column in traits]
        self._end = end[distinct]
        self._count = np.bincount(inverse, lives.count[unit]).astype(float)
        self._example, self._stratum = merge_rows(*self._traits)
        self._many = (np.bincount(self._stratum)[self._stratum] > _WORTH_REDUCING) & ~self._traits[
            1
        ]

    @property
    def reducible(self) -> bool:
        """Whether reduction would change any term."""
        return self._certain.reducible or bool(self._many.any())

    def terms(self, level: int | None) -> HiddenTerms:
        """The terms: unreduced if ``level`` is None."""
        rows = np.arange(len(self._end))
        end = self._end
        count = self._count
        many = self._many
        if not len(rows):
            return HiddenTerms(self._certain.terms(level), None)
        if level is not None and many.any():
            # Survivors that differ only in age: their term is a smooth function of it.
            strata, cell = np.unique(self._stratum[many], return_inverse=True)
            x = np.log(end[many])
            nodes = point_rule(Panels(cell_maximum(cell, x), level), cell, x, count[many])
            rows = np.append(rows[~many], self._example[strata[nodes.cell]])
            end = np.append(end[~many], np.exp(nodes.x))
            count = np.append(count[~many], nodes.weight)
        group, failed, start, *clocks = (column[rows] for column in self._traits)
        unit = self._age_unit
        ages, weights, unseen = self._observation.rule(start * unit, end * unit, Clocks(*clocks))
        pad = (0, 0), (0, -ages.shape[1] % 8)
        x = np.pad(np.log(ages / unit), pad, "edge")
        weights = np.pad(weights, pad)
        first = np.log(np.where(start > 0, start, end))
        uncertain = to_blocks(group, count, first, start == 0, x, weights, unseen, failed)
        return HiddenTerms(self._certain.terms(level), uncertain)


def log_mixture(hazard: Array, weights: Array, unseen: Array, failed: Array) -> Array:
    """log P(a failure is on record), or log P(none is), from the hazard up to each node."""
    xp = namespace(hazard)
    recorded = (weights * -xp.expm1(-hazard)).sum(axis=-1)
    # Taken relative to the first node, so that a survival too small for a float keeps its
    # logarithm.
    least = xp.where(unseen > 0, 0.0, hazard[..., 0])
    silent = unseen + (weights * xp.exp(least[..., None] - hazard)).sum(axis=-1)
    return xp.log(xp.where(failed, recorded, silent)) - xp.where(failed, 0.0, least)


@dataclass(frozen=True)
class HiddenLikelihood:
    """The log-likelihood of each group, up to factors that hold no parameter."""

    curve: Baseline

    def __call__(self, shared: Array, theta: Array, terms: HiddenTerms) -> Array:
        xp = namespace(theta)
        parameters = self.curve.parameters(shared, theta)
        total = _likelihood.log_likelihood(self.curve, parameters, terms.certain)
        if terms.uncertain is None:
            return total
        start, from_zero, x, weights, unseen, failed = terms.uncertain.columns
        by_block = block_parameters(parameters, terms.uncertain)
        before = xp.where(from_zero, 0.0, self.curve.cumulative_hazard(by_block, start))
        hazard = (
            self.curve.cumulative_hazard(tuple(p[..., None] for p in by_block), x)
            - before[..., None]
        )
        values = log_mixture(hazard, weights, unseen, failed)
        return total + block_total(values, terms.uncertain, len(theta))
