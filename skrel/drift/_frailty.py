"""Repaired units' gamma frailties, integrated out of the fit of drift.

A unit with n failures, of which L were expected, has -(1 / v + n) log(1 + v L) in its
log-likelihood in place of -L. So its exposure counts at its mean frailty z = (1 + v n) / (1 + v L),
which moves with L. And of its information along x, the gradient of log L, the share
v L / (1 + v L) goes to learning its frailty:

    information = that of Poisson counts - sum over units of z L x x' v L / (1 + v L).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skrel._typing import Floats, Ints
from skrel.lifetime._frailty import likeliest_variance, mean_frailty


class Frailties(NamedTuple):
    """Each life's ``unit``; each unit's count, failures and rough mean frailty; and v."""

    unit: Ints
    count: Floats  # type: ignore[assignment]
    failures: Floats
    mean: Floats
    variance: float


class FrailUnits:
    """Units that stand for ``count`` each. ``exposure`` (unit, cell) is L at a frailty of 1.

    ``at_point`` is each unit's whole L at the linearisation point, with no terms of drift.
    """

    def __init__(
        self,
        exposure: sparse.csr_array,
        group: Ints,
        count: Floats,
        failures: Floats,
        variance: float,
    ) -> None:
        self._exposure = exposure
        self._group = group
        self._count = count
        self._failures = self._effective_failures = failures
        self.variance = self._first_variance = variance
        self.at_point = exposure.sum(axis=1)
        self._first_totals = (count * self.mean(self.at_point)) @ exposure

    def mean(self, expected: Floats) -> Floats:
        """Each unit's z, given its L."""
        return mean_frailty(self._effective_failures, expected, self.variance)

    def lost_share(self, expected: Floats) -> Floats:
        """v L / (1 + v L)."""
        return self.variance * expected / (1 + self.variance * expected)

    def reweighting(self, multiplier: Floats) -> Floats:
        """What multiplying the cells' hazards does to each cell's mean frailty."""
        totals = (self._count * self.mean(self._exposure @ multiplier)) @ self._exposure
        sampled = self._first_totals > 0
        return np.divide(totals, self._first_totals, out=np.ones(len(totals)), where=sampled)

    def discount(self, multiplier: Floats, observed: Floats, effective: Floats) -> None:
        """Count the units' failures as their cells' are counted, both given over their means.

        Outliers and clusters say less of the rate than their number. Were the frailties to take
        them in full, the rate would sink without end to make room.
        """
        full, reduced = (self._exposure @ (multiplier * each) for each in (observed, effective))
        share = np.divide(reduced, full, out=np.ones(len(full)), where=full > 0)
        self._effective_failures = self._failures * share

    def update_variance(self, multiplier: Floats) -> None:
        """Move v as its mode moves among these units, which cancels the error of sampling them."""
        before, after = (
            likeliest_variance(self._failures, expected, self._count)
            for expected in (self.at_point, self._exposure @ multiplier)
        )
        self.variance = self._first_variance * after / before

    def lost_information(self, multiplier: Floats, per_failure: Floats, design: Floats) -> Floats:
        """A row r for each unit, whose r r' it takes off. A cell informs ``per_failure``."""
        expected = self._exposure @ multiplier
        weight = multiplier * per_failure
        scale = self._count * self.mean(expected) * self.lost_share(expected)
        scale /= self._exposure @ weight + 1e-300
        return np.asarray(np.sqrt(scale)[:, None] * (self._exposure @ (weight[:, None] * design)))

    def by_group(self, rows: Floats, n_groups: int) -> Floats:
        """Each group's sum of r r', given a row r for each unit."""
        parts = (rows[self._group == group] for group in range(n_groups))
        return np.array([part.T @ part for part in parts])
