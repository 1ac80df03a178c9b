"""The monthly close, on a simulated fleet whose claims come at a constant rate."""

import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import slow, within_error
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

import skrel
from skrel import accounting

DAY_0, NOVEMBER, DECEMBER, COVER = pd.Timestamp("2023-01-01"), 699, 730, 365
RATES, PRICES = {"board": 2e-4, "pump": 4e-4}, {"board": 100.0, "pump": 300.0}
MEAN_DELAY = 20.0
#: What a unit's cover costs, and one day of it.
DAILY_COST = sum(RATES[mode] * PRICES[mode] for mode in RATES)


def dates(days):
    return DAY_0 + pd.to_timedelta(np.asarray(days), "D")


def simulate(size=12_000, seed=0, bad=1.0):
    """Boards sold in May 2024 fail ``bad`` times as often."""
    rng = np.random.default_rng(seed)
    sold = rng.integers(0, DECEMBER + 1, size)
    sales = pd.DataFrame({"unit": range(size), "start_date": dates(sold)})
    sales["region"] = rng.choice(["north", "south"], size)
    is_bad = sales["start_date"].between("2024-05-01", "2024-05-31")
    lots = []
    for mode, rate in RATES.items():
        factor = np.where(is_bad & (mode == "board"), bad, 1.0)
        unit = np.repeat(np.arange(size), rng.poisson(rate * COVER * factor))
        day = sold[unit] + rng.integers(1, COVER + 1, len(unit))
        lot = {"unit": unit, "mode": mode, "failure_date": dates(day)}
        lot["report_date"] = dates(day + rng.geometric(1 / (1 + MEAN_DELAY), len(unit)) - 1)
        lots.append(pd.DataFrame(lot | {"cost": PRICES[mode] * rng.gamma(9, 1 / 9, len(unit))}))
    return sales, pd.concat(lots, ignore_index=True).round({"cost": 2})


def extract(sales, claims, now):
    freeze = dates([now])[0]
    claims = claims[claims["report_date"] <= freeze]
    table, _ = skrel.io.from_claims(
        sales, claims, freeze_date=freeze, age_limit=COVER, repeats=True, return_claims=True
    )
    return table


