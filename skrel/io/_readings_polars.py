"""Readings in a Polars LazyFrame, reduced by Polars to the changes that pandas would find."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import polars as pl

from skrel._typing import Floats, Ints
from skrel.data._columns import as_frame
from skrel.io._reading_changes import (
    ROWS_AT_ONCE,
    TICKS_A_DAY,
    Changes,
    Columns,
    Service,
    Tally,
    merge_changes,
    read_signal,
    read_times,
)

_UNIT = pl.col("unit")
_TIME = pl.col("time")
_DAY = _TIME // TICKS_A_DAY
#: Each bucket holds up to so many rows in memory before they are written.
_ROW_GROUP = 32_768


def _in_pandas(values: pl.Series) -> pd.Series:
    return as_frame(values.to_frame())[values.name]


def _by_distinct(
    readings: pl.LazyFrame, label: str, read: Callable[[pd.Series], Floats | Ints]
) -> pl.Expr:
    """A column that is not of its proper type, with each distinct value read as pandas' are."""
    distinct = readings.select(pl.col(label).unique()).collect(engine="streaming").to_series()
    try:
        values = pl.Series(read(_in_pandas(distinct)))
    except ValueError as error:
        raise ValueError(f"Among the distinct values of the readings: {error}") from None
    if distinct.null_count() == len(distinct):
        return pl.lit(None, values.dtype)
    return pl.col(label).replace_strict(distinct, values)


def _times(readings: pl.LazyFrame, label: str) -> pl.Expr:
    """Microseconds since 1970, by the clock on the wall."""
    kind = readings.collect_schema()[label]
    if kind not in (pl.Date, pl.Datetime):
        return _by_distinct(readings, label, read_times)
    local = pl.col(label).dt.replace_time_zone(None) if kind == pl.Datetime else pl.col(label)
    time = local.cast(pl.Datetime("us"))
    # If any date is empty, or stands for none, one of these is, and is refused in the usual words.
    extremes = readings.select(
        earliest=time.min(), latest=time.max(), empty=time.null_count()
    ).collect(engine="streaming")
    if empty := extremes["empty"].item():
        raise ValueError(
            f"Column {label!r} is missing in {empty:,} of the readings. Give every reading its "
            "date, or drop those rows."
        )
    for name in "earliest", "latest":
        try:
            read_times(_in_pandas(extremes[name].drop_nulls().alias(label)))
        except ValueError as error:
            raise ValueError(f"In the {name} of the readings: {error}") from None
    return time.cast(pl.Int64)


def _signal(readings: pl.LazyFrame, label: str) -> pl.Expr:
    kind = readings.collect_schema()[label]
    if kind.is_numeric() or kind in (pl.Boolean, pl.Null):
        return pl.col(label).cast(pl.Float64).fill_nan(None)
    return _by_distinct(readings, label, read_signal).fill_nan(None)


def _match(readings: pl.LazyFrame, label: str, service: Service) -> tuple[pl.LazyFrame, Tally]:
    """The ``id`` of each unit as the readings write it, and its position, as ``unit``."""
    distinct = readings.group_by(pl.col(label).alias("id")).len().collect(engine="streaming")
    ids = _in_pandas(distinct["id"].alias(label))
    position = service.positions(ids)
    tally = Tally.of_ids(ids, position, distinct["len"].to_numpy().astype(np.int64))
    known = distinct.select("id", unit=pl.Series(position, dtype=pl.Int32))
    return known.filter(_UNIT >= 0).lazy(), tally


def _same(*keys: pl.Expr, shift: int = 1) -> pl.Expr:
    """Whether each row has the keys of the one before it, or with -1 of the one after."""
    return pl.all_horizontal(key.eq_missing(key.shift(shift)) for key in keys)


