"""Whole fits, against published figures, other programs and known truths."""

import correction_study
import numpy as np
import pandas as pd
import pytest
from helpers import known, mean_error, real_data, recovers, slow, within_error
from lifelines import WeibullAFTFitter, WeibullFitter
from scipy import stats

from skrel import CumulativeDamage, HierGLFP, HierWeibull, PropHazards
from skrel.datasets import load_heat_exchanger
from skrel.diagnostics import observed_vs_expected
from skrel.estimators._estimator import fit_quietly
from skrel.model_selection import backtest, compare
from skrel.models import _sampling
from skrel.preprocessing import DatesToAges
from skrel.simulation import simulate_fleet, simulate_warranty_fleet

PAPER = {"group_col": "plant", "quantile_prior": (0.63, 31.78), "random_state": 0}
SIGMA_PRIORS = {"weak": (0.08, 4.0), "informative": (0.37, 1.0)}


def recovers_log(draws, truth, error):
    """`recovers` for a positive parameter, whose ``error`` is relative."""
    return recovers(np.log(draws), np.log(truth), error)


def pins_down(draws, truth, widest):
    """Where no formula gives the error: the truth is covered, by a deviation under ``widest``."""
    deviation = draws.std(axis=(0, 1))
    distance = np.abs(np.median(draws, axis=(0, 1)) - truth)
    return bool(np.all(distance < 3.5 * deviation) and np.all(deviation < widest))


def test_the_heat_exchanger_data_are_the_published_ones():
    pd.testing.assert_frame_equal(
        load_heat_exchanger(),
        real_data("heat_exchanger.csv").drop(columns="censoring"),
        check_dtype=False,
    )


@pytest.mark.parametrize("prior", SIGMA_PRIORS)
def test_the_heat_exchanger_forecast_matches_stan(prior):
    reference = real_data("heat_exchanger_reference.csv").query("prior == @prior")
    model = HierWeibull(sigma_prior=SIGMA_PRIORS[prior], num_samples=10_000, **PAPER).fit(
        load_heat_exchanger()
    )
    effective = 1 / (1 / model.summary()["ess_tail"].min() + 1 / 20_000)
    fleet, plants = (
        model.predict_distribution(range(1, 11)),
        model.predict_distribution(range(1, 11), by="plant"),
    )
    for _, row in reference.iterrows():
        assert within_error(
            fleet[row["horizon"]].mean(),
            row["mean"],
            fleet[row["horizon"]].std() / np.sqrt(effective),
        )
        for count, prefix in (
            (fleet[row["horizon"]], ""),
            (plants[row["horizon"], "Plant1"], "plant1_"),
        ):
            for name, level in ("lower", 0.025), ("median", 0.5), ("upper", 0.975):
                error = 4 * np.sqrt(level * (1 - level) / effective)
                assert (
                    count.cdf(row[prefix + name] - 1) - error
                    < level
                    <= count.cdf(row[prefix + name]) + error
                )


@slow
def test_the_lower_bound_passes_thirty_tubes_at_year_ten():
    model = HierWeibull(sigma_prior=SIGMA_PRIORS["informative"], num_samples=10_000, **PAPER).fit(
        load_heat_exchanger()
    )
    ninth, tenth = model.predict_interval([9, 10], side="lower", method="poisson")["lower"]
    assert ninth < 30 < tenth


def test_the_bearing_cage_matches_grid_integration():
    model = HierWeibull(
        quantile_prior=(500, 50_000), shape_prior=(0.5, 5), num_samples=10_000, random_state=0
    )
    count = model.fit(real_data("bearing_cage.csv")).predict_distribution(300)
    effective, published = (
        model.summary()["ess_bulk"].min(),
        np.array([0.0400, 0.1387, 0.2806, 0.7007, 0.9619]),
    )
    assert within_error(count.mean(), 4.423, np.sqrt((count.var() - count.mean()) / effective))
    assert within_error(
        count.cdf([0, 1, 2, 5, 10]), published, np.sqrt(published * (1 - published) / effective)
    )
    assert (count.interval(), count.median()) == ((0, 11), 4)


@pytest.mark.parametrize(
    "file", ["turbine_wheel.csv", "shock_absorber.csv", "transformers_relife.csv"]
)
def test_real_fits_agree_with_lifelines(file):
    table = real_data(file).rename(columns={"time": "duration", "failed": "event"})
    model, other = HierWeibull(random_state=0).fit(table), WeibullFitter()
    if "entry" in table:
        other.fit(table["duration"], table["event"], entry=table["entry"])
    else:
        other.fit_interval_censoring(
            table["lower"].astype(float).clip(1e-9),
            table["upper"].fillna(np.inf),
            weights=table["count"],
        )
    # The gradients of log(sigma) and log(quantile) in lifelines' scale and shape.
    slope = -np.log(-np.log(0.95)) / other.rho_**2
    for name, estimate, gradient in [
        ("sigma", 1 / other.rho_, [0, -1 / other.rho_]),
        ("quantile", other.percentile(0.95), [1 / other.lambda_, slope]),
    ]:
        error = np.sqrt(gradient @ other.variance_matrix_.to_numpy() @ gradient)
        draws = np.log(model.posterior_[name])
        assert np.median(draws) == pytest.approx(np.log(estimate), abs=error)
        assert draws.std() == pytest.approx(error, rel=0.25)


