"""A repaired fleet's records as survival data: its stretches at risk, and its failures.

Fits, scores, drift and the units' frailties all read a table of episodes through this module.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from skrel._typing import Bools, Floats, Ints
from skrel.data._risk_set import lag
from skrel.data._table import Table
from skrel.fitted._pointwise import watched_hazards
from skrel.fitted._training import Training
from skrel.fitted._usage import rate_posterior_of
from skrel.forecast._reader import Rows
from skrel.lifetime._blocks import merge_rows, ranges
from skrel.lifetime._hazard_model import HazardModel, spread_draws
from skrel.lifetime._paths import Clocks, Marks, SurvivalData
from skrel.repair._follow_ups import Background

#: A unit without a reading is fitted as up to so many copies, each with a rate of use of its own.
_MOST_COPIES = 8
#: Past so many copies in all, their rates cover the distribution well with fewer for each unit.
_ENOUGH_COPIES = 8000


class Recurrences(NamedTuple):
    """``lives`` come from the given ``row`` of ``rows.table``, and are counted for one unit.

    A failure has no exposure of its own. Only the failures of the fit's own modes are in ``rows``.
    """

    lives: SurvivalData
    row: Ints
    rows: Rows

    @property
    def unit(self) -> Ints:
        """The unit of each life."""
        return self.rows.unit_of_row[self.row]

    @property
    def count(self) -> Floats:  # type: ignore[override]
        """How many units each unit of the table stands for."""
        return self.rows.table.count[self.rows.table.last]

    @property
    def group(self) -> Ints:
        """The group of each unit."""
        return self.rows.group[self.rows.table.last]

    def made_into(self, lives: SurvivalData, source: Ints) -> Self:
        """The same records as other lives, each of which came from one of these."""
        return self._replace(lives=lives, row=self.row[source])

    def by_unit(self, values: Floats) -> Floats:
        """The weighted sums over each unit's lives of ``values``, shaped (life, draw)."""
        unit = self.unit
        weighted = self.lives.count * values.T
        return np.column_stack([np.bincount(unit, draw, len(self.count)) for draw in weighted])

    def expected(self, life: HazardModel, draws: Ints) -> Floats:
        """The failures expected of each unit at a frailty of 1, shaped (unit, draw)."""
        return self.by_unit(np.nan_to_num(watched_hazards(life, self.lives, draws)))

    def background(self, life: HazardModel, expected: Floats) -> Background:
        """What follow-ups are measured against."""
        failed = np.flatnonzero(self.lives.failed)
        rate = np.ones(len(self.rows.table))
        if len(failed):
            ages = self.lives.upper[failed]
            log_rates = life.log_failure(self.lives.paths.take(failed), ages, ages)
            rate[self.row[failed]] = np.exp(log_rates(spread_draws(life))).mean(axis=1)
        return Background(np.maximum(rate, 1e-300), expected)

    def counted(self, share: Floats, frailty: Floats | None = None) -> SurvivalData:
        """The lives of all the units, with a ``share`` of each row's failure, at some frailties."""
        exposure = 1.0 if frailty is None else frailty[self.unit]
        weight = np.where(self.lives.failed, share[self.row], exposure)
        return self.lives._replace(count=self.lives.count * self.count[self.unit] * weight)


def _stretches(intervals: Table, first: Bools, *, joined: bool) -> tuple[Ints, Floats]:
    """The rows that begin a stretch at risk, and the age at which each ends.

    Episodes that follow on are ``joined``, if asked, where nothing sets them apart.
    """
    jumps = np.abs(intervals.day - np.roll(intervals.exit_day, 1)) > 1e-6
    changes_pace = np.abs(intervals.pace - np.roll(intervals.pace, 1)) > 1e-9
    follows = (intervals.entry == np.roll(intervals.exit, 1)) & joined
    starts = np.flatnonzero(first | ~follows | jumps | changes_pace)
    ends = np.maximum.reduceat(intervals.exit, starts)
    watched = ends > intervals.entry[starts]
    return starts[watched], ends[watched]


