"""The tables of sales and of claims, each read and checked by itself."""

import datetime
import re
from collections.abc import Hashable
from numbers import Real
from os import PathLike
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from skrel._inputs import ColumnName, FilePath, Number, TableLike
from skrel._typing import Bools, Floats
from skrel.data._columns import ROLES, as_frame, find_column
from skrel.data._dates import date_of, to_days
from skrel.data._usage import FIRST_DAY, dummy_readings
from skrel.data._values import DAY, refuse, to_numbers, to_spans, unwrapped
from skrel.io._cells import is_label
from skrel.io._claim_dates import Days, read_days, widened
from skrel.io._files import tidy_heading
from skrel.io._ids import is_blank, refuse_rounded
from skrel.io._tables import read_table

AgeLimit: TypeAlias = (
    Number | datetime.timedelta | np.timedelta64 | pd.offsets.BaseOffset | str | None
)
UsageLimit: TypeAlias = Number | str | None

#: The names that mean something in the result, so that a column of the sales cannot keep one.
_RESERVED = {*ROLES, "usage", "usage_limit", "mode", "cost", "report_date"} - {"group"}
#: Where so many costs are negative, and so many for each that is not, the sign is the other way.
_MANY_CREDITS, _CREDITS_A_CLAIM = 20, 3


class Source(NamedTuple):
    """One of the two tables, and whether its headings were tidied on the way from a file."""

    name: str
    frame: pd.DataFrame
    tidied: bool

    def column(self, label: Hashable, argument: str) -> pd.Series:
        """The column that an argument names."""
        label = tidy_heading(label) if self.tidied else label
        return find_column(self.frame, label, f"For {self.name}, {argument}")

    def optional(self, label: ColumnName, standard: str, argument: str) -> pd.Series | None:
        """The same, but None picks up the standard name if it is there, and False nothing."""
        if label is None and standard in self.frame.columns:
            return self.frame[standard]
        return None if label is None or label is False else self.column(label, argument)


def _read_file(path: FilePath, unit_col: Hashable, date_cols: list[Hashable]) -> pd.DataFrame:
    text = [] if is_label(tidy_heading(unit_col)) else [unit_col]
    frame = read_table(path, text=text)
    # A month written 03.2024 or 2024.03 has been taken for a number.
    floats = frame.select_dtypes(float)
    dotted = [c for c in map(tidy_heading, date_cols) if c in floats and (floats[c] % 1 > 0).any()]
    return read_table(path, text=[*text, *dotted]) if dotted else frame


def open_source(
    table: TableLike | FilePath, name: str, unit_col: Hashable, date_cols: list[Hashable]
) -> Source:
    """Take a table, or read a file with its ids as text."""
    if not isinstance(table, str | PathLike):
        return Source(name, as_frame(table, name), False)
    try:
        frame = _read_file(table, unit_col, date_cols)
    except ValueError as error:
        if str(error).startswith("text names"):
            Source(name, read_table(table), True).column(unit_col, "unit_col")
        if "=" not in str(error):
            raise
        raise ValueError(
            f"In {name}: {error} That is an argument of skrel.io.read_table: read the file with "
            "it, and pass the table."
        ) from None
    return Source(name, frame, True)


def repeated_rows(frame: pd.DataFrame) -> Bools:
    """Which rows equal an earlier one in every column."""
    try:
        return frame.duplicated().to_numpy()
    except (TypeError, NotImplementedError):  # Lists in cells cannot be hashed.
        return frame.astype(str).duplicated().to_numpy()


def _usages(column: pd.Series) -> Floats:
    usage = to_numbers(column)
    remedy = "Correct the reading, or empty it if it is not known."
    refuse(column, (usage < 0) | np.isinf(usage), "is negative or infinite", remedy)
    return usage


