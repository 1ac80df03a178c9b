"""What one gets without a hierarchy: each group's Weibull from its own data alone.

The data are a group's failure ages, as logs of their ratio to the censoring age, and its number of
survivors. The results are a survivor's probabilities of failing by the ``ends``, likewise logs.
"""

import numpy as np
from scipy.optimize import brentq

from skrel._typing import Floats
from skrel.priors import LogNormal

_GRID = 64
_DRAWS = 400
#: The second pass drops the sigmas whose density is this far below the peak, in logs: a millionth.
_NEGLIGIBLE = 14


def plug_in_probabilities(x: Floats, survivors: float, ends: Floats) -> Floats | None:
    """At the maximum likelihood estimate, shaped (end, 1); None if there is no estimate."""
    if not len(x) or (survivors == 0 and np.ptp(x) == 0):
        return None
    top = 0.0 if survivors else x.max()

    def score(log_shape: float) -> float:
        weight = np.exp(np.exp(log_shape) * (x - top))
        return float(np.exp(-log_shape) + x.mean() - weight @ x / (weight.sum() + survivors))

    shape = np.exp(brentq(score, -30, 40))
    with np.errstate(over="ignore", divide="ignore"):
        at_censoring = len(x) / (np.exp(shape * x).sum() + survivors)
        return np.asarray(-np.expm1(-at_censoring * np.expm1(shape * ends)))[:, None]


def unpooled_probabilities(
    x: Floats, survivors: float, ends: Floats, p: float, quantile: LogNormal, sigma: LogNormal
) -> Floats:
    """At equally likely points of the posterior, shaped (end, point).

    It is the posterior of ``HierWeibull`` on the one group, by integration on a grid, because two
    parameters need no sampler. The grid is in log sigma and a, the log cumulative hazard at
    censoring.
    """
    z_p = np.log(-np.log1p(-p))
    failures = len(x)
    steps = (np.arange(_GRID) + 0.5) / _GRID
    low, high = sigma.mu - 6 * sigma.sigma, sigma.mu + 6 * sigma.sigma
    for _ in range(2):
        log_sigma = (low + (high - low) * steps)[:, None]
        shape = np.exp(-log_sigma)
        exposure = np.exp(shape * x).sum(axis=1, keepdims=True) + survivors + 1e-300
        # Given sigma, the likelihood in a is log-gamma; with no failures only the prior ends it.
        top = np.log((failures + 6 * np.sqrt(failures) + 10) / exposure)
        bottom = z_p - (quantile.mu + 6 * quantile.sigma) * shape
        if failures:
            bottom = np.log(failures / exposure) - 6 / np.sqrt(failures) - 10 / failures
        width = np.maximum(top - bottom, 1e-9)
        a = top - width * steps
        log_mass = failures * (a - log_sigma) + shape * x.sum() - exposure * np.exp(a)
        log_mass -= 0.5 * (((z_p - a) / shape - quantile.mu) / quantile.sigma) ** 2
        log_mass += np.log(width / shape) - 0.5 * ((log_sigma - sigma.mu) / sigma.sigma) ** 2
        plausible = log_sigma[log_mass.max(axis=1) > log_mass.max() - _NEGLIGIBLE]
        step = (high - low) / _GRID
        low, high = plausible.min() - step, plausible.max() + step
    mass = np.exp(log_mass - log_mass.max()).ravel()
    with np.errstate(over="ignore"):
        growth = shape * ends[:, None, None]
        hazards = np.exp(a + growth + np.log1p(-np.exp(-growth))).reshape(len(ends), -1)
    shares = (np.arange(_DRAWS) + 0.5) / _DRAWS
    points = np.quantile(hazards, shares, axis=1, weights=mass, method="inverted_cdf")
    return np.asarray(-np.expm1(-points.T))
