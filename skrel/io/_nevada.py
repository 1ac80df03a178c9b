"""A ship-and-return chart to the standard table."""

from collections.abc import Hashable
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from skrel import _arguments as check
from skrel._inputs import Labels, TableLike
from skrel._typing import Bools, Floats, Ints
from skrel._warn import warn
from skrel.data._columns import as_frame
from skrel.data._values import listing, refuse
from skrel.io._chart_blanks import (
    check_corner,
    check_end_of_cover,
    recorded_columns,
    warn_of_gaps,
    warn_of_zeros_to_come,
)
from skrel.io._chart_layout import Chart, read_chart
from skrel.io._cohorts import (
    TOO_MANY_TO_MISS,
    Calendar,
    Returns,
    ShipAt,
    check_returns,
    cohort_names,
    read_limit,
    ship_delay,
    standard_table,
)
from skrel.io._period_labels import (
    Label,
    as_period,
    by_month,
    is_period,
    ordinals,
    period_ends,
    readings,
    says_age,
)


class _Timing(NamedTuple):
    """A chart in time: its returns, and each cohort's age now and when it was first watched."""

    returns: Returns
    age: Floats
    entry: Floats | None
    calendar: Calendar | None


def _all(labels: list[Label], kind: type) -> bool:
    return all(isinstance(label, kind) for label in labels)


def _refuse_unread(period: pd.Series) -> None:
    remedy = "Write it like 2020-01. If the row is not a cohort, drop it."
    refuse(period, np.array([not is_period(label) for label in period]), "is not a period", remedy)


def _refuse_errors(chart: Chart, order: Ints, watched: Bools) -> None:
    """``watched`` says which cells of the columns ``order`` hold a count."""
    for k, column in zip(order, watched.T, strict=True):
        refuse(
            pd.Series("#N/A", chart.cohorts.index, name=chart.headings[k]),
            chart.errors[:, k] & column,
            "has a spreadsheet error where returns are due",
            "Mend the formula, or write 0 if there were none.",
        )


def _column_ages(chart: Chart, by: str | None) -> Ints | None:
    """The columns' ages, or None if they are periods."""
    ages = [as_period(label) for label in chart.headings]
    numbered = _all(ages, int)
    in_order = sorted(age for age in ages if isinstance(age, int))
    counted = numbered and any(in_order == list(range(k, k + len(ages))) for k in (0, 1))
    if numbered and any(map(says_age, chart.headings)):
        if by == "period":
            raise ValueError(f"The columns {listing(chart.headings)} are ages. Leave out by=.")
        by = "age"
    if by is None and numbered:
        if not _all([as_period(label) for label in chart.cohorts.iloc[:, 0]], int):
            by = "age"
        elif counted:
            raise ValueError(
                "The columns are numbers. Say what they count: by='period' or by='age'."
            )
    if by == "age" and not counted:
        raise ValueError(
            f"Ages must run 1, 2, 3 and so on, unlike the columns {listing(chart.headings)}. "
            "Calendar periods must be written as those of the cohorts are, such as 2020-01."
        )
    return ordinals(ages) if by == "age" else None


