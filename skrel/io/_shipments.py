"""Separate tables of shipments and of returns to the standard table."""

import re
from collections.abc import Hashable
from typing import Literal

import numpy as np
import pandas as pd

from skrel import _arguments as check
from skrel._inputs import ColumnName, DateLike, Labels, TableLike
from skrel._typing import Floats
from skrel._warn import warn
from skrel.data._columns import as_frame, find_column
from skrel.data._dates import to_date, to_dates, to_days
from skrel.data._labels import as_labels, distinct_rows
from skrel.data._values import listing, refuse, to_counts
from skrel.io._cohorts import (
    Calendar,
    Returns,
    ShipAt,
    check_returns,
    read_limit,
    ship_delay,
    silent_after,
    standard_table,
)

_FREQUENCIES = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}
_COUNTING = {
    *("quantity", "quantities", "qty", "count", "cnt", "units", "pieces", "pcs", "n", "menge"),
    *("anzahl", "returned", "returns", "failed", "failures", "claims", "frequency", "freq"),
}
_QUALIFYING = {"return", "ret", "failure", "claim", "rma", "number", "num", "no", "of", "total"}
_SHIPPING = {"shipped", "ship", "shipment", "shipments", "sold", "sales"}
_NOT_A_COUNT = {
    "rma",
    *("id", "serial", "sn", "code", "no", "number", "lot", "batch", "zip", "cost", "price", "age"),
    *("days", "hours", "miles", "mileage", "km", "year", "month", "week", "duration", "event"),
    *("unit", "group", "model", "unnamed", "index", "order"),
}


def _words(label: Hashable) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", str(label)).lower()))


def _could_count(column: pd.Series) -> bool:
    if column.dtype.kind not in "iuf" or column.isna().any():
        return False
    return bool(((column % 1 == 0) & (column >= 0)).all() and (column != 1).any())


def _returned(
    back: pd.DataFrame, label: ColumnName, quantity_col: Hashable, used: list[Hashable]
) -> Floats:
    """The number of units in each row of returns."""
    if label is False:
        return np.ones(len(back))
    if label is not None:
        return to_counts(find_column(back, label, "return_quantity_col"))
    others = {name: _words(name) for name in back if name not in used}
    named = [
        n for n, words in others.items() if words & _COUNTING and words <= _COUNTING | _QUALIFYING
    ]
    if quantity_col in back:
        # Joined to the shipments, the returns carry their quantity too.
        rivals = [n for n in named if n != quantity_col and _words(quantity_col) & _SHIPPING]
        named = [quantity_col, *rivals]
    if len(named) > 1:
        raise ValueError(
            f"The returns' quantity could be any of the columns {listing(named)}. Name it with "
            "return_quantity_col=, or pass return_quantity_col=False if each row is one return."
        )
    if named:
        return to_counts(back[named[0]])
    if unused := [
        n for n, words in others.items() if not words & _NOT_A_COUNT and _could_count(back[n])
    ]:
        warn(
            f"Each row of returns was counted as one unit, and column {listing(unused)} was not "
            "used. If it is the number returned, name it with return_quantity_col=; "
            "return_quantity_col=False confirms one a row."
        )
    return np.ones(len(back))


