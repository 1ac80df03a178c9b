import re

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import exponential_quantile, known, slow, within_error
from scipy import stats

from skrel import HierWeibull
from skrel.io import from_claims
from skrel.model_selection import backtest, rolling_backtest
from skrel.preprocessing import DatesToAges
from skrel.simulation import Design, coverage_study, simulate_fleet

OBSERVED = pd.DataFrame(
    {
        "entry": [5.0, 5, 2, 2, 0],
        "duration": [5.5, 7.0, 3.5, 5, 3],
        "event": [1, 1, 0, 0, 0],
        "count": [3, 9, 10, 20, 8],
        "site": list("aabbb"),
    }
)
P = -np.expm1(-0.1)


@pytest.fixture(scope="module")
def model():
    return known(HierWeibull(), OBSERVED, quantile=exponential_quantile(0.1), sigma=1)


def test_the_updated_risk_set_loses_failures_and_withdrawals(model):
    result = backtest(model, OBSERVED, [1, 2, 3], level=0.8)
    table, counts = result.periods, stats.binom([50, 47, 28], P)
    assert table[["at_risk", "observed"]].T.to_numpy().tolist() == [[50, 47, 28], [3, 9, 0]]
    np.testing.assert_allclose(table[["lower", "upper"]].T, counts.interval(0.8))
    np.testing.assert_allclose(table["log_score"], counts.logpmf([3, 9, 0]))
    assert table["covered"].tolist() == [True, False, False]
    assert table["interval_score"].tolist() == pytest.approx(
        [7 - 2, 7 - 2 + 10 * 2, 5 - 1 + 10 * 1]
    )
    assert result.totals[["mean", "observed"]].iloc[0].tolist() == pytest.approx([125 * P, 12])
    assert result.summary()["coverage"] == pytest.approx(1 / 3)


def test_the_frozen_risk_set_is_the_forecast_made_at_the_freeze(model):
    table = backtest(model, OBSERVED, [1, 2, 3], risk_set="frozen", by="site").periods
    forecast = model.predict_interval(
        [1, 2, 3], OBSERVED.assign(duration=OBSERVED["entry"], event=0), by="site", cumulative=False
    )
    pd.testing.assert_frame_equal(table[list(forecast)], forecast)
    assert table["observed"].tolist() == [3, 9, 0, 0, 0, 0]


def test_a_dated_table_with_future_shipments_can_be_backtested():
    sales = pd.DataFrame(
        {
            "start_date": ["2020-01-01"] * 3 + ["2022-01-01"],
            "failure_date": ["2020-02-01", "2021-01-20", None, None],
        }
    )
    now, later = (
        DatesToAges(freeze_date=date).fit_transform(sales) for date in ("2020-12-31", "2021-03-01")
    )
    table = backtest(
        known(HierWeibull(time_unit="day"), now, quantile=99, sigma=1), later, [30, 60]
    ).periods
    assert table[["at_risk", "observed"]].to_numpy().tolist() == [[2, 1], [1, 0]]


def test_failures_past_the_age_limit_are_not_counted(model):
    assert backtest(model, OBSERVED.assign(age_limit=6.0), [1, 2, 3]).periods[
        "observed"
    ].tolist() == [3, 0, 0]


def test_a_count_far_outside_the_forecast_still_has_a_log_score(model):
    observed = pd.DataFrame({"entry": 0.0, "duration": [1.0], "event": 0, "count": 10_000})
    assert backtest(model, observed, 1).periods["log_score"][0] == pytest.approx(-10_000 * P)


def test_a_backtest_needs_ages_at_the_freeze_and_enough_follow_up(model):
    with pytest.raises(ValueError, match="age at the freeze"):
        backtest(model, OBSERVED.drop(columns="entry"), [1])
    with pytest.raises(ValueError, match="no unit in observed was followed past 3"):
        backtest(model, OBSERVED, [4])


def days(number):
    return pd.Timestamp("2023-01-01") + pd.to_timedelta(number, "D")


@pytest.fixture(scope="module")
def late():
    """Simulated claims within 200 days' cover, a model frozen on day 600, and a table of 660."""
    rng = np.random.default_rng(0)
    sold = rng.integers(0, 600, 30_000)
    life = np.ceil(rng.exponential(1000, len(sold)))
    reported = sold + life + rng.integers(0, 61, len(sold))
    sales = pd.DataFrame({"unit": range(len(sold)), "start_date": days(sold)})
    claims = sales[["unit"]].assign(failure_date=days(sold + life), report_date=days(reported))
    now, later = (
        from_claims(
            sales, claims[(life <= 200) & (reported <= day)], freeze_date=days(day), age_limit=200
        )
        for day in (600, 660)
    )
    estimator = HierWeibull(time_unit="day", reporting_delay="report_date")
    model = known(estimator, now, quantile=exponential_quantile(0.001), sigma=1)
    return model, later, (sold + life)[life <= 200], reported[life <= 200]


