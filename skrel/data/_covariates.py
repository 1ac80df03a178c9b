"""Covariate columns to a standardized design matrix, and tables of future covariates."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from skrel._inputs import TableLike
from skrel._typing import Floats, Ints
from skrel.data._columns import Layout, as_frame, find_column
from skrel.data._labels import factorize
from skrel.data._limits import check_limit
from skrel.data._table import Table
from skrel.data._time import Clock
from skrel.data._values import listing, refuse, to_numbers, unwrapped


@dataclass(frozen=True)
class Covariate:
    """One column: numeric, or categorical with its first level as the reference.

    The model sees (value - centre) / scale, so the reference unit has every covariate at 0.
    """

    label: Hashable
    levels: tuple[Hashable, ...] | None = None
    centre: float = 0.0
    scale: float = 1.0
    #: Whether it changed during some unit's life.
    varies: bool = False

    @property
    def names(self) -> list[str]:
        """The name of each coefficient."""
        if self.levels is None:
            return [str(self.label)]
        return [f"{self.label}[{level}]" for level in self.levels[1:]]

    def encode(self, frame: pd.DataFrame) -> Floats:
        """This covariate's columns of the design matrix."""
        column = find_column(frame, self.label, "covariates")
        refuse(
            column,
            column.isna(),
            "is missing",
            "Fill it in, with a label such as 'unknown' or a typical value.",
        )
        if self.levels is None:
            values = to_numbers(column)
            refuse(column, ~np.isfinite(values), "is not finite", "Give a finite value.")
            return ((values - self.centre) / self.scale)[:, None]
        codes = pd.Index(self.levels, dtype=object).get_indexer(pd.Index(column, dtype=object))
        remedy = f"The fit knows {listing(self.levels)}: recode those rows, or refit with them."
        refuse(column, codes < 0, "has a category that was not seen in fit", remedy)
        return 1.0 * (codes[:, None] == np.arange(1, len(self.levels)))


def learn_covariates(
    frame: pd.DataFrame, labels: Sequence[Hashable], table: Table, literal: bool
) -> list[Covariate]:
    """Find each column's levels, or its mean and deviation over the time at risk.

    A ``literal`` reading, that of format 1, takes decimals for levels.
    """
    weight = table.count * (table.exit - table.entry)
    covariates = []
    for label in labels:
        column = find_column(frame, label, "covariates").infer_objects()
        if not literal and types.infer_dtype(column) == "decimal":
            column = unwrapped(column)
        if column.dtype.kind in "mM":
            refuse(column, column.notna(), "holds dates", "Make a number of it, such as the year.")
        varies = bool(np.diff(pd.factorize(column)[0][table.row])[~table.first[1:]].any())
        if types.is_bool_dtype(column) and not isinstance(column.dtype, pd.CategoricalDtype):
            covariates.append(Covariate(label, varies=varies))
        elif types.is_numeric_dtype(column):
            values = design_matrix(frame, [Covariate(label)], table.row)[:, 0]
            centre = float(np.average(values, weights=weight))
            scale = float(np.sqrt(np.average((values - centre) ** 2, weights=weight)))
            if scale <= 1e-12 * abs(centre):
                centre = float(values[weight.argmax()])
                scale = abs(centre) or 1.0
            covariates.append(Covariate(label, None, centre, scale, varies))
        else:
            levels = factorize(column, table.row)[1]
            check_limit("covariate columns", len(levels) - 1)
            covariates.append(Covariate(label, tuple(levels.tolist()), varies=varies))
    check_limit("covariate columns", sum(len(covariate.names) for covariate in covariates))
    return covariates


def design_matrix(frame: pd.DataFrame, covariates: Sequence[Covariate], rows: Ints) -> Floats:
    """The standardized covariates of some rows. The others, dated too late, may hold anything."""
    if not covariates:
        return np.zeros((len(rows), 0))
    used, position = np.unique(rows, return_inverse=True)
    frame = frame if len(used) == len(frame) else frame.iloc[used]
    return np.hstack([covariate.encode(frame) for covariate in covariates])[position]


def refuse_unknown_pasts(
    frame: pd.DataFrame, layout: Layout, table: Table, covariates: Sequence[Covariate]
) -> None:
    """Damage before a late entry is unknown if a covariate can change."""
    varying = [covariate.label for covariate in covariates if covariate.varies]
    late = table.row[table.first & (table.entry > 0)]
    if varying and len(late):
        unit = layout.column(frame, "unit", optional=True)
        units = "" if unit is None else f" for unit {listing(unit.iloc[late].tolist())}"
        refuse(
            frame[layout.label("entry")],
            np.isin(np.arange(len(frame)), late),
            f"starts a history after age 0{units}",
            f"The damage until then is unknown, because {listing(varying)} can change. Add "
            "episodes back to age 0, or use PropHazards, which needs no past.",
        )


class Future(NamedTuple):
    """Changes of covariates, in order of schedule and time, and the schedule each row follows.

    NaN in ``x`` keeps a unit's present value, and a schedule of -1 changes nothing.
    """

    first: Ints
    start: Floats
    x: Floats
    schedule_of_row: Ints


def read_future(
    future: TableLike,
    frame: pd.DataFrame,
    layout: Layout,
    covariates: Sequence[Covariate],
    clock: Clock,
) -> Future:
    """Read ``future=`` for the fleet in ``frame``."""
    future = as_frame(future, "future")
    if not any(covariate.label in future.columns for covariate in covariates):
        raise ValueError(
            f"future has none of the model's covariates, {[c.label for c in covariates]}. "
            "Give it a 'start' column and a column for each covariate that will change."
        )
    column = find_column(future, "start", "future")
    refuse(column, column.isna(), "is missing", "Give the time from now at which it applies.")
    codes, values = pd.factorize(column)
    start = np.array([clock.elapsed(value, "start") for value in values], dtype=float)[codes]
    remedy = "It is time from now, or a later date; 0 means at once."
    refuse(column, ~np.isfinite(start) | (start < 0), "is negative or infinite", remedy)
    unchanged = {c.label: np.full((len(future), len(c.names)), np.nan) for c in covariates}
    x = [c.encode(future) if c.label in future.columns else unchanged[c.label] for c in covariates]
    schedule, schedule_of_row = _schedules(future, frame, layout)
    remedy = "Give each unit one row for each start."
    refuse(column, pd.DataFrame({0: schedule, 1: start}).duplicated(), "is repeated", remedy)
    order = np.lexsort((start, schedule))
    first = np.append(0, np.bincount(schedule, minlength=1).cumsum())
    return Future(first, start[order], np.hstack(x)[order], schedule_of_row)


def _schedules(future: pd.DataFrame, frame: pd.DataFrame, layout: Layout) -> tuple[Ints, Ints]:
    """Number the schedules: 0 for the rows without a unit, which all other units follow."""
    label = next((name for name in (layout.label("unit"), "unit") if name in future.columns), None)
    if label is None:
        return np.zeros(len(future), dtype=np.int64), np.zeros(len(frame), dtype=np.int64)
    units = find_column(frame, layout.label("unit"), "future has units, so unit_col")
    codes, named = pd.factorize(future[label])
    unknown = future[label].notna() & ~future[label].isin(units)
    refuse(future[label], unknown, "of future names a unit that the fleet lacks", "Remove it.")
    return codes + 1, pd.Index(named).get_indexer(pd.Index(units)) + 1
