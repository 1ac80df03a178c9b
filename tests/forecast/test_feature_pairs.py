"""Where features meet: each case against the value that a plainer calculation gives."""

import numpy as np
import pandas as pd
import pytest
from helpers import Lifetime, exponential_quantile, known
from scipy import integrate, stats
from sklearn.preprocessing import FunctionTransformer

import skrel
from skrel import HierWeibull
from skrel.diagnostics import nonparametric_estimate
from skrel.forecast._expected import FirstFailures
from skrel.io import from_nevada
from skrel.model_selection import backtest, compare
from skrel.preprocessing import DatesToAges

NOW = pd.Timestamp("2024-12-31")
TABLE = pd.DataFrame(
    {"duration": [2.0, 5.0, 7.0, 9.0], "event": [1, 1, 0, 0], "count": [1, 2, 5, 9]}
)
LIFE, PARAMETERS = Lifetime("weibull", 7.5, 1 / 3), {"quantile": 7.5, "sigma": 1 / 3}
COHORT = pd.DataFrame({"duration": [3.0], "count": [1000]})


def days(values):
    return pd.to_timedelta(values, "D")


@pytest.fixture(scope="module")
def warranty():
    """Contracts of 300 days with reports up to 120 days late, as they turned out."""
    rng = np.random.default_rng(0)
    start = NOW - days(rng.integers(5, 700, 1500))
    failure = start + days(np.ceil(900 * rng.weibull(1.5, 1500)))
    dates = {"start_date": start, "failure_date": failure, "end_date": start + days(300)}
    return pd.DataFrame(dates | {"report": failure + days(rng.integers(0, 120, 1500))})


def late_model(table, delay="report", **settings):
    estimator = HierWeibull(time_unit="day", reporting_delay=delay, **settings)
    return known(estimator, table, quantile=125, sigma=1 / 1.5)


def as_known(books):
    seen = books.assign(failure_date=books["failure_date"].where(books["report"] <= NOW))
    return DatesToAges(freeze_date=NOW).fit_transform(seen)


def in_hindsight(books):
    return DatesToAges(freeze_date=NOW + days(500)).fit_transform(books)


def test_a_backtest_forecasts_from_what_had_been_reported(warranty):
    model = late_model(as_known(warranty))
    judged = backtest(model, in_hindsight(warranty), [100], risk_set="frozen").periods
    forecast = model.predict_interval(100)
    pd.testing.assert_frame_equal(judged[list(forecast)], forecast, rtol=1e-4)
    covered = warranty["failure_date"] <= warranty["end_date"]
    coming = warranty["failure_date"].between(NOW + days(1), NOW + days(100))
    assert judged["observed"].item() == (covered & coming).sum()
    with pytest.warns(UserWarning, match="have been reported, so its counts run low"):
        backtest(model, in_hindsight(warranty), [290], risk_set="frozen")


def test_without_report_dates_a_backtest_knows_who_was_working(warranty):
    table, later = as_known(warranty), in_hindsight(warranty)
    late, plain = (
        backtest(late_model(table, delay), later, [100], risk_set="frozen").periods
        for delay in (stats.uniform(0, 120), None)
    )
    pd.testing.assert_frame_equal(late, plain)


@pytest.mark.parametrize("count", ["reports", "backlog"])
def test_every_way_to_the_fleet_keeps_its_pending_reports(warranty, count):
    model, frozen = (
        late_model(as_known(warranty)),
        late_model(in_hindsight(warranty), freeze_date=NOW),
    )
    right = model.predict_interval(30, count=count)
    for other, X in (model, model.fleet_), (frozen, None), (frozen, frozen.fleet_):
        pd.testing.assert_frame_equal(other.predict_interval(30, X, count=count), right, rtol=1e-3)
    working = model.fleet_.query("in_service")
    assert model.predict_interval(30, working, count=count)["mean"].item() < right["mean"].item()


