"""A table of parts: its numbers, and the mode and the cell of the fleet that each row names."""

import datetime
import difflib
import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from skrel._typing import Floats, Ints
from skrel._warn import warn
from skrel.data._columns import find_column
from skrel.data._labels import spelling
from skrel.data._limits import check_limit
from skrel.data._time import Clock
from skrel.data._values import listing, refuse, to_numbers, unwrapped
from skrel.fitted._modes import learn_pool
from skrel.fitted._record import Record
from skrel.forecast._pool import Pool
from skrel.forecast._request import Request

#: Two letters that are swapped in a name of four leave this share of it in order.
_ALIKE = 0.75


def numbers(parts: pd.DataFrame, name: str, default: float = np.nan) -> Floats:
    """An optional column, with ``default`` where it is absent or empty."""
    if name not in parts:
        return np.full(len(parts), default)
    values = to_numbers(parts[name])
    return np.where(np.isnan(values), default, values)


def proportions(parts: pd.DataFrame, name: str) -> Floats:
    """An optional column of targets."""
    values = numbers(parts, name)
    if name in parts:
        remedy = "Give a share, such as 0.95 for 95%, or leave the cell empty."
        refuse(parts[name], (values <= 0) | (values >= 1), "is not between 0 and 1", remedy)
    return values


def amounts(parts: pd.DataFrame, name: str, default: float = np.nan) -> Floats:
    """An optional column of money."""
    values = numbers(parts, name, default)
    if name in parts:
        remedy = "Give the amount for one part, above 0."
        refuse(parts[name], (values <= 0) | np.isinf(values), "is not a positive amount", remedy)
    return values


def stock_on_hand(parts: pd.DataFrame, default: int = 0) -> Ints:
    """The column ``on_hand``."""
    for name in parts.columns if "on_hand" not in parts else ():
        if re.sub(r"[\W_]", "", spelling(name)) == "onhand":
            warn(f"Column {name!r} is not read, so no stock is on hand. Rename it 'on_hand'.")
    values = numbers(parts, "on_hand", default)
    if "on_hand" in parts:
        remedy = "Give the parts in stock or on order: 0, 1, 2 and so on. Order any backlog apart."
        whole = np.isfinite(values) & (values >= 0) & (values == np.round(values))
        refuse(parts["on_hand"], ~whole, "is negative or fractional", remedy)
    return values.astype(np.int64)


def lead_times(parts: pd.DataFrame, clock: Clock) -> Floats:
    """The column ``lead_time``, in the model's unit."""
    if "lead_time" not in parts:
        raise ValueError(
            "parts has no 'lead_time' column. Add the time that each part takes to arrive, as in "
            f"parts.assign(lead_time=30). Its columns are {list(parts.columns)[:30]}."
        )
    column = unwrapped(parts["lead_time"])
    remedy = "Give the time that the part takes to arrive, in the model's unit or as a Timedelta."
    refuse(column, column.isna(), "is missing", remedy)
    if column.dtype.kind in "mM" or column.map(_is_span).any():
        times = np.array([clock.elapsed(value, "lead_time") for value in column])
    else:
        times = to_numbers(column)
    refuse(column, ~np.isfinite(times) | (times < 0), "is missing, negative or infinite", remedy)
    return times


def _is_span(value: object) -> bool:
    return isinstance(value, datetime.timedelta | np.timedelta64 | pd.offsets.BaseOffset)


def _keys(frame: pd.DataFrame, names: Sequence[Hashable]) -> Iterator[tuple[Hashable, ...]]:
    """Each row's labels, with None for an empty one, so that those are equal."""
    labels = frame[list(names)].astype(object)
    return map(tuple, labels.where(labels.notna(), None).to_numpy())


def _cells(parts: pd.DataFrame, labels: pd.DataFrame) -> Ints:
    """The row of ``labels`` that each row of ``parts`` names, or -1."""
    known = {key: cell for cell, key in enumerate(_keys(labels, list(labels)))}
    return np.array([known.get(key, -1) for key in _keys(parts, list(labels))], dtype=np.int64)


