"""A yearly season and spans of production, against simulated claims with a known truth."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from helpers import WIDEST_WITH_DRIFT, foretells, is_calibrated, known, slow, within_error
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import skrel
from skrel import CompetingRisks, HierWeibull, PropHazards, Repairable
from skrel.data._batches import first_day, month_codes
from skrel.drift._season import mean_factor
from skrel.drift._spans import find_spans
from skrel.exceptions import DataWarning
from skrel.fitted._calendar import history_of
from skrel.fitted._record import record_of
from skrel.io import from_claims

FREEZE = pd.Timestamp("2023-12-31")
HISTORY, COVER, SHAPE, MILES = 1095, 730, 1.2, 24_000
SETTINGS = {"time_unit": "day", "drift": True, "random_state": 0, "n_jobs": 1}
BAD = "built from Sep 2022 to Oct 2022"


def dates(days):
    return FREEZE + pd.to_timedelta(days, "D")


def steady(values):
    return np.ones(np.shape(values))


def winter(day):
    """A peak of four times the usual rate in mid-January, which is no sum of a few waves."""
    return 1 + 3 * np.exp(6 * (np.cos(2 * np.pi * (day - 15) / 365.25) - 1))


def built_between(first, last, ratio):
    return lambda sales: np.where(sales["build_date"].between(first, last), ratio, 1.0)


bad_autumn = built_between("2022-09-01", "2022-10-31", 2.5)


class Mode(NamedTuple):
    """A unit's failures in its first year, and factors by the day and by the unit."""

    rate: float
    by_day: object = steady
    by_unit: object = None


class Claims:
    """Simulated sales, and the Poisson process of each unit's claims of each mode."""

    def __init__(self, seed, size, modes, *, frailty=0.0, delay=0.0, miles=np.inf):
        rng = np.random.default_rng(seed)
        self.modes = modes
        self.start = rng.integers(-HISTORY, 0, size)
        built = self.start - rng.gamma(2, 22, size).astype(int)
        columns = {"unit": np.arange(size), "start_date": dates(self.start)}
        self.sales = pd.DataFrame(columns | {"build_date": dates(built)})
        self.sales["line"] = rng.choice([f"L{k}" for k in range(30)], size)
        use = rng.lognormal(np.log(30), 0.4, size)
        self.end = np.minimum(COVER, miles / use)
        self.level, claims = {}, []
        for name, mode in modes.items():
            level = mode.rate * (mode.by_unit(self.sales) if mode.by_unit else np.ones(size))
            self.level[name] = level * (rng.gamma(1 / frailty, frailty, size) if frailty else 1)
            most = mode.by_day(np.arange(365.0)).max()
            counts = rng.poisson(most * self.level[name] * (self.end / 365) ** SHAPE)
            unit = np.repeat(np.arange(size), counts)
            age = self.end[unit] * rng.random(len(unit)) ** (1 / SHAPE)
            day = self.start[unit] + age
            happens = rng.random(len(unit)) < mode.by_day(day) / most
            reported = np.ceil(day + rng.exponential(delay, len(unit)))
            columns = {"unit": unit, "mode": name, "usage": use[unit] * age}
            columns |= {"failure_date": dates(np.ceil(day)), "report_date": dates(reported)}
            claims.append(pd.DataFrame(columns)[happens & (reported <= 0)])
        self.claims = pd.concat(claims, ignore_index=True)

    def table(self, *columns, **options):
        claims = self.claims[["unit", "failure_date", *columns]]
        settings = {"freeze_date": FREEZE, "age_limit": COVER, "return_claims": True}
        return from_claims(self.sales, claims, **settings, **options)[0]

    def coming(self, name, first, last):
        """Each unit's expected claims between two days from the freeze, in steps of 5 days."""
        total = np.zeros(len(self.start))
        for day in range(first, last, 5):
            before, after = (np.clip(d - self.start, 0, self.end) / 365 for d in (day, day + 5))
            total += (after**SHAPE - before**SHAPE) * self.modes[name].by_day(day + 2.5)
        return total * self.level[name]

    def first_failures(self, first, last):
        """Each unit's chance of its first claim between those days."""
        working = ~self.sales["unit"].isin(self.claims["unit"]).to_numpy()
        before, within = self.coming("all", 0, first), self.coming("all", first, last)
        return working * np.exp(-before) * -np.expm1(-within)


