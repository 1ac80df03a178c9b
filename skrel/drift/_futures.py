"""The calendar terms from the freeze on: one future for each posterior draw."""

import threading
from abc import ABC, abstractmethod

import numpy as np
from scipy.special import stdtrit

from skrel._typing import Floats
from skrel.drift._record import RECENT_PERIODS, Drift
from skrel.drift._season import mean_factor
from skrel.drift._terms import DEGREES, Term, half_life
from skrel.lifetime._calendar import YEAR

#: Even quantiles of Student's t. Cutting the tails off at 1 in 2,000 gives the count a mean.
_T = stdtrit(DEGREES, (np.arange(1024) + 0.5) / 1024)
#: No future is over e^6, or 400 times, worse than the present.
_STEEPEST_RISE = 6.0
#: The periods in each step, which grow as the detail matters less.
_STEPS = np.repeat([1, 4, 16], [104, 26, 20])


class Futures(ABC):
    """Multipliers of the hazard, drawn a step at a time as far as they are asked for.

    ``edges`` are the days that bound the steps. The step after the last edge goes on for ever.
    """

    def __init__(self, edges: Floats, n_groups: int, n_draws: int) -> None:
        self.edges = edges
        self._lock = threading.Lock()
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

    def __init__(self, drift: Drift, n_groups: int, seed: int) -> None:
        self._grid = grid = drift.grid
        n_draws = len(drift.overdispersion)
        edges = grid.edges[-1] + grid.period * np.append(0, _STEPS.cumsum())
        super().__init__(edges, n_groups, n_draws)
        self._seed = seed
        self._overdispersion = drift.overdispersion
        self._fleet_sd, self._group_sd = np.split(drift.sds, 2)
        self._variance = self._fleet_sd**2 + self._group_sd**2

        n_fitted = len(drift.recent_failures)
        columns = drift.columns
        rows = np.minimum(np.arange(n_groups), n_fitted)
        present = drift.coefs[rows, columns.present : columns.season]
        present = present[..., drift.column_of_draw].astype(float)
        self._harmonics = drift.coefs[rows, columns.season : columns.size].astype(float)
        self._column_of_draw = drift.column_of_draw
        self._recent_season = self._season(edges[0] - RECENT_PERIODS * grid.period, edges[0])
        self._ar1, self._walk, self._slope = np.moveaxis(present, 1, 0)
        new = np.random.default_rng([seed, 2]).normal(size=(n_groups - n_fitted, n_draws))
        self._ar1[n_fitted:] += self._group_sd[Term.AR1] * new
        self._start = self._ar1 + self._walk
        typical = np.full(len(new), np.median(drift.recent_failures))
        self._recent_failures = np.append(drift.recent_failures, typical)

    def _season(self, start: float, stop: float) -> Floats | float:
        """The mean factor of any season between two days, shaped (group, draw)."""
        if not self._grid.yearly:
            return 1.0
        return mean_factor(self._harmonics, start, stop)[:, self._column_of_draw]

    def _innovations(self, step: int, term: Term, variance: float) -> Floats:
        # A stream for each term, so that the fitted groups' future is the same beside any new ones.
        rng = np.random.default_rng([self._seed, 3, step, term])
        n_groups, n_draws = self._walk.shape
        noise = _T[rng.integers(len(_T), size=(n_groups + 1, n_draws))]
        both = self._fleet_sd[term] * noise[0] + self._group_sd[term] * noise[1:]
        return np.asarray(np.sqrt(variance) * both)

    def _step(self, step: int) -> Floats:
        """exp(terms - their variance since the freeze / 2), times any season and a gamma of mean 1.

        The gamma's variance, overdispersion / expected failures, makes a count negative binomial.
        """
        grid, variance = self._grid, self._variance
        if step == len(_STEPS):
            years = (self.edges[-1] - self.edges[0]) / YEAR
            level = np.clip(self._walk - variance[Term.WALK] * years / 2, -5, 5)
            return np.asarray(np.exp(level) * self._season(0.0, YEAR))
        middles = (self.edges[1:] + self.edges[:-1]) / 2 - self.edges[0]
        ahead = middles[step]
        days = ahead - (middles[step - 1] if step else 0.0)
        n_periods = _STEPS[step]

        rho = 0.5 ** (days / half_life(grid))
        self._ar1 = rho * self._ar1 + self._innovations(step, Term.AR1, 1 - rho**2)
        # A trend is trusted for about as long as it has been watched.
        trend = self._slope * np.exp(-ahead / grid.span) * days / YEAR
        self._walk = self._walk + trend + self._innovations(step, Term.WALK, days / YEAR)
        independent = self._innovations(step, Term.INDEPENDENT, 1 / n_periods)
        accrued = variance[Term.AR1] * (1 - 0.25 ** (ahead / half_life(grid)))
        accrued += variance[Term.WALK] * ahead / YEAR + variance[Term.INDEPENDENT] / n_periods
        level = self._ar1 + self._walk + independent - accrued / 2
        rise = np.clip(level - self._start, -30, _STEEPEST_RISE)

        expected = n_periods * self._recent_failures[:, None] * np.exp(np.maximum(rise, -3))
        season = self._season(self.edges[step], self.edges[step + 1])
        shape = expected * (season / self._recent_season) / self._overdispersion
        gamma = np.random.default_rng([self._seed, 4, step]).gamma(shape) / shape
        factor = np.exp(np.minimum(self._start + rise, 25)) * np.maximum(gamma, 1e-6)
        return np.asarray(factor * season)
