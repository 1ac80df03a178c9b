"""Repairable fleets, against closed forms, direct maximum likelihood and simulated units."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import (
    FEW_DEFECTS,
    count_error,
    foretells,
    known,
    real_path,
    recovers,
    slow,
    within_error,
)
from repair_truth import NOW, Repairs, outages
from scipy import optimize, special, stats
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.preprocessing import FunctionTransformer

import skrel
from skrel import CompetingRisks, CumulativeDamage, HierGLFP, HierWeibull, PropHazards, Repairable
from skrel.diagnostics import mean_cumulative_function, nonparametric_estimate
from skrel.exceptions import DataWarning
from skrel.io import from_claims
from skrel.model_selection import backtest, rolling_backtest
from skrel.plotting import plot_mean_cumulative

DAY = pd.Timedelta(days=1)


def life(kind=HierWeibull, **arguments):
    return kind(time_unit="day", random_state=0, **arguments)


@pytest.fixture(scope="module")
def fleet():
    return Repairs.simulate(1500, 1, watched=700)


@pytest.fixture(scope="module")
def model(fleet):
    return Repairable(life()).fit(fleet.episodes())


def hazard(model, start, stop):
    """Between two ages, for each draw."""
    shape, quantile = 1 / model.posterior_["sigma"].ravel(), model.posterior_["quantile"].ravel()
    return -np.log(0.95) * ((stop / quantile) ** shape - (start / quantile) ** shape)


def near(forecast, truth, horizon, *, start=0, clustering=1.0, where="age > 0"):
    """Whether a forecast has the outcome, and the spread, of a fleet with frailty variance 1/2.

    After n failures a unit's count N has variance m + m^2 / (2 + n), and N (N - 1) / (3 + n)
    estimates the second term. ``clustering`` multiplies the variance, by 1 / (1 - p)^2 for
    follow-ups.
    """
    failures = truth.failures.query(where)
    is_watched = failures["age"] > truth.units["since"].to_numpy()[failures["unit"]]
    seen = failures[is_watched & (failures["time"] <= 0)]
    coming = failures[failures["time"].between(start, horizon, "right")]
    past, future = (np.bincount(f["unit"], minlength=len(truth.units)) for f in (seen, coming))
    dispersion = clustering + np.sum(future * (future - 1) / (3 + past)) / len(coming)
    return foretells(forecast, len(coming), count_error(seen["age"], coming["age"], dispersion))


def near_renewals(forecast, truth, horizon, shape):
    """The same under renewal, where a unit's count has variance about m cv^2 + 1/6."""
    outcome = truth.future(horizon).sum()
    life = stats.weibull_min(shape)
    variance = outcome * life.var() / life.mean() ** 2 + len(truth.units) / 6
    return foretells(forecast, outcome, np.sqrt(variance))


def frailty_error(truth):
    """The standard error of a moment estimate of a frailty variance of 1/2."""
    mean = truth.episodes().groupby("unit")["event"].sum().mean()
    return (0.5 + 1 / mean) * np.sqrt(2 / len(truth.units))


NEW = pd.DataFrame({"duration": [0.0], "count": [30]})


def test_units_of_one_age_are_forecast_by_their_own_records(model):
    failures = model.fleet_.groupby("unit")["event"].sum()
    worst, best = (
        model.predict_interval(100, pd.DataFrame({"unit": [unit], "duration": 1e4}))["mean"].item()
        for unit in (failures.idxmax(), failures.idxmin())
    )
    assert worst > 1.5 * best


def test_a_power_law_process_is_poisson():
    model = Repairable(life(), frailty=False).fit(Repairs.simulate(300, 2, variance=0).episodes())
    count, k = model.predict_distribution(300, NEW.assign(duration=200.0)), np.arange(200)[:, None]
    expected = stats.poisson.pmf(k, 30 * hazard(model, 200, 500)).mean(axis=1)
    assert model.repair_ == "minimal"
    assert count.pmf(k[:, 0]) == pytest.approx(expected, abs=1e-10)