def _lags(rows: Rows, row: Ints, end: Floats) -> Floats:
    """The time that reports have had since the given rows' units were of the ages ``end``."""
    table = rows.table
    last = np.flatnonzero(table.last)[rows.unit_of_row[row]]
    use_rate = rows.schedule.use_rate[table.row[row]]
    since = np.nan_to_num((table.exit[last] - end) / use_rate, nan=np.inf, posinf=np.inf)
    return np.asarray(lag(table, rows.clock)[last] + since)


def _rates_of_use(table: Table) -> Floats:
    """Each row's unit's rate, or 0 if unknown. It is low enough to keep every claim in cover."""
    last_claim = np.maximum.reduceat(table.exit * table.failed, np.flatnonzero(table.first))
    with np.errstate(divide="ignore"):
        highest = table.usage_limit / last_claim[table.first.cumsum() - 1]
    return np.minimum(table.unit_rate, highest)


def on_record(training: Training, rows: Rows, ages: Floats) -> Floats:
    """P(a failure would be in cover and reported by now), at ``ages`` shaped (row, age)."""
    table = rows.table
    observation = training.reader.observation
    probability = np.ones_like(ages)
    if observation.delay is not None:
        lags = _lags(rows, np.arange(len(table)), table.exit)
        reporter = observation.reporting.reporter_of(rows.group)
        clocks = Clocks(lags, rows.schedule.use_rate[table.row], reporter)
        probability = observation.seen(table.entry, ages, table.exit, clocks)
    if training.layout.usage:
        probability *= ages * table.unit_rate[:, None] <= table.usage_limit[:, None]
    return probability


def _apart(training: Training, table: Table, intervals: Table) -> tuple[Table, Ints]:
    """The stretches at risk and then the failures, each as a unit of its own; and their rows."""
    joined = not training.reader.covariates and training.rows.health is None
    starts, ends = _stretches(intervals, table.first, joined=joined)
    failed = np.flatnonzero(table.failed)
    row = np.append(starts, failed)
    failure_days = table.day_at(table.exit - (intervals.exit - intervals.lower))[failed]
    apart = replace(
        intervals.take(row),
        unit=np.arange(len(row)),
        entry=np.append(intervals.entry[starts], intervals.lower[failed]),
        lower=np.append(ends, intervals.lower[failed]),
        upper=np.append(np.full(len(starts), np.inf), intervals.upper[failed]),
        count=np.ones(len(row)),
        day=np.append(intervals.day[starts], failure_days),
    )
    return apart, row


def recurrences(
    training: Training,
    rows: Rows,
    *,
    episodes: bool = False,
    dated: bool = False,
    origins: Floats | None = None,
) -> Recurrences:
    """Read a table of episodes. ``origins`` are the ages at the last repairs, if known already."""
    repair, reader = training.repair, training.reader
    assert repair is not None
    rates = _rates_of_use(rows.table) if training.layout.usage else None
    rows = rows._replace(table=training.table_of_modes(rows), mode=None)
    table = rows.table
    intervals = repair.intervals(
        table, repair.origins(table, rows.group) if origins is None else origins
    )
    apart, row = _apart(training, table, intervals)
    rows_apart = rows._replace(table=apart, group=rows.group[row])
    if reader.remembers and any(covariate.varies for covariate in reader.covariates):
        # Damage builds up over all the episodes since the unit was new, or was last renewed.
        cycle = (table.first | (repair.renews & np.roll(table.failed, 1))).cumsum() - 1
        cycles = rows._replace(table=replace(intervals, unit=cycle))
        paths = reader.lives(cycles, episodes=True, dated=dated).paths.take(cycle[row])
        lives = reader.lives(rows_apart)._replace(paths=paths)
    else:
        episodes = episodes or training.model.needs_episodes
        lives = reader.lives(rows_apart, episodes=episodes, dated=dated or reader.seasonal)
    marks = lives.paths.marks
    if rates is not None and marks is not None:
        marks = marks._replace(rate=rates[row])
    if repair.renews:
        origin = (table.exit - intervals.exit)[row]
        marks = marks or Marks.of(len(row))
        marks = marks._replace(expiry=marks.expiry - origin, renewed=origin > 0)
    lives = lives._replace(paths=lives.paths._replace(marks=marks))
    if lives.clocks is not None and not table.dated:
        lives = lives._replace(clocks=lives.clocks._replace(lag=_lags(rows, row, apart.exit)))
    return Recurrences(lives._replace(repeats=True), row, rows)


