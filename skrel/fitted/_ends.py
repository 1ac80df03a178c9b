"""Fit the two ends of cover: find their windows, fit the curve between them, then fill them in.

Each band of a window has a free rate or ratio, so its claims say nothing of the curve. The curve is
therefore fitted to the rest of the record. Then, under each of its draws, a band with n claims
where the curve expects L has the ratio Gamma(n, L), which carries the curve's uncertainty too.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skrel import _arguments as check
from skrel._typing import Floats
from skrel.ends._hazards import arrival_bounds, rush_bounds
from skrel.ends._record import Arrival, Ends, Rush, first_days, last_days
from skrel.ends._screen import (
    ARRIVAL_DAYS,
    TO_MODEL,
    TO_WARN,
    Crowd,
    Screen,
    Standard,
    at_risk_until,
)
from skrel.exceptions import DataWarning
from skrel.fitted._pointwise import expected_by_draw
from skrel.fitted._record import life_of_fit
from skrel.fitted._recurrences import recurrences, rows_to_fit, survival_data
from skrel.fitted._training import Training
from skrel.fitted._warnings import FitWarning
from skrel.inference._chains import Plan
from skrel.lifetime._exposure import on_record
from skrel.lifetime._frailty import likeliest_variance
from skrel.lifetime._hazard_model import HazardModel
from skrel.lifetime._paths import SurvivalData
from skrel.models._model import Arguments
from skrel.models._sampling import Fit, central_life, fit_model, pilot_plan

#: A screen looks at no more failures and survivors than these.
_SCREENED = 10_000, 100_000
#: With fewer claims than this near an end, no screen could find a crowd there.
_FEWEST_CLAIMS = 3
#: The draws of the groups' factors on arrival.
_SETS = 64


class Crowds(NamedTuple):
    """What a screen found at each end."""

    arrival: Crowd | None = None
    rush: Crowd | None = None


class _Wanted(NamedTuple):
    arrival: bool
    rush: bool


def _asked(arguments: Arguments) -> _Wanted:
    return _Wanted(*(check.flag(name, arguments[name]) for name in ("arrival", "expiry_rush")))


def _possible(training: Training, wanted: _Wanted) -> _Wanted:
    """Those of the ends that have claims near them."""
    rows = training.rows
    table = rows.table
    unit_days = rows.clock.unit_days or np.nan
    limit = np.inf if isinstance(rows.plans, str) else rows.plans.age_limit[table.row]
    early = table.failed & (table.lower * unit_days < ARRIVAL_DAYS[-1])
    late = table.failed & (table.upper > 0.7 * limit)
    return _Wanted(
        wanted.arrival and table.count @ early >= _FEWEST_CLAIMS,
        wanted.rush and table.count @ late >= _FEWEST_CLAIMS,
    )


def _screen(training: Training, life: HazardModel, wanted: _Wanted, standard: Standard) -> Crowds:
    if not isinstance(training.rows.plans, str):
        training = replace(training, reader=replace(training.reader, expires=True))
    lives = survival_data(training, life)
    if not lives.failed.any():
        return Crowds()
    screen = Screen(lives, life, training.reader.observation, training.rows.clock.unit_days)
    return Crowds(
        screen.arrival(standard) if wanted.arrival else None,
        screen.rush(standard) if wanted.rush else None,
    )


def find_crowds(training: Training, arguments: Arguments, plan: Plan, seed: int) -> Crowds:
    """Screen the ends that the estimator asks for, against a pilot fit."""
    asked = _asked(arguments)
    if asked.arrival and training.rows.clock.unit_days is None:
        raise ValueError(
            "arrival=True looks at the first days of service, so it needs the unit of the ages, "
            "such as time_unit='day'."
        )
    if asked.rush and np.isinf(training.rows.schedule.age_limit).all():
        raise ValueError(
            "expiry_rush=True needs the age at which each unit's cover ends. Give an 'age_limit' "
            "column, as skrel.io.from_claims(..., age_limit=) does, or leave expiry_rush out."
        )
    if not any(wanted := _possible(training, asked)):
        return Crowds()
    sample = training.thinned(*_SCREENED, seed)
    if sample.repair is None:
        lives = sample.lives_to_fit()
    else:
        records = recurrences(sample, rows_to_fit(sample))
        weighted = records.made_into(*sample.weighted(records.lives))
        lives = weighted.counted(records.rows.table.failed.astype(float))
    pilot = fit_model(sample.model, lives, len(sample.groups), pilot_plan(plan), seed, reduce=True)
    life = sample.in_cover(central_life(sample.model, pilot), as_fitted=True)
    return _screen(sample, life, wanted, TO_MODEL)


def between_the_ends(training: Training, crowds: Crowds) -> Training:
    """The record with the windows cut off. A failure in an interval goes by its middle."""
    if not any(crowds):
        return training
    rows = training.rows
    table = rows.table
    start = 0.0 if crowds.arrival is None else crowds.arrival.widths[-1]
    stop = np.full(len(table), np.inf)
    if crowds.rush is not None:
        stop = rows.schedule.age_limit[table.row] - crowds.rush.widths[-1]
    middle = (table.lower + table.upper) / 2
    kept_failure = table.failed & (middle > start) & (middle <= stop)
    entry = np.maximum(table.entry, start)
    end = np.minimum(table.exit, stop)
    watched = end > entry
    if training.repair is None:
        watched &= middle > start
    cut = replace(
        table,
        entry=entry,
        lower=np.where(kept_failure, np.maximum(table.lower, entry), end),
        upper=np.where(kept_failure, end, np.inf),
        day=table.day_at(entry),
        unseen=table.unseen + table.exit - end,
        # A reading would tell of the claim that came with it.
        rate=np.where(table.failed & ~kept_failure, 0.0, table.rate),
    )
    kept = kept_failure | watched
    trimmed = rows._replace(table=cut.take(kept), group=rows.group[kept], trimmed=True)
    return replace(training, rows=trimmed)


class _Band(NamedTuple):
    """Each group's ``claims`` in a band, and the stretches at risk there, as far as on record."""

    claims: Floats
    at_risk: SurvivalData


