"""Readings in any order to the days on which a unit's signals changed."""

import heapq
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from skrel._typing import Bools, Floats, Ints
from skrel.data._dates import to_dates
from skrel.data._values import refuse, to_numbers
from skrel.io._ids import match_ids, refuse_rounded

#: Times are whole microseconds since 1970.
TICKS_A_DAY = 86_400_000_000
#: What stands in for the position of a unit that cannot be told.
UNKNOWN, AMBIGUOUS = -1, -2
#: So many readings are sorted at once, which takes about 0.5 GB with five signals.
ROWS_AT_ONCE = 2_000_000
#: A warning shows so many of the ids that match no unit.
_EXAMPLES = 5


class Columns(NamedTuple):
    """The names of the readings' columns."""

    unit: Hashable
    date: Hashable
    signals: list[Hashable]

    @property
    def labels(self) -> list[Hashable]:
        """All of them."""
        return [self.unit, self.date, *self.signals]


@dataclass(frozen=True)
class Service:
    """Each unit's id, and the first and last days on which it was watched."""

    ids: pd.Series
    first_day: Ints
    last_day: Ints
    _met: dict[object, int] = field(default_factory=dict)

    def positions(self, ids: pd.Series) -> Ints:
        """The place of each id among the units, or UNKNOWN or AMBIGUOUS.

        Each part of a large table has much the same ids, so each is matched only once.
        """
        labels = ids.to_numpy(object).tolist()
        if new := [k for k, label in enumerate(labels) if label not in self._met]:
            refuse_rounded(ids.iloc[new])
            matches = match_ids(ids.iloc[new], self.ids)
            places = np.where(matches.ambiguous, AMBIGUOUS, matches.position)
            self._met.update(zip([labels[k] for k in new], places.tolist(), strict=True))
        return np.fromiter(map(self._met.__getitem__, labels), np.int64, len(labels))


@dataclass(frozen=True)
class Tally:
    """The ``counts`` of "all" readings and of each status so far settled, and ids to show."""

    counts: Counter[str] = field(default_factory=Counter)
    strangers: tuple[str, ...] = ()
    ambiguous: tuple[str, ...] = ()

    @classmethod
    def of_ids(cls, ids: pd.Series, position: Ints, number: Ints) -> "Tally":
        """For distinct ids, each with a ``number`` of readings."""
        counts = {
            "all": int(number.sum()),
            "no such unit": int(number[position == UNKNOWN].sum()),
            "ambiguous unit": int(number[position == AMBIGUOUS].sum()),
        }
        strangers = _examples(map(str, ids[position == UNKNOWN].dropna()))
        return cls(Counter(counts), strangers, _examples(map(str, ids[position == AMBIGUOUS])))

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.counts + other.counts,
            _examples(self.strangers + other.strangers),
            _examples(self.ambiguous + other.ambiguous),
        )


def _examples(ids: Iterable[str]) -> tuple[str, ...]:
    return tuple(heapq.nsmallest(_EXAMPLES, set(ids)))


class Placed(NamedTuple):
    """Readings, each with its unit's position, its time and its ``values`` (reading, signal)."""

    unit: Ints
    time: Ints
    values: Floats


class Changes(NamedTuple):
    """In the order of unit and day, the ``values`` (change, signal) at the end of that day."""

    unit: Ints
    day: Ints
    values: Floats
    tally: Tally


def merge_changes(parts: Sequence[Changes], tally: Tally) -> Changes:
    """The changes of separate units together. ``tally`` is of what was settled before."""
    unit = np.concatenate([part.unit for part in parts])
    order = np.argsort(unit, kind="stable")
    return Changes(
        unit=unit[order],
        day=np.concatenate([part.day for part in parts])[order],
        values=np.concatenate([part.values for part in parts])[order],
        tally=sum((part.tally for part in parts), tally),
    )


def read_times(column: pd.Series) -> Ints:
    """The time of each reading, by the clock on the wall."""
    dates = to_dates(column)
    refuse(column, dates.isna(), "is missing", "Give every reading its date, or drop those rows.")
    return dates.to_numpy("datetime64[us]").view(np.int64)


def read_signal(column: pd.Series) -> Floats:
    """A signal's values, with NaN where it was not read."""
    try:
        values = to_numbers(column)
    except ValueError as error:
        raise ValueError(f"{error} If it is no signal, name those that are in signals=.") from None
    refuse(column, np.isinf(values), "is infinite", "Give a finite value, or leave it empty.")
    return values


