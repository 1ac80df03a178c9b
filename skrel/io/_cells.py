"""Columns of text to numbers and dates, as different countries write them.

A spelling such as 1,234 or 03/04/2020 has two readings. Other cells settle which, first those of
the same column and then those of the whole file; if none does, the caller must say.
"""

import datetime
import re
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from skrel._warn import warn
from skrel.data._columns import ROLES
from skrel.data._dates import LATEST_YEAR, excel_dates, has_short_year, parse_date, parse_usual
from skrel.data._numbers import SPREADSHEET_ERROR, currency_of, parse_number
from skrel.data._values import listing
from skrel.io._files import all_text

_Value: TypeAlias = float | pd.Timestamp
#: A decimal mark, or whether the day comes first.
_Convention: TypeAlias = str | bool
_C = TypeVar("_C", str, bool)

MISSING = {"", "na", "n/a", "nan", "null", "none", "nat", "-", "\u2013", "\u2014"} | {
    *("<na>", "\\n", "n.a.", "0000-00-00", "0000-00-00 00:00:00", "00.00.0000")
}
_NUMERIC_ROLES = set(ROLES) - {"group", "unit", "entry_date", "exit_date"}
_LABEL_NAME = re.compile(
    r"group|unit|part|item|material|(.*_)?(id|serial|s/?n|p/?n|sku|mpn|vin|zip|code|lot|batch|model"
    r"|firmware|version|revision|rev\.?"
    r"|(part|serial|item|material|article|model|lot|batch|order|claim|asset|product|unit|drawing"
    r"|catalog|teile?|serien|artikel|sach)[-_.]*(number|num|no|nr|nummer|id|code|#)\.?)"
)
_DATE_NAME = re.compile(r"(?<!up)(?<!candi)(?<!to_)date(?![a-z])|datum|fecha")
_PAST_NAME = re.compile(
    r"start|install|ship|sale|sold|buil[dt]|manufact|commission|entry|exit|fail|repair|return|claim"
)
_END_NAME = re.compile(r"(?<![a-z])end|expir|until|leave|retire|due")
#: Leading zeros, more digits than a float holds, or a code such as 12E3.
_CODE = re.compile(r"0\d+|\d{16,}|\d+E\d+")


class Spelling(NamedTuple):
    """The file's delimiter, and what the caller said of how its cells are written."""

    separator: str | None
    decimal: str | None
    dayfirst: bool | None
    latest_year: int | None


def is_label(name: Hashable) -> bool:
    """Whether a heading says that its cells name things, however like numbers they look."""
    return _LABEL_NAME.fullmatch(str(name)) is not None


class Readings(NamedTuple):
    """The values that a column's distinct texts have under each convention that fits them all."""

    argument: str
    texts: list[str]
    options: dict[_Convention, list[_Value]]

    def conflict(self) -> tuple[str, list[_Value]] | None:
        """A text that the conventions read differently, and its readings."""
        for text, *values in zip(self.texts, *self.options.values(), strict=True):
            if len(set(values)) > 1:
                return text, values
        return None


def _readings(
    texts: list[str], argument: str, parse: Callable[[str, _C], _Value | None], ways: Iterable[_C]
) -> Readings:
    options: dict[_Convention, list[_Value]] = {}
    for convention in ways:
        values = []
        for text in texts:
            if (value := parse(text, convention)) is None:
                break
            values.append(value)
        else:
            options[convention] = values
    return Readings(argument, texts, options)


def _soon() -> int:
    return datetime.date.today().year + 5


def _dates(name: str, texts: list[str], spelling: Spelling) -> Readings:
    past = _PAST_NAME.search(name) and not _END_NAME.search(name)
    latest = spelling.latest_year or (_soon() if past else LATEST_YEAR)
    serials = excel_dates(texts) if _DATE_NAME.search(name) else {}

    def read(parse: Callable[[str, bool, int], pd.Timestamp | None], *orders: bool) -> Readings:
        return _readings(
            texts, "dayfirst", lambda t, order: serials.get(t) or parse(t, order, latest), orders
        )

    if spelling.dayfirst is not None:
        return read(parse_date, spelling.dayfirst)
    usual = read(parse_usual, True, False)
    return usual if usual.options else read(parse_date, False)


