"""The hazard of a report: against sums day by day, and on simulated reports with a known truth."""

import numpy as np
import pandas as pd
import pytest
from helpers import known, slow, within_error
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.special import expit

import skrel
from skrel import HierWeibull, Repairable
from skrel.delay._fit import fit_delay
from skrel.delay._grid import Grid
from skrel.delay._record import FittedDelay
from skrel.delay._triangle import Reports, triangle_of
from skrel.exceptions import DataWarning
from skrel.fitted._record import record_of

FREEZE = pd.Timestamp("2024-06-30")
NOW = float((FREEZE - pd.Timestamp(0)).days)
GRID = Grid(NOW, 1.0, np.array([0, 1, 4]), np.array([-1.0, 0, 1]), np.array([-7, 0, 7]), 2)


def daily_hazard(coefs, reporter, failed, step):
    """The model's formula, for one day."""
    columns, date = GRID.columns, FREEZE + pd.Timedelta(days=int(step))
    band = sum(step - failed >= shortest for shortest in (1, 4))
    period = sum(step > end for end in (-7, 0, 7))
    special = [date.is_month_end, pd.offsets.BMonthEnd().is_on_offset(date)]
    special.append(pd.offsets.BMonthBegin().is_on_offset(date))
    terms = [
        columns.baseline[band],
        columns.departure[reporter, band],
        columns.walk[period],
        columns.independent[period],
        columns.weekday[date.weekday()],
        columns.month_day[date.day - 1],
        *columns.month_day[31:][special],
    ]
    return expit(coefs[terms].sum(axis=0) + (band - 1) * coefs[columns.tilt[period]])


def reported_by(coefs, reporter, failed, step):
    waits = [1 - daily_hazard(coefs, reporter, failed, day) for day in range(failed, step + 1)]
    return 1 - np.prod(waits, axis=0)


def random_coefs(rng, *shape):
    coefs = rng.normal(0, 0.3, (GRID.columns.size, *shape))
    coefs[GRID.columns.baseline] -= 1.5
    return coefs


@settings(max_examples=10)
@given(st.integers(0, 2**32))
def test_the_likelihood_is_a_product_over_days(seed):
    rng = np.random.default_rng(seed)
    failed, reported = np.sort(-rng.integers(0, 20, (2, 12)), axis=0)
    reports = Reports(failed, reported, rng.integers(0, 2, 12), rng.integers(1, 4, 12) * 1.0)
    triangle = triangle_of(GRID, reports, reports.group, complete_after=100)
    coefs = random_coefs(rng)
    expected = sum(
        n * np.log(reported_by(coefs, g, t, u) - reported_by(coefs, g, t, u - 1))
        - n * np.log(reported_by(coefs, g, t, 0))
        for t, u, g, n in zip(*reports, strict=True)
    )
    assert triangle.log_likelihood(coefs[None]).item() == pytest.approx(expected)
    score, information = triangle.derivatives(coefs)
    slopes = optimize.approx_fprime(coefs, lambda x: triangle.log_likelihood(x[None]).item())
    np.testing.assert_allclose(score, slopes, atol=1e-4)
    curvature = optimize.approx_fprime(coefs, lambda x: triangle.derivatives(x)[0])
    np.testing.assert_allclose(information, -curvature, atol=1e-4)


@pytest.mark.parametrize("unit_days", [1.0, 7.0])
def test_shares_and_report_times_follow_the_daily_hazards(unit_days):
    rng = np.random.default_rng(0)
    coefs = random_coefs(rng, 3)
    delay = FittedDelay(GRID, np.array([0, 1, 1]), coefs, np.ones(2), 90, NOW, unit_days)
    shares = delay.shares(np.array([-6.0, -2.0, 3.0, 9.0]) / unit_days, 5 / unit_days)
    for cell, days in enumerate([range(-5, -1), range(-1, 4), range(4, 10)]):
        expected = sum(reported_by(coefs, 1, day, 5) for day in days) / len(days)
        np.testing.assert_allclose(shares[1, cell], expected, atol=1e-4)
    before = reported_by(coefs, 1, -3, 0)
    ones = np.ones(20_000, dtype=int)
    assert delay.on_record(np.array([3.5 / unit_days]), ones[:1]) == pytest.approx(before.mean())

    times = delay.report_times(-3.5 / unit_days * ones, ones, 2 * ones, rng) * unit_days
    for day in 0, 1, 2, 6, 15:
        share = (reported_by(coefs, 1, -3, day)[2] - before[2]) / (1 - before[2])
        assert within_error(np.mean(times <= day), share, np.sqrt(share * (1 - share) / len(ones)))


