"""Where the chains begin: at the groups' modes, found by Newton's method from several guesses."""

from collections.abc import Callable

import numpy as np

from skrel._newton import jacobian, maximize, stencil
from skrel._typing import Floats
from skrel.inference._problem import Problem
from skrel.inference._target import Point

#: Maps points (batch, problem, k) of independent problems to their values and gradients.
Objective = Callable[[Floats], tuple[Floats, Floats]]

#: A flat direction is taken to have this curvature, as under a normal of deviation 4.5.
_LEAST_CURVATURE = 0.05
#: A group whose earlier draws have lost this much log-likelihood is started afresh.
_STALE = 10.0
#: The spreads of the two starting clouds, in the deviations of the Laplace approximation.
_TIGHT, WIDE = 0.05, 0.7


def _laplace(objective: Objective, start: Floats) -> tuple[Floats, Floats, Floats]:
    """The mode that each point leads to, its log density, and its Laplace covariance."""

    def evaluate(points: Floats) -> tuple[Floats, Floats]:
        values, gradients = objective(points.reshape(-1, *start.shape[1:]))
        return values.reshape(points.shape[:-1]), gradients.reshape(points.shape)

    def derivatives(point: Floats) -> tuple[Floats, Floats]:
        gradients = np.nan_to_num(evaluate(stencil(point))[1], posinf=0, neginf=0)
        gradients = np.clip(gradients, -1e100, 1e100)
        hessian = jacobian(gradients)
        # Far from a mode the Hessian may have either sign, so only its magnitudes are kept.
        spectrum, axes = np.linalg.eigh((hessian + hessian.mT) / 2)
        spectrum = np.abs(spectrum)
        floor = np.maximum(_LEAST_CURVATURE, 1e-12 * spectrum.max(axis=-1, keepdims=True))
        return gradients[0], (axes * np.maximum(spectrum, floor)[..., None, :]) @ axes.mT

    best = maximize(lambda x: evaluate(x)[0], derivatives, start, tolerance=0.02, longest_step=2)
    # Unlike a plain inverse, this is positive definite however badly conditioned.
    spectrum, axes = np.linalg.eigh(best.information)
    return best.point, best.value, (axes / spectrum[..., None, :]) @ axes.mT


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, -np.inf)


def _group_objective(problem: Problem, shared: Floats, mean: Floats, sd: Floats) -> Objective:
    centre, precision = problem.structure.normal_approximation(mean, np.log(sd))

    def objective(theta: Floats) -> tuple[Floats, Floats]:
        values, _, gradients = problem.likelihood(np.tile(shared, (len(theta), 1)), theta)
        prior_score = precision * (centre - theta)
        values = values + 0.5 * (prior_score * (theta - centre)).sum(axis=-1)
        return values, gradients + prior_score

    return objective


def _shared_objective(problem: Problem, theta: Floats) -> Objective:
    prior = problem.target.prior

    def objective(shared: Floats) -> tuple[Floats, Floats]:
        values, gradients, _ = problem.likelihood(shared[:, 0], np.tile(theta, (len(shared), 1, 1)))
        z = (shared - prior.shared_mean) / prior.shared_sd
        heights = values.sum(axis=-1, keepdims=True) - 0.5 * (z * z).sum(axis=-1)
        return heights, gradients[:, None] - z / prior.shared_sd

    return objective


def _pool(theta: Floats, variance: Floats, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """A rough centre and spread of the groups, weighted by how much their data said."""
    weight = np.clip(1 - variance / sd**2, 1e-3, 1)
    centre = ((weight * theta).sum(axis=0) + 0.01 * mean) / (weight.sum(axis=0) + 0.01)
    spread = ((weight * (theta - centre) ** 2).sum(axis=0) + 0.25) / (weight.sum(axis=0) + 1)
    return centre, np.sqrt(spread)


def starting_cloud(
    problem: Problem, shared: Floats, guesses: Floats, size: int, rng: np.random.Generator
) -> tuple[Point, Point]:
    """Scatter points about the modes that ``guesses`` (guess, group, coordinate) lead to.

    Returns a tight cloud about each group's best mode, from which to learn a first geometry, and a
    wider one that also visits every mode of comparable mass, so that chains can disagree.
    """
    structure, prior = problem.structure, problem.target.prior
    mean, sd = prior.mean, np.hypot(prior.sd, structure.pooled)
    groups = np.arange(guesses.shape[1])
    shared_factor = np.eye(len(shared))
    modes = guesses
    for remaining in reversed(range(1 + structure.pooled + 2 * bool(len(shared)))):
        modes, height, covariance = _laplace(_group_objective(problem, shared, mean, sd), modes)
        mass = height + 0.5 * np.linalg.slogdet(covariance)[1]
        best = mass.argmax(axis=0), groups
        if len(shared):
            objective = _shared_objective(problem, modes[best])
            mode, _, shared_covariance = _laplace(objective, shared[None, None])
            shared = mode[0, 0]
            shared_factor = np.linalg.cholesky(shared_covariance[0, 0])
        if structure.pooled and remaining:
            variance = np.diagonal(covariance[best], axis1=-2, axis2=-1)
            mean, sd = _pool(structure.constrain(modes[best]), variance, mean, sd)
    if not np.isfinite(mass[best]).all():
        raise FloatingPointError(
            "The likelihood is not finite at any starting point. Check that the priors are in "
            "the same unit as the ages."
        )
    index = np.array(structure.spread_index, dtype=int)
    log_tau = np.bincount(index, np.log(sd)[: len(index)]) / np.bincount(index)
    factor = np.linalg.cholesky(covariance)

    def scatter(width: float, temperature: float) -> Point:
        noise = rng.gumbel(size=(size, *mass.shape))
        chosen = (mass + temperature * noise).argmax(axis=1), groups
        offset = factor[chosen] @ rng.normal(size=(size, *modes.shape[1:], 1))
        top = width * rng.normal(size=(2, size, len(index))) / np.sqrt(len(groups))
        return Point(
            shared + width * rng.normal(size=(size, len(shared))) @ shared_factor.T,
            (mean[: len(index)] + sd[: len(index)] * top[0]),
            log_tau + top[1, :, : len(log_tau)],
            modes[chosen] + width * offset[..., 0],
        )

    return scatter(_TIGHT, temperature=0.0), scatter(WIDE, temperature=2.0)


def refreshed(problem: Problem, old: Point, new: Point, rng: np.random.Generator) -> Floats:
    """The earlier draws of theta, but ``new`` ones for a group that is new or now fits badly."""
    some = old.spaced(len(new.theta))
    before = _finite(problem.likelihood(some.shared, some.theta)[0])
    now = _finite(problem.likelihood(new.shared, new.theta)[0])
    stale = np.median(before, axis=0) < np.median(now, axis=0) - _STALE
    stale |= np.isnan(old.theta[0]).any(axis=-1)
    if not stale.any():
        return old.theta
    fresh = new.theta[rng.integers(len(new.theta), size=len(old.theta))]
    return np.where(stale[:, None], fresh, old.theta)
