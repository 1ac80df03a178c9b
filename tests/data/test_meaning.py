"""Tables that mean something other than they say: the warning, and the number after its advice."""

import datetime
from decimal import Decimal

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import Lifetime, exponential_quantile, known, mean_error, real_data, slow, within_error
from scipy import stats

import skrel
from skrel import HierGLFP, HierWeibull, PropHazards
from skrel.exceptions import DataWarning, PriorWarning
from skrel.fitted._record import fitted
from skrel.fitted._warnings import table_warnings
from skrel.model_selection import backtest
from skrel.plotting import plot_forecast

TABLE = pd.DataFrame(
    {"duration": [2.0, 5.0, 7.0, 9.0], "event": [1, 1, 0, 0], "count": [3, 4, 50, 90]}
)
RATE = 0.01


def exponential(table=TABLE, **settings):
    return known(HierWeibull(**settings), table, quantile=exponential_quantile(RATE), sigma=1)


def said(table, **settings):
    return " ".join(
        message for message, _ in table_warnings(fitted(exponential(table, **settings)).training)
    )


def mean(model, *arguments, **options):
    return model.predict_interval(*arguments, **options)["mean"].item()


@pytest.mark.parametrize(
    ("name", "role", "values"),
    [
        *(
            (name, "count", TABLE["count"])
            for name in ("quantity", "Qty", "COUNT", "counts", "No. of units", "Qty Shipped")
        ),
        ("Entry age", "entry", [1, 0, 0, 2]),
        ("warranty_months", "age_limit", 24),
        ("Use Rate", "use_rate", 2.0),
        ("In service", "in_service", [0, 0, 1, 0]),
        ("Group", "group", list("abab")),
        ("gruop", "group", list("abab")),
    ],
)
def test_a_near_miss_of_a_standard_name_is_pointed_out(name, role, values):
    table = TABLE.drop(columns=role, errors="ignore").assign(**{name: values})
    assert f"Pass {role}_col={name!r}" in said(table)
    assert said(table, **{f"{role}_col": name}) == said(table, **{f"{role}_col": False}) == ""
    right = exponential(table.rename(columns={name: role}))
    assert mean(exponential(table, **{f"{role}_col": name}), 20) == mean(right, 20)
    assert f"Ignored       {name}" in str(exponential(table))


def test_other_columns_are_left_in_peace_and_a_fleets_are_checked():
    others = {
        "county": [3, 9, 4, 4],
        "country": "DK",
        "amount": 5,
        "number": [7, 8, 9, 10],
        "cost": 2,
    }
    assert said(TABLE.drop(columns="count").assign(**others)) == ""
    with pytest.warns(DataWarning, match="'quantity' is not used.*Rename it 'count'"):
        exponential().predict_interval(1, pd.DataFrame({"duration": [0], "quantity": 500}))


@pytest.mark.parametrize(
    "estimator",
    [
        HierWeibull(shape_prior=2, sigma_spread_prior=skrel.priors.HalfT()),
        HierGLFP(wearout=False, wearout_sigma_prior=(0.1, 0.5)),
    ],
    ids=repr,
)
def test_an_argument_without_effect_is_refused(estimator):
    with pytest.raises(ValueError, match="has no effect without"):
        estimator.fit(TABLE)


@pytest.mark.parametrize(
    "estimator",
    [
        HierWeibull(drift_period=7),
        PropHazards(coef_prior=(-1, 1)),
        PropHazards(coef_spread_prior=skrel.priors.HalfT()),
        PropHazards(intercept_prior=(-1, 1)),
    ],
    ids=repr,
)
def test_an_argument_that_another_switches_off_is_warned_of(estimator):
    with pytest.warns(DataWarning, match="has no effect without"):
        estimator.set_params(random_state=0).fit(TABLE)


def test_an_event_called_censored_is_doubted_unless_its_words_say():
    table = TABLE.drop(columns="event").assign(censored=1 - TABLE["event"])
    assert "df['censored'] == 0" in said(table, event_col="censored")
    assert mean(exponential(table.assign(event=table["censored"] == 0)), 1) == mean(
        exponential(), 1
    )
    assert said(table.assign(censored=list("FFCC")), event_col="censored") == ""


