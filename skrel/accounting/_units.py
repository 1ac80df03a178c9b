"""Match the units of two extracts of one fleet."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skrel._typing import Bools, Floats
from skrel.data._batches import service_days
from skrel.data._columns import Layout
from skrel.forecast._reader import Rows

#: Two extracts of one fleet agree on at least this share of its units, and of those with claims.
#: The rest may have been corrected or dropped.
_SHARED = 0.7
#: A unit whose start of service moved by more days than these is another unit of the same name.
_SAME_START = 45.0


class Units(NamedTuple):
    """Each unit of a table: its id, if there are any, its first day, its number and its claims."""

    ids: pd.Index | None
    start: Floats
    number: Floats
    claims: Floats
    in_service: Bools

    @classmethod
    def of(cls, rows: Rows, layout: Layout) -> "Units":
        """Those of a validated table."""
        frame, table = rows.frame, rows.table
        last_rows = table.row[table.last]
        column = layout.column(frame, "unit", optional=True)
        ids = None if column is None or column.hasnans else pd.Index(column.iloc[last_rows])
        claims = np.bincount(rows.unit_of_row, table.failed)
        start = service_days(table, len(frame))[last_rows]
        return cls(ids, start, table.count[table.last], claims, table.in_service[table.last])


def _share(number: Floats, among: Bools, which: Bools) -> float:
    return float(number @ (among & which) / (number @ among)) if number @ among else 1.0


def matched(before: Units, after: Units, freeze: float, name: str) -> tuple[Bools, Bools]:
    """Which of the earlier units are still in the table, and which of the later ones are new."""
    if before.ids is None or after.ids is None:
        is_new = ~(after.start <= freeze)
        kept = np.ones(len(before.start), dtype=bool)
        ratio = after.number @ ~is_new / (before.number @ (before.start <= freeze))
        units = min(ratio, 1 / max(ratio, 1e-300))
        claims = (after.number @ after.claims + 1) / (before.number @ before.claims + 1)
    else:
        place = after.ids.astype(object).get_indexer(before.ids.astype(object))
        kept = place >= 0
        is_new = ~np.isin(np.arange(len(after.start)), place)
        is_same = kept & ~(np.abs(after.start[place] - before.start) > _SAME_START)
        units = _share(before.number, before.in_service, is_same)
        claims = _share(before.number, kept & (before.claims > 0), after.claims[place] > 0)
    if min(units, claims) < _SHARED:
        raise ValueError(
            f"previous and {name} seem to be of different fleets: {name} has {units:.0%} of the "
            f"units that previous had in service, and {min(claims, 1):.0%} of its claims. Make "
            "both from extracts of the same sales and claims, with ids that are written alike."
        )
    return kept, is_new