def fit(table):
    life = skrel.HierWeibull(
        time_unit="day", reporting_delay="report_date", shape_prior=1, random_state=0
    ).set_params(num_chains=2, num_samples=200)
    model = skrel.Repairable(
        skrel.CompetingRisks(life), repair="minimal", frailty=False, follow_ups=False
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return model.fit(table)


@pytest.fixture(scope="module")
def files():
    return simulate()


@pytest.fixture(scope="module")
def late_booked(files):
    """Units sold in November that only December's extract has."""
    sales = files[0]
    return sales["unit"][sales["start_date"].between("2024-11-01", "2024-11-10")]


@pytest.fixture(scope="module")
def previous(files, late_booked, tmp_path_factory):
    """From an extract that lacks some sales, and has one cost 50.25 too high. It is loaded."""
    sales, claims = (table[~table["unit"].isin(late_booked)].copy() for table in files)
    claims.loc[claims["report_date"].idxmin(), "cost"] += 50.25
    path = tmp_path_factory.mktemp("close") / "november.skrel"
    fit(extract(sales, claims, NOVEMBER)).save(path)
    return skrel.load(path)


@pytest.fixture(scope="module")
def table(files):
    return extract(*files, DECEMBER)


@pytest.fixture(scope="module")
def current(table):
    return fit(table)


@pytest.fixture(scope="module")
def close(previous, current):
    return accounting.roll_forward(previous, current).iloc[0]


def in_december(claims):
    return claims[claims["report_date"].between("2024-12-01", "2024-12-31")]


def test_the_roll_forward_ties_to_both_reserves_and_adds_up(close, previous, current):
    assert close["opening"] == previous.predict_reserve()["mean"].item()
    assert close["closing"] == current.predict_reserve()["mean"].item()
    moved = close[["accrued", "change_in_estimate", "unwinding"]].sum() - close["reported"]
    assert close["opening"] + moved == pytest.approx(close["closing"], abs=1e-6)
    assert close["experience"] + close["refit"] == pytest.approx(close["change_in_estimate"])


def test_it_ties_to_the_file_with_corrections_and_late_booked_sales(close, files, late_booked):
    claims = files[1]
    of_late = claims[claims["unit"].isin(late_booked) & (claims["report_date"] < "2024-12-01")]
    restated = of_late["cost"].sum() - 50.25
    assert close["restated"] == pytest.approx(restated, abs=0.005)
    assert close["reported"] == pytest.approx(
        restated + in_december(claims)["cost"].sum(), abs=0.005
    )


def test_the_accrual_is_the_cost_of_the_new_units(close, files, late_booked):
    n_new = (files[0]["start_date"] >= "2024-12-01").sum() + len(late_booked)
    # The rates are learnt from about 1,800 claims, and these units have had about five.
    assert within_error(close["accrued"] / (n_new * COVER * DAILY_COST), 1, 0.035)


def test_the_change_in_estimate_is_chance(close, files):
    noise = np.sqrt((in_december(files[1])["cost"] ** 2).sum())
    assert within_error(close["experience"], 0, noise)
    # A month's claims are a fifteenth of all, and the reserve is about six months' worth.
    assert within_error(close["refit"], 0, noise * 6 / 15 + 0.005 * close["opening"])


@pytest.mark.parametrize("by", ["mode", ["region", "mode"], "entry_date"])
def test_its_rows_add_up(previous, current, close, by):
    rows = accounting.roll_forward(previous, current, by=by)
    assert rows["reported"].sum() == pytest.approx(close["reported"], abs=0.005)
    for column in "opening", "accrued", "closing":
        assert rows[column].sum() == pytest.approx(close[column], rel=0.005)
    if by == "entry_date":
        assert rows[by].tolist() == list(pd.period_range("2023-01", "2024-12", freq="M"))
        assert rows["opening"].iloc[-1] == 0


def test_the_discount_unwinds_on_what_is_still_to_happen(previous, current):
    rate = 0.0005
    unwinding = accounting.roll_forward(previous, current, discount_rate=rate)["unwinding"].item()
    days = np.arange(1, COVER + 1)
    by_day = previous.predict_cost(days[30::31], cumulative=False)["mean"].to_numpy()
    middles = days[30::31] - 15.5
    gained = (1 + rate) ** -np.maximum(middles - 31, 0) - (1 + rate) ** -middles
    assert unwinding == pytest.approx(by_day @ gained, rel=0.015)


def test_nothing_moves_between_a_model_and_itself(current):
    row = accounting.roll_forward(current, current).iloc[0]
    assert not row.drop(["opening", "closing"]).abs().gt(1e-6).any()


def test_models_in_the_wrong_order_are_refused(previous, current):
    with pytest.raises(ValueError, match="current ends on 30 Nov 2024, so it is older"):
        accounting.roll_forward(current, previous)


def test_models_of_different_fleets_are_refused(previous):
    other = fit(extract(*simulate(seed=1), DECEMBER))
    with pytest.raises(ValueError, match="different fleets"):
        accounting.roll_forward(previous, other)


def test_a_model_without_dates_is_refused(heat):
    with pytest.raises(ValueError, match="no dates"):
        accounting.roll_forward(heat, heat)


def test_actual_is_by_report_date_and_expected_is_the_truth(previous, table, files):
    rows = accounting.actual_vs_expected(previous, table, by="mode").set_index("mode")
    reported = in_december(files[1]).groupby("mode")["cost"]
    pd.testing.assert_series_equal(rows["actual"], 1.0 * reported.size(), check_names=False)
    np.testing.assert_allclose(rows["actual_cost"], reported.sum())
    # In a steady state a day brings the claims of one day of all the units in cover.
    truth = 31 * pd.Series(RATES) * len(files[0]) * COVER / (DECEMBER + 1)
    assert within_error(rows["expected"] / truth, 1, 1 / np.sqrt(14 * truth))
    np.testing.assert_allclose((rows["upper"] - rows["lower"]) / 3.92, np.sqrt(truth), rtol=0.2)
    assert not rows[["flag", "flag_cost"]].any(axis=None)


def test_a_surge_is_flagged_and_so_is_a_mode_never_seen(previous, files):
    sales, claims = files
    more = in_december(claims).query("mode == 'board'")
    more = pd.concat([more.assign(cost=more["cost"] + 1), more.head(1).assign(mode="fan")])
    later = extract(sales, pd.concat([claims, more]), DECEMBER)
    rows = accounting.actual_vs_expected(previous, later, by="mode").set_index("mode")
    assert rows["flag"].to_dict() == {"board": True, "fan": True, "pump": False}


def test_a_table_of_the_month_alone_is_refused(previous, files):
    with pytest.warns(skrel.exceptions.DataWarning, match="claims_start"):
        month_alone = extract(files[0], in_december(files[1]), DECEMBER)
    with pytest.raises(ValueError, match="whole later table"):
        accounting.actual_vs_expected(previous, month_alone)


def test_a_table_of_another_fleet_or_unit_of_time_is_refused(previous, current, files):
    with pytest.raises(ValueError, match="previous and table seem to be of different fleets"):
        accounting.actual_vs_expected(previous, extract(*simulate(seed=1), DECEMBER))
    in_months, _ = skrel.io.from_claims(
        *files, freeze_date="2024-12-31", time_unit="month", repeats=True, return_claims=True
    )
    with pytest.raises(ValueError, match="same time_unit"):
        accounting.actual_vs_expected(previous, in_months)
    with pytest.raises(TypeError, match="table is a model"):
        accounting.actual_vs_expected(previous, current)


def test_a_pipeline_transforms_the_later_table(previous, table):
    renaming = FunctionTransformer(lambda frame: frame.rename(columns={"paid": "cost"}))
    pipeline = Pipeline([("rename", renaming), ("model", previous)])
    pd.testing.assert_frame_equal(
        accounting.actual_vs_expected(pipeline, table.rename(columns={"cost": "paid"})),
        accounting.actual_vs_expected(previous, table),
    )
    assert accounting.roll_forward(pipeline, pipeline)["reported"].item() == 0


def test_the_accrual_for_a_unit_is_its_rate_times_its_cover(current, files):
    rows = accounting.accrual_per_unit(current, by=["mode", "region"])
    truth = rows["mode"].map(RATES) * COVER
    error = 1 / np.sqrt(truth * 8000)
    assert within_error(rows["claims"] / truth, 1, error)
    assert within_error(rows["mean"] / truth / rows["mode"].map(PRICES), 1, 1.1 * error)
    assert rows["units"].sum() == 2 * (files[0]["start_date"] > "2023-12-31").sum()


def test_unreported_claims_are_paid_as_their_reports_come(current, files):
    schedule = accounting.payment_schedule(current)
    assert schedule["month"].iloc[0] == pd.Period("2025-01")
    assert schedule["mean"].sum() == pytest.approx(
        current.predict_reserve()["mean"].item(), rel=0.005
    )
    coming = files[1][files[1]["report_date"] > "2024-12-31"]
    paid = coming.groupby(coming["report_date"].dt.to_period("M"))["cost"]
    first = schedule["mean"].to_numpy()[:6]
    assert within_error(first, paid.sum()[:6].to_numpy(), np.sqrt(1.2 * 290 * first))


def test_a_sound_fleet_has_no_emerging_problem(current):
    assert accounting.emerging_problems(current, ["entry_date", "region"]).empty


@slow
def test_the_report_of_a_close_has_its_tables(previous, current, close, files, tmp_path):
    skrel.write_report(current, tmp_path / "close.xlsx", 365, previous=previous, backtest=False)
    book = openpyxl.load_workbook(tmp_path / "close.xlsx")
    assert {"Accruals and payments", "Emerging problems"} < set(book.sheetnames)
    lines = {row[0]: row[1] for row in book["Movement"].values}
    assert lines["Opening reserve, 30 Nov 2024"] == pytest.approx(close["opening"])
    assert lines["Claims reported"] == pytest.approx(-close["reported"])
    assert lines["Closing reserve, 31 Dec 2024"] == pytest.approx(close["closing"])
    number, cost = (r[1] for r in book["Actual against expected"].values if r[0] == "All claims")
    assert number == len(in_december(files[1]))
    assert cost == pytest.approx(in_december(files[1])["cost"].sum())


def test_a_report_refuses_a_previous_model_that_is_the_later(previous, current, tmp_path):
    with pytest.raises(ValueError, match="older"):
        skrel.write_report(previous, tmp_path / "close.html", 365, previous=current)


@slow
@pytest.mark.parametrize("max_lives", [None, 1])
def test_a_bad_batch_is_flagged_with_its_month_and_cost(max_lives):
    sales, claims = simulate(bad=4.0)
    life = skrel.HierWeibull(time_unit="day", reporting_delay="report_date", random_state=0)
    model = skrel.Repairable(skrel.CompetingRisks(life, max_lives=max_lives), frailty=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skrel.exceptions.DriftWarning)
        model.fit(extract(sales, claims, DECEMBER))
    (problem,) = accounting.emerging_problems(model, ["entry_date", "region"]).itertuples()
    assert (problem.mode, problem.value) == ("board", pd.Period("2024-05"))
    truth = 3 * problem.units * RATES["board"] * COVER * PRICES["board"]
    assert within_error(problem.cost_at_stake / truth, 1, 4 / 3 / np.sqrt(problem.observed))
