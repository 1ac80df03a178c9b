"""The reporting triangle and its plot, on simulated reports with a known delay."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

from skrel import HierWeibull
from skrel.diagnostics import reporting_triangle
from skrel.io import from_claims
from skrel.plotting import plot_reporting_delay

ORIGIN = pd.Timestamp("2023-01-01")
MEANS = {"home": 6, "export": 40}


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(0), 8000
    sales = pd.DataFrame({"unit": range(n), "start_date": ORIGIN})
    sales["group"] = rng.choice(list(MEANS), n)
    failed = rng.exponential(1500, n).clip(max=999)
    reported = failed + rng.exponential(sales["group"].map(MEANS))
    dates = (ORIGIN + pd.to_timedelta(np.ceil(days), "D") for days in (failed, reported))
    claims = sales[["unit"]].assign(failure_date=next(dates), report_date=next(dates))
    return from_claims(sales, claims[reported <= 546], freeze_date="2024-06-30")


def fit(table, delay):
    return HierWeibull(time_unit="day", reporting_delay=delay, random_state=0).fit(table)


@pytest.fixture(scope="module")
def model(table):
    return fit(table, "report_date")


def is_chance(triangle):
    """Pearson's test, with each group's period as one multinomial."""
    cells = triangle[triangle["expected"] > 3]
    statistic = ((cells["observed"] - cells["expected"]) ** 2 / cells["expected"]).sum()
    freedom = len(cells) - cells.groupby(list(cells.columns[:-5])).ngroups
    return stats.chi2.sf(statistic, freedom) > 1e-3


def test_the_triangle_counts_the_reports_and_the_fitted_delay_expects_them(table, model):
    triangle = reporting_triangle(model, period="month")
    claims = table[table["event"] == 1]
    delay = (claims["report_date"] - claims["exit_date"]).dt.days
    month = claims["exit_date"].dt.to_period("M").dt.start_time
    for cell in triangle.itertuples():
        same = (claims["group"] == cell.group) & (month == cell.period)
        assert cell.observed == (same & delay.between(cell.shortest, cell.longest)).sum()
    totals = triangle.groupby(["group", "period"])[["observed", "expected"]].sum()
    np.testing.assert_allclose(totals["expected"], totals["observed"])
    assert totals["observed"].sum() == len(claims)
    assert is_chance(triangle)


@pytest.mark.filterwarnings("ignore::skrel.exceptions.DriftWarning")
def test_a_given_delay_fits_only_the_group_that_has_it(table):
    home = fit(table[table["group"] == "home"], stats.expon(scale=6))
    assert is_chance(reporting_triangle(home))
    assert not is_chance(reporting_triangle(fit(table, stats.expon(scale=6))))
    with pytest.raises(ValueError, match="one delay for all"):
        plot_reporting_delay(home, group="home", ax=Figure().subplots())


def test_the_plot_draws_the_shares_of_the_triangle(model):
    ax = plot_reporting_delay(model, group="export", period="quarter", ax=Figure().subplots())
    cells = reporting_triangle(model, period="quarter").query("group == 'export'")
    total = cells.groupby("period")["observed"].sum()
    quickest = cells[cells["shortest"] == 0].set_index("period")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), quickest["expected"] / total)
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], quickest["observed"] / total)


def test_a_model_without_a_delay_has_no_triangle(table):
    with pytest.raises(ValueError, match="reporting_delay='report_date'"):
        reporting_triangle(fit(table[["duration", "event"]], None))
