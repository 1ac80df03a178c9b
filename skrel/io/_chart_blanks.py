"""Which of a chart's empty cells mean no returns, and which mean that none were recorded.

A pivot table leaves a zero empty. So an empty cell is 0, unless the rest of the chart says that it
should have held many returns, or the chart writes its zeros.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from skrel._typing import Bools, Floats
from skrel._warn import warn
from skrel.data._values import listing
from skrel.io._cohorts import TOO_MANY_TO_MISS, Returns, cohort_names, silent_after


def _expected(cells: Floats, upper: Floats, shipped: Floats, seen: Bools, limit: float) -> Floats:
    """The returns that each cell would hold, at the rate of the ``seen`` cells of its age."""
    exposure = shipped[:, None] * np.clip(np.minimum(upper, limit) - np.maximum(upper - 1, 0), 0, 1)
    age = np.ceil(np.maximum(upper, 0)).astype(np.int64)
    at_risk = np.bincount(age[seen], exposure[seen], age.max() + 1)
    returned = np.bincount(age[seen], np.nan_to_num(cells[seen]), age.max() + 1)
    known = np.flatnonzero(at_risk)
    if not len(known):
        return np.zeros(cells.shape)
    return np.asarray(exposure * np.interp(age, known, returned[known] / at_risk[known]))


def recorded_columns(
    headings: list[Hashable], cells: Floats, upper: Floats, shipped: Floats, limit: float
) -> slice:
    """The columns in which returns were recorded: not those before records began, or to come."""
    filled = ~np.isnan(cells)
    exposed = (upper > 0) & (upper - 1 < limit)
    if not filled.any():
        raise ValueError("The chart has no returns in it. Write 0 for a period that had none.")
    first, last = np.flatnonzero(filled.any(axis=0))[[0, -1]]
    column = np.broadcast_to(np.arange(len(headings)), cells.shape)
    expected = _expected(cells, upper, shipped, (first <= column) & (column <= last), limit)

    def unrecorded(block: Bools) -> bool:
        writes_zeros = (cells[exposed] == 0).any() and (block & exposed).any()
        return bool(writes_zeros or expected[block].sum() > TOO_MANY_TO_MISS)

    if last + 1 < len(headings) and not unrecorded(column > last):
        raise ValueError(
            f"The last column, {headings[-1]!r}, is empty. Drop it if that period is still to "
            "come, or write 0 if it had no returns."
        )
    return slice(first if unrecorded(column < first) else 0, last + 1)


def check_end_of_cover(cells: Floats, upper: Floats, shipped: Floats, limit: float) -> None:
    """Refuse a chart whose rows stop at an age that was not given as the limit."""
    oldest = silent_after(shipped, np.minimum(upper[:, -1], limit), Returns.of_cells(upper, cells))
    if oldest is not None and np.isnan(cells[upper > oldest]).all():
        raise ValueError(
            f"Every cell past age {oldest:g} is empty, though returns were frequent until then. If "
            f"the warranty ends there, give age_limit={max(int(oldest), 1)}. If there were no "
            "returns, write 0 in those cells."
        )


def check_corner(period: Hashable, cells: Floats, shipped: Floats, limit: float) -> None:
    """Refuse a chart by age that has the shape of one by period, or zeros for ages to come."""
    row, column = np.indices(cells.shape)
    if min(cells.shape) < 3:
        return
    if np.isnan(cells[column < row]).all() and not np.isnan(cells[:3, -1]).any():
        raise ValueError(
            "The columns were taken as ages, but each row starts one column later, as in a chart "
            f"by period. Head the columns with their periods, written as in {period!r}; for "
            "numbered periods pass by='period'. If they are ages, write 0 for no returns."
        )
    corner = row + column >= cells.shape[1]
    expected = _expected(cells, np.asarray(column + 1.0), shipped, ~corner, limit)[corner].sum()
    if (cells[corner] == 0).all() and expected > 2 * TOO_MANY_TO_MISS:
        raise ValueError(
            f"Column {period!r} does not fit the length of its rows: each ends in one zero more "
            "than the last, and a zero counts as service without a failure. Write 0 where a "
            "period had no returns, and leave empty those still to come."
        )


def warn_of_zeros_to_come(
    headings: list[Hashable], cells: Floats, upper: Floats, shipped: Floats, limit: float
) -> None:
    """Warn if the last columns look like those of a template, filled with zeros in advance."""
    used = np.flatnonzero(np.nansum(cells, axis=0))
    if not len(used):
        return
    later = np.indices(cells.shape)[1] > used[-1]
    expected = _expected(cells, upper, shipped, ~later, limit)[later].sum()
    if expected > 2 * TOO_MANY_TO_MISS:
        warn(
            f"Column {listing(headings[used[-1] + 1 :])} has only zeros, where the others suggest "
            f"about {expected:,.0f} returns. Drop the columns of periods still to come: they count "
            "as service without a failure."
        )


def warn_of_gaps(
    cohorts: pd.DataFrame,
    headings: list[Hashable],
    cells: Floats,
    upper: Floats,
    shipped: Floats,
    limit: float,
) -> None:
    """Warn of empty cells that are read as 0 and hardly can be."""
    filled = ~np.isnan(cells)
    exposed = (upper > 0) & (upper - 1 < limit)
    counts = np.nan_to_num(cells)
    blank = exposed & ~filled
    expected = _expected(cells, upper, shipped, exposed, limit)
    # A cohort that has few returns wherever it has any is simply a good one.
    relative_rate = (counts.sum(axis=1) + 1) / ((expected * filled).sum(axis=1) + 1)
    expected *= np.minimum(relative_rate, 1)[:, None]
    # Any of many cells may be the unlucky one, so the bar is higher than for one block.
    doubtful = blank & (expected > 2 * TOO_MANY_TO_MISS)
    doubtful |= blank & ~filled.any(axis=0) & (expected.sum(axis=0) > TOO_MANY_TO_MISS)
    if doubtful.any():
        warn(
            f"Cohort {cohort_names(cohorts[doubtful.any(axis=1)])} has empty cells in column "
            f"{listing([h for h, d in zip(headings, doubtful.any(axis=0), strict=True) if d])}, "
            f"where the other cells suggest about {expected[doubtful].sum():,.0f} returns. They "
            "were read as 0, so the forecast is too low if they are missing. Fill them in, with 0 "
            "if there were none."
        )
