"""Observed and expected failures by period, against sums over short steps of time."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skrel import HierWeibull
from skrel.drift._cells import count_cells
from skrel.drift._history import History
from skrel.io import from_claims
from skrel.lifetime._hazard_model import HazardModel
from skrel.lifetime._observation import ObservationProcess
from skrel.lifetime._paths import Clocks, Episodes, Paths, SurvivalData

NOW = 20_000.0
DELAY = stats.uniform(0, 60)


class RisingRate(HazardModel):
    """A cumulative intensity of (age / 50)^2, so that a unit fails many times."""

    def hazards(self, paths, ages):
        return lambda draws: np.diff((ages / 50) ** 2)[..., None]

    def log_failure(self, paths, lower, upper):
        raise NotImplementedError


def repaired_lives(rows):
    """From rows of (age now, entry, lower, upper, count), with ages in days."""
    age, entry, lower, upper, count = np.array(rows, dtype=float).T
    size = len(rows)
    episodes = Episodes(np.arange(size + 1), 0 * age, np.zeros((size, 0)), NOW - age, np.ones(size))
    clocks = Clocks(
        lag=age - np.where(np.isfinite(upper), upper, lower),
        use_rate=np.ones(size),
        reporter=np.zeros(size, int),
    )
    paths = Paths(np.zeros(size, dtype=int), episodes)
    return SurvivalData(paths, entry, lower, upper, count, clocks, repeats=True)


def by_period(rows, period):
    history = History(repaired_lives(rows), NOW, period)
    life = RisingRate((np.zeros((1, 1)),))
    grid = history.grid(history.period)
    cells = count_cells(
        history, grid, life, ObservationProcess(delay=DELAY), effort=1, by_age=False
    )
    return np.bincount(cells.period, cells.observed), np.bincount(cells.period, cells.expected)


def reported_rate(age_now, lower, upper):
    """h(t) G(now - t) for a unit of ``age_now``, summed in the 20 periods of 10 days up to now."""
    ago = np.arange(200, 0, -0.01) - 0.005
    age = age_now - ago
    rate = 2 * age / 50**2 * DELAY.cdf(ago) * (age > lower) * (age < upper)
    return 0.01 * rate.reshape(20, -1).sum(axis=1)


def test_a_repaired_units_exposure_is_thinned_by_the_delay_and_a_failure_ends_nothing():
    stretches = [(200, 0, 200, np.inf, 3.0), (150, 0, 120, np.inf, 0.5)]
    failures = [(200, 35, 35, 35, 1), (200, 120, 120, 180, 2)]
    observed, expected = by_period(stretches + failures, 10.0)
    right = 3 * reported_rate(200, 0, 200) + 0.5 * reported_rate(150, 0, 120)
    # Within a period, the share reported is averaged over time and not over the intensity.
    np.testing.assert_allclose(expected, right, rtol=0.01)
    interval = reported_rate(200, 120, 180)
    right = 2 * interval / interval.sum() + (np.arange(20) == 3)
    np.testing.assert_allclose(observed, right, rtol=0.01, atol=1e-12)


def test_repeats_that_are_logged_once_a_month_get_periods_of_a_month():
    failures = [(360, age, age, age, 10) for age in range(30, 361, 30)]
    history = History(repaired_lives([(360, 0, 360, np.inf, 50), *failures]), NOW)
    assert history.period == pytest.approx(365.25 / 12)


@pytest.mark.parametrize("period", [None, 7])
def test_drift_is_refused_when_every_unit_entered_on_the_freeze_date(period):
    sales = pd.DataFrame({"unit": range(50), "start_date": "2023-06-30"})
    claims = pd.DataFrame({"unit": [3, 4], "failure_date": "2023-06-30"})
    table = from_claims(sales, claims, freeze_date="2023-06-30")
    with pytest.raises(ValueError, match=r"span no time.*drift=False"):
        HierWeibull(time_unit="day", drift=True, drift_period=period).fit(table)
