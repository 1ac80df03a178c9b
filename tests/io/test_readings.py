"""Readings joined to a table, against a day-by-day account, and in the estimators."""

import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skrel import HierWeibull, PropHazards
from skrel.exceptions import DataWarning
from skrel.io import from_claims, join_readings

START = pd.Timestamp("2024-01-01")
SIGNALS = ["a", "b"]
pytestmark = pytest.mark.filterwarnings("ignore:Not every reading|The readings have no")


def on(days):
    return START + pd.to_timedelta(days, unit="D")


@st.composite
def histories(draw):
    """Rows in whole days, with gaps, repeats, and failures that are exact or in intervals."""
    rows = []
    for unit in range(draw(st.integers(1, 3))):
        day = draw(st.integers(0, 4))
        for _ in range(draw(st.integers(1, 3))):
            end = day + draw(st.integers(1, 5))
            failed = draw(st.booleans())
            opens = draw(st.integers(day, end)) if failed else end
            rows.append((f"u{unit}", day, opens, end, failed))
            day = end + draw(st.sampled_from([0, 0, 2]))
    return pd.DataFrame(rows, columns=["unit", "start", "opens", "end", "failed"])


def table_of(history, pace=1.0):
    return pd.DataFrame(
        {
            "unit": history["unit"],
            "entry": 10 + pace * history["start"],
            "lower": 10 + pace * history["opens"],
            "upper": (10 + pace * history["end"]).where(history["failed"]),
            "entry_date": on(history["start"]),
            "exit_date": on(history["end"]),
        }
    )


VALUE = st.sampled_from([np.nan, 0.0, 0.0, 1.0, 2.0])
READINGS = st.lists(
    st.tuples(
        st.sampled_from(["u0", "u0", "u1", "u2"]),
        st.integers(-2, 16),
        st.sampled_from([0, 0, 9, 23]),
        VALUE,
        VALUE,
    ),
    max_size=30,
)


def frame_of(lines):
    frame = pd.DataFrame(lines, columns=["unit", "day", "hour", *SIGNALS])
    return frame.assign(date=on(frame.pop("day") + frame.pop("hour") / 24).dt.round("h"))


def known(lines, unit, day):
    """Each signal by the end of a day, or -1: of the latest values, the largest."""
    mine = [line for line in lines if line[0] == unit and line[1] <= day]
    read = [[(*line[1:3], line[k]) for line in mine if not np.isnan(line[k])] for k in (3, 4)]
    return [max(values, default=[-1])[-1] for values in read]


@settings(max_examples=80, deadline=None, derandomize=True)
@given(histories(), READINGS, st.sampled_from([1.0, 24.0, 1 / 7]))
def test_each_day_at_risk_has_what_was_known_the_day_before(history, lines, pace):
    table = table_of(history, pace)
    joined = join_readings(table.iloc[::-1], frame_of(lines)).fillna(dict.fromkeys(SIGNALS, -1))
    start, end = ((joined[c] - START).dt.days for c in ("entry_date", "exit_date"))
    np.testing.assert_allclose(joined["entry"], 10 + pace * start)
    np.testing.assert_allclose(joined["upper"].fillna(joined["lower"]), 10 + pace * end)
    assert (end - start).sum() == (history["end"] - history["start"]).sum()
    failures = [t.dropna(subset="upper").sort_values(["unit", "upper"]) for t in (joined, table)]
    np.testing.assert_array_equal(*(t[["unit", "lower", "upper"]] for t in failures))

    episodes = 0
    for row in history.itertuples():
        goes_on = not row.failed and row.end == history[history["unit"] == row.unit]["end"].max()
        before = None
        for day in range(row.start + 1, row.end + 1 + goes_on):
            expected = known(lines, row.unit, min(day - 1, row.opens))
            mine = joined[(joined["unit"] == row.unit) & (start < day)]
            assert mine[SIGNALS].iloc[-1].tolist() == expected
            episodes += expected != before
            before = expected
    assert len(joined) == episodes

    counts = Counter(joined.attrs["readings"])
    exits = history.groupby("unit")["end"].max()
    assert counts.total() == len(lines)
    assert min(counts.values()) >= 0
    assert counts["no such unit"] == sum(line[0] not in exits for line in lines)
    assert counts["after exit"] == sum(line[1] > exits.get(line[0], 99) for line in lines)


