"""Reading the standard table: what is refused, and what means the same."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import known

from skrel import CumulativeDamage, HierGLFP, HierWeibull, PropHazards
from skrel.data._columns import as_frame
from skrel.fitted import _warnings

ESTIMATORS = [HierWeibull, HierGLFP, CumulativeDamage, PropHazards]
CLEAN = pd.DataFrame(
    {
        "duration": [5.0, 3.0, 8.0, 2.0],
        "event": [1, 0, 0, 1],
        "count": [1, 4, 9, 2],
        "group": list("abab"),
    }
)
DATED = pd.DataFrame(
    {
        "duration": [100.0, 300.0, 365.0, 30.0, 20.0],
        "event": [1, 1, 0, 0, 0],
        "entry_date": ["2021-01-01", "2021-01-01", "2021-01-01", "2021-01-01", "2021-12-12"],
        "in_service": [None, None, True, False, True],
    }
)


def forecast(table, **options):
    model = known(HierWeibull(**options), table, quantile=2.0, sigma=0.7)
    return model.predict_interval([1, 2], by="group" if len(model.groups_) > 1 else None)[
        ["at_risk", "mean"]
    ], model.score(table)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"duration": [5, -1, 8, 2]},
            r"'duration' is negative in 1 row \(index 1; found -1\)\. If it came from dates",
        ),
        (
            {"duration": [5, np.nan, None, 2]},
            r"'duration' is missing in 2 rows \(index 1, 2\)\. Fill in",
        ),
        ({"duration": [5, np.inf, 8, 2]}, "'duration' is infinite"),
        ({"duration": ["5", "3 h", "8", "2"]}, "'duration' is not a number.*'3 h'"),
        ({"duration": [0, 3, 8, 2]}, r"failure at age 0.*index 0.*interval"),
        ({"entry": [0, 0, 0, 2]}, r"at its entry age.*index 3.*interval"),
        ({"entry": [0, 4, 0, 0]}, "'duration' is below the entry age"),
        ({"duration": pd.to_timedelta([5, 3, 8, 2], unit="D")}, "time_unit='day'"),
        ({"duration": pd.to_datetime(["2020-01-01"] * 4)}, "holds dates"),
        ({"count": [1, 2.5, -1, 1]}, "'count' is missing, negative or fractional in 2 rows"),
        ({"event": [2, 1, 1, 2]}, "'event' has an unknown code.*1/2"),
        ({"event": ["F", "S", "broke", "F"]}, "'event' has an unknown code.*'broke'"),
        ({"event": [1, None, 0, 1]}, "'event' is missing"),
        ({"group": ["a", None, "a", "b"]}, "'group' is missing"),
        ({"in_service": [None, None, True, None]}, r"'in_service' is missing in 1 row \(index 1\)"),
        ({"lower": 1.0, "upper": 2.0}, "both 'duration' and 'lower'"),
        ({"count": 0}, "nothing to fit"),
        ({"unit": [1, 2, 2, 3], "count": 1, "group": "a"}, "unit 2 has overlapping episodes"),
        (
            {"unit": [1, 2, 2, 3], "count": 1, "group": "a", "entry": [0, 0, 4, 0]},
            "unit 2 has a gap",
        ),
        (
            {"unit": [1, 2, 1, 3], "count": 1, "entry": [0, 0, 5, 0]},
            "unit 1 has an episode after its failure",
        ),
        (
            {"unit": [1, 2, 2, 3], "count": 1, "entry": [0, 0, 3, 0]},
            "unit 2 has a group that changes",
        ),
    ],
)
def test_bad_values_are_refused_by_column_row_and_remedy(estimator, change, message):
    with pytest.raises(ValueError, match=message):
        estimator().fit(CLEAN.assign(**change))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (pd.DataFrame({"lower": [3.0], "upper": [2.0]}), {}, "'lower' is above 'upper'.*Swap"),
        (CLEAN, {"group_col": "grop"}, "group_col names the column 'grop'.*Did you mean 'group'"),
        (CLEAN.drop(columns="event"), {}, "no 'event' column"),
        (CLEAN.rename(columns={"count": "remainder__count"}), {}, "verbose_feature_names_out"),
        (CLEAN.assign(duration=-1.0).set_axis([7, 7, 7, 7]), {}, "position 0, 1, 2, 3"),
        (CLEAN, {"distribution": "gamma"}, "distribution must be one of"),
        (CLEAN, {"quantile": 5}, "quantile must be a number between 0 and 1"),
        (CLEAN, {"sigma_prior": (2, 1)}, "sigma_prior: .*lower < upper"),
        (CLEAN, {"sigma_prior": (1, 2), "shape_prior": (1, 2)}, "not both"),
        (CLEAN, {"sigma_spread_prior": (1, 2)}, "must be a HalfT"),
        (CLEAN, {"num_samples": 0}, "num_samples must be a whole number"),
        (CLEAN, {"num_samples": 10**9}, "over skrel's limit"),
        (CLEAN, {"freeze_date": "2020-01-01"}, "time_unit"),
        (CLEAN, {"drift": True}, "need dates"),
        (
            DATED.drop(columns="in_service"),
            {"time_unit": "day"},
            "before the freeze date.*index 3.*in_service",
        ),
        (DATED.assign(entry_date="03/04/2021"), {"time_unit": "day"}, "not a year-month-day date"),
        (
            DATED.assign(exit_date="2020-01-01"),
            {"time_unit": "day"},
            "'exit_date' is before 'entry_date'",
        ),
        (
            pd.DataFrame({"duration": 1.0, "event": 1, "group": range(20_001)}),
            {},
            "20,001 groups is over",
        ),
    ],
)
def test_bad_tables_and_arguments_are_refused(table, options, message):
    with pytest.raises(ValueError, match=message):
        HierWeibull(**options).fit(table)


def test_an_array_is_refused():
    with pytest.raises(TypeError, match="named columns"):
        HierWeibull().fit(np.ones((4, 2)))


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (CLEAN.convert_dtypes(), {}),
        (CLEAN.convert_dtypes(dtype_backend="pyarrow"), {}),
        (CLEAN.astype("category"), {}),
        (CLEAN.astype({"event": bool, "duration": "float32"}), {}),
        (CLEAN.astype(str), {}),
        (CLEAN.astype(object).set_axis([3, 3, 1, 1]), {}),
        (CLEAN.assign(event=[" Yes", "no", "NO", "yes"]), {}),
        (CLEAN.assign(event=list("FSSF")), {}),
        (CLEAN.assign(event=["failed", "suspended", "Censored", "Failed"]), {}),
        (
            CLEAN.assign(duration=pd.to_timedelta(CLEAN["duration"], unit="h")),
            {"time_unit": "hour"},
        ),
        (
            CLEAN.drop(columns=["duration", "event"]).assign(
                lower=[5, 3, 8, 2], upper=[5, np.inf, None, 2]
            ),
            {},
        ),
        (
            CLEAN.rename(columns={"duration": "age"}).assign(entry=99),
            {"duration_col": "age", "entry_col": False},
        ),
        (CLEAN.loc[CLEAN.index.repeat(CLEAN["count"])].drop(columns="count"), {}),
        (pl.DataFrame(CLEAN.to_dict("list")), {}),
        (
            pl.DataFrame(CLEAN.to_dict("list"))
            .with_columns(pl.col("group").cast(pl.Categorical))
            .lazy(),
            {},
        ),
        (pa.table(CLEAN.to_dict("list")), {}),
    ],
)
def test_other_spellings_give_the_same_result(table, options):
    frame = as_frame(table)
    before, (result, score), (expected, expected_score) = (
        frame.copy(),
        forecast(frame, **options),
        forecast(CLEAN),
    )
    pd.testing.assert_frame_equal(result, expected)
    assert score == pytest.approx(expected_score)
    pd.testing.assert_frame_equal(frame, before)


def test_episodes_multiply_to_the_whole_life():
    split = pd.DataFrame(
        {"unit": list("qpp"), "entry": [0, 2, 0], "duration": [4.0, 5.0, 2.0], "event": [0, 1, 0]}
    )
    whole = pd.DataFrame({"duration": [4.0, 5.0], "event": [0, 1]})
    pd.testing.assert_frame_equal(forecast(split)[0], forecast(whole)[0])
    assert forecast(split)[1] == pytest.approx(forecast(whole)[1])


def test_a_failure_after_the_freeze_date_is_a_survivor_then():
    model = known(
        HierWeibull(time_unit="day", freeze_date="2021-07-20"), DATED, quantile=99, sigma=1
    )
    assert model.fleet_[["duration", "event"]].to_numpy().tolist() == [[200, 0], [200, 0]]
    assert model.predict_interval(1)["at_risk"][0] == 2
    assert "1 rows begin later" in str(model)


def test_age_runs_linearly_between_dates_that_disagree_with_it():
    table = pd.DataFrame(
        {
            "entry": 10.0,
            "duration": [60.0],
            "event": 1,
            "entry_date": "2021-01-01",
            "exit_date": "2021-04-11",
        }
    )
    model = known(
        HierWeibull(time_unit="day", freeze_date="2021-01-21"), table, quantile=99, sigma=1
    )
    assert model.fleet_["duration"].tolist() == [20]


def test_a_survivor_still_in_service_has_aged_since_it_was_seen():
    table = DATED.assign(in_service=True)
    model = known(HierWeibull(time_unit="day"), table, quantile=99, sigma=0.5)
    chances = model.predict_failure_probability(table, horizon=30)
    assert chances[3] == pytest.approx(chances[2])


def test_horizons_as_dates_spans_offsets_and_periods():
    model = known(HierWeibull(time_unit="day"), DATED, quantile=99, sigma=0.5)
    assert model.freeze_date_ == pd.Timestamp("2022-01-01")
    expected = model.predict_interval(30)["mean"][0]
    for horizon in [
        "2022-01-31",
        pd.Timedelta(days=30),
        np.timedelta64(720, "h"),
        pd.offsets.MonthEnd(),
        pd.Period("2022-01"),
    ]:
        assert model.predict_interval(horizon)["mean"][0] == pytest.approx(expected)
    with pytest.raises(ValueError, match=r"time from now \(2022-01-01"):
        model.predict_interval("2021-06-01")
    with pytest.raises(ValueError, match="needs a model with time_unit"):
        known(HierWeibull(), CLEAN, quantile=2, sigma=1).predict_interval("2022-01-31")


def test_a_group_label_of_another_type_is_not_taken_for_a_new_group():
    model = known(HierWeibull(), CLEAN.assign(group=[1, 2, 1, 2]), quantile=2, sigma=1)
    with pytest.raises(ValueError, match="mixes up text and numbers"):
        model.predict_interval(1, CLEAN.assign(group=list("1212")))


def test_a_group_label_in_another_case_is_not_taken_for_a_new_group():
    model = known(HierWeibull(), CLEAN, quantile=2, sigma=1)
    with pytest.raises(ValueError, match="'group' spells a fitted group in another way"):
        model.predict_interval(1, CLEAN.assign(group=["a", "B", "a ", "b"]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["2023"], "has no day"),
        (["2023-12"], "has no day"),
        (["12 months"], r"DateOffset\(months=12\)"),
        ([np.timedelta64(12, "M")], r"DateOffset\(months=12\)"),
        ([DATED], "Pass a table as X="),
        ([DATED, 3], "in that order"),
        ([3, "fleet.csv"], "read_table"),
    ],
)
def test_a_mistaken_horizon_or_fleet_gets_its_own_remedy(arguments, message):
    model = known(HierWeibull(time_unit="day"), DATED, quantile=200, sigma=1)
    with pytest.raises((TypeError, ValueError), match=message):
        model.predict_interval(*arguments)


def test_ages_that_do_not_keep_pace_with_their_dates_give_a_warning():
    dates = {"entry_date": "2021-01-01", "exit_date": ["2021-02-01", "2021-03-01", "2022-01-01"]}
    days = pd.DataFrame({"duration": [31, 59, 365], "event": [1, 1, 0], **dates})

    def table_warnings(table, time_unit):
        setup = HierWeibull(time_unit=time_unit)._read(table)
        return [message for message, _ in _warnings.table_warnings(setup)]

    assert "aged 30.4 times as fast" in table_warnings(days, "month")[0]
    assert "aged 0.0417 times as fast" in table_warnings(days, "hour")[0]
    assert table_warnings(days, "day") == table_warnings(days.assign(use_rate=1 / 24), "hour") == []
    model = known(HierWeibull(time_unit="day"), days, quantile=200, sigma=1)
    with pytest.warns(UserWarning, match="aged 24 times as fast"):
        model.predict_interval(1, days.assign(duration=24 * days["duration"]))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_help_on_an_estimator_explains_the_shared_arguments(estimator):
    assert estimator.__doc__.count("\nfreeze_date : date") == 1


def test_too_large_a_forecast_is_refused_before_it_starts():
    model = known(HierWeibull(), CLEAN, quantile=2, sigma=1)
    fleet = pd.DataFrame({"duration": 1.0, "group": "a", "serial": range(3000)})
    with pytest.raises(ValueError, match=r"horizons x groups\) is over"):
        model.predict_interval(range(1000), fleet, by="serial")


@pytest.mark.parametrize("freeze_date", [None, "2022-01-01"])
@pytest.mark.parametrize(
    "dates",
    [
        {"joins": [0, 60], "entry_date": ["2021-01-01", "2022-03-02"]},
        {"joins": [0, 60], "exit_date": ["2022-01-01", "2020-01-01"]},
        {"joins": pd.to_datetime([None, "2022-03-02"]), "exit_date": ["2022-01-01", None]},
        {"entry_date": ["2021-01-01", "2022-03-02"]},
    ],
)
def test_a_dated_future_shipment_neither_vanishes_nor_moves_now(freeze_date, dates):
    model = known(
        HierWeibull(time_unit="day", freeze_date=freeze_date), DATED, quantile=99, sigma=0.5
    )
    fleet = pd.DataFrame({"duration": [365, 0], "count": [100, 1000]})
    expected = model.predict_interval(90, fleet.assign(joins=[0, 60]))
    pd.testing.assert_frame_equal(model.predict_interval(90, fleet.assign(**dates)), expected)


def test_survival_from_new_is_the_same_on_either_side_of_the_freeze_date():
    model = known(
        HierWeibull(time_unit="day", freeze_date="2022-01-01"), DATED, quantile=99, sigma=0.5
    )
    launches = pd.DataFrame({"entry_date": ["2019-01-01", "2023-01-01"]})
    np.testing.assert_allclose(model.predict_survival_function(launches, times=[99]), 0.95)


def test_dates_worked_out_from_ages_follow_the_use_rate_and_ignore_empty_rows():
    table = pd.DataFrame(
        {
            "duration": [730, 182.5, 9, 999],
            "event": [0, 0, 1, 0],
            "use_rate": [2, 0.5, 1, 1],
            "count": [1, 1, 1, 0],
            "entry_date": "2021-01-01",
        }
    )
    model = known(HierWeibull(time_unit="day"), table, quantile=99, sigma=0.5)
    assert model.freeze_date_ == pd.Timestamp("2022-01-01")
    undated = table.drop(columns="entry_date")[:2]
    pd.testing.assert_frame_equal(model.predict_interval(30), model.predict_interval(30, undated))


def test_a_fleet_must_have_the_columns_that_change_its_forecast():
    model = known(
        HierWeibull(time_unit="day", in_service_col="in_service"),
        DATED.assign(entry=5.0),
        quantile=99,
        sigma=0.5,
    )
    with pytest.raises(ValueError, match="date at the age 'entry', which the fleet lacks"):
        model.predict_interval(1, DATED)
    with pytest.raises(ValueError, match="in_service_col names the column"):
        model.predict_interval(1, CLEAN)


def test_a_freeze_date_inside_an_inspection_interval_is_doubted():
    table = pd.DataFrame(
        {
            "lower": [0, 0, 365],
            "upper": [10, 365, None],
            "count": [5, 50, 50],
            "entry_date": "2021-01-01",
        }
    )
    setup = HierWeibull(time_unit="day", freeze_date="2021-12-01")._read(table)
    assert [doubt[:30] for doubt, _ in _warnings.table_warnings(setup)] == [
        "50 failures lie in intervals t"
    ]


def test_a_category_first_seen_after_the_freeze_date_is_no_part_of_the_model():
    estimator = PropHazards(covariates=["kind"], time_unit="day", freeze_date="2021-07-20")
    model = known(estimator, DATED.assign(kind=list("ababc")), quantile=99, sigma=1, coef=0.1)
    assert model.covariate_names_ == ["kind[b]"]
    assert model.predict_interval(1)["at_risk"][0] == 2
