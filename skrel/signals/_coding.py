"""Readings as codes: the bin that a signal's value is in, and how lately it rose.

A rise grows old while nothing is read, so an episode is cut into *spells*, in which no code
changes. A spell's codes depend on its own episode and the unit's earlier ones, never on later ones.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from skrel._typing import Bools, Floats, Ints
from skrel.data._columns import find_column
from skrel.data._table import Table
from skrel.data._values import refuse

#: A signal is cut at these quantiles of its time at risk, and at these of its values at failure,
#: which put the bins where there are failures to tell them apart.
_OF_EXPOSURE = np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
_OF_FAILURES = np.array([0.03, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97])
#: A rise is recent within these shares of the time that the average unit was watched.
_WINDOWS = np.array([1 / 64, 1 / 16, 1 / 4])
#: A group's readings are patchy if a signal is known, and missing, for this share of its time each.
_PATCHY = 0.01
#: The latest rise, and the one before it, are each in 0 to 3 of the windows.
N_RISES, N_RECENCIES = 2, len(_WINDOWS) + 1


def read_signals(frame: pd.DataFrame, labels: Sequence[Hashable]) -> Floats:
    """The values shaped (row, signal), with NaN where one is missing."""
    values = np.empty((len(frame), len(labels)))
    for k, label in enumerate(labels):
        column = find_column(frame, label, "signals")
        numbers = pd.to_numeric(
            column.astype(object) if column.dtype.kind in "mM" else column, errors="coerce"
        )
        values[:, k] = numbers.to_numpy(dtype=float, na_value=np.nan)
        refuse(
            column,
            column.notna().to_numpy() & ~np.isfinite(values[:, k]),
            "is not a finite number",
            "A signal is a number, or empty where it is unknown. Categories go in covariates=.",
        )
    return values


class Memory(NamedTuple):
    """Each signal's last known ``value``, and the ages at which it last ``rose``, latest first.

    They are shaped (unit or row, signal) and (unit or row, signal, rise).
    """

    value: Floats
    rose: Floats

    @classmethod
    def blank(cls, size: int, n_signals: int) -> Self:
        """That of units which were never read."""
        return cls(np.full((size, n_signals), np.nan), np.full((size, n_signals, N_RISES), -np.inf))


def remember(table: Table, values: Floats, before: Memory, read_at: Floats) -> Memory:
    """The memory as of each row, whose ``values`` were read at the ages ``read_at``.

    ``before`` is each unit's memory as of its first row.
    """
    first = np.flatnonzero(table.first)
    unit = table.first.cumsum() - 1
    rows = np.arange(len(table))
    memory = Memory.blank(*values.shape)
    for signal, value in enumerate(values.T):
        latest = np.maximum.accumulate(np.where(np.isnan(value), -1, rows))
        known = np.where(latest >= first[unit], value[latest], before.value[unit, signal])
        memory.value[:, signal] = known
        rises = value > np.where(table.first, before.value[unit, signal], np.roll(known, 1))
        so_far = rises.cumsum()
        in_unit = so_far - (so_far - rises)[first][unit]
        ages = np.append(read_at[rises], -np.inf)
        for back in range(N_RISES):
            remembered = before.rose[unit, signal, np.maximum(back - in_unit, 0)]
            seen = ages[np.maximum(so_far - 1 - back, -1)]
            memory.rose[:, signal, back] = np.where(in_unit > back, seen, remembered)
    return memory


class Codes(NamedTuple):
    """The ``bin`` (spell, signal), and the ``recency`` (spell, signal, rise): 0 is long ago."""

    bin: Ints
    recency: Ints

    def take(self, spells: Ints) -> "Codes":
        """Those of some spells."""
        return Codes(self.bin[spells], self.recency[spells])


def _quantiles(values: Floats, weights: Floats, levels: Floats) -> Floats:
    if not weights.sum() > 0:
        return np.zeros(0)
    return np.asarray(np.quantile(values, levels, weights=weights, method="inverted_cdf"))


class Coding(NamedTuple):
    """A value's bin is the number of its signal's ``edges`` below it. The last bin is "missing".

    ``edges`` (signal, edge) are padded with infinity, and ``usual`` is the bin of the median. A
    missing value counts as the usual one, but in a group whose readings are ``patchy`` (group,
    signal). The last row of that serves the groups that were not fitted.
    """

    edges: Floats
    usual: Ints
    windows: Floats
    patchy: Bools

    @classmethod
    def learn(cls, table: Table, values: Floats, group: Ints, n_groups: int) -> Self:
        """Bins that suit the training rows' ``values``."""
        exposure = table.count * (table.exit - table.entry)
        edges = np.full((values.shape[1], len(_OF_EXPOSURE) + len(_OF_FAILURES) + 1), np.inf)
        usual = np.zeros(values.shape[1], dtype=np.int64)
        for signal, column in enumerate(values.T):
            known = ~np.isnan(column) & (exposure > 0)
            if not known.any():
                continue
            value = column[known]
            median = _quantiles(value, exposure[known], np.array([0.5]))[0]
            cuts = [
                _quantiles(value, exposure[known], _OF_EXPOSURE),
                _quantiles(value, (table.count * table.failed)[known], _OF_FAILURES),
            ]
            # A value that most units share, such as no bad sectors, has a bin to itself.
            if exposure[known] @ (value == median) > exposure[known].sum() / 4:
                cuts.append(np.sort(value[value < median])[-1:])
            distinct = np.unique(np.concatenate(cuts))
            distinct = distinct[distinct < value.max()]
            edges[signal, : len(distinct)] = distinct
            usual[signal] = np.searchsorted(distinct, median)
        watched = exposure.sum() / table.count[table.last].sum()
        missing = np.zeros((n_groups + 1, values.shape[1]))
        np.add.at(missing, group, exposure[:, None] * np.isnan(values))
        total = np.bincount(group, exposure, n_groups + 1)[:, None]
        patchy = np.minimum(missing, total - missing) > _PATCHY * total
        return cls(edges, usual, watched * _WINDOWS, patchy)

    @property
    def n_bins(self) -> int:
        """The bins of a signal, with that of a missing value."""
        return self.edges.shape[1] + 2

    def codes(self, values: Floats, rose: Floats, age: Floats, group: Ints) -> Codes:
        """The codes at some ages."""
        bins = np.column_stack(list(map(np.searchsorted, self.edges, values.T)))
        recency = np.zeros(rose.shape, dtype=np.int8)
        for window in self.windows:
            recency += age[:, None, None] < rose + window
        patchy = self.patchy[np.minimum(group, len(self.patchy) - 1)]
        missing = np.where(patchy, self.n_bins - 1, self.usual)
        return Codes(np.where(np.isnan(values), missing, bins), recency)

    def spells(self, table: Table, rose: Floats) -> tuple[Ints, Floats]:
        """Each spell's row of the table, and the age at which it starts, in that order."""
        rows, starts = [np.arange(len(table))], [table.entry]
        for window in self.windows:
            expires = rose.reshape(len(table), rose.shape[1] * N_RISES) + window
            row, rise = np.nonzero(
                (expires > table.entry[:, None]) & (expires < table.exit[:, None])
            )
            rows.append(row)
            starts.append(expires[row, rise])
        row, start = np.concatenate(rows), np.concatenate(starts)
        order = np.lexsort((start, row))
        row, start = row[order], start[order]
        is_new = (np.diff(row, prepend=-1) != 0) | (np.diff(start, prepend=-1.0) != 0)
        return row[is_new], start[is_new]
