"""Learn the transport's geometry from the draws of all chains together."""

import numpy as np

from skrel import _newton
from skrel._typing import Floats
from skrel.inference._problem import Problem
from skrel.inference._start import WIDE
from skrel.inference._target import Point
from skrel.inference._transport import Conditional, Geometry, Sites, top_level

#: More draws than these, or gradients at more, would cost time and teach little.
_MOST_POINTS, _MOST_GRADIENTS = 2000, 512


def _regress(features: Floats, responses: Floats) -> Floats:
    """Least squares slopes in each group, shaped (group, response, feature)."""
    x = np.moveaxis(features - features.mean(axis=0), 0, 1)
    scale = x.std(axis=1, keepdims=True) + 1e-12
    x = x / scale
    gram = x.mT @ x + 1e-9 * len(features) * np.eye(x.shape[-1])
    return np.linalg.solve(gram, x.mT @ np.moveaxis(responses, 0, 1)).mT / scale


def learn_sites(problem: Problem, points: Point) -> Sites:
    """Regress the likelihood's gradient on the coordinates, with a in place of the location.

    For a Gaussian likelihood this is exact however few the points are and wherever they lie.
    """
    structure, theta = problem.structure, points.theta
    n_shared = points.shared.shape[-1]
    gradient = np.nan_to_num(problem.likelihood(points.shared, theta)[2], posinf=0, neginf=0)
    bend = _newton.jacobian(structure.log_scale(_newton.stencil(theta[..., -2:-1])))[..., 0, 0]
    scale = np.exp(structure.log_scale(theta[..., -2]))
    a = (problem.target.pivot - theta[..., -1]) / scale
    # The chain rule, for location = pivot - a scale.
    gradient[..., -1] *= -scale
    gradient[..., -2] += gradient[..., -1] * a * bend
    shared = np.broadcast_to(points.shared[:, None], (*a.shape, n_shared))
    features = np.concatenate([shared, theta[..., :-1], a[..., None]], axis=-1)
    slopes = _regress(features, gradient)
    coupling, hessian = slopes[..., :n_shared], slopes[..., n_shared:]
    spectrum, vectors = np.linalg.eigh(-(hessian + hessian.mT) / 2)
    precision = (vectors * np.maximum(spectrum, 0)[:, None]) @ vectors.mT
    middle = features.mean(axis=0)
    mean_gradient = gradient.mean(axis=0)

    # Where the data only put up a wall, a regression sees a flat likelihood, and steps sized for
    # that would diverge at the wall. The variance of the gradient does see it.
    a_precision = np.maximum(precision[:, -1, -1], np.minimum(gradient[..., -1].var(axis=0), 0.25))
    a_slope = np.concatenate([coupling[:, -1], -precision[:, -1, :-1]], axis=-1)
    a_shift = mean_gradient[:, -1] + a_precision * middle[:, -1]
    a_shift -= (a_slope * middle[:, :-1]).sum(axis=-1)

    # The same site in theta, with a linearized about the middle of the points.
    centre = theta.mean(axis=0)
    typical_scale = np.exp(structure.log_scale(centre[:, -2]))
    centre[:, -1] = problem.target.pivot - middle[:, -1] * typical_scale
    jacobian = np.tile(np.eye(theta.shape[-1]), (len(centre), 1, 1))
    jacobian[:, -1, -2] = -middle[:, -1] * bend.mean(axis=0)
    jacobian[:, -1, -1] = -1 / typical_scale
    precision = jacobian.mT @ precision @ jacobian
    coupling = jacobian.mT @ coupling
    shift = jacobian.mT @ mean_gradient[..., None] + precision @ centre[..., None]
    shift -= coupling @ middle[:, :n_shared, None]
    return Sites(precision, shift[..., 0], coupling, a_precision, a_shift, a_slope)


def _with_sites(problem: Problem, sites: Sites, points: Point) -> Geometry:
    """A geometry that has the sites and centres eta, and is the identity otherwise."""
    n_groups, size = points.theta.shape[1:]
    n_top = sum(array.shape[-1] for array in points.top)
    variance = np.diagonal(np.linalg.inv(sites.precision + 1e-3 * np.eye(size)), axis1=1, axis2=2)
    centre, noise, groups = np.zeros(size), np.ones(size), np.ones(size)
    if problem.structure.pooled:
        log_sd = problem.structure.population(problem.target.prior, centre, points.log_tau)[1]
        spread = np.exp(2 * np.median(log_sd, axis=0))
        # Matches the level and the slope of the sum of 1 / (tau^2 + variance) at a typical tau.
        weight = 1 / (spread + variance)
        noise = weight.sum(axis=0) / np.square(weight).sum(axis=0) - spread
        groups = weight.sum(axis=0) * (spread + noise)
        centre = np.average(points.eta, axis=0, weights=1 / (np.exp(2 * log_sd) + noise))
    zeros = np.zeros((n_groups, size))
    return Geometry(sites, centre, noise, groups, np.zeros(n_top), np.eye(n_top), zeros, zeros + 1)


def _top_factor(top: Floats) -> Floats:
    """A Cholesky factor of the covariance, with the correlations shrunk by what noise explains."""
    centred = top - top.mean(axis=0)
    covariance = centred.T @ centred / len(top)
    keep = len(top) / (len(top) + 5 * top.shape[1])
    return np.linalg.cholesky(keep * covariance + np.diag((1 - keep) * np.diag(covariance) + 1e-12))


def first_geometry(problem: Problem, tight: Point, wide: Point) -> Geometry:
    """The geometry at the mode, before there are draws."""
    geometry = _with_sites(problem, learn_sites(problem, tight), tight)
    top = top_level(problem.structure, problem.target, geometry, wide)
    return geometry._replace(top_mean=top.mean(axis=0), top_factor=np.diag(top.std(axis=0) / WIDE))


def learn_geometry(problem: Problem, points: Point) -> Geometry:
    """The geometry that suits these draws."""
    structure, target = problem.structure, problem.target
    points = points.spaced(min(_MOST_POINTS, len(points.theta)))
    sites = learn_sites(problem, points.spaced(min(_MOST_GRADIENTS, len(points.theta))))
    geometry = _with_sites(problem, sites, points)
    top = top_level(structure, target, geometry, points)
    z = Conditional(structure, target, geometry.sites, points.top).residuals(points.theta)
    keep = len(z) / (len(z) + 50)
    return geometry._replace(
        top_mean=top.mean(axis=0),
        top_factor=_top_factor(top),
        z_mean=z.mean(axis=0),
        z_scale=np.sqrt(keep * z.var(axis=0) + 1 - keep),
    )
