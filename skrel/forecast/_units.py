"""Forecasts and likelihoods for single units, averaged over the draws."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skrel._typing import Floats, Ints
from skrel.forecast._batches import in_threads, slices
from skrel.forecast._fleet import Fleet
from skrel.lifetime._hazard_model import ByDraw, HazardModel, running_sum
from skrel.lifetime._paths import Paths

_ROOT_STEPS = 200
#: The logarithm of a time that is as good as infinite.
_NEVER = 500
#: Cumulative hazards that part a life into smooth stretches. With so many nodes in each, its mean
#: is right to about 0.1% even where wear-out is a cliff.
_KNOTS, _GAUSS_NODES = (1e-4, 0.03, 0.3, 2.0, 12.0, 100.0), 16


def summarize(
    prepare: Callable[[Ints], ByDraw],
    shape: tuple[int, int],
    draws: Ints,
    levels: list[float],
    n_threads: int,
) -> Floats:
    """Over the draws, the mean and then the quantiles of values shaped (unit, k, draw).

    ``shape`` is (units, k), and the result has one more axis. Quantiles use up to 1,000 draws.
    """
    step = -(-len(draws) // 1000)

    def work(part: slice) -> Floats:
        units = np.arange(part.start, part.stop)
        values, total, kept = prepare(units), 0.0, []
        for batch in slices(len(draws), len(units) * (shape[1] + 1)):
            batch_values = values(draws[batch])
            total = total + batch_values.sum(axis=-1, keepdims=True)
            kept += (
                [batch_values[..., -batch.start % step :: step].astype(np.float32)]
                if levels
                else []
            )
        bounds = list(np.quantile(np.dstack(kept), levels, axis=-1)) if levels else []
        return np.dstack([total / len(draws), *bounds])

    parts = slices(shape[0], 128 * shape[1], smallest=32)
    return np.concatenate(
        [np.zeros((0, shape[1], 1 + len(levels))), *in_threads(work, parts, n_threads)]
    )


def _survival(life: HazardModel, paths: Paths, ages: Floats, draws: Ints, n_threads: int) -> Floats:
    """The mean probability of surviving from each unit's first age to its later ones."""

    def prepare(units: Ints) -> ByDraw:
        hazards = life.hazards(paths.take(units), ages[units])
        return lambda batch: np.exp(-running_sum(hazards(batch)))

    return summarize(prepare, (len(ages), ages.shape[1] - 1), draws, [], n_threads)[..., 0]


def survival_from_new(life: HazardModel, fleet: Fleet, ages: Floats, n_threads: int) -> Floats:
    """Each unit's probability of reaching ascending ages."""
    if not life.needs_episodes:
        fleet = replace(fleet, age=np.zeros(len(fleet)))
    cohorts, inverse = fleet.merged()
    grid = np.tile(np.append(0.0, ages), (len(cohorts), 1))
    return _survival(life, cohorts.paths(life), grid, np.arange(life.n_draws), n_threads)[inverse]


def solve_increasing(
    function: Callable[[Ints, Floats], Floats],
    target: Floats,
    guess: Floats,
    *,
    tolerance: float = 1e-9,
    value_at_guess: Floats | None = None,
    slope: Floats | float = 1.0,
) -> Floats:
    """Find the t > 0 at which function(rows, t) reaches ``target``, or infinity if it never does.

    A secant method on log-log axes, where cumulative hazards are nearly straight, kept inside a
    bracket. ``tolerance`` is relative, and ``slope`` is a first guess of the slope on those axes.
    """
    result, rows, goal = np.empty(len(target)), np.arange(len(target)), np.log(target)
    x = np.log(guess)
    low, high = np.full(len(x), -np.inf), np.full(len(x), np.inf)
    with np.errstate(all="ignore"):
        y = np.log(function(rows, guess) if value_at_guess is None else value_at_guess) - goal
        for step in range(_ROOT_STEPS):
            low, high = np.where(y < 0, x, low), np.where(y < 0, high, x)
            reach = 2.0 ** min(step + 1, 6)
            new = x - np.clip(y / slope, -reach, reach)
            bracketed = np.isfinite(high - low)
            stray = ~((new >= low) & (new <= high)) | (bracketed & (step > 8) & (step % 2 == 1))
            new = np.where(
                stray, np.where(bracketed, (low + high) / 2, x - np.sign(y) * reach), new
            )
            new = np.where(stray & (np.abs(y) < tolerance), x, new)
            result[rows] = np.where(new > _NEVER, np.inf, np.exp(new))
            converged = ((np.abs(y) < tolerance) | (high - low < tolerance)) | (
                np.abs(new) > _NEVER
            )
            if converged.all():
                break
            rows, x, y, new, low, high = (a[~converged] for a in (rows, x, y, new, low, high))
            reached = np.log(function(rows, np.exp(new))) - goal[rows]
            slope, x, y = (reached - y) / (new - x), new, reached
            slope = np.where(np.isfinite(slope), slope, np.nan)
    return result


