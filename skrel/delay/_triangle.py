"""The likelihood of a reporting triangle.

A report of the step u, for a failure of the step t, was seen only because it came by step 0. With
the cumulative hazard H(t, u) = sum of -log(1 - p) over the steps from t to u, it contributes

    p(t, u) exp(-H(t, u - 1)) / (1 - exp(-H(t, 0))).

This holds whatever the rate of failures, so it can be fitted first (Kalbfleisch and Lawless 1991).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from skrel._typing import Floats, Ints
from skrel.delay._grid import Grid, hazard_of
from skrel.lifetime._blocks import ranges

#: Failures whose waits differ by less than this share are one cohort. In the last 50 steps, where
#: truncation matters most, each step is thus its own.
_COHORT_WIDTH = 0.02


class Reports(NamedTuple):
    """So many reports of a ``group``, with the steps of the failure and of the report."""

    failed: Ints
    reported: Ints
    group: Ints
    count: Floats  # type: ignore[assignment]

    @property
    def delay(self) -> Ints:
        """In steps."""
        return self.reported - self.failed

    def take(self, rows: Ints) -> "Reports":
        """Some of them."""
        return Reports(*(column[rows] for column in self))


class Triangle(NamedTuple):
    """Cells of reporter, band of delay and ``step`` of the report, with their ``design``.

    In each, ``waiting`` failures were unreported and ``reported`` of them came in. A row of
    ``truncation`` marks the cells that the failures of one reporter and cohort have passed through
    by now, and ``cohort`` is how many of those failures are on record.
    """

    design: sparse.csr_array
    step: Ints
    waiting: Floats
    reported: Floats
    truncation: sparse.csr_array
    cohort: Floats

    def log_likelihood(self, coefs: Floats) -> Floats:
        """For coefficients shaped (point, coefficient)."""
        logit = self.design @ coefs.T
        hazard = hazard_of(logit)
        log_seen = np.log(-np.expm1(-(self.truncation @ hazard)))
        return np.asarray(self.reported @ logit - self.waiting @ hazard - self.cohort @ log_seen)

    def _unseen(self, coefs: Floats) -> tuple[Floats, Floats, sparse.csr_array]:
        """Each cell's p; each cohort's odds of being unreported, and the gradient of its H."""
        logit = self.design @ coefs
        p = expit(logit)
        odds = 1 / np.expm1(np.minimum(self.truncation @ hazard_of(logit), 100.0))
        return p, odds, self.truncation @ self.design.multiply(p[:, None]).tocsr()

    def derivatives(self, coefs: Floats) -> tuple[Floats, Floats]:
        """The score, and the observed information by Louis's identity.

        It is that of complete data, in which the failures yet to be reported wait too, less what
        is lost by not knowing their number.
        """
        p, odds, gradient = self._unseen(coefs)
        unseen = self.cohort * odds
        waiting = self.waiting + self.truncation.T @ unseen
        score = self.design.T @ (self.reported - waiting * p)
        complete = self.design.T @ self.design.multiply((waiting * p * (1 - p))[:, None])
        dense = gradient.toarray()
        return score, complete.toarray() - dense.T @ (dense * (unseen * (1 + odds))[:, None])

    def overdispersion(self, coefs: Floats) -> float:
        """How many times the binomial variance the reports of a step have, and at least 1."""
        p, odds, _ = self._unseen(coefs)
        expected = p * (self.waiting + self.truncation.T @ (self.cohort * odds))
        residuals = np.bincount(-self.step, self.reported - expected)
        return float(max(residuals @ residuals / (expected @ (1 - p) + 1), 1.0))

    def weighted(self, weight: float) -> "Triangle":
        """The same, with each report counting for so much."""
        return self._replace(
            waiting=weight * self.waiting,
            reported=weight * self.reported,
            cohort=weight * self.cohort,
        )

    def backlog_gradient(self, coefs: Floats) -> Floats:
        """The gradient of the number of failures that are still to be reported."""
        _, odds, gradient = self._unseen(coefs)
        return np.asarray(-gradient.T @ (self.cohort * odds * (1 + odds)))


def _waiting(reports: Reports, bands: Ints, first: int) -> Floats:
    """The failures that were unreported as each step began, shaped (band, step from ``first``)."""
    changes = np.zeros((len(bands), 2 - first))
    ends = np.append(bands[1:] - 1, reports.delay.max())
    for change, shortest, longest in zip(changes, bands, ends, strict=True):
        some = reports.take(np.flatnonzero(reports.delay >= shortest))
        leaves = np.minimum(some.reported, some.failed + longest) + 1
        change += np.bincount(some.failed + shortest - first, some.count, len(change))
        change -= np.bincount(leaves - first, some.count, len(change))
    return np.maximum(changes.cumsum(axis=1)[:, :-1].round(6), 0.0)


def _cohorts(reports: Reports) -> tuple[Ints, Floats]:
    """Failures that were truncated alike: their mean step, and their number."""
    level = np.floor(np.log1p(-reports.failed) / _COHORT_WIDTH)
    cohort = np.unique(level, return_inverse=True)[1]
    number = np.bincount(cohort, reports.count)
    mean_step = np.bincount(cohort, reports.count * reports.failed) / number
    return mean_step.round().astype(np.int64), number


def _of_reporter(grid: Grid, reporter: int, reports: Reports, complete_after: int) -> Triangle:
    first = int(reports.failed.min())
    steps = np.arange(first, 1)

    def cell(delay: Ints, reported: Ints) -> Ints:
        band = np.searchsorted(grid.bands, delay, side="right") - 1
        return band * len(steps) + reported - first

    waiting = _waiting(reports, grid.bands, first).ravel()
    reported = np.bincount(cell(reports.delay, reports.reported), reports.count, len(waiting))
    failed, cohort = _cohorts(reports.take(np.flatnonzero(-reports.failed < complete_after)))
    row, passed = ranges(failed, 1 - failed)
    marks = np.ones(len(row)), (row, cell(passed - failed[row], passed))
    truncation = sparse.csr_array(marks, shape=(len(failed), len(waiting)))
    used = np.flatnonzero((waiting > 0) | (truncation.sum(axis=0) > 0))
    return Triangle(
        design=grid.design(reporter, steps)[used],
        step=steps[used % len(steps)],
        waiting=waiting[used],
        reported=reported[used],
        truncation=truncation[:, used],
        cohort=cohort,
    )


def triangle_of(grid: Grid, reports: Reports, reporter: Ints, complete_after: int) -> Triangle:
    """Tabulate reports. Those of failures over ``complete_after`` steps old count as all in."""
    parts = [
        _of_reporter(grid, k, reports.take(np.flatnonzero(reporter == k)), complete_after)
        for k in np.unique(reporter)
    ]
    return Triangle(
        design=sparse.vstack([part.design for part in parts], format="csr"),
        step=np.concatenate([part.step for part in parts]),
        waiting=np.concatenate([part.waiting for part in parts]),
        reported=np.concatenate([part.reported for part in parts]),
        truncation=sparse.block_diag([part.truncation for part in parts], format="csr"),
        cohort=np.concatenate([part.cohort for part in parts]),
    )
