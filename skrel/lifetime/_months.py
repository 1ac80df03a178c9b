"""Seasons: the month of the year, with its real length, for dates given as days since 1970."""

import numpy as np

from skrel._typing import Floats, Ints
from skrel.lifetime._calendar import YEAR, Calendar
from skrel.lifetime._paths import Episodes, Pieces

MONTH_NAMES = tuple("Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split())  # noqa: SIM905
#: Stands for the average over a year, where the date is unknown or too far off to matter.
ANY_MONTH = 12
#: A stretch is followed month by month for this many days, and at the year's average after that.
_FOLLOWED = 50 * YEAR

# The Gregorian calendar repeats every 400 years.
_CYCLE = 146_097.0
_STARTS = Calendar.civil(0, _CYCLE - 1, "M").edges
_DAYS_BEFORE = np.vstack(
    [np.zeros(12), (np.tile(np.eye(12), (400, 1)).T * np.diff(_STARTS)).T.cumsum(0)]
)
MONTH_SHARES = _DAYS_BEFORE[-1] / _CYCLE


def _harmonics() -> Floats:
    angle = 2 * np.pi * np.outer(np.arange(12), np.arange(1, 7)) / 12
    waves = np.hstack([np.cos(angle), np.sin(angle[:, :5])])
    return waves / np.linalg.norm(waves, axis=0)


#: Orthonormal columns that span the monthly effects which sum to zero.
SEASON_BASIS = _harmonics()


def month_number(day: Floats) -> Ints:
    """Months since January 1970."""
    cycles, within = np.divmod(day, _CYCLE)
    return 4800 * cycles.astype(np.int64) + np.searchsorted(_STARTS, within, side="right") - 1


def month_of(day: Floats) -> Ints:
    """0 for January to 11 for December, and ``ANY_MONTH`` for NaN."""
    known = np.abs(day) < 1e15
    return np.where(known, month_number(np.where(known, day, 0.0)) % 12, ANY_MONTH)


def _days_by_month(day: Floats) -> Floats:
    """The days of each month from 1970 up to a date."""
    cycles, within = np.divmod(day, _CYCLE)
    index = month_number(within)
    days = _DAYS_BEFORE[index] + cycles[:, None] * _DAYS_BEFORE[-1]
    days[np.arange(len(day)), index % 12] += within - _STARTS[index]
    return days


def age_by_month(episodes: Episodes, pieces: Pieces) -> Floats:
    """The age that each piece gains in each month: the paper's matrix Z."""
    start, stop = (episodes.day_at(pieces.episode, age) for age in (pieces.lower, pieces.upper))
    known = np.abs(start) + np.abs(stop) < 1e15
    start = np.where(known, start, 0.0)
    stop = np.where(known, stop, _CYCLE)
    days = np.maximum(_days_by_month(stop) - _days_by_month(start), 0.0)
    instant = np.flatnonzero(days.sum(axis=1) == 0)
    days[instant, month_of(start[instant])] = 1.0
    return days * ((pieces.upper - pieces.lower) / days.sum(axis=1))[:, None]


def cut_months(episodes: Episodes, pieces: Pieces) -> tuple[Pieces, Ints]:
    """Cut pieces where the month changes. Also return each part's month."""
    start = episodes.day_at(pieces.episode, pieces.lower)
    with np.errstate(divide="ignore", invalid="ignore"):
        horizon = np.minimum(pieces.lower + _FOLLOWED / episodes.pace[pieces.episode], pieces.upper)
    horizon = np.where(np.abs(start) < 1e6, horizon, pieces.lower)
    near = pieces._replace(upper=horizon).take(np.flatnonzero(horizon > pieces.lower))
    far = pieces._replace(lower=horizon).take(np.flatnonzero(horizon < pieces.upper))
    month = np.zeros(0, dtype=np.int64)
    if len(near.owner):
        first = episodes.day_at(near.episode, near.lower).min()
        last = episodes.day_at(near.episode, near.upper).max()
        near, period = Calendar.civil(first, last, "M").cut(episodes, near)
        month = (month_number(first) + period) % 12
    parts = Pieces(*map(np.concatenate, zip(near, far, strict=True)))
    return parts, np.append(month, np.full(len(far.owner), ANY_MONTH))
