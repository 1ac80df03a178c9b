"""For a large forecast, a few cohorts with new weights that give the same counts as all of them.

This is a coreset. All cohorts are worked out for about a hundred posterior draws, the most extreme
among them. On two thirds of those, cohorts are picked one by one, and weighted by non-negative
least squares, to match each window's mean and variance. The other third is the test: in every
window, the mean's root mean square error must be under ``TOLERANCE`` times the predictive
deviation, and times half the mean. If no few cohorts pass, all are used.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from skrel._typing import Floats, Ints
from skrel.forecast._fleet import Fleet

TOLERANCE = 0.01
PILOT = 96
_MOST_COHORTS = 160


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


def _pick(equations: Floats, count: Floats) -> tuple[Ints, Floats] | None:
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
        if np.square(errors).mean(axis=1).max() < 1 and np.abs(errors.mean(axis=1)).max() < 0.2:
            return chosen, weights
    return None


def find_coreset(fleet: Fleet, mean: Floats, dispersion: Floats) -> Fleet | None:
    """``mean`` (cohort, window, draw) holds the counts expected under the pilot draws."""
    picked = _pick(_equations(mean, fleet.count, dispersion), fleet.count) if mean.any() else None
    if picked is None:
        return None
    chosen, weights = picked
    return replace(fleet.take(chosen), count=weights)
