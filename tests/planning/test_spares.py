"""Order lists and last-time buys, against Poisson and binomial closed forms."""

import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import exponential_quantile, known, slow, within_error
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import FunctionTransformer
from spares_study import Catalogue, judge

import skrel
from skrel.forecast._distribution import CountDistribution
from skrel.planning import last_time_buy, plan_spares, replacement_age
from skrel.planning._demand import Demand

RATE = 1e-4
UNITS = pd.Series({"north": 400, "south": 1500, "east": 50, "west": 900, "hub": 3000})
FLEET = pd.DataFrame({"site": UNITS.index, "count": UNITS.array, "duration": 100.0, "event": 0})
TABLE = pd.concat([FLEET, FLEET[:2].assign(count=[2, 3], event=1)], ignore_index=True)
PARTS = pd.DataFrame(
    {"site": ["west", "north", "hub", "east", "south"], "lead_time": [30, 90, 10, 60, 33]},
    index=list("qwert"),
)
MEANS = RATE * UNITS[PARTS["site"]].to_numpy() * PARTS["lead_time"].to_numpy()
SAVED = sorted((Path(__file__).parents[1] / "saved").glob("v*/*.skrel"))


def constant(table=TABLE, **arguments):
    """Exponential lives, whose demand with replacement is Poisson."""
    estimator = skrel.HierWeibull(time_unit="day", **arguments)
    return known(estimator, table, quantile=exponential_quantile(RATE), sigma=1)


def fill_rate(stock, mean):
    return stats.poisson.sf(np.arange(stock), mean).sum() / mean


@pytest.fixture(scope="module")
def model():
    return constant()


def test_a_service_level_takes_the_poisson_quantile_at_each_rows_lead_time(model):
    parts = PARTS.assign(on_hand=[1, 50, None, 0, 2])
    plan = plan_spares(model, parts, by="site", service_level=0.9, num_simulations=50_000)
    pd.testing.assert_frame_equal(plan[list(parts)], parts)
    stock = stats.poisson.ppf(0.9, MEANS)
    on_hand = parts["on_hand"].fillna(0)
    assert list(plan["stock"]) == list(stock)
    assert list(plan["order"]) == list(np.maximum(stock - on_hand, 0))
    assert list(plan["failures_so_far"]) == [0, 2, 0, 0, 3]
    assert plan["mean"].to_numpy() == pytest.approx(MEANS, rel=0.01)
    achieved = stats.poisson.cdf(np.maximum(stock, on_hand), MEANS)
    assert plan["achieved_service_level"].to_numpy() == pytest.approx(achieved, abs=0.005)


def test_a_rows_own_target_holds_and_a_plan_can_be_planned_again(model):
    parts = PARTS.assign(service_level=[None, 0.6, None, None, None])
    plan = plan_spares(model, parts, by="site", fill_rate=0.97)
    stock = [next(s for s in range(99) if fill_rate(s, mean) >= 0.97) for mean in MEANS]
    stock[1] = stats.poisson.ppf(0.6, MEANS[1])
    assert list(plan["stock"]) == stock
    filled = list(map(fill_rate, stock, MEANS))
    assert plan["achieved_fill_rate"].to_numpy() == pytest.approx(filled, abs=0.005)
    pd.testing.assert_frame_equal(plan_spares(model, plan, by="site", fill_rate=0.97), plan)


def test_a_budget_buys_what_a_search_of_every_order_does(model):
    parts = PARTS[:3].assign(price=[3.0, 5.0, 2.0], on_hand=[1, 0, 2])
    plan = plan_spares(model, parts, by="site", budget=25, replace=False)

    def filled(order):
        return MEANS[:3] @ list(map(fill_rate, parts["on_hand"] + order, MEANS))

    orders = np.array(list(itertools.product(range(9), range(6), range(13))))
    spent = plan["order"] @ plan["price"]
    assert 25 - 2 < spent <= 25
    best = max(map(filled, orders[orders @ parts["price"].to_numpy() <= spent]))
    assert filled(plan["order"]) == pytest.approx(best, rel=0.01)
    first = parts.assign(service_level=[0.999, None, None])
    plan = plan_spares(model, first, by="site", budget=30, replace=False)
    assert plan["stock"].iloc[0] == stats.poisson.ppf(0.999, MEANS[0])
    assert plan["order"] @ plan["price"] <= 30


