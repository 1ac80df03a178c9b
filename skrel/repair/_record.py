"""How a repairable fleet's episodes are read, and what its units' records say of each."""

from dataclasses import dataclass, replace

import numpy as np

from skrel._typing import Floats, Ints
from skrel.data._table import Table
from skrel.repair._ages import guess_repairs, last_repairs
from skrel.repair._follow_ups import FollowUps
from skrel.repair._screen import Screen


@dataclass(frozen=True)
class Repair:
    """The first three are the user's. A ``screen`` is kept if repairs renew a unit.

    ``gain`` is the log-likelihood of renewal over minimal repair, and ``shortest`` stands for no
    time between two failures. ``failures`` and ``expected`` are by the training table's number for
    a unit, and give it the ``weight`` of its mean frailty. Under each draw a group's units were
    expected to fail ``ratio`` (group, draw) times as often as ``expected`` says.
    """

    choice: str
    frail: bool
    seeks_follow_ups: bool = False
    follow_ups: FollowUps | None = None
    screen: Screen | None = None
    gain: float = np.nan
    shortest: float = 0.0
    failures: Floats | None = None
    expected: Floats | None = None
    weight: Floats | None = None
    ratio: Floats | None = None

    @property
    def renews(self) -> bool:
        """Whether a repair makes a unit as good as new."""
        return self.screen is not None

    def origins(self, table: Table, group: Ints) -> Floats:
        """The age at the last repair before each row, or 0."""
        if self.screen is None:
            return np.nan_to_num(last_repairs(table, 0.0))
        return guess_repairs(table, group, last_repairs(table, self.screen.scale), self.screen)

    def fresh(self, table: Table, group: Ints) -> tuple[Table, Floats]:
        """The table without follow-ups, and what those add to each row's log-likelihood."""
        if self.follow_ups is None:
            return table, np.zeros(len(table))
        return self.follow_ups.labelled(table, group)

    def apart(self, table: Table, group: Ints, *, joined: bool) -> tuple[Table, Ints]:
        """Stretches of exposure, weighted by frailty, and then the failures; and each one's row.

        Episodes that follow on are ``joined``, if asked, where nothing sets them apart.
        """
        table = self.fresh(table, group)[0]
        spells = self.spells(table, self.origins(table, group))
        late = np.abs(spells.day - np.roll(spells.exit_day, 1)) > 1e-6
        follows = ~table.first & (spells.entry == np.roll(spells.lower, 1)) & ~late & joined
        starts = np.flatnonzero(~follows | (np.abs(spells.pace - np.roll(spells.pace, 1)) > 1e-9))
        ends = np.maximum.reduceat(spells.lower, starts)
        starts, ends = starts[ends > spells.entry[starts]], ends[ends > spells.entry[starts]]
        failed = np.flatnonzero(table.failed)
        row, ages = np.append(starts, failed), spells.upper[failed]
        weight = 1.0 if self.weight is None else self.weight[table.unit[starts]]
        found = replace(
            spells.take(row),
            unit=np.arange(len(row)),
            entry=np.append(spells.entry[starts], ages),
            lower=np.append(ends, ages),
            upper=np.append(np.full(len(ends), np.inf), ages),
            count=np.append(table.count[starts] * weight, table.count[failed]),
            day=np.append(spells.day[starts], table.exit_day[failed]),
        )
        return found, row

    def spells(self, table: Table, origins: Floats) -> Table:
        """Each episode as a unit of its own, with its ages counted from any renewal."""
        origins = origins * self.renews
        entry, lower = (np.maximum(age - origins, 0.0) for age in (table.entry, table.exit))
        lower = np.where(table.failed & (lower == 0), self.shortest, lower)
        upper = np.where(table.failed, lower, np.inf)
        return replace(table, unit=np.arange(len(table)), entry=entry, lower=lower, upper=upper)
