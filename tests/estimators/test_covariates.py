"""Cumulative damage and proportional hazards, against a naive day-by-day sum."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from helpers import STANDARD, Lifetime, fitted_log_likelihood, known, real_data
from scipy import optimize

from skrel import CumulativeDamage, HierWeibull, PropHazards
from skrel.fitted._record import fitted
from skrel.preprocessing import DatesToAges, SeasonalClusterer
from skrel.simulation import simulate_warranty_fleet

SEASON = 0.6 * np.cos(np.arange(12) - 1.0) - 0.6 * np.cos(np.arange(12) - 1.0).mean()
NOW = pd.Timestamp("2021-03-10")
BOTH = pytest.mark.parametrize("estimator", [CumulativeDamage, PropHazards])


class Naive:
    """One day at a time, with pandas' calendar and SciPy's distributions."""

    def __init__(self, model, family, values):
        self.damage, self.values = isinstance(model, CumulativeDamage), values
        self.load = model.covariate_reference_.get("load", 0.0)
        self.intercept = values.get("intercept", 0.0)
        self.life = Lifetime(
            family, values["quantile"], values["sigma"], p=1 - 0.95 ** np.exp(-self.intercept)
        )

    def zeta(self, date, load, kind):
        effect = self.values["coef"][0] * (load - self.load) + self.values["coef"][1] * (
            kind == "b"
        )
        return (
            effect
            + self.intercept
            + np.asarray(self.values.get("seasonal", np.zeros(12)))[date.month - 1]
        )

    def hazards(self, born, loads, kind):
        """The cumulative hazard at ages 0, 1, 2, ..., and the damage, for a load on each day."""
        rates = np.exp(self.zeta(pd.date_range(born, periods=len(loads)), np.array(loads), kind))
        damage = np.append(0, rates.cumsum())
        if self.damage:
            return -np.log(self.life.sf(damage)), damage
        days = np.arange(len(loads) + 1.0)
        return np.append(0, (rates * np.diff(-np.log(self.life.sf(days)))).cumsum()), days

    def log_likelihood(self, table):
        total = 0.0
        for _, rows in table.groupby("unit"):
            first, last = rows.iloc[0], rows.iloc[-1]
            born = first["entry_date"] - pd.Timedelta(days=first["entry"])
            hazard, clock = self.hazards(born, daily_loads(rows), first["kind"])
            lower = int(last["lower"])
            value = hazard[int(first["entry"])] - hazard[lower]
            if last["upper"] == lower:
                zeta = self.zeta(born + pd.Timedelta(days=lower), last["load"], last["kind"])
                value += zeta + np.log(self.life.pdf(clock[lower]) / self.life.sf(clock[lower]))
            elif last["upper"] > lower:
                value += np.log(-np.expm1(hazard[lower] - hazard[-1]))
            total += value * last["count"]
        return total


def daily_loads(rows):
    ends = rows["upper"].fillna(rows["lower"]).to_numpy(dtype=int)
    return np.repeat(rows["load"].to_numpy(), np.diff(ends, prepend=0))


def histories(size, *, episodes, late, levels=None, seed=0):
    """Units that span the leap day of 2020, with every kind of ending."""
    rng, rows = np.random.default_rng(seed), []
    for unit in range(size):
        ages = np.sort(
            rng.choice(np.arange(5, 700, 5), 1 + episodes * (unit % 3) + 1, replace=False)
        )
        ages[0] *= late and unit % 2
        born = NOW - pd.Timedelta(days=int(ages[-1] + (unit % 4 > 0) * rng.integers(90)))
        for start, stop in pairwise(ages):
            load = rng.normal(3, 1) if levels is None else rng.choice(levels)
            rows.append(
                [
                    unit,
                    start,
                    stop,
                    np.nan,
                    born + pd.Timedelta(days=int(start)),
                    load,
                    "ab"[unit % 5 > 2],
                    1 + unit % 3,
                    unit % 2,
                ]
            )
        rows[-1][2:4] = [(stop, np.nan), (stop, stop), (stop - 3, stop), (start, stop)][unit % 4]
    return pd.DataFrame(
        rows,
        columns=["unit", "entry", "lower", "upper", "entry_date", "load", "kind", "count", "group"],
    )


def model_of(estimator, table, family="weibull", seasonal="month"):
    values = {"quantile": 150.0, "sigma": 0.9, "coef": [0.4, -0.5]} | (
        {"seasonal": SEASON} if seasonal else {}
    )
    if estimator is PropHazards and family != "weibull":
        values["intercept"] = 0.7
    model = known(
        estimator(
            covariates=["load", "kind"], seasonal=seasonal, distribution=family, time_unit="day"
        ),
        table,
        **values,
    )
    return model, Naive(model, family, values)


@pytest.mark.parametrize("family", STANDARD)
@pytest.mark.parametrize("seasonal", ["month", None])
@pytest.mark.parametrize(
    ("estimator", "shape"),
    [
        (CumulativeDamage, {"episodes": True, "late": False}),
        (CumulativeDamage, {"episodes": False, "late": True}),
        (PropHazards, {"episodes": True, "late": True}),
        (PropHazards, {"episodes": True, "late": True, "levels": [1.0, 2.0]}),
    ],
)
def test_likelihoods_match_a_day_by_day_sum(estimator, shape, seasonal, family):
    table = histories(24, **shape)
    model, naive = model_of(estimator, table, family, seasonal)
    expected, units = naive.log_likelihood(table), table.groupby("unit")["count"].first().sum()
    assert fitted_log_likelihood(model) == pytest.approx(expected, rel=1e-7)
    assert model.score(table) * units == pytest.approx(expected, rel=1e-9)
    assert model.covariate_names_ == ["load", "kind[b]"]


@BOTH
def test_forecasts_carry_the_past_forward_under_future_covariates(estimator):
    table = histories(13, episodes=True, late=False)
    model, naive = model_of(estimator, table, "frechet")
    future = pd.DataFrame({"unit": [4, 4, None], "start": [10, 40, 25], "load": [6.0, 1.0, 5.0]})
    for given in None, future:
        chances = model.predict_failure_probability(table, horizon=[20, 100], future=given)
        for unit in 0, 4, 8:
            rows = table[table["unit"] == unit]
            past, coming = daily_loads(rows), np.full(100, rows["load"].iloc[-1])
            if given is not None:
                coming[10 if unit == 4 else 25 :] = 6.0 if unit == 4 else 5.0
                coming[40:] = 1.0 if unit == 4 else 5.0
            hazard = naive.hazards(
                rows["entry_date"].iloc[0], [*past, *coming], rows["kind"].iloc[0]
            )[0]
            np.testing.assert_allclose(
                chances[rows.index[-1]],
                -np.expm1(hazard[len(past)] - hazard[len(past) + np.array([20, 100])]),
            )
            survival = model.predict_survival_function(
                table, times=[3, len(past) + 50], future=given
            )
            np.testing.assert_allclose(
                survival[rows.index[0]], np.exp(-hazard[[3, len(past) + 50]])
            )
        assert model.predict_interval(100, future=given)["mean"][0] == pytest.approx(
            chances[:, 1] @ table["count"]
        )


@BOTH
def test_a_future_shipment_meets_the_months_it_arrives_in(estimator):
    model, naive = model_of(estimator, histories(13, episodes=True, late=False))
    shipment = pd.DataFrame(
        {
            "duration": [0.0],
            "joins": [NOW + pd.Timedelta(days=60)],
            "load": 2.0,
            "kind": "b",
            "group": 0,
            "age_limit": 45,
        }
    )
    hazard = naive.hazards(shipment["joins"][0], [2.0] * 45, "b")[0]
    assert model.predict_interval(200, shipment)["mean"][0] == pytest.approx(-np.expm1(-hazard[-1]))


@BOTH
def test_the_median_life_is_where_the_chance_of_failing_is_a_half(estimator):
    table = histories(5, episodes=True, late=False)
    model = model_of(estimator, table)[0]
    assert model.predict_failure_probability(table, horizon=model.predict(table)[0])[
        0
    ] == pytest.approx(0.5, abs=1e-5)


def test_damage_before_a_late_entry_must_be_known():
    table = histories(12, episodes=True, late=True)
    with pytest.raises(ValueError, match=r"after age 0 for unit 1, 3.*'load' can change"):
        CumulativeDamage(covariates=["load"]).fit(table)


@BOTH
@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"load": np.nan}, {}, "'load' is missing"),
        ({"kind": "c"}, {}, "category that was not seen in fit"),
        (
            {},
            {"future": pd.DataFrame({"start": [0], "other": [1]})},
            "none of the model's covariates",
        ),
        (
            {},
            {"future": pd.DataFrame({"start": [0], "load": [1], "unit": [99]})},
            "unit that the fleet lacks",
        ),
        ({}, {"future": pd.DataFrame({"start": [1, 1], "load": [1, 2]})}, "'start' is repeated"),
    ],
)
def test_bad_covariates_are_refused(estimator, change, options, message):
    table = histories(8, episodes=False, late=False)
    with pytest.raises(ValueError, match=message):
        model_of(estimator, table)[0].predict_interval(1, table.assign(**change), **options)


@BOTH
def test_default_priors_do_not_depend_on_a_covariates_scale(estimator):
    table = histories(20, episodes=False, late=False)
    setups = [
        estimator(covariates=["load"])._read(t)
        for t in (table, table.assign(load=1000 * table["load"] + 273))
    ]
    one, other = (setup.model.parameters for setup in setups)
    assert one.resolved()["coef"]["load"].sigma == pytest.approx(
        1000 * other.resolved()["coef"]["load"].sigma
    )
    np.testing.assert_allclose(
        setups[0].lives_to_fit().paths.episodes.x, setups[1].lives_to_fit().paths.episodes.x
    )
    stated = (
        estimator(covariates=["load"], seasonal="month", time_unit="day", coef_prior=(-19.6, 19.6))
        ._read(table)
        .model.parameters.resolved()
    )
    assert [stated["coef"]["load"].sigma, stated["seasonal"].sigma] == pytest.approx(
        [10, 10], rel=1e-4
    )


@pytest.mark.parametrize(
    ("estimator", "mu", "sigma", "coef", "published"),
    [
        (CumulativeDamage, 8.2105, 1.0623, 1.6362, -503.2110),
        (PropHazards, 8.2894, 1.0799, 1.5621, -503.1555),
    ],
)
def test_product_2_maximum_likelihood(estimator, mu, sigma, coef, published):
    table = real_data("product2_start_stop.csv.gz")
    model = estimator(
        unit_col="id", entry_col="start", duration_col="stop", event_col="failed", covariates=["x1"]
    )
    shift = (
        coef
        * model._read(table).reader.covariates[0].centre
        * (1 if estimator is CumulativeDamage else sigma)
    )
    known(
        model,
        table,
        quantile=np.exp(mu - shift + sigma * np.log(-np.log(0.95))),
        sigma=sigma,
        coef=coef,
    )
    assert [fitted_log_likelihood(model), model.score(table) * 1800] == pytest.approx(
        [published] * 2, abs=1e-4
    )


@pytest.fixture(scope="module")
def warranty():
    fleet = simulate_warranty_fleet(40_000, random_state=0)
    return DatesToAges(freeze_date="2016-12-31").fit_transform(fleet.data)


@BOTH
def test_reduced_likelihoods_and_condensed_forecasts_match_the_exact_ones(estimator, warranty):
    model = known(
        estimator(covariates=["country"], seasonal="month", time_unit="day"),
        warranty,
        quantile=700,
        sigma=1.2,
        coef=0.3,
        seasonal=SEASON,
    )
    assert fitted(model).training.arranged().reducible
    assert 0 < abs(fitted_log_likelihood(model, level=0) - fitted_log_likelihood(model)) < 0.01
    months = pd.period_range("2017-01", "2017-06", freq="M")
    by_unit = model.predict_failure_probability(warranty, horizon=months).sum(axis=0)
    np.testing.assert_allclose(model.predict_interval(months)["mean"], by_unit, rtol=1e-6)


@BOTH
def test_without_effects_the_likelihood_is_that_of_hierweibull(estimator):
    table, values = histories(30, episodes=True, late=True), {"quantile": 120.0, "sigma": 0.8}
    models = [
        known(kind(distribution="lognormal", group_col=False), table, **values)
        for kind in (estimator, HierWeibull)
    ]
    assert fitted_log_likelihood(models[0]) == pytest.approx(fitted_log_likelihood(models[1]))
    assert models[0].priors_ == models[1].priors_
    pd.testing.assert_frame_equal(*(model.predict_interval([30, 300]) for model in models))


def test_with_an_intercept_the_quantile_is_still_the_reference_units():
    table = histories(8, episodes=False, late=False)
    model = model_of(PropHazards, table, "frechet", seasonal=None)[0]
    assert model.life_quantile(0.05)["median"].tolist() == pytest.approx([150, 150])
    naive = Lifetime("frechet", 150, 0.9, p=1 - 0.95 ** np.exp(-0.7))
    assert model.life_quantile(0.5)["median"][0] == pytest.approx(
        optimize.brentq(lambda t: naive.sf(t) ** np.exp(0.7) - 0.5, 1, 1e6)
    )


def test_the_clusterer_finds_the_simulated_clusters(warranty):
    clusterer = SeasonalClusterer().fit(warranty)
    found = pd.crosstab(clusterer.transform(warranty)["group"], warranty["cluster"])
    assert (found.to_numpy() > 0).sum() == 4
    with pytest.warns(UserWarning, match="'R99'.*not seen"):
        assert clusterer.transform(pd.DataFrame({"region": ["R99"]}))["group"].tolist() == [1]


def test_the_clusterers_rates_are_failures_over_days_at_risk():
    table = pd.DataFrame(
        {
            "region": "x",
            "entry_date": "2020-01-21",
            "duration": [20, 50],
            "event": [1, 0],
            "count": [100, 1000],
        }
    )
    rates, pseudo = SeasonalClusterer(n_clusters=1).fit(table).rates_.loc["x"], 52_000 / 100
    assert rates[["Jan", "Feb"]].tolist() == pytest.approx(
        [1 / (12_100 + pseudo), 101 / (900 + 29_000 + pseudo)]
    )


def test_dates_become_ages():
    sales = pd.DataFrame(
        {
            "start_date": ["2020-01-01"] * 4 + ["2021-01-10"],
            "failure_date": ["2020-03-01", "2021-02-01", "2020-09-01", None, None],
            "end_date": ["2022-01-01", "2022-01-01", "2020-07-01", None, None],
        }
    )
    table = DatesToAges(freeze_date="2020-12-31").fit_transform(sales)
    assert table["duration"].tolist() == [60, 365, 182, 365, 0]
    assert table["event"].tolist() == [1, 0, 0, 0, 0]
    assert table["in_service"].tolist() == [False, True, False, True, True]
    assert table["age_limit"].tolist() == [731, 731, 182, np.inf, np.inf]
    model = known(
        CumulativeDamage(seasonal="month", time_unit="day"),
        table,
        quantile=99,
        sigma=1,
        seasonal=SEASON,
    )
    assert model.predict_interval([5, 15, 400], cumulative=False)["at_risk"].tolist() == [2, 3, 3]
    instant = sales.assign(failure_date=sales["start_date"])[:1]
    with pytest.raises(ValueError, match="same_day='half'"):
        DatesToAges(freeze_date="2020-12-31").fit_transform(instant)
    assert (
        DatesToAges(freeze_date="2020-12-31", same_day="half").fit_transform(instant)["duration"][0]
        == 0.5
    )
