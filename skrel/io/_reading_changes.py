"""Readings in any order to the days on which a unit's signals changed."""

from collections import Counter
from collections.abc import Hashable, Sequence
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


class Columns(NamedTuple):
    """The names of the readings' columns."""

    unit: Hashable
    date: Hashable
    signals: list[Hashable]

    @property
    def labels(self) -> list[Hashable]:
        """All of them."""
        return [self.unit, self.date, *self.signals]


class Service(NamedTuple):
    """Each unit's id, and the first and last days on which it was watched."""

    ids: pd.Series
    first_day: Ints
    last_day: Ints


class Changes(NamedTuple):
    """In the order of unit and day, the ``values`` (change, signal) at the end of that day.

    ``tally`` counts the readings: "all", and those of each status that has been settled.
    ``strangers`` and ``ambiguous`` are the ids that matched no unit, and more than one.
    """

    unit: Ints
    day: Ints
    values: Floats
    tally: Counter[str]
    strangers: Sequence[object] = ()
    ambiguous: Sequence[object] = ()


def unit_positions(ids: pd.Series, service: Service) -> Ints:
    """The place of each of some distinct ids among the units, or UNKNOWN or AMBIGUOUS."""
    refuse_rounded(ids)
    matches = match_ids(ids, service.ids)
    return np.where(matches.ambiguous, AMBIGUOUS, matches.position)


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
        signal[:] = signal[np.maximum.accumulate(np.where(first | ~np.isnan(signal), row, 0))]
    return values


def _differs_from_before(values: Floats, first: Bools) -> Bools:
    """Which rows differ from their unit's last. Values are never lost, once they are known."""
    before = np.roll(values, 1, axis=0)
    before[first] = np.nan
    return np.asarray(((values != before) & ~np.isnan(values)).any(axis=1))


def find_changes(unit: Ints, time: Ints, values: Floats, service: Service) -> Changes:
    """Reduce readings, which must be all that there are of their units."""
    tally = Counter(all=len(unit))
    tally["no such unit"] = int((unit == UNKNOWN).sum())
    tally["ambiguous unit"] = int((unit == AMBIGUOUS).sum())
    rows = np.flatnonzero(unit >= 0)
    late = time[rows] // TICKS_A_DAY > service.last_day[unit[rows]]
    tally["after exit"] = int(late.sum())
    rows = rows[~late]
    rows = rows[np.lexsort((time[rows], unit[rows]))]
    values = values[rows]

    distinct = _begins(unit[rows], time[rows])
    if not distinct.all():
        values, tally["conflicting"] = _largest_of_duplicates(values, distinct)
        tally["duplicated"] = int((~distinct).sum()) - tally["conflicting"]
    unit = unit[rows[distinct]]
    day = time[rows[distinct]] // TICKS_A_DAY
    tally["before entry"] = int((day < service.first_day[unit]).sum())

    values = _carried_forward(values, _begins(unit))
    ends_day = np.roll(_begins(unit, day), -1)
    unit, day, values = unit[ends_day], day[ends_day], values[ends_day]
    changed = _differs_from_before(values, _begins(unit))
    return Changes(unit[changed], day[changed], values[changed], tally)


def changes_in_frame(frame: pd.DataFrame, columns: Columns, service: Service) -> Changes:
    """Reduce readings that fit in memory."""
    codes, distinct = pd.factorize(frame[columns.unit])
    ids = pd.Series(distinct, name=columns.unit)
    position = unit_positions(ids, service)
    changes = find_changes(
        np.append(position, UNKNOWN)[codes],
        read_times(frame[columns.date]),
        np.column_stack([read_signal(frame[signal]) for signal in columns.signals]),
        service,
    )
    return with_unmatched(changes, ids, position)


def with_unmatched(changes: Changes, ids: pd.Series, position: Ints) -> Changes:
    """Note which of the distinct ids have no ``position``."""
    return changes._replace(
        strangers=sorted(ids[position == UNKNOWN].tolist(), key=str),
        ambiguous=sorted(ids[position == AMBIGUOUS].tolist(), key=str),
    )
