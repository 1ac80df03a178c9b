"""Which batch each unit belongs to, and the claims of each batch by age."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from skrel._typing import Floats
from skrel.data._columns import find_column
from skrel.diagnostics._alarms import batch_labels, batch_lives, months_of
from skrel.fitted._record import Record
from skrel.forecast._batches import slices
from skrel.lifetime._exposure import by_band

ENTRY_MONTH = "month of entry into service"
_PRODUCTION = re.compile(
    r"(prod|production|produced|build|built|manufactur(e|ed|ing)|mfg)"
    r"[ _]?(month|week|date|lot|batch)?|(lot|batch)[ _]?(id|no|number|code)?",
    re.IGNORECASE,
)
_MOST_BATCHES, _BANDS = 1_000, 24
#: A batch has a figure at an age once this share of its units has been seen through it.
_OLD_ENOUGH = 0.2


def batch_keys(record: Record, by: Hashable = None) -> pd.DataFrame | None:
    """One column with the batch of each training row, or None if nothing tells of batches.

    Without ``by`` it is a column named for production, or else the month of entry into service.
    """
    frame, table = record.training.rows[:2]
    if by is not None:
        return pd.DataFrame({by: batch_labels(find_column(frame, by, "The batch column"))})
    survivors = table.row[~table.failed]
    for name in (name for name in frame.columns if _PRODUCTION.fullmatch(str(name))):
        labels = batch_labels(frame[name])
        # A lot that is known only from the claims would always raise an alarm.
        filled = labels.iloc[survivors].notna().sum() >= 0.9 * len(survivors)
        if filled and 2 <= labels.nunique() <= _MOST_BATCHES:
            return pd.DataFrame({name: labels})
    if not table.dated:
        return None
    days, first = np.full(len(frame), np.nan), table.first
    days[table.row] = table.day_at(0 * table.entry)[first][first.cumsum() - 1]
    return pd.DataFrame({ENTRY_MONTH: months_of(days)})


def batch_name(label: object) -> str:
    """A batch's label in words."""
    if isinstance(label, pd.Period) and label.freqstr == "M":
        return label.strftime("%b %Y")
    return "(blank)" if pd.Series([label]).isna().all() else str(label)


def claims_per_thousand(record: Record, keys: pd.DataFrame, ages: Floats) -> pd.DataFrame:
    """1000 (1 - exp(-H)) for each batch (row) and age (column), or NaN if it is too young.

    H sums, over bands of age, the failures over the mean number at risk. A unit is at risk only at
    the ages it has reached, and only by the chance that a failure there would have been reported.
    """
    lives, batch, labels, units = batch_lives(record, keys, list(keys))
    failed = np.isfinite(lives.upper)
    lives = lives._replace(lower=np.where(failed, (lives.lower + lives.upper) / 2, lives.lower))
    edges = np.union1d(ages, np.linspace(0, ages.max(), _BANDS + 1)[1:-1])
    edges = edges[np.isin(edges, ages) | ~np.isclose(edges[:, None], ages).any(axis=1)]
    exposure, failures = np.zeros((2, len(labels), len(edges) + 1))
    for part in slices(len(batch), 8 * len(edges)):
        own = np.arange(len(batch))[part]
        seen = by_band(lives.take(own), edges, record.training.reader.censoring)
        time = seen.weight * (seen.upper - seen.lower)
        np.add.at(exposure, (batch[own][seen.unit], seen.band), time)
    band = np.searchsorted(edges, lives.lower[failed])
    np.add.at(failures, (batch[failed], band), lives.count[failed])
    at_risk, failures = exposure[:, :-1] / np.diff(edges, prepend=0), failures[:, :-1]
    enough = at_risk + failures.cumsum(axis=1) >= _OLD_ENOUGH * np.maximum(units, 1)[:, None]
    hazard = np.where(enough, failures / np.maximum(at_risk, 1e-300), np.nan).cumsum(axis=1)
    rates = -1000 * np.expm1(-hazard[:, np.searchsorted(edges, ages)])
    return pd.DataFrame(rates, pd.Index(labels.iloc[:, 0]), ages)
