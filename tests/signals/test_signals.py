"""Condition signals, on simulated fleets whose true probabilities are known."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import slow
from signals_truth import DAILY_HAZARD, GROUPS, RATIOS, START, simulate
from sklearn.exceptions import ConvergenceWarning

import skrel
from skrel.exceptions import DataWarning
from skrel.model_selection import backtest, rolling_backtest
from skrel.plotting import plot_calibration, plot_signal

NOW, LAST = 600, 780
FREEZE = START + pd.Timedelta(days=NOW)
HORIZONS = [14, 60, 180]
SIGNALS = ["errors", "noise"]
BRIEF = {"num_chains": 2, "num_warmup": 150, "num_samples": 128, "random_state": 0, "n_jobs": 1}


def estimator(signals=SIGNALS, **arguments):
    arguments = {"freeze_date": FREEZE, "pooling": "partial"} | BRIEF | arguments
    return skrel.PropHazards(signals=signals, time_unit="day", **arguments)


def fit(model, table):
    with warnings.catch_warnings():
        # The chains are short, to save time.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return model.fit(table)


def joined(fleet):
    return skrel.io.join_readings(fleet.table, fleet.readings)


def failures(fleet, horizon):
    ahead = (fleet.table["exit_date"] - FREEZE).dt.days
    return fleet.table[(fleet.table["event"] == 1) & ahead.between(1, horizon)]


def latest(model):
    """A row for each unit in service, with its latest values."""
    return model.fleet_.sort_values("duration", kind="stable").groupby("unit").tail(1)


@pytest.fixture(scope="module")
def fleet():
    return simulate(12_000, LAST, 0)


@pytest.fixture(scope="module")
def table(fleet):
    return joined(fleet)


@pytest.fixture(scope="module")
def model(table):
    return fit(estimator(), table)


@pytest.fixture(scope="module")
def units(model):
    return model.predict_units(HORIZONS)


def test_units_and_totals_have_their_true_probabilities(fleet, model, units):
    seen = ((fleet.table["event"] == 1) & (fleet.table["exit_date"] <= FREEZE)).sum()
    totals = model.predict_interval(HORIZONS).set_index("horizon")
    for horizon, rows in units.groupby("horizon"):
        truth = fleet.probability(NOW, horizon)[rows["unit"]]
        state = fleet.state[NOW, rows["unit"]]
        # Each state has had a fifth of the failures or more, and a level is rounded by up to 12%.
        for k in range(3):
            error = np.log(rows["probability"][state == k].sum() / truth[state == k].sum())
            assert abs(error) < 3 * np.sqrt(5 / seen) + 0.06, (horizon, k)
        total = totals.loc[horizon]
        assert rows["expected"].sum() == pytest.approx(total["mean"], rel=0.005)
        assert abs(np.log(total["mean"] / truth.sum())) < 3 * np.sqrt(3 / seen)
        error = np.sqrt(truth @ (1 - truth) + truth.sum() ** 2 / seen)
        assert 0.85 * error < (total["upper"] - total["lower"]) / 3.92 < 2 * error


def test_the_signal_that_raises_the_risk_is_named(fleet, model, units):
    state = fleet.state[NOW, units["unit"]]
    assert (units["signal"][state > 0] == "errors").all()
    assert units["signal"][state == 0].isna().all()
    ratios = units.groupby(state)["hazard_ratio"].median()
    np.testing.assert_allclose(np.log(ratios), np.log(RATIOS), atol=0.4)
    assert "noise: no effect" in str(model)
    assert "errors: up to" in str(model)


def test_a_new_unit_goes_bad_as_the_others_did(fleet, model):
    new = pd.DataFrame({"group": ["b"], "duration": [0.0]})
    sound = fleet._replace(
        state=np.zeros((1, 1), int), hazard=np.array([DAILY_HAZARD * GROUPS["b"]])
    )
    probability = model.predict_failure_probability(new, horizon=400)
    assert probability == pytest.approx(sound.probability(0, 400), rel=0.2)


def test_todays_readings_are_scored_without_a_refit(model, units):
    today = latest(model)
    before = model.predict_units(14, today).set_index("unit")
    last_night = units[units["horizon"] == 14].set_index("unit").loc[before.index]
    np.testing.assert_allclose(before["probability"], last_night["probability"], rtol=0.005)
    unit = before.index[before["signal"].isna()][0]
    worse = today.assign(errors=today["errors"].mask(today["unit"] == unit, 21))
    after = model.predict_units(14, worse).set_index("unit")
    assert after.loc[unit, "signal"] == "errors"
    assert after.loc[unit, "probability"] > 20 * before.loc[unit, "probability"]
    # A unit that was not read today keeps its last values.
    unread = model.predict_units(14, today.assign(errors=np.nan)).set_index("unit")
    pd.testing.assert_frame_equal(unread, before)


def test_strangers_without_readings_are_like_the_fleet(model):
    strangers = latest(model).drop(columns="unit").assign(errors=np.nan, noise=np.nan)
    mean = model.predict_interval(60, strangers)["mean"]
    assert mean.item() == pytest.approx(model.predict_interval(60)["mean"].item(), rel=0.05)


def test_a_stranger_is_no_sounder_for_a_reading_that_means_nothing(fleet, model):
    strangers = latest(model).drop(columns="unit").assign(errors=np.nan)
    mean = model.predict_interval(14, strangers)["mean"].item()
    # Levels are 28% apart, and the fleet has worn since the average day of its history.
    assert mean == pytest.approx(model.predict_interval(14)["mean"].item(), rel=0.3)
    sound = model.predict_interval(14, strangers.assign(errors=0))["mean"].item()
    assert mean > 2 * sound


def test_readings_after_the_freeze_or_in_another_unit_are_warned_of(table, model):
    with pytest.warns(skrel.exceptions.DataWarning, match="fit without freeze_date"):
        model.predict_units(14, table.groupby("unit").tail(1))
    with pytest.warns(skrel.exceptions.DataWarning, match="'noise' lie outside"):
        model.predict_units(14, latest(model).assign(noise=1e6))


def test_a_later_reading_does_not_leak(fleet, model, units):
    """After the freeze the readings give away who will fail, and nothing may change."""
    doomed = failures(fleet, 180)
    doomed = doomed[doomed["exit_date"] > FREEZE + pd.Timedelta(days=2)]
    tips = pd.DataFrame({"unit": doomed["unit"], "date": FREEZE + pd.Timedelta(days=1)})
    past = fleet.readings[fleet.readings["date"] <= FREEZE]
    tipped = joined(fleet._replace(readings=pd.concat([past, tips.assign(errors=999, noise=9.0)])))
    again = fit(estimator(), tipped).predict_units(HORIZONS)
    np.testing.assert_allclose(again["probability"], units["probability"], rtol=1e-6)
    ranking = backtest(model, tipped, HORIZONS, risk_set="frozen").ranking
    expected = units.groupby("horizon")["probability"].sum()
    np.testing.assert_allclose(ranking["expected"], expected, rtol=1e-3)


def test_a_backtest_judges_the_ranking(fleet, table, model, units):
    result = backtest(model, table, HORIZONS, risk_set="frozen")
    rows = units[units["horizon"] == 60]
    failed = rows["unit"].isin(failures(fleet, 60)["unit"]).to_numpy()
    loss, flat = (
        -np.log(np.where(failed, p, 1 - p)).mean() for p in (rows["probability"], failed.mean())
    )
    scores = result.ranking.set_index("horizon").loc[60]
    assert scores["observed"] == failed.sum()
    assert scores["skill"] == pytest.approx(1 - loss / flat, rel=1e-3)
    top = failed[np.argsort(-rows["probability"].to_numpy())[: len(rows) // 100]].sum()
    assert scores["top_share"] * failed.sum() == pytest.approx(top, abs=2)
    bins = result.calibration
    assert (
        np.abs(bins["observed"] - bins["expected"])
        < 4 * np.sqrt(bins["expected"] + 1) + 0.15 * bins["expected"]
    ).all()
    assert plot_calibration(result).get_yscale() == "log"
    plt.close("all")


def test_the_plot_shows_the_true_effect(model):
    ratios = plot_signal(model, "errors").lines[0].get_ydata()
    np.testing.assert_allclose(np.log(ratios[[0, 1, -1]]), np.log(RATIOS), atol=0.4)
    plt.close("all")
    with pytest.raises(ValueError, match="is not among"):
        plot_signal(model, "heat")


def test_a_saved_model_scores_the_same(model, tmp_path):
    model.save(tmp_path / "model.skrel")
    loaded = skrel.load(tmp_path / "model.skrel")
    for fleet in None, latest(model).head(200).assign(errors=21.0):
        pd.testing.assert_frame_equal(
            loaded.predict_units(60, fleet), model.predict_units(60, fleet)
        )
    assert str(loaded) == str(model)


def test_bad_input(table, model):
    with pytest.raises(ValueError, match="errors"):
        model.predict_interval(60, latest(model).drop(columns="errors"))
    with pytest.raises(ValueError, match=r"'noise'.*not a finite number"):
        estimator().fit(table.assign(noise="high"))
    with pytest.raises(ValueError, match="both covariates and signals"):
        estimator(covariates=["noise"]).fit(table)
    with pytest.raises(ValueError, match="repair='renewal' with signals is refused"):
        skrel.Repairable(estimator(), repair="renewal").fit(
            joined(simulate(300, LAST, 0, repeats=True))
        )


@slow
def test_latest_values_in_place_of_histories_are_warned_of(fleet):
    last = fleet.readings.groupby("unit")[SIGNALS].last()
    with pytest.warns(DataWarning, match="join_readings"):
        fit(estimator(), fleet.table.join(last, on="unit"))


@slow
def test_pure_noise_costs_nothing(fleet, table, model):
    noisy, plain = (fit(estimator(signals), table) for signals in (["noise", "heat"], None))
    assert noisy.score(table) == pytest.approx(plain.score(table), rel=0.002)
    assert model.score(table) > 0.95 * plain.score(table)
    bounds = [each.predict_interval(180)[["lower", "upper"]] for each in (noisy, plain)]
    np.testing.assert_allclose(*bounds, rtol=0.02)


@slow
def test_each_mode_has_its_own_signals():
    fleet = simulate(8000, LAST, 1, fans=True)
    model = fit(skrel.CompetingRisks(estimator(["errors", "heat"])), joined(fleet))
    rows = model.predict_interval(180, latest(model), by=["heat", "mode"])
    coming = failures(fleet, 180).join(fleet.readings.groupby("unit")["heat"].last(), on="unit")
    observed = coming.groupby(["heat", "mode"]).size()
    mean = rows.set_index(["heat", "mode"])["mean"]
    assert (np.abs(mean - observed) < 4 * np.sqrt(1.5 * observed)).all()
    units = model.predict_units(180).merge(latest(model), on="unit")
    assert (units.query("heat > 50 and errors == 0")["signal"] == "heat").all()
    assert (units.query("errors > 20")["signal"] == "errors").all()


@slow
@pytest.mark.parametrize("feature", ["drift", "repeats", "late reports"])
def test_beside_other_features(feature):
    repeats, late = feature == "repeats", feature == "late reports"
    fleet = simulate(6000, LAST, 2, repeats=repeats, mean_delay=30.0 * late)
    inner = estimator(drift=feature == "drift", reporting_delay="report_date" if late else None)
    model = fit(skrel.Repairable(inner) if repeats else inner, joined(fleet))
    total, observed = model.predict_interval(180).iloc[0], failures(fleet, 180)
    assert abs(total["mean"] - len(observed)) < 4 * np.sqrt(2 * len(observed))
    units = model.predict_units(180)
    assert units["expected"].sum() == pytest.approx(total["mean"], rel=0.01)
    for state in range(3):
        some = units[fleet.state[NOW, units["unit"]] == state]
        count = observed["unit"].isin(some["unit"]).sum()
        assert abs(some["expected"].sum() - count) < 4 * np.sqrt(2 * count), state


@slow
def test_a_rolling_backtest_cuts_the_readings_at_each_origin(table, units):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        origins = [FREEZE - pd.Timedelta(days=100), FREEZE]
        result = rolling_backtest(estimator(freeze_date=None), table, origins, [14, 60])
    ranking = result.ranking.set_index(["freeze_date", "horizon"])
    expected = units.query("horizon == 14")["probability"].sum()
    assert ranking.loc[(FREEZE, 14), "expected"] == pytest.approx(expected, rel=1e-3)
    assert (ranking["skill"] > 0.1).all()
