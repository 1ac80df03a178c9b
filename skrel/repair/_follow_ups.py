"""Self-excitation: a failure may bring a follow-up soon after its repair, and that one another.

The hazard is z h(age) + k(age since the last failure), where k is constant on a few bands that end
at a tenth of the mean time between failures. k is estimated by EM beside a pilot fit of h. Each
failure is then fresh, and not a follow-up, with the probability z h / (z h + k), and the model is
fitted to those shares of the failures.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import entr, xlogy

from skrel._typing import Floats, Ints
from skrel.data._table import Table
from skrel.lifetime._frailty import likeliest_variance, mean_frailty
from skrel.repair._ages import SOON, last_repairs, usual_gap, usual_interval

_BANDS = 6
#: EM refits the level and the frailty's variance in each round, and k at each step within it.
_ROUNDS, _STEPS = 6, 8
#: Follow-ups are modelled if they gain this log-likelihood, which chance seldom gives six bands.
_EVIDENCE = 10.0
#: The share of failures that bring one: below the first it is noise, and near 1 chains never end.
_SMALLEST, _LARGEST = 0.02, 0.7
_FEWEST_REPEATS = 10
_SHARES = (np.arange(24) + 0.5) / 24

#: From ages shaped (row, band) to the probability that a failure there would be on record.
OnRecord = Callable[[Floats], Floats]


class Background(NamedTuple):
    """At a frailty of 1: h at each row's failure, and the fresh failures expected of each unit."""

    rate: Floats
    expected: Floats


@dataclass(frozen=True)
class FollowUps:
    """k is ``rates`` between ``edges``. ``variance`` is that of the frailty beside it.

    k was learnt from ``number`` follow-ups, and is known if that is infinite.
    """

    edges: Floats
    rates: Floats
    variance: float
    number: float = np.inf

    def multipliers(self, size: int, rng: np.random.Generator) -> Floats:
        """Posterior draws of k over its estimate: Gamma(n, n), as for any Poisson rate."""
        if np.isinf(self.number):
            return np.ones(size)
        return rng.gamma(self.number, 1 / self.number, size)

    @cached_property
    def _hazards(self) -> Floats:
        return np.append(0, (self.rates * np.diff(self.edges)).cumsum())

    @property
    def probability(self) -> float:
        """That of a failure bringing a follow-up."""
        return float(-np.expm1(-self._hazards[-1]))

    def hazard(self, since: Floats, gain: Floats) -> Floats:
        """The integral of k over a gain in age, from some age since the last failure."""
        ends = (np.interp(age, self.edges, self._hazards) for age in (since + gain, since))
        return np.asarray(np.subtract(*ends))

    def wait(self, since: Floats, hazard: Floats) -> Floats:
        """The inverse of :meth:`hazard`, infinite if it is never reached."""
        reached = np.interp(since, self.edges, self._hazards) + hazard
        return np.asarray(
            np.interp(reached, self._hazards, self.edges, right=np.inf)
            - np.minimum(since, self.edges[-1])
        )

    @cached_property
    def _chains(self) -> tuple[Floats, Floats, Floats]:
        """By a gain in age: a failure's follow-ups, and those of one that came evenly within it."""
        gain = np.append(0, np.geomspace(self.edges[1] / 20, 1e4 * self.edges[-1], 240))
        waits = self.wait(0 * _SHARES, -np.log1p(-self.probability * _SHARES))
        mean = 0 * gain
        for _ in range(30):
            mean = self.probability * np.interp(gain[:, None] - waits, gain, 1 + mean, left=0).mean(
                axis=1
            )
        area = np.append(0, (np.diff(gain) * (mean[1:] + mean[:-1]) / 2).cumsum())
        return gain, mean, area / np.maximum(gain, 1e-300)

    def size(self, gain: Floats) -> Floats:
        """The mean number of failures, within a gain in age, for each fresh one there."""
        return np.asarray(1 + np.interp(gain, self._chains[0], self._chains[2]))

    def pending(self, since: Floats, gain: Floats) -> Floats:
        """The mean number of follow-ups of the last failure, within a gain in age."""
        probability = -np.expm1(-self.hazard(since, gain))
        waits = self.wait(since[..., None], -np.log1p(-probability[..., None] * _SHARES))
        further = np.interp(gain[..., None] - waits, *self._chains[:2], left=0).mean(axis=-1)
        return np.asarray(probability * (1 + further))

    def _at_ends(self, table: Table) -> Floats:
        """k at the end of each row."""
        band = np.searchsorted(self.edges[1:], table.exit - _last_failures(table))
        return np.asarray(np.append(self.rates, 0.0)[band])

    def _exposure(self, table: Table, on_record: OnRecord) -> Floats:
        """The age that each row spent in each band, times the probability of a record there."""
        edges = _last_failures(table)[:, None] + self.edges
        edges = np.clip(edges, table.entry[:, None], table.exit[:, None])
        return np.asarray(np.diff(edges) * on_record((edges[:, 1:] + edges[:, :-1]) / 2))

    def _fresh_rates(self, table: Table, background: Background, share: Floats) -> Floats:
        """z h at the end of each row, with z at its mean given the unit's other failures."""
        unit = table.first.cumsum() - 1
        others = np.bincount(unit, share)[unit] - share
        return background.rate * mean_frailty(others, background.expected[unit], self.variance)

    def fresh_shares(self, table: Table, background: Background) -> Floats:
        """The probability that each row ends in a failure that is no follow-up."""
        raised = self._at_ends(table)
        share = table.failed.astype(float)
        for _ in range(_STEPS):
            fresh = self._fresh_rates(table, background, share)
            share = table.failed * fresh / (fresh + raised)
        return share

    def log_likelihood(self, table: Table, share: Floats, on_record: OnRecord) -> Floats:
        """What follow-ups add to each row's log-likelihood, beside that of the fresh shares.

        It is EM's lower bound: (1 - share) log k, plus the share's entropy, less k's integral.
        """
        follows = table.failed - share
        integral = self._exposure(table, on_record) @ self.rates
        entropy = entr(share) + entr(follows)
        return np.asarray(xlogy(follows, self._at_ends(table)) + entropy - integral)