def test_many_lead_times_follow_a_fleet_that_grows():
    fleet = pd.DataFrame({"duration": 0.0, "count": [1000, 4000], "joins": [0, 50]})
    days = np.arange(0, 101, 4)
    parts = pd.DataFrame({"lead_time": pd.to_timedelta(days, "D")})
    plan = plan_spares(constant(), parts, by=None, service_level=0.95, X=fleet, replace=False)
    means = RATE * (1000 * days + 4000 * np.maximum(days - 50, 0))
    assert plan["mean"].to_numpy() == pytest.approx(means, rel=0.02)
    assert np.abs(plan["stock"] - stats.poisson.ppf(0.95, means)).max() <= 1


def test_sites_whose_rates_are_apart_keep_their_own_uncertainty():
    rates = RATE * np.random.default_rng(0).gamma(2, 1 / 2, (1000, len(UNITS)))
    estimator = skrel.HierWeibull(group_col="site")
    model = known(estimator, TABLE, 1000, quantile=exponential_quantile(rates), sigma=1)
    plan = plan_spares(model, PARTS, by="site", service_level=0.95, replace=False)
    for row in plan.itertuples():
        p = -np.expm1(-rates[:, list(model.groups_).index(row.site)] * row.lead_time)
        cdf = stats.binom.cdf(np.arange(99)[:, None], UNITS[row.site], p).mean(axis=1)
        assert row.stock == np.searchsorted(cdf, 0.95)


@given(st.integers(0, 3000), st.floats(0, 1), st.floats(0, 1))
def test_a_thinned_binomial_is_binomial(n, p, share):
    count = CountDistribution(0, stats.binom.pmf(np.arange(n + 1), n, round(p, 6)), n * p, n)
    survival = Demand.thinned(count, np.array([share])).survival
    expected = stats.binom.sf(np.arange(len(survival)), n, round(p, 6) * share)
    assert survival == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    ("columns", "arguments", "message"),
    [
        ({"lead_time": [1, None, 1, 1, 1]}, {}, "'lead_time' is missing in 1 row .index 'w'"),
        ({"lead_time": -1}, {}, "negative"),
        ({}, {"service_level": None}, "no target"),
        ({"fill_rate": [0.9, *[None] * 4]}, {"service_level": None}, "no target in 4 rows"),
        ({}, {"fill_rate": 0.9}, "one target, not service_level and fill_rate"),
        ({"fill_rate": 0.9, "service_level": 0.9}, {}, "second target"),
        ({}, {"service_level": 95}, "between 0 and 1"),
        ({"fill_rate": 95}, {}, "'fill_rate' is not between 0 and 1"),
        ({"site": "hub", "lead_time": 3}, {}, "duplicated in 4 rows"),
        ({"lead_time": range(5)}, {"by": None}, "Add 'site' to by"),
        ({"site": [*"abcde"]}, {}, "no unit has.*The fleet has 'east'"),
        ({"on_hand": -1}, {}, "'on_hand' is negative"),
        ({"stock": 3}, {}, "the stock that you hold is 'on_hand'"),
        ({}, {"service_level": None, "budget": 9}, "'price' column"),
        ({"price": 0}, {"service_level": None, "budget": 9}, "'price' is not a positive"),
        ({"price": 9, "fill_rate": 0.9}, {"service_level": None, "budget": 9}, "over the budget"),
        ({}, {"count": "reports"}, "needs a model with reporting_delay"),
    ],
)
def test_an_error_names_its_cause(model, columns, arguments, message):
    arguments = {"by": "site", "service_level": 0.9, "replace": False} | arguments
    with pytest.raises(ValueError, match=message):
        plan_spares(model, PARTS.assign(**columns), **arguments)


def test_a_pipeline_and_a_polars_table(model):
    polars = pytest.importorskip("polars")
    double = FunctionTransformer(lambda fleet: fleet.assign(count=2 * fleet["count"]))
    pipeline = skrel.make_pipeline(double.fit(TABLE), model)
    parts = polars.DataFrame(PARTS.to_dict("list"))
    plan = plan_spares(pipeline, parts, by="site", fill_rate=0.9, X=TABLE, replace=False)
    assert plan["mean"].to_numpy() == pytest.approx(2 * MEANS, rel=0.01)


