"""Hundreds of parts as modes, and fixes that prevent only some failures."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import within_error
from sklearn.exceptions import ConvergenceWarning

import skrel
from skrel.fitted._record import record_of

N_PARTS, N_UNITS, HORIZON = 300, 20_000, 12.0
SHORT = {"num_chains": 2, "num_samples": 300, "random_state": 0}


def fit(estimator, table):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return estimator.fit(table)


@pytest.fixture(scope="module")
def catalogue():
    """Weibull parts with their own rates, shapes and prices; and each one's claims to expect."""
    rng = np.random.default_rng(0)
    level = 2.5e-4 * rng.gamma(0.6, 1 / 0.6, N_PARTS) * np.r_[150, np.ones(N_PARTS - 1)]
    shape = rng.uniform(0.8, 1.8, N_PARTS)
    price = rng.lognormal(4, 0.7, N_PARTS)
    age = rng.uniform(1, 24, N_UNITS)
    lives = 12 * (rng.exponential(size=(N_UNITS, N_PARTS)) / level) ** (1 / shape)
    part, life = lives.argmin(axis=1), lives.min(axis=1)
    failed = life < age
    table = pd.DataFrame(
        {
            "duration": np.minimum(life, age),
            "event": failed,
            "mode": pd.Series(part).where(failed),
            "cost": pd.Series(price[part] * rng.gamma(20, 1 / 20, N_UNITS)).where(failed),
        }
    )
    ages = age[~failed][::20, None] + np.linspace(0, HORIZON, 25)
    hazards = np.diff(level * (ages[..., None] / 12) ** shape, axis=1)
    total = hazards.sum(axis=2, keepdims=True)
    expected = 20 * (hazards * np.exp(total / 2 - total.cumsum(axis=1))).sum(axis=(0, 1))
    seen = np.bincount(part[failed], minlength=N_PARTS)
    return table, pd.DataFrame({"expected": expected, "seen": seen, "shape": shape, "price": price})


@pytest.fixture(scope="module")
def model(catalogue):
    life = skrel.HierWeibull(**SHORT)
    return fit(skrel.CompetingRisks(life, modes=range(N_PARTS), max_lives=2), catalogue[0])


@pytest.fixture(scope="module")
def parts(model):
    return model.predict_interval(HORIZON, by="mode", level=0.9)


def test_the_commonest_part_has_a_life_and_the_others_share_one(model):
    assert list(model.estimators_) == [0]
    assert list(record_of(model).fits) == [0, None]
    assert "have not yet failed" in str(model)


def test_the_parts_add_up_to_the_total(model, parts, catalogue):
    total = model.predict_interval(HORIZON)["mean"].item()
    assert parts["mean"].sum() == pytest.approx(total, rel=0.005)
    truth = catalogue[1]
    # Extrapolating in age about doubles the variance that the count so far leaves.
    assert within_error(total / truth["expected"].sum(), 1, np.sqrt(2 / truth["seen"].sum()))


def test_each_parts_interval_holds_and_is_no_wider_than_it_need_be(parts, catalogue):
    outcomes = np.random.default_rng(1).poisson(catalogue[1]["expected"], (50, N_PARTS))
    holds = (outcomes >= parts["lower"].to_numpy()) & (outcomes <= parts["upper"].to_numpy())
    assert holds.mean() > 0.9 - 2 * np.sqrt(0.09 / N_PARTS)
    # The count to come is about 1.3 times that seen, so estimation adds about 1.3 to its variance.
    width = 2 * 1.645 * np.sqrt(2.3 * catalogue[1]["expected"]) + 1
    assert (parts["upper"] - parts["lower"]).sum() < 1.2 * width.sum()


def test_parts_that_have_not_failed_are_forecast(parts, catalogue):
    truth = catalogue[1]
    unseen = truth["expected"][truth["seen"] == 0]
    assert len(unseen) > 30
    assert within_error(parts["mean"][unseen.index].mean(), unseen.mean(), 1.5 * unseen.sem())


def test_a_part_that_wears_out_gains_on_one_that_does_not(parts, catalogue):
    truth = catalogue[1][1:].query("seen >= 10")
    growth = np.log(parts["mean"][truth.index] / truth["seen"])
    assert np.corrcoef(growth, truth["shape"])[0, 1] > 0.4


def test_each_part_has_its_own_price_and_the_costs_add_up(model, parts, catalogue):
    truth = catalogue[1]
    costs = model.predict_cost(HORIZON, by="mode")
    known = truth["seen"] >= 5
    ratios = (costs["mean"] / parts["mean"] / truth["price"])[known]
    assert within_error(ratios, 1, np.sqrt(1 / 20 / truth["seen"][known]) + 0.01)
    samples = model.predict_samples(HORIZON, by="mode", size=400).groupby("draw")["cost"].sum()
    assert within_error(samples.mean(), costs["mean"].sum(), samples.sem())
    assert model.predict_cost(HORIZON)["mean"].item() == pytest.approx(costs["mean"].sum())


@pytest.mark.parametrize("pooled", [False, True])
def test_a_fix_prevents_its_share_of_a_parts_failures(model, parts, pooled):
    part = parts["mean"][1:].idxmax() if pooled else 0
    fixed = model.predict_interval(HORIZON, by="mode", fixed={part: 0.75})["mean"]
    # The units that it spares are there to fail later, of that part or another.
    assert fixed[part] / parts["mean"][part] == pytest.approx(0.25, rel=0.03)
    assert fixed.drop(part).sum() / parts["mean"].drop(part).sum() == pytest.approx(1.01, abs=0.015)
    total = model.predict_interval(HORIZON, fixed={part: 0.75})["mean"].item()
    assert total == pytest.approx(fixed.sum(), rel=0.005)


def test_an_effectiveness_in_percent_is_refused(model):
    with pytest.raises(ValueError, match=r"0\.8 for 80%"):
        model.predict_interval(HORIZON, fixed={0: ("2024-01-01", 80)})


def test_a_saved_pool_forecasts_the_same(model, parts, tmp_path):
    model.save(tmp_path / "parts.skrel")
    loaded = skrel.load(tmp_path / "parts.skrel")
    pd.testing.assert_frame_equal(loaded.predict_interval(HORIZON, by="mode", level=0.9), parts)