def error_of(count, seen):
    """That of a Poisson count whose rate was learnt from so many failures."""
    return np.sqrt(count + count**2 / seen)


def drift_of(model):
    return record_of(model).fit.drift


@pytest.fixture(scope="module")
def both():
    truth = Claims(0, 30_000, {"all": Mode(0.04, winter, bad_autumn)})
    return truth, HierWeibull(batches=True, **SETTINGS).fit(truth.table())


def test_a_sharp_winter_is_forecast_month_by_month(both):
    truth, model = both
    edges = 30 * np.arange(13)
    right = np.array([truth.first_failures(day, day + 30).sum() for day in edges[:-1]])
    forecast = model.predict_interval(edges[1:], cumulative=False)
    seen = truth.claims["failure_date"].dt.month.value_counts().sort_index().to_numpy()
    assert right[0] > 4 * right[6]
    assert foretells(forecast, right, error_of(right, seen))


def test_a_bad_span_keeps_its_rate_in_the_forecast(both):
    truth, model = both
    bad = bad_autumn(truth.sales) > 1
    seen = truth.claims["unit"].isin(truth.sales["unit"][bad]).sum()
    fleet = model.fleet_[bad_autumn(model.fleet_) > 1]
    right = truth.first_failures(0, 300)[bad].sum()
    assert foretells(model.predict_interval(300, fleet), right, error_of(right, seen))
    lower, median, upper = np.log(model.drift_.loc[f"ratio[{BAD}]"])
    assert is_calibrated(median, (upper - lower) / 3.92, np.log(2.5), seen**-0.5)


def test_the_findings_are_put_in_words(both):
    season, span = drift_of(both[1]).findings()
    assert season.startswith("a yearly season: ")
    assert "as many in January as in" in season
    lower, median, upper = both[1].drift_.loc[f"ratio[{BAD}]"]
    assert span == f"units {BAD} fail {median:.1f} times ({lower:.1f} to {upper:.1f}) as often"
    assert "build_date" in str(both[1])


def test_a_fleet_without_the_column_is_dated_by_the_usual_time_in_stock(both):
    truth, model = both
    wait = (truth.sales["start_date"] - truth.sales["build_date"]).median().round("D")
    fleet = model.fleet_.drop(columns="build_date")
    dated = fleet.assign(build_date=fleet["entry_date"] - wait)
    means = [model.predict_interval(200, table)["mean"] for table in (fleet, dated)]
    np.testing.assert_allclose(*means, rtol=1e-3)


def test_both_are_saved(both, tmp_path):
    model = both[1]
    model.save(tmp_path / "m")
    loaded = skrel.load(tmp_path / "m")
    assert drift_of(loaded).findings() == drift_of(model).findings()
    for fleet in None, model.fleet_, model.fleet_.drop(columns="build_date"):
        pd.testing.assert_frame_equal(*(m.predict_interval(60, fleet) for m in (loaded, model)))


def test_a_fleet_with_neither_is_fitted_as_if_neither_were_sought(monkeypatch):
    table = Claims(1, 10_000, {"all": Mode(0.06)}).table()
    model = HierWeibull(batches=True, **SETTINGS).fit(table)
    monkeypatch.setattr("skrel.drift._fit.can_show_season", lambda *_: False)
    plain = HierWeibull(**SETTINGS).fit(table)
    assert drift_of(model).findings() == []
    pd.testing.assert_frame_equal(model.drift_, plain.drift_)
    pd.testing.assert_frame_equal(model.predict_interval(90), plain.predict_interval(90))


