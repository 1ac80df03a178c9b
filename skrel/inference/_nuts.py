"""The only use of NumPyro: one NUTS transition, and dual averaging of the step size.

Its ``NUTS`` class differentiates the model in several places, each of which is compiled, and fixes
the tree depth at compile time. Hence these lower-level functions, and the upper bound on NumPyro.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from numpyro.infer.hmc_util import IntegratorState, build_tree, dual_averaging

from skrel._typing import Array

MAX_DEPTH = 9


class State(NamedTuple):
    """A position, with its potential energy and the gradient of that."""

    position: Array
    energy: Array
    gradient: Array


class Tree(NamedTuple):
    """How a trajectory went.

    ``acceptance`` is the mean probability over its steps, and ``energy`` the Hamiltonian at the
    point that was chosen.
    """

    acceptance: Array
    diverging: Array
    leapfrogs: Array
    depth: Array
    energy: Array


class Averaging(NamedTuple):
    """Names for the plain tuple that is NumPyro's state of dual averaging."""

    log_step_size: Array
    mean_log_step_size: Array
    mean_error: Array
    steps: Array
    centre: Array

    @classmethod
    def start(cls, centre: Array) -> "Averaging":
        """The state that pulls the log step size toward ``centre``."""
        start, _ = dual_averaging()
        return cls(*start(prox_center=centre))

    def update(self, error: Array) -> "Averaging":
        """The state after a trajectory whose acceptance fell short of the target by ``error``."""
        _, update = dual_averaging()
        return Averaging(*update(g=error, state=self))


def transition(
    potential: Callable[[Array], tuple[Array, Array]],
    state: State,
    key: Array,
    step_size: Array,
    depth: Array,
) -> tuple[State, Tree]:
    """Move once, with unit mass. ``potential`` returns the energy and its gradient."""

    def leapfrog(step: Array, _: Array, fields: tuple[Array, ...]) -> IntegratorState:
        before = IntegratorState(*fields)
        r = before.r - 0.5 * step * before.z_grad
        z = before.z + step * r
        energy, grad = potential(z)
        return IntegratorState(z=z, r=r - 0.5 * step * grad, potential_energy=energy, z_grad=grad)

    momentum_key, tree_key = jax.random.split(key)
    momentum = jax.random.normal(momentum_key, state.position.shape)
    tree = build_tree(
        verlet_update=leapfrog,
        kinetic_fn=lambda _, r: 0.5 * (r * r).sum(),
        verlet_state=IntegratorState(
            z=state.position, r=momentum, potential_energy=state.energy, z_grad=state.gradient
        ),
        inverse_mass_matrix=jnp.ones_like(momentum),
        step_size=step_size,
        rng_key=tree_key,
        max_delta_energy=1000.0,
        max_tree_depth=(depth, MAX_DEPTH),
    )
    return (
        State(tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad),
        Tree(
            acceptance=tree.sum_accept_probs / tree.num_proposals,
            diverging=tree.diverging,
            leapfrogs=tree.num_proposals,
            depth=tree.depth,
            energy=tree.z_proposal_energy,
        ),
    )
