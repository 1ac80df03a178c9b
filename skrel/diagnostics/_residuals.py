"""Observed against expected failures, by age and by calendar period."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import gammainc

from skrel import _arguments as check
from skrel._inputs import TimeLike
from skrel._typing import Floats
from skrel.data._dates import dates_of
from skrel.data._time import period_days
from skrel.diagnostics._common import observed_lives, some_draws, with_groups
from skrel.drift._check import ALARM, advice
from skrel.estimators._base import LifetimeEstimator
from skrel.fitted._calendar import look_for_drift
from skrel.fitted._record import fitted
from skrel.forecast._batches import slices
from skrel.lifetime._life import Life, running_sum
from skrel.lifetime._paths import Lives

_DRAWS = 200


def _age_edges(lives: Lives, bins: int) -> Floats:
    """Edges at the ages of failures, so that the bins hold about equal numbers."""
    failed = np.isfinite(lives.upper)
    ends = np.where(failed, lives.upper, lives.lower)
    bins, inner = int(min(bins, lives.count[failed].sum() // 3)), np.zeros(0)
    if bins > 1:
        shares, weights = np.arange(1, bins) / bins, lives.count[failed]
        inner = np.quantile(ends[failed], shares, weights=weights, method="inverted_cdf")
    return np.unique([lives.entry.min(), *inner, ends.max()])


def _by_age(life: Life, lives: Lives, edges: Floats) -> tuple[Floats, Floats]:
    """Observed and expected failures in each bin, shaped (bin, draw)."""
    draws = some_draws(life, _DRAWS)
    observed, expected = np.zeros((2, len(edges) - 1, len(draws)))
    exact = (lives.lower == lives.upper) & (lives.upper > edges[0]) & (lives.upper <= edges[-1])
    observed += np.bincount(
        np.searchsorted(edges[1:-1], lives.upper[exact]), lives.count[exact], len(edges) - 1
    )[:, None]
    for part in slices(len(lives.count), len(edges) * len(draws)):
        own = lives.take(np.arange(part.start, part.stop))
        hazards = life.hazards(own.paths, np.clip(edges, own.entry[:, None], own.lower[:, None]))
        expected += np.tensordot(own.count, hazards(draws), 1)
        own = own.take(np.flatnonzero(np.isfinite(own.upper) & (own.lower < own.upper)))
        if len(own.count):
            # A failure in an interval is shared among the bins as the model says it would be.
            ages = np.clip([0.0, *edges, np.inf], own.lower[:, None], own.upper[:, None])
            steps = (
                np.minimum(life.hazards(own.paths, ages)(draws), 1e3)
                + 1e-300 * np.diff(ages)[..., None]
            )
            total = running_sum(steps)
            chance = -np.expm1(-total[:, -1:])
            share = np.exp(steps - total) * -np.expm1(-steps) / chance
            exposure = np.maximum(share - steps * np.exp(-total[:, -1:]) / chance, 0.0)
            observed += np.tensordot(own.count, share[:, 1:-1], 1)
            expected += np.tensordot(own.count, exposure[:, 1:-1], 1)
    return observed, expected


def observed_vs_expected(
    model: LifetimeEstimator, *, bins: int | Sequence[float] | Floats = 8
) -> pd.DataFrame:
    """The failures in each group and band of age, beside what the model expects there.

    The expected number is the hazard that the units accumulated while they were at risk.

    Parameters
    ----------
    model : estimator
        A fitted skrel estimator.
    bins : int or sequence
        The most bands a group, each with about as many failures; or the bands' edges.

    Returns
    -------
    pandas.DataFrame
        The group column, ``age_from``, ``age_to``, ``observed``, ``expected``, ``p_value`` and
        ``flagged``. The posterior predictive p-value is the chance of a count above the observed
        (ties count half), so both ends are bad. A row is flagged if it is in either tail at 5%,
        after allowing for the number of rows.
    """
    lives, life = (
        observed_lives(model, dated=fitted(model).fit.drift is not None),
        fitted(model).life(),
    )
    given = np.array(bins, dtype=float)
    if given.ndim and (len(given) < 2 or not (np.diff(given) > 0).all() or given[0] < 0):
        raise ValueError(f"bins must be a number, or increasing ages from 0 up, not {bins!r}.")
    tables, groups = [], []
    for group in np.unique(lives.paths.group):
        own = lives.take(np.flatnonzero(lives.paths.group == group))
        edges = given if given.ndim else _age_edges(own, check.whole_number("bins", bins, 1))
        with np.errstate(all="ignore"):
            observed, expected = _by_age(life, own, edges)
        at_least = np.where(observed > 0, gammainc(np.maximum(observed, 1e-300), expected), 1.0)
        p_value = ((at_least + gammainc(observed + 1, expected)) / 2).mean(axis=1)
        columns = {
            "observed": observed.mean(axis=1),
            "expected": expected.mean(axis=1),
            "p_value": p_value,
        }
        tables.append(pd.DataFrame({"age_from": edges[:-1], "age_to": edges[1:], **columns}))
        groups += [group] * len(p_value)
    table = pd.concat(tables)
    table["flagged"] = np.minimum(table["p_value"], 1 - table["p_value"]) < 0.025 / len(table)
    return with_groups(model, table, groups)


@dataclass(frozen=True)
class DriftCheck:
    """The result of :func:`check_drift`. Printing it gives the advice.

    Attributes
    ----------
    periods : pandas.DataFrame
        The whole fleet's ``observed`` and ``expected`` failures, and their ``ratio``, for each
        period from ``start`` to ``end``.
    dispersion : float
        The deviance of those counts, over its mean if the model were right.
    p_value : float
        The chance of as much deviance by period, group or cohort, if the model were right.
    """

    periods: pd.DataFrame
    dispersion: float
    p_value: float

    @property
    def recommended(self) -> bool:
        """Whether the p-value is below 0.01."""
        return self.p_value < ALARM

    def __str__(self) -> str:
        return advice(self.dispersion, self.p_value)


def check_drift(model: LifetimeEstimator, *, period: TimeLike | None = None) -> DriftCheck:
    """Test whether failures vary between calendar periods more than age explains.

    Parameters
    ----------
    model : estimator
        A skrel estimator fitted to dated data. Any drift that it has is left out of the comparison.
    period : number or Timedelta, optional
        The length of a period. By default about a sixteenth of the history.
    """
    record = fitted(model, repairs=True)
    training = record.training
    found = look_for_drift(training, record.fit, period_days(period, training.rows.clock, "period"))
    edges = dates_of(found.edges)
    table = pd.DataFrame(
        {
            "start": edges[:-1],
            "end": edges[1:],
            "observed": found.observed,
            "expected": found.expected,
        }
    )
    table["ratio"] = table["observed"] / table["expected"]
    return DriftCheck(table, found.dispersion, found.p_value)
