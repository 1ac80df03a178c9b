"""A user's table as the units to fit or score, or as a fleet to forecast."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from skrel._arrays import pick
from skrel._inputs import TableLike
from skrel._typing import Floats, Ints
from skrel.data._batches import Production, reads_batches
from skrel.data._columns import Layout
from skrel.data._covariates import Covariate, design_matrix, read_future, refuse_unknown_pasts
from skrel.data._labels import as_labels
from skrel.data._limits import check_limit
from skrel.data._modes import Modes
from skrel.data._risk_set import lag, pending, time_since, with_joined
from skrel.data._schedule import Schedule, read_schedule
from skrel.data._table import Table
from skrel.data._time import Clock
from skrel.forecast._fleet import Context, Fleet
from skrel.lifetime._blocks import merge_rows
from skrel.lifetime._observation import ObservationProcess
from skrel.lifetime._paths import Clocks, Episodes, Marks, Paths, SurvivalData
from skrel.signals._health import Health
from skrel.usage._hazard import rounded_rates


class Rows(NamedTuple):
    """All that is read from a user's table.

    ``table`` holds its validated rows as of now, and ``group`` the group of each of those, with
    ``new_groups`` numbered last. ``x``, ``plans``, ``mode`` and ``batch`` follow the rows of
    ``frame``. Only a forecast needs the plans, so what is wrong with them is kept as text until
    then.
    """

    frame: pd.DataFrame
    table: Table
    group: Ints
    clock: Clock
    x: Floats
    plans: Schedule | str
    new_groups: tuple[Hashable, ...] = ()
    mode: Ints | None = None
    batch: Ints | None = None
    #: Whether a fit has set the lives' first days aside, so that they only seem to enter late.
    trimmed: bool = False
    #: The levels of risk that any signals give each row of the frame.
    health: Health | None = None

    @property
    def schedule(self) -> Schedule:
        """When each row of the frame is exposed."""
        if isinstance(self.plans, str):
            raise ValueError(self.plans)
        return self.plans

    @property
    def unit_of_row(self) -> Ints:
        """For each validated row, the number of its unit."""
        return self.table.first.cumsum() - 1


@dataclass(frozen=True)
class Reader:
    """How a fitted model reads tables.

    If it ``remembers``, a unit's past bears on its future. If it ``expires``, so does the time
    that is left of its cover.
    """

    layout: Layout
    covariates: tuple[Covariate, ...] = ()
    seasonal: bool = False
    remembers: bool = False
    observation: ObservationProcess = ObservationProcess()  # noqa: RUF009
    modes: Modes | None = None
    expires: bool = False
    production: Production | None = None

    @property
    def n_covariates(self) -> int:
        """The width of the design matrix."""
        return sum(len(covariate.names) for covariate in self.covariates)

    def narrowed(self, arguments: Mapping[str, object], remembers: bool) -> "Reader":
        """The reader of an estimator that uses only some of the covariates, or no seasons."""
        by_label = {covariate.label: covariate for covariate in self.covariates}
        covariates = tuple(by_label[label] for label in as_labels(arguments.get("covariates")))
        seasonal = arguments.get("seasonal") is not None
        reader = replace(self, covariates=covariates, seasonal=seasonal, remembers=remembers)
        return (
            reader if reads_batches(arguments.get("batches")) else replace(reader, production=None)
        )

    def columns_of(self, arguments: Mapping[str, object]) -> Ints:
        """Where that estimator's covariates are in the design matrix."""
        labels = [covariate.label for covariate in self.covariates for _ in covariate.names]
        wanted = as_labels(arguments.get("covariates"))
        return np.array(
            [k for w in wanted for k, label in enumerate(labels) if label == w], dtype=int
        )

    def rows(
        self, frame: pd.DataFrame, table: Table, group: Ints, clock: Clock, *, pasts: bool = True
    ) -> Rows:
        """Read the rest of a table. Without ``pasts``, only a unit's last covariates are needed."""
        x, needed = np.zeros((len(frame), self.n_covariates)), table.row[table.last | pasts]
        x[needed] = design_matrix(frame, self.covariates, needed)
        working = np.zeros(len(frame), dtype=bool)
        working[table.row] = table.in_service & (table.count > 0)
        mode = None if self.modes is None else self.modes.codes(frame)
        batch = None if self.production is None else self.production.codes(frame)
        try:
            plans = read_schedule(frame, self.layout, clock, working)
            table = with_joined(table, frame, self.layout, plans)
            plans = plans._replace(joins=np.maximum(plans.joins, 0))
            return Rows(frame, table, group, clock, x, plans, mode=mode, batch=batch)
        except ValueError as error:
            return Rows(frame, table, group, clock, x, str(error), mode=mode, batch=batch)

    def _episodes(self, rows: Rows) -> Episodes:
        """Each unit's history."""
        frame, table = rows[:2]
        if self.remembers and not rows.trimmed:
            refuse_unknown_pasts(frame, self.layout, table, self.covariates)
        x, nominal = rows.x[table.row], self.layout.unit_days or np.nan
        columns = [table.entry, x, table.day, table.pace]
        # Before entry the dates say nothing of the pace, so a unit is taken to have aged as usual.
        late = np.flatnonzero(
            table.first & (table.entry > 0) & (table.pace != nominal) & self.seasonal
        )
        before: list[Floats | float] = [
            0.0,
            x[late],
            table.day[late] - table.entry[late] * nominal,
            nominal,
        ]
        columns = [np.insert(c, late, new, axis=0) for c, new in zip(columns, before, strict=True)]
        unit = np.insert(rows.unit_of_row, late, rows.unit_of_row[late])
        start, x, day, pace = columns
        episodes = Episodes(np.append(0, np.bincount(unit).cumsum()), start, x, day, pace)
        if rows.health is None:
            return episodes
        row = np.insert(table.row, late, table.row[late])
        return rows.health.along(episodes, row, np.insert(table.exit, late, table.entry[late]))

    def _marks(self, rows: Rows) -> Marks | None:
        """Each unit's marks, if the model reads any."""
        table, last = rows.table, rows.table.last
        given = {}
        if self.layout.usage:
            given["usage_limit"] = table.usage_limit[last]
        if rows.mode is not None:
            given["mode"] = np.where(table.failed[last], rows.mode[table.row[last]], -1)
        if self.expires:
            given["expiry"] = rows.schedule.age_limit[table.row[last]]
        if rows.batch is not None and self.production is not None:
            given["batch"] = rows.batch[table.row[last]]
        return Marks.of(last.sum(), **given) if given else None

    def lives(self, rows: Rows, *, episodes: bool = False, dated: bool = False) -> SurvivalData:
        """One entry a unit, in the order of the validated rows."""
        table, last = rows.table, rows.table.last
        if dated and np.isnan(table.day[table.exit > table.entry]).any():
            raise ValueError(
                "Seasons and drift need dates: give an 'entry_date' or 'exit_date' column (or "
                "name yours with entry_date_col=), and the unit of the ages, such as "
                "time_unit='day'."
            )
        # Only drift tells batches apart, and it needs episodes. Without those, more lives merge.
        marks = self._marks(rows if episodes or dated else rows._replace(batch=None))
        paths = Paths(rows.group[last], self._episodes(rows) if episodes or dated else None, marks)
        entry = table.entry[table.first]
        clocks = None
        if self.observation != ObservationProcess():
            waited = (
                lag(table, rows.clock) if self.observation.delay is not None else 0 * table.lower
            )
            reporter = self.observation.reporting.reporter_of(paths.group)
            clocks = Clocks(waited[last], rows.schedule.use_rate[table.row[last]], reporter)
        return SurvivalData(
            paths, entry, table.lower[last], table.upper[last], table.count[last], clocks
        )

    def fleet(
        self,
        rows: Rows,
        future: TableLike | None = None,
        *,
        with_past: bool = False,
        not_before: Floats | float = 0.0,
    ) -> Fleet:
        """One cohort a unit. A unit that has failed or left has a count of 0.

        ``with_past`` is for following whole lives: each goes on from where its record ends, on its
        own dates. ``not_before`` is the time from now at which each unit has the age that its row
        gives.
        """
        frame, table, group, clock = rows[:4]
        last = table.take(table.last)
        joins, leaves, age_limit, use_rate = pick(list(rows.schedule), last.row)
        ahead = -time_since(last, clock)
        if with_past:
            joins = np.where(np.isnan(ahead), joins, ahead)
        else:
            joins = np.maximum(np.maximum(joins, not_before), np.where(ahead > 1e-6, ahead, 0.0))
        count = last.count * last.in_service
        check_limit("units in a forecast", count.sum())
        context = Context(np.nan if clock.now is None else clock.now, clock.unit_days or np.nan)
        x, age = rows.x[last.row], last.lower + last.unseen * use_rate * (not with_past)
        plans = {"joins": joins, "leaves": leaves, "age_limit": age_limit, "use_rate": use_rate}
        fleet = Fleet.of(group[table.last], x, context, count=count, age=age, **plans)
        if self.expires:
            fleet = replace(fleet, expiry=age_limit)
        if rows.batch is not None:
            fleet = replace(fleet, batch=rows.batch[last.row])
        if rows.health is not None:
            fleet = replace(fleet, health=rows.health.at(last.row, last.exit))
        if self.layout.usage:
            fleet = _with_usage(fleet, last.usage_limit, table.unit_rate[table.last])
        if self.observation != ObservationProcess():
            # The records may have missed a failure or a retirement as far back as the entry.
            waiting = pending(last, clock, self.observation.longest_delay)
            fleet = replace(
                fleet,
                count=np.where(waiting, last.count, count),
                leaves=np.where(waiting, 0.0, leaves),
                entry=np.where(joins > 0, age, table.entry[table.first]),
                lag=np.where(waiting, lag(last, clock), 0.0),
            )
        if (self.remembers or with_past) and (self.covariates or self.seasonal):
            fleet = self._with_pasts(fleet, self._episodes(rows._replace(health=None)))
        if future is not None:
            changes = read_future(future, frame, self.layout, self.covariates, clock)
            futures = Episodes(*changes[:3], changes.start * np.nan, changes.start * np.nan)
            context = replace(fleet.context, futures=futures)
            fleet = replace(fleet, future=changes.schedule_of_row[last.row], context=context)
        return fleet

    def _with_pasts(self, fleet: Fleet, pasts: Episodes) -> Fleet:
        """Attach the histories that say more than a unit's present state does."""
        first = pasts.first[:-1]
        context = fleet.context
        on_pace = np.isclose(
            pasts.pace[first] * fleet.use_rate, context.unit_days, rtol=1e-9, atol=0
        )
        on_time = (
            np.abs(pasts.day_at(first, fleet.age) - context.now - fleet.joins * context.unit_days)
            < 1e-5
        )
        dated = self.seasonal & np.isfinite(pasts.day[first])
        telling = (np.diff(pasts.first) > 1) | (dated & ~(on_pace & on_time))
        example, kind = merge_rows(*history_keys(pasts))
        past = np.where(telling, example[kind], -1)
        return replace(fleet, past=past, context=replace(fleet.context, pasts=pasts))