def test_a_design_change_goes_on_for_units_yet_to_be_built():
    mended = built_between("2022-10-01", "2030-01-01", 0.3)
    truth = Claims(6, 30_000, {"all": Mode(0.1, by_unit=mended)})
    model = HierWeibull(batches=True, **SETTINGS).fit(truth.table())
    assert [span.name for span in drift_of(model).grid.spans] == ["built from Oct 2022 on"]
    planned = pd.DataFrame({"duration": [0.0], "count": 10_000, "joins": 120})
    right = 10_000 * -np.expm1(-0.03)
    seen = truth.claims["unit"].isin(truth.sales["unit"][mended(truth.sales) < 1]).sum()
    forecast = model.predict_interval(120 + 365, planned)
    assert foretells(forecast, right, error_of(right, seen), WIDEST_WITH_DRIFT)


def test_a_bad_lot_is_carried_and_a_fleet_without_its_lots_is_warned():
    truth = Claims(3, 20_000, {"all": Mode(0.05, by_unit=lambda s: 1 + 2.0 * (s["line"] == "L7"))})
    model = HierWeibull(batches="line", **SETTINGS).fit(truth.table())
    assert [span.name for span in drift_of(model).grid.spans] == ["of line L7"]
    bad = (truth.sales["line"] == "L7").to_numpy()
    right = truth.first_failures(0, 365)[bad].sum()
    seen = truth.claims["unit"].isin(truth.sales["unit"][bad]).sum()
    by_lot = model.predict_interval(365, by="line").set_index("line")
    assert foretells(by_lot.loc["L7"], right, error_of(right, seen))
    with pytest.warns(DataWarning, match="has no 'line'"):
        model.predict_interval(30, model.fleet_.drop(columns="line"))
    model.predict_interval(30, pd.DataFrame({"duration": [0.0], "count": 100, "joins": 5}))


def spans_in(table, batches=True):
    """Under a curve that is not the true one, which the regression must put right."""
    model = known(HierWeibull(batches=batches, **SETTINGS), table, quantile=300, sigma=1)
    record = record_of(model)
    reader = record.training.reader
    history = history_of(record.training)
    spans = find_spans(history, record.life(), reader.observation, reader.production)
    return [span.name for span in spans]


@pytest.mark.parametrize(
    "written",
    [
        lambda built: built.dt.to_period("M"),
        lambda built: built.dt.strftime("%Y-%m"),
        lambda built: built.dt.strftime("%Y-%m").astype("category"),
        lambda built: built.dt.date,
        lambda built: built.mask(np.arange(len(built)) % 30 == 0),
    ],
    ids=["periods", "text", "categories", "dates", "some blank"],
)
def test_months_may_be_written_in_any_way(both, written):
    table = both[0].table()
    assert spans_in(table.assign(made=written(table["build_date"])), "made") == [BAD]


def test_without_a_column_the_batch_is_the_month_of_entry_into_service():
    march = Mode(0.05, by_unit=lambda s: 1 + 2.0 * s["start_date"].between("2022-03", "2022-03-31"))
    table = Claims(4, 20_000, {"all": march}).table().drop(columns="build_date")
    assert spans_in(table) == ["put into service in Mar 2022"]


@slow
def test_sound_batches_seldom_give_a_span_though_the_calendar_moves():
    fleets = (Claims(seed, 10_000, {"all": Mode(0.05, winter)}) for seed in range(60))
    assert sum(bool(spans_in(fleet.table())) for fleet in fleets) <= stats.binom.isf(0.01, 60, 0.05)


@slow
def test_a_few_frail_units_are_no_bad_batch():
    def has_span(seed):
        table = Claims(seed, 2000, {"all": Mode(1.0, winter)}, frailty=1.0).table(repeats=True)
        estimator = HierWeibull(batches=True, num_chains=2, num_samples=200, **SETTINGS)
        with warnings.catch_warnings(action="ignore"):
            model = Repairable(estimator, repair="minimal", follow_ups=False).fit(table)
        return bool(drift_of(model).grid.spans)

    assert sum(map(has_span, range(10))) <= stats.binom.isf(0.02, 10, 0.05)


