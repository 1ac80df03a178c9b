"""Look for spans of production that fail more or less than their age and the calendar explain.

Failures are counted by batch, and regressed on group, age and period. Every candidate span gets a
score test, the best few get a likelihood ratio test, and the winner joins the regression if it
passes Bonferroni's bound. That is repeated until none does. Only the spans' places are kept: their
sizes are fitted afterwards, together with the other terms.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse, stats
from scipy.special import xlogy

from skrel._newton import Maximum
from skrel._typing import Bools, Floats, Ints
from skrel.data._batches import UNKNOWN, Production
from skrel.drift._cells import Cells, count_cells
from skrel.drift._frailty import FrailUnits
from skrel.drift._grid import EARLIEST, LATEST, Grid, Span, batches_of
from skrel.drift._history import History
from skrel.drift._overdispersion import Overdispersion
from skrel.drift._season import LONGEST_POOLED
from skrel.lifetime._hazard_model import HazardModel
from skrel.lifetime._observation import ObservationProcess
from skrel.lifetime._poisson import PoissonRegression

_MOST_SPANS = 4
#: The probability that sound batches give a span, shared evenly among the kinds of span. Lasting
#: changes are far fewer than passing spells, so each of those needs less evidence.
_FALSE_ALARM = 0.05
#: A smaller ratio, either way, is left to the term for cohorts.
_LEAST_RATIO = 1.25
#: So many of each kind, the best by their score tests, are refitted.
_REFITTED = 3
#: Prior deviations: of a group's level and slope in log age; of the spline of age, which must bend
#: for claims on arrival; of a period; and of a span.
_FREE, _AGE_SD, _PERIOD_SD, _SPAN_SD = 3.0, 0.5, 0.5, 2.0
#: More groups than this share their corrections.
_MOST_GROUPS = 200
#: Where few lives are alike, this share of the usual sample gives a batch's exposure to about 1%.
_PATCH_SHARE = 0.25
#: The rounds of EM in which units' mean frailties follow the regression, and so any season.
_FRAILTY_ROUNDS = 3
#: A smaller share of the information than this could not be told from the error of the sample.
_LEAST_KEPT = 0.1


class _Candidates(NamedTuple):
    """Spans of one kind: the batches from ``start`` up to, but not including, ``stop``."""

    start: Ints
    stop: Ints


class _Finding(NamedTuple):
    """A span, and by how much its deviance passes the threshold for its kind."""

    margin: float
    start: int
    stop: int


class _Screen(NamedTuple):
    """A fitted regression of cells, and the place of each one's ``batch`` among the batches.

    Any frail ``units`` count at their mean frailties when the hazards are ``multiplier`` times the
    curve's.
    """

    regression: PoissonRegression
    best: Maximum
    batch: Ints
    units: FrailUnits | None
    multiplier: Floats

    @classmethod
    def of(cls, cells: Cells, grid: Grid, batch: Ints) -> Self:
        """The regression with no span."""
        regression = _regression(cells, grid)
        best, multiplier = regression.fit(), np.ones(len(batch))
        if (units := cells.frail_units) is not None:
            for _ in range(_FRAILTY_ROUNDS):
                multiplier = np.exp(regression.design @ best.point)
                expected = cells.expected * units.reweighting(multiplier) + 1e-12
                regression = regression._replace(expected=expected)
                best = regression.fit()
        return cls(regression, best, batch, units, multiplier)

    def inside(self, start: int, stop: int) -> Bools:
        return (self.batch >= start) & (self.batch < stop)

    def with_span(self, start: int, stop: int) -> Self:
        """The regression with one more coefficient, for the cells of a span."""
        indicator = sparse.csr_array(1.0 * self.inside(start, stop)[:, None])
        design = sparse.hstack([self.regression.design, indicator], format="csr")
        sd = np.append(self.regression.sd, _SPAN_SD)
        regression = self.regression._replace(design=design, sd=sd)
        return self._replace(regression=regression, best=regression.fit())

    def kept_share(self, start: int, stop: int) -> float:
        """The share of the information on a span that does not go to learning the frailties.

        The mean frailties take in the rest of the span's log ratio, and of its score's variance.
        """
        if self.units is None:
            return 1.0
        design, mean = self.regression.design, self.regression.mean(self.best.point)
        inside = self.inside(start, stop)
        contrast = inside - design @ np.linalg.solve(
            self.best.information, (mean * inside) @ design
        )
        lost = self.units.lost_information(self.multiplier, np.ones(len(mean)), contrast[:, None])
        poisson = self.regression.expected * self.multiplier @ contrast**2
        return float(np.clip(1 - np.square(lost).sum() / poisson, _LEAST_KEPT, 1.0))

    def rough_deviances(self, candidates: _Candidates) -> Floats:
        """Each span's deviance, without a refit.

        With U the span's failures less those fitted, and V its variance once the regression has
        taken its share, it is that of a Poisson count of V + U where V were expected. That allows
        for the skew of small counts, as U^2 / V would not.
        """
        regression = self.regression
        mean = regression.mean(self.best.point)
        by_batch = sparse.csr_array((mean, (self.batch, np.arange(len(mean)))))
        gradient = (by_batch @ regression.design).toarray()
        covariance = np.diag(by_batch.sum(axis=1))
        covariance -= gradient @ np.linalg.solve(self.best.information, gradient.T)
        sums = np.pad(covariance.cumsum(axis=0).cumsum(axis=1), (1, 0))
        start, stop = candidates
        variance = np.maximum(sums[stop, stop] - 2 * sums[start, stop] + sums[start, start], 1e-9)
        residuals = np.append(0.0, np.bincount(self.batch, regression.observed - mean).cumsum())
        count = np.maximum(variance + residuals[stop] - residuals[start], 0.0)
        return np.asarray(2 * (xlogy(count, count / variance) - count + variance))


def _regression(cells: Cells, grid: Grid) -> PoissonRegression:
    """Each group's level and slope in log age, a spline of age, and a level for each period."""
    rows = np.arange(len(cells.group))
    group = cells.group * (cells.group.max() < _MOST_GROUPS)
    log_age = np.log(np.maximum(cells.age / grid.oldest, 1e-4))
    splines, values = grid.spline(cells.age)
    ones = np.ones(len(rows))
    terms = [
        sparse.csr_array((ones, (rows, group))),
        sparse.csr_array((log_age, (rows, group))),
        sparse.csr_array((values.ravel(), (rows.repeat(splines.shape[1]), splines.ravel()))),
        sparse.csr_array((ones, (rows, cells.period))),
    ]
    sd = np.repeat([_FREE, _FREE, _AGE_SD, _PERIOD_SD], [term.shape[1] for term in terms])
    design = sparse.hstack(terms, format="csr")
    return PoissonRegression(design, cells.observed, cells.expected + 1e-12, sd)


