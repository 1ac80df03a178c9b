"""Readings in a Dask DataFrame, reduced by its workers."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from skrel._typing import Ints
from skrel.io._reading_changes import (
    ROWS_AT_ONCE,
    Changes,
    Columns,
    Placed,
    Service,
    Tally,
    find_changes,
    merge_changes,
    place,
)

#: Every unit's id goes to the workers, once. That is no fault, so Dask is told not to warn of it.
_LARGE_GRAPH = {"distributed.admin.large-graph-warning-threshold": "4GB"}


def _place(part: pd.DataFrame, columns: Columns, service: Service) -> tuple[pd.DataFrame, Tally]:
    readings, tally = place(part, columns, service)
    names = [f"signal_{k}" for k in range(len(columns.signals))]
    rows = pd.DataFrame(readings.values, columns=names, copy=False)
    rows["unit"] = readings.unit.astype(np.int32)
    rows["time"] = readings.time
    return rows, tally


def _reduce(part: pd.DataFrame, first_day: Ints) -> Changes:
    values = part.drop(columns=["unit", "time"]).to_numpy(float)
    unit, time = (part[name].to_numpy(np.int64) for name in ("unit", "time"))
    return find_changes(Placed(unit, time, values), first_day)


def changes_in_dask(readings: dd.DataFrame, columns: Columns, service: Service) -> Changes:
    """Shuffle each unit's readings into one partition, and reduce them there as pandas does."""
    readings = readings[columns.labels]
    shared = dask.delayed(service, traverse=False)
    placed = [
        dask.delayed(_place, nout=2)(part, dask.delayed(columns, traverse=False), shared)
        for part in readings.to_delayed()
    ]
    empty, _ = _place(pd.DataFrame(columns=pd.Index(columns.labels)), columns, service)
    rows = dd.from_delayed([rows for rows, _ in placed], meta=empty, verify_meta=False)
    # Each worker's thread sorts a partition, so they are kept well below what one process may hold.
    by_unit = rows.shuffle(
        "unit", ignore_index=True, npartitions=1 + 4 * len(readings) // ROWS_AT_ONCE
    )
    first_day = shared.first_day
    reduced = [dask.delayed(_reduce)(part, first_day) for part in by_unit.to_delayed()]
    with dask.config.set(_LARGE_GRAPH):
        parts, tallies = dask.compute(reduced, [tally for _, tally in placed])
    return merge_changes(parts, sum(tallies, Tally()))
