"""Which batch of production each row of a table belongs to."""

import re
from collections.abc import Hashable
from contextlib import suppress
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from skrel._typing import Floats, Ints
from skrel.data._columns import Layout, find_column
from skrel.data._dates import dates_of, to_days
from skrel.data._labels import spelling
from skrel.data._table import Table
from skrel.data._values import refuse

_PRODUCTION = re.compile(
    r"(prod|production|produced|build|built|manufactur(e|ed|ing)|mfg)"
    r"[ _]?(month|week|date|lot|batch)?|(lot|batch)[ _]?(id|no|number|code)?",
    re.IGNORECASE,
)
_MOST_BATCHES = 1_000
#: A lot that is known only from the claims would always look bad, so this share of the survivors
#: must have one.
_FILLED = 0.9
#: The code of a batch that is not given, or of a lot that the fit did not see.
UNKNOWN = -1
#: A month's code counts from January of the year 0, so that none is negative.
_JANUARY_1970 = 12 * 1970
#: A day is held within so many of 1970, since a unit that is idle was born at no finite date.
_FARTHEST_DAY = 700_000
_YEAR_AND_MONTH = r"\s*(19|20)\d\d[-/](0?[1-9]|1[0-2])([-/]\d\d?)?\s*"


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


def column_of_units(
    frame: pd.DataFrame, table: Table, layout: Layout, label: Hashable
) -> pd.Series:
    """A column that ``by`` names. A unit's entry date is that of its first episode, in each row."""
    column = find_column(frame, label, "by")
    if label != layout.label("entry_date") or table.first.all():
        return column
    source = np.arange(len(frame))
    source[table.row] = table.row[table.first][table.first.cumsum() - 1]
    return column.iloc[source].set_axis(frame.index)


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


def month_codes(days: Floats) -> Ints:
    """The code of each day's month, or ``UNKNOWN`` for NaN."""
    dates = dates_of(np.clip(np.nan_to_num(days), -_FARTHEST_DAY, _FARTHEST_DAY))
    codes = dates.astype("datetime64[M]").astype(np.int64) + _JANUARY_1970
    return np.where(np.isnan(days), UNKNOWN, codes)


def _month(code: int) -> np.datetime64:
    return np.datetime64(int(code) - _JANUARY_1970, "M")


def first_day(code: int) -> float:
    """The day on which a month begins."""
    return float(_month(code).astype("datetime64[D]").astype(np.int64))


def _production_days(column: pd.Series) -> Floats | None:
    """The days in a column of dates, of periods, or of text such as "2023-04"; or else None."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.cat.categories.dtype if column.notna().all() else object)
    if isinstance(column.dtype, pd.PeriodDtype):
        return to_days(column.dt.start_time)
    if column.dtype.kind == "M":
        return to_days(column)
    if column.dtype.kind != "O":
        return None
    codes, distinct = pd.factorize(column)
    text = pd.Series(distinct.astype(str))
    with suppress(ValueError, TypeError):
        if text.str.fullmatch(_YEAR_AND_MONTH).all():
            dates = pd.to_datetime(text.str.strip(), format="mixed")
            return np.append(to_days(dates), np.nan)[codes]
        if "date" in str(column.name).lower():
            return to_days(column)
    return None


class Production(NamedTuple):
    """How batches are numbered: by the month, or if there are ``lots``, by their place in those.

    A unit whose month is not given, in ``column`` or because there is none, is taken to have been
    built ``shelf_days`` before it entered service. For lots that is NaN.
    """

    column: Hashable = None
    lots: tuple[str, ...] | None = None
    shelf_days: float = 0.0

    @classmethod
    def learn(cls, frame: pd.DataFrame, table: Table, batches: object) -> Self | None:
        """What an estimator's argument ``batches`` asks for."""
        if not isinstance(batches, Hashable):
            raise ValueError(f"batches must be True, False or a column's name, not {batches!r}.")
        if not reads_batches(batches):
            return None
        name = production_column(frame, table) if isinstance(batches, bool | np.bool_) else batches
        if name is None:
            return cls()
        column = find_column(frame, name, "batches")
        _refuse_known_from_claims(column, table)
        days = _production_days(column)
        if days is not None:
            waits = service_days(table, len(frame)) - days
            waits = waits[np.isfinite(waits)]
            return cls(name, None, float(np.round(np.median(waits))) if len(waits) else 0.0)
        lots = {spelling(lot): str(lot) for lot in column.iloc[table.row].dropna().unique()}
        if len(lots) > _MOST_BATCHES:
            raise ValueError(
                f"Column {name!r} has {len(lots):,} batches, and at most {_MOST_BATCHES:,} can be "
                "compared. Pool them into larger lots, or if they are dates, convert the column "
                "with pandas.to_datetime."
            )
        return cls(name, tuple(sorted(lots.values())), np.nan)

    @property
    def by_month(self) -> bool:
        """Whether the batches follow one another in time."""
        return self.lots is None

    def codes(self, frame: pd.DataFrame) -> Ints | None:
        """Each row's batch, if the table has the column."""
        if self.column is None or self.column not in frame.columns:
            return None
        column = frame[self.column]
        if self.lots is None:
            days = _production_days(column)
            return month_codes(to_days(column) if days is None else days)
        place = {spelling(lot): code for code, lot in enumerate(self.lots)}
        codes, distinct = pd.factorize(column)
        return np.array([*(place.get(spelling(lot), UNKNOWN) for lot in distinct), UNKNOWN])[codes]

    def span_name(self, first: int | None, last: int | None) -> str:
        """The words that follow "units" for the batches between two codes. None is an open end."""
        if self.lots is not None:
            assert first is not None
            return f"of {self.column} {self.lots[first]}"
        verb = "put into service" if self.column is None else "built"
        start, end = (
            None if code is None else batch_name(pd.Period(str(_month(code)), "M"))
            for code in (first, last)
        )
        if start is None:
            return f"{verb} up to {end}"
        if end is None:
            return f"{verb} from {start} on"
        return f"{verb} in {start}" if start == end else f"{verb} from {start} to {end}"


def reads_batches(batches: object) -> bool:
    """Whether an estimator's argument ``batches`` is True or a name, which may be 0."""
    return bool(batches) if isinstance(batches, bool | np.bool_) else batches is not None


def _refuse_known_from_claims(column: pd.Series, table: Table) -> None:
    """Batches that are filled in for failures more than for survivors would all look bad."""
    filled = column.notna().to_numpy()[table.row[table.last]]
    failed = np.logical_or.reduceat(table.failed, np.flatnonzero(table.first))
    if failed.all() or not failed.any():
        return
    # Three standard errors, so that blanks which fall at random pass.
    share = filled[failed].mean()
    doubt = 3 * np.sqrt(filled.var() * (1 / failed.sum() + 1 / (~failed).sum()))
    if filled[~failed].mean() < min(_FILLED * share, share - doubt):
        refuse(
            column,
            column.isna(),
            "is empty for survivors far more often than for failures,",
            "Fill in every unit's batch from the production records, or pass batches=True.",
        )
