"""WarrantyModel: what it assembles, and its reserve on a simulated fleet with every effect."""

import warnings

import numpy as np
import pandas as pd
import pytest
from claims_truth import ClaimsFleet
from helpers import WIDEST_WITH_DRIFT, count_error, foretells, slow
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import skrel
from skrel import CompetingRisks, HierWeibull, PropHazards, Repairable, WarrantyModel
from skrel.estimators._estimator import assembled, leaves


def table_of(fleet, *, drop=(), **options):
    sales, claims = fleet.files()
    terms = {name: value for name, value in fleet.terms().items() if name not in drop}
    claims = claims.drop(columns=[name for name in drop if name in claims])
    return skrel.io.from_claims(sales, claims, return_claims=True, **terms | options)[0]


@pytest.fixture(scope="module")
def small():
    return ClaimsFleet.simulate(1000, 0)


def test_every_column_turns_its_effect_on(small):
    estimator = assembled(WarrantyModel(random_state=3), table_of(small))
    assert isinstance(estimator, Repairable)
    assert isinstance(estimator.estimator, CompetingRisks)
    arguments = leaves(estimator)[0].get_params()
    assert arguments["reporting_delay"] == "report_date"
    assert arguments["random_state"] == 3
    assert all(arguments[name] for name in ("drift", "batches", "arrival", "expiry_rush"))


def test_a_bare_table_gets_a_bare_model(small):
    bare = table_of(small, drop=("repeats", "mode", "report_date", "age_limit", "usage_limit"))
    estimator = assembled(WarrantyModel(), bare)
    assert isinstance(estimator, HierWeibull)
    assert estimator.reporting_delay is None
    assert not estimator.expiry_rush


@pytest.mark.parametrize("time_unit", ["day", "week", "month", "year"])
def test_the_unit_of_time_is_read_from_the_table(small, time_unit):
    table = table_of(small, time_unit=time_unit, age_limit=pd.Timedelta(days=730))
    table.attrs = {}
    assert leaves(assembled(WarrantyModel(), table))[0].time_unit == time_unit


def test_the_estimator_keeps_its_choices_and_is_not_changed(small):
    given = PropHazards(seasonal="month", cost_model="flat", random_state=5)
    before = given.get_params()
    leaf = leaves(assembled(WarrantyModel(given, modes=["fan"]), table_of(small)))[0]
    assert (leaf.seasonal, leaf.cost_model, leaf.random_state) == ("month", "flat", 5)
    assert given.get_params() == before


def test_a_table_without_dates_is_refused_with_a_remedy():
    with pytest.raises(ValueError, match="from_claims"):
        WarrantyModel().fit(skrel.datasets.load_heat_exchanger())


@pytest.fixture(scope="module")
def fleet():
    return ClaimsFleet.simulate(20_000, 1)


@pytest.fixture(scope="module")
def model(fleet):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        curve = HierWeibull(num_chains=2, num_samples=200)
        return WarrantyModel(curve, random_state=0).fit(table_of(fleet))


@slow
def test_the_reserve_is_true_with_every_effect_at_once(model, fleet):
    coming = fleet.outstanding()
    seen = fleet.claims.drop(coming.index)
    cost = coming["cost"]
    dispersion = (cost.groupby(coming["unit"]).sum() ** 2).sum() / len(cost) / cost.mean() ** 2
    ages = (claims["age"].clip(lower=30) for claims in (seen, coming))
    error = cost.mean() * count_error(*ages, dispersion)
    # The season, the rush and the prices are each learnt too, beside the calendar.
    assert foretells(model.predict_reserve().iloc[0], cost.sum(), error, 1.5 * WIDEST_WITH_DRIFT)


@slow
def test_it_says_what_it_found(model):
    text = str(model)
    assert text.startswith("WarrantyModel")
    for finding in "claim on arrival", "a rush of", "a yearly season", "as often", "costs rise":
        assert finding in text


@slow
def test_it_is_saved_and_cloned_as_itself(model, tmp_path):
    model.save(tmp_path / "warranty.skrel")
    loaded = skrel.load(tmp_path / "warranty.skrel")
    assert isinstance(loaded, WarrantyModel)
    assert loaded.get_params()["estimator__num_samples"] == 200
    assert not hasattr(clone(loaded), "estimator_")
    np.testing.assert_array_equal(loaded.modes_, ["board", "pump"])
    assert set(loaded.posterior_) == {"board", "pump"}
    pd.testing.assert_frame_equal(loaded.predict_interval(90), model.predict_interval(90))


@slow
def test_sales_to_come_need_no_production_date_to_have_a_fix(model):
    plan = {"joins": ["2025-03-01"], "duration": 0.0, "age_limit": 730, "usage_limit": 30_000}
    plan = pd.DataFrame(plan | {"count": 1000, "production_date": pd.NaT})
    plain, fixed = (
        model.predict_interval(365, plan, by="mode", fixed=fix)["mean"]
        for fix in (None, {"pump": ("2025-02-01", 0.8)})
    )
    np.testing.assert_allclose(fixed / plain, [1, 0.2], rtol=0.005)
