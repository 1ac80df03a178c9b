"""Credits netted against their claims, and dummy readings left out."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skrel.data._columns import Layout
from skrel.data._table import read_rows, usage_warnings
from skrel.data._usage import dummy_readings
from skrel.exceptions import DataWarning
from skrel.io import from_claims

ORIGIN = pd.Timestamp("2023-01-01")
NO_CLAIM = "credit without a claim"


def on(days):
    return ORIGIN + pd.to_timedelta(days, "D")


def join(day, cost, unit=0, **columns):
    sales = pd.DataFrame({"unit": range(3), "start_date": ORIGIN})
    claims = pd.DataFrame({"unit": unit, "failure_date": on(day), "cost": cost, **columns})
    options = {"age_limit": 50, "repeats": True, "return_claims": True}
    return from_claims(sales, claims, freeze_date=on(100), **options)


@pytest.mark.parametrize(
    ("day", "cost", "columns", "status", "net"),
    [
        ([5, 5, 5], [90, -90, 90], {}, ["reversed", "reversed", "used"], [90]),
        ([5, 9, 20], [90, 200, -90], {}, ["reversed", "used", "reversed"], [200]),
        ([5, 9, 20], [90, 20, -30], {}, ["used", "used", "credit"], [60, 20]),
        ([5, 9, 20], [90, -30, 30], {}, ["used", "credit", "used"], [60, 30]),
        ([5, 6, 7], [0.3, -0.1, -0.2], {}, ["reversed"] * 3, []),
        ([5, 5, 7], [80, 20, -100], {}, ["reversed"] * 3, []),
        ([5, 6, 7], ["90", "(20)", "9.5-"], {}, ["used", "credit", "credit"], [60.5]),
        ([5, 9], [90, -91], {}, ["used", NO_CLAIM], [90]),
        ([5, 9], [90, -9], {"unit": [0, 1]}, ["used", NO_CLAIM], [90]),
        ([5, 6, 9], [90, 70, -9], {"mode": list("aba")}, ["used", "used", "credit"], [81, 70]),
        ([5, 9, 9], [90, -9, -9], {}, ["used", "credit", "duplicated"], [81]),
        ([5, 9, 9, 9], [90, 9, -9, -9], {}, ["used", "reversed", "reversed", "duplicated"], [90]),
        ([5, 60, 61], [90, 50, -9], {}, ["used", "out of cover", "out of cover"], [90]),
        ([5, 5], [90, -90], {"report_date": on([6, 101])}, ["used", "after the freeze"], [90]),
    ],
)
def test_a_credit_is_netted_against_its_claim(day, cost, columns, status, net):
    table, claims = join(day, cost, **columns)
    assert claims["status"].tolist() == status
    assert table["cost"].dropna().tolist() == net
    for name in ("credit", "reversed", NO_CLAIM):
        assert (name in table.attrs["claims"]) == (name in status)


LINE = st.tuples(st.integers(0, 2), st.integers(1, 4), st.sampled_from([-30, -10, 10, 20, 30]))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(LINE, max_size=12))
def test_the_cost_ties_to_the_file(lines):
    unit, day, cost = np.array([(0, 1, 20), *lines]).T
    table, claims = join(day, 1.01 * cost, unit)
    by_status = claims.groupby("status")["cost"].sum()
    counted = by_status.get("used", 0) + by_status.get("credit", 0)
    assert table["cost"].sum() == pytest.approx(counted, abs=1e-4)
    assert by_status.get("reversed", 0) == pytest.approx(0, abs=1e-4)
    assert (table["cost"].dropna() > 0).all()


def readings(n, rates, seed=0):
    rng = np.random.default_rng(seed)
    age = np.ceil(700 * rng.random(n) ** 2)
    rate = rng.uniform(0, 80, n) if rates == "uniform" else rng.lognormal(3.7, rates, n)
    return np.ceil(age * rate), age, rng


@pytest.mark.parametrize("rates", [0.05, 0.5, 1.0, "uniform"])
@pytest.mark.parametrize("n", [30, 2000, 50_000])
def test_real_readings_raise_no_alarm_however_they_are_rounded(n, rates):
    usage, age, rng = readings(n, rates)
    for step in (1, 10, 100, 500, 1000, 1609.344):
        for rounded in (np.ceil(usage / step) * step, np.round(usage / step) * step):
            assert not dummy_readings(rounded, age).any()
            assert not dummy_readings(rounded / step, age).any()
            if step < 1600:
                assert not dummy_readings(np.where(rng.random(n) < 0.3, rounded, usage), age).any()


@pytest.mark.parametrize("rates", [0.5, 1.0, "uniform"])
@pytest.mark.parametrize("dummies", [[1], [10], [9999], [12345], [99_999], [1, 2, 9999, 999_999]])
@pytest.mark.parametrize("share", [0.02, 0.2])
def test_dummies_are_found(dummies, share, rates):
    usage, age, rng = readings(2000, rates)
    usage = np.where(rng.random(2000) < share * len(dummies), rng.choice(dummies, 2000), usage)
    assert (dummy_readings(usage, age) == np.isin(usage, dummies)).all()


def test_a_dummy_is_tallied_and_puts_no_claim_out_of_cover():
    usage, age, _ = readings(300, 0.3)
    sales = pd.DataFrame({"unit": range(600), "start_date": ORIGIN, "usage": np.nan})
    sales.loc[300:, "usage"] = np.append([1] * 20, np.round(usage / age * 700)[20:])
    usage[0] = 999_999
    claims = pd.DataFrame({"unit": range(300), "failure_date": on(age), "usage": usage})
    with pytest.warns(DataWarning, match=r"21 readings of usage are dummies \(1, 999999\)"):
        table = from_claims(sales, claims, freeze_date=on(700), usage_limit=90_000)
    assert table.attrs["dummy_readings"] == {"claims": 1, "sales": 20}
    assert table["event"].sum() == 300
    assert table.index[table["usage"].isna()].tolist() == [0, *range(300, 320)]


def test_a_standard_table_loses_its_dummies_and_its_first_days_readings():
    usage, age, _ = readings(300, 0.3)
    usage[:9] = 999_999
    table = pd.DataFrame({"duration": age, "event": 1, "usage": usage, "usage_limit": 90_000})
    layout = Layout({}, 1.0, usage=True)
    expected = np.where((usage == 999_999) | (age == 1), 0, usage / age)
    np.testing.assert_allclose(read_rows(table, layout).rate, expected)
    assert "9 readings of usage are dummies (999999)" in usage_warnings(table, layout)[0]
    assert not usage_warnings(table.assign(usage=table["usage"].iloc[9:]), layout)
