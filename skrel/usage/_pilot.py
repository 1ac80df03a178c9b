"""The pilot fit of the hazards, and how any fit of them moves with the coefficients."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skrel._typing import Floats
from skrel.lifetime._frailty import likeliest_variance
from skrel.lifetime._power_law import likeliest_shape
from skrel.usage._histories import Histories, Records
from skrel.usage._rates import TINY, Coefficients, RateModel

#: A segment's level leans on the fleet's with the weight of so many claims.
_PRIOR_CLAIMS = 0.5
#: A segment or plan without units is given this share of the fleet's, so that it has a level too.
TOKEN_SHARE = 1e-9
#: Rates that are less probable than this are left out when the frailty is fitted.
_NEGLIGIBLE = 1e-4
#: Added to the variance of log age, so that a segment seen at one age gets no slope.
_RIDGE = 1e-3


class Totals(NamedTuple):
    """``exposure`` (limit, segment, band) and ``claims`` (segment, mode), over all the units.

    ``log_age`` (mode) is the claims' mean log age, over the oldest age.
    """

    limits: Floats
    exposure: Floats
    claims: Floats
    log_age: Floats


class Refit(NamedTuple):
    """The line height + slope log(age / oldest) in a log hazard. Each is (set, segment, mode)."""

    height: Floats
    slope: Floats


def totals_of(records: Records, histories: Histories, n_segments: int, oldest: float) -> Totals:
    """Add up the histories. ``n_segments`` includes the one that was not fitted."""
    limits, plan = np.unique(histories.limit, return_inverse=True)
    exposure = np.zeros((len(limits), n_segments, histories.exposure.shape[1]))
    np.add.at(exposure, (plan, histories.segment), histories.number[:, None] * histories.exposure)
    unwatched = ~exposure.any(axis=(0, 2))
    exposure[:, unwatched] = TOKEN_SHARE * exposure.sum(axis=1, keepdims=True)

    unit, age, shares = records.claims
    shares = shares * records.units.number[unit, None]
    claims = np.zeros((n_segments, shares.shape[1]))
    np.add.at(claims, records.units.segment[unit], shares)
    log_age = np.log(age / oldest) @ shares / (shares.sum(axis=0) + TINY)
    return Totals(limits, exposure, claims, log_age)


def _exposure_by_link(model: RateModel, totals: Totals, segment: int) -> Floats:
    """A segment's exposure times the mean link of the units at risk, shaped (set, mode, band)."""
    plans = zip(totals.limits, totals.exposure[:, segment], strict=True)
    parts = [watched * model.mean_link(segment, limit) for limit, watched in plans if watched.any()]
    return np.asarray(np.sum(parts, axis=0))


def with_weibulls(model: RateModel, totals: Totals) -> RateModel:
    """Fit each mode's shape and the segments' levels, under the model's one set of coefficients."""
    grid, segments = model.grid, range(len(totals.claims))
    exposure = np.stack(
        [_exposure_by_link(model, totals, segment)[0] for segment in segments], axis=1
    )
    modes = zip(exposure, totals.claims.T, totals.log_age, strict=True)
    shape = np.array([likeliest_shape(grid.edges / grid.oldest, *mode) for mode in modes])
    expected = np.einsum("mgb,mb->gm", exposure, grid.weibull_steps(shape))
    pooled = (totals.claims.sum(axis=0) + _PRIOR_CLAIMS) / expected.sum(axis=0)
    level = (totals.claims + _PRIOR_CLAIMS) / (expected + _PRIOR_CLAIMS / pooled)
    return replace(model, level=level[None], shape=shape)


def with_frailty(model: RateModel, histories: Histories) -> RateModel:
    """One step of EM for each mode's frailty variance, with the unread rates as what is missing."""
    hazards, claims, numbers = [], [], []
    for batch in histories.batches():
        unread = batch.number - batch.readings.sum(axis=1)
        number = batch.readings + unread[:, None] * model.posterior(batch)[0]
        history, rate = np.nonzero(number > _NEGLIGIBLE * batch.number[:, None])
        hazards.append(model.past_hazard(batch)[0][:, history, rate])
        claims.append(batch.claims.sum(axis=-1)[history].T)
        numbers.append(number[history, rate])
    modes = zip(np.hstack(claims), np.hstack(hazards), strict=True)
    variance = [likeliest_variance(n, hazard, np.hstack(numbers)) for n, hazard in modes]
    return replace(model, frailty_variance=np.array(variance))


def _claims_at_unit_level(model: RateModel, totals: Totals) -> Floats:
    """sum exposure E_g[hazard within cover] at a level of 1, shaped (set, segment, mode)."""
    segments = np.arange(len(totals.claims))
    expected = np.full((len(model.link), *totals.claims.shape), TINY)
    for limit, exposure in zip(totals.limits, totals.exposure, strict=True):
        by_rate = exposure @ model.hazard_steps(limit)
        expected += np.einsum("smgz,sgz->sgm", by_rate, model.density(segments, limit))
    return expected


def with_coefficients(model: RateModel, totals: Totals, coefs: Coefficients) -> RateModel:
    """The model under other sets, with levels at which each segment's claims stay explained."""
    moved = replace(model, coefs=coefs)
    ratio = _claims_at_unit_level(model, totals) / _claims_at_unit_level(moved, totals)
    return replace(moved, level=model.level * ratio)


def refit_of(model: RateModel, totals: Totals) -> Refit:
    """How a curve that was fitted under the first set would have come out under each other.

    It would have undone what the set does to the claims expected so far. The slope is minus the
    weighted regression of that change's logarithm on log age, and the height restores the total.
    """
    log_age = np.log(model.grid.middles)
    steps = model.grid.weibull_steps(model.shape)
    refit = Refit(np.zeros_like(model.level), np.zeros_like(model.level))
    for segment in range(len(totals.claims)):
        expected = steps * _exposure_by_link(model, totals, segment) + TINY
        fitted = expected[0]
        weight = fitted / fitted.sum(axis=-1, keepdims=True)
        centred = log_age - (weight @ log_age)[:, None]
        variance = (weight * centred**2).sum(axis=-1) + _RIDGE
        slope = -(weight * centred * np.log(expected / fitted)).sum(axis=-1) / variance
        total = (expected * np.exp(slope[..., None] * log_age)).sum(axis=-1)
        refit.height[:, segment] = np.log(fitted.sum(axis=-1) / total)
        refit.slope[:, segment] = slope
    return refit