def test_claims_alone_an_inspection_and_a_mode_for_a_group_are_doubted():
    assert "no survivors" in said(TABLE[:2])
    inspected = pd.DataFrame({"duration": 12, "event": [1, 0], "count": [30, 970]})
    assert "ages at inspection" in said(inspected)
    for lots in [24, 24.5], [12, 24], [22, 23, 24]:
        assert "ages at inspection" in said(pd.concat(inspected.assign(duration=a) for a in lots))
    assert said(pd.concat(inspected.assign(duration=month) for month in range(1, 9))) == ""
    young = inspected[1:].assign(duration=1)
    assert said(pd.concat([young, *(inspected.assign(duration=m) for m in range(6, 20))])) == ""
    assert said(pd.concat(inspected.assign(duration=day) for day in range(200, 500))) == ""
    modes = TABLE.assign(mode=["seal", "board", None, None])
    with pytest.raises(ValueError, match="A failure mode is not a group"):
        exponential(modes, group_col="mode")
    assert "is not a group" in said(modes.fillna("none"), group_col="mode")
    unsorted = pd.concat([modes.assign(count=modes["count"] * 10), TABLE[:1]]).fillna("none")
    assert "is not a group" in said(unsorted, group_col="mode")
    with pytest.raises(ValueError, match="empty for every unit in service"):
        exponential(modes).predict_interval(1, by="mode")


def test_survivors_are_cut_off_where_claims_stop():
    table = TABLE.assign(age_limit=6.0, duration=[2.0, 5.0, 4.0, 60.0])
    capped = table.assign(duration=table["duration"].clip(upper=6))
    assert "90 survivors are older" in said(table)
    assert said(capped) == said(table, age_limit_col=False) == ""
    assert said(table.assign(duration=[2.0, 8.0, 4.0, 20.0])) == ""
    goodwill = pd.concat([table, table[:1].assign(duration=6.1, count=1)])
    assert "Only 1 failures are past" in said(goodwill)
    assert "in the unit of the ages" in said(table.assign(age_limit=0.5))
    cut, right = (fitted(exponential(t)).training.lives_to_fit() for t in (table, capped))
    np.testing.assert_array_equal(cut.lower, right.lower)
    assert mean(exponential(table), 9) == pytest.approx(50 * -np.expm1(-2 * RATE))


@pytest.mark.parametrize("other", ["plant 1", "Plant\u00a01", "\uff30lant1", "Plant1\u200b"])
def test_a_label_spelt_in_two_ways_is_noticed_in_training_and_in_forecasts(other):
    assert "differ only in case, spacing" in said(TABLE.assign(group=["Plant1", other] * 2))
    with pytest.raises(ValueError, match="in another way"):
        exponential(TABLE.assign(group=["Plant1", "B"] * 2)).predict_interval(
            1, TABLE.assign(group=other)
        )


def test_a_unit_that_joined_in_the_past_has_aged_since():
    model = known(
        HierWeibull(time_unit="day", freeze_date="2024-12-31"), TABLE, quantile=50, sigma=0.5
    )
    fleet, life = (
        pd.DataFrame({"duration": [0], "joins": "2024-12-01"}),
        Lifetime("weibull", 50, 0.5),
    )
    assert mean(model, 10, fleet) == pytest.approx(1 - life.sf(40) / life.sf(30))
    assert mean(model, 10, fleet.assign(duration=30)) == pytest.approx(mean(model, 10, fleet))
    with pytest.raises(ValueError, match="add the time since"):
        model.predict_interval(10, fleet.assign(duration=3))


