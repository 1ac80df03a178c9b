"""Costs that go with the date and the age, a stated inflation, and a long tail."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from helpers import exponential_quantile, is_calibrated, known, slow, within_error
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import skrel
from skrel import HierWeibull, Repairable
from skrel.fitted._costs import cost_findings
from skrel.fitted._record import record_of
from skrel.fitted._repairs import with_kind_of_repair
from skrel.forecast._claim_costs import Amounts
from skrel.forecast._cost_tail import Tail
from skrel.plotting import plot_reserve
from skrel.repair._record import Repair

NOW = pd.Timestamp("2024-12-31")
RATE, COVER, DELAY = 0.2, 2.0, 0.3
PRICES = {
    "flat": lambda time, age: 100.0 + 0 * time,
    "trend": lambda time, age: 100 * 1.08**time,
    "age": lambda time, age: 100 * np.exp(0.5 * age - 0.1 * age**2),
    "both": lambda time, age: 100 * 1.3**time * np.exp(0.4 * age),
}


def dates(years):
    return NOW + pd.to_timedelta(np.asarray(years) * 365.25, unit="D")


def past_claims(price, size=3000, noise=None, seed=0):
    """Simulated claims of the last three years, with ages in years."""
    rng = np.random.default_rng(seed)
    time, age = rng.uniform(-3, 0, size), rng.uniform(0.001, COVER, size)
    cost = price(time, age) * (1 if noise is None else noise.rvs(size, random_state=rng))
    return pd.DataFrame({"duration": age, "event": 1, "exit_date": dates(time), "cost": cost})


def model_of(claims, age=0.5, units=2000, **options):
    """A model with the hazard ``RATE``, of those claims and one cohort in service."""
    fleet = pd.DataFrame({"duration": [age], "event": 0, "exit_date": NOW, "count": units})
    table = pd.concat([claims.assign(count=1), fleet], ignore_index=True).assign(age_limit=COVER)
    if "exit_date" not in claims:
        table = table.drop(columns="exit_date")
    estimator = HierWeibull(**{"time_unit": "year", "random_state": 0} | options)
    return known(estimator, table, draws=100, quantile=exponential_quantile(RATE), sigma=1)


def worth(price, start, stop, share=lambda time: 1.0, age=0.5, hazard_falls=RATE):
    """The cost that a unit's failures between two times from now are expected to have."""

    def density(time):
        return RATE * np.exp(-hazard_falls * time) * price(time, age + time) * share(time)

    return integrate.quad(density, start, stop)[0]


@pytest.fixture
def trend_goes_on(monkeypatch):
    """The rise to come is exactly the past one, so that only what was learnt is in doubt."""
    monkeypatch.setattr("skrel.forecast._price_level._FUTURE_SPREAD", 0.0)


@pytest.mark.parametrize("name", ["trend", "age", "both"])
def test_costs_that_follow_a_rule_are_forecast_by_it(name, trend_goes_on):
    model, price = model_of(past_claims(PRICES[name])), PRICES[name]
    periods = model.predict_cost([0.4, 1.4], cumulative=False, num_simulations=200)["mean"]
    truth = [2000 * worth(price, *ends) for ends in [(0, 0.4), (0.4, 1.4)]]
    assert periods.tolist() == pytest.approx(truth, rel=0.002)
    discounted = model.predict_reserve(1.4, discount_rate=0.2, num_simulations=200)["mean"].item()
    assert discounted == pytest.approx(2000 * worth(price, 0, 1.4, lambda t: 1.2**-t), rel=0.002)


def test_a_late_report_has_the_price_of_its_own_date_and_age():
    price = PRICES["both"]
    model = model_of(past_claims(price), 1.5, reporting_delay=stats.expon(scale=DELAY))

    def unreported(by):
        return lambda time: np.exp((time - by) / DELAY)

    def total(price, start, stop, share=lambda time: 1.0):
        silent = 1 + worth(lambda *_: 1.0, -1.5, 0, unreported(0))
        return 2000 * worth(price, start, stop, share, age=1.5) / silent

    reserve = model.predict_reserve(num_simulations=200).iloc[0]
    assert reserve["unreported"] == pytest.approx(total(price, -1.5, 0, unreported(0)), rel=0.004)
    assert reserve["future"] == pytest.approx(total(price, 0, 0.5), rel=0.004)
    reports = total(price, -1.5, 0, unreported(0)) + total(price, 0, 0.25)
    reports -= total(price, -1.5, 0.25, unreported(0.25))
    bulk = model.predict_cost(0.25, count="reports", num_simulations=200)
    assert bulk["mean"].item() == pytest.approx(reports, rel=0.004)
    # A small fleet with any discount goes claim by claim.
    few = model.fleet_.query("event == 0").assign(count=200)
    each = model.predict_samples(0.25, few, count="reports", discount_rate=1e-9, size=4000)["cost"]
    assert within_error(each.mean(), reports / 10, each.std() / np.sqrt(4000))


