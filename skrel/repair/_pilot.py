"""A quick fit by maximum likelihood: a power-law hazard, a level for each group, a gamma frailty.

It chooses between the two kinds of repair, and guesses the ages that late entry hides.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import digamma, gammaln

from skrel._typing import Bools, Floats, Ints


class AtRisk(NamedTuple):
    """Stretches of age (start, stop] of the units numbered ``unit``, which ascend."""

    unit: Ints
    group: Ints
    start: Floats
    stop: Floats
    failed: Bools
    count: Floats  # type: ignore[assignment]


class PilotFit(NamedTuple):
    """H(t) = level[group] (t / scale)^shape, times a frailty with this ``variance``."""

    scale: float
    shape: float
    level: Floats
    variance: float
    log_likelihood: float

    def hazard(self, group: Ints, age: Floats) -> Floats:
        """H, in which a group that was not fitted has the median level."""
        level = np.append(self.level, np.median(self.level))[np.minimum(group, len(self.level))]
        return np.asarray(level * (age / self.scale) ** self.shape)


def fit_pilot(at_risk: AtRisk, n_groups: int, scale: float) -> PilotFit:
    """The groups' log levels lean on each other with a deviation of 2."""
    first = np.flatnonzero(np.diff(at_risk.unit, prepend=-1))
    group = at_risk.group[first]
    count = at_risk.count[first]
    n = np.add.reduceat(1.0 * at_risk.failed, first)
    ends = np.log(np.maximum([at_risk.start, at_risk.stop], 1e-300) / scale)
    log_ages = (at_risk.count * at_risk.failed) @ ends[1]
    failures = count @ n
    rough = np.log(
        (failures + 0.5) / (at_risk.count @ (at_risk.stop - at_risk.start) / scale + 1e-9)
    )
    # Each coordinate is scaled by about its deviation, which is what makes the search quick.
    step = (
        np.append([failures, failures / 10], np.bincount(group, count * n, n_groups)) + 1
    ) ** -0.5

    def misfit(x: Floats) -> tuple[float, Floats]:
        log_shape, log_a = np.clip(x[:2] * step[:2], [-3, -5], [3, 9])
        levels = x[2:] * step[2:]
        shape = np.exp(log_shape)
        a = np.exp(log_a)
        level = np.exp(rough + levels)[group]
        powers = np.exp(np.minimum(shape * ends, 200))
        hazard = level * np.add.reduceat(powers[1] - powers[0], first)
        slope = level * shape * np.add.reduceat(np.diff(powers * ends, axis=0)[0], first)
        spread = np.log1p(hazard / a)
        weight = (a + n) / (a + hazard)
        units = gammaln(a + n) - gammaln(a) + n * np.log(level / a) - (a + n) * spread
        value = count @ units + failures * log_shape + (shape - 1) * log_ages
        by_a = a * count @ (digamma(a + n) - digamma(a) - spread + 1 - weight)
        by_shape = failures + shape * log_ages - count @ (weight * slope)
        by_level = np.bincount(group, count * (n - weight * hazard), n_groups)
        centred = levels - levels.mean()
        value -= centred @ centred / 8 + log_shape**2 / 2 + (log_a - 1.5) ** 2 / 8
        gradient = np.append(
            [by_shape - log_shape, by_a - (log_a - 1.5) / 4], by_level - centred / 4
        )
        return -value, -gradient * step

    best = minimize(misfit, np.zeros(len(step)), jac=True, method="L-BFGS-B", tol=1e-11)
    x = best.x * step
    return PilotFit(
        scale, float(np.exp(x[0])), np.exp(rough + x[2:]), float(np.exp(-x[1])), -best.fun
    )
