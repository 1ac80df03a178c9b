"""A sampler without gradients, for pooled groups whose curved ridges and walls defeat NUTS.

In a round each group moves alone; the top level moves and carries the groups along; the population
moves with the groups held; and with few groups, all jump at once, between modes. The first two
mostly reset one coordinate of each group to keep what the data pin down, which the model's `Ridge`
knows. So they follow the ridge however it bends, and a wall costs only a rejection.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from skrel._typing import Array
from skrel.inference._kernel import STRETCH
from skrel.inference._moves import Mixture, draw_step, fit_mixture, log_mixture
from skrel.inference._random import make_key
from skrel.inference._target import Point, Structure, Target
from skrel.lifetime._numerics import namespace

#: Rounds that count as one transition.
ROUNDS = 32
#: The most groups that can jump together, the components of their mixture, and its reach.
_FEW_GROUPS, _COMPONENTS, _REACH = 6, 24, 30.0
#: Below this share of its prior's scale, a tau leaves a truncated density to rounding error.
_LEAST_TAU = 1e-5
#: For each kind of joint move: whether the shared coordinates move, and which group coordinate.
_JOINT = np.array([[1, -1], [1, -1], [1, 2], [1, 2], [0, 0], [0, 1], [0, 1], [0, 2]])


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
        theta, few, whole = cloud.theta[:: 1 + len(cloud.theta) // 2500], slice(None, None, 8), None
        age = structure.ridge.pinned_age(
            cloud.shared[few], structure.constrain(cloud.theta[few]), target.pivot
        )
        if len(age) <= _FEW_GROUPS:
            empty = structure.group_log_likelihood(cloud.shared[0], theta[0], target.data) == 0
            flat = _flat(structure, cloud, empty)[0]
            low, middle, high = np.quantile(flat, [0.16, 0.5, 0.84], axis=0)
            x = np.arcsinh((flat - middle) / (high - low + 1e-9))[:, None]
            whole = _Whole(fit_mixture(x, rng, _COMPONENTS, 0.01), middle, high - low + 1e-9, empty)
        spread = np.cov(cloud.shared.T) + 1e-12 * np.eye(cloud.shared.shape[1])
        return cls(floor, fit_mixture(theta, rng), age, np.linalg.cholesky(spread), whole)


def _flat(structure: Structure, point: Point, empty: Array) -> tuple[Array, Array]:
    """A point as one vector, with the groups that have no data standardized; the log Jacobian."""
    xp = namespace(point.theta)
    mean, precision = (a[..., None, :] for a in structure.normal_approximation(*point[1:3]))
    theta = xp.where(empty[:, None], (point.theta - mean) * xp.sqrt(precision), point.theta)
    flat = xp.concatenate([*point[:3], theta.reshape(*theta.shape[:-2], -1)], axis=-1)
    return flat, empty.sum() * xp.log(precision).sum(axis=(-2, -1)) / 2


class _State(NamedTuple):
    point: Point
    likelihood: Array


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
        """Kind 0 jumps to a draw of the mixture, 2 redraws from the prior, and the others walk."""
        point, mixture, size = state.point, self.proposals.mixture, noise.shape[1]
        pick, first, second, bend, accept = uniform
        mean, precision = self.structure.normal_approximation(point.eta, point.log_tau)
        step, jump = draw_step(mixture, pick, noise, first * second)
        loose = noise / jnp.sqrt(precision)
        walk = point.theta + jnp.where(second[:, None] < 0.6, step, loose) * 3 * first[:, None] ** 2
        redrawn = jnp.floor(second[:, None] * (size + 1)) != np.arange(size)
        fresh = jnp.where(redrawn, mean + loose, point.theta)
        theta, bent = (
            jnp.select([kind == 0, kind == 2], [jump, fresh], walk),
            (kind > 0) & (bend < 0.7),
        )
        new, log_jacobian = self._along_ridge(point, point._replace(theta=theta), bent)

        def log_proposal(theta: Array) -> Array:
            free = ~bent[:, None] | (np.arange(size) > 0)
            from_prior = -0.5 * (precision * free * jnp.square(theta - mean)).sum(axis=-1)
            return jnp.where(kind == 0, log_mixture(mixture, theta), (kind == 2) * from_prior)

        likelihood = self._at(new).likelihood
        ratio = likelihood + self._group_prior(new) - log_proposal(new.theta) + log_jacobian
        ratio -= state.likelihood + self._group_prior(point) - log_proposal(point.theta)
        moved = jnp.log(accept) < ratio
        return _State(
            point._replace(theta=jnp.where(moved[:, None], new.theta, point.theta)),
            jnp.where(moved, likelihood, state.likelihood),
        )

    def jointly(self, state: _State, kind: Array, noise: Array, uniform: Array) -> _State:
        """Move some of the top level, and keep each group's standardized place below it."""
        point, (sharing, which) = state.point, jnp.asarray(_JOINT)[kind]
        (length, bend, accept), picked = uniform[:3], uniform[3:] < 0.7
        own, reach = np.arange(len(point.eta)) == which, 5 * length**2
        shared = point.shared + sharing * 0.7 * reach * (self.proposals.shared_factor @ noise[2:])
        eta = point.eta + own * picked[0] * reach * noise[0] * jnp.where(sharing, 0.2, 1)
        log_tau = point.log_tau + own * picked[1] * reach * noise[1] * (1 - sharing)
        mean, precision = self.structure.normal_approximation(point.eta, point.log_tau)
        new_mean, new_precision = self.structure.normal_approximation(eta, log_tau)
        stretch = jnp.sqrt(precision / new_precision)
        new = Point(shared, eta, log_tau, new_mean + (point.theta - mean) * stretch)
        bent = (which != 0) & (bend < 0.85)
        new, log_jacobian = self._along_ridge(point, new, bent)
        follows = jnp.where(bent, (new.theta - point.theta)[:, 0].mean(), 0.0)
        proposed = self._at(new._replace(eta=eta.at[0].add(follows)))
        ratio = (
            proposed.likelihood - state.likelihood + log_jacobian + jnp.log(stretch).sum()
        ).sum()
        moved = jnp.log(accept) < ratio + self._prior(proposed.point) - self._prior(point)
        return jax.tree.map(lambda a, b: jnp.where(moved, a, b), proposed, state)

    def wholly(self, state: _State, key: Array) -> _State:
        """Jump to a draw of the mixture that was fitted to whole points."""
        if (own := self.proposals.whole) is None:
            return state
        point, keys = state.point, jax.random.split(key)
        pick, first, second, accept = jax.random.uniform(keys[0], (4, 1), minval=1e-300)
        noise = jax.random.normal(keys[1], (1, len(own.middle)))
        x = jnp.sinh(draw_step(own.mixture, pick, noise, first * second)[1][0])
        *top, theta = jnp.split(own.middle + own.width * x, np.cumsum([len(a) for a in point[:3]]))
        mean, precision = self.structure.normal_approximation(*top[1:])
        theta = theta.reshape(point.theta.shape)
        theta = jnp.where(own.empty[:, None], mean + theta / jnp.sqrt(precision), theta)
        proposed = self._at(Point._make([*top, theta]))

        def weight(state: _State) -> Array:
            flat, log_jacobian = _flat(self.structure, state.point, own.empty)
            x = (flat - own.middle) / own.width
            offered = log_mixture(own.mixture, jnp.arcsinh(x)[None])[0] - jnp.log1p(x * x).sum() / 2
            height = state.likelihood.sum() + self._prior(state.point) - offered - log_jacobian
            # The tails reach where rounding spoils the density. NaN bars the move both ways.
            return jnp.where(jnp.abs(flat).max() < _REACH, height, jnp.nan)

        moved = jnp.log(accept[0]) < weight(proposed) - weight(state)
        return jax.tree.map(lambda a, b: jnp.where(moved, a, b), proposed, state)

    def population(self, state: _State, which: Array, noise: Array, uniform: Array) -> _State:
        """Move one eta or one tau, which needs no likelihood."""
        point, (length, spread, accept) = state.point, uniform
        step = (np.arange(len(point.eta)) == which) * 3 * length * noise / np.sqrt(len(point.theta))
        scale = jnp.minimum(
            jnp.exp(point.log_tau), self.target.prior.sd * np.sqrt(len(point.theta))
        )
        new = point._replace(
            eta=point.eta + (spread >= 0.5) * step * scale,
            log_tau=point.log_tau + (spread < 0.5) * step,
        )
        moved = jnp.log(accept) < self._prior(new) - self._prior(point)
        return state._replace(point=jax.tree.map(lambda a, b: jnp.where(moved, a, b), new, point))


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
    moves, (n_groups, size) = _Moves(structure, target, proposals), point.theta.shape

    def one_round(index: Array, carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, (key, *keys) = carry[0], jax.random.split(carry[1], 4)
        noise = jax.random.normal(keys[0], (n_groups * size + 3 + len(point.shared),))
        uniform = jax.random.uniform(keys[1], (5 * n_groups + 8,), minval=1e-300)
        own = noise[: n_groups * size].reshape(n_groups, size), uniform[8:].reshape(5, n_groups)
        state = moves.groups(state, index % 4, *own)
        state = moves.jointly(state, index % len(_JOINT), noise[n_groups * size : -1], uniform[:5])
        state = moves.wholly(state, keys[2])
        return moves.population(state, index % size, noise[-1], uniform[5:8]), key

    def one_draw(row: Array, carry: tuple[_State, Array, Point]) -> tuple[_State, Array, Point]:
        state, key = jax.lax.fori_loop(0, ROUNDS * thin, one_round, carry[:2])
        return state, key, jax.tree.map(lambda kept, a: kept.at[row].set(a), carry[2], state.point)

    kept = jax.tree.map(lambda a: jnp.zeros((STRETCH, *a.shape)), point)
    return jax.lax.fori_loop(0, draws, one_draw, (moves._at(point), make_key(seed), kept))[2]
