"""A refit from the last fit's draws gives the posterior of a fit from scratch."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_posterior, slow
from sklearn.base import clone

import skrel
from skrel import CompetingRisks, HierGLFP, HierWeibull, PropHazards, Repairable
from skrel.inference import _sampler
from skrel.model_selection import rolling_backtest
from skrel.simulation import simulate_fleet

NOW, DAY = pd.Timestamp("2025-12-31"), pd.Timedelta(days=1)
SETTINGS = {"time_unit": "day", "freeze_date": NOW - 30 * DAY, "random_state": 0}


@pytest.fixture(scope="module")
def table():
    fleet = simulate_fleet(
        4, 800, quantile=(200, 400), age=(5, 700), freeze_date=NOW, time_unit="day", random_state=1
    )
    return fleet.data


@pytest.fixture
def iterations(monkeypatch):
    """The iterations of a chain in each call of the sampler."""
    counts, advance = [], _sampler.Chains.advance

    def counting(self, draws, **options):
        counts.append(draws)
        return advance(self, draws, **options)

    monkeypatch.setattr(_sampler.Chains, "advance", counting)
    return counts


@pytest.mark.parametrize("shape", [None, pytest.param(1.6, marks=slow)])
def test_a_month_more(table, iterations, tmp_path, shape):
    HierWeibull(warm_start=True, shape_prior=shape, **SETTINGS).fit(table).save(tmp_path / "m")
    assert sum(iterations) == 1300
    iterations.clear()
    warm = skrel.load(tmp_path / "m").set_params(freeze_date=NOW).fit(table)
    assert sum(iterations) == 1045
    assert_same_posterior(warm, clone(warm).fit(table))


@pytest.mark.parametrize("change", ["new group", "other unit", "other fleet", "one group"])
def test_a_table_that_is_not_like_the_last(table, change):
    labels = sorted(table["group"].unique())
    before = {
        "new group": table[table["group"] != labels[0]],
        "other unit": table.assign(duration=table["duration"] / 365),
        "other fleet": table.assign(group=table["group"].map(dict(zip(labels, labels[::-1])))),  # noqa: B905
        "one group": table.drop(columns="group"),
    }[change]
    columns = ["group", "duration", "event"]
    model = HierWeibull(warm_start=True, random_state=0).fit(before.filter(columns))
    assert_same_posterior(model.fit(table[columns]), clone(model).fit(table[columns]))


def test_without_it_the_last_fit_leaves_no_trace(table):
    model = HierWeibull(**SETTINGS).fit(table).set_params(freeze_date=NOW).fit(table)
    pd.testing.assert_frame_equal(model.summary(), clone(model).fit(table).summary())


@slow
def test_backtests_run_forward_in_time(table, iterations):
    dates, estimator = [NOW - 60 * DAY, NOW - 90 * DAY], HierWeibull(warm_start=True, **SETTINGS)
    warm = rolling_backtest(estimator, table, dates, 30).periods
    assert sum(iterations) == 1300 + 1045
    cold = rolling_backtest(estimator.set_params(warm_start=False), table, dates, 30).periods
    pd.testing.assert_series_equal(warm.iloc[1], cold.iloc[1])
    assert warm["mean"][0] == pytest.approx(cold["mean"][0], rel=0.01)


@slow
@pytest.mark.filterwarnings("ignore::skrel.exceptions.PriorWarning")
@pytest.mark.parametrize("kind", ["glfp", "covariates", "drift", "modes", "repairs"])
def test_the_other_estimators(table, iterations, kind):
    rng = np.random.default_rng(0)
    table = table.assign(load=rng.normal(size=len(table)), unit=range(len(table)))
    table["mode"] = pd.Series(rng.choice(["a", "b"], len(table))).where(table["event"] == 1)
    if kind == "glfp":
        truth = {"quantile": 500, "sigma": 0.2, "p": 0.2, "defective": 0.1, "early_median": 30}
        dates = {"age": (5, 700), "freeze_date": NOW, "time_unit": "day"}
        table = simulate_fleet(4, 800, random_state=0, **truth, **dates).data
    if kind == "repairs":
        again = table.query("event == 1").eval("entry = duration").assign(event=0, exit_date=NOW)
        again["duration"] += (NOW - table["exit_date"]) / DAY
        table = pd.concat([table.assign(entry=0.0), again.query("duration > entry")])
        table = table.drop(columns=["entry_date", "mode"], errors="ignore").reset_index(drop=True)
    own = {"warm_start": True, **SETTINGS}
    inner = {
        "glfp": HierGLFP(**own),
        "covariates": PropHazards(covariates="load", pooling="partial", **own),
    }.get(kind, HierWeibull(drift=kind == "drift", **own))
    model = {"modes": CompetingRisks(inner), "repairs": Repairable(inner)}.get(kind, inner)
    model.fit(table)
    inner.set_params(freeze_date=NOW)
    iterations.clear()
    warm = model.fit(table).predict_distribution(90)
    warm_up = sum(n for n in iterations if n < 500)
    iterations.clear()
    cold = clone(model).fit(table).predict_distribution(90)
    assert model.converged_
    assert warm_up < sum(n for n in iterations if n < 500)
    # Over 400 effective draws each leave the means within a fourteenth of a deviation.
    assert abs(warm.mean() - cold.mean()) < 4 / 14 * cold.std()
