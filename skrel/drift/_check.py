"""Test whether failures vary with the calendar more than a curve of age explains."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import gammaincc, xlogy

from skrel._typing import Floats
from skrel.drift._cells import count_cells
from skrel.drift._history import History
from skrel.lifetime._hazard_model import HazardModel
from skrel.lifetime._observation import ObservationProcess

#: Drift is recommended below this p-value.
ALARM = 0.01
#: The check's default period, in those of a fit with drift.
_POOLED = 4
#: No count is expected to be below this, lest one failure give any deviance.
_LEAST_EXPECTED = 0.02


class Finding(NamedTuple):
    """The fleet's failures in the periods between ``edges``, and the test's result."""

    edges: Floats
    observed: Floats
    expected: Floats
    dispersion: float
    p_value: float


def advice(dispersion: float, p_value: float) -> str:
    """The finding in words."""
    level = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"
    finding = f"(dispersion {dispersion:.1f} times chance, {level})"
    if p_value < ALARM:
        # The dispersion is the whole fleet's by period, and need not be what gave the alarm.
        finding = finding if dispersion > 1.5 else f"(in some groups, cohorts or spells, {level})"
        return (
            f"Failure rates drift with the calendar {finding}. Intervals that go by age alone "
            "will be too narrow: fit with drift=True."
        )
    return f"There is no sign that failure rates move with the calendar {finding}."


def _deviances(observed: Floats, expected: Floats) -> Floats:
    return np.asarray(2 * (xlogy(observed, observed / expected) - observed + expected))


@cache
def _null_moments() -> tuple[Floats, Floats, Floats]:
    """The mean and the variance of a Poisson count's deviance, by the log of its mean."""
    means = np.geomspace(_LEAST_EXPECTED, 60, 30)
    counts = np.arange(140.0)[:, None]
    mass = stats.poisson.pmf(counts, means)
    deviance = _deviances(counts, means)
    mean = (mass * deviance).sum(axis=0)
    return np.log(means), mean, (mass * deviance**2).sum(axis=0) - mean**2


def _test(observed: Floats, expected: Floats) -> tuple[float, float]:
    """The deviance over its null mean, and its p-value by a gamma with the same moments."""
    some = (expected > 0) | (observed > 0)
    expected = np.maximum(expected[some], _LEAST_EXPECTED)
    log_means, *moments = _null_moments()
    mean, variance = (np.interp(np.log(expected), log_means, m).sum() for m in moments)
    deviance = _deviances(observed[some], expected).sum()
    return float(deviance / mean), float(gammaincc(mean**2 / variance, deviance * mean / variance))


def find_drift(
    history: History, life: HazardModel, observation: ObservationProcess, period: float | None
) -> Finding:
    """Compare by period for the fleet and for each group, in quarters of the span, and by cohort.

    ``life`` has one draw. Its own error is left out by scaling it to each group's failures.
    The five p-values are combined by Bonferroni's bound.
    """
    wanted = history.period * min(_POOLED, max(1, round(history.span / history.period / 16)))
    grid = history.grid(period or wanted)
    cells = count_cells(history, grid, life, observation, effort=0.5, by_age=False)
    # The first axis holds the observed and then the expected failures.
    counts = np.zeros((2, cells.group.max() + 1, grid.calendar.n_periods, grid.n_cohorts))
    for table, values in zip(counts, (cells.observed, cells.expected), strict=True):
        np.add.at(table, (cells.group, cells.period, cells.cohort), values)
    observed, expected = counts.sum(axis=(2, 3), keepdims=True)
    counts[1] *= (observed + 1) / (expected + 1)
    fleet = counts.sum(axis=(1, 3))
    groups = counts.sum(axis=3)
    quarters = np.add.reduceat(groups, np.unique(np.arange(4) * fleet.shape[1] // 4), axis=2)
    views = [fleet, groups, quarters.sum(axis=1), quarters, counts.sum(axis=(1, 2))]
    dispersions, p_values = zip(*(_test(*view) for view in views), strict=True)
    p_value = min(len(views) * min(p_values), 1.0)
    return Finding(grid.edges, fleet[0], fleet[1], dispersions[0], p_value)
