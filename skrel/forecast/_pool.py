"""Many rare modes, such as the parts of a catalogue, that share one fitted life.

At the log age x, mode m has a share of the pool's failures in proportion to

    rate_m exp(tilt_m x) / M(tilt_m),     M(b) = mean of exp(b x) over the pool's failures so far,

which is exact for Weibull modes, whose shapes differ by their tilts. A mode's failures so far are
Poisson with the mean rate_m, and their ages tell of its tilt. Over the modes, log rates and tilts
are each normal, with a mean and a deviation that are learnt. So a mode with few failures, or with
none, is taken to be like the others that have few.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp, softmax

from skrel._typing import Floats, Ints
from skrel.forecast._later_claims import choose

#: The posterior is drawn under so many populations, so many times each.
_POPULATIONS, _DRAWS_EACH = 32, 32
#: Failures are counted in so many bands of age, so that no one very early failure sets a tilt.
_BANDS = 12
#: The grid of tilts: Weibull shapes seldom differ from the usual by more.
_TILTS = np.linspace(-2.5, 2.5, 101)
_TILT_MEANS, _TILT_SDS = np.linspace(-0.5, 0.5, 11), np.geomspace(0.05, 1.2, 12)
#: The grid of rates begins at so few failures, and has so many steps.
_LEAST_RATE, _RATE_STEPS = 1e-3, 600
_RATE_SDS = np.geomspace(0.1, 3.0, 16)
#: A tilt is followed to this far in log age beyond the oldest band, and is then held.
_EXTRAPOLATED = 1.5


def _shrunk(
    grid: Floats,
    log_likelihood: Floats,
    means: Floats,
    sds: Floats,
    rng: np.random.Generator,
    listed: Floats | None = None,
) -> Floats:
    """Draws (mode, set) of values from one normal population, given likelihoods (mode, grid).

    The population's mean and deviation are uniform on their grids. If only some modes come to be
    known, ``listed`` is the probability of that at each value.
    """
    z = (grid - means[:, None, None]) / sds[:, None]
    priors = softmax(-(z**2) / 2, axis=-1).reshape(-1, len(grid))
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
    evidence = np.log(likelihood @ priors.T + 1e-300).sum(axis=0)
    if listed is not None:
        evidence -= len(likelihood) * np.log(priors @ listed)
    mode = np.repeat(np.arange(len(likelihood)), _DRAWS_EACH)
    draws = []
    for population in rng.choice(len(priors), _POPULATIONS, p=softmax(evidence)):
        reached = (likelihood * priors[population] + 1e-300).cumsum(axis=1)
        draws.append(grid[choose(reached, mode, rng)].reshape(len(likelihood), -1))
    values = rng.permutation(np.hstack(draws), axis=1)
    return np.asarray(values + (grid[1] - grid[0]) * (rng.random(values.shape) - 0.5))


def _log_rates(counts: Floats, rng: np.random.Generator) -> Floats:
    """Where every mode has failed, those that have not are taken to be missing from the list."""
    grid = np.linspace(np.log(_LEAST_RATE), np.log(2 * counts.max() + 10), _RATE_STEPS)
    log_likelihood = np.outer(counts, grid) - np.exp(grid)
    means = np.log(counts.mean() + _LEAST_RATE) + np.linspace(-5, 0.5, 45)
    listed = -np.expm1(-np.exp(grid)) if counts.all() else None
    return _shrunk(grid, log_likelihood, means, _RATE_SDS, rng, listed)


class Pool(NamedTuple):
    """The ``modes`` that are pooled. ``levels`` and ``tilts`` are shaped (pooled mode, set).

    A share is in proportion to exp(level + tilt x), for log ages x held within ``log_ages``.
    ``log_rates`` give the shares of the failures so far.
    """

    modes: Ints
    log_rates: Floats
    levels: Floats
    tilts: Floats
    log_ages: Floats

    @classmethod
    def learn(cls, modes: Ints, mode: Ints, age: Floats, count: Floats, seed: int) -> Self:
        """From failures of each ``mode``. Those of other modes are passed over."""
        rng = np.random.default_rng([seed, 11])
        pooled = np.isin(mode, modes) & (count > 0)
        place = np.searchsorted(modes, mode[pooled])
        count = count[pooled]
        counts = np.bincount(place, count, len(modes))
        log_rates = _log_rates(counts, rng)
        if not len(place):
            return cls(modes, log_rates, log_rates, 0 * log_rates, np.zeros(2))

        log_age = np.log(np.maximum(age[pooled], 1e-300))
        levels = np.arange(1, _BANDS) / _BANDS
        edges = np.quantile(log_age, levels, weights=count, method="inverted_cdf")
        band = np.unique(np.searchsorted(edges, log_age), return_inverse=True)[1]
        shares = np.bincount(band, count) / count.sum()
        x = np.bincount(band, count * log_age) / np.bincount(band, count)
        log_norm = logsumexp(np.outer(_TILTS, x), b=shares, axis=1)
        log_likelihood = np.outer(np.bincount(place, count * x[band], len(modes)), _TILTS)
        log_likelihood -= np.outer(counts, log_norm)
        tilts = _shrunk(_TILTS, log_likelihood, _TILT_MEANS, _TILT_SDS, rng)
        norms = logsumexp(tilts[..., None] * x, b=shares, axis=-1)
        return cls(modes, log_rates, log_rates - norms, tilts, x[[0, -1]] + [0, _EXTRAPOLATED])

    def past_shares(self, n_draws: int) -> Floats:
        """Each mode's share of the pool's failures at the ages so far, shaped (mode, draw)."""
        shares = softmax(self.log_rates, axis=0)
        return np.asarray(shares[:, np.arange(n_draws) % shares.shape[1]])

    def shares(self, log_age: float) -> Floats:
        """Each mode's share of the pool's failures at one age, shaped (mode, set)."""
        return np.asarray(softmax(self.levels + self.tilts * log_age, axis=0))

    def shares_by_age(self, log_ages: Floats) -> Callable[[int], Floats]:
        """From a mode to its share of the pool's failures at many ages, shaped (age, set).

        Past the oldest of ``log_ages`` a share keeps its slope there, so that a mode whose hazard
        falls does not take on the pool's rise. That is for one mode alone: the shares then pass 1.
        """
        held, position = np.unique(np.clip(log_ages, *self.log_ages), return_inverse=True)
        norms = np.array([logsumexp(self.levels + self.tilts * x, axis=0) for x in held])
        mean_tilt = (self.shares(self.log_ages[1]) * self.tilts).sum(axis=0)
        beyond = np.maximum(log_ages - self.log_ages[1], 0.0)[:, None]

        def of_mode(mode: int) -> Floats:
            place = np.searchsorted(self.modes, mode)
            logs = self.levels[place] + self.tilts[place] * held[:, None] - norms
            return np.asarray(np.exp(logs[position] + (self.tilts[place] - mean_tilt) * beyond))

        return of_mode

    def causes(self, n_modes: int) -> Ints:
        """What is simulated for each mode: the others in their order, and last the pool."""
        apart = ~np.isin(np.arange(n_modes), self.modes)
        return np.where(apart, apart.cumsum() - 1, apart.sum())
