"""Which batch of production each row of a table belongs to."""

import re
from collections.abc import Hashable
from contextlib import suppress

import numpy as np
import pandas as pd

from skrel._typing import Floats
from skrel.data._dates import dates_of, to_days
from skrel.data._table import Table

_PRODUCTION = re.compile(
    r"(prod|production|produced|build|built|manufactur(e|ed|ing)|mfg)"
    r"[ _]?(month|week|date|lot|batch)?|(lot|batch)[ _]?(id|no|number|code)?",
    re.IGNORECASE,
)
_MOST_BATCHES = 1_000
#: A lot that is known only from the claims would always look bad, so this share of the survivors
#: must have one.
_FILLED = 0.9


def months_of(days: Floats) -> pd.Series:
    """The month of each day."""
    known = np.isfinite(days)
    return pd.Series(dates_of(np.where(known, days, 0))).dt.to_period("M").where(known)


def batch_labels(column: pd.Series) -> pd.Series:
    """The column, or its months if it holds dates."""
    written = column.dtype.kind == "O" and "date" in str(column.name).lower()
    if column.dtype.kind == "M" or written:
        with suppress(ValueError, TypeError):
            return months_of(to_days(column))
    return column.reset_index(drop=True)


def batch_name(label: object) -> str:
    """A batch's label in words."""
    if isinstance(label, pd.Period) and label.freqstr == "M":
        return label.strftime("%b %Y")
    return "(blank)" if pd.Series([label]).isna().all() else str(label)


def production_column(frame: pd.DataFrame, table: Table) -> Hashable:
    """The first column that is named for production and tells batches apart, or None."""
    survivors = table.row[~table.failed]
    for name in (name for name in frame.columns if _PRODUCTION.fullmatch(str(name))):
        labels = batch_labels(frame[name])
        filled = labels.iloc[survivors].notna().sum() >= _FILLED * len(survivors)
        if filled and 2 <= labels.nunique() <= _MOST_BATCHES:
            return name
    return None


def service_days(table: Table, n_rows: int) -> Floats:
    """For each row of the user's table, the day on which its unit entered service."""
    days = np.full(n_rows, np.nan)
    first = table.first
    days[table.row] = table.day_at(0 * table.entry)[first][first.cumsum() - 1]
    return days
