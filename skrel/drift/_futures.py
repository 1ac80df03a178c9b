"""The calendar terms from the freeze on: one future for each posterior draw."""

import threading
from abc import ABC, abstractmethod

import numpy as np
from scipy.special import stdtrit

from skrel._typing import Floats
from skrel.drift._record import Drift
from skrel.drift._terms import DEGREES, LASTING, SHOCK, WALK, YEAR, half_life

#: Even quantiles of Student's t. Cutting the tails off at 1 in 2,000 gives the count a mean.
_T = stdtrit(DEGREES, (np.arange(1024) + 0.5) / 1024)
#: No future is over e^6, or 400 times, worse than the present.
_STEEPEST_RISE = 6.0


class Futures(ABC):
    """Multipliers of the hazard, drawn a step at a time as far as they are asked for.

    ``edges`` are the days that bound the steps. The step after the last edge goes on for ever.
    """

    def __init__(self, edges: Floats, n_groups: int, n_draws: int) -> None:
        self.edges, self._lock = edges, threading.Lock()
        self._drawn = np.zeros((n_groups, 0, n_draws), dtype=np.float32)

    @abstractmethod
    def _step(self, step: int) -> Floats:
        """Advance by a step, and give its multipliers, shaped (group, draw)."""

    def upto(self, n_steps: int) -> Floats:
        """At least the first ``n_steps``, shaped (group, step, draw)."""
        with self._lock:
            new = [self._step(k)[:, None] for k in range(self._drawn.shape[1], n_steps)]
            if new:
                self._drawn = np.concatenate([self._drawn, *new], axis=1, dtype=np.float32)
            return self._drawn


class JointFutures(Futures):
    """The terms go on from their values at the freeze. Groups past the fitted ones are new.

    What is yet to happen is centred so that it leaves the expected rate about as it is. Centred in
    the logarithm instead, every lapse in the records would foretell a surge as large.
    """

    _STEPS = np.repeat([1, 4, 16], [104, 26, 20])

    def __init__(self, drift: Drift, n_groups: int, seed: int) -> None:
        grid, n_draws, n_fitted = drift.grid, drift.sds.shape[1], len(drift.expected)
        super().__init__(
            grid.edges[-1] + grid.period * np.append(0, self._STEPS.cumsum()), n_groups, n_draws
        )
        self._grid, self._seed, self._clumping = grid, seed, drift.overdispersion
        self._fleet, self._own = np.split(drift.sds, 2)
        present = drift.coefs[np.minimum(np.arange(n_groups), n_fitted), drift.columns.present : -1]
        present = present[..., drift.column_of_draw].astype(float)
        self._lasting, self._walk, self._slope = np.moveaxis(present, 1, 0)
        fresh = np.random.default_rng([seed, 2]).normal(size=(n_groups - n_fitted, n_draws))
        self._lasting[n_fitted:] += self._own[LASTING] * fresh
        self._start = self._lasting + self._walk
        self._expected = np.append(drift.expected, np.full(len(fresh), np.median(drift.expected)))

    def _news(self, step: int, term: int, variance: float) -> Floats:
        # A stream for each term, so that the fitted groups' future is the same beside any new ones.
        rng = np.random.default_rng([self._seed, 3, step, term])
        noise = _T[rng.integers(len(_T), size=(len(self._walk) + 1, self._walk.shape[1]))]
        return np.asarray(
            np.sqrt(variance) * (self._fleet[term] * noise[0] + self._own[term] * noise[1:])
        )

    def _step(self, step: int) -> Floats:
        grid, variance = self._grid, self._fleet**2 + self._own**2
        if step == len(self._STEPS):
            ahead, level = self.edges[-1] - self.edges[0], self._walk
            return np.asarray(np.exp(np.clip(level - variance[WALK] * ahead / YEAR / 2, -5, 5)))
        middles = (self.edges[1:] + self.edges[:-1]) / 2 - self.edges[0]
        ahead, length = middles[step], self._STEPS[step]
        days = ahead - (middles[step - 1] if step else 0.0)
        kept = 0.5 ** (days / half_life(grid))
        self._lasting = kept * self._lasting + self._news(step, LASTING, 1 - kept**2)
        # A trend is trusted for about as long as it has been watched.
        trend = self._slope * np.exp(-ahead / grid.span) * days / YEAR
        self._walk = self._walk + trend + self._news(step, WALK, days / YEAR)
        unknown = variance[LASTING] * (1 - 0.25 ** (ahead / half_life(grid)))
        unknown += variance[WALK] * ahead / YEAR + variance[SHOCK] / length
        level = self._lasting + self._walk + self._news(step, SHOCK, 1 / length) - unknown / 2
        rise = np.clip(level - self._start, -30, _STEEPEST_RISE)
        shape = length * self._expected[:, None] * np.exp(np.maximum(rise, -3)) / self._clumping
        clumps = np.random.default_rng([self._seed, 4, step]).gamma(shape) / shape
        return np.asarray(np.exp(np.minimum(self._start + rise, 25)) * np.maximum(clumps, 1e-6))
