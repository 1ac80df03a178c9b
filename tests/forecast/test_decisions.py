"""Cost, renewals, thresholds, retirement and late reports, by closed forms and simulation."""

import numpy as np
import pandas as pd
import pytest
from helpers import Lifetime, exponential_quantile, fitted_log_likelihood, known, within_error
from scipy import integrate, stats

from skrel import CumulativeDamage, HierWeibull, PropHazards

TRAINING = pd.DataFrame({"duration": [1.0, 2.0], "event": [1, 0]})
FLEET = pd.DataFrame({"duration": [3.0], "count": [200]})
RATE, SIMULATIONS = 0.2, 20_000
MIXED = pd.DataFrame(
    {
        "duration": [0.0, 2.0, 4.0, 3.0],
        "count": [10, 15, 5, 10],
        "joins": [1.0, 0, 0, 0],
        "leaves": [np.inf, np.inf, 2.5, np.inf],
        "age_limit": [np.inf, 5.0, np.inf, np.inf],
        "use_rate": [1, 1, 1, 2.0],
        "price": [1.0, 2.0, 5.0, 3.0],
    }
)
WEIBULL, RETIREMENT, DELAY = (
    stats.weibull_min(2, scale=5),
    stats.weibull_min(3, scale=7),
    stats.gamma(2, scale=0.3),
)


def exponential(**options):
    return known(HierWeibull(**options), TRAINING, quantile=exponential_quantile(RATE), sigma=1)


def weibull(table=TRAINING, **options):
    return known(HierWeibull(**options), table, quantile=WEIBULL.ppf(0.05), sigma=0.5)


def unit_by_unit(horizon, *, renew=False, retirement=None, hidden=None, delay=None):
    """Every failure of MIXED, as (simulation, row, age, time, report time), by rejection."""
    rng, events = np.random.default_rng(0), []
    for row, unit in MIXED.iterrows():
        size = SIMULATIONS * int(unit["count"])
        life, retired, wait = (
            d.rvs(6 * size, random_state=rng) if d else np.full(6 * size, v)
            for d, v in [(WEIBULL, 0), (hidden, np.inf), (delay, 0.0)]
        )
        time = unit["joins"] + (life - unit["duration"]) / unit["use_rate"]
        silent = np.flatnonzero((life > retired) | (time + wait > 0))[:size]
        life, retired, wait, time = (values[silent] for values in (life, retired, wait, time))
        if retirement:
            retired = np.minimum(
                retired, retirement.isf(retirement.sf(unit["duration"]) * rng.random(size))
            )
        end = np.minimum(
            unit["joins"]
            + (np.minimum(retired, unit["age_limit"]) - unit["duration"]) / unit["use_rate"],
            min(unit["leaves"], horizon),
        )
        while (counts := time <= end).any():
            events.append(
                np.column_stack(
                    [np.arange(size) % SIMULATIONS, np.full(size, row), life, time, time + wait]
                )[counts]
            )
            life = WEIBULL.rvs(size, random_state=rng)
            time = time + life / unit["use_rate"] if renew else np.full(size, np.inf)
    return pd.DataFrame(np.vstack(events), columns=["simulation", "row", "age", "time", "report"])


def totals(events, values=1.0):
    return np.bincount(
        events["simulation"].astype(int), np.broadcast_to(values, len(events)), SIMULATIONS
    )


def agrees(row, sample):
    """The mean, and the cdf at the upper bound, allowing for the error of both simulations."""
    error = 4 * np.sqrt(2 * 0.975 * 0.025 / SIMULATIONS)
    brackets = (
        (sample < row["upper"]).mean() - error <= 0.975 <= (sample <= row["upper"]).mean() + error
    )
    return brackets and within_error(
        row["mean"], sample.mean(), sample.std() * np.sqrt(2 / SIMULATIONS)
    )


def test_renewals_of_exponential_lives_are_poisson():
    count, reference = (
        exponential().predict_distribution(4, FLEET, replace=True),
        stats.poisson(200 * RATE * 4),
    )
    k = reference.ppf([0.05, 0.5, 0.95])
    assert within_error(
        count.cdf(k), reference.cdf(k), np.sqrt(reference.cdf(k) * reference.sf(k) / 1000)
    )
    assert count.ppf(1) == np.inf
    spares = exponential().predict_spares(0.5, FLEET, service_level=0.9)
    assert list(spares) == ["lead_time", "at_risk", "mean", "spares"]
    assert spares["spares"][0] == stats.poisson(200 * RATE * 0.5).ppf(0.9)


