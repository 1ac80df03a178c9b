"""Observed against expected failures, by age and by calendar period."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammainc

from skrel import _arguments as check
from skrel._inputs import TimeLike
from skrel._typing import Floats
from skrel.data._dates import dates_of
from skrel.data._table import Table
from skrel.data._time import period_days
from skrel.diagnostics._common import (
    in_group,
    last_age,
    some_draws,
    watched_lives,
    with_groups,
)
from skrel.diagnostics._intensity import RepairedFleet, follow_up_dispersion
from skrel.drift._check import ALARM, advice
from skrel.estimators._estimator import Estimator
from skrel.fitted._calendar import look_for_drift
from skrel.fitted._pointwise import log_likelihoods
from skrel.fitted._record import Record, record_of
from skrel.forecast._batches import slices
from skrel.lifetime._exposure import cut_at_ages
from skrel.lifetime._hazard_model import HazardModel, running_sum
from skrel.lifetime._observation import ObservationProcess
from skrel.lifetime._paths import SurvivalData

#: A repaired unit is cut into more pieces, and so gets fewer draws.
_DRAWS, _DRAWS_WITH_REPAIRS = 200, 50
#: A band that is chosen from the data holds at least about so many failures.
_FEWEST = 3
#: The probability that a right model has any row flagged.
_FALSE_ALARM = 0.05


class _Bands(NamedTuple):
    """One group's failures between ``edges``, shaped (band, draw)."""

    group: int
    edges: Floats
    observed: Floats
    expected: Floats


