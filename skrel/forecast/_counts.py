"""The predictive distribution J(y) of the paper's section 4.3, for the cohorts of one cell."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from skrel._blas import one_blas_thread
from skrel._typing import Floats, Ints
from skrel.forecast._batches import in_threads, slices
from skrel.forecast._chances import Chances
from skrel.forecast._competing import CompetingChances
from skrel.forecast._distribution import CountDistribution
from skrel.forecast._draws import over_draws
from skrel.forecast._fleet import Fleet
from skrel.forecast._poisson_binomial import Mixture, add_counts, add_pooled_counts

METHODS = ("exact", "poisson", "simulation")
#: A forecast with more rows times draws than this pools the draws whose means all but agree.
MOST_TRANSFORMS = 200_000
_POOLED_AT_ONCE = 2**23


@dataclass(frozen=True)
class Counter:
    """Turns a fleet into one count distribution a window. It is one of ``n_cells`` fleets."""

    chances: Chances
    method: str
    seed: int
    n_threads: int
    n_cells: int = 1

    def __call__(self, fleet: Fleet) -> list[CountDistribution]:
        chances = self.chances
        at_risk = chances.countable(fleet)
        if not at_risk.any():
            return [CountDistribution(0, np.ones(1), 0.0, 0.0)] * len(at_risk)
        fleet = fleet.until(chances.times[-1]).merged()[0]
        if self.method == "simulation":
            return from_samples(self._simulate(fleet), at_risk)
        mixture = replace(self, chances=chances.suited_to(fleet))._mix(fleet)
        largest = np.where(at_risk > 0, np.inf, 0) if self.method == "poisson" else at_risk
        parts = mixture.offset, mixture.mass, mixture.mean / chances.life.n_draws, largest
        return [CountDistribution(*window) for window in zip(*parts, strict=True)]

    def log_probability(self, fleet: Fleet, window: int, count: CountDistribution, k: int) -> float:
        """log P(Y = k). Too far out for the transform's rounding, each draw is taken as Poisson."""
        if (mass := count.pmf(k)) > 1e-10:
            return float(np.log(mass))
        if k > count.support()[1]:
            return -np.inf
        fleet = fleet.merged()[0]
        suited = self.chances.suited_to(fleet)
        chances, batches = suited.of(fleet), slices(suited.life.n_draws, len(fleet) * suited.width)
        parts = in_threads(lambda d: fleet.count @ chances(d)[:, window], batches, self.n_threads)
        means = np.concatenate(list(parts))
        return min(
            float(logsumexp(stats.poisson.logpmf(k, means), b=1 / len(means))), np.log(1e-10)
        )

    def _mix(self, fleet: Fleet) -> Mixture:
        chances, poisson = self.chances, self.method == "poisson"
        size = len(chances.times) * chances.n_parts
        pooling = size * self.n_cells * chances.life.n_draws > MOST_TRANSFORMS
        total, waiting = Mixture(size), list[tuple[Fleet, Floats]]()

        def mix(cohorts: Fleet, p: Floats, _: Ints | None = None) -> Mixture:
            mixture = Mixture(size)
            (add_pooled_counts if pooling else add_counts)(
                mixture, p, cohorts.count, poisson=poisson
            )
            return mixture

        def flush() -> None:
            with np.errstate(all="ignore"), one_blas_thread():
                total.absorb(mix(waiting[0][0], np.dstack([p for _, p in waiting])))
            waiting.clear()

        if not pooling:
            for mixture in over_draws(chances, fleet, mix, self.n_cells, self.n_threads):
                total.absorb(mixture)
            return total
        for batch in over_draws(
            chances, fleet, lambda c, p, _: (c, p), self.n_cells, self.n_threads
        ):
            if waiting and (
                batch[0] is not waiting[0][0] or len(waiting) * batch[1].size > _POOLED_AT_ONCE
            ):
                flush()
            waiting.append(batch)
        flush()
        return total

    def _simulate(self, fleet: Fleet) -> Floats:
        """One future for each draw, shaped (window, draw)."""
        chances = self.chances
        if isinstance(chances, CompetingChances):
            # Always by mode, so that the modes' counts add up to the total's in every future.
            chances = replace(chances, split=True)
        chances = replace(chances.suited_to(fleet), cumulative=False)
        per_period = chances.of(fleet)

        def simulate(draws: slice) -> Floats:
            p = np.moveaxis(per_period(draws), 1, 2)
            rng, count = (
                np.random.default_rng([self.seed, draws.start]),
                fleet.count.astype(np.int64),
            )
            if not chances.exclusive:
                return rng.binomial(count[:, None, None], p).sum(axis=0).T
            p = np.concatenate([p / np.maximum(p.sum(-1, keepdims=True), 1), 0 * p[..., :1]], -1)
            return rng.multinomial(count[:, None], p)[..., :-1].sum(axis=0).T

        batches = slices(chances.life.n_draws, len(fleet) * chances.width)
        counts = np.concatenate(list(in_threads(simulate, batches, self.n_threads)), axis=1)
        counts = counts.reshape(self.chances.n_parts, -1, len(chances.times), counts.shape[1]).sum(
            1
        )
        adding = self.chances.cumulative and chances.exclusive
        return np.vstack(counts.cumsum(axis=1) if adding else counts)


def from_samples(samples: Floats, largest: Floats) -> list[CountDistribution]:
    """The empirical distribution of simulated counts, shaped (window, simulation)."""
    return [
        CountDistribution(row.min(), 1.0 * np.bincount(row - row.min()), row.mean(), most)
        for row, most in zip(samples.astype(np.int64), largest, strict=True)
    ]
