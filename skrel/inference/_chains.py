"""The chains of NUTS, which start, adapt and advance together."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skrel._typing import Bools, Draws, Floats
from skrel.inference._adaptation import first_geometry, learn_geometry
from skrel.inference._convergence import Diagnostics, diagnose, is_converged
from skrel.inference._kernel import STATISTICS, STRETCH, Settings, Stretch
from skrel.inference._moves import MIXTURE_DRAWS, Mixture, fit_mixture
from skrel.inference._nuts import MAX_DEPTH
from skrel.inference._problem import Problem
from skrel.inference._start import refreshed, starting_cloud
from skrel.inference._target import Point
from skrel.inference._transport import Geometry, to_point, to_position

Report = Callable[[Point], Draws]

#: Shares of the warm-up after which the geometry is learned anew. The rest tunes the steps.
_WINDOWS = (0.08, 0.15, 0.42)
#: The share of the warm-up that is left after a close start.
_RETUNING = 0.15
#: Below this R-hat no chain can be in a false mode of its own.
_SUSPECT_R_HAT = 1.1
#: Trajectories are kept short when per-group moves do much of the mixing.
_DEPTH_WITH_SWEEPS = 5
#: Among so many coordinates, a trajectory of this length is as good as one that makes a U-turn.
_MANY_COORDINATES, _LONG_ENOUGH = 400, 2.2
_TARGET_ACCEPT = 0.85
_FIRST_STEP_SIZE = 0.3
#: The iterations that tune the steps after the geometry has changed in mid-run.
RETUNING_ITERATIONS = 300
#: A starting point that has lost this much log-likelihood has landed behind a wall.
_WALL = 30.0
#: Draws are mapped so many values at a time, and diagnosed so many parameters at a time.
_VALUES_AT_ONCE, _PARAMETERS_AT_ONCE = 2**17, 64


class WarmStart(NamedTuple):
    """Draws from a like posterior, NaN for a new group. ``close`` ones need no window to follow."""

    points: Point
    close: bool


@dataclass(frozen=True)
class Plan:
    """How long to run. ``num_samples=None`` runs on, and thins, until the chains have converged."""

    num_chains: int = 4
    num_warmup: int | None = None
    num_samples: int | None = None
    n_threads: int = 1
    #: The draws that an automatic run keeps, if not the usual 1,000 a chain and 4,000 at least.
    kept: int | None = None
    start: WarmStart | None = None
    #: For an approximate likelihood: which of the chains' ends are not in a false mode of it.
    sound: Callable[[Point], Bools] | None = None
    #: Told how many iterations are newly planned and how many are newly done.
    progress: Callable[[int, int], None] = lambda planned, done: None


class Run(NamedTuple):
    """Draws shaped (chain, draw, ...), and what it took to get them."""

    points: Point
    diagnostics: Diagnostics
    divergences: int
    transitions: int
    leapfrogs: int
    statistics: Draws

    @property
    def converged(self) -> bool:
        """Whether R-hat, both effective sizes and the divergences are within their limits."""
        return is_converged(self.diagnostics, self.divergences, self.transitions)


def flatten(points: Point) -> Point:
    """The draws of all chains along one axis."""
    return Point(*(a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]) for a in points))


class Chains:
    """The state of all chains. Seeds are drawn here, so threads cannot change the result."""

    geometry: Geometry
    positions: Floats
    stiffness: Floats
    #: ``STATISTICS`` of the latest draws, each with the divergences since the draw before it.
    statistics: Draws

    def __init__(
        self, problem: Problem, plan: Plan, rng: np.random.Generator, pool: Executor
    ) -> None:
        self.problem = problem
        self.plan = plan
        self.rng = rng
        self.pool = pool
        self.mixture: Mixture | None = None
        self.step_size = _FIRST_STEP_SIZE
        self.close = False
        self.divergences = self.transitions = self.leapfrogs = 0

    @property
    def could_move_groups(self) -> bool:
        """Whether per-group moves are off, in few enough coordinates for them to work."""
        return not self.problem.structure.sweeps and self.geometry.z_scale.shape[1] <= 6

    def begin(self, shared: Floats, guesses: Floats) -> None:
        """Place the chains about the modes, or at the draws of a warm start."""
        size = max(48, 4 * guesses.shape[-1], self.plan.num_chains)
        tight, wide = starting_cloud(self.problem, shared, guesses, size, self.rng)
        # A scattered point may have landed behind a wall; such a group starts at its mode.
        drop = self.problem.likelihood(tight.shared, tight.theta)[0]
        drop -= self.problem.likelihood(wide.shared, wide.theta)[0]
        wide = wide._replace(theta=np.where((drop < _WALL)[..., None], wide.theta, tight.theta))
        if self.plan.start is None:
            first = wide.take(np.s_[: self.plan.num_chains])
            self._adopt(first_geometry(self.problem, tight, wide), wide, first)
            return
        # A group that the new data contradict starts afresh. The modes just found stay on offer.
        old = self.plan.start.points
        cloud = old._replace(theta=refreshed(self.problem, old, wide, self.rng))
        offered = cloud._replace(theta=np.concatenate([cloud.theta, wide.theta]))
        self._adopt(
            learn_geometry(self.problem, cloud), offered, cloud.spaced(self.plan.num_chains)
        )
        self.close = self.plan.start.close and cloud.theta is old.theta

    def _adopt(self, geometry: Geometry, cloud: Point, current: Point) -> None:
        self.geometry = geometry
        self.positions = to_position(self.problem.structure, self.problem.target, geometry, current)
        if self.problem.structure.sweeps:
            self.mixture = fit_mixture(
                cloud.theta[:: 1 + len(cloud.theta) // MIXTURE_DRAWS], self.rng
            )

    def learn(self, points: Point) -> None:
        """Adapt to a window's draws, whose last is the present state."""
        if points.theta.shape[0] * points.theta.shape[1] >= 20 + 4 * points.theta.shape[-1]:
            cloud = flatten(points)
            self._adopt(learn_geometry(self.problem, cloud), cloud, points.take(np.s_[:, -1]))

    def _shrink(self, factor: Floats) -> None:
        """Take shorter steps in some coordinates."""
        geometry = self.geometry
        n_top = len(geometry.top_mean)
        self.positions = self.positions / factor
        self.geometry = geometry._replace(
            top_factor=geometry.top_factor * factor[:n_top],
            z_scale=geometry.z_scale * factor[n_top:].reshape(geometry.z_scale.shape),
        )

    def soften(self) -> None:
        """Shorten the steps in the coordinates that met steep gradients, so the rest can stride."""
        stiffness = np.clip(np.nan_to_num(self.stiffness), 1, 1e3)
        n_top = len(self.geometry.top_mean)
        factor = np.maximum(stiffness / 1.5, 1) ** -0.5
        if self.problem.structure.sweeps:
            # The per-group moves mix these coordinates, so NUTS may all but leave them alone.
            factor[n_top:] = 1 / stiffness[n_top:]
        self._shrink(factor)

    def shorten_steps(self, points: Point) -> None:
        """Answer divergences with smaller steps."""
        self.step_size *= 0.6
        self.divergences = self.transitions = 0
        if not self.problem.structure.sweeps:
            self.learn(points)
            return
        # A wall too thin for any draw to have felt it: leave scale and location to the moves.
        groups = np.ones_like(self.geometry.z_scale)
        groups[:, -2:] = 0.1
        self._shrink(np.append(np.ones_like(self.geometry.top_mean), groups))

    def _useful_depth(self) -> int:
        """The most doublings that a trajectory gains from.

        Among many standardized coordinates a U-turn comes at length pi, so one that is just short
        of it would be doubled for nothing.
        """
        if self.problem.structure.sweeps:
            return _DEPTH_WITH_SWEEPS
        if self.positions.shape[1] < _MANY_COORDINATES:
            return MAX_DEPTH
        return max(1, int(np.ceil(np.log2(1 + _LONG_ENOUGH / self.step_size))))

    def advance(
        self, draws: int, *, thin: int = 1, target_accept: float = 0.0, depth: int = MAX_DEPTH
    ) -> Point:
        """Take ``draws`` more draws in every chain."""
        self.plan.progress(draws * thin * self.plan.num_chains, 0)
        seeds = self.rng.integers(2**63, size=(self.plan.num_chains, draws))
        length = max(1, STRETCH // thin)
        depth = min(depth, self._useful_depth())

        structure, target = self.problem.structure, self.problem.target
        like = to_point(structure, target, self.geometry, self.positions[0])[0]
        points = Point(*(np.empty((self.plan.num_chains, draws, *a.shape)) for a in like))
        # The map's temporaries are several times its result, so many groups go in small parts.
        at_once = max(1, _VALUES_AT_ONCE // self.positions.shape[1])

        def run_chain(chain: int) -> Stretch:
            position = self.positions[chain]
            step_size = self.step_size
            sums = []
            rows = []
            for start in range(0, draws, length):
                count = min(length, draws - start)
                settings = Settings(
                    seeds[chain, start], count, thin, step_size, target_accept, depth
                )
                part = self.problem.run(self.geometry, self.mixture, position, settings)
                for k in range(0, count, at_once):
                    with np.errstate(all="ignore"):
                        some = part.positions[k : k + at_once]
                        mapped = to_point(structure, target, self.geometry, some)[0]
                    for whole, values in zip(points, mapped, strict=True):
                        whole[chain, start + k : start + k + len(some)] = values
                position = part.positions[-1].copy()
                rows.append(part.statistics.copy())
                rows[-1][:, 0] = np.diff(part.statistics[:, 0], prepend=0)
                sums.append((part.divergences, part.leapfrogs, part.squared_gradient))
                if target_accept and count >= 10:
                    step_size = float(part.step_size)
                self.plan.progress(0, count * thin)
            totals = map(sum, zip(*sums, strict=True))
            return Stretch(position, np.concatenate(rows), step_size, *totals)

        results = self.pool.map(run_chain, range(self.plan.num_chains))
        total = Stretch(*map(np.array, zip(*results, strict=True)))
        self.positions = total.positions
        self.statistics = dict(zip(STATISTICS, np.moveaxis(total.statistics, -1, 0), strict=True))
        self.step_size = float(np.median(total.step_size))
        self.stiffness = np.sqrt(total.squared_gradient.mean(axis=0) / (draws * thin))
        self.divergences += int(total.divergences.sum())
        self.transitions += draws * thin * self.plan.num_chains
        self.leapfrogs += int(total.leapfrogs.sum())
        return points

    def tune(self, iterations: int) -> None:
        """Measure the stiffness and soften it, then adapt the step size."""
        measuring = round(0.55 * iterations)
        if measuring >= 20:
            self.advance(measuring, target_accept=_TARGET_ACCEPT, depth=self._depth(3))
            self.soften()
            iterations -= measuring
        if iterations:
            self.advance(iterations, target_accept=_TARGET_ACCEPT)
        self.divergences = self.transitions = 0

    def _depth(self, window: int) -> int:
        # Short trajectories at first: the geometry is still too poor to deserve long ones.
        return 4 if self.problem.structure.sweeps else 5 + window

    def warm_up(self, iterations: int) -> None:
        """Learn the geometry in windows, of which a warm start needs fewer, and then tune."""
        windows = [round(share * iterations) for share in _WINDOWS]
        if self.close:
            self.tune(round(_RETUNING * iterations))
            return
        if self.plan.start is not None:
            iterations -= sum(windows[:-1])
            windows = [0, 0, windows[-1]]
        for index, draws in enumerate(windows):
            if draws:
                self.learn(
                    self.advance(draws, target_accept=_TARGET_ACCEPT, depth=self._depth(index))
                )
        self.tune(iterations - sum(windows))

    def sound(self, points: Point, run: Run) -> Bools:
        """Which chains are not in a false mode. Only a run that has hardly mixed is examined."""
        if self.plan.sound is None or run.diagnostics.r_hat.max() < _SUSPECT_R_HAT:
            return np.ones(self.plan.num_chains, dtype=bool)
        return self.plan.sound(points.take(np.s_[:, -1]))

    def restart_from(self, points: Point, sound: Bools, draws: int) -> Point:
        """Warm up and sample again, with every chain at a draw of the sound ones."""
        cloud = flatten(points.take(sound))
        self._adopt(learn_geometry(self.problem, cloud), cloud, cloud.spaced(self.plan.num_chains))
        self.step_size = _FIRST_STEP_SIZE
        self.tune(RETUNING_ITERATIONS)
        return self.advance(draws)

    def diagnose(self, points: Point, report: Report) -> Run:
        """The run so far, with the convergence diagnostics of the reported quantities."""
        points = points._replace(theta=self.problem.structure.constrain(points.theta))
        columns = [array.reshape(*array.shape[:2], -1) for array in report(points).values()]
        if sum(array.size for array in columns) < 8 * _VALUES_AT_ONCE:
            columns = [np.concatenate(columns, axis=-1)]
        parts = [
            a[..., k : k + _PARAMETERS_AT_ONCE]
            for a in columns
            for k in range(0, a.shape[2], _PARAMETERS_AT_ONCE)
        ]
        by_kind = zip(*self.pool.map(diagnose, parts), strict=True)
        diagnostics = Diagnostics(*map(np.concatenate, by_kind))
        return Run(
            points, diagnostics, self.divergences, self.transitions, self.leapfrogs, self.statistics
        )
