"""Competing modes, their costs and the reserve, against closed forms and simulated units."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import count_error, foretells, known, real_data, slow, within_error
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from sklearn.base import clone
from sklearn.preprocessing import FunctionTransformer
from warranty_truth import Warranty, days

import skrel
from skrel import CompetingRisks, HierWeibull, PropHazards
from skrel.diagnostics import observed_vs_expected
from skrel.exceptions import DataWarning
from skrel.forecast._claim_costs import Amounts
from skrel.model_selection import backtest, rolling_backtest


def fit(table, **arguments):
    return CompetingRisks(HierWeibull(time_unit="day", random_state=0, **arguments)).fit(table)


@pytest.fixture(scope="module")
def fleet():
    return Warranty.simulate(
        20_000,
        1,
        usage_limit=np.inf,
        modes={"board": (0.8, 30_000.0, 0.0, 120.0), "pump": (2.2, 1_500.0, 0.0, 480.0)},
    )


@pytest.fixture(scope="module")
def model(fleet):
    return fit(fleet.table())


def incidence(model, mode, age, end, without=()):
    """For each draw, the chance of failing by a mode between two ages, by Simpson's rule."""
    ages, lives = np.linspace(age, end, 801)[:, None], {}
    for name, own in model.estimators_.items():
        shape = 1 / own.posterior_["sigma"].ravel()
        scale = own.posterior_["quantile"].ravel() / (-np.log(0.95)) ** (1 / shape)
        lives[name] = stats.weibull_min(shape, scale=scale)
    others = [life for name, life in lives.items() if name not in without]
    survival = np.exp(sum(life.logsf(ages) - life.logsf(age) for life in others))
    rate = lives[mode].pdf(ages) / lives[mode].sf(ages)
    return integrate.simpson(rate * survival, ages[:, 0], axis=0)


def test_each_modes_count_is_the_integral_of_its_hazard_among_the_survivors(model):
    units = pd.DataFrame({"duration": [300.0], "count": [500], "age_limit": np.nan})
    for mode, count in model.predict_distribution(2000, units, by="mode").droplevel(0).items():
        chances = incidence(model, mode, 300, 2300)
        assert count.mean() == pytest.approx(500 * chances.mean(), rel=1e-3)
        cdf = stats.binom.cdf(count.median(), 500, chances).mean()
        assert count.cdf(count.median()) == pytest.approx(cdf, abs=0.005)


def test_each_life_is_fitted_with_the_other_modes_as_censoring(fleet, model):
    from lifelines import WeibullFitter

    table = fleet.table()
    for mode, own in model.estimators_.items():
        reference = WeibullFitter().fit(table["duration"], table["mode"] == mode)
        shape = 1 / own.posterior_["sigma"]
        assert abs(np.median(shape) - reference.rho_) < 0.2 * shape.std()
        assert not observed_vs_expected(own)["flagged"].any()


@pytest.mark.parametrize(
    "options",
    [{}, {"cumulative": False}, {"retirement": stats.expon(scale=400)}, {"fixed": "board"}],
    ids=["cumulative", "by period", "retirement", "fixed"],
)
def test_the_modes_add_up_to_the_total(model, options):
    some, horizons = model.fleet_.head(40).assign(count=100), [90, 365]
    for method, slack in ("exact", 1e-3), ("simulation", 1e-12):
        parts = model.predict_interval(horizons, some, by="mode", method=method, **options)
        total = model.predict_interval(horizons, some, method=method, **options)
        assert parts.groupby("horizon")["mean"].sum().tolist() == pytest.approx(
            total["mean"], rel=slack
        )
    for cost in "cost", np.sqrt:
        settings = {"cost": cost, "num_simulations": 500, **options}
        parts = model.predict_cost(horizons, some, by="mode", **settings)
        total = model.predict_cost(horizons, some, **settings)
        assert parts.groupby("horizon")["mean"].sum().tolist() == pytest.approx(
            total["mean"], rel=1e-9
        )