def _with_units(rows: Rows, units: Ints, count: Floats) -> Rows:
    """The rows of some units, which may come more than once, with new counts."""
    first = np.flatnonzero(rows.table.first)
    unit, row = ranges(first[units], np.diff(first, append=len(rows.table))[units])
    table = replace(rows.table.take(row), unit=unit, count=count[unit])
    return rows._replace(table=table, group=rows.group[row])


def distinct_units(training: Training) -> tuple[Rows, Ints]:
    """The training rows with like units that never failed pooled, and where each unit went."""
    assert training.repair is not None
    rows = training.rows
    last = rows.table.take(rows.table.last)
    # Under renewal, each unit that entered late has its own guess of when it was last repaired.
    guessed = training.repair.renews & (last.entry > 0)
    apart = ~rows.table.first[rows.table.last] | last.failed | guessed
    keys = [np.where(apart, np.arange(len(last)), -1), rows.group[rows.table.last]]
    keys += [last.entry, last.lower, last.in_service, last.usage_limit, last.rate]
    keys += [np.nan_to_num(last.day), np.nan_to_num(last.pace), *rows.x[last.row].T]
    if not isinstance(rows.plans, str):
        keys.append(rows.plans.age_limit[last.row])
    if training.weighs_records:
        keys.append(rows.schedule.use_rate[last.row])
    if rows.batch is not None:
        keys.append(rows.batch[last.row])
    if rows.health is not None:
        keys.extend(rows.health.at(last.row, last.entry).T)
    example, inverse = merge_rows(*keys)
    return _with_units(rows, example, np.bincount(inverse, last.count)), inverse


def rows_to_fit(training: Training, *, by_batch: bool = False) -> Rows:
    """The distinct training units, each with a rate of use if there are usage limits.

    The rates of units without a reading are spread over their posterior, as in an E step.
    """
    if not by_batch:
        training = replace(training, rows=training.rows._replace(batch=None))
    rows = distinct_units(training)[0]
    unread = rows.table.unit_rate[rows.table.last] == 0
    if training.usage is None or not unread.any():
        return rows
    copies = np.where(unread, np.clip(_ENOUGH_COPIES // unread.sum(), 1, _MOST_COPIES), 1)
    unit = np.repeat(np.arange(len(copies)), copies)
    posterior = rate_posterior_of(training, rows, sets=np.zeros(1, dtype=np.int64))
    drawn = posterior._replace(history=posterior.history[unit]).draw(np.random.default_rng(0))
    rows = _with_units(rows, unit, (rows.table.count[rows.table.last] / copies)[unit])
    rate = np.where(unread[unit][rows.table.unit], drawn[rows.table.unit, 0], rows.table.rate)
    return rows._replace(table=replace(rows.table, rate=rate))


def survival_data(training: Training, life: HazardModel) -> SurvivalData:
    """The training units' time at risk and their failures, with all that ``life`` reads."""
    if training.repair is None:
        return training.unit_lives(episodes=life.needs_episodes)
    rows = rows_to_fit(training, by_batch=life.cohorts is not None)
    records = recurrences(training, rows, episodes=life.needs_episodes)
    return records.counted(records.rows.table.failed.astype(float))
