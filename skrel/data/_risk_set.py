"""The fleet at a date: who was in service, what had failed, and what had been reported.

Fitting, ``fleet_``, forecasts and backtests all ask this module, and decide none of it themselves.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from skrel._typing import Bools, Floats, Ints
from skrel.data._columns import Layout, find_column
from skrel.data._dates import date_of, dates_of, to_days
from skrel.data._failure_days import failure_days
from skrel.data._schedule import Schedule
from skrel.data._table import SAME_DATE, Table, read_rows
from skrel.data._time import Clock
from skrel.data._values import refuse, to_spans

#: Where more failures than this are expected, to see none has a probability below 5%.
_TELLING_SILENCE = 3


def _closed_on(table: Table, day: float) -> Table:
    """End on a day the intervals that go on past it, of failures that had been reported by then."""
    known = table.failed & (table.reported <= day + SAME_DATE) & (table.exit_day > day + SAME_DATE)
    if not (known := known & (table.opening_day < day)).any():
        return table
    age = table.exit - (table.exit_day - day) / np.where(known, table.pace, 1.0)
    # The unit's later episodes begin there too, so that it stays in service.
    ends = np.full(table.unit.max() + 1, np.inf)
    ends[table.unit[known]] = age[known]
    moved = (table.entry > ends[table.unit]) & (table.opening_day < day) & table.failed
    moved |= np.roll(known | moved, 1) & ~table.first & ~table.after_gap
    return replace(
        table,
        entry=np.where(moved, ends[table.unit], table.entry),
        day=np.where(moved, day, table.day),
        lower=np.where(known, np.minimum(table.lower, ends[table.unit]), table.lower),
        upper=np.where(known, ends[table.unit], table.upper),
    )


def as_of(table: Table, day: float, coming: Bools | bool = False, *, gaps: bool = False) -> Table:
    """The table as it was known on a day.

    A unit that failed later, or whose failure was reported later, is a survivor, in service until
    its age limit. Rows that begin later are gone, but for those known to be ``coming``. If there
    can be ``gaps``, a unit that was in one is not in service.
    """
    table = _closed_on(table, day)
    later = table.exit_day > day + SAME_DATE
    unreported = table.failed & ~later & (table.reported > day + SAME_DATE)
    cut = later | unreported
    if not cut.any():
        return table
    with np.errstate(divide="ignore", invalid="ignore"):
        age = np.where(table.pace > 0, table.entry + (day - table.day) / table.pace, table.exit)
    expired = unreported & (age >= table.limit)
    age = np.maximum(np.where(expired, np.maximum(table.limit, table.exit), age), table.entry)
    # A repaired unit's next episode takes over from an unreported failure.
    age = np.where(unreported & ~table.last, table.exit, age)
    goes_on = table.in_service | later | (unreported & ~expired)
    goes_on |= ~table.last & (not gaps)
    table = replace(
        table,
        lower=np.where(cut, age, table.lower),
        upper=np.where(cut, np.inf, table.upper),
        in_service=goes_on,
        cut=table.cut | cut,
        # A reading from later on would give away which units were going to fail.
        rate=np.where(cut, 0.0, table.rate) if table.rate.any() else table.rate,
    ).take(~(table.day > day + SAME_DATE) | coming)
    return replace(table, in_service=table.last & table.in_service)


def read_as_of_now(
    frame: pd.DataFrame, layout: Layout, earliest: float | None = None, *, fleet: bool = False
) -> tuple[Table, Clock]:
    """Read a table. Now is the freeze date, or else the latest of its dates and ``earliest``."""
    table = read_rows(frame, layout, fleet=fleet)
    now = layout.freeze_day
    # In a fleet, a unit with no service yet and a date to come is a shipment. It does not move now.
    coming = fleet & table.first & table.in_service & (table.exit == table.entry)
    if now is None:
        days = table.exit_day[np.isfinite(table.day) & (table.count > 0) & ~coming]
        now = float(days.max(initial=earliest or -np.inf)) if len(days) else earliest
    if now is not None:
        table = as_of(table, now, coming, gaps=layout.repeats)
    return table, Clock(now, layout.unit_days)


def _age_limits(table: Table, frame: pd.DataFrame, layout: Layout) -> Floats:
    column = layout.column(frame, "age_limit", optional=True)
    if column is None or column.dtype.kind not in "iufm":
        return np.full(len(table), np.inf)
    return to_spans(column, layout.unit_days, np.inf)[table.row]


def past_limits(table: Table, frame: pd.DataFrame, layout: Layout) -> tuple[float, float]:
    """The failures past their age limits, and how many the rate within the limits would give."""
    limit = _age_limits(table, frame, layout)
    beyond = table.count @ np.maximum(table.lower - np.maximum(limit, table.entry), 0.0)
    if not beyond:
        return 0.0, 0.0
    within = table.count @ (table.exit - table.entry) - beyond
    late = table.count[table.failed & (table.lower > limit)].sum()
    prompt = table.count[table.failed].sum() - late
    return float(late), float(prompt * beyond / within) if within > 0 else 0.0


def within_cover(table: Table, frame: pd.DataFrame, layout: Layout) -> tuple[Table, float]:
    """Cut survivors off at their age limits if failures plainly stop there. Also say how many."""
    late, expected = past_limits(table, frame, layout)
    if late or expected <= _TELLING_SILENCE:
        return table, 0.0
    limit = _age_limits(table, frame, layout)
    past = ~table.failed & (table.lower > limit * (1 + 1e-9))
    lower = np.where(past, np.maximum(limit, table.entry), table.lower)
    cut = replace(table, lower=lower, in_service=table.in_service & ~past)
    n_cut = float(table.count[past & table.last].sum())
    return cut.take(table.first | ~past | (table.entry < limit)), n_cut


def time_since(table: Table, clock: Clock) -> Floats:
    """The time from each row's end until now: negative for one to come, NaN without a date."""
    if clock.now is None or clock.unit_days is None:
        return np.full(len(table), np.nan)
    return np.asarray((clock.now - table.exit_day) / clock.unit_days)


