"""Any table's readings, as the fitted signals see them."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from skrel._typing import Bools, Floats, Ints
from skrel.data._table import Table
from skrel.signals._coding import Memory, read_signals, remember
from skrel.signals._health import Health
from skrel.signals._record import Signals


def by_frame_row(
    table: Table, n_rows: int, row: Ints, start: Floats, level: Ints, unread: Bools
) -> Health:
    """The spells of the table's rows, in the order of the user's rows."""
    order = np.argsort(table.row[row], kind="stable")
    first = np.append(0, np.bincount(table.row[row], minlength=n_rows).cumsum())
    flags = np.zeros(n_rows, dtype=bool)
    flags[table.row] = unread
    return Health(first, start[order], level[order].astype(np.int32), flags)


class Readings(NamedTuple):
    """For each row of ``table``, the last known ``values``, and the ages at which they ``rose``.

    ``strangers`` are used units with one row, whose earlier readings the fit does not know.
    ``unmet`` are the rows of any used units that it does not know at all.
    """

    signals: Signals
    table: Table
    values: Floats
    rose: Floats
    strangers: Bools
    unmet: Bools

    @classmethod
    def of(
        cls,
        signals: Signals,
        frame: pd.DataFrame,
        table: Table,
        place: Ints,
        fitted: Table,
        *,
        fleet: bool,
    ) -> Self:
        """Read a table whose units have a ``place`` among those of ``fitted``, or -1.

        The fit's memory of a unit is used if the table takes over where the fit left off. In a
        ``fleet``, a unit's only row holds its latest values, so it always does.
        """
        n_signals = len(signals.labels)
        all_new = not table.exit.any() and not set(signals.labels) & set(frame.columns)
        values = np.full((len(table), n_signals), np.nan)
        if not all_new:
            values = read_signals(frame, signals.labels)[table.row]
        latest = fleet & table.first & table.last
        known_until = fitted.exit[fitted.last][place]
        follows = latest[table.first] | (table.entry[table.first] >= known_until * (1 - 1e-9))
        known = (place >= 0) & follows
        before = Memory.blank(len(place), n_signals)
        before.value[known] = signals.memory.value[place[known]]
        before.rose[known] = signals.memory.rose[place[known]]
        memory = remember(table, values, before, np.where(latest, table.exit, table.entry))
        strangers = latest & ~known[table.first.cumsum() - 1] & (table.exit > 0)
        unmet = fleet & (place < 0)[table.first.cumsum() - 1] & (table.exit > 0)
        return cls(signals, table, memory.value, memory.rose, strangers, unmet)

    def by_signal(self, row: Ints, age: Floats, group: Ints) -> list[Floats]:
        """For each life, the signals' parts in the log multiplier of some rows at some ages."""
        coding = self.signals.coding
        codes = coding.codes(self.values[row], self.rose[row], age, group[row])
        lacking = np.isnan(self.values[row]) & self.unmet[row, None]
        return [
            np.zeros(codes.bin.shape)
            if risk is None
            else risk.scale.by_signal(coding, codes, group[row], self.strangers[row], lacking)
            for risk in self.signals.risks
        ]

    def health(self, group: Ints, n_rows: int) -> Health:
        """The levels of every spell."""
        row, start = self.signals.coding.spells(self.table, self.rose)
        level = np.zeros((len(row), len(self.signals.risks)), dtype=np.int64)
        for part, by_signal in enumerate(self.by_signal(row, start, group)):
            if (risk := self.signals.risks[part]) is not None:
                level[:, part] = risk.scale.level(by_signal, group[row])
        unread = np.isnan(self.values).all(axis=1)
        unread &= (self.table.exit == 0) | (not self.signals.knows_unread)
        return by_frame_row(self.table, n_rows, row, start, level, unread)