def _cells_of_fleet(parts: pd.DataFrame, labels: pd.DataFrame) -> Ints:
    for name in labels.columns:
        known = labels[name].drop_duplicates()
        remedy = f"The fleet has {listing(known.tolist())}. Spell it so, or remove the row."
        unknown = _cells(parts, known.to_frame()) < 0
        refuse(parts[name], unknown, "of parts has a value that no unit has", remedy)
    return _cells(parts, labels)


def _part_number(label: Hashable) -> str:
    """A label's spelling without the marks and the leading zeros that spreadsheets change."""
    return re.sub(r"[\W_]", "", spelling(label)).lstrip("0")


def _warn_of_misspellings(unknown: pd.Series, unlisted: pd.Index) -> None:
    """Warn of a new part that is a slip of the pen from a known one that the table lacks.

    Labels that differ in their digits are taken for different part numbers.
    """
    by_digits = defaultdict[str, dict[str, Hashable]](dict)
    for label in unlisted:
        by_digits[re.sub(r"\D", "", str(label))][_part_number(label)] = label
    slips = []
    for label in unknown.unique():
        alike = by_digits[re.sub(r"\D", "", str(label))]
        if close := difflib.get_close_matches(_part_number(label), alike, n=1, cutoff=_ALIKE):
            slips.append(f"{label!r} is like {alike[close[0]]!r}")
    if slips:
        warn(
            f"Column {unknown.name!r} has parts that the model does not know, so they are planned "
            f"as never having failed: {'; '.join(slips[:5])}. If that is meant, spell it so. If "
            "they are other parts, list them in modes= and fit again."
        )


def _modes(column: pd.Series, known: pd.Index, has_pool: bool) -> tuple[Ints, int]:
    """Each row's mode, and how many the model lacks. Those are numbered after its own."""
    blank = column.isna() | (column.astype(str).str.strip() == "")
    refuse(column, blank, "of parts is missing", "Name the part, or remove the row.")
    mode = known.astype(object).get_indexer(pd.Index(column, dtype=object))
    unknown = mode < 0
    fitted = {_part_number(label): label for label in known}
    meant = [fitted.get(_part_number(label)) for label in column]
    respelt = unknown & np.array([label is not None for label in meant], dtype=bool)
    remedy = (
        f"The model has {listing([meant[row] for row in np.flatnonzero(respelt)])}. Spell it so, "
        "with the same type; or if it is another part, list it in modes= and fit again."
    )
    refuse(column, respelt, "spells a known part in another way", remedy)
    if not has_pool:
        remedy = (
            f"It knows {listing(known.tolist())}, and has no pool of rare modes to go by. If one "
            "of those is meant, spell it so. If the part has not yet failed, list it in modes= "
            "and fit again."
        )
        refuse(column, unknown, "has a part that the model does not know", remedy)
    _warn_of_misspellings(column[unknown], known.difference(pd.Index(column), sort=False))
    codes, further = pd.factorize(column[unknown].astype(object), sort=True)
    if unknown.all() and 2 * len(further) > len(known):
        warn(
            f"Column {column.name!r} has none of the model's parts, such as "
            f"{listing(known.tolist())}, so all are planned as parts that have never failed. If "
            "they have, label them as in the fit."
        )
    check_limit("failure modes", len(known) + len(further))
    mode[unknown] = len(known) + codes
    return mode.astype(np.int64), len(further)


class Items(NamedTuple):
    """Each row's ``cell`` of the fleet, or -1 if no unit has its labels together; and its ``mode``.

    There are ``n_modes``, with those that the model lacks, which are last in the ``pool``.
    """

    cell: Ints
    mode: Ints
    n_modes: int
    pool: Pool | None


