"""The hazard at the two ends of cover, where the curve of age does not hold.

    h(t) = rate of the band x the group's factor     in the first days of service
    h(t) = ratio of the band x the curve's hazard    in the last days before the unit's expiry

A unit that is faulty on arrival says nothing of how the others age, so the first is no multiple of
the curve. Owners who bring in what they had put up with do follow it, so the second is one.
"""

from dataclasses import dataclass

import numpy as np

from skrel._typing import Floats, Ints, Picks
from skrel.lifetime._hazard_model import ByDraw
from skrel.lifetime._numerics import log1mexp
from skrel.lifetime._paths import Paths, Pieces
from skrel.lifetime._terms import Places, TermHazard, WrappedHazard


def arrival_bounds(paths: Paths, widths: Floats) -> Floats:
    """The ages that bound each unit's bands of arrival. One that was renewed has arrived before."""
    is_new = np.ones(len(paths.group)) if paths.marks is None else 1.0 - paths.marks.renewed
    return np.outer(is_new, np.append(0.0, widths))


def rush_bounds(paths: Paths, widths: Floats) -> Floats:
    """The ages that bound each unit's bands before expiry, in order of age. ``widths`` ascend."""
    expiry = np.full(len(paths.group), np.inf) if paths.marks is None else paths.marks.expiry
    return expiry[:, None] - np.append(widths[::-1], 0.0)


@dataclass(frozen=True)
class ArrivalHazard(WrappedHazard):
    """``rates`` (band, draw) hold up to the ages ``widths``, and ``base`` from there on.

    ``factors`` are shaped (group, set), and their last row serves the groups that were not fitted.
    """

    widths: Floats
    rates: Floats
    factors: Floats

    def _rates(self, paths: Paths, picks: Picks) -> Floats:
        """Shaped (unit, band, draw)."""
        if self.stride is None:
            group, draw = paths.group[:, None], np.arange(self.n_draws)[None, picks]
        else:
            group, draw = np.divmod(paths.group[:, None], self.stride)
        n_groups, n_sets = self.factors.shape
        factor = self.factors[np.minimum(group, n_groups - 1), draw % n_sets]
        return np.asarray(factor[:, None] * np.moveaxis(self.rates[:, draw], 0, 1))

    def hazards(self, paths: Paths, ages: Floats) -> ByDraw:
        bounds = arrival_bounds(paths, self.widths)
        later = self.base.hazards(paths, np.maximum(ages, bounds[:, -1:]))
        young = np.flatnonzero(ages[:, 0] < bounds[:, -1])
        if not len(young):
            return later
        reached = np.clip(ages[young, :, None], bounds[young, None, :-1], bounds[young, None, 1:])
        time_in_band = np.diff(reached, axis=1)
        of_young = Paths(paths.group[young])

        def evaluate(picks: Picks) -> Floats:
            hazards = np.array(later(picks), dtype=float)
            hazards[young] += time_in_band @ self._rates(of_young, picks)
            return hazards

        return evaluate

    def log_failure(self, paths: Paths, lower: Floats, upper: Floats) -> ByDraw:
        bounds = arrival_bounds(paths, self.widths)
        young = np.flatnonzero((lower <= bounds[:, -1]) & (bounds[:, -1] > 0))
        later = self.base.log_failure(paths, lower, upper)
        if not len(young):
            return later
        of_young = paths.take(young)
        band = np.searchsorted(self.widths[:-1], upper[young])
        between = self.hazards(of_young, np.column_stack([lower, upper])[young])
        is_exact = (lower == upper)[young, None]

        def evaluate(picks: Picks) -> Floats:
            logs = np.array(later(picks))
            rate = self._rates(of_young, picks)[np.arange(len(young)), band]
            with np.errstate(divide="ignore"):
                logs[young] = np.where(is_exact, np.log(rate), log1mexp(between(picks)[:, 0]))
            return logs

        return evaluate


@dataclass(frozen=True)
class RushHazard(TermHazard):
    """``base`` times ``ratios`` (band, draw). Band 0 is the last ``widths[0]`` of cover."""

    widths: Floats
    ratios: Floats

    @property
    def rough(self) -> bool:
        return True

    def cut(self, paths: Paths, ages: Floats) -> tuple[Pieces, Ints]:
        lower, upper = ages[:, :-1, None], ages[:, 1:, None]
        inner = np.clip(rush_bounds(paths, self.widths)[:, None], lower, upper)
        edges = np.concatenate([lower, inner, upper], axis=2).reshape(lower.size, -1)
        owner, cell = np.nonzero(edges[:, 1:] > edges[:, :-1])
        return Pieces(owner, np.zeros_like(owner), edges[owner, cell], edges[owner, cell + 1]), cell

    def locate(self, paths: Paths, age: Floats) -> Places:
        unit = np.arange(len(age))
        cell = (age[:, None] > rush_bounds(paths, self.widths)).sum(axis=1)
        return Places(unit, np.zeros_like(unit), cell)

    def multiplier(self, paths: Paths, places: Places, draw: Ints | None) -> ByDraw:
        # The first cell is before the rush, and the last is after expiry.
        by_cell = np.pad(self.ratios[::-1], ((1, 1), (0, 0)), constant_values=1.0)
        if draw is not None:
            return lambda _: by_cell[places.cell, draw, None]
        return lambda draws: by_cell[:, draws].take(places.cell, axis=0)
