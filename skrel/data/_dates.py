"""Dates, from the ways they are written to days since 1970-01-01, and back."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from pandas.api import types

from skrel._typing import Floats
from skrel.data._values import DAY, refuse, refuse_spreadsheet_errors, unwrapped

_EPOCH = np.datetime64("1970-01-01", "us")
_EXCEL_EPOCH = datetime.datetime(1899, 12, 30)
#: Excel's serial number for 9999-12-31.
_EXCEL_LAST = 2_958_465
#: Its numbers from 1982 to 2100. Below lie the day counts of R, SAS and Stata, which start later.
_EXCEL_RANGE = 30_000, 73_051
#: Databases write a date from here on, usually 9999-12-31, for "no end".
_NO_END = np.datetime64("2200-01-01", "us")
#: The earliest dates of .NET and SQL Server, which they write for "no date".
_NO_DATE = np.array(["0001-01-01", "1753-01-01"], dtype="datetime64[us]")
#: The last year that two digits stand for, as in POSIX.
LATEST_YEAR = 2068
#: How SAP, MySQL and Excel write a date of zero.
_ZEROS = r"00[-0./: ]+|(?:0?1/0?0|0?0[/.]0?1)[/.]1900"
_LONGEST = 80
_ZONE = r"\s*(?:Z|(?:UTC|GMT)? ?[+-]\d\d?(?::?\d\d)?(?: [A-Z]{3,5})?|UTC|[A-Z]{2,4}T|MES?Z)"
_CLOCK = re.compile(
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)? ?"
    rf"(?:(?P<half>[AP])\.?M\.?)?(?:{_ZONE})?(?: ?\[[\w/+-]+\]| [A-Z]+/[\w/+-]+)?",
    re.I,
)
_TIME = r"(?:(?:[ T,:]+| at )(?P<time>\d{1,2}:\d\d.*))?"
_WEEKDAY = r"(?:[^\W\d]+\.?,? )??"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_NAME = r"(?P<month>[^\W\d_]{3,10})\.?"
#: The spellings in which the day cannot be taken for the month.
_PLAIN = [
    re.compile(pattern + _TIME, re.I)
    for pattern in (
        r"(?P<year>\d{4})[-/.\u5e74\ub144] ?(?P<month>\d\d?)[-/.\u6708\uc6d4] ?(?P<day>\d\d?)"
        r"(?:[.\u65e5\uc77cZ]|[+-]\d\d:\d\d)?",
        r"(?P<year>(?:19|20|99)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
        rf"{_WEEKDAY}{_DAY}(?: de |[-./ ]*){_NAME}(?: de |[-,/ ]*){_YEAR}",
        rf"{_WEEKDAY}{_NAME}[-/ ]{_DAY}[-,/ ]+{_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ]{_NAME}[-/ ]{_DAY}",
    )
]
_YEAR_LAST = re.compile(rf"(?P<month>\d\d?)(?P<mark>[-/.]) ?(?P<day>\d\d?)\2 ?{_YEAR}{_TIME}")
_SERIAL = re.compile(r"\d{5}(?:[.,]\d+)?|2958465(?:\.0)?")
#: How month names begin in English, German, French, Spanish, Italian, Dutch and Portuguese.
_MONTHS = (
    *("jan|j\u00e4n|ene|gen", "feb|f\u00e9v|fev", "mar|m\u00e4r|mrz|mrt|maa"),
    *("apr|avr|abr", "may|mai|mag|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|ao\u00fb|aou|ago", "sep|set"),
    *("oct|okt|ott|out", "nov", "dec|dez|d\u00e9c|dic"),
)


def _full_year(digits: str, latest: int = LATEST_YEAR) -> int:
    return int(digits) if len(digits) == 4 else latest - (latest - int(digits)) % 100


def _month_named(name: str) -> int:
    """From 1 to 12, or 0 for a word that is no month."""
    return next((k for k, names in enumerate(_MONTHS, 1) if re.match(names, name.lower())), 0)


def begins_with_year(text: str) -> bool:
    """Whether a text could be a date that has only one reading."""
    return bool(re.match(r"\s*\d{4}", text))


def _parts(text: str) -> re.Match[str] | None:
    patterns = (_YEAR_LAST, *_PLAIN) if len(text) <= _LONGEST else ()
    return next(filter(None, (pattern.fullmatch(text) for pattern in patterns)), None)


def has_short_year(text: str) -> bool:
    """Whether a date is written without its century."""
    return (parts := _parts(text)) is not None and len(parts["year"]) == 2


def _time_of_day(text: str) -> datetime.timedelta:
    # The clock on the wall decides the date, so an offset from UTC is dropped, not applied.
    if (clock := _CLOCK.fullmatch(text)) is None:
        raise ValueError(text)
    hour, minute, second = (int(clock[part] or 0) for part in ("hour", "minute", "second"))
    if clock["half"] and hour <= 12:
        hour = hour % 12 + 12 * (clock["half"].upper() == "P")
    if hour > 23 or minute > 59 or second > 59:
        raise ValueError(text)
    micro = int((clock["fraction"] or "")[:6].ljust(6, "0"))
    return datetime.timedelta(hours=hour, minutes=minute, seconds=second, microseconds=micro)


def parse_date(
    text: str, dayfirst: bool | None = None, latest_year: int = LATEST_YEAR
) -> pd.Timestamp | None:
    """The date that a text spells, if any. Without ``dayfirst`` it must leave nothing to guess."""
    if (parts := _parts(text)) is None:
        return None
    year, month, day = parts["year"], parts["month"], parts["day"]
    if dayfirst is None and (parts.re is _YEAR_LAST or len(year) == 2):
        return None
    if dayfirst and parts.re is _YEAR_LAST:
        month, day = day, month
    try:
        number = int(month) if month.isdigit() else _month_named(month)
        date = datetime.datetime(_full_year(year, latest_year), number, int(day))
        date += _time_of_day(parts["time"] or "0:00")
    except ValueError:
        return None
    return pd.Timestamp(date) if date.year >= 1678 or np.datetime64(date) in _NO_DATE else None


def parse_usual(text: str, dayfirst: bool, latest_year: int = LATEST_YEAR) -> pd.Timestamp | None:
    """As :func:`parse_date`, for an order that is only a guess: with dots the day comes first."""
    dotted = re.match(r"\d\d?\.", text) is not None
    return parse_date(text, dayfirst or dotted, latest_year)


def excel_dates(texts: Sequence[str]) -> dict[str, pd.Timestamp]:
    """The dates of those texts that are Excel's serial numbers."""
    serials = {t: float(t.replace(",", ".")) for t in texts if _SERIAL.fullmatch(t)}
    low, high = _EXCEL_RANGE
    last = max((days for days in serials.values() if days != _EXCEL_LAST), default=low)
    if not low <= last <= high:
        return {}
    return {
        text: pd.Timestamp(_EXCEL_EPOCH + datetime.timedelta(seconds=round(days * 86_400)))
        for text, days in serials.items()
    }


