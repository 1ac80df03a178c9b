"""Comparing groups, and the nonparametric estimates, against closed forms and brute force."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import known, mixed_table, slow, within_error
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import skrel
from skrel import CompetingRisks, HierWeibull, PropHazards
from skrel.diagnostics import compare_groups, nonparametric_estimate
from skrel.diagnostics._incidence import aalen_johansen
from skrel.lifetime._paths import Paths, SurvivalData
from skrel.lifetime._renewal import renewal_ages, renewal_function

SAVED = Path(__file__).parents[1] / "saved" / "v2"


def tied_table(seed, size=60, late=False):
    """Whole ages, so that failures of both modes, censoring and entry all tie."""
    rng = np.random.default_rng(seed)
    duration, event = rng.integers(1, 9, size), rng.random(size) < 0.5
    table = pd.DataFrame({"duration": 1.0 * duration, "event": event})
    table["count"] = rng.integers(1, 4, size) * np.where(event, 1, 10)
    table["entry"] = 1.0 * rng.integers(0, duration) * late
    table["mode"] = np.where(event, rng.choice(["seal", "shaft"], size), None)
    return table.assign(design=rng.choice(["new", "old"], size))


def scipy_log_rank(table, failed):
    units = table.assign(failed=failed).loc[table.index.repeat(table["count"])]
    sides = (side for _, side in units.groupby("design"))
    return stats.logrank(
        *(stats.CensoredData.right_censored(side["duration"], ~side["failed"]) for side in sides)
    ).pvalue


def by_hand(table, mode):
    """At each age of failure: Nelson-Aalen's H, and the mode's incidence."""
    hazard, survival, incidence, rows = 0, 1, 0, {}
    for age, failures in table[table["event"]].groupby("duration"):
        at_risk = table["count"][(table["entry"] < age) & (table["duration"] >= age)].sum()
        hazard += failures["count"].sum() / at_risk
        incidence += survival * failures["count"][failures["mode"] == mode].sum() / at_risk
        survival *= 1 - failures["count"].sum() / at_risk
        rows[age] = hazard, incidence
    return pd.DataFrame(rows, index=["hazard", "incidence"]).T


@pytest.fixture(scope="module")
def modes():
    estimator = HierWeibull(group_col="design", num_chains=2, num_samples=100, random_state=0)
    with pytest.warns(Warning, match="not converged"):
        return CompetingRisks(estimator).fit(tied_table(0))


def test_the_ratios_are_those_of_the_draws():
    table = tied_table(0).drop(columns="mode")
    quantile, sigma = np.random.default_rng(0).lognormal(0, 0.3, (2, 1001, 2))
    model = known(HierWeibull(group_col="design"), table, 1001, quantile=quantile, sigma=sigma)
    result = compare_groups(model, "new", p=0.05, level=0.5)
    assert result["reference"].tolist() == ["old", "old"]
    assert result["age"][0] == 8
    hazard = (8 / quantile) ** (1 / sigma)
    for row, (new, old), sign in (0, hazard.T, 1), (1, quantile.T, -1):
        below = (new / old)[:, None] <= result.loc[row, ["lower", "ratio", "upper"]].to_numpy(float)
        np.testing.assert_allclose(below.mean(axis=0), [0.25, 0.5, 0.75], atol=2e-3)
        assert result["probability_better"][row] == np.mean(sign * new < sign * old)
    assert result["log_rank_p"][0] == pytest.approx(scipy_log_rank(table, table["event"]))
    assert result["note"].tolist() == ["", ""]
    assert "extrapolated" in compare_groups(model, age=20)["note"][0]


@pytest.mark.parametrize("labels", [("new", "old"), (False, True), (0, 1)])
def test_the_levels_of_a_covariate_have_the_hazard_ratio(labels):
    table = tied_table(1).drop(columns="mode")
    table["design"] = table["design"].map(dict(zip(["new", "old"], labels, strict=True)))
    model = known(PropHazards(covariates=["design"]), table, quantile=2, sigma=0.5, coef=[0.7])
    result = compare_groups(model, covariate="design")
    assert result.loc[0, ["design", "reference"]].tolist() == list(labels[::-1])
    assert result["ratio"].tolist() == pytest.approx(np.exp([0.7, -0.35]))
    assert result["log_rank_p"][0] == pytest.approx(scipy_log_rank(table, table["event"]))


def test_each_mode_is_compared_and_so_is_their_sum(modes):
    table = tied_table(0)
    result = compare_groups(modes, "new", age=5).query("age == 5").set_index("mode")
    hazards = {
        mode: (5 / each.posterior_["quantile"]) ** (1 / each.posterior_["sigma"])
        for mode, each in modes.estimators_.items()
    }
    for mode, hazard in (hazards | {"all": sum(hazards.values())}).items():
        ratio = hazard[..., 0] / hazard[..., 1]
        assert (ratio <= result["ratio"][mode]).mean() == pytest.approx(0.5, abs=0.006)
        failed = table["event"] if mode == "all" else table["mode"] == mode
        assert result["log_rank_p"][mode] == pytest.approx(scipy_log_rank(table, failed))


def test_a_log_rank_test_that_would_be_wrong_is_withheld_with_the_reason():
    late = tied_table(0, late=True).drop(columns="mode")
    models = {
        "enter late": known(HierWeibull(group_col="design"), late, quantile=2, sigma=1),
        "in intervals": known(HierWeibull(), mixed_table(0, groups=2), quantile=2, sigma=1),
        "reports come late": skrel.load(SAVED / "late_reports.skrel"),
        "more than once": skrel.load(SAVED / "renewal.skrel"),
    }
    for reason, model in models.items():
        result = compare_groups(model)
        assert result["log_rank_p"].isna().all()
        assert result["ratio"].notna().all()
        assert result["note"].str.contains(reason).all()


def test_what_cannot_be_compared_is_refused(heat):
    first = heat.groups_[0]
    for arguments, message in [
        ({"group": "nowhere"}, "is not among"),
        ({"group": first, "reference": first}, "two that differ"),
        ({"covariate": "load"}, "Refit with it"),
        ({"age": 0}, "positive"),
    ]:
        with pytest.raises(ValueError, match=message):
            compare_groups(heat, **arguments)
    with pytest.raises(ValueError, match="only one group"):
        compare_groups(known(HierWeibull(), mixed_table(0), quantile=2, sigma=1))


@pytest.mark.parametrize(("shape", "age", "variance"), [(3, 2, 0.5), (0.6, 5, 0.3), (2, 150, 0)])
def test_the_renewal_function_is_that_of_simulated_units(shape, age, variance):
    rng = np.random.default_rng(0)
    frailty = rng.gamma(1 / variance, variance, (5000, 1)) if variance else 1
    gaps = (rng.exponential(size=(5000, 300)) / frailty) ** (1 / shape)
    counts = (gaps.cumsum(axis=1) <= age).sum(axis=1)
    ages = renewal_ages(age)
    mean = renewal_function(
        ages, ages[:, None] ** shape, np.array([variance]) if variance else None
    )
    assert mean.item() == pytest.approx(
        counts.mean(), abs=4 * stats.sem(counts) + 0.01 * mean.item()
    )


def test_minimal_repair_compares_the_expected_failures():
    model = skrel.load(SAVED / "minimal_repair.skrel")
    hazard = (300 / model.posterior_["quantile"]) ** (1 / model.posterior_["sigma"])
    (row,) = compare_groups(model, age=300).itertuples()
    assert row.quantity == "expected failures"
    assert (hazard[..., 1] / hazard[..., 0] <= row.ratio * (1 + 1e-9)).mean() == 0.5


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.booleans())
def test_nelson_aalen_and_aalen_johansen_are_exact_with_ties_counts_and_late_entry(seed, late):
    table = tied_table(seed, late=late).assign(entry=lambda t: t["entry"] * (t.index % 2))
    expected = by_hand(table, "seal")
    model = known(HierWeibull(), table.drop(columns="mode"), quantile=2, sigma=1)
    hazard = nonparametric_estimate(model, kind="cumulative_hazard")
    np.testing.assert_allclose(hazard["cumulative_hazard"], expected["hazard"])
    entry, age, count = table[["entry", "duration", "count"]].to_numpy(float).T
    upper = np.where(table["event"], age, np.inf)
    lives = SurvivalData(Paths(np.zeros(len(age), int)), entry, age, upper, count)
    incidence = aalen_johansen(lives, (table["mode"] == "seal").to_numpy(), 0.95)
    np.testing.assert_allclose(incidence["incidence"], expected["incidence"][incidence["age"]])


def test_without_censoring_the_incidence_has_a_binomial_error():
    age, count = np.array([1.0, 1, 2, 2, 3]), np.array([100.0, 300, 200, 100, 300])
    upper = np.where(age < 3, age, np.inf)
    lives = SurvivalData(Paths(np.zeros(5, int)), 0 * age, age, upper, count)
    last = aalen_johansen(lives, np.array([1, 0, 1, 0, 0], bool), 0.95).iloc[-1]
    assert last["incidence"] == pytest.approx(0.3)
    assert last["upper"] - last["lower"] == pytest.approx(3.92 * np.sqrt(0.21 / 1000), rel=0.01)


def test_the_modes_incidences_add_up_to_the_cdf_and_leave_numpys_generator_alone(modes):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    incidence = nonparametric_estimate(modes, kind="incidence")
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    total = incidence.groupby(["design", "mode"])["incidence"].last().groupby("design").sum()
    np.testing.assert_allclose(total, nonparametric_estimate(modes).groupby("design")["cdf"].last())
    with pytest.raises(TypeError, match="CompetingRisks"):
        nonparametric_estimate(modes.estimators_["seal"], kind="incidence")


@slow
def test_drift_does_not_take_the_credit_for_a_later_design():
    rng = np.random.default_rng(0)
    born = rng.integers(0, 720, 20_000)
    new = born >= 400
    life = 1800 * (rng.exponential(size=len(born)) / np.where(new, 0.5, 1)) ** (1 / 1.3)
    table = pd.DataFrame({"duration": np.minimum(life, 900 - born), "event": life < 900 - born})
    table["entry_date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(born, "D")
    table["design"] = np.where(new, "new", "old")
    options = {"group_col": "design", "time_unit": "day", "random_state": 0}
    model = HierWeibull(drift=True, batches=True, **options).fit(table)
    row = compare_groups(model, "new", age=300).iloc[0]
    error = np.sqrt((1 / table.query("event and duration < 300")["design"].value_counts()).sum())
    assert within_error(np.log(row["ratio"]), np.log(0.5), error)
    assert np.log(row["upper"] / row["lower"]) < 2 * 3.92 * error
