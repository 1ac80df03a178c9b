"""What the checks and the plots ask of a fitted model."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skrel._typing import Floats, Ints
from skrel.estimators._base import LifetimeEstimator
from skrel.fitted._record import fitted
from skrel.forecast._batches import slices
from skrel.lifetime._censoring import Censoring
from skrel.lifetime._life import Life, running_sum
from skrel.lifetime._paths import Lives

#: The units that stand for a group's mix of covariates and start dates.
_MIX = 100


def observed_lives(model: LifetimeEstimator, *, dated: bool = False) -> Lives:
    """The training units that were watched at all, if what is recorded is all that happened."""
    training = fitted(model).training
    if training.reader.censoring != Censoring():
        raise ValueError(
            "This check takes survivors at face value, so it is not defined for a model with "
            "hidden_retirement or reporting_delay. Use score or compare, or check a plain model "
            "on the cohorts that are complete."
        )
    return training.telling_lives(dated=dated)


def some_draws(life: Life, size: int) -> Ints:
    """At most ``size`` draws, spread over the chains."""
    return np.unique(np.linspace(0, life.n_draws - 1, size).astype(int))


def group_hazards(model: LifetimeEstimator, lives: Lives, group: int, ages: Floats) -> Floats:
    """-log of the share of a group that survives to ascending ages, shaped (age, draw)."""
    life, own = fitted(model).life().by_age_alone, np.flatnonzero(lives.paths.group == group)
    if (life.needs_episodes or life.rough) and len(own):
        reached = lives.count[own].cumsum()
        paths = lives.paths.take(
            own[np.searchsorted(reached, (np.arange(_MIX) + 0.5) / _MIX * reached[-1])]
        )
    else:
        paths = fitted(model).reference_units().take(np.array([group])).paths(life)
    hazards = life.hazards(paths, np.tile(np.append(0.0, ages), (len(paths.group), 1)))
    draws = some_draws(life, 400 if life.needs_episodes else 4000)
    with np.errstate(all="ignore"):
        batches = slices(len(draws), 4 * len(paths.group) * len(ages))
        cdf = np.hstack(
            [-np.expm1(-running_sum(hazards(draws[part]))).mean(axis=0) for part in batches]
        )
        return np.asarray(-np.log1p(-cdf))


def with_groups(model: LifetimeEstimator, table: pd.DataFrame, group: ArrayLike) -> pd.DataFrame:
    """Put the group column first, if the model has one. ``group`` numbers each row's."""
    groups = fitted(model).groups
    if groups.name is not None:
        table.insert(0, groups.name, groups[np.asarray(group, dtype=int)], allow_duplicates=True)
    return table.reset_index(drop=True)
