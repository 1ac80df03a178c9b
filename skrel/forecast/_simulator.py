"""The simulator: joint futures of a fleet's claims, each under one posterior draw.

A future draws the rates of use and the frailties of repaired units, and then each cohort's claims
in each step of time. Where only their number matters they stay in bulk. Where a claim's own time or
age matters, because it sets the cost or brings further claims, they are drawn one by one.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from skrel._typing import Floats, Ints, Picks
from skrel.forecast._batches import in_threads, slices
from skrel.forecast._condense import Condenser
from skrel.forecast._expected import Expected, trial_sample
from skrel.forecast._fleet import Fleet
from skrel.forecast._grid import Grid
from skrel.forecast._later_claims import Claims, LaterClaims
from skrel.forecast._outlook import Outlook
from skrel.forecast._pricing import Pricing, with_few_prices
from skrel.forecast._repairs import NextRenewals, sources
from skrel.forecast._sampling import Sampler, timed_steps
from skrel.forecast._step_levels import StepLevels, price_steps
from skrel.lifetime._hazard_model import ByDraw

#: The default number of futures aims at this work, within these bounds. A unit of work is one slot
#: of one cohort. Repaired units may each fail very often, so they have a lower floor.
_BULK_BUDGET = 4e6
_BUDGET = 3e7
_FEWEST = 1000
_FEWEST_IF_REPAIRED = 400
_MOST = 20_000
#: The work of a claim that is drawn on its own, and of one whose age is found by a search.
_CLAIM_WORK = 10
_RENEWAL_WORK = 40
#: Past so many claims in a future, those of a step are discounted together, from their mean time.
_MANY_CLAIMS = 100
#: No step holds more than this share of the claims, in bulk and one by one.
_BULK_STEP = 1 / 8
_FINE_STEP = 1 / 16
#: If over this share of the units fail, later generations count for too much to condense them.
_MOSTLY_FIRST = 0.3


class Futures(NamedTuple):
    """The claims' ``number`` and ``cost`` in each period, shaped (mode, period, future).

    The two means are shaped (mode, period), and in bulk are exact. If given ``intensity`` the
    numbers are Poisson, it has their means.
    """

    number: Floats
    cost: Floats
    mean_number: Floats
    mean_cost: Floats
    intensity: Floats | None = None

    def plus(self, other: "Futures") -> "Futures":
        """The claims of two sources together."""
        return Futures(
            self.number + other.number,
            self.cost + other.cost,
            self.mean_number + other.mean_number,
            self.mean_cost + other.mean_cost,
        )


@dataclass(frozen=True)
class Simulator:
    """Futures between the successive times of ``grid``.

    With ``renew``, a new unit takes each failed one's place, until that place leaves cover or
    retires. The fleet is one of ``n_cells``, which share their draws and their mean costs, and
    ``cell`` keeps their other random numbers apart.
    """

    outlook: Outlook
    grid: Grid
    seed: int
    n_threads: int
    n_cells: int = 1
    renew: bool = False
    pricing: Pricing | None = None
    size: int | None = None
    cell: int = 0
    condenses: bool = True

    @property
    def shape(self) -> tuple[int, int]:
        """The modes and the periods."""
        return self.outlook.n_modes, len(self.grid.times)

    def __call__(self, fleet: Fleet) -> Futures:
        if not len(fleet):
            nothing = np.zeros((*self.shape, self.size or 1))
            return Futures(nothing, nothing, nothing[..., 0], nothing[..., 0])
        runs = self._runs(fleet)
        size = self.size or min(run.size for run in runs)
        return reduce(Futures.plus, (run.futures(size) for run in runs))

    def mean_renewals(self, fleet: Fleet) -> Floats:
        """Each unit's mean failures by renewal, shaped (unit, period)."""
        means = np.zeros((len(fleet), len(self.grid.times)))
        runs = replace(self, condenses=False)._runs(fleet) if len(fleet) else []
        for run in runs:
            if isinstance(run, _OneByOne) and isinstance(run.expected, NextRenewals):
                size = self.size or min(each.size for each in runs)
                cohorts, inverse = run.expected.view(fleet).until(self.grid.times[-1]).merged()
                totals = np.zeros((len(cohorts), len(self.grid.times) + 1))
                for _, lots in run.batches(size):
                    claims = lots[0][1]
                    period = self.grid.periods(claims.time, claims.report)[0]
                    np.add.at(totals, (claims.cohort, period), 1.0)
                means += (totals[:, :-1] / size / cohorts.count[:, None])[inverse]
        return means

    def _runs(self, fleet: Fleet) -> list["_Run"]:
        runs: list[_Run] = []
        for number, expected in enumerate(sources(self.outlook, self.grid)):
            cohorts = expected.view(with_few_prices(fleet)).until(self.grid.times[-1]).merged()[0]
            expected = expected.suited_to(cohorts)
            sample, draws = trial_sample(cohorts, self.outlook.life.n_draws)
            with np.errstate(all="ignore"):
                claims = float(np.median(sample.count @ expected.of(sample)(draws).sum(axis=1)))
            kind = _OneByOne if self._follows_each(expected, claims) else _InBulk
            runs.append(kind(self, number, expected, fleet, cohorts, claims))
        return runs

    def _follows_each(self, expected: Expected, claims: float) -> bool:
        if self.renew or expected.brings_more or self.grid.count == "backlog":
            return True
        if self.pricing is None:
            return False
        return self.pricing.by_age is not None or bool(self.pricing.rate and claims < _MANY_CLAIMS)


