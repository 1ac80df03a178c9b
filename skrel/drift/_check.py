"""Test whether failures vary with the calendar more than a curve of age explains."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import gammaincc, xlogy

from skrel._typing import Floats
from skrel.drift._cells import count_cells
from skrel.drift._history import History
from skrel.lifetime._censoring import Censoring
from skrel.lifetime._life import Life

#: Drift is recommended below this p-value.
ALARM = 0.01
#: The check's default period, in those of a fit with drift.
_POOLED = 4


class Finding(NamedTuple):
    """The fleet's failures in the periods between ``edges``, and the test's result."""

    edges: Floats
    observed: Floats
    expected: Floats
    dispersion: float
    p_value: float


def advice(dispersion: float, p_value: float) -> str:
    """The finding in words."""
    chance = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"
    finding = f"(dispersion {dispersion:.1f} times chance, {chance})"
    if p_value < ALARM:
        # The dispersion is the whole fleet's by period, and need not be what gave the alarm.
        finding = finding if dispersion > 1.5 else f"(in some groups, cohorts or spells, {chance})"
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
    means, counts = np.geomspace(0.02, 60, 30), np.arange(140.0)[:, None]
    mass, deviance = stats.poisson.pmf(counts, means), _deviances(counts, means)
    first = (mass * deviance).sum(axis=0)
    return np.log(means), first, (mass * deviance**2).sum(axis=0) - first**2


def _test(observed: Floats, expected: Floats) -> tuple[float, float]:
    """The deviance over its mean under chance, and its p-value by a gamma with the same moments."""
    some = (expected > 0) | (observed > 0)
    expected, (log_means, *moments) = np.maximum(expected[some], 0.02), _null_moments()
    mean, variance = (np.interp(np.log(expected), log_means, m).sum() for m in moments)
    deviance = _deviances(observed[some], expected).sum()
    return float(deviance / mean), float(gammaincc(mean**2 / variance, deviance * mean / variance))


def find_drift(history: History, life: Life, censoring: Censoring, period: float | None) -> Finding:
    """Compare by period for the fleet and for each group, in long spells, and by cohort.

    ``life`` has one draw. Its own error is left out by scaling it to each group's failures.
    """
    wanted = history.period * min(_POOLED, max(1, round(history.span / history.period / 16)))
    grid = history.grid(period or wanted)
    cells = count_cells(history, grid, life, censoring, effort=0.5, by_age=False)
    counts = np.zeros((2, cells.group.max() + 1, len(grid.edges) - 1, len(grid.cohorts) + 1))
    for own, values in zip(counts, (cells.observed, cells.expected), strict=True):
        np.add.at(own, cells[:3], values)
    totals = counts.sum(axis=(2, 3), keepdims=True)
    counts[1] *= (totals[0] + 1) / (totals[1] + 1)
    by_group, fleet = counts.sum(axis=3), counts.sum(axis=(1, 3))
    spells = np.add.reduceat(by_group, np.unique(np.arange(4) * fleet.shape[1] // 4), axis=2)
    views = [fleet, by_group, spells.sum(axis=1), spells, counts.sum(axis=(1, 2))]
    tests = [_test(*view) for view in views]
    p_value = min(len(tests) * min(p for _, p in tests), 1.0)
    return Finding(grid.edges, fleet[0], fleet[1], tests[0][0], p_value)
