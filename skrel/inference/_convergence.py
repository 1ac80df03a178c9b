"""Rank-normalized R-hat and effective sample sizes (Vehtari et al. 2021, Bayesian Analysis 16).

ArviZ computes the same figures, and the tests compare with it. These are here because every fit
needs them for all parameters at once, and ArviZ is optional and slow to import.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtri
from scipy.stats import rankdata

from skrel._typing import Floats

MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_DIVERGENT_SHARE = 0.005


class Diagnostics(NamedTuple):
    """The convergence diagnostics of each parameter."""

    r_hat: Floats
    ess_bulk: Floats
    ess_tail: Floats

    @property
    def ess(self) -> Floats:
        """The lesser of the two effective sample sizes."""
        return np.asarray(np.minimum(self.ess_bulk, self.ess_tail))


def is_converged(diagnostics: Diagnostics, divergences: int, transitions: int) -> bool:
    """Whether every parameter and the divergences meet the limits. A missing figure does not."""
    mixed = (diagnostics.ess >= MIN_ESS) & (diagnostics.r_hat <= MAX_R_HAT)
    return bool(mixed.all()) and divergences < MAX_DIVERGENT_SHARE * transitions


def _normal_scores(x: Floats) -> Floats:
    flat = x.reshape(len(x), -1)
    size = flat.shape[1]
    # Ranks are whole or half numbers, so a table spares nearly all the normal quantiles.
    table = ndtri((np.arange(2, 2 * size + 1) / 2 - 0.375) / (size + 0.25))
    return table[(2 * rankdata(flat, axis=1)).astype(int) - 2].reshape(x.shape)


def _r_hat(x: Floats) -> Floats:
    within = x.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(1 - 1 / x.shape[2] + x.mean(axis=2).var(axis=1, ddof=1) / within)


def _effective_size(x: Floats) -> Floats:
    """Geyer's initial monotone sequence estimator, over several chains."""
    _, n_chains, length = x.shape
    size = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(x - x.mean(axis=2, keepdims=True), size)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    autocovariance = fft.irfft(power, size)[:, :length] / length
    within = autocovariance[:, :1] * length / (length - 1)
    total = autocovariance[:, :1] + x.mean(axis=2).var(axis=1, ddof=1)[:, None]
    rho = 1 - (within - autocovariance) / total
    rho[:, 0] = 1
    pairs = rho[:, 0 : length - 1 : 2] + rho[:, 1:length:2]
    kept = np.logical_and.accumulate(pairs > 0, axis=1)
    kept[:, -1] = False
    time = 2 * (np.minimum.accumulate(pairs, axis=1) * kept).sum(axis=1) - 1
    time += np.maximum(rho[np.arange(len(x)), 2 * kept.sum(axis=1)], 0)
    return n_chains * length / np.maximum(time, 1 / np.log10(n_chains * length))


def _diagnose(draws: Floats) -> Diagnostics:
    half = draws.shape[2] // 2
    x = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    low, median, high = np.quantile(x, [0.05, 0.5, 0.95], axis=(1, 2), keepdims=True)
    bulk = _normal_scores(x)
    return Diagnostics(
        np.maximum(_r_hat(bulk), _r_hat(_normal_scores(np.abs(x - median)))),
        _effective_size(bulk),
        np.minimum(_effective_size(1.0 * (x <= low)), _effective_size(1.0 * (x <= high))),
    )


def diagnose(draws: Floats) -> Diagnostics:
    """Judge draws shaped (chain, draw, parameter)."""
    if draws.shape[1] < 4:
        return Diagnostics(*np.full((3, draws.shape[2]), np.nan))
    with np.errstate(divide="ignore", invalid="ignore"):
        return _diagnose(np.ascontiguousarray(np.moveaxis(draws, 2, 0)))
