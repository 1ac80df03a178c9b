"""Shape, scale, mean life, B-lives and reliability, against SciPy and closed forms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import STANDARD, Lifetime, Mixed, known
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import integrate, stats
from sklearn.compose import make_column_transformer
from sklearn.preprocessing import StandardScaler

import skrel
from skrel import CumulativeDamage, HierGLFP, HierWeibull, PropHazards
from skrel.fitted._record import record_of
from skrel.forecast._units import mean_life_draws
from skrel.plotting import plot_reliability

SAVED = Path(__file__).parents[1] / "saved" / "v2"
TABLE = pd.DataFrame(
    {"duration": [2.0, 5, 7, 9], "event": [1, 1, 0, 0], "load": [1.0, 2, 3, 4], "kind": [*"xyxy"]}
)
STATED = pd.DataFrame({"load": [0.0, 6.0], "kind": ["y", "x"]})
SCIPY = {
    "weibull": lambda p: stats.weibull_min(p["shape"], scale=p["scale"]),
    "frechet": lambda p: stats.invweibull(p["shape"], scale=p["scale"]),
    "loglogistic": lambda p: stats.fisk(p["shape"], scale=p["scale"]),
    "lognormal": lambda p: stats.lognorm(p["sigma"], scale=np.exp(p["mu"])),
}


def medians(table):
    return table.set_index("parameter")["median"]


def integral(survival):
    edges = np.linspace(-15, 25, 81)
    return integrate.quad(
        lambda x: np.exp(x) * survival(np.exp(x)), -15, 25, points=edges, limit=999
    )[0]


@pytest.mark.parametrize("family", STANDARD)
def test_the_usual_parameters_are_scipys(family):
    model = known(HierWeibull(distribution=family), TABLE, quantile=3, sigma=0.6)
    parameters = medians(model.life_parameters())
    life = SCIPY[family](parameters)
    assert life.sf([3, 8]) == pytest.approx(Lifetime(family, 3, 0.6).sf(np.array([3, 8])))
    assert parameters["mean_life"] == pytest.approx(life.mean())
    assert f"mean life {life.mean():.3g}" in str(model)


@given(st.sampled_from(list(STANDARD)), st.floats(0.01, 4).filter(lambda s: abs(s - 1) > 0.01))
def test_the_integrated_mean_is_the_closed_form_even_where_that_is_infinite(family, sigma):
    model = known(HierWeibull(distribution=family), TABLE, quantile=3, sigma=sigma)
    closed = medians(model.life_parameters())["mean_life"]
    assert np.isinf(closed) == (family in ("frechet", "loglogistic") and sigma > 1)
    record = record_of(model)
    integrated = mean_life_draws(record.life(), record.reference_units(), 1.0).item()
    assert integrated == pytest.approx(closed, rel=1e-3)


@pytest.mark.parametrize("sigma", [0.02, 0.7])
def test_a_glfp_has_a_mean_only_if_it_wears_out(sigma):
    early = {"early_quantile": 0.1, "early_sigma": 1.5, "defective": 0.2}
    estimator = HierGLFP(early_quantile=0.5, wearout_quantile=0.2)
    model = known(estimator, TABLE, wearout_quantile=90, wearout_sigma=sigma, **early)
    life = Mixed(0.2, Lifetime("weibull", 0.1, 1.5, 0.5), Lifetime("weibull", 90, sigma, 0.2))
    parameters = medians(model.life_parameters())
    assert parameters["mean_life"] == pytest.approx(integral(life.sf), rel=2e-3)
    assert parameters[["early_shape", "wearout_shape"]].tolist() == pytest.approx(
        [1 / 1.5, 1 / sigma]
    )
    model = known(HierGLFP(wearout=False), TABLE, wearout_quantile=1, wearout_sigma=1, **early)
    assert "wearout_shape" not in medians(model.life_parameters())
    assert "mean life infinite" in str(model)


@pytest.mark.parametrize("kind", [PropHazards, CumulativeDamage])
def test_a_weibull_at_stated_covariates(kind):
    model = known(kind(covariates=["load", "kind"]), TABLE, quantile=3, sigma=0.5, coef=[0.2, -1])
    reference = model.covariate_reference_["load"]
    zeta = 0.2 * (STATED["load"] - reference) - (STATED["kind"] == "y")
    b5 = 3 * np.exp(-zeta.to_numpy() * (0.5 if kind is PropHazards else 1))
    scale = b5 / np.sqrt(-np.log(0.95))
    lives = model.life_quantile(0.05, X=STATED)
    pd.testing.assert_frame_equal(lives[["load", "kind"]], STATED)
    np.testing.assert_allclose(lives["median"], b5)
    np.testing.assert_allclose(medians(model.life_parameters(X=STATED))["scale"], scale)
    bands = model.reliability([4, 0, 1], X=STATED)
    np.testing.assert_allclose(bands["mean"], np.exp(-((bands["age"] / scale.repeat(3)) ** 2)))
    assert model.life_quantile(0.05).iloc[0].tolist() == [reference, "x", *[pytest.approx(3)] * 3]


def test_a_multiple_of_a_heavy_tails_hazard_decides_whether_there_is_a_mean():
    estimator = PropHazards(covariates=["load"], distribution="loglogistic")
    model = known(estimator, TABLE, quantile=3, sigma=0.8, coef=[0.5], intercept=0)
    loads = pd.DataFrame({"load": model.covariate_reference_["load"] + np.array([-1, 1])})
    parameters = medians(model.life_parameters(X=loads))
    assert "shape" not in parameters
    expected = integral(lambda t: Lifetime("loglogistic", 3, 0.8).sf(t) ** np.exp(0.5))
    assert parameters["mean_life"].tolist() == pytest.approx([np.inf, expected], rel=1e-3)


def test_bands_are_the_quantiles_of_each_groups_draws(heat):
    posterior = heat.posterior_
    survival = 0.95 ** ((4 / posterior["quantile"]) ** (1 / posterior["sigma"]))
    bands = heat.reliability(4, level=0.8)
    assert bands["plant"].tolist() == heat.groups_.tolist()
    np.testing.assert_allclose(bands["mean"], survival.mean(axis=(0, 1)))
    for name, share in ("lower", 0.1), ("upper", 0.9):
        below = (survival <= bands[name].to_numpy()).mean(axis=(0, 1))
        np.testing.assert_allclose(below, share, atol=1e-3)
    line = plot_reliability(heat, group=heat.groups_[1], until=4, ax=Figure().subplots()).lines[0]
    assert line.get_ydata()[-1] == pytest.approx(bands["median"][1], abs=1e-3)


def test_an_unseen_group_is_drawn_from_the_population(heat):
    lives = heat.life_quantile(0.05, 0.5, X=pd.DataFrame({"plant": [99, heat.groups_[0]]}))
    assert lives.iloc[1].tolist() == heat.life_quantile(0.05, 0.5).iloc[0].tolist()
    eta, tau = heat.posterior_["quantile_eta"], heat.posterior_["quantile_tau"]
    for name, share in ("lower", 0.25), ("upper", 0.75):
        below = stats.norm.cdf(np.log(lives[name][0]), eta, tau).mean()
        assert below == pytest.approx(share, abs=4 * np.sqrt(0.25 * 0.75 / eta.size))


def test_the_mean_life_under_all_modes_is_the_area_under_the_reliability():
    model = skrel.load(SAVED / "modes_and_usage.skrel")
    table = model.life_parameters().query("parameter == 'mean_life' and group == 'a'")
    means = table.set_index("mode")["median"]
    assert means["all"] < means.drop("all").min()
    record = record_of(model)
    draws = mean_life_draws(record.life(), record.reference_units(), 1.0)
    ages = np.linspace(0, 100, 801) ** 2
    area = np.trapezoid(model.reliability(ages).query("group == 'a'")["mean"], ages)
    assert draws[0].mean() == pytest.approx(area, rel=2e-3)


def test_a_pipeline_transforms_the_stated_covariates():
    scaler = make_column_transformer(
        (StandardScaler(), ["load"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = skrel.make_pipeline(scaler, PropHazards(covariates=["load"]))
    known(
        pipeline[-1],
        scaler.fit_transform(TABLE),
        quantile=3,
        sigma=1,
        coef=[TABLE["load"].std(ddof=0)],
    )
    lives = pipeline.life_quantile(0.1, X=STATED)["median"]
    assert lives[0] / lives[1] == pytest.approx(np.exp(6))


def test_stated_units_that_cannot_be_read_are_refused_and_names_do_not_collide(heat):
    model = known(PropHazards(covariates=["load", "kind"]), TABLE, quantile=3, sigma=1, coef=0)
    with pytest.raises(ValueError, match="'kind', which the table lacks"):
        model.life_quantile(0.1, X=STATED[["load"]])
    with pytest.raises(ValueError, match="not seen in fit"):
        model.reliability(1, X=STATED.assign(kind="z"))
    with pytest.raises(ValueError, match="no covariates"):
        heat.life_quantile(0.1, X=STATED)
    table = TABLE.rename(columns={"load": "median"})
    model = known(PropHazards(covariates=["median"]), table, quantile=3, sigma=1, coef=0)
    assert model.life_quantile(0.05)["median"].item() == pytest.approx(3)
