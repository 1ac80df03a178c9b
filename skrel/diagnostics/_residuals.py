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
from skrel.diagnostics._common import (
    failing_once,
    in_group,
    last_age,
    some_draws,
    watched_lives,
    with_groups,
)
from skrel.drift._check import ALARM, advice
from skrel.estimators._estimator import Estimator
from skrel.fitted._calendar import look_for_drift
from skrel.fitted._record import fitted
from skrel.forecast._batches import slices
from skrel.forecast._units import log_likelihoods
from skrel.lifetime._censoring import Censoring
from skrel.lifetime._life import Life, running_sum
from skrel.lifetime._paths import Lives

_DRAWS = 200
#: A band that is chosen from the data holds at least about so many failures.
_FEWEST = 3
#: The probability that a right model has any row flagged.
_FALSE_ALARM = 0.05


def _age_edges(lives: Lives, bins: int) -> Floats:
    """Edges at the ages of failures, so that the bands hold about equal numbers."""
    failed = np.isfinite(lives.upper)
    weights = lives.count[failed]
    bins = int(min(bins, weights.sum() // _FEWEST))
    inner = np.zeros(0)
    if bins > 1:
        shares = np.arange(1, bins) / bins
        inner = np.quantile(lives.upper[failed], shares, weights=weights, method="inverted_cdf")
    return np.unique([lives.entry.min(), *inner, last_age(lives).max()])


def _recorded_hazards(life: Life, lives: Lives, ages: Floats, censoring: Censoring) -> Floats:
    """The hazard of a failure that is on record, between each unit's successive ``ages``.

    Up to an age it is -log P(no failure before that age is on record), which is minus the
    log-likelihood of a survivor there. The result is shaped (unit, band, draw).
    """
    draws = some_draws(life, _DRAWS)
    if lives.clocks is None:
        return life.hazards(lives.paths, ages)(draws)
    log_survival = []
    for age in ages.T:
        since = np.nan_to_num((last_age(lives) - age) / lives.clocks.use_rate, posinf=np.inf)
        clocks = lives.clocks._replace(lag=lives.clocks.lag + since)
        survivors = lives._replace(lower=age, upper=np.full(len(age), np.inf), clocks=clocks)
        parts = log_likelihoods(life, survivors, censoring, draws, 1)
        log_survival.append(np.vstack([values for _, values in parts]))
    return np.maximum(-np.diff(np.stack(log_survival, axis=1), axis=1), 0.0)


def _within_intervals(
    life: Life, lives: Lives, edges: Floats, censoring: Censoring
) -> tuple[Floats, Floats]:
    """For failures in intervals: the probability of each band, and the hazard expected in it."""
    ages = np.clip([0.0, *edges, np.inf], lives.lower[:, None], lives.upper[:, None])
    steps = np.minimum(_recorded_hazards(life, lives, ages, censoring), 1e3)
    steps += 1e-300 * np.diff(ages)[..., None]  # Where the hazard underflows, share by length.
    total = running_sum(steps)
    failing = -np.expm1(-total[:, -1:])
    share = np.exp(steps - total) * -np.expm1(-steps) / failing
    hazard = np.maximum(share - steps * np.exp(-total[:, -1:]) / failing, 0.0)
    return share[:, 1:-1], hazard[:, 1:-1]


def _by_age(life: Life, lives: Lives, edges: Floats, censoring: Censoring) -> tuple[Floats, Floats]:
    """Observed and expected failures in each band, shaped (band, draw)."""
    shape = len(edges) - 1, len(some_draws(life, _DRAWS))
    observed, expected = np.zeros((2, *shape))
    exact = (lives.lower == lives.upper) & (lives.upper > edges[0]) & (lives.upper <= edges[-1])
    band = np.searchsorted(edges[1:-1], lives.upper[exact])
    observed += np.bincount(band, lives.count[exact], shape[0])[:, None]
    for part in slices(len(lives.count), len(edges) * shape[1]):
        units = lives.take(np.r_[part])
        ages = np.clip(edges, units.entry[:, None], units.lower[:, None])
        expected += np.tensordot(units.count, _recorded_hazards(life, units, ages, censoring), 1)
        units = units.take(np.flatnonzero(np.isfinite(units.upper) & (units.lower < units.upper)))
        if len(units.count):
            share, hazard = _within_intervals(life, units, edges, censoring)
            observed += np.tensordot(units.count, share, 1)
            expected += np.tensordot(units.count, hazard, 1)
    return observed, expected


def _mid_p_value(observed: Floats, expected: Floats) -> Floats:
    """P(N > observed) + P(N = observed) / 2, for a Poisson count N of the expected mean."""
    at_least = np.where(observed > 0, gammainc(np.maximum(observed, 1e-300), expected), 1.0)
    return np.asarray((at_least + gammainc(observed + 1, expected)) / 2)


def observed_vs_expected(
    model: Estimator, *, bins: int | Sequence[float] | Floats = 8
) -> pd.DataFrame:
    """The failures in each group and band of age, beside what the model expects there.

    The expected number is the hazard that the units accumulated while they were at risk. With
    ``reporting_delay`` or ``hidden_retirement``, both numbers are of the failures on record.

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
        ``flagged``. The posterior predictive p-value is the probability of a count above the
        observed (ties count half), so both ends are bad. A row is flagged if it is in either tail
        at 5%, after allowing for the number of rows.
    """
    record = failing_once(model)
    life = record.life()
    lives = watched_lives(record, dated=record.drifts)
    given = np.array(bins, dtype=float)
    if given.ndim and (len(given) < 2 or not (np.diff(given) > 0).all() or given[0] < 0):
        raise ValueError(f"bins must be a number, or increasing ages from 0 up, not {bins!r}.")
    tables, groups = [], []
    for group in np.unique(lives.paths.group):
        members = in_group(lives, group)
        edges = given if given.ndim else _age_edges(members, check.whole_number("bins", bins, 1))
        with np.errstate(all="ignore"):
            observed, expected = _by_age(life, members, edges, record.training.reader.censoring)
        columns = {
            "age_from": edges[:-1],
            "age_to": edges[1:],
            "observed": observed.mean(axis=1),
            "expected": expected.mean(axis=1),
            "p_value": _mid_p_value(observed, expected).mean(axis=1),
        }
        tables.append(pd.DataFrame(columns))
        groups += [group] * len(observed)
    table = pd.concat(tables)
    two_sided = 2 * np.minimum(table["p_value"], 1 - table["p_value"])
    table["flagged"] = two_sided < _FALSE_ALARM / len(table)
    return with_groups(record, table, groups)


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
        The probability of as much deviance by period, group or cohort, if the model were right.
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


def check_drift(model: Estimator, *, period: TimeLike | None = None) -> DriftCheck:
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
    result = look_for_drift(
        training, record.fit, period_days(period, training.rows.clock, "period")
    )
    edges = dates_of(result.edges)
    table = pd.DataFrame(
        {
            "start": edges[:-1],
            "end": edges[1:],
            "observed": result.observed,
            "expected": result.expected,
        }
    )
    table["ratio"] = table["observed"] / table["expected"]
    return DriftCheck(table, result.dispersion, result.p_value)
