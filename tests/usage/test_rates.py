"""The rates of use of repaired units, groups and plans, against the simulated units' own."""

import numpy as np
import pandas as pd
import pytest
from combined_truth import MEDIAN_RATE, RATE_SPREAD, CombinedFleet, Mode
from helpers import is_calibrated, within_error
from scipy import stats

from skrel import HierWeibull, PropHazards
from skrel.fitted._modes import with_modes
from skrel.fitted._summary import usage_table
from skrel.fitted._training import Training
from skrel.fitted._usage import learn_usage, rate_posterior_of
from skrel.io import from_claims
from skrel.models._weibull import WeibullModel
from skrel.repair._record import Repair

#: Claims are so frequent that frailty and late reports change what a silence means.
FREQUENT = {
    "board": Mode(0.8, 1_500.0, 0.0, 0.1, 2.0, 1.0),
    "pump": Mode(1.8, 500.0, 1.0, 0.5, 1.0, 1.0),
}
FREEZE = pd.Timestamp("2024-12-31")


@pytest.fixture(scope="module")
def repaired():
    """The usage stage alone, which needs no sampler."""
    fleet = CombinedFleet.simulate(10_000, 1, modes=FREQUENT, mean_delay=100)
    table = from_claims(*fleet.files(), repeats=True, **fleet.terms)
    arguments = HierWeibull(time_unit="day", reporting_delay="report_date").get_params()
    training = Training.read(table, WeibullModel, arguments, repair=Repair("minimal", frail=True))
    return fleet, learn_usage(with_modes(training, "mode", []), 0, [(0,), (1,)])


def test_repeat_claims_give_the_rates_and_each_modes_power(repaired):
    _, training = repaired
    table = usage_table(training, list(FREQUENT))
    truth = [*stats.lognorm(RATE_SPREAD, scale=MEDIAN_RATE).ppf([0.1, 0.5, 0.9]), 0.0, 1.0]
    # The deviations of the estimates over 30 such fleets.
    errors = [0.26, 0.37, 0.67, 0.095, 0.032]
    assert training.usage.converged
    assert is_calibrated(table["median"], (table["upper"] - table["lower"]) / 3.92, truth, errors)


def test_the_posterior_of_a_rate_is_calibrated_whatever_a_units_claims(repaired):
    fleet, training = repaired
    posterior = rate_posterior_of(training, training.rows, np.zeros(1, dtype=int))
    drawn = posterior.draw(np.random.default_rng(0))[:, 0]
    error = np.log(drawn / fleet.units["rate"])
    pumps = fleet.files()[1].query("mode == 'pump'")["unit"]
    n_claims = np.bincount(pumps, minlength=len(error)).clip(max=3)
    by_record = error.groupby([n_claims, fleet.units["sold"] < 450])
    assert within_error(by_record.mean(), 0.0, by_record.sem())
    assert drawn[n_claims > 2].mean() > 1.2 * drawn[n_claims == 0].mean()


def test_a_repaired_unit_of_unknown_rate_has_the_populations_mean_hazard(repaired):
    """Neither failures nor frailty take heavy users away: only the limit does."""
    fleet, training = repaired
    usage, rate, age = training.usage, fleet.units["rate"], 600.0
    band = usage.model.grid.band_of(np.array(age))
    pump = (usage.model.unit_link(0, 24_000.0, 0.0) * usage.refit_factor(0))[0, 1, band]
    age = usage.model.grid.middles[band] * usage.model.grid.oldest
    truth = np.mean((rate / MEDIAN_RATE) ** 1.8 * (rate * age < 24_000))
    assert pump == pytest.approx(truth, rel=0.05)


def first_claims(rate, limit, rng, **columns):
    """Every unit is read. Also return the claims that each can expect, to the end of cover."""
    age = rng.integers(1, 26, len(rate)) * 28
    start = FREEZE - pd.to_timedelta(age, "D")
    sales = pd.DataFrame(
        {"start_date": start, "usage": age * rate, "usage_limit": limit, **columns}
    )
    sales = sales.rename_axis("unit").reset_index()
    life = np.ceil(70_000 * rng.weibull(2, len(rate)) / rate).clip(1, 9999)
    failure = start + pd.to_timedelta(life, "D")
    claims = sales[["unit"]].assign(failure_date=failure, usage=life * rate)
    claimed = (life <= age) & (life * rate <= limit)
    table = from_claims(sales, claims[claimed], freeze_date=FREEZE, age_limit=730)
    to_come = (np.minimum(730 * rate, limit) ** 2 - (age * rate) ** 2).clip(0) / 70_000**2
    return table, -np.expm1(-to_come) * ~claimed


def test_each_of_many_groups_has_its_own_rates():
    rng = np.random.default_rng(1)
    log_median = np.linspace(2.7, 4.3, 30)
    group = rng.integers(0, 30, 6000)
    table, _ = first_claims(rng.lognormal(log_median[group], 0.35), 24_000, rng, group=group)
    arguments = HierWeibull(time_unit="day").get_params()
    rates = usage_table(learn_usage(Training.read(table, WeibullModel, arguments), 0), [None])
    rates = np.log(rates.loc[[f"rate_50%[{label}]" for label in range(30)]])
    deviation = (rates["upper"] - rates["lower"]) / 3.92
    assert is_calibrated(rates["median"], deviation, log_median, 0.35 / np.sqrt(200))


def test_heavy_users_may_choose_the_plan_with_the_higher_limit():
    rng = np.random.default_rng(2)
    rate = rng.lognormal(3.5, 0.5, 30_000)
    limit = np.where(rng.random(len(rate)) < 1 / (1 + (45 / rate) ** 3), 60_000, 24_000)
    table, expected = first_claims(rate, limit, rng)
    model = HierWeibull(time_unit="day", random_state=0).fit(table)
    truth = pd.Series(expected).groupby(limit).sum().to_numpy()
    # A Weibull's extrapolation has about twice the error of the count that it is fitted to.
    error = 2 * truth / np.sqrt(table["event"].sum())
    for fleet in model.fleet_, model.fleet_.assign(usage=np.nan):
        forecast = model.predict_interval(730, fleet, by="usage_limit")
        assert within_error(forecast["mean"], truth, error)
    heavy = model.usage_.loc["rate_50%[usage_limit=60000]", "median"]
    assert heavy == pytest.approx(np.median(rate[limit == 60_000]), rel=0.02)


def test_a_covariate_may_go_with_the_rate():
    """Taxis fail more only by being driven more, and so leave cover sooner too."""
    rng = np.random.default_rng(3)
    taxi = rng.random(40_000) < 0.5
    table, expected = first_claims(rng.lognormal(3.2 + 0.7 * taxi, 0.4), 24_000, rng, taxi=taxi)
    table["usage"] = table["usage"].where(table["event"] == 1)
    model = PropHazards(covariates=["taxi"], time_unit="day", random_state=0).fit(table)
    truth = np.bincount(taxi, expected)
    error = 2 * truth / np.sqrt(table.groupby("taxi")["event"].sum())
    assert within_error(model.predict_interval(730, by="taxi")["mean"], truth, error)
