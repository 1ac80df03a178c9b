"""The day of a failure that is known only to an interval, given the day of its report.

If failures come evenly within the interval, the day t has the posterior g(report - t), for the
distribution g of the delay. So g is estimated first, from delays that are each known to an
interval, by Turnbull's (1976) self-consistency algorithm. The reports that cross from one month
into the next are what tell of it.
"""

from typing import NamedTuple

import numpy as np

from skrel._typing import Floats, Ints
from skrel.data._dates import dates_of

#: g is constant on bands of delay that grow by this factor, since intervals hide any finer shape.
_BAND_GROWTH = 1.3
#: A round of EM removes about d / 30 of the excess mass at d days, so this settles even d = 1.
_ROUNDS = 150
#: A group or an era has a g of its own from so many reports, and leans on that of all by so many.
_ENOUGH, _PRIOR_REPORTS = 150, 3.0
#: The latest era is so many days long. Each earlier one goes back twice as far.
_LATEST_ERA = 183
#: Reports are booked monthly if most of them fall within so many days of the month.
_BOOKING_DAYS = 5
#: Its multiples spread evenly over the unit interval, however many are taken.
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class _Delays(NamedTuple):
    """``number`` delays of at least ``shortest`` whole days, and less than ``beyond``."""

    shortest: Ints
    beyond: Ints
    number: Floats


def _self_consistent(delays: _Delays, size: int, prior: Floats | float = 0.0) -> Floats:
    """The probability of each delay below ``size``. ``prior`` is so many more of each."""
    key, inverse = np.unique(delays.shortest * (size + 1) + delays.beyond, return_inverse=True)
    shortest, beyond = np.divmod(key, size + 1)
    number = np.bincount(inverse, delays.number)
    level = np.floor(np.log1p(np.arange(size)) / np.log(_BAND_GROWTH))
    band = np.unique(level, return_inverse=True)[1]
    width = np.bincount(band)
    probability = np.full(size, 1 / size)
    for _ in range(_ROUNDS):
        cdf = np.append(0.0, probability.cumsum())
        weight = number / np.maximum(cdf[beyond] - cdf[shortest], 1e-15)
        changes = np.bincount(shortest, weight, size + 1) - np.bincount(beyond, weight, size + 1)
        expected = probability * changes.cumsum()[:-1].clip(0) + prior
        probability = (np.bincount(band, expected) / width)[band] / expected.sum()
    return probability


def _strata(opens: Floats, group: Ints, count: Floats) -> Ints:
    """Number the reports whose delays may differ from the rest: by large group, and then by era."""
    group = np.where(np.bincount(group, count)[group] >= _ENOUGH, group + 1, 0)
    era = np.log2(np.maximum(2 * (opens.max() - opens) / _LATEST_ERA, 1)).astype(np.int64)
    stratum = group * (era.max() + 2)
    large = np.bincount(stratum + era + 1, count)[stratum + era + 1] >= _ENOUGH
    return np.asarray(stratum + large * (era + 1))


def _booked_monthly(reported: Floats, count: Floats) -> bool:
    """Whether reports wait for a day of the month, and so tell nothing of the day of a failure."""
    days = dates_of(reported).astype("datetime64[D]")
    number = np.bincount((days - days.astype("datetime64[M]")).astype(np.int64), count, 31)
    return bool(
        np.sum([np.roll(number, k) for k in range(_BOOKING_DAYS)], axis=0).max() > count.sum() / 2
    )


def failure_days(
    opens: Floats, closes: Floats, reported: Floats, group: Ints, count: Floats
) -> Floats:
    """A day for each failure, after ``opens`` and by ``closes``, from its posterior."""
    closes = np.minimum(closes, reported)
    days = np.maximum(np.ceil(closes - opens - 1e-6), 1).astype(np.int64)
    if (days == 1).all():
        return closes
    place = np.argsort(np.lexsort((reported, closes, opens))) * _GOLDEN_RATIO % 1
    if _booked_monthly(reported, count):
        return np.asarray(closes - np.floor(place * days))
    shortest = np.floor(reported - closes + 1e-6).astype(np.int64)
    delays = _Delays(shortest, shortest + days, count)
    size = int(delays.beyond.max())
    of_all = _self_consistent(delays, size)
    stratum = _strata(opens, group, count)
    delay = np.zeros(len(opens), dtype=np.int64)
    for each in np.unique(stratum):
        rows = np.flatnonzero(stratum == each)
        some = _Delays(*(column[rows] for column in delays))
        cdf = np.append(0.0, _self_consistent(some, size, _PRIOR_REPORTS * of_all).cumsum())
        level = cdf[some.shortest] + place[rows] * (cdf[some.beyond] - cdf[some.shortest])
        delay[rows] = np.searchsorted(cdf, level, side="right") - 1
    return np.asarray(closes - np.clip(delay - shortest, 0, days - 1))
