"""The predictive distribution of a count."""

import numpy as np
from numpy.typing import ArrayLike

from skrel._typing import Floats

#: The probabilities are accurate to about this, so a cdf this close to a level has reached it.
_ROUNDING = 1e-12


class CountDistribution:
    """The distribution of a number of failures, with the methods of a frozen SciPy distribution.

    Returned by ``predict_distribution``; not meant to be built directly. Probabilities are accurate
    to about 1e-12 in absolute terms, so farther tails read as 0.
    """

    def __init__(self, offset: int | np.integer, mass: Floats, mean: float, largest: float) -> None:
        mass = np.maximum(mass[: int(min(largest - offset + 1, len(mass)))], 0.0)
        self._offset, self._mean, self._largest = int(offset), float(mean), largest
        self._mass = mass / mass.sum()

    def __repr__(self) -> str:
        lower, upper = self.interval()
        return (
            f"<CountDistribution: mean {self._mean:.4g}, 95% interval {lower:.0f} to {upper:.0f}>"
        )

    def _lookup(self, values: Floats, k: ArrayLike, below: float, above: float) -> Floats:
        k = np.asarray(k, dtype=float)
        index = np.clip(np.nan_to_num(np.floor(k) - self._offset), -1, len(values)).astype(int)
        return np.where(np.isnan(k), np.nan, np.concatenate([values, [above, below]])[index])[()]

    def _cumulative(self) -> Floats:
        return np.append(np.minimum(self._mass.cumsum()[:-1], 1.0), 1.0)

    def pmf(self, k: ArrayLike) -> Floats:
        """P(Y = k)."""
        return self._lookup(self._mass, k, 0.0, 0.0) * (np.floor(k) == np.asarray(k))

    def cdf(self, k: ArrayLike) -> Floats:
        """P(Y <= k)."""
        return self._lookup(self._cumulative(), k, 0.0, 1.0)

    def sf(self, k: ArrayLike) -> Floats:
        """P(Y > k)."""
        return self._lookup(np.minimum(self._mass[:0:-1].cumsum()[::-1], 1.0), k, 1.0, 0.0)

    def ppf(self, q: ArrayLike) -> Floats:
        """The smallest count whose cdf reaches q: 0 at q = 0, the largest possible one at q = 1."""
        q = np.asarray(q, dtype=float)
        index = np.searchsorted(self._cumulative(), q - np.minimum(_ROUNDING, q / 2))
        counts = np.select([q == 0, q == 1], [0.0, self._largest], self._offset + index)
        return np.where((q >= 0) & (q <= 1), counts, np.nan)[()]

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """The equal-tailed prediction interval."""
        lower, upper = self.ppf([(1 - confidence) / 2, (1 + confidence) / 2])
        return float(lower), float(upper)

    def support(self) -> tuple[float, float]:
        """The smallest and the largest possible count."""
        return 0.0, float(self._largest)

    def mean(self) -> float:
        """The expected count."""
        return self._mean

    def median(self) -> float:
        """The median count."""
        return float(self.ppf(0.5))

    def var(self) -> float:
        """The variance."""
        return float(self._mass @ (np.arange(len(self._mass)) + self._offset - self._mean) ** 2)

    def std(self) -> float:
        """The standard deviation."""
        return float(np.sqrt(self.var()))

    def rvs(
        self,
        size: int | tuple[int, ...] | None = None,
        random_state: int | np.random.Generator | None = None,
    ) -> Floats:
        """Random counts."""
        rng = np.random.default_rng(random_state)
        return self._offset + rng.choice(len(self._mass), size=size, p=self._mass)
