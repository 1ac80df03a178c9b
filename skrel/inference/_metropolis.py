"""A sampler without gradients, for pooled groups whose curved ridges and walls defeat NUTS.

In a round each group moves alone; the top level moves and carries the groups along; the population
moves with the groups held; and with few groups, all jump at once, between modes. The first two
mostly reset one coordinate of each group to keep what the data pin down, which the model's `Ridge`
knows. So they follow the ridge however it bends, and a wall costs only a rejection.
"""

from enum import Enum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from skrel._typing import Array
from skrel.inference._kernel import STRETCH
from skrel.inference._moves import (
    MIXTURE_DRAWS,
    GroupMove,
    Mixture,
    by_move,
    draw_step,
    fit_mixture,
    log_mixture,
)
from skrel.inference._random import make_key
from skrel.inference._target import Point, Structure, Target
from skrel.lifetime._numerics import namespace

#: Rounds that count as one transition.
ROUNDS = 32
#: The most groups that can jump together, the components of their mixture, and its reach.
_FEW_GROUPS, _COMPONENTS, _REACH = 6, 24, 30.0
#: Below this share of its prior's scale, a tau leaves a truncated density to rounding error.
_LEAST_TAU = 1e-5
#: The groups' moves, round after round.
_GROUP_CYCLE = np.array([GroupMove.JUMP, GroupMove.WALK, GroupMove.REDRAW, GroupMove.WALK])


class _JointMove(Enum):
    """Whether the shared coordinates move, and which coordinate's population does, if any.

    A group's coordinates are the one that follows the ridge, a log scale and a location.
    """

    SHARED = True, -1
    SHARED_AND_LOCATION = True, 2
    FOLLOWER = False, 0
    SCALE = False, 1
    LOCATION = False, 2


#: The joint moves, round after round.
_JOINT_CYCLE = (
    *2 * [_JointMove.SHARED],
    *2 * [_JointMove.SHARED_AND_LOCATION],
    _JointMove.FOLLOWER,
    *2 * [_JointMove.SCALE],
    _JointMove.LOCATION,
)


class _Whole(NamedTuple):
    """A mixture for asinh((point - middle) / width). The ``empty`` groups have no data."""

    mixture: Mixture
    middle: Array
    width: Array
    empty: Array


