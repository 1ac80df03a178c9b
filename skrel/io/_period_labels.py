"""The labels of a ship-and-return chart's periods, as whole numbers of periods."""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import pandas as pd

from skrel._typing import Floats, Ints
from skrel.data._dates import parse_date, parse_month

#: What a label stands for: a date, a number, or nothing that is known.
Label: TypeAlias = pd.Timestamp | int | None

_LONGEST = 80
_UNIT = r"(?:month|week|quarter|year|period|day|age|mis|mos|mob|mo|wk|yr|fy|cy|[mwpqy])s?"
_NUMBERED = re.compile(
    rf"(?:{_UNIT} ?)?\+?(\d{{1,9}})(?:\.0)?(?:st|nd|rd|th)?(?: ?{_UNIT})?(?: later| service)?"
)
_AGE = re.compile(r"(?<![a-z])(?:age|mis|mob|later|service)(?![a-z])", re.I)
_ASIDE = re.compile(
    r"\(\D*\)$|(?<=.)[(\[]\d[)\]]$|[*\u2020\u2021]+|\b(?:return(?:s|ed)?|ship(?:ped|ments?)?|sales"
    r"|sold|fail(?:ed|ures?)|claims?|qty|plan(?:ned)?|forecast|in|of)\b"
)
_YEAR = r"(?P<year>(?:19|20)\d\d|\d\d)"
_PARTS = {
    "week": r"(?:w|wk|week|kw|cw) ?(?P<part>\d\d?)",
    "month": r"m(?P<part>\d\d?)",
    "quarter": r"(?:q|qtr ?|quarter )(?P<part>[1-4])",
    "half": r"h(?P<part>[12])",
    "period": r"(?:p|period |0(?=\d\d))(?P<part>\d\d?)",
}
_WITH_YEAR = [
    (kind, re.compile(pattern))
    for kind, part in _PARTS.items()
    for pattern in (
        rf"(?:fy ?)?{_YEAR}[-/. ]{'' if kind == 'period' else '?'}{part}",
        rf"{part}[-/., ]+(?:fy ?)?{_YEAR}",
    )
] + [
    ("quarter", re.compile(rf"(?P<part>[1-4])q[-/ ]?{_YEAR}")),
    ("period", re.compile(rf"(?:fy ?)?{_YEAR}p(?P<part>\d\d?)")),
]
_IN_A_YEAR = {"month": 12, "quarter": 4, "half": 2, "period": 12}
_ENGLISH = (
    *("january", "february", "march", "april", "may", "june", "july", "august"),
    *("september", "october", "november", "december"),
)
#: Excel's numbers for the days from 1982 to 2064, which no count of periods reaches.
_SERIALS = range(30_000, 60_000)


def _text(label: object) -> str:
    # Raised digits mark footnotes, and normalizing would make them part of the year.
    text = re.sub("[\u00b9\u00b2\u00b3\u2070-\u2079]", "", str(label))
    text = unicodedata.normalize("NFKC", text).lower()
    text = re.sub("[\u2010-\u2015]", "-", re.sub("[_'\u2018\u2019]", " ", text))
    return re.sub(" ?([-/]) ?", r"\1", " ".join(_ASIDE.sub(" ", text.strip()).split()))