def test_competing_exponentials():
    chance = RATE / (RATE + 0.5) * -np.expm1(-(RATE + 0.5) * 3)
    fitted = known(HierWeibull(), TRAINING, draws=2, quantile=exponential_quantile(0.5), sigma=1)
    for retirement in stats.expon(scale=2), fitted:
        count = exponential().predict_distribution(3, FLEET, retirement=retirement)
        np.testing.assert_allclose(
            count.pmf(np.arange(201)), stats.binom(200, chance).pmf(np.arange(201)), atol=1e-10
        )


def test_a_retirement_model_has_its_own_groups_and_uncertainty():
    removals = pd.DataFrame({"duration": 1.0, "event": 1, "site": ["a", "b"]})
    rates = np.array([[0.1, 1.0], [0.3, 3.0]])
    retirement = known(
        HierWeibull(group_col="site"),
        removals,
        draws=2,
        quantile=exponential_quantile(rates),
        sigma=1,
    )
    model = known(HierWeibull(), TRAINING, draws=2, quantile=exponential_quantile(RATE), sigma=1)
    expected = (RATE / (RATE + rates) * -np.expm1(-(RATE + rates) * 3)).mean(axis=0)
    np.testing.assert_allclose(
        model.predict_failure_probability(
            removals.assign(event=0), horizon=3, retirement=retirement
        ),
        expected,
    )


def test_the_cost_of_exponential_lives():
    model, delta = exponential(), np.log(1.1)
    counts, costs = (
        model.predict_interval([1, 3], FLEET),
        model.predict_cost([1, 3], FLEET, cost=2.5),
    )
    assert list(costs) == list(counts)
    np.testing.assert_allclose(
        costs[["mean", "lower", "upper"]], 2.5 * counts[["mean", "lower", "upper"]]
    )
    mean = 200 * 4 * RATE / (RATE + delta) * -np.expm1(-(RATE + delta) * 3)
    row = model.predict_cost(
        3, FLEET, cost=stats.expon(scale=4), discount_rate=0.1, num_simulations=SIMULATIONS
    ).iloc[0]
    assert within_error(row["mean"], mean, np.sqrt(200 * 32 / SIMULATIONS))


def test_the_time_to_a_count_is_an_order_statistic():
    table = exponential().predict_time_to_count([1, 30, 200, 201], FLEET, level=0.9)
    for k, row in zip([1, 30, 200], table[["lower", "median", "upper"]].to_numpy(), strict=False):
        np.testing.assert_allclose(
            row, -np.log1p(-stats.beta(k, 201 - k).ppf([0.05, 0.5, 0.95])) / RATE, rtol=1e-3
        )
    assert np.isinf(table.iloc[-1, 1:]).all()
    limited = exponential().predict_time_to_count(36, FLEET.assign(age_limit=4.0)).iloc[0]
    assert limited["lower"] < 1
    assert limited["upper"] == np.inf


def test_the_time_to_a_count_with_weibull_lives():
    events = unit_by_unit(99, retirement=RETIREMENT).sort_values("time")
    eighth = events.groupby("simulation")["time"].nth(7)
    bounds = (
        weibull()
        .predict_time_to_count(8, MIXED, level=0.8, retirement=RETIREMENT)
        .iloc[0, 1:]
        .to_numpy(dtype=float)
    )
    assert within_error(
        [(eighth <= t).sum() / SIMULATIONS for t in bounds],
        [0.1, 0.5, 0.9],
        0.5 / np.sqrt(SIMULATIONS),
    )


@pytest.mark.parametrize("retirement", [None, RETIREMENT])
@pytest.mark.parametrize("renew", [False, True])
def test_counts_and_costs_match_unit_by_unit_simulation(renew, retirement):
    model, events = weibull(), unit_by_unit(4, renew=renew, retirement=retirement)
    options = {"replace": renew, "retirement": retirement, "cumulative": False}
    late = events["time"] > 1.5
    assert agrees(model.predict_interval([1.5, 4], MIXED, **options).iloc[1], totals(events, late))
    prices, discount = MIXED["price"].to_numpy()[events["row"].astype(int)], 1.2 ** -events["time"]
    assert agrees(
        model.predict_cost(4, MIXED, cost="price", discount_rate=0.2, **options).iloc[0],
        totals(events, prices * discount),
    )
    pro_rata = model.predict_cost(
        [1.5, 4], MIXED, cost=lambda age: np.maximum(6 - age, 0), **options
    )
    assert agrees(pro_rata.iloc[1], totals(events, late * np.maximum(6 - events["age"], 0)))