@pytest.fixture(scope="module")
def fleet():
    """Simulated units in hours, whose hazard is five times as high once ``a`` is 1."""
    rng = np.random.default_rng(0)
    size = 1500
    start, onset = rng.integers(0, 100, size), rng.integers(1, 500, size)
    budget = rng.exponential(1000, size)
    life = np.ceil(np.where(budget < onset, budget, onset + (budget - onset) / 5))
    days = np.minimum(life, 400 - start)
    table = pd.DataFrame(
        {
            "unit": np.arange(size),
            "duration": 24 * days,
            "event": (life == days).astype(int),
            "entry_date": on(start),
            "exit_date": on(start + days),
        }
    )
    first = pd.DataFrame({"unit": table["unit"], "date": on(start), "a": 0})
    turned = first.assign(date=on(start + onset), a=1)[onset <= days]
    return table, pd.concat([first, turned])


def test_a_reading_of_the_failures_day_or_later_does_not_leak_in(fleet):
    table, readings = fleet
    failed = table[table["event"] == 1]
    table = table.assign(exit_date=table["exit_date"] + table["event"] * pd.Timedelta(hours=15))
    telltale = pd.concat(
        pd.DataFrame({"unit": failed["unit"], "date": failed["exit_date"] + later, "a": 99})
        for later in pd.to_timedelta([0, 9, 20, 30], unit="h")
    )
    pd.testing.assert_frame_equal(
        join_readings(table, pd.concat([telltale, readings])), join_readings(table, readings)
    )


def test_an_earlier_freeze_is_the_same_as_joining_the_earlier_readings(fleet):
    table, readings = fleet
    freeze = on(250)
    later = table["exit_date"] > freeze
    earlier = table.assign(
        duration=table["duration"].mask(later, (freeze - table["entry_date"]).dt.days * 24),
        event=table["event"].mask(later, 0),
        exit_date=table["exit_date"].clip(upper=freeze),
    )
    model = PropHazards(covariates="a", time_unit="hour", freeze_date=freeze)
    whole = model._read(join_readings(table, readings))
    part = model._read(join_readings(earlier, readings[readings["date"] <= freeze]))
    for name in "unit", "entry", "lower", "upper", "day", "in_service":
        np.testing.assert_allclose(getattr(whole.rows.table, name), getattr(part.rows.table, name))
    fleets = [each.in_service().reset_index(drop=True) for each in (whole, part)]
    pd.testing.assert_frame_equal(*fleets, check_dtype=False)
    assert (fleets[0]["entry_date"] == freeze).any()