@slow
def test_simulated_failures_have_the_right_modes(model):
    units = pd.DataFrame({"duration": [300.0], "count": [200], "site": ["x"], "age_limit": np.nan})
    exact = model.predict_distribution(900, units, by=["mode", "site"])
    simulated = model.predict_cost(
        900, units, by=["mode", "site"], cost=np.ones_like, num_simulations=4000
    )
    assert list(simulated)[:3] == ["horizon", "mode", "site"]
    assert within_error(simulated["mean"], [c.mean() for c in exact], [c.std() / 63 for c in exact])
    times = model.predict_time_to_count(5, units, by="mode").set_index("mode")["median"]
    for mode, time in times.items():
        assert model.predict_distribution(time, units, by="mode")[time, mode].sf(
            4
        ) == pytest.approx(0.5, abs=0.01)
    spares = model.predict_spares(900, units, by="mode")
    assert (spares["mean"].to_numpy() > [c.mean() for c in exact]).all()


def test_a_fix_spares_the_units_built_from_its_date(model):
    units = pd.DataFrame(
        {"duration": 300.0, "count": [100, 900], "built": ["2024-01-15", "2024-03-01"]}
    ).assign(age_limit=np.nan)
    fixed = model.predict_interval(900, units, by="mode", fixed={"pump": ("built", "2024-03-01")})
    board = 100 * incidence(model, "board", 300, 1200) + 900 * incidence(
        model, "board", 300, 1200, ["pump"]
    )
    pump = 100 * incidence(model, "pump", 300, 1200)
    assert fixed["mean"].tolist() == pytest.approx([board.mean(), pump.mean()], rel=1e-3)
    standard = units.rename(columns={"built": "production_date"})
    same = model.predict_interval(900, standard, by="mode", fixed={"pump": "2024-03-01"})
    pd.testing.assert_frame_equal(same, fixed)
    with pytest.warns(DataWarning, match="entered service"):
        model.predict_interval(9, units, fixed={"pump": "2024-03-01"})


def test_a_fix_goes_by_the_start_of_service_without_a_production_date(model):
    before = model.fleet_[model.fleet_["entry_date"] < days(500)]
    fixed = model.predict_interval(365, by="mode", fixed={"pump": days(500)})["mean"][1]
    assert fixed == pytest.approx(
        model.predict_interval(365, before, by="mode")["mean"][1], rel=1e-3
    )


@slow
def test_claims_without_a_mode_are_shared_out(fleet, model):
    table = fleet.table()
    table["mode"] = table["mode"].mask(table.index % 5 == 0, " ")
    blanked = fit(table)
    assert "shared out" in str(blanked)
    for method in "predict_interval", "predict_cost":
        found, full = (getattr(m, method)(365, by="mode") for m in (blanked, model))
        # Each of the fifth without a mode is a toss of a coin, with a variance of at most 1/4.
        claims = fleet.table()["mode"].value_counts().sort_index().to_numpy()
        assert within_error(found["mean"] / full["mean"], 1, np.sqrt(claims.sum() / 20) / claims)
    assert blanked.predict_reserve()["reported"].item() == pytest.approx(table["cost"].sum())
    with pytest.warns(DataWarning, match="have no 'mode'"):
        fit(table.assign(mode=table["mode"].where(table.index % 2 == 0)))


def test_rare_modes_take_their_share(fleet, model):
    table = fleet.table()
    claims = table.index[table["event"] == 1]
    table.loc[claims[:4], "mode"] = ["hose", "hose", "hose", "lamp"]
    rare = fit(table)
    assert list(rare.estimators_) == ["board", "pump"]
    found = rare.predict_interval(365, by="mode").set_index("mode")["mean"]
    total = model.predict_interval(365)["mean"].item()
    assert found.sum() == pytest.approx(total, rel=0.01)
    assert found[["hose", "lamp"]].tolist() == pytest.approx(
        np.array([3.25, 1.25]) * total / len(claims), rel=0.1
    )


def test_with_only_rare_modes_one_life_is_shared():
    table = pd.DataFrame(
        {
            "duration": [2.0, 3, 5, 7, 9],
            "event": [1, 1, 1, 1, 0],
            "count": [1, 1, 1, 1, 90],
            "mode": [1, 1, 2, 3, None],
        }
    )
    estimator = HierWeibull(random_state=0, shape_prior=1)
    found = CompetingRisks(estimator).fit(table).predict_interval(5, by="mode")["mean"]
    total = estimator.fit(table).predict_interval(5)["mean"].item()
    assert found.tolist() == pytest.approx(total * np.array([13, 7, 7]) / 27, rel=0.08)