def test_a_replacement_is_priced_at_its_own_age():
    price = PRICES["both"]
    costs = model_of(past_claims(price)).predict_samples(1.4, replace=True, size=1000)["cost"]

    def renewed(time, _):
        """The age of the unit in the place is the first one's, or the time since a failure."""
        later = integrate.quad(lambda age: RATE * np.exp(-RATE * age) * price(time, age), 0, time)
        return np.exp(-RATE * time) * price(time, 0.5 + time) + later[0]

    truth = 2000 * worth(renewed, 0, 1.4, hazard_falls=0)
    assert within_error(costs.mean(), truth, costs.std() / np.sqrt(1000))


def repaired(price, repair):
    """A model with the hazard ``RATE`` of 3,000 simulated units, sold over the last three years."""
    rng, rows = np.random.default_rng(0), []
    for unit, age in enumerate(rng.uniform(0.01, 3, 3000)):
        ends = [0, *np.sort(rng.uniform(0, age, rng.poisson(0.7 * age))), age]
        for entry, end in pairwise(ends):
            cost = price(end - age, end - entry * (repair == "renewal"))
            rows.append((unit, entry, end, end < age, end - age, cost if end < age else np.nan))
    table = pd.DataFrame(rows, columns=["unit", "entry", "duration", "event", "exit_date", "cost"])
    table["exit_date"] = dates(table["exit_date"])
    inner = HierWeibull(time_unit="year", random_state=0)
    known(inner, table.drop_duplicates("unit"), 50, quantile=exponential_quantile(RATE), sigma=1)
    training, _ = with_kind_of_repair(inner._read(table, Repair(repair, False)))
    model = Repairable(inner)
    model._adopt(replace(record_of(inner), training=training))
    return model


@pytest.mark.parametrize("repair", ["minimal", "renewal"])
def test_repaired_units(repair):
    price, new = PRICES["both"], pd.DataFrame({"duration": [0.0], "count": 500})
    costs = repaired(price, repair).predict_samples(1.5, new, size=2000)["cost"]

    def renewed(time, _):
        later = integrate.quad(lambda age: RATE * np.exp(-RATE * age) * price(time, age), 0, time)
        return np.exp(-RATE * time) * price(time, time) + later[0]

    truth = 500 * worth(renewed if repair == "renewal" else price, 0, 1.5, age=0, hazard_falls=0)
    assert within_error(costs.mean(), truth, costs.std() / np.sqrt(2000))


@pytest.mark.parametrize("one_by_one", [False, True])
def test_the_doubt_about_a_trend_is_that_of_a_regression(one_by_one, trend_goes_on):
    claims = past_claims(lambda time, _: 100 * 1.3**time, 1000, stats.gamma(4, scale=1 / 4))
    model = model_of(claims.assign(duration=1.0), units=5000)
    costs = model.predict_samples(1.4, replace=one_by_one, size=500)
    falls = 0 if one_by_one else RATE
    truth = worth(lambda t, _: 100 * 1.3**t, 0, 1.4, hazard_falls=falls)
    truth /= worth(lambda *_: 1.0, 0, 1.4, hazard_falls=falls)
    # The dates have the mean -1.5 and the variance 0.75, and the claims to come are at about 0.7.
    variance = 0.25 * ((1 + 2.2**2 / 0.75) / 1000 + 1 / costs["failures"].mean())
    each = costs["cost"] / costs["failures"]
    assert is_calibrated(each.mean(), each.std(), truth, truth * np.sqrt(variance))
    assert each.std() / each.mean() == pytest.approx(np.sqrt(variance), rel=0.25)


def test_the_rise_to_come_differs_from_the_past_one_by_half_its_size():
    fleet = pd.DataFrame({"duration": [0.0], "count": 10**7})
    model = model_of(past_claims(PRICES["trend"]))
    costs = model.predict_samples([0.99, 1.01], fleet, cumulative=False, size=512)
    costs = costs[costs["horizon"] > 1]
    rise = np.log(costs["cost"] / costs["failures"] / 100)
    spread = np.log(1.08) / 2
    assert within_error(rise.mean(), np.log(1.08), spread / np.sqrt(512))
    assert within_error(rise.std(), spread, spread / np.sqrt(2 * 512))


