"""Refit the curve of age together with the terms of drift, and draw from the result.

The paper's model gives the anchor: a central draw, about which the log hazard is taken as linear
in the curve's coordinates. For a Weibull that is exact.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from skrel._typing import Floats, Ints
from skrel.drift._cells import count_cells
from skrel.drift._gaussian import Posterior
from skrel.drift._grid import Grid, lengthening
from skrel.drift._history import History
from skrel.drift._joint import CurvePrior, Joint
from skrel.drift._linearisation import (
    LifeOf,
    central_draw,
    log_jacobian,
    shifted_curve,
    stencil_life,
)
from skrel.drift._record import Drift
from skrel.drift._terms import CALM, LARGEST_SIZE, LOG_SIZE_PRECISION, MEDIAN_SIZES, TREND
from skrel.lifetime._censoring import Censoring
from skrel.lifetime._life import Life
from skrel.lifetime._paths import Episodes, Paths

#: Distinct draws of the terms. Each serves several posterior draws, with a future for each.
_DRAWS = 1000
#: Sets of sizes are tried this many at a time, until their weights are worth ``FEWEST_SETS``.
_SETS, _MOST_SETS, FEWEST_SETS = 16, 128, 6
#: How much a fleet drifts changes too, so each future's sizes are off by this in the logarithm.
_SIZE_DOUBT = 0.25


class CurveFit(NamedTuple):
    """The paper's model as fitted, and the mean and deviations of the groups' prior."""

    life_of: LifeOf
    shared: Floats
    theta: Floats
    mean: Floats
    fleet_sd: Floats
    group_sd: Floats
    seasonal: bool


def _weigh_sizes(
    joint: Joint, given: Callable[..., Posterior], rng: np.random.Generator
) -> tuple[Floats, Floats, float]:
    """Sets of sizes, the first calm; their posterior weights; and the others' effective number.

    They are drawn about the most probable sizes, and weighted by importance.
    """
    root = np.linalg.cholesky(np.linalg.inv(joint.size_precision))
    volume = np.linalg.slogdet(root)[1] + np.linalg.slogdet(LOG_SIZE_PRECISION)[1] / 2
    sizes, logs = [np.zeros(len(root))], list[float]()
    while True:
        half = rng.normal(size=(_SETS // 2, len(root)))
        for index, z in enumerate(np.vstack([half, -half])):
            sizes.append(np.minimum(np.exp(joint.log_sizes + root @ z), LARGEST_SIZE))
            gap = np.log(sizes[-1] / MEDIAN_SIZES.ravel())
            ratio = volume + (z @ z - gap @ LOG_SIZE_PRECISION @ gap) / 2
            # Under the prior too, half of all drifting fleets have no trend.
            sizes[-1][TREND] *= index % 2
            logs.append(given(*sizes[-1]).log_evidence + ratio)
        # Truncated, so that no one set can take all the weight (Ionides 2008).
        share = softmax(logs)
        cut = np.minimum(share, len(logs) ** -0.5)
        effective = float(cut.sum() ** 2 / (cut @ cut))
        if effective >= FEWEST_SETS or len(logs) >= _MOST_SETS:
            break
    drifting = max(logs) - np.log(share.max() * len(logs)) + np.log1p(-CALM)
    calm = softmax([given(*sizes[0]).log_evidence + np.log(CALM), drifting])[0]
    return np.array(sizes), np.append(calm, (1 - calm) * cut / cut.sum()), effective


def _steepness(joint: Joint, grid: Grid, life: Life, oldest: Floats, coefs: Floats) -> Floats:
    """The slope of each group's log hazard in log age, just past its oldest age: (group, draw)."""
    group, size = np.arange(len(oldest)), joint.columns.age
    nothing = np.full(len(group), np.nan)
    episodes = Episodes(
        np.arange(len(group) + 1),
        0 * oldest,
        np.zeros((len(group), life.n_covariates)),
        nothing,
        nothing,
    )
    heights = []
    for age in oldest, 1.25 * oldest:
        logs = life.log_failure(Paths(group, episodes), age, age)(slice(None))
        index, values = joint.columns.design(grid, log_jacobian(logs), age, 0 * group, 0 * group)
        terms = values[:, : size + 3, None] * coefs[group[:, None], index[:, : size + 3]]
        heights.append(logs[:, :1] + terms.sum(axis=1))
    return np.nan_to_num((heights[1] - heights[0]) / np.log(1.25), posinf=0.0, neginf=0.0)