@pytest.mark.parametrize(
    ("hidden", "delay"), [(RETIREMENT, None), (None, DELAY), (RETIREMENT, DELAY)]
)
def test_hidden_retirement_and_late_reports_match_unit_by_unit_simulation(hidden, delay):
    model, events = (
        weibull(hidden_retirement=hidden, reporting_delay=delay),
        unit_by_unit(2, hidden=hidden, delay=delay),
    )
    counted = {"failures": events["time"] > 0}
    if delay:
        counted |= {"reports": events["report"] <= 2, "backlog": events["report"] > 2}
        assert agrees(
            model.predict_interval(0, MIXED, count="backlog").iloc[0],
            totals(events, events["time"] <= 0),
        )
    for count, chosen in counted.items():
        assert agrees(model.predict_interval(2, MIXED, count=count).iloc[0], totals(events, chosen))
        if count != "backlog":
            assert agrees(
                model.predict_cost(2, MIXED, cost=lambda age: age, count=count).iloc[0],
                totals(events, chosen * events["age"]),
            )


def test_hidden_retirement_and_backlog_of_exponential_lives():
    both, age = RATE + 0.5, 3.0
    working = np.exp(-both * age) / (1 + RATE / both * np.expm1(-both * age))
    mean = exponential(hidden_retirement=stats.expon(scale=2)).predict_interval(2, FLEET)["mean"][0]
    assert mean == pytest.approx(200 * working * RATE / both * -np.expm1(-both * 2))
    waiting = RATE / (4 - RATE) * (np.exp(-RATE * age) - np.exp(-4 * age))
    backlog = exponential(reporting_delay=stats.expon(scale=0.25)).predict_interval(
        0, FLEET, count="backlog"
    )
    assert backlog["mean"][0] == pytest.approx(
        200 * waiting / (waiting + np.exp(-RATE * age)), rel=1e-3
    )


@pytest.mark.parametrize(
    ("hidden", "delay"), [(RETIREMENT, None), (None, DELAY), (RETIREMENT, DELAY)]
)
def test_the_corrected_likelihood_matches_numerical_integration(hidden, delay):
    table = pd.DataFrame(
        {
            "entry": [0, 0, 1, 0, 0.0],
            "lower": [0.5, 6, 4, 2, 1.0],
            "upper": [np.nan, np.nan, np.nan, 2, 3],
            "count": [30, 20, 10, 1, 2],
        }
    )
    table = table.assign(
        exit_date=pd.Timestamp("2020-01-01") - pd.to_timedelta([0, 0, 0, 4, 1], unit="D")
    )
    life = Lifetime("weibull", WEIBULL.ppf(0.05), 0.5)

    def recorded(entry, start, end, now):
        def density(s):
            return (
                life.pdf(s)
                * (hidden.sf(s) / hidden.sf(start) if hidden else 1)
                * (delay.cdf(now - s) if delay else 1)
            )

        return integrate.quad(density, start, end)[0] / life.sf(entry)

    expected = sum(
        n * np.log1p(-recorded(e, e, t, t))
        for e, t, n in table[["entry", "lower", "count"]].to_numpy()[:3]
    )
    expected += np.log(life.pdf(2.0)) + 2 * np.log(recorded(0, 1, 3, 4))
    model = weibull(table, hidden_retirement=hidden, reporting_delay=delay, time_unit="day")
    # The sampler leaves out the chance that a failed unit had not retired, which is a constant.
    stayed = hidden.logsf(2.0) + 2 * hidden.logsf(1.0) if hidden else 0
    assert [fitted_log_likelihood(model), model.score(table) * 63] == pytest.approx(
        [expected, expected + stayed], rel=2e-4
    )