def test_the_cells_of_a_future_share_its_trend():
    claims = past_claims(lambda time, _: 100 * 1.3**time, 300, stats.gamma(4, scale=1 / 4))
    fleet = pd.DataFrame({"duration": 0.0, "count": 10**6, "site": ["a", "b"]})
    futures = model_of(claims).predict_samples(2, fleet, by="site", size=300)
    each = (futures["cost"] / futures["failures"]).to_numpy().reshape(-1, 2)
    assert np.corrcoef(each.T)[0, 1] > 0.99


def test_flat_costs_stay_as_they_are_under_auto_and_widen_a_little_under_full():
    claims = past_claims(PRICES["flat"], noise=stats.gamma(4, scale=1 / 4))
    models = {name: model_of(claims, cost_model=name) for name in ("flat", "auto", "full")}
    flat, auto, full = (model.predict_reserve().iloc[0] for model in models.values())
    pd.testing.assert_series_equal(auto, flat, check_exact=True)
    assert full["mean"] == pytest.approx(flat["mean"], rel=0.01)
    assert full["mean"] != flat["mean"]
    assert full["upper"] - full["lower"] < 1.1 * (flat["upper"] - flat["lower"])
    assert cost_findings(record_of(models["full"])) == []


def test_a_record_without_a_cost_model_is_flat():
    model = model_of(claims := past_claims(PRICES["both"]))
    record = record_of(model)
    older = {name: value for name, value in record.arguments.items() if name != "cost_model"}
    model._adopt(replace(record, arguments=older))
    reserve = model.predict_reserve(num_simulations=100).iloc[0]
    assert reserve["mean"] / reserve["claims"] == pytest.approx(claims["cost"].mean())


def test_without_dates_there_is_age_and_no_trend():
    model = model_of(past_claims(PRICES["age"]).drop(columns="exit_date"), time_unit=None)
    mean = model.predict_cost(1.4, num_simulations=100)["mean"].item()
    assert mean == pytest.approx(2000 * worth(PRICES["age"], 0, 1.4), rel=0.002)
    with pytest.raises(ValueError, match="needs a model with time_unit"):
        model.predict_cost(1, inflation=0.03)


def test_a_change_in_the_mix_of_groups_is_no_trend():
    claims = past_claims(PRICES["flat"], noise=stats.gamma(4, scale=1 / 4))
    late = claims["exit_date"] > dates([-1])[0]
    claims = claims.assign(group=np.where(late, "b", "a"), cost=claims["cost"] * (1 + 2 * late))
    model = known(HierWeibull(time_unit="year"), claims, quantile=1, sigma=1)
    assert cost_findings(record_of(model)) == []


def test_an_open_claim_is_reported_at_the_price_of_its_date():
    claims = past_claims(PRICES["both"])
    recent = claims["exit_date"] > dates([-0.3])[0]
    model = model_of(claims.assign(cost=claims["cost"].mask(recent)))
    reported = model.predict_reserve(num_simulations=100)["reported"].item()
    assert reported == pytest.approx(claims["cost"].sum(), rel=0.001)


@pytest.mark.parametrize("inflation", [0.0, 0.2, -0.1])
def test_a_stated_inflation_starts_from_todays_prices(inflation):
    model = model_of(past_claims(PRICES["trend"]))
    fleet = model.fleet_.assign(price=100.0)
    truth = 2000 * worth(lambda time, _: 100 * (1 + inflation) ** time, 0, 1.4)
    options = {"inflation": inflation, "num_simulations": 100}
    for cost in "cost", 100, "price", stats.expon(scale=100):
        mean = model.predict_cost(1.4, fleet, cost=cost, **options)["mean"].item()
        assert mean == pytest.approx(truth, rel=0.002)
    assert model.predict_reserve(1.4, **options)["mean"].item() == pytest.approx(truth, rel=0.002)
    each = model.predict_samples(1.4, cost=lambda age: 100 + 0 * age, inflation=inflation)["cost"]
    assert within_error(each.mean(), truth, each.std() / np.sqrt(len(each)))


