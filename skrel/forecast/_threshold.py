"""When the cumulative count reaches a number: P(by time t) = P(Y(t) >= k)."""

from collections.abc import Callable

import numpy as np

from skrel._typing import Floats, Ints
from skrel.forecast._counts import Counter
from skrel.forecast._fleet import Fleet
from skrel.forecast._units import solve_increasing


def time_to_count(
    counter_at: Callable[[Floats], Counter],
    fleet: Fleet,
    k: int,
    levels: list[float],
    scale: float,
    part: int,
) -> Floats:
    """Quantiles of the time of the k-th failure; infinite where it may well never come.

    Times past a thousand times ``scale`` count as never. With modes apart, it is of one ``part``.
    """
    longest, fleet = 1000 * scale, fleet.merged()[0]
    result = np.where(np.array(levels) == 0, 0.0, np.inf)
    if fleet.count.sum() < k:
        return result

    def capped(values: Callable[[Counter], list[float]]) -> Callable[[Ints, Floats], Floats]:
        def function(_: Ints, times: Floats) -> Floats:
            distinct, position = np.unique(np.minimum(times, longest), return_inverse=True)
            # Reading as certain past the end stops the search there.
            return np.where(
                times > longest,
                np.inf,
                np.array(values(counter_at(distinct)))[part * len(distinct) + position],
            )

        return function

    def expected(counter: Counter) -> list[float]:
        draws = np.linspace(0, counter.chances.life.n_draws - 1, 8).astype(int)
        return list(
            np.tensordot(fleet.count, counter.chances.suited_to(fleet).of(fleet)(draws), 1).mean(
                axis=1
            )
        )

    def odds(counter: Counter) -> list[float]:
        return [count.sf(k - 1) / count.cdf(k - 1) for count in counter(fleet)]

    # The mean is cheap to follow, and says roughly where to look.
    guess = solve_increasing(
        capped(expected), np.array([k - 0.5]), np.array([scale / 10]), tolerance=0.01
    )
    open_levels = np.array([level for level in levels if 0 < level < 1])
    start = np.full(len(open_levels), min(guess[0], longest))
    slope = 1 + np.sqrt(k)
    times = solve_increasing(
        capped(odds), open_levels / (1 - open_levels), start, tolerance=1e-4, slope=slope
    )
    times[times > 0.999 * longest] = np.inf
    result[[0 < level < 1 for level in levels]] = times
    return result