def test_with_a_gamma_frailty_it_is_negative_binomial(model):
    shape, k = 1 / model.posterior_["frailty"].ravel(), np.arange(300)[:, None]
    expected = stats.nbinom.cdf(k, 30 * shape, shape / (shape + hazard(model, 0, 500))).mean(axis=1)
    count = model.predict_distribution(500, NEW)
    # The frailties are simulated 20,000 times, and the mean is exact.
    assert within_error(count.cdf(k[:, 0]), expected, 0.5 / np.sqrt(20_000))
    assert count.mean() == pytest.approx(30 * hazard(model, 0, 500).mean(), rel=1e-5)


def test_a_units_record_updates_its_frailty(model):
    record = pd.DataFrame(
        {
            "unit": "x",
            "entry": [50, 90, 90, 300],
            "duration": [90, 90, 200, 400],
            "event": [1, 1, 1, 0],
        }
    )
    shape = 1 / model.posterior_["frailty"].ravel()
    rate, ahead = shape + hazard(model, 50, 200) + hazard(model, 300, 400), hazard(model, 400, 600)
    expected = stats.nbinom.pmf(np.arange(9)[:, None], shape + 3, rate / (rate + ahead)).mean(
        axis=1
    )
    # Expected failures are rounded by up to 1%.
    assert model.predict_distribution(200, record).pmf(np.arange(9)) == pytest.approx(
        expected, abs=0.002
    )
    row = model.predict_units(200, record).iloc[0]
    chances = -np.expm1(-ahead * np.random.default_rng(0).gamma(shape + 3, 1 / rate))
    assert row[["probability", "lower", "upper"]].tolist() == pytest.approx(
        [1 - expected[0], *np.quantile(chances, [0.025, 0.975])], abs=0.03
    )


def test_exponential_renewal_is_poisson():
    table = Repairs.simulate(300, 3, shape=1, variance=0).episodes()
    model = Repairable(life(shape_prior=1), repair="renewal", frailty=False).fit(table)
    count, k = model.predict_distribution(600, NEW), np.arange(25, 70, 5)
    expected = stats.poisson.cdf(k[:, None], 30 * hazard(model, 0, 600)).mean(axis=1)
    assert within_error(count.cdf(k), expected, np.sqrt(expected * (1 - expected) / 20_000))


def test_the_posterior_is_that_of_the_exact_likelihood(fleet, model):
    table = fleet.episodes()
    n, ages = table.groupby("unit")["event"].sum(), table.loc[table["event"] == 1, "duration"]
    start, stop = table.groupby("unit")["entry"].min(), table.groupby("unit")["duration"].max()

    def misfit(x):
        variance, sigma, quantile = np.exp(x)
        scale, a = quantile / (-np.log(0.95)) ** sigma, 1 / variance
        total = (stop / scale) ** (1 / sigma) - (start / scale) ** (1 / sigma)
        units = (
            special.gammaln(a + n)
            - special.gammaln(a)
            + a * np.log(a)
            - (a + n) * np.log(a + total)
        )
        return -units.sum() - np.log((ages / scale) ** (1 / sigma) / sigma / ages).sum()

    best = optimize.minimize(misfit, np.log([0.5, 0.7, 55]), method="Nelder-Mead", tol=1e-7).x
    steps = 1e-3 * np.eye(3)
    curvature = [
        [misfit(best + i + j) - misfit(best + i) - misfit(best + j) + misfit(best) for j in steps]
        for i in steps
    ]
    sd = np.sqrt(np.diag(np.linalg.inv(np.array(curvature) / 1e-6)))
    draws = np.log([model.posterior_[name].ravel() for name in ("frailty", "sigma", "quantile")])
    assert (np.abs(draws.mean(axis=1) - best) < 0.2 * sd).all()
    assert draws.std(axis=1) == pytest.approx(sd, rel=0.08)
    assert model.score(table) * len(n) == pytest.approx(-misfit(best), abs=2)


