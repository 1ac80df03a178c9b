"""One life's repeated failures: each unit's rate, and its failures simulated one after another.

Given n failures where L were expected, a unit's frailty is gamma with shape 1 / v + n and rate
1 / v + L. So its chance of outlasting a further hazard H is (1 + H / rate)^-shape.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skrel._typing import Floats, Ints, Picks
from skrel.forecast._chances import Chances
from skrel.forecast._events import MOST_ROUNDS, Failures, Simulator, age_at_hazard
from skrel.forecast._fleet import Fleet
from skrel.lifetime._life import ByDraw, Life, running_sum
from skrel.repair._follow_ups import FollowUps

#: Expected failures are rounded to this in the logarithm, so that units can be merged.
_STEP = 0.02
#: A shape that stands for no frailty.
_NO_FRAILTY = 1e12


class Process(NamedTuple):
    """``variance`` has the frailty's draws, and ``ratio`` is that of ``Repair``.

    The rest are by unit. ``origin`` is the age at the last repair, or 0.
    """

    life: Life
    renews: bool
    follow_ups: FollowUps | None
    variance: Floats | None
    ratio: Floats | None
    failures: Floats
    expected: Floats
    origin: Floats

    def view(self, fleet: Fleet) -> Fleet:
        """Some of the units, with their records, and under renewal their ages since repair."""
        if self.variance is not None:
            expected = np.exp(_STEP * np.round(np.log(self.expected[fleet.unit] + 1e-6) / _STEP))
            fleet = replace(fleet, failures=self.failures[fleet.unit], expected=expected)
        if self.follow_ups is not None:
            origin, edges = self.origin[fleet.unit], self.follow_ups.edges
            steps = np.round(8 * np.log1p(np.maximum(fleet.age - origin, 0) / edges[1])) / 8
            since = np.minimum(np.where(origin > 0, edges[1] * np.expm1(steps), np.inf), edges[-1])
            fleet = replace(fleet, since=since)
        if not self.renews:
            return fleet
        with np.errstate(divide="ignore", invalid="ignore"):
            leaves = np.fmin(fleet.leaves, fleet.time_at(fleet.age_limit))
        age, size = np.maximum(fleet.age - self.origin[fleet.unit], 0.0), len(fleet)
        return replace(
            fleet, age=age, leaves=leaves, age_limit=np.full(size, np.inf), past=np.full(size, -1)
        )

    def frailty(self, fleet: Fleet, cohort: Ints, draw: Ints) -> tuple[Floats, Floats]:
        """The shape and the rate of the frailty, for cohorts and draws that broadcast."""
        if self.variance is None or self.ratio is None:
            none = np.full(np.broadcast_shapes(cohort.shape, draw.shape), _NO_FRAILTY)
            return none, none
        draw = draw % len(self.variance)
        prior, ratio = 1 / self.variance[draw], self.ratio[fleet.group[cohort], draw]
        return prior + fleet.failures[cohort], prior + fleet.expected[cohort] * ratio

    def followed(self, fleet: Fleet, times: Floats) -> Floats:
        """Up to each time: the failures for each fresh one, and the follow-ups now pending, as a
        mean number and as a hazard. Shaped (3, cohort, time, 1).
        """
        gain = fleet.ages_at(np.append(0.0, times))
        gain, since = gain[:, 1:] - gain[:, :1], fleet.since[:, None]
        values = np.array([1 + 0 * gain, 0 * gain, 0 * gain])
        if (own := self.follow_ups) is not None:
            soon = fleet.since < own.edges[-1]
            values[0], values[2] = own.size(gain), own.hazard(since, gain)
            values[1, soon] = own.pending(since[soon], gain[soon])
        return values[..., None]

    def ahead(self, fleet: Fleet, times: Floats) -> ByDraw:
        """The hazard from now to each time if nothing fails, and the frailty's shape and rate."""
        hazards = self.life.hazards(fleet.paths(self.life), fleet.ages_at(np.append(0.0, times)))

        def evaluate(picks: Picks) -> Floats:
            draws, cohort = np.arange(self.life.n_draws)[picks], np.arange(len(fleet))
            total = running_sum(np.minimum(hazards(draws), 1e12))
            frailty = self.frailty(fleet, cohort[:, None, None], draws)
            return np.concatenate([total, *frailty], axis=1)

        return evaluate


@dataclass(frozen=True, kw_only=True)
class Cumulants(Chances):
    """Under minimal repair a unit's count is negative binomial, with some mean m and shape r.

    In place of chances these are m, m^2 / r and m^3 / r^2, which add up over the units.
    """

    process: Process

    linear = True

    @property
    def n_parts(self) -> int:
        return 1 if self.process.variance is None else 3

    @property
    def width(self) -> int:
        return len(self.grid) * self.n_parts

    def of(self, fleet: Fleet) -> ByDraw:
        ahead = self.process.ahead(fleet, self.times)
        size, pending, _ = self.process.followed(fleet, self.times)

        def evaluate(draws: Picks) -> Floats:
            total, shape, rate = np.split(ahead(draws), [-2, -1], axis=1)
            odds, waiting = (
                own if self.cumulative else np.diff(own, axis=1, prepend=0.0)
                for own in (total * size / rate, pending)
            )
            higher = (shape * odds ** (k + 1) for k in range(1, self.n_parts))
            return np.concatenate([shape * odds + waiting, *higher], axis=1)

        return evaluate


