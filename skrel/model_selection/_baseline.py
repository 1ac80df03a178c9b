"""The rule of thumb that a model must beat: the recent rate, give or take."""

from dataclasses import dataclass

import numpy as np

from skrel._typing import Floats, Picks
from skrel.drift._cells import count_cells
from skrel.drift._history import History
from skrel.lifetime._censoring import Censoring
from skrel.lifetime._life import ByDraw, Life
from skrel.lifetime._numerics import log1mexp
from skrel.lifetime._paths import Paths

#: The deviations of the log rate's errors: one for the fleet, and one for each group.
_FLEET_DOUBT, _GROUP_DOUBT = 0.5, 0.3
_DRAWS = 4000


@dataclass(frozen=True)
class _ConstantHazard(Life):
    """The only table holds the failures per unit of age."""

    def hazards(self, paths: Paths, ages: Floats) -> ByDraw:
        return lambda draws: np.diff(ages)[..., None] * self.tables[0][:, draws][paths.group, None]

    def log_failure(self, paths: Paths, lower: Floats, upper: Floats) -> ByDraw:
        def evaluate(draws: Picks) -> Floats:
            rate, width = self.tables[0][:, draws][paths.group], (upper - lower)[:, None]
            return np.where(width > 0, log1mexp(rate * width), np.log(rate))

        return evaluate


def recent_rate(
    history: History, censoring: Censoring, days: float, n_groups: int, seed: int
) -> Life:
    """Each group's rate over the last ``days``, with one more failure at the fleet's rate."""
    grid = history.grid(history.period)
    grid = grid._replace(edges=history.now - np.array([history.span + days, days, 0.0]))
    rough = (history.lives.count[history.failed].sum() + 0.5) / (history.lives.count @ history.end)
    flat = _ConstantHazard((np.full((n_groups, 1), rough),))
    with np.errstate(all="ignore"):
        cells = count_cells(history, grid, flat, censoring, effort=4, by_age=False)
    failures, exposure = (
        np.bincount(cells.group, values * (cells.period == 1), n_groups)[:, None]
        for values in (cells.observed, cells.expected / rough)
    )
    pooled = (failures.sum() + 0.5) / exposure.sum() if exposure.any() else rough
    rng, shape = np.random.default_rng([seed, 5]), (n_groups, _DRAWS)
    doubt = _FLEET_DOUBT * rng.normal(size=_DRAWS) + _GROUP_DOUBT * rng.normal(size=shape)
    rates = rng.gamma(failures + 1, size=shape) / (exposure + 1 / pooled)
    return _ConstantHazard((rates * np.exp(doubt),))