def test_the_fleets_forecast_and_its_units(fleet, model):
    count, units = model.predict_distribution(365), model.predict_units([100, 365])
    assert near(count, fleet, 365)
    assert units.groupby("horizon")["expected"].sum().tolist() == pytest.approx(
        model.predict_interval([100, 365])["mean"], rel=0.002
    )
    year, actual = units[units["horizon"] == 365], fleet.future(365)
    assert year["unit"].tolist() == list(range(1500))
    for part in np.array_split(np.argsort(year["expected"].to_numpy()), 4):
        chance = year["probability"].iloc[part]
        assert within_error(
            (actual[part] > 0).sum(), chance.sum(), np.sqrt((chance * (1 - chance)).sum())
        )
    table = fleet.episodes()
    assert model.predict_failure_probability(table, horizon=365)[year.index] == pytest.approx(
        year["probability"], abs=0.002
    )


@slow
def test_a_fleet_of_ids_and_ages_has_the_records_that_the_fit_knew(fleet, model):
    table, whole = fleet.episodes(), model.predict_units(200)["expected"].to_numpy()
    last = table.groupby("unit").tail(1)
    for X in last, last[["unit", "duration"]], model.fleet_:
        assert model.predict_units(200, X)["expected"].to_numpy() == pytest.approx(whole, rel=1e-6)
    with pytest.warns(DataWarning, match="no record"):
        model.predict_interval(200, last[["duration"]])
    later = fleet.episodes(later=150)
    only_new = later[later["exit_date"] > NOW]
    assert model.predict_units(200, only_new)["expected"].to_numpy() == pytest.approx(
        model.predict_units(200, later.assign(unit=later["unit"] + 10**6))["expected"].to_numpy(),
        rel=0.021,
    )


@slow
@pytest.mark.parametrize("follow_up", [0, 0.3])
def test_simulated_futures_agree_with_the_exact_ones_for_a_changing_fleet(follow_up):
    truth = Repairs.simulate(1500, 4, follow_up=follow_up)
    model = Repairable(life()).fit(truth.episodes())
    assert ("bring another" in str(model)) == bool(follow_up)
    assert recovers(model.posterior_["frailty"], 0.5, frailty_error(truth))
    assert near(model.predict_distribution(200), truth, 200, clustering=(1 - follow_up) ** -2)
    plan = pd.DataFrame({"unit": [-1], "entry": 0.0, "duration": 0.0, "event": 0, "joins": 20.0})
    some = pd.concat([model.fleet_.query("unit < 150"), plan], ignore_index=True)
    some = some.assign(
        leaves=np.where(some["unit"] % 3 == 0, 40, np.nan),
        age_limit=800,
        use_rate=1.0,
        site=some["unit"] % 2,
    )
    options = {"by": "site", "cumulative": False}
    exact = model.predict_distribution([5, 30, 200], some, **options)
    simulated = model.predict_distribution([5, 30, 200], some, method="simulation", **options)
    for one, other in zip(exact, simulated, strict=True):
        # Chains that cross a window's end are approximated to about 1%.
        assert abs(one.mean() - other.mean()) < 4 * one.std() / 100 + 0.01 * follow_up * one.mean()
        assert one.std() == pytest.approx(other.std(), rel=0.04)


def test_the_share_of_follow_ups_is_as_uncertain_as_their_number_leaves_it():
    """n geometric clusters give the rate of failures a squared relative error of (1 + p) / n."""
    rng = np.random.default_rng(0)
    clusters, follow_up, span = 200, 0.5, 10_000.0
    size = rng.geometric(1 - follow_up, clusters)
    unit = np.repeat(np.arange(clusters), size)
    waits = pd.Series(rng.uniform(0.5, 1.5, len(unit))).groupby(unit).cumsum()
    ages = rng.uniform(0, span - 50, clusters)[unit] + waits
    failures = pd.DataFrame({"unit": rng.integers(20, size=clusters)[unit], "duration": ages})
    ends = pd.DataFrame({"unit": np.arange(20), "duration": span, "event": 0})
    table = pd.concat([failures.assign(event=1), ends]).sort_values(["unit", "duration"])
    table["entry"] = table.groupby("unit")["duration"].shift(fill_value=0.0).to_numpy()
    model = Repairable(life(shape_prior=1), repair="minimal", frailty=False).fit(table)
    new = pd.DataFrame({"unit": [-1], "entry": 0.0, "duration": 0.0, "event": 0, "count": 200})
    count = model.predict_distribution(span, new)
    relative_variance = (1 + follow_up) * (1 / clusters + 1 / (10 * clusters))
    assert count.var() / count.mean() ** 2 == pytest.approx(relative_variance, rel=0.15)


