"""Learn the rates of use from the readings.

The likelihood is that of the ages and modes of the claims, times that of each reading given its
unit's age and outcome. This fits the second factor, in which a claim's rate is tilted by the link
and cut off by the limit. The estimators fit the first.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from skrel._typing import Floats, Ints
from skrel.lifetime._blocks import merge_rows
from skrel.lifetime._censoring import Censoring
from skrel.lifetime._exposure import by_band
from skrel.lifetime._paths import Lives
from skrel.usage._rates import Baseline, Design, Z, bin_of, population
from skrel.usage._record import Usage

_SETS = 128
#: The groups with the most readings, and at least this many, have a mean rate of their own.
_MOST_CLASSES, _FEWEST_READINGS = 12, 10
#: More limits than this are rounded, while the rates are learned.
_MOST_LIMITS = 8
_NUDGE, _MOST_STEPS = 1e-5, 60
_STEP_LENGTHS = np.append(0.0, 0.5 ** np.arange(5))


class Counts(NamedTuple):
    """For each profile, a class with one limit: its exposure, its claims and its readings.

    ``exposure`` (profile, band) counts whole bands. ``claims`` is shaped (profile, mode, band), and
    ``readings`` (profile, mode and then survivors, band, bin).
    """

    classes: Ints
    limits: Floats
    exposure: Floats
    claims: Floats
    readings: Floats


def _classes(group: Ints, count: Floats, n_groups: int) -> Ints:
    readings = np.bincount(group, count, n_groups)
    rank = np.argsort(np.argsort(-readings, kind="stable"))
    apart = min(_MOST_CLASSES - 1, int((readings >= _FEWEST_READINGS).sum()))
    return np.minimum(rank, apart)


def _few(limits: Floats) -> Floats:
    step = 0.01
    rounded = limits
    while len(np.unique(rounded)) > _MOST_LIMITS:
        rounded, step = np.exp(step * np.round(np.log(limits) / step)), 1.5 * step
    return rounded


def _count(
    design: Design, lives: Lives, classes: Ints, rate: Floats, shares: Floats, censoring: Censoring
) -> Counts:
    assert lives.paths.marks is not None
    own, limit = classes[lives.paths.group], _few(lives.paths.marks.usage_limit)
    example, profile = merge_rows(own, limit)
    edges, failed = design.edges, np.isfinite(lives.upper)
    band = np.searchsorted(edges[1:-1], np.where(failed, lives.upper, lives.lower))
    n_bands, n_modes = int(band.max()) + 1, design.n_modes

    alike, which = merge_rows(profile, lives.entry, lives.lower, *(lives.clocks or ()))
    merged = lives.take(alike)._replace(count=np.bincount(which, lives.count))
    parts = by_band(merged, edges[1:-1], censoring)
    exposure = np.zeros((len(example), n_bands))
    watched = parts.weight * (parts.upper - parts.lower) / np.diff(edges)[parts.band]
    np.add.at(exposure, (profile[alike][parts.unit], parts.band), watched)

    claims = np.zeros((len(example), n_bands, n_modes))
    np.add.at(claims, (profile[failed], band[failed]), lives.count[failed, None] * shares)
    # A claim whose mode is a guess says nothing of any one mode's link.
    outcome = np.full(len(band), n_modes)
    outcome[failed] = np.where(shares.max(axis=1) > 1 - 1e-9, shares.argmax(axis=1), -1)
    read = np.flatnonzero((rate > 0) & (outcome >= 0))
    readings = np.zeros((len(example), n_modes + 1, n_bands, len(Z)))
    bins = bin_of((np.log(rate[read]) - design.centre) / design.scale)
    np.add.at(readings, (profile[read], outcome[read], band[read], bins), lives.count[read])
    return Counts(own[example], limit[example], exposure, claims.mT, readings)


def _by_class(counts: Counts, values: Floats, n_classes: int) -> Floats:
    return np.tensordot(1.0 * (counts.classes == np.arange(n_classes)[:, None]), values, 1)


def _weibull(design: Design, claims: Floats, exposure: Floats) -> tuple[float, Floats]:
    """The shape, and the hazard by (class, band), that suit one mode's claims."""

    def hazard(log_shape: float) -> Floats:
        steps = np.diff((design.edges / design.oldest) ** np.exp(log_shape))
        expected = exposure @ steps[: exposure.shape[1]]
        pooled = (claims.sum() + 0.5) / expected.sum()
        return np.outer((claims.sum(axis=1) + 0.5) / (expected + 0.5 / pooled), steps)

    def misfit(log_shape: float) -> float:
        own = hazard(log_shape)[:, : exposure.shape[1]]
        return float((exposure * own - claims * np.log(own)).sum() + (log_shape - 0.3) ** 2)

    log_shape = minimize_scalar(misfit, bounds=(-2, 2.5), options={"xatol": 1e-3}).x
    return float(np.exp(log_shape)), hazard(log_shape)


