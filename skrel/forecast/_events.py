"""Futures simulated failure by failure, for what has no closed form: costs and renewals.

Each simulation takes one posterior draw. Only the units that fail are followed: a binomial says how
many in each cohort do, and their ages come from inverting the model's cumulative hazard.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from skrel._typing import Floats, Ints
from skrel.forecast._batches import in_threads, slices
from skrel.forecast._fleet import Fleet
from skrel.forecast._outlook import Outlook
from skrel.forecast._units import solve_increasing
from skrel.lifetime._life import Life
from skrel.lifetime._modes import ModesLife
from skrel.lifetime._paths import Paths

#: The work that the default number of simulations aims at, in cohorts.
_BUDGET = 1.5e8
_MOST = 20_000
MOST_ROUNDS = 5000


class Failures(NamedTuple):
    """Simulated failures: the cohort that each stems from, its simulation, age, time and mode.

    ``time`` is when it counts, which with a reporting delay can be when it is reported.
    """

    cohort: Ints
    simulation: Ints
    age: Floats
    time: Floats
    mode: Ints

    @classmethod
    def joined(cls, parts: list["Failures"]) -> "Failures":
        """Several lots as one."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: Ints) -> "Failures":
        """Some of the failures."""
        return Failures(*(column[rows] for column in self))


#: What each failure adds to a total.
Value = Callable[[Fleet, Failures, np.random.Generator], Floats]


def age_at_hazard(
    life: Life, paths: Paths, start: Floats, end: Floats, hazard: Floats, total: Floats
) -> Floats:
    """The age at which the hazard since ``start`` reaches a value. By ``end`` it is ``total``."""

    def accumulated(rows: Ints, gain: Floats) -> Floats:
        ages = np.column_stack([start[rows], start[rows] + gain])
        return life.hazards(paths.take(rows), ages)(slice(None))[:, 0, 0]

    gain = solve_increasing(accumulated, hazard, end - start, tolerance=1e-3, value_at_guess=total)
    return np.minimum(start + gain, end)


