"""What the checks and the plots ask of a fitted model."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skrel._typing import Floats, Ints
from skrel.estimators._estimator import Estimator
from skrel.fitted._record import Record, record_of
from skrel.fitted._training import telling
from skrel.forecast._batches import slices
from skrel.lifetime._hazard_model import HazardModel, running_sum
from skrel.lifetime._paths import SurvivalData

#: The units that stand for a group's mix of covariates and start dates.
_MIX = 100
#: The bands of age within which the probability that a unit is at risk is held at its mean.
_BANDS = 64


def failing_once(model: Estimator) -> Record:
    """The record of a model under which a unit has one life, and so a cdf."""
    record = record_of(model)
    if record.training.repair is not None:
        raise TypeError(
            "This describes units that fail once, and so not a Repairable. See "
            "skrel.diagnostics.mean_cumulative_function and observed_vs_expected."
        )
    return record


def watched_lives(record: Record, *, dated: bool = False) -> SurvivalData:
    """The distinct training units that were watched at all, with what the fitted life reads."""
    return telling(record.training.lives(dated=dated, episodes=record.life().needs_episodes)[0])


def last_age(lives: SurvivalData) -> Floats:
    """The age at which each unit's record ends."""
    return np.where(lives.failed, lives.upper, lives.lower)


def in_group(lives: SurvivalData, group: int) -> SurvivalData:
    """The units of one group."""
    return lives.take(np.flatnonzero(lives.paths.group == group))


def even_edges(lower: Floats, upper: Floats) -> Floats:
    """Inner edges of bands of age, for rows last seen working at ``lower`` and failed by ``upper``.

    None lies within the interval of a failure, where it would draw the estimate to one end.
    """
    failed = np.isfinite(upper)
    edges = np.linspace(0, np.where(failed, upper, lower).max(), _BANDS + 1)[1:-1]
    in_interval = failed & (lower < upper)
    if in_interval.any():
        ends = np.union1d(lower[in_interval], upper[in_interval])
        edges = np.unique(ends[np.searchsorted(ends[:-1], edges)])
    return edges


def some_draws(life: HazardModel, size: int) -> Ints:
    """At most ``size`` draws, spread over the chains."""
    return np.unique(np.linspace(0, life.n_draws - 1, size).astype(int))


def group_hazards(record: Record, lives: SurvivalData, group: int, ages: Floats) -> Floats:
    """-log of the share of a group that survives to ascending ages, shaped (age, draw)."""
    life = record.life().by_age_alone
    members = in_group(lives, group)
    if (life.needs_episodes or life.rough) and len(members.count):
        reached = members.count.cumsum()
        evenly = (np.arange(_MIX) + 0.5) / _MIX * reached[-1]
        paths = members.paths.take(np.searchsorted(reached, evenly))
    else:
        paths = record.reference_units().take(np.array([group])).paths(life)
    hazards = life.hazards(paths, np.tile(np.append(0.0, ages), (len(paths.group), 1)))
    draws = some_draws(life, 400 if life.needs_episodes else 4000)
    with np.errstate(all="ignore"):
        batches = slices(len(draws), 4 * len(paths.group) * len(ages))
        cdf = np.hstack(
            [-np.expm1(-running_sum(hazards(draws[part]))).mean(axis=0) for part in batches]
        )
        return np.asarray(-np.log1p(-cdf))


def with_groups(record: Record, table: pd.DataFrame, group: ArrayLike) -> pd.DataFrame:
    """Put the group column first, if the model has one. ``group`` numbers each row's."""
    groups = record.groups
    if groups.name is not None:
        table.insert(0, groups.name, groups[np.asarray(group, dtype=int)], allow_duplicates=True)
    return table.reset_index(drop=True)