def test_device_n_with_half_a_million_units():
    table = (
        HierWeibull(distribution="lognormal", random_state=0)
        .fit(real_data("device_n.csv"))
        .predict_interval([1, 36])
    )
    assert table["at_risk"].tolist() == [518_712] * 2
    assert (
        np.abs(table["mean"] - [2697.6, 257_169.3]) < 0.05 * (table["upper"] - table["lower"])
    ).all()


def test_lfp1370_finds_the_small_defective_proportion():
    defective = (
        HierGLFP(wearout=False, random_state=0)
        .fit(real_data("lfp1370.csv"))
        .posterior_["defective"]
    )
    error = 1 / np.sqrt(28)  # from the 28 failures
    assert np.median(defective) == pytest.approx(0.0067, rel=error / 2)
    assert recovers_log(defective, 0.0067, error)
    assert np.quantile(defective, 0.99) < 0.02


def test_circuit_packs_converge():
    assert (
        HierGLFP(group_col="vendor", random_state=0)
        .fit(real_data("circuit_pack_tracking.csv"))
        .converged_
    )


def test_backblaze_model_14_matches_the_published_fit_and_refutes_one_weibull():
    drives = real_data("backblaze_paper.csv.gz").query("model_id == 14")
    table = pd.DataFrame(
        {
            "entry": drives["entry_hours"] + 1,
            "duration": drives["exit_hours"] + 1,
            "event": drives["failed"],
        }
    )
    sigmas = dict.fromkeys(["early_sigma_prior", "wearout_sigma_prior"], (0.0074, 130))
    model = HierGLFP(
        early_quantile_prior=(1.7, 7.6e6),
        wearout_quantile_prior=(8.6, 5.6e7),
        defective_prior=(0.001, 0.71),
        warm_start=True,
        random_state=0,
        **sigmas,
    )
    published = {
        "defective": (0.033, 0.054, 0.099),
        "early_sigma": (1 / 1.72, 1 / 1.13, 1 / 0.47),
        "wearout_sigma": (1 / 4.95, 1 / 4.70, 1 / 4.47),
        "early_quantile": (1030, 2280, 3990),
        "wearout_quantile": (18_000, 18_200, 18_600),
    }
    # The published fit is a local mode: with the two parts swapped, and 60% "defective", the
    # log-likelihood is 65 higher. A cold start may find either, so the chains start around this.
    rng = np.random.default_rng(0)
    start = {name: rng.uniform(low, high, 200) for name, (low, _, high) in published.items()}
    for name in "defective", "wearout_sigma", "wearout_quantile":
        start[name] = start[name][:, None]
    known(model, table, draws=200, **start).fit(table)
    for name, (lower, median, upper) in published.items():
        assert lower < np.median(model.posterior_[name]) < upper
        error = np.log(upper / lower) / 3.92
        assert recovers_log(model.posterior_[name], median, error), name
    wrong = HierWeibull(random_state=0).fit(table)
    assert observed_vs_expected(wrong)["flagged"].any()
    ranking = compare({"two modes": model, "one Weibull": wrong})
    assert ranking.loc["one Weibull", "elpd_diff"] < -2 * ranking.loc["one Weibull", "se_diff"]


def test_groups_without_failures_borrow_strength_and_the_truth_is_recovered():
    fleet = simulate_fleet(4, [3000, 3000, 3000, 3], age=(1, 9), watched_for=4, random_state=1)
    model = HierWeibull(random_state=0).fit(fleet.data.query("group != 3 or event == 0"))
    # Each large group has hundreds of failures, and the small one has only the others to go by.
    for name in "quantile", "sigma":
        draws = np.log(model.posterior_[name])
        assert pins_down(draws, np.log(fleet.truth[name]), [0.15, 0.15, 0.15, 0.6])
    assert 0 < model.likelihood_error_ < _sampling.TOLERANCE
    assert np.log(model.posterior_["quantile"][..., 3]).std() < 1 < model.priors_["quantile"].sigma


def test_a_reduced_fit_that_fails_its_check_is_refined_and_then_exact(monkeypatch):
    table = simulate_fleet(1, 300, age=(10, 12), random_state=0).data
    coarse = HierWeibull(random_state=0).fit(table)
    monkeypatch.setattr(_sampling, "TOLERANCE", 0.0)
    forced, exact = (
        HierWeibull(random_state=0).fit(table),
        HierWeibull(random_state=0, reduce_likelihood=False).fit(table),
    )
    assert forced.likelihood_error_ == exact.likelihood_error_ == 0 < coarse.likelihood_error_
    draws = coarse.posterior_["sigma"], exact.posterior_["sigma"]
    assert within_error(draws[0].mean(), draws[1].mean(), np.hypot(*map(mean_error, draws)))