def parse_month(text: str) -> pd.Timestamp | None:
    """The first day of a month or quarter in lower case, such as "jan-20" or "2020q1"."""
    if match := re.fullmatch(
        r"((?:19|20)\d\d)[-/. ]?(0[1-9]|1[0-2])|([12]\d{3})[-/.]([1-9])", text
    ):
        return pd.Timestamp(int(match[1] or match[3]), int(match[2] or match[4]), 1)
    if match := re.fullmatch(r"(0?[1-9]|1[0-2])[-/.]([12]\d{3})", text):
        return pd.Timestamp(int(match[2]), int(match[1]), 1)
    if match := re.fullmatch(r"([12]\d{3})[- ]?q([1-4])|q([1-4])[-/ ]?([12]\d{3})", text):
        return pd.Timestamp(int(match[1] or match[4]), 3 * int(match[2] or match[3]) - 2, 1)
    if match := re.fullmatch(r"([^\W\d]+)\.?[-/ ]?(\d{4}|\d\d)", text):
        month = _month_named(match[1])
        year = _full_year(match[2])
        return pd.Timestamp(year, month, 1) if month and year else None
    return None


def _parse_others(texts: list[str]) -> dict[str, pd.Timestamp]:
    """The dates of the texts that, taken together, have only one reading."""
    whole = [text for text in texts if not has_short_year(text)]
    first, second = (
        {text: date for text in whole if (date := parse_usual(text, dayfirst)) is not None}
        for dayfirst in (True, False)
    )
    if first.keys() > second.keys() or first.keys() < second.keys():
        dates = max(first, second, key=len)
    else:
        dates = {text: date for text, date in first.items() if second.get(text) == date}
    return dates | excel_dates(texts)


def _parse_column(text: pd.Series) -> pd.Series:
    """ISO 8601 all at once, for speed, and then each distinct text that is left."""
    local = text.str.replace(rf"(?<=:\d\d)(\.\d+)?{_ZONE}$", r"\1", regex=True)
    # pandas cannot hold several offsets in one column, so it is given none that remain.
    offset = local.str.contains(r"\d[T ]\d.*[-+Z]")
    dates = pd.to_datetime(local.mask(offset, ""), format="ISO8601", errors="coerce")
    values = dates.dt.tz_localize(None).to_numpy("datetime64[us]", copy=True)
    left = np.isnat(values) | (values < np.datetime64("1678-01-01"))
    codes, others = pd.factorize(text[left])
    parsed = _parse_others(list(others))
    for other in others[others.str.fullmatch(r"[-\d]{8,10}[T ]\d{2,6}(?:Z|[-+][\d:]+)")]:
        with suppress(ValueError):
            parsed[other] = pd.Timestamp(other).tz_localize(None)
    read = [parsed[other].to_datetime64() if other in parsed else "NaT" for other in others]
    values[left] = np.array(read, dtype=values.dtype)[codes]
    return pd.Series(values, text.index, name=text.name)