def _part_of_year(text: str) -> Label:
    """A week, month, quarter or half. Fiscal ones are only numbered: their dates are unknown."""
    for kind, pattern in _WITH_YEAR:
        if (match := pattern.fullmatch(text)) and (first := parse_month(f"jan {match['year']}")):
            part = int(match["part"])
            if kind == "week":
                return pd.Timestamp(datetime.date.fromisocalendar(first.year, part, 1))
            if not 1 <= part <= _IN_A_YEAR[kind]:
                return None
            if kind == "period" or "fy" in text:
                return first.year * _IN_A_YEAR[kind] + part
            return first.replace(month=(part - 1) * 12 // _IN_A_YEAR[kind] + 1)
    return None


def _parse(text: str, dayfirst: bool) -> Label:
    if (month := parse_month(text.removesuffix(".0"))) is not None:
        return month
    if re.fullmatch(r"(19|20)\d{6}(\.0)?", text):
        return parse_date(text[:8])
    if match := _NUMBERED.fullmatch(text):
        number = int(match[1])
        return (
            pd.Timestamp(1899, 12, 30) + pd.Timedelta(number, "D") if number in _SERIALS else number
        )
    if (part := _part_of_year(text)) is not None:
        return part
    if match := re.fullmatch(r"(\d\d?)[-/.](\d\d)", text):
        number, year = (int(match[1]), match[2]) if dayfirst else (int(match[2]), match[1])
        return parse_month(f"{_ENGLISH[number - 1]} {year}") if 1 <= number <= 12 else None
    if match := re.fullmatch(r"(?P<y>\d{4}|\d\d)[-/. ]?(?P<m>[^\W\d]+)\.?", text) or re.fullmatch(
        r"(?P<m>[^\W\d]+)[., ]+(?P<y>\d{4}|\d\d)", text
    ):
        return parse_month(f"{match['m']} {match['y']}") if _month_alone(match["m"]) else None
    if match := re.fullmatch(r"(\d{4}) ?[\u5e74 ] ?(\d\d?)\u6708?", text):
        return parse_month(f"{match[1]}-{match[2]}")
    return parse_date(text.upper(), dayfirst)


def as_period(label: object, dayfirst: bool = True) -> Label:
    """The date or the number that a label stands for, such as "Jan-20", "2020Q1" or "month 3".

    Without ``dayfirst`` the larger unit comes first: 03/04/20 is in March, and 11/12 in 2011.
    """
    try:
        if isinstance(label, pd.Period):
            return label.start_time
        if isinstance(label, datetime.date | np.datetime64):
            return None if pd.isna(label) else pd.Timestamp(label).tz_localize(None)
        period = _parse(_text(label), dayfirst) if len(str(label)) <= _LONGEST else None
    except (ValueError, OverflowError):
        return None
    return None if isinstance(period, pd.Timestamp) and not 1800 < period.year < 2200 else period


def _month_alone(label: object) -> int | None:
    """The number of a month that is named without a year."""
    word = _text(label).removesuffix(".") if len(str(label)) <= _LONGEST else ""
    # Only the start of a name is looked up, so "margin" and "outlet" must be kept out.
    named = len(word) <= 4 or any(name.startswith(word) for name in _ENGLISH)
    if word.isalpha() and (named or re.search("(uari?|ber|bre|ier|ero|aio|il|sto)$", word)):
        return first.month if (first := parse_month(f"{word} 2000")) else None
    return None


def is_period(label: object) -> bool:
    """Whether a label stands for a period, in any reading."""
    read = any(as_period(label, dayfirst) is not None for dayfirst in (True, False))
    return read or _month_alone(label) is not None


def says_age(label: object) -> bool:
    """Whether a label can only be an age, such as "3 MIS"."""
    return bool(_AGE.search(str(label)))


def _with_lost_zeros(labels: Iterable[object]) -> list[object]:
    """Months such as 2024.10 and 03.2020, which lose their last digit when read as numbers."""
    labels = list(labels)
    numbers = [label for label in labels if isinstance(label, float) and label % 1 > 0]
    if len(numbers) < len(labels) or not any(round(number, 1) != number for number in numbers):
        return labels
    return [f"{number:.2f}" if number > 13 else f"{number:.4f}" for number in numbers]


def _counted_on(months: list[int], first: int) -> list[Label]:
    """Months without years, each taken as the nearest to the one before."""
    steps = (np.diff(months, prepend=months[0]) + 5) % 12 - 5
    return [int(number) for number in first + steps.cumsum()]


def readings(
    cohorts: Iterable[object], headings: Iterable[object]
) -> list[tuple[list[Label], list[Label]]]:
    """The ways to read the labels of the rows and of the columns together, the likeliest first."""
    cohorts = _with_lost_zeros(cohorts)
    headings = list(headings)
    both_orders = [
        ([as_period(c, dayfirst) for c in cohorts], [as_period(h, dayfirst) for h in headings])
        for dayfirst in (True, False)
    ]
    ships, columns = ([m for m in map(_month_alone, part) if m] for part in (cohorts, headings))
    if ships and len(ships) == len(cohorts):
        # Numbered from far above any age, so that they are not taken for ages.
        first = 12 * 2000 + ships[0]
        if len(columns) < len(headings):
            return [(_counted_on(ships, first), both_orders[0][1])]
        gap = (columns[0] - ships[0]) % 12
        return [(_counted_on(ships, first), _counted_on(columns, first + gap))]

    def daily(reading: tuple[list[Label], list[Label]]) -> bool:
        dates = [label for part in reading for label in part if isinstance(label, pd.Timestamp)]
        return not by_month(dates)

    # 01/01, 02/01 and 03/01 of a year are far more often months than days.
    return sorted(both_orders, key=daily)


def ordinals(periods: list[Label]) -> Ints:
    """Number dates by months, if they all begin or all end one, and by days otherwise."""
    if all(isinstance(period, int) for period in periods):
        return np.array(periods, dtype=np.int64)
    dates = pd.DatetimeIndex(periods)
    if by_month(periods):
        return np.asarray(12 * dates.year + dates.month, dtype=np.int64)
    return dates.to_numpy().astype("datetime64[D]").astype(np.int64)


def by_month(periods: Iterable[Label]) -> bool:
    """Whether dates stand for months, or for several months each."""
    dates = pd.DatetimeIndex(list(periods))
    return bool((dates.is_month_end | (dates.day == 1)).all() or dates.day.nunique() == 1)


def period_ends(periods: list[Label], step: int, size: int) -> Floats:
    """The last day before the earliest period, and then of ``size`` periods of ``step`` ordinals.

    A date stands for the period that it begins, or for the months that it ends.
    """
    dates = pd.DatetimeIndex(periods)
    steps = step * np.arange(size + 1)
    first = np.datetime64(dates.min(), "M" if by_month(periods) else "D")
    if by_month(periods) and dates.is_month_end.all():
        first -= step - 1
    return np.asarray((first + steps).astype("datetime64[D]").astype(float) - 1)