def test_reports_count_when_they_arrive_even_from_units_out_of_cover(late):
    model, later, _, reported = late
    table = backtest(model, later, [20, 60], count="reports").periods
    assert table["observed"].tolist() == np.histogram(reported, [600.5, 620.5, 660.5])[0].tolist()
    forecast = model.predict_interval([20, 60], count="reports", cumulative=False)
    np.testing.assert_allclose(table["mean"], forecast["mean"], rtol=1e-3)
    assert within_error(table["mean"], table["observed"], np.sqrt(table["mean"]))
    with pytest.raises(ValueError, match="report_date"):
        backtest(model, later.drop(columns="report_date"), 60, count="reports")
    with pytest.raises(ValueError, match="Leave risk_set out"):
        backtest(model, later, 60, risk_set="updated")


def test_a_delay_that_is_given_sees_only_the_reports_in_by_the_freeze(late):
    _, later, _, reported = late
    delay = stats.uniform(0, 60)
    estimator = HierWeibull(time_unit="day", reporting_delay=delay, freeze_date=days(600))
    model = known(estimator, later, quantile=exponential_quantile(0.001), sigma=1)
    assert f"{(reported <= 600).sum():,} failed" in str(model)
    observed = backtest(model, later, 60, count="reports").periods["observed"]
    assert observed[0] == ((reported > 600) & (reported <= 660)).sum()


@pytest.mark.parametrize(("cumulative", "start"), [(True, 600), (False, 630)])
def test_the_warning_gives_the_share_of_the_last_period_that_is_reported(late, cumulative, start):
    model, later, failed, reported = late
    with pytest.warns(UserWarning, match="have been reported") as warned:
        backtest(model, later, [30, 60], cumulative=cumulative)
    share = int(re.search(r"only (\d+)%", str(warned[0].message))[1]) / 100
    arrived = reported[(failed > start) & (failed <= 660)] <= 660
    assert within_error(share, arrived.mean(), stats.sem(arrived))


@pytest.fixture(scope="module")
def dated():
    return simulate_fleet(
        3, 14, quantile=(1, 2), age=(2, 8), freeze_date="2020-01-01", random_state=0
    ).data


def rolled(table, **options):
    return rolling_backtest(
        HierWeibull(time_unit="year", random_state=0),
        table,
        ["2017-01-01", "2018-01-01"],
        [0.5, 1],
        risk_set="frozen",
        **options,
    ).periods


def test_nothing_after_a_freeze_date_reaches_its_forecast(dated):
    later = (dated["exit_date"] > "2017-01-01") & (dated["event"] == 1)
    extension = (pd.Timestamp("2020-01-01") - dated["exit_date"]) / pd.Timedelta(days=365.25)
    survived = dated.assign(
        event=dated["event"] * ~later,
        duration=dated["duration"] + later * extension,
        exit_date=dated["exit_date"].mask(later, pd.Timestamp("2020-01-01")),
    )
    one, other = rolled(dated), rolled(survived[survived["entry_date"] <= "2017-01-01"])
    assert (
        one["observed"][:2].sum()
        == (
            later & (dated["exit_date"] <= "2018-01-01") & (dated["entry_date"] <= "2017-01-01")
        ).sum()
        > 0
    )
    assert other["observed"].sum() == 0
    # The two fits' ages differ by the rounding of dates, so they agree to Monte Carlo error.
    np.testing.assert_allclose(
        one[["at_risk", "mean"]][:2],
        other[["at_risk", "mean"]][:2],
        rtol=4 * np.sqrt(2 * 0.3 / 2000),
    )
    assert one["at_risk"][2] != other["at_risk"][2]


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@slow
def test_a_local_dask_cluster_gives_the_same_results(dated):
    from distributed import Client, LocalCluster

    design = Design(n_groups=3, expected_failures=12)
    expected = rolled(dated), coverage_study(design, 2)
    settings = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            **settings,
        ) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        results = rolled(dated, n_jobs=2), coverage_study(design, 2, n_jobs=2)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 2
    for result, serial in zip(results, expected, strict=True):
        pd.testing.assert_frame_equal(result, serial)
