"""The argument ``fixed``: which units are free of which failure modes."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from numbers import Real

import numpy as np

from skrel._inputs import DateLike
from skrel._typing import Bools
from skrel._warn import warn
from skrel.data._columns import find_column
from skrel.data._dates import day_of, to_days
from skrel.data._labels import as_labels
from skrel.data._values import listing, refuse
from skrel.forecast._fleet import Fix, Fleet
from skrel.forecast._reader import Rows
from skrel.forecast._request import Request

#: The date of the first unit with a fix, or the column and the date; then any effectiveness.
Change = (
    DateLike
    | float
    | tuple[Hashable, DateLike]
    | tuple[DateLike, float]
    | tuple[Hashable, DateLike, float]
    | None
)
#: Modes that no unit has any more, or the change to each.
Fixed = Hashable | list[Hashable] | Mapping[Hashable, Change]

#: A number up to this is meant as an effectiveness, and a larger one as a date.
_LARGEST_PERCENTAGE = 100
_BUILT = "production_date"


def _built_since(rows: Rows, fleet: Fleet, start: object) -> Bools:
    frame, table, _, clock = rows[:4]
    named = isinstance(start, tuple) and len(start) == 2
    label, date = start if isinstance(start, tuple) and named else (_BUILT, start)
    day = day_of(date, "fixed") - 1e-3
    last_rows = table.row[table.last]
    if named or label in frame.columns:
        days = to_days(column := find_column(frame, label, "fixed"))
        # A sale to come is taken to be built when it is sold.
        is_planned = (fleet.age == 0) & np.isfinite(fleet.context.now)
        needed = np.isin(np.arange(len(frame)), last_rows[(fleet.count > 0) & ~is_planned])
        refuse(column, needed & np.isnan(days), "is missing", "Give each unit in service its date.")
        sold = fleet.context.now + fleet.joins * fleet.context.unit_days
        return np.where(np.isnan(days[last_rows]), sold, days[last_rows]) >= day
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


def _start_and_effectiveness(mode: Hashable, given: object) -> tuple[object, float]:
    """A fraction, alone or after the date, is the share of the mode's failures that it prevents."""
    *parts, last = given if isinstance(given, tuple) and given else [given]
    if parts and isinstance(parts[0], float):
        raise ValueError(
            f"fixed gives {mode!r} {given!r}. Put the effectiveness last: (date, 0.8)."
        )
    if not isinstance(last, Real) or float(last) > _LARGEST_PERCENTAGE:
        return given, 1.0
    effectiveness = float(last)
    if not 0 <= effectiveness <= 1:
        raise ValueError(
            f"fixed gives {mode!r} the effectiveness {effectiveness:g}. Give the share of its "
            "failures that the fix prevents, from 0 to 1: 0.8 for 80%."
        )
    return (tuple(parts) if len(parts) > 1 else parts[0] if parts else None), effectiveness


def with_fixes(request: Request, fixed: Fixed) -> Request:
    """The same forecast, had some modes been designed out."""
    if fixed is None:
        return request
    modes = request.modes
    if modes is None:
        raise ValueError("fixed names failure modes, so it needs a skrel.CompetingRisks model.")
    changes = dict(fixed) if isinstance(fixed, Mapping) else dict.fromkeys(as_labels(fixed))
    if unknown := [mode for mode in changes if mode not in modes]:
        raise ValueError(f"fixed names {listing(unknown)}, but the modes are {modes.tolist()}.")
    fleet, pool = request.fleet, request.pool
    fixed_from = np.full((len(fleet), len(changes)), np.inf)
    fixes = []
    for column, (label, change) in enumerate(changes.items()):
        start, effectiveness = _start_and_effectiveness(label, change)
        if start is None:
            # What has happened already is not undone, though it be unreported.
            fixed_from[:, column] = 0.0
        else:
            fixed_from[_built_since(request.rows, fleet, start), column] = -np.inf
        mode = modes.tolist().index(label)
        cause: int | None = mode
        if pool is not None:
            cause = None if mode in pool.modes else int(pool.causes(len(modes))[mode])
        fixes.append(Fix(mode, cause, effectiveness))
    context = replace(fleet.context, fixes=tuple(fixes))
    return replace(request, fleet=replace(fleet, fixed_from=fixed_from, context=context))
