import numpy as np
import pandas as pd
import pytest
from helpers import exponential_quantile, known, mixed_table, slow, within_error
from lifelines import KaplanMeierFitter
from scipy import stats
from sklearn.isotonic import IsotonicRegression

from skrel import HierWeibull
from skrel.datasets import load_heat_exchanger
from skrel.diagnostics import nonparametric_estimate, observed_vs_expected, prior_sensitivity
from skrel.lifetime._turnbull import turnbull
from skrel.model_selection import compare
from skrel.priors import HalfT
from skrel.simulation import simulate_fleet


def exponential(table, rate=0.1, **options):
    return known(HierWeibull(**options), table, quantile=exponential_quantile(rate), sigma=1)


def test_kaplan_meier_with_late_entry_and_counts_by_hand():
    table = pd.DataFrame(
        {
            "entry": [1.0, 1, 2, 3, 1],
            "duration": [2.0, 4, 3, 5, 6],
            "event": [1, 1, 0, 1, 0],
            "count": [2, 1, 4, 2, 5],
        }
    )
    # At risk: 8 at age 2 (those entering then are not), 8 at age 4, 7 at age 5.
    survival = np.cumprod([6 / 8, 7 / 8, 5 / 7])
    plain, adjusted = (
        nonparametric_estimate(exponential(table), adjust=adjust) for adjust in (False, True)
    )
    np.testing.assert_allclose(plain["cdf"], 1 - survival)
    np.testing.assert_allclose(adjusted["cdf"], 1 - np.exp(-0.1) * survival)
    spread = np.exp(stats.norm.ppf(0.975) * np.sqrt(2 / (8 * 6)) / -np.log(0.75))
    assert plain.iloc[0][["lower", "upper"]].tolist() == pytest.approx(
        [1 - 0.75 ** (1 / spread), 1 - 0.75**spread]
    )


def test_an_early_risk_set_that_dies_out_does_not_end_the_estimate():
    table = pd.DataFrame(
        {"entry": [0.0, 2, 2], "duration": [1.0, 3, 4], "event": [1, 1, 0], "count": [1, 1, 3]}
    )
    assert nonparametric_estimate(exponential(table), adjust=False)[
        ["age", "cdf", "start"]
    ].to_numpy().tolist() == [[3, pytest.approx(0.25), 2]]


def test_turnbull_for_inspections_is_the_life_table():
    estimate = nonparametric_estimate(exponential(load_heat_exchanger()))
    hazards, at_risk = np.array([4 / 300, 5 / 197, 2 / 97]), np.array([300, 197, 97])
    np.testing.assert_allclose(estimate["cdf"], 1 - np.cumprod(1 - hazards), rtol=1e-6)
    total, greenwood = -np.log1p(-hazards).cumsum(), (hazards / (at_risk * (1 - hazards))).cumsum()
    np.testing.assert_allclose(
        estimate["upper"],
        -np.expm1(-total * np.exp(1.959964 * np.sqrt(greenwood) / total)),
        rtol=1e-5,
    )


def test_turnbull_for_current_status_data_is_isotonic_regression():
    rng = np.random.default_rng(0)
    age = rng.uniform(0, 3, 300)
    failed = rng.weibull(2, 300) * 2 < age
    estimate = nonparametric_estimate(
        exponential(pd.DataFrame({"lower": age * ~failed, "upper": np.where(failed, age, np.nan)}))
    )
    np.testing.assert_allclose(
        estimate["cdf"], IsotonicRegression().fit(age, failed).predict(estimate["age"]), atol=1e-4
    )


def test_turnbull_with_late_entry_is_kaplan_meier_for_exact_failures():
    table = simulate_fleet(1, 300, age=(5, 20), watched_for=8, random_state=0).data
    jumps = turnbull(
        table["entry"].to_numpy(),
        table["duration"].to_numpy(),
        np.where(table["event"], table["duration"], np.inf),
        np.ones(len(table)),
    )
    reference = KaplanMeierFitter().fit(table["duration"], table["event"], entry=table["entry"])
    np.testing.assert_allclose(np.exp(-jumps.hazard), reference.predict(jumps.age), atol=1e-6)


def test_turnbull_with_late_entry_within_an_interval_by_hand():
    # The late entrants show that nobody fails in (1, 2], so the early group's failures precede 1.
    table = pd.DataFrame(
        {
            "entry": [0.0, 0, 1],
            "lower": [0.0, 2, 2],
            "upper": [2, np.nan, np.nan],
            "count": [2, 8, 50],
        }
    )
    assert nonparametric_estimate(exponential(table))[["age", "cdf"]].to_numpy().tolist() == [
        [1, pytest.approx(0.2)]
    ]