def test_a_last_time_buy_minimises_the_expected_loss():
    model = constant(TABLE.assign(age_limit=300))
    buy = last_time_buy(model, shortage_cost=70, scrap_cost=10, on_hand=20, replace=False).iloc[0]
    k = np.arange(400)
    mass = stats.binom.pmf(k, UNITS.sum(), -np.expm1(-200 * RATE))
    lacking = np.maximum(k - k[:, None], 0) @ mass
    left = np.maximum(k[:, None] - k, 0) @ mass
    best = np.argmin(70 * lacking + 10 * left)
    assert (buy["horizon"], buy["stock"], buy["order"]) == (200, best, best - 20)
    assert buy["expected_shortage"] == pytest.approx(lacking[best], rel=1e-4)
    assert buy["expected_scrap"] == pytest.approx(left[best], rel=1e-4)


def test_a_last_time_buy_lasts_until_the_fleet_has_retired(model):
    with pytest.raises(ValueError, match=r"pass a horizon.*retirement="):
        last_time_buy(model, service_level=0.9)
    with pytest.raises(ValueError, match="needs both"):
        last_time_buy(model, shortage_cost=3, horizon=9)
    retirement = stats.expon(scale=500)
    buy = last_time_buy(model, by="site", service_level=0.9, retirement=retirement, replace=False)
    units, p = UNITS[buy["site"]].to_numpy(), RATE / (RATE + 1 / 500)
    assert buy["mean"].to_numpy() == pytest.approx(units * p, rel=2e-3)
    assert np.abs(buy["stock"] - stats.binom.ppf(0.9, units, p)).max() <= 1


@pytest.mark.parametrize("replace", [False, True])
@pytest.mark.parametrize("left", [0, 50])
def test_unreported_failures_need_parts_too(left, replace):
    model = constant(TABLE.assign(age_limit=100 + left), reporting_delay=stats.uniform(0, 40))
    mean = RATE * UNITS.sum() * (20 + left)
    buy = last_time_buy(model, service_level=0.9, replace=replace)
    assert buy["mean"].item() == pytest.approx(mean, rel=0.015)
    parts = pd.DataFrame({"lead_time": [200]})
    plan = plan_spares(model, parts, by=None, service_level=0.9, replace=replace)
    assert plan["mean"].item() == pytest.approx(mean, rel=0.015)


@pytest.mark.parametrize("file", SAVED, ids=lambda file: f"{file.parent.name}-{file.stem}")
@pytest.mark.filterwarnings("ignore::skrel.exceptions.PriorWarning")
def test_every_kind_of_saved_model_is_planned_as_it_is_forecast(file):
    model = skrel.load(file)
    by = "mode" if hasattr(model, "modes_") else None
    horizon = float(model.fleet_.filter(["duration", "lower"]).iloc[:, 0].median()) / 4
    forecast = model.predict_spares(horizon, by=by, replace=False)
    parts = forecast.filter(["lead_time", "mode"])
    plan = plan_spares(model, parts, by=by, service_level=0.95, replace=False, count="failures")
    assert list(plan["stock"]) == list(forecast["spares"])
    ages = replacement_age(model, planned_cost=1, unplanned_cost=20)
    assert not ages.isna().any(axis=None)
    assert list(ages["advice"].str.startswith("never")) == list(np.isinf(ages["age"]))


def test_without_a_pool_an_unknown_part_must_be_listed():
    model = skrel.load(next(file for file in SAVED if file.stem == "modes_and_usage"))
    with pytest.raises(ValueError, match="list it in modes="):
        last_time_buy(model, pd.DataFrame({"mode": ["new"]}), by="mode", service_level=0.9)


@pytest.fixture(scope="module")
def catalogue():
    return Catalogue.simulate(200, 20_000, seed=1)