def test_costs_spares_and_times(model):
    some = model.fleet_.query("unit < 100")
    count = model.predict_distribution(100, some)
    assert model.predict_spares(100, some)["spares"].item() == count.ppf(0.95)
    assert model.predict_cost(100, some, cost=3)["upper"].item() == 3 * count.ppf(0.975)
    priced = model.predict_cost(100, some, cost=stats.expon(scale=5), num_simulations=4000)
    assert within_error(
        priced["mean"].item(), 5 * count.mean(), 5 * np.sqrt((count.var() + count.mean()) / 4000)
    )
    times = model.predict_time_to_count(150, some).iloc[0]
    for name, chance in ("lower", 0.025), ("median", 0.5), ("upper", 0.975):
        assert model.predict_distribution(times[name], some).sf(149) == pytest.approx(
            chance, abs=0.005
        )


@slow
@pytest.mark.parametrize("watched", [np.inf, 500])
def test_renewal_is_chosen_and_forecast(watched):
    truth = Repairs.simulate(300, 5, renewal=True, shape=2.5, scale=120, watched=watched)
    model = Repairable(life(num_samples=500)).fit(truth.episodes())
    assert model.repair_ == "renewal"
    assert recovers(model.posterior_["frailty"], 0.5, frailty_error(truth))
    # A Weibull sigma from n lives has the relative error 0.78 / sqrt(n).
    failures = truth.episodes()["event"].sum()
    assert recovers(model.posterior_["sigma"], 0.4, 0.4 * 0.78 / np.sqrt(failures))
    count = model.predict_distribution(60)
    assert near_renewals(count, truth, 60, shape=2.5)
    assert model.predict_units(60)["expected"].sum() == pytest.approx(count.mean())
    table = mean_cumulative_function(model).iloc[-1]
    assert table["model"] == pytest.approx(table["mcf"], rel=0.1)


@slow
def test_counts_are_units_repeated_and_gaps_add_no_exposure(fleet):
    table = fleet.episodes().query("unit < 200").drop(columns="exit_date")
    table = table[(table.index % 5 != 0) | (table["event"] == 0)]
    twice = pd.concat([table, table.assign(unit=table["unit"] + 200)])
    fits = [Repairable(life(shape_prior=1)).fit(t) for t in (table.assign(count=2), twice)]
    means = [fit.predict_interval(100)["mean"].item() for fit in fits]
    assert means[0] == pytest.approx(means[1], rel=0.01)
    plain = Repairable(life(shape_prior=1), frailty=False, follow_ups=False).fit(table)
    rate = table["event"].sum() / (table["duration"] - table["entry"]).sum()
    assert hazard(plain, 0, 1).mean() == pytest.approx(rate, rel=0.01)


def test_nelsons_estimate_and_its_robust_variance(fleet, model):
    table, found = fleet.episodes(), mean_cumulative_function(model)
    times = np.sort(table.loc[table["event"] == 1, "duration"].to_numpy())
    units = table.groupby("unit").agg(start=("entry", "min"), stop=("duration", "max"))
    watched = (units["start"].to_numpy()[:, None] < times) & (
        times <= units["stop"].to_numpy()[:, None]
    )
    failures, steps = table[table["event"] == 1], np.zeros(watched.shape)
    steps[failures["unit"], np.searchsorted(times, failures["duration"])] = 1
    at_risk = watched.sum(axis=0)
    parts = (watched * (steps - 1 / at_risk) / at_risk).cumsum(axis=1)
    at = np.searchsorted(times, found["age"])
    assert found["mcf"].to_numpy() == pytest.approx((1 / at_risk).cumsum()[at])
    error = np.log(found["upper"] / found["mcf"]) * found["mcf"] / stats.norm.ppf(0.975)
    assert error.to_numpy() == pytest.approx(np.sqrt((parts**2).sum(axis=0))[at])
    assert found["model"].iloc[-1] == pytest.approx(
        hazard(model, 0, found["age"].iloc[-1]).mean(), rel=0.03
    )
    ax = plot_mean_cumulative(model)
    assert [line.get_ydata().tolist() for line in ax.lines] == [
        found["mcf"].tolist(),
        found["model"].tolist(),
    ]


