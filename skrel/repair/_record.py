"""How a repairable fleet's episodes are read, and what its units' records say of each."""

from dataclasses import dataclass, replace

import numpy as np

from skrel._typing import Floats, Ints
from skrel.data._table import Table
from skrel.repair._ages import guess_repairs, last_repairs
from skrel.repair._follow_ups import FollowUps
from skrel.repair._pilot import PilotFit


@dataclass(frozen=True)
class Repair:
    """The first three are the user's. A ``pilot`` fit is kept if repairs renew a unit.

    ``gain`` is the log-likelihood of renewal over minimal repair, and ``shortest`` stands for no
    time between two failures. ``failures`` and ``expected`` are by the training table's number for
    a unit, and count only what is in cover and reported. Under each draw a group's units were
    expected to fail ``ratio`` (group, draw) times as often as ``expected`` says.
    """

    choice: str
    frail: bool
    seeks_follow_ups: bool = False
    follow_ups: FollowUps | None = None
    pilot: PilotFit | None = None
    gain: float = np.nan
    shortest: float = 0.0
    failures: Floats | None = None
    expected: Floats | None = None
    ratio: Floats | None = None

    @property
    def renews(self) -> bool:
        """Whether a repair makes a unit as good as new."""
        return self.pilot is not None

    def origins(self, table: Table, group: Ints) -> Floats:
        """The age at the last repair before each row, or 0."""
        if self.pilot is None:
            return np.nan_to_num(last_repairs(table, 0.0))
        return guess_repairs(table, group, last_repairs(table, self.pilot.scale), self.pilot)

    def intervals(self, table: Table, origins: Floats) -> Table:
        """Each episode as a unit of its own, with its ages counted from any renewal."""
        origins = origins * self.renews
        end = np.maximum(table.exit - origins, 0.0)
        # A failure at age 0 has no likelihood.
        end = np.where(table.failed & (end == 0), self.shortest, end)
        return replace(
            table,
            unit=np.arange(len(table)),
            entry=np.maximum(table.entry - origins, 0.0),
            lower=end - table.widths,
            upper=np.where(table.failed, end, np.inf),
        )
