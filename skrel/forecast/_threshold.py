"""When the cumulative count reaches a number: P(by time t) = P(Y(t) >= k)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skrel._typing import Floats, Ints
from skrel.forecast._counts import Counter
from skrel.forecast._fleet import Fleet
from skrel.forecast._units import solve_increasing

#: Times past so many times the scale of the ages count as never.
_NEVER = 1000


def time_to_count(
    counter: Counter, fleet: Fleet, k: int, levels: list[float], scale: float, part: int
) -> Floats:
    """Quantiles of the time of the k-th failure of one ``part``; infinite if it may never come."""
    inner = np.array([0 < level < 1 for level in levels])
    times = np.where(np.array(levels) == 0, 0.0, np.inf)
    if counter.simulated and len(fleet):
        times[inner] = _interpolated(counter, fleet, k, np.array(levels)[inner], scale, part)
    elif fleet.count.sum() >= k:
        times[inner] = _solved(counter, fleet.merged()[0], k, np.array(levels)[inner], scale, part)
    return times


def _interpolated(
    counter: Counter, fleet: Fleet, k: int, levels: Floats, scale: float, part: int
) -> Floats:
    """From one set of futures, at times that have been narrowed to where the count is reached."""

    def reached(counter: Counter, times: Floats) -> Floats:
        counts = counter.at(times)(fleet)[part * len(times) : (part + 1) * len(times)]
        return np.maximum.accumulate([count.sf(k - 1) for count in counts])

    quick = replace(counter, simulator=replace(counter.simulator, size=400))
    last = scale / 100
    while last < _NEVER * scale and reached(quick, np.array([last]))[0] < 1 - (1 - levels[-1]) / 4:
        last *= 3
    times = last * np.geomspace(1e-4, 1, 41)
    ends = np.searchsorted(reached(quick, times), levels[[0, -1]]) + np.array([-2, 1])
    first, last = times[np.clip(ends, 0, len(times) - 1)]
    times = np.geomspace(first, last, 48)
    probability = np.append(0, reached(counter, times))
    return np.interp(levels, probability, np.append(0, times), right=np.inf)


def _solved(
    counter: Counter, fleet: Fleet, k: int, levels: Floats, scale: float, part: int
) -> Floats:
    """By a search on the exact distribution."""
    longest = _NEVER * scale

    def capped(values: Callable[[Counter], list[float]]) -> Callable[[Ints, Floats], Floats]:
        def function(_: Ints, times: Floats) -> Floats:
            distinct, position = np.unique(np.minimum(times, longest), return_inverse=True)
            # Reading as certain past the end stops the search there.
            return np.where(
                times > longest,
                np.inf,
                np.array(values(counter.at(distinct)))[part * len(distinct) + position],
            )

        return function

    def expected(counter: Counter) -> list[float]:
        draws = np.linspace(0, counter.expected.outlook.life.n_draws - 1, 8).astype(int)
        probabilities = counter.expected.suited_to(fleet).of(fleet)(draws)
        return list(np.tensordot(fleet.count, probabilities, 1).mean(axis=1))

    def odds(counter: Counter) -> list[float]:
        return [count.sf(k - 1) / count.cdf(k - 1) for count in counter(fleet)]

    # The mean is cheap to follow, and says roughly where to look.
    guess = solve_increasing(
        capped(expected), np.array([k - 0.5]), np.array([scale / 10]), tolerance=0.01
    )
    start = np.full(len(levels), min(guess[0], longest))
    slope = 1 + np.sqrt(k)
    times = solve_increasing(
        capped(odds), levels / (1 - levels), start, tolerance=1e-4, slope=slope
    )
    return np.where(times > 0.999 * longest, np.inf, times)