@dataclass(frozen=True, kw_only=True)
class RepairSimulator(Simulator):
    """Each failure of the process counts as ``weights`` (mode, draw) failures of each mode."""

    process: Process
    weights: Floats

    fewest, toil = 400, 100

    @property
    def n_modes(self) -> int:
        return len(self.weights)

    def _usual_number(self, fleet: Fleet, hazard: Floats, draws: Ints) -> Floats:
        shape, rate = self.process.frailty(fleet, np.arange(len(fleet))[:, None], draws)
        number = np.minimum(hazard * shape / rate, 1e4)
        return np.minimum(number, 2 * np.sqrt(number)) if self.process.renews else number

    def _failures(
        self, fleet: Fleet, ages: Floats, hazard: Floats, draws: Ints, rng: np.random.Generator
    ) -> Failures:
        shape, rate = self.process.frailty(fleet, np.arange(len(fleet))[:, None], draws)
        cohort, simulation = self._failing(fleet, -np.expm1(-shape * np.log1p(hazard / rate)), rng)
        shape, rate, total = (
            own[cohort, simulation] for own in (shape, rate, np.minimum(hazard, 1e100))
        )
        units, ends, found = fleet.take(cohort), ages[cohort], list[Failures]()
        for _ in range(MOST_ROUNDS):
            draw, chance = draws[simulation], -np.expm1(-shape * np.log1p(total / rate))
            gain = rate * np.expm1(-np.log1p(-chance * (1 - rng.random(len(draw)))) / shape)
            gain = np.minimum(gain, total)
            age = age_at_hazard(
                self._paired, self._paths(units, draw), ends[:, 0], ends[:, 1], gain, total
            )
            time = np.minimum(units.time_at(age), self.times[-1])
            found.append(Failures(cohort, simulation, age, time, 0 * cohort))
            shape, rate, total = shape + 1, rate + gain, total - gain
            if self.process.renews:
                units, ends = (
                    replace(units, age=0 * age, joins=time),
                    np.column_stack([0 * age, ends[:, 1] - age]),
                )
                total = np.minimum(
                    self._paired.hazards(self._paths(units, draw), ends)(slice(None))[:, 0, 0],
                    1e100,
                )
            else:
                ends = np.column_stack([age, ends[:, 1]])
            again = np.flatnonzero(rng.exponential(size=len(age)) < shape * np.log1p(total / rate))
            if not len(again):
                found += self._follow_ups(fleet, ages, found, len(draws), rng)
                return self._by_mode(Failures.joined(found), draws, rng)
            units = units.take(again)
            cohort, simulation, shape, rate, total, ends = (
                own[again] for own in (cohort, simulation, shape, rate, total, ends)
            )
        raise ValueError(
            f"Under some posterior draw a unit fails over {MOST_ROUNDS:,} times. Shorten the "
            "horizon, or narrow the priors that allow such short lives."
        )

    def _follow_ups(
        self, fleet: Fleet, ages: Floats, fresh: list[Failures], size: int, rng: np.random.Generator
    ) -> list[Failures]:
        """Those of the fresh failures, and of each unit's last failure so far."""
        if (own := self.process.follow_ups) is None:
            return []
        gain, found = ages[:, 1] - ages[:, 0], list[Failures]()
        chance = -np.expm1(-own.hazard(fleet.since, gain))
        cohort, simulation = self._failing(fleet, np.repeat(chance[:, None], size, axis=1), rng)
        hazard = -np.log1p(-chance[cohort] * rng.random(len(cohort)))
        age = ages[cohort, 0] + own.wait(fleet.since[cohort], hazard)
        found.append(Failures(cohort, simulation, age, age, 0 * cohort))
        last = Failures.joined([*fresh, *found])
        while len(last.age):
            last = last._replace(
                age=last.age + own.wait(0 * last.age, rng.exponential(size=len(last.age)))
            )
            found.append(last := last.take(np.flatnonzero(last.age <= ages[last.cohort, 1])))
        last = Failures.joined(found)
        return [
            last._replace(
                time=np.clip(fleet.take(last.cohort).time_at(last.age), 0, self.times[-1])
            )
        ]

    def _by_mode(self, failures: Failures, draws: Ints, rng: np.random.Generator) -> Failures:
        reached = self.weights.cumsum(axis=0)[:, draws]
        copies = (reached[-1, failures.simulation] + rng.random(len(failures.age))).astype(np.int64)
        failures = failures.take(np.repeat(np.arange(len(copies)), copies))
        reached = reached[:, failures.simulation]
        mode = (rng.random(len(failures.age)) * reached[-1] > reached[:-1]).sum(axis=0)
        return failures._replace(mode=mode)