def backlog_share(failed, delay, group=None, of=0):
    """Each set's expected backlog, and the true one, over the failures a day."""
    group = np.zeros(len(failed), dtype=int) if group is None else group
    seen = failed + delay <= 0
    reports = NOW + failed[seen], NOW + (failed + delay)[seen], group[seen], np.ones(seen.sum())
    fitted = fit_delay(*reports, n_groups=group.max() + 1, now=NOW, unit_days=1.0)
    span = -failed.min() + 1
    shares = fitted.shares(np.array([-span, 0.0]), 0.0)[fitted.reporter_of(np.array([of]))[0], 0]
    return span * (1 - shares), fitted


def assert_covers(sets, truth, error):
    """The sets are about the truth, and spread no more than twice the given error."""
    assert within_error(sets.mean(), truth, error)
    assert error / 3 < sets.std() < 2 * error


FAILED = np.random.default_rng(0).integers(-729, 1, 4000) * 1.0


def test_a_steady_delay_is_about_as_sure_as_its_sample_mean():
    delay = stats.nbinom(2, 0.05)
    sets, fitted = backlog_share(FAILED, delay.rvs(4000, random_state=1))
    # The calendar may have changed of late, so only the last few months' reports count in full.
    assert_covers(sets, delay.mean(), delay.std() / np.sqrt(4000 / 8))
    assert fitted.grid.n_reporters == 1


def test_reporting_that_has_become_quicker_is_followed():
    rng = np.random.default_rng(1)
    delay = np.floor(rng.gamma(2, np.where(FAILED < -150, 20, 3)))
    sets, _ = backlog_share(FAILED, delay)
    # Where delays have jumped once, only the last fortnight counts in full.
    assert_covers(sets, 5.5, 3 * np.sqrt(2) / np.sqrt(4000 / 52))


@pytest.mark.parametrize("n_groups", [2, 30])
def test_groups_have_their_own_delays(n_groups):
    rng = np.random.default_rng(2)
    group = rng.integers(n_groups, size=4000)
    delay = np.floor(rng.gamma(4, np.where(group % 2, 20, 2)))
    for of, scale in (0, 2), (1, 20):
        sets, _ = backlog_share(FAILED, delay, group, of)
        assert_covers(sets, 4 * scale - 0.5, 2 * scale / np.sqrt(2000 / 16))


def test_claims_that_are_booked_at_each_months_end():
    dates = FREEZE + pd.to_timedelta(FAILED, "D")
    sets, fitted = backlog_share(FAILED, (dates + pd.offsets.MonthEnd(0) - dates).days.values)
    assert np.quantile(sets, 0.9) < 0.5
    by_mid_july, by_its_end = (fitted.shares(np.array([0.0, 15]), t).mean() for t in (15, 31))
    assert by_mid_july < 0.02
    assert by_its_end > 0.98


def test_the_tail_goes_on_and_one_late_report_does_not_decide_it():
    delay = stats.poisson(10).rvs(4000, random_state=3) * 1.0
    _, fitted = backlog_share(FAILED[:40], delay[:40])
    assert fitted.longest > delay[:40].max() + 1
    usual, _ = backlog_share(FAILED, delay)
    delay[FAILED.argmin()] = 720
    # Alone, the product limit gives that report the weight of the few failures as old as it.
    with_late, _ = backlog_share(FAILED, delay)
    assert with_late.mean() == pytest.approx(usual.mean(), rel=0.1)


