"""Contract dates to the standard table."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import pandas as pd

from skrel import _arguments as check
from skrel._inputs import ColumnName, DateLike, TableLike, TimeUnit
from skrel._typing import Floats
from skrel._warn import warn
from skrel.data._columns import Layout, as_frame, find_column
from skrel.data._dates import by_freeze, dates_of, day_of, to_days
from skrel.data._time import unit_days
from skrel.data._values import refuse
from skrel.preprocessing._base import ColumnAdder

#: Day 0 or 1 of Excel, Access and SQL Server, as days since 1970: what they make of an empty date.
_ZERO_DATES = (-25_569, -25_568, -25_567)
_END = r"(?i)(?<![a-z])(end|expir[a-z]*)[\W_]?(date|dt)|(warranty|contract|cover)[\W_]?(end|expir)"


def _days(column: pd.Series) -> Floats:
    days = to_days(column)
    return np.where(np.isin(days, _ZERO_DATES), np.nan, days)


@dataclass(kw_only=True, eq=False, repr=False)
class DatesToAges(ColumnAdder):
    """Add the standard columns to a table of start, failure and end dates.

    A failure counts if it is dated by the freeze date and by the end of the contract, at any time
    on those days. A date such as 9999-12-31 or 1900-01-01 is taken for an empty one. The columns
    added are ``duration``, ``event``, ``entry_date``, ``exit_date``, ``in_service``, ``age_limit``
    and ``joins``. A unit that starts after the freeze date is a future shipment, with no dates.

    Parameters
    ----------
    freeze_date : date
        The date up to which the failures are known.
    start_date_col : str
        The date on which each unit entered service.
    failure_date_col : str
        The date of failure, empty for a survivor. A fleet to forecast may lack the column.
    end_date_col : str, optional
        The date on which the contract ends, empty if it does not. None picks up "end_date" if the
        table has it, and False turns that off.
    time_unit : str
        The unit of the ages. Give the estimator the same.
    same_day : {"error", "half"}
        A failure on its start date has age 0, and so no likelihood. "half" gives it half a day.

    Examples
    --------
    >>> import pandas as pd
    >>> from skrel.preprocessing import DatesToAges
    >>> sales = pd.DataFrame({"start_date": "2020-01-01", "failure_date": ["2020-02-01", None]})
    >>> DatesToAges(freeze_date="2020-12-31").fit_transform(sales)[["duration", "event"]]
       duration  event
    0      31.0      1
    1     365.0      0
    """

    freeze_date: DateLike | None = None
    start_date_col: Hashable = "start_date"
    failure_date_col: Hashable = "failure_date"
    end_date_col: ColumnName = None
    time_unit: TimeUnit = "day"
    same_day: Literal["error", "half"] = "error"

    def _added(self) -> list[str]:
        return ["duration", "event", "entry_date", "exit_date", "in_service", "age_limit", "joins"]

    def fit(self, X: TableLike, y: object = None) -> Self:
        """Check that the table has the columns."""
        frame = as_frame(X)
        if self.failure_date_col == self.start_date_col:
            raise ValueError("failure_date_col and start_date_col must name different columns.")
        others = frame[:0].drop(columns=self.start_date_col, errors="ignore")
        find_column(others, self.failure_date_col, "failure_date_col")
        picked_up = self.end_date_col is None and "end_date" in frame
        self.end_date_col_ = "end_date" if picked_up else self.end_date_col
        ends = [c for c in others if c != self.failure_date_col and re.search(_END, str(c))]
        if self.end_date_col_ is None and ends:
            warn(
                f"Column {ends[0]!r} is not used, so no contract ends. Pass end_date_col="
                f"{ends[0]!r} to use it, or end_date_col=False if it means something else."
            )
        return self._remember(frame)

    def _values(self, frame: pd.DataFrame) -> list[Floats]:
        now = day_of(self.freeze_date, "freeze_date")
        days_per_unit = unit_days(self.time_unit or "?")
        column = find_column(frame, self.start_date_col, "start_date_col")
        start = by_freeze(_days(column), now, days_per_unit)
        remedy = "Fill the dates in, use another start column, or give ages in 'duration' instead."
        refuse(column, np.isnan(start), "is missing", remedy)

        def after_start(column: pd.Series | None) -> Floats:
            if column is None:
                return np.full(len(frame), np.inf)
            days = np.nan_to_num(_days(column), nan=np.inf)
            # A date with no time of day may be later than a start that has one.
            days = np.where(days == np.floor(start), start, days)
            remedy = (
                "Check the dates. For a two-digit year, give read_table latest_year=, or missing= "
                "if it stands for no end."
            )
            refuse(column, days < start, f"is before {self.start_date_col!r}", remedy)
            return days

        failure = after_start(frame.get(self.failure_date_col))
        ends = Layout({"end_date": False if self.end_date_col_ is None else self.end_date_col_})
        end = after_start(ends.column(frame, "end_date"))
        failure = by_freeze(failure, now, days_per_unit)
        # A contract that ends on a date covers the whole of that day.
        failure = np.where((np.floor(failure) == end) & ((days_per_unit or 1) >= 1), end, failure)
        failed = failure <= np.minimum(end, now)
        waiting = start > now
        last = np.where(failed, failure, np.clip(now, start, end))
        instant = failed & (last == start)
        if check.choice("same_day", self.same_day, ("error", "half")) == "error" and instant.any():
            remedy = "Pass same_day='half' to give such a failure an age of half a day."
            refuse(frame[self.failure_date_col], instant, "equals the start date", remedy)
        return [
            (last - start + instant / 2) / days_per_unit,
            failed.astype(int),
            dates_of(np.where(waiting, np.nan, start)),
            dates_of(np.where(waiting, np.nan, last)),
            ~failed & (end > now),
            (end - start) / days_per_unit,
            np.maximum(start - now, 0) / days_per_unit,
        ]
