"""For a large forecast, a few cohorts with new weights that give the same counts as all of them.

This is a coreset. All cohorts are worked out for about a hundred posterior draws, the most extreme
among them. On two thirds of those, cohorts are picked one by one, and weighted by non-negative
least squares, to match each window's mean and variance. The other third is the test: in every
window, the mean's root mean square error must be under ``TOLERANCE`` times the predictive
deviation, and times half the mean. If no few cohorts pass, all are used.

A simulated fleet of very many cohorts is first thinned to a systematic sample. Its odd and its even
members are two samples, whose difference is the check on that.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import nnls

from skrel._typing import Floats, Ints
from skrel.forecast._fleet import Fleet

TOLERANCE = 0.01
PILOT = 96
_MOST_COHORTS = 160
#: A simulation's own noise is about 3% of a deviation, so its coreset may be as far off. Rather
#: than simulate every cohort, which takes minutes, it may be off by the second.
_SIMULATED_TOLERANCE, _LAST_RESORT = 0.03, 0.1
#: A sample is stratified by rates of use that differ by this in the logarithm.
_RATE_STRATUM = 0.25


def _equations(p: Floats, count: Floats, dispersion: Floats) -> Floats:
    """Each cohort's part in each count's mean and variance, in units of the error allowed."""
    mean = np.tensordot(count, p, 1)
    squares = dispersion[:, None, None] * p**2
    variance = np.maximum(mean + np.tensordot(count, squares, 1), 0.0)
    low, high = np.quantile(mean, [0.16, 0.84], axis=1, keepdims=True)
    # A draw far out in the tail may be off by as small a share of its distance.
    spread = np.maximum((high - low) / 2, np.abs(mean - (high + low) / 2) / 2)
    sd = np.minimum(np.sqrt(variance + spread**2), (mean + high) / 4) + 1e-3
    some = slice(None, None, 1 + p.shape[1] // 4)
    squares = squares[:, some] / (2 * sd[some] ** 2 + 0.1)
    return np.concatenate([p / sd, squares], axis=1) / TOLERANCE


def _pick(
    equations: Floats, count: Floats, aim: float, accepted: float
) -> tuple[Ints, Floats] | None:
    """The first cohorts whose error, in tolerances, meets the ``aim``; or else the best."""
    best, least_error = None, accepted
    tested = np.arange(equations.shape[2]) % 3 == 1
    matrix, test = equations[..., ~tested].reshape(len(count), -1), equations[..., tested]
    target, expected = count @ matrix, np.tensordot(count, test, 1)
    norms = np.sqrt(np.einsum("ij,ij->i", matrix, matrix)) + 1e-300
    chosen, residual = np.zeros(0, dtype=np.int64), target
    for _ in range(min(_MOST_COHORTS, len(count) // 2)):
        gain = matrix @ residual / norms
        gain[chosen] = -np.inf
        chosen = np.append(chosen, gain.argmax())
        # The normal equations' root is as good a problem, and a small one.
        columns = matrix[chosen] / norms[chosen, None]
        root = np.linalg.cholesky(columns @ columns.T + 1e-13 * np.eye(len(chosen)))
        weights = nnls(root.T, np.linalg.solve(root, columns @ target), maxiter=10_000)[0]
        chosen, weights = chosen[weights > 0], (weights / norms[chosen])[weights > 0]
        residual = target - weights @ matrix[chosen]
        errors = np.tensordot(weights, test[chosen], 1) - expected
        scatter = np.sqrt(np.square(errors).mean(axis=1).max())
        # A bias would not average out over the draws.
        error = max(scatter, 5 * np.abs(errors.mean(axis=1)).max())
        if error < aim:
            return chosen, weights
        if error < least_error:
            best, least_error = (chosen, weights), error
    return best


def find_coreset(
    fleet: Fleet, mean: Floats, dispersion: Floats, *, simulated: bool = False
) -> Fleet | None:
    """``mean`` (cohort, window, draw) holds the counts expected under the pilot draws."""
    if not mean.any():
        return None
    aim, accepted = (_SIMULATED_TOLERANCE, _LAST_RESORT) if simulated else (TOLERANCE, TOLERANCE)
    equations = _equations(mean, fleet.count, dispersion)
    picked = _pick(equations, fleet.count, aim / TOLERANCE, accepted / TOLERANCE)
    if picked is None:
        return None
    chosen, weights = picked
    return replace(fleet.take(chosen), count=weights)


class Sample(NamedTuple):
    """Weighted cohorts. ``sign`` is +1 and -1 in turn, and 0 for one that was sure to be taken."""

    fleet: Fleet
    sign: Floats

    @classmethod
    def of(cls, fleet: Fleet, size: int, horizon: float) -> Self:
        """About ``size`` cohorts, each the likelier the more claims it looks like having."""
        ages = fleet.ages_at(np.array([0.0, horizon]))
        time_left = ages[:, 1] - ages[:, 0]
        claimed = fleet.failures.sum(axis=1)
        # A unit that has left cover may still have claims to report.
        mass = (
            fleet.count * fleet.cost * (time_left + time_left.mean() / 2 + 1e-300) * (1 + claimed)
        )
        pace = np.round(np.log(fleet.rate + 1e-300) / _RATE_STRATUM)
        strata = pace, *fleet.failures.T, *fleet.x.T, *fleet.fixed_from.T, *fleet.health.T
        order = np.lexsort((time_left - fleet.lag, *strata, fleet.batch, fleet.group))
        probability = np.minimum(mass[order] * size / (mass.sum() + 1e-300), 1.0)
        taken = np.diff(np.floor(probability.cumsum() + 0.5), prepend=0) > 0
        sample, probability = fleet.take(order[taken]), probability[taken]
        by_chance = probability < 1
        sign = by_chance * (-1.0) ** by_chance.cumsum()
        return cls(replace(sample, count=sample.count / probability), sign)

    def is_enough(self, mean: Floats, dispersion: Floats) -> bool:
        """Whether its halves agree in every window. The whole is about twice as close as they."""
        equations = _equations(mean, self.fleet.count, dispersion)
        errors = np.tensordot(self.sign * self.fleet.count, equations, 1)
        return bool(TOLERANCE * np.sqrt(np.square(errors).mean(axis=1).max()) < 2 * _LAST_RESORT)
