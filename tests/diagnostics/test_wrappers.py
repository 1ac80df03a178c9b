"""The checks of ``Repairable`` and ``CompetingRisks``, on simulated fleets."""

import numpy as np
import pandas as pd
import pytest
from helpers import within_error
from matplotlib.figure import Figure
from scipy import integrate, stats
from sklearn.base import clone

from skrel import CompetingRisks, HierWeibull, Repairable, plotting
from skrel.diagnostics import (
    batch_alarms,
    mean_cumulative_function,
    observed_vs_expected,
    prior_sensitivity,
)
from skrel.estimators._estimator import fit_quietly
from skrel.model_selection import backtest, compare

RATES = {"pump": 0.1, "seal": 0.05}


def constant_rate(**arguments):
    return HierWeibull(shape_prior=1, num_samples=500, random_state=0, **arguments)


def episodes(size, seed, frailty_variance=1.0, factor=1):
    """Units watched to age 10, whose modes are Poisson processes with frailties of their own."""
    rng = np.random.default_rng(seed)
    rows = [pd.DataFrame({"unit": range(size), "duration": 10.0, "event": 0})]
    for mode, rate in RATES.items():
        frailty = rng.gamma(1 / frailty_variance, frailty_variance, size)
        unit = np.repeat(np.arange(size), rng.poisson(10 * factor * rate * frailty))
        ages = rng.uniform(0, 10, len(unit))
        rows.append(pd.DataFrame({"unit": unit, "duration": ages, "event": 1, "mode": mode}))
    table = pd.concat(rows).sort_values(["unit", "duration"], ignore_index=True)
    return table.assign(entry=table.groupby("unit")["duration"].shift(fill_value=0.0))


@pytest.fixture(scope="module")
def table():
    return episodes(400, 0)


@pytest.fixture(scope="module")
def poisson(table):
    inner = CompetingRisks(constant_rate())
    return Repairable(inner, repair="minimal", frailty=False, follow_ups=False).fit(table)


def test_compare_leaves_out_whole_units_as_the_conjugate_closed_form_does(table, poisson):
    # With a flat prior on the log rate, the other units leave it Gamma(their failures, exposure).
    expected = 0.0
    for mode in RATES:
        n = (table["mode"] == mode).groupby(table["unit"]).sum().to_numpy()
        counts = stats.nbinom.logpmf(n, n.sum() - n, 1 - 1 / len(n))
        ages = stats.poisson.logpmf(n, 10) + 10  # n! / 10^n is the density of the ordered ages.
        expected += (counts - ages).sum()
    frail = CompetingRisks(Repairable(constant_rate(), repair="minimal", follow_ups=False))
    result = compare({"poisson": poisson, "frail": frail.fit(table)})
    # Over 200 draws, a penalty of about 4 has the Monte Carlo error 4 sqrt(2 / 200).
    assert result.loc["poisson", "elpd_loo"] == pytest.approx(expected, abs=4 * 0.4)
    assert result.loc["poisson", "elpd_diff"] < -2 * result.loc["poisson", "se_diff"]
    within = result.loc["frail", ["elpd_loo", "p_loo"]].sum()
    assert within == pytest.approx(400 * frail.score(table))
    with pytest.raises(ValueError, match="same failure modes"):
        compare(frail.estimators_)


def test_the_plots_of_a_repaired_fleet_show_every_failure_and_the_summed_hazard(table, poisson):
    rate = table["event"].sum() / 4000
    hazard = plotting.plot_hazard(poisson, ax=Figure().subplots()).lines[0].get_ydata()
    np.testing.assert_allclose(hazard, rate, rtol=0.01)
    points = plotting.plot_exposure(poisson, ax=Figure().subplots()).collections[0].get_offsets()
    np.testing.assert_allclose(points, [[4000, 10 * rate]])
    few = table[table["unit"] < 30]
    model = Repairable(constant_rate(), repair="minimal", frailty=False, follow_ups=False).fit(few)
    crosses = plotting.plot_events(model, ax=Figure().subplots()).collections[2].get_offsets()
    assert sorted(crosses[:, 0]) == sorted(few.loc[few["event"] == 1, "duration"])


