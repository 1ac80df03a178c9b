"""Usage limits, against simulated units and against integration over the known rates."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    FEW_DEFECTS,
    WIDEST,
    WIDEST_WITH_DRIFT,
    count_error,
    extrapolation_error,
    foretells,
    is_calibrated,
    real_data,
    slow,
    within_error,
)
from scipy import stats
from warranty_truth import MODES, Warranty, days

import skrel
from skrel import CompetingRisks, HierGLFP, HierWeibull, PropHazards
from skrel.diagnostics import observed_vs_expected
from skrel.io import from_claims
from skrel.model_selection import backtest, rolling_backtest

PUMP, SEAL = {"pump": MODES["pump"]}, {"seal": (1.5, 4000.0, 0.0, 50.0)}


def fit(table, kind=HierWeibull, **arguments):
    return kind(time_unit="day", random_state=0, **arguments).fit(table)


def expected_claims(fleet, horizon):
    """The true mean, from the rates that the model never sees."""
    units = fleet.units
    age = fleet.now - units["sold"]
    silent = ~(units["claims"] & (units["age"] <= age))
    shape, scale, power, _ = fleet.modes[next(iter(fleet.modes))]
    end = np.minimum(np.minimum(age + horizon, fleet.age_limit), fleet.usage_limit / units["rate"])
    pace = (units["rate"] / 33) ** power / scale
    chance = -np.expm1((age * pace) ** shape - (np.maximum(end, age) * pace) ** shape)
    return chance.where(silent, 0.0)


def ages_seen(fleet):
    return fleet.table().query("event == 1")["duration"]


def agrees(model, fleet, X=None, *, inflation=1.0):
    """Whether a year's forecast has the true mean, and the spread that so many claims leave.

    ``inflation`` multiplies the error of the mean, where the rates are poorly known.
    """
    truth = expected_claims(fleet, 365).sum()
    error = inflation * truth * extrapolation_error(ages_seen(fleet), fleet.claims(365)["age"])
    count = model.predict_distribution(365, X)
    return is_calibrated(count.mean(), np.sqrt(count.var() - truth), truth, error)


@pytest.fixture(scope="module")
def pumps():
    fleet = Warranty.simulate(100_000, 1, modes=PUMP)
    return fleet, fit(fleet.table())


@pytest.mark.parametrize("rates", ["lognormal", "two kinds"])
@pytest.mark.parametrize("modes", [PUMP, SEAL], ids=["on usage", "on age"])
def test_the_claims_own_usage_gives_the_right_forecast(modes, rates):
    fleet = Warranty.simulate(100_000, 2, modes=modes, rates=rates)
    assert agrees(fit(fleet.table()), fleet)


@pytest.mark.filterwarnings("ignore::skrel.exceptions.DriftWarning")
def test_without_the_limit_the_forecast_is_too_high(pumps):
    fleet, _ = pumps
    unlimited = fit(fleet.table().drop(columns="usage_limit")).predict_distribution(365)
    error = count_error(ages_seen(fleet), fleet.claims(365)["age"])
    assert unlimited.mean() > expected_claims(fleet, 365).sum() + 4 * error


@pytest.mark.parametrize(("modes", "power"), [(PUMP, 1), (SEAL, 0)], ids=["on usage", "on age"])
def test_survivors_readings_show_the_rates_the_link_and_each_units_risk(modes, power):
    fleet = Warranty.simulate(30_000, 3, modes=modes)
    table = fleet.table(readings=1.0)
    model = fit(table, num_samples=300)
    truth = [*33 * stats.lognorm(0.55).ppf([0.1, 0.5, 0.9]), power]
    # The errors of sample quantiles, and of a Poisson regression on the log of the rate.
    shares = np.array([0.1, 0.5, 0.9])
    density = stats.lognorm(0.55, scale=33).pdf(truth[:3])
    quantile_errors = np.sqrt(shares * (1 - shares) / len(table)) / density
    claims = table.query("event == 1")
    shape = next(iter(modes.values()))[0]
    power_error = 1 / (
        shape * np.log(claims["usage"] / claims["duration"]).std() * len(claims) ** 0.5
    )
    rows = model.usage_.rename(columns={"median": "mean"})
    assert foretells(rows, truth, [*quantile_errors, power_error])
    some = table[table["in_service"]].head(300)
    chances, true = (
        model.predict_failure_probability(some, horizon=365),
        expected_claims(fleet, 365),
    )
    assert np.corrcoef(chances, true[some.index])[0, 1] > 0.98
    assert not chances[some["usage"] > 24_000].any()


def test_doubt_about_the_rates_widens_the_interval(pumps):
    fleet, model = pumps
    table = fleet.table()
    few = fit(table.assign(usage=table["usage"].where(np.arange(len(table)) % 60 == 0)))
    assert few.predict_distribution(365).std() > 1.3 * model.predict_distribution(365).std()
    assert agrees(few, fleet, inflation=2)


@slow
def test_groups_have_their_own_rates_and_limits():
    light = Warranty.simulate(40_000, 4, modes=PUMP, usage_limit=20_000)
    heavy = Warranty.simulate(40_000, 5, modes=PUMP, usage_limit=40_000, rates="two kinds")
    table = pd.concat([light.table().assign(group="a"), heavy.table().assign(group="b")])
    model = fit(table.reset_index(drop=True))
    for name, fleet in ("a", light), ("b", heavy):
        own = model.fleet_[model.fleet_["group"] == name]
        assert agrees(model, fleet, X=own)


def test_counts_are_rows_repeated(pumps):
    fleet, model = pumps
    table = fleet.table().drop(columns=["mode", "cost"])
    merged = table.groupby(list(table), dropna=False).size().rename("count").reset_index()
    assert fit(merged).predict_interval(365)["mean"].item() == pytest.approx(
        model.predict_interval(365)["mean"].item(), rel=0.005
    )


@slow
def test_late_entry_and_intervals(pumps):
    fleet, _ = pumps
    table = fleet.table()
    table = table[table["duration"] > 100].drop(columns="entry_date").assign(entry=100.0)
    young = fleet.table().query("in_service and duration <= 100")
    failed = table["event"] == 1
    table = table.assign(
        lower=(table["duration"] - 5 * failed).clip(lower=100),
        upper=table["duration"].where(failed),
    ).drop(columns=["duration", "event"])
    model = fit(table)
    own = young.drop(columns=["entry_date", "event"]).rename(columns={"duration": "lower"})
    everyone = pd.concat([model.fleet_, own.assign(entry=0.0)], ignore_index=True)
    assert agrees(model, fleet, X=everyone)


@pytest.mark.parametrize("drift", [False, True])
def test_late_reports_and_drift(drift):
    fleet = Warranty.simulate(60_000, 6, modes=PUMP, delay=30)
    model = fit(fleet.table(), reporting_delay="report_date", drift=drift)
    for count, horizon, actual in [
        ("failures", 365, fleet.claims(365)),
        ("backlog", 0, fleet.claims(0, unreported=True)),
    ]:
        forecast = model.predict_distribution(horizon, count=count)
        error = count_error(ages_seen(fleet), actual["age"])
        assert foretells(forecast, len(actual), error, WIDEST_WITH_DRIFT if drift else WIDEST)


def test_simulated_costs_and_checks_see_the_limit_too(pumps):
    fleet, model = pumps
    some = model.fleet_.head(2000)
    count = model.predict_distribution(365, some)
    cost = model.predict_cost(365, some, cost=np.ones_like, num_simulations=2000)
    assert within_error(cost["mean"].item(), count.mean(), count.std() / np.sqrt(2000))
    assert not observed_vs_expected(model)["flagged"].any()
    assert (
        model.life_quantile(0.05)
        .eval(f"lower < {2600 * (-np.log(0.95)) ** (1 / 2.2)} < upper")
        .all()
    )
    assert model.score(fleet.table().head(500)) < 0


def test_a_backtest_uses_no_reading_from_the_future(pumps):
    fleet, _ = pumps
    origin, estimator = days(500), HierWeibull(time_unit="day", random_state=0)
    result = rolling_backtest(
        estimator, fleet.table(readings=1.0), origin, [200], risk_set="frozen"
    )
    sold = fleet.units["sold"] <= 500
    then = fit(fleet.table(now=500)[sold], freeze_date=origin)
    assert result.periods["mean"].item() == pytest.approx(
        then.predict_interval(200)["mean"].item(), rel=0.01
    )
    row = result.periods.iloc[0]
    claims = fleet.units[sold & fleet.units["claims"]].eval("day = sold + age")
    error = count_error(claims.query("day <= 500")["age"], claims.query("500 < day <= 700")["age"])
    assert foretells(row, row["observed"], error)
    assert backtest(then, fleet.table(), 200).totals["observed"].item() == row["observed"]
    assert fit(fleet.table(), freeze_date=origin).fleet_[["usage", "cost"]].isna().all(axis=None)


def test_a_saved_model_keeps_its_rates(pumps, tmp_path):
    _, model = pumps
    model.save(tmp_path / "m")
    loaded = skrel.load(tmp_path / "m")
    pd.testing.assert_frame_equal(loaded.predict_interval(365), model.predict_interval(365))
    pd.testing.assert_frame_equal(loaded.usage_, model.usage_)


@slow
@pytest.mark.filterwarnings("ignore::skrel.exceptions.PriorWarning")
@pytest.mark.parametrize(
    ("kind", "arguments"), [(PropHazards, {"covariates": ["kind"]}), (HierGLFP, FEW_DEFECTS)]
)
def test_the_other_estimators(kind, arguments):
    fleet = Warranty.simulate(40_000, 7, modes=PUMP)
    model = fit(fleet.table().assign(kind=np.arange(40_000) % 2 == 0), kind, **arguments)
    assert agrees(model, fleet)


def test_what_is_refused(pumps):
    fleet, model = pumps
    table = fleet.table().head(5000)
    cut = table.assign(usage=table["usage"].fillna(24_000.0), in_service=table.index % 2 == 0)
    for bad, arguments, message in [
        (table.assign(usage=2 * table["usage"]), {}, "over 'usage_limit' for a failure"),
        (table.drop(columns="usage"), {}, "0 readings"),
        (table.assign(usage_limit=0), {}, "is 0"),
        (cut, {}, "equals 'usage_limit'"),
        (table, {"hidden_retirement": stats.expon(scale=900)}, "with a usage_limit is refused"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(bad, **arguments)
    with pytest.raises(ValueError, match="needs a 'usage_limit' column"):
        model.predict_interval(1, model.fleet_.drop(columns="usage_limit"))


def test_usage_alone_or_with_empty_limits_is_not_read(pumps):
    table = pumps[0].table().head(5000).assign(usage="lots", usage_limit=np.nan)
    assert fit(table).usage_ is None


@slow
@pytest.mark.filterwarnings("ignore::skrel.exceptions.DriftWarning")
def test_the_vehicles():
    cars = real_data("vehicle_field.csv.gz").dropna(subset="registration_date")
    cars = cars.rename(columns={"vin": "unit", "registration_date": "start_date"})
    claims = cars[cars["failed"] == 1].rename(columns={"repair_date": "failure_date"})
    table, _ = from_claims(
        cars[["unit", "start_date"]],
        claims[["unit", "failure_date", "mileage", "fuel"]],
        freeze_date="2015-12-31",
        age_limit=730,
        usage_limit=30_000,
        usage_col="mileage",
        mode_col="fuel",
        return_claims=True,
    )
    model = CompetingRisks(HierWeibull(time_unit="day", random_state=0)).fit(table)
    ignoring = CompetingRisks(model.estimator).fit(table.drop(columns="usage_limit"))
    assert model.converged_
    assert (
        0
        < model.predict_interval(365)["mean"].item()
        < ignoring.predict_interval(365)["mean"].item()
    )
