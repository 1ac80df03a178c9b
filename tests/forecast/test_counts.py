"""Count distributions and the risk set, under posteriors chosen by hand."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    STANDARD,
    Lifetime,
    convolved,
    exponential_quantile,
    known,
    real_data,
    within_error,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from skrel import HierWeibull
from skrel.forecast._poisson_binomial import Mixture, add_counts

TRAINING = pd.DataFrame({"duration": [1.0, 2.0], "event": [1, 0]})
QUANTILES, SIGMAS = np.array([2.0, 3.0, 2.5]), np.array([0.5, 0.7, 0.4])
CHANCES = st.one_of(
    st.floats(1e-12, 1e-3),
    st.floats(1e-3, 0.999),
    st.floats(1e-12, 1e-3).map(lambda q: 1 - q),
    st.sampled_from([0.0, 0.5, 1.0]),
)


@pytest.fixture(scope="module")
def model():
    return known(
        HierWeibull(), TRAINING, draws=3, quantile=QUANTILES[:, None], sigma=SIGMAS[:, None]
    )


def chances(ages, start, stop):
    """For each of the model's draws, each age's chance of failing between two gains in age."""
    lives = [Lifetime("weibull", *draw) for draw in zip(QUANTILES, SIGMAS, strict=True)]
    return [(life.sf(ages + start) - life.sf(ages + stop)) / life.sf(ages) for life in lives]


@given(st.lists(st.tuples(CHANCES, st.integers(1, 400)), min_size=1, max_size=25))
def test_the_transform_agrees_with_convolution(cohorts):
    p, count = np.array(cohorts).T
    mixture, expected = Mixture(1), convolved(p, count.astype(int))
    with np.errstate(all="ignore"):
        add_counts(mixture, p[:, None, None], count)
    mass = np.append(np.zeros(mixture.offset[0]), mixture.mass[0])
    size = max(len(mass), len(expected))
    np.testing.assert_allclose(
        np.pad(mass, (0, size - len(mass))), np.pad(expected, (0, size - len(expected))), atol=1e-11
    )


@pytest.mark.parametrize("horizon", [1e-6, 1.0, 8.0, 60.0])
def test_the_forecast_mixes_the_draws_distributions(model, horizon):
    fleet = pd.DataFrame({"duration": np.linspace(0, 6, 30), "count": np.arange(30)})
    expected = np.mean(
        [convolved(p, fleet["count"]) for p in chances(fleet["duration"], 0, horizon)], axis=0
    )
    count, k = model.predict_distribution(horizon, fleet), np.arange(len(expected))
    np.testing.assert_allclose(count.pmf(k), expected, atol=1e-11)
    np.testing.assert_allclose(count.sf(k), 1 - expected.cumsum(), atol=1e-9)
    assert (count.mean(), count.var()) == pytest.approx(
        (k @ expected, (k - k @ expected) ** 2 @ expected), abs=1e-7
    )
    row = model.predict_interval(horizon, fleet, level=0.9).iloc[0]
    assert (
        row[["lower", "median", "upper"]].tolist()
        == np.searchsorted(expected.cumsum(), [0.05, 0.5, 0.95]).tolist()
    )


def test_the_distribution_behaves_like_scipys():
    model = known(HierWeibull(), TRAINING, quantile=exponential_quantile(0.1), sigma=1)
    count = model.predict_distribution(2, pd.DataFrame({"duration": [5.0], "count": [500_000]}))
    reference, k = (
        stats.binom(500_000, -np.expm1(-0.2)),
        np.array([-1, 0, 90_000, 90_634.5, 90_700, 1e9]),
    )
    for method in "pmf", "cdf", "sf":
        np.testing.assert_allclose(
            getattr(count, method)(k), getattr(reference, method)(k), atol=1e-9
        )
    np.testing.assert_array_equal(
        count.ppf([1e-6, 0.3, 0.999, 1, 2]), reference.ppf([1e-6, 0.3, 0.999, 1, 2])
    )
    assert count.interval(0.9) == reference.interval(0.9)
    assert within_error(count.rvs(400, random_state=0).mean(), reference.mean(), count.std() / 20)


@pytest.mark.parametrize(
    ("horizon", "limit"), [(0.2, np.inf), (0.2, 4.0), (6.0, np.inf), (40.0, np.inf)]
)
def test_crowds_of_ages_give_the_same_distribution_as_unit_by_unit(model, horizon, limit):
    ages = np.random.default_rng(0).uniform(0, 5, 2500)
    count = model.predict_distribution(
        horizon, pd.DataFrame({"duration": ages, "age_limit": limit})
    )
    gains = np.clip(limit - ages, 0, horizon)
    expected = np.mean(
        [stats.poisson_binom(p).pmf(np.arange(2501)) for p in chances(ages, 0, gains)], axis=0
    )
    np.testing.assert_allclose(count.pmf(np.arange(2501)), expected, atol=1e-7)


def test_the_poisson_approximation_is_the_papers_and_can_exceed_the_fleet(model):
    fleet = pd.DataFrame({"duration": [4.0], "count": [10]})
    expected = np.mean(
        [stats.poisson.pmf(np.arange(40), 10 * p) for p in chances(4.0, 0, 30)], axis=0
    )
    np.testing.assert_allclose(
        model.predict_distribution(30, fleet, method="poisson").pmf(np.arange(40)),
        expected,
        atol=1e-12,
    )
    assert model.predict_interval(30, fleet, method="poisson")["upper"][0] > 10
    assert model.predict_interval(30, fleet)["upper"][0] == 10


@pytest.mark.parametrize("cumulative", [True, False])
def test_simulation_agrees_with_the_exact_count(cumulative):
    model = known(
        HierWeibull(), TRAINING, draws=4000, quantile=np.linspace(2, 3, 4000)[:, None], sigma=0.5
    )
    fleet = pd.DataFrame({"duration": [0.0, 3.0], "count": [30, 50]})
    exact, simulated = (
        model.predict_distribution([2, 5], fleet, cumulative=cumulative, method=m)
        for m in ("exact", "simulation")
    )
    for one, other in zip(exact, simulated, strict=True):
        assert within_error(other.mean(), one.mean(), one.std() / np.sqrt(4000))
        assert within_error(other.cdf(one.median()), one.cdf(one.median()), 0.5 / np.sqrt(4000))


def test_one_sided_bounds_and_their_open_sides(model):
    fleet = pd.DataFrame({"duration": [3.0], "count": [200]})
    two = model.predict_interval(2, fleet, level=0.9).iloc[0]
    assert model.predict_interval(2, fleet, side="lower").iloc[0][["lower", "upper"]].tolist() == [
        two["lower"],
        200,
    ]
    assert model.predict_interval(2, fleet, side="upper").iloc[0][["lower", "upper"]].tolist() == [
        0,
        two["upper"],
    ]
    assert model.predict_interval(2, fleet, side="lower", method="poisson")["upper"][0] == np.inf


def test_the_schedule_sets_each_units_exposure(model):
    fleet = pd.DataFrame(
        {
            "duration": [1.0, 0.0, 2.0, 2.5, 1.0, 9.0, 1.0],
            "joins": [0, 1.5, 0, 0, 0, 0, 0],
            "leaves": [np.nan, np.nan, 0.5, np.nan, np.nan, np.nan, np.nan],
            "age_limit": [np.inf, np.inf, np.inf, 3.5, np.inf, 3.0, np.inf],
            "use_rate": [1, 1, 1, 1, 2, 1, 0],
            "count": [1, 10, 100, 1000, 10_000, 7, 3],
        }
    )
    gains = np.array([[0, 0, 0, 0, 0, 0, 0], [1, 0, 0.5, 1, 2, 0, 0], [2, 0.5, 0.5, 1, 4, 0, 0]])
    table = model.predict_interval([1, 2], fleet, cumulative=False)
    expected = [
        np.mean(chances(fleet["duration"], *gains[k : k + 2]), axis=0) @ fleet["count"]
        for k in (0, 1)
    ]
    assert table["mean"].tolist() == pytest.approx(expected)
    assert table["at_risk"].tolist() == [11_101, 10_011]
    assert model.predict_interval([1, 2], fleet)["at_risk"].tolist() == [11_101, 11_111]
    np.testing.assert_allclose(
        model.predict_failure_probability(fleet, horizon=2),
        np.mean(chances(fleet["duration"], 0, gains[2]), axis=0),
    )


@given(st.lists(st.floats(0, 30), min_size=1, max_size=4, unique=True), st.integers(0, 99))
def test_cells_and_periods_add_up(model, horizons, seed):
    rng, horizons = np.random.default_rng(seed), sorted(horizons)
    fleet = pd.DataFrame(
        {
            "duration": rng.uniform(0, 5, 12),
            "event": rng.random(12) < 0.2,
            "site": rng.choice(["a", "b", None], 12),
        }
    )
    whole = model.predict_interval(horizons, fleet)
    parts = model.predict_interval(horizons, fleet, by="site", cumulative=False)
    np.testing.assert_allclose(
        parts.groupby("horizon")["mean"].sum().cumsum(), whole["mean"], atol=1e-9
    )
    assert (np.diff(whole[["lower", "median", "upper", "at_risk"]], axis=1) >= 0).all()
    assert (np.diff(whole[["lower", "median", "upper"]], axis=0) >= 0).all()


def test_horizons_keep_the_order_they_were_given_in(model):
    table = model.predict_interval([3, 1, 3])
    assert table["horizon"].tolist() == [3, 1, 3]
    assert table["mean"][0] == table["mean"][2] > table["mean"][1]
    with pytest.raises(ValueError, match="must increase"):
        model.predict_interval([3, 1], cumulative=False)


def test_forecasts_for_single_units_average_over_the_draws(model):
    fleet = pd.DataFrame({"duration": [0.0, 4.0, 1.0], "event": [0, 0, 1]}, index=list("xyz"))
    median = [
        optimize.brentq(lambda t, a=a: np.mean(chances(a, 0, t)) - 0.5, 0, 99) for a in (0.0, 4.0)
    ]
    np.testing.assert_allclose(model.predict(fleet), [*median, 0], rtol=1e-6)
    survival = model.predict_survival_function(fleet, times=[5, 0])
    assert (list(survival.columns), list(survival.index)) == (list("xyz"), [5, 0])
    np.testing.assert_allclose(survival["y"], [1 - np.mean(chances(0.0, 0, 5)), 1])
    densities = [
        Lifetime("weibull", *draw).pdf(1.0) for draw in zip(QUANTILES, SIGMAS, strict=True)
    ]
    assert model.score(fleet) == pytest.approx(
        (np.log(np.mean(densities)) + np.log(1 - np.mean(chances(0.0, 0, 4)))) / 3
    )
    lives = QUANTILES * (np.log(0.9) / np.log(0.95)) ** SIGMAS
    assert model.life_quantile(0.1).iloc[0].tolist() == pytest.approx(np.sort(lives))


def test_published_expected_counts():
    cage = known(
        HierWeibull(),
        real_data("bearing_cage.csv"),
        quantile=11792.178 * (-np.log(0.95)) ** (1 / 2.035319),
        sigma=1 / 2.035319,
    )
    assert round(cage.predict_interval(300)["mean"][0], 4) == 5.0582
    table = real_data("device_n.csv")

    def deviance(x):
        life = Lifetime("lognormal", np.exp(x[0]), np.exp(x[1]))
        return -table["count"] @ np.log(
            np.where(table["upper"].isna(), life.sf(table["lower"]), 1 - life.sf(table["upper"]))
        )

    best = np.exp(
        optimize.minimize(
            deviance, [2.5, -0.3], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-9}
        ).x
    )
    device = known(HierWeibull(distribution="lognormal"), table, quantile=best[0], sigma=best[1])
    assert device.predict_interval([1, 36])["mean"].tolist() == pytest.approx(
        [2697.6, 257169.3], rel=1e-4
    )
    survivors = table[table["upper"].isna()]
    life = STANDARD["lognormal"](np.log(best[0]) - best[1] * stats.norm.ppf(0.05), best[1])
    expected = convolved(
        1 - life.sf(np.log(survivors["lower"] + 1)) / life.sf(np.log(survivors["lower"])),
        survivors["count"],
    )
    np.testing.assert_allclose(
        device.predict_distribution(1).pmf(np.arange(3500)), expected[:3500], atol=1e-11
    )
