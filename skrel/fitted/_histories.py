"""What each unit of a repairable fleet has been through, as a forecast or a score needs it.

A unit that the fit knew keeps its record, and a later table adds only what came after that.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skrel._typing import Floats, Ints
from skrel._warn import warn
from skrel.data._table import Table
from skrel.fitted._pointwise import log_failures
from skrel.fitted._recurrences import on_record, recurrences
from skrel.fitted._repairs import count_failures
from skrel.fitted._training import Training
from skrel.forecast._outlook import Process
from skrel.forecast._reader import Rows
from skrel.lifetime._frailty import log_marginal
from skrel.lifetime._hazard_model import HazardModel

_SCORED_DRAWS = 200


def _origins_now(training: Training, rows: Rows) -> Floats:
    assert training.repair is not None
    table = training.table_of_modes(rows)
    origins = training.repair.origins(table, rows.group)
    return np.where(table.failed, table.exit, origins)[table.last]


class UnitRecords(NamedTuple):
    """Each unit's failures on record, those expected on record, and its age at the last repair."""

    failures: Floats
    expected: Floats
    origin: Floats


def _training_records(training: Training) -> UnitRecords:
    repair = training.repair
    table = training.rows.table
    assert repair is not None
    origin = _origins_now(training, training.rows)
    if repair.failures is None or repair.expected is None:
        return UnitRecords(np.zeros_like(origin), np.zeros_like(origin), origin)
    number = table.unit[table.last]
    return UnitRecords(repair.failures[number], repair.expected[number], origin)


def _has_outcomes(training: Training, rows: Rows) -> bool:
    columns = (training.layout.column(rows.frame, r, optional=True) for r in ("event", "upper"))
    return any(column is not None for column in columns)


def _warn_of_strangers(training: Training, table: Table, place: Ints) -> None:
    assert training.repair is not None
    strangers = table.count[table.last] @ ((place < 0) & (table.exit[table.last] > 0))
    if strangers and (training.repair.frail or training.repair.renews):
        warn(
            f"{strangers:,.0f} used units have no record in the fit or the fleet, so each is "
            "forecast as an average one. Give their episodes, with 'event', or the "
            f"{training.layout.label('unit')!r} that the fit knows them by."
        )


def unit_records(training: Training, rows: Rows, life: HazardModel) -> UnitRecords:
    """The record of each unit of a fleet, from the fit and from the fleet's own episodes."""
    repair = training.repair
    fitted = training.rows.table
    assert repair is not None
    past = _training_records(training)
    if rows.table is fitted:
        return past
    table, unit = rows.table, rows.unit_of_row
    place = training.known_as(rows.frame, table)
    if not _has_outcomes(training, rows):
        # Without outcomes the table says how old a unit is, and not that it never failed.
        rows = rows._replace(table=replace(table, entry=table.exit, day=table.exit_day))
        _warn_of_strangers(training, table, place)
    elif training.reader.observation.delay is not None:
        # Late reports add to the past too, so a whole history takes the place of the fit's.
        whole = table.entry[table.first] <= fitted.entry[fitted.first][place]
        place = np.where(whole, -1, place)
    known = place >= 0
    known_until = np.where(known, fitted.exit[fitted.last][place], -1.0)[unit]

    table = training.table_of_modes(rows)
    newer = table.failed & (table.exit > known_until * (1 + 1e-9))
    before = newer.cumsum() - newer
    unrepaired = known[unit] & (before == before[table.first][unit])
    origins = np.where(unrepaired, past.origin[place][unit], repair.origins(table, rows.group))
    origin = np.where(newer, table.exit, origins)[table.last]
    failures = known * past.failures[place]
    expected = known * past.expected[place]
    if not repair.frail:
        return UnitRecords(failures, expected, origin)

    entry = np.clip(known_until, table.entry, table.exit)
    later = replace(
        table,
        entry=entry,
        lower=np.where(newer, table.lower, table.exit),
        upper=np.where(newer, table.upper, np.inf),
        day=table.day_at(entry),
    )
    rows = rows._replace(table=later, mode=None)
    with np.errstate(all="ignore"):
        records = recurrences(training, rows, episodes=life.needs_episodes, origins=origins)
        added = count_failures(training, records, life)
    return UnitRecords(failures + added.failures, expected + added.expected, origin)


def process_of(
    training: Training,
    rows: Rows,
    life: HazardModel,
    variance: Floats | None,
    new_groups: Sequence[Hashable],
) -> Process:
    """One life's failures among the units of ``rows``, whose covariates are that life's."""
    assert training.repair is not None
    ratio = training.repair.ratio
    if ratio is not None:
        ratio = np.vstack([ratio, np.ones((len(new_groups), ratio.shape[1]), dtype=ratio.dtype)])
    return Process(
        life,
        training.repair.renews,
        training.repair.follow_ups,
        variance,
        ratio,
        *unit_records(training, rows, life),
    )


def unit_log_likelihoods(
    training: Training,
    rows: Rows,
    life: HazardModel,
    variance: Floats | None,
    draws: Ints | None = None,
) -> Floats:
    """The log-likelihood of each unit's whole record, shaped (unit, draw)."""
    assert training.repair is not None
    if draws is None:
        draws = np.linspace(0, life.n_draws - 1, _SCORED_DRAWS).astype(int)
    records = recurrences(training, rows, episodes=life.needs_episodes)
    counts = count_failures(training, records, life)
    expected = records.made_into(*training.on_record(records.lives)).expected(life, draws)
    log_hazards = log_failures(life, records.lives, draws)
    total = records.by_unit(counts.share[records.row, None] * log_hazards)
    if (follow_ups := training.repair.follow_ups) is not None:
        watched = partial(on_record, training, records.rows)
        by_row = follow_ups.log_likelihood(records.rows.table, counts.share, watched)
        total += np.bincount(rows.unit_of_row, by_row)[:, None]
    if variance is None:
        return np.asarray(total - expected)
    return np.asarray(total + log_marginal(counts.failures[:, None], expected, variance[draws]))