def test_inflation_is_yearly_in_any_unit_of_time_and_at_any_horizon():
    table = pd.DataFrame({"duration": [5.0, 0.0], "event": [1, 0], "count": [1, 1000]})
    quantile = 12 * exponential_quantile(RATE)
    model = known(HierWeibull(time_unit="month", random_state=0), table, quantile=quantile, sigma=1)
    truth = 1000 * RATE / (RATE - np.log(1.05))
    mean = model.predict_cost(1e6, cost=1, inflation=0.05, num_simulations=100)["mean"].item()
    assert mean == pytest.approx(truth, rel=0.01)
    legend = plot_reserve(model, 1e6, cost=1, inflation=0.05).get_legend()
    assert legend.get_texts()[0].get_text() in ("Expected: 1,320", "Expected: 1,330")


def test_bad_arguments():
    model = model_of(claims := past_claims(PRICES["flat"], 50))
    for inflation in -1, np.nan, "3%", True:
        with pytest.raises(ValueError, match="inflation must be a yearly rate"):
            model.predict_reserve(inflation=inflation)
    with pytest.warns(skrel.exceptions.DataWarning, match=r"300% a year. For 3%, pass 0\.03"):
        model.predict_cost(1, inflation=3, num_simulations=10)
    with pytest.raises(ValueError, match="inflation applies to costs"):
        model.predict_samples(1, cost=False, inflation=0.03)
    with pytest.raises(ValueError, match="cost_model"):
        HierWeibull(cost_model="trend").fit(claims.drop(columns="exit_date"))


def test_the_findings_in_words():
    def words(claims):
        return cost_findings(record_of(model_of(claims)))

    assert words(past_claims(PRICES["trend"])) == ["costs rise by 8.0% a year (8.0% to 8.0%)"]
    (age,) = words(past_claims(lambda _, age: 100 * 0.5 ** (age / 2)))
    assert age.startswith("costs fall by 49.")
    assert age.endswith("to 2 years")
    long = past_claims(PRICES["flat"], noise=stats.lomax(2.2))
    assert words(long) == ["costs have a long tail"]
    assert words(long.assign(cost=long["cost"].clip(upper=1500))) == []
    for cost in -1.0, np.nan, 0.0, "dear":
        assert words(long.assign(cost=cost)) == []


@settings(max_examples=15, deadline=None)
@given(st.lists(st.sampled_from([0.0, 0.01, 5.0, 80.0, 1e7]), min_size=1, max_size=40))
def test_any_costs_give_a_finite_reserve(costs):
    claims = past_claims(PRICES["flat"], len(costs) + 1).assign(cost=[1.0, *costs])
    claims["exit_date"] = claims["exit_date"].sample(frac=1, random_state=0).to_numpy()
    reserve = model_of(claims, cost_model="full").predict_reserve(num_simulations=50)
    assert np.isfinite(reserve.to_numpy(dtype=float)).all()


@pytest.mark.parametrize("n", [1, 5, 300])
def test_sums_of_a_pareto_tail_are_those_of_its_claims(n):
    rng = np.random.default_rng(0)
    sums = Tail(2.0, 0.1, 0.45, 3.0, np.ones(1)).sums(np.full(5000, n), rng)
    brute = stats.genpareto(0.45, 2, 3).rvs((5000, n), random_state=rng).sum(axis=1)
    assert stats.ks_2samp(sums, brute).pvalue > 0.001


@slow
def test_a_long_tail_mends_the_coverage_of_a_total():
    rng, costs = np.random.default_rng(0), stats.lognorm(1.5)
    totals = costs.rvs((2000, 300), random_state=rng).sum(axis=1)

    def score(amounts):
        futures = amounts.means(1000, rng) * amounts.sums(np.full(1000, 300), rng)
        lower, upper = np.quantile(futures, [0.025, 0.975])
        return np.mean(totals < lower), np.mean(totals > upper), futures.mean()

    pasts = [Amounts.of(costs.rvs(300, random_state=rng), np.ones(300)) for _ in range(400)]
    plain = np.array([score(amounts) for amounts in pasts])
    below, above, mean = np.array([score(amounts.with_tail("auto")) for amounts in pasts]).T
    assert within_error(np.mean(below + above), 0.05, np.std(below + above) / 20)
    assert above.mean() < 0.8 * plain[:, 1].mean()
    assert mean.mean() == pytest.approx(300 * costs.mean(), rel=0.05)


@pytest.mark.parametrize("hump", [1, 20])
def test_light_tails_get_no_pareto_tail_even_with_a_second_hump(hump):
    rng = np.random.default_rng(0)
    for size in 100, 300, 4000:
        costs = rng.gamma(3, 1, size) * np.where(rng.random(size) < 0.1, hump, 1)
        amounts = Amounts.of(costs, np.ones(size))
        assert amounts.with_tail("full") is amounts
