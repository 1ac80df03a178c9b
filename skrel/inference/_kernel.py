"""The two compiled functions: a stretch of one chain, and the likelihood at a batch of points.

Both take all their numbers as arguments, so they compile once for a structure and a set of shapes.
Adaptation, but for the step size, happens between calls, in NumPy.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from skrel._typing import Array
from skrel.inference._moves import Mixture, move_groups
from skrel.inference._nuts import Averaging, State, transition
from skrel.inference._random import make_key
from skrel.inference._target import Structure, Target
from skrel.inference._transport import Geometry, group_position, to_point

#: Most draws that one call returns.
STRETCH = 250
#: Points that one call of `likelihood_batch` evaluates.
BATCH = 16
#: What is kept of the transition that gave each draw. The divergences are a running total.
STATISTICS = "divergences", "energy", "acceptance_rate", "n_steps", "tree_depth", "step_size"


class Settings(NamedTuple):
    """What one call does. ``target_accept`` 0 holds the step size fixed."""

    seed: Array
    draws: Array
    thin: Array
    step_size: Array
    target_accept: Array
    max_depth: Array


class Stretch(NamedTuple):
    """Each draw's position and ``STATISTICS``, the adapted step size, and sums over transitions."""

    positions: Array
    statistics: Array
    step_size: Array
    divergences: Array
    leapfrogs: Array
    squared_gradient: Array


_Carry = tuple[State, Averaging, Stretch, Array]


def run_stretch(
    structure: Structure,
    target: Target,
    geometry: Geometry,
    mixture: Mixture | None,
    position: Array,
    settings: Settings,
) -> Stretch:
    """Advance one chain with NumPyro's NUTS, alternating with per-group moves if there are any."""

    @jax.value_and_grad
    def potential(u: Array) -> Array:
        point, log_jacobian = to_point(structure, target, geometry, u)
        return -structure.log_density(target, point) - log_jacobian

    def jump(u: Array, key: Array) -> Array:
        assert mixture is not None
        point = to_point(structure, target, geometry, u)[0]
        point = point._replace(theta=move_groups(structure, target, mixture, point, key))
        groups = group_position(structure, target, geometry, point)
        return jnp.concatenate([u[: len(geometry.top_mean)], groups])

    # Differentiating the model is most of the compile time, so the graph holds it only once. A new
    # position gets its energy and gradient from a trajectory of one step of size 0, a "refresh".
    period = 1 if mixture is None else 2

    def iterate(index: Array, carry: _Carry) -> _Carry:
        state, averaging, result, key = carry
        key, jump_key, tree_key = jax.random.split(key, 3)
        refresh = (index == 0) if mixture is None else (index % 2 == 0)
        if mixture is not None:
            moved = jax.lax.cond(refresh, jump, lambda u, _: u, state.position, jump_key)
            state = state._replace(position=moved)
        state = state._replace(energy=jnp.where(refresh, 1e300, state.energy))
        adapting = (settings.target_accept > 0) & (averaging.steps > 0)
        step_size = jnp.where(adapting, jnp.exp(averaging.log_step_size), settings.step_size)
        state, tree = transition(
            potential,
            state,
            tree_key,
            jnp.where(refresh, 0.0, step_size),
            jnp.where(refresh, 1, settings.max_depth),
        )
        error = settings.target_accept - tree.acceptance
        averaging = jax.tree.map(partial(jnp.where, refresh), averaging, averaging.update(error))
        slot = jnp.maximum(index - 1, 0) // (period * settings.thin)
        slot = jnp.where(refresh, STRETCH, slot)
        divergences = result.divergences + tree.diverging
        statistics = jnp.array(
            [divergences, tree.energy, tree.acceptance, tree.leapfrogs, tree.depth, step_size]
        )
        result = Stretch(
            jax.lax.dynamic_update_index_in_dim(result.positions, state.position, slot, 0),
            jax.lax.dynamic_update_index_in_dim(result.statistics, statistics, slot, 0),
            jnp.exp(averaging.mean_log_step_size),
            divergences,
            result.leapfrogs + tree.leapfrogs,
            result.squared_gradient + jnp.where(refresh, 0.0, state.gradient**2),
        )
        return state, averaging, result, key

    zeros = jnp.zeros_like(position)
    positions = jnp.zeros((STRETCH + 1, len(position)))
    statistics = jnp.zeros((STRETCH + 1, len(STATISTICS)))
    carry = (
        State(position, jnp.zeros(()), zeros),
        Averaging.start(jnp.log(2 * settings.step_size)),
        Stretch(positions, statistics, settings.step_size, 0, 0, zeros),
        make_key(settings.seed),
    )
    count = period * settings.draws * settings.thin + (mixture is None)
    return jax.lax.fori_loop(0, count, iterate, carry)[2]


def likelihood_batch(
    structure: Structure, data: object, shared: Array, theta: Array
) -> tuple[Array, Array, Array]:
    """Each group's log-likelihood, and the gradients in shared and theta, at ``BATCH`` points."""

    def evaluate(point: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        values, pullback = jax.vjp(partial(structure.group_log_likelihood, data=data), *point)
        return values, *pullback(jnp.ones_like(values))

    return jax.lax.map(evaluate, (shared, theta))