def _bands(training: Training, lives: SurvivalData, bounds: Floats) -> list[_Band]:
    """Those between the ``bounds`` of each life."""
    middle = (lives.lower + lives.upper) / 2
    ages = np.clip(bounds, lives.entry[:, None], at_risk_until(lives)[:, None])
    repair = training.repair
    # Follow-ups are forecast from the fresh claims, and must not count twice.
    fresh = 1.0 if repair is None or not repair.follow_ups else 1 - repair.follow_ups.probability
    bands = []
    for k in range(bounds.shape[1] - 1):
        inside = lives.failed & (middle > bounds[:, k]) & (middle <= bounds[:, k + 1])
        claims = np.bincount(lives.paths.group, fresh * lives.count * inside, len(training.groups))
        unit = np.flatnonzero(ages[:, k + 1] > ages[:, k])
        lower, upper = ages[unit, k], ages[unit, k + 1]
        recorded = on_record(lives, unit, lower, upper, training.reader.observation)
        at_risk = lives.take(unit)._replace(
            entry=lower, lower=upper, count=lives.count[unit] * recorded
        )
        bands.append(_Band(claims, at_risk))
    return bands


def _claims_due(bands: list[_Band], n_draws: int, rng: np.random.Generator) -> Floats:
    """Draws of each band's Poisson mean, shaped (band, draw). Half a claim stands in for none."""
    claims = np.maximum([band.claims.sum() for band in bands], 0.5)
    return rng.gamma(claims[:, None], size=(len(bands), n_draws))


def _arrival(widths: Floats, bands: list[_Band], n_draws: int, rng: np.random.Generator) -> Arrival:
    """The groups' factors are gamma, with a variance that is learnt, and average 1 in the fleet."""
    claims = np.array([band.claims for band in bands])
    time = np.zeros_like(claims)
    for row, (_, lives) in zip(time, bands, strict=True):
        np.add.at(row, lives.paths.group, lives.count * (lives.lower - lives.entry))
    total_time = time.sum(axis=1, keepdims=True) + 1e-300
    expected = claims.sum(axis=1) @ (time / total_time)
    observed = claims.sum(axis=0)
    shape = 1 / likeliest_variance(observed, expected, np.ones(len(expected)))
    factors = rng.gamma(shape + observed[:, None], size=(len(observed), _SETS))
    factors /= shape + expected[:, None]
    factors /= np.average(factors, axis=0, weights=expected + 1e-300)
    of_new_group = rng.gamma(shape, 1 / shape, _SETS)
    rates = _claims_due(bands, n_draws, rng) / total_time
    return Arrival(widths, rates, np.vstack([factors, of_new_group]))


def _rush(widths: Floats, bands: list[_Band], life: HazardModel, rng: np.random.Generator) -> Rush:
    expected = np.zeros((len(bands), life.n_draws))
    for row, band in zip(expected, bands, strict=True):
        totals, ratios = expected_by_draw(life, band.at_risk, len(band.claims))
        row += totals @ ratios + 1e-300
    due = _claims_due(bands, life.n_draws, rng)
    return Rush(widths, due / expected, due.sum(axis=0) / expected.sum(axis=0))


def with_ends(training: Training, fit: Fit, crowds: Crowds) -> Fit:
    """Add the windows to a fit of what lies between them. ``training`` is the whole record."""
    if not any(crowds):
        return fit
    life = training.in_cover(life_of_fit(training, fit, (), fit.seed))
    lives = survival_data(training, life)
    rng = np.random.default_rng([fit.seed, 10])
    ends = Ends()
    if (crowd := crowds.arrival) is not None:
        bands = _bands(training, lives, arrival_bounds(lives.paths, crowd.widths))
        ends = ends._replace(arrival=_arrival(crowd.widths, bands, fit.n_draws, rng))
    if (crowd := crowds.rush) is not None:
        bands = _bands(training, lives, rush_bounds(lives.paths, crowd.widths))
        ends = ends._replace(rush=_rush(crowd.widths, bands[::-1], life, rng))
    return replace(fit, ends=ends)


def end_warnings(training: Training, fit: Fit, arguments: Arguments) -> list[FitWarning]:
    """Name the ends that the claims plainly show, and that the estimator was not asked to model."""
    unasked = _Wanted(*(not asked for asked in _asked(arguments)))
    if not any(wanted := _possible(training, unasked)):
        return []
    sample = training.thinned(*_SCREENED, fit.seed)
    life = sample.in_cover(life_of_fit(sample, fit, (), fit.seed), as_fitted=True)
    arrival, rush = _screen(sample, life, wanted, TO_WARN)
    unit_days = training.rows.clock.unit_days
    messages = []
    if arrival is not None:
        messages.append(
            f"There are claims on arrival: {arrival.ratio:,.0f} times as many "
            f"{first_days(arrival.widths[-1], unit_days)} as the later ones explain. They flatten "
            "the curve of age, so forecasts run low. Fit with arrival=True, or use "
            "skrel.WarrantyModel."
        )
    if rush is not None:
        messages.append(
            f"There is a rush before expiry: {rush.ratio:.1f} times as many claims "
            f"{last_days(rush.widths[-1], unit_days)} as the earlier ones explain. The curve of "
            "age misses it, so a reserve runs low. Fit with expiry_rush=True, or use "
            "skrel.WarrantyModel."
        )
    return [(message, DataWarning) for message in messages]