def _kinds(codes: Ints, expected: Floats, *, ordered: bool) -> list[_Candidates]:
    """Single lots; or for months, passing spells and lasting changes.

    A change parts the earlier batches from the later, and its span is the lesser of the two.
    """
    size = len(codes)
    if not ordered:
        lots = np.flatnonzero(codes != UNKNOWN)
        return [_Candidates(lots, lots + 1)]
    start, stop = np.triu_indices(size - 1, 1)
    change = np.arange(1, size)
    early = expected.cumsum()[:-1] < expected.sum() / 2
    changes = _Candidates(np.where(early, 0, change), np.where(early, change, size))
    return [kind for kind in (_Candidates(start + 1, stop + 1), changes) if len(kind.start)]


def _best_span(screen: _Screen, kinds: list[_Candidates]) -> _Finding | None:
    """The span that passes its threshold by most, if any does."""
    overdispersion = Overdispersion()
    overdispersion.update(screen.regression.observed, screen.regression.mean(screen.best.point))
    findings = []
    for kind in kinds:
        threshold = stats.chi2.isf(_FALSE_ALARM / len(kinds) / len(kind.start), 1)
        rough = screen.rough_deviances(kind)
        for index in np.argsort(-rough)[:_REFITTED]:
            start, stop = int(kind.start[index]), int(kind.stop[index])
            kept_share = screen.kept_share(start, stop)
            dispersion = kept_share * (1 + overdispersion.value)
            # The rough deviance is seldom out by half, so a refit would be wasted.
            if rough[index] / dispersion < threshold / 2:
                continue
            refit = screen.with_span(start, stop).best
            deviance = 2 * float(refit.value - screen.best.value) / dispersion
            if deviance > threshold and abs(refit.point[-1]) > kept_share * np.log(_LEAST_RATIO):
                findings.append(_Finding(deviance - threshold, start, stop))
    return max(findings, default=None)


def find_spans(
    history: History, life: HazardModel, observation: ObservationProcess, production: Production
) -> tuple[Span, ...]:
    """The bad or mended spans, in order of production. ``life`` has one draw."""
    codes, batch = np.unique(
        batches_of(history.lives.paths, production.shelf_days), return_inverse=True
    )
    if len(codes) < 2 or not len(history.failed):
        return ()
    # Short periods, lest a season within one be laid to the batch that came in then.
    grid = history.grid(history.period).pooled(LONGEST_POOLED)._replace(cohorts=np.zeros(0))
    cells = count_cells(
        history, grid, life, observation, effort=1, by_age=True, kind=batch, patches=_PATCH_SHARE
    )
    counted, place = np.unique(cells.kind, return_inverse=True)
    codes = codes[counted]
    screen = _Screen.of(cells, grid, place)
    kinds = _kinds(codes, np.bincount(place, cells.expected), ordered=production.by_month)

    spans: list[Span] = []
    while len(spans) < _MOST_SPANS and (finding := _best_span(screen, kinds)):
        screen = screen.with_span(finding.start, finding.stop)
        first, last = int(codes[finding.start]), int(codes[finding.stop - 1])
        name = production.span_name(first, last)
        if production.by_month and finding.start == 0:
            first, name = EARLIEST, production.span_name(None, last)
        elif production.by_month and finding.stop == len(codes):
            last, name = LATEST, production.span_name(first, None)
        inside = cells.expected * screen.inside(finding.start, finding.stop)
        by_group = np.bincount(cells.group, inside, len(life.tables[0])) + 1e-300
        spans.append(Span(first, last, name, by_group / by_group.sum()))
    return tuple(sorted(spans, key=lambda span: (span.first, span.last)))
