"""Refit the curve of age together with the terms of drift, and draw from the result.

The paper's model gives the point about which the log hazard is linearised. The result is a mixture
of the null model, which keeps the paper's draws, and of Gaussian posteriors under several sets of
the terms' standard deviations. A season or a span of production is no part of the paper's model, so
beside one the null model has a Gaussian posterior too.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp, softmax

from skrel._typing import Floats, Ints
from skrel.data._batches import Production
from skrel.drift._cells import count_cells
from skrel.drift._gaussian import Posterior
from skrel.drift._grid import Grid
from skrel.drift._history import History
from skrel.drift._joint import CurvePrior, Joint
from skrel.drift._linearisation import (
    HazardModelOf,
    central_draw,
    log_jacobian,
    shifted_curve,
    stencil_life,
)
from skrel.drift._record import RECENT_PERIODS, Drift
from skrel.drift._season import LONGEST_POOLED, can_show_season
from skrel.drift._spans import find_spans
from skrel.drift._terms import (
    LARGEST_SD,
    LOG_SD_PRECISION,
    MEDIAN_SDS,
    NULL_PROBABILITY,
    Columns,
    Term,
)
from skrel.lifetime._hazard_model import HazardModel
from skrel.lifetime._observation import ObservationProcess
from skrel.lifetime._paths import Episodes, Paths

#: Distinct draws of the terms. Each serves several posterior draws, with a future for each.
_COLUMNS = 1000
#: Sets of standard deviations are tried this many at a time, up to a limit.
_SETS, _MOST_SETS = 16, 128
#: The effective sample size that their importance weights must reach.
_FEWEST_SETS = 6
#: Posteriors are kept for drawing from until they hold this many groups in all.
_CACHED_GROUPS = 2000
#: How much a fleet drifts changes too, so each future's deviations are off by this in the log.
_FUTURE_SPREAD = 0.25
#: The slope of the hazard is taken between the oldest age and this multiple of it.
_OLDER = 1.25
#: The log Bayes factors at which a season is tried on finer periods, and at which it is then kept:
#: at even odds, and at ten to one.
_SEASON_HINTED, _SEASON_SHOWN = 0.0, np.log(10)

#: The posterior of the coefficients, given the standard deviations as separate arguments.
_Conditional = Callable[..., Posterior]


class CurveFit(NamedTuple):
    """The paper's model as fitted, and the mean and deviations of the groups' prior."""

    life_of: HazardModelOf
    shared: Floats
    theta: Floats
    mean: Floats
    fleet_sd: Floats
    group_sd: Floats
    seasonal: bool


class _Mixture(NamedTuple):
    """Sets of standard deviations, the null model's first, and the others' effective number."""

    sds: Floats
    weights: Floats
    effective_size: float


def _importance_sample(joint: Joint, given: _Conditional, rng: np.random.Generator) -> _Mixture:
    """Antithetic draws from the Laplace approximation of the log standard deviations.

    A set's weight is evidence x prior / proposal. The mean weight is the evidence for drift, which
    is set against that for the null model.
    """
    root = np.linalg.cholesky(np.linalg.inv(joint.log_sd_precision))
    log_volume = np.linalg.slogdet(root)[1] + np.linalg.slogdet(LOG_SD_PRECISION)[1] / 2
    null = np.zeros(len(root))
    sets, log_weights = [null], list[float]()
    effective_size = 0.0
    while not effective_size >= _FEWEST_SETS and len(log_weights) < _MOST_SETS:
        half = rng.normal(size=(_SETS // 2, len(root)))
        for index, z in enumerate(np.vstack([half, -half])):
            sds = np.minimum(np.exp(joint.log_sds + root @ z), LARGEST_SD)
            gap = np.log(sds / MEDIAN_SDS)
            log_ratio = log_volume + (z @ z - gap @ LOG_SD_PRECISION @ gap) / 2
            # Under the prior too, half of all drifting fleets have no trend.
            sds[Term.TREND] *= index % 2
            sets.append(sds)
            log_weights.append(given(*sds).log_evidence + log_ratio)
        # Truncated, so that no one set can take all the weight (Ionides 2008).
        weights = np.minimum(softmax(log_weights), len(log_weights) ** -0.5)
        weights /= weights.sum()
        effective_size = float(1 / (weights @ weights))
    log_drift = logsumexp(log_weights) - np.log(len(log_weights)) + np.log1p(-NULL_PROBABILITY)
    null_share = expit(given(*null).log_evidence + np.log(NULL_PROBABILITY) - log_drift)
    weights = np.append(null_share, (1 - null_share) * weights)
    return _Mixture(np.array(sets), weights, effective_size)


def _log_hazard_slope(grid: Grid, life: HazardModel, oldest: Floats, coefs: Floats) -> Floats:
    """The slope of each group's log hazard in log age just past ``oldest``: (group, column)."""
    n_groups = len(oldest)
    group = np.arange(n_groups)
    undated = np.full(n_groups, np.nan)
    covariates = np.zeros((n_groups, life.n_covariates))
    episodes = Episodes(np.arange(n_groups + 1), np.zeros(n_groups), covariates, undated, undated)
    columns = Columns.of(grid, life.n_draws - 1)
    # The cohort and the period are the same at both ages, so any will do, and they are left out.
    # As a kind it is in no span.
    anywhere = np.zeros_like(group)

    def log_hazard(age: Floats) -> Floats:
        logs = life.log_failure(Paths(group, episodes), age, age)(slice(None))
        index, values = columns.design(grid, log_jacobian(logs), age, anywhere, anywhere, anywhere)
        terms = values[:, :-2, None] * coefs[group[:, None], index[:, :-2]]
        return np.asarray(logs[:, :1] + terms.sum(axis=1))

    slope = (log_hazard(_OLDER * oldest) - log_hazard(oldest)) / np.log(_OLDER)
    return np.nan_to_num(slope, posinf=0.0, neginf=0.0)


