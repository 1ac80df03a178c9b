"""A life whose hazard is multiplied, by a factor that is constant for a unit within a period."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from skrel._typing import Bools, Floats, Ints
from skrel.lifetime._calendar import Calendar
from skrel.lifetime._effects import episodes_of
from skrel.lifetime._hazard_model import ByDraw, HazardModel
from skrel.lifetime._paths import Paths, Pieces, cut_windows
from skrel.lifetime._terms import Places, TermHazard


class Multiplier(Protocol):
    """It changes with the periods of ``calendar``, and at the days of birth in ``cohorts``."""

    calendar: Calendar
    cohorts: Floats | None

    def of(
        self, paths: Paths, unit: Ints, episode: Ints, period: Ints, draw: Ints | None
    ) -> ByDraw:
        """Its value in successive periods of each unit: for every draw, or the unit's ``draw``."""


@dataclass(frozen=True)
class DriftedHazard(TermHazard):
    """``base`` times the multiplier ``drift``; ``curve`` is the life as its parameters describe it.

    In the draws that are ``linearised``, the first ``n_fitted`` groups have one and the same base.
    """

    drift: Multiplier
    curve: HazardModel
    linearised: Bools
    n_fitted: int = 0

    @property
    def needs_episodes(self) -> bool:
        return True

    @property
    def cohorts(self) -> Floats | None:
        return self.drift.cohorts

    @property
    def by_age_alone(self) -> HazardModel:
        return self.curve

    def cut(self, paths: Paths, ages: Floats) -> tuple[Pieces, Ints]:
        episodes = episodes_of(paths)
        return self.drift.calendar.cut(episodes, cut_windows(episodes, ages))

    def locate(self, paths: Paths, age: Floats) -> Places:
        episodes = episodes_of(paths)
        unit = np.arange(len(age))
        episode = episodes.locate(unit, age, ending=True)
        return Places(unit, episode, self.drift.calendar.period_of(episodes.day_at(episode, age)))

    def multiplier(self, paths: Paths, places: Places, draw: Ints | None) -> ByDraw:
        return self.drift.of(paths, places.unit, places.episode, places.cell, draw)

    def draws_with_one_base(self, paths: Paths) -> Bools:
        if self.stride is None and paths.group.max() < self.n_fitted:
            return self.linearised
        return super().draws_with_one_base(paths)
