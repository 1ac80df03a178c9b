"""The distribution of the demand for each row of an order list, over its own lead time.

A forecast of every part at every lead time would be mostly waste. So the counts N of the fitted
causes are forecast at a few times, and a row's demand is a binomial thinning of the next of those:

    D ~ Binomial(N, p),    p = the part's share of its cause x the share that is due in time.

Where ``_sites.py`` allows it, N is the whole fleet's, and p has the site's share as a third factor.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import gammaln

from skrel._typing import Floats, Ints
from skrel.forecast._counts import Counter
from skrel.forecast._distribution import CountDistribution
from skrel.forecast._fleet import Fleet
from skrel.forecast._pool import Pool
from skrel.forecast._pooled_futures import PooledSimulator, systematic_sample
from skrel.planning._sites import cell_shares, rough_grid

#: Demand is followed until a larger one has this probability.
_TAIL = 1e-9
#: Up to so many lead times are each forecast. Of more, each is at least this share of one that is.
_FEW_TIMES = 4
_LEAST_SHARE = 0.6
#: If more of the units fail, first failures no longer tell when the demand falls due.
_MOSTLY_FIRST = 0.3
#: The cohorts and the draws that say what share of a count is due in time.
_COHORTS, _DRAWS = 64, 6
#: N is taken at so many quantiles, which crowd in its tails, where service levels are read.
_POINTS = 1024
_EDGES = (1 - np.cos(np.linspace(0, np.pi, _POINTS + 1))) / 2
#: A binomial count is followed so many deviations from its mean, and so many counts further.
_DEVIATIONS, _FURTHER = 6, 4


class Demand(NamedTuple):
    """A count D with its ``mean``, and ``survival``: P(D > k) for k = 0, 1, ... until that is 0."""

    mean: float
    survival: Floats

    @classmethod
    def of(cls, count: CountDistribution) -> Self:
        """The count itself."""
        largest = int(count.ppf(1 - _TAIL))
        return cls(count.mean(), np.append(count.sf(np.arange(largest)), 0.0))

    @classmethod
    def thinned(cls, count: CountDistribution, shares: Floats) -> Self:
        """Binomial(N, p), for the count N and equally likely ``shares`` p."""
        trials = count.ppf((_EDGES[1:] + _EDGES[:-1]) / 2).astype(np.int64)[:, None]
        p = np.clip(np.resize(shares, _POINTS), 1e-300, 1 - 1e-15)[:, None]
        reach = int(_DEVIATIONS * np.sqrt((trials * p * (1 - p)).max())) + _FURTHER
        k = np.maximum((trials * p).astype(np.int64) - reach, 0) + np.arange(2 * reach + 1)
        possible = k <= trials
        k = np.minimum(k, trials)
        log_factorial = gammaln(np.arange(trials.max() + 1) + 1)
        log_choose = log_factorial[trials] - log_factorial[k] - log_factorial[trials - k]
        binomial = possible * np.exp(log_choose + k * np.log(p) + (trials - k) * np.log1p(-p))
        mass = np.bincount(k.ravel(), (np.diff(_EDGES)[:, None] * binomial).ravel())
        survival = mass[:0:-1].cumsum()[::-1]
        return cls(count.mean() * shares.mean(), np.append(survival[survival > _TAIL], 0.0))

    def service_level(self, stock: int) -> float:
        """P(D <= stock)."""
        return float(1 - self.survival[min(stock, len(self.survival) - 1)])

    def shortage(self, stock: int) -> float:
        """E[max(D - stock, 0)], which is the sum of P(D > k) from k = stock."""
        return float(self.survival[stock:].sum())

    def surplus(self, stock: int) -> float:
        """E[max(stock - D, 0)]."""
        return float(stock - self.survival[:stock].sum())

    def fill_rate(self, stock: int) -> float:
        """E[min(D, stock)] / E[D], or 1 if there is no demand."""
        return 1 - self.shortage(stock) / self.shortage(0) if self.survival[0] else 1.0

    def stock_for_service_level(self, target: float) -> int:
        """The least stock that reaches it."""
        return int((self.survival > 1 - target + 1e-12).sum())

    def stock_for_fill_rate(self, target: float) -> int:
        """The least stock that reaches it."""
        shortages = self.survival[::-1].cumsum()[::-1]
        return int((shortages > (1 - target) * shortages[0]).sum())


NO_DEMAND = Demand(0.0, np.zeros(1))


class _Forecast(NamedTuple):
    """``counts`` by cause and time, of which a cell has the ``shares`` (cause, time)."""

    times: Floats
    counts: list[CountDistribution]
    shares: Floats


@dataclass(frozen=True)
class Demands:
    """Turns the cells' fleets into the demand for some of their modes, each by its own time.

    ``counter`` is cumulative, and has a part for each cause. If modes are pooled, ``pooled`` is the
    simulator that would deal them out, and its pool may have modes that the model lacks.
    """

    counter: Counter
    cause_of_mode: Ints
    pooled: PooledSimulator | None = None

    @classmethod
    def of(cls, counter: Counter, n_modes: int, pool: Pool | None) -> Self:
        """From the counter of a forecast, which is by mode if there is a ``pool``."""
        if pool is None:
            return cls(counter, np.arange(n_modes))
        assert isinstance(counter.simulator, PooledSimulator)
        pooled = replace(counter.simulator, pool=pool)
        by_cause = replace(counter, simulator=pooled.by_cause(), n_parts=pooled.outlook.n_modes)
        return cls(by_cause, pool.causes(n_modes), pooled)

    def _first_failures(self, fleet: Fleet, times: Floats) -> Floats:
        """About a unit's probability of being counted by each time, shaped (cause, time)."""
        counter = self.counter.at(times)
        expected = replace(counter.expected, grid=rough_grid(counter))
        draws = np.linspace(0, expected.outlook.life.n_draws - 1, _DRAWS).astype(int)
        with np.errstate(all="ignore"):
            probabilities = expected.of(systematic_sample(fleet, _COHORTS))(draws)
        means = np.nan_to_num(probabilities).mean(axis=(0, 2))
        return np.asarray(means.reshape(counter.n_parts, len(times)))

    def _forecast_times(self, fleet: Fleet, lead_time: Floats) -> Floats:
        """A few of the lead times, so that each of the others is not far short of one."""
        times = np.unique(lead_time)
        if len(times) <= _FEW_TIMES:
            return times
        if self._first_failures(fleet, times[-1:]).sum() > _MOSTLY_FIRST:
            return times
        chosen = [times[-1]]
        for time in times[::-1]:
            if time < _LEAST_SHARE * chosen[-1]:
                chosen.append(time)
        return np.array(chosen[::-1])

    def _pool_shares(self, fleet: Fleet, times: Floats, mode: Ints, due: Ints) -> dict[int, Floats]:
        """For each row of a pooled mode, draws of its share of the pool up to ``times[due]``."""
        if self.pooled is None or not np.isin(mode, self.pooled.pool.modes).any():
            return {}
        pool = self.pooled.pool
        grid = rough_grid(self.counter.at(times))
        weights = replace(self.pooled, grid=grid).age_weights(fleet)
        place = np.searchsorted(pool.modes, mode)
        return {
            int(row): weights[:, place[row], due[row]] @ self._shares_by_age[place[row]]
            for row in np.flatnonzero(np.isin(mode, pool.modes))
        }

    @cached_property
    def _shares_by_age(self) -> Floats:
        """The simulator's shares by age, which all the cells have in common."""
        assert self.pooled is not None
        return self.pooled.shares_at_ages()

    def _of_cell(
        self, fleet: Fleet, mode: Ints, lead_time: Floats, forecast: _Forecast
    ) -> list[Demand]:
        times = np.union1d(lead_time, forecast.times)
        first_failures = self._first_failures(fleet, times)
        windows = np.searchsorted(forecast.times, lead_time)
        pool_shares = self._pool_shares(fleet, forecast.times, mode, windows)
        demands = []
        for row, (cause, window) in enumerate(zip(self.cause_of_mode[mode], windows, strict=True)):
            count = forecast.counts[cause * len(forecast.times) + window]
            ends = np.searchsorted(times, [lead_time[row], forecast.times[window]])
            in_time, in_window = first_failures[cause, ends]
            due = min(in_time / in_window, 1.0) if in_window else times[ends[0]] / times[ends[1]]
            of_cause = pool_shares.get(row, np.ones(1))
            shares = of_cause * forecast.shares[cause, window] * due
            if self.counter.simulated and not count.sf(0):
                # No future had a failure, and yet no stock would fill none of what demand there is.
                mean = float(fleet.count.sum() * in_time * of_cause.mean())
                demands.append(Demand(mean, np.array([min(mean, 1.0) * (mean > _TAIL), 0.0])))
            elif (shares == 1).all():
                demands.append(Demand.of(count))
            else:
                demands.append(Demand.thinned(count, shares))
        return demands

    def _largest_parts(self) -> Floats:
        """The largest share of each cause that any one mode has."""
        shares = np.ones(self.counter.n_parts)
        if self.pooled is not None:
            shares[-1] = self._shares_by_age.mean(axis=2).max()
        return shares

    def __call__(
        self, fleets: list[Fleet], cell: Ints, mode: Ints, lead_time: Floats
    ) -> list[Demand]:
        """Each row's demand. Every one of the ``fleets`` has units, and is some row's ``cell``."""
        whole = Fleet.joined(fleets)
        times = self._forecast_times(whole, lead_time)
        shares, thinnable = cell_shares(self.counter.at(times), fleets, self._largest_parts())
        as_one = replace(self.counter, simulator=replace(self.counter.simulator, n_cells=1))
        counts = as_one.at(times)(whole) if thinnable.any() else []
        demands: dict[int, Demand] = {}
        for k, fleet in enumerate(fleets):
            rows = np.flatnonzero(cell == k)
            forecast = _Forecast(times, counts, shares[k])
            if not thinnable[k]:
                counter = self.counter.at(its_times := self._forecast_times(fleet, lead_time[rows]))
                all_of_it = np.ones((counter.n_parts, len(its_times)))
                forecast = _Forecast(its_times, counter(fleet), all_of_it)
            of_rows = self._of_cell(fleet, mode[rows], lead_time[rows], forecast)
            demands.update(zip(rows.tolist(), of_rows, strict=True))
        return [demands[row] for row in range(len(cell))]
