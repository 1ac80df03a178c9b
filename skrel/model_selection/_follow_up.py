"""A table of what happened after the freeze date, as fleets to forecast and failures to count."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skrel._inputs import TableLike
from skrel._typing import Floats, Ints
from skrel._warn import warn
from skrel.data._columns import find_column
from skrel.data._dates import dates_of
from skrel.data._modes import UNSEEN
from skrel.data._risk_set import as_of
from skrel.data._table import SAME_DATE, Table
from skrel.data._values import refuse
from skrel.forecast._fleet import Fleet
from skrel.forecast._reader import Reader, Rows
from skrel.lifetime._blocks import ranges

#: The days by which a month's end can lie off a whole number of average months.
_UNEVEN = 3.0


class Outcomes(NamedTuple):
    """Failures: each one's cohort, its episode, and the time from now at which it counts."""

    cohort: Ints
    episode: Ints
    time: Floats


def _times_from_now(reader: Reader, rows: Rows, stops: Floats) -> tuple[Floats, Floats, Floats]:
    """When each episode starts, ends and is reported: from its dates, or else from its ages."""
    table, clock = rows.table, rows.clock
    use_rate = rows.schedule.use_rate[table.row]
    gained = np.array([table.entry, table.exit]) - table.unit_entry
    by_age = rows.schedule.joins[table.row] + gained / np.where(use_rate > 0, use_rate, 1.0)
    if not table.dated or clock.now is None or clock.unit_days is None:
        if reader.layout.column(rows.frame, "entry") is None:
            raise ValueError(
                "A backtest needs each unit's age at the freeze: give it in an 'entry' column "
                "(0 for a new unit), or fit with dates and time_unit=."
            )
        if reader.remembers and reader.covariates and not table.first.all():
            raise ValueError(
                "A backtest of covariate histories needs dates, to tell which episodes lie before "
                "the freeze. Add 'entry_date' or 'exit_date', and time_unit=."
            )
        return by_age[0], by_age[1], table.reported
    by_date = (np.array([table.day, table.exit_day]) - clock.now) / clock.unit_days
    start, end = np.where(np.isnan(by_date), by_age, by_date)
    next_day = dates_of(np.nan_to_num(table.exit_day) + 1)
    at_month_end = next_day == next_day.astype("datetime64[M]")
    in_interval = table.failed & (table.lower < table.upper)
    if at_month_end[in_interval].sum() > in_interval.sum() / 2:
        # Returns counted by the month belong whole to the horizon that means its end.
        nearest = stops[np.searchsorted((stops[1:] + stops[:-1]) / 2, end)]
        close = np.abs(end - nearest) * clock.unit_days <= _UNEVEN
        end = np.where(at_month_end & close & (end > 0), nearest, end)
    return start, end, (table.reported - clock.now) / clock.unit_days


def _require_report_dates(reader: Reader, rows: Rows) -> None:
    label = reader.layout.report_col
    table = rows.table
    if label is None:
        raise ValueError("count='reports' needs a model with reporting_delay='report_date'.")
    undated = table.failed & (table.count > 0) & np.isnan(table.reported)
    refuse(
        find_column(rows.frame, label, "count='reports'"),
        np.isin(np.arange(len(rows.frame)), table.row[undated]),
        "cannot place a failure's report",
        "With count='reports', every failure needs its own date and its report's.",
    )


