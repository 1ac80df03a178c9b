"""The rule of thumb that a model must beat: the recent rate, give or take."""

from dataclasses import dataclass, replace

import numpy as np

from skrel._typing import Floats, Picks
from skrel.drift._cells import count_cells
from skrel.fitted._calendar import history_of
from skrel.fitted._modes import modes_of
from skrel.fitted._training import Training
from skrel.lifetime._hazard_model import ByDraw, HazardModel
from skrel.lifetime._modes import ModesHazard
from skrel.lifetime._numerics import log1mexp
from skrel.lifetime._paths import Paths
from skrel.repair._record import Repair

#: The deviations of the log rate's errors: one for the fleet, and one for each group.
_FLEET_SD, _GROUP_SD = 0.5, 0.3
_DRAWS = 4000


@dataclass(frozen=True)
class _ConstantHazard(HazardModel):
    """The only table holds the failures per unit of age."""

    def hazards(self, paths: Paths, ages: Floats) -> ByDraw:
        return lambda draws: np.diff(ages)[..., None] * self.tables[0][:, draws][paths.group, None]

    def log_failure(self, paths: Paths, lower: Floats, upper: Floats) -> ByDraw:
        def evaluate(draws: Picks) -> Floats:
            rate = self.tables[0][:, draws][paths.group]
            width = (upper - lower)[:, None]
            return np.where(width > 0, log1mexp(rate * width), np.log(rate))

        return evaluate


def _recent_failures(
    training: Training, days: float, n_groups: int
) -> tuple[Floats, Floats, float]:
    """Each group's failures and exposure over the last ``days``, and the fleet's rate ever."""
    if training.repair is not None:
        training = replace(training, repair=Repair("minimal", False, shortest=1e-9))
    history = history_of(training)
    edges = history.now - np.array([history.span + days, days, 0.0])
    grid = history.grid(history.period)._replace(edges=edges)
    count = history.lives.count
    overall = (count[history.failed].sum() + 0.5) / (count @ history.end)
    flat = _ConstantHazard((np.full((n_groups, 1), overall),))
    with np.errstate(all="ignore"):
        cells = count_cells(
            history, grid, flat, training.reader.observation, effort=4, by_age=False
        )
    recent = cells.period == 1
    failures = np.bincount(cells.group, cells.observed * recent, n_groups)
    exposure = np.bincount(cells.group, cells.expected * recent, n_groups) / overall
    return failures, exposure, overall


def recent_rate(training: Training, days: float, n_groups: int, seed: int) -> HazardModel:
    """Each group's rate over the last ``days``, with one more failure at the fleet's rate."""
    failures, exposure, overall = _recent_failures(training, days, n_groups)
    pooled = (failures.sum() + 0.5) / exposure.sum() if exposure.any() else overall
    rng = np.random.default_rng([seed, 5])
    shape = n_groups, _DRAWS
    error = _FLEET_SD * rng.normal(size=_DRAWS) + _GROUP_SD * rng.normal(size=shape)
    rates = rng.gamma(failures[:, None] + 1, size=shape) / (exposure[:, None] + 1 / pooled)
    return _ConstantHazard((rates * np.exp(error),))


def split_by_mode(rule: HazardModel, training: Training, days: float, seed: int) -> HazardModel:
    """The same, shared among the modes as the failures of the last ``days`` were."""
    rows = training.rows
    assert rows.mode is not None
    assert rows.clock.now is not None
    recent = rows.table.failed & (rows.table.exit_day > rows.clock.now - days)
    failed = rows.table.take(recent)
    shares = modes_of(training).of(rows.mode[failed.row], rows.group[recent], failed.upper)
    draws = np.random.default_rng([seed, 6]).dirichlet(failed.count @ shares + 0.5, _DRAWS).T
    no_covariates = np.zeros(0, dtype=np.int64)
    return ModesHazard.of([rule], [no_covariates], np.zeros(len(draws), dtype=np.int64), draws)