def _with_usage(fleet: Fleet, usage_limit: Floats, reading: Floats) -> Fleet:
    """A unit with a reading keeps its rate, and its cover ends at a known age."""
    rate = rounded_rates(reading)
    with np.errstate(divide="ignore", invalid="ignore"):
        over = reading * fleet.age >= usage_limit
        ends = np.minimum(usage_limit / rate, np.where(over, fleet.age, np.inf))
    limit = np.where(rate > 0, np.inf, usage_limit)
    return replace(fleet, age_limit=np.minimum(fleet.age_limit, ends), usage_limit=limit, rate=rate)


def history_keys(episodes: Episodes) -> list[Floats]:
    """Columns that agree for two units only if their histories do."""
    first = episodes.first[:-1]
    several = np.where(np.diff(episodes.first) > 1, first, -1.0)
    dates = (np.nan_to_num(column[first], nan=-np.inf) for column in (episodes.day, episodes.pace))
    health = [] if episodes.health is None else episodes.health[first].T
    return [several, episodes.start[first], *episodes.x[first].T, *health, *dates]


def merge_lives(lives: SurvivalData, *, dated: bool) -> tuple[SurvivalData, Ints]:
    """Pool identical units, with the same dates if those matter. Also return where each went."""
    keys = [] if lives.paths.episodes is None else history_keys(lives.paths.episodes)
    keys = [*(keys if dated else keys[:-2]), *(lives.clocks or ()), *(lives.paths.marks or ())]
    example, inverse = merge_rows(lives.paths.group, *keys, lives.entry, lives.lower, lives.upper)
    count = np.bincount(inverse, lives.count, minlength=len(example)).astype(float)
    return lives.take(example)._replace(count=count), inverse