def _baseline(design: Design, counts: Counts, multipliers: Floats) -> tuple[Baseline, Floats]:
    """The Weibulls, given multipliers shaped (profile, mode, band), and their shapes."""
    size, n_bands = design.n_classes, counts.exposure.shape[1]
    claims = _by_class(counts, counts.claims, size)
    exposure = _by_class(counts, counts.exposure[:, None] * multipliers, size)
    fits = [_weibull(design, claims[:, m], exposure[:, m]) for m in range(design.n_modes)]
    hazard = np.stack([own for _, own in fits], axis=1)
    cover = np.array([design.cover(limit)[:n_bands] for limit in counts.limits])
    # A class that is hardly watched still needs a level, which its first band then gives.
    watched = counts.exposure + 1e-9 * (np.arange(n_bands) == 0)
    weight = np.zeros((*hazard.shape, len(Z)))
    weight[:, :, :n_bands] = _by_class(counts, watched[..., None] * cover, size)[:, None]
    total = (_by_class(counts, watched, size)[:, None] * hazard[..., :n_bands]).sum(axis=-1)
    weight = (weight + 1e-30) * (hazard / total[..., None])[..., None]
    return Baseline(hazard, weight), np.array([shape for shape, _ in fits])


def _multipliers(design: Design, baseline: Baseline, counts: Counts, coefs: Floats) -> Floats:
    n_bands, profiles = counts.exposure.shape[1], zip(counts.classes, counts.limits, strict=True)
    return np.array([population(design, baseline, coefs, *p, n_bands).multiplier for p in profiles])


def _log_shares(design: Design, baseline: Baseline, counts: Counts, coefs: Floats) -> Floats:
    """log P(bin | outcome, band) for each row that has readings, shaped (row, bin, set)."""
    parts = []
    for own, limit, readings in zip(counts.classes, counts.limits, counts.readings, strict=True):
        found = population(design, baseline, coefs, own, limit, readings.shape[1])
        mass = np.concatenate([found.claims, found.silent[None]])[readings.any(axis=-1)] + 1e-250
        # One reading in ten thousand may be anything, so that a slip of the pen sways nothing.
        parts.append(np.log(mass / mass.sum(axis=1, keepdims=True) + 1e-4 / len(Z)))
    return np.concatenate(parts)


def _score(
    design: Design, baseline: Baseline, counts: Counts, coefs: Floats, prior: tuple[Floats, Floats]
) -> tuple[Floats, Floats, float]:
    """A step of Fisher scoring: the new coefficients, their precision, and the gain."""
    (mean, sd), readings = prior, counts.readings[counts.readings.any(axis=-1)]
    nudges = _NUDGE * np.eye(len(coefs), len(coefs) + 1, k=1)
    logs = _log_shares(design, baseline, counts, coefs[:, None] + nudges)
    slopes = ((logs[..., 1:] - logs[..., :1]) / _NUDGE).reshape(-1, len(coefs))
    expected = (readings.sum(axis=1, keepdims=True) * np.exp(logs[..., 0])).ravel()
    precision = slopes.T @ (slopes * expected[:, None]) + np.diag(sd**-2)
    step = np.linalg.solve(precision, readings.ravel() @ slopes - (coefs - mean) / sd**2)
    trials = coefs[:, None] + np.outer(step / max(1, np.abs(step).max()), _STEP_LENGTHS)
    heights = np.tensordot(readings, _log_shares(design, baseline, counts, trials), 2)
    heights -= 0.5 * np.square((trials.T - mean) / sd).sum(axis=1)
    return trials[:, heights.argmax()], precision, float(heights.max() - heights[0])


