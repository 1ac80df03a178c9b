"""The distribution of a sum of binomials, mixed over posterior draws.

For one draw, cohorts of n_i units that fail with probability p_i give a count whose characteristic
function is exp(sum of n_i log(1 + p_i u)), with u = exp(i omega) - 1. Expanding the logarithm
leaves only the power sums of p, so the cost of a frequency does not depend on the number of
cohorts. One inverse FFT on a window about the mean then gives the probabilities. Each truncation is
below 1e-13.
"""

import numpy as np
from scipy import fft, sparse

from skrel._typing import Array, Bools, Floats, Ints
from skrel.forecast._batches import slices

_LOG_TAIL = 32.0
#: The series is used where it converges at least this fast; other terms take the logarithm.
_SERIES_RATIO = 0.31
#: So few cohorts are quicker without the series.
_FEW = 6
POOL = 0.14
#: Above this variance no frequency that matters has |u| over 1/2.
LARGE_VARIANCE = 8 * _LOG_TAIL

# Bennett's inequality: P(|Y - mean| > t) < exp(-V h(t / V)), with h(r) = (1 + r) log(1 + r) - r.
_RATIOS = np.geomspace(1e20, 1e-5, 400)
_VARIANCES = _LOG_TAIL / ((1 + _RATIOS) * np.log1p(_RATIOS) - _RATIOS)


class Mixture:
    """Running sums of probability mass functions, one for each window of a forecast."""

    def __init__(self, n_windows: int) -> None:
        self.offset = np.zeros(n_windows, dtype=np.int64)
        self.mass = [np.zeros(0)] * n_windows
        self.mean = np.zeros(n_windows)

    def add(self, window: int, offset: int, mass: Floats) -> None:
        """Add probabilities for the counts from ``offset`` on."""
        held = self.mass[window]
        start = self.offset[window] if len(held) else offset
        before, after = max(start - offset, 0), max(offset + len(mass) - start - len(held), 0)
        if before or after:
            held = self.mass[window] = np.concatenate([np.zeros(before), held, np.zeros(after)])
        self.offset[window] = start = start - before
        held[offset - start : offset - start + len(mass)] += mass

    def absorb(self, other: "Mixture") -> None:
        """Add another mixture's sums."""
        self.mean += other.mean
        for window, mass in enumerate(other.mass):
            if len(mass):
                self.add(window, other.offset[window], mass)


def _power_series(q: Floats, count: Floats, radius: float) -> Floats:
    """Coefficients of u, u^2, ... in the sum of count * log(1 + q u), for each column of q."""
    terms: list[Floats] = []
    active, power = np.arange(q.shape[1]), q.copy()
    size = q.shape[1]
    while len(active):
        order = len(terms) + 1
        total = np.einsum("i,ij->j", count, power)
        terms.append(np.zeros(size))
        terms[-1][active] = total * (-1) ** (order + 1) / order
        needed = total * radius**order > 1e-13
        if needed.mean() < 0.5:
            active, q, power = active[needed], q[:, needed], power[:, needed]
        power *= q
    return np.array(terms).T


def _log_factor(q: Floats, u: Array) -> tuple[Floats, Floats]:
    """The real and imaginary parts of log(1 + q u)."""
    real, imaginary = np.ascontiguousarray([u.real, u.imag])
    modulus = 0.5 * np.log1p(np.maximum(2 * q * (1 - q) * real, -1.0))
    return modulus, np.arctan2(q * imaginary, 1 + q * real)


def _log_characteristic(p: Floats, count: Floats, omega: Floats) -> tuple[Floats, Floats]:
    """The log modulus and the phase, shaped (column, frequency)."""
    u = np.expm1(1j * omega)
    radius = max(float(np.abs(u[-1])), 1e-3)
    modulus, phase = np.zeros((2, p.shape[1], len(omega)))
    limit = min(_SERIES_RATIO / radius, 0.5)

    if len(p) <= _FEW:
        for q, weight in zip(p, count, strict=True):
            own_modulus, own_phase = _log_factor(q[:, None], u)
            modulus += weight * own_modulus
            phase += weight * own_phase
        return modulus, phase

    def add_series(q: Floats, columns: slice | Bools, sign: int) -> None:
        coefficients = _power_series(q, count, radius)
        powers = u ** np.arange(1, coefficients.shape[1] + 1)[:, None]
        modulus[columns] += coefficients @ np.ascontiguousarray(powers.real)
        phase[columns] += coefficients @ (sign * powers.imag)

    if p.max() <= limit:
        add_series(p, slice(None), 1)
        return modulus, phase
    low = p <= limit
    add_series(p * low, slice(None), 1)
    # Near-certain failures are counted through their survivors, whose probability is small.
    high = ~low & (p >= 1 - limit)
    columns = np.asarray(high.any(axis=0))
    if columns.any():
        add_series(((1 - p) * high)[:, columns], columns, -1)
        phase += (count @ high)[:, None] * omega
    cohort, column = np.nonzero(~low & ~high)
    step = 1 + 2**20 // len(omega)
    for start in range(0, len(cohort), step):
        rows, owner = cohort[start : start + step], column[start : start + step]
        q = p[rows, owner][:, None]
        gather = sparse.csr_array((count[rows], (owner, np.arange(len(q)))), (len(phase), len(q)))
        own_modulus, own_phase = _log_factor(q, u)
        modulus += gather @ own_modulus
        phase += gather @ own_phase
    return modulus, phase


