"""Fit a model to repeated failures: the kind of repair, any follow-ups, and the frailties."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skrel._typing import Floats
from skrel.drift._frailty import Frailties
from skrel.drift._record import told_apart
from skrel.fitted._pointwise import expected_by_draw
from skrel.fitted._recurrences import (
    Recurrences,
    distinct_units,
    on_record,
    recurrences,
    rows_to_fit,
)
from skrel.fitted._training import Training, telling
from skrel.inference._chains import Plan
from skrel.lifetime._frailty import mean_frailty
from skrel.lifetime._hazard_model import HazardModel, spread_draws
from skrel.lifetime._paths import SurvivalData
from skrel.models._frailty import FrailModel, Units, stratify
from skrel.models._model import Model
from skrel.models._sampling import Earlier, Fit, fit_model, pilot_plan, posterior_life
from skrel.repair._ages import usual_interval, weigh_repairs
from skrel.repair._follow_ups import learn_follow_ups

#: The choice of repair does not allow for missed claims, so beside those it needs more evidence.
_PLAIN_RENEWAL = 20.0


def with_kind_of_repair(training: Training) -> tuple[Training, list[str]]:
    """Decide whether repairs renew, if the user left that to the data. Also return any warning."""
    assert training.repair is not None
    table = training.table_of_modes(training.rows)
    steps = table.exit - table.entry
    finest = max(float(steps[steps > 0].min()), usual_interval(table))
    repair = replace(training.repair, shortest=finest / 2)
    if repair.choice == "minimal":
        return replace(training, repair=repair), []
    obstacle = training.obstacle_to_renewal
    with np.errstate(all="ignore"):
        pilot, gain, decided = weigh_repairs(table, training.rows.group, len(training.groups))
    if obstacle is None:
        renews = decided or repair.choice == "renewal"
        repair = replace(repair, pilot=pilot if renews else None, gain=gain)
    elif decided and gain > _PLAIN_RENEWAL:
        message = (
            "Repairs are taken as minimal, though the failures look as if each repair renews the "
            f"unit, so the forecast may be far off. {obstacle.message}"
        )
        return replace(training, repair=repair), [message]
    return replace(training, repair=repair), []


class Counts(NamedTuple):
    """``share`` is the part of each row's failure that is no follow-up. The others are by unit."""

    share: Floats
    failures: Floats
    expected: Floats


def count_failures(training: Training, records: Recurrences, life: HazardModel) -> Counts:
    """The failures that bear on each unit's frailty, and those that ``life`` expects on record."""
    assert training.repair is not None
    recorded = records.made_into(*training.on_record(records.lives))
    expected = recorded.expected(life, spread_draws(life)).mean(axis=1)
    share = records.rows.table.failed.astype(float)
    if (follow_ups := training.repair.follow_ups) is not None:
        share = follow_ups.fresh_shares(records.rows.table, records.background(life, expected))
    return Counts(share, np.bincount(records.rows.unit_of_row, share), expected)


def fit_repairs(
    training: Training, plan: Plan, seed: int, *, reduce: bool, earlier: Earlier | None
) -> tuple[Training, Fit]:
    """Sample the model of a repaired fleet. Pilot runs first find the point to expand about."""
    repair, base = training.repair, training.model
    assert repair is not None
    records = recurrences(training, rows_to_fit(training))
    weighted = records.made_into(*training.weighted(records.lives))
    share = records.rows.table.failed.astype(float)
    sample = partial(fit_model, n_groups=len(training.groups), seed=seed, reduce=reduce)
    seeks_follow_ups = repair.seeks_follow_ups and not repair.renews

    model: Model = base
    if repair.frail or seeks_follow_ups:
        life = posterior_life(base, sample(base, weighted.counted(share), plan=pilot_plan(plan)))
        expected = weighted.expected(life, spread_draws(life))
    if seeks_follow_ups:
        in_cover = training.in_cover(life, as_fitted=True)
        background = records.background(in_cover, expected.mean(axis=1))
        watched = partial(on_record, training, records.rows)
        follow_ups, share = learn_follow_ups(
            records.rows.table, records.group, background, watched, repair.shortest
        )
        training = replace(training, repair=replace(repair, follow_ups=follow_ups))
    if not repair.frail:
        return training, sample(base, weighted.counted(share), plan=plan, earlier=earlier)

    failures = np.bincount(records.rows.unit_of_row, share)
    failure_variance = np.bincount(records.rows.unit_of_row, share * (1 - share))
    # The first pilot has the wrong shape under renewal, and the wrong level beside follow-ups.
    misled = repair.renews or failure_variance.any()
    for run in [pilot_plan(plan)] * int(misled) + [plan]:
        units = Units(records.group, records.count, failures, failure_variance)
        strata = stratify(weighted.unit, units, expected, base.guesses.shape[1])
        model = FrailModel.of(base, strata)
        fit = sample(model, weighted.counted(share, strata.frailty), plan=run, earlier=earlier)
        if run is not plan:
            life = posterior_life(model, fit)
            expected = weighted.expected(life, spread_draws(life))
    fit = replace(fit, likelihood_error=fit.likelihood_error + strata.error)
    return replace(training, model=FrailModel.of(base)), fit


def dated_lives(training: Training, fit: Fit | None) -> tuple[SurvivalData, Frailties | None]:
    """The training lives with their dates, and their units' frailties under a fit, if given."""
    assert training.repair is not None
    records = recurrences(training, rows_to_fit(training, by_batch=fit is not None), dated=True)
    if fit is None or not (training.repair.frail or training.repair.follow_ups):
        return telling(records.counted(records.rows.table.failed.astype(float))), None
    life = training.in_cover(posterior_life(training.model, fit), as_fitted=True)
    counts = count_failures(training, records, life)
    lives = records.counted(counts.share)
    if not training.repair.frail:
        return telling(lives), None
    variance = float(np.median(fit.posterior["frailty"]))
    mean = mean_frailty(counts.failures, counts.expected, variance)
    kept = np.flatnonzero(lives.count > 0)
    frailties = Frailties(records.unit[kept], records.count, counts.failures, mean, variance)
    return lives.take(kept), frailties


def with_records(training: Training, fit: Fit, life: HazardModel) -> Training:
    """Note each unit's failures, and what the final life, drift and all, expected of it."""
    repair, table = training.repair, training.rows.table
    if repair is None or not repair.frail:
        return training
    batch = training.rows.batch
    alike = training.rows._replace(batch=None if batch is None else told_apart(batch, [fit.drift]))
    rows, distinct = distinct_units(replace(training, rows=alike))
    records = recurrences(training, rows, episodes=life.needs_episodes)
    counts = count_failures(training, records, life)
    failures, expected = np.zeros((2, table.unit.max() + 1))
    failures[table.unit[table.last]] = counts.failures[distinct]
    expected[table.unit[table.last]] = counts.expected[distinct]
    ratio = expected_by_draw(life, records.counted(counts.share), len(training.groups))[1]
    repair = replace(repair, failures=failures, expected=expected, ratio=ratio)
    return replace(training, repair=repair)