def steady_fleet(seed, delay, days=365, size=1500):
    """So many failures among a million units that do not age; and those still unreported."""
    rng = np.random.default_rng(seed)
    age = rng.integers(1, days + 1, size)
    late = delay.rvs(size, random_state=rng)
    born = FREEZE - pd.Timedelta(days=days)
    failures = pd.DataFrame({"duration": age, "event": 1, "count": 1})
    failures["report_date"] = born + pd.to_timedelta(age + late, "D")
    survivors = pd.DataFrame({"duration": [days], "event": 0, "count": 1_000_000})
    seen = age + late <= days
    return pd.concat([failures[seen], survivors]).assign(entry_date=born), (~seen).sum()


def steady(**arguments):
    arguments |= {"time_unit": "day", "freeze_date": FREEZE, "random_state": 0}
    return HierWeibull(shape_prior=1, reporting_delay="report_date", **arguments)


@slow
@pytest.mark.parametrize("repaired", [False, True])
def test_each_draw_of_the_rate_goes_with_its_own_delay(repaired):
    """Given the delay, a constant rate is the failures over the exposure that is on record."""
    table, _ = steady_fleet(0, stats.nbinom(1.5, 0.015))
    estimator = steady()
    if repaired:
        again = table[table["event"] == 1].assign(entry=lambda t: t["duration"], event=0)
        again = again.assign(duration=365, entry_date=pd.NaT, report_date=pd.NaT)
        table = pd.concat([table.assign(entry=0), again]).reset_index(drop=True)
        table["unit"] = table.index % (len(again) + 1)
        table["entry_date"] = FREEZE - pd.to_timedelta(365 - table["entry"], "D")
        estimator = Repairable(estimator, repair="minimal", frailty=False, follow_ups=False)
    model = estimator.fit(table)
    reporting = record_of(model).training.reader.observation.reporting
    log_rate = np.log(-np.log(0.95) / model.posterior_["quantile"].ravel())
    failures = table["event"].sum()
    exposure = 1e6 * 365 * reporting.shares(np.array([-365.0, 0]), 0.0).ravel()
    exact = np.log(failures / exposure)[reporting.set_of(np.arange(len(log_rate)))]
    assert exact.std() > failures**-0.5
    slope = stats.linregress(exact, log_rate)
    # The covariance that moves the draws is itself from 1,000 of them.
    assert within_error(slope.slope, 1, np.hypot(slope.stderr, np.sqrt(2 / 1000)))
    assert (log_rate - exact).std() == pytest.approx(failures**-0.5, rel=0.15)


@slow
def test_intervals_for_the_backlog_hold_where_delays_are_long(tmp_path):
    fleets = [steady_fleet(seed, stats.nbinom(1.5, 0.015)) for seed in range(12)]
    errors = []
    for table, backlog in fleets:
        model = steady().fit(table)
        count = model.predict_distribution(0, count="backlog")
        errors.append(stats.norm.ppf(count.cdf(backlog)))
    low, high = stats.chi2.ppf([0.001, 0.999], len(errors))
    assert low < np.sum(np.square(errors)) < high
    model.save(tmp_path / "m")
    assert skrel.load(tmp_path / "m").predict_distribution(0, count="backlog").var() == count.var()


def test_delays_as_long_as_the_history_get_a_warning_whose_advice_is_right():
    delay = stats.geom(1 / 400)
    table, backlog = steady_fleet(0, delay, days=100, size=600)
    with pytest.warns(DataWarning, match="rests on the prior. Pass reporting_delay as a distr"):
        steady().fit(table)
    advised = steady().set_params(reporting_delay=delay).fit(table)
    error = backlog / np.sqrt(table["event"].sum())
    assert within_error(advised.predict_interval(0, count="backlog")["mean"], backlog, error)


def test_the_transform_and_the_simulator_agree_by_group():
    tables = [
        steady_fleet(seed, stats.poisson(mean), size=300)[0].assign(group=mean)
        for seed, mean in enumerate([5, 40])
    ]
    model = known(steady(), pd.concat(tables), draws=256, quantile=60_000, sigma=1)
    for count in "reports", "backlog":
        arguments = {"horizon": [0, 10, 30], "by": "group", "count": count}
        exact = model.predict_distribution(**arguments)
        drawn = model.predict_interval(**arguments, replace=True)["mean"]
        means, variances = np.transpose([(each.mean(), each.var()) for each in exact])
        assert within_error(drawn, means, np.sqrt(variances / 1000))
    assert means[3] > 5 * means[0]