def test_residuals_see_that_a_repaired_fleet_ages(table, poisson):
    result = observed_vs_expected(poisson, bins=[0, 4, 10])
    np.testing.assert_allclose(result["expected"] / table["event"].sum(), [0.4, 0.6], rtol=0.02)
    assert not result["flagged"].any()
    seals = observed_vs_expected(poisson.estimators_["seal"])[["observed", "expected"]].sum()
    np.testing.assert_allclose(seals, (table["mode"] == "seal").sum(), rtol=0.03)
    ageing = table.assign(**np.sqrt(table[["entry", "duration"]]))
    assert observed_vs_expected(clone(poisson).fit(ageing))["flagged"].any()


def test_a_frail_unit_is_no_bad_batch_and_a_bad_batch_is_found():
    table = pd.concat(
        [episodes(600, 1, 3.0), episodes(100, 2, 3.0, factor=3).eval("unit = unit + 600")]
    )
    table["lot"] = np.where(table["unit"] < 600, table["unit"] // 20, 30)
    model = Repairable(constant_rate(), repair="minimal", frailty=False, follow_ups=False)
    alarms = batch_alarms(model.fit(table), "lot")
    assert alarms.index[alarms["alarm"]].tolist() == [30]
    assert alarms["lower"][30] < 3 < alarms["upper"][30]
    assert alarms["observed"].tolist() == table.groupby("lot")["event"].sum().tolist()
    sound = alarms[:30]
    assert stats.kstest(sound["p_value"], "uniform").pvalue > 0.01
    assert stats.poisson.sf(sound["observed"], sound["expected"]).min() < 0.05 / 30


def test_one_system_has_the_mean_cumulative_function_of_its_power_law():
    ages = 25 * ((np.arange(70) + 0.5) / 70) ** (1 / 2.7)
    table = pd.DataFrame({"unit": 0, "entry": [0, *ages], "duration": [*ages, 25]})
    table["event"] = table["duration"] < 25
    model = Repairable(HierWeibull(random_state=0), repair="minimal").fit(table)
    last = mean_cumulative_function(model).iloc[-1]
    # The total has the posterior deviation sqrt(70), and is a mean over 12 draws.
    assert within_error(last["model"], 70, np.sqrt(70 / 12))


def test_late_reports_leave_the_mean_cumulative_function_whole():
    table = episodes(2000, 3)
    delay = stats.expon(scale=3)
    table = table[(table["event"] == 0) | (table["duration"] + delay.rvs(len(table), 0) <= 10)]
    entry = table.groupby("unit")["duration"].shift(fill_value=0.0)
    model = Repairable(constant_rate(reporting_delay=delay), repair="minimal", follow_ups=False)
    result = mean_cumulative_function(model.fit(table.assign(entry=entry))).iloc[[30, 60, 90]]
    age = result["age"].to_numpy()
    # Reports weigh 1 / G(10 - s), and each mode's frailty adds (rate x age)^2 to the variance.
    thinned = [integrate.quad(lambda s: 0.15 / delay.cdf(10 - s), 0, t)[0] for t in age]
    error = np.sqrt((thinned + (0.1**2 + 0.05**2) * age**2) / 2000)
    assert within_error(result[["mcf", "model"]].T, 0.15 * age, error)
    np.testing.assert_allclose((result["upper"] - result["lower"]) / (2 * 1.96), error, rtol=0.1)
    assert not observed_vs_expected(model)["flagged"].any()
    expected = observed_vs_expected(model, bins=[0, np.inf])["expected"].item()
    assert expected == pytest.approx(table["event"].sum(), rel=0.01)


@pytest.mark.parametrize("repaired", [False, True])
def test_the_rule_of_thumb_splits_by_mode_as_the_recent_failures_did(table, repaired):
    rows = table if repaired else table.groupby("unit").head(1)
    rows = rows.assign(entry_date=pd.Timestamp("2024-01-01") + pd.to_timedelta(rows["entry"], "D"))
    model = CompetingRisks(constant_rate(time_unit="day", freeze_date="2024-01-08"))
    if repaired:
        model = Repairable(model, repair="minimal", frailty=False, follow_ups=False)
    fit_quietly(model, rows)
    total = backtest(model, rows, 3, baseline=True).baseline.periods
    parts = backtest(model, rows, 3, baseline=True, by="mode").baseline.periods
    # The whole day of the freeze is known.
    recent = rows.loc[rows["duration"].between(4, 8), "mode"].value_counts().sort_index() + 0.5
    np.testing.assert_allclose(parts["mean"] / total["mean"][0], recent / recent.sum(), rtol=0.02)


def test_the_same_priors_give_a_wrapper_the_same_forecast(poisson):
    assert (prior_sensitivity(poisson, 5, factor=1, by="mode")["shift"] == 0).all()


def test_each_mode_has_its_own_priors_widened(table):
    # The seal's prior is firm, and wrong by a factor of 2.
    firm = constant_rate(quantile_prior=(0.49, 0.51))
    first_failures = table.groupby("unit").head(1).drop(columns="unit")
    model = CompetingRisks({"seal": firm, "pump": constant_rate()}).fit(first_failures)
    result = prior_sensitivity(model, 1, factor=100, by="mode").set_index("mode")
    exposure = first_failures["duration"].sum()
    rate = (first_failures["mode"] == "seal").sum() / exposure
    pump = (first_failures["mode"] == "pump").sum() / exposure
    failing = result.loc["seal", "at_risk"] * -np.expm1(-rate - pump) * rate / (rate + pump)
    assert result.loc["seal", "wide_mean"] == pytest.approx(failing, rel=0.03)
    assert result.loc["seal", "mean"] > 2 * failing


def test_a_repaired_unit_is_of_the_batch_in_which_it_first_entered(table):
    sold = pd.Timestamp("2020-01-01") + pd.to_timedelta(table["unit"] % 6 * 31, "D")
    dated = table.assign(sold=sold, entry_date=sold + pd.to_timedelta(7 * table["entry"], "D"))
    model = Repairable(constant_rate(time_unit="week"), repair="minimal", frailty=False)
    fit_quietly(model, dated.assign(in_service=True))
    by_entry, by_sale = (batch_alarms(model, name) for name in ("entry_date", "sold"))
    pd.testing.assert_frame_equal(by_entry.iloc[:, 1:], by_sale.iloc[:, 1:])
    assert model.predict_interval(1, by="entry_date")["at_risk"].tolist() == [67] * 4 + [66] * 2


def test_failures_at_inspections_leave_the_mean_cumulative_function_whole(table):
    upper = 2.5 * np.ceil(table["duration"] / 2.5)
    entry = upper.groupby(table["unit"]).shift(fill_value=0.0)
    lower = np.maximum(upper - 2.5, entry).where(table["event"] == 1, 10.0)
    inspected = table[["unit"]].assign(entry=entry, lower=lower, upper=upper[table["event"] == 1])
    model = Repairable(constant_rate(), frailty=False)
    fit_quietly(model, inspected)
    assert "bring another" not in str(model)
    curve = mean_cumulative_function(model).query("age > 1")
    truth = sum(RATES.values()) * curve["age"]
    # Each mode's gamma frailty of variance 1 adds the square of its mean to a unit's variance.
    variance = truth + sum(rate**2 for rate in RATES.values()) * curve["age"] ** 2
    assert within_error(curve["mcf"], truth, np.sqrt(variance / 400))
