"""A raised hazard just after a repair: a failure may bring a follow-up, which may bring another.

The hazard is frailty * h(age) + k(age since the last failure), where k is constant on a few bands
that end at a tenth of the mean time between failures. k is estimated by EM beside a quick power
law. Each failure is then labelled at random by its chance of being a follow-up, and the estimator
is fitted to the others.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skrel._typing import Floats, Ints
from skrel.data._table import Table
from skrel.repair._ages import SOON, last_repairs, some_units, usual_gap
from skrel.repair._screen import Screen, Spells, fit_screen

_BANDS, _ROUNDS, _STEPS = 6, 6, 8
#: Follow-ups are modelled if they gain this log-likelihood, and follow this share of failures.
_EVIDENCE, _SMALLEST, _LARGEST = 10.0, 0.02, 0.7
_SHARES = (np.arange(24) + 0.5) / 24


@dataclass(frozen=True)
class FollowUps:
    """k is ``rates`` between ``edges``. ``screen`` is the power law of the other failures."""

    screen: Screen
    edges: Floats
    rates: Floats

    @cached_property
    def _hazards(self) -> Floats:
        return np.append(0, (self.rates * np.diff(self.edges)).cumsum())

    @property
    def chance(self) -> float:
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
        waits, mean = self.wait(0 * _SHARES, -np.log1p(-self.chance * _SHARES)), 0 * gain
        for _ in range(30):
            mean = self.chance * np.interp(gain[:, None] - waits, gain, 1 + mean, left=0).mean(
                axis=1
            )
        area = np.append(0, (np.diff(gain) * (mean[1:] + mean[:-1]) / 2).cumsum())
        return gain, mean, area / np.maximum(gain, 1e-300)

    def size(self, gain: Floats) -> Floats:
        """The mean number of failures, within a gain in age, for each fresh one there."""
        return np.asarray(1 + np.interp(gain, self._chains[0], self._chains[2]))

    def pending(self, since: Floats, gain: Floats) -> Floats:
        """The mean number of follow-ups of the last failure, within a gain in age."""
        chance = -np.expm1(-self.hazard(since, gain))
        waits = self.wait(since[..., None], -np.log1p(-chance[..., None] * _SHARES))
        further = np.interp(gain[..., None] - waits, *self._chains[:2], left=0).mean(axis=-1)
        return np.asarray(chance * (1 + further))

    def _parts(self, table: Table) -> tuple[Floats, Ints]:
        """Each row's exposure in each band, and the band that it ends in, or one past the last."""
        repairs = np.nan_to_num(last_repairs(table, 0.0))
        start, stop = (
            np.where(repairs > 0, age - repairs, np.inf) for age in (table.entry, table.exit)
        )
        ends = [np.clip(age[:, None], self.edges[:-1], self.edges[1:]) for age in (stop, start)]
        return np.subtract(*ends), np.searchsorted(self.edges[1:], stop)

    def _fresh_rates(self, table: Table, group: Ints, fresh: Floats) -> Floats:
        """The rate of other failures at each row's end, given the unit's other ``fresh`` ones."""
        screen, age = self.screen, np.maximum(table.exit, self.edges[1] / 4)
        hazard = screen.hazard(group, table.exit) - screen.hazard(group, table.entry)
        n, expected = (np.bincount(table.unit, own)[table.unit] for own in (fresh, hazard))
        frailty = (1 + screen.variance * (n - fresh)) / (1 + screen.variance * expected)
        return np.asarray(frailty * screen.shape * screen.hazard(group, age) / age)

    def labelled(self, table: Table, group: Ints) -> tuple[Table, Floats]:
        """The table without its follow-ups, and what those add to each row's log-likelihood."""
        (exposure, band), fresh = self._parts(table), 1.0 * table.failed
        raised = np.append(self.rates, 0.0)[band]
        for _ in range(4):
            rate = self._fresh_rates(table, group, fresh)
            fresh = table.failed * rate / (rate + raised)
        follows = table.failed & (
            np.random.default_rng(1).random(table.row.max(initial=0) + 1)[table.row] > fresh
        )
        # The chance of the label is divided out, so that the score is not of one labelling alone.
        logs = np.log(
            np.where(
                follows, rate + raised, np.where(table.failed, 1 / np.maximum(fresh, 1e-300), 1.0)
            )
        )
        return replace(
            table, upper=np.where(follows, np.inf, table.upper)
        ), logs - exposure @ self.rates


def learn_follow_ups(table: Table, group: Ints, n_groups: int, shortest: float) -> FollowUps | None:
    """The follow-ups, if the data show any. ``shortest`` is half the finest step of the ages."""
    gap, (table, group) = usual_gap(table), some_units(table, group)
    first = max(3 * shortest, SOON * gap / 100)
    if (
        table.count @ (table.failed & np.roll(table.failed, 1) & ~table.first) < 10
        or first > SOON * gap
    ):
        return None
    edges = np.unique(np.append(0, np.geomspace(first, SOON * gap, _BANDS)))
    fresh, ages = 1.0 * table.failed, np.maximum(table.exit, shortest)
    rates = np.full(len(edges) - 1, 0.02) / np.diff(edges)
    for _ in range(_ROUNDS):
        screen = fit_screen(
            Spells(table.unit, group, table.entry, ages, fresh, table.count), n_groups, gap
        )
        found = FollowUps(screen, edges, rates)
        exposure, band = found._parts(table)
        watched = table.count @ exposure + 1e-300
        for _ in range(_STEPS):
            rate, raised = found._fresh_rates(table, group, fresh), np.append(rates, 0.0)[band]
            fresh = table.failed * rate / (rate + raised)
            rates = (
                np.bincount(band, table.count * (table.failed - fresh), len(edges))[:-1] / watched
            )
        gain = (table.count * table.failed) @ np.log1p(raised / rate) - rates @ watched
        if not gain > _EVIDENCE:
            return None
    rates = (rates + 1e-12 / gap) * min(1, -np.log1p(-_LARGEST) / (rates @ np.diff(edges)))
    found = FollowUps(screen, edges, rates)
    return found if found.chance > _SMALLEST else None
