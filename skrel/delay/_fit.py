"""Fit the hazard of a report: its mode by Newton's method, and sets from around that."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from skrel._newton import maximize
from skrel._typing import Floats, Ints
from skrel.delay._grid import Grid, bands_of, periods_of
from skrel.delay._prior import Effect, effects_of, normal_form
from skrel.delay._record import FittedDelay
from skrel.delay._reporters import reporters_of
from skrel.delay._triangle import Reports, Triangle, triangle_of
from skrel.lifetime._blocks import merge_rows

_SETS = 64
#: All but 1% of the delays fit in the most steps. With times of day, a tenth take the fewest.
_MOST_STEPS, _FEWEST_STEPS = 400, 20
#: Reports of failures over so many steps ago say nothing more of today's delays.
_HISTORY = 2500
#: A failure is taken to be on record after so many times the delay that 1 in 1,000 exceeds.
_COMPLETE_AFTER = 3
#: The scales have converged when a round moves no contrast's deviation by this in the logarithm.
_STEADY = 0.05
_MOST_ROUNDS = 30


def _step(failed: Floats, reported: Floats, count: Floats) -> float:
    """The days in a step: one, or seven if all dates are whole weeks apart."""
    usual, long = np.quantile(reported - failed, [0.9, 0.99], weights=count, method="inverted_cdf")
    offsets = np.round(np.append(failed, reported) - reported.max(), 6)
    if (offsets % 1 == 0).all():
        step = 7.0 if offsets.any() and (offsets % 7 == 0).all() else 1.0
        return float(step * max(1, np.ceil(long / step / _MOST_STEPS)))
    return float(max(min(usual / _FEWEST_STEPS, 1.0) or 1.0, long / _MOST_STEPS))


def _log_posterior(triangle: Triangle, mean: Floats, precision: Floats, coefs: Floats) -> Floats:
    offset = coefs - mean
    return triangle.log_likelihood(coefs) - np.sum(offset @ precision * offset, axis=1) / 2


def _derivatives(
    triangle: Triangle, mean: Floats, precision: Floats, coefs: Floats
) -> tuple[Floats, Floats]:
    score, information = triangle.derivatives(coefs)
    information += precision
    try:
        np.linalg.cholesky(information)
    except np.linalg.LinAlgError:
        # Truncation can bend the likelihood the wrong way, far from the mode.
        spectrum, axes = np.linalg.eigh(information - precision)
        information = (axes * np.abs(spectrum)) @ axes.T + precision
    return score - precision @ (coefs - mean), information


class _Laplace(NamedTuple):
    """The coefficients' mode and covariance, given the weighted triangle and the prior."""

    triangle: Triangle
    effects: list[Effect]
    mode: Floats
    covariance: Floats


def _laplace(counts: Triangle, effects: list[Effect]) -> _Laplace:
    """The prior's scales are learnt along the way, and so is the reports' overdispersion.

    Reports that come in batches say less than so many apart, and are weighted down by it.
    """
    coefs = normal_form(effects)[0]
    triangle = counts
    for remaining in reversed(range(_MOST_ROUNDS)):
        problem = triangle, *normal_form(effects)
        objective, derivatives = partial(_log_posterior, *problem), partial(_derivatives, *problem)
        best = maximize(objective, derivatives, coefs, tolerance=0.1, longest_step=3.0)
        coefs = best.point
        covariance = np.linalg.inv(best.information)
        learnt = [effect.learnt(coefs, covariance) for effect in effects]
        before, after = (np.concatenate([e.variance for e in each]) for each in (effects, learnt))
        if not remaining or np.abs(np.log(after / before)).max() < 2 * _STEADY:
            break
        effects = learnt
        triangle = counts.weighted(1 / counts.overdispersion(coefs))
    return _Laplace(triangle, effects, coefs, covariance)


def _sets(triangle: Triangle, effects: list[Effect], mode: Floats, covariance: Floats) -> Floats:
    """Draws in antithetic pairs, shaped (set, coefficient).

    In the direction that moves the backlog most they are even quantiles. Each is then drawn in or
    pushed out until the true log density has fallen as far as the normal's would.
    """
    root = np.linalg.cholesky((covariance + covariance.T) / 2)
    # The delay is part of how a table is read, and must not depend on an estimator's seed.
    z = np.random.default_rng(0).normal(size=(_SETS // 2, len(mode)))
    direction = root.T @ triangle.backlog_gradient(mode)
    direction /= np.linalg.norm(direction) or 1.0
    quantiles = ndtri((np.arange(_SETS // 2) + 0.5) / _SETS)
    z += np.outer(np.random.default_rng(1).permutation(quantiles) - z @ direction, direction)
    z = np.stack([z, -z], axis=1).reshape(_SETS, -1)

    log_density = partial(_log_posterior, triangle, *normal_form(effects))
    steps = z @ root.T
    normal_fall = np.sum(z**2, axis=1) / 2
    for _ in range(3):
        fall = np.nan_to_num(log_density(mode[None]) - log_density(mode + steps), nan=np.inf)
        steps *= np.clip(normal_fall / np.maximum(fall, 1e-9), 0.2, 1.2)[:, None] ** (1 / 3)
    return np.asarray(mode + steps)


def fit_delay(
    failed: Floats,
    reported: Floats,
    group: Ints,
    count: Floats,
    *,
    n_groups: int,
    now: float,
    unit_days: float,
) -> FittedDelay:
    """From the days of the failures on record and of their reports."""
    step = _step(failed, reported, count)
    steps = [np.minimum(np.ceil((day - now) / step - 1e-6), 0) for day in (failed, reported)]
    failed_in, reported_in = np.array(steps, dtype=np.int64)
    example, inverse = merge_rows(failed_in, reported_in, group)
    reports = Reports(failed_in, reported_in, group, count).take(example)
    reports = reports._replace(count=np.bincount(inverse, count))
    reports = reports.take(np.flatnonzero(reports.failed > reports.failed.max() - _HISTORY))

    reporters = reporters_of(reports, n_groups)
    bands, lateness = bands_of(reports.delay, reports.count)
    periods = periods_of(-reports.failed.min(), step)
    grid = Grid(now, step, bands, lateness, periods, int(reporters.max()) + 1)
    rare = np.quantile(reports.delay, 0.999, weights=reports.count, method="inverted_cdf")
    complete_after = _COMPLETE_AFTER * (int(rare) + 1)
    triangle = triangle_of(grid, reports, reporters[reports.group], complete_after)
    coefs = _sets(*_laplace(triangle, effects_of(grid, reports.delay, reports.count)))
    number = np.bincount(reporters[reports.group], reports.count, grid.n_reporters)
    limit = max(complete_after, int(reports.delay.max()) + 1)
    return FittedDelay(grid, reporters, coefs.T, number, limit, now, unit_days).trimmed()