def _last_failures(table: Table) -> Floats:
    """The age at the last failure before each row, or minus infinity."""
    ages = np.nan_to_num(last_repairs(table, 0.0))
    return np.where(ages > 0, ages, -np.inf)


def _levelled(pilot: Background, table: Table, group: Ints, share: Floats) -> Background:
    """The pilot's hazard, scaled so that each group expects its fresh failures."""
    unit = table.first.cumsum() - 1
    fresh = np.bincount(group[unit], table.count * share)
    level = (fresh + 0.5) / (np.bincount(group[unit], table.count * table.failed) + 0.5)
    return Background(pilot.rate * level[group[unit]], pilot.expected * level[group])


def learn_follow_ups(
    table: Table, group: Ints, pilot: Background, on_record: OnRecord, shortest: float
) -> tuple[FollowUps | None, Floats]:
    """The follow-ups, if the data show any, and the share of each row's failure that is fresh.

    ``group`` is by unit. ``shortest`` is half the finest step of the ages.
    """
    failed = table.failed.astype(float)
    unit = table.first.cumsum() - 1
    longest = SOON * usual_gap(table)
    first = max(3 * shortest, longest / 100)
    repeats = table.count @ (table.failed & np.roll(table.failed, 1) & ~table.first)
    if repeats < _FEWEST_REPEATS or first > longest:
        return None, failed
    edges = np.geomspace(first, longest, _BANDS)
    if width := usual_interval(table):
        # The gaps are then whole numbers of intervals, and a band must hold its fair share of them.
        edges = width * (np.floor(edges / width) + 0.5)
    edges = np.unique(np.append(0, edges))
    follow_ups = FollowUps(edges, _SMALLEST / np.diff(edges), variance=0.0)
    watched = table.count @ follow_ups._exposure(table, on_record) + 1e-300
    band = np.searchsorted(edges[1:], table.exit - _last_failures(table))
    share = failed
    for _ in range(_ROUNDS):
        background = _levelled(pilot, table, group, share)
        failures = np.bincount(unit, share)
        variance = likeliest_variance(failures, background.expected, table.count[table.last])
        rates = follow_ups.rates
        for _ in range(_STEPS):
            follow_ups = FollowUps(edges, rates, variance)
            fresh = follow_ups._fresh_rates(table, background, share)
            raised = np.append(rates, 0.0)[band]
            share = failed * fresh / (fresh + raised)
            rates = np.bincount(band, table.count * (failed - share), len(edges))[:-1] / watched
        gain = (table.count * failed) @ np.log1p(raised / fresh) - follow_ups.rates @ watched
        if not gain > _EVIDENCE:
            return None, failed
    cap = min(1.0, -np.log1p(-_LARGEST) / (rates @ np.diff(edges)))
    # The integral of k is inverted to draw a wait, so it must rise in every band.
    rates = cap * rates + 1e-13 / longest
    follow_ups = replace(follow_ups, rates=rates, number=float(table.count @ (failed - share)))
    return (follow_ups, share) if follow_ups.probability > _SMALLEST else (None, failed)
