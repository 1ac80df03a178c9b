"""Single columns to arrays, with errors that name the column, the rows and the remedy."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas.api import types

from skrel._typing import Bools, Floats, Ints
from skrel.data._numbers import SPREADSHEET_ERROR, currency_of, parse_number

_SHOWN = 5
_YES = {"1", "1.0", "true", "yes", "y"}
_NO = {"0", "0.0", "false", "no", "n"}
_FAILED = _YES | {"f", "fail", "failed", "failure"}
_SURVIVED = _NO | {"s", "c", "suspended", "suspension", "censored", "survived", "survivor"}
DAY = np.timedelta64(1, "D")


def listing(values: Sequence[object] | Ints, total: int | None = None) -> str:
    """The first few values, and how many more there are."""
    shown = [repr(v.item() if isinstance(v, np.number | np.str_) else v) for v in values[:_SHOWN]]
    more = (len(values) if total is None else total) - len(shown)
    return ", ".join(shown) + (f" and {more:,} more" if more else "")


def refuse(column: pd.Series, bad: Bools | pd.Series, problem: str, remedy: str) -> None:
    """Raise a ValueError if any row is ``bad``."""
    rows = np.flatnonzero(bad)
    if not len(rows):
        return
    first = rows[:_SHOWN]
    where = (
        f"index {listing(list(column.index[first]), len(rows))}"
        if column.index.is_unique
        else f"position {listing(first, len(rows))}"
    )
    values = column.iloc[first].dropna().tolist()
    if values:
        where += f"; found {listing(values)}"
    plural = "s" if len(rows) > 1 else ""
    raise ValueError(
        f"Column {column.name!r} {problem} in {len(rows):,} row{plural} ({where}). {remedy}"
    )


def unwrapped(column: pd.Series) -> pd.Series:
    """Unwrap categories, Arrow types and objects, so that the dtype says what the values are."""
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "mM":
        import pyarrow

        plain = pyarrow.array(column).to_pandas(date_as_object=False)
        return pd.Series(plain.array, column.index, name=column.name)
    if isinstance(column.dtype, pd.CategoricalDtype | pd.ArrowDtype) and column.dtype.kind == "O":
        column = column.astype(object)
    if column.dtype != object:
        return column
    if types.infer_dtype(column) == "decimal":
        return column.where(column.notna(), np.nan).astype(float)
    return column.infer_objects()


def refuse_spreadsheet_errors(column: pd.Series, unread: Bools | pd.Series) -> None:
    """Raise if any of the ``unread`` cells is a spreadsheet's error or an uncalculated formula."""
    bad = np.array(unread, dtype=bool)
    texts = [str(cell).strip() for cell in column[bad]]
    bad[bad] = [text[:1] == "=" or bool(SPREADSHEET_ERROR.fullmatch(text)) for text in texts]
    remedy = (
        "Correct or recalculate it in the spreadsheet, and save again. Empty the cell only if it "
        "truly has no value: a failure with no age or date counts as a survivor."
    )
    refuse(column, bad, "has a spreadsheet error or a formula with no value", remedy)


def _spelled_numbers(column: pd.Series, blank: pd.Series) -> Floats:
    """Read text that has currency, thousands separators or decimal commas."""
    cells = column.astype(object).where(~blank, np.nan)
    texts = {cell for cell in cells if isinstance(cell, str)}
    if len(signs := {currency_of(text) for text in texts} - {None}) > 1:
        problem = f"mixes the currencies {sorted(map(str, signs))}"
        refuse(column, ~blank, problem, "Convert the amounts to one currency.")

    def read(decimal: str) -> Floats:
        values = {text: parse_number(text.strip(), decimal) for text in texts}
        numbers = cells.map(lambda cell: values[cell] if isinstance(cell, str) else cell)
        return pd.to_numeric(numbers, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)

    best, other = sorted(map(read, ".,"), key=lambda values: int(np.isnan(values).sum()))
    unread = np.isnan(best) & ~blank.to_numpy()
    refuse_spreadsheet_errors(column, unread)
    remedy = (
        "Write a plain number there, with no unit or remark, and one decimal mark throughout. A "
        "mark for no value must be emptied, which read_table does with missing=."
    )
    refuse(column, unread, "is not a number", remedy)
    if (np.isnan(other) == np.isnan(best)).all():
        remedy = (
            "If the mark groups thousands, delete it, as in .str.replace(',', ''). If it is the "
            "decimal mark, write a point, as in .str.replace(',', '.')."
        )
        refuse(column, (best != other) & ~np.isnan(best), "can be read as two numbers", remedy)
    return best