def _distinct(rows: pl.LazyFrame, names: list[str]) -> tuple[pl.LazyFrame, pl.LazyFrame]:
    """A sorted row for each unit and time, with the largest values; and a count of those spared."""
    shared = _same(_UNIT, _TIME) | _same(_UNIT, _TIME, shift=-1)
    rows = rows.sort(_UNIT, _TIME).with_row_index("row").with_columns(shared=shared).cache()
    conflict = pl.any_horizontal(pl.col(name).max() > pl.col(name).min() for name in names)
    merged = (
        rows.filter("shared")
        .group_by("unit", "time", maintain_order=True)
        .agg(
            pl.col("row").first(),
            pl.col(names).max(),
            conflict=conflict.fill_null(False),
            spare=pl.len().cast(pl.Int64) - 1,
        )
    )
    spared = merged.select(
        conflicting=pl.col("spare").filter("conflict").sum(),
        duplicated=pl.col("spare").filter(~pl.col("conflict")).sum(),
    )
    kept = ["row", "unit", "time", *names]
    single = rows.filter(~pl.col("shared")).select(kept)
    return single.merge_sorted(merged.select(kept), "row").cache(), spared


def _reduce(rows: pl.LazyFrame, columns: Columns, service: Service) -> Changes:
    """The changes in all the readings of some units. The steps are those of ``find_changes``."""
    names = [f"signal_{k}" for k in range(len(columns.signals))]
    signals = pl.col(names)
    late = pl.lit(pl.Series(service.last_day)).gather(_UNIT) < _DAY
    early = pl.lit(pl.Series(service.first_day)).gather(_UNIT) > _DAY
    distinct, spared = _distinct(rows.filter(~late), names)
    # NaN marks a signal that is not yet known, so that the unit before does not fill it in.
    marked = pl.when(_same(_UNIT)).then(signals).otherwise(signals.fill_null(np.nan))
    differs = signals.is_not_nan() & (~_same(_UNIT) | signals.ne_missing(signals.shift()))
    changes = (
        distinct.with_columns(marked.forward_fill())
        .filter(~_same(_UNIT, _DAY, shift=-1))
        .filter(pl.any_horizontal(differs))
        .with_columns(day=_DAY)
    )
    outside = [
        distinct.select(early.sum().alias("before entry")),
        rows.select(late.sum().alias("after exit")),
    ]
    kept, infinite, *counts = pl.collect_all(
        [changes, rows.select(signals.is_infinite().any()), spared, *outside], engine="in-memory"
    )
    for name, label in zip(names, columns.signals, strict=True):
        if infinite[name].item():
            raise ValueError(
                f"Column {label!r} is infinite in some readings. Give a finite value, or leave it "
                "empty."
            )
    return Changes(
        unit=kept["unit"].to_numpy().astype(np.int64),
        day=kept["day"].to_numpy(),
        values=kept.select(names).to_numpy(),
        tally=Tally(Counter({c.name: c.item() for count in counts for c in count})),
    )


def changes_in_polars(readings: pl.LazyFrame, columns: Columns, service: Service) -> Changes:
    """Stream the readings to disk in buckets of units, and reduce one bucket at a time."""
    known, tally = _match(readings, str(columns.unit), service)
    signals = {f"signal_{k}": _signal(readings, str(s)) for k, s in enumerate(columns.signals)}
    rows = readings.select(
        id=pl.col(str(columns.unit)), time=_times(readings, str(columns.date)), **signals
    )
    rows = rows.join(known, on="id").drop("id")
    buckets = 1 + tally.counts["all"] // ROWS_AT_ONCE
    if buckets == 1:
        return merge_changes([_reduce(rows, columns, service)], tally)
    with TemporaryDirectory(prefix="skrel-") as folder:
        by_unit = pl.PartitionBy(folder, key={"bucket": _UNIT % buckets}, include_key=False)
        rows.sink_parquet(
            by_unit,
            compression="lz4",
            statistics=False,
            row_group_size=_ROW_GROUP,
            maintain_order=False,
            mkdir=True,
            engine="streaming",
        )
        parts = [
            pl.scan_parquet(sorted(bucket.iterdir()), glob=False, hive_partitioning=False)
            for bucket in sorted(Path(folder).iterdir())
        ]
        return merge_changes(
            [_reduce(part, columns, service) for part in parts or [rows.clear()]], tally
        )
