"""The age to replace at, against closed forms, quadrature and relife."""

import numpy as np
import pandas as pd
import pytest
from helpers import STANDARD, known
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import skrel
from skrel.exceptions import PriorWarning
from skrel.planning import _cost_rates, replacement_age
from skrel.planning._cost_rates import Costs

TABLE = pd.DataFrame({"duration": [20.0, 45.0, 60.0], "event": [1, 1, 0]})
COSTS = {"planned_cost": 3, "unplanned_cost": 11}


def life(shape, scale=40.0, family="weibull"):
    sigma = 1 / np.reshape(shape, (-1, 1))
    quantile = scale * np.exp(sigma * STANDARD[family].ppf(0.05))
    estimator = skrel.HierWeibull(distribution=family)
    return known(estimator, TABLE, len(sigma), quantile=quantile, sigma=sigma)


def weibull_rate(age, shape, scale=40.0):
    hazard = (age / scale) ** shape
    service = scale * special.gamma(1 + 1 / shape) * special.gammainc(1 / shape, hazard)
    return (11 - 8 * np.exp(-hazard)) / service


def least(function):
    return optimize.minimize_scalar(function, bounds=(1, 100), method="bounded").x


# relife 3.0.0, with life = Weibull(shape, 1 / 40) or LogLogistic(shape, 1 / 40),
# policy = AgeReplacementPolicy(life) and options = dict(discounting_rate=log1p(rate), cf=11.0):
#     age = policy.compute_optimal_ar(cp=3.0, **options)
#     policy.asymptotic_expected_equivalent_annual_cost(ar=age, cp=3.0, **options)
#     RunToFailurePolicy(life).asymptotic_expected_equivalent_annual_cost(**options)
@pytest.mark.parametrize(
    ("family", "shape", "rate", "age", "with_plan", "without"),
    [
        ("weibull", 3.0, 0.0, 23.07368, 0.1996481, 0.3079578),
        ("weibull", 3.0, 0.04, 25.94864, 0.1348373, 0.1671372),
        ("weibull", 1.6, 0.0, 32.27284, 0.2813125, 0.3067232),
        ("weibull", 1.6, 0.04, 42.70122, 0.2150908, 0.2170703),
        ("loglogistic", 4.0, 0.0, 24.85694, 0.1670651, 0.2475853),
        ("loglogistic", 4.0, 0.04, 28.05838, 0.1046372, 0.1253671),
    ],
)
def test_it_agrees_with_relife(family, shape, rate, age, with_plan, without):
    row = replacement_age(life(shape, family=family), discount_rate=rate, **COSTS).iloc[0]
    assert list(row[["age", "lower", "upper"]]) == pytest.approx([age] * 3, rel=1e-3)
    assert row["cost_rate"] == pytest.approx(with_plan, rel=2e-4)
    assert row["cost_rate_without"] == pytest.approx(without, rel=2e-4)
    assert row["advice"] == f"replace at age {age:.1f}"


def test_discounted_minimal_repair_agrees_with_relife():
    # NonHomogeneousPoissonAgeReplacementPolicy(NonHomogeneousPoissonProcess(Weibull(3, 1 / 40))),
    # called as above with cr=11.0.
    ages = _cost_rates.age_grid(60)
    hazards = np.diff((ages / 40) ** 3, prepend=0.0)[:, None]
    rates = _cost_rates.minimal_repair(ages, hazards, Costs(3, 11, np.log(1.04)))
    age = _cost_rates.best_ages(ages, rates).item()
    assert age == pytest.approx(22.85262, rel=1e-3)
    assert _cost_rates.rates_at(ages, rates, age) == pytest.approx(0.1516191, rel=2e-4)


@given(st.floats(1.2, 12), st.floats(5, 300), st.floats(1.5, 1e3))
def test_minimal_repair_has_barlow_and_hunters_optimum(shape, scale, ratio):
    ages = _cost_rates.age_grid(60)
    hazards = np.diff((ages / scale) ** shape, prepend=0.0)[:, None]
    rates = _cost_rates.minimal_repair(ages, hazards, Costs(1, ratio, 0))
    best = scale * (ratio * (shape - 1)) ** (-1 / shape)
    assert _cost_rates.best_ages(ages, rates) == pytest.approx(best, rel=5e-3)


