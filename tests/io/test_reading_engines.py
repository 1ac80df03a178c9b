"""Files, Polars and Dask give the table that pandas does, however the rows are parted."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import slow

from skrel.io import _readings_dask, _readings_files, _readings_polars, join_readings

START = pd.Timestamp("2024-01-01")
TABLE = pd.DataFrame(
    {"unit": [f"{k:03}" for k in range(20)] + ["x", "X"], "duration": 30, "event": [0, 1] * 11}
).assign(entry_date=START, exit_date=START + pd.Timedelta(days=30))


@pytest.fixture(scope="module")
def readings():
    """Shuffled, with every status, and with values that return to what they were."""
    rng = np.random.default_rng(0)
    size = 1500
    return pd.DataFrame(
        {
            "unit": rng.choice([*TABLE["unit"], "7", "08", "0x", "nobody", None], size),
            "date": START + pd.to_timedelta(12 * rng.integers(-4, 66, size), unit="h"),
            "a": rng.choice([0, 1, np.nan], size, p=[0.7, 0.1, 0.2]),
            "b": rng.choice([0.1 + 0.2, 2.0**47, np.nan], size, p=[0.1, 0.02, 0.88]),
        }
    )


@pytest.fixture(autouse=True)
def small_memory(monkeypatch):
    for module in _readings_files, _readings_polars, _readings_dask:
        monkeypatch.setattr(module, "ROWS_AT_ONCE", 600)
    monkeypatch.setattr(_readings_files, "_CHUNK_ROWS", 200)
    monkeypatch.setattr(_readings_files, "_BUCKETS", 32)


def outcome(readings, table=TABLE):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        joined = join_readings(table, readings)
    return joined, [str(warning.message) for warning in caught]


def assert_same(readings, in_pandas, table=TABLE):
    (joined, said), (expected, due) = outcome(readings, table), outcome(in_pandas, table)
    pd.testing.assert_frame_equal(joined, expected, check_exact=True)
    assert joined.attrs == expected.attrs
    assert said == due


def parquet_files(readings, folder):
    for k in range(3):
        readings.iloc[k::3].to_parquet(folder / f"{k}.parquet")
    (folder / "_SUCCESS").touch()
    return folder


def mixed_files(readings, folder):
    blank = readings["b"].isna()
    readings[blank].drop(columns="b").to_csv(folder / "old.csv.gz", index=False)
    readings[~blank].iloc[::2].rename(columns=str.upper).to_csv(folder / "new.csv", na_rep="")
    readings[~blank].iloc[1::2].to_csv(folder / "de.csv", sep=";", decimal=",", index=False)
    return folder


def partitioned(readings, folder):
    by_day = readings.assign(date=readings["date"].astype(str), year=2024)
    by_day.to_parquet(folder, partition_cols=["year", "date"])
    return folder


def one_file(readings, folder):
    readings.to_csv(folder / "readings.csv", index=False)
    return str(folder / "readings.csv")


def in_polars(readings, folder):
    return pl.from_pandas(readings, nan_to_null=False).lazy()


def in_dask(readings, folder):
    return dd.from_pandas(readings, npartitions=4)


@pytest.mark.parametrize(
    "engine", [parquet_files, mixed_files, partitioned, one_file, in_polars, in_dask]
)
def test_every_engine_gives_the_same_table_and_tally(engine, readings, tmp_path):
    assert min(outcome(readings)[0].attrs["readings"].values()) > 0
    assert_same(engine(readings, tmp_path), readings)


KINDS = {
    "few": lambda r: r.head(50),
    "none": lambda r: r.head(0),
    "strangers": lambda r: r.assign(unit="nobody"),
    "zoned": lambda r: r.assign(date=r["date"].dt.tz_localize("Asia/Tokyo")),
    "days": lambda r: r.assign(date=r["date"].dt.date),
    "numbers": lambda r: r.assign(unit=r.index % 25, a=r["a"] > 0, b=np.nan),
    "categories": lambda r: r.astype({"unit": "category"}),
    "text": lambda r: r.assign(
        date=r["date"].astype(str), a=r["a"].map({0: "0", 1: " 1"}).fillna("")
    ),
}


@pytest.mark.parametrize("engine", [parquet_files, in_polars, in_dask])
@pytest.mark.parametrize("kind", KINDS)
def test_columns_of_any_type_are_read_alike(engine, kind, readings, tmp_path):
    readings = KINDS[kind](readings)
    assert_same(engine(readings, tmp_path), readings)


@pytest.mark.parametrize("engine", [parquet_files, in_polars, in_dask])
@pytest.mark.parametrize(
    ("column", "value", "message"),
    [("date", pd.NaT, "'date' is missing"), ("a", np.inf, "'a' is infinite")],
)
def test_every_engine_refuses_a_bad_cell(engine, column, value, message, readings, tmp_path):
    readings = readings.copy()
    readings.loc[(readings["unit"] == "003").idxmax(), column] = value
    with pytest.raises(ValueError, match=message):
        join_readings(TABLE, engine(readings, tmp_path))


def test_a_folder_names_the_file_at_fault(readings, tmp_path):
    with pytest.raises(ValueError, match="has no file of readings"):
        join_readings(TABLE, tmp_path)
    parquet_files(readings, tmp_path)
    (tmp_path / "more.json").touch()
    assert "more.json' was not read" in outcome(tmp_path)[1][0]
    (tmp_path / "more.json").unlink()
    for text, message in [
        ("unit,a\n001,1\n", "no column 'date'"),
        ("unit,date,a\n001,2024-01-02,1,234\n", "more cells"),
        ("unit,date,a\n1,2024-01-02,1\n1,2024-01-03,1,234\n", "line 3"),
        ("PAR1 and no more", "Parquet"),
    ]:
        (tmp_path / "z.csv").write_text(text)
        with pytest.raises(ValueError, match=rf"z\.csv.*{message}"):
            join_readings(TABLE, tmp_path)


@slow
def test_a_local_dask_cluster_gives_the_same_table(readings):
    from distributed import Client, LocalCluster

    local = {
        "n_workers": 2,
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    # Even without a dashboard the scheduler serves HTTP, on a fixed port unless it is told.
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**local) as cluster, Client(cluster):
        assert_same(in_dask(readings, None), readings)
