"""Repaired units with late, interval-censored or shuffled records, against grids and truths."""

import numpy as np
import pandas as pd
import pytest
from combined_truth import MODES, CombinedFleet
from helpers import slow, within_error
from repair_truth import Repairs
from scipy import integrate, stats

from skrel import CumulativeDamage, HierWeibull, PropHazards, Repairable
from skrel.exceptions import DataWarning
from skrel.io import from_claims

DELAY = stats.expon(scale=2.0)


def poisson_table(seed, *, inspected):
    """Simulated units with the hazard z 1.5 (t / 4)^0.5 / 4, and a frailty variance of 1/2."""
    rng = np.random.default_rng(seed)
    rows = []
    for unit, age in enumerate(rng.integers(3, 11, 400)):
        ages = age * rng.random(rng.poisson(rng.gamma(2, 0.5) * (age / 4) ** 1.5)) ** (1 / 1.5)
        if inspected:
            ends = np.sort(np.ceil(ages))
            starts = ends - 1
        else:
            ends = starts = np.sort(ages[ages + DELAY.rvs(len(ages), random_state=rng) < age])
        episodes = zip([0, *ends], [*starts, age], [*ends, np.nan], strict=True)
        rows += [(unit, *episode) for episode in episodes]
    return pd.DataFrame(rows, columns=["unit", "entry", "lower", "upper"])


def grid_posterior(table, reported):
    """On a grid of log scale, log shape and log variance, with flat priors on the first two."""
    axes = np.linspace(1.0, 1.8, 33), np.linspace(0.15, 0.65, 33), np.linspace(-2.2, 0.3, 25)
    grid = np.meshgrid(*axes, indexing="ij", sparse=True)
    scale, shape, variance = map(np.exp, grid)
    total = stats.norm(np.log(0.005 * 8) / 2, np.log(8 / 0.005) / 3.92).logpdf(grid[2])
    for lower, upper in table.dropna()[["lower", "upper"]].to_numpy():
        if lower == upper:
            total = total + np.log(shape * (upper / scale) ** shape)
        else:
            total = total + np.log((upper / scale) ** shape - (lower / scale) ** shape)
    units = table.groupby("unit").agg(age=("lower", "last"), failures=("upper", "count"))
    for (age, failures), count in units.value_counts().items():
        ages = np.linspace(0, age, 401)[:, None, None, None]
        hazard = shape * (ages / scale) ** (shape - 1) / scale
        expected = integrate.trapezoid(hazard * reported(age - ages), ages, axis=0)
        mixed = stats.nbinom.logpmf(failures, 1 / variance, 1 / (1 + variance * expected))
        total = total + count * (mixed - failures * np.log(expected))
    return grid, np.exp(total - total.max())


@slow
@pytest.mark.parametrize(
    ("kind", "inspected"),
    [(HierWeibull, False), (HierWeibull, True), (PropHazards, True), (CumulativeDamage, True)],
)
def test_the_posterior_is_that_of_a_grid(kind, inspected):
    table = poisson_table(1, inspected=inspected)
    estimator = kind(reporting_delay=None if inspected else DELAY, random_state=0)
    posterior = Repairable(estimator, follow_ups=False).fit(table).posterior_
    shape = 1 / posterior["sigma"]
    scale = posterior["quantile"] / (-np.log(0.95)) ** (1 / shape)
    grid, weights = grid_posterior(table, np.ones_like if inspected else DELAY.cdf)
    for draws, values in zip((scale, shape, posterior["frailty"]), grid, strict=True):
        mean = np.sum(weights * values) / weights.sum()
        deviation = np.sqrt(np.sum(weights * (values - mean) ** 2) / weights.sum())
        # Four standard errors of 1,000 effective draws, and as much for the priors and the strata.
        assert np.log(draws).mean() == pytest.approx(mean, abs=0.25 * deviation)
        assert np.log(draws).std() == pytest.approx(deviation, rel=0.12)


@slow
def test_damage_builds_up_across_repairs():
    rng = np.random.default_rng(2)
    rows = []
    for unit in range(500):
        # Damage accrues three times as fast while hot, and failures come at damage^2 / 100.
        switch, hot_first = rng.uniform(2, 8), rng.random() < 0.5
        knots = [0, switch, 10]
        damage = np.cumsum([0, *(np.diff(knots) * ([3, 1] if hot_first else [1, 3]))])
        at_failures = damage[-1] * np.sqrt(rng.random(rng.poisson(damage[-1] ** 2 / 100)))
        ends = np.sort([*np.interp(at_failures, damage, knots), switch, 10])
        for entry, end in zip([0, *ends], ends, strict=False):
            rows.append((unit, entry, end, end not in knots, (end <= switch) == hot_first))
    table = pd.DataFrame(rows, columns=["unit", "entry", "duration", "event", "hot"])
    estimator = CumulativeDamage(covariates=["hot"], random_state=0)
    model = Repairable(estimator, repair="minimal", frailty=False, follow_ups=False).fit(table)
    # Two Poisson counts' log ratio has about this error, and the shape's is 1 / sqrt(failures).
    error = 1 / np.sqrt(table["event"].sum())
    assert within_error(model.posterior_["coef"].mean(), np.log(3), 2 * error)
    assert within_error(np.log(model.posterior_["sigma"]).mean(), np.log(0.5), error)


@slow
def test_forecasts_do_not_depend_on_the_order_of_the_rows():
    table = Repairs.simulate(300, 3, follow_up=0.3).episodes()
    model = Repairable(HierWeibull(time_unit="day", random_state=0), repair="minimal")
    first, second = (
        model.fit(rows).predict_units(200).set_index("unit")["expected"]
        for rows in (table, table.sample(frac=1, random_state=1))
    )
    assert "bring another" in str(model)
    assert (second / first - 1).abs().max() < 0.03


@slow
def test_report_dates_that_go_unused_get_a_warning_whose_advice_is_right():
    mode = MODES["board"]._replace(shape=1.0, scale=1500.0, season=0.0)
    fleet = CombinedFleet.simulate(6000, 0, modes={"board": mode}, usage_limit=None, mean_delay=120)
    table = from_claims(*fleet.files(), repeats=True, return_claims=True, **fleet.terms)[0]
    model = Repairable(HierWeibull(time_unit="day", shape_prior=1, drift=True, random_state=0))
    with pytest.warns(DataWarning, match="Fit with reporting_delay='report_date'"):
        blind = model.fit(table).predict_interval(90)["mean"].item()
    advised = model.set_params(estimator__reporting_delay="report_date").fit(table)
    days_in_cover = np.clip(fleet.units["sold"] + fleet.age_limit - fleet.now, 0, 90).sum()
    truth = days_in_cover / mode.scale
    error = truth * np.sqrt(2 / table["event"].sum())
    assert within_error(advised.predict_interval(90)["mean"].item(), truth, error)
    assert not within_error(blind, truth, error)


@slow
def test_plain_renewals_beside_late_reports_get_a_warning():
    table = Repairs.simulate(200, 4, renewal=True, shape=3.0).episodes()
    estimator = HierWeibull(time_unit="day", reporting_delay=DELAY, random_state=0)
    with pytest.warns(DataWarning) as seen:
        model = Repairable(estimator).fit(table)
    assert any("look as if each repair renews" in str(each.message) for each in seen)
    assert model.repair_ == "minimal"
