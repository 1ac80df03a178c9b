"""The distribution of a sum of negative binomials, mixed over posterior draws.

For one draw it is taken as a Poisson plus one negative binomial, with the sum's first three
cumulants. That is exact without frailty, and for units that have the same mean over shape.
"""

import numpy as np
from scipy import fft

from skrel._typing import Floats
from skrel.forecast._batches import slices
from skrel.forecast._distribution import CountDistribution
from skrel.forecast._poisson_binomial import POOL

#: So many deviations and odds beyond the mean hold all but about 1e-12 of a draw's probability.
_DEVIATIONS, _TAIL = 8.0, 32.0
#: A count is not followed past this.
_LARGEST = 3e7


def _pooled(sums: Floats) -> tuple[Floats, Floats]:
    stretch = 1 + np.median(sums[1] / (sums[0] + 1e-300))
    place = np.floor(2 * np.sqrt(sums[0] / stretch) / POOL)
    column, weight = np.unique(place, return_inverse=True, return_counts=True)[1:]
    return np.array([np.bincount(column, row) for row in sums]) / weight, weight


def mixed_counts(sums: Floats, *, pooling: bool) -> CountDistribution:
    """``sums`` (3, draw) are those of ``Cumulants``. With ``pooling``, like draws share one."""
    if not sums[0].any():
        return CountDistribution(0, np.ones(1), 0.0, 0.0)
    if not np.quantile(sums[0], 0.99) < _LARGEST:
        raise ValueError(
            f"Under many posterior draws over {_LARGEST:,.0f} failures are forecast. Shorten the "
            "horizon, or narrow the priors that allow such a rise."
        )
    average = float(sums[0].mean())
    # The few wildest draws lie past every bound anyway, and would only take memory.
    most = min(_LARGEST, max(1e4, 100 * np.quantile(sums[0], 0.99)))
    sums = sums * np.minimum(1, most / (sums[0] + 1e-300)) ** np.arange(1, 4)[:, None]
    (mean, second, third), weight = _pooled(sums) if pooling else (sums, np.ones(sums.shape[1]))
    odds = np.clip(third / (second + 1e-300), second / (mean + 1e-300), most) + 1e-100
    shape, reach = second / odds**2, _DEVIATIONS * np.sqrt(mean + second)
    first = np.maximum(mean - reach, 0).astype(np.int64)
    length = 2 ** np.ceil(np.log2(mean + reach + _TAIL * (0.5 + odds) - first)).astype(np.int64)
    low, mass = first.min(), np.zeros((first + length).max() - first.min())
    for size in np.unique(length):
        columns = np.flatnonzero(length == size)
        for own in (columns[part] for part in slices(len(columns), size)):
            poisson, r, q = (v[own, None] for v in (mean - shape * odds, shape, odds))
            omega = 2 * np.pi * np.arange(size // 2 + 1) / size
            # The modulus only falls, so a few frequencies show where the rest can be left out.
            tried = omega[2 ** np.arange(int(np.log2(size)))]
            fall = 1 - np.cos(tried)
            small = (poisson * fall + r / 2 * np.log1p(2 * q * (1 + q) * fall)).min(axis=0) > _TAIL
            omega = omega[omega <= tried[small].min(initial=np.inf)]
            u = np.expm1(-1j * omega)
            modulus = np.log1p(-2 * q * (1 + q) * u.real) / 2
            logs = poisson * u - r * (modulus + 1j * np.arctan2(-q * u.imag, 1 - q * u.real))
            pieces = fft.irfft(
                weight[own, None] * np.exp(logs + 1j * first[own, None] * omega), size
            )
            start = first[own].min()
            total = np.bincount(
                (first[own, None] - start + np.arange(size)).ravel(), pieces.ravel()
            )
            mass[start - low : start - low + len(total)] += total
    return CountDistribution(low, mass, average, np.inf)
