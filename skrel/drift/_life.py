"""A life whose hazard is multiplied, by a factor that is constant for a unit within a period."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from scipy import sparse

from skrel._typing import Bools, Floats, Ints, Picks
from skrel.lifetime._calendar import Calendar
from skrel.lifetime._effects import episodes_of
from skrel.lifetime._life import ByDraw, Life, ScaledLife, piece_hazards
from skrel.lifetime._numerics import log1mexp
from skrel.lifetime._paths import Paths, cut_windows


class Multiplier(Protocol):
    """It changes with the periods of ``calendar``, and at the days of birth in ``cohorts``."""

    calendar: Calendar
    cohorts: Floats | None

    def of(
        self, paths: Paths, unit: Ints, episode: Ints, period: Ints, draw: Ints | None
    ) -> ByDraw:
        """Its value in successive periods of each unit: for every draw, or the unit's ``draw``."""


@dataclass(frozen=True)
class DriftedLife(ScaledLife):
    """``base`` times the multiplier; ``curve`` is the life as its parameters describe it.

    In the draws that are ``linearised``, the first ``n_fitted`` groups have one and the same base,
    which is evaluated once. In the paired form ``stride`` is the number of draws.
    """

    multiplier: Multiplier
    curve: Life
    linearised: Bools
    n_fitted: int = 0
    stride: int | None = None

    @property
    def needs_episodes(self) -> bool:
        return True

    @property
    def cohorts(self) -> Floats | None:
        return self.multiplier.cohorts

    @property
    def by_age_alone(self) -> Life:
        return self.curve

    def paired(self) -> Self:
        base = self.base.paired()
        return replace(
            self,
            tables=base.tables,
            base=base,
            linearised=np.zeros(1, dtype=bool),
            stride=self.n_draws,
        )

    def _multiplier(self, paths: Paths, unit: Ints, episode: Ints, period: Ints) -> ByDraw:
        if self.stride is None:
            return self.multiplier.of(paths, unit, episode, period, None)
        group, draw = np.divmod(paths.group, self.stride)
        return self.multiplier.of(paths._replace(group=group), unit, episode, period, draw[unit])

    def hazards(self, paths: Paths, ages: Floats) -> ByDraw:
        episodes = episodes_of(paths)
        pieces, period = self.multiplier.calendar.cut(episodes, cut_windows(episodes, ages))
        if not len(period):
            return self.base.hazards(paths, ages)
        n_windows = ages.shape[1] - 1
        unit = pieces.owner // n_windows
        hazards = piece_hazards(self.base, paths, pieces, unit)
        multiplier = self._multiplier(paths, unit, pieces.episode, period)
        linearised = self.linearised & (paths.group.max() < self.n_fitted)

        def summing(weights: Floats) -> sparse.csr_array:
            starts = np.searchsorted(pieces.owner, np.arange(len(ages) * n_windows + 1))
            return sparse.csr_array((weights, np.arange(len(unit)), starts))

        with np.errstate(all="ignore"):
            at_point = np.minimum(hazards(linearised.argmax(keepdims=True))[:, 0], 1e200)
        plain_sum = summing(np.ones(len(unit)))
        weighted_sum = summing(at_point)

        def evaluate(picks: Picks) -> Floats:
            draws = np.arange(self.n_draws)[picks]
            totals = np.empty((len(ages) * n_windows, len(draws)))
            # Callers size their batches by the windows, which may each hold many periods.
            size = max(16, 2**17 // len(unit))
            for start in range(0, len(draws), size):
                batch = draws[start : start + size]
                factor = multiplier(batch)
                totals[:, start : start + size] = weighted_sum @ factor
                if len(others := np.flatnonzero(~linearised[batch])):
                    base = np.minimum(hazards(batch[others]), 1e200)
                    totals[:, start + others] = plain_sum @ (base * factor[:, others])
            return totals.reshape(len(ages), n_windows, len(draws))

        return evaluate

    def log_failure(self, paths: Paths, lower: Floats, upper: Floats) -> ByDraw:
        episodes = episodes_of(paths)
        unit = np.arange(len(upper))
        episode = episodes.locate(unit, upper, ending=True)
        period = self.multiplier.calendar.period_of(episodes.day_at(episode, upper))
        multiplier = self._multiplier(paths, unit, episode, period)
        rate = self.base.log_failure(paths, upper, upper)
        hazards = self.hazards(paths, np.column_stack([lower, upper]))
        exact = (lower == upper)[:, None]
        return lambda d: np.where(
            exact, rate(d) + np.log(multiplier(d)), log1mexp(hazards(d)[:, 0])
        )
