"""A long tail of costs: the excesses over a threshold are generalised Pareto.

The excess that a share p of the tail's claims pass is  scale * (p^-shape - 1) / shape.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel, softmax

from skrel._typing import Floats, Ints

#: The tail is the top quarter of n costs, and at most 5 sqrt(n) of them: with more costs it can
#: begin further out, where the Pareto form holds better. Fewer than the fewest tell nothing.
_LARGEST_SHARE = 0.25
_ROOTS = 5.0
_FEWEST = 20
#: The grid of shapes, which leaves out 0, and their normal prior. From 1 on there is no mean.
_SHAPES = np.arange(-0.3875, 0.9, 0.025)
_PRIOR_MEAN, _PRIOR_SD = 0.1, 0.3
#: The grid of log scales, about the one that fits the median excess, in units of 1 / sqrt(size).
_LOG_SCALES = np.linspace(-7, 7, 29)
#: How sure it must be that the shape is above 0, under each ``cost_model``.
_SURE = {"auto": 0.995, "full": 0.975}
#: An Anderson-Darling statistic over this is rare, under 1%, when both parameters are fitted. It
#: comes of a second hump of dear claims, which a Pareto tail would take for the start of far more.
_MISFIT = 1.3
#: So many claims at the very largest cost show a cap.
_AT_A_CAP = 3
#: The tail ends where this share of it is left, far past any record, so all moments are finite.
_END = 1e-5
#: So many of the largest claims in a sum are drawn one by one.
_LARGEST = 8
_DRAWS = 512


def _moment(power: Floats | float, least: Floats | float) -> Floats:
    """The mean of p^-power, for p uniform between ``least`` and 1."""
    log = np.log(least)
    return np.asarray(exprel((1 - power) * log) / exprel(log))


def _mean_excess(shape: Floats | float, scale: Floats | float) -> Floats:
    return np.asarray(scale * (_moment(shape, _END) - 1) / shape)


class Tail(NamedTuple):
    """The ``share`` of costs that pass a ``threshold``, with the posterior mean of the ``shape``.

    ``excesses`` are draws of the mean excess, and the ``scale`` is that which gives their mean.
    """

    threshold: float
    share: float
    shape: float
    scale: float
    excesses: Floats

    def sums(self, n: Ints, rng: np.random.Generator) -> Floats:
        """Sums of ``n`` costs of the tail: the largest in turn, and a gamma for those below."""
        total = n * self.threshold
        some = n > 0
        left = n[some]
        rarity = np.full(len(left), _END)
        excess = np.zeros(len(left))
        for _ in range(_LARGEST):
            # The least of so many uniforms between the last one and 1.
            gap = -np.expm1(-rng.exponential(size=len(left)) / np.maximum(left, 1))
            rarity = rarity + (1 - rarity) * gap
            excess += (left > 0) * (rarity**-self.shape - 1)
            left = np.maximum(left - 1, 0)
        first, second = _moment(self.shape, rarity), _moment(2 * self.shape, rarity)
        mean, variance = np.maximum(first - 1, 1e-12), np.maximum(second - first**2, 1e-24)
        excess += rng.gamma(left * mean**2 / variance, variance / mean)
        total[some] += self.scale / self.shape * excess
        return total


def _posterior(excess: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The scales of the grid and the probabilities, each shaped (shape, scale)."""
    shapes = _SHAPES[:, None]
    central = np.median(excess) * shapes / (2**shapes - 1)
    scales = central * np.exp(_LOG_SCALES / np.sqrt(len(excess)))
    # A negative shape has a largest cost, and the floor rules it out if that is passed.
    logs = np.log(np.maximum(1 + (shapes / scales)[..., None] * excess, 1e-300)) @ weights
    log_likelihood = -weights.sum() * np.log(scales) - (1 + 1 / shapes) * logs
    return scales, softmax(log_likelihood - ((shapes - _PRIOR_MEAN) / _PRIOR_SD) ** 2 / 2)


def _anderson_darling(excess: Floats, shape: float, scale: float) -> float:
    """The statistic of excesses that ascend."""
    log_survival = -np.log1p(shape * excess / scale) / shape
    odd = 2 * np.arange(len(excess)) + 1
    return float(
        -len(excess) - np.mean(odd * (np.log(-np.expm1(log_survival)) + log_survival[::-1]))
    )


def is_capped(costs: Floats, weights: Floats) -> bool:
    """Whether the costs, as they were paid, pile up at their largest."""
    return bool(weights[costs >= costs.max() * (1 - 1e-9)].sum() >= _AT_A_CAP)


def long_tail(costs: Floats, weights: Floats, cost_model: str) -> Tail | None:
    """The tail of some costs, if its shape is plainly above 0 and it fits them."""
    order = np.argsort(costs)
    n = np.count_nonzero(costs)
    largest = int(min(_LARGEST_SHARE * n, _ROOTS * np.sqrt(n)))
    for size in largest, largest // 3:
        if size < _FEWEST:
            break
        threshold = costs[order[-size - 1]]
        top = order[costs[order] > threshold]
        if len(top) < _FEWEST:
            break
        excess = costs[top] - threshold
        scales, probability = _posterior(excess, weights[top] / weights[top].mean())
        if probability[_SHAPES > 0].sum() < _SURE[cost_model]:
            break
        shapes = np.broadcast_to(_SHAPES[:, None], scales.shape)
        shape = float(np.sum(probability * shapes))
        if _anderson_darling(excess, shape, np.exp(np.sum(probability * np.log(scales)))) > _MISFIT:
            continue
        levels = (np.arange(_DRAWS) + 0.5) / _DRAWS
        means = _mean_excess(shapes, scales).ravel()
        excesses = np.quantile(means, levels, weights=probability.ravel(), method="inverted_cdf")
        scale = float(excesses.mean() / _mean_excess(shape, 1.0))
        return Tail(threshold, weights[top].sum() / weights.sum(), shape, scale, excesses)
    return None