def _positive(limit: object, name: str, kinds: str) -> float:
    if isinstance(limit, bool) or not isinstance(limit, Real) or not float(limit) > 0:
        raise ValueError(f"{name} must be {kinds} or a column of sales, not {limit!r}.")
    return float(limit)


class Cover(NamedTuple):
    """Each unit's age limit in days, infinite for none; whether it had no unit, or was a date."""

    days: Floats
    bare: bool
    dated: bool = False


def _age_limits(
    limit: AgeLimit, column: pd.Series | None, sold: Days, start: Floats, unit_days: float
) -> Cover | None:
    if column is not None:
        kind = unwrapped(column).dtype.kind
        if kind != "M":
            return Cover(to_spans(column, unit_days, np.inf) * unit_days, kind != "m")
        ends = read_days(column)[0]
        refuse(column, ends.last < sold.first, "is before the sale", "Give the last day of cover.")
        ends = widened(ends, expected=True) if sold.vague.any() else ends
        days = np.maximum(ends.middle() - start, 0.0)
        return Cover(np.where(np.isnan(days), np.inf, days), False, not ends.vague.any())
    if limit is None:
        return None
    kinds = "a positive number, a Timedelta, an offset such as pandas.DateOffset(years=2)"
    if isinstance(limit, pd.DateOffset) and {"year", "month", "day"} & set(limit.kwds):
        kinds = "an offset in the plural, such as pandas.DateOffset(years=2),"
    elif isinstance(limit, pd.offsets.BaseOffset):
        codes, starts = pd.factorize(start)
        spans = to_days(pd.Series([date_of(day) + limit for day in starts]), np.inf) - starts
        if (spans > 0).all():
            return Cover(np.append(spans, np.inf)[codes], False)
    elif isinstance(limit, datetime.timedelta | np.timedelta64):
        uneven = isinstance(limit, np.timedelta64) and np.datetime_data(limit.dtype)[0] in "MY"
        if not uneven and (span := pd.Timedelta(limit) / DAY) > 0:
            return Cover(np.full(len(start), span), False)
    else:
        return Cover(np.full(len(start), _positive(limit, "age_limit", kinds) * unit_days), True)
    raise ValueError(f"age_limit must be {kinds} or a column of sales, not {limit!r}.")


def _usage_limits(limit: UsageLimit, column: pd.Series | None, size: int) -> Floats | None:
    if column is not None:
        return to_spans(column, None, np.inf)
    if limit is None:
        return None
    return np.full(size, _positive(limit, "usage_limit", "a positive number"))


def _usage_rates(
    usage: pd.Series | None, dates: pd.Series | None, sold: Days, freeze: float
) -> tuple[Floats | None, Floats]:
    """Usage a day, and the dummy readings. One from too soon after the sale gives no rate."""
    if usage is None:
        return None, np.zeros(0)
    readings = _usages(usage)
    start = sold.middle(freeze)
    read_on = Days(*np.full((2, len(start)), freeze))
    if dates is not None:
        read_on = read_days(dates)[0]
        undated = np.isnan(read_on.first) & (readings > 0) & (start <= freeze)
        refuse(dates, undated, "is missing", "Give the date of each reading, or empty the reading.")
    age = read_on.middle() - start
    dummy = dummy_readings(readings, age)
    telling = ~dummy & (age > np.maximum(FIRST_DAY, sold.spread + read_on.spread))
    return readings / np.where(telling, age, np.nan), readings[dummy]


def _days_of_sale(dates: pd.Series, freeze: float, by_month: bool) -> Days:
    """Sales may really be on the first of each month, unless the claims are ``by_month`` too."""
    days = read_days(dates)[0]
    days = widened(days, expected=True) if by_month else days
    start = days.first
    if not (start <= freeze).any():
        raise ValueError(
            f"No unit of sales has a {dates.name!r} by freeze_date, {date_of(freeze).date()}. "
            "Check both."
        )
    # Some makers learn the date only from a claim, and then the undated units are the survivors.
    if (undated := np.isnan(start)).sum() >= max(20, len(start) / 4):
        remedy = (
            "So many may not all be unsold, and leaving out units in service inflates the failure "
            "rate. Estimate their dates, as from the build date plus the usual wait. Or, if they "
            f"are stock, pass sales.dropna(subset=[{dates.name!r}])."
        )
        refuse(dates, undated, "is missing", remedy)
    return days


