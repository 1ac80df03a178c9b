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
from skrel.data._standing import as_of
from skrel.data._table import SAME_DATE
from skrel.forecast._fleet import Fleet
from skrel.forecast._reader import Reader, Rows
from skrel.lifetime._blocks import ranges

#: The days by which a month's end can lie off a whole number of average months.
_UNEVEN = 3.0


class Outcomes(NamedTuple):
    """Failures: each one's cohort, its episode, and its time from now."""

    cohort: Ints
    episode: Ints
    time: Floats


class FollowUp:
    """Each episode's start and end as times from now, from dates or else from ages."""

    def __init__(self, reader: Reader, rows: Rows, stops: Floats) -> None:
        self.reader, self.rows = reader, rows
        frame, table, _, clock = rows[:4]
        joins, _, _, rate = (column[table.row] for column in rows.schedule)
        with np.errstate(divide="ignore", invalid="ignore"):
            gained = np.array([table.entry, table.exit]) - table.unit_entry
            times = joins + np.where(rate > 0, gained / rate, gained)
        reported = table.reported
        if table.dated and clock.now is not None and clock.unit_days is not None:
            by_date = (np.array([table.day, table.exit_day]) - clock.now) / clock.unit_days
            times = np.where(np.isnan(by_date), times, by_date)
            reported = (reported - clock.now) / clock.unit_days
            days = np.nan_to_num(table.exit_day)
            month_end = dates_of(days + 1) == dates_of(days + 1).astype("datetime64[M]")
            if np.mean(month_end[table.failed & (table.lower < table.upper)].tolist() or 0) > 0.5:
                # Returns counted by the month belong whole to the horizon that means its end.
                nearest = stops[np.searchsorted((stops[1:] + stops[:-1]) / 2, times[1])]
                close = month_end & (np.abs(times[1] - nearest) * clock.unit_days <= _UNEVEN)
                times[1] = np.where(close & (times[1] > 0), nearest, times[1])
        elif reader.layout.column(frame, "entry") is None:
            raise ValueError(
                "A backtest needs each unit's age at the freeze: give it in an 'entry' column "
                "(0 for a new unit), or fit with dates and time_unit=."
            )
        elif reader.remembers and reader.covariates and not table.first.all():
            raise ValueError(
                "A backtest of covariate histories needs dates, to tell which episodes lie before "
                "the freeze. Add 'entry_date' or 'exit_date', and time_unit=."
            )
        (self.start, self.end), self._planned = times, table.first & (joins > 0)
        # The same table on a calendar of its own, on which now is day 0 and the last horizon day 1.
        self._unit, span = stops[-1] or 1.0, table.exit - table.entry
        self._timeline = replace(
            table,
            row=np.arange(len(table)),
            day=self.start / self._unit,
            pace=(self.end - self.start) / self._unit / np.where(span > 0, span, 1.0),
            reported=reported / self._unit,
            in_service=np.zeros(len(table), dtype=bool),
        )

    def _in_service(self, time: float, end: float) -> tuple[Ints, Floats, Floats]:
        """The episodes begun by a time, of the units then thought in service, and their ages."""
        coming = self._planned & (self.start < end)
        then = as_of(self._timeline, time / self._unit, coming, gaps=self.reader.layout.repeats)
        then = then.take(np.isin(then.unit, then.unit[then.in_service]))
        return then.row, then.lower, then.upper

    def fleet_at(
        self, times: Floats, ends: Floats, future: TableLike | None, *, planned: bool
    ) -> tuple[Rows, Fleet, Ints, Outcomes]:
        """The units in service at each of ``times``, exposed from then to the matching end.

        Returns them as one table and one fleet, with each cohort's period, and the failures that
        count. If ``planned``, survivors leave when their rows end, or a gap in them begins.
        """
        table, unit, repeats = self.rows.table, self.rows.unit_of_row, self.reader.layout.repeats
        parts = [self._in_service(time, end) for time, end in zip(times, ends, strict=True)]
        episode, age, upper = map(np.concatenate, zip(*parts, strict=True))
        period = np.repeat(np.arange(len(times)), [len(part[0]) for part in parts])
        stacked = replace(
            table.take(episode),
            unit=period * len(table) + unit[episode],
            lower=age,
            upper=upper,
            unseen=np.zeros(len(age)),
            rate=np.zeros(len(age)),
        )
        last = stacked.last
        period, current = period[last], episode[last]
        rows = self.rows._replace(
            table=replace(stacked, in_service=last), group=self.rows.group[episode]
        )
        fleet = self.reader.fleet(rows, future, not_before=times[period])
        stops = np.flatnonzero(table.last | planned & np.roll(table.after_gap, -1))
        final = stops[np.searchsorted(stops, current)]
        leaves = np.minimum(fleet.leaves, ends[period])
        if planned:
            gone = repeats | ~table.failed[final]
            leaves = np.where(gone, np.minimum(leaves, self.end[final]), leaves)
        cohort, later = ranges(current, final - current + 1)
        failure = self.end[later] - SAME_DATE * self._unit
        covered = table.upper[later] <= fleet.age_limit[cohort] * (1 + 1e-9)
        counted = table.failed[later] & covered & (failure <= leaves[cohort])
        # Without dates, 'entry' is the age at the freeze, and not when a unit was last seen.
        fleet = replace(fleet, leaves=leaves, entry=fleet.entry * table.dated)
        return rows, fleet, period, Outcomes(cohort[counted], later[counted], failure[counted])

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
        result, own = np.zeros((len(code), len(modes.labels))), (count > 0) & (code != UNSEEN)
        shares = modes.of(code[own], self.rows.group[episode[own]], table.exit[episode[own]])
        result[own] = np.random.default_rng(seed).multinomial(count[own].astype(np.int64), shares)
        return result