def pooled_fit(catalogue, **arguments):
    life = skrel.HierWeibull(num_chains=2, num_samples=300, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return skrel.CompetingRisks(life, max_lives=3, **arguments).fit(catalogue.first_failures())


@pytest.fixture(scope="module")
def pooled(catalogue):
    return pooled_fit(catalogue)


@pytest.mark.parametrize("by", [["mode"], ["mode", "site"]], ids=" and ".join)
@pytest.mark.parametrize("target", ["service_level", "fill_rate"])
def test_two_hundred_parts_meet_their_target_with_little_spare(catalogue, pooled, by, target):
    means = catalogue.true_means(repaired=False).groupby(by, as_index=False)["true_mean"].sum()
    plan = plan_spares(pooled, means.merge(catalogue.parts), by=by, **{target: 0.95})
    assert (plan["failures_so_far"] == 0).sum() > 20
    result = judge(plan, target)
    assert result["achieved"] > 0.95
    # The parts' true levels scatter about the stated ones by about 0.05 each.
    assert within_error(result["achieved"], result["stated"], 0.05 / np.sqrt(200))
    assert result["stock ratio"] < 1.3


@slow
def test_a_part_that_the_model_lacks_is_forecast_as_if_it_had_been_listed(catalogue, pooled):
    listed = pooled_fit(catalogue, modes=catalogue.parts["mode"])
    fixed = {pooled.modes_[0]: 0.5}
    options = {"by": ["mode", "site"], "fixed": fixed, "replace": False}
    forecast = listed.predict_interval(120, **options)
    parts = forecast[["mode", "site"]].assign(lead_time=120)
    plan = plan_spares(pooled, parts, service_level=0.9, **options)
    unknown = ~parts["mode"].isin(pooled.modes_)
    # The pool is drawn under 32 populations, whose means for such a part differ by a fifth.
    for rows in unknown, ~unknown, parts["mode"].isin(fixed):
        ratio = plan["mean"][rows].sum() / forecast["mean"][rows].sum()
        assert ratio == pytest.approx(1, abs=0.1)
    seen = catalogue.first_failures().groupby(["mode", "site"]).size()
    expected = seen.reindex(pd.MultiIndex.from_frame(parts[["mode", "site"]]), fill_value=0)
    assert list(plan["failures_so_far"]) == list(expected)


@pytest.mark.parametrize("respell", [str.lower, "{} ".format, lambda part: f"P-{part[1:]}"])
def test_a_respelt_part_is_no_new_one(pooled, respell):
    parts = pd.DataFrame({"mode": [respell(pooled.modes_[0])], "lead_time": 9})
    with pytest.raises(ValueError, match=f"in another way.*The model has '{pooled.modes_[0]}'"):
        plan_spares(pooled, parts, by="mode", fill_rate=0.9)


def test_a_misspelt_part_is_warned_of(pooled):
    parts = pd.DataFrame({"mode": [f"{pooled.modes_[0]}s"], "lead_time": 9})
    with pytest.warns(skrel.exceptions.DataWarning, match=f"is like '{pooled.modes_[0]}'"):
        plan_spares(pooled, parts, by="mode", fill_rate=0.9)


def test_parts_under_another_heading_are_to_be_renamed(pooled):
    parts = pd.DataFrame({"part": [pooled.modes_[0]], "lead_time": 9})
    with pytest.raises(ValueError, match="rename it 'mode'"):
        plan_spares(pooled, parts, by="part", fill_rate=0.9)


@pytest.mark.filterwarnings("ignore::skrel.exceptions.PriorWarning")
def test_each_pooled_part_has_its_own_wear_and_the_whole_unit_has_the_sum(catalogue, pooled):
    seen = catalogue.first_failures()["mode"].value_counts()
    parts = catalogue.parts.set_index("mode").loc[seen.index[2:22]]
    costs = dict.fromkeys(parts.index, 1.0)
    ages = replacement_age(pooled, planned_cost=costs, unplanned_cost=1e5).set_index("mode")
    saved = ages["saving"] / ages["cost_rate_without"]
    # A correlation of 20 pairs has the standard error 0.23.
    assert saved.corr(parts["shape"], method="spearman") > 0.46
    assert ages.loc[parts["shape"].idxmin(), "upper"] == np.inf

    unit = replacement_age(pooled, planned_cost=1, unplanned_cost=300, by_mode=False).iloc[0]
    times = np.linspace(0, unit["age"], 200)
    survival = pooled.predict_survival_function(pd.DataFrame(index=[0]), times=times)[0].to_numpy()
    rate = (300 - 299 * survival[-1]) / np.trapezoid(survival, times)
    assert unit["cost_rate"] == pytest.approx(rate, rel=2e-3)
