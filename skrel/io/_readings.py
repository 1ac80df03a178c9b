"""A standard table and its units' dated readings to a table of episodes."""

import sys
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Literal, NamedTuple, cast

import numpy as np
import pandas as pd

from skrel import _arguments as check
from skrel._inputs import FilePath, Labels, TableLike, TimeUnit
from skrel._progress import progress_bar
from skrel._typing import Bools
from skrel._warn import warn
from skrel.data._columns import ROLES, Layout, as_frame, find_column
from skrel.data._labels import as_labels
from skrel.data._table import SAME_DATE, Table, read_rows
from skrel.data._time import unit_days
from skrel.data._values import listing, refuse
from skrel.io._reading_changes import Changes, Columns, Service, Tally, changes_in_frame
from skrel.io._reading_episodes import cut_rows, episode_table, service_of
from skrel.io._readings_files import open_files

if TYPE_CHECKING:
    import dask.dataframe as dd
    import polars as pl

#: Any fleet's readings have these, so they give no warning.
_ORDINARY = ("used", "unchanged", "too late")
_STATUSES = (
    *_ORDINARY,
    *("duplicated", "conflicting", "no such unit", "ambiguous unit", "before entry", "after exit"),
)
#: Estimators would take a signal of such a name for something else.
_STANDARD_NAMES = (*ROLES, "usage", "usage_limit", "mode", "cost", "report_date")


class _Source(NamedTuple):
    """The readings' columns, and what reduces them where they are."""

    labels: list[Hashable]
    changes: Callable[[Columns, Service], Changes]


def _is_a(readings: object, module: str, name: str) -> bool:
    """An isinstance that imports nothing: what was never imported made no table."""
    return module in sys.modules and isinstance(readings, getattr(sys.modules[module], name))


def _open(
    readings: TableLike | FilePath, unit_col: Hashable, date_col: Hashable, signals: Labels
) -> _Source:
    if isinstance(readings, str | PathLike):
        files = open_files(readings, unit_col, date_col, as_labels(signals))
        return _Source(files.labels, files.changes)
    if _is_a(readings, "polars", "LazyFrame"):
        from skrel.io._readings_polars import changes_in_polars

        lazy = cast("pl.LazyFrame", readings)
        return _Source(list(lazy.collect_schema()), partial(changes_in_polars, lazy))
    if _is_a(readings, "dask.dataframe", "DataFrame"):
        from skrel.io._readings_dask import changes_in_dask

        parted = cast("dd.DataFrame", readings)
        return _Source(list(parted.columns), partial(changes_in_dask, parted))
    frame = as_frame(readings, "readings")
    return _Source(list(frame.columns), partial(changes_in_frame, frame))


def _layout(frame: pd.DataFrame, unit_col: Hashable, time_unit: TimeUnit | None) -> Layout:
    """How to read the table. With both dates, the unit of the ages does not matter."""
    find_column(frame, unit_col, "unit_col")
    dates = [label for label in ("entry_date", "exit_date") if label in frame]
    if not dates:
        raise ValueError(
            "Readings are placed by their dates, so the table needs 'entry_date' or 'exit_date', "
            f"or better both. Its columns are {list(frame.columns[:30])}."
        )
    days = unit_days(time_unit or frame.attrs.get("time_unit"))
    if days is None and len(dates) == 1:
        raise ValueError(
            f"The table's only date is {dates[0]!r}, so the unit of its ages is needed too, such "
            "as time_unit='day'."
        )
    return Layout({"unit": unit_col}, unit_days=days or 1.0, repeats=True)


def _read_table(frame: pd.DataFrame, layout: Layout) -> Table:
    """The rows, which must each have a place in the calendar, in the order of their ages."""
    if frame.empty:
        raise ValueError("The table has no rows, so there are no units to join readings to.")
    table = read_rows(frame, layout)
    dates = frame["entry_date" if "entry_date" in frame else "exit_date"]
    position = np.argsort(table.row)
    remedy = "Add units that are yet to join after the readings have been joined."
    refuse(dates, np.isnan(table.day)[position], "has no date of service", remedy)
    backwards = ~table.first & (table.exit_day < np.roll(table.exit_day, 1) - SAME_DATE)
    remedy = "A unit's dates must rise with its ages: give each episode the dates of its own ends."
    refuse(dates, backwards[position], "goes back in time", remedy)
    return table


def _columns(
    available: Sequence[Hashable],
    frame: pd.DataFrame,
    unit_col: Hashable,
    date_col: Hashable,
    signals: Labels,
) -> Columns:
    """Choose among the ``available`` columns of the readings, for a join to the ``frame``."""
    header = pd.DataFrame(columns=pd.Index(list(available)))
    find_column(header, unit_col, "For the readings, reading_unit_col")
    find_column(header, date_col, "For the readings, date_col")
    others = [label for label in available if label not in (unit_col, date_col)]
    chosen = others if signals is None else list(dict.fromkeys(as_labels(signals)))
    for label in chosen:
        find_column(header[others], label, "For the readings, signals")
    if not chosen:
        raise ValueError(
            f"There is no signal to join. Beside the unit and the date, the readings have {others}."
        )
    if taken := [label for label in chosen if label in frame or label in _STANDARD_NAMES]:
        raise ValueError(
            f"The readings have {listing(taken)}, which the table has too, or which is the name of "
            "a standard column. Rename it, or name the other columns in signals=. To add new "
            "readings, join all of them to the table as it was before any were joined."
        )
    return Columns(unit_col, date_col, chosen)


