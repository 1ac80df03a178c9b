"""The kind of posterior that the sampler handles.

Each group has coordinates ``theta``, and all groups may depend on some ``shared`` ones. The last
two of a group's coordinates are a log scale and a location. Every coordinate has a normal prior,
whose mean eta and standard deviation tau are either fixed or, when the groups are pooled, unknown.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from skrel._typing import Array
from skrel.lifetime._numerics import log1mexp, namespace, softplus, special


class Prior(NamedTuple):
    """Normal priors on the shared coordinates and on eta (or theta); half-t priors on tau."""

    shared_mean: Array
    shared_sd: Array
    mean: Array
    sd: Array
    spread_df: Array
    spread_scale: Array


class Target(NamedTuple):
    """The numbers of a problem. They are arguments of the compiled sampler, never constants.

    ``pivot`` is, for each group, the location near which its data begin to object.
    """

    prior: Prior
    data: object
    pivot: Array


class Point(NamedTuple):
    """A state of the chain, or with leading axes many. Unpooled, eta and log_tau are empty."""

    shared: Array
    eta: Array
    log_tau: Array
    theta: Array

    @property
    def top(self) -> tuple[Array, Array, Array]:
        """All that lies above the groups."""
        return self.shared, self.eta, self.log_tau

    def take(self, index: Array) -> "Point":
        """Index the leading axes."""
        return Point(*(array[index] for array in self))

    def spaced(self, size: int) -> "Point":
        """So many of the points, evenly spaced along the first axis."""
        return self.take(np.linspace(0, len(self.theta) - 1, size).astype(int))


class Ridge(Protocol):
    """How a group's first coordinate must answer the others, to keep its curve at one log age."""

    def pinned_age(self, shared: Array, theta: Array, pivot: Array) -> Array:
        """For each group, the log age at which these draws agree best."""

    def follow(
        self, before: tuple[Array, Array], after: tuple[Array, Array], age: Array
    ) -> tuple[Array, Array]:
        """The first coordinate after a change of (shared, theta), and the log Jacobian."""


