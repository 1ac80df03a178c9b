"""Cohorts and their returns, counted by period, to the standard table."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from skrel import _arguments as check
from skrel._typing import Floats, Ints
from skrel.data._dates import dates_of
from skrel.data._values import listing

ShipAt: TypeAlias = Literal["start", "middle", "end"]
_SHIP_AT = {"start": 0.0, "middle": 0.5, "end": 1.0}
_ADDED = ("lower", "upper", "count", "age_limit", "in_service")
#: No returns where this many were expected has a probability below 1 in 1,000.
TOO_MANY_TO_MISS = 7


class Returns(NamedTuple):
    """Each batch's cohort, its age at the end of the period, and its number."""

    cohort: Ints
    upper: Floats
    number: Floats

    @classmethod
    def of_cells(cls, upper: Floats, cells: Floats) -> "Returns":
        """From a chart, which has a row for each cohort."""
        return cls(np.indices(cells.shape)[0].ravel(), upper.ravel(), np.nan_to_num(cells).ravel())

    def nonzero(self) -> "Returns":
        """Without the empty batches."""
        return Returns(*(column[self.number > 0] for column in self))


def ship_delay(ship_at: ShipAt) -> float:
    """The part of its own period that has passed when a cohort enters service."""
    return _SHIP_AT[check.choice("ship_at", ship_at, _SHIP_AT)]


def read_limit(age_limit: float | None) -> float:
    """The age at which returns stop being seen, which is infinite without a limit."""
    try:
        limit = np.inf if age_limit is None else float(age_limit)
    except (TypeError, ValueError):
        limit = np.nan
    if not limit > 0 or isinstance(age_limit, bool):
        raise ValueError(f"age_limit must be a positive number of periods, not {age_limit!r}.")
    return limit


def cohort_names(cohorts: pd.DataFrame) -> str:
    """The first few cohorts, for a message."""
    rows = cohorts.to_numpy()
    return listing([" ".join(str(v).removesuffix(" 00:00:00") for v in row) for row in rows])


def silent_after(shipped: Floats, age: Floats, returns: Returns) -> float | None:
    """The age at which returns stop, if they stop too abruptly for chance."""
    _, upper, count = returns.nonzero()
    if not len(upper):
        return None
    oldest = float(upper.max())
    exposed = shipped[age >= oldest].sum()
    next_exposed = shipped @ np.clip(age - oldest, 0, 1)
    abrupt = count[upper == oldest].sum() * next_exposed > TOO_MANY_TO_MISS * exposed
    return oldest if abrupt else None


class Calendar(NamedTuple):
    """The last days of successive periods, and where among them each cohort enters service."""

    ends: Floats
    start: Floats

    def dates(self, cohort: Ints, age: Floats) -> NDArray[np.datetime64]:
        """The days on which cohorts reach ages."""
        position = self.start[cohort] + age
        return dates_of(np.floor(np.interp(position, np.arange(len(self.ends)), self.ends)))


def check_returns(cohorts: pd.DataFrame, shipped: Floats, returns: Returns, limit: float) -> None:
    """Refuse returns that cannot have happened."""
    cohort, upper, count = returns.nonzero()
    returned = np.bincount(cohort, count, minlength=len(shipped))
    early, late = upper <= 0, upper - 1 >= limit
    if (over := returned > shipped).any():
        first = over.argmax()
        raise ValueError(
            f"Cohort {cohort_names(cohorts[over])} has more returns than shipments: "
            f"{returned[first]:,.0f} returned of {shipped[first]:,.0f} shipped. Check the "
            "quantities and the labels, and that returns are not running totals."
        )
    if early.any():
        remedy = (
            "If units enter service during their own period, pass ship_at='middle'."
            if (upper[early] == 0).all()
            else "Check the periods. If a chart's columns are ages, head them 1, 2, 3 and so on."
        )
        raise ValueError(
            f"Cohort {cohort_names(cohorts.iloc[np.unique(cohort[early])])} has returns before it "
            f"shipped ({count[early].sum():,.0f} in all). {remedy}"
        )
    if late.any():
        last_part = (
            "Units that ship during a period are covered for part of one more: if these fell in "
            "it and ship_at is 'start', pass ship_at='middle'. "
            if (upper[late] - 1 == limit).all() and limit % 1 == 0
            else ""
        )
        raise ValueError(
            f"Cohort {cohort_names(cohorts.iloc[np.unique(cohort[late])])} has returns after "
            f"age_limit={limit:g} ({count[late].sum():,.0f} in all). {last_part}If all returns are "
            f"recorded up to that age, pass age_limit={upper.max():g}. If these were exceptions, "
            "such as goodwill, leave them out: the units then count as working at the limit."
        )


def standard_table(
    cohorts: pd.DataFrame,
    shipped: Floats,
    age: Floats,
    returns: Returns,
    age_limit: float | None,
    calendar: Calendar | None,
    entry: Floats | None = None,
) -> pd.DataFrame:
    """A row for each batch of returns, and one for each cohort's survivors.

    A cohort of negative ``age`` is yet to ship. ``entry`` is the age from which it was watched.
    """
    limit = read_limit(age_limit)
    planned = age < 0
    entry = np.zeros(len(age)) if entry is None else np.clip(entry, 0, limit)
    added = [*_ADDED, *["joins"] * bool(planned.any()), *["entry"] * bool(entry.any())]
    if taken := [name for name in added if name in cohorts]:
        raise ValueError(f"The result has columns {taken} of its own. Rename those of the input.")
    cohort, upper, count = returns.nonzero()
    returned = np.bincount(cohort, count, minlength=len(shipped))
    rows = np.append(cohort, np.arange(len(shipped)))
    table = cohorts.iloc[rows].assign(
        lower=np.append(np.maximum(upper - 1, 0.0), np.clip(age, 0, limit)),
        upper=np.append(np.minimum(upper, limit), np.full(len(age), np.nan)),
        count=np.append(count, shipped - returned).astype(np.int64),
    )
    if entry.any():
        table = table.assign(entry=entry[rows])
    if planned.any():
        table = table.assign(joins=np.where(planned, -age, np.nan)[rows])
    if age_limit is not None:
        table = table.assign(age_limit=limit, in_service=age[rows] <= limit)
    if calendar is not None and not {"entry_date", "exit_date"} & set(cohorts):
        # A date to come would move the estimator's "now" to it.
        unshipped = np.where(planned[rows], np.nan, 0.0)
        last = table[["lower", "upper"]].max(axis=1).to_numpy()
        table = table.assign(
            in_service=age[rows] <= limit,
            entry_date=calendar.dates(rows, entry[rows] + unshipped),
            exit_date=calendar.dates(rows, last + unshipped),
        )
    table = table.set_axis(table.columns.tolist(), axis=1)
    return table.iloc[np.lexsort((table["lower"], rows))].reset_index(drop=True)