def test_a_failure_at_any_time_on_the_freeze_day_counts():
    dates = {
        "entry_date": "2024-12-01",
        "exit_date": ["2024-12-31 09:30", "2025-01-01 09:30", "2025-01-09"],
    }
    table = pd.DataFrame({"duration": [30.4, 31.4, 39], "event": [1, 1, 0]} | dates)
    model = exponential(table, time_unit="day", freeze_date="2024-12-31")
    assert "1 failed, 2 in service" in str(model)
    assert backtest(model, table, [5]).periods[["at_risk", "observed"]].to_numpy().tolist() == [
        [2, 1]
    ]
    assert "0 failed" in str(exponential(table, time_unit="day", freeze_date="2024-12-31 08:00"))


def test_a_claim_timed_on_the_last_day_leaves_the_survivors_of_that_day_in_service():
    ends = pd.to_datetime(["2024-12-31 15:00", "2024-12-31 00:00"])
    table = pd.DataFrame({"duration": [30.6, 30], "event": [1, 0], "exit_date": ends})
    assert "1 failed, 1 in service" in str(exponential(table, time_unit="day"))


def test_a_flag_of_service_called_retired_is_doubted():
    table = TABLE.assign(retired=[0, 0, 1, 0])
    assert "df['retired'] == 0" in said(table, in_service_col="retired")


def test_a_unit_that_joins_or_leaves_on_the_last_date_there_is_never_does():
    model = exponential(time_unit="day", freeze_date="2025-01-31")
    never, row = datetime.date.max, {"duration": [0], "count": 100}
    assert mean(model, 10, pd.DataFrame(row | {"joins": [never]})) == 0
    staying = pd.DataFrame(row | {"leaves": [never]})
    assert mean(model, 10, staying) == pytest.approx(100 * -np.expm1(-10 * RATE))


def test_a_covariate_of_decimals_is_a_number():
    table = TABLE.assign(load=[Decimal(text) for text in ("1.5", "2.5", "1.0", "3.5")])
    model = known(PropHazards(covariates=["load"]), table, quantile=3, sigma=1, coef=[0.0])
    assert list(model.covariate_names_) == ["load"]


def test_cells_with_one_meaning_may_be_empty():
    table = pd.DataFrame({"lower": [None, 10, 30], "upper": [10, 20, None], "count": [20, 9, 300]})
    assert exponential(table).score(table) == exponential().score(table.fillna({"lower": 0}))
    assert "20 left-censored, 300 right-censored" in str(exponential(table))
    rates = TABLE.assign(use_rate=[None, None, 2, 2])
    assert mean(exponential(rates), 1) == pytest.approx(140 * -np.expm1(-2 * RATE))
    with pytest.raises(ValueError, match=r"'use_rate' is missing.*fleet's mean"):
        exponential(TABLE.assign(use_rate=[2, 2, None, 2])).predict_interval(1)


@pytest.mark.parametrize("joins", [31, pd.Period("2025-02"), "2025-01-31"])
def test_planned_units_can_be_added_to_a_fleet_of_either_form(joins):
    intervals = pd.DataFrame({"lower": [0, 9], "upper": [9, None], "count": [5, 140]})
    for table in TABLE, intervals:
        model = exponential(
            table.assign(in_service=True), time_unit="day", freeze_date="2024-12-31"
        )
        fleet = pd.concat(
            [model.fleet_, pd.DataFrame({"duration": [0], "count": 100, "joins": joins})]
        )
        assert mean(model, 41, fleet) == pytest.approx(
            [140, 100] @ -np.expm1(-RATE * np.array([41, 10]))
        )


def test_a_month_holds_only_its_own_failures_and_stands_at_its_own_tick():
    model = exponential(time_unit="day", freeze_date="2025-12-31")
    months = pd.PeriodIndex(["2026-04", "2026-05", "2026-12"], freq="M")
    survival = np.exp(-RATE * np.array([[90, 120, 334], [120, 151, 365]]))
    table = model.predict_interval(months, cumulative=False)
    np.testing.assert_allclose(table["mean"], 140 * (survival[0] - survival[1]))
    drawn = plot_forecast(model, months, cumulative=False).lines[0].get_xdata()
    plt.close("all")
    assert list(pd.DatetimeIndex(drawn)) == list(months.start_time)


