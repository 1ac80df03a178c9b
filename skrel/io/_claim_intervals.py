"""The ages of claims, where the day of the sale or of the failure is not known.

A day d stands for the time (d - 1, d], as the freeze date does. A unit sold in a month starts in
its middle, and a failure of a month is the interval of that month. Under a steady hazard each
month of a unit's life then has just the probability that it has with the day of sale integrated
out.
"""

import numpy as np
import pandas as pd

from skrel._typing import Bools, Floats, Ints
from skrel._warn import warn
from skrel.data._dates import date_of
from skrel.data._table import SAME_DATE
from skrel.io._claim_dates import Days
from skrel.io._claim_sources import Claims, Sales

#: The age in days of a failure on the day of sale, since one at age 0 has no likelihood.
_FIRST_DAY = 0.5
#: The rates of claims on either side of the age limit are compared over so many days: three months.
_WINDOW = 91.0
#: Even steps through the days that a failure can be on.
_SHARES = (np.arange(31) + 0.5) / 31


def _rate_past_cover(sales: Sales, limit: Floats, past: Floats, gap: float, freeze: float) -> float:
    """The rate of claims after the age limit over that before, at most 1.

    ``past`` is the days by which each claim is over its limit, give or take ``gap``.
    """
    served = freeze - sales.start - limit
    counts, exposures = [], []
    for begin in (gap, -gap - _WINDOW):
        counts.append(((past > begin) & (past <= begin + _WINDOW)).sum())
        watched = np.minimum(served, begin + _WINDOW) - np.maximum(begin, -limit)
        exposures.append(np.nansum(watched.clip(0)))
    after, before = counts[0] * exposures[1], counts[1] * exposures[0]
    return float(min(after / before, 1.0)) if before else float(counts[0] > 0)


def past_age_limit(sales: Sales, claims: Claims, unit: Ints, known: Bools, freeze: float) -> Bools:
    """Which of the ``known`` claims are over their age limit.

    Without its day, a claim near the limit is within it with some probability p. If the file goes
    on past cover at r times the rate within, it is over with the probability
    r (1 - p) / (p + r (1 - p)), and that share of such claims is taken to be, evenly by date.
    """
    assert sales.cover is not None
    limit = sales.cover.days[unit]
    failed = claims.days
    sold = sales.days.take(unit)
    if sales.cover.dated:
        sold = sold._replace(first=sales.start[unit], last=sales.start[unit])
    late = known & (failed.first - sold.last > limit + SAME_DATE)
    doubtful = np.flatnonzero(known & ~late & (failed.last - sold.first > limit + SAME_DATE))
    if not len(doubtful):
        return late
    past = (failed.middle() - sales.start[unit] - limit)[known]
    gap = float((failed.spread + sold.spread)[doubtful].max()) / 2
    ratio = _rate_past_cover(sales, sales.cover.days, past, gap, freeze)
    doubtful = doubtful[np.lexsort((unit[doubtful], failed.first[doubtful]))]
    failed, sold = failed.take(doubtful), sold.take(doubtful)
    day = failed.first[:, None] + np.floor(_SHARES * (failed.spread[:, None] + 1))
    days_of_sale = np.floor(limit[doubtful, None] + SAME_DATE) + sold.last[:, None] + 1 - day
    within = np.clip(days_of_sale / (sold.spread[:, None] + 1), 0, 1).mean(axis=1)
    over = ratio * (1 - within) / (within + ratio * (1 - within) + 1e-12)
    late[doubtful] = np.diff(np.round(over.cumsum()), prepend=0) > 0
    return late


def _closes(lines: pd.DataFrame, sold: Days, freeze: float) -> Floats:
    """The day on which each claim's interval ends.

    To end it at the report would make claims too young, since the report tells where in the
    interval the failure was. That is done only in a month of sale, where it may precede the start.
    """
    first, last = lines["day"].to_numpy(), lines["last_day"].to_numpy()
    reported = np.where(sold.vague & (first <= sold.last), lines.get("report_date", np.nan), np.nan)
    return np.asarray(np.clip(np.fmin(reported, freeze), first, last))


def with_feasible_starts(sales: Sales, lines: pd.DataFrame, freeze: float) -> Sales:
    """Move a sale from the middle of its month where a claim that counts shows it was not there."""
    if not sales.days.vague.any():
        return sales
    unit = lines["position"].to_numpy()
    sold = sales.days.take(unit)
    start = sales.start.copy()
    if sales.cover is not None:
        # Only a late sale leaves these claims in cover.
        needed = lines["day"].to_numpy() - sales.cover.days[unit]
        late = needed > start[unit]
        middle = np.minimum(np.ceil((needed + sold.last) / 2), sold.last)
        np.maximum.at(start, unit[late], middle[late])
    # A claim that is in before the month of sale is out keeps its half a month, as far as it can.
    lost = np.minimum(sold.last, freeze) - _closes(lines, sold, freeze)
    early = lost >= 0
    np.minimum.at(start, unit[early], np.maximum(sales.start[unit] - lost, sold.first)[early])
    return sales._replace(start=start)


def with_ages(sales: Sales, lines: pd.DataFrame, freeze: float) -> pd.DataFrame:
    """Add the ages in days between which each claim failed, and date it at the later one."""
    unit = lines["position"].to_numpy()
    start = sales.start[unit]
    sold = sales.days.take(unit)
    first, last = lines["day"].to_numpy(), lines["last_day"].to_numpy()
    limit = np.inf if sales.cover is None else sales.cover.days[unit] + SAME_DATE
    closes = _closes(lines, sold, freeze)
    day = np.maximum(np.where(closes - start > limit, start + limit - SAME_DATE, closes), start)
    day = np.round(day, 6)
    age = np.maximum(day - start, _FIRST_DAY)
    lower = np.where(last > first, np.clip(first - 1 - start, 0, age), age)
    lower[sold.vague & (first <= sold.last)] = 0.0
    ages = {"day": day, "age": age, "lower": lower}
    if "report_date" in lines and (dated := (first == last) & (lower < age)).any():
        ages["failure_date"] = np.where(dated, first, np.nan)
    if "usage" in lines:
        spread = last - first + sold.spread
        middle = (lower + age) / 2
        scaled = lines["usage"].to_numpy() * (age / middle)
        # From this age on, the missing days move a rate by a fifth or less, typically.
        ages["usage"] = np.where(middle >= spread, scaled, np.nan)
    lines = lines.assign(**ages)
    return lines.iloc[np.lexsort((day, unit))]


def warn_of_split_month(claims: Claims, freeze: float) -> None:
    """Warn if the freeze date is within a month whose claims seem to be there to its end."""
    days = claims.days
    split = (days.first <= freeze) & (freeze < days.last) & np.isnan(claims.detail("report_date"))
    if not split.any():
        return
    first, last = days.first[split].min(), days.last[split].max()
    expected = (days.last == first - 1).sum() * (freeze - first + 1) / (last - first + 1)
    # Half as many again for a growing fleet, and four standard deviations.
    crowded = split.sum() > 1.5 * expected + 4 * np.sqrt(expected + 1)
    if crowded or (days.first > freeze).any():
        warn(
            f"{split.sum():,} claims have no day, and may be from after freeze_date, "
            f"{date_of(freeze):%Y-%m-%d}. They all count as before it, so forecasts may run high. "
            f"Freeze at a month's end: '{date_of(first - 1):%Y-%m-%d}' or, if the claims are "
            f"complete until then, '{date_of(last):%Y-%m-%d}'."
        )
