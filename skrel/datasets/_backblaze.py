"""Backblaze's public daily drive records to a lifetime table."""

import gzip
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import IO, overload

import numpy as np
import pandas as pd

from skrel import _arguments as check
from skrel._inputs import FilePath
from skrel._typing import Floats
from skrel._warn import warn
from skrel.data._dates import dates_of, to_dates, to_days
from skrel.data._labels import as_labels
from skrel.data._values import listing, refuse, to_events, to_numbers
from skrel.io._files import LEGACY, detect_encoding, detect_separator, tidy_heading
from skrel.io._reading_changes import Columns, Service, place
from skrel.io._readings_files import changes_in_chunks

_COLUMNS = ["date", "serial_number", "model", "failure", "smart_9_raw"]
_CHUNK_ROWS = 200_000


def _files(path: Path) -> Iterator[tuple[str, IO[bytes]]]:
    """The name and the content of each CSV file at a path, in folders and in zip files."""
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if file.name.startswith(".") or not (file.is_file() or file == path):
            continue
        if file.suffix.lower() == ".zip":
            with zipfile.ZipFile(file) as archive:
                for name in sorted(archive.namelist()):
                    hidden = PurePosixPath(name).name.startswith(".")
                    if name.lower().endswith(".csv") and not hidden:
                        with archive.open(name) as member:
                            yield name, member
        elif file.name.lower().endswith((".csv", ".csv.gz")) or file == path:
            with gzip.open(file) if file.suffix.lower() == ".gz" else file.open("rb") as stream:
                yield str(file), stream  # type: ignore[misc]


def _chunks(name: str, stream: IO[bytes], smart: Sequence[str]) -> Iterator[pd.DataFrame]:
    head = stream.read(2**16)
    stream.seek(0)
    encoding = detect_encoding(head).replace(LEGACY, "utf-8")  # Backblaze writes no code pages.
    sample = head.decode(encoding, errors="replace")
    separator = detect_separator(sample)
    lines = sample.splitlines()
    start = next((k for k, line in enumerate(lines) if re.search("(?i)serial.number", line)), 0)

    def tidy(label: str) -> str:
        return tidy_heading(label.strip().strip('"'))

    present = [tidy(label) for label in lines[start].split(separator)] if lines else []
    if absent := [label for label in _COLUMNS if label not in present]:
        raise ValueError(
            f"It lacks the columns {absent}, so it is not a daily file. Move it away, or fetch it "
            "again if it is one of the days: without it, that day's failures are lost."
        )
    with pd.read_csv(
        stream,
        encoding=encoding,
        sep=separator,
        skiprows=start,
        usecols=lambda c: tidy(c) in _COLUMNS or tidy(c) in smart,
        chunksize=_CHUNK_ROWS,
        dtype=str,
        keep_default_na=False,
        skipinitialspace=True,
        index_col=False,
    ) as reader:
        for chunk in reader:
            chunk = chunk.rename(columns=tidy).fillna("").apply(lambda column: column.str.strip())
            yield _records(chunk[(chunk != "").any(axis=1)], name, smart)


def _counter(column: pd.Series) -> Floats:
    """A raw SMART value, with NaN where it is empty or negative."""
    grouped = column.str.fullmatch(r"\d+\.\d{3}")
    refuse(column, grouped, "has a thousands mark", "Use Backblaze's own file.")
    # Counts are whole, so a comma before three digits groups thousands.
    column = column.str.replace(r",(?=\d{3}\b)", "", regex=True)
    counts = to_numbers(column.where(~column.str.upper().isin(["NA", "N/A", "NULL", "NAN"])))
    return np.where(counts >= 0, counts, np.nan)


def _records(chunk: pd.DataFrame, name: str, smart: Sequence[str]) -> pd.DataFrame:
    serial = chunk["serial_number"]
    codes, dates = pd.factorize(chunk["date"])
    remedy = "Fill it in, or use Backblaze's own file: a row left out may be a drive's failure."
    refuse(serial, serial == "", "is missing", remedy)
    refuse(chunk["date"], chunk["date"] == "", "is missing", remedy)
    # A file that went through a spreadsheet spells its date another way, but is still named for it.
    day = re.search(r"\d{4}-\d\d-\d\d(?=\.csv)", name)
    if day and len(dates) == 1 and re.match(r"\d\d?\D|.*/", dates[0]):
        dates = pd.Index([day[0]])
    return pd.DataFrame(
        {
            "serial_number": serial.to_numpy(),
            "model": chunk["model"].to_numpy(),
            "date": to_dates(pd.Series(dates, name="date")).to_numpy()[codes],
            "failed": to_events(chunk["failure"]),
            "hours": _counter(chunk["smart_9_raw"]),
            # Backblaze has added attributes over the years, so earlier files lack some.
            **{label: _counter(chunk[label]) if label in chunk else np.nan for label in smart},
        }
    )


def _milestones(records: pd.DataFrame) -> pd.DataFrame:
    """Keep each drive's first failure, and first and last records, overall and with hours."""
    records = records.sort_values("date", kind="stable", ignore_index=True)
    drive = pd.Series(pd.factorize(records["serial_number"])[0])
    keep = ~drive.duplicated() | ~drive.duplicated(keep="last")
    timed = drive[records["hours"].notna()]
    failed = drive[records["failed"]]
    for rows in (
        timed.drop_duplicates(),
        timed.drop_duplicates(keep="last"),
        failed.drop_duplicates(),
    ):
        keep[rows.index] = True
    return records[keep]


