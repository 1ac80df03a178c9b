"""What a claim costs, learned from the claims so far: by mode, by group, and how surely."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from scipy.special import stdtrit

from skrel._typing import Floats, Ints
from skrel.forecast._cost_tail import Tail, is_capped, long_tail
from skrel.forecast._past_claims import PastClaims

#: A mode's spread leans on that of all modes by so many claims.
_LEANING = 3.0
#: Up to so many claims are resampled, from a mode that has at least so many costs.
_RESAMPLED = 20
#: Given costs are repeated up to so many, so that they are resampled and their variance is exact.
_LARGE_SAMPLE = 2000


@lru_cache(maxsize=4096)
def _t_quantiles(degrees: float) -> Floats:
    """They are slow to work out, and every cell of a forecast needs them for every mode."""
    return np.asarray(stdtrit(degrees, (np.arange(512) + 0.5) / 512))


class Amounts(NamedTuple):
    """Costs over their ``mean``, with their weights, variance and skewness.

    The log of the mean is off by ``error`` times a t with ``degrees`` of freedom. With a long tail,
    the ratios and the errors are drawn from ``spliced`` instead.
    """

    mean: float
    ratios: Floats
    weights: Floats
    variance: float
    skewness: float
    error: float
    degrees: float
    spliced: "Spliced | None" = None

    @classmethod
    def of(cls, costs: Floats, weights: Floats, usual: float | None = None) -> Self:
        """Describe some costs. ``usual`` is the variance of the ratios in all modes."""
        n, mean = float(weights.sum()), float(np.average(costs, weights=weights))
        ratios = costs / mean if mean else np.ones(len(costs))
        second, third, fourth = (weights @ (ratios - 1) ** k / n for k in (2, 3, 4))
        leaning = 0.0 if usual is None else _LEANING
        variance = (n * second + leaning * (usual or 0.0)) / max(n - 1 + leaning, 1.0)
        # A heavy tail leaves the variance itself uncertain, as if there were fewer costs.
        degrees = max(4.0, min(n, 2 * n * second**2 / max(fourth - second**2, 1e-300)))
        skewness = max(third / max(second, 1e-12) ** 1.5, 2 * np.sqrt(variance))
        return cls(mean, ratios, weights / n, variance, skewness, np.sqrt(variance / n), degrees)

    def with_tail(self, cost_model: str) -> Self:
        """The same with a Pareto tail and the mean that follows from it, if the costs have one."""
        tail = long_tail(self.ratios, self.weights, cost_model)
        if tail is None:
            return self
        below = self.ratios <= tail.threshold
        body = Amounts.of(self.ratios[below], self.weights[below] * len(self.ratios))
        # But for the size of the excesses, the mean is that of these, which have no long tail.
        levelled = np.where(below, self.ratios, tail.threshold + tail.excesses.mean())
        mean = float(self.weights @ levelled)
        error = self.error * np.sqrt(self.weights @ (levelled / mean - 1) ** 2 / self.variance)
        return self._replace(mean=self.mean * mean, spliced=Spliced(body, tail, mean, error))

    def means(self, size: int, rng: np.random.Generator) -> Floats:
        """Draws of the mean cost."""
        if self.spliced is not None:
            return self.mean * self.spliced.errors(size, rng)
        factors = np.exp(self.error * _t_quantiles(self.degrees))
        return np.asarray(self.mean * rng.choice(factors, size) / factors.mean())

    def sums(self, n: Ints, rng: np.random.Generator) -> Floats:
        """Sums of ``n`` ratios: resampled if few, and else a gamma with three moments right."""
        if self.spliced is not None:
            return self.spliced.sums(n, rng)
        if self.variance < 1e-12:
            return 1.0 * n
        scale = np.sqrt(self.variance) * self.skewness / 2
        shape = n * self.variance / scale**2
        total = np.asarray(n + scale * (rng.gamma(shape) - shape))
        if len(self.ratios) >= _RESAMPLED:
            few = n <= _RESAMPLED
            owner = np.repeat(np.arange(few.sum()), n[few])
            drawn = rng.choice(self.ratios, len(owner), p=self.weights)
            total[few] = np.bincount(owner, drawn, few.sum())
        return np.maximum(total, 0.0)


class Spliced(NamedTuple):
    """Costs as they were seen up to a threshold, and a Pareto tail past it, with their ``mean``.

    ``error`` is the deviation that the log of the mean would have if the mean excess were known.
    """

    body: Amounts
    tail: Tail
    mean: float
    error: float

    def errors(self, size: int, rng: np.random.Generator) -> Floats:
        """Draws of the true mean over ``mean``, which the excesses skew upward."""
        excesses = self.tail.excesses
        moved = 1 + self.tail.share * (rng.choice(excesses, size) - excesses.mean()) / self.mean
        return np.asarray(moved * rng.lognormal(-(self.error**2) / 2, self.error, size))

    def sums(self, n: Ints, rng: np.random.Generator) -> Floats:
        """Sums of ``n`` costs, over their mean."""
        large = np.asarray(rng.binomial(n, self.tail.share))
        total = self.body.mean * self.body.sums(n - large, rng) + self.tail.sums(large, rng)
        return total / self.mean


def _relativities(ratios: Floats, weights: Floats, classes: Ints, size: int) -> Floats:
    """Each class's mean ratio and the deviation of its logarithm, by Bühlmann's credibility."""
    n = np.bincount(classes, weights, size)
    means = np.bincount(classes, weights * ratios, size) / np.maximum(n, 1e-300)
    seen = (n > 0).sum()
    if seen < 2 or n.sum() <= seen:
        return np.array([np.ones(size), np.zeros(size)])
    within = weights @ (ratios - means[classes]) ** 2 / (n.sum() - seen)
    between = max(n @ (means - 1) ** 2 - (seen - 1) * within, 0) / (n.sum() - n @ n / n.sum())
    credibility = n * between / np.maximum(n * between + within, 1e-300)
    shrunk = 1 + credibility * (means - 1)
    return np.array(
        [shrunk * n.sum() / (n @ shrunk), np.sqrt(np.log1p(between * (1 - credibility)))]
    )


@dataclass(frozen=True)
class ClaimCosts:
    """``amounts`` for each mode; each group's class; and ``relative`` (mode, 2, class).

    That holds a class's mean cost over its mode's, and the deviation of the logarithm of that.
    """

    amounts: list[Amounts]
    classes: Ints
    relative: Floats

    @classmethod
    def given(cls, amounts: list[Floats]) -> Self:
        """Known distributions, each as a sample or a single value."""
        samples = [np.tile(values, -(-_LARGE_SAMPLE // len(values))) for values in amounts]
        each = [Amounts.of(values, np.ones(len(values)))._replace(error=0.0) for values in samples]
        return cls(each, np.zeros(1, dtype=np.int64), np.tile([[1.0], [0.0]], (len(each), 1, 1)))

    @classmethod
    def learn(cls, past: PastClaims, levels: Floats | float, n_modes: int, cost_model: str) -> Self:
        """From the claims that have a cost, over their price ``levels``. Others are like them."""
        costs, weights, mode = past.cost / levels, past.weight, past.mode
        classes, group = past.classes, past.group
        parts = [np.flatnonzero(mode == k) for k in range(n_modes)]
        plain = [Amounts.of(costs[claims], weights[claims]) for claims in parts if len(claims)]
        freedom = np.array([weights[claims].sum() - 1 for claims in parts if len(claims)])
        # With next to no costs, their deviation is taken to equal their mean.
        usual = (freedom @ [each.variance for each in plain] + 1e-9) / (freedom.sum() + 1e-9)
        pooled = Amounts.of(costs, weights, usual)
        stand_in = pooled._replace(error=np.sqrt(np.log1p(pooled.variance)))
        amounts = [
            Amounts.of(costs[claims], weights[claims], usual) if len(claims) else stand_in
            for claims in parts
        ]
        if (mode < 0).any() and (mode >= 0).any():
            # Claims without a mode may cost otherwise than the rest, and count in the total.
            factor = pooled.mean / max(
                np.average(costs[mode >= 0], weights=weights[mode >= 0]), 1e-300
            )
            amounts = [each._replace(mean=each.mean * factor) for each in amounts]
        relative = [
            _relativities(
                a.ratios[: len(claims)], weights[claims], classes[group[claims]], classes.max() + 1
            )
            for a, claims in zip(amounts, parts, strict=True)
        ]
        # A mode's only claim is its own mean, and says nothing of its group.
        telling = [(a, claims) for a, claims in zip(amounts, parts, strict=True) if len(claims) > 1]
        of_all_modes = None
        if telling:
            rows = np.concatenate([claims for _, claims in telling])
            ratios = np.concatenate([each.ratios for each, _ in telling])
            of_all_modes = _relativities(
                ratios, weights[rows], classes[group[rows]], classes.max() + 1
            )
        for k, claims in enumerate(parts if cost_model != "flat" else ()):
            if of_all_modes is not None and weights[claims].sum() < _RESAMPLED:
                relative[k] = of_all_modes
            if len(claims) and not is_capped(past.cost[claims], weights[claims]):
                amounts[k] = amounts[k].with_tail(cost_model)
        return cls(amounts, classes, np.array(relative))

    def class_of(self, group: Ints) -> Ints:
        """Groups that were not fitted are in the last class."""
        return self.classes[np.minimum(group, len(self.classes) - 1)]

    @property
    def expected(self) -> Floats:
        """The mean cost, shaped (class, mode)."""
        return np.array([amounts.mean for amounts in self.amounts]) * self.relative[:, 0].T

    def means(self, size: int, seed: int) -> Floats:
        """Draws of the mean cost, shaped (class, mode, draw)."""
        rng = np.random.default_rng([seed, 8])
        ratio, sd = self.relative.T.swapaxes(0, 1)[..., None]
        error = rng.lognormal(-(sd**2) / 2, sd, (*sd.shape[:2], size))
        return np.asarray(np.array([a.means(size, rng) for a in self.amounts]) * ratio * error)
