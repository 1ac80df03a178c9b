"""Warm the chains up, and sample until the draws can be trusted, changing course as needed."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from skrel._typing import Draws, Floats
from skrel.inference._chains import RETUNING_ITERATIONS, Chains, Plan, Report, Run, flatten
from skrel.inference._convergence import MAX_DIVERGENT_SHARE
from skrel.inference._kernel import STRETCH
from skrel.inference._metropolis import Proposals
from skrel.inference._moves import SWEEPS
from skrel.inference._problem import Problem
from skrel.inference._target import Point

DEFAULT_DRAWS = 1000
#: With fewer effective draws, in no more groups than these, NUTS gives way at once.
_STUCK, _FEW_GROUPS = 100, 12
#: Below the first effective size the geometry is wrong. Below the second, a mode may be missed.
_VERY_SLOW, _SLOW = 50, 200
#: The Metropolis moves learn from runs so long.
_LEARNING_RUNS = (250, 500)
#: They avoid a log scale below this.
_SPIKY = np.log(0.2)
#: An automatic run gives up at this many times its first length, or after this many fresh starts.
_MOST_THINNING, _MOST_RESTARTS = 16, 5


def _extended(points: Point, more: Point) -> Point:
    """Every second draw, and then those that were thinned twice as much."""
    pairs = zip(points, more, strict=True)
    return Point(*(np.concatenate([a[:, 1::2], b], axis=1) for a, b in pairs))


def _extended_statistics(statistics: Draws, more: Draws) -> Draws:
    """The same for their statistics. A draw that is dropped leaves its divergences to the next."""
    kept = {name: values[:, 1::2] for name, values in statistics.items()}
    kept["divergences"] = kept["divergences"] + statistics["divergences"][:, :-1:2]
    return {name: np.hstack([kept[name], more[name]]) for name in kept}


def _walk_until_converged(chains: Chains, points: Point, report: Report) -> Run:
    """Leave NUTS for Metropolis moves, learn those in stages, and double the run as needed."""
    problem, plan = chains.problem, chains.plan
    draws = points.theta.shape[1]

    # These moves would find the spikes that hide between the nodes of an approximate likelihood.
    floor = min(_SPIKY, points.shared[..., 0].min() - np.log(2)) if plan.sound else -np.inf

    def walk(draws: int, thin: int) -> Point:
        cloud = flatten(points)
        proposals = Proposals.learn(problem.structure, problem.target, cloud, floor, chains.rng)
        plan.progress(draws * thin * plan.num_chains, 0)
        seeds = chains.rng.integers(2**63, size=(plan.num_chains, draws))

        def run_chain(chain: int) -> Point:
            parts = [points.take(np.s_[chain, -1:])]
            length = STRETCH // thin
            for start in range(0, draws, length):
                last = parts[-1].take(-1)
                count = min(length, draws - start)
                parts.append(problem.walk(proposals, last, seeds[chain, start], count, thin))
                plan.progress(0, count * thin)
            return Point(*map(np.concatenate, zip(*parts[1:], strict=True)))

        results = chains.pool.map(run_chain, range(plan.num_chains))
        return Point(*map(np.array, zip(*results, strict=True)))

    for length in *_LEARNING_RUNS, draws:
        points = walk(length, 1)
    chains.divergences = 0
    # These moves have no trajectories to describe.
    chains.statistics = {}
    thin = 1
    while not (run := chains.diagnose(points, report)).converged and 2 * thin < _MOST_THINNING:
        if not chains.sound(points, run).all():
            break
        thin *= 2
        points = _extended(points, walk(draws // 2, thin))
    return run


def _sample_until_converged(chains: Chains, draws: int, report: Report) -> Run:
    """Double the run while it mixes too slowly; start it again, more carefully, if it diverges."""
    thin = 1
    restarts = 0
    purged = False
    points = chains.advance(draws)
    while not (run := chains.diagnose(points, report)).converged:
        ess = np.nan_to_num(run.diagnostics.ess.min())
        sound = chains.sound(points, run)
        if not sound.all():
            if not sound.any() or purged:
                break
            points = chains.restart_from(points, sound, draws)
            purged = True
            continue
        n_groups = points.theta.shape[2]
        stuck = not run.diagnostics.ess_bulk.min() >= _STUCK and n_groups <= _FEW_GROUPS
        if (stuck or restarts > 2 or thin > 2) and chains.problem.structure.ridge:
            return _walk_until_converged(chains, points, report)
        if run.divergences >= MAX_DIVERGENT_SHARE * run.transitions and restarts < _MOST_RESTARTS:
            restarts += 1
            chains.shorten_steps(points)
            points = chains.advance(draws, thin=thin)
        elif thin == _MOST_THINNING:
            break
        elif ess < _VERY_SLOW or (ess < _SLOW and chains.could_move_groups):
            # The geometry is wrong, or a group has a second mode: more of the same will not do.
            if chains.could_move_groups:
                chains.problem = Problem(
                    replace(chains.problem.structure, sweeps=SWEEPS), chains.problem.target
                )
            else:
                thin *= 2
            chains.learn(points)
            chains.tune(RETUNING_ITERATIONS)
            points = chains.advance(draws, thin=thin)
        else:
            thin *= 2
            points = _extended(points, chains.advance(draws // 2, thin=thin))
            chains.statistics = _extended_statistics(run.statistics, chains.statistics)
    return run


def sample(
    problem: Problem,
    shared: Floats,
    guesses: Floats,
    report: Report,
    plan: Plan,
    rng: np.random.Generator,
) -> Run:
    """Draw from a posterior. Convergence is judged on what ``report`` makes of the draws."""
    with ThreadPoolExecutor(plan.n_threads) as pool, np.errstate(all="ignore"):
        chains = Chains(problem, plan, rng, pool)
        # One core compiles the sampler while another compiles the likelihood and finds the modes.
        ahead = (
            pool.submit(problem.compile_ahead, *guesses.shape[1:]) if plan.n_threads > 1 else None
        )
        chains.begin(shared, guesses)
        if ahead is not None:
            ahead.result()
        usual = 1000 if problem.structure.sweeps else 300
        chains.warm_up(usual if plan.num_warmup is None else plan.num_warmup)
        if plan.num_samples is not None:
            return chains.diagnose(chains.advance(plan.num_samples), report)
        draws = plan.kept or 2 * math.ceil(2 * DEFAULT_DRAWS / min(plan.num_chains, 4))
        return _sample_until_converged(chains, draws, report)