def _warn_of_short_years(name: str, dates: dict[str, _Value], spelling: Spelling) -> None:
    """Warn if two-digit years could as well be in another century, or come first."""
    short = {t: d for t, d in dates.items() if isinstance(d, pd.Timestamp) and has_short_year(t)}
    fields = [re.match(r"(\d\d)\D(0\d|1[0-2])\D([0-2]\d|3[01])", text) for text in short]
    first, last = ({field[k] for field in fields if field} for k in (1, 3))
    if all(fields) and len(last) > max(2 * len(first), 6) and min(first) > "12":
        text = next(iter(short))
        warn(
            f"Column {name!r}: {text!r} was read as {short[text]:%Y-%m-%d}, but the column looks "
            f"as if the year came first. If it does, pass text={name!r} and convert the column "
            "with pandas.to_datetime(column, yearfirst=True)."
        )
    elif spelling.latest_year is None and not _END_NAME.search(name):
        soon = _soon()
        for text, date in short.items():
            if soon < (late := 2000 + date.year % 100) <= LATEST_YEAR:
                warn(
                    f"Column {name!r}: {text!r} has no century, and was read as {date.year}. Pass "
                    f"latest_year={soon} for {late - 100}, or latest_year={LATEST_YEAR} for {late}."
                )
                return


def _is_error(cell: object) -> bool:
    if not isinstance(cell, str) or cell[:1] not in "#=E":
        return False
    return bool(re.match(r"=[^=]", cell) or SPREADSHEET_ERROR.fullmatch(cell))


def _is_large_number(cell: object) -> bool:
    return isinstance(cell, int | float) and cell >= 10_000


def _warn_of_errors(body: pd.DataFrame) -> None:
    for name, column in body.items():
        if errors := [cell for cell in column.unique() if _is_error(cell)]:
            warn(
                f"Column {name!r}, line {listing(list(column.index[column.isin(errors)]))}, has a "
                f"spreadsheet error or a formula with no stored value ({listing(errors)}), which "
                "was kept as text. Correct or recalculate it in the spreadsheet, and save again. "
                f"Only if it means that there is no value, pass missing={errors[0]!r}."
            )


def _interpret(column: pd.Series, spelling: Spelling, chart: bool) -> Readings | None:
    """How to read a column, or None if it is text. Cells left out of the readings stay text."""
    if is_label(name := str(column.name)):
        return None
    cells = column.unique()
    texts = [cell for cell in cells if isinstance(cell, str) and cell.lower() not in MISSING]
    typed = not all(isinstance(cell, str) for cell in cells)
    numeric = name in _NUMERIC_ROLES
    dated = _DATE_NAME.search(name)
    if not texts and not typed and any(cells) and not numeric and not dated:
        return None
    # A stray word must not leave the numbers beside it as text, to be read by other rules later.
    worded = numeric or chart or dated
    values = [
        text
        for text in texts
        if not _is_error(text)
        and (not worded or re.search(r"(?i)\d|^\+?inf(inity)?$", text) or currency_of(text))
    ]
    if texts and not values and not typed:
        return None
    compact = "date" in name and all(re.fullmatch(r"(19|20|99)\d{6}", text) for text in values)
    serial = dated and len(excel_dates(values)) == len(values)
    if not compact and not serial:
        numbers = _readings(values, "decimal", parse_number, spelling.decimal or ".,")
        if numbers.options and len(signs := set(filter(None, map(currency_of, values)))) > 1:
            warn(
                f"Column {name!r} mixes the currencies {sorted(signs)}, and was kept as text. "
                "Convert the amounts to one currency."
            )
            return None
        if numbers.options:
            return None if not numeric and any(map(_CODE.fullmatch, values)) else numbers
    if (dates := _dates(name, values, spelling)).options:
        return dates
    _refuse_contradiction(column, values, spelling)
    return None


def _refuse_contradiction(column: pd.Series, texts: list[str], spelling: Spelling) -> None:
    """Raise if a column of dates, or of a standard number, does not fit what the caller said."""
    if spelling.dayfirst is not None:
        fits = _readings(texts, "dayfirst", parse_date, [not spelling.dayfirst]).options
        odd = (text for text in texts if parse_date(text, spelling.dayfirst) is None)
        if fits and (text := next(odd, None)):
            raise _contradiction(column, text, f"dayfirst={spelling.dayfirst}")
    if (mark := spelling.decimal) is not None and column.name in _NUMERIC_ROLES:
        fits = _readings(texts, "decimal", parse_number, ".,".replace(mark, "")).options
        if fits and (text := next((t for t in texts if parse_number(t, mark) is None), None)):
            raise _contradiction(column, text, f"decimal={mark!r}")


