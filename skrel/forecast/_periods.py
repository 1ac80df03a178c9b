"""A horizon cut into periods that people count in, and their names."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skrel._inputs import Horizon
from skrel._typing import Floats
from skrel.data._dates import date_of
from skrel.data._time import Clock, read_horizons
from skrel.forecast._request import Windows
from skrel.lifetime._calendar import Calendar, Frequency

#: Calendar periods, each after the longest horizon in days that is cut into them.
_CALENDAR: dict[Frequency, int] = {"D": 21, "W": 85, "M": 800, "Q": 2_000, "Y": 11_000}
_USUAL_DAYS: dict[Frequency, float] = {"W": 7, "M": 30.4, "Q": 91.3, "Y": 365.25}
_MOST_BEFORE = 12


class Periods(NamedTuple):
    """The ``horizons`` to forecast with, and each period's ends as times from now."""

    horizons: list[float | pd.Period]
    starts: Floats
    stops: Floats
    clock: Clock

    @property
    def end(self) -> float:
        """The last horizon."""
        return float(self.stops[-1])

    @property
    def contiguous(self) -> bool:
        """Whether the periods cover all the time from now to the last horizon."""
        return np.array_equal(self.starts, np.append(0.0, self.stops[:-1]))

    def dates(self) -> tuple[list[pd.Timestamp], list[pd.Timestamp]] | None:
        """The first and last day of each period, or its moments if some are under a day long."""
        now, days = self.clock
        if now is None or days is None:
            return None
        first, last = (np.round(now + times * days, 6) for times in (self.starts, self.stops))
        if (np.floor(last) > np.floor(first)).all():
            first, last = np.floor(first) + 1, np.floor(last)
        return [date_of(day) for day in first], [date_of(day) for day in last]

    def names(self) -> list[str]:
        """Such as "Jan 2025", "22-31 Dec 2024" or "2 to 3"."""
        if (dates := self.dates()) is None:
            return [f"{a:,.6g} to {b:,.6g}" for a, b in zip(self.starts, self.stops, strict=True)]
        return [_name(first, last) for first, last in zip(*dates, strict=True)]


def written(date: pd.Timestamp) -> str:
    """A date in words, with its time if it has one."""
    return f"{date.day} {date:%b %Y}" + f" {date:%H:%M}" * (date != date.normalize())


def _name(first: pd.Timestamp, last: pd.Timestamp) -> str:
    if first == last:
        return written(last)
    if first != first.normalize() or last != last.normalize():
        return f"to {written(last)}"
    for frequency, pattern in ("M", "%b %Y"), ("Q", "Q%q %Y"), ("Y", "%Y"):
        whole = first.to_period(frequency)
        if (first, last) == (whole.start_time, whole.end_time.normalize()):
            return whole.strftime(pattern)
    if first.year != last.year:
        return f"{written(first)}\u2013{written(last)}"
    return f"{first.day}" + f" {first:%b}" * (first.month != last.month) + f"\u2013{written(last)}"


def round_step(length: float, most: int) -> float:
    """The least of 1, 2 or 5 times a power of ten that cuts a length into at most so many."""
    steps = 10 ** np.floor(np.log10(length / most)) * np.array([1, 2, 5, 10])
    return float(steps[steps * most >= length * (1 - 1e-9)][0])


def _cuts(end: float, clock: Clock) -> Floats:
    now, days = clock
    if now is not None and days is not None and 2 <= end * days <= _CALENDAR["Y"]:
        frequency = next(name for name, longest in _CALENDAR.items() if end * days <= longest)
        calendar = Calendar.civil(now, now + end * days, frequency)
        cuts = (calendar.edges[1:] - 1 - now) / days
        return cuts[(cuts * days > 1e-6) & ((end - cuts) * days > 1 - 1e-6)]
    step = max(round_step(end, 12), 1.0) if end >= 2 else end / 4
    return step * np.arange(1, np.ceil(end / step - 1e-9))


def periods_before(periods: Periods, first_day: float) -> Periods | None:
    """Up to twelve like periods before now, that begin after ``first_day``."""
    now, days = clock = periods.clock
    assert now is not None
    assert days is not None
    length = float(np.median(periods.stops - periods.starts)) * days
    edges = now - length * np.arange(_MOST_BEFORE, -1, -1)
    for frequency, usual in _USUAL_DAYS.items():
        if abs(length / usual - 1) < 0.1:
            edges = np.union1d(Calendar.civil(edges[0] + 1, now, frequency).edges[:-1] - 1, now)
    edges = edges[edges >= first_day - 1][-_MOST_BEFORE - 1 :]
    times = (edges - now) / days
    return Periods(times[1:].tolist(), times[:-1], times[1:], clock) if len(times) > 1 else None


def read_periods(horizon: Horizon, clock: Clock) -> Periods:
    """A sequence as it is, or one horizon cut up: by the calendar, if there is one."""
    given = read_horizons(horizon, clock)
    if not given.times.max() > 0:
        raise ValueError("horizon must lie after now, so that there is something to forecast.")
    if (np.diff(given.times) <= 0).any():
        raise ValueError("The horizons are the ends of the periods, so they must increase.")
    horizons: list[float | pd.Period] = [
        label if isinstance(label, pd.Period) else float(time)
        for label, time in zip(given.labels, given.times, strict=True)
    ]
    if given.scalar:
        horizons = [*_cuts(given.times[0], clock).tolist(), float(given.times[0])]
    windows = Windows.read(horizons, clock, cumulative=False)
    position = windows.position
    return Periods(horizons, windows.starts[position], windows.times[position], clock)
