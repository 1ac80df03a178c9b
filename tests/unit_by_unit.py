"""A fleet simulated one life at a time, as the manual describes it. It shares no code with skrel.

Times are counted from now, so the past is negative.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special, stats

#: Each family's cumulative hazard of standardized log life, and the inverse of that.
FAMILIES = {
    "weibull": (np.exp, np.log),
    "lognormal": (lambda z: -special.log_ndtr(-z), lambda h: -special.ndtri_exp(-h)),
    "frechet": (
        lambda z: -np.log(-np.expm1(-np.exp(-z))),
        lambda h: -np.log(-np.log1p(-np.exp(-h))),
    ),
    "loglogistic": (lambda z: np.logaddexp(0, z), lambda h: h + np.log(-np.expm1(-h))),
}


@dataclass
class Mode:
    """A lifetime by its p quantile."""

    family: str
    quantile: float
    sigma: float
    p: float = 0.05

    def hazard_to(self, age):
        forward, back = FAMILIES[self.family]
        return forward(np.log(age / self.quantile) / self.sigma + back(-np.log1p(-self.p)))

    def draw(self, rng, age, multiplier=1.0):
        """Ages at failure of units that work at these ages."""
        back = FAMILIES[self.family][1]
        hazard = self.hazard_to(age) + rng.exponential(size=len(age)) / multiplier
        return self.quantile * np.exp(self.sigma * (back(hazard) - back(-np.log1p(-self.p))))


@dataclass
class Unit:
    """Identical units, none of them known to have failed."""

    count: int
    group: int
    #: When the age was zero, had it always run at this rate.
    born: float
    rate: float = 1.0
    #: When the unit was last certain to be in service and working.
    entered: float = 0.0
    leaves: float = np.inf
    age_limit: float = np.inf
    #: Pairs of a time and the covariates from then on, less those of the reference unit.
    covariates: list = field(default_factory=list)

    @property
    def ends(self):
        return min(self.leaves, self.born + self.age_limit / self.rate)

    def age(self, time):
        return np.maximum(time - self.born, 0) * self.rate


@dataclass
class Plain:
    mode: Mode

    def failure(self, rng, unit, born, since, until):
        return born + self.mode.draw(rng, (since - born) * unit.rate) / unit.rate


@dataclass
class Defective:
    share: float
    early: Mode
    wearout: Mode

    def failure(self, rng, unit, born, since, until):
        age = (since - born) * unit.rate
        left = self.share * np.exp(-self.early.hazard_to(age))
        defective = rng.random(len(age)) < left / (left + 1 - self.share)
        early = np.where(defective, self.early.draw(rng, age), np.inf)
        return born + np.minimum(early, self.wearout.draw(rng, age)) / unit.rate


@dataclass
class Stressed:
    mode: Mode
    coef: np.ndarray
    #: The times at which months begin, and the effect of each.
    months: np.ndarray
    effects: np.ndarray
    intercept: float = 0.0

    def steps(self, unit, until):
        """Times from the unit's birth on, and the multiplier that starts at each."""
        changes, values = zip(*unit.covariates, strict=True)
        times = np.unique([unit.born, until, *np.r_[changes, self.months].clip(unit.born, until)])
        own = (np.array(values) @ self.coef)[np.searchsorted(changes, times, "right") - 1]
        season = self.effects[np.searchsorted(self.months, times, "right") - 1]
        return times, np.exp(self.intercept + own + season)


class Damage(Stressed):
    def failure(self, rng, unit, born, since, until):
        times, speed = self.steps(unit, until)
        damage = np.r_[0, np.cumsum(np.diff(times) * speed[:-1] * unit.rate)]
        spared = np.interp(born, times, damage)
        threshold = self.mode.draw(rng, np.interp(since, times, damage) - spared)
        return np.interp(spared + threshold, damage, times, right=np.inf)


class Hazards(Stressed):
    def failure(self, rng, unit, born, since, until):
        """By thinning: shocks come at the highest multiplier, and only some of them kill."""
        times, multiplier = self.steps(unit, until)
        time, alive, most = since.copy(), np.arange(len(since)), multiplier.max()
        while len(alive):
            age = self.mode.draw(rng, (time[alive] - born[alive]) * unit.rate, most)
            time[alive] = shock = born[alive] + age / unit.rate
            chance = multiplier[np.searchsorted(times, shock, "right") - 1] / most
            alive = alive[(rng.random(len(alive)) > chance) & (shock <= until)]
        return time


class Failures(NamedTuple):
    """One entry for each failure in any run."""

    run: np.ndarray
    unit: np.ndarray
    time: np.ndarray
    reported: np.ndarray
    age: np.ndarray


@dataclass
class World:
    #: For each posterior draw, each group's way of failing.
    lives: list
    hidden_retirement: object = None
    delay: object = None
    retirement: object = None
    replace: bool = False

    def simulate(self, rng, units, runs, until):
        """Run number r uses draw r modulo the number of draws."""
        parts = []
        with np.errstate(divide="ignore", over="ignore"):
            for draw, lives in enumerate(self.lives):
                for number, unit in units.items():
                    run = np.repeat(np.arange(draw, runs, len(self.lives)), unit.count)
                    for place, *rest in self.places(rng, lives[unit.group], unit, len(run), until):
                        parts.append((run[place], np.full(len(place), number), *rest))
        return Failures(*map(np.concatenate, zip(*parts, strict=True)))

    def places(self, rng, life, unit, size, until):
        """The first failure in each of a unit's places, then the second, and so on."""
        until = max(min(until, unit.ends), unit.entered)
        time, reported, end = self.unreported(rng, life, unit, size, until)
        end = np.minimum(end, retires(rng, self.retirement, unit, max(unit.entered, 0), size))
        place, born = np.arange(size), np.full(size, unit.born)
        while True:
            place, born, time, reported = (
                a[time < end[place]] for a in (place, born, time, reported)
            )
            yield place, time, reported, (time - born) * unit.rate
            if not (self.replace and len(place)):
                return
            # Nobody replaces a unit before hearing that it has failed.
            place, born = (a[reported < end[place]] for a in (place, reported))
            time = life.failure(rng, unit, born, born, until)
            reported = time + self.delays(rng, len(time))

    def unreported(self, rng, life, unit, size, until):
        """First lives, drawn again until no failure among them would have been heard of by now."""
        start = unit.entered
        if self.delay is None and self.hidden_retirement is None:
            start = min(max(start, 0.0), until)
        time, reported, end = np.empty((3, size))
        again = np.arange(size)
        while n := len(again):
            time[again] = life.failure(rng, unit, np.full(n, unit.born), np.full(n, start), until)
            reported[again] = time[again] + self.delays(rng, n)
            end[again] = np.minimum(until, retires(rng, self.hidden_retirement, unit, start, n))
            again = again[(time[again] < end[again]) & (reported[again] <= 0)]
        return time, reported, end

    def delays(self, rng, size):
        return 0.0 if self.delay is None else self.delay.rvs(size=size, random_state=rng)


def retires(rng, distribution, unit, since, size):
    """Times of retirement of units still there at ``since``. One that is overdue goes then."""
    if distribution is None:
        return np.inf
    age = distribution.isf(rng.random(size) * distribution.sf(unit.age(since)))
    return np.maximum(unit.born + age / unit.rate, since)


@dataclass
class Sampled:
    """Draws from a distribution that has only a quantile function."""

    distribution: object

    def rvs(self, size, random_state):
        return self.distribution.ppf(stats.uniform.rvs(size=size, random_state=random_state))