@slow
# A covariate that is made from the outcome leaves the pump's curve a poor fit.
@pytest.mark.filterwarnings("ignore::skrel.exceptions.DriftWarning")
def test_modes_may_differ_in_their_model(fleet, model, tmp_path):
    table = fleet.table().assign(hot=lambda t: (t["mode"] == "pump") | (t.index % 2 == 0))
    common = {"time_unit": "day", "random_state": 0}
    mixed = CompetingRisks(
        {
            "board": HierWeibull(num_samples=500, **common),
            "pump": PropHazards(covariates="hot", **common),
        }
    ).fit(table)
    found = mixed.predict_interval(365, by=["hot", "mode"]).set_index(["hot", "mode"])["mean"]
    assert found[False, "pump"] < 0.02 * found[True, "pump"]
    assert found[False, "board"] == pytest.approx(found[True, "board"], rel=0.15)
    assert mixed.score(table) > model.score(table)
    mixed.save(tmp_path / "m")
    again = skrel.load(tmp_path / "m")
    pd.testing.assert_frame_equal(again.predict_interval(365), mixed.predict_interval(365))
    assert isinstance(clone(again).estimator["pump"], PropHazards)
    assert mixed.predict_cost(365, cost=np.ones_like, num_simulations=50)[
        "mean"
    ].item() == pytest.approx(found.sum(), rel=0.05)


def test_the_score_counts_the_mode(model):
    rows = pd.DataFrame({"duration": [400.0], "event": [1], "mode": ["pump"]})
    density = incidence(model, "pump", 1e-9, 400.5) - incidence(model, "pump", 1e-9, 399.5)
    assert model.score(rows) == pytest.approx(np.log(density.mean()), abs=0.01)


@slow
def test_pipelines_saving_and_backtests(fleet, model, tmp_path):
    table = fleet.table()
    lower = FunctionTransformer(lambda t: t.assign(site="x"))
    pipeline = skrel.make_pipeline(lower, clone(model)).fit(table)
    model.save(tmp_path / "m")
    expected = model.predict_reserve(by="mode")
    for other in pipeline, skrel.load(tmp_path / "m"), pickle.loads(pickle.dumps(model)):
        pd.testing.assert_frame_equal(other.predict_reserve(by="mode"), expected)
    result = rolling_backtest(model, table, days(400), [100, 300], by="mode", risk_set="frozen")
    later = table[
        (table["entry_date"] <= days(400))
        & table["exit_date"].between(days(400), days(700), "right")
    ]
    assert result.totals["observed"].tolist() == later["mode"].value_counts().sort_index().tolist()
    for _, row in result.totals.iterrows():
        claims = table[table["mode"] == row["mode"]]
        seen = claims.loc[claims["exit_date"] <= days(400), "duration"]
        coming = later.loc[later["mode"] == row["mode"], "duration"]
        assert foretells(row, len(coming), count_error(seen, coming))
    updated = backtest(fit(table, freeze_date=days(400)), table, [100, 300], by="mode")
    assert updated.totals["observed"].sum() > result.totals["observed"].sum()


@slow
@pytest.mark.parametrize("drift", [False, True])
def test_the_reserve_with_both_limits_and_late_reports(drift):
    fleet = Warranty.simulate(50_000, 2, delay=25)
    table = fleet.table()
    model = fit(table, reporting_delay="report_date", drift=drift, num_samples=500)
    reserve = model.predict_reserve(by="mode").set_index("mode")
    for mode, owed in fleet.claims(np.inf, unreported=True).groupby("mode"):
        # Amounts that vary multiply the variance of a Poisson sum by E[cost^2] / E[cost]^2.
        seen = table.loc[table["mode"] == mode, "duration"]
        error = count_error(seen, owed["age"]) * np.sqrt(np.mean(owed["cost"] ** 2))
        assert foretells(reserve.loc[mode], owed["cost"].sum(), error)
    assert reserve["reported"].tolist() == pytest.approx(table.groupby("mode")["cost"].sum())
    assert reserve["mean"].tolist() == pytest.approx(reserve["unreported"] + reserve["future"])
    backlog = model.predict_interval(0, by="mode", count="backlog")["mean"].to_numpy()
    usual = table.groupby("mode")["cost"].mean().to_numpy()
    assert reserve["unreported"].tolist() == pytest.approx(backlog * usual, rel=0.02)


