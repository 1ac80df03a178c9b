"""The standard table as validated arrays."""

from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from skrel._arrays import pick
from skrel._typing import Bools, Floats, Ints
from skrel.data._columns import LIFE_ROLES, Layout
from skrel.data._dates import by_freeze, to_days
from skrel.data._schedule import planned_rows, use_rates
from skrel.data._usage import dummy_warnings, read_usage
from skrel.data._values import listing, refuse, to_counts, to_events, to_flags, to_spans

#: Dates closer than this many days are the same date.
SAME_DATE = 1e-7


@dataclass(frozen=True)
class Table:
    """Rows in the order of unit and age.

    A row was watched from ``entry``, was last seen working at ``lower``, and had failed by
    ``upper``, which is infinite for a survivor. ``row`` is its position in the user's table. With a
    calendar, ``day`` is the date at entry and ``pace`` the days per unit of age; else they are NaN.

    Where reports are dated, ``reported`` is that day and ``limit`` the age at which cover ends.
    ``unseen`` is the time that a unit in service has gone on since its row ended. A row is ``cut``
    if it tells of more than was known at the freeze. In a model of usage, ``rate`` is the usage per
    unit of age, or 0 if there is no reading.
    """

    row: Ints
    unit: Ints
    entry: Floats
    lower: Floats
    upper: Floats
    count: Floats
    in_service: Bools
    day: Floats
    pace: Floats
    reported: Floats
    limit: Floats
    unseen: Floats
    cut: Bools
    usage_limit: Floats
    rate: Floats

    def __len__(self) -> int:
        return len(self.row)

    def take(self, rows: Ints | Bools) -> "Table":
        """Some of the rows."""
        return Table(*pick([getattr(self, field.name) for field in fields(self)], rows))

    @property
    def failed(self) -> Bools:
        """Which rows end in a failure."""
        return np.isfinite(self.upper)

    @property
    def exit(self) -> Floats:
        """The age at which each row ends."""
        return np.where(self.failed, self.upper, self.lower)

    @property
    def exit_day(self) -> Floats:
        """The date at which each row ends."""
        return self.day_at(self.exit)

    @property
    def dated(self) -> bool:
        """Whether the rows are tied to the calendar."""
        return bool(np.isfinite(self.day).any())

    @property
    def first(self) -> Bools:
        """Which rows are their unit's first episode."""
        return np.diff(self.unit, prepend=-1) != 0

    @property
    def last(self) -> Bools:
        """Which rows are their unit's last episode."""
        return np.diff(self.unit, append=-1) != 0

    @property
    def after_gap(self) -> Bools:
        """Which rows begin later than the unit's row before them ends."""
        return ~self.first & (self.entry > np.roll(self.exit, 1) * (1 + 1e-9))

    @property
    def _opener(self) -> Ints:
        """The row that has each failure's interval: that before it, if its episode is empty."""
        shares = self.failed & (self.exit == self.entry) & ~self.first & ~self.after_gap
        return np.asarray(np.flatnonzero(~shares)[(~shares).cumsum() - 1])

    @property
    def widths(self) -> Floats:
        """The width of each failure's interval."""
        return np.asarray((self.exit - self.lower)[self._opener])

    @property
    def opening_day(self) -> Floats:
        """The date at which each failure's interval opens, which for an exact one is its own."""
        return np.where(self.widths > 0, self.day_at(self.lower)[self._opener], self.exit_day)

    @property
    def unit_entry(self) -> Floats:
        """The age at which each row's unit was first seen."""
        return self.entry[self.first][self.first.cumsum() - 1]

    @property
    def unit_rate(self) -> Floats:
        """For each row, its unit's rate of use by the latest reading, or 0 if it has none."""
        reading = np.where(self.rate > 0, np.arange(len(self)), -1)
        latest = np.maximum.reduceat(reading, np.flatnonzero(self.first))
        return np.append(self.rate, 0.0)[latest][self.first.cumsum() - 1]

    def day_at(self, age: Floats) -> Floats:
        """The date at which each row reaches an age."""
        # Rounded so that a date which was a midnight comes back as one.
        return np.round(self.day + (age - self.entry) * self.pace, 8)


def _forms_agree(frame: pd.DataFrame, layout: Layout, fleet: bool) -> bool:
    """Whether 'duration' and 'event' say only where 'lower' and 'upper' end, and how."""
    try:
        duration, lower, upper = (
            to_spans(frame[role], layout.unit_days, np.inf)
            for role in ("duration", "lower", "upper")
        )
        failed = np.isfinite(upper)
        end = np.where(failed, upper, lower)
        # A fleet may give each age in either form.
        both = ~(fleet & (np.isinf(duration) | np.isinf(end)))
        event = layout.column(frame, "event", optional=True)
        stated = both & (event is not None and event.notna().to_numpy())
        same_outcome = event is None or (to_events(event[stated]) == failed[stated]).all()
    except ValueError:
        return False
    return bool(same_outcome and np.allclose(duration[both], end[both], rtol=1e-9, atol=0))