def _elapsed(period: pd.Series, headings: list[Hashable]) -> tuple[Ints, Floats | None]:
    """Periods from each cohort's shipment to each column, and their last days if they are dates."""
    candidates = []
    for ships, columns in readings(period, headings):
        dated = _all(ships + columns, pd.Timestamp)
        if not dated and not _all(ships + columns, int):
            continue
        monthly = dated and by_month(columns) and np.ptp(ordinals(columns)) == len(columns) - 1 > 0
        if monthly and not by_month(ships + columns):
            # Beside columns of months, a day of shipment stands for its month.
            ships = list(pd.DatetimeIndex(ships).to_period("M").start_time)
            columns = list(pd.DatetimeIndex(columns).to_period("M").start_time)
        numbers = ordinals(ships + columns)
        elapsed = numbers[len(ships) :] - numbers[: len(ships), None]
        step = np.gcd.reduce(elapsed.ravel()) or 1
        if (np.diff(np.sort(elapsed[0])) == step).all():
            size = max(elapsed.max() // step, 0) + 1 + elapsed.shape[1]
            ends = period_ends(ships + columns, step, size) if dated else None
            candidates.append((elapsed // step, ends))
    if candidates:
        # 01/02/2020 can be read two ways; the right one has the cohorts close to the columns.
        return min(candidates, key=lambda reading: np.abs(reading[0]).max())
    _refuse_unread(period)
    raise ValueError(
        f"The columns {listing(headings)} must be successive periods of the kind in "
        f"{period.name!r}, each once. Add a column of zeros for a period without returns."
    )


def _warn_of_short_start(cells: Floats) -> None:
    """Warn if the first age has far fewer returns than the next two, which are level."""
    if cells.shape[1] < 3:
        return
    first, second, third = np.nansum(cells[~np.isnan(cells[:, 2]), :3], axis=0)
    if (
        second - first > 3.5 * np.sqrt(first + second)
        and third / second < (second / max(first, 1)) ** 0.15
    ):
        warn(
            f"The first age has {first:,.0f} returns where the next two have {second:,.0f} and "
            f"{third:,.0f}, as if it were only part of a period. If it is the period of shipment, "
            "pass ship_at='middle'. It was taken as a whole one, which ship_at='start' confirms."
        )


def _by_period(chart: Chart, ship_at: ShipAt | None, limit: float) -> _Timing:
    elapsed, ends = _elapsed(chart.cohorts.iloc[:, 0], chart.headings)
    order = np.argsort(elapsed[0])
    elapsed, cells = elapsed[:, order], chart.cells[:, order]
    in_ship_period = cells[(elapsed == 0) & ~np.isnan(cells)]
    if ship_at is None and len(in_ship_period) and not in_ship_period.any():
        raise ValueError(
            "No cohort has returns in its own period, though there are zeros there. Pass "
            "ship_at='middle' if units entered service during it, ship_at='start' if on its first "
            "day, or ship_at='end' if not until the next."
        )
    upper = elapsed + 1 - ship_delay(ship_at or ("middle" if len(in_ship_period) else "end"))
    start = max(elapsed[:, 0].max(), 0) + 1 - upper[:, 0]
    check_returns(chart.cohorts, chart.shipped, Returns.of_cells(upper, cells), limit)
    headings = [chart.headings[k] for k in order]
    recorded = recorded_columns(headings, cells, upper, chart.shipped, limit)
    headings, cells, upper = headings[recorded], cells[:, recorded], upper[:, recorded]
    if (upper[:, -1] <= 0).all():
        raise ValueError(
            f"No cohort ships before the last column, {headings[-1]!r}, ends. Check the periods."
        )
    _refuse_errors(chart, order[recorded], (upper > 0) & (upper - 1 < limit))
    check_end_of_cover(cells, upper, chart.shipped, limit)
    warn_of_zeros_to_come(headings, cells, upper, chart.shipped, limit)
    warn_of_gaps(chart.cohorts, headings, cells, upper, chart.shipped, limit)
    unseen = np.nansum(cells[(upper > 1) & (upper <= 2)])
    if ship_at not in (None, "end") and not len(in_ship_period) and unseen > 4 * TOO_MANY_TO_MISS:
        warn(
            f"With ship_at={ship_at!r}, the empty cells of the cohorts' own periods count as "
            f"service without a failure, though the next periods have {unseen:,.0f} returns. If "
            "returns begin only then, pass ship_at='end'. Otherwise fill those cells in."
        )
    if (older := upper[:, 0] > 1).any():
        warn(
            f"Cohort {cohort_names(chart.cohorts[older])} shipped before the returns begin, in "
            f"{headings[0]!r}, and counts only from then (column 'entry'). All its units are taken "
            "to have been working then, which understates the rate by the share that had failed. "
            "Add the earlier returns if you have them, with 0 where there were none."
        )
    calendar = None if ends is None else Calendar(ends, start)
    return _Timing(Returns.of_cells(upper, cells), upper[:, -1], upper[:, 0] - 1, calendar)


def _ages_reached(period: pd.Series, length: Floats, limit: float) -> tuple[Floats, Floats | None]:
    """Each cohort's age now, checked against its date, and the periods' last days if known."""
    misfit = np.zeros(len(length), dtype=bool)
    if sum(isinstance(as_period(label), pd.Timestamp) for label in period) > len(period) / 2:
        _refuse_unread(period)
    for ships, _ in readings(period, []):
        dated = _all(ships, pd.Timestamp)
        if not dated and not _all(ships, int):
            continue
        # Rows of planned sales are empty, so ages are counted from the last row that is not.
        numbers = ordinals(ships)
        newest = np.where(length > 0, numbers, numbers.min() - 1).argmax()
        older = numbers[newest] - numbers
        for step in (1, 3, 12, 7, np.gcd.reduce(older) or 1) if dated else (1,):
            ages = length[newest] + older / step
            wrong = np.clip(ages, 0, limit) != np.minimum(length, limit)
            if not wrong.any() and (ages % 1 == 0).all():
                size = int(ages.max()) + 1
                return ages, period_ends(ships, step, size) if dated and older.any() else None
            # Plain numbers may name lots, which need not be evenly spaced.
            if dated and wrong.any() and (not misfit.any() or wrong.sum() < misfit.sum()):
                misfit = wrong
    remedy = (
        "Write 0 where a period had no returns, and leave empty those still to come. If returns "
        "stop at the end of the warranty, give age_limit=."
    )
    refuse(period, misfit, "does not fit the length of its row", remedy)
    return length, None


def _by_age(chart: Chart, ages: Ints, ship_at: ShipAt | None, limit: float) -> _Timing:
    order = np.argsort(ages)
    delay = ship_delay(ship_at or "start")
    cells = chart.cells[:, order]
    headings = [chart.headings[k] for k in order]
    if np.isnan(cells).all():
        raise ValueError("The chart has no returns in it. Write 0 for a period that had none.")
    check_corner(chart.cohorts.columns[0], cells, chart.shipped, limit)
    position = np.broadcast_to(np.arange(1.0, len(ages) + 1), cells.shape)
    # For a cohort that ships as its period ends, column 1 is the next period, and whole.
    shift = 0.0 if delay == 1 and ages.min() == 1 else delay
    length = (position * ~np.isnan(cells)).max(axis=1)
    reached, ends = _ages_reached(chart.cohorts.iloc[:, 0], length, np.ceil(limit + shift))
    upper = np.where(position <= length[:, None], position - shift, 0.0)
    _refuse_errors(chart, order, upper > 0)
    returns = Returns.of_cells(upper, cells)
    check_returns(chart.cohorts, chart.shipped, returns, limit)
    warn_of_gaps(chart.cohorts, headings, cells, upper, chart.shipped, limit)
    if ship_at is None:
        _warn_of_short_start(cells)
    calendar = None if ends is None else Calendar(ends, reached.max() - reached + delay)
    return _Timing(returns, reached - shift, None, calendar)


def from_nevada(
    chart: TableLike,
    *,
    by: Literal["period", "age"] | None = None,
    period_col: Hashable = None,
    shipped_col: Hashable = None,
    keep: Labels = (),
    ship_at: ShipAt | None = None,
    age_limit: float | None = None,
) -> pd.DataFrame:
    """Convert a ship-and-return (Nevada) chart. Ages in the result are in the chart's periods.

    Parameters
    ----------
    chart : DataFrame
        A row for each cohort: its period, the quantity shipped, and the returns in each period
        (not cumulative), in any order; or a column for each cohort. Totals and footnotes are left
        out. Cohorts later than the last period of returns are planned sales.
    by : {"period", "age"}, optional
        Whether the columns are calendar periods or ages. Needed only if the cohorts' periods are
        plain numbers too. By age, a row ends at its last filled cell, so write 0 for no returns.
    period_col, shipped_col : str, optional
        By default they are told by their contents and headings, or else are the first two columns.
    keep : list of str
        Other columns that describe a cohort, such as its group.
    ship_at : {"start", "middle", "end"}, optional
        When in its period a cohort enters service. By period, the default is "middle" if cohorts
        have returns in their own period, and "end" if those cells are empty. By age it is "start",
        which takes the ages as written; "middle" makes the first column half a period long.
    age_limit : number, optional
        The length of the warranty. Survivors are censored there, because returns stop being seen.

    Returns
    -------
    pandas.DataFrame
        The cohort's columns, ``lower``, ``upper``, ``count``, and with a limit
        ``age_limit`` and ``in_service``. If the periods are dates, also ``in_service``,
        ``entry_date`` and ``exit_date``, which an estimator reads when it has ``time_unit``.
        Planned sales add ``joins``, and cohorts older than the record of returns add ``entry``.

    Examples
    --------
    >>> import pandas as pd
    >>> from skrel.io import from_nevada
    >>> chart = pd.DataFrame({"month": ["2020-01", "2020-02"], "shipped": [100, 120]})
    >>> table = from_nevada(chart.assign(**{"2020-02": [3, None], "2020-03": [5, 2]}))
    >>> table.drop(columns="in_service")
         month  lower  upper  count entry_date  exit_date
    0  2020-01    0.0    1.0      3 2020-01-31 2020-02-29
    1  2020-01    1.0    2.0      5 2020-01-31 2020-03-31
    2  2020-01    2.0    NaN     92 2020-01-31 2020-03-31
    3  2020-02    0.0    1.0      2 2020-02-29 2020-03-31
    4  2020-02    1.0    NaN    118 2020-02-29 2020-03-31
    """
    check.choice("by", by, (None, "period", "age"))
    check.choice("ship_at", ship_at, (None, "start", "middle", "end"))
    limit = read_limit(age_limit)
    parts = read_chart(as_frame(chart, "chart"), period_col, shipped_col, keep)
    if by is not None and parts.by not in (None, by):
        raise ValueError(
            f"The chart has no column of periods, and its shape is that of a chart by {parts.by}. "
            "Leave out by=, or add the periods."
        )
    ages = _column_ages(parts, by or parts.by)
    returns, age, entry, calendar = (
        _by_period(parts, ship_at, limit) if ages is None else _by_age(parts, ages, ship_at, limit)
    )
    return standard_table(parts.cohorts, parts.shipped, age, returns, age_limit, calendar, entry)
