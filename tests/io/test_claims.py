"""Sales and claims to the standard table."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import slow
from hypothesis import given, settings
from hypothesis import strategies as st

from skrel import HierWeibull
from skrel.exceptions import DataWarning
from skrel.io import from_claims, read_table
from skrel.model_selection import rolling_backtest

ORIGIN = pd.Timestamp("2023-01-01")


def on(days):
    return ORIGIN + pd.to_timedelta(days, "D")


def sold(units="abc", days=0, **columns):
    return pd.DataFrame({"unit": list(units), "start_date": on(days), **columns})


def claimed(units="a", days=10, **columns):
    return pd.DataFrame({"unit": list(units), "failure_date": on(days), **columns})


def join(sales, claims, freeze=100, **options):
    table, back = from_claims(sales, claims, freeze_date=on(freeze), return_claims=True, **options)
    return table, back["status"].tolist()


def same(column, expected):
    np.testing.assert_allclose(np.asarray(column, float), np.asarray(expected, float))


def brute_force(sales, claims, freeze, usage_limit, repeats):
    """Statuses, and rows of unit, entry, duration, event, in service, cost and exit day."""
    status, rows = {}, []
    for k, (unit, day, delay, _, _) in enumerate(claims):
        if unit >= len(sales):
            status[k] = "no such unit"
        elif claims[k] in claims[:k]:
            status[k] = "duplicated"
        elif sales[unit][0] is None or day < sales[unit][0]:
            status[k] = "before the sale"
        elif day + delay > freeze:
            status[k] = "after the freeze"
    for unit, (start, limit) in enumerate(sales):
        if start is None or start > freeze:
            continue
        limit = np.inf if limit is None else limit
        own = {k: claim for k, claim in enumerate(claims) if claim[0] == unit and k not in status}
        over = [day for _, day, _, usage, _ in own.values() if (usage or 0) > usage_limit]
        covered = []
        for k, (_, day, _, usage, cost) in own.items():
            worn = any(d <= day for d in over) if usage is None else usage > usage_limit
            if worn or day - start > limit:
                status[k] = "out of cover"
            else:
                covered.append((day, -cost, k))
        entry = 0
        for place, (day, minus, k) in enumerate(sorted(covered)):
            if repeats or not place:
                status[k], age = "used", max(day - start, 0.5)
                rows.append([unit, entry, age, 1, False, -minus, day])
                entry = age
            elif day == rows[-1][-1]:
                status[k] = "same day"
                rows[-1][5] -= minus
            else:
                status[k] = "repeated"
        if repeats or not covered:
            age = min(freeze - start, limit)
            rows.append([unit, entry, max(age, entry), 0, age < limit, np.nan, start + age])
    return [status[k] for k in range(len(claims))], rows


SALE = st.tuples(st.none() | st.integers(0, 7), st.none() | st.integers(1, 6))
CLAIM = st.tuples(
    *(st.integers(0, 3), st.integers(0, 7), st.integers(0, 1)),
    *(st.none() | st.integers(1, 3), st.integers(0, 2)),
)


@settings(max_examples=120, deadline=None, derandomize=True)
@given(st.lists(SALE, max_size=3), st.lists(CLAIM, max_size=14), st.booleans(), st.booleans())
def test_the_join_agrees_with_brute_force(sales, claims, repeats, as_numbers):
    sales, claims = [(1, None), *sales], claims + claims[5:6]
    start, limit = np.array(sales, float).T
    unit, day, delay, usage, cost = np.array(claims, float).reshape(-1, 5).T
    ids = unit if as_numbers else [f"{k:03.0f}" for k in unit]
    table, status = join(
        sold([f"{k:03}" for k in range(len(sales))], start, cover=pd.to_timedelta(limit, "D")),
        claimed(ids, day, report_date=on(day + delay), usage=usage, cost=cost),
        6,
        age_limit="cover",
        usage_limit=2,
        repeats=repeats,
    )
    expected, rows = brute_force(sales, claims, 6, 2, repeats)
    assert status == expected
    assert table.attrs["claims"] == {name: status.count(name) for name in table.attrs["claims"]}
    assert sum(table.attrs["claims"].values()) == len(claims)
    found = table.assign(entry=table.get("entry", 0), day=(table["exit_date"] - ORIGIN).dt.days)
    same(found[["unit", "entry", "duration", "event", "in_service", "cost", "day"]], rows)
    assert table["usage"][table["event"] == 0].isna().all()


def test_the_table_has_the_standard_columns_and_then_those_of_the_sales():
    sales = sold(group=list("xxy")).set_axis([5, 5, 2])
    claims = claimed("ab", mode=["seal", " "], usage=9, cost="$1,200.50", report_date=on(12))
    before = sales.copy(), claims.copy()
    table = from_claims(sales, claims, freeze_date=on(100), age_limit=70, usage_limit=9)
    assert list(table) == [
        *("unit", "duration", "event", "entry_date", "exit_date", "in_service", "age_limit"),
        *("usage_limit", "usage", "mode", "cost", "report_date", "group"),
    ]
    assert table["mode"].isna().tolist() == [False, True, True]
    assert table["report_date"].isna().tolist() == [False, False, True]
    same(table["cost"], [1200.5, 1200.5, np.nan])
    assert sales.equals(before[0])
    assert claims.equals(before[1])


def test_one_warning_gives_the_tally_and_its_advice_gives_the_rows():
    sales = sold("abcde", [0, 0, 0, np.nan, 200])
    claims = claimed("aaAzb", [5, 5, 9, 5, 101], cost=[1, 1, 25, 1, 1], status="paid")
    with pytest.warns(DataWarning) as caught:
        table = from_claims(sales, claims, freeze_date=on(100))
    (message,) = (str(warning.message) for warning in caught)
    assert caught[0].filename == __file__
    for part in (
        "5 in all; used 1, repeated 1, duplicated 1, no such unit 1, after the freeze 1.",
        *("1 matched a unit only", "Not in sales: 'z'", "first claims only", "cost 25.00"),
        *("repeats=True", "skrel.Repairable", "without a start date 1", "return_claims=True"),
    ):
        assert part in message
    assert list(table.attrs["sales"].values()) == [3, 0, 1, 1]
    _, back = from_claims(sales, claims, freeze_date=on(100), return_claims=True)
    assert back.iloc[:, :-1].equals(claims.rename(columns={"status": "given_status"}))
    assert join(sales, claims, repeats=True)[1].count("used") == 2


def test_lines_of_one_day_are_one_failure_with_all_their_cost():
    claims = claimed("aa", mode=["seal", "pump"], cost=[5, 80], report_date=on([11, 14]))
    table, status = join(sold("a"), claims)
    assert status == ["same day", "used"]
    assert table.loc[0, ["mode", "cost", "report_date"]].tolist() == ["pump", 85, on(11)]
    table, _ = join(sold("a"), claims, repeats=True)
    same(table[["entry", "duration", "cost"]], [[0, 10, 80], [10, 10, 5], [10, 100, np.nan]])
    assert table["entry_date"].tolist() == list(on([0, 10, 10]))


def test_times_of_day_do_not_put_a_claim_before_the_sale_or_after_the_freeze():
    table, status = join(sold("ab", 0.6), claimed("ab", [0, 100.9]))
    assert status == ["used", "used"]
    same(table["duration"], [0.5, 100])


@pytest.mark.parametrize(
    ("limit", "unit"),
    [
        *((731, "day"), (731 / 365.25, "year"), (pd.Timedelta(days=731), "month")),
        *((pd.DateOffset(years=2), "week"), ("days", "day"), ("until", "year")),
    ],
)
def test_a_claim_at_the_age_limit_is_in_cover(limit, unit):
    sales, claims = sold("ab", days=0, until=on(731)).assign(days=731), claimed("ab", [731, 732])
    table, status = join(sales, claims, 900, age_limit=limit, time_unit=unit)
    assert status == ["used", "out of cover"]
    assert (table["duration"] == table["age_limit"]).all()
    assert (table["exit_date"] == on(731)).all()
    assert not table["in_service"].any()


def test_limits_under_the_standard_names_are_picked_up():
    sales = sold(age_limit=[5, None, None], usage_limit=[None, 5, None])
    assert join(sales, claimed("abc", usage=6))[1] == ["out of cover", "out of cover", "used"]


@pytest.mark.parametrize(("number", "meant"), [(2, "years"), (24, "months")])
def test_a_limit_in_years_or_months_is_caught(number, meant):
    sales, claims = sold(range(9)), claimed(range(6), 60)
    with pytest.raises(ValueError, match=re.escape(f"DateOffset({meant}={number})")):
        join(sales, claims, age_limit=number)
    assert set(join(sales, claims, age_limit=pd.DateOffset(**{meant: number}))[1]) == {"used"}
    assert set(join(sales, claims, age_limit=pd.Timedelta(days=number))[1]) == {"out of cover"}


def test_readings_in_the_sales_are_scaled_to_the_duration():
    sales = sold("abcd", usage=[900, 400, None, 3], usage_date=on([90, 20, np.nan, 0]))
    claims = claimed("ac", usage=[70, 999])
    same(join(sales, claims, age_limit=50, usage_limit=500)[0]["usage"], [70, 1000, np.nan, np.nan])
    same(join(sales, claims, age_limit=50, usage_date_col=False)[0]["usage"], [70, 200, 999, 1.5])
    same(join(sales, claimed(usage=2000), repeats=True)[0]["usage"][:2], [2000, 2000])


@pytest.mark.parametrize(
    ("known", "sought"),
    [
        *(("00123", 123), ("00123", 123.0), (123, " 0123 "), (123, "123.0"), ("AB-1", "ab-1 ")),
        *(("000", 0), (10**17 + 1, "100000000000000001"), ("12", "\uff11\uff12")),
    ],
)
def test_ids_match_however_they_are_written(known, sought):
    table, status = join(sold([known]), claimed([sought]))
    assert (status, table["unit"].tolist()) == (["used"], [known])


def test_ids_that_are_alike_in_the_sales_stay_apart():
    sales = sold(["7", "007", "ab", "AB", "0"])
    with pytest.warns(DataWarning, match="More than one unit of sales could be 7, 'Ab'"):
        table = from_claims(sales, claimed([7, "Ab", "007", "", None]), freeze_date=on(100))
    assert table["event"].tolist() == [0, 1, 0, 0, 0]
    assert table.attrs["claims"]["no such unit"] == 2
    assert join(sales, claimed(["7", "AB"]))[0]["event"].tolist() == [1, 0, 0, 1, 0]


def test_files_keep_long_ids_and_take_headings_as_written(tmp_path):
    sales, claims = tmp_path / "sales.csv", tmp_path / "claims.csv"
    sales.write_text("Chassis;Sold On\n100000000000000001;1.1.2023\n100000000000000002;2.1.2023\n")
    claims.write_text("Car,failure_date\n100000000000000002,2023-01-12\n,2023-01-12\n")
    names = {"unit_col": "Chassis", "claim_unit_col": "Car", "start_date_col": "Sold On"}
    same(join(sales, str(claims), **names)[0]["duration"], [100, 10])
    with pytest.raises(ValueError, match=r"'Car' has long ids as floats.*dtype=str"):
        join(sales, pd.read_csv(claims), **names)
    assert join(sales, pd.read_csv(claims, dtype=str), **names)[1] == ["used", "no such unit"]
    with pytest.raises(ValueError, match=r"For sales, unit_col.*Did you mean 'chassis'"):
        join(sales, claims, **names | {"unit_col": "Chasis"})


def test_a_file_with_two_readings_is_sent_to_read_table(tmp_path):
    (path := tmp_path / "claims.csv").write_text("unit,failure_date\na,01/02/2023\n")
    with pytest.raises(ValueError, match=r"In claims.*dayfirst.*read_table"):
        join(sold(), path)
    assert join(sold(), read_table(path, dayfirst=True))[0]["duration"][0] == 31


def test_a_file_without_claims_leaves_all_units_working(tmp_path):
    (path := tmp_path / "claims.csv").write_text("unit,failure_date,mode,cost,usage,report_date\n")
    for repeats in (False, True):
        assert from_claims(sold(), path, freeze_date=on(9), repeats=repeats)["in_service"].all()


def test_other_kinds_of_table_give_the_same():
    polars = pytest.importorskip("polars")
    sales, claims = sold([1, 2, 3]), claimed([1, None], mode=["x", None], cost=[1.5, None])
    columns = ["duration", "event", "cost"]
    for convert in (
        polars.from_pandas,
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.astype("category"),
    ):
        same(join(convert(sales), convert(claims))[0][columns], join(sales, claims)[0][columns])


def test_a_unit_sold_twice_needs_a_choice_unless_the_rows_are_equal():
    assert join(sold("aab"), claimed())[0].attrs["sales"]["duplicated"] == 1
    sales = sold("aab", [7, 2, 0])
    with pytest.raises(ValueError, match=r"more than once in 2 rows.*drop_duplicates\('unit'\)"):
        join(sales, claimed())
    same(join(sales.sort_values("start_date").drop_duplicates("unit"), claimed())[0].duration[1], 8)


def test_many_units_without_a_start_date_are_not_taken_for_stock():
    sales = sold(range(50), [0] * 20 + [np.nan] * 30)
    with pytest.raises(ValueError, match=r"'start_date' is missing in 30 rows.*dropna"):
        join(sales, claimed([0]))
    assert len(join(sales.dropna(subset=["start_date"]), claimed([0]))[0]) == 20
    assert len(join(sales.fillna({"start_date": on(5)}), claimed([0]))[0]) == 50


@pytest.mark.parametrize("name", ["count", "entry", "cost", "in_service", "use_rate", "age_limit"])
def test_a_column_of_the_sales_cannot_pass_for_a_standard_one(name):
    sales = sold(**{name: 2})
    with pytest.raises(ValueError, match=f"'{name}': 'sales_{name}'"):
        join(sales, claimed(), age_limit=50)
    assert f"sales_{name}" in join(sales.rename(columns={name: f"sales_{name}"}), claimed())[0]


@pytest.mark.parametrize(
    ("sales", "claims", "options", "message"),
    [
        (sold(), claimed(cost="(20.00)"), {}, "'cost' is negative in 1 row .index 0.*credit"),
        (sold(), claimed("ab", cost=["$5", "5 EUR"]), {}, "mixes the currencies"),
        (sold(), claimed(usage=-1), {}, "'usage' is negative"),
        (sold(), claimed(days=[np.nan]), {}, "'failure_date' is missing"),
        (sold(), claimed(failure_date="soon"), {}, "'failure_date' is not a.*'soon'"),
        (sold(["a", " "]), claimed(), {}, "'unit' of sales is missing"),
        (sold(days=101), claimed(), {}, "No unit of sales"),
        (sold(usage=5, usage_date=None), claimed(), {}, "'usage_date' is missing"),
        (sold(), claimed(miles=5), {"usage_limit": 9}, "usage_col=.*'miles'"),
        (sold(), claimed(), {"age_limit": 0}, "age_limit must be a positive"),
        (sold(), claimed(), {"age_limit": pd.DateOffset(year=2)}, "in the plural"),
        (sold(), claimed(), {"age_limit": pd.DateOffset(month=12)}, "in the plural"),
        (sold(), claimed(), {"age_limit": "2 years"}, "For sales, age_limit names the column"),
        (sold(), claimed(), {"cost_col": "paid"}, "For claims, cost_col names the column"),
    ],
)
def test_bad_input_is_named(sales, claims, options, message):
    with pytest.raises(ValueError, match=message):
        join(sales, claims, **options)


@slow
def test_the_table_fits_with_drift_and_late_reports_and_backtests():
    rng = np.random.default_rng(0)
    start = np.append([900, 300], rng.integers(0, 950, 1500))
    failure = start + np.append([0, 0], np.floor(2500 * rng.weibull(1.1, 1500)))
    report = failure + np.append([0, 5], rng.integers(0, 15, 1500))
    sales = sold(range(len(start)), start)
    claims = claimed(sales["unit"], failure, report_date=on(report))[failure < 1000]
    table, status = join(sales, claims, 900, age_limit=pd.DateOffset(years=1))
    assert status[:2] == ["used", "used"]
    model = HierWeibull(time_unit="day", reporting_delay="report_date", random_state=0)
    rolling_backtest(model, table, on(700), 90, risk_set="frozen")
    forecast = model.set_params(drift=True).fit(table).predict_interval(90)
    assert forecast["at_risk"].item() >= table["in_service"].sum()
    assert 0 < forecast["mean"].item() < 60


def test_an_extract_that_starts_late_is_noticed_and_the_advice_gives_the_true_rate():
    rng, first = np.random.default_rng(0), pd.Timestamp("2022-01-01")
    sold, life = rng.integers(0, 900, 20_000), np.ceil(rng.exponential(20_000, 20_000))
    sales = pd.DataFrame({"unit": range(20_000), "start_date": first + pd.to_timedelta(sold, "D")})
    failed = sales["start_date"] + pd.to_timedelta(life.clip(max=9999), "D")
    claims = sales[["unit"]].assign(failure_date=failed)[failed.between("2023-09-01", "2024-06-30")]
    with pytest.warns(DataWarning, match="claims_start='2023-09-0"):
        from_claims(sales, claims, freeze_date="2024-06-30")
    table = from_claims(sales, claims, freeze_date="2024-06-30", claims_start="2023-09-01")
    expected = (table["duration"] - table["entry"]).sum() / 20_000
    assert abs(len(claims) - expected) < 4 * np.sqrt(expected)
    assert (
        (table["exit_date"] - table["entry_date"]).dt.days == table.eval("duration - entry")
    ).all()
    with pytest.raises(ValueError, match="before claims_start"):
        from_claims(sales, claims, freeze_date="2024-06-30", claims_start="2024-01-01")
