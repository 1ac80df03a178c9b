"""A gamma frailty z with mean 1 and variance v, which multiplies a unit's hazard for life.

Given z, a repaired unit's failures are a Poisson process. With n of them where L were expected of
an average unit, z has the posterior Gamma(1 / v + n, 1 / v + L).
"""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import gammaln

from skrel._typing import Floats
from skrel.priors import LogNormal

#: The prior of v: from units that are all but alike to a few that have most of the failures.
FRAILTY_PRIOR = LogNormal.from_interval(0.005, 8.0)
#: The search for v's mode stays within so many of the prior's deviations.
_SEARCHED = 3.0


def log_marginal(failures: Floats, expected: Floats, variance: Floats | float) -> Floats:
    """log E[z^n exp(-z L)]: what the likelihood has in place of -L, with z integrated out."""
    shape = 1 / variance
    moment = gammaln(shape + failures) - gammaln(shape) - failures * np.log(shape)
    return np.asarray(moment - (shape + failures) * np.log1p(variance * expected))


def mean_frailty(failures: Floats, expected: Floats, variance: Floats | float) -> Floats:
    """E[z | n, L] = (1 + v n) / (1 + v L)."""
    return (1 + variance * failures) / (1 + variance * expected)


def likeliest_variance(failures: Floats, expected: Floats, count: Floats) -> float:
    """The posterior mode of log v, as a variance. Each entry stands for ``count`` units."""

    def misfit(deviations: float) -> float:
        variance = np.exp(FRAILTY_PRIOR.mu + FRAILTY_PRIOR.sigma * deviations)
        return float(deviations**2 / 2 - count @ log_marginal(failures, expected, variance))

    best = minimize_scalar(misfit, bounds=(-_SEARCHED, _SEARCHED), options={"xatol": 0.01})
    return float(np.exp(FRAILTY_PRIOR.mu + FRAILTY_PRIOR.sigma * best.x))