def test_monthly_returns_are_counted_in_their_own_months():
    months = pd.period_range("2022-01", "2022-08", freq="M").astype(str)
    returns = {m: [k + 1 if k >= c else None for c in range(2)] for k, m in enumerate(months)}
    table = from_nevada(
        pd.DataFrame({"month": months[:2], "shipped": 1000} | returns), ship_at="start"
    )
    for origin in 2, 4:
        estimator = HierWeibull(
            time_unit="month", freeze_date=pd.Period(months[origin - 1]).end_time.date()
        )
        model = known(estimator, table, quantile=20, sigma=1)
        for horizon in [1, 2, 3], pd.period_range(months[origin], periods=3, freq="M"):
            assert list(backtest(model, table, horizon).periods["observed"]) == [
                2 * (origin + k) for k in (1, 2, 3)
            ]


def test_scores_with_hidden_retirement_are_whole_likelihoods():
    retirement = stats.expon(scale=3)
    model = known(HierWeibull(hidden_retirement=retirement), TABLE, **PARAMETERS)

    def recorded(age):
        return LIFE.pdf(age) * retirement.sf(age)

    silent = [1 - integrate.quad(recorded, 0, age)[0] for age in (7, 9)]
    right = TABLE["count"] @ np.log([recorded(2), recorded(5), *silent])
    assert model.score(TABLE) * 17 == pytest.approx(right, rel=1e-5)
    plain = known(HierWeibull(), TABLE, **PARAMETERS)
    assert compare({"retiring": model, "plain": plain}).loc[
        "retiring", "elpd_loo"
    ] == pytest.approx(right, rel=1e-5)
    with pytest.raises(ValueError, match="same reporting_delay"):
        compare([plain, known(HierWeibull(reporting_delay=retirement), TABLE, **PARAMETERS)])


@pytest.mark.parametrize(
    ("retirement", "horizon"),
    [(stats.uniform(9.9, 0.2), 10), (stats.uniform(9.9, 1e-6), 20), (stats.expon(scale=5), 1e5)],
)
def test_retirement_is_integrated_finely_however_sharp_or_far(retirement, horizon):
    def density(age):
        return LIFE.pdf(age) * retirement.sf(age) / LIFE.sf(3) / retirement.sf(3)

    right = integrate.quad(density, 3, min(3 + horizon, 90), points=[9.9, 9.900001, 10.1])[0]
    forecast = known(HierWeibull(), TABLE, **PARAMETERS).predict_interval(
        horizon, COHORT, retirement=retirement
    )
    assert forecast["mean"].item() == pytest.approx(1000 * right, rel=1e-3)


def test_a_short_delay_leaves_its_backlog():
    model = known(HierWeibull(reporting_delay=stats.uniform(0, 2e-3)), TABLE, **PARAMETERS)
    backlog = model.predict_interval(10, COHORT, count="backlog")["mean"].item()
    assert backlog == pytest.approx(1000 * LIFE.pdf(13) / LIFE.sf(3) * 1e-3, rel=2e-3)


def test_a_count_near_the_most_that_will_fail_is_timed_on_few_cells(monkeypatch):
    widths, of = [], FirstFailures.of
    monkeypatch.setattr(FirstFailures, "of", lambda c, f: widths.append(c.width) or of(c, f))
    rate = 0.02
    model = known(HierWeibull(), TABLE, quantile=exponential_quantile(rate), sigma=1)
    times = model.predict_time_to_count(160, COHORT, retirement=stats.expon(scale=10)).iloc[0]
    chance = rate / 0.12 * -np.expm1(-0.12 * times["median"])
    assert stats.binom.sf(159, 1000, chance) == pytest.approx(0.5, abs=2e-3)
    assert times["upper"] == np.inf
    assert max(widths) < 200


