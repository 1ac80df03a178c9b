"""Readings in files, reduced a part at a time."""

import csv
import gzip
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, NamedTuple, cast
from urllib.parse import unquote

import numpy as np
import pandas as pd

from skrel._inputs import FilePath
from skrel._warn import warn
from skrel.data._values import listing
from skrel.io._cells import MISSING
from skrel.io._claim_sources import open_source
from skrel.io._files import detect_encoding, detect_separator, tidy_heading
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

_SUFFIXES = (".parquet", ".parq", ".pq", ".csv", ".tsv", ".gz", ".xlsx")
_CHUNK_ROWS = 250_000
#: The units are dealt into so many files, of which one at a time is held in memory.
_BUCKETS = 256
#: A lone text file up to this size goes through read_table, which is slow but takes any layout.
_SMALL_BYTES = 2**22
#: Enough to tell a text file's encoding and delimiter.
_HEAD_BYTES = 2**15
#: What Hive, Spark and Arrow name the partition of an empty value.
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


class _File(NamedTuple):
    """A file's tidied headings, and what reads the columns that have some of them, in chunks."""

    path: Path
    headings: list[str]
    chunks: Callable[[list[str]], Iterable[pd.DataFrame]]


def changes_in_chunks(chunks: Iterable[tuple[Placed, Tally]], service: Service) -> Changes:
    """Reduce readings that come in any order, by bringing each unit's together on disk."""
    total = Tally()
    held: list[Placed] = []
    with TemporaryDirectory(prefix="skrel-") as folder:
        buckets = [Path(folder, str(k)) for k in range(_BUCKETS)]
        for readings, tally in chunks:
            total += tally
            if sum(len(part.unit) for part in held) >= ROWS_AT_ONCE:
                _deal(_stacked(held), buckets)
                held = []
            held.append(readings)
        rest = _stacked(held)
        if not any(bucket.exists() for bucket in buckets):
            return merge_changes([find_changes(rest, service.first_day)], total)
        _deal(rest, buckets)
        parts = []
        for bucket in buckets:
            rows = np.fromfile(bucket, _record_type(rest))
            readings = Placed(rows["unit"].astype(np.int64), rows["time"], rows["values"])
            parts.append(find_changes(readings, service.first_day))
    return merge_changes(parts, total)


def _stacked(parts: list[Placed]) -> Placed:
    return Placed(*map(np.concatenate, zip(*parts, strict=True)))


def _record_type(readings: Placed) -> np.dtype[np.void]:
    return np.dtype([("unit", "i4"), ("time", "i8"), ("values", "f8", readings.values.shape[1:])])