def to_numbers(column: pd.Series) -> Floats:
    """Floats, with NaN where the column is empty."""
    column = unwrapped(column)
    if column.isna().all():
        return np.full(len(column), np.nan)
    if column.dtype.kind in "mM":
        refuse(column, column.notna(), "holds dates or time spans", "Give plain numbers.")
    if types.is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    blank = column.isna() | (column.astype(str).str.strip() == "")
    if (numbers.isna() & ~blank).any():
        return _spelled_numbers(column, blank)
    return numbers.to_numpy(dtype=float, na_value=np.nan, copy=True)


def to_spans(column: pd.Series, unit_days: float | None, default: float | None = None) -> Floats:
    """Ages or times that are not negative. Empty cells take ``default``, or are an error."""
    column = unwrapped(column)
    if column.dtype.kind == "M":
        remedy = "Give ages: skrel.preprocessing.DatesToAges makes them from dates."
        refuse(column, column.notna(), "holds dates", remedy)
    if column.dtype.kind == "m":
        if unit_days is None:
            remedy = "Say which unit to count them in, such as time_unit='day'."
            refuse(column, column.notna(), "holds Timedeltas", remedy)
        spans: pd.Series[pd.Timedelta] = column
        values = (spans / DAY).to_numpy(dtype=float, na_value=np.nan) / (unit_days or 1.0)
    else:
        if types.is_bool_dtype(column):
            refuse(column, column.notna(), "holds booleans", "Check that this column is a time.")
        values = to_numbers(column)
    if default is None:
        remedy = (
            "Fill in the value, or your best estimate of it. Leaving the rows out biases the "
            "forecast: downwards if they are failures, and upwards if they are survivors."
        )
        refuse(column, np.isnan(values), "is missing", remedy)
    else:
        values[np.isnan(values)] = default
    refuse(column, values < 0, "is negative", "If it came from dates, check their order.")
    if default != np.inf:
        refuse(column, np.isinf(values), "is infinite", "Give a finite value.")
    return values


def to_counts(column: pd.Series) -> Floats:
    """Whole numbers of units."""
    values = to_numbers(column)
    whole = np.isfinite(values) & (values >= 0) & (values == np.round(values))
    remedy = "Give the number of identical units in each row: 0, 1, 2 and so on."
    refuse(column, ~whole, "is missing, negative or fractional", remedy)
    return values


def _decode(column: pd.Series, yes: set[str], no: set[str], remedy: str) -> tuple[Bools, Bools]:
    """Return where the column says yes, and where it is empty."""
    codes, distinct = pd.factorize(unwrapped(column))
    words = [str(value).strip().lower() for value in distinct]
    unknown = np.array([word not in yes | no for word in words] + [False])
    refuse_spreadsheet_errors(column, unknown[codes])
    refuse(column, unknown[codes], "has an unknown code", remedy)
    return np.array([word in yes for word in words] + [False])[codes], codes < 0


def to_events(column: pd.Series) -> Bools:
    """Whether each row is a failure."""
    remedy = (
        "Use 1 for a failure and 0 for a survivor (or True/False, yes/no, F/S, "
        "failed/suspended/censored). Codes 1/2 mean opposite things in different programs: "
        "recode them, as in df[column] == 2 if 2 is a failure, or df[column] == 1 if 1 is."
    )
    failed, missing = _decode(column, _FAILED, _SURVIVED, remedy)
    refuse(column, missing, "is missing", "Say whether each unit failed: 1 or 0.")
    return failed


def to_flags(column: pd.Series, needed: Bools) -> Bools:
    """Booleans, which may be empty where they are not ``needed``."""
    flags, missing = _decode(column, _YES, _NO, "Use True/False, 1/0 or yes/no.")
    refuse(column, missing & needed, "is missing", "Give True or False for every survivor.")
    return flags