def test_observed_against_expected_by_hand():
    table = pd.DataFrame(
        {"entry": [0.0, 1, 0], "lower": [1.5, 4, 1], "upper": [1.5, np.nan, 3], "count": [4, 10, 1]}
    )
    result = observed_vs_expected(exponential(table), bins=[0, 2, 4])
    wait = stats.truncexpon(0.2, scale=10)
    early, time = (
        wait.cdf(1),
        [wait.expect(lambda t: min(t, 1)), wait.expect(lambda t: max(t - 1, 0))],
    )
    np.testing.assert_allclose(result["observed"], [4 + early, 1 - early])
    np.testing.assert_allclose(
        result["expected"], [0.1 * (6 + 10 + 1 + time[0]), 0.1 * (20 + time[1])], rtol=1e-6
    )
    exact = observed_vs_expected(exponential(table[:2]), bins=[0, 4])
    assert exact["p_value"][0] == pytest.approx(
        stats.poisson(3.6).sf(4) + stats.poisson(3.6).pmf(4) / 2
    )


def test_leave_one_out_matches_the_conjugate_closed_form_with_counts():
    table = pd.DataFrame(
        {"duration": [1.0, 4.0, 9.0, 6.0, 2.0], "event": [1, 1, 1, 0, 0], "count": [5, 3, 1, 20, 0]}
    )
    failures, exposure = table["event"] @ table["count"], table["duration"] @ table["count"]
    rates = stats.gamma(failures + 1, scale=1 / exposure).ppf((np.arange(4000) + 0.5) / 4000)[
        :, None
    ]
    models = {
        name: known(
            HierWeibull(), table, draws=4000, quantile=exponential_quantile(rates * k), sigma=1
        )
        for name, k in [("wrong", 4), ("right", 1)]
    }
    others = stats.lomax(failures + 1 - table["event"], scale=exposure - table["duration"])
    expected = np.where(
        table["event"], others.logpdf(table["duration"]), others.logsf(table["duration"])
    )
    result = compare(models)
    assert list(result.index) == ["right", "wrong"]
    assert result.loc["right", "elpd_loo"] == pytest.approx(expected @ table["count"], abs=0.01)
    assert result.loc["right", "se"] == pytest.approx(
        np.sqrt(29) * np.repeat(expected, table["count"]).std(), rel=0.01
    )


def test_compare_warns_when_a_unit_sways_the_fit_and_refuses_other_data():
    table = pd.DataFrame({"duration": [1.0, 500.0], "event": [1, 0]})
    rates = np.random.default_rng(0).exponential(0.01, (2000, 1))
    model = known(HierWeibull(), table, draws=2000, quantile=exponential_quantile(rates), sigma=1)
    with pytest.warns(UserWarning, match="unreliable for"):
        assert compare([model])["unreliable"].iloc[0] >= 1
    with pytest.raises(ValueError, match="same units"):
        compare([model, exponential(mixed_table(0))])


@slow
def test_widening_priors_moves_a_forecast_that_leans_on_them(heat):
    firm = HierWeibull(
        group_col="plant",
        shape_prior=(2.9, 3.1),
        sigma_spread_prior=HalfT(scale=0.02),
        quantile_prior=(9, 11),
        random_state=0,
    ).fit(load_heat_exchanger())
    same, wide = prior_sensitivity(firm, 5, factor=1), prior_sensitivity(firm, 5, factor=30)
    assert same["shift"][0] == 0 < 0.1 < wide["shift"][0]
    widest = (
        HierWeibull(group_col="plant", random_state=1)
        .fit(load_heat_exchanger())
        .predict_distribution(5)
    )
    assert within_error(
        prior_sensitivity(heat, 5, factor=1)["wide_mean"][0],
        widest.mean(),
        widest.std() * np.sqrt(2 / 2000),
    )


def test_the_text_and_notebook_views_keep_labels_as_text(heat):
    assert "300: 11 failed, 289 in service" in str(heat)
    assert "3 by plant" in str(heat)
    table = mixed_table(0, groups=2).assign(
        **{"<i>": lambda t: t["group"].map({0: "<b>", 1: "$x$"})}
    )
    html = exponential(table, group_col="<i>")._repr_mimebundle_()["text/html"]
    assert "&lt;b&gt;" in html
    assert "<b>" not in html
    assert "<i>" not in html
    assert "HierWeibull" in HierWeibull()._repr_html_()
