"""The claims that stem from another: those of a replacement or a renewed unit, and follow-ups."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from skrel._typing import Bools, Floats, Ints
from skrel.data._batches import UNKNOWN
from skrel.forecast._expected import Expected
from skrel.forecast._fleet import Fleet
from skrel.forecast._grid import Grid
from skrel.forecast._outlook import Outlook, mode_hazards
from skrel.forecast._repairs import NextRenewals, frailty
from skrel.forecast._units import solve_increasing
from skrel.lifetime._hazard_model import HazardModel
from skrel.lifetime._modes import ModesHazard
from skrel.lifetime._paths import Paths
from skrel.repair._follow_ups import FollowUps
from skrel.signals._health import NEW

_MOST_ROUNDS = 5000


class Claims(NamedTuple):
    """Simulated claims. ``time`` and ``report`` are from now, and ``future`` says in which."""

    cohort: Ints
    future: Ints
    mode: Ints
    age: Floats
    time: Floats
    report: Floats

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """Several lots as one."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: Ints | Bools) -> "Claims":
        """Some of the claims."""
        return Claims(*(column[rows] for column in self))


class _HazardFrom(NamedTuple):
    """A paired life's hazard from the age ``start``. ``present`` (mode, unit, 1) is for fixes."""

    life: HazardModel
    paths: Paths
    start: Floats
    present: Floats | None = None

    def take(self, rows: Ints) -> "_HazardFrom":
        present = None if self.present is None else self.present[:, rows]
        return _HazardFrom(self.life, self.paths.take(rows), self.start[rows], present)

    def until(self, age: Floats) -> Floats:
        ages = np.column_stack([self.start, age])
        hazards = mode_hazards(self.life, self.paths, ages)(slice(None))[..., 0]
        if self.present is not None:
            hazards = hazards * self.present
        return np.minimum(hazards.sum(axis=0)[:, 0], 1e100)

    def inverse(self, hazard: Floats, end: Floats, total: Floats) -> Floats:
        """The age at which it reaches ``hazard``. By the age ``end`` it is ``total``."""
        gain = solve_increasing(
            lambda rows, gain: self.take(rows).until(self.start[rows] + gain),
            hazard,
            end - self.start,
            tolerance=1e-3,
            value_at_guess=total,
        )
        return np.minimum(self.start + gain, end)

    def mode(self, age: Floats, rng: np.random.Generator) -> Ints:
        """The mode of a failure at each age, in proportion to the modes' hazards there."""
        if not isinstance(self.life, ModesHazard) or len(self.life.owner) == 1 or not len(age):
            return np.zeros(len(age), dtype=np.int64)
        rates = self.life.mode_rates(self.paths, np.maximum(age, 1e-300))(slice(None))
        if self.present is not None:
            rates = rates * self.present
        reached = rates[..., 0].cumsum(axis=0)
        return np.asarray((rng.random(len(age)) * reached[-1] > reached[:-1]).sum(axis=0))


class _Waits(NamedTuple):
    """The age from a failure to its follow-up, whose hazard has a multiplier in each future."""

    follow_ups: FollowUps
    multiplier: Floats

    def draw(self, future: Ints, rng: np.random.Generator) -> Floats:
        """A wait in each of these futures, infinite where no follow-up comes."""
        hazard = rng.exponential(size=len(future)) / self.multiplier[future]
        return self.follow_ups.wait(np.zeros(len(future)), hazard)


def _unfixed_share(fleet: Fleet, cohort: Ints, mode: Ints, time: Floats) -> Floats:
    """The probability that no fix prevents each claim."""
    left = np.ones(len(time))
    for column, start in enumerate(fleet.fixed_from.T):
        fix = fleet.context.fixes[column]
        left -= fix.effectiveness * (mode == fix.cause) * (time >= start[cohort])
    return left


def _unfixed(fleet: Fleet, claims: Claims, rng: np.random.Generator) -> Claims:
    """Without the claims that a fix prevents."""
    left = _unfixed_share(fleet, claims.cohort, claims.mode, claims.time)
    return claims.take(rng.random(len(left)) < left)