def _lifetimes(records: pd.DataFrame) -> pd.DataFrame:
    drives = records.groupby("serial_number")
    table = drives.agg(model=("model", "first"), entry_date=("date", "min"), last=("date", "max"))
    failure = records[records["failed"]].groupby("serial_number")["date"].min().reindex(table.index)
    table["exit_date"] = failure.fillna(table.pop("last"))
    timed = records.dropna(subset="hours")
    exits = table["exit_date"].reindex(timed["serial_number"])
    in_life = timed["date"].to_numpy() <= exits.to_numpy()
    first = timed.groupby("serial_number").first().reindex(table.index)
    last = timed[in_life].groupby("serial_number").last().reindex(table.index).combine_first(first)

    def hours_between(
        start: "pd.Series[pd.Timestamp]", end: "pd.Series[pd.Timestamp]"
    ) -> pd.Series:
        return (end - start) / np.timedelta64(1, "h")

    entry = (first["hours"] - hours_between(table["entry_date"], first["date"])).clip(lower=0)
    duration = last["hours"] + hours_between(last["date"], table["exit_date"])
    # A counter that ran backwards, or stood still up to a failure, is replaced by the calendar.
    broken = (duration < entry) | (failure.notna() & (duration == entry))
    by_calendar = entry + hours_between(table["entry_date"], table["exit_date"]).clip(lower=1)
    untimed = (first["date"] != table["entry_date"]) | (last["date"] != table["exit_date"])
    table = table.assign(
        entry=entry,
        duration=duration.mask(broken, by_calendar),
        event=failure.notna().astype(int),
        in_service=failure.isna() & (table["exit_date"] == records["date"].max()),
        age_estimated=broken | untimed,
    )
    if entry.isna().any():
        warn(
            f"Drive {listing(table.index[entry.isna()].tolist())} never reports smart_9_raw, so "
            "its 'entry' and 'duration' are empty. Fill them in: the hours between 'entry_date' "
            "and 'exit_date' are their difference. Dropping a failed drive lowers the forecast."
        )
    standard = ["entry", "duration", "event", "entry_date", "exit_date", "in_service"]
    return table[["model", *standard, "age_estimated"]].reset_index()


def _all_records(path: FilePath, smart: Sequence[str] = ()) -> Iterator[pd.DataFrame]:
    for name, stream in _files(Path(path)):
        try:
            yield from _chunks(name, stream, smart)
        except UnicodeDecodeError as error:
            raise ValueError(
                f"{name} is not Unicode text. Save it as UTF-8, or use Backblaze's own file."
            ) from error
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from error


def _readings(path: FilePath, table: pd.DataFrame, attributes: list[int]) -> pd.DataFrame:
    """The days on which the attributes changed, up to each drive's exit."""
    raw = [f"smart_{number}_raw" for number in attributes]
    columns = Columns("serial_number", "date", list(raw))
    entered, left = (to_days(table[c]).astype(np.int64) for c in ("entry_date", "exit_date"))
    service = Service(table["unit"], entered, left)
    placed = (place(records, columns, service) for records in _all_records(path, raw))
    changes = changes_in_chunks(placed, service)
    signals = pd.DataFrame(changes.values, columns=[label.removesuffix("_raw") for label in raw])
    if unread := [label for label in signals if signals[label].isna().all()]:
        warn(f"No drive reports {listing(unread)}. Check the numbers in smart=.")
    dates = dates_of(changes.day).astype("datetime64[us]")
    return pd.DataFrame({"unit": table["unit"].array.take(changes.unit), "date": dates}).join(
        signals
    )


@overload
def read_backblaze(path: FilePath, *, smart: None = None) -> pd.DataFrame: ...
@overload
def read_backblaze(
    path: FilePath, *, smart: int | Iterable[int]
) -> tuple[pd.DataFrame, pd.DataFrame]: ...
def read_backblaze(
    path: FilePath, *, smart: int | Iterable[int] | None = None
) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
    """Reduce Backblaze's daily Drive Stats files to one row a drive.

    Files are streamed in any order, so memory grows with the drives and not with the days. A
    drive's life ends at its first failure flag, whatever it reports later.

    Parameters
    ----------
    path : str or path
        A CSV file, a zip of them, or a folder of either.
    smart : list of int, optional
        SMART attributes whose raw values to keep, such as ``[5, 187, 188, 197, 198]``. The files
        are then read twice, and the readings are returned too.

    Returns
    -------
    table : pandas.DataFrame
        ``serial_number``, ``model``, and the standard columns ``entry``, ``duration`` (power-on
        hours), ``event``, ``entry_date``, ``exit_date`` and ``in_service`` (seen on the last day).
        ``age_estimated`` marks drives whose hours were missing or impossible, and were worked out
        at 24 a day; one that fails on its first day is given an hour. Fit it with
        ``group_col="model", time_unit="hour"``.
    readings : pandas.DataFrame
        Only with ``smart``: ``unit``, ``date`` and columns such as ``smart_5``, on the days when
        they changed. The table then has the serial numbers as ``unit`` too, so that
        ``skrel.io.join_readings(table, readings)`` joins the two.
    """
    attributes = [check.whole_number("smart", number, 1) for number in as_labels(smart)]
    if smart is not None and not attributes:
        raise ValueError("smart is empty. Give the numbers of some attributes, such as [5, 187].")
    held: list[pd.DataFrame] = []
    for records in _all_records(path):
        held.append(records)
        if sum(map(len, held[1:])) > max(_CHUNK_ROWS, 2 * len(held[0])):
            held = [_milestones(pd.concat(held))]
    if not sum(map(len, held)):
        raise ValueError(f"There are no daily drive records in {path}.")
    table = _lifetimes(_milestones(pd.concat(held)))
    if smart is None:
        return table
    table.insert(0, "unit", table["serial_number"])
    return table, _readings(path, table, list(dict.fromkeys(attributes)))
