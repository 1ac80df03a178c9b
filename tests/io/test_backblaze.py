"""The paper's section 5.2 on its own data, and the reader of the daily files."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from common import BACKBLAZE_PRIORS, WEEKS, drives
from helpers import real_data, real_path

from skrel import HierGLFP
from skrel.datasets import _backblaze, read_backblaze
from skrel.diagnostics import check_drift
from skrel.exceptions import DriftWarning
from skrel.io import join_readings
from skrel.model_selection import backtest


@pytest.fixture(scope="module")
def model():
    table = drives(real_path("backblaze_paper.csv.gz"))[0]
    with pytest.warns(DriftWarning):
        return HierGLFP(time_unit="hour", random_state=0, **BACKBLAZE_PRIORS).fit(table)


def test_the_fit_converges_on_the_reference_figures(model):
    assert model.converged_
    assert len(model.fleet_) == 62_575
    medians = {name: np.median(draws, axis=(0, 1)) for name, draws in model.posterior_.items()}
    assert np.log(medians["early_quantile"]) == pytest.approx(7.78, abs=0.1)
    reference = {
        "early_sigma": 1.35,
        "wearout_quantile_eta": 10.44,
        "wearout_quantile_tau": 0.77,
        "defective_eta": -2.98,
        "defective_tau": 1.73,
    }
    assert {name: medians[name] for name in reference} == pytest.approx(reference, abs=0.1)
    assert [medians["wearout_sigma_eta"], medians["wearout_sigma_tau"]] == pytest.approx(
        [0.73, 1.31], abs=0.25
    )
    fourteen = (
        medians["defective"][13],
        1 / medians["wearout_sigma"][13],
        medians["wearout_quantile"][13],
    )
    assert np.log(fourteen) == pytest.approx(np.log([0.061, 4.78, 18_380]), abs=0.1)


def test_b10_lives_lie_in_the_authors_intervals(model):
    authors, b10 = real_data("backblaze_models.csv"), model.life_quantile(0.1)["median"]
    assert b10.between(authors["b10_hours_q025"], authors["b10_hours_q975"]).all()


def test_models_6_and_23_are_forecast_as_in_the_paper(model):
    later = drives(real_path("backblaze_paper.csv.gz"))[1].query("group in (6, 23)")
    weeks = backtest(model, later, WEEKS, by="group").periods.groupby("group")
    assert (weeks["covered"].sum() >= 24).all()
    assert weeks["at_risk"].first()[6] > 4000 > 500 > weeks["at_risk"].last()[6]
    assert weeks["observed"].sum().sum() == later["event"].sum()


def test_the_check_recommends_drift(model):
    assert "drift=True" in str(check_drift(model))


DAYS = {
    "2015-01-01": [("A", 0, 100), ("007", 0, 5), ("C", 0, 900), ("E", 0, 50)],
    "2015-01-02": [("A", 1, 120), ("007", 0, 29), ("C", 0, 924), ("NA", 1, 3), ("E", 0, 74)],
    "2015-01-03": [("A", 0, 144), ("007", 0, 53), ("D", 0, None), ("E", 1, 2)],
    "2015-01-04": [("A", 1, 168), ("007", 0, 77), ("D", 0, 30)],
}


def daily(date):
    rows = pd.DataFrame(DAYS[date], columns=["serial_number", "failure", "smart_9_raw"]).assign(
        date=date, model="M 1"
    )
    return rows.assign(**{f"smart_{date[-1]}_normalized": 1}).to_csv(index=False)


@pytest.mark.parametrize("zipped", [False, True])
def test_daily_files_become_lifetimes(tmp_path, zipped, monkeypatch):
    monkeypatch.setattr(_backblaze, "_CHUNK_ROWS", 2)
    files = {f"{9 - k}/{date}.csv": daily(date) for k, date in enumerate(DAYS)} | {
        "__MACOSX/._2015-01-01.csv": "\0"
    }
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
        archive.extractall(tmp_path / "folder")
    table = read_backblaze(tmp_path / ("data.zip" if zipped else "folder")).set_index(
        "serial_number"
    )
    assert table[["entry", "duration", "event", "in_service", "age_estimated"]].T.to_dict(
        "list"
    ) == {
        "007": [5, 77, 0, True, False],
        "A": [100, 120, 1, False, False],
        "C": [900, 924, 0, False, False],
        "D": [6, 30, 0, True, True],
        "E": [50, 98, 1, False, True],
        "NA": [3, 4, 1, False, True],
    }
    assert table.loc["A", "exit_date"] == pd.Timestamp("2015-01-02")
    assert len(HierGLFP(group_col="model", time_unit="hour")._read(table).in_service()) == 2


def test_files_that_are_not_daily_records_are_named(tmp_path):
    with pytest.raises(ValueError, match="no daily drive records"):
        read_backblaze(tmp_path)
    (tmp_path / "notes.csv").write_text("a,b\n1,2\n")
    with pytest.raises(ValueError, match=r"notes\.csv: It lacks the columns"):
        read_backblaze(tmp_path)


def test_a_drive_without_hours_is_kept_and_reported(tmp_path):
    (tmp_path / "day.csv").write_text(daily("2015-01-03"), encoding="utf-16")
    with pytest.warns(UserWarning, match="'D' never reports"):
        assert read_backblaze(tmp_path)["duration"].isna().sum() == 1


def test_smart_values_are_kept_where_they_change(tmp_path):
    bad_sectors = {
        "2015-01-02": [0, 0, 8, 1, None],
        "2015-01-03": [7, 3, 0, 9],
        "2015-01-04": [7, 3, 2],
    }
    for k, date in enumerate(DAYS):
        rows = pd.read_csv(io.StringIO(daily(date)), dtype=str, keep_default_na=False)
        if date in bad_sectors:
            rows["smart_5_raw"] = bad_sectors[date]
        rows.to_csv(tmp_path / f"{9 - k}.csv", index=False)
    table, readings = read_backblaze(tmp_path, smart=[5])
    pd.testing.assert_frame_equal(table.drop(columns="unit"), read_backblaze(tmp_path))
    assert list(
        zip(readings["unit"], readings["date"].dt.day, readings["smart_5"], strict=True)
    ) == [
        *[("007", 2, 0), ("007", 3, 3), ("A", 2, 0), ("C", 2, 8), ("D", 3, 0), ("D", 4, 2)],
        *[("E", 3, 9), ("NA", 2, 1)],
    ]
    joined = join_readings(table, readings)
    drive = joined[joined["unit"] == "007"].fillna(-1)
    assert drive[["entry", "duration", "smart_5"]].to_numpy().tolist() == [
        [5, 29, -1],
        [29, 53, 0],
        [53, 77, 3],
    ]
    assert joined.loc[joined["event"] == 1, "smart_5"].isna().all()
    with pytest.warns(UserWarning, match="No drive reports 'smart_55'"):
        read_backblaze(tmp_path, smart=[5, 55])