def test_past_costs_are_resampled():
    costs, chance = np.array([120.0, 450.0, 300.0]), -np.expm1(-10 * RATE)
    total = exponential().predict_cost(10, cost=costs, num_simulations=4000).iloc[0]
    variance = 140 * (chance * (costs**2).mean() - (chance * costs.mean()) ** 2)
    assert within_error(total["mean"], 140 * chance * costs.mean(), np.sqrt(variance / 4000))
    with pytest.raises(ValueError, match="make it a column"):
        exponential().predict_cost(10, cost=[1, 2, 3, 4])


@pytest.mark.parametrize("shape", [1, (2, 2)])
def test_a_fixed_shape_gives_the_gamma_posterior(shape, tmp_path):
    model = HierWeibull(shape_prior=shape, quantile_prior=(1e-9, 1e9), random_state=0).fit(TABLE)
    power = np.max(shape)
    rate = -np.log(0.95) / model.posterior_["quantile"] ** power
    right = stats.gamma(7, scale=1 / (TABLE["count"] @ TABLE["duration"] ** power))
    assert within_error(rate.mean(), right.mean(), mean_error(rate))
    model.save(tmp_path / "m")
    assert (skrel.load(tmp_path / "m").posterior_["sigma"] == 1 / power).all()


@slow
def test_groups_share_a_fixed_shape_with_new_ones():
    table = pd.concat([TABLE.assign(group=g, duration=TABLE["duration"] * g) for g in (1, 2, 3)])
    model = HierWeibull(shape_prior=1, random_state=0).fit(table)
    fleet = pd.DataFrame({"group": [1, 1, 9, 9], "duration": [0, 50] * 2})
    chances = model.predict_failure_probability(fleet, horizon=5)
    np.testing.assert_allclose(chances[::2], chances[1::2])


@slow
def test_one_inspection_leaves_the_shape_to_the_prior():
    table = pd.DataFrame({"lower": [0, 12], "upper": [12, None], "count": [30, 970]})
    with pytest.warns(PriorWarning, match="next to nothing about the shape"):
        HierWeibull(random_state=0).fit(table)
    forecast = HierWeibull(shape_prior=1, random_state=0).fit(table).predict_interval(12).iloc[0]
    assert forecast["lower"] < 970 * 0.03 < forecast["upper"] < 50


def test_a_failure_free_period_is_pointed_out_and_its_advice_is_right():
    life = 100 + 900 * np.random.default_rng(0).exponential(size=2000)
    table = pd.DataFrame({"duration": np.minimum(life, 200), "event": life < 200})
    with pytest.warns(PriorWarning, match=r"subtract (99|100)\.\d+ from them"):
        fooled = HierWeibull(random_state=0).fit(table)
    right = (life >= 200).sum() * -np.expm1(-100 / 900)
    assert fooled.predict_interval(100)["lower"].item() > right
    shifted = HierWeibull(random_state=0).fit(table.assign(duration=table["duration"] - 99.9))
    assert 0.01 < shifted.predict_distribution(100).cdf(right) < 0.99


@slow
def test_wear_out_that_the_data_do_not_show_can_be_left_out():
    ages = np.round(30 * stats.expon.ppf((np.arange(28) + 0.5) / 28) ** 2, 3)
    table = pd.DataFrame(
        {"duration": [*ages, 1400], "event": [1] * 28 + [0], "count": [1] * 28 + [4100]}
    )
    with pytest.warns(PriorWarning, match="wearout=False"):
        assert mean(HierGLFP(random_state=0).fit(table), 1400) > 50
    model = HierGLFP(wearout=False, random_state=0).fit(table)
    assert mean(model, 1400) < 2
    assert model.life_quantile(0.1)["median"].item() == np.inf


@pytest.mark.parametrize(
    "name", ["bearing_cage", "shock_absorber", "turbine_wheel", "device_n", "circuit_pack_tracking"]
)
def test_public_data_raise_no_warning(name):
    assert HierWeibull(random_state=0).fit(real_data(f"{name}.csv")).converged_
