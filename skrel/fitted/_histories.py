"""What each unit of a repairable fleet has been through, as a forecast or a score needs it.

A unit that the fit knew keeps its record, and a later table adds only what came after that.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import gammaln

from skrel._typing import Floats, Ints
from skrel._warn import warn
from skrel.fitted._repairs import spell_hazards, typical_draws
from skrel.fitted._training import Training
from skrel.forecast._process import Process
from skrel.forecast._reader import Rows
from skrel.lifetime._life import Life

_SCORED_DRAWS = 200


def _known_as(training: Training, rows: Rows) -> Ints:
    """For each unit, its place among the training table's last rows, or -1."""
    own, table = training.rows.table, rows.table
    ids = [training.layout.column(r.frame, "unit", optional=True) for r in (training.rows, rows)]
    if ids[0] is None or ids[1] is None:
        return np.full(table.last.sum(), -1)
    known = pd.Index(ids[0].iloc[own.row[own.last]], dtype=object)
    known = (
        known.where(known.notna(), pd.Index([object() for _ in known])) if known.hasnans else known
    )
    place = known.get_indexer(pd.Index(ids[1].iloc[table.row[table.last]], dtype=object))
    # A younger unit of the same name is another unit.
    return np.where(table.exit[table.last] >= own.exit[own.last][place] * (1 - 1e-9), place, -1)


def _origins_now(training: Training, rows: Rows) -> Floats:
    assert training.repair is not None
    table = training.own_table(rows)
    origins = training.repair.origins(table, rows.group)
    return np.where(table.failed, table.exit, origins)[table.last]


def unit_records(training: Training, rows: Rows, life: Life) -> tuple[Floats, Floats, Floats]:
    """Each unit's failures, those expected of it, and its age at the last."""
    repair, own = training.repair, training.rows.table
    assert repair is not None
    zeros, number = np.zeros(own.unit.max() + 1), own.unit[own.last]
    n, hazard = (zeros if v is None else v for v in (repair.failures, repair.expected))
    past = np.array(
        [n[number], hazard[number], _origins_now(training, training.rows), own.exit[own.last]]
    )
    if rows.table is own:
        return past[0], past[1], past[2]
    place, table, unit = _known_as(training, rows), rows.table, rows.unit_of_row
    n, hazard, origin, end = np.where(place >= 0, past[:, place], [[0.0], [0.0], [np.nan], [-1.0]])
    if all(
        training.layout.column(rows.frame, r, optional=True) is None for r in ("event", "upper")
    ):
        # Without outcomes the table says how old a unit is, and not that it never failed.
        table = replace(table, entry=table.exit)
        strangers = table.count[table.last] @ ((place < 0) & (table.exit[table.last] > 0))
        if strangers and (repair.frail or repair.renews):
            warn(
                f"{strangers:,.0f} used units have no record in the fit or the fleet, so each is "
                "forecast as an average one. Give their episodes, with 'event', or the "
                f"{training.layout.label('unit')!r} that the fit knows them by."
            )
    rows = rows._replace(table=table)
    table = training.own_table(rows)
    origins, newer = repair.origins(table, rows.group), table.exit > end[unit] * (1 + 1e-9)
    failed = table.failed & newer
    before = failed.cumsum() - failed
    unrepaired = (before == before[table.first][unit]) & (place[unit] >= 0)
    origins = np.where(unrepaired, origin[unit], origins)
    if repair.frail:
        later = replace(
            table,
            entry=np.clip(end[unit], table.entry, table.exit),
            day=table.day_at(np.clip(end[unit], table.entry, table.exit)),
        )
        spells = rows._replace(table=repair.spells(later, origins), mode=None)
        lives = training.reader.lives(spells, episodes=life.needs_episodes)
        with np.errstate(all="ignore"):
            added = spell_hazards(life, lives, typical_draws(life)).mean(axis=1)
        fresh = repair.fresh(table, rows.group)[0].failed & newer
        n, hazard = n + np.bincount(unit, fresh), hazard + np.bincount(unit, np.nan_to_num(added))
    return n, hazard, np.where(failed, table.exit, origins)[table.last]


def process_of(
    training: Training,
    rows: Rows,
    life: Life,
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
    training: Training, rows: Rows, life: Life, variance: Floats | None
) -> Floats:
    """The log-likelihood of each unit's whole record, shaped (unit, draw)."""
    assert training.repair is not None
    draws = np.linspace(0, life.n_draws - 1, _SCORED_DRAWS).astype(int)
    table, follow_ups = training.repair.fresh(training.own_table(rows), rows.group)
    first = np.flatnonzero(table.first)
    spells = training.repair.spells(table, training.repair.origins(table, rows.group))
    lives = training.reader.lives(
        rows._replace(table=spells, mode=None), episodes=life.needs_episodes
    )
    hazard, logs = (
        np.add.reduceat(spell_hazards(life, lives, draws), first),
        np.zeros((len(table), len(draws))),
    )
    if len(failed := np.flatnonzero(table.failed)):
        ages = lives.upper[failed]
        logs[failed] = life.log_failure(lives.paths.take(failed), ages, ages)(draws)
    logs, n = (
        np.add.reduceat(logs + follow_ups[:, None], first),
        np.add.reduceat(1.0 * table.failed, first)[:, None],
    )
    if variance is None:
        return np.asarray(logs - hazard)
    a = 1 / variance[draws]
    return np.asarray(
        logs + gammaln(a + n) - gammaln(a) - n * np.log(a) - (a + n) * np.log1p(hazard / a)
    )