class FollowUp:
    """Episodes on a time line from now. With ``reports``, a failure counts when it is reported."""

    def __init__(self, reader: Reader, rows: Rows, stops: Floats, *, reports: bool) -> None:
        if reports:
            _require_report_dates(reader, rows)
        self.reader = reader
        self.rows = rows
        self.reports = reports
        table = rows.table
        self.start, self.end, self.reported = _times_from_now(reader, rows, stops)
        latest = np.fmax(self.end, np.where(table.failed & reports, self.reported, np.nan))
        self.last_seen = float(latest.max(initial=0.0))
        if not stops[-1] <= self.last_seen * (1 + 1e-6):
            raise ValueError(
                f"The last horizon is {stops[-1]:g} from now, but no unit in observed was followed "
                f"past {self.last_seen:g}. Shorten the horizon, give a later table, or fit the "
                "model with an earlier freeze_date."
            )
        self._planned = table.first & (rows.schedule.joins[table.row] > 0)
        # The same table on a calendar of its own, on which now is day 0 and the last horizon day 1.
        self._unit = stops[-1] or 1.0
        span = table.exit - table.entry
        self._timeline = replace(
            table,
            row=np.arange(len(table)),
            day=self.start / self._unit,
            pace=(self.end - self.start) / self._unit / np.where(span > 0, span, 1.0),
            reported=self.reported / self._unit,
            in_service=np.zeros(len(table), dtype=bool),
        )

    def _risk_set(self, time: float, end: float) -> Table:
        """The episodes as they were known at a time, of the units then thought in service.

        A report may also come from a unit that has left, so for reports every unit is kept.
        """
        coming = self._planned & (self.start < end)
        then = as_of(self._timeline, time / self._unit, coming, gaps=self.reader.layout.repeats)
        return then.take(np.isin(then.unit, then.unit[then.in_service]) | self.reports)

    def fleet_at(
        self, times: Floats, ends: Floats, future: TableLike | None, *, planned: bool
    ) -> tuple[Rows, Fleet, Ints, Outcomes]:
        """The units in service at each of ``times``, exposed from then to the matching end.

        Returns them as one table and one fleet, with each cohort's period, and the failures that
        count. If ``planned``, survivors leave when their rows end, or a gap in them begins.
        """
        table = self.rows.table
        risk_sets = [self._risk_set(time, end) for time, end in zip(times, ends, strict=True)]
        episode = np.concatenate([then.row for then in risk_sets])
        period = np.repeat(np.arange(len(times)), [len(then) for then in risk_sets])
        stacked = replace(
            table.take(episode),
            unit=period * len(table) + self.rows.unit_of_row[episode],
            lower=np.concatenate([then.lower for then in risk_sets]),
            upper=np.concatenate([then.upper for then in risk_sets]),
            in_service=np.concatenate([then.in_service for then in risk_sets]),
            unseen=np.zeros(len(episode)),
            rate=np.concatenate([then.rate for then in risk_sets]),
        )
        period = period[stacked.last]
        rows = self.rows._replace(table=stacked, group=self.rows.group[episode])
        fleet = self.reader.fleet(rows, future, not_before=times[period])

        current = episode[stacked.last]
        breaks = np.flatnonzero(table.last | planned & np.roll(table.after_gap, -1))
        final = breaks[np.searchsorted(breaks, current)]
        leaves = np.minimum(fleet.leaves, ends[period])
        if planned:
            withdrawn = self.reader.layout.repeats | ~table.failed[final]
            # One that had left before the freeze is at no risk after it.
            leaves = np.where(withdrawn, np.minimum(leaves, self.end[final].clip(0)), leaves)
        # Without dates, 'entry' is the age at the freeze, and not when a unit was last seen.
        fleet = replace(fleet, leaves=leaves, entry=fleet.entry * table.dated)
        first = episode[stacked.first] if self.reports else current
        return rows, fleet, period, self._outcomes(fleet, first, final)

    def _outcomes(self, fleet: Fleet, first: Ints, final: Ints) -> Outcomes:
        """The failures in cover among each cohort's episodes, from ``first`` to ``final``."""
        table = self.rows.table
        cohort, episode = ranges(first, final - first + 1)
        rounding = SAME_DATE * self._unit
        covered = table.upper[episode] <= fleet.age_limit[cohort] * (1 + 1e-9)
        exposed = self.end[episode] - rounding <= fleet.leaves[cohort]
        counted = table.failed[episode] & covered & exposed
        time = (self.reported if self.reports else self.end)[episode] - rounding
        return Outcomes(cohort[counted], episode[counted], time[counted])

    def by_mode(self, episode: Ints, count: Floats, seed: int) -> Floats:
        """Split the failures that end some episodes, at random where no mode is given."""
        modes, table = self.reader.modes, self.rows.table
        assert modes is not None
        assert self.rows.mode is not None
        find_column(self.rows.frame, modes.labels.name, "mode_col")
        code = self.rows.mode[table.row[episode]]
        if unseen := count @ (code == UNSEEN):
            warn(
                f"{unseen:,.0f} failures have a {modes.labels.name!r} that the fit never saw, so "
                "they are in no row. A backtest without by='mode' counts them."
            )
        result = np.zeros((len(code), len(modes.labels)))
        known = (count > 0) & (code != UNSEEN)
        shares = modes.of(code[known], self.rows.group[episode[known]], table.exit[episode[known]])
        result[known] = np.random.default_rng(seed).multinomial(
            count[known].astype(np.int64), shares
        )
        return result