def _windows(mean: Floats, variance: Floats, most: float) -> tuple[Ints, Ints]:
    """The first count and the length of a range that holds all of each column's probability."""
    reach = np.exp(
        np.interp(np.log(variance + 1e-300), *np.log([_VARIANCES, _VARIANCES * _RATIOS]))
    )
    first = np.ceil(np.maximum(mean - reach, 0)).astype(np.int64)
    last = np.floor(np.minimum(mean + reach, most)).astype(np.int64)
    # Few distinct starts and lengths, so that many columns can share a transform.
    grain = 2 ** np.floor(np.log2(np.maximum(reach / 2, 1))).astype(np.int64)
    first -= first % grain
    length = np.maximum(last - first + 1, 2)
    grain = 2 ** np.floor(np.log2(np.where(length > 64, length, length / 2))).astype(np.int64)
    return first, -(-length // grain) * grain


def add_counts(mixture: Mixture, p: Floats, count: Floats, *, poisson: bool = False) -> None:
    """Add the count's distribution for each draw. ``p`` is shaped (cohort, window, draw)."""
    window = np.repeat(np.arange(p.shape[1]), p.shape[2])
    _add_columns(mixture, p.reshape(len(p), -1), count, window, np.ones(len(window)), poisson)


def add_pooled_counts(mixture: Mixture, p: Floats, count: Floats, *, poisson: bool = False) -> None:
    """The same, with one distribution for the draws whose means are within ``POOL`` deviations.

    That takes at most POOL^2 / 12 off a variance, and so moves a cdf by about 0.0002.
    """
    flat, total = p.reshape(len(p), -1), count.sum()
    # On this scale a binomial count has a deviation of 1.
    place = 2 * np.sqrt(total) * np.arcsin(np.sqrt(np.clip(count @ flat / total, 0, 1))) / POOL
    key = np.repeat(np.arange(p.shape[1]), p.shape[2]) * (int(place.max()) + 1) + place.astype(
        np.int64
    )
    keys, column, weight = np.unique(key, return_inverse=True, return_counts=True)
    pooled = np.array([np.bincount(column, row) for row in flat]) / weight
    _add_columns(mixture, pooled, count, keys // (int(place.max()) + 1), 1.0 * weight, poisson)


def _add_columns(
    mixture: Mixture, p: Floats, count: Floats, window: Ints, weight: Floats, poisson: bool
) -> None:
    """Each column of ``p`` stands for ``weight`` draws in one window. The windows ascend."""
    mean, starts = np.einsum("i,ij->j", count, p), np.flatnonzero(np.diff(window, prepend=-1))
    mixture.mean += np.add.reduceat(weight * mean, starts)
    variance = mean if poisson else np.einsum("i,ij,ij->j", count, p, 1 - p)
    first, length = _windows(mean, variance, np.inf if poisson else round(count.sum()))
    kind = 2 * length + (variance > LARGE_VARIANCE)
    # One long array holds every window's range of counts, end to end.
    low = np.minimum.reduceat(first, starts)
    ends = np.append(0, (np.maximum.reduceat(first + length, starts) - low).cumsum())
    position = first + (ends[:-1] - low)[window]
    mass = np.zeros(ends[-1])
    for code in np.unique(kind):
        columns, size = np.flatnonzero(kind == code), int(code // 2)
        omega = 2 * np.pi * np.arange(size // 2 + 1) / size
        omega = omega[variance[columns].min() * (1 - np.cos(omega)) <= _LOG_TAIL]
        if poisson:
            modulus, phase = (mean[columns, None] * f for f in (np.cos(omega) - 1, np.sin(omega)))
        else:
            modulus, phase = _log_characteristic(p.take(columns, axis=1), count, omega)
        phase -= first[columns, None] * omega
        # Columns with the same window and range are added before the transform, which is linear.
        modulus += np.log(weight[columns, None])
        places, spectra = _sum_alike(position[columns], np.exp(modulus, out=modulus), phase)
        for part in slices(len(places), size):
            slots = (places[part, None] + np.arange(size)).ravel()
            pieces = np.bincount(slots - slots[0], fft.irfft(spectra[part], size).ravel())
            mass[slots[0] : slots[0] + len(pieces)] += pieces
    for k in range(len(starts)):
        mixture.add(k, low[k], mass[ends[k] : ends[k + 1]])


def _sum_alike(key: Ints, modulus: Floats, phase: Floats) -> tuple[Ints, Array]:
    """The distinct keys, and the sum of modulus * exp(-i phase) over the rows of each."""
    order = np.argsort(key, kind="stable")
    starts = np.flatnonzero(np.diff(key[order], prepend=-1))
    gather = sparse.csr_array((np.ones(len(key)), order, np.append(starts, len(key))))
    # One tangent, which NumPy vectorizes, gives both the cosine and the sine, which it does not.
    tangent = np.tan(phase / 2)
    scale = 2 * modulus / (1 + tangent * tangent)
    return key[order[starts]], gather @ (scale - modulus) - 1j * (gather @ (scale * tangent))
