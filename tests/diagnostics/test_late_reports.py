"""The checks of a life when reports come late or units retire unseen, on simulated fleets."""

import numpy as np
import pandas as pd
import pytest
from helpers import known, within_error
from matplotlib.figure import Figure
from scipy import integrate, stats

from skrel import HierWeibull
from skrel.diagnostics import nonparametric_estimate, observed_vs_expected
from skrel.plotting import plot_probability

LIFE = stats.weibull_min(2, scale=10)
DELAY = stats.expon(scale=3)
RETIREMENT = stats.weibull_min(1.5, scale=12)
NOW = pd.Timestamp("2024-01-01")


def true_model(table, **arguments):
    estimator = HierWeibull(time_unit="day", freeze_date=NOW, **arguments)
    return known(estimator, table, quantile=LIFE.ppf(0.05), sigma=0.5)


def fleet(size, seed, *, retiring=False, in_intervals=False):
    """Units of 4 to 16 days, of which a failure is on record only once it has been reported."""
    rng = np.random.default_rng(seed)
    age = rng.integers(4, 17, size).astype(float)
    life = LIFE.rvs(size, rng)
    failed = life + DELAY.rvs(size, rng) <= age
    if retiring:
        failed &= life < RETIREMENT.rvs(size, rng)
    lower, upper = (np.floor(life), np.ceil(life)) if in_intervals else (life, life)
    table = {"lower": np.where(failed, lower, age), "upper": np.where(failed, upper, np.nan)}
    return pd.DataFrame(table).assign(entry_date=NOW - pd.to_timedelta(age, "D"))


@pytest.mark.parametrize(
    ("retiring", "in_intervals"), [(False, False), (False, True), (True, False)]
)
def test_the_estimate_finds_the_true_cdf_and_the_residuals_no_fault(retiring, in_intervals):
    table = fleet(4000, 0, retiring=retiring, in_intervals=in_intervals)
    hidden = {"reporting_delay": DELAY, "hidden_retirement": RETIREMENT if retiring else None}
    model = true_model(table, **hidden)
    ages = np.array([4, 7, 10])
    estimate = nonparametric_estimate(model).set_index("age").asof(ages)
    # The reports by an age are about Poisson, so the relative error is about 1 / sqrt(reports).
    reports = (table["upper"].to_numpy()[:, None] <= ages).sum(axis=0)
    error = LIFE.cdf(ages) / np.sqrt(reports)
    assert within_error(estimate["cdf"], LIFE.cdf(ages), error)
    band = (estimate["upper"] - estimate["lower"]) / (2 * 1.96)
    assert ((error / 2 < band) & (band < 1.5 * error)).all()
    assert not observed_vs_expected(model)["flagged"].any()

    at_face_value = true_model(table)
    estimate = nonparametric_estimate(at_face_value).set_index("age").asof(ages)
    assert not within_error(estimate["cdf"], LIFE.cdf(ages), error)
    assert observed_vs_expected(at_face_value)["flagged"].any()


def test_the_expected_reports_are_minus_the_log_probability_of_none():
    table = pd.DataFrame({"duration": [5.0, 12], "event": [1, 0], "count": [3, 10]})
    table["entry_date"] = NOW - pd.Timedelta(days=12)
    result = observed_vs_expected(true_model(table, reporting_delay=DELAY), bins=[0, 8, 12])

    def up_to(age):
        return -np.log1p(-integrate.quad(lambda t: LIFE.pdf(t) * DELAY.cdf(12 - t), 0, age)[0])

    expected = [3 * up_to(5) + 10 * up_to(8), 10 * (up_to(12) - up_to(8))]
    np.testing.assert_allclose(result["expected"], expected, rtol=1e-3)


def test_the_probability_plot_draws_the_corrected_estimate():
    model = true_model(fleet(300, 1), reporting_delay=DELAY)
    ax = plot_probability(model, ax=Figure().subplots())
    estimate = nonparametric_estimate(model, level=0.9)
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), estimate["cdf"])