@dataclass(frozen=True)
class Simulator:
    """Totals of ``value`` between successive ``times``, which ascend.

    With ``renew``, a new unit takes each failed one's place, until that place's age limit or
    retirement. With ``by_report``, failures count when reported, those already waiting included.
    """

    outlook: Outlook
    times: Floats
    value: Value | None
    renew: bool
    by_report: bool
    size: int | None
    seed: int
    n_threads: int

    #: The fewest simulations by default, and the work of a failure beside that of a cohort.
    fewest: ClassVar[int] = 1000
    toil: ClassVar[int] = 25

    @cached_property
    def _paired(self) -> Life:
        return self.outlook.life.paired()

    @cached_property
    def _retirements(self) -> list[tuple[Life, Life, bool]]:
        """Each kind of retirement, its paired form, and whether it is the hidden kind."""
        kinds = (self.outlook.hidden, True), (self.outlook.retirement, False)
        return [(life, life.paired(), hidden) for life, hidden in kinds if life is not None]

    @property
    def n_modes(self) -> int:
        """The modes that failures are told apart by."""
        life = self.outlook.life
        return len(life.owner) if isinstance(life, ModesLife) else 1

    def _ages(self, fleet: Fleet) -> Floats:
        censoring = self.outlook.censoring
        ages = fleet.ages_at(np.array([-censoring.longest_delay, self.times[-1]]))
        if censoring.retirement is not None:
            ages[:, 0] = fleet.entry
        return ages

    def _usual_number(self, fleet: Fleet, hazard: Floats, draws: Ints) -> Floats:
        return -np.expm1(-hazard)

    def plan(self, cohorts: Fleet) -> tuple[int, float]:
        """The number of simulations, and the work of one."""
        if not len(cohorts):
            return self.size or _MOST, 1.0
        life = self.outlook.life
        draws = np.linspace(0, life.n_draws - 1, 8).astype(int)
        with np.errstate(all="ignore"):
            hazard = life.hazards(cohorts.paths(life), self._ages(cohorts))(draws)[:, 0]
            work = len(cohorts) + self.toil * (10 if life.rough else 1) * float(
                (cohorts.count @ self._usual_number(cohorts, hazard, draws)).mean()
            )
        return self.size or int(np.clip(_BUDGET / work, self.fewest, _MOST)), work

    def batches(
        self, cohorts: Fleet, tally: Callable[[Fleet, Failures, int, np.random.Generator], Floats]
    ) -> Iterator[Floats]:
        """Tally the failures of a few simulations at a time. ``tally`` is told how many."""
        (size, work), life, ages = self.plan(cohorts), self.outlook.life, self._ages(cohorts)
        hazards, draw_of = (
            life.hazards(cohorts.paths(life), ages),
            np.arange(size) * life.n_draws // size,
        )

        def simulate(part: slice) -> Floats:
            rng, draws = np.random.default_rng([self.seed, part.start]), draw_of[part]
            return tally(
                cohorts,
                self._failures(cohorts, ages, hazards(draws)[:, 0], draws, rng),
                len(draws),
                rng,
            )

        return in_threads(simulate, slices(size, work / 4), self.n_threads)

    def __call__(self, fleet: Fleet) -> Floats:
        """The totals, shaped (mode, time, simulation)."""
        shape = self.n_modes, len(self.times)
        if not len(fleet):
            return np.zeros((*shape, 1))

        def tally(
            cohorts: Fleet, failures: Failures, size: int, rng: np.random.Generator
        ) -> Floats:
            window = failures.mode * len(self.times) + np.searchsorted(self.times, failures.time)
            values = None if self.value is None else self.value(cohorts, failures, rng)
            totals = np.bincount(
                window * size + failures.simulation, values, shape[0] * shape[1] * size
            )
            return totals.reshape(*shape, -1).astype(float)

        return np.dstack(list(self.batches(fleet.merged()[0], tally)))

    @staticmethod
    def _failing(fleet: Fleet, chance: Floats, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """The cohort and the simulation of each unit that fails."""
        single, failing = fleet.count == 1, (rng.random(chance.shape) < chance).astype(np.int32)
        failing[~single] = rng.binomial(
            fleet.count[~single, None].astype(np.int64), chance[~single]
        )
        cohort, simulation = np.nonzero(failing)
        number = failing[cohort, simulation]
        return np.repeat(cohort, number), np.repeat(simulation, number)

    def _failures(
        self, fleet: Fleet, ages: Floats, hazard: Floats, draws: Ints, rng: np.random.Generator
    ) -> Failures:
        """Every failure that counts by the last time. ``hazard`` is shaped (cohort, simulation)."""
        chance = -np.expm1(-hazard)
        cohort, simulation = self._failing(fleet, chance, rng)
        found, places = [], []
        for _ in range(MOST_ROUNDS):
            units, draw = fleet.take(cohort), draws[simulation]
            age = self._failure_age(units, draw, ages[cohort], hazard[cohort, simulation], rng)
            retired = self._retirement_age(units, draw, ages[cohort], rng)
            time = units.time_at(age)
            report = self._report_time(time, rng)
            real = age <= retired
            # A report before now contradicts the record, so that unit's life is drawn again.
            again = real & (report <= 0) & (age <= units.age)
            kept = np.flatnonzero(real & ~again)
            counts, mode = report if self.by_report else time, self._mode(units, draw, age, rng)
            found.append(Failures(cohort, simulation, age, counts, mode).take(kept))
            ends = np.minimum(units.leaves, units.time_at(np.minimum(retired, units.age_limit)))
            places.append(np.column_stack([report, ends])[kept])
            again &= rng.random(len(again)) < chance[cohort, simulation]
            cohort, simulation = cohort[again], simulation[again]
            if not len(cohort):
                break
        else:
            raise ValueError(
                "Under some posterior draw, a unit with no report is all but impossible."
            )
        first = Failures.joined(found)
        later = self._renewals(fleet, first, np.vstack(places), draws, rng) if self.renew else []
        failures = Failures.joined([first, *later])
        return failures.take(
            np.flatnonzero((failures.time >= 0) & (failures.time <= self.times[-1]))
        )

    def _renewals(
        self,
        fleet: Fleet,
        failures: Failures,
        places: Floats,
        draws: Ints,
        rng: np.random.Generator,
    ) -> list[Failures]:
        """The replacements' failures. ``places`` says when each is refilled, and when it ends."""
        cohort, simulation, found = failures.cohort, failures.simulation, list[Failures]()
        joins, leaves = places[:, 0], np.minimum(places[:, 1], self.times[-1])
        for _ in range(MOST_ROUNDS):
            cohort, simulation, joins, leaves = (
                a[joins < leaves] for a in (cohort, simulation, joins, leaves)
            )
            if not len(cohort):
                return found
            zeros, draw = np.zeros(len(cohort)), draws[simulation]
            units = replace(
                fleet.take(cohort), age=zeros, joins=joins, past=np.full(len(cohort), -1)
            )
            ages = np.column_stack([zeros, (leaves - joins) * units.use_rate])
            hazard = self._paired.hazards(self._paths(units, draw), ages)(slice(None))[:, 0, 0]
            fails = np.flatnonzero(rng.exponential(size=len(hazard)) < hazard)
            units, cohort, simulation, leaves = (
                units.take(fails),
                cohort[fails],
                simulation[fails],
                leaves[fails],
            )
            age = self._failure_age(units, draw[fails], ages[fails], hazard[fails], rng)
            time = units.time_at(age)
            joins = self._report_time(time, rng)
            mode = self._mode(units, draw[fails], age, rng)
            found.append(Failures(cohort, simulation, age, joins if self.by_report else time, mode))
        raise ValueError(
            f"Under some posterior draw a place is refilled over {MOST_ROUNDS:,} times. Shorten "
            "the horizon, or narrow the priors that allow such short lives."
        )

    def _paths(self, units: Fleet, draw: Ints) -> Paths:
        life = self.outlook.life
        return units.paths(life)._replace(group=life.pair(units.group, draw))

    def _mode(self, units: Fleet, draw: Ints, age: Floats, rng: np.random.Generator) -> Ints:
        """The mode of each failure, in proportion to the modes' hazards at its age."""
        if not isinstance(self._paired, ModesLife) or not len(age):
            return np.zeros(len(age), dtype=np.int64)
        rates = self._paired.mode_rates(self._paths(units, draw), np.maximum(age, 1e-300))
        reached = rates(slice(None))[..., 0].cumsum(axis=0)
        return np.asarray((rng.random(len(age)) * reached[-1] > reached[:-1]).sum(axis=0))

    def _failure_age(
        self, units: Fleet, draw: Ints, ages: Floats, total: Floats, rng: np.random.Generator
    ) -> Floats:
        """Ages at failure, given that each unit fails between its two ``ages``."""
        hazard = -np.log1p((1 - rng.random(len(total))) * np.expm1(-total))
        return age_at_hazard(
            self._paired, self._paths(units, draw), ages[:, 0], ages[:, 1], hazard, total
        )

    def _retirement_age(
        self, units: Fleet, draw: Ints, ages: Floats, rng: np.random.Generator
    ) -> Floats:
        """Ages at retirement, infinite where that is after the second of ``ages``."""
        retired = np.full(len(units), np.inf)
        for life, paired, hidden in self._retirements:
            start = ages[:, 0] if hidden else np.minimum(units.age, ages[:, 1])
            own = (
                0 * draw
                if hidden
                else life.pair(units.retires_as, self.outlook.retirement_draws(draw))
            )
            total = paired.hazards(Paths(own), np.column_stack([start, ages[:, 1]]))(slice(None))[
                :, 0, 0
            ]
            hazard = rng.exponential(size=len(total))
            rows = np.flatnonzero(hazard < total)
            age = age_at_hazard(
                paired, Paths(own[rows]), start[rows], ages[rows, 1], hazard[rows], total[rows]
            )
            retired[rows] = np.minimum(retired[rows], age)
        return retired

    def _report_time(self, time: Floats, rng: np.random.Generator) -> Floats:
        delay = self.outlook.censoring.delay
        return time if delay is None else time + delay.ppf(1 - rng.random(len(time)))