def check_by(request: Request) -> None:
    """Refuse a column to plan by that is not the mode, where the fleet lacks it too."""
    if request.modes is None or request.mode_label is not None:
        return
    if lacking := [name for name in request.by if name not in request.rows.frame]:
        raise ValueError(
            f"by names {listing(lacking)}, which is no column of the fleet. If it holds the parts, "
            f"rename it {request.modes.name!r} in parts and in by. The fleet's columns are "
            f"{list(request.rows.frame.columns)[:30]}."
        )


def read_items(parts: pd.DataFrame, record: Record, request: Request) -> Items:
    """Match the ``by`` columns with the fleet and the modes."""
    for name in request.by:
        find_column(parts, name, "For parts, by")
    cell = _cells_of_fleet(parts, request.unit_cells[1])
    if request.mode_label is None or request.modes is None:
        return Items(cell, np.zeros(len(parts), dtype=np.int64), 1, None)
    pool, n_known = request.pool, len(request.modes)
    mode, n_further = _modes(parts[request.mode_label], request.modes, pool is not None)
    if pool is not None and n_further:
        pooled = np.append(pool.modes, n_known + np.arange(n_further))
        pool = learn_pool(record.training, pooled, record.seed)
    return Items(cell, mode, n_known + n_further, pool)


def failures_so_far(parts: pd.DataFrame, items: Items, record: Record, request: Request) -> Ints:
    """Each row's failures in the training table, by those of its columns that the table has."""
    rows = record.training.rows
    by = [name for name in request.by if name in rows.frame or name == request.mode_label]
    unit_cell, labels = replace(request, rows=rows, by=tuple(by)).unit_cells
    failed = np.flatnonzero(rows.table.failed)
    mode = np.zeros(len(failed), dtype=np.int64)
    if request.mode_label is not None and rows.mode is not None:
        mode = rows.mode[rows.table.row[failed]]
    # The last cell, which stays empty, is for the labels that the table lacks.
    counts = np.zeros((len(labels) + 1, items.n_modes))
    failed, mode = failed[mode >= 0], mode[mode >= 0]
    np.add.at(counts, (unit_cell[rows.unit_of_row[failed]], mode), rows.table.count[failed])
    return np.asarray(counts[_cells(parts, labels), items.mode].round(), dtype=np.int64)


def refuse_repeats(parts: pd.DataFrame, request: Request, terms: Sequence[Floats] = ()) -> None:
    """Each row gets its part's whole demand, so a part comes again only on other ``terms``."""
    by = list(request.by)
    if len(parts) < 2:
        return
    if not by and not terms:
        raise ValueError(
            "parts has several rows, so by must name the columns that tell them apart."
        )
    labels = pd.Series(list(_keys(parts, by)), parts.index, dtype=object)
    item = pd.factorize(labels)[0]
    column = parts[by[0]] if by else parts.iloc[:, 0]
    repeated = pd.DataFrame(np.column_stack([item, *terms])).duplicated().to_numpy()
    others = [name for name in parts.columns if name in request.rows.frame and name not in by]
    for name in others if len(set(item)) < len(item) else ():
        varies = parts[name].groupby(item).transform("nunique").to_numpy() > 1
        remedy = f"Each would get the demand of them all. Add {name!r} to by."
        refuse(column, varies, f"of parts is duplicated, for each {name!r},", remedy)
    remedy = f"Give each {by} one row, with all its stock on hand."
    refuse(column, repeated, "of parts is duplicated", remedy)


def with_results(parts: pd.DataFrame, results: dict[str, Floats | Ints]) -> pd.DataFrame:
    """The table with further columns. Those of an earlier plan are replaced, and no others."""
    is_earlier_plan = {"stock", "order", "achieved_service_level"} <= set(parts.columns)
    if not is_earlier_plan and (clash := [name for name in results if name in parts]):
        raise ValueError(
            f"parts has the column {listing(clash)}, which the result has too. Rename it: the "
            "stock that you hold is 'on_hand'."
        )
    return parts.assign(**results)