def test_cutting_leaves_a_model_of_age_alone_as_it_was(fleet):
    model = HierWeibull(time_unit="hour", drift=False, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        whole, cut = (model.fit(t).posterior_ for t in (fleet[0], join_readings(*fleet)))
    for name, draws in whole.items():
        # Thousands of effective draws put the mean within a twentieth of a standard deviation.
        assert cut[name].mean() == pytest.approx(draws.mean(), abs=0.1 * draws.std())
        assert cut[name].std() == pytest.approx(draws.std(), rel=0.1)


def test_the_episodes_give_the_signals_true_effect(fleet):
    joined = join_readings(*fleet)
    totals = joined.assign(hours=joined["duration"] - joined["entry"]).groupby("a")
    rates = totals["event"].sum() / totals["hours"].sum()
    error = np.sqrt((1 / totals["event"].sum()).sum())
    assert np.log(rates[1] / rates[0]) == pytest.approx(np.log(5), abs=3 * error)


def test_what_tells_of_a_claim_stays_with_it():
    sales = pd.DataFrame({"unit": ["007", "008"], "start_date": START, "plant": ["N", "S"]})
    claims = pd.DataFrame({"unit": "007", "failure_date": on([10, 10, 20]), "mode": list("xyx")})
    claims = claims.assign(cost=[5, 6, 7], usage=[100, 100, 200], report_date=on([12, 13, 25]))
    table = from_claims(sales, claims, freeze_date=on(28), repeats=True, time_unit="week")
    readings = pd.DataFrame({"id": 7, "when": on([0, 7, 10, 28]), "a": range(4), "note": "text"})
    joined = join_readings(table, readings, signals="a", reading_unit_col="id", date_col="when")
    assert (7 * joined["duration"]).round().tolist() == [7, 10, 10, 20, 28, 28, 28]
    assert joined["a"].fillna(-1).tolist() == [0, 1, 1, 2, 2, 3, -1]
    assert joined["in_service"].tolist() == [False] * 5 + [True] * 2
    assert joined["plant"].tolist() == list("NNNNNNS")
    details = ["mode", "cost", "usage", "report_date"]
    assert joined.loc[joined["event"] == 0, details].isna().all(axis=None)
    np.testing.assert_array_equal(*(t.loc[t["event"] == 1, details] for t in (joined, table)))
    assert joined.attrs["claims"] == table.attrs["claims"]


TABLE = pd.DataFrame(
    {"unit": ["a1", "A1", "b"], "duration": 9, "event": [0, 0, 1], "entry_date": START}
).assign(exit_date=on(9))


def test_every_reading_is_accounted_for():
    lines = [
        *[("b", -3, 4), ("b", 1, 4), (" B", 2, 5), ("b", 2, 5), ("b", 3, 7), ("b", 3, 6)],
        *[("b", 9, 8), ("b", 10, 9), ("a1 ", 1, 1), ("c", 1, 1), (None, 1, 1)],
    ]
    readings = pd.DataFrame([(u, on(d), a) for u, d, a in lines], columns=["unit", "date", "a"])
    with pytest.warns(DataWarning, match="11 in all.*such as 'c'.*could be 'a1 '.*the largest"):
        joined = join_readings(TABLE, readings)
    assert joined["a"].dropna().tolist() == [4, 5, 7]
    assert joined.attrs["readings"] == {
        **{"used": 2, "unchanged": 1, "too late": 1, "duplicated": 1, "conflicting": 1},
        **{"no such unit": 2, "ambiguous unit": 1, "before entry": 1, "after exit": 1},
    }


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("without", [[], ["entry_date"], ["exit_date"]])
@pytest.mark.parametrize("week", [1.0, pd.Timedelta(weeks=1)])
def test_one_date_will_do_and_readings_go_by_the_clock_on_the_wall(without, week):
    table = TABLE.assign(duration=2 * week, exit_date=on(14)).drop(columns=without)
    dates = on([0, 1, 7.95, 14]).tz_localize("America/Denver")
    readings = pd.DataFrame({"unit": "b", "date": dates, "a": [0, 0, 1, 2]})
    joined = join_readings(table, readings, time_unit="week").iloc[2:]
    assert joined[["entry", "duration", "event", "a"]].to_numpy().tolist() == [
        [0 * week, week, 0, 0],
        [week, 2 * week, 1, 1],
    ]


ONE = pd.DataFrame({"unit": ["b"], "date": START, "a": 1})


@pytest.mark.parametrize(
    ("table", "readings", "message"),
    [
        (TABLE.drop(columns="unit"), ONE, "unit_col names the column 'unit'"),
        (TABLE.drop(columns=["entry_date", "exit_date"]), ONE, "needs 'entry_date' or"),
        (TABLE.drop(columns="exit_date"), ONE, "time_unit="),
        (TABLE.assign(a=0), ONE, "'a', which the table has too"),
        (TABLE, ONE.assign(count=3), "'count'.*standard column"),
        (TABLE, ONE.drop(columns="a"), "no signal"),
        (TABLE, ONE.rename(columns={"date": "dates"}), "date_col.*Did you mean 'dates'"),
        (TABLE, ONE.assign(date=None), "'date' is missing in 1 row"),
        (TABLE, ONE.assign(date="03/04/2024"), "not a year-month-day date"),
        (TABLE, ONE.assign(a="bad"), "'a' is not a number.*signals="),
        (TABLE, ONE.assign(a=np.inf), "'a' is infinite"),
    ],
)
def test_bad_input_is_named(table, readings, message):
    with pytest.raises(ValueError, match=message):
        join_readings(table, readings)
