"""A change of variables under which the posterior is close to a standard normal.

Each group's likelihood is approximated by a Gaussian *site*, learned in warm-up. The product of the
site and the group's current prior is a normal distribution, and the sampler moves the group's
standardized residual z under it. A group with much data is thereby centred, one with little is
non-centred, and each passes smoothly from one to the other as tau changes, which removes the
funnel.

Data pin down a = (pivot - location) / scale far better than the location itself, so the site is
Gaussian in a, and the location is drawn last, given the scale. That straightens the curved ridges.

The map is exact whatever the sites are: poor ones cost time, never correctness.
"""

from typing import NamedTuple

import numpy as np

from skrel._typing import Array
from skrel.inference._target import Point, Structure, Target
from skrel.lifetime._numerics import namespace


class Sites(NamedTuple):
    """log L ~ (shift + coupling shared)' theta - theta' precision theta / 2, for each group.

    Given the shared and the group's other coordinates, in that order, as ``others``,
    log L ~ (a_shift + a_slope' others) a - a_precision a^2 / 2.
    """

    precision: Array
    shift: Array
    coupling: Array
    a_precision: Array
    a_shift: Array
    a_slope: Array


class Geometry(NamedTuple):
    """Everything learned in warm-up. The top level is (shared, standardized eta, log tau)."""

    sites: Sites
    eta_centre: Array
    eta_noise: Array
    eta_groups: Array
    top_mean: Array
    top_factor: Array
    z_mean: Array
    z_scale: Array


def _times(matrix: Array, vector: Array) -> Array:
    # Not a matmul: XLA fuses this into its neighbours, and these matrices are tiny.
    return (matrix * vector[..., None, :]).sum(axis=-1)


def _inverse_root(x: Array) -> Array:
    # Not a power, whose gradient XLA leaves to a slow library call.
    return 1 / namespace(x).sqrt(x)


def _eliminate_last(precision: Array) -> tuple[Array, Array]:
    """Integrate out the last coordinate: the others' precision, and its regression on them."""
    slope = precision[..., -1, :-1] / precision[..., -1, -1:]
    return precision[..., :-1, :-1] - precision[..., :-1, -1:] * slope[..., None, :], slope


def _covariance_factor(precision: Array) -> Array:
    """The lower triangular M with M M' = inverse(precision)."""
    xp = namespace(precision)
    if precision.shape[-1] > 2:
        return xp.linalg.cholesky(xp.linalg.inv(precision))
    last = _inverse_root(precision[..., -1:, -1:])
    if precision.shape[-1] == 1:
        return last
    rest, slope = _eliminate_last(precision)
    first = np.diag([1.0, 0.0]) - slope[..., None] * np.eye(2, k=-1)
    return _inverse_root(rest) * first + last * np.diag([0.0, 1.0])