def _contradiction(column: pd.Series, text: str, argument: str) -> ValueError:
    return ValueError(
        f"Column {column.name!r}, line {(column == text).idxmax()}: {text!r} cannot be read with "
        f"{argument}. Change that argument, or keep the column as it is with text=."
    )


def _settle(
    column: pd.Series, readings: Readings, settled: list[Readings], separator: str | None
) -> list[_Value]:
    if (conflict := readings.conflict()) is None:
        return next(iter(readings.options.values()))
    evidence = {
        way for other in settled if other.argument == readings.argument for way in other.options
    }
    # Semicolons suggest decimal commas, so there a point in another column proves too little,
    # unless commas group its thousands.
    weak = separator == ";" and evidence == {"."}
    if weak and any("," in t for other in settled if "." in other.options for t in other.texts):
        weak = False
    if len(evidence) == 1 and not weak:
        return readings.options[next(iter(evidence))]
    text, values = conflict
    if readings.argument == "decimal" and separator == "," and "," not in text and not evidence:
        return readings.options["."]  # Whoever separates cells by commas writes decimal points.
    if readings.argument == "decimal" and not evidence:
        if text.lstrip("-(").startswith(("$", "\u00a3")) and "," in text:
            return readings.options["."]
        whole = [v for v in readings.options.values() if all(float(str(x)).is_integer() for x in v)]
        if column.name in ("count", "quantity") and len(whole) == 1:
            return whole[0]
    choices = " or ".join(f"{readings.argument}={option!r}" for option in readings.options)
    first, second = (str(value).removesuffix(" 00:00:00") for value in values)
    raise ValueError(
        f"Column {column.name!r}, line {(column == text).idxmax()}: {text!r} could be {first} or "
        f"{second}, and nothing else in the file settles it. Pass {choices}."
    )


def _typed(column: pd.Series, values: dict[str, _Value]) -> pd.Series:
    def value(cell: object) -> object:
        if not isinstance(cell, str):
            return cell
        return values[cell] if cell in values else np.nan if cell.lower() in MISSING else cell

    if all_text(column):
        codes, texts = pd.factorize(column)
        if len(texts) < len(column):
            return _typed(pd.Series(texts, dtype=object), values).take(codes).set_axis(column.index)
    cells = [value(cell) for cell in column]
    given = [cell for cell in cells if cell is not np.nan]
    if given and all(isinstance(cell, datetime.datetime) for cell in given):
        # Built in microseconds, since 9999-12-31 is beyond the nanoseconds that pandas 2 infers.
        dates = np.array([None if cell is np.nan else cell for cell in cells], "datetime64[us]")
        return pd.Series(dates, column.index)
    typed = pd.Series(cells, column.index, dtype=object).infer_objects()
    if typed.dtype == float and (typed.abs() < 2**53).all() and (typed % 1 == 0).all():
        return typed.astype(np.int64)
    return typed


def _as_text(column: pd.Series) -> pd.Series:
    if all_text(column) and (filled := column.to_numpy() != "").any():
        cells = np.where(filled, column.to_numpy(), np.nan)
        return pd.Series(cells, column.index, dtype=object).infer_objects()
    return column.map(lambda cell: np.nan if cell == "" else str(cell)).infer_objects()


def convert(
    body: pd.DataFrame, text: list[Hashable], spelling: Spelling, chart: bool
) -> pd.DataFrame:
    """Give every column its type. The cells settle what ``spelling`` leaves open."""
    _warn_of_errors(body)
    by_column: dict[Hashable, Readings | None] = {}
    for name, column in body.items():
        if name not in text:
            # A workbook stores a date that has lost its format as a number.
            if _DATE_NAME.search(str(name)):
                body = body.copy(deep=False)
                cells = [str(c) if _is_large_number(c) else c for c in column]
                body[name] = column = pd.Series(cells, column.index, object, name)
            by_column[name] = _interpret(column, spelling, chart)
    settled = [other for other in by_column.values() if other and len(other.options) == 1]
    columns = {}
    for name, column in body.items():
        if readings := by_column.get(name):
            read = _settle(column, readings, settled, spelling.separator)
            values = dict(zip(readings.texts, read, strict=True))
            _warn_of_short_years(str(name), values, spelling)
            columns[name] = _typed(column, values)
        else:
            columns[name] = _as_text(column)
    return pd.DataFrame(columns).reset_index(drop=True)
