"""The argument ``fixed``: which units are free of which failure modes."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np

from skrel._inputs import DateLike
from skrel._typing import Bools
from skrel._warn import warn
from skrel.data._columns import find_column
from skrel.data._dates import day_of, to_days
from skrel.data._labels import as_labels
from skrel.data._values import listing, refuse
from skrel.forecast._fleet import Fleet
from skrel.forecast._reader import Rows
from skrel.forecast._request import Request

#: Modes that no unit has any more, or for each the date, or column and date, of the first without.
Fixed = Hashable | list[Hashable] | Mapping[Hashable, DateLike | tuple[Hashable, DateLike] | None]

_BUILT = "production_date"


def _built_since(rows: Rows, fleet: Fleet, start: object) -> Bools:
    frame, table, _, clock = rows[:4]
    named = isinstance(start, tuple) and len(start) == 2
    label, date = start if isinstance(start, tuple) and named else (_BUILT, start)
    day = day_of(date, "fixed") - 1e-3
    last_rows = table.row[table.last]
    if named or label in frame.columns:
        days = to_days(column := find_column(frame, label, "fixed"))
        needed = np.isin(np.arange(len(frame)), last_rows[fleet.count > 0])
        refuse(column, needed & np.isnan(days), "is missing", "Give each unit in service its date.")
        return days[last_rows] >= day
    if clock.now is None or clock.unit_days is None:
        raise ValueError(
            f"fixed needs to know when units were built. Add a {_BUILT!r} column, or name yours, "
            "as in fixed={mode: (column, date)}."
        )
    for name in [
        n for n in frame.columns if re.search("built|build|produc(ed|tion)|manuf|mfg", str(n), re.I)
    ][:1]:
        warn(
            f"fixed goes by the date on which each unit entered service. To go by {name!r}, pass "
            f"fixed={{mode: ({name!r}, date)}}."
        )
    first = table.take(table.first)
    planned = (
        clock.now + (fleet.joins - fleet.age / np.maximum(fleet.use_rate, 1e-9)) * clock.unit_days
    )
    return np.where(np.isnan(first.day), planned, first.day - first.entry * first.pace) >= day


def with_fixes(request: Request, fixed: Fixed) -> Request:
    """The same forecast, had some modes been designed out."""
    if fixed is None:
        return request
    modes = request.modes
    if modes is None:
        raise ValueError("fixed names failure modes, so it needs a skrel.CompetingRisks model.")
    starts = dict(fixed) if isinstance(fixed, Mapping) else dict.fromkeys(as_labels(fixed))
    if unknown := [mode for mode in starts if mode not in modes]:
        raise ValueError(f"fixed names {listing(unknown)}, but the modes are {modes.tolist()}.")
    fixed_from = np.full((len(request.fleet), len(modes)), np.inf)
    for mode, start in starts.items():
        column = modes.tolist().index(mode)
        if start is None:
            # What has happened already is not undone, though it be unreported.
            fixed_from[:, column] = 0.0
        else:
            fixed_from[_built_since(request.rows, request.fleet, start), column] = -np.inf
    return replace(request, fleet=replace(request.fleet, fixed_from=fixed_from))
