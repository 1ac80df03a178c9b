"""The steps, bands and periods on which the hazard of a report is defined, and its design matrix.

A failure of the step t that is still unreported is reported in the step u with the probability p:

    logit p = baseline[band] + departure[reporter, band]
              + walk[period] + tilt[period] * lateness[band] + independent[period] + schedule(u)

The band is that of the delay u - t, and the period is that of u. This is epinowcast's model
(Abbott et al.), with the calendar's effects on the day of the report.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from skrel._typing import Floats, Ints

#: The schedule: the day of the week and of the month, and whether it is the month's last day, its
#: last working day or its first.
_WEEKDAYS, _MONTH_DAYS, _SPECIAL_DAYS = 7, 31, 3
#: Bands grow by this factor, and reach so many times the longest delay seen.
_BAND_GROWTH, _BEYOND = 1.5, 4
#: No band holds much more than one of so many equal shares of the reports.
_SHARES = 8
#: The latest periods are this share of the history. They double in length every six, going back.
_LATEST_PERIOD = 1 / 150
_PAST = np.append(np.ones(6), np.repeat(2 ** np.arange(12), 6))
_FUTURE = np.array([1, 1, 2, 4, 8, 16])


class Columns(NamedTuple):
    """The coefficients of each effect."""

    baseline: Ints
    departure: Ints
    walk: Ints
    tilt: Ints
    independent: Ints
    weekday: Ints
    month_day: Ints

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return sum(part.size for part in self)


class Grid(NamedTuple):
    """Steps of ``step`` days. Step 0 ends on the day ``origin``, and is the last that is known.

    ``bands`` holds the shortest delay in each band, and ``lateness`` its standardized logarithm.
    ``periods`` holds the last step of each period, but for the final one, which has no end.
    """

    origin: float
    step: float
    bands: Ints
    lateness: Floats
    periods: Ints
    n_reporters: int

    @property
    def columns(self) -> Columns:
        """Where each effect is among the coefficients. ``departure`` is by reporter and band."""
        n_bands, n_periods = len(self.bands), len(self.periods) + 1
        daily = self.step == 1
        sizes = [n_bands, n_bands * self.n_reporters * (self.n_reporters > 1), *[n_periods] * 3]
        sizes += [_WEEKDAYS * daily, (_MONTH_DAYS + _SPECIAL_DAYS) * daily]
        columns = Columns(*np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]))
        return columns._replace(departure=columns.departure.reshape(-1, n_bands))

    def design(self, reporter: int, steps: Ints) -> sparse.csr_array:
        """The matrix that gives logit p from the coefficients, with rows by band and then step."""
        columns = self.columns
        band = np.arange(len(self.bands))[:, None]
        period = np.searchsorted(self.periods, steps)
        effects: list[tuple[Ints, Floats | float]] = [
            (columns.baseline[band], 1.0),
            (columns.walk[period], 1.0),
            (columns.tilt[period], self.lateness[band]),
            (columns.independent[period], 1.0),
        ]
        if columns.departure.size:
            effects.append((columns.departure[reporter, band], 1.0))
        if columns.weekday.size:
            effects += self._schedule(steps)
        shape = len(self.bands), len(steps)
        index, values = (
            np.stack([np.broadcast_to(each, shape).ravel() for each in parts], axis=1)
            for parts in zip(*effects, strict=True)
        )
        row_starts = len(effects) * np.arange(len(index) + 1)
        matrix = values.ravel(), index.ravel(), row_starts
        return sparse.csr_array(matrix, shape=(len(index), columns.size))

    def _schedule(self, steps: Ints) -> list[tuple[Ints, Floats | float]]:
        columns = self.columns
        days = np.floor(self.origin + steps).astype("datetime64[D]")
        months = days.astype("datetime64[M]")
        first = months.astype("datetime64[D]")
        last = (months + 1).astype("datetime64[D]") - 1
        special = last, np.busday_offset(last, 0, "backward"), np.busday_offset(first, 0, "forward")
        return [
            (columns.weekday[pd.DatetimeIndex(days).weekday], 1.0),
            (columns.month_day[(days - first).astype(np.int64)], 1.0),
            *((columns.month_day[_MONTH_DAYS + k], days == day) for k, day in enumerate(special)),
        ]


def hazard_of(logit: Floats) -> Floats:
    """-log(1 - p) from logit p. This is several times faster than ``np.logaddexp``."""
    return np.asarray(np.maximum(logit, 0.0) + np.log1p(np.exp(-np.abs(logit))))


def bands_of(delay: Ints, count: Floats) -> tuple[Ints, Floats]:
    """Bands of delay that are geometric, and finer where reports are dense; and their lateness."""
    reach = np.log(_BEYOND * (delay.max() + 1)) / np.log(_BAND_GROWTH)
    geometric = np.round(_BAND_GROWTH ** np.arange(np.ceil(reach) + 1))
    levels = np.arange(_SHARES) / _SHARES
    quantiles = np.quantile(delay, levels, weights=count, method="inverted_cdf")
    popular = np.flatnonzero(np.bincount(delay, count) > count.sum() / _SHARES)
    bands = np.unique([0, *geometric, *quantiles, *popular, *(popular + 1)]).astype(np.int64)
    log_delay = np.log1p(delay)
    mean = np.average(log_delay, weights=count)
    deviation = np.sqrt(np.average((log_delay - mean) ** 2, weights=count))
    return bands, np.clip((np.log1p(bands) - mean) / max(deviation, 0.5), -2.0, 2.0)


def periods_of(span: int, step: float) -> Ints:
    """Periods over the last ``span`` steps and on into the future, in whole weeks if daily."""
    unit = 7 if step <= 1 else 1
    length = unit * max(1, round(span * _LATEST_PERIOD / unit))
    past = length * _PAST.cumsum()
    ends = [*-past[past < 0.85 * span][::-1], 0, *length * _FUTURE.cumsum()]
    return np.array(ends, dtype=np.int64)