def _uses_intervals(frame: pd.DataFrame, layout: Layout, fleet: bool) -> bool:
    """Whether the ages are in lower and upper, rather than in duration and event."""
    present = {r: layout.column(frame, r, optional=True) is not None for r in LIFE_ROLES}
    named = {role: layout.is_named(role) for role in LIFE_ROLES}
    by_duration = named["duration"] or named["event"]
    by_interval = named["lower"] or named["upper"]
    if by_duration and by_interval:
        raise ValueError("Name duration_col and event_col, or lower_col and upper_col, not both.")
    if fleet and present["duration"] != present["lower"]:
        return present["lower"]
    if by_duration or by_interval:
        return by_interval
    if present["duration"] and present["lower"] and present["upper"]:
        if _forms_agree(frame, layout, fleet):
            return True
        raise ValueError(
            "The table has both 'duration' and 'lower' with 'upper', and they disagree. Say which "
            "to use: duration_col='duration', or lower_col='lower'."
        )
    return not present["duration"] and (present["lower"] or present["upper"])


def _required(frame: pd.DataFrame, layout: Layout, role: str) -> pd.Series:
    column = layout.column(frame, role)
    if column is None:
        raise ValueError(
            f"The table has no {role!r} column. It needs 'duration' and 'event', or 'lower' and "
            f"'upper'; name yours with {role}_col=. Its columns are {list(frame.columns[:30])}. "
            "An event is 1 for a failure, so a column such as 'censored' must be inverted first. "
            "skrel.preprocessing.DatesToAges works ages out from dates, and a new unit's age is 0."
        )
    return column


def _filled(
    age: pd.Series, frame: pd.DataFrame, layout: Layout, bounded: Bools, fleet: bool
) -> pd.Series:
    """An empty lower age of a failure is 0. A fleet may give each age in either column."""
    age = pd.Series(
        np.where(bounded & age.isna(), 0.0, to_spans(age, layout.unit_days, np.inf)),
        age.index,
        name=age.name,
    )
    for role in ("duration", "lower") if fleet else ():
        if (other := layout.column(frame, role, optional=True)) is not None:
            age = age.where(np.isfinite(age), to_spans(other, layout.unit_days, np.inf))
    return age.where(np.isfinite(age))


def _read_lives(
    frame: pd.DataFrame, layout: Layout, entry: Floats, fleet: bool
) -> tuple[Floats, Floats]:
    """Return lower and upper."""
    intervals = _uses_intervals(frame, layout, fleet)
    age = _required(frame, layout, "lower" if intervals else "duration")
    role = "upper" if intervals else "event"
    outcome = layout.column(frame, role, optional=True) if fleet else _required(frame, layout, role)
    if outcome is None:
        # A fleet may pair its ages with the other form's outcome.
        intervals = not intervals
        outcome = layout.column(frame, "upper" if intervals else "event", optional=True)
    upper = np.full(len(frame), np.inf)
    if outcome is not None and intervals:
        upper = to_spans(outcome, layout.unit_days, default=np.inf)
    if age.hasnans:
        age = _filled(age, frame, layout, np.isfinite(upper), fleet)
    lower = to_spans(age, layout.unit_days)
    if outcome is not None and intervals:
        remedy = "Swap them, or leave the upper age empty for a survivor."
        refuse(age, lower > upper, f"is above {outcome.name!r}", remedy)
    elif outcome is not None:
        # Planned units, added to a fleet, have no outcome yet.
        known = ~(fleet & outcome.isna().to_numpy() & planned_rows(frame, layout, np.nan * lower))
        upper[known] = np.where(to_events(outcome[known]), lower[known], np.inf)
    refuse(
        age,
        np.where(np.isfinite(upper), upper, lower) < entry,
        f"is below the entry age {layout.label('entry')!r}",
        "Both are ages from new: a unit cannot end before observation of it began.",
    )
    if not fleet and not layout.repeats:
        refuse(
            age,
            upper == entry,
            "has a failure at age 0 or at its entry age",
            "That has no likelihood. Give an interval instead, with 'lower' and 'upper' columns: "
            "lower 0 and upper 1 for a failure on the first day, for example.",
        )
    # A unit was working when observation began, so its window starts no earlier.
    return np.maximum(lower, entry), upper


