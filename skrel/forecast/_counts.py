"""The predictive distribution J(y) of the paper's section 4.3, for the cohorts of one cell."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from skrel._typing import Floats, Ints
from skrel.forecast._batches import in_threads, slices
from skrel.forecast._chances import Chances
from skrel.forecast._cohorts import Condensed, Crowds
from skrel.forecast._distribution import CountDistribution
from skrel.forecast._fleet import Fleet
from skrel.forecast._poisson_binomial import Mixture, add_counts
from skrel.lifetime._life import ByDraw

METHODS = ("exact", "poisson", "simulation")
#: With fewer cohorts times windows than this, condensing them saves too little to be worth it.
_WORTH_CONDENSING = 1000
_PILOT = 32
#: With drift or usage the draws differ by far more than this share, which a rule may be off by.
_ROUGH_SLACK = 1e-3


@dataclass(frozen=True)
class Counter:
    """Turns a fleet into one count distribution a window."""

    chances: Chances
    method: str
    seed: int
    n_threads: int

    def __call__(self, fleet: Fleet) -> list[CountDistribution]:
        chances = self.chances
        at_risk = chances.countable(fleet)
        if not at_risk.any():
            return [CountDistribution(0, np.ones(1), 0.0, 0.0)] * len(at_risk)
        fleet = fleet.until(chances.times[-1]).merged()[0]
        suited = replace(self, chances=chances.suited_to(fleet))
        if self.method == "simulation":
            return from_samples(suited._simulate(fleet), at_risk)
        mixture = suited._mix(fleet)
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
        chances = self.chances
        total, draws = Mixture(len(chances.times)), np.arange(chances.life.n_draws)
        few = len(fleet) * chances.width < _WORTH_CONDENSING
        crowds = Crowds(fleet, chances.grid, chances.life, exact=few)
        # A first few draws find most of the crowds that need refining, before the rest pay for it.
        waiting, draws = (draws[:0], draws) if few else (draws[_PILOT:], draws[:_PILOT])
        while len(draws):
            cohorts = crowds.condense()
            width = max(len(cohorts.fleet), 8) * chances.width
            batches = [draws[part] for part in slices(len(draws), width, smallest=4)]
            work = partial(self._mix_batch, cohorts, chances.of(cohorts.fleet))
            again, blamed = [], []
            for mixture, distrusted, faulty in in_threads(work, batches, self.n_threads):
                total.absorb(mixture)
                again.append(distrusted)
                blamed.append(faulty)
            crowds.refine(np.unique(np.concatenate(blamed)))
            if not len(draws := np.concatenate(again)):
                waiting, draws = draws, waiting
        return total

    def _mix_batch(
        self, cohorts: Condensed, chances: ByDraw, draws: Ints
    ) -> tuple[Mixture, Ints, Ints]:
        p = chances(draws)
        if np.isnan(p.sum()):
            raise FloatingPointError("A failure probability is undefined for some posterior draw.")
        slack = _ROUGH_SLACK if self.chances.life.rough else 0.0
        mixture, (distrusted, crowds) = Mixture(p.shape[1]), cohorts.faults(p, slack)
        if not distrusted.all():
            p = p[: cohorts.n_used, :, ~distrusted] if distrusted.any() else p[: cohorts.n_used]
            count = cohorts.fleet.count[: cohorts.n_used]
            add_counts(mixture, p, count, poisson=self.method == "poisson")
        return mixture, draws[distrusted], crowds

    def _simulate(self, fleet: Fleet) -> Floats:
        """One future for each draw, shaped (window, draw)."""
        per_period = replace(self.chances, cumulative=False).of(fleet)

        def simulate(draws: slice) -> Floats:
            p = np.moveaxis(per_period(draws), 1, 2)
            rng, count = (
                np.random.default_rng([self.seed, draws.start]),
                fleet.count.astype(np.int64),
            )
            if not self.chances.exclusive:
                return rng.binomial(count[:, None, None], p).sum(axis=0).T
            p = np.concatenate([p / np.maximum(p.sum(-1, keepdims=True), 1), 0 * p[..., :1]], -1)
            return rng.multinomial(count[:, None], p)[..., :-1].sum(axis=0).T

        batches = slices(self.chances.life.n_draws, len(fleet) * self.chances.width)
        counts = np.concatenate(list(in_threads(simulate, batches, self.n_threads)), axis=1)
        return (
            counts.cumsum(axis=0) if self.chances.cumulative and self.chances.exclusive else counts
        )


def from_samples(samples: Floats, largest: Floats) -> list[CountDistribution]:
    """The empirical distribution of simulated counts, shaped (window, simulation)."""
    return [
        CountDistribution(row.min(), 1.0 * np.bincount(row - row.min()), row.mean(), most)
        for row, most in zip(samples.astype(np.int64), largest, strict=True)
    ]