@slow
def test_backtests_count_every_failure_and_see_no_future(fleet, model):
    later = fleet.episodes(later=200)
    for risk_set in "updated", "frozen", "planned":
        rows = backtest(model, later, [80, 200], risk_set=risk_set, baseline=True).periods
        assert rows["observed"].tolist() == [
            fleet.future(80).sum(),
            fleet.future(200).sum() - fleet.future(80).sum(),
        ]
        assert near(rows.iloc[0], fleet, 80)
        assert near(rows.iloc[1], fleet, 200, start=80)
    rolled = rolling_backtest(model, later, NOW, [80, 200], risk_set="frozen").periods
    assert rolled["mean"].tolist() == pytest.approx(
        model.predict_interval([80, 200], cumulative=False)["mean"], rel=0.003
    )


def test_a_unit_in_a_gap_is_not_in_service_then():
    table = pd.DataFrame(
        {
            "unit": [*"aaabb"],
            "entry": [0, 4, 12, 0, 3],
            "duration": [4, 8, 20, 3, 20],
            "event": [1, 0, 0, 1, 0],
        }
    ).assign(exit_date=lambda t: NOW + t["duration"] * DAY)
    model = Repairable(life(freeze_date=NOW + 10 * DAY, shape_prior=1), frailty=False).fit(table)
    assert model.fleet_[["unit", "duration", "event"]].to_numpy().tolist() == [
        ["b", 3, 1],
        ["b", 10, 0],
    ]


def test_pipelines_and_saving(fleet, model, tmp_path):
    table = fleet.episodes()
    pipeline = skrel.make_pipeline(
        FunctionTransformer(lambda t: t.assign(site=1)), clone(model)
    ).fit(table)
    model.save(tmp_path / "m")
    loaded = skrel.load(tmp_path / "m")
    assert isinstance(loaded, Repairable)
    for other in pipeline, loaded, pickle.loads(pickle.dumps(model)):
        pd.testing.assert_frame_equal(
            other.predict_interval([9, 90]), model.predict_interval([9, 90])
        )


@slow
def test_cross_validation_prefers_the_frailty(fleet):
    table = fleet.episodes()
    scores = [
        cross_val_score(
            Repairable(life(), frailty=own, follow_ups=False),
            table.drop(columns="exit_date"),
            groups=table["unit"],
            cv=GroupKFold(2),
        )
        for own in (True, False)
    ]
    assert (scores[0] > scores[1]).all()


@slow
@pytest.mark.filterwarnings("ignore::skrel.exceptions.PriorWarning")
@pytest.mark.parametrize(
    "estimator",
    [
        life(group_col="hot", drift=True),
        life(group_col="hot"),
        life(PropHazards, covariates="hot"),
        life(CumulativeDamage, covariates="hot"),
        life(HierGLFP, group_col="hot", **FEW_DEFECTS),
    ],
    ids=["drift", "groups", "hazards", "damage", "glfp"],
)
def test_every_estimator_finds_the_hot_units(estimator, tmp_path):
    truth = Repairs.simulate(250, 6, scale=np.where(np.arange(250) % 2, 250, 500))
    table = truth.episodes().assign(hot=lambda t: t["unit"] % 2 == 1)
    Repairable(estimator).fit(table).save(tmp_path / "m")
    model = skrel.load(tmp_path / "m")
    assert recovers(model.posterior_["frailty"], 0.5, frailty_error(truth))
    for hot, count in enumerate(model.predict_distribution(200, by="hot")):
        assert near(count, truth, 200, where=f"unit % 2 == {hot}")
    # Frailties can stand in for the covariate in the units on record, but not in new ones.
    new = pd.DataFrame({"duration": 0.0, "hot": [False, True]})
    cold, hot = model.predict_interval(600, new, by="hot")["mean"]
    errors = np.sqrt(1 / table.groupby("hot")["event"].sum() + 0.5 / 125)
    assert within_error(np.log([cold, hot]), 1.5 * np.log([600 / 500, 600 / 250]), errors)
    assert within_error(np.log(hot / cold), 1.5 * np.log(2), np.hypot(*errors))


