"""The calendar grid: periods between dates, which are given as days since 1970."""

from typing import Literal, NamedTuple

import numpy as np

from skrel._typing import Floats, Ints
from skrel.lifetime._paths import Episodes, Pieces, cut_at_days

YEAR = 365.25
MONTH = YEAR / 12

Frequency = Literal["D", "W", "M", "Q", "Y"]
#: Each kind of period: NumPy's unit, how many of those it lasts, and the one at which a period
#: begins. Weeks begin on Mondays, and 5 January 1970 was one.
_FREQUENCIES = {
    "D": ("D", 1, 0),
    "W": ("D", 7, 4),
    "M": ("M", 1, 0),
    "Q": ("M", 3, 0),
    "Y": ("M", 12, 0),
}
#: A real month's length must not leave a sliver of a period, below this share, before the first.
_SLIVER = 0.1


class Calendar(NamedTuple):
    """Period k is (edges[k], edges[k + 1]]. The first and the last also take all beyond them."""

    edges: Floats

    @classmethod
    def even(cls, end: float, span: float, period: float) -> "Calendar":
        """Periods of equal length that reach back from ``end`` over the span."""
        size = max(1, int(np.ceil(span / period - _SLIVER)))
        return cls(end - period * np.arange(size, -1, -1))

    @classmethod
    def civil(cls, first: float, last: float, frequency: Frequency) -> "Calendar":
        """The whole days, weeks, months, quarters or years in which two days and all between lie.

        The edges are the midnights at which they begin and end.
        """
        unit, length, origin = _FREQUENCIES[frequency]
        dates = np.floor([first, last]).astype(np.int64).astype("datetime64[D]")
        earliest, latest = (dates.astype(f"datetime64[{unit}]").astype(np.int64) - origin) // length
        starts = origin + length * np.arange(earliest, latest + 2)
        return cls(starts.astype(f"datetime64[{unit}]").astype("datetime64[D]").astype(float))

    @property
    def n_periods(self) -> int:
        """The number of periods."""
        return len(self.edges) - 1

    @property
    def lengths(self) -> Floats:
        """The days in each period."""
        return np.diff(self.edges)

    @property
    def breaks(self) -> Floats:
        """The days on which one period gives way to the next."""
        return self.edges[1:-1]

    def period_of(self, day: Floats) -> Ints:
        """The period in which each day falls."""
        return np.searchsorted(self.breaks, day)

    def cut(self, episodes: Episodes, pieces: Pieces) -> tuple[Pieces, Ints]:
        """Cut pieces of lives where the period changes. Also return each part's period."""
        return cut_at_days(episodes, pieces, self.breaks)