def _age_edges(rows: SurvivalData | Table, bins: int | Floats) -> Floats:
    """The edges given, or ones at the ages of failures, so that bands hold about equal numbers."""
    if not isinstance(bins, int):
        return bins
    weights = rows.count[rows.failed]
    bins = int(min(bins, weights.sum() // _FEWEST))
    inner = np.zeros(0)
    if bins > 1:
        shares = np.arange(1, bins) / bins
        inner = np.quantile(rows.upper[rows.failed], shares, weights=weights, method="inverted_cdf")
    oldest = np.where(rows.failed, rows.upper, rows.lower).max()
    return np.unique([rows.entry.min(), *inner, oldest])


def _exact_failures(rows: SurvivalData | Table, edges: Floats) -> Floats:
    exact = (rows.lower == rows.upper) & (rows.upper > edges[0]) & (rows.upper <= edges[-1])
    band = np.searchsorted(edges[1:-1], rows.upper[exact])
    return np.bincount(band, rows.count[exact], len(edges) - 1).astype(float)


def _recorded_hazards(
    life: HazardModel, lives: SurvivalData, ages: Floats, observation: ObservationProcess
) -> Floats:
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
        parts = log_likelihoods(life, survivors, observation, draws, 1)
        log_survival.append(np.vstack([values for _, values in parts]))
    return np.maximum(-np.diff(np.stack(log_survival, axis=1), axis=1), 0.0)


def _within_intervals(
    life: HazardModel, lives: SurvivalData, edges: Floats, observation: ObservationProcess
) -> tuple[Floats, Floats]:
    """For failures in intervals: the probability of each band, and the hazard expected in it."""
    ages = np.clip([0.0, *edges, np.inf], lives.lower[:, None], lives.upper[:, None])
    steps = np.minimum(_recorded_hazards(life, lives, ages, observation), 1e3)
    steps += 1e-300 * np.diff(ages)[..., None]  # Where the hazard underflows, share by length.
    total = running_sum(steps)
    failing = -np.expm1(-total[:, -1:])
    share = np.exp(steps - total) * -np.expm1(-steps) / failing
    hazard = np.maximum(share - steps * np.exp(-total[:, -1:]) / failing, 0.0)
    return share[:, 1:-1], hazard[:, 1:-1]


def _first_failures(record: Record, bins: int | Floats) -> Iterator[_Bands]:
    life = record.life()
    observation = record.training.reader.observation
    n_draws = len(some_draws(life, _DRAWS))
    lives = watched_lives(record, dated=record.drifts)
    for group in np.unique(lives.paths.group):
        members = in_group(lives, group)
        edges = _age_edges(members, bins)
        observed = np.tile(_exact_failures(members, edges)[:, None], n_draws)
        expected = np.zeros_like(observed)
        for part in slices(len(members.count), len(edges) * n_draws):
            units = members.take(np.r_[part])
            ages = np.clip(edges, units.entry[:, None], units.lower[:, None])
            hazard = _recorded_hazards(life, units, ages, observation)
            expected += np.tensordot(units.count, hazard, 1)
            units = units.take(np.flatnonzero(units.failed & (units.lower < units.upper)))
            if len(units.count):
                share, hazard = _within_intervals(life, units, edges, observation)
                observed += np.tensordot(units.count, share, 1)
                expected += np.tensordot(units.count, hazard, 1)
        yield _Bands(group, edges, observed, expected)


def _repeated_failures(record: Record, bins: int | Floats) -> Iterator[_Bands]:
    """A repaired unit's failure in an interval is shared among the bands by their lengths."""
    fleet = RepairedFleet.as_fitted(record)
    draws = some_draws(fleet.intensities[0].life, _DRAWS_WITH_REPAIRS)
    frailties = fleet.frailties(draws)
    watched = (fleet.table.count > 0) & (fleet.table.exit > fleet.table.unit_entry)
    for group in np.unique(fleet.rows.group[watched]):
        table = fleet.table.take(watched & (fleet.rows.group == group))
        edges = _age_edges(table, bins)
        row, band, lower, upper = cut_at_ages(table.lower, table.exit, edges)
        share = (upper - lower) / (table.exit - table.lower)[row]
        in_intervals = np.bincount(band, table.count[row] * share, len(edges) + 1)[1:-1]
        observed = _exact_failures(table, edges) + in_intervals
        yield _Bands(
            group, edges, observed[:, None], fleet.expected(group, edges, draws, frailties)
        )


def _mid_p_value(observed: Floats, expected: Floats) -> Floats:
    """P(N > observed) + P(N = observed) / 2, for a Poisson count N of the expected mean."""
    at_least = np.where(observed > 0, gammainc(np.maximum(observed, 1e-300), expected), 1.0)
    return np.asarray((at_least + gammainc(observed + 1, expected)) / 2)


def observed_vs_expected(
    model: Estimator, *, bins: int | Sequence[float] | Floats = 8
) -> pd.DataFrame:
    """The failures in each group and band of age, beside what the model expects there.

    The expected number is the hazard that the units accumulated while they were at risk. With
    ``reporting_delay`` or ``hidden_retirement``, both numbers are of the failures on record. A
    repaired unit's hazard is taken at its posterior mean frailty.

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
    record = record_of(model)
    given = np.array(bins, dtype=float)
    if given.ndim and (len(given) < 2 or not (np.diff(given) > 0).all() or given[0] < 0):
        raise ValueError(f"bins must be a number, or increasing ages from 0 up, not {bins!r}.")
    tally = _first_failures if record.training.repair is None else _repeated_failures
    with np.errstate(all="ignore"):
        tallies = list(tally(record, given if given.ndim else check.whole_number("bins", bins, 1)))
    # Failures that come in clusters count as fewer events.
    dispersion = follow_up_dispersion(record)
    tables, groups = [], []
    for group, edges, observed, expected in tallies:
        columns = {
            "age_from": edges[:-1],
            "age_to": edges[1:],
            "observed": observed.mean(axis=1),
            "expected": expected.mean(axis=1),
            "p_value": _mid_p_value(observed / dispersion, expected / dispersion).mean(axis=1),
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
        Each fitted mode is tested, and the worst speaks for all, by Bonferroni's bound.
    period : number or Timedelta, optional
        The length of a period. By default about a sixteenth of the history.
    """
    record = record_of(model)
    days = period_days(period, record.clock, "period")
    results = []
    for mode in record.fits.values():
        results.append(look_for_drift(mode.training, mode.fit, days))
        days = days or float(np.diff(results[0].edges)[-1])
    edges = dates_of(results[0].edges)
    table = pd.DataFrame({"start": edges[:-1], "end": edges[1:]})
    table["observed"] = sum(result.observed for result in results)
    table["expected"] = sum(result.expected for result in results)
    table["ratio"] = table["observed"] / table["expected"]
    worst = min(results, key=lambda result: result.p_value)
    return DriftCheck(table, worst.dispersion, min(len(results) * worst.p_value, 1.0))
