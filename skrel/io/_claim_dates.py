"""Dates of sales and claims that may name a month, or another period, and not a day."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from skrel._typing import Bools, Floats, Ints
from skrel.data._dates import dates_of, parse_month, to_days
from skrel.data._values import unwrapped

#: So many claims, of so many months, are on one day of the month by a convention and not by design.
_MANY_DATES, _SEVERAL_MONTHS = 20, 3
#: Months and quarters are written in no more characters, as in "September 2024".
_LONGEST_NAME = 15
#: Every whole date with a four-digit year, in digits, matches this.
_HAS_DAY = re.compile(r"\d+\D+\d+\D+\d|\d{8}")


class Days(NamedTuple):
    """The first and the last whole day that each date can be. Both are NaN for an empty cell."""

    first: Floats
    last: Floats

    @property
    def spread(self) -> Floats:
        """The days from the first to the last: 0 for an exact date."""
        return self.last - self.first

    @property
    def vague(self) -> Bools:
        """Which dates lack their day."""
        return self.last > self.first

    def middle(self, freeze: float = np.inf) -> Floats:
        """The whole day in the middle of those up to the freeze."""
        return np.floor((self.first + np.clip(freeze, self.first, self.last)) / 2)

    def take(self, rows: Ints | Bools) -> "Days":
        """Some of the dates."""
        return Days(self.first[rows], self.last[rows])


def _period_named(cell: object) -> pd.Period | None:
    """The month or quarter that a cell spells, if it has no day."""
    if isinstance(cell, pd.Period):
        return cell
    text = str(cell).strip().lower().removesuffix(".0")
    # As a number, 2024.1 is October as well as January.
    if len(text) > _LONGEST_NAME or _HAS_DAY.search(text) or re.fullmatch(r"\d{4}\.1", text):
        return None
    if (first := parse_month(text)) is None:
        return None
    return first.to_period("Q" if re.search(r"q\d", text) else "M")


def _day(date: pd.Timestamp) -> float:
    return float(date.to_datetime64().astype("datetime64[D]").astype(np.int64))


def read_days(column: pd.Series) -> tuple[Days, Floats]:
    """The days that each cell can be, and the first of them with any time of day."""
    column = unwrapped(column)
    if column.dtype.kind != "M":
        codes, distinct = pd.factorize(column)
        periods = [_period_named(cell) for cell in distinct]
        if any(period is not None for period in periods):
            ends = [
                (np.nan, np.nan) if p is None else (_day(p.start_time), _day(p.end_time))
                for p in [*periods, None]
            ]
            first, last = np.array(ends)[codes].T
            exact = to_days(column.astype(object).mask(np.isfinite(first)))
            days = Days(np.fmin(first, np.floor(exact)), np.fmax(last, np.floor(exact)))
            return days, np.fmin(first, exact)
    exact = to_days(column)
    return Days(np.floor(exact), np.floor(exact)), exact


def months_of(days: Floats) -> Days:
    """The whole month of each day."""
    known = np.isfinite(days)
    month = dates_of(np.where(known, days, 0.0)).astype("datetime64[M]")
    first, after = ((month + k).astype("datetime64[D]").astype(np.int64) for k in (0, 1))
    return Days(np.where(known, first, np.nan), np.where(known, after - 1, np.nan))


def widened(days: Days, *, expected: bool = False) -> Days:
    """Whole months, if the dates are all on the same day of theirs, or all on the last.

    Databases and spreadsheets store a month so. Few dates show it if that is ``expected``.
    """
    known = days.first[np.isfinite(days.first)]
    distinct = np.unique(known)
    many = len(known) >= _MANY_DATES and len(distinct) >= _SEVERAL_MONTHS
    if days.vague.any() or len(distinct) < 2 or not (many or expected):
        return days
    months = months_of(distinct)
    alike = np.ptp(distinct - months.first) == 0 or (distinct == months.last).all()
    return months_of(days.first) if alike else days
