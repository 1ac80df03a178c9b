"""The units to forecast, and when each is exposed: the paper's dynamic risk set."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from skrel._arrays import pick
from skrel._typing import Bools, Floats, Ints
from skrel.lifetime._blocks import merge_rows, ranges
from skrel.lifetime._hazard_model import HazardModel
from skrel.lifetime._paths import Episodes, Marks, Paths


class Fix(NamedTuple):
    """A design change that prevents a share of one ``mode``'s failures.

    ``cause`` is the mode's place among those that are simulated, or None if it is in a pool.
    """

    mode: int
    cause: int | None
    effectiveness: float


@dataclass(frozen=True)
class Context:
    """What the units of a fleet share.

    ``pasts`` holds histories up to the present. ``futures`` holds changes of covariates, with
    ``start`` as time from now and NaN for a covariate that keeps its present value.
    """

    now: float = np.nan
    unit_days: float = np.nan
    pasts: Episodes | None = None
    futures: Episodes | None = None
    fixes: tuple[Fix, ...] = ()


@dataclass(frozen=True)
class Fleet:
    """Cohorts of identical units.

    ``past`` and ``future`` index the context's, or are -1. ``retires_as`` is the group in a model
    of retirement. If the records can miss failures, a cohort was last known to work at the age
    ``entry``, and stopped ageing ``lag`` ago. ``cost`` is that of its failure.

    ``rate`` is the rate of use, or 0 if there is no reading: the cohort then has that ``history``
    in the posterior of the rates. ``fixed_from`` (cohort, fix) is the time from which it has each
    fix. A repaired cohort has ``failures`` and ``expected`` (cohort, process) so far, the age
    ``origin`` that a renewal took off its own, and a ``unit`` that is typical. ``expiry``,
    ``renewed`` and ``batch`` are those of ``Marks``. ``health`` (cohort, life) is the level of risk
    that any signals give it now.
    """

    group: Ints
    count: Floats
    age: Floats
    joins: Floats
    leaves: Floats
    age_limit: Floats
    use_rate: Floats
    x: Floats
    past: Ints
    future: Ints
    retires_as: Ints
    entry: Floats
    lag: Floats
    cost: Floats
    usage_limit: Floats
    rate: Floats
    history: Ints
    fixed_from: Floats
    failures: Floats
    expected: Floats
    origin: Floats
    unit: Ints
    expiry: Floats
    renewed: Bools
    batch: Ints
    health: Ints
    context: Context

    @classmethod
    def of(
        cls, group: Ints, x: Floats, context: Context | None = None, **columns: Floats
    ) -> "Fleet":
        """A fleet in which whatever is not given is that of one new unit with no plans."""
        defaults = {
            "count": 1.0,
            "use_rate": 1.0,
            "cost": 1.0,
            "leaves": np.inf,
            "age_limit": np.inf,
        }
        defaults |= {"past": -1, "future": -1, "retires_as": 0, "history": 0, "unit": 0}
        defaults |= {"expiry": np.inf, "renewed": False, "batch": -1}
        for name in "fixed_from", "failures", "expected", "health":
            columns.setdefault(name, np.zeros((len(group), 0)))
        for name in (field.name for field in fields(cls)[1:-1] if field.name != "x"):
            columns.setdefault(name, np.broadcast_to(defaults.get(name, 0.0), len(group)))
        return cls(group=group, x=x, context=context or Context(), **columns)

    def __len__(self) -> int:
        return len(self.group)

    def take(self, rows: Ints | Bools) -> "Fleet":
        """Some of the cohorts."""
        names = [field.name for field in fields(self)[:-1]]
        columns = pick([getattr(self, name) for name in names], rows)
        return Fleet(context=self.context, **dict(zip(names, columns, strict=True)))

    @staticmethod
    def joined(parts: list["Fleet"]) -> "Fleet":
        """Parts of one fleet as one."""
        names = [field.name for field in fields(Fleet)[:-1]]
        columns = {name: np.concatenate([vars(part)[name] for part in parts]) for name in names}
        return Fleet(context=parts[0].context, **columns)

    def traits(self) -> list[Floats]:
        """Every column but the count and the age."""
        schedule = [self.joins, self.leaves, self.age_limit, self.use_rate]
        extras = [self.past, self.future, self.retires_as, self.entry, self.lag, self.cost]
        extras += [self.expiry, self.renewed, self.batch, *self.health.T]
        usage = [self.usage_limit, self.rate, self.history]
        repairs = [*self.failures.T, *self.expected.T, self.origin]
        return [self.group, *schedule, *self.x.T, *extras, *usage, *self.fixed_from.T, *repairs]

    def merged(self) -> tuple["Fleet", Ints]:
        """Pool the cohorts that agree in everything. Also return where each went."""
        distinct, inverse = merge_rows(*self.traits(), self.age)
        count = np.bincount(inverse, self.count, minlength=len(distinct)).astype(float)
        return replace(self.take(distinct), count=count), inverse

    def until(self, time: float) -> "Fleet":
        """The fleet without the limits that lie past a time, so that more of it is alike."""
        beyond = self.age + self.use_rate * np.maximum(time - self.joins, 0.0) <= self.age_limit
        limit, leaves = (
            np.where(beyond, np.inf, self.age_limit),
            np.where(self.leaves >= time, np.inf, self.leaves),
        )
        return replace(self, age_limit=limit, leaves=leaves)

    def uncovered(self) -> "Fleet":
        """The fleet without its ends of cover, for what is asked of lives and not of claims."""
        never = np.broadcast_to(np.inf, len(self))
        usage_limit = never if self.usage_limit.any() else self.usage_limit
        return replace(self, usage_limit=usage_limit, expiry=never)

    def ages_at(self, times: Floats) -> Floats:
        """Each cohort's age at times from now, standing still while it is not exposed."""
        running = np.maximum(np.minimum(times, self.leaves[:, None]) - self.joins[:, None], 0.0)
        if times[0] < 0:
            running += np.minimum(times + self.lag[:, None], 0.0)
        ages = self.age[:, None] + self.use_rate[:, None] * running
        return np.maximum(np.minimum(ages, self.age_limit[:, None]), self.entry[:, None])

    def time_at(self, age: Floats) -> Floats:
        """The time from now at which each cohort reaches, or reached, an age."""
        return (age - self.age) / self.use_rate + np.where(age > self.age, self.joins, -self.lag)

    def unfixed(self, times: Floats, n_causes: int) -> Floats | None:
        """The share of each cause that is left, shaped (cause, cohort, time), if any is fixed."""
        if not self.fixed_from.shape[1]:
            return None
        left = np.ones((n_causes, len(self), len(times)))
        for fix, start in zip(self.context.fixes, self.fixed_from.T, strict=True):
            if fix.cause is not None:
                left[fix.cause] -= fix.effectiveness * (times >= start[:, None])
        return left

    def at_risk(self, starts: Floats, stops: Floats) -> Floats:
        """The units scheduled to be exposed at some time in each window."""
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = np.minimum(self.leaves, self.time_at(self.age_limit))
        # A unit that reaches its limit at a horizon must not linger by a rounding error.
        ends *= 1 - 1e-12
        exposed = (self.use_rate > 0) & (ends > self.joins)
        joins, ends, count = self.joins[exposed], ends[exposed], self.count[exposed]
        windows = zip(starts, stops, strict=True)
        return np.array([count[(joins < b) & (ends > a)].sum() * (b > a) for a, b in windows])

    def paths(self, life: HazardModel) -> Paths:
        """Each cohort's past, present and future episodes, if the model needs them."""
        marks = Marks.of(
            len(self),
            usage_limit=self.usage_limit,
            rate=self.rate,
            expiry=self.expiry,
            renewed=self.renewed,
            batch=self.batch,
        )
        if not life.needs_episodes:
            return Paths(self.group, None, marks)
        context, cohorts = self.context, np.arange(len(self))
        # An idle unit gains no age, so any finite pace will do for it.
        pace = context.unit_days / np.where(self.use_rate > 0, self.use_rate, 1.0)
        day = context.now + (self.joins - self.lag) * context.unit_days
        parts: list[tuple[Floats, ...]] = [(cohorts, self.age, self.x, day, pace)]
        if context.pasts is not None and (self.past >= 0).any():
            unit, rows = _rows_of(context.pasts, self.past)
            pasts = context.pasts
            columns = [pasts.start, pasts.x, pasts.day, pasts.pace]
            parts.insert(0, (unit, *(column[rows] for column in columns)))
        if context.futures is not None and (self.future >= 0).any():
            unit, rows = _rows_of(context.futures, self.future)
            wait = np.maximum(context.futures.start[rows] - self.joins[unit], 0.0)
            x = np.where(np.isnan(context.futures.x[rows]), self.x[unit], context.futures.x[rows])
            start = self.age[unit] + wait * self.use_rate[unit]
            parts.append((unit, start, x, day[unit] + wait * context.unit_days, pace[unit]))
        unit, *columns = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(unit, kind="stable")
        first = np.append(0, np.bincount(unit, minlength=len(self)).cumsum())
        episodes = Episodes(first, *(column[order] for column in columns))
        if self.health.shape[1]:
            unit = unit[order]
            episodes = episodes._replace(health=self.health[unit], read_at=self.age[unit])
        return Paths(self.group, episodes, marks)


def _rows_of(episodes: Episodes, index: Ints) -> tuple[Ints, Ints]:
    lengths = np.where(index >= 0, np.diff(episodes.first)[index], 0)
    return ranges(episodes.first[index], lengths)
