"""What a claim costs, learned from the claims so far: by mode, by group, and how surely."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import stdtrit

from skrel._typing import Floats, Ints
from skrel._warn import warn
from skrel.data._columns import find_column
from skrel.data._values import refuse, to_numbers
from skrel.forecast._reader import Rows

#: A mode's spread leans on that of all modes by so many claims.
_LEANING = 3.0
#: Up to so many claims are resampled, from a mode that has at least so many costs.
_RESAMPLED = 20
#: The groups with the most costs may differ in their mean.
_MOST_CLASSES = 24
#: Given costs are repeated up to so many, so that they are resampled and their variance is exact.
_LARGE_SAMPLE = 2000


class Amounts(NamedTuple):
    """Costs over their ``mean``, with their weights, variance and skewness.

    The log of the mean is off by ``error`` times a t with ``degrees`` of freedom.
    """

    mean: float
    ratios: Floats
    weights: Floats
    variance: float
    skewness: float
    error: float
    degrees: float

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

    def means(self, size: int, rng: np.random.Generator) -> Floats:
        """Draws of the mean cost."""
        factors = np.exp(self.error * stdtrit(self.degrees, (np.arange(512) + 0.5) / 512))
        return np.asarray(self.mean * rng.choice(factors, size) / factors.mean())

    def sums(self, n: Ints, rng: np.random.Generator) -> Floats:
        """Sums of ``n`` ratios: resampled if few, and else a gamma with three moments right."""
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


def claim_costs(rows: Rows, label: Hashable) -> Floats:
    """The cost of each validated row's failure, and NaN where there is none."""
    frame, table = rows[:2]
    values = to_numbers(column := find_column(frame, label, "cost"))
    failed = np.isin(np.arange(len(frame)), table.row[table.failed & (table.count > 0)])
    remedy = "Net a credit against its claim, and leave a cost that is not known empty."
    refuse(column, failed & ((values < 0) | np.isinf(values)), "is negative or infinite", remedy)
    return np.where(failed, values, np.nan)[table.row]


def _warn_of_open_claims(costs: Floats, days: Floats, label: Hashable) -> None:
    """Warn if the latest claims cost nothing far more often than the earlier half did."""
    free = costs[np.argsort(days, kind="stable")] == 0
    usual = (free[: len(free) // 2].sum() + 0.5) / (len(free) // 2 + 1)
    latest = np.array([max(len(free) // share, 1) for share in (4, 16, 64)])
    zeros = np.array([free[-n:].sum() for n in latest])
    if (
        np.isfinite(days).all()
        and (zeros > 2 * usual * latest + 4 * np.sqrt(usual * latest) + 4).any()
    ):
        warn(
            f"Column {label!r} is 0 for {free[-latest[0] :].sum():,} of the latest {latest[0]:,} "
            "claims, far more often than before. If those are not settled yet, the forecast of "
            "cost runs low: leave their cost empty."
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
    def learn(cls, rows: Rows, label: Hashable, n_modes: int) -> Self:
        """From the failures that have a cost. The others are taken to be like them."""
        costs, table = claim_costs(rows, label), rows.table
        known = np.flatnonzero(~np.isnan(costs))
        if not len(known):
            raise ValueError(
                f"Column {label!r} gives no cost for any failure by the freeze date. Fill it in, "
                "or pass the cost of a failure as a number."
            )
        _warn_of_open_claims(costs[known], table.exit_day[known], label)
        costs, weights, group = costs[known], table.count[known], rows.group[known]
        mode = 0 * known if rows.mode is None or n_modes == 1 else rows.mode[table.row[known]]
        sizes = np.bincount(group, weights, rows.group.max() + 2)
        classes = np.minimum(np.argsort(np.argsort(-sizes, kind="stable")), _MOST_CLASSES)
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