def _other_columns(frame: pd.DataFrame, read: list[pd.Series | None]) -> pd.DataFrame:
    others = frame.drop(columns=[column.name for column in read if column is not None])
    clashes = [label for label in others.columns if label in _RESERVED]
    if "count" in clashes and (others["count"] == 1).all():
        clashes.remove("count")
    if clashes:
        raise ValueError(
            f"sales has the columns {clashes}, whose names have another meaning in the standard "
            "table. Rename or drop them, as in "
            f"sales.rename(columns={{{clashes[0]!r}: 'sales_{clashes[0]}'}})."
            + " A row of sales is one unit: for quantities, use from_shipments."
            * ("count" in clashes)
            + " A column of the dates on which units left service can be given as age_limit."
            * bool({"leaves", "exit_date"} & set(clashes))
        )
    return others


class Sales(NamedTuple):
    """A row for each distinct unit, sold or not. ``start`` is a whole day, or NaN for stock.

    It is one of the ``days`` on which the sale can have been. ``dummies`` are readings left out.
    """

    unit: pd.Series
    days: Days
    start: Floats
    cover: Cover | None
    usage_limit: Floats | None
    usage_rate: Floats | None
    dummies: Floats
    others: pd.DataFrame


def read_sales(
    source: Source,
    *,
    freeze: float,
    by_month: bool,
    unit_days: float,
    age_limit: AgeLimit,
    usage_limit: UsageLimit,
    unit_col: Hashable,
    start_date_col: Hashable,
    usage_col: ColumnName,
    usage_date_col: ColumnName,
) -> Sales:
    """Check the sales, and take a row that is there twice only once."""
    unit = source.column(unit_col, "unit_col")
    refuse(unit, is_blank(unit), "of sales is missing", "Give every unit an id of its own.")
    refuse_rounded(unit)
    if (twice := unit.duplicated(keep=False).to_numpy(copy=True)).any():
        twice[twice] = repeated_rows(source.frame[twice])
        source = source._replace(frame=source.frame[~twice])
        unit = unit[~twice]
        remedy = (
            "Keep one row for each unit. If its age runs on through a resale, that is the first "
            f"sale: sort by date, then use sales.drop_duplicates({unit.name!r}). If they are "
            "different units, give each its own id in both tables."
        )
        refuse(unit, unit.duplicated(keep=False), "of sales has a unit more than once", remedy)
    dates = source.column(start_date_col, "start_date_col")
    days = _days_of_sale(dates, freeze, by_month)
    start = days.middle(freeze)
    ages, usages = (
        source.optional(limit, name, name) if limit is None or isinstance(limit, str) else None
        for limit, name in ((age_limit, "age_limit"), (usage_limit, "usage_limit"))
    )
    usage = source.optional(usage_col, "usage", "sales_usage_col")
    read_on = source.optional(usage_date_col, "usage_date", "usage_date_col")
    if usage is None and usage_date_col not in (None, False):
        raise ValueError("usage_date_col dates the sales' readings: name them in sales_usage_col.")
    # A limit under a name of the user's own stays as well, for by=.
    limits = [c for c in (ages, usages) if c is not None and c.name in _RESERVED]
    read = [unit, dates, *limits, usage, None if usage is None else read_on]
    return Sales(
        unit,
        days,
        start,
        _age_limits(age_limit, ages, days, start, unit_days),
        _usage_limits(usage_limit, usages, len(start)),
        *_usage_rates(usage, read_on, days, freeze),
        _other_columns(source.frame, read),
    )