def test_a_time_to_a_count_is_a_quantile_beside_an_age_limit():
    model = known(HierWeibull(), TABLE, quantile=1, sigma=1)
    fleet = pd.DataFrame({"duration": [0.0], "count": [15], "age_limit": [4]})
    time = model.predict_time_to_count(5, fleet, level=0.8)["lower"].item()
    assert stats.binom.sf(4, 15, 1 - 0.95**time) == pytest.approx(0.1, abs=1e-4)


@pytest.mark.parametrize("old_and_prompt", [0, 1])
def test_one_old_and_late_report_does_not_outweigh_thirty_prompt_ones(old_and_prompt):
    """A failure every two days, reported after four, leaves a Poisson backlog with mean 2."""
    ago = np.array([200, *[150] * old_and_prompt, *range(10, 70, 2)])
    report = NOW - days(ago - np.append(90, np.full(len(ago) - 1, 4)))
    failures = pd.DataFrame({"duration": 365 - ago, "event": 1, "count": 1, "report": report})
    table = pd.concat([failures, pd.DataFrame([{"duration": 365, "event": 0, "count": 2000}])])
    table["entry_date"] = NOW - days(365)
    estimator = HierWeibull(time_unit="day", reporting_delay="report", random_state=0)
    backlog = estimator.fit(table).predict_interval(0, count="backlog").iloc[0]
    assert backlog["lower"] <= 2 <= backlog["upper"]
    assert backlog["mean"] < stats.poisson(2).ppf(0.975)


def test_kaplan_meier_bridges_a_gap_in_the_risk_set():
    table = pd.DataFrame(
        {
            "entry": [0, 0, 5, 5, 5, 5],
            "duration": [1, 3, 6, 7, 8, 9],
            "event": [1, 0, 1, 0, 1, 0],
            "count": [1, 3, 2, 2, 1, 3],
        }
    )
    model, survival = known(HierWeibull(), table, **PARAMETERS), np.cumprod([3 / 4, 6 / 8, 3 / 4])
    np.testing.assert_allclose(nonparametric_estimate(model, adjust=False)["cdf"], 1 - survival)
    survival[1:] *= LIFE.sf(5) / LIFE.sf(3)
    np.testing.assert_allclose(nonparametric_estimate(model)["cdf"], 1 - survival)


def piped(function):
    table = TABLE.drop(columns="count")
    step = FunctionTransformer(function).fit(table)
    return skrel.make_pipeline(step, known(HierWeibull(), table, **PARAMETERS))


def test_a_step_that_sorts_or_drops_rows_keeps_each_with_its_columns():
    fleet = pd.DataFrame({"duration": [9.0, 0.0, 4.0], "count": [1000, 1, 30]}, index=list("xxy"))
    chances = 1 - LIFE.sf(fleet["duration"] + 1) / LIFE.sf(fleet["duration"])
    pipeline = piped(lambda table: table.sort_values("duration"))
    assert pipeline.predict_interval(1, fleet)["mean"].item() == pytest.approx(
        chances @ fleet["count"]
    )
    np.testing.assert_allclose(pipeline.predict_failure_probability(fleet, horizon=1), chances)
    np.testing.assert_allclose(pipeline.predict(fleet), pipeline[-1].predict(fleet))
    young = piped(lambda table: table.query("duration < 5"))
    assert young.predict_interval(1, fleet)["mean"].item() == pytest.approx(chances[1:] @ [1, 30])
    renumbered = piped(lambda table: table.reset_index(drop=True))
    np.testing.assert_allclose(renumbered.predict_failure_probability(fleet, horizon=1), chances)
    with pytest.raises(ValueError, match="moves or drops rows"):
        piped(lambda table: table.sort_values("duration", ignore_index=True)).predict_interval(
            1, fleet
        )
    with pytest.raises(ValueError, match="Pass only the rows that it keeps"):
        young.predict_failure_probability(fleet, horizon=1)
    np.testing.assert_allclose(young.predict_failure_probability(fleet[1:], horizon=1), chances[1:])