class Conditional:
    """The approximate distribution of the groups, given everything above them."""

    def __init__(
        self, structure: Structure, target: Target, sites: Sites, top: tuple[Array, Array, Array]
    ) -> None:
        shared, eta, log_tau = top
        mean, precision = structure.normal_approximation(
            *structure.population(target.prior, eta, log_tau)
        )
        mean, precision = mean[..., None, :], precision[..., None, :]
        self._structure = structure
        self._sites = sites
        self._pivot = target.pivot
        self._location_prior = mean[..., -1], precision[..., -1]
        joint = sites.precision + precision[..., None] * np.eye(mean.shape[-1])
        shift = sites.shift + precision * mean + _times(sites.coupling, shared[..., None, :])
        from_shared = sites.a_slope[:, : shared.shape[-1]] * shared[..., None, :]
        self._a_shift = sites.a_shift + from_shared.sum(axis=-1)
        marginal, slope = _eliminate_last(joint)
        self._factor = _covariance_factor(marginal)
        self._whitened = _times(self._factor.mT, shift[..., :-1] - slope * shift[..., -1:])

    def _location(self, rest: Array) -> tuple[Array, Array]:
        """The mean and standard deviation of the location, given the group's other coordinates."""
        sites = self._sites
        mean, precision = self._location_prior
        shape = namespace(rest).exp(-self._structure.log_scale(rest[..., -1]))
        a_shift = self._a_shift + (sites.a_slope[:, -rest.shape[-1] :] * rest).sum(axis=-1)
        total = precision + sites.a_precision * shape**2
        offset = (precision * (mean - self._pivot) - a_shift * shape) / total
        return self._pivot + offset, _inverse_root(total)

    def theta(self, z: Array) -> tuple[Array, Array]:
        """Return the groups' coordinates for residuals z, and the log Jacobian."""
        xp = namespace(z, self._factor)
        rest = _times(self._factor, self._whitened + z[..., :-1])
        mean, sd = self._location(rest)
        diagonal = (self._factor * np.eye(rest.shape[-1])).sum(axis=-1)
        log_jacobian = xp.log(diagonal).sum(axis=(-2, -1)) + xp.log(sd).sum(axis=-1)
        return xp.concatenate([rest, (mean + sd * z[..., -1])[..., None]], axis=-1), log_jacobian

    def residuals(self, theta: Array) -> Array:
        """The inverse of :meth:`theta`."""
        xp = namespace(theta, self._factor)
        rest = theta[..., :-1]
        solved: list[Array] = []
        for k in range(rest.shape[-1]):
            known = sum(self._factor[..., k, j] * value for j, value in enumerate(solved))
            solved.append((rest[..., k] - known) / self._factor[..., k, k])
        mean, sd = self._location(rest)
        first = xp.stack(solved, axis=-1) - self._whitened
        return xp.concatenate([first, ((theta[..., -1] - mean) / sd)[..., None]], axis=-1)


def eta_scale(structure: Structure, target: Target, geometry: Geometry, log_tau: Array) -> Array:
    """The standard deviation of eta given tau, as if each group measured it with equal noise."""
    log_sd = structure.population(target.prior, geometry.eta_centre, log_tau)[1]
    variance = namespace(log_tau).exp(2 * log_sd) + geometry.eta_noise
    return (target.prior.sd**-2 + geometry.eta_groups / variance) ** -0.5


def to_point(
    structure: Structure, target: Target, geometry: Geometry, u: Array
) -> tuple[Point, Array]:
    """Map the sampler's position to the model's coordinates, with the log Jacobian."""
    xp = namespace(u)
    n_top = len(geometry.top_mean)
    n_shared = len(target.prior.shared_mean)
    top = geometry.top_mean + _times(geometry.top_factor, u[..., :n_top])
    n_eta = len(structure.spread_index)
    shared = top[..., :n_shared]
    eta = top[..., n_shared : n_shared + n_eta]
    log_tau = top[..., n_shared + n_eta :]
    log_jacobian = 0.0
    if structure.pooled:
        scale = eta_scale(structure, target, geometry, log_tau)
        eta = geometry.eta_centre + scale * eta
        log_jacobian = xp.log(scale).sum(axis=-1)
    z = u[..., n_top:].reshape(*u.shape[:-1], *geometry.z_mean.shape)
    conditional = Conditional(structure, target, geometry.sites, (shared, eta, log_tau))
    theta, from_groups = conditional.theta(geometry.z_mean + geometry.z_scale * z)
    return Point(shared, eta, log_tau, theta), log_jacobian + from_groups


def top_level(structure: Structure, target: Target, geometry: Geometry, point: Point) -> Array:
    """(shared, standardized eta, log tau), before the final linear map."""
    eta = point.eta
    if structure.pooled:
        eta = (eta - geometry.eta_centre) / eta_scale(structure, target, geometry, point.log_tau)
    return np.concatenate([point.shared, eta, point.log_tau], axis=-1)


def group_position(structure: Structure, target: Target, geometry: Geometry, point: Point) -> Array:
    """The groups' part of the sampler's position."""
    z = Conditional(structure, target, geometry.sites, point.top).residuals(point.theta)
    return ((z - geometry.z_mean) / geometry.z_scale).reshape(*z.shape[:-2], -1)


def to_position(structure: Structure, target: Target, geometry: Geometry, point: Point) -> Array:
    """The inverse of :func:`to_point`, in NumPy."""
    top = top_level(structure, target, geometry, point) - geometry.top_mean
    top = top @ np.linalg.inv(geometry.top_factor).T
    return np.concatenate([top, group_position(structure, target, geometry, point)], axis=-1)