@slow
def test_a_simulated_glfp_fleet_recovers_its_truth():
    fleet = simulate_fleet(
        4,
        3000,
        p=0.2,
        quantile=(6, 9),
        sigma=(0.2, 0.35),
        defective=(0.03, 0.15),
        age=(0, 10),
        watched_for=6,
        random_state=0,
    )
    model = HierGLFP(random_state=0).fit(fleet.data)
    truth = {
        "defective": fleet.truth["defective"],
        "wearout_quantile": fleet.truth["quantile"],
        "wearout_sigma": fleet.truth["sigma"],
        "early_quantile": 0.5,
        "early_sigma": 1.0,
    }
    for name, value in truth.items():
        assert pins_down(np.log(model.posterior_[name]), np.log(value), 0.15), name
    wrong = HierWeibull(random_state=0).fit(fleet.data)
    assert observed_vs_expected(wrong)["flagged"].any()
    assert not observed_vs_expected(model)["flagged"].any()
    assert model.score(fleet.data) > wrong.score(fleet.data)


@slow
@pytest.mark.parametrize("estimator", [CumulativeDamage, PropHazards])
def test_fixed_covariates_agree_with_lifelines_aft(estimator):
    rng, size = np.random.default_rng(0), 600
    table = pd.DataFrame(
        {"kelvin": rng.normal(300, 10, size), "site": rng.choice(["north", "south"], size)}
    )
    life = (
        10
        * rng.weibull(2, size)
        * np.exp(-0.03 * (table["kelvin"] - 300) + 0.4 * (table["site"] == "south"))
    )
    table = table.assign(duration=life.clip(upper=10), event=life < 10)
    model = estimator(covariates=["kelvin", "site"], random_state=0).fit(table)
    other = WeibullAFTFitter().fit(table, "duration", "event", formula="kelvin + site")
    coef = model.posterior_["coef"][:, :, 0] * (
        model.posterior_["sigma"] if estimator is PropHazards else 1
    )
    expected, error = (
        values["lambda_"][["kelvin", "site[T.south]"]].to_numpy()
        for values in (other.params_, other.standard_errors_)
    )
    assert (np.abs(coef.mean(axis=(0, 1)) + expected) < 0.3 * error).all()
    np.testing.assert_allclose(coef.std(axis=(0, 1)), error, rtol=0.1)
    curves = (m.predict_survival_function(table[:5], times=[3, 9]) for m in (model, other))
    np.testing.assert_allclose(*curves, atol=0.01)


@slow
@pytest.mark.parametrize("mechanism", ["damage", "hazard"])
def test_each_seasonal_model_recovers_covers_and_wins_on_its_own_fleet(mechanism):
    fleet = simulate_warranty_fleet(30_000, mechanism=mechanism, random_state=1)
    table, later = (
        DatesToAges(freeze_date=date).fit_transform(sales[sales["cluster"] == 1])
        for sales, date in [(fleet.data, "2016-12-31"), (fleet.later, "2017-12-31")]
    )
    settings = {
        "distribution": "frechet",
        "covariates": ["country"],
        "seasonal": "month",
        "time_unit": "day",
        "num_samples": 600,
        "num_chains": 2,
        "random_state": 0,
    }
    models = [kind(**settings) for kind in (CumulativeDamage, PropHazards)]
    for model in models:
        fit_quietly(model, table)
    own, other = models if mechanism == "damage" else models[::-1]
    truth = fleet.truth.iloc[0]
    assert pins_down(own.posterior_["seasonal"], truth["Jan":"Dec"].to_numpy(), 0.22)
    assert pins_down(own.posterior_["coef"], truth["canada"], 0.1)
    assert pins_down(np.log(own.posterior_["quantile"]), np.log(truth["quantile"]), 0.06)
    assert pins_down(np.log(own.posterior_["sigma"]), np.log(truth["sigma"]), 0.17)
    months = backtest(
        own, later, pd.period_range("2017-01", "2017-12", freq="M"), by="country", risk_set="frozen"
    ).periods
    assert months["covered"].sum() >= stats.binom(24, 0.95).ppf(0.001)
    assert own.score(table) > other.score(table)


@slow
@pytest.mark.parametrize("flaw", ["hidden_retirement", "reporting_delay"])
def test_an_uncorrected_forecast_is_biased_and_a_corrected_one_covers(flaw):
    runs = pd.concat(
        correction_study.replicate(flaw, seed, num_chains=2, num_samples=1500) for seed in range(8)
    )
    plain, corrected = (rows for _, rows in runs.groupby("corrected"))
    errors = [rows["mean"] - rows["observed"] for rows in (plain, corrected)]
    assert [within_error(error.mean(), 0, error.sem()) for error in errors] == [False, True]
    assert corrected["covered"].sum() >= stats.binom(8, 0.95).ppf(0.001)