def test_the_age_minimises_the_posterior_mean_of_the_cost():
    shapes = np.random.default_rng(0).lognormal(1, 0.25, 201)
    row = replacement_age(life(shapes), level=0.8, **COSTS).iloc[0]
    age = least(lambda age: weibull_rate(age, shapes).mean())
    assert row["age"] == pytest.approx(age, rel=1e-3)
    each = [least(lambda age, shape=shape: weibull_rate(age, shape)) for shape in shapes]
    saving = weibull_rate(np.inf, shapes) - weibull_rate(age, shapes)
    assert row["saving"] == pytest.approx(saving.mean(), rel=1e-3)
    for names, draws in (["lower", "upper"], each), (["saving_lower", "saving_upper"], saving):
        bounds = np.quantile(draws, [0.1, 0.9], method="inverted_cdf")
        assert list(row[names]) == pytest.approx(bounds, rel=2e-3)


@pytest.mark.parametrize(("shape", "planned"), [(0.6, 3), (1.0, 3), (3.0, 11), (3.0, 20)])
def test_it_says_never(shape, planned):
    row = replacement_age(life(shape), planned_cost=planned, unplanned_cost=11).iloc[0]
    assert (row["age"], row["saving"], row["advice"][:5]) == (np.inf, 0, "never")
    assert row["cost_rate"] == pytest.approx(weibull_rate(np.inf, shape), rel=1e-3)


def test_an_age_beyond_the_data_is_warned_of():
    with pytest.warns(PriorWarning, match="well beyond the oldest age"):
        row = replacement_age(life(3.0, scale=400), **COSTS).iloc[0]
    assert row["age"] == pytest.approx(230.7368, rel=1e-3)


def test_a_frailty_that_outlasts_renewals_is_averaged_over():
    ages = _cost_rates.age_grid(60)
    hazards = np.diff((ages / 40) ** 3, prepend=0.0)[:, None]
    rates = _cost_rates.frail_age_replacement(ages, hazards, Costs(3, 11, 0), np.array([0.5]))
    frailty = stats.gamma(2, scale=0.5)
    mean = integrate.quad(lambda z: frailty.pdf(z) * weibull_rate(25, 3, 40 / z ** (1 / 3)), 0, 30)
    assert _cost_rates.rates_at(ages, rates, 25) == pytest.approx(mean[0], rel=2e-3)


def test_stated_covariates_in_each_group():
    table = pd.concat([TABLE.assign(group="a", hot=False), TABLE.assign(group="b", hot=True)])
    quantile = np.array([40, 20]) * (-np.log(0.95)) ** (1 / 3)
    estimator = skrel.PropHazards(covariates=["hot"])
    model = known(estimator, table, quantile=quantile, sigma=1 / 3, coef=np.log(8))
    result = replacement_age(model, X=pd.DataFrame({"hot": [False, True]}), **COSTS)
    assert list(result["group"]) == [*"aabb"]
    assert list(result["age"]) == pytest.approx(23.07368 / np.array([1, 2, 2, 4]), rel=1e-3)
    assert list(replacement_age(model, **COSTS)["hot"]) == [0, 0]


@pytest.mark.parametrize("shape", [1.0, 2.5])
def test_a_fleet_that_is_minimally_repaired(shape):
    rng = np.random.default_rng(0)
    episodes = []
    for unit in range(300):
        ends = [*np.sort(60 * rng.random(rng.poisson(1.5**shape)) ** (1 / shape)), 60]
        episodes += [(unit, a, b, b < 60) for a, b in zip([0, *ends], ends, strict=False)]
    table = pd.DataFrame(episodes, columns=["unit", "entry", "duration", "event"])
    estimator = skrel.HierWeibull(random_state=0)
    model = skrel.Repairable(estimator, repair="minimal", frailty=False).fit(table)
    row = replacement_age(model, **COSTS).iloc[0]
    error = 1 / np.sqrt(table["event"].sum())
    if shape == 1:
        assert row["age"] == np.inf
        assert row["cost_rate"] == pytest.approx(11 / 40, rel=4 * error)
    else:
        assert row["age"] == pytest.approx(40 * (3 / 11 / 1.5) ** 0.4, rel=2 * error)
        assert row["cost_rate_without"] == np.inf


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"planned_cost": 0}, "planned_cost must be a positive"),
        ({"unplanned_cost": {"seal": 3}}, "need a model with modes"),
        ({"discount_rate": -0.01}, "cannot be negative"),
        ({"X": pd.DataFrame({"load": [1]})}, "has none of them"),
    ],
)
def test_an_error_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        replacement_age(life(3.0), **COSTS | arguments)
