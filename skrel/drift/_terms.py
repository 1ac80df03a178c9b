"""The terms that drift adds to the log hazard, and their prior.

    log h = log curve(age) + independent + AR(1) + random walk + trend + age + cohort

Each term is Gaussian, and has a part that the fleet shares and a part for each group. So have a
yearly season and spans of production, which are added where the history shows them.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz

from skrel._typing import Floats, Ints
from skrel.drift._grid import AGE_TERMS, Grid
from skrel.drift._learnt import LearntTerms
from skrel.drift._season import HARMONICS, SEASON_SDS, waves
from skrel.lifetime._calendar import YEAR


class Term(IntEnum):
    """The terms, in the order of their standard deviations."""

    INDEPENDENT = 0
    AR1 = 1
    WALK = 2
    TREND = 3
    AGE = 4
    COHORT = 5


#: Their names in ``drift_``.
TERMS = ("shock", "lasting", "walk", "trend", "age", "cohort")
#: The prior median of each term's standard deviation, for the fleet and then for a group. The
#: walk's and the trend's are for a year.
MEDIAN_SDS = np.ravel([[0.15, 0.2, 0.07, 0.3, 0.2, 0.1], [0.15, 0.2, 0.07, 0.02, 0.2, 0.15]])
#: Their logarithms vary apart and also together: a fleet that drifts in one way is likely to in
#: the others, which a short history could not otherwise show.
LOG_SD_PRECISION = np.linalg.inv(0.8**2 * np.eye(len(MEDIAN_SDS)) + 0.7**2)
#: Past this the Gaussian approximation fails: one failure in an empty cell would prove any value.
LARGEST_SD = 2.5
#: The prior probability of the null model, in which every standard deviation is 0.
NULL_PROBABILITY = 0.5
#: The innovations of these terms are Student's t, with so many degrees of freedom.
HEAVY_TAILED = (Term.AR1, Term.WALK)
DEGREES = 5

#: The length scale, in steps, of the spline of age, whose correlation is Matern's of order 3/2.
_AGE_SCALE = 2.5
#: The correlation of successive cohorts.
_COHORT_CORRELATION = 0.5
#: The prior median of the deviation of a span's log ratio, for the fleet and for a group.
_SPAN_SDS = 1.0, 0.15


def half_life(grid: Grid) -> float:
    """The days in which the AR(1) term fades by half. Slower change belongs to the walk."""
    return max(grid.span / 13, 1.5 * grid.period)


class Columns(NamedTuple):
    """Where each part begins among a group's coefficients. The curve's coordinates come first.

    ``present`` holds the AR(1) term, the walk with the trend so far, and the trend's slope, all at
    the freeze. ``season`` holds the harmonics of any season, which the periods' terms include.
    """

    age: int
    cohort: int
    span: int
    period: int
    present: int
    season: int
    size: int

    @classmethod
    def of(cls, grid: Grid, n_coordinates: int) -> "Columns":
        """The columns for a curve with so many coordinates."""
        widths = [n_coordinates, AGE_TERMS, grid.n_cohorts, len(grid.spans)]
        widths += [grid.calendar.n_periods, 3, 2 * HARMONICS * grid.yearly]
        return cls(*(int(start) for start in np.cumsum(widths)))

    def design(
        self, grid: Grid, jacobian: Floats, age: Floats, kind: Ints, cohort: Ints, period: Ints
    ) -> tuple[Ints, Floats]:
        """For each row, the coefficients that add to its log hazard, and their weights.

        ``kind`` is that of :meth:`Grid.kind`. The last two are its cohort's and its period's.
        """
        splines, values = grid.spline(age)
        curve = np.broadcast_to(np.arange(self.age), jacobian.shape)
        in_span = (kind[:, None] >> np.arange(len(grid.spans))) & 1
        spans = np.broadcast_to(np.arange(self.span, self.period), in_span.shape)
        columns = [curve, self.age + splines, spans, self.cohort + cohort, self.period + period]
        weights = [jacobian, values, in_span, np.ones((len(age), 2))]
        return np.column_stack(columns), np.column_stack(weights)


def _mean_covariance(edges: Floats, rate: float) -> Floats:
    """Between the means, over each period, of a process whose correlation is exp(-rate * lag)."""
    lag = rate * np.abs(edges[:, None] - edges)
    twice_integrated = np.expm1(-lag) + lag
    lengths = rate * np.diff(edges)
    return -np.diff(np.diff(twice_integrated, axis=0), axis=1) / np.outer(lengths, lengths)


def loadings(grid: Grid, columns: Columns, weight: Floats) -> list[Floats]:
    """For each term, the matrix that turns innovations of variance 1 into coefficients.

    The walk and the trend average 0 over the periods, under ``weight``: the curve holds the level.
    """
    edges = grid.edges - grid.edges[-1]
    share = weight / weight.sum()
    # The middle of each period, and then the freeze.
    years = np.append(edges[1:] + edges[:-1], 0.0) / 2 / YEAR

    def placed(block: Floats, start: int) -> Floats:
        return np.pad(block, ((start, columns.size - start - len(block)), (0, 0)))

    def root(covariance: Floats) -> Floats:
        return np.linalg.cholesky(covariance + 1e-8 * np.eye(len(covariance)))

    def centred(path: Floats, slope: float) -> Floats:
        path = path - share @ path[:-1]
        return np.vstack(
            [path[:-1], np.zeros_like(path[0]), path[-1], np.full_like(path[0], slope)]
        )

    independent = np.diag(np.sqrt(grid.period / np.diff(edges)))
    # A last, very short period stands for the freeze.
    ar1 = _mean_covariance(np.append(edges, grid.period / 100), np.log(2) / half_life(grid))
    walk = np.tri(len(share) + 1, len(share), -1) * np.sqrt(np.diff(years))
    lag = toeplitz(np.arange(AGE_TERMS)) / _AGE_SCALE
    return [
        placed(independent, columns.period),
        placed(root(ar1), columns.period),
        placed(centred(walk, 0.0), columns.period),
        placed(centred(years[:, None], 1.0), columns.period),
        placed(root((1 + lag) * np.exp(-lag)), columns.age),
        placed(root(toeplitz(_COHORT_CORRELATION ** np.arange(grid.n_cohorts))), columns.cohort),
    ]


def learnt_terms(grid: Grid, columns: Columns, *, yearly: bool) -> list[LearntTerms]:
    """The grid's spans and each harmonic of a ``yearly`` season: for the fleet, and for a group.

    A season can be tried on a grid that has no columns for its harmonics.
    """
    blocks, medians = [], []
    if grid.spans:
        blocks.append(np.eye(columns.size)[:, columns.span : columns.period])
        medians.append(_SPAN_SDS)
    if yearly:
        season = np.zeros((columns.size, 2 * HARMONICS))
        season[columns.period : columns.present] = waves(grid.edges)
        season[columns.season :] = np.eye(columns.size - columns.season, 2 * HARMONICS)
        blocks += np.split(season, HARMONICS, axis=1)
        medians += list(SEASON_SDS.T)
    return [LearntTerms(blocks, [sds[level] for sds in medians], columns.size) for level in (0, 1)]