class Claims(NamedTuple):
    """A row for each claim. ``days`` are those on which it can have failed.

    ``details`` has those of mode, usage, cost and report_date (a day) that were given, and
    ``content`` all but the id, so that duplicates can be told.
    """

    unit: pd.Series
    days: Days
    details: pd.DataFrame
    content: pd.DataFrame

    @property
    def day(self) -> Floats:
        """The day of the failure, or the first of its month."""
        return self.days.first

    def detail(self, name: str) -> Floats:
        """One of the numeric details, all NaN if it was not given."""
        if name not in self.details:
            return np.full(len(self.day), np.nan)
        return self.details[name].to_numpy(float)


def _with_minus(cell: object) -> object:
    """Among costs, (50) and 50- can only be credits, with or without their cents."""
    if isinstance(cell, str) and (credit := re.fullmatch(r"\(([\d.,]+)\)|([\d.,]*\d)-", cell)):
        return f"-{credit[1] or credit[2]}"
    return cell


def _costs(column: pd.Series) -> Floats:
    if column.dtype.kind in "OU":
        cells = [_with_minus(cell) for cell in column]
        column = pd.Series(cells, column.index, object, column.name)
    cost = to_numbers(column)
    refuse(column, np.isinf(cost), "is infinite", "Correct it, or empty it if it is not known.")
    credits, charges = (cost < 0).sum(), (cost > 0).sum()
    if not charges or credits >= max(_MANY_CREDITS, _CREDITS_A_CLAIM * charges):
        remedy = "That is a credit against a claim. If the claims are so written, change the sign."
        refuse(column, cost < 0, "is negative", remedy)
    return cost


def _modes(column: pd.Series) -> Floats | pd.Categorical:
    """A categorical column keeps the parts that have not failed."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        names = column.cat.categories
        return pd.Categorical(column.cat.remove_categories(names[is_blank(names.to_series())]))
    return np.where(is_blank(column), np.nan, column.to_numpy(object))


def _report_days(column: pd.Series, failed: Days) -> tuple[Floats, Floats]:
    """Each report's day, which is the last of its month if it has none; and its time as given."""
    days, times = read_days(column)
    # Reports may really be booked on one day of each month, but not before the failure.
    if failed.vague.any() or (days.last < failed.first).any():
        days = widened(days, expected=bool(failed.vague.any()))
    return days.last, times


def read_claims(
    source: Source, unit_col: Hashable, failure_date_col: Hashable, details: dict[str, ColumnName]
) -> Claims:
    """Check the claims. ``details`` holds the ``*_col`` arguments of the optional columns."""
    unit = source.column(unit_col, "unit_col (or claim_unit_col)")
    refuse_rounded(unit)
    dates = source.column(failure_date_col, "failure_date_col")
    days, times = read_days(dates)
    days = widened(days)
    remedy = (
        "Fill it in, if need be with the date of the repair or the report. Without the claim, the "
        "unit would count as working."
    )
    refuse(dates, np.isnan(times), "is missing", remedy)
    columns = {
        name: column
        for name in ("usage", "mode", "cost", "report_date")
        if (column := source.optional(details[name], name, f"{name}_col")) is not None
    }
    values = pd.DataFrame(index=range(len(times)))
    for name, reader in {"usage": _usages, "mode": _modes, "cost": _costs}.items():
        if name in columns:
            values[name] = reader(columns[name])
    read = [unit.name, dates.name, *(column.name for column in columns.values())]
    content = [pd.DataFrame(times), values.copy(), source.frame.drop(columns=read)]
    if "report_date" in columns:
        values["report_date"], report_times = _report_days(columns["report_date"], days)
        content.append(pd.DataFrame(report_times))
    content = [part.reset_index(drop=True) for part in content]
    return Claims(unit, days, values, pd.concat(content, axis=1, ignore_index=True))