def _recent_failures(joint: Joint, grid: Grid, n_groups: int) -> Floats:
    """Each group's expected failures a period, in the last few in which it had units at risk."""
    cells = joint.cells
    rates = np.zeros((n_groups, grid.calendar.n_periods))
    np.add.at(rates, (cells.group, cells.period), cells.unthinned * joint.multiplier())
    rates *= grid.period / grid.calendar.lengths
    at_risk = rates > 0
    recent = at_risk & (at_risk[:, ::-1].cumsum(axis=1)[:, ::-1] <= RECENT_PERIODS)
    mean = (rates * recent).sum(axis=1) / np.maximum(recent.sum(axis=1), 1)
    return np.asarray(np.maximum(mean, 0.05))


def _search(
    history: History,
    grid: Grid,
    life: HazardModel,
    observation: ObservationProcess,
    prior: CurvePrior,
    *,
    seasonal: bool,
) -> tuple[Joint, bool]:
    """The joint fit, with a yearly season if the history shows one; and whether it converged.

    A ``seasonal`` curve has months of its own.
    """
    # Covariates set units apart in ways that no order of them captures, so more are needed.
    effort = 6 if life.needs_episodes else 1

    def search_on(grid: Grid) -> tuple[Joint, bool]:
        cells = count_cells(
            history, grid, life, observation, effort=effort, by_age=True, seasonal=seasonal
        )
        joint = Joint(cells, grid, prior)
        return joint, joint.search()

    joint, converged = search_on(grid.pooled())
    eligible = not seasonal and can_show_season(history.span, grid.period)
    if eligible and joint.season_evidence() > _SEASON_HINTED:
        with_season, settled = search_on(grid.pooled(LONGEST_POOLED)._replace(yearly=True))
        if with_season.season_evidence() > _SEASON_SHOWN:
            return with_season, settled
    return joint, converged


def fit_drift(
    curve: CurveFit,
    history: History,
    observation: ObservationProcess,
    rng: np.random.Generator,
    production: Production | None = None,
) -> tuple[Drift, Floats, float]:
    """The drift; the groups' coordinates as fitted with it; and any frailties' variance then."""
    n_draws, n_groups, n_coordinates = curve.theta.shape
    shared, point = central_draw(curve.shared, curve.theta)
    life = stencil_life(curve.life_of, shared, point)
    grid = history.grid(history.period)
    if production is not None:
        spans = find_spans(
            history, curve.life_of(shared[None], point[None]), observation, production
        )
        grid = grid._replace(spans=spans, shelf_days=production.shelf_days)
    prior = CurvePrior(curve.mean - point, curve.fleet_sd, curve.group_sd)
    joint, converged = _search(history, grid, life, observation, prior, seasonal=curve.seasonal)
    grid, cells = joint.grid, joint.cells
    given = lru_cache(_CACHED_GROUPS // n_groups)(lambda *sds: joint.posterior(np.array(sds)))
    mixture = _importance_sample(joint, given, rng)

    n_columns = min(_COLUMNS, n_draws)
    levels = (np.arange(n_columns) + 0.5) / n_columns
    set_of_column: Ints = rng.permutation(np.searchsorted(mixture.weights.cumsum(), levels))
    column_of_draw = np.arange(n_draws) * n_columns // n_draws
    set_of_draw = set_of_column[column_of_draw]
    calm = set_of_column == 0
    null = calm & (not (grid.yearly or grid.spans))
    coefs = np.zeros((n_groups + 1, joint.columns.size + 1, n_columns), dtype=np.float32)
    change = np.zeros(curve.theta.shape)
    for index in np.unique(set_of_column[~null]):
        posterior = given(*mixture.sds[index])
        columns = set_of_column == index
        coefs[:, :-1, columns] = posterior.draw(columns.sum(), rng)
        coefs[:-1, :n_coordinates, columns] += prior.mean[..., None].astype(np.float32)
        draws = set_of_draw == index
        coordinates = posterior.draw(draws.sum(), rng, n_coordinates)[:-1]
        change[draws] = np.moveaxis(coordinates, -1, 0) + prior.mean
    # A new group has coordinates of its own, so the fleet's row must not move them again.
    coefs[-1, :n_coordinates] = 0.0
    theta = curve.theta.copy()
    if (drifting := ~null[column_of_draw]).any():
        theta[drifting] = shifted_curve(point, change[drifting])

    oldest = np.full(n_groups, 1e-3 * grid.oldest)
    np.maximum.at(oldest, history.lives.paths.group, history.end)
    levels_off = ~calm & (np.arange(n_columns) % 2 == 0)
    coefs[:-1, -1] = -np.maximum(_log_hazard_slope(grid, life, oldest, coefs), 0.0) * levels_off
    drift = Drift(
        grid=grid,
        shared=shared,
        point=point,
        null=null,
        coefs=coefs,
        sds=mixture.sds[set_of_draw].T * np.exp(_FUTURE_SPREAD * rng.normal(size=n_draws)),
        overdispersion=joint.overdispersion.draw(n_draws, rng),
        oldest=oldest,
        recent_failures=_recent_failures(joint, grid, n_groups),
        period_weights=joint.period_weights / joint.period_weights.sum(),
        converged=converged and mixture.effective_size >= _FEWEST_SETS,
    )
    return drift, theta, 0.0 if cells.frail_units is None else cells.frail_units.variance