@slow
@pytest.mark.parametrize("inside", [False, True])
def test_each_mode_is_repaired_in_its_own_way(inside, tmp_path):
    wear = Repairs.simulate(400, 7, renewal=True, shape=3, scale=300)
    shock = Repairs.simulate(400, 7, shape=0.9, scale=500)
    failures = pd.concat(
        [wear.failures.assign(mode="wear"), shock.failures.assign(mode="shock")], ignore_index=True
    )
    table = Repairs(wear.units, failures).episodes()
    table["mode"] = table.merge(
        failures, how="left", left_on=["unit", "duration"], right_on=["unit", "age"]
    )["mode"]
    table.loc[table.index[table["mode"] == "shock"][:3], "mode"] = "rare"
    table["cost"] = table["mode"].map({"wear": 10.0, "shock": 100.0, "rare": 1.0})
    estimator = CompetingRisks(Repairable(life())) if inside else Repairable(CompetingRisks(life()))
    estimator.fit(table).save(tmp_path / "m")
    model = skrel.load(tmp_path / "m")
    assert type(model) is type(estimator)
    assert inside or model.repair_ == {"shock": "minimal", "wear": "renewal"}
    counts = model.predict_distribution(200, by="mode").droplevel(0)
    assert near_renewals(counts["wear"], wear, 200, shape=3)
    assert near(counts["shock"], shock, 200)
    assert sum(count.mean() for count in counts) == pytest.approx(
        model.predict_interval(200)["mean"].item()
    )
    reserve = model.predict_reserve(200, by="mode", num_simulations=500)
    assert reserve["mean"][1:].tolist() == pytest.approx(
        [100 * counts["shock"].mean(), 10 * counts["wear"].mean()], rel=0.03
    )
    result = rolling_backtest(
        estimator,
        table.query("duration - entry < 2000"),
        NOW - 50 * DAY,
        50,
        by="mode",
        risk_set="frozen",
    )
    recent = table[table["exit_date"] >= NOW - 49 * DAY]
    assert result.periods["observed"].sum() == recent["event"].sum()


@slow
def test_from_claims_to_repeated_failures(tmp_path):
    truth = Repairs.simulate(600, 8, follow_up=0.3)
    sales = pd.DataFrame({"unit": truth.units.index, "start_date": NOW - truth.units["now"] * DAY})
    past = truth.failures.query("time <= 0")
    claims = past[["unit"]].assign(
        failure_date=NOW + np.ceil(past["time"]) * DAY, cost=50 + past["age"] % 1
    )
    table = from_claims(
        sales, claims, freeze_date=NOW, repeats=True, age_limit=900, return_claims=True
    )[0]
    assert (table.query("event == 1").eval("entry == duration")).any()
    model = Repairable(life()).fit(table)
    count = model.predict_distribution(300)
    assert near(count, truth, 300, clustering=0.7**-2, where="age <= 900")
    skrel.write_report(model, tmp_path / "r.html", 300, backtest=False)
    assert "as bad as old" in (tmp_path / "r.html").read_text()
    with pytest.raises(ValueError, match=r"skrel\.Repairable"):
        life().fit(table.query("entry < duration"))


