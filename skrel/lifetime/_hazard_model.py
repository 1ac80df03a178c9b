"""A fitted model as forecasts see it: the log survival of units, for every posterior draw."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skrel._typing import Floats, Ints, Picks
from skrel.lifetime._baselines import Baseline, Parameters
from skrel.lifetime._numerics import log_cdf_from_log_hazard
from skrel.lifetime._paths import Paths, Pieces

#: Maps some of the draws to an array whose last axis runs over those draws.
ByDraw = Callable[[Picks], Floats]
#: The mean of so many draws is within about 0.3 posterior deviations of the posterior's.
_FEW_DRAWS = 12


@dataclass(frozen=True)
class HazardModel(ABC):
    """``tables`` hold the parameters, each shaped (group, ..., draw).

    The methods do once all the work that does not depend on the draws, and return a function of
    the draws, so that callers can bound their memory by asking for a few draws at a time.
    """

    tables: Parameters

    @property
    def n_draws(self) -> int:
        """The number of posterior draws."""
        return int(self.tables[0].shape[-1])

    @property
    def needs_episodes(self) -> bool:
        """Whether anything but a unit's group and age matters."""
        return False

    @property
    def remembers_seasons(self) -> bool:
        """Whether the months that a unit has lived through bear on its future."""
        return False

    @property
    def n_covariates(self) -> int:
        """The width of an episode's ``x``."""
        return 0

    @property
    def cohorts(self) -> Floats | None:
        """With drift, the days of birth at which the hazard may jump."""
        return None

    @property
    def rough(self) -> bool:
        """Whether the hazard moves in small steps, so that sums over ages cannot be very exact."""
        return self.cohorts is not None

    @property
    def by_age_alone(self) -> "HazardModel":
        """The model without any drift."""
        return self

    @abstractmethod
    def hazards(self, paths: Paths, ages: Floats) -> ByDraw:
        """The fall in log survival between successive ``ages``, shaped (unit, age - 1, draw)."""

    @abstractmethod
    def log_failure(self, paths: Paths, lower: Floats, upper: Floats) -> ByDraw:
        """log P(failing by upper | working at lower), or the log hazard rate if they are equal."""

    def paired(self) -> Self:
        """The same model with one draw, in which :meth:`pair` numbers each (group, draw)."""
        flat = (
            np.moveaxis(t, -1, 1).reshape(len(t) * self.n_draws, *t.shape[1:-1], 1)
            for t in self.tables
        )
        return replace(self, tables=tuple(flat))

    def pair(self, group: Ints, draw: Ints) -> Ints:
        """The group of :meth:`paired` that stands for this group under this draw."""
        return group * self.n_draws + draw


def spread_draws(life: HazardModel) -> Ints:
    """A few draws from all over the chains, for a posterior mean that need not be exact."""
    return np.unique(np.linspace(0, life.n_draws - 1, _FEW_DRAWS).astype(int))


def piece_hazards(life: HazardModel, paths: Paths, pieces: Pieces, unit: Ints) -> ByDraw:
    """The hazard of each piece, shaped (piece, draw). A unit's pieces follow on from each other."""
    if not len(unit):
        return lambda draws: np.zeros((0, life.n_draws))[:, draws]
    starts = np.diff(unit, prepend=-1) != 0
    slot = np.arange(len(unit)) - np.flatnonzero(starts)[starts.cumsum() - 1]
    ages = np.zeros((len(paths.group), slot.max() + 2))
    ages[unit[starts], 0] = pieces.lower[starts]
    ages[unit, slot + 1] = pieces.upper
    hazards = life.hazards(paths, np.maximum.accumulate(ages, axis=1))
    return lambda draws: hazards(draws)[unit, slot]


def running_sum(steps: Floats) -> Floats:
    """``cumsum`` along the second of three axes, where NumPy's own is several times slower."""
    total = steps.copy()
    for k in range(1, steps.shape[1]):
        total[:, k] += total[:, k - 1]
    return total


def differences(cumulative: Floats, ages: Floats) -> Floats:
    """Differences of cumulative hazards. Where those overflow, failure is immediate."""
    steps = np.diff(cumulative, axis=1)
    if not np.isfinite(cumulative[:, -1]).all():
        steps = np.where(np.isnan(steps), np.inf, steps)
        steps[np.diff(ages, axis=1) == 0] = 0.0
    return np.maximum(steps, 0.0, out=steps)


def log_failure(curve: Baseline, parameters: Parameters, lower: Floats, upper: Floats) -> Floats:
    """:meth:`HazardModel.log_failure` for a curve. All arrays have one row a unit."""
    exact = (lower == upper).all(axis=1)
    lower, upper = np.log(lower), np.log(upper)
    result = np.empty(np.broadcast_shapes(upper.shape, parameters[0].shape))
    chosen = tuple(p[exact] for p in parameters)
    result[exact] = curve.log_hazard(chosen, upper[exact]) - upper[exact]
    chosen = tuple(p[~exact] for p in parameters)
    lower = lower[~exact]
    upper = upper[~exact]
    from_zero = np.isneginf(lower)
    between = curve.log_hazard_between(chosen, np.where(from_zero, upper, lower), upper, from_zero)
    result[~exact] = log_cdf_from_log_hazard(between)
    return result


@dataclass(frozen=True)
class BaselineHazard(HazardModel):
    """A model without covariates."""

    curve: Baseline

    def hazards(self, paths: Paths, ages: Floats) -> ByDraw:
        with np.errstate(divide="ignore"):
            x = np.log(ages)[..., None]
        group = paths.group[:1] if (paths.group == paths.group[:1]).all() else paths.group

        def evaluate(draws: Picks) -> Floats:
            parameters = tuple(table[:, draws][group, None] for table in self.tables)
            return differences(self.curve.cumulative_hazard(parameters, x), ages)

        return evaluate

    def log_failure(self, paths: Paths, lower: Floats, upper: Floats) -> ByDraw:
        def evaluate(draws: Picks) -> Floats:
            parameters = tuple(table[:, draws][paths.group] for table in self.tables)
            return log_failure(self.curve, parameters, lower[:, None], upper[:, None])

        return evaluate
