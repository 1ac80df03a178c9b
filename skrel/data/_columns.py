"""Which of a table's columns plays which part."""

import difflib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from os import PathLike

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from skrel._inputs import ColumnName, Outcome
from skrel._typing import Floats
from skrel.data._limits import check_limit

LIFE_ROLES = ("duration", "event", "lower", "upper")
SCHEDULE_ROLES = ("joins", "leaves", "age_limit", "use_rate")
ROLES = (
    *LIFE_ROLES,
    *("entry", "count", "group", "in_service", "unit", "entry_date", "exit_date"),
    *SCHEDULE_ROLES,
)


def as_frame(table: object, name: str = "X") -> pd.DataFrame:
    """A pandas view of any table. The caller's own object is never written to."""
    if not isinstance(table, pd.DataFrame):
        native = nw.from_native(table, pass_through=True)
        if isinstance(native, nw.LazyFrame):
            native = native.collect()
        if not isinstance(native, nw.DataFrame):
            remedy = "In a Pipeline, call set_output(transform='pandas')."
            if isinstance(table, str | PathLike):
                remedy = "Read a file with skrel.io.read_table."
            elif isinstance(table, Real):
                remedy = "To forecast a count, call predict_interval(horizon, X), in that order."
            raise TypeError(
                f"{name} must be a pandas, Polars or Arrow table with named columns, not "
                f"{type(table).__name__}. {remedy}"
            )
        check_limit("rows", len(native))
        table = pd.DataFrame({column: _from_narwhals(native[column]) for column in native.columns})
    check_limit("rows", len(table))
    if not table.columns.is_unique:
        twice = list(table.columns[table.columns.duplicated()].unique())
        raise ValueError(f"{name} has more than one column named {twice}. Rename or drop one.")
    return table


def _from_narwhals(column: nw.Series) -> Floats | ExtensionArray:
    # Column by column through NumPy, because Polars needs pyarrow for its own to_pandas.
    if column.dtype == nw.Datetime:
        column = column.dt.replace_time_zone(None)
    if column.dtype.is_integer() and column.null_count():
        return pd.array(column.to_list(), dtype="Int64")
    if column.dtype == nw.Decimal:
        # Whole decimals may be serial numbers, which are too long for a float.
        return np.array(column.to_list(), dtype=object)
    if column.null_count() and column.dtype in (nw.Categorical, nw.Enum, nw.Boolean):
        # Arrow's own conversion gives a null in a dictionary one of the labels.
        return np.array(column.to_list(), dtype=object)
    return column.to_numpy()


def find_column(frame: pd.DataFrame, label: Hashable, argument: str) -> pd.Series:
    """The column that an argument names."""
    if label in frame.columns:
        return frame[label]
    names = [str(column) for column in frame.columns]
    close = difflib.get_close_matches(str(label), names, n=1)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    raise ValueError(
        f"{argument} names the column {label!r}, which the table lacks. {hint}Its columns are "
        f"{names[:30]}."
    )


@dataclass(frozen=True)
class Layout:
    """An estimator's ``*_col`` arguments by role, and how ages tie to the calendar."""

    requested: Mapping[str, ColumnName]
    unit_days: float | None = None
    freeze_day: float | None = None
    #: Columns in use as covariates, which are not picked up for any role.
    reserved: tuple[Hashable, ...] = ()
    #: The dates on which failures were reported, if delays are estimated from them.
    report_col: str | None = None
    #: Whether to take the table as 0.1.0 did, for a model that it saved.
    literal: bool = False
    #: Whether 'usage' and 'usage_limit' are read.
    usage: bool = False
    #: Whether a unit goes on after a failure, and may have gaps in its history.
    repeats: bool = False
    #: The batches of production, if a column gives them.
    batch_col: Hashable = None

    def is_named(self, role: str) -> bool:
        """Whether the user named a column for the role."""
        label = self.requested.get(role)
        return label is not None and label is not False

    def column(self, frame: pd.DataFrame, role: str, *, optional: bool = False) -> pd.Series | None:
        """The role's column. One that was named must exist, unless it is ``optional``."""
        label = self.requested.get(role)
        if label is None:
            taken = [*self.requested.values(), *self.reserved]
            renamed = [name for name in frame.columns if str(name).endswith(f"__{role}")]
            if renamed and role not in frame.columns and renamed[0] not in taken:
                raise ValueError(
                    f"The column {role!r} seems to have been renamed {renamed[0]!r} on the way. "
                    f"Pass verbose_feature_names_out=False to ColumnTransformer, or set {role}_col."
                )
            return frame[role] if role in frame.columns and role not in taken else None
        if label is False or (optional and label not in frame.columns):
            return None
        return find_column(frame, label, f"{role}_col")

    def label(self, role: str) -> Hashable:
        """The name that the role's column has or would have."""
        return self.requested[role] if self.is_named(role) else role

    def naming(self, **requested: ColumnName) -> "Layout":
        """The same layout with some roles reassigned."""
        return replace(self, requested={**self.requested, **requested})


def with_outcome(frame: pd.DataFrame, y: Outcome | None, layout: Layout) -> pd.DataFrame:
    """Add the outcome ``y``: a scikit-survival structured array, or a table of life columns."""
    if y is None:
        return frame
    if isinstance(y, np.ndarray | pd.Series | list | tuple):
        fields = getattr(getattr(y, "dtype", None), "names", None) or ()
        flags = [field for field in fields if np.asarray(y)[field].dtype == bool]
        if len(fields) != 2 or len(flags) != 1:
            raise ValueError(
                "y must be None, a table of life columns, or a structured array with a boolean "
                "event field and a time field, as scikit-survival makes. Ages and events can "
                "simply be columns of X."
            )
        time = fields[1 - fields.index(flags[0])]
        y = np.asarray(y)
        y = pd.DataFrame({layout.label("duration"): y[time], layout.label("event"): y[flags[0]]})
    outcome = as_frame(y, "y")
    if len(outcome) != len(frame):
        raise ValueError(f"X has {len(frame):,} rows and y has {len(outcome):,}.")
    frame = frame.copy(deep=False)
    for label, column in outcome.set_axis(frame.index).items():
        if label not in frame.columns:
            frame[label] = column.array
        elif (frame[label].to_numpy() != column.to_numpy())[column.notna()].any():
            raise ValueError(f"X and y disagree about {label!r}. Pass it in only one of them.")
    return frame