@dataclass(frozen=True)
class Structure:
    """The form of a problem, which is all that compilation depends on beside array shapes.

    Attributes
    ----------
    log_likelihood
        Maps (shared, theta, data) to the log-likelihood of each group. Only it looks inside data.
    spread_index
        For each coordinate, which tau it has. Empty if the groups are not pooled.
    bounds
        Limits that truncate the prior of the log scale.
    floor
        A soft lower limit on the first shared coordinate, or without any on each group's first.
    sweeps
        Rounds of per-group Metropolis moves between NUTS trajectories.
    ridge
        For pooled groups of three coordinates, what lets Metropolis moves take over from NUTS.
    """

    log_likelihood: Callable[..., Array]
    spread_index: tuple[int, ...] = ()
    bounds: tuple[float, float] | None = None
    floor: float | None = None
    sweeps: int = 0
    ridge: Ridge | None = None

    @property
    def pooled(self) -> bool:
        """Whether eta and tau are unknown."""
        return bool(self.spread_index)

    def log_scale(self, free: Array) -> Array:
        """The log scale for its free coordinate: the same, but for bending away from the bounds."""
        if self.bounds is None:
            return free
        low, high = self.bounds
        return low + softplus(free - low) - softplus(free - high)

    def constrain(self, theta: Array) -> Array:
        """The coordinates as the likelihood and the prior see them."""
        if self.bounds is None:
            return theta
        is_scale = np.arange(theta.shape[-1]) == theta.shape[-1] - 2
        return namespace(theta).where(is_scale, self.log_scale(theta[..., -2:-1]), theta)

    def unconstrain(self, theta: Array) -> Array:
        """The inverse of :meth:`constrain`, in NumPy."""
        if self.bounds is None:
            return theta
        low, high = self.bounds
        free = theta.copy()
        value = np.clip(theta[..., -2], low + 1e-12, high - 1e-12)
        free[..., -2] = value + log1mexp(value - low) - log1mexp(high - value)
        return free

    def group_log_likelihood(self, shared: Array, theta: Array, data: object) -> Array:
        """The log-likelihood of each group at free coordinates, with its share of the floor."""
        values = self.log_likelihood(shared, self.constrain(theta), data)
        if self.floor is None:
            return values
        first = shared[0] if len(shared) else theta[:, 0]
        return values - 500 * namespace(theta).maximum(self.floor - first, 0.0) ** 2 / len(theta)

    def population(self, prior: Prior, eta: Array, log_tau: Array) -> tuple[Array, Array]:
        """The mean and log standard deviation of a group's coordinates."""
        if not self.pooled:
            return prior.mean, namespace(prior.sd).log(prior.sd)
        if self.spread_index == tuple(range(len(self.spread_index))):
            return eta, log_tau
        return eta, log_tau[..., np.array(self.spread_index)]

    def group_log_prior(self, mean: Array, log_sd: Array, theta: Array) -> Array:
        """The log density of each group's free coordinates, up to a constant."""
        xp = namespace(theta, mean)
        z = (self.constrain(theta) - mean) * xp.exp(-log_sd)
        density = -0.5 * (z * z).sum(axis=-1) - log_sd.sum()
        if self.bounds is None:
            return density
        low, high = self.bounds
        log_jacobian = -softplus(low - theta[..., -2]) - softplus(theta[..., -2] - high)
        return density + log_jacobian - _log_normal_mass(self.bounds, mean[-2], log_sd[-2])

    def log_density(self, target: Target, point: Point) -> Array:
        """The log posterior density, up to a constant."""
        mean, log_sd = self.population(target.prior, point.eta, point.log_tau)
        groups = self.group_log_likelihood(point.shared, point.theta, target.data)
        total = (groups + self.group_log_prior(mean, log_sd, point.theta)).sum()
        return total + self.top_log_prior(target.prior, point)

    def top_log_prior(self, prior: Prior, point: Point) -> Array:
        """The log density of the shared coordinates, eta and log tau."""
        xp = namespace(point.theta)
        total = -0.5 * xp.square((point.shared - prior.shared_mean) / prior.shared_sd).sum()
        if self.pooled:
            total -= 0.5 * xp.square((point.eta - prior.mean) / prior.sd).sum()
            ratio = xp.square(xp.exp(point.log_tau) / prior.spread_scale) / prior.spread_df
            total += (point.log_tau - 0.5 * (prior.spread_df + 1) * xp.log1p(ratio)).sum()
        return total

    def normal_approximation(self, mean: Array, log_sd: Array) -> tuple[Array, Array]:
        """The mean and precision of a normal that resembles the prior of the free coordinates."""
        xp = namespace(mean, log_sd)
        precision = xp.exp(-2 * log_sd)
        if self.bounds is None:
            return mean, precision
        low, high = self.bounds
        # A weak normal stands in for the range, so that a huge tau gives a bounded answer.
        box = (3 / (high - low)) ** 2
        variance = 1 / (precision[..., -2:-1] + box)
        inside = (
            high - variance * (precision * mean)[..., -2:-1] - variance * box * (low + high) / 2
        )
        # Laplace's approximation for the log of the distance from the upper bound.
        distance = (inside + xp.sqrt(inside * inside + 4 * variance)) / 2
        slope = -xp.expm1(-distance)
        scale_precision = (1 / variance + distance**-2) * slope**2
        is_scale = np.arange(mean.shape[-1]) == mean.shape[-1] - 2
        return (
            xp.where(is_scale, high - distance - xp.log(slope), mean),
            xp.where(is_scale, scale_precision, precision),
        )


def _log_normal_mass(bounds: tuple[float, float], mean: Array, log_sd: Array) -> Array:
    """log P(low < X < high) for a normal X, taken in the nearer tail."""
    xp = namespace(mean, log_sd)
    low, high = bounds
    half_width = (high - low) / 2
    offset = xp.abs((low + high) / 2 - mean)
    limits = (xp.array([half_width, -half_width]) - offset) * xp.exp(-log_sd)
    larger, smaller = special(limits).log_ndtr(limits)
    return larger + log1mexp(larger - smaller)
