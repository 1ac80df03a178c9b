"""Time and memory of join_readings on simulated daily telemetry that outgrows memory.

    python examples/benchmarks/readings.py [--millions 1 10 100] [--engines polars dask folder]

Drives write five counts a day for up to a year, into Parquet files that are in no order of date.
Each case has a process of its own. Memory is the peak of the sum over it and its children, such
as Dask's workers. The result is checked against pandas on one drive in a hundred.
"""

import argparse
import importlib
import json
import logging
import os
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import psutil
import pyarrow
import pyarrow.parquet

DAYS = 334
START = pd.Timestamp("2024-01-01")
SIGNALS = ["smart_5", "smart_187", "smart_188", "smart_197", "smart_198"]
ROWS_A_FILE = 1_000_000
CHECKED = 100


def simulate(folder: Path, millions: float) -> None:
    """Write the drives, their readings, and a copy of the readings of the drives to check."""
    rng = np.random.default_rng(0)
    size = round(millions * 1e6 / DAYS * 1.011)
    ids = pyarrow.array([f"Z{k:07X}" for k in rng.permutation(size)])
    failed = rng.random(size) < 0.02
    days = np.where(failed, rng.integers(1, DAYS, size), DAYS - 1)
    drives = {"unit": ids.to_pandas(), "duration": days, "event": failed.astype(int)}
    dates = {"entry_date": START, "exit_date": START + pd.to_timedelta(days, unit="D")}
    pd.DataFrame(drives | dates).to_parquet(folder / "drives.parquet")

    # One count in fifty turns bad at some time, and then rises every so many days.
    onset = rng.uniform(0, 50 * DAYS, (len(SIGNALS), size))
    interval = rng.uniform(2, 30, onset.shape)
    (folder / "readings").mkdir()
    (folder / "checked").mkdir()
    files = min(DAYS, int(np.ceil(millions * 1e6 / ROWS_A_FILE)))
    for k, some_days in enumerate(np.array_split(rng.permutation(DAYS), files)):
        day, drive = np.nonzero(some_days[:, None] <= days)
        day = some_days[day]
        columns = {"unit": ids.take(drive), "date": START.to_datetime64().astype("M8[D]") + day}
        for name, began, every in zip(SIGNALS, onset, interval, strict=True):
            count = np.ceil((day - began[drive]) / every[drive]).clip(0).astype(np.int64)
            columns[name] = pyarrow.array(count, mask=rng.random(len(day)) < 0.01)
        table = pyarrow.table(columns)
        pyarrow.parquet.write_table(table, folder / f"readings/{k}.parquet", row_group_size=250_000)
        sample = table.filter(drive % CHECKED == 0)
        pyarrow.parquet.write_table(sample, folder / f"checked/{k}.parquet")


class Meter:
    """The peak memory and CPU time of this process and its children, read five times a second."""

    def __init__(self) -> None:
        self.peak = 0
        self._cpu: dict[int, float] = {}
        threading.Thread(target=self._watch, daemon=True).start()

    def _watch(self) -> None:
        while True:
            held = 0
            for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
                with suppress(psutil.Error):
                    held += process.memory_info().rss
                    self._cpu[process.pid] = sum(process.cpu_times()[:2])
            self.peak = max(self.peak, held)
            time.sleep(0.2)

    @property
    def cpu_seconds(self) -> float:
        """So far."""
        return sum(list(self._cpu.values()))


def measure(folder: Path, engine: str) -> dict[str, float]:
    """Join with one engine, and check the result."""
    from skrel.io import join_readings

    meter = Meter()
    drives = pd.read_parquet(folder / "drives.parquet")
    with ExitStack() as stack:
        readings = folder / "readings"
        if engine == "polars":
            import polars

            readings = polars.scan_parquet(readings)
        elif engine == "dask":
            import dask.dataframe
            from distributed import Client, LocalCluster

            # By default a worker hands back all freed memory at once, and then faults it in again.
            dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**28})
            os.environ["MALLOC_MMAP_THRESHOLD_"] = str(2**25)
            cluster = LocalCluster(
                n_workers=2,
                threads_per_worker=1,
                memory_limit="2GB",
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                worker_dashboard_address="127.0.0.1:0",
                silence_logs=logging.ERROR,
            )
            client = stack.enter_context(Client(stack.enter_context(cluster)))
            client.run(lambda: importlib.import_module("skrel").__version__)
            readings = dask.dataframe.read_parquet(readings)
        elif engine == "pandas":
            readings = pd.read_parquet(readings)
        time.sleep(0.5)
        began, cpu_before = time.perf_counter(), meter.cpu_seconds
        joined = join_readings(drives, readings)
        figures = {
            "readings": sum(joined.attrs["readings"].values()),
            "episodes": len(joined),
            "seconds": round(time.perf_counter() - began, 1),
            "cpu_seconds": round(meter.cpu_seconds - cpu_before, 1),
            "peak_gb": round(meter.peak / 1e9, 2),
        }
    some = drives.iloc[::CHECKED]
    expected = join_readings(some, pd.read_parquet(folder / "checked"))
    part = joined[joined["unit"].isin(some["unit"])].reset_index(drop=True)
    pd.testing.assert_frame_equal(part, expected, check_exact=True)
    return figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--millions", type=float, nargs="+", default=[1, 10, 100])
    engines = ["polars", "dask", "folder"]
    parser.add_argument("--engines", nargs="+", choices=[*engines, "pandas"], default=engines)
    parser.add_argument("--inside", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.inside:
        print(json.dumps(measure(arguments.inside, arguments.engines[0])))
        sys.exit()
    for millions in arguments.millions:
        with TemporaryDirectory() as scratch:
            simulate(Path(scratch), millions)
            for engine in arguments.engines:
                print(f"{millions:g} million, {engine}: ", end="", flush=True)
                command = [sys.executable, __file__, "--inside", scratch, "--engines", engine]
                subprocess.run(command, check=True)
