"""The linear predictor zeta = x' coef + month effect, which both covariate models share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skrel._typing import Array, Floats, Ints, Picks
from skrel.lifetime._baselines import Parameters, SingleMode
from skrel.lifetime._blocks import merge_rows
from skrel.lifetime._hazard_model import ByDraw, HazardModel
from skrel.lifetime._months import ANY_MONTH, MONTH_SHARES, SEASON_BASIS, month_of
from skrel.lifetime._numerics import namespace
from skrel.lifetime._paths import Episodes, Paths, SurvivalData


class Split(NamedTuple):
    """A group's coordinates by meaning. ``season`` has a last axis of 12 months, or of 1."""

    baseline: Parameters
    coef: Array
    season: Array


@dataclass(frozen=True)
class Effects:
    """The coordinates are coef, 11 for the season, an intercept, log sigma and log t_p.

    With an intercept c, t_p is the p quantile of the hazard exp(c) h0 rather than of h0. The data
    determine that whatever c is, and its prior keeps its meaning.
    """

    curve: SingleMode
    n_covariates: int
    seasonal: bool
    intercept: bool = False

    def split(self, theta: Array) -> Split:
        """Give meaning to coordinates along the last axis."""
        xp = namespace(theta)
        size = self.n_covariates
        baseline = self.curve.parameters(None, theta)
        season = xp.zeros_like(theta[..., :1])
        if self.seasonal:
            season = (theta[..., None, size : size + 11] * SEASON_BASIS).sum(axis=-1)
        if self.intercept:
            hazard = -np.log1p(-self.curve.p) * xp.exp(-theta[..., -3])
            z = self.curve.family.inverse_cumulative_hazard(hazard)
            baseline = (theta[..., -1] - z / baseline[1], *baseline[1:])
            season = season + theta[..., -3:-2]
        return Split(baseline, theta[..., :size], season)

    def at_age(self, episodes: Episodes, ages: Floats) -> tuple[Floats, Ints]:
        """The covariates and the month in force as each unit reaches an age."""
        episode = episodes.locate(np.arange(len(ages)), ages, ending=True)
        day = episodes.day_at(episode, ages) if self.seasonal else np.full(len(ages), np.nan)
        return episodes.x[episode], month_of(day)

    def failure_totals(self, lives: SurvivalData, n_groups: int) -> tuple[Floats, Floats]:
        """Sums over each group's exact failures, of the covariates and of month indicators."""
        lives = lives.take(np.flatnonzero(lives.lower == lives.upper))
        x, month = self.at_age(episodes_of(lives.paths), lives.upper)
        by_covariate = np.zeros((n_groups, self.n_covariates))
        by_month = np.zeros((n_groups, 12 if self.seasonal else 1))
        np.add.at(by_covariate, lives.paths.group, lives.count[:, None] * x)
        np.add.at(by_month, (lives.paths.group, month % ANY_MONTH), lives.count)
        return by_covariate, by_month

    def month_rates(self, split: Split) -> Array:
        """exp(month effect) for the 12 months and ``ANY_MONTH``, along the last axis."""
        xp = namespace(split.season)
        rates = xp.exp(split.season)
        if not self.seasonal:
            return xp.broadcast_to(rates, (*rates.shape[:-1], ANY_MONTH + 1))
        return xp.concatenate([rates, (rates * MONTH_SHARES).sum(-1, keepdims=True)], axis=-1)

    def tables(self, theta: Floats) -> Parameters:
        """The tables of an :class:`CovariateHazard`, from coordinates shaped (draw, group, d)."""
        split = self.split(theta)
        season = np.log(self.month_rates(split)) if self.seasonal else split.season
        tables = *split.baseline, split.coef, season
        return tuple(np.ascontiguousarray(np.moveaxis(table, 0, -1)) for table in tables)


def zeta_at_failures(split: Split, totals: tuple[Array, Array]) -> Array:
    """The sum of zeta over each group's exact failures."""
    return (split.coef * totals[0]).sum(axis=-1) + (split.season * totals[1]).sum(axis=-1)


def episodes_of(paths: Paths) -> Episodes:
    """The episodes, which a covariate model is always given."""
    assert paths.episodes is not None
    return paths.episodes


@dataclass(frozen=True)
class CovariateHazard(HazardModel):
    """A model with covariates. The tables are the baseline's three, coef and the season."""

    effects: Effects

    @property
    def needs_episodes(self) -> bool:
        return True

    @property
    def n_covariates(self) -> int:
        return self.effects.n_covariates

    def baseline(self, group: Ints, draws: Picks) -> Parameters:
        """The baseline's parameters, shaped (len(group), draw)."""
        return tuple(table[:, draws][group] for table in self.tables[:3])

    def distinct(self, *columns: Array) -> tuple[Ints, Ints]:
        """:func:`merge_rows`, unless there is one draw, when sorting costs more than it saves."""
        rows = np.arange(len(columns[0]))
        return merge_rows(*columns) if self.n_draws > 1 else (rows, rows)

    def zeta(self, group: Ints, x: Floats, month: Ints) -> ByDraw:
        """zeta, shaped (len(group), draw)."""
        coef, season = self.tables[3:]
        month = np.minimum(month, season.shape[1] - 1)

        def evaluate(draws: Picks) -> Floats:
            total = season[..., draws][group, month]
            for k in range(x.shape[1]):
                total += x[:, k, None] * coef[:, k, draws][group]
            return total

        return evaluate
