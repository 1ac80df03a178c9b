"""Draw the claims that stem from a fleet's present units, in bulk or one by one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from skrel._typing import Floats, Ints
from skrel.forecast._condense import defined
from skrel.forecast._expected import MOST_HALVINGS, Expected, outcomes, trial_sample
from skrel.forecast._fleet import Fleet
from skrel.forecast._grid import Grid
from skrel.forecast._later_claims import Claims, choose
from skrel.forecast._repairs import Recurrences
from skrel.lifetime._observation import ObservationProcess

#: The discount falls by at most this in a step, until it has fallen by so many of those.
_DISCOUNT_STEP = 0.15
_DISCOUNT_STEPS = 40
#: More claims than this would not fit in memory one by one.
_MOST_CLAIMS = 2e7


def timed_steps(expected: Expected, fleet: Fleet, rate: float, largest_share: float) -> Floats:
    """Times from now between which lie few of the claims, and little of a discount at ``rate``.

    So a claim's time is as good as uniform in its step, however far off the horizon may be.
    """
    grid, observation = expected.grid, expected.outlook.observation
    steps = np.union1d(0.0, grid.times)
    if rate:
        falls = _DISCOUNT_STEP * np.arange(_DISCOUNT_STEPS) / abs(np.log1p(rate))
        steps = np.union1d(steps, falls[falls < steps[-1]])
    sample, draws = trial_sample(fleet, expected.outlook.life.n_draws)
    prompt = replace(expected, outlook=replace(expected.outlook, observation=ObservationProcess()))
    for _ in range(MOST_HALVINGS if len(steps) > 1 else 0):
        with np.errstate(all="ignore"):
            cells = replace(prompt, grid=Grid(grid.times, cells=steps)).cells(sample)(draws)
            claims = np.einsum("c,mckd->kd", sample.count, cells)
            shares = np.nan_to_num(claims / claims.sum(axis=0)).mean(axis=1)
        if not (crowded := shares > largest_share).any():
            break
        steps = np.union1d(steps, (steps[1:] + steps[:-1])[crowded] / 2)
    if grid.count == "reports" and observation.delay is not None:
        delays = observation.delay.ppf([0.25, 0.5, 0.75, 0.99])
        steps = np.union1d(steps, delays[delays < steps[-1]])
    return steps


class Means(NamedTuple):
    """A unit's claims, shaped (cohort, draw, mode and slot).

    They are ``expected`` under each distinct draw, and ``column`` says which of those each future
    has. For repaired units, ``realised`` is the cohort's Poisson mean in each future.
    """

    expected: Floats
    column: Ints
    realised: Floats | None


@dataclass(frozen=True)
class Sampler:
    """Draws a fleet's claims in slots: the grid's windows, or with ``by_cell`` its cells."""

    expected: Expected
    fleet: Fleet
    by_cell: bool = False

    def on(self, fleet: Fleet) -> Self:
        """The same for other cohorts."""
        return replace(self, fleet=fleet)

    def _in_slots(self, cells: Floats, draws: Ints) -> Floats:
        grid = self.expected.grid
        if self.by_cell:
            in_time = grid.edges[1:, None] <= grid.times[-1]
            slots = grid.unreported(self.fleet, cells * in_time, draws)
        else:
            slots = grid.counted(self.fleet, cells, draws)
        slots = defined(slots).transpose(1, 3, 0, 2)
        return slots.reshape(*slots.shape[:2], -1)

    @cached_property
    def means(self) -> Callable[[Ints, np.random.Generator], Means]:
        """A function of each future's draw."""
        expected, fleet = self.expected, self.fleet
        if not isinstance(expected, Recurrences):
            cells = expected.cells(fleet)

            def once(draws: Ints, _: np.random.Generator) -> Means:
                distinct, column = np.unique(draws, return_inverse=True)
                return Means(self._in_slots(cells(distinct), distinct), column, None)

            return once
        probability, intensities = expected.prepare(fleet)
        retiring = None if expected.outlook.retirement is None else expected.retirement(fleet)

        def repaired(draws: Ints, rng: np.random.Generator) -> Means:
            distinct, column = np.unique(draws, return_inverse=True)
            each = intensities(distinct)
            mean = expected.by_part(fleet, expected.mean_hazards(probability, each), distinct)
            retirement = None if retiring is None else retiring(distinct)
            if retirement is not None:
                mean = outcomes(mean, retirement, once=False).failed
                retirement = retirement[..., column]
            each = [p.repeated(column) for p in each]
            realised = expected.realised(fleet, probability, each, retirement, rng)
            slots = self._in_slots(expected.by_part(fleet, realised, draws), draws)
            return Means(self._in_slots(mean, distinct), column, np.minimum(slots, 1e14))

        return repaired

    def _trials(self, means: Means) -> tuple[Ints, Floats]:
        """Whole numbers of units that fail once, and probabilities that keep a cohort's mean."""
        whole = np.ceil(self.fleet.count).astype(np.int64)
        fraction = (self.fleet.count / np.maximum(whole, 1))[:, None, None]
        total = np.maximum(means.expected.sum(axis=2, keepdims=True), 1.0)
        return whole[:, None], np.maximum(means.expected, 0.0) * (fraction * (1 - 1e-12) / total)

    def in_bulk(self, means: Means, rng: np.random.Generator) -> Ints:
        """The number of claims, shaped (cohort, future, mode and slot)."""
        if means.realised is not None:
            return rng.poisson(np.maximum(means.realised, 0.0))
        units, probability = self._trials(means)
        with_rest = np.concatenate([probability, 0 * probability[..., :1]], axis=2)
        return rng.multinomial(units, with_rest[:, means.column])[..., :-1]

    def one_by_one(self, draws: Ints, rng: np.random.Generator) -> tuple[Claims, Ints]:
        """The claims of a future under each draw, and their cells, which are the slots."""
        means = self.means(draws, rng)
        if means.realised is not None:
            reached = means.realised.cumsum(axis=2)
            column = np.arange(len(means.column))
            number = rng.poisson(reached[..., -1])
        else:
            units, probability = self._trials(means)
            reached = probability.cumsum(axis=2)
            column = means.column
            number = rng.binomial(units, reached[:, column, -1])
        if number.sum() > _MOST_CLAIMS:
            raise ValueError(
                f"Under some posterior draws over {_MOST_CLAIMS:,.0f} failures would have to be "
                "simulated one by one. Shorten the horizon, forecast by group, or narrow the "
                "priors that allow such a rise."
            )
        cohort, future = np.divmod(np.repeat(np.arange(number.size), number.ravel()), len(column))
        row = cohort * reached.shape[1] + column[future]
        slot = choose(reached.reshape(-1, reached.shape[2]), row, rng)
        grid, ages = self.expected.grid, self.ages
        mode, cell = np.divmod(slot, len(grid.middles))
        share = rng.random(len(cell))
        age = ages[cohort, cell] + share * np.diff(ages)[cohort, cell]
        first, last = self._exposed
        time = first[cohort, cell] + share * (last - first)[cohort, cell]
        report = grid.report_times(time, self.fleet.group[cohort], draws[future], rng)
        return Claims(cohort, future, mode, age, time, report), cell

    @cached_property
    def ages(self) -> Floats:
        """Each cohort's age at each edge."""
        return self.expected.grid.ages(self.fleet)

    @cached_property
    def _exposed(self) -> tuple[Floats, Floats]:
        """When each cohort's exposure in each cell begins and ends."""
        edges, fleet = self.expected.grid.edges, self.fleet
        length = np.diff(self.ages) / np.maximum(fleet.use_rate, 1e-300)[:, None]
        begins = np.where(edges[:-1] < 0, edges[:-1], np.maximum(edges[:-1], fleet.joins[:, None]))
        first = np.minimum(begins, edges[1:])
        return first, np.minimum(first + length, edges[1:])

    def typical(self) -> tuple[Floats, Floats]:
        """The age and the time of a claim in the middle of each cohort's exposure in each cell."""
        first, last = self._exposed
        return (self.ages[:, 1:] + self.ages[:, :-1]) / 2, (first + last) / 2