def _read_dates(
    frame: pd.DataFrame, layout: Layout, span: Floats, fleet: bool
) -> tuple[Floats, Floats]:
    """Return the day at entry and the pace. ``span`` is each row's length in age."""
    entry_date = layout.column(frame, "entry_date", optional=fleet)
    exit_date = layout.column(frame, "exit_date", optional=fleet)
    unknown = np.full(len(frame), np.nan)
    if layout.unit_days is None:
        named = layout.is_named("entry_date") or layout.is_named("exit_date")
        if named or layout.freeze_day is not None:
            raise ValueError("Dates need the unit of the ages too, such as time_unit='day'.")
        return unknown, unknown
    first, last = (unknown if c is None else to_days(c) for c in (entry_date, exit_date))
    # In a fleet, a row with no dates has its age now.
    planned = planned_rows(frame, layout, np.fmax(first, last)) | (
        fleet & np.isnan(first) & np.isnan(last)
    )
    for role, column, days in ("entry_date", entry_date, first), ("exit_date", exit_date, last):
        if column is not None:
            remedy = (
                "Fill it in: a unit still in service exits on the freeze date. Or pass "
                f"{role}_col=False, to go without this column."
            )
            refuse(column, np.isnan(days) & ~planned, "is missing", remedy)
    # With one date, the rate decides the other.
    rate = use_rates(frame, layout, np.isnan(first) != np.isnan(last))
    usual = layout.unit_days / np.where(rate > 0, rate, 1.0)
    pace = usual.copy()
    if entry_date is not None and exit_date is not None:
        problem = f"is before {entry_date.name!r}"
        refuse(exit_date, last < first, problem, "Check the order of the dates.")
        np.divide(last - first, span, out=pace, where=(span > 0) & np.isfinite(last - first))
        # Rounding must not make two rows with the same dates look different.
        pace = np.where(np.abs(pace - usual) * span < SAME_DATE / 4, usual, pace)
    day = np.where(np.isnan(first) | (span == 0) & ~np.isnan(last), last - span * pace, first)
    # A unit that is yet to join is placed in time by that alone.
    return np.where(planned, np.nan, day), pace


def _sort_episodes(table: Table, frame: pd.DataFrame, layout: Layout, column: pd.Series) -> Table:
    """Put each unit's episodes in order, and check that they form one unbroken history."""
    codes, names = pd.factorize(column)
    # A shipment to come has no serial numbers yet.
    unnamed = (codes < 0) & (table.exit == 0) & ~table.failed
    codes[unnamed] = len(names) + np.arange(unnamed.sum())
    refuse(column, codes < 0, "is missing", "Give every row its unit, or pass unit_col=False.")
    table = replace(table, unit=codes).take(
        np.lexsort((~table.failed, table.exit, table.entry, codes))
    )
    later = np.flatnonzero(~table.first)
    step = table.entry[later] - table.exit[later - 1]
    slack = 1e-9 * table.entry[later]
    checks = [
        (
            step < -slack,
            "overlapping episodes",
            "Each 'entry' must be the age, from new, at which the episode before it ended. If "
            "'duration' is the time since the last repair, take its cumulative sum in each unit.",
        ),
        (np.diff(table.count)[later - 1] != 0, "a count that changes", "Split it into two units."),
    ]
    if not layout.repeats:
        again = "To forecast units that fail more than once, use skrel.Repairable(estimator)."
        checks[:0] = [(table.failed[later - 1], "an episode after its failure", again)]
        checks += [(step > slack, "a gap in its history", "Add an episode for the missing ages.")]
    if (group := layout.column(frame, "group", optional=True)) is not None:
        moved = np.diff(pd.factorize(group)[0][table.row])[later - 1] != 0
        checks.append((moved, "a group that changes", "Give each unit one group."))
    for bad, problem, remedy in checks:
        if bad.any():
            units = listing(list(names[pd.unique(table.unit[later[bad]])]))
            rows = listing(list(frame.index[table.row[later[bad]]]))
            raise ValueError(
                f"Column {column.name!r}: unit {units} has {problem} (index {rows}). {remedy} "
                + "If the rows are separate units, pass unit_col=False." * (not layout.repeats)
            )
    return table


def _by_freeze(table: Table, freeze: float, unit_days: float | None) -> Table:
    """Date at the freeze any failure that came later on that day."""
    moved = table.failed & (by_freeze(table.exit_day, freeze, unit_days) < table.exit_day)
    day = np.where(moved, np.minimum(table.day, freeze), table.day)
    pace = np.divide(
        freeze - day,
        table.exit - table.entry,
        out=table.pace.copy(),
        where=moved & (table.exit > table.entry),
    )
    return replace(table, day=day, pace=pace)