def with_unseen(table: Table, frame: pd.DataFrame, layout: Layout, clock: Clock) -> Table:
    """Note how long each unit in service has gone on since its row ended."""
    if clock.now is None or not table.dated:
        return table
    column = layout.column(frame, "exit_date", optional=True)
    # An exit date worked out from an age is only as exact as ages are.
    rounding = table.pace if (table.exit % 1 == 0).all() else np.minimum(table.pace, 1.0)
    slack = rounding if column is None else SAME_DATE
    unseen = table.in_service & (clock.now - table.exit_day > slack)
    unflagged = layout.column(frame, "in_service", optional=True) is None
    if unflagged and (clock.unit_days or 0) >= 1:
        # A survivor with today's date and no hour is as fresh as a failure with one.
        unseen &= table.exit_day != np.floor(clock.now)
    if unseen.any() and unflagged:
        refuse(
            frame[layout.label("entry_date")] if column is None else column,
            np.isin(np.arange(len(frame)), table.row[unseen & (table.count > 0)]),
            f"shows a survivor last seen before the freeze date, {date_of(clock.now)},",
            "Add an 'in_service' column: False if it has left the fleet, True if it is still "
            "there.",
        )
    return replace(table, unseen=np.where(unseen, time_since(table, clock), 0.0))


def with_joined(table: Table, frame: pd.DataFrame, layout: Layout, plans: Schedule) -> Table:
    """Let an undated unit that joined new, on a date that has passed, go on until now."""
    if layout.literal or not (plans.joins < 0).any():
        return table
    waited = np.where(np.isnan(table.day) & table.in_service, -plans.joins[table.row], 0.0)
    young = (table.lower > 0) & (table.lower < waited * plans.use_rate[table.row] / 2)
    refuse(
        frame[layout.label("joins")],
        np.isin(np.arange(len(frame)), table.row[young]),
        "has passed, for a unit too young to have served since then,",
        "If its age is as of that date, add the time since. Then leave this cell empty.",
    )
    return replace(table, unseen=np.where((table.lower == 0) & (waited > 0), waited, table.unseen))


