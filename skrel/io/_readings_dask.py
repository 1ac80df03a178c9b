"""Readings in a Dask DataFrame, reduced by its workers."""

import sys
from functools import partial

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
    identify,
    merge_changes,
    place,
)

#: Every unit's id goes to the workers, once. That is no fault, so Dask is told not to warn of it.
_LARGE_GRAPH = {"distributed.admin.large-graph-warning-threshold": "4GB"}
#: So many partitions may be sorted at once in the memory that ROWS_AT_ONCE allows.
_THREADS = 4


def _tally(ids: pd.Series, service: Service) -> Tally:
    return identify(ids, service)[1]


def _place(part: pd.DataFrame, service: Service, *, columns: Columns) -> pd.DataFrame:
    readings, _ = place(part, columns, service)
    names = [f"signal_{k}" for k in range(len(columns.signals))]
    rows = pd.DataFrame(readings.values, columns=names, copy=False)
    rows["unit"] = readings.unit.astype(np.int32)
    rows["time"] = readings.time
    return rows


def _reduce(part: pd.DataFrame, first_day: Ints) -> tuple[Changes, int]:
    values = part.drop(columns=["unit", "time"]).to_numpy(float)
    unit, time = (part[name].to_numpy(np.int64) for name in ("unit", "time"))
    return find_changes(Placed(unit, time, values), first_day), len(part)


def changes_in_dask(readings: dd.DataFrame, columns: Columns, service: Service) -> Changes:
    """Shuffle each unit's readings into one partition, and reduce them there as pandas does."""
    shared = dask.delayed(service, traverse=False)
    first_day = dask.delayed(service.first_day)
    empty = _place(pd.DataFrame(columns=pd.Index(columns.labels)), service, columns=columns)
    # If Dask imported distributed within this block, leaving it would wipe that package's defaults.
    with dask.config.set(_LARGE_GRAPH if "distributed" in sys.modules else {}):
        # In a pass of its own, since a partition with two results is held until both are taken.
        ids = readings[columns.unit].to_delayed()
        tally = sum(dask.compute(*(dask.delayed(_tally)(part, shared) for part in ids)), Tally())
        rows = readings[columns.labels].map_partitions(
            partial(_place, columns=columns), shared, meta=empty, enforce_metadata=False
        )
        partitions = 1 + _THREADS * tally.counts["all"] // ROWS_AT_ONCE
        by_unit = rows.shuffle("unit", ignore_index=True, npartitions=partitions).to_delayed()
        reduced = dask.compute(*(dask.delayed(_reduce)(part, first_day) for part in by_unit))
    counts = tally.counts
    matched = counts["all"] - counts["no such unit"] - counts["ambiguous unit"]
    counts["after exit"] = matched - sum(size for _, size in reduced)
    return merge_changes([changes for changes, _ in reduced], tally)