def read_rows(frame: pd.DataFrame, layout: Layout, *, fleet: bool = False) -> Table:
    """Validate a table. A ``fleet`` may lack the columns that only say what happened before."""
    size = len(frame)
    entry_column = layout.column(frame, "entry", optional=fleet)
    entry = np.zeros(size) if entry_column is None else to_spans(entry_column, layout.unit_days)
    lower, upper = _read_lives(frame, layout, entry, fleet)
    survives = np.isinf(upper)
    exit_age = np.where(survives, lower, upper)
    count_column = layout.column(frame, "count")
    count = np.ones(size) if count_column is None else to_counts(count_column)
    day, pace = _read_dates(frame, layout, exit_age - entry, fleet)
    # A failure in an empty episode may share the interval of the one before.
    shares = layout.repeats & (upper == entry) & (lower < upper).any(where=~survives)
    failed_after = np.where(survives, np.nan, np.where(shares, 0.0, lower))
    usage_limit, rate = read_usage(frame, layout, exit_age, failed_after)
    table = Table(
        row=np.arange(size),
        unit=np.arange(size),
        entry=entry,
        lower=lower,
        upper=upper,
        count=count,
        in_service=survives,
        day=day,
        pace=pace,
        reported=np.broadcast_to(np.nan, size),
        limit=np.broadcast_to(np.inf, size),
        unseen=np.broadcast_to(0.0, size),
        cut=np.broadcast_to(False, size),
        usage_limit=usage_limit,
        rate=rate,
    )
    if layout.freeze_day is not None and table.dated and not layout.literal:
        table = _by_freeze(table, layout.freeze_day, layout.unit_days)
    if table.dated and layout.report_col is not None and layout.report_col in frame:
        reported = to_days(frame[layout.report_col])
        if layout.freeze_day is not None and not layout.literal:
            reported = by_freeze(reported, layout.freeze_day, layout.unit_days)
        table = replace(table, reported=reported)
        if (limit := layout.column(frame, "age_limit", optional=True)) is not None:
            table = replace(table, limit=to_spans(limit, layout.unit_days, np.inf))
    if (unit := layout.column(frame, "unit", optional=fleet)) is not None:
        table = _sort_episodes(table, frame, layout, unit)
    elif layout.repeats and not fleet:
        raise ValueError(
            "Repairable needs a 'unit' column, to tell whose each episode is. Name yours with "
            "unit_col=, in the estimator."
        )
    if np.isfinite(table.reported).any():
        early = np.zeros(size, dtype=bool)
        early[table.row] = table.failed & (table.reported < table.opening_day - 1e-6)
        refuse(frame[layout.report_col], early, "is before the failure", "Check the dates.")
    in_service = table.last & (~table.failed | layout.repeats)
    if (flags := layout.column(frame, "in_service")) is not None:
        needed = np.zeros(size, dtype=bool)
        needed[table.row] = in_service & ~table.failed
        coming = (
            flags.isna().to_numpy() & planned_rows(frame, layout, np.full(size, np.nan))
            if flags.hasnans
            else np.zeros(size, dtype=bool)
        )
        in_service &= (to_flags(flags, needed & ~coming) | coming)[table.row]
    return replace(table, in_service=in_service)


def usage_warnings(frame: pd.DataFrame, layout: Layout) -> list[str]:
    """A warning if any readings of usage were left out as dummies."""
    if not layout.usage:
        return []
    lower, upper = _read_lives(frame, layout, np.zeros(len(frame)), fleet=False)
    return dummy_warnings(frame, layout, np.where(np.isinf(upper), lower, upper))


def pace_warnings(table: Table, frame: pd.DataFrame, layout: Layout) -> list[str]:
    """A warning if, between their dates, units aged far from the rate that forecasts assume."""
    if layout.unit_days is None or not table.dated:
        return []
    units = np.where(np.isfinite(table.day), table.count, 0.0)
    span = table.exit - table.entry
    gained = units * span
    days = gained * table.pace
    expected = days @ use_rates(frame, layout, False)[table.row] / layout.unit_days
    # Dates without a time of day say nothing of lives that are shorter than a day.
    if days.sum() < units.sum() or not expected > 0 or 0.5 <= gained.sum() / expected <= 2:
        return []
    return [
        f"Between their entry and exit dates the units aged {gained.sum() / expected:.3g} times as "
        "fast as forecasts assume, so those will be far off. Check that time_unit is the unit of "
        "the ages (DatesToAges gives days by default). If it is, add a 'use_rate' column: the age "
        "gained in one unit of time."
    ]