def median_remaining_life(life: HazardModel, fleet: Fleet, scale: float, n_threads: int) -> Floats:
    """The gain in age at which each unit's predictive survival is one half."""
    cohorts, inverse = fleet.merged()
    paths, result = cohorts.paths(life), np.full(len(cohorts), scale)
    # A few draws get close cheaply; all of them finish the job.
    for stride, tolerance in (max(life.n_draws // 32, 1), 1e-2), (1, 1e-6):

        def hazard(rows: Ints, gain: Floats, stride: int = stride) -> Floats:
            ages = cohorts.age[rows, None] + gain[:, None] * [0, 1]
            draws = np.arange(0, life.n_draws, stride)
            return -np.log(_survival(life, paths.take(rows), ages, draws, n_threads)[:, 0])

        half, guess = np.full(len(cohorts), np.log(2)), np.clip(result, 1e-300, 1e300)
        result = solve_increasing(hazard, half, guess, tolerance=tolerance)
    return result[inverse]


class _Pairs(NamedTuple):
    """Each of some units under each of some draws, as a unit of its own. They run unit by unit."""

    life: HazardModel
    paths: Paths

    @classmethod
    def of(cls, life: HazardModel, units: Fleet, draws: Ints) -> "_Pairs":
        unit, draw = np.divmod(np.arange(len(units) * len(draws)), len(draws))
        group = life.pair(units.group[unit], draws[draw])
        return cls(life.paired(), units.take(unit).paths(life)._replace(group=group))

    def hazards(self, rows: Ints, ages: Floats) -> Floats:
        """H from new, at ascending ages shaped (row, age)."""
        steps = self.life.hazards(self.paths.take(rows), np.pad(ages, ((0, 0), (1, 0))))
        return steps(slice(None))[..., 0].cumsum(axis=1)

    def age_at(self, hazard: float, guess: Floats | float, tolerance: float = 1e-9) -> Floats:
        """The age at which H reaches a value."""
        ones = np.ones(len(self.paths.group))
        return solve_increasing(
            lambda rows, age: self.hazards(rows, age[:, None])[:, 0],
            hazard * ones,
            guess * ones,
            tolerance=tolerance,
        )


def quantile_draws(life: HazardModel, units: Fleet, p: float, scale: float) -> Floats:
    """The age by which a share p of new units fail, shaped (unit, draw)."""
    pairs = _Pairs.of(life, units, np.arange(life.n_draws))
    return pairs.age_at(-np.log1p(-p), scale).reshape(len(units), life.n_draws)


def _mean_lives(pairs: _Pairs, rows: Ints, knots: Floats) -> Floats:
    """The integral of t S(t) in x = log t, by Gauss's rule between ``knots`` (row, knot).

    Before the first knot S is all but 1. Past the last it falls as t^-a, and adds t S / (a - 1).
    """
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES)
    half_widths = np.diff(knots)[..., None] / 2
    inner = (knots[:, :-1, None] + half_widths * (1 + nodes)).reshape(len(rows), -1)
    x = np.hstack([inner, knots[:, -1:], knots[:, -1:] + 1])
    hazard = pairs.hazards(rows, np.exp(x))
    integrand = np.exp(x - hazard)
    body = (integrand[:, :-2] * (half_widths * weights).reshape(len(rows), -1)).sum(axis=1)
    power = hazard[:, -1] - hazard[:, -2]
    tail = np.where(power > 1 + 1e-9, integrand[:, -2] / (power - 1), np.inf)
    return np.asarray(np.exp(knots[:, 0]) + body + tail)


def mean_life_draws(life: HazardModel, units: Fleet, scale: float) -> Floats:
    """The integral of S(t) from new, shaped (unit, draw), under up to 1,000 draws.

    It is infinite if some units never fail, or S falls no faster than 1 / t.
    """
    draws = np.arange(0, life.n_draws, -(-life.n_draws // 1000))
    pairs = _Pairs.of(life, units, draws)
    ages = [np.full(len(units) * len(draws), scale)]
    for hazard in _KNOTS:
        ages.append(pairs.age_at(hazard, np.clip(ages[-1], 1e-200, 1e200), tolerance=0.01))
    knots = np.log(np.maximum(np.column_stack(ages[1:]), 1e-300))
    knots = np.maximum.accumulate(knots, axis=1)
    mortal = np.flatnonzero(np.isfinite(knots[:, -1]))
    mean = np.full(len(knots), np.inf)
    with np.errstate(all="ignore"):
        for some in slices(len(mortal), len(_KNOTS) * _GAUSS_NODES):
            mean[mortal[some]] = _mean_lives(pairs, mortal[some], knots[mortal[some]])
    return mean.reshape(len(units), len(draws))