def choose(reached: Floats, row: Ints, rng: np.random.Generator) -> Ints:
    """For each ``row``, a random column of a table whose rows are running sums of weights."""
    shares = reached / np.maximum(reached[:, -1:], 1e-300)
    # Each row goes on from the last, so that one search serves them all.
    rising = (shares + np.arange(len(shares))[:, None]).ravel()
    place = np.searchsorted(rising, row + rng.random(len(row)), side="right")
    return np.minimum(place - row * shares.shape[1], shares.shape[1] - 1)


@dataclass(frozen=True)
class LaterClaims:
    """Follows on the claims that ``expected`` gives to ``fleet``, which stands for ``units``.

    With ``renew``, a new unit takes each failed one's place once the failure is reported.
    """

    expected: Expected
    fleet: Fleet
    units: Fleet
    renew: bool

    def with_later(
        self, claims: Claims, cell: Ints, draws: Ints, rng: np.random.Generator
    ) -> list[tuple[Fleet, Claims]]:
        """The claims and all later ones, in lots with the fleets that they stem from.

        ``cell`` has a value for each claim, and ``draws`` one for each future.
        """
        if isinstance(self.expected, NextRenewals):
            return [(self.fleet, self._renewed(self.expected, claims, draws, rng))]
        if self.renew:
            units = self._with_rates(claims, cell, rng)
            # A replacement is not of the batch of the unit that it replaces.
            units = replace(units, batch=np.full(len(units), UNKNOWN))
            later = self._renewals(units, claims, draws, np.ones(len(units)), rng)
            return [(self.fleet, Claims.joined([claims, *later]))]
        lots, chains = [], [claims]
        waits = {
            member: _Waits(follow_ups, follow_ups.multipliers(len(draws), rng))
            for member, follow_ups in self._excited.items()
        }
        for member, wait in waits.items():
            first = claims.take(self._member_of_mode[claims.mode] == member)
            chains += self._follow_ups(self.fleet, first, draws, wait, rng)
        for member, recent in self._recent.items():
            first = _unfixed(recent, self._pending(recent, member, draws, waits[member], rng), rng)
            chain = self._follow_ups(recent, first, draws, waits[member], rng)
            lots.append((recent, Claims.joined([first, *chain])))
        return [(self.fleet, Claims.joined(chains)), *lots]

    @property
    def outlook(self) -> Outlook:
        """That of the first claims."""
        return self.expected.outlook

    @property
    def grid(self) -> Grid:
        """That of the first claims."""
        return self.expected.grid

    @property
    def life(self) -> HazardModel:
        """That of a new or renewed unit."""
        expected = self.expected
        return expected.process.life if isinstance(expected, NextRenewals) else self.outlook.life

    @cached_property
    def _excited(self) -> dict[int, FollowUps]:
        """The follow-ups of each process that has any."""
        each = enumerate(process.follow_ups for process in self.outlook.processes)
        return {member: follow_ups for member, follow_ups in each if follow_ups is not None}

    @cached_property
    def _member_of_mode(self) -> Ints:
        """The process whose follow-ups each mode has. A rare mode has those of the first."""
        return np.asarray(self.outlook.weights.mean(axis=2).argmax(axis=1))

    @cached_property
    def _recent(self) -> dict[int, Fleet]:
        """For each process with follow-ups, the units that may yet have one."""
        recent = {}
        waited = self.outlook.observation.longest_delay * self.units.use_rate
        for member, follow_ups in self._excited.items():
            origin = self.outlook.processes[member].origin[self.units.unit]
            soon = self.units.age - origin < follow_ups.edges[-1] + waited
            recent[member] = self.units.take((origin > 0) & soon)
        return recent

    @cached_property
    def _rates_reached(self) -> Floats:
        """Running sums of the rates' probabilities, given a failure's cohort, mode and cell."""
        assert self.outlook.rates is not None
        ages, weights = self.grid.ages(self.fleet), self.outlook.weights.mean(axis=2)
        return self.outlook.rates.given_failure(self.fleet, ages, weights).cumsum(axis=-1)

    def _with_rates(self, claims: Claims, cell: Ints, rng: np.random.Generator) -> Fleet:
        """Each claim's unit, with a rate of use that its place keeps, and so an end of cover."""
        units = self.fleet.take(claims.cohort)
        if self.outlook.rates is None:
            return units
        posterior = self.outlook.rates.posterior
        reached = self._rates_reached[claims.cohort, claims.mode, cell]
        rate = posterior.rates[
            (rng.random((len(units), 1)) * reached[:, -1:] > reached).sum(axis=1)
        ]
        within_bin = np.exp(posterior.log_width * (rng.random(len(units)) - 0.5))
        limit = np.where(units.rate > 0, np.inf, units.usage_limit / (rate * within_bin))
        return replace(
            units,
            rate=np.where(units.rate > 0, units.rate, rate),
            age_limit=np.minimum(units.age_limit, limit),
            usage_limit=np.full(len(units), np.inf),
        )

    def _renewed(
        self, expected: NextRenewals, claims: Claims, draws: Ints, rng: np.random.Generator
    ) -> Claims:
        """All the failures of a process of renewal, from each unit's next, by mode."""
        units, draw = self.fleet.take(claims.cohort), draws[claims.future]
        frailties = np.ones(len(units))
        if expected.process.variance is not None:
            prior, so_far = frailty(expected.process, self.fleet, 0, draws)
            until_failure = _HazardFrom(self._paired, self._paths(units, draw), units.age)
            prior = prior[0, claims.future]
            rate = prior + so_far[claims.cohort, claims.future] + until_failure.until(claims.age)
            frailties = rng.gamma(prior + units.failures[:, 0] + 1) / rate
        units = replace(units, fixed_from=units.fixed_from[:, :0])
        claims = Claims.joined([claims, *self._renewals(units, claims, draws, frailties, rng)])
        # Rare modes have no life of their own, and come in proportion to the others' failures.
        reached = self.outlook.weights[:, expected.member].cumsum(axis=0)[:, draws].T
        copies = (reached[claims.future, -1] + rng.random(len(claims.age))).astype(np.int64)
        claims = claims.take(np.repeat(np.arange(len(copies)), copies))
        claims = claims._replace(mode=choose(reached, claims.future, rng))
        return _unfixed(self.fleet, claims, rng)

    @cached_property
    def _paired(self) -> HazardModel:
        return self.life.paired()

    @cached_property
    def _retirements(self) -> list[tuple[HazardModel, HazardModel, bool]]:
        """Each kind of retirement, its paired form, and whether it is the hidden kind."""
        kinds = (self.outlook.hidden, True), (self.outlook.retirement, False)
        return [(life, life.paired(), hidden) for life, hidden in kinds if life is not None]

    def _paths(self, units: Fleet, draw: Ints) -> Paths:
        return units.paths(self.life)._replace(group=self.life.pair(units.group, draw))

    def _ends(self, units: Fleet, age: Floats, draw: Ints, rng: np.random.Generator) -> Floats:
        """When each place is given up or the forecast ends, given that its unit reached ``age``."""
        last = np.maximum(units.ages_at(self.grid.times[-1:])[:, 0], age)
        retired = units.age_limit.copy()
        for life, paired, hidden in self._retirements:
            start = age if hidden else np.maximum(units.age, age)
            group = life.pair(units.retires_as, self.outlook.retirement_draws(draw))
            retiring = _HazardFrom(
                paired, Paths(0 * draw if hidden else group), start + units.origin
            )
            end = np.maximum(last, start) + units.origin
            total = retiring.until(end)
            hazard = rng.exponential(size=len(total))
            rows = np.flatnonzero(hazard < total)
            ages = retiring.take(rows).inverse(hazard[rows], end[rows], total[rows])
            retired[rows] = np.minimum(retired[rows], ages - units.origin[rows])
        return np.minimum(np.minimum(units.leaves, units.time_at(retired)), self.grid.times[-1])

    def _renewals(
        self,
        units: Fleet,
        claims: Claims,
        draws: Ints,
        frailties: Floats,
        rng: np.random.Generator,
    ) -> list[Claims]:
        """The claims of the new units that fill each place in turn, once a claim is reported.

        ``units`` and ``frailties`` have a row for each claim, and ``draws`` one for each future.
        """
        ends = self._ends(units, claims.age, draws[claims.future], rng)
        size = len(units)
        expires = units.time_at(units.expiry)
        renewed = np.full(size, isinstance(self.expected, NextRenewals))
        units = replace(
            units, age=np.zeros(size), past=np.full(size, -1), lag=np.zeros(size), renewed=renewed
        )
        units = replace(units, health=np.full_like(units.health, NEW))
        place = np.arange(size)
        n_causes = self.outlook.n_modes
        later: list[Claims] = []
        for _ in range(_MOST_ROUNDS):
            in_time = claims.report < ends[place]
            claims, place = claims.take(in_time), place[in_time]
            if not len(place):
                return later
            cover_left = (expires[place] - claims.report) * units.use_rate[place]
            new = replace(units.take(place), joins=claims.report, expiry=cover_left)
            draw = draws[claims.future]
            reach = (ends[place] - new.joins) * new.use_rate
            from_new = _HazardFrom(
                self._paired, self._paths(new, draw), new.age, new.unfixed(np.zeros(1), n_causes)
            )
            total = from_new.until(reach)
            hazard = rng.exponential(size=len(place)) / frailties[place]
            fails = np.flatnonzero(hazard < total)
            claims, place, new = claims.take(fails), place[fails], new.take(fails)
            from_new = from_new.take(fails)
            age = from_new.inverse(hazard[fails], reach[fails], total[fails])
            time = np.minimum(new.time_at(age), ends[place])
            report = self.grid.report_times(time, new.group, draws[claims.future], rng)
            claims = claims._replace(
                mode=from_new.mode(age, rng), age=age, time=time, report=report
            )
            later.append(claims)
        raise ValueError(
            f"Under some posterior draw a unit fails over {_MOST_ROUNDS:,} times. Shorten the "
            "horizon, or narrow the priors that allow such short lives."
        )

    def _follow_ups(
        self, fleet: Fleet, claims: Claims, draws: Ints, wait: _Waits, rng: np.random.Generator
    ) -> list[Claims]:
        """The chain of follow-ups that each claim brings, of the same mode."""
        waits = wait.draw(claims.future, rng)
        claims, waits = claims.take(np.isfinite(waits)), waits[np.isfinite(waits)]
        units = fleet.take(claims.cohort)
        ends = self._ends(units, claims.age, draws[claims.future], rng)
        later: list[Claims] = []
        while len(waits):
            age = claims.age + waits
            time = units.time_at(age)
            in_time = (time <= ends) & (age <= units.age_limit)
            # A chain meets a fix once, as it passes the time from which its unit has that.
            before, after = (
                _unfixed_share(fleet, claims.cohort, claims.mode, t) for t in (claims.time, time)
            )
            in_time &= rng.random(len(age)) * before < after
            going = np.flatnonzero(in_time)
            units, ends, claims = units.take(going), ends[going], claims.take(going)
            report = self.grid.report_times(time[going], units.group, draws[claims.future], rng)
            claims = claims._replace(age=age[going], time=time[going], report=report)
            later.append(claims)
            waits = wait.draw(claims.future, rng)
        return later

    def _pending(
        self,
        fleet: Fleet,
        member: int,
        draws: Ints,
        wait: _Waits,
        rng: np.random.Generator,
    ) -> Claims:
        """The follow-up of each unit's last reported failure, given that none has been reported."""
        count = fleet.count.astype(np.int64)
        cohort, future = np.divmod(np.arange(count.sum() * len(draws)), len(draws))
        cohort = np.repeat(np.arange(len(fleet)), count)[cohort]
        units = fleet.take(cohort)
        origin = np.minimum(self.outlook.processes[member].origin[units.unit], units.age)
        age = np.full(len(units), np.inf)
        unsettled = np.arange(len(units))
        while len(unsettled):
            age[unsettled] = origin[unsettled] + wait.draw(future[unsettled], rng)
            past = unsettled[age[unsettled] <= units.age[unsettled]]
            time = units.take(past).time_at(age[past])
            on_record = self.grid.reported_by_now(time, units.group[past], draws[future[past]])
            unsettled = past[rng.random(len(past)) < on_record]
        time = units.time_at(age)
        rows = np.flatnonzero(np.isfinite(age) & (age <= units.age_limit))
        units = units.take(rows)
        rows = rows[time[rows] <= self._ends(units, units.age, draws[future[rows]], rng)]
        group = fleet.group[cohort[rows]]
        report = self.grid.report_times(time[rows], group, draws[future[rows]], rng)
        main_mode = self.outlook.weights[:, member].mean(axis=1).argmax()
        modes = np.full(len(rows), main_mode)
        return Claims(cohort[rows], future[rows], modes, age[rows], time[rows], report)
