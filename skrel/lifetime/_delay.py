"""An estimated distribution of reporting delays, and the estimator that format 1 relies on."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from skrel._typing import Floats


@dataclass(frozen=True)
class EstimatedDelay:
    """A distribution on the given ``delays``, whose cdf there is ``shares``.

    ``error`` is the standard error of the log of the cdf at the median report's delay.
    """

    delays: Floats
    shares: Floats
    error: float

    def cdf(self, x: ArrayLike) -> Floats:
        """P(delay <= x)."""
        return np.append(0.0, self.shares)[
            np.searchsorted(self.delays, np.asarray(x), side="right")
        ]

    def ppf(self, q: ArrayLike) -> Floats:
        """The smallest delay whose cdf reaches q."""
        return self.delays[np.searchsorted(self.shares[:-1], np.asarray(q))]

    def mean(self) -> float:
        """The mean delay."""
        return float(np.diff(self.shares, prepend=0.0) @ self.delays)


def product_limit(delay: Floats, truncation: Floats, count: Floats) -> EstimatedDelay:
    """Lynden-Bell's estimator, for delays that are seen only if they are at most ``truncation``.

    It is Kaplan-Meier in reverse time: among the reports that took at most x and could have
    taken x, the share that took exactly x estimates P(delay = x | delay <= x).
    """
    delays, index = np.unique(delay, return_inverse=True)
    exactly = np.bincount(index, count)
    truncated = np.bincount(
        np.searchsorted(delays, truncation, side="right"), count, len(delays) + 1
    )
    possible = exactly.cumsum() - truncated.cumsum()[:-1]
    longer = exactly.cumsum() - exactly >= exactly.sum() / 2
    with np.errstate(divide="ignore"):
        greenwood = exactly / (possible * (possible - exactly))
    sooner = 1 - exactly / possible
    error = np.sqrt(greenwood[longer].sum()) if sooner[1:].all() else np.inf
    return EstimatedDelay(delays, np.append(sooner[:0:-1].cumprod()[::-1], 1.0), float(error))
