"""Readings that were typed only because a form would not take an empty cell.

A dummy is a *heap*: a value that is far commoner than its neighbours. Rounding makes heaps too, so
a value is compared with those that are as round as it is. A heap is a dummy if it is spelt like
one, or if most of the rates of use that it implies are outliers.
"""

import numpy as np
from scipy.special import bdtrc

from skrel._typing import Bools, Floats, Ints

#: 999, 1111, 12345 and the like.
_FILLERS = np.array(
    [int(digit * length) for digit in "123456789" for length in range(4, 10)]
    + [999, *(int("123456789"[:length]) for length in range(4, 10))],
    dtype=float,
)
#: A heap is so many times as common as the values next to it, of which so many a side are taken.
_HEAPED, _NEXT = 5, 3
#: It is also beyond chance, at this level, even if the density there is so many times that around.
_LEVEL, _PEAKED = 1e-4, 3
#: Around is within this share of the value, or so many steps of its rounding if that is more.
_AROUND, _STEPS_AROUND = 0.2, 100
#: An outlier is so many robust deviations from the median log rate, and off by this factor too.
_DEVIATIONS, _FACTOR = 3.0, 4.0
#: The interquartile range of the standard normal.
_NORMAL_IQR = 1.349
#: Fewer readings than this do not show which rates are usual.
_FEWEST = 5
#: The largest of the small numbers that people type for a reading.
_SMALL = 10


def _next_to(number: Ints) -> Floats:
    """The median of the entries on either side of each, or 0 if there are none."""
    if len(number) < 2:
        return np.zeros(len(number))
    padded = np.pad(number.astype(float), _NEXT, constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEXT + 1)
    ordered = np.sort(np.delete(windows, _NEXT, axis=1), axis=1)
    return np.asarray(ordered[np.arange(len(number)), (np.isfinite(ordered).sum(axis=1) - 1) // 2])


def _heaps_among(values: Floats, number: Ints, step: float) -> Bools:
    """Which of the ascending ``values``, all rounded to a ``step``, stand out from the rest."""
    reach = np.maximum(_AROUND * values, _STEPS_AROUND * step)
    before = np.append(0, number.cumsum())
    around = before[np.searchsorted(values, values + reach, side="right")]
    around -= before[np.searchsorted(values, values - reach)]
    places = (reach + np.minimum(reach, values - step).clip(0)) / step
    chance = bdtrc(number - 1, around, _PEAKED / (_PEAKED + places))
    # Values that occur at all occur once, however rare they are.
    return np.asarray((chance < _LEVEL) & (number > _HEAPED * (_next_to(number) - 1)))


def _heaps(values: Floats, number: Ints) -> Bools:
    """Which values stand out among all, and also among those that are as round."""
    heaped = _heaps_among(values, number, 1.0)
    for step in (5.0, 10.0, 50.0, 100.0, 500.0, 1000.0, 5000.0, 10_000.0):
        if (as_round := values % step == 0).any():
            heaped[as_round] &= _heaps_among(values[as_round], number[as_round], step)
    return heaped


def _outliers(log_rate: Floats, usual: Floats) -> Bools:
    low, median, high = np.quantile(usual, [0.25, 0.5, 0.75])
    furthest = max(_DEVIATIONS * (high - low) / _NORMAL_IQR, np.log(_FACTOR))
    return np.asarray(np.abs(log_rate - median) > furthest)


def dummy_values(usage: Floats, age: Floats) -> Floats:
    """The values that are dummies. Only readings above 0, at ages above 0, are looked at."""
    read = (usage > 0) & (age > 0)
    usage, age = usage[read], age[read]
    values, value, number = np.unique(usage, return_inverse=True, return_counts=True)
    if not len(values):
        return values
    heaped = _heaps(values, number)
    filler = np.isin(values, _FILLERS)
    log_rate = np.log(usage / age)
    usual = log_rate[~heaped[value] | (number[value] == 1)]
    outlying = values == 1
    if len(usual) >= _FEWEST:
        outliers = np.bincount(value[_outliers(log_rate, usual)], minlength=len(values))
        outlying = outliers > number / 2
        # The real readings of young units would hide a few small dummies, but are no outliers.
        if (some := outliers > 0).any():
            heaped[some] |= _heaps(values[some], outliers[some]) & (values[some] <= _SMALL)
    # Units that run side by side share a real reading, but then they share their age as well.
    oldest, youngest = np.zeros(len(values)), np.full(len(values), np.inf)
    np.maximum.at(oldest, value, age)
    np.minimum.at(youngest, value, age)
    at_any_age = (oldest > 1.5 * youngest) | (values == 1)
    return np.asarray(values[heaped & (filler | (outlying & at_any_age))])