def test_batches_that_cannot_be_used_are_refused(both):
    table = both[0].table()
    with pytest.raises(ValueError, match="Add drift=True"):
        HierWeibull(time_unit="day", batches=True).fit(table)
    with pytest.raises(ValueError, match="Did you mean 'line'"):
        HierWeibull(batches="lines", **SETTINGS).fit(table)
    with pytest.raises(ValueError, match="'unit' has 30,000 batches"):
        HierWeibull(batches="unit", **SETTINGS).fit(table)
    from_the_claims = table.assign(line=table["line"].where(table["event"] == 1))
    with pytest.raises(ValueError, match="'line' is empty for survivors"):
        HierWeibull(batches="line", **SETTINGS).fit(from_the_claims)


@given(st.integers(-30_000, 60_000))
def test_a_months_code_leads_back_to_its_first_day(day):
    code = month_codes(np.array([day + 0.5]))[0]
    assert code >= 0
    assert first_day(code) == day - pd.Timestamp(day, unit="D").day + 1


@pytest.mark.parametrize("days", [3, 30, 400])
def test_a_steps_factor_is_the_mean_of_the_season_over_it(days):
    coefs = np.array([1.0, -0.5, 0.3, 0.2, 0, 0.1, -0.1, 0])

    def season(day):
        angle = 2 * np.pi * np.arange(1, 5) * day / 365.25
        return np.exp(coefs[::2] @ np.cos(angle) + coefs[1::2] @ np.sin(angle))

    right = integrate.quad(season, 19_000, 19_000 + days)[0] / days
    factor = mean_factor(coefs[None, :, None], 19_000, 19_000 + days)
    assert factor.item() == pytest.approx(right, rel=3e-3)


@slow
def test_an_estimator_with_months_of_its_own_gets_no_second_season(both):
    with warnings.catch_warnings(action="ignore"):
        model = PropHazards(seasonal="month", batches=True, **SETTINGS).fit(both[0].table())
    assert [finding[:5] for finding in drift_of(model).findings()] == ["units"]


@slow
def test_repaired_units_with_modes_late_reports_and_a_usage_limit():
    modes = {"heater": Mode(0.05, winter), "pump": Mode(0.08, by_unit=bad_autumn)}
    truth = Claims(5, 20_000, modes, frailty=0.5, delay=25, miles=MILES)
    table = truth.table("mode", "usage", "report_date", repeats=True, usage_limit=MILES)
    estimator = HierWeibull(batches=True, reporting_delay="report_date", **SETTINGS)
    model = Repairable(CompetingRisks(estimator), repair="minimal").fit(table)
    grids = {mode: part.fit.drift.grid for mode, part in record_of(model).fits.items()}
    assert (grids["heater"].yearly, grids["pump"].yearly) == (True, False)
    assert [[span.name for span in grid.spans] for grid in grids.values()] == [[], [BAD]]

    claims = truth.claims
    forecast = model.predict_interval([60, 360], by="mode").groupby("mode")
    heater = claims[claims["mode"] == "heater"]
    right = np.array([truth.coming("heater", 0, days).sum() for days in (60, 360)])
    seen = np.array([(heater["failure_date"].dt.month <= 2).sum(), len(heater)])
    assert foretells(forecast.get_group("heater"), right, error_of(right, seen), WIDEST_WITH_DRIFT)

    bad = bad_autumn(truth.sales) > 1
    by_mode = model.predict_interval(360, table[bad_autumn(table) > 1], by="mode").set_index("mode")
    right = truth.coming("pump", 0, 360)[bad].sum()
    seen = claims["unit"][claims["mode"] == "pump"].isin(truth.sales["unit"][bad]).sum()
    assert foretells(by_mode.loc["pump"], right, error_of(right, seen))
    right = truth.coming("heater", 0, 360)[bad].sum()
    assert within_error(by_mode.loc["heater", "mean"], right, np.sqrt(right))