@dataclass(frozen=True)
class _Run(ABC):
    """The claims of one source. ``cohorts`` are the ``units`` merged, with so many ``claims``."""

    simulator: Simulator
    number: int
    expected: Expected
    units: Fleet
    cohorts: Fleet
    claims: float

    @property
    @abstractmethod
    def sampler(self) -> Sampler:
        """That of the condensed fleet."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The default number of futures."""

    @abstractmethod
    def futures(self, size: int) -> Futures:
        """So many futures."""

    @property
    def n_draws(self) -> int:
        return self.expected.outlook.life.n_draws

    def rng(self, batch: slice) -> np.random.Generator:
        simulator = self.simulator
        return np.random.default_rng([simulator.seed, 9, simulator.cell, self.number, batch.start])

    def round_of(self, size: int) -> tuple[Ints, Ints]:
        """Every draw equally often, at least ``size`` in all; and that many, evenly among them."""
        draws = np.repeat(np.arange(self.n_draws), -(-size // self.n_draws))
        return draws, np.arange(size) * len(draws) // size

    def amounts(self, size: int) -> Floats:
        """The mean amount of a claim in each future, shaped (class, mode, future)."""
        pricing = self.simulator.pricing
        return (
            np.ones((1, 1, size))
            if pricing is None
            else pricing.costs.means(size, self.simulator.seed)
        )

    def level_sets(self, size: int) -> Ints:
        """The set of the level's coefficients in each future, whatever the cell and the source."""
        level = None if self.simulator.pricing is None else self.simulator.pricing.level
        return np.zeros(size, np.int64) if level is None else level.sets(size, self.simulator.seed)

    def condensed(self, sampler: Sampler) -> Sampler:
        """The same on a few cohorts, which keep each period's number of claims and their worth."""
        pricing, expected = self.simulator.pricing, sampler.expected
        grid = replace(self.simulator.grid, cells=expected.grid.edges)
        weights = grid.weights

        def means(fleet: Fleet) -> ByDraw:
            cells = expected.cells(fleet)
            worth = None if pricing is None else self._worth(sampler.on(fleet), weights, pricing)

            ages = sampler.on(fleet).ages[..., None]
            left = (ages[:, -1:] - ages[:, :-1]) / max(self.simulator.grid.times[-1], 1e-300)
            left /= max(self.cohorts.use_rate.max(), 1e-300)

            def evaluate(draws: Picks) -> Floats:
                values = cells(draws)
                worths = [] if worth is None else [(worth * values).sum(axis=0)]
                numbers = np.arange(self.n_draws)[draws]
                figures = list(grid.counted(fleet, np.stack([*values, *worths]), numbers))
                if self.renews:
                    # A replacement's failures go with the time left to it, and with its place's.
                    total = values.sum(axis=0)
                    later = total[:, ::-1].cumsum(axis=1)[:, ::-1]
                    figures += [(total * each).sum(axis=1, keepdims=True) for each in (left, later)]
                return np.concatenate(figures, axis=1)

            return evaluate

        simulator = self.simulator
        coarse = replace(expected, grid=grid)
        condenser = Condenser(
            coarse, means, self.cohorts, simulator.n_cells, simulator.n_threads, self.rough
        )
        return sampler.on(condenser.condensed())

    @property
    def renews(self) -> bool:
        """Whether a failed unit starts again as new."""
        return self.simulator.renew or isinstance(self.expected, NextRenewals)

    @property
    def rough(self) -> bool:
        """Whether each cohort costs so much that a coreset pays early."""
        return not self.expected.once

    def _worth(self, sampler: Sampler, weights: Floats, pricing: Pricing) -> Floats:
        """A claim's worth beside others, at most 1, shaped (mode, cohort, cell, 1)."""
        age, time = sampler.typical()
        fleet = sampler.fleet
        counted = (np.diff(sampler.ages) > 0) & weights.any(axis=0)
        factor = np.zeros_like(age)
        unit_cost = np.broadcast_to(fleet.cost[:, None], age.shape)
        factor[counted] = pricing.factor(unit_cost[counted], age[counted], time[counted])
        if pricing.level is not None:
            factor *= pricing.level.at(age, time)
        amount = pricing.costs.expected[pricing.costs.class_of(fleet.group)].T
        amount = amount[: sampler.expected.n_parts]
        return np.asarray((amount[..., None] * factor)[..., None] / self._dearest)

    @cached_property
    def _dearest(self) -> float:
        """About the most that a claim is worth."""
        pricing = self.simulator.pricing
        assert pricing is not None
        sample = trial_sample(self.cohorts, 1)[0]
        ages = sample.ages_at(np.array([0.0, self.simulator.grid.times[-1]]))
        ages = ages[ages[:, 1] > ages[:, 0]].mean(axis=1)
        by_age = 1.0 if pricing.by_age is None else pricing.by_age(ages).max(initial=0.0)
        dearest = pricing.costs.expected.max() * self.cohorts.cost.max() * by_age
        if pricing.level is not None:
            ends = np.array([0.0, self.simulator.grid.times[-1]])
            dearest *= pricing.level.at(sample.ages_at(ends)[..., None], ends).max()
        return float(dearest) or 1.0


class _InBulk(_Run):
    """The number of each cohort's claims in each step."""

    @cached_property
    def _steps(self) -> Grid:
        grid, pricing = self.expected.grid, self.simulator.pricing
        if pricing is None or not pricing.rate:
            return grid
        steps = timed_steps(self.expected, self.cohorts, pricing.rate, _BULK_STEP)
        return replace(grid.cut_at(steps), times=np.union1d(grid.times, steps[1:]))

    @cached_property
    def sampler(self) -> Sampler:
        expected = replace(self.expected, grid=self._steps)
        return self.condensed(Sampler(expected, self.cohorts))

    @property
    def size(self) -> int:
        work = len(self.sampler.fleet) * (
            self.expected.work + self.sampler.expected.grid.times.size
        )
        rounds = _BULK_BUDGET / self.simulator.n_cells / work / self.n_draws
        fewest, most = -(-_FEWEST // self.n_draws), -(-_MOST // self.n_draws)
        return self.n_draws * int(np.clip(rounds, fewest, most))

    @cached_property
    def _factors(self) -> Floats:
        """The worth of a claim over its amount, shaped (cohort, step)."""
        fleet, steps, pricing = self.sampler.fleet, self._steps, self.simulator.pricing
        assert pricing is not None
        time = (steps.starts + steps.times) / 2
        if steps.count != "reports":
            exposure = replace(
                self.expected, grid=Grid(steps.times, cells=np.append(0, steps.times))
            )
            time = replace(self.sampler, expected=exposure).typical()[1]
        return pricing.factor(fleet.cost[:, None], np.nan, time)

    def _levels(self) -> StepLevels | None:
        pricing = self.simulator.pricing
        if pricing is None or pricing.level is None:
            return None
        times = price_steps(self.expected, self.cohorts, pricing, _FINE_STEP)
        return StepLevels.of(self.sampler, pricing.level, times)

    def futures(self, size: int) -> Futures:
        simulator, sampler, pricing = self.simulator, self.sampler, self.simulator.pricing
        fleet = sampler.fleet
        draws, chosen = self.round_of(size)
        amounts = self.amounts(len(draws))
        levels, sets = self._levels(), self.level_sets(len(draws))
        shape = simulator.outlook.n_modes, len(self._steps.times)
        period = np.searchsorted(simulator.grid.times, self._steps.times)
        summing = 1.0 * (period[:, None] == np.arange(len(simulator.grid.times)))

        def simulate(batch: slice) -> list[Floats]:
            """Each shaped (future, mode, period)."""
            rng = self.rng(batch)
            means = sampler.means(draws[batch], rng)
            number, expected = (
                values.reshape(*values.shape[:2], *shape)
                for values in (sampler.in_bulk(means, rng), means.expected)
            )
            totals = [number.sum(axis=0), np.tensordot(fleet.count, expected, 1)[means.column]]
            if pricing is not None:
                kind = pricing.costs.class_of(fleet.group)
                usual = fleet.count[:, None] * pricing.costs.expected[kind]
                if levels is not None:
                    number = number * levels.under(sets[batch])
                    expected = expected * levels.mean[:, None]
                worth = np.einsum(
                    "csmk,ck,cms->smk", number, self._factors, amounts[..., batch][kind]
                )
                mean = np.einsum("csmk,ck,cm->smk", expected, self._factors, usual)
                totals += [worth, mean[means.column]]
            elif means.realised is not None:
                totals.append(means.realised.sum(axis=0).reshape(-1, *shape))
            return [total @ summing for total in totals]

        batches = slices(len(draws), len(fleet) * (sampler.expected.width + self.expected.work), 4)
        parts = zip(*in_threads(simulate, batches, simulator.n_threads), strict=True)
        number, mean, *rest = (np.concatenate(part).transpose(1, 2, 0) for part in parts)
        number, mean = number[..., chosen], mean.mean(axis=2)
        if pricing is None:
            return Futures(number, number, mean, mean, rest[0][..., chosen] if rest else None)
        cost = pricing.total(number, rest[0][..., chosen], self.rng(slice(len(draws), None)))
        return Futures(number, cost, mean, rest[1].mean(axis=2))


class _OneByOne(_Run):
    """Each claim with its age and its time, and the later claims that stem from it."""

    @property
    def rough(self) -> bool:
        return True

    @cached_property
    def sampler(self) -> Sampler:
        steps = price_steps(self.expected, self.cohorts, self.simulator.pricing, _FINE_STEP)
        grid = self.expected.grid.cut_at(steps)
        sampler = Sampler(replace(self.expected, grid=grid), self.cohorts, by_cell=True)
        often = self.claims > _MOSTLY_FIRST * self.cohorts.count.sum()
        if not self.simulator.condenses or (often and isinstance(self.expected, NextRenewals)):
            return sampler
        return self.condensed(sampler)

    @cached_property
    def _work(self) -> float:
        each = _RENEWAL_WORK if self.renews else _CLAIM_WORK
        each *= 10 if self.renews and self.expected.outlook.life.rough else 1
        return len(self.sampler.fleet) * self.sampler.expected.width + each * self.claims

    @property
    def size(self) -> int:
        fewest = _FEWEST_IF_REPAIRED if self.expected.outlook.processes else _FEWEST
        return int(np.clip(_BUDGET / self.simulator.n_cells / self._work, fewest, _MOST))

    @cached_property
    def _later(self) -> LaterClaims:
        return LaterClaims(
            self.sampler.expected, self.sampler.fleet, self.units, self.simulator.renew
        )

    def batches(self, size: int) -> Iterator[tuple[slice, list[tuple[Fleet, Claims]]]]:
        """A few futures at a time, with their claims and the fleets that those stem from."""
        draws, chosen = self.round_of(size)

        def simulate(batch: slice) -> tuple[slice, list[tuple[Fleet, Claims]]]:
            rng, some = self.rng(batch), draws[chosen[batch]]
            claims, cell = self.sampler.one_by_one(some, rng)
            return batch, self._later.with_later(claims, cell, some, rng)

        return in_threads(simulate, slices(size, self._work / 8), self.simulator.n_threads)

    def futures(self, size: int) -> Futures:
        simulator, pricing = self.simulator, self.simulator.pricing
        draws, chosen = self.round_of(size)
        amounts = self.amounts(len(draws))[..., chosen]
        sets = self.level_sets(len(draws))[chosen]
        n_modes, n_periods = simulator.shape
        number, worth = np.zeros((2, n_modes, n_periods + 1, size))
        for batch, lots in self.batches(size):
            shape = n_modes, n_periods + 1, batch.stop - batch.start
            for fleet, claims in lots:
                comes, goes = simulator.grid.periods(claims.time, claims.report)
                slot = np.ravel_multi_index((claims.mode, comes, claims.future), shape)
                number[..., batch] += _tally(slot, None, shape)
                if simulator.grid.count == "backlog":
                    gone = np.ravel_multi_index((claims.mode, goes, claims.future), shape)
                    number[..., batch] -= _tally(gone, None, shape)
                if pricing is not None:
                    claims, slot = claims.take(comes < n_periods), slot[comes < n_periods]
                    time = claims.report if simulator.grid.count == "reports" else claims.time
                    kind = pricing.costs.class_of(fleet.group)[claims.cohort]
                    amount = amounts[kind, claims.mode, batch.start + claims.future]
                    factor = pricing.factor(fleet.cost[claims.cohort], claims.age, time)
                    if pricing.level is not None:
                        claim_sets = sets[batch][claims.future]
                        factor = factor * pricing.level.at(claims.age, claims.time, claim_sets)
                    worth[..., batch] += _tally(slot, amount * factor, shape)
        number, worth = number[:, :-1], worth[:, :-1]
        if pricing is None:
            return Futures(number, number, number.mean(axis=2), number.mean(axis=2))
        cost = pricing.total(number, worth, self.rng(slice(len(draws), None)))
        return Futures(number, cost, number.mean(axis=2), cost.mean(axis=2))


def _tally(slot: Ints, weights: Floats | None, shape: tuple[int, int, int]) -> Floats:
    return np.asarray(np.bincount(slot, weights, np.prod(shape)).reshape(shape), dtype=float)