def test_the_reserve_by_period_adds_up(model):
    whole = model.predict_reserve()
    periods = model.predict_reserve([100, 400, 730], cumulative=False)
    assert whole["horizon"].item() == 729
    for name in "claims", "reported", "mean":
        assert periods[name].sum() == pytest.approx(whole[name].item(), rel=0.005)


def exponential(costs, **columns):
    """1,000 new units with the hazard 0.1, and the costs of past claims."""
    rows = pd.DataFrame({"duration": 1.0, "event": 1, "count": 1, "cost": costs, **columns})
    fleet = rows.drop_duplicates(list(columns) or "event").assign(
        duration=0.0, event=0, count=1000, cost=np.nan
    )
    table = pd.concat([rows, fleet], ignore_index=True).assign(age_limit=3.0)
    return known(HierWeibull(), table, draws=1000, quantile=-np.log(0.95) / 0.1, sigma=1)


def test_the_cost_has_the_spread_of_the_claims_and_the_doubt_of_their_mean():
    costs = np.random.default_rng(0).gamma(2, 50, 400)
    p, cv2 = 1 - np.exp(-0.3), costs.var(ddof=1) / costs.mean() ** 2
    mean = 1000 * p * costs.mean()
    sd = mean * np.sqrt((1 - p + cv2) / (1000 * p) + cv2 / 400)
    found = exponential(costs).predict_reserve()
    assert within_error(found["mean"].item(), mean, sd / np.sqrt(20_000))
    assert (found["upper"] - found["lower"]).item() == pytest.approx(3.92 * sd, rel=0.04)


def test_a_discount_and_other_kinds_of_cost():
    model, force = exponential([10.0] * 30), np.log(1.2)
    worth = 1000 * 0.1 / (0.1 + force) * (1 - np.exp(-3 * (0.1 + force)))
    for cost, each in ("cost", 10), (7, 7), (stats.expon(scale=4), 4):
        found = model.predict_reserve(cost=cost, discount_rate=0.2)["mean"].item()
        assert found == pytest.approx(each * worth, rel=0.003)
    renewing = model.predict_cost(3, replace=True, num_simulations=2000)["mean"].item()
    assert within_error(renewing, 3000, 10 * np.sqrt(300 / 2000))


def test_groups_have_their_own_costs_if_the_claims_say_so():
    group = np.repeat(["car", "truck"], 200)
    costs = np.random.default_rng(1).gamma(4, np.where(group == "car", 25, 100))
    found = exponential(costs, group=group).predict_reserve(by="group")
    assert (found["mean"] / found["claims"]).tolist() == pytest.approx(
        [costs[:200].mean(), costs[200:].mean()], rel=0.02
    )


@given(st.lists(st.floats(0.01, 1e4), min_size=2, max_size=60), st.integers(0, 300))
def test_sums_of_costs_have_the_right_mean_and_are_not_negative(costs, n):
    amounts = Amounts.of(np.array(costs), np.ones(len(costs)))
    sums = amounts.sums(np.full(4000, n), np.random.default_rng(0))
    assert sums.min() >= 0
    assert within_error(sums.mean(), n, np.sqrt(n * amounts.variance / 4000) + 1e-9)


