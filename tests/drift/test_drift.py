"""The calendar model: its algebra, its counts, its futures, and whole fits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import (
    FEW_DEFECTS,
    WIDEST_WITH_DRIFT,
    Lifetime,
    exponential_quantile,
    known,
    real_path,
    recovers,
    slow,
    within_error,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from scoreboard import one_origin, read_fleet

import skrel
from skrel import CumulativeDamage, HierGLFP, HierWeibull, PropHazards
from skrel.diagnostics import check_drift
from skrel.drift import _grid, _joint
from skrel.drift._gaussian import Posterior, Site
from skrel.drift._linearisation import shifted_curve
from skrel.drift._record import Drift
from skrel.drift._terms import TERMS, Columns
from skrel.exceptions import DriftWarning
from skrel.fitted._record import fitted
from skrel.io import from_nevada, from_shipments
from skrel.lifetime._calendar import Calendar
from skrel.model_selection import backtest
from skrel.plotting import plot_backtest, plot_drift
from skrel.simulation import simulate_drifting_fleet

DAYS = {"time_unit": "day", "random_state": 0}
FREEZE = pd.Timestamp("2020-12-31")


def days(values):
    return pd.to_timedelta(values, "D")


def calm_fleet(seed, n_groups=3, n_units=3000, **settings):
    settings = {"lasting": 0, "shock": 0, "weeks": 80} | settings
    return simulate_drifting_fleet(n_groups, n_units, random_state=seed, **settings)


def test_the_posterior_matches_dense_gaussian_algebra():
    rng = np.random.default_rng(0)
    precision, own = (r @ r.mT for r in rng.normal(size=(2, 3, 4, 3)))
    fleet, shift = np.diag([0.5, 0, 2, 1]), rng.normal(size=(3, 4))
    prior = np.tile(fleet, (3, 3)) + linalg.block_diag(*own)
    system = np.eye(12) + prior @ linalg.block_diag(*precision)
    covariance, posterior = (
        np.linalg.solve(system, prior),
        Posterior(Site(precision, shift), fleet, own),
    )
    np.testing.assert_allclose(posterior.mean.ravel(), covariance @ shift.ravel())
    np.testing.assert_allclose(posterior.covariances()[1], covariance[4:8, 4:8], atol=1e-12)
    evidence = shift.ravel() @ covariance @ shift.ravel() - np.linalg.slogdet(system)[1]
    assert posterior.log_evidence == pytest.approx(evidence / 2)
    drawn = np.cov(posterior.draw(40_000, rng)[:3].reshape(12, -1))
    assert within_error(drawn, covariance, covariance.max() * np.sqrt(2 / 40_000))
    pull, curvature = posterior.sensitivities()[1]
    wider = Posterior(Site(precision, shift), fleet, own + 1e-6 * np.eye(4)).log_evidence
    slope = (np.square(pull).sum() - np.trace(curvature.sum(axis=0))) / 2
    assert (wider - posterior.log_evidence) / 1e-6 == pytest.approx(slope, rel=1e-3)


def test_the_refitted_weibull_has_the_log_hazard_of_the_linear_model():
    change = np.random.default_rng(0).uniform(-0.4, 0.4, (5, 1, 2))
    (log_sigma, log_quantile), age = np.log([0.5, 30.0]), np.array([3.0, 20.0, 90.0])

    def log_hazard(*theta):
        life = Lifetime("weibull", *np.exp(theta[::-1]))
        return np.log(life.pdf(age) / life.sf(age))

    moved = shifted_curve(np.array([[log_sigma, log_quantile]]), change)
    for theta, (by_sigma, by_quantile) in zip(moved[:, 0], change[:, 0], strict=True):
        linear = -by_sigma * (2 * (np.log(age) - log_quantile) + 1) - 2 * by_quantile
        np.testing.assert_allclose(log_hazard(*theta), log_hazard(log_sigma, log_quantile) + linear)


@given(st.floats(0.01, 40_000), st.sampled_from([0, 1, 7, 31, 92]))
def test_the_default_period_suits_any_span(span, blur):
    period = _grid.suitable_period(span, blur)
    edges = (
        _grid.Grid(Calendar.even(0.0, span, period).edges, period, 1.0, np.zeros(1)).pooled().edges
    )
    assert period >= 0.98 * blur
    assert len(edges) <= 33
    assert edges[-1] == 0
    assert -edges[0] == pytest.approx(span, abs=period)
    assert blur or 25 <= span / period <= 200


@pytest.mark.parametrize("delay", [None, stats.expon(scale=20)])
def test_expected_failures_by_period_match_a_sum_over_days(delay):
    start = np.arange(5.0, 400, 11)
    table = pd.DataFrame({"duration": start, "event": 0, "count": 100, "exit_date": FREEZE})
    model = known(
        HierWeibull(time_unit="day", reporting_delay=delay), table, quantile=3000, sigma=0.7
    )
    ago = np.arange(0.05, 392, 0.1)
    age, life = np.maximum(start[:, None] - ago, 1e-300), Lifetime("weibull", 3000, 0.7)
    daily = 10 * (life.pdf(age) / life.sf(age)).sum(axis=0) * (delay.cdf(ago) if delay else 1)
    expected = check_drift(model, period=14).periods["expected"].to_numpy()
    right = daily.reshape(28, -1).sum(axis=1)[::-1]
    # Within a period, the share reported is averaged over time and not over the hazard.
    np.testing.assert_allclose(
        expected / expected.sum(), right / right.sum(), rtol=1e-2 if delay else 2e-3
    )


@slow
def test_the_check_is_quiet_on_calm_fleets_and_finds_a_step():
    def alarms(n, **settings):
        fleets = (calm_fleet(seed, quantile=250, sigma=0.8, **settings) for seed in range(n))
        models = (
            known(HierWeibull(time_unit="day"), f.data, quantile=250, sigma=0.8) for f in fleets
        )
        return sum(check_drift(model).recommended for model in models)

    assert alarms(40) <= stats.binom.isf(1e-3, 40, 0.01)
    assert alarms(3, by_week=np.repeat([1, 2], [60, 72])) == 3


def test_failures_logged_once_a_month_are_not_taken_for_drift():
    table = calm_fleet(0, 1, 20_000, quantile=250, sigma=1).data
    logged = (table["exit_date"].dt.ceil("D") + pd.offsets.MonthEnd(0)).clip(upper=FREEZE)
    table = table.assign(exit_date=logged, duration=(logged - table["entry_date"]).dt.days)
    assert not check_drift(
        known(HierWeibull(time_unit="day"), table, quantile=250, sigma=1)
    ).recommended


def drifting(draws=20_000, present=(0, 0, 0), cohort=0.0, clumping=1e-9, **sizes):
    """Two groups with a hazard of 1e-5 a day, watched for 52 weeks, with chosen terms."""
    columns = {"group": ["a", "b"], "duration": 364.0, "event": 0, "count": 10**6}
    model = known(
        HierWeibull(time_unit="day"),
        pd.DataFrame(columns | {"exit_date": "2020-01-01"}),
        draws=draws,
        quantile=exponential_quantile(1e-5),
        sigma=1,
    )
    grid = _grid.Grid(18_262 + 7.0 * np.arange(-52, 1), 7.0, 364.0, np.array([18_100.0, 18_262]))
    layout = Columns.of(grid, 2)
    coefs = np.zeros((3, layout.size + 1, 1), dtype=np.float32)
    coefs[:, layout.present : -1, 0], coefs[:, layout.cohort + 1] = present, cohort
    sizes = [
        [sizes.get(f"{level}_{term}", 0.0)] * draws
        for level in ("fleet", "group")
        for term in TERMS
    ]
    anchor = np.log([[1, exponential_quantile(1e-5)]] * 2)
    rest = np.full(draws, clumping), np.full(2, 364.0), np.full(2, 70.0), np.full(52, 1 / 52), True
    drift = Drift(grid, np.zeros(0), anchor, np.array([False]), coefs, np.array(sizes), *rest)
    model._adopt(replace(fitted(model), fit=replace(fitted(model).fit, drift=drift)))
    return model


def test_a_lasting_change_fades_and_the_walk_does_not():
    table = drifting(4, present=(0.8, -0.5, 0)).predict_interval(
        7 * np.arange(1, 9), cumulative=False
    )
    weeks = np.arange(8) + 0.5
    np.testing.assert_allclose(
        table["mean"], 140 * np.exp(0.8 * 0.5 ** (weeks / 4) - 0.5), rtol=2e-3
    )


def test_a_cohorts_term_follows_its_units():
    fleet = pd.DataFrame({"group": "a", "duration": [300.0, 50.0, 0.0], "joins": [0, 0, 7]})
    chances = drifting(4, cohort=1.0).predict_failure_probability(fleet, horizon=14)
    np.testing.assert_allclose(chances, np.array([14, 14 * np.e, 7]) * 1e-5, rtol=1e-3)


@pytest.mark.parametrize(
    ("settings", "week", "fortnight"),
    [
        ({"fleet_shock": 0.05}, 1, 1 / 2),
        ({"group_shock": 0.05}, 1 / 2, 1 / 4),
        ({"clumping": 70 * 0.05**2 * 1.63}, 1 / 2, 1 / 4),
        ({"fleet_walk": 0.05 * np.sqrt(365.25 / 3.5)}, 1, 1.5),
        ({"group_walk": 0.05 * np.sqrt(365.25 / 3.5)}, 1 / 2, 0.75),
    ],
)
def test_variation_is_shared_between_the_right_groups_and_weeks(settings, week, fortnight):
    counts = drifting(**settings).predict_distribution([7, 14])
    excess = [(count.var() - count.mean()) / count.mean() ** 2 for count in counts]
    variance = 0.05**2 * stats.t.ppf((np.arange(1024) + 0.5) / 1024, 5).var()
    # The kurtosis of these steps is about 6.
    right = variance * np.array([week, fortnight])
    assert within_error(excess, right, right * np.sqrt(6 / 20_000) + 2e-5)


@pytest.fixture(scope="module")
def fits():
    fleet = simulate_drifting_fleet(3, 6000, lasting=0.4, shock=0.3, weeks=80, random_state=0)
    with pytest.warns(DriftWarning, match="too narrow: fit with drift=True"):
        plain = HierWeibull(**DAYS).fit(fleet.data)
    return fleet, plain, HierWeibull(drift=True, **DAYS).fit(fleet.data)


def test_drift_is_detected_tracked_and_forecast_better(fits):
    fleet, plain, model = fits
    assert model.converged_
    shocks = model.drift_.loc[["fleet_shock", "group_shock"]]
    assert np.hypot(*shocks["lower"]) < np.hypot(0.3, 0.3) < np.hypot(*shocks["upper"])
    weekly = np.log(np.stack(fleet.truth["multiplier"]))[:, :80].mean(axis=0)
    dates, drawn = plot_drift(model).lines[0].get_data()
    ends = 80 + np.round((dates - FREEZE.to_numpy()) / np.timedelta64(7, "D")).astype(int)
    truth = [part.mean() for part in np.split(weekly, ends[1:-1])]
    assert stats.pearsonr(truth, np.log(drawn[1:]), alternative="greater").pvalue < 0.01
    before, after = (
        backtest(m, fleet.later, 28 * np.arange(1, 7)).summary() for m in (plain, model)
    )
    assert after["log_score"] > before["log_score"]
    assert model.score(fleet.data) > plain.score(fleet.data)


def test_groups_periods_and_units_add_up(fits):
    model = fits[2]
    total = model.predict_interval(60)["mean"].item()
    assert model.predict_interval([10, 60], cumulative=False)["mean"].sum() == pytest.approx(
        total, rel=1e-4
    )
    assert model.predict_interval(60, by="group")["mean"].sum() == pytest.approx(total, rel=1e-4)
    assert model.predict_failure_probability(model.fleet_, horizon=60).sum() == pytest.approx(
        total, rel=1e-4
    )


def test_condensed_cohorts_give_the_exact_distribution(fits, monkeypatch):
    fleet = fits[2].fleet_.query("group == 0")[:1500]
    condensed = fits[2].predict_distribution(200, fleet)
    for name in "_WORTH_QUADRATURE", "_LARGE_IF_ROUGH":
        monkeypatch.setattr(f"skrel.forecast._condense.{name}", np.inf)
    exact, k = fits[2].predict_distribution(200, fleet), np.arange(1500)
    assert np.abs(condensed.cdf(k) - exact.cdf(k)).max() < 2e-4


def test_a_drifting_model_saves_and_forecasts_costs_and_new_groups(fits, tmp_path):
    model = fits[2]
    model.save(tmp_path / "m")
    count = model.predict_distribution(60)
    assert skrel.load(tmp_path / "m").predict_distribution(60).var() == count.var()
    cost = model.predict_cost(60, cost=stats.uniform(1, 1e-9), num_simulations=1000).iloc[0]
    assert within_error(cost["mean"], count.mean(), count.std() / np.sqrt(1000))
    assert within_error(count.cdf(cost["upper"]), 0.975, np.sqrt(0.975 * 0.025 / 1000))
    fleet = pd.DataFrame({"group": [0, 9], "duration": 100.0, "count": 1000})
    both, alone = (model.predict_interval(60, X, by="group") for X in (fleet, fleet[:1]))
    pd.testing.assert_frame_equal(both[:1], alone)
    assert both["lower"][1] < both["median"][0] < both["upper"][1]


def test_the_baseline_is_the_recent_rate(fits):
    fleet, plain, _ = fits
    result = backtest(
        plain, fleet.later, [1, 60], risk_set="frozen", cumulative=True, baseline=True, by="group"
    )
    table = fleet.data[fleet.data["exit_date"] > FREEZE - days(60)]
    exposure = (table["exit_date"] - table["entry_date"].clip(lower=FREEZE - days(60))) / days(1)
    rate = table.groupby("group")["event"].sum() / exposure.groupby(table["group"]).sum()
    first = result.baseline.periods.query("horizon == 1")
    ratio = first["mean"].to_numpy() / (rate.to_numpy() * first["at_risk"] * np.exp(0.34 / 2))
    assert within_error(ratio, 1, 0.7 / np.sqrt(4000) + 0.005)
    assert list(first["observed"]) == list(result.periods.query("horizon == 1")["observed"])
    summary = result.by_horizon().set_index(["forecaster", "horizon"])
    assert summary.loc[("model", 60), "coverage"] == result.totals["covered"].mean()
    count, row = plain.predict_distribution(60, by="group").iloc[0], result.totals.iloc[0]
    y, alphas = np.log1p(row["observed"]), np.array([0.05, 0.2, 0.5])
    lower, upper = np.log1p(count.ppf([alphas / 2, 1 - alphas / 2]))
    scores = upper - lower + 2 / alphas * np.maximum(np.maximum(lower - y, y - upper), 0)
    assert row["score"] == pytest.approx((abs(y - np.log1p(count.median())) + alphas @ scores) / 7)
    assert list(plot_backtest(result).lines[1].get_ydata()) == list(
        summary.loc["recent rate", "coverage"]
    )


def test_a_search_that_does_not_settle_is_not_converged(fits, monkeypatch):
    monkeypatch.setattr(_joint, "_MOST_STEPS", 3)
    with pytest.warns(UserWarning, match="drift did not settle"):
        assert not HierWeibull(drift=True, **DAYS).fit(fits[0].data).converged_


@slow
def test_a_burst_is_not_taken_for_wear_out_and_calm_data_cost_little():
    table = calm_fleet(1, 3, 6000).data
    plain, calm = (HierWeibull(drift=drift, **DAYS).fit(table) for drift in (False, True))
    widths = [np.ptp(model.predict_distribution(182).interval()) for model in (calm, plain)]
    assert widths[0] < 1.15 * widths[1]
    usual = plain.predict_interval(182, by="group").iloc[0]
    table.loc[table.query("group == 0 and event == 0").nlargest(300, "duration").index, "event"] = 1
    with pytest.warns(DriftWarning):
        fooled = HierWeibull(**DAYS).fit(table).predict_interval(182, by="group").iloc[0]
    steady = HierWeibull(drift=True, **DAYS).fit(table).predict_interval(182, by="group").iloc[0]
    assert fooled["lower"] > usual["upper"]
    assert steady["lower"] < usual["median"] < steady["upper"]


def test_the_doubt_between_ageing_and_drift_reaches_the_parameters():
    table = calm_fleet(2, 3, 6000, sigma=1.0, by_week=np.repeat([1, 3], [55, 77])).data
    with pytest.warns(DriftWarning):
        plain = HierWeibull(**DAYS).fit(table).posterior_["sigma"]
    joint = HierWeibull(drift=True, **DAYS).fit(table).posterior_["sigma"]
    error = 1 / np.sqrt(table.groupby("group")["event"].sum().to_numpy())
    assert not within_error(plain.mean(axis=(0, 1)), 1, plain.std(axis=(0, 1)))
    assert recovers(joint, 1, error, WIDEST_WITH_DRIFT)


@slow
def test_late_reports_are_not_taken_for_a_fall_in_the_rate():
    fleet = calm_fleet(3, 3, 6000, by_week=np.repeat([1, 2], [50, 82]))
    delay, table = stats.expon(scale=40), fleet.data
    reported = table["exit_date"] + days(delay.rvs(len(table), random_state=0))
    hidden = (table["event"] == 1) & (reported > FREEZE)
    table = table.assign(
        event=table["event"].mask(hidden, 0), exit_date=table["exit_date"].mask(hidden, FREEZE)
    )
    table["duration"] = (table["exit_date"] - table["entry_date"]) / days(1)
    model = HierWeibull(drift=True, reporting_delay=delay, **DAYS).fit(table)
    coming = (fleet.later["event"] == 1) & fleet.later["exit_date"].between(
        FREEZE, FREEZE + days(28)
    )
    for count, horizon, truth in ("backlog", 0, hidden.sum()), ("failures", 28, coming.sum()):
        forecast = model.predict_distribution(horizon, count=count)
        assert 0.001 < forecast.cdf(truth) < 0.999
        assert forecast.std() < 0.35 * truth


@slow
def test_shipments_and_charts_carry_their_dates_into_drift():
    fleet = calm_fleet(
        4, 1, 60_000, quantile=300, sigma=0.9, weeks=104, by_week=np.repeat([1, 2], [80, 76])
    )
    units = fleet.later.rename(columns={"entry_date": "ship_date", "exit_date": "return_date"})
    units = units[units["ship_date"] >= "2019-02-01"].assign(
        quantity=1, return_date=lambda t: t["return_date"].dt.ceil("D")
    )
    claims = units[(units["event"] == 1) & (units["duration"] < 365.25)]
    table = from_shipments(units, claims, freeze_date=FREEZE, age_limit=12.5)
    months = [claims[name].dt.strftime("%Y-%m") for name in ("ship_date", "return_date")]
    chart = pd.crosstab(*months).loc[:, :"2020-12"]
    chart.insert(0, "shipped", units["ship_date"].dt.strftime("%Y-%m").value_counts())
    charted = from_nevada(chart.reset_index(), ship_at="middle", age_limit=12.5)
    pd.testing.assert_frame_equal(charted.iloc[:, 1:], table.iloc[:, 1:])
    settings = {"time_unit": "month", "random_state": 0}
    with pytest.warns(DriftWarning):
        plain = HierWeibull(**settings).fit(table)
    model = HierWeibull(drift=True, **settings).fit(table)
    assert model.freeze_date_ == FREEZE
    truth = claims["return_date"].between("2021-01-01", "2021-02-28").sum()
    assert plain.predict_distribution(2).cdf(truth) > 0.9999
    assert 0.001 < model.predict_distribution(2).cdf(truth) < 0.999


@slow
@pytest.mark.parametrize(
    "estimator",
    [HierGLFP(**FEW_DEFECTS), CumulativeDamage(covariates="hot"), PropHazards(covariates="hot")],
    ids=["glfp", "damage", "hazards"],
)
def test_every_estimator_follows_a_step_and_keeps_its_effects(estimator):
    step = np.repeat([1, 2.5], [55, 77])
    halves = [calm_fleet(k, 2, 3000, quantile=300 / (1 + k), sigma=1, by_week=step) for k in (0, 1)]
    table, later = (
        pd.concat([getattr(half, name).assign(hot=k == 1) for k, half in enumerate(halves)])
        for name in ("data", "later")
    )
    model = estimator.set_params(drift=True, **DAYS).fit(table)
    forecast = backtest(
        model, later, [56], by="hot" if "coef" in model.posterior_ else None, level=0.999
    )
    assert forecast.totals["covered"].all()
    # A proper score charges for width too. This one is the average on real fleets.
    assert (forecast.totals["score"] < 0.2).all()
    if "coef" in model.posterior_:
        failures = table.groupby(["group", "hot"])["event"].sum().unstack()
        error = np.sqrt((1 / failures).sum(axis=1).to_numpy())
        assert recovers(model.posterior_["coef"][..., 0], np.log(2), error)


def test_a_real_fleet_needs_drift_and_is_covered_with_it():
    table = read_fleet(real_path("fleets"), "lanl_nodes")
    plain, model = (
        one_origin(name, table, "2003-12-09", 30, {"random_state": 0}).query(
            "forecaster == @name and target == 'totals'"
        )
        for name in ("HierWeibull()", "HierWeibull(drift=True)")
    )
    assert plain["warned"].all()
    assert list(model["observed"]) == [92, 320, 750]
    assert model["covered"].all()


@slow
def test_seasons_survive_periods_that_are_years_long():
    """Old units, all watched from one day, leave nothing to cut their exposure into seasons."""
    rng, days = np.random.default_rng(0), pd.date_range("2000-01-01", "2024-12-31")
    effect = np.where(np.isin(np.arange(1, 13), [12, 1, 2]), np.log(3), 0.0)
    hazard = np.cumsum(np.exp(effect[days.month - 1]) / 25_000)
    entry, day = rng.integers(1, 30_000, 4000), np.searchsorted(hazard, rng.exponential(size=4000))
    event, day = day < len(days), np.clip(day, 1, len(days) - 1)
    table = pd.DataFrame({"entry": entry, "duration": entry + day, "event": event})
    model = PropHazards(seasonal="month", time_unit="day", drift=True, random_state=0)
    draws = model.fit(table.assign(exit_date=days[day])).posterior_["seasonal"].reshape(-1, 12)
    error = np.sqrt(np.exp(effect).sum() / np.exp(effect) / event.sum())
    assert within_error(draws.mean(axis=0), effect - effect.mean(), error)
    assert (draws.std(axis=0) < 1.5 * error).all()