def _refit(design: Design, baseline: Baseline, counts: Counts, coefs: Floats) -> Floats:
    """The line in log age that undoes what each set does to the claims expected so far."""
    size, n_bands = design.n_classes, counts.exposure.shape[1]
    exposed = counts.exposure[:, None, :, None] * _multipliers(design, baseline, counts, coefs)
    expected = _by_class(counts, exposed, size) * baseline.hazard[..., :n_bands, None] + 1e-200
    age = np.log(design.middles[:n_bands] / design.oldest)[:, None]
    weight = expected[..., :1] / expected[..., :1].sum(axis=2, keepdims=True)
    centred = age - (weight * age).sum(axis=2, keepdims=True)
    slope = -(weight * centred * np.log(expected / expected[..., :1])).sum(axis=2)
    slope /= (weight * centred**2).sum(axis=2) + 1e-3
    height = expected[..., :1].sum(axis=2) / (expected * np.exp(slope[:, :, None] * age)).sum(
        axis=2
    )
    return np.array([np.log(height), slope])


def fit_usage(
    lives: Lives,
    rate: Floats,
    shares: Floats,
    n_groups: int,
    censoring: Censoring,
    rng: np.random.Generator,
) -> Usage:
    """``rate`` is each unit's, or 0. ``shares`` (failure, mode) says whose each failure is."""
    read = rate > 0
    x, weight = np.log(rate[read]), lives.count[read]
    low, centre, high = np.quantile(x, [0.1, 0.5, 0.9], weights=weight, method="inverted_cdf")
    # A few readings may agree by chance, so they are first taken to spread as is usual.
    variance = (weight.sum() * ((high - low) / 2.56) ** 2 + 0.5) / (weight.sum() + 2)
    classes = _classes(lives.paths.group[read], weight, n_groups)
    oldest = np.where(np.isfinite(lives.upper), lives.upper, lives.lower).max()
    sizes = int(classes.max()) + 1, shares.shape[1]
    design = Design(float(centre), float(np.sqrt(variance)), float(oldest), *sizes)
    counts = _count(design, lives, classes, rate, shares, censoring)

    baseline, shapes = _baseline(design, counts, np.ones_like(counts.claims))
    coefs, gain = design.prior(shapes)[0], np.inf
    for _ in range(_MOST_STEPS):
        multipliers = _multipliers(design, baseline, counts, coefs[:, None])[..., 0]
        baseline, shapes = _baseline(design, counts, multipliers)
        coefs, precision, gain = _score(design, baseline, counts, coefs, design.prior(shapes))
        if gain < 0.005:
            break
    half = np.linalg.solve(
        np.linalg.cholesky(precision).T, rng.normal(size=(len(coefs), _SETS // 2))
    )
    sets = coefs[:, None] + np.column_stack([0 * coefs, half, -half])
    refit = _refit(design, baseline, counts, sets)
    usage = Usage(design, baseline, classes, sets, refit, shapes, gain < 0.05)
    # The lives that are fitted next are then those of a unit with the median rate.
    middle = np.searchsorted(design.middles, design.oldest / 2)
    typical = np.array([usage.multiplier(c, 0.0, 0.0)[:, middle, :1] for c in range(sizes[0])])
    return replace(usage, refit=refit - np.array([np.log(typical), 0 * typical]))
