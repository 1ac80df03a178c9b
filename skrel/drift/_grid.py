"""The periods, bands of age and cohorts on which the hazard may depart from its curve."""

from typing import NamedTuple

import numpy as np

from skrel._typing import Bools, Floats, Ints
from skrel.data._batches import UNKNOWN, first_day, month_codes
from skrel.lifetime._calendar import MONTH, Calendar
from skrel.lifetime._effects import episodes_of
from skrel.lifetime._paths import Episodes, Paths

#: The default period cuts the history into about this many.
_PERIODS = 72
#: The last periods are kept apart. Before them, half as many are pooled in twos, then in fours.
_RECENT = 12
_COHORTS = 12

#: The spline of age has this many steps up to the oldest age, and goes on for a few more.
_AGE_STEPS, _STEPS_BEYOND = 10, 4
#: The steps are even in age below this share of the oldest, and even in log age above it.
_YOUNG = 0.05
AGE_TERMS = _AGE_STEPS + _STEPS_BEYOND + 2
_AGE_BANDS = 2 * _AGE_STEPS

#: The codes that stand for the open ends of a span of production.
EARLIEST, LATEST = 0, 2**31
#: A day of birth is worked out from ages, and is good to this share of a day.
_ROUNDING = 1e-3


class Span(NamedTuple):
    """The batches whose codes run from ``first`` to ``last``, which have a rate of their own.

    ``name`` follows the word "units", and ``weights`` are the groups' shares of its failures.
    """

    first: int
    last: int
    name: str
    weights: Floats

    def holds(self, batch: Ints) -> Bools:
        """Which of some batches are in it."""
        return (batch >= self.first) & (batch <= self.last)


class Grid(NamedTuple):
    """``edges`` are the days that bound the periods, and end at the freeze.

    ``period`` is the length of the latest ones. ``cohorts`` holds the days of birth that part one
    cohort from the next; the last is the freeze, after which come the units yet to be built.
    ``spans`` and ``yearly`` are the spans of production and the season, if the history showed any.
    ``shelf_days`` is that of ``Production``.
    """

    edges: Floats
    period: float
    oldest: float
    cohorts: Floats
    spans: tuple[Span, ...] = ()
    shelf_days: float = np.nan
    yearly: bool = False

    @property
    def calendar(self) -> Calendar:
        """The periods."""
        return Calendar(self.edges)

    @property
    def span(self) -> float:
        """The days of history."""
        return float(self.edges[-1] - self.edges[0])

    @property
    def n_cohorts(self) -> int:
        """The number of cohorts, with that of the units yet to be built."""
        return len(self.cohorts) + 1

    @property
    def age_edges(self) -> Floats:
        """The bands of age in which failures are counted: two to a step of the spline."""
        position = np.arange(_AGE_BANDS) / _AGE_BANDS
        return np.append(_YOUNG * self.oldest * ((1 + 1 / _YOUNG) ** position - 1), np.inf)

    def spline(self, age: Floats) -> tuple[Ints, Floats]:
        """The three quadratic B-splines that are not 0 at each age, and their values."""
        position = _AGE_STEPS * np.log1p(age / (_YOUNG * self.oldest)) / np.log1p(1 / _YOUNG)
        first, t = np.divmod(np.minimum(position, AGE_TERMS - 2 - 1e-9), 1.0)
        values = np.column_stack([(1 - t) ** 2 / 2, 0.5 + t * (1 - t), t**2 / 2])
        return first.astype(np.int64)[:, None] + np.arange(3), values

    def cohort(self, born: Floats) -> Ints:
        """The cohort of units born on these days."""
        return np.searchsorted(self.cohorts, born - _ROUNDING)

    def kind(self, paths: Paths) -> Ints:
        """For each unit, a number whose k-th bit says whether it is in the k-th span."""
        kind = np.zeros(len(paths.group), dtype=np.int64)
        if self.spans:
            batch = batches_of(paths, self.shelf_days)
            for bit, span in enumerate(self.spans):
                kind += span.holds(batch) * 2**bit
        return kind

    @property
    def jumps(self) -> Floats:
        """The days of birth at which the hazard may jump, for units whose batch is not given."""
        if np.isnan(self.shelf_days):
            return self.cohorts
        months = [month for span in self.spans for month in (span.first, span.last + 1)]
        days = np.array([first_day(month) for month in months if EARLIEST < month < LATEST])
        # A unit born on a cohort's edge is of the earlier one, but a month has its first day.
        return np.union1d(self.cohorts, days + self.shelf_days - 2 * _ROUNDING)

    def pooled(self, longest: float = np.inf) -> "Grid":
        """The grid with its equal periods pooled, the more the further back, up to so many days."""
        lengths = np.append(np.ones(_RECENT), np.repeat(2 ** np.arange(1, 10), _RECENT // 2))
        most = np.clip(np.floor(longest / self.period), 1, lengths[-1])
        lengths = np.append(np.minimum(lengths, most), np.full(self.calendar.n_periods, most))
        ago = np.unique(np.minimum(np.append(0, lengths.cumsum()), self.calendar.n_periods))
        return self._replace(edges=self.edges[-1 - ago[::-1].astype(int)])


def births(episodes: Episodes) -> Floats:
    """The day on which each unit was new, going by the pace of its first episode."""
    first = episodes.first[:-1]
    return np.asarray(episodes.day[first] - episodes.start[first] * episodes.pace[first])


def batches_of(paths: Paths, shelf_days: float) -> Ints:
    """Each unit's batch: that which is given, or else the month so many days before its birth."""
    by_birth = month_codes(births(episodes_of(paths)) - shelf_days + _ROUNDING)
    if paths.marks is None:
        return by_birth
    return np.where(paths.marks.batch == UNKNOWN, by_birth, paths.marks.batch)


def suitable_period(span: float, resolution: float) -> float:
    """Whole weeks where the span allows, and a multiple of the days to which dates are known."""
    wanted = span / _PERIODS
    unit = 7.0 if wanted > 2.5 else 1.0 if wanted > 0.5 else 2 * wanted
    if resolution > unit:
        months = round(resolution / MONTH)
        monthly = months > 0 and abs(resolution - months * MONTH) < 2.5
        unit = months * MONTH if monthly else resolution
    return unit * max(1, round(wanted / unit))


def cohort_edges(born: Floats, count: Floats, now: float) -> Floats:
    """Equal spans of birth, each edge moved midway between two births so as to split no batch."""
    days, index = np.unique(np.round(born), return_inverse=True)
    reached = np.bincount(index, count).cumsum()
    first, last = days[np.searchsorted(reached, np.array([0.005, 0.995]) * reached[-1])]
    above = np.unique(np.searchsorted(days, np.linspace(first, last, _COHORTS + 1)[1:-1]))
    above = above[above > 0]
    return np.append(np.minimum((days[above - 1] + days[above]) / 2, now), now)