def _count(changes: Changes, too_late: Bools, service: Service) -> dict[str, int]:
    """The number of readings of each status."""
    counts = {status: changes.tally.counts[status] for status in _STATUSES}
    in_service = changes.day >= service.first_day[changes.unit]
    counts["used"] = int((in_service & ~too_late).sum())
    counts["too late"] = int((in_service & too_late).sum())
    counts["unchanged"] = changes.tally.counts["all"] - sum(counts.values())
    return counts


def _account(counts: dict[str, int], tally: Tally) -> str:
    """The tally in words, with what was done about it."""
    shown = ", ".join(f"{status} {count:,}" for status, count in counts.items() if count)
    notes = {
        "no such unit": "The table lacks ids such as "
        f"{listing(tally.strangers) or 'an empty one'}.",
        "ambiguous unit": f"More than one unit could be {listing(tally.ambiguous)}: write the id "
        "exactly as it is in the table, and in the same type.",
        "conflicting": "Of a unit's differing values at the same time, the largest is taken.",
        "before entry": "The last values before a unit's entry hold until its next reading.",
        "after exit": "Readings after a unit's exit are left out: if it was still in service, "
        "bring its row up to date.",
    }
    parts = [f"Not every reading is used. Readings: {sum(counts.values()):,} in all; {shown}."]
    return " ".join(parts + [note for status, note in notes.items() if counts[status]])


def join_readings(
    table: TableLike,
    readings: TableLike | FilePath,
    *,
    signals: Labels = None,
    unit_col: Hashable = "unit",
    reading_unit_col: Hashable = None,
    date_col: Hashable = "date",
    time_unit: TimeUnit | None = None,
    progress: bool | Literal["auto"] = "auto",
) -> pd.DataFrame:
    """Cut a dated standard table into episodes, each with the signals known when it began.

    A new episode begins on each day that ends with other values than the day before. A reading
    never informs a failure on its own day, or in an interval that includes that day. One on a
    survivor's last day makes an episode of no length, which a forecast starts from.

    An empty value keeps the last one known, however old, and is NaN before any. The latest reading
    of a day counts, and of differing values at the same time, the largest.

    ``attrs["readings"]`` counts the readings as "used", "unchanged", "too late" (for the unit's
    failure), "duplicated", "conflicting", "no such unit", "ambiguous unit", "before entry" or
    "after exit". A warning gives the counts if there are any but the first three.

    Parameters
    ----------
    table : DataFrame
        A standard table with ``unit``, and ``entry_date`` or ``exit_date``.
    readings : DataFrame, path, Polars LazyFrame or Dask DataFrame
        A row for each reading, in any order, with the unit's id, the date and the signals. An id
        that is not in the table as written is matched without leading zeros, case, surrounding
        spaces and type. A path is of a file, or of a folder of Parquet or CSV files. Files and
        lazy tables may outgrow memory: they are sorted on disk, and only the changes are kept.
    signals : str or list of str, optional
        The columns to join, which hold numbers or booleans. By default, all the others.
    unit_col, reading_unit_col : str
        The ids in the table, and in the readings if their name differs there.
    date_col : str
        The dates of the readings.
    time_unit : str, optional
        The unit of the table's ages. It is needed only if the table has just one of its dates.
    progress : "auto" or bool
        Show a progress bar. With "auto", only after a few seconds in a terminal or a notebook.

    Returns
    -------
    DataFrame
        The table's columns, ``entry`` and the signals, in the order of unit and age. What tells of
        a row's end, such as ``mode``, ``cost`` or ``usage``, is on its last episode alone.

    Examples
    --------
    >>> table = pd.DataFrame({"unit": ["A"], "duration": 30, "event": 1, "exit_date": "2024-01-31"})
    >>> dates = ["2024-01-01", "2024-01-11", "2024-01-21", "2024-01-31"]
    >>> readings = pd.DataFrame({"unit": "A", "date": dates, "errors": [0, 0, 8, 500]})
    >>> join_readings(table, readings, time_unit="day")
      unit  entry  duration  event  exit_date  errors
    0    A    0.0      20.0      0 2024-01-21     0.0
    1    A   20.0      30.0      1 2024-01-31     8.0
    """
    frame = as_frame(table, "table")
    layout = _layout(frame, unit_col, time_unit)
    rows = _read_table(frame, layout)
    service = service_of(frame, unit_col, rows)
    reading_unit_col = unit_col if reading_unit_col is None else reading_unit_col
    source = _open(readings, reading_unit_col, date_col, signals)
    columns = _columns(source.labels, frame, reading_unit_col, date_col, signals)
    shown = check.choice("progress", progress, ("auto", True, False))
    with progress_bar(str(shown) if shown == "auto" else bool(shown), "join_readings") as report:
        report(2, 0)
        report.stage(f"reducing the readings of {len(service.ids):,} units")
        changes = source.changes(columns, service)
        report.stage(f"cutting the table at {len(changes.day):,} changes")
        report(0, 1)
        episodes, too_late = cut_rows(rows, changes)
        joined = episode_table(frame, layout, rows, episodes)
        report(0, 1)
    unread = np.full(len(columns.signals), np.nan)
    values = np.vstack([changes.values, unread])[episodes.change]
    joined = joined.join(pd.DataFrame(values, columns=pd.Index(columns.signals)))
    counts = _count(changes, too_late, service)
    joined.attrs = {**frame.attrs, "readings": counts}
    if not any(counts.values()):
        warn("The readings have no rows, so every signal is empty. Check where they came from.")
    if any(count for status, count in counts.items() if status not in _ORDINARY):
        warn(_account(counts, changes.tally))
    return joined