def test_a_unit_whose_warranty_just_ended_can_still_be_reported():
    table = pd.DataFrame(
        {
            "duration": [3.0, 3.0, 1.0],
            "event": [0, 0, 1],
            "count": [100, 50, 1],
            "in_service": False,
        }
    )
    table["exit_date"] = pd.to_datetime(["2020-01-09", "2019-01-01", "2020-01-10"])
    model = known(
        HierWeibull(time_unit="day", reporting_delay=stats.expon()),
        table,
        quantile=exponential_quantile(RATE),
        sigma=1,
    )
    waiting = np.exp(-1) * RATE / (1 - RATE) * (np.exp(-3 * RATE) - np.exp(-3))
    row = model.predict_interval(50, count="reports").iloc[0]
    assert (row["at_risk"], row["mean"]) == (
        0,
        pytest.approx(100 * waiting / (waiting + np.exp(-3 * RATE)), rel=2e-3),
    )
    assert model.predict_interval(50)["mean"][0] == 0


def test_delays_are_estimated_with_their_right_truncation():
    rng, size, truth = np.random.default_rng(0), 20_000, stats.poisson(20)
    failed = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(60, size=size), unit="D")
    table = pd.DataFrame(
        {
            "duration": 5.0,
            "event": 1,
            "exit_date": failed,
            "reported": failed + pd.to_timedelta(truth.rvs(size, random_state=rng), unit="D"),
        }
    )
    model = weibull(table, reporting_delay="reported", time_unit="day", freeze_date="2020-03-01")
    seen = table[table["reported"] <= "2020-03-01"]
    assert within_error(model.reporting_delay_.mean(), 20, 1.5 * truth.std() / np.sqrt(len(seen)))
    assert not within_error(
        (seen["reported"] - seen["exit_date"]).dt.days.mean(), 20, truth.std() / np.sqrt(len(seen))
    )
    assert len(model.fleet_) == size - len(seen)
    assert model.predict_interval(1, table)["at_risk"][0] == size - len(seen)


@pytest.mark.parametrize("estimator", [CumulativeDamage, PropHazards])
def test_renewals_follow_covariates_into_the_future(estimator):
    table = TRAINING.assign(hot=[False, True])
    model = known(
        estimator(covariates=["hot"]),
        table,
        quantile=exponential_quantile(RATE),
        sigma=1,
        coef=np.log(3),
    )
    future = pd.DataFrame({"start": [1.0], "hot": [True]})
    mean = model.predict_interval(
        3, FLEET.assign(hot=False, count=20), replace=True, future=future
    )["mean"][0]
    assert within_error(mean, 20 * RATE * (1 + 2 * 3), np.sqrt(28 / SIMULATIONS))


def test_simulated_forecasts_carry_parameter_uncertainty_and_ignore_threads():
    rates = np.array([[0.1], [0.3]])
    model = known(HierWeibull(), TRAINING, draws=2, quantile=exponential_quantile(rates), sigma=1)
    count = model.predict_distribution(1, FLEET, replace=True)
    assert within_error(count.var(), 40 + 400, 300 / np.sqrt(SIMULATIONS))
    assert (
        model.set_params(n_jobs=1).predict_distribution(1, FLEET, replace=True).var() == count.var()
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: exponential().predict_interval(1, count="reports"),
            "needs a model with reporting_delay",
        ),
        (lambda: exponential().predict_interval(1, replace=True, method="poisson"), "simulated"),
        (lambda: exponential().predict_interval(1, retirement=stats.norm()), "cannot be negative"),
        (lambda: exponential().predict_cost(1, cost=-1), "not negative"),
        (lambda: exponential().predict_cost(1, cost="price"), "cost names the column"),
        (lambda: exponential().predict_cost(1, cost=lambda age: 2 - age), "clip it at 0"),
        (lambda: exponential().predict_cost(1, cost=lambda age: max(age, 1)), "np.maximum"),
        (
            lambda: exponential(reporting_delay=DELAY).predict_cost(
                1, cost=lambda a: a, count="backlog"
            ),
            "backlog",
        ),
        (lambda: exponential().predict_time_to_count(0), "k must be a whole number"),
    ],
)
def test_undefined_requests_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_yearly_discount_rate_given_for_days_warns():
    with pytest.warns(UserWarning, match="per unit of time"):
        exponential(time_unit="day").predict_cost(1, cost=1, discount_rate=0.05)
