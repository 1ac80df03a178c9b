"""Turnbull's nonparametric estimate, with late entry and standard errors, which lifelines lacks.

The cumulative hazard jumps only within the innermost intervals. Late entries also bound those
(Frydman 1994). In the jumps the log-likelihood is concave: each is paid for by the units known to
survive it, and a failure's interval gains log(1 - exp(-the jumps in it)).
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

from skrel._typing import Floats, Ints

#: A jump this large ends every life.
_CERTAIN = 40.0


class Jumps(NamedTuple):
    """The cumulative hazard at the end of each interval that holds a jump, and its variance."""

    age: Floats
    hazard: Floats
    variance: Floats


def _covering(first: Ints, last: Ints, weight: Floats, size: int) -> Floats:
    """The total weight of the ranges [first, last) that hold each index."""
    return np.asarray(
        (np.bincount(first, weight, size + 1) - np.bincount(last, weight, size + 1)).cumsum()[:-1]
    )


def _maximize(first: Ints, last: Ints, count: Floats, survivors: Floats) -> Floats:
    size = len(survivors)

    def spans(jumps: Floats) -> Floats:
        total = np.append(0.0, jumps.cumsum())
        return np.maximum(total[last] - total[first], 1e-300)

    present = survivors + _covering(first, last, count, size)
    jumps = _covering(first, last, count / (last - first), size) / present
    for _ in range(100):
        jumps *= _covering(first, last, count / -np.expm1(-spans(jumps)), size) / present
    # EM crawls near the top, and never reaches a jump of exactly 0. This does both.
    scale = np.sqrt(np.maximum(jumps, 1 / present) / present)

    def objective(scaled: Floats) -> tuple[float, Floats]:
        within = spans(scaled * scale)
        value = survivors @ (scaled * scale) - count @ np.log(-np.expm1(-within))
        gain = count * np.exp(-within) / -np.expm1(-np.maximum(within, 1e-12))
        return value, scale * (survivors - _covering(first, last, gain, size))

    lowest = np.where(survivors > 0, 0.0, _CERTAIN)
    bounds = optimize.Bounds(lowest / scale, _CERTAIN / scale)
    options = {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 5000}
    return np.asarray(
        optimize.minimize(objective, jumps / scale, jac=True, bounds=bounds, options=options).x
        * scale
    )


def _variances(first: Ints, last: Ints, count: Floats, jumps: Floats, survivors: Floats) -> Floats:
    """From the observed information, which in the cumulative hazards is a graph Laplacian."""
    total = np.append(0.0, jumps.cumsum())
    size = len(jumps)
    within = np.minimum(total[last] - total[first], _CERTAIN)
    weight = count / (np.expm1(within) * -np.expm1(-within))
    ends = sparse.csc_array(
        (
            np.repeat([1.0, -1.0], len(count)),
            (np.tile(np.arange(len(count)), 2), np.append(last, first)),
        ),
        (len(count), size + 1),
    )[:, 1:]
    ridge = 1e-12 * (survivors.max() + count.sum())
    solver = splu(
        sparse.csc_array(ends.T @ (ends * weight[:, None]) + ridge * sparse.eye_array(size))
    )
    chosen = np.unique(np.linspace(0, size - 1, 500).astype(int))
    variances = [solver.solve(1.0 * (np.arange(size) == k))[k] for k in chosen]
    return np.interp(np.arange(size), chosen, variances)


def turnbull(entry: Floats, lower: Floats, upper: Floats, count: Floats) -> Jumps:
    """The estimate for units as in the likelihood: ``upper`` is infinite for a survivor."""
    failed = np.isfinite(upper)
    lower = np.where(lower == upper, np.nextafter(lower, 0), lower)
    opens = np.unique(lower)
    closes = np.unique(np.append(upper[failed], entry[entry > 0]))
    before = np.searchsorted(opens, closes) - 1
    innermost = (before >= 0) & (np.diff(before, prepend=-1) > 0)
    ages = closes[innermost]
    first, last = (np.searchsorted(ages, bound[failed], side="right") for bound in (lower, upper))
    ages = ages[_covering(first, last, count[failed], len(ages)) > 0]

    def ranges() -> tuple[Ints, Ints, Floats, Floats]:
        start, first, last = (
            np.searchsorted(ages, age, side="right") for age in (entry, lower, upper)
        )
        pairs, index = np.unique(
            first[failed] * (len(ages) + 1) + last[failed], return_inverse=True
        )
        return (
            *np.divmod(pairs, len(ages) + 1),
            np.bincount(index, count[failed]),
            _covering(start, first, count, len(ages)),
        )

    if not len(ages):
        return Jumps(ages, ages, ages)
    jumps = _maximize(*ranges())
    ages, jumps = ages[jumps > 1e-10], jumps[jumps > 1e-10]
    first, last, weight, survivors = ranges()
    hazard = np.where(np.logical_or.accumulate(survivors == 0), np.inf, jumps.cumsum())
    return Jumps(ages, hazard, _variances(first, last, weight, jumps, survivors))
