"""The slopes b in: mean cost = the mean of its stratum * exp(features . b).

They solve the estimating equations of a gamma regression with a free mean for each stratum,

    sum over claims of  money * (features - their mean in the stratum) * (ratio - 1) = 0,

where a ratio is a cost over its fitted mean. Those are right for the mean whatever the costs'
distribution, which a regression of log costs is not when cheap claims give way to dear ones. The
largest ratios are capped, so that a long tail costs little precision. ``money`` is the stratum's
mean cost: where the strata's slopes differ, the result is then that of the total cost.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skrel._typing import Floats, Ints

#: Ratios are capped at this quantile, but never so low as to touch costs with a light tail.
_CAPPED_FROM = 0.98
_LOWEST_CAP = 3.0
#: With fewer degrees of freedom the equations' variance is too poorly known to use them.
_FEWEST = 10
#: The robust variance leans on that of equal spreads by so many claims, as it is noisy in few.
_LEANING = 100
#: Costs that follow a rule exactly are taken to scatter by this share, so that errors are not 0.
_LEAST_SCATTER = 0.01
#: What claims of about the same date share is measured in so many periods, of so many claims.
_MOST_PERIODS = 24
_CLAIMS_A_PERIOD = 50
#: Newton's method stops at a step of this many prior deviations, and takes none over the longest.
_SETTLED = 1e-4
_LONGEST_STEP = 2.0
_MOST_STEPS = 25
_DIFFERENCE = 1e-4


class Evidence(NamedTuple):
    """The log-likelihood of the slopes b, as  shift . b - b . precision . b / 2."""

    precision: Floats
    shift: Floats


@dataclass(frozen=True)
class _Equations:
    """Positive costs, in strata that are numbered from 0."""

    cost: Floats
    count: Floats
    stratum: Ints
    features: Floats

    @cached_property
    def _sizes(self) -> Floats:
        return np.bincount(self.stratum, self.count).astype(float)

    def _stratum_mean(self, values: Floats) -> Floats:
        return (np.bincount(self.stratum, self.count * values) / self._sizes)[self.stratum]

    @cached_property
    def _cap(self) -> float:
        ratios = self.cost / self._stratum_mean(self.cost)
        return max(float(np.quantile(ratios, _CAPPED_FROM)), _LOWEST_CAP)

    @cached_property
    def _weighted(self) -> Floats:
        """What multiplies each row's residual in each equation."""
        money = self._stratum_mean(np.minimum(self.cost, self._cap * self._stratum_mean(self.cost)))
        centred = np.column_stack([x - self._stratum_mean(x) for x in self.features.T])
        return np.asarray((self.count * money / money.mean())[:, None] * centred)

    @property
    def freedom(self) -> int:
        """The rows, less the means and the slopes."""
        return len(self.cost) - len(self._sizes) - self.features.shape[1]

    def residuals(self, slopes: Floats) -> Floats:
        deflated = self.cost * np.exp(-self.features @ slopes)
        capped = np.minimum(deflated / self._stratum_mean(deflated), self._cap)
        return capped / self._stratum_mean(capped) - 1

    def evidence(self, slopes: Floats, dates: Floats) -> Evidence:
        """The equations as a normal observation, linear in the slopes about these."""
        residuals = self.residuals(slopes)
        moved = [self.residuals(slopes + step) for step in _DIFFERENCE * np.eye(len(slopes))]
        jacobian = self._weighted.T @ (residuals - np.array(moved)).T / _DIFFERENCE
        variance = self._variance(residuals) * _dispersion(residuals, dates)
        gain = jacobian.T @ np.linalg.pinv(variance, 1e-10, hermitian=True)
        return Evidence(gain @ jacobian, gain @ (self._weighted.T @ residuals + jacobian @ slopes))

    def _variance(self, residuals: Floats) -> Floats:
        """The sandwich's filling. A row of many claims may hold their average, so it is one."""
        squares = residuals**2 * len(residuals) / self.freedom
        leaning = _LEANING / (_LEANING + self.freedom)
        squares = (1 - leaning) * squares + leaning * squares.mean() + _LEAST_SCATTER**2
        return np.asarray(self._weighted.T @ (squares[:, None] * self._weighted))


def _dispersion(residuals: Floats, dates: Floats) -> float:
    """Pearson's dispersion of the periods' mean residuals, and at least 1.

    Prices move in steps and with the seasons, and many claims do not average that away.
    """
    n_periods = min(len(residuals) // _CLAIMS_A_PERIOD, _MOST_PERIODS)
    if n_periods < 4 or not np.ptp(dates) > 0:
        return 1.0
    edges = np.quantile(dates, np.arange(1, n_periods) / n_periods)
    period = np.searchsorted(edges, dates)
    between = np.bincount(period, residuals) ** 2 / np.maximum(np.bincount(period), 1)
    return max(float(between.sum() / (n_periods - 2) / (residuals.var() + _LEAST_SCATTER**2)), 1.0)


def slope_evidence(
    cost: Floats, count: Floats, strata: Ints, features: Floats, dates: Floats, scales: Floats
) -> Evidence:
    """What positive costs say of the slopes. ``scales`` are the deviations of the slopes' priors.

    Those keep the search finite where the features move together, as age and date do in one cohort.
    """
    equations = _Equations(cost, count, np.unique(strata, return_inverse=True)[1], features)
    slopes = np.zeros(len(scales))
    evidence = Evidence(np.diag(slopes), slopes)
    for _ in range(_MOST_STEPS if equations.freedom >= _FEWEST else 0):
        evidence = equations.evidence(slopes, dates)
        step = np.linalg.solve(evidence.precision + np.diag(scales**-2), evidence.shift) - slopes
        if (length := np.abs(step / scales).max()) < _SETTLED:
            break
        slopes = slopes + step * min(1.0, _LONGEST_STEP / length)
    return evidence
