"""The columns ``usage`` and ``usage_limit``."""

import numpy as np
import pandas as pd

from skrel._typing import Bools, Floats
from skrel.data._columns import Layout
from skrel.data._dummies import dummy_values
from skrel.data._time import unit_days
from skrel.data._values import listing, refuse, to_spans

#: More distinct limits than this are rounded to a hundredth, so that units can be merged.
_MOST_LIMITS = 32
#: A reading within so many days of the start is mostly delivery, over a time that is not known.
FIRST_DAY = 1 + 1e-9


def has_usage_limits(frame: pd.DataFrame, layout: Layout) -> bool:
    """Whether any unit's cover ends at a usage."""
    column = None if layout.literal else layout.column(frame, "usage_limit")
    return column is not None and bool(np.isfinite(to_spans(column, None, np.inf)).any())


def dummy_readings(usage: Floats, age: Floats, first_day: float = FIRST_DAY) -> Bools:
    """Which readings are dummies. Those up to the age ``first_day`` are no evidence of it."""
    return np.isin(usage, dummy_values(usage, np.where(age > first_day, age, 0.0)))


def dummies_in_words(dummies: Floats) -> str:
    """How many dummy readings were left out, and their values, the commonest first."""
    values = pd.Series(dummies).value_counts().index
    shown = listing([int(value) if value % 1 == 0 else value for value in values])
    return (
        f"{len(dummies):,} readings of usage are dummies ({shown}), far commoner than the values "
        "around them, and count as empty."
    )


def _first_day(frame: pd.DataFrame, layout: Layout) -> float:
    """The age at the end of the first day, or 0 unless ages are known to be in days or more."""
    days = layout.unit_days or unit_days(frame.attrs.get("time_unit")) or 0.0
    return FIRST_DAY / days if days >= 1 else 0.0


def _dummies(usage: Floats, limit: Floats, age: Floats, first_day: float) -> Bools:
    # A heap at the limit has other causes, which have their own checks.
    return dummy_readings(np.where(usage == limit, 0.0, usage), age, first_day)


def dummy_warnings(frame: pd.DataFrame, layout: Layout, age: Floats) -> list[str]:
    """A warning if :func:`read_usage` left readings out."""
    column, limits = layout.column(frame, "usage"), layout.column(frame, "usage_limit")
    if column is None or limits is None:
        return []
    usage = to_spans(column, None, 0.0)
    dummy = _dummies(usage, to_spans(limits, None, np.inf), age, _first_day(frame, layout))
    remedy = f"Empty those cells of {column.name!r} to confirm."
    return [f"{dummies_in_words(usage[dummy])} {remedy}"] if dummy.any() else []


def read_usage(
    frame: pd.DataFrame, layout: Layout, age: Floats, failed_after: Floats
) -> tuple[Floats, Floats]:
    """Each row's usage limit, and its usage per unit of age, which is 0 where unknown.

    ``failed_after`` is the age at which a failure's interval opens, and NaN for a survivor.
    """
    if not layout.usage:
        return np.broadcast_to(0.0, len(frame)), np.broadcast_to(0.0, len(frame))
    limits, column = layout.column(frame, "usage_limit"), layout.column(frame, "usage")
    if limits is None:
        raise ValueError(
            "The model was fitted with usage limits, so the table needs a 'usage_limit' column "
            "too. Leave it empty for a unit without one."
        )
    limit = to_spans(limits, None, np.inf)
    refuse(limits, limit == 0, "is 0", "Leave it empty for a unit without a limit.")
    usage = np.zeros(len(frame)) if column is None else to_spans(column, None, 0.0)
    first_day = _first_day(frame, layout)
    usage[_dummies(usage, limit, age, first_day)] = 0.0
    if column is not None:
        remedy = (
            "Such a claim is out of cover: make the unit a survivor at its age now, with an empty "
            "'usage', as skrel.io.from_claims does. Or correct the reading or the limit."
        )
        # A failure in an interval is in cover if the unit still was when that opened.
        share = np.divide(failed_after, age, out=1 + 0 * failed_after, where=age > 0)
        refuse(column, usage * share > limit, "is over 'usage_limit' for a failure", remedy)
    if len(np.unique(limit)) > _MOST_LIMITS:
        limit = np.exp(np.round(np.log(limit), 2))
    return limit, np.divide(usage, age, out=np.zeros(len(frame)), where=age > first_day)


def refuse_ages_cut_by_usage(frame: pd.DataFrame, layout: Layout, gone: Bools) -> None:
    """Cover is modelled, so a survivor that was also cut off at its limit would leave it twice."""
    column, limits = layout.column(frame, "usage"), layout.column(frame, "usage_limit")
    if column is not None and limits is not None:
        cut = gone & np.isclose(to_spans(column, None, 0.0), to_spans(limits, None, np.inf))
        remedy = (
            "The model works out who has left cover. Give such a unit its age now, or at its age "
            "limit, and its usage at that age or an empty cell."
        )
        # One or two may be there by chance.
        bad = cut & (cut.sum() > max(2, 0.005 * gone.sum()))
        refuse(column, bad, "equals 'usage_limit' for a survivor that is out of service", remedy)
