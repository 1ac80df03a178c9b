"""Sales and claims that are dated only by month."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import slow
from hypothesis import given, settings
from hypothesis import strategies as st

import skrel
from skrel import CompetingRisks, HierWeibull, Repairable
from skrel.data._columns import Layout
from skrel.data._failure_days import failure_days
from skrel.data._risk_set import read_as_of_now
from skrel.exceptions import DataWarning
from skrel.fitted._record import record_of
from skrel.io import from_claims

ORIGIN, FREEZE = pd.Timestamp("2023-01-01"), "2024-12-31"
QUICK = {"time_unit": "day", "random_state": 0}


def on(days):
    return pd.Series(ORIGIN + pd.to_timedelta(np.floor(days), "D"))


def in_months(table, *columns):
    return table.assign(**{name: table[name].dt.strftime("%Y-%m") for name in columns})


def join(sales, claims, freeze=FREEZE, **options):
    return from_claims(sales, claims, freeze_date=freeze, return_claims=True, **options)[0]


def one_unit(sold, failed, **claims):
    sales = pd.DataFrame({"unit": [0], "start_date": [sold]})
    return sales, pd.DataFrame({"unit": 0, "failure_date": failed, **claims})


def simulated(n=20_000, shape=1.0, scale=4000, most=1, delay=0.0, on_usage=False):
    """Two years of sales with all their failures, whether in cover or not."""
    rng = np.random.default_rng(0)
    sold, rate = rng.uniform(0, 731, n), rng.lognormal(3.7, 0.5, n)
    ages = scale * rng.exponential(size=(n, most)).cumsum(axis=1) ** (1 / shape)
    ages *= 40 / rate[:, None] if on_usage else 1
    unit, nth = np.nonzero(sold[:, None] + ages < 731)
    failed = sold[unit] + ages[unit, nth]
    claims = pd.DataFrame({"unit": unit, "failure_date": on(failed), "nth": nth})
    if on_usage:
        claims["usage"] = np.ceil(ages[unit, nth] * rate[unit])
    if delay:
        claims["report_date"] = on(failed + rng.gamma(2, delay / 2, len(unit)))
    return pd.DataFrame({"unit": range(n), "start_date": on(sold)}), claims


@pytest.mark.parametrize(
    "write",
    [
        *(
            lambda d, form=form: d.dt.strftime(form)
            for form in ("%Y-%m", "%b %Y", "%m/%Y", "%b-%y")
        ),
        lambda d: d.dt.strftime("%Y%m").astype(int),
        lambda d: d.dt.to_period("M"),
        lambda d: d.dt.to_period("M").dt.start_time,
        lambda d: d + pd.offsets.MonthEnd(0),
        lambda d: d.dt.strftime("%m.%Y"),
        lambda d: d.dt.strftime("%Y.%m"),
    ],
)
def test_a_month_is_the_same_however_it_is_written(write, tmp_path):
    sales, claims = simulated(600)
    expected = join(in_months(sales, "start_date"), in_months(claims, "failure_date"))
    assert (expected["lower"] < expected["upper"]).sum() == len(claims)
    sales["start_date"] = write(sales["start_date"])
    claims["failure_date"] = write(claims["failure_date"])
    pd.testing.assert_frame_equal(join(sales, claims), expected)
    sales.to_csv(tmp_path / "sales.csv", index=False)
    claims.to_csv(tmp_path / "claims.csv", index=False)
    from_files = join(tmp_path / "sales.csv", tmp_path / "claims.csv")
    pd.testing.assert_frame_equal(from_files.iloc[:, 1:], expected.iloc[:, 1:])


def test_sales_that_alone_fall_on_the_first_are_taken_as_written():
    sales, claims = simulated(600)
    sales["start_date"] = sales["start_date"].dt.to_period("M").dt.start_time
    table = join(sales, claims)
    assert "lower" not in table
    assert (table["entry_date"] == sales["start_date"]).all()


@pytest.mark.parametrize(
    ("sold", "failed", "options", "ages"),
    [
        ("2024-01", "2024-01", {}, [0, 15]),
        ("2024-01", "2024-03", {}, [44, 75]),
        ("2024-01", "2024-03", {"age_limit": 60}, [44, 60]),
        ("2024-01", "2024-03", {"age_limit": 40}, [34, 40]),
        ("2024-01-10", "2024-01", {}, [0, 21]),
        ("2024-01-31", "2024-01", {}, [0, 0.5]),
        ("2024-01", "2024-03-10", {}, [54, 54]),
        ("2024-01", "2024-01-05", {}, [0, 4]),
        ("2024-01", "2024-03", {"freeze": "2024-03-10"}, [44, 54]),
        ("2024Q1", "2024Q2", {}, [45, 136]),
    ],
)
def test_a_failure_is_the_part_of_its_month_in_which_the_unit_was_covered(
    sold, failed, options, ages
):
    table = join(*one_unit(sold, [failed]), **options)
    assert table.loc[0, ["lower", "upper", "duration", "event"]].tolist() == [*ages, ages[1], 1]


def test_a_reading_is_of_the_middle_of_its_month_unless_the_unit_is_too_young():
    sales, claims = one_unit("2024-01", ["2024-02", "2024-06"], usage=[900, 6040])
    table = join(sales, claims, repeats=True, usage_limit=6100)
    np.testing.assert_allclose(table["usage"] / table["duration"], [np.nan, 6040 / 151, np.nan])


DAYS = st.integers(0, 100)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(DAYS, st.lists(st.tuples(DAYS, st.integers(0, 40)), max_size=4)),
        min_size=1,
        max_size=3,
    ),
    st.sets(st.sampled_from(["start_date", "failure_date", "report_date"]), min_size=1),
    st.integers(1, 120),
    st.booleans(),
)
def test_every_true_claim_counts_in_a_table_that_can_be_read(units, vague, limit, repeats):
    lines = [(k, s + a, s + a + d) for k, (s, c) in enumerate(units) for a, d in c if a <= limit]
    unit, failed, reported = np.array(lines, dtype=int).reshape(-1, 3).T
    sales = pd.DataFrame({"unit": range(len(units)), "start_date": on([s for s, _ in units])})
    claims = pd.DataFrame({"unit": unit, "failure_date": on(failed), "report_date": on(reported)})
    sales = in_months(sales, *vague & {"start_date"})
    claims = in_months(claims, *vague - {"start_date"}).reset_index()
    table = join(sales, claims, "2023-08-31", age_limit=limit, repeats=repeats)
    assert table["event"].sum() == (len(unit) if repeats else len(set(unit)))
    assert (table["duration"] <= limit).all()
    for freeze in ("2023-08-31", "2023-04-20"):
        day = float((pd.Timestamp(freeze) - pd.Timestamp(0)).days)
        layout = Layout({}, 1.0, day, report_col="report_date", repeats=repeats)
        read = read_as_of_now(table, layout)[0]
        assert read.failed.sum() == (table["report_date"] <= freeze).sum()
        assert (read.entry <= read.lower).all()
        assert (read.lower <= read.upper).all()
        assert (read.exit_day <= day).all()


@pytest.mark.parametrize("limit", [100, 365, 380])
@pytest.mark.parametrize("filtered", [False, True])
def test_as_many_claims_are_in_cover_as_with_their_days(limit, filtered):
    sales, claims = simulated(60_000, scale=2000)
    ages = (claims["failure_date"] - sales["start_date"][claims["unit"]].to_numpy()).dt.days
    claims = claims[ages <= limit] if filtered else claims
    table = join(in_months(sales, "start_date"), in_months(claims, "failure_date"), age_limit=limit)
    doubtful = 0 if filtered else (abs(ages - limit) < 31).sum()
    assert abs(table["event"].sum() - (ages <= limit).sum()) <= 4 * np.sqrt(doubtful / 4)


def test_a_freeze_within_a_month_whose_claims_go_on_is_noticed():
    sales, claims = simulated(3000)
    with pytest.warns(DataWarning, match="Freeze at a month's end: '2024-05-31' or.*'2024-06-30'"):
        join(sales, in_months(claims, "failure_date"), "2024-06-10")
    join(
        sales, in_months(claims.query("failure_date <= '2024-06-10'"), "failure_date"), "2024-06-10"
    )


def test_an_extract_that_starts_late_is_dated_from_the_first_of_its_month():
    sales, claims = simulated(5000)
    sales = in_months(sales, "start_date")
    claims = in_months(claims.query("failure_date >= '2024-03-01'"), "failure_date")
    with pytest.warns(DataWarning, match="claims_start='2024-03-01'"):
        join(sales, claims)
    assert join(sales, claims, claims_start="2024-03-01")["event"].sum() == len(claims)


def test_durations_that_disagree_with_the_intervals_need_a_choice():
    table = join(*one_unit("2024-01", ["2024-03"]))
    assert read_as_of_now(table, Layout({}))[0].lower.tolist() == [44]
    for changed in (table.assign(duration=60), table.assign(event=0)):
        with pytest.raises(ValueError, match="they disagree"):
            read_as_of_now(changed, Layout({}))


@pytest.mark.parametrize("means", [(3, 3), (3, 40)])
def test_imputed_days_give_each_groups_true_delay(means):
    rng = np.random.default_rng(0)
    failed, group = rng.integers(1, 721, 8000), rng.integers(0, 2, 8000)
    reported = failed + rng.geometric(1 / (1 + np.array(means)[group])) - 1.0
    closes = 30 * np.ceil(failed / 30)
    days = failure_days(closes - 30, closes, reported, group, np.ones(8000))
    assert ((closes - 30 < days) & (days <= np.minimum(closes, reported))).all()
    for k, mean in enumerate(means):
        # What tells of the delay is the number of reports that cross into a later month.
        error = mean / np.sqrt((reported > closes)[group == k].sum() / 2)
        assert abs((reported - days)[group == k].mean() - mean) < 3 * error


def test_parts_that_have_not_failed_and_the_attrs_are_kept(tmp_path):
    sales, claims = simulated(1500)
    parts = pd.CategoricalDtype(["seal", "pump", "belt"])
    claims["mode"] = pd.Categorical(np.where(claims["unit"] % 2, "pump", "seal"), dtype=parts)
    table = join(in_months(sales, "start_date"), in_months(claims, "failure_date"))
    assert table["mode"].dtype == parts
    assert table["mode"].dropna().tolist() == claims["mode"].tolist()
    assert json.loads(json.dumps(table.attrs)) == table.attrs
    assert (table.attrs["freeze_date"], table.attrs["time_unit"]) == (FREEZE, "day")
    model = CompetingRisks(HierWeibull(**QUICK)).fit(table)
    model.save(tmp_path / "model.skrel")
    loaded = skrel.load(tmp_path / "model.skrel")
    assert record_of(loaded).training.rows.frame.attrs == table.attrs
    forecast = model.predict_interval(90, by="mode")
    pd.testing.assert_frame_equal(loaded.predict_interval(90, loaded.fleet_, by="mode"), forecast)


@slow
@pytest.mark.parametrize(
    ("truth", "options"),
    [
        ({"shape": 2, "scale": 1000, "on_usage": True}, {"age_limit": 500, "usage_limit": 15_000}),
        ({"shape": 0.7, "scale": 9000, "delay": 5}, {}),
        ({"n": 6000, "scale": 1200, "most": 8}, {"repeats": True}),
    ],
)
def test_forecasts_are_as_with_the_full_dates(truth, options):
    sales, claims = simulated(**truth)
    delay = "report_date" if "delay" in truth else None
    forecasts = []
    for tables in (
        (sales, claims),
        (in_months(sales, "start_date"), in_months(claims, "failure_date")),
    ):
        model = HierWeibull(reporting_delay=delay, **QUICK)
        model = Repairable(model) if "repeats" in options else model
        model.fit(table := join(*tables, **options))
        repair = record_of(model).training.repair
        assert repair is None or (repair.follow_ups is None and not repair.renews)
        backlog = model.predict_interval(0, count="backlog")["mean"].item() if delay else 0.0
        forecasts.append((model.predict_interval(365)["mean"].item(), backlog))
    (year, backlog), by_month = forecasts
    assert by_month[0] == pytest.approx(year, rel=1.5 / np.sqrt(table["event"].sum()))
    assert by_month[1] == pytest.approx(backlog, abs=np.sqrt(backlog))