def _begins(*keys: Ints) -> Bools:
    """Which rows begin a run of equal keys."""
    begins = np.ones(len(keys[0]), dtype=bool)
    begins[1:] = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    return begins


def _largest_of_duplicates(values: Floats, begins: Bools) -> tuple[Floats, int]:
    """Each run of a signal's values as its largest, and how many spare rows are in conflict."""
    run = begins.cumsum() - 1
    size = np.bincount(run)
    shared = size[run] > 1
    starts = np.flatnonzero(begins[shared])
    largest = np.fmax.reduceat(values[shared], starts, axis=0)
    smallest = np.fmin.reduceat(values[shared], starts, axis=0)
    merged = values[begins]
    merged[size > 1] = largest
    conflict = (largest > smallest).any(axis=1)
    return merged, int((size[size > 1][conflict] - 1).sum())


def _carried_forward(values: Floats, first: Bools) -> Floats:
    """Fill each empty value with the last one known since its unit's ``first`` row."""
    row = np.arange(len(values))
    for signal in values.T:
        if (empty := np.isnan(signal) & ~first).any():
            signal[empty] = signal[np.maximum.accumulate(np.where(empty, 0, row))[empty]]
    return values


def _differs_from_before(values: Floats, first: Bools) -> Bools:
    """Which rows differ from their unit's last. Values are never lost, once they are known."""
    differs = np.ones_like(values, dtype=bool)
    differs[1:] = values[1:] != values[:-1]
    differs[first] = True
    return np.asarray((differs & ~np.isnan(values)).any(axis=1))


def _rows_of(signals: list[Floats], rows: Ints) -> Floats:
    """Values shaped (reading, signal). Each signal's lie together, as every step takes them."""
    values = np.empty((len(signals), len(rows)))
    for signal, taken in zip(signals, values, strict=True):
        signal.take(rows, out=taken, mode="clip")  # The default mode makes a second copy.
    return values.T


def identify(column: pd.Series, service: Service) -> tuple[Ints, Tally]:
    """The position of each reading's unit, and a count of those that have none."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    ids = pd.Series(distinct, name=column.name)
    position = service.positions(ids)
    return position[codes], Tally.of_ids(ids, position, np.bincount(codes, minlength=len(ids)))


def place(frame: pd.DataFrame, columns: Columns, service: Service) -> tuple[Placed, Tally]:
    """Read any part of the readings, and keep those of known units that are not after exit."""
    unit, tally = identify(frame[columns.unit], service)
    time = read_times(frame[columns.date])
    signals = [read_signal(frame[signal]) for signal in columns.signals]
    rows = np.flatnonzero(unit >= 0)
    late = time[rows] // TICKS_A_DAY > service.last_day[unit[rows]]
    tally.counts["after exit"] = int(late.sum())
    rows = rows[~late]
    return Placed(unit[rows], time[rows], _rows_of(signals, rows)), tally


def find_changes(readings: Placed, first_day: Ints) -> Changes:
    """Reduce readings. They must be all that there are of their units.

    A reading that repeats the one before it in a part of the table may still be a change, since
    another part may have one between them.
    """
    counts: Counter[str] = Counter()
    order = np.lexsort((readings.time, readings.unit))
    unit = readings.unit[order]
    time = readings.time[order]
    values = _rows_of(list(readings.values.T), order)

    distinct = _begins(unit, time)
    if not distinct.all():
        values, counts["conflicting"] = _largest_of_duplicates(values, distinct)
        counts["duplicated"] = int((~distinct).sum()) - counts["conflicting"]
    unit = unit[distinct]
    day = time[distinct] // TICKS_A_DAY
    counts["before entry"] = int((day < first_day[unit]).sum())

    values = _carried_forward(values, _begins(unit))
    ends_day = np.roll(_begins(unit, day), -1)
    if not ends_day.all():
        unit, day, values = unit[ends_day], day[ends_day], values[ends_day]
    changed = _differs_from_before(values, _begins(unit))
    return Changes(unit[changed], day[changed], values[changed], Tally(counts))


def changes_in_frame(frame: pd.DataFrame, columns: Columns, service: Service) -> Changes:
    """Reduce readings that are in memory."""
    readings, tally = place(frame, columns, service)
    return merge_changes([find_changes(readings, service.first_day)], tally)
