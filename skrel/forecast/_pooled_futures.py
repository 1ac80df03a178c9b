"""Futures of many modes: simulate their pool as one cause, and then deal its claims out."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from skrel._typing import Floats, Ints
from skrel.forecast._claim_costs import ClaimCosts
from skrel.forecast._expected import FirstFailures, outcomes
from skrel.forecast._fleet import Fleet
from skrel.forecast._pool import Pool
from skrel.forecast._simulator import Futures, Simulator

#: A rare mode's count owes most of its spread to the dealing, which is cheap. So however many
#: futures the pool has, they are dealt out this many times.
_FUTURES = 4000
#: The ages of the claims to come are read from so many cohorts, steps of time and draws, and
#: gathered on so many ages.
_COHORTS, _STEPS, _DRAWS, _AGES = 400, 24, 4, 16


def systematic_sample(fleet: Fleet, size: int) -> Fleet:
    """So many of the cohorts, evenly over the units in order of group and age."""
    order = np.lexsort((fleet.age, fleet.group, *fleet.fixed_from.T))
    reached = fleet.count[order].cumsum()
    steps = reached[-1] * (np.arange(size) + 0.5) / size
    return fleet.take(order[np.searchsorted(reached, steps)])


@dataclass(frozen=True)
class PooledSimulator(Simulator):
    """``outlook`` has the pool as its last cause. The futures and ``pricing`` are by mode."""

    pool: Pool = field(kw_only=True)

    @classmethod
    def around(cls, simulator: Simulator, pool: Pool) -> Self:
        """The same simulator, with its last cause dealt out."""
        return cls(**vars(simulator), pool=pool)

    @property
    def shape(self) -> tuple[int, int]:
        return self.outlook.n_modes - 1 + len(self.pool.modes), len(self.grid.times)

    def by_cause(self) -> Simulator:
        """The simulator of the causes, in which each of the pool's claims has the amount 1."""
        arguments = {name: value for name, value in vars(self).items() if name != "pool"}
        if self.pricing is not None:
            arguments["pricing"] = replace(
                self.pricing, costs=self._cause_costs(self.pricing.costs)
            )
        return Simulator(**arguments)

    def _cause_costs(self, costs: ClaimCosts) -> ClaimCosts:
        """In the pool, the groups' costs differ as they do in its modes on average."""
        pooled = self.pool.modes
        apart = np.setdiff1d(np.arange(len(costs.amounts)), pooled)
        weights = np.exp(self.pool.log_rates).mean(axis=1)
        relative = np.average(costs.relative[pooled], axis=0, weights=weights)
        amounts = [
            *(costs.amounts[mode] for mode in apart),
            *ClaimCosts.given([np.ones(1)]).amounts,
        ]
        return replace(
            costs, amounts=amounts, relative=np.vstack([costs.relative[apart], [relative]])
        )

    @property
    def _log_ages(self) -> Floats:
        youngest, oldest = self.pool.log_ages
        return np.linspace(youngest, oldest + 1e-9, _AGES)

    def shares_at_ages(self) -> Floats:
        """Each mode's share of the pool's claims at a few ages, shaped (mode, age, set)."""
        return np.stack([self.pool.shares(log_age) for log_age in self._log_ages], axis=1)

    def age_weights(self, fleet: Fleet) -> Floats:
        """The share of the pool's claims in each period that is near each of those ages.

        The shares are shaped (age, mode, period), and leave out what is fixed of each mode.
        """
        sample = systematic_sample(fleet, _COHORTS)
        with np.errstate(divide="ignore", invalid="ignore"):
            last = np.fmin(self.grid.times[-1], np.nanmax(sample.time_at(sample.age_limit)))
        grid = self.grid.cut_at(np.linspace(0, max(last, 0.0), _STEPS + 1))
        draws = np.linspace(0, self.outlook.life.n_draws - 1, _DRAWS).astype(int)
        expected = FirstFailures(self.outlook, grid, split=True)
        with np.errstate(all="ignore"):
            hazards = np.minimum(expected.hazards(sample)(draws)[-1:], 1.0)
            # Over a long horizon the oldest ages have the most hazard, and the fewest units.
            claims = outcomes(hazards, expected.retirement(sample)(draws), once=False).failed
        claims = claims[0].mean(axis=2) + 1e-200

        ages = grid.ages(sample)
        log_age = np.log(np.maximum(ages[:, 1:] + ages[:, :-1], 1e-300) / 2)
        place = np.interp(log_age, self._log_ages, np.arange(_AGES))
        total = claims.sum(axis=0) @ grid.weights.T + 1e-300
        weights = np.zeros((_AGES, len(self.pool.modes), len(total)))
        for k in range(_AGES):
            # Each claim is shared between the two nearest ages.
            near = claims * np.maximum(1 - np.abs(place - k), 0.0)
            weights[k] = near.sum(axis=0) @ grid.weights.T
            for fix, start in zip(fleet.context.fixes, sample.fixed_from.T, strict=True):
                spared = (near * (grid.edges[:-1] >= start[:, None])).sum(axis=0) @ grid.weights.T
                weights[k, self.pool.modes == fix.mode] -= fix.effectiveness * spared
        return np.asarray(np.maximum(weights / total, 0.0))

    def _shares(self, fleet: Fleet) -> Floats:
        """Each mode's share of the pool's claims in each period, shaped (mode, period, set).

        It is the mean, over the claims to come, of its share at their age, less what is fixed.
        """
        return np.asarray(self.age_weights(fleet).transpose(1, 2, 0) @ self.shares_at_ages())

    def _dealt(self, number: Floats, shares: Floats, rng: np.random.Generator) -> Floats:
        """From (period, future) to (mode, period, future). What the shares leave was prevented."""
        is_level = self.grid.count == "backlog"
        whole = np.round(number.cumsum(axis=0) if is_level else number).astype(np.int64)
        dealt = np.empty((len(shares), *number.shape))
        sets = np.arange(number.shape[1]) % shares.shape[2]
        for period, claims in enumerate(whole):
            probability = np.pad(shares[:, period, sets].T * (1 - 1e-9), ((0, 0), (0, 1)))
            dealt[:, period] = rng.multinomial(claims, probability)[:, :-1].T
        return np.diff(dealt, axis=1, prepend=0.0) if is_level else dealt

    def _costs(self, number: Floats, worth: Floats, rng: np.random.Generator) -> Floats:
        """The cost of each mode's claims, each of which is ``worth`` so many times its amount."""
        assert self.pricing is not None
        cost = np.empty(number.shape)
        for row, claims, mode in zip(cost, number.astype(np.int64), self.pool.modes, strict=True):
            amounts = self.pricing.costs.amounts[mode]
            # The cells of a forecast share their mean costs.
            mean = amounts.means(number.shape[2], np.random.default_rng([self.seed, 13, mode]))
            row[:] = worth * mean * amounts.sums(claims, rng)
        return cost

    def __call__(self, fleet: Fleet) -> Futures:
        if not len(fleet):
            return super().__call__(fleet)
        causes = self.by_cause()(fleet)
        size = self.size or _FUTURES
        future = np.arange(size) * causes.number.shape[2] // size
        rng = np.random.default_rng([self.seed, 12, self.cell])
        shares = self._shares(fleet)
        cause_of_mode: Ints = self.pool.causes(self.shape[0])

        def by_mode(of_causes: Floats, of_pooled: Floats) -> Floats:
            values = of_causes[cause_of_mode]
            values[self.pool.modes] = of_pooled
            return values

        numbers, costs = causes.number[..., future], causes.cost[..., future]
        dealt = self._dealt(numbers[-1], shares, rng)
        number = by_mode(numbers, dealt)
        mean_share = shares.mean(axis=2)
        mean_number = by_mode(causes.mean_number, mean_share * causes.mean_number[-1])
        if self.grid.count == "backlog":
            level = mean_share * causes.mean_number[-1].cumsum()
            mean_number[self.pool.modes] = np.diff(level, axis=1, prepend=0.0)
        if self.pricing is None:
            return Futures(number, number, mean_number, mean_number)
        worth = costs[-1] / np.maximum(numbers[-1], 1)
        amount = np.array([self.pricing.costs.amounts[mode].mean for mode in self.pool.modes])
        return Futures(
            number,
            by_mode(costs, self._costs(dealt, worth, rng)),
            mean_number,
            by_mode(causes.mean_cost, amount[:, None] * mean_share * causes.mean_cost[-1]),
        )
