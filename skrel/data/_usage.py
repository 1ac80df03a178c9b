"""The columns ``usage`` and ``usage_limit``."""

import numpy as np
import pandas as pd

from skrel._typing import Bools, Floats
from skrel.data._columns import Layout
from skrel.data._values import refuse, to_spans

#: More distinct limits than this are rounded to a hundredth, so that units can be merged.
_MOST_LIMITS = 32


def has_usage_limits(frame: pd.DataFrame, layout: Layout) -> bool:
    """Whether any unit's cover ends at a usage."""
    column = None if layout.literal else layout.column(frame, "usage_limit")
    return column is not None and bool(np.isfinite(to_spans(column, None, np.inf)).any())


def read_usage(
    frame: pd.DataFrame, layout: Layout, age: Floats, failed: Bools
) -> tuple[Floats, Floats]:
    """Each row's usage limit, and its usage per unit of age, which is 0 where unknown."""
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
    if column is not None:
        remedy = (
            "Such a claim is out of cover: make the unit a survivor at its age now, with an empty "
            "'usage', as skrel.io.from_claims does. Or correct the reading or the limit."
        )
        refuse(column, failed & (usage > limit), "is over 'usage_limit' for a failure", remedy)
    if len(np.unique(limit)) > _MOST_LIMITS:
        limit = np.exp(np.round(np.log(limit), 2))
    return limit, np.divide(usage, age, out=np.zeros(len(frame)), where=age > 0)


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