def _deal(readings: Placed, buckets: list[Path]) -> None:
    """Append each reading to its unit's bucket."""
    bucket = (readings.unit % len(buckets)).astype(np.uint16)
    order = np.argsort(bucket, kind="stable")
    rows = np.empty(len(order), _record_type(readings))
    for name, column in readings._asdict().items():
        rows[name] = column
    ends = np.bincount(bucket, minlength=len(buckets)).cumsum()
    for path, part in zip(buckets, np.split(rows.take(order), ends[:-1]), strict=True):
        with path.open("ab") as file:
            file.write(part.tobytes())


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Say which file an error is in."""
    try:
        yield
    except (FileNotFoundError, PermissionError):
        raise
    except (ValueError, OSError, EOFError) as error:
        raise ValueError(f"In {path}: {error}") from error


def _headings(names: Iterable[object]) -> list[str]:
    headings = [tidy_heading(name) for name in names]
    if twice := sorted({name for name in headings if headings.count(name) > 1}):
        raise ValueError(f"More than one column is named {twice}. Rename one.")
    return headings


def _open_parquet(path: Path, unit: str) -> _File:
    try:
        import pyarrow.parquet
    except ImportError:
        raise ImportError("Reading Parquet needs pyarrow: pip install pyarrow") from None
    # pandas and Dask store an index without a name as a column such as __index_level_0__.
    names = [name for name in pyarrow.parquet.read_schema(path).names if not name.startswith("__")]
    stored = dict(zip(_headings(names), names, strict=True))

    def chunks(wanted: list[str]) -> Iterator[pd.DataFrame]:
        with pyarrow.parquet.ParquetFile(path, pre_buffer=False) as file:
            for batch in file.iter_batches(_CHUNK_ROWS, columns=[stored[name] for name in wanted]):
                chunk = batch.to_pandas(ignore_metadata=True, date_as_object=False)
                if unit in stored and batch[stored[unit]].null_count:
                    # Long serial numbers beside an empty cell have been rounded to floats.
                    chunk[stored[unit]] = np.array(batch[stored[unit]].to_pylist(), dtype=object)
                yield chunk.rename(columns=tidy_heading)

    return _File(path, list(stored), chunks)


def _open_plain(path: Path, head: bytes, text: list[str]) -> _File | None:
    """A CSV file as programs write it: UTF-8, commas, and the headings on its first line."""
    sample = head.decode("utf-8-sig", errors="replace")
    if not detect_encoding(head).startswith("utf-8") or detect_separator(sample) != ",":
        return None
    first_line = next(csv.reader(sample.splitlines()[:1], skipinitialspace=True), [])
    names = [tidy_heading(name) or f"unnamed_{k}" for k, name in enumerate(first_line)]
    if not set(text) & set(names):
        return None
    headings = _headings(names)
    empty = [spelt for mark in MISSING for spelt in (mark, mark.upper(), mark.title(), "NaN")]

    def chunks(wanted: list[str]) -> Iterator[pd.DataFrame]:
        with (
            _unpacked(path) as stream,
            pd.read_csv(
                stream,
                header=0,
                names=headings,
                dtype=dict.fromkeys(text, str),
                keep_default_na=False,
                na_values={name: [""] if name in text else empty for name in headings},
                skipinitialspace=True,
                float_precision="round_trip",
                low_memory=False,
                chunksize=_CHUNK_ROWS,
            ) as reader,
        ):
            for chunk in reader:
                if not isinstance(chunk.index, pd.RangeIndex) and len(chunk):
                    raise ValueError("Its rows have more cells than its header has names.")
                yield chunk[wanted].dropna(how="all")

    return _File(path, headings, chunks)


def _unpacked(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], gzip.open(path)) if packed else path.open("rb")


def _open_file(path: Path, unit: str, date: str, *, alone: bool) -> _File:
    with _naming(path):
        with _unpacked(path) as stream:
            head = stream.read(_SMALL_BYTES if alone else _HEAD_BYTES)
        if head[:4] == b"PAR1":
            return _open_parquet(path, unit)
        streamed = head[:2] != b"PK" and not (alone and len(head) < _SMALL_BYTES)
        if streamed and (file := _open_plain(path, head[:_HEAD_BYTES], [unit, date])):
            return file
    read = partial(open_source, path, "readings", unit, [date])
    frame = read().frame
    if alone:
        return _File(path, list(frame.columns), lambda wanted: [frame[wanted]])
    return _File(path, list(frame.columns), lambda wanted: [read().frame[wanted]])


def _listed(folder: Path) -> list[Path]:
    """The tables in a folder and below it. Writers mark their own notes with "." or "_"."""
    paths = [
        path
        for path in sorted(folder.rglob("*"))
        if path.is_file() and not any(part[0] in "._" for part in path.relative_to(folder).parts)
    ]
    tables = [path for path in paths if path.suffix.lower() in _SUFFIXES]
    if not tables:
        raise ValueError(
            f"{folder} has no file of readings, whose name ends in any of {_SUFFIXES}."
        )
    if others := [str(path) for path in paths if path.suffix.lower() not in _SUFFIXES]:
        warn(f"{listing(others)} was not read. If it has readings, save it as CSV or Parquet.")
    return tables


def _partition(path: Path, root: Path) -> dict[str, str | None]:
    """The values that folders such as date=2024-01-31 give to every row below them."""
    pairs = (part.split("=", 1) for part in path.relative_to(root).parts[:-1] if "=" in part)
    return {
        tidy_heading(unquote(key)): None if value == _NO_VALUE else unquote(value)
        for key, value in pairs
    }


class Files(NamedTuple):
    """The files at a path. ``labels`` are their columns, spelt as the caller did, if it did."""

    root: Path
    files: list[_File]
    labels: list[Hashable]

    def _placed(self, columns: Columns, service: Service) -> Iterator[tuple[Placed, Tally]]:
        wanted = [tidy_heading(label) for label in columns.labels]
        yield place(pd.DataFrame(columns=pd.Index(columns.labels)), columns, service)
        for file in self.files:
            partition = _partition(file.path, self.root)
            stored = [name for name in wanted if name in file.headings]
            with _naming(file.path):
                for label in columns.unit, columns.date:
                    if tidy_heading(label) not in [*stored, *partition]:
                        raise ValueError(
                            f"There is no column {label!r}, only {file.headings[:30]}. Rename "
                            "it, or move the file away if it has no readings."
                        )
                for chunk in file.chunks(stored):
                    # A signal that a file lacks was not read on its days.
                    absent = {n: partition.get(n, np.nan) for n in wanted if n not in stored}
                    whole = chunk.assign(**absent)[wanted].set_axis(columns.labels, axis=1)
                    yield place(whole, columns, service)

    def changes(self, columns: Columns, service: Service) -> Changes:
        """Reduce the readings."""
        return changes_in_chunks(self._placed(columns, service), service)


def open_files(
    path: FilePath, unit_col: Hashable, date_col: Hashable, signals: list[Hashable]
) -> Files:
    """Read the headings. ``signals`` are any that were named."""
    root = Path(path)
    asked = {tidy_heading(label): label for label in [unit_col, date_col, *signals]}
    unit, date = tidy_heading(unit_col), tidy_heading(date_col)
    paths = _listed(root) if root.is_dir() else [root]
    files = [_open_file(each, unit, date, alone=each == root) for each in paths]
    # A row number without a heading is no signal, nor is a key such as year=2024.
    headings = [h for file in files for h in file.headings if not str(h).startswith("unnamed_")]
    headings += [key for each in paths for key in _partition(each, root) if key in asked]
    return Files(root, files, [asked.get(name, name) for name in dict.fromkeys(headings)])