def lag(table: Table, clock: Clock) -> Floats:
    """The time that reports have had since each row ended. Undated, a unit left long ago."""
    since = time_since(table, clock)
    undated = np.where(table.in_service, table.unseen, np.inf)
    return np.where(np.isnan(since), undated, np.maximum(since, 0))


def pending(table: Table, clock: Clock, longest_delay: float) -> Bools:
    """Which rows end with a unit leaving, so lately that a report of its failure may yet come."""
    return table.last & ~table.in_service & ~table.failed & (lag(table, clock) < longest_delay)


def straddling(table: Table, day: float) -> float:
    """How many failures without a report date have the day well inside their interval."""
    opens, closes = table.day_at(table.lower), table.exit_day
    # The day on which an interval opens is interpolated, and months differ in length.
    inside = (day - opens > 0.1 * (closes - opens)) & (closes > day + SAME_DATE)
    return float(
        table.count[inside & table.failed & (closes > opens) & np.isnan(table.reported)].sum()
    )


def fleet_table(table: Table, frame: pd.DataFrame, layout: Layout, counted: Bools) -> pd.DataFrame:
    """The user's rows for the units that are ``counted``, as they stood at the freeze date."""
    table = table.take(np.isin(table.unit, table.unit[counted & (table.count > 0)]))
    table = table.take(np.argsort(table.row))
    working = np.isin(table.unit, table.unit[table.in_service])
    rows = frame.iloc[table.row].copy()
    if (layout.freeze_day is None and layout.report_col is None) or not table.dated:
        return rows
    ages = {
        "duration": table.exit,
        "lower": table.lower,
        "upper": np.where(table.failed, table.upper, np.nan),
        "event": table.failed.astype(np.int64),
    }
    for role, value in (ages | {"exit_date": dates_of(table.exit_day)}).items():
        if (column := layout.column(rows, role, optional=True)) is not None:
            rows[column.name] = value
    for role in ["usage"] * layout.usage + ["cost"]:
        # What a later failure cost, or had been used for, was not known at the freeze.
        column = layout.column(rows, role) if role in rows.columns else None
        if column is not None and (role == "usage" or column[~table.cut].isna().all()):
            rows[role] = column.mask(table.cut)
    if not working.all() or layout.column(rows, "in_service", optional=True) is not None:
        rows[layout.label("in_service")] = working
    return rows


def report_days(
    frame: pd.DataFrame, table: Table, group: Ints, known: Bools
) -> tuple[Floats, Floats]:
    """The days of the failure and of the report, for the ``known`` rows.

    A failure in an interval is on its 'failure_date', if it has one there, and else is imputed.
    """
    closes = table.exit_day[known]
    opens = table.opening_day[known]
    if "failure_date" in frame.columns and (opens < closes).any():
        # A column that holds no dates is none of the model's business.
        with suppress(ValueError):
            stated = to_days(frame["failure_date"])[table.row[known]]
            within = (opens <= stated) & (stated <= closes)
            opens, closes = np.where(within, stated, [opens, closes])
    reported = np.maximum(table.reported[known], opens)
    return failure_days(opens, closes, reported, group[known], table.count[known]), reported


def read_reports(
    frame: pd.DataFrame, label: str, table: Table, group: Ints, clock: Clock
) -> tuple[Bools, Floats, Floats]:
    """Which rows have a report, and for those the days of the failure and of the report."""
    column = find_column(frame, label, "reporting_delay")
    known = table.failed & (table.count > 0)
    if not table.dated or clock.now is None or clock.unit_days is None:
        raise ValueError(
            "Estimating reporting_delay needs the failures' dates: give an 'exit_date' or "
            "'entry_date' column, and time_unit=."
        )
    missing = np.isin(np.arange(len(frame)), table.row[known & np.isnan(table.reported)])
    refuse(
        column,
        missing,
        "is missing for a failure",
        "Fill it in, if need be with the failure's date plus a usual delay.",
    )
    if not known.any():
        raise ValueError(
            f"Column {label!r} has no report by the freeze date to estimate delays from."
        )
    return known, *report_days(frame, table, group, known)
