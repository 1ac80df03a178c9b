"""The signals' term: a multiplier that goes by a unit's level of risk, and the time since then."""

from dataclasses import dataclass

import numpy as np

from skrel._typing import Floats, Ints
from skrel.lifetime._blocks import merge_rows, ranges
from skrel.lifetime._effects import episodes_of
from skrel.lifetime._hazard_model import ByDraw
from skrel.lifetime._paths import Episodes, Paths, Pieces, cut_windows
from skrel.lifetime._terms import Places, TermHazard
from skrel.signals._effects import N_SETS
from skrel.signals._health import NEW
from skrel.signals._record import Risk


@dataclass(frozen=True)
class SignalHazard(TermHazard):
    """``base`` times the term ``risk``, which reads the column ``part`` of the episodes' health.

    Episodes without any are of new units. ``as_fitted`` takes the multipliers as known.
    """

    risk: Risk
    part: int
    as_fitted: bool = False

    @property
    def needs_episodes(self) -> bool:
        return True

    @property
    def rough(self) -> bool:
        return True

    def _read_at(self, episodes: Episodes) -> Floats | None:
        """The ages that lead times count from, or None if the levels are known throughout."""
        return np.zeros(len(episodes.start)) if episodes.health is None else episodes.read_at

    def cut(self, paths: Paths, ages: Floats) -> tuple[Pieces, Ints]:
        episodes = episodes_of(paths)
        pieces = cut_windows(episodes, ages)
        if (read_at := self._read_at(episodes)) is None:
            return pieces, np.full(len(pieces.owner), self.risk.present)
        leads, origin = self.risk.projection.leads, read_at[pieces.episode]
        first = np.searchsorted(leads, pieces.lower - origin, side="right")
        last = np.maximum(np.searchsorted(leads, pieces.upper - origin), first)
        piece, cell = ranges(first, last - first + 1)
        parts = pieces.take(piece)
        crossing = np.clip(origin[piece] + np.append(leads, np.inf)[cell], parts.lower, parts.upper)
        upper = np.where(cell == last[piece], parts.upper, crossing)
        lower = np.where(cell == first[piece], parts.lower, np.roll(upper, 1))
        return parts._replace(lower=lower, upper=upper), cell

    def locate(self, paths: Paths, age: Floats) -> Places:
        episodes = episodes_of(paths)
        unit = np.arange(len(age))
        episode = episodes.locate(unit, age, ending=True)
        if (read_at := self._read_at(episodes)) is None:
            return Places(unit, episode, np.full(len(age), self.risk.present))
        lead = age - read_at[episode]
        return Places(
            unit, episode, np.searchsorted(self.risk.projection.leads, lead, side="right")
        )

    def multiplier(self, paths: Paths, places: Places, draw: Ints | None) -> ByDraw:
        health = episodes_of(paths).health
        level = (
            np.full(len(places.unit), NEW) if health is None else health[places.episode, self.part]
        )
        group = np.minimum(paths.group[places.unit], len(self.risk.errors) - 1)
        n_levels = self.risk.scale.n_levels + self.risk.mixes.shape[1]
        example, kind = merge_rows((places.cell * len(self.risk.errors) + group) * n_levels + level)
        values = self.risk.draws(group[example], level[example], places.cell[example])
        if self.as_fitted:
            values[:] = values.mean(axis=1, keepdims=True)
        if draw is not None:
            return lambda _: values[kind, draw % N_SETS, None]
        sets = np.arange(self.n_draws) % N_SETS
        return lambda picks: values[:, sets[picks]].take(kind, axis=0)
