"""Learn the rates of use from the readings.

The likelihood is that of the claims' ages and modes, times that of each unit's rate given its
claims and its silence. This fits the second factor, ``RateModel.posterior``, to the units with a
reading, and the estimators fit the first. So it does not matter that units with claims are the
likelier to be read. Steps of Fisher scoring alternate with the pilot fit of the hazards, and the
uncertainty is a Laplace approximation.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skrel._newton import Maximum, jacobian, maximize, stencil
from skrel._typing import Floats, Ints
from skrel.lifetime._blocks import merge_rows
from skrel.usage._grid import N_BINS, Grid
from skrel.usage._histories import Histories, Records, Units, tabulate
from skrel.usage._pilot import (
    TOKEN_SHARE,
    Totals,
    refit_of,
    totals_of,
    with_coefficients,
    with_frailty,
    with_weibulls,
)
from skrel.usage._rates import BUMPS, Coefficients, Plans, RateModel
from skrel.usage._record import Usage
from skrel.usage._strata import Strata

#: Sets of coefficients drawn from the posterior, in antithetic pairs.
_SETS = 128
#: More distinct limits than this are gathered into so many plans.
_MOST_PLANS = 8
#: One reading in ten thousand may be anything, so that a slip of the pen sways nothing.
_OUTLIERS = 1e-4
#: The fit has converged when a step gains less than this in log density.
_TOLERANCE = 0.01
_MOST_STEPS = 60
#: The tilts' deviation leans on this with the weight of one group, stratum or plan.
_USUAL_TILT = 0.5
#: The narrowest spread within a group, over that of the fleet, which the bins can resolve.
_NARROWEST = 0.15
#: The distance between a normal's 10% and 90% quantiles.
_DECILE_RANGE = 2.56


class Spread(NamedTuple):
    """The precision of z within a segment and plan, roughly, and the deviations of the tilts."""

    precision: float
    plan_tilt: float
    stratum_tilt: float
    group_tilt: float


class Prior(NamedTuple):
    """Independent normals for the packed coefficients."""

    mean: Floats
    sd: Floats


def _grid(units: Units) -> Grid:
    read = units.rate > 0
    log_rate, number = np.log(units.rate[read]), units.number[read]
    deciles = np.quantile(log_rate, [0.1, 0.5, 0.9], weights=number, method="inverted_cdf")
    low, median, high = deciles.tolist()
    # A few readings may agree by chance, so two more are added with the usual deviation of 0.5.
    variance = (number.sum() * ((high - low) / _DECILE_RANGE) ** 2 + 0.5) / (number.sum() + 2)
    return Grid(median, float(np.sqrt(variance)), float(units.exit[units.number > 0].max()))


def _plans(units: Units, n_segments: int) -> tuple[Plans, Floats]:
    """The plans, and for each unit its plan's mean limit."""
    limits, index = np.unique(units.limit, return_inverse=True)
    rounded, step = limits, 0.01
    while len(np.unique(rounded)) > _MOST_PLANS:
        rounded = np.round(np.log(limits) / step)
        step *= 1.5
    _, first, plan_of_limit = np.unique(rounded, return_index=True, return_inverse=True)
    plan = plan_of_limit[index]
    number = np.zeros((n_segments, len(first)))
    np.add.at(number, (units.segment, plan), units.number)
    number += TOKEN_SHARE * (number.sum(axis=0) + 1)
    plans = Plans(limits[first], np.maximum.reduceat(limits, first), number)
    return plans, (np.bincount(plan, units.limit) / np.bincount(plan))[plan]