def _from_text(column: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(column.astype(str).where(column.notna(), ""))
    text = pd.Series(distinct, dtype=object).str.strip()
    text = text.mask(text.str.fullmatch(_ZEROS), "")
    dates = pd.Series(_parse_column(text).to_numpy()[codes], column.index, name=column.name)
    unread = dates.isna() & (text != "").to_numpy()[codes]
    refuse_spreadsheet_errors(column, unread)
    remedy = (
        "Write it as 2020-04-03, or give the order with pandas.to_datetime(column, format=...): "
        "'%d/%m/%Y' reads 03/04/2020 as 3 April, and '%m/%d/%Y' as 4 March. Mind that '%y' puts "
        "the years 00 to 68 after 2000. Empty any mark for no date, as read_table's missing= does."
    )
    refuse(column, unread, "is not a year-month-day date", remedy)
    return dates


def _from_numbers(column: pd.Series) -> pd.Series:
    codes, numbers = pd.factorize(column)
    texts = [str(number).removesuffix(".0") for number in numbers]
    parsed = _parse_others(texts)
    read = [parsed[text].to_datetime64() if text in parsed else "NaT" for text in texts]
    dates = np.array([*read, "NaT"], dtype="datetime64[us]")[codes]
    remedy = (
        "Say what they count, with pandas.to_datetime(column, unit='D', origin=...): '1899-12-30' "
        "for Excel, '1960-01-01' for SAS and Stata, '1970-01-01' for R. For Unix time use unit='s' "
        "alone, and for years format='%Y'. First empty any number, such as 0, that means no date."
    )
    refuse(column, np.isnat(dates) & (codes >= 0), "holds numbers", remedy)
    return pd.Series(dates, column.index, name=column.name)


def _as_written(column: pd.Series) -> pd.Series:
    """Dates without a time zone, with those that stand for "no end" still in place."""
    column = unwrapped(column)
    if isinstance(column.dtype, pd.PeriodDtype):
        remedy = (
            "Convert them with .dt.start_time or .dt.end_time, or take the middle of the two if "
            "the day within the period is not known."
        )
        refuse(column, column.notna(), "holds periods", remedy)
    if column.dtype.kind != "M":
        column = _from_numbers(column) if types.is_numeric_dtype(column) else _from_text(column)
    dates = column.dt.tz_localize(None).astype("datetime64[us]")
    since = dates.dropna().to_numpy() - _EPOCH
    if len(since) and np.timedelta64(0, "s") < np.abs(since).max() < np.timedelta64(3, "s"):
        remedy = (
            "pandas.to_datetime takes numbers for nanoseconds. Pass the numbers themselves, or for "
            "Excel's use pandas.to_datetime(column, unit='D', origin='1899-12-30')."
        )
        refuse(column, column.notna(), "lies in the first seconds of 1970", remedy)
    return dates.mask(np.isin(dates.to_numpy(), _NO_DATE))


def to_dates(column: pd.Series) -> pd.Series:
    """Dates without a time zone, with NaT for an empty cell and for "no end"."""
    dates = _as_written(column)
    return dates.mask(dates >= _NO_END)


def to_days(column: pd.Series, no_end: float = np.nan) -> Floats:
    """Days since 1970-01-01: NaN where the column is empty, and ``no_end`` for 9999-12-31."""
    dates = _as_written(column).to_numpy()
    return np.where(dates >= _NO_END, no_end, (dates - _EPOCH) / DAY)


def to_date(date: object, name: str) -> pd.Timestamp:
    """One date, passed as the argument ``name``."""
    if isinstance(date, str) and re.fullmatch(r"\d{4}(\D\d\d?)?", date.strip()):
        raise ValueError(f"{name}={date!r} has no day. Write the whole date, such as '2020-12-31'.")
    if isinstance(date, str | datetime.date | np.datetime64):
        with suppress(ValueError):
            if isinstance(parsed := to_dates(pd.Series([date]))[0], pd.Timestamp):
                return parsed
    raise ValueError(f"{name} must be a date, such as '2020-04-03' (year first), not {date!r}.")


def day_of(date: object, name: str) -> float:
    """Days since 1970-01-01 of one date, passed as the argument ``name``."""
    return float((to_date(date, name).to_datetime64() - _EPOCH) / DAY)


def dates_of(days: ArrayLike) -> NDArray[np.datetime64]:
    """The inverse of :func:`to_days`, to the millisecond."""
    return np.round(np.asarray(days) * 86_400_000).astype("datetime64[ms]")


def date_of(day: float) -> pd.Timestamp:
    """The inverse of :func:`day_of`."""
    return pd.Timestamp(dates_of([day])[0])


def by_freeze(days: Floats, freeze: float, unit_days: float | None) -> Floats:
    """The days, with any time on the freeze day moved back to the freeze, so that it counts.

    A freeze with a time of day is exact, and so is any where ages are in hours or less.
    """
    whole_day = freeze % 1 == 0 and (unit_days or 1.0) >= 1
    return np.where(whole_day & (np.floor(days) == freeze), freeze, days)
