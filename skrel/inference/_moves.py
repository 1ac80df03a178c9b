"""Metropolis moves that update every group at once, for posteriors with several modes a group.

Given the top level the groups are independent, so one evaluation of the likelihood, without a
gradient, accepts or rejects a proposal in each. The proposals come from a mixture of heavy-tailed
ellipses fitted to the group's warm-up draws, which lets a group jump between modes and along
ridges.
"""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from skrel._typing import Array, Floats
from skrel.inference._target import Point, Structure, Target

COMPONENTS = 8
#: Rounds of moves between two trajectories.
SWEEPS = 12
#: A mixture is fitted to about this many draws at most.
MIXTURE_DRAWS = 2500
_DEGREES = 4
_EM_STEPS = 15


class GroupMove(IntEnum):
    """What a group proposes."""

    #: A draw from the mixture, which jumps between modes.
    JUMP = 0
    #: A random walk shaped like one component, which explores where the mixture is thin.
    WALK = 1
    #: All coordinates, or all but one, drawn from the prior, which serves groups with little data.
    REDRAW = 2


def by_move(kind: Array, *, jump: Array, walk: Array, redraw: Array) -> Array:
    """The value for a :class:`GroupMove` that is known only as the sampler runs."""
    return jnp.where(kind == GroupMove.JUMP, jump, jnp.where(kind == GroupMove.WALK, walk, redraw))


class Mixture(NamedTuple):
    """For each group and component: a Student t's centre, scale factor and its inverse."""

    cumulative_weight: Array
    log_height: Array
    centre: Array
    factor: Array
    whitener: Array


def fit_mixture(
    theta: Floats, rng: np.random.Generator, components: int = COMPONENTS, blur: float = 0.1
) -> Mixture:
    """Fit a mixture to each group's draws, shaped (draw, group, coordinate), by EM."""
    draws = np.moveaxis(theta, 0, 1)
    middle = draws.mean(axis=1, keepdims=True)
    sd = draws.std(axis=1, keepdims=True) + 1e-9
    x = (draws - middle) / sd
    n_groups, n_draws, size = x.shape
    seeds = x[:, rng.choice(n_draws, components, replace=False)]
    score = 2 * seeds @ x.mT - np.square(seeds).sum(axis=-1)[..., None]
    squares = (x[..., :, None] * x[..., None, :]).reshape(n_groups, n_draws, -1)
    for _ in range(_EM_STEPS):
        share = np.exp(score - score.max(axis=1, keepdims=True))
        share /= share.sum(axis=1, keepdims=True)
        count = share.sum(axis=-1, keepdims=True) + 1e-9
        centre = share @ x / count
        scatter = (share @ squares).reshape(*centre.shape, size)
        scatter -= count[..., None] * centre[..., :, None] * centre[..., None, :]
        covariance = (scatter + blur * np.eye(size)) / (count[..., None] + 1)
        precision = np.linalg.inv(covariance)
        shift = (precision @ centre[..., None])[..., 0]
        height = np.log(count[..., 0]) - 0.5 * np.linalg.slogdet(covariance)[1]
        score = shift @ x.mT - 0.5 * precision.reshape(n_groups, components, -1) @ squares.mT
        score += (height - 0.5 * (shift * centre).sum(axis=-1))[..., None]
    # Rare modes are proposed more often than they were seen.
    weight = 0.8 * count[..., 0] / count.sum(axis=1) + 0.2 / components
    factor = sd[..., None] * np.linalg.cholesky(covariance)
    log_height = np.log(weight) - np.linalg.slogdet(factor)[1]
    return Mixture(
        weight.cumsum(axis=1), log_height, middle + sd * centre, factor, np.linalg.inv(factor)
    )


def draw_step(mixture: Mixture, pick: Array, noise: Array, product: Array) -> tuple[Array, Array]:
    """For each group, a normal step shaped like one component, and a draw from that component."""
    component = (pick[:, None] > mixture.cumulative_weight[:, :-1]).sum(axis=-1)
    chosen = jnp.arange(len(pick)), component
    step = (mixture.factor[chosen] * noise[:, None]).sum(axis=-1)
    # A chi-square with 4 degrees of freedom is -2 log of a product of two uniforms.
    return step, mixture.centre[chosen] + step * jnp.sqrt(-2 / jnp.log(product))[:, None]


def log_mixture(mixture: Mixture, theta: Array) -> Array:
    """Each group's log density, up to a constant."""
    z = (mixture.whitener * (theta[:, None] - mixture.centre)[..., None, :]).sum(axis=-1)
    tail = (1 + (z * z).sum(axis=-1) / _DEGREES) ** -0.5
    height = jnp.exp(mixture.log_height - mixture.log_height.max(axis=-1, keepdims=True))
    return jnp.log((height * tail ** (_DEGREES + theta.shape[-1])).sum(axis=-1))


def move_groups(
    structure: Structure, target: Target, mixture: Mixture, point: Point, key: Array
) -> Array:
    """Return theta after ``structure.sweeps`` rounds, of each :class:`GroupMove` in turn."""
    mean, log_sd = structure.population(target.prior, point.eta, point.log_tau)
    prior_mean, prior_precision = structure.normal_approximation(mean, log_sd)
    n_groups, size = point.theta.shape
    keys = jax.random.split(key)
    normals = jax.random.normal(keys[0], (structure.sweeps + 1, n_groups, size))
    uniforms = jax.random.uniform(keys[1], (structure.sweeps + 1, 4, n_groups), minval=1e-300)

    def log_proposal(kind: Array, theta: Array) -> Array:
        from_prior = -0.5 * (prior_precision * jnp.square(theta - prior_mean)).sum(axis=-1)
        return by_move(kind, jump=log_mixture(mixture, theta), walk=0.0, redraw=from_prior)

    def sweep(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        theta, density = state
        kind = index % len(GroupMove)
        noise = normals[index]
        pick, first, second, accept = uniforms[index]
        step, jump = draw_step(mixture, pick, noise, first * second)
        walk = theta + step * 3 * first[:, None]
        redrawn = jnp.floor(second[:, None] * (size + 1)) != jnp.arange(size)
        fresh = jnp.where(redrawn, prior_mean + noise * prior_precision**-0.5, theta)
        proposal = by_move(kind, jump=jump, walk=walk, redraw=fresh)
        # Round 0 only evaluates the current state, so that the likelihood is compiled once.
        proposal = jnp.where(index == 0, theta, proposal)
        proposed = structure.group_log_likelihood(point.shared, proposal, target.data)
        proposed += structure.group_log_prior(mean, log_sd, proposal)
        ratio = proposed - density + log_proposal(kind, theta) - log_proposal(kind, proposal)
        moved = jnp.log(accept) < ratio
        return jnp.where(moved[:, None], proposal, theta), jnp.where(moved, proposed, density)

    start = point.theta, jnp.full(n_groups, -jnp.inf)
    return jax.lax.fori_loop(0, structure.sweeps + 1, sweep, start)[0]