def _first_spread(units: Units, limit: Floats, grid: Grid) -> Spread:
    """From an analysis of the readings' variance, with ten more that show no difference."""
    read = np.flatnonzero((units.rate > 0) & (units.number > 0))
    number = units.number[read]
    z = np.clip(grid.standardized(units.rate[read]), -3, 3)

    def variance_within(cell: Ints) -> float:
        means = np.bincount(cell, number * z) / np.bincount(cell, number)
        freedom = max(number.sum() - len(means), 0)
        return float((number @ (z - means[cell]) ** 2 + 10) / (freedom + 10))

    cell = merge_rows(units.segment[read], limit[read])[1]
    precision = float(np.clip(variance_within(0 * cell) / variance_within(cell), 1, _NARROWEST**-2))
    # A tilt moves the mean of z by tilt / precision, and those means have the rest of the variance.
    tilt = float(np.sqrt(precision**2 - precision + _USUAL_TILT**2))
    return Spread(precision, tilt, tilt, tilt)


def _prior(
    grid: Grid, plans: Plans, n_strata: int, shape: Floats, spread: Spread
) -> tuple[Coefficients, Prior]:
    """The prior, and its mean by name."""
    n_segments, n_plans = plans.units.shape
    # The power of a mode that runs on usage. One that runs on age has 0.
    on_usage = shape * grid.scale
    normals = {
        "slope": (1, 0.0, 3.0 * spread.precision),
        "curvature": (1, -0.5 * spread.precision, 0.3 * spread.precision),
        "bumps": (len(BUMPS), 0.0, 0.3),
        "power": (len(shape), 0.5 * on_usage, 0.45 * on_usage),
        "power_by_age": (len(shape), 0.0, 0.1),
        "bend": (len(shape), 0.0, 0.04),
        "bend_by_age": (1, 0.0, 0.03),
        "plan_tilt": (n_plans, 0.0, spread.plan_tilt),
        "stratum_tilt": (n_strata, 0.0, spread.stratum_tilt),
        "group_tilt": (n_segments // n_strata, 0.0, spread.group_tilt),
    }
    means = Coefficients(**{k: np.full((1, n), mean) for k, (n, mean, _) in normals.items()})
    sds = Coefficients(**{k: np.full((1, n), sd) for k, (n, _, sd) in normals.items()})
    return means, Prior(means.packed()[0], sds.packed()[0])


def _log_probability(model: RateModel, batch: Histories) -> Floats:
    """Of a reading in each bin, shaped (set, history, bin)."""
    return np.log(model.posterior(batch) + _OUTLIERS / N_BINS)


def _log_density(
    points: Floats, model: RateModel, read: Histories, totals: Totals, prior: Prior
) -> Floats:
    model = with_coefficients(model, totals, model.coefs.unpack(points))
    density = -0.5 * np.square((points - prior.mean) / prior.sd).sum(axis=1)
    for batch in read.batches():
        density += np.tensordot(_log_probability(model, batch), batch.readings, 2)
    return np.asarray(density)


def _derivatives(
    point: Floats, model: RateModel, read: Histories, totals: Totals, prior: Prior
) -> tuple[Floats, Floats]:
    """The score and Fisher's information, with the prior's.

    A history feels only its own group's tilt, so one difference serves all the groups.
    """
    n_shared = len(point) - model.coefs.group_tilt.shape[1]
    steps = stencil(np.zeros(n_shared + 1))[:, np.minimum(np.arange(len(point)), n_shared)]
    model = with_coefficients(model, totals, model.coefs.unpack(point + steps))
    score = (prior.mean - point) / prior.sd**2
    information = np.diag(prior.sd**-2.0)
    for batch in read.batches():
        logs = _log_probability(model, batch)
        slopes = jacobian(logs)
        expected = batch.readings.sum(axis=1, keepdims=True) * np.exp(logs[0])
        shared = np.tile(np.arange(n_shared), (len(batch.segment), 1))
        place = np.column_stack([shared, n_shared + batch.segment // model.coefs.n_strata])
        np.add.at(score, place, (batch.readings[:, None] @ slopes)[:, 0])
        products = slopes.mT @ (slopes * expected[..., None])
        np.add.at(information, (place[:, :, None], place[:, None]), products)
    return score, information


def _pooled(spread: Spread, coefs: Coefficients, information: Floats) -> Spread:
    """MacKay's update of the tilts' deviations: sd^2 = sum tilt^2 / sum (1 - variance / sd^2)."""
    variances = coefs.unpack(np.diag(np.linalg.inv(information)))

    def updated(tilts: Floats, variance: Floats, sd: float) -> float:
        determined = (1 - variance / sd**2).sum()
        return float(np.sqrt((np.square(tilts).sum() + _USUAL_TILT**2) / (determined + 1)))

    return spread._replace(
        plan_tilt=updated(coefs.plan_tilt, variances.plan_tilt, spread.plan_tilt),
        stratum_tilt=updated(coefs.stratum_tilt, variances.stratum_tilt, spread.stratum_tilt),
        group_tilt=updated(coefs.group_tilt, variances.group_tilt, spread.group_tilt),
    )


def _climb(
    model: RateModel, histories: Histories, totals: Totals, spread: Spread
) -> tuple[RateModel, Maximum]:
    """The most probable coefficients, with their pilot fit."""
    read = histories.take(np.flatnonzero(histories.readings.any(axis=1)))
    for _ in range(_MOST_STEPS):
        model = with_weibulls(model, totals)
        if model.frailty_variance is not None:
            model = with_frailty(model, histories)
        prior = _prior(model.grid, model.plans, model.coefs.n_strata, model.shape, spread)[1]
        step = maximize(
            partial(_log_density, model=model, read=read, totals=totals, prior=prior),
            partial(_derivatives, model=model, read=read, totals=totals, prior=prior),
            model.coefs.packed()[0],
            tolerance=_TOLERANCE,
            longest_step=spread.precision,
            max_steps=1,
        )
        model = with_coefficients(model, totals, model.coefs.unpack(step.point))
        if step.converged:
            break
        spread = _pooled(spread, model.coefs, step.information)
    return model, step


def _without_guesses(records: Records) -> Records:
    """A claim whose mode is a guess says nothing of any one link, so its unit counts as unread."""
    rate = records.units.rate.copy()
    rate[records.claims.unit[records.claims.shares.max(axis=1) < 1]] = 0.0
    return records._replace(units=records.units._replace(rate=rate))


def fit_usage(
    records: Records,
    n_groups: int,
    strata: Strata,
    mode_codes: tuple[tuple[int, ...], ...],
    rng: np.random.Generator,
    *,
    repeats: bool,
) -> Usage:
    """Learn from first claims, or with ``repeats`` from those of minimally repaired units."""
    n_strata = len(strata.centres)
    n_segments = (n_groups + 1) * n_strata
    whole_grid = _grid(records.units)
    grid = whole_grid.up_to(whole_grid.oldest)
    plans, limit = _plans(records.units, n_segments)
    histories = tabulate(_without_guesses(records), grid, limit)[0]
    totals = totals_of(records, histories, n_segments, grid.oldest)
    spread = _first_spread(records.units, limit, grid)

    ones = np.ones_like(totals.log_age)
    coefs = _prior(grid, plans, n_strata, ones, spread)[0]
    level = np.zeros((1, *totals.claims.shape))
    start = RateModel(grid, plans, coefs, level, ones, ones if repeats else None)
    model, best = _climb(start, histories, totals, spread)

    noise = rng.normal(size=(len(best.point), _SETS // 2))
    half = np.linalg.solve(np.linalg.cholesky(best.information).T, noise).T
    sets = np.vstack([best.point, best.point + half, best.point - half])
    model = with_coefficients(model, totals, coefs.unpack(sets))
    refit = refit_of(model, totals)

    # The curves that are fitted next are then those of a unit with its group's median rate.
    fitted = model.under([0])
    middle = np.searchsorted(grid.middles, 0.5)
    typical = [fitted.median_link(segment)[0, :, middle] for segment in range(n_segments)]
    refit = refit._replace(height=refit.height - np.log(typical))
    return Usage(replace(model, grid=whole_grid), strata, refit, mode_codes, best.converged)