def test_what_is_refused(fleet, model):
    table = fleet.episodes().query("unit < 50")
    in_intervals = table.drop(columns=["duration", "event"]).assign(
        lower=table["duration"] - table["event"] * 1e-3,
        upper=table["duration"].where(table["event"] == 1),
    )
    for rows, arguments, message in [
        (table.assign(entry=table["entry"] * 0.9), {}, "unit .* has overlapping episodes"),
        (table.drop(columns="unit"), {}, "needs a 'unit' column"),
        (table, {"hidden_retirement": stats.expon()}, "with hidden_retirement is refused"),
        (table, {"reporting_delay": stats.expon()}, "with reporting_delay is refused"),
        (table.assign(usage_limit=9), {}, "with a usage_limit is refused"),
        (in_intervals, {}, "with failures in intervals is refused"),
    ]:
        with pytest.raises(ValueError, match=message):
            Repairable(life(**arguments), repair="renewal").fit(rows)
    with pytest.warns(DataWarning, match="one more episode"):
        Repairable(life()).fit(table.query("event == 1").drop(columns="exit_date"))
    for call in (
        lambda: model.predict(table),
        lambda: model.life_quantile(0.1),
    ):
        with pytest.raises(ValueError, match="Repairable"):
            call()
    with pytest.raises(TypeError, match="mean_cumulative_function"):
        nonparametric_estimate(model)


@slow
def test_a_missing_last_episode_is_noticed_where_few_units_fail():
    table = Repairs.simulate(300, 9, scale=2500).episodes().drop(columns="exit_date")
    ever = table.groupby("unit")["event"].transform("max") > 0
    assert table["unit"][ever].nunique() < 75
    with pytest.warns(DataWarning, match="one more episode"):
        Repairable(life(shape_prior=1.5)).fit(table[(table["event"] == 1) | ~ever])


def test_units_under_another_name_are_noticed(fleet, model):
    table = fleet.episodes().rename(columns={"unit": "machine"})
    with pytest.warns(DataWarning, match="unit_col='machine' and use skrel.Repairable"):
        life().fit(table.drop(columns="exit_date"))
    advised = Repairable(life(unit_col="machine")).fit(table)
    pd.testing.assert_frame_equal(advised.predict_interval(100), model.predict_interval(100))


def test_units_that_fail_once_add_up_to_the_fleet(heat):
    units = heat.predict_units([1, 3])
    assert units.groupby("horizon")["expected"].sum().tolist() == pytest.approx(
        heat.predict_interval([1, 3])["mean"]
    )
    row, own = units.iloc[1], list(heat.groups_).index(units["plant"].iloc[1])
    age = heat.fleet_.loc[row.name, "lower"]
    quantile, sigma = (heat.posterior_[name][..., own].ravel() for name in ("quantile", "sigma"))
    chances = 1 - 0.95 ** (((age + 3) / quantile) ** (1 / sigma) - (age / quantile) ** (1 / sigma))
    assert row["probability"] == pytest.approx(chances.mean())
    assert within_error(
        [np.mean(chances < row["lower"]), np.mean(chances > row["upper"])], 0.025, 0.005
    )


def test_many_units_use_few_draws_and_still_add_up():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"duration": rng.uniform(1, 9, 30_000), "event": 0, "unit": range(30_000)})
    quantile = rng.lognormal(3, 0.2, 4000)[:, None]
    model = known(HierWeibull(), table, draws=4000, quantile=quantile, sigma=0.5)
    units = model.predict_units(2)
    assert units["expected"].sum() == pytest.approx(
        model.predict_interval(2)["mean"].item(), rel=1e-4
    )
    assert units["probability"][:50].to_numpy() == pytest.approx(
        model.predict_units(2, table[:50])["probability"], rel=0.002
    )


@slow
def test_the_cluster_nodes():
    table = outages(real_path("fleets"))
    model = Repairable(life(drift=True, freeze_date="2004-03-08")).fit(table)
    assert model.converged_
    assert "bring another" in str(model)
    assert (
        backtest(model, table, [30, 120, 360], risk_set="planned", cumulative=True)
        .periods["covered"]
        .all()
    )