def from_shipments(
    shipments: TableLike,
    returns: TableLike,
    *,
    freeze_date: DateLike,
    period: Literal["day", "week", "month", "quarter", "year"] = "month",
    ship_date_col: Hashable = "ship_date",
    return_date_col: Hashable = "return_date",
    quantity_col: Hashable = "quantity",
    return_quantity_col: ColumnName = None,
    keep: Labels = (),
    ship_at: ShipAt = "middle",
    age_limit: float | None = None,
) -> pd.DataFrame:
    """Convert separate tables of shipments and of returns. Ages in the result are in ``period``.

    Parameters
    ----------
    shipments : DataFrame
        Ship dates and quantities.
    returns : DataFrame
        Ship dates, return dates and quantities. Without the quantity, each row is one return.
    freeze_date : date
        The last day of the last period whose returns are all in. Anything later is not used.
    period : {"day", "week", "month", "quarter", "year"}
        What dates are rounded to. Weeks end on Sunday.
    ship_date_col, return_date_col, quantity_col : str
        The columns.
    return_quantity_col : str or False, optional
        The returns' quantity. By default ``quantity_col``, or else the one column with a name such
        as "returned" or "qty". False makes each row one return.
    keep : list of str
        Columns of both tables that, with the period of shipment, define a cohort.
    ship_at : {"start", "middle", "end"}
        When in its period a cohort is taken to enter service.
    age_limit : number, optional
        As in :func:`from_nevada`, whose result this shares.
    """
    frequency = _FREQUENCIES[check.choice("period", period, _FREQUENCIES)]
    delay = ship_delay(ship_at)
    keep = as_labels(keep)
    limit = read_limit(age_limit)
    freeze = to_date(freeze_date, "freeze_date").normalize()
    now = freeze.to_period(frequency)
    if now.end_time.normalize() != freeze:
        raise ValueError(
            f"freeze_date must end a {period}, or a part of one would count as a whole: use "
            f"{(now - 1).end_time.date()}."
        )

    def periods(frame: pd.DataFrame, label: Hashable, argument: str) -> pd.Series:
        column = find_column(frame, label, argument)
        dates = to_dates(column)
        remedy = (
            "Fill in the date, with an estimate if need be. Remove a row only if it is not a "
            "return: the unit then counts as working."
            if frame is back
            else "Fill in the date, with an estimate if need be. Remove a row only if it has not "
            "shipped."
        )
        refuse(column, dates.isna(), "is missing", remedy)
        return dates.dt.to_period(frequency)

    def keys(frame: pd.DataFrame) -> pd.DataFrame:
        columns = {label: find_column(frame, label, "keep").array for label in keep}
        shipped = periods(frame, ship_date_col, "ship_date_col").array
        return pd.DataFrame({ship_date_col: shipped, **columns})

    sent, back = as_frame(shipments, "shipments"), as_frame(returns, "returns")
    cohort, cohorts = distinct_rows(pd.concat([keys(sent), keys(back)], ignore_index=True))
    quantity = to_counts(find_column(sent, quantity_col, "quantity_col"))
    shipped = np.bincount(cohort[: len(sent)], quantity, len(cohorts))
    used = [ship_date_col, return_date_col, *keep]
    count = _returned(back, return_quantity_col, quantity_col, used)
    start = pd.PeriodIndex(cohorts[ship_date_col]).asi8
    end = pd.PeriodIndex(periods(back, return_date_col, "return_date_col")).asi8
    origin = cohort[len(sent) :]
    batches = pd.Series(count * (end <= now.ordinal)).groupby([origin, end - start[origin]]).sum()
    batch_cohort, elapsed = (batches.index.get_level_values(k).to_numpy() for k in range(2))
    returned = Returns(batch_cohort, elapsed + 1 - delay, batches.to_numpy())
    first = start.min(initial=now.ordinal)
    age = now.ordinal - start + 1 - delay
    check_returns(cohorts, shipped, returned, limit)
    if (oldest := silent_after(shipped, np.minimum(age, limit), returned)) is not None:
        warn(
            f"Returns are frequent up to age {oldest:g}, and there are none after it. If the "
            f"warranty ends there, give age_limit={max(int(oldest), 1)}: otherwise the silence "
            "counts as survival."
        )
    span = pd.PeriodIndex.from_ordinals(np.arange(first - 1, now.ordinal + 1), freq=frequency)
    calendar = Calendar(to_days(span.end_time.normalize().to_series()), start - first + delay)
    table = standard_table(cohorts, shipped, age, returned, age_limit, calendar)
    return table[table[ship_date_col] <= now].reset_index(drop=True)