class Proposals(NamedTuple):
    """What is learned from earlier draws. ``age`` is where each group's curve is pinned.

    The first shared coordinate, a log scale, is kept above ``floor``.
    """

    floor: float
    mixture: Mixture
    age: Array
    shared_factor: Array
    whole: _Whole | None

    @classmethod
    def learn(
        cls,
        structure: Structure,
        target: Target,
        cloud: Point,
        floor: float,
        rng: np.random.Generator,
    ) -> "Proposals":
        """``cloud`` holds the draws of all chains."""
        assert structure.ridge is not None
        theta = cloud.theta[:: 1 + len(cloud.theta) // MIXTURE_DRAWS]
        few = cloud.take(np.s_[::8])
        age = structure.ridge.pinned_age(few.shared, structure.constrain(few.theta), target.pivot)
        whole = None
        if len(age) <= _FEW_GROUPS:
            empty = structure.group_log_likelihood(cloud.shared[0], theta[0], target.data) == 0
            flat = _flat(structure, cloud, empty)[0]
            low, middle, high = np.quantile(flat, [0.16, 0.5, 0.84], axis=0)
            width = high - low + 1e-9
            x = np.arcsinh((flat - middle) / width)[:, None]
            whole = _Whole(fit_mixture(x, rng, _COMPONENTS, 0.01), middle, width, empty)
        spread = np.cov(cloud.shared.T) + 1e-12 * np.eye(cloud.shared.shape[1])
        return cls(floor, fit_mixture(theta, rng), age, np.linalg.cholesky(spread), whole)


def _flat(structure: Structure, point: Point, empty: Array) -> tuple[Array, Array]:
    """A point as one vector, with the groups that have no data standardized; the log Jacobian."""
    xp = namespace(point.theta)
    population = structure.normal_approximation(point.eta, point.log_tau)
    mean, precision = (array[..., None, :] for array in population)
    theta = xp.where(empty[:, None], (point.theta - mean) * xp.sqrt(precision), point.theta)
    flat = xp.concatenate([*point.top, theta.reshape(*theta.shape[:-2], -1)], axis=-1)
    return flat, empty.sum() * xp.log(precision).sum(axis=(-2, -1)) / 2


class _State(NamedTuple):
    point: Point
    likelihood: Array


def _accepted(proposed: _State, state: _State, log_ratio: Array, uniform: Array) -> _State:
    """The Metropolis-Hastings choice. A ratio of NaN rejects."""
    return jax.tree.map(partial(jnp.where, jnp.log(uniform) < log_ratio), proposed, state)


class _Moves(NamedTuple):
    structure: Structure
    target: Target
    proposals: Proposals

    def _at(self, point: Point) -> _State:
        data = self.target.data
        return _State(point, self.structure.group_log_likelihood(point.shared, point.theta, data))

    def _group_prior(self, point: Point) -> Array:
        return self.structure.group_log_prior(point.eta, point.log_tau, point.theta)

    def _prior(self, point: Point) -> Array:
        prior = self.target.prior
        below = jnp.maximum(jnp.log(_LEAST_TAU * prior.spread_scale) - point.log_tau, 0.0)
        total = self._group_prior(point).sum() + self.structure.top_log_prior(prior, point)
        total -= 1e6 * jnp.square(below).sum()
        return jnp.where(point.shared[0] < self.proposals.floor, -jnp.inf, total)

    def _along_ridge(self, old: Point, new: Point, chosen: Array) -> tuple[Point, Array]:
        """Reset the chosen groups' first coordinate. Where no value will do, it is NaN."""
        assert self.structure.ridge is not None
        before, after = ((p.shared, self.structure.constrain(p.theta)) for p in (old, new))
        first, log_jacobian = self.structure.ridge.follow(before, after, self.proposals.age)
        theta = new.theta.at[:, 0].set(jnp.where(chosen, first, new.theta[:, 0]))
        return new._replace(theta=theta), jnp.where(chosen, log_jacobian, 0.0)

    def groups(self, state: _State, kind: Array, noise: Array, uniform: Array) -> _State:
        """Make a :class:`GroupMove` in each group. All but a jump mostly follow the ridge."""
        point, mixture = state.point, self.proposals.mixture
        size = noise.shape[1]
        pick, first, second, follow, accept = uniform
        mean, precision = self.structure.normal_approximation(point.eta, point.log_tau)
        step, jump = draw_step(mixture, pick, noise, first * second)
        prior_step = noise / jnp.sqrt(precision)
        direction = jnp.where(second[:, None] < 0.6, step, prior_step)
        walk = point.theta + direction * 3 * first[:, None] ** 2
        redrawn = jnp.floor(second[:, None] * (size + 1)) != np.arange(size)
        fresh = jnp.where(redrawn, mean + prior_step, point.theta)
        new = point._replace(theta=by_move(kind, jump=jump, walk=walk, redraw=fresh))
        follows = (kind != GroupMove.JUMP) & (follow < 0.7)
        new, log_jacobian = self._along_ridge(point, new, follows)

        def log_proposal(theta: Array) -> Array:
            free = ~follows[:, None] | (np.arange(size) > 0)
            from_prior = -0.5 * (precision * free * jnp.square(theta - mean)).sum(axis=-1)
            return by_move(kind, jump=log_mixture(mixture, theta), walk=0.0, redraw=from_prior)

        likelihood = self._at(new).likelihood
        ratio = likelihood + self._group_prior(new) - log_proposal(new.theta) + log_jacobian
        ratio -= state.likelihood + self._group_prior(point) - log_proposal(point.theta)
        moved = jnp.log(accept) < ratio
        return _State(
            point._replace(theta=jnp.where(moved[:, None], new.theta, point.theta)),
            jnp.where(moved, likelihood, state.likelihood),
        )

    def jointly(self, state: _State, move: Array, noise: Array, uniform: Array) -> _State:
        """Make a :class:`_JointMove`, and keep each group's standardized place below the top."""
        point = state.point
        moves_shared, coordinate = move
        length, follow, accept = uniform[:3]
        moves_eta, moves_tau = uniform[3:] < 0.7
        chosen = np.arange(len(point.eta)) == coordinate
        reach = 5 * length**2
        shared_step = moves_shared * 0.7 * reach * (self.proposals.shared_factor @ noise[2:])
        eta = point.eta + chosen * moves_eta * reach * noise[0] * jnp.where(moves_shared, 0.2, 1)
        log_tau = point.log_tau + chosen * moves_tau * reach * noise[1] * (1 - moves_shared)

        mean, precision = self.structure.normal_approximation(point.eta, point.log_tau)
        new_mean, new_precision = self.structure.normal_approximation(eta, log_tau)
        stretch = jnp.sqrt(precision / new_precision)
        theta = new_mean + (point.theta - mean) * stretch
        new = Point(point.shared + shared_step, eta, log_tau, theta)
        follows = (coordinate != 0) & (follow < 0.85)
        new, log_jacobian = self._along_ridge(point, new, follows)
        # The population's mean goes along with the groups that follow the ridge.
        carried = jnp.where(follows, (new.theta - point.theta)[:, 0].mean(), 0.0)
        proposed = self._at(new._replace(eta=eta.at[0].add(carried)))
        by_group = proposed.likelihood - state.likelihood + log_jacobian + jnp.log(stretch).sum()
        ratio = by_group.sum() + self._prior(proposed.point) - self._prior(point)
        return _accepted(proposed, state, ratio, accept)

    def wholly(self, state: _State, key: Array) -> _State:
        """Jump to a draw of the mixture that was fitted to whole points."""
        if (whole := self.proposals.whole) is None:
            return state
        uniform_key, noise_key = jax.random.split(key)
        pick, first, second, accept = jax.random.uniform(uniform_key, (4, 1), minval=1e-300)
        noise = jax.random.normal(noise_key, (1, len(whole.middle)))
        x = jnp.sinh(draw_step(whole.mixture, pick, noise, first * second)[1][0])
        ends = np.cumsum([len(array) for array in state.point.top])
        shared, eta, log_tau, theta = jnp.split(whole.middle + whole.width * x, ends)
        mean, precision = self.structure.normal_approximation(eta, log_tau)
        theta = theta.reshape(state.point.theta.shape)
        theta = jnp.where(whole.empty[:, None], mean + theta / jnp.sqrt(precision), theta)
        proposed = self._at(Point(shared, eta, log_tau, theta))

        def log_weight(state: _State) -> Array:
            flat, log_jacobian = _flat(self.structure, state.point, whole.empty)
            x = (flat - whole.middle) / whole.width
            log_proposal = log_mixture(whole.mixture, jnp.arcsinh(x)[None])[0]
            log_proposal += log_jacobian - jnp.log1p(x * x).sum() / 2
            weight = state.likelihood.sum() + self._prior(state.point) - log_proposal
            # The tails reach where rounding spoils the density. NaN bars the move both ways.
            return jnp.where(jnp.abs(flat).max() < _REACH, weight, jnp.nan)

        return _accepted(proposed, state, log_weight(proposed) - log_weight(state), accept[0])

    def population(self, state: _State, coordinate: Array, noise: Array, uniform: Array) -> _State:
        """Move one eta or one tau, which needs no likelihood."""
        point = state.point
        length, which, accept = uniform
        root_groups = np.sqrt(len(point.theta))
        step = (np.arange(len(point.eta)) == coordinate) * 3 * length * noise / root_groups
        scale = jnp.minimum(jnp.exp(point.log_tau), self.target.prior.sd * root_groups)
        new = point._replace(
            eta=point.eta + (which >= 0.5) * step * scale,
            log_tau=point.log_tau + (which < 0.5) * step,
        )
        ratio = self._prior(new) - self._prior(point)
        return _accepted(state._replace(point=new), state, ratio, accept)


def run_rounds(
    structure: Structure,
    target: Target,
    proposals: Proposals,
    point: Point,
    seed: Array,
    draws: Array,
    thin: Array,
) -> Point:
    """Advance one chain. The first ``draws`` rows of the result are filled."""
    moves = _Moves(structure, target, proposals)
    n_groups, size = point.theta.shape
    group_cycle = jnp.asarray(_GROUP_CYCLE)
    joint_cycle = jnp.array([move.value for move in _JOINT_CYCLE])

    def one_round(index: Array, carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, key = carry
        key, noise_key, uniform_key, whole_key = jax.random.split(key, 4)
        # One call for each distribution compiles sooner than one for each move.
        noise = jax.random.normal(noise_key, (n_groups * size + 3 + len(point.shared),))
        group_noise, joint_noise, population_noise = jnp.split(
            noise, [n_groups * size, len(noise) - 1]
        )
        uniform = jax.random.uniform(uniform_key, (5 * n_groups + 8,), minval=1e-300)
        joint_uniform, population_uniform, group_uniform = jnp.split(uniform, [5, 8])
        state = moves.groups(
            state,
            group_cycle[index % len(group_cycle)],
            group_noise.reshape(n_groups, size),
            group_uniform.reshape(5, n_groups),
        )
        joint_move = joint_cycle[index % len(joint_cycle)]
        state = moves.jointly(state, joint_move, joint_noise, joint_uniform)
        state = moves.wholly(state, whole_key)
        return moves.population(state, index % size, population_noise[0], population_uniform), key

    def one_draw(row: Array, carry: tuple[_State, Array, Point]) -> tuple[_State, Array, Point]:
        state, key, kept = carry
        state, key = jax.lax.fori_loop(0, ROUNDS * thin, one_round, (state, key))
        return state, key, jax.tree.map(lambda rows, new: rows.at[row].set(new), kept, state.point)

    kept = jax.tree.map(lambda array: jnp.zeros((STRETCH, *array.shape)), point)
    return jax.lax.fori_loop(0, draws, one_draw, (moves._at(point), make_key(seed), kept))[2]