def _recent_failures(joint: Joint, grid: Grid, n_groups: int) -> Floats:
    """Each group's expected failures a period, in the last few in which it had units at risk."""
    cells, rates = joint.cells, np.zeros((n_groups, len(grid.edges) - 1))
    np.add.at(rates, (cells.group, cells.period), cells.unthinned * joint.multiplier())
    rates *= grid.period / np.diff(grid.edges)
    recent = (rates > 0) & ((rates > 0)[:, ::-1].cumsum(axis=1)[:, ::-1] <= 4)
    return np.asarray(
        np.maximum((rates * recent).sum(axis=1) / np.maximum(recent.sum(axis=1), 1), 0.05)
    )


def fit_drift(
    start: CurveFit, history: History, censoring: Censoring, rng: np.random.Generator
) -> tuple[Drift, Floats]:
    """The drift, and the groups' coordinates as fitted with it, shaped like ``start.theta``."""
    n_draws, n_groups, size = start.theta.shape
    shared, anchor = central_draw(start.shared, start.theta)
    life, grid = stencil_life(start.life_of, shared, anchor), history.grid(history.period)
    grid = grid._replace(edges=lengthening(grid.edges))
    # Covariates set units apart in ways that no order of them captures, so more are needed.
    effort = 6 if life.needs_episodes else 1
    cells = count_cells(
        history, grid, life, censoring, effort=effort, by_age=True, seasonal=start.seasonal
    )
    joint = Joint(cells, grid, CurvePrior(start.mean - anchor, start.fleet_sd, start.group_sd))
    settled = joint.search()
    # As many posteriors are kept for drawing from as take little memory.
    given = lru_cache(2000 // n_groups)(lambda *sizes: joint.posterior(np.array(sizes)))
    sizes, weights, effective = _weigh_sizes(joint, given, rng)

    n_kept = min(_DRAWS, n_draws)
    kind: Ints = rng.permutation(
        np.searchsorted(weights.cumsum(), (np.arange(n_kept) + 0.5) / n_kept)
    )
    kind_of_draw = kind[np.arange(n_draws) * n_kept // n_draws]
    coefs = np.zeros((n_groups + 1, joint.columns.size + 1, n_kept), dtype=np.float32)
    change = np.zeros(start.theta.shape)
    for own in np.unique(kind[kind > 0]):
        posterior, kept, every = given(*sizes[own]), kind == own, kind_of_draw == own
        coefs[:, :-1, kept] = posterior.draw(kept.sum(), rng)
        coefs[:-1, :size, kept] += joint.prior.mean[..., None].astype(np.float32)
        change[every] = (
            np.moveaxis(posterior.draw(every.sum(), rng, size)[:-1], -1, 0) + joint.prior.mean
        )
    coefs[-1, :size] = 0.0
    theta, drifting = start.theta.copy(), kind_of_draw > 0
    if drifting.any():
        theta[drifting] = shifted_curve(anchor, change[drifting])

    oldest = np.full(n_groups, 1e-3 * grid.oldest)
    np.maximum.at(oldest, history.lives.paths.group, history.end)
    levels_off = (kind > 0) & (np.arange(n_kept) % 2 == 0)
    coefs[:-1, -1] = -np.maximum(_steepness(joint, grid, life, oldest, coefs), 0.0) * levels_off
    doubt = np.exp(_SIZE_DOUBT * rng.normal(size=n_draws))
    drift = Drift(
        grid,
        shared,
        anchor,
        kind == 0,
        coefs,
        sizes[kind_of_draw].T * doubt,
        joint.draw_clumping(n_draws, rng),
        oldest,
        _recent_failures(joint, grid, n_groups),
        joint.weight / joint.weight.sum(),
        settled and effective >= FEWEST_SETS,
    )
    return drift, theta