def test_what_is_refused(fleet, model):
    table, life = fleet.table(), HierWeibull(time_unit="day")
    for estimator, rows, message in [
        ({"pump": life}, table, "'board', for which there is no estimator"),
        ({"pump": life, "board": HierWeibull()}, table, "agree on time_unit"),
        (life, table.drop(columns="mode"), "mode_col names the column"),
        (life, table.assign(mode=None), "no mode for any failure"),
        (HierWeibull(hidden_retirement=stats.expon(scale=900)), table, "is refused"),
    ]:
        with pytest.raises(ValueError, match=message):
            CompetingRisks(estimator).fit(rows)
    part = model.estimators_["pump"]
    for call, message in [
        (lambda: model.predict_interval(1, fixed="pmup"), "the modes are"),
        (lambda: model.predict_cost(1, cost={"pump": 3}), "the model has the modes"),
        (lambda: model.predict_reserve(cost=np.sqrt), "use predict_cost"),
        (
            lambda: model.predict_reserve(None, model.fleet_.drop(columns="age_limit")),
            "does not end",
        ),
        (lambda: part.predict_interval(1, fixed="pump"), "needs a skrel.CompetingRisks"),
        (lambda: backtest(part, table, 1), "Backtest the CompetingRisks"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match=r"estimators_\[mode\]"):
        skrel.plotting.plot_groups(model)
    with pytest.warns(DataWarning, match="leaves out the claims not yet reported"):
        known(HierWeibull(), table.assign(report_date=1), quantile=900, sigma=1).predict_reserve()


def first_outages():
    nodes = real_data("fleets/lanl_nodes.csv.gz")
    first = real_data("fleets/lanl_repairs.csv.gz").drop_duplicates("unit")
    return nodes.merge(first[["unit", "mode"]], how="left")


@slow
@pytest.mark.filterwarnings("ignore::skrel.exceptions.PriorWarning")
@pytest.mark.filterwarnings("ignore::skrel.exceptions.DataWarning")
@pytest.mark.parametrize("name", ["lapses", "outages"])
def test_real_modes_agree_with_aalen_johansen(name):
    from lifelines import AalenJohansenFitter

    if name == "lapses":
        table, ages = (
            real_data("fleets/us_lapse.csv.gz").rename(columns={"cause": "mode"}),
            [1000, 3000, 4500],
        )
    else:
        table, ages = first_outages().query("group == 'system20'"), [200, 500, 900]
    table = table[["duration", "entry", "event", "mode"]]
    model = CompetingRisks(HierWeibull(random_state=0)).fit(table)
    found = model.cumulative_incidence(ages).set_index(["mode", "age"])["median"]
    code = (pd.Index(model.modes_).get_indexer(table["mode"]) + 1) * table["event"]
    jitter = np.random.default_rng(0).uniform(0, 0.01, len(table))
    for mode in model.estimators_:
        reference = AalenJohansenFitter(calculate_variance=False).fit(
            table["duration"] + jitter, code, list(model.modes_).index(mode) + 1
        )
        curve = reference.cumulative_density_.iloc[:, 0].asof(ages).to_numpy()
        print(mode, curve, found[mode].to_numpy())
        # Sampling error, and a tenth for a Weibull that is not exactly the truth.
        assert (np.abs(found[mode] - curve) < 4 * np.sqrt(curve / len(table)) + 0.1 * curve).all()


def test_a_series_of_costs_by_mode_is_not_resampled(fleet, model):
    usual = fleet.table().groupby("mode")["cost"].mean()
    counts = model.predict_interval(365, by="mode")["mean"]
    found = model.predict_cost(365, by="mode", cost=usual)["mean"]
    assert found.tolist() == pytest.approx(counts * usual.to_numpy(), rel=0.005)
    sites = model.fleet_.head(50).assign(site=["a", "b"] * 25)
    with pytest.raises(ValueError, match="for each 'site'"):
        model.predict_cost(365, sites, cost=pd.Series({"a": 1.0, "b": 9.0}))


def test_claims_that_are_repriced_or_still_open(fleet, model):
    table, reserve = fleet.table(), model.predict_reserve()["mean"].item()
    doubled = model.predict_reserve(None, table.assign(cost=2 * table["cost"]))
    assert doubled["mean"].item() == pytest.approx(2 * reserve)
    recent = (table["exit_date"] > days(690)) & (table["event"] == 1)

    def with_recent(cost):
        rows = table.assign(cost=table["cost"].mask(recent, cost))
        return known(HierWeibull(time_unit="day"), rows, quantile=400, sigma=1).predict_reserve()

    with pytest.warns(DataWarning, match="leave their cost empty"):
        low = with_recent(0)
    assert with_recent(np.nan)["mean"].item() > 1.05 * low["mean"].item()


def test_planned_sales_that_lack_their_date_or_their_limit(model):
    plan = pd.DataFrame({"duration": 0, "count": [900], "start_date": days(900), "age_limit": 730})
    with pytest.warns(DataWarning, match="Rename it 'joins'"):
        model.predict_interval(365, plan)
    plan = plan.rename(columns={"start_date": "joins"})
    soon = model.predict_interval(185, plan.drop(columns=["joins", "age_limit"]))
    assert model.predict_interval(365, plan)["mean"].item() == pytest.approx(soon["mean"].item())
    with pytest.warns(DataWarning, match="count at any age"):
        model.predict_interval(1000, plan.drop(columns="age_limit"))
