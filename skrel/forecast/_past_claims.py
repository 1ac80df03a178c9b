"""The claims on record that have a cost, with the mode, the group, the age and the date of each."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from skrel._typing import Floats, Ints
from skrel._warn import warn
from skrel.data._columns import find_column
from skrel.data._values import refuse, to_numbers
from skrel.forecast._reader import Rows

COST_MODELS = ("auto", "full", "flat")
YEAR = 365.25
#: The groups with the most costs may differ in their mean.
_MOST_CLASSES = 24

#: The codes of the modes of each life that a repair renews. No codes stand for all failures.
Renewing = tuple[tuple[int, ...], ...]


class CostSource(NamedTuple):
    """The rows that costs are learned from, and the estimator's ``cost_model``."""

    rows: Rows
    cost_model: str
    renewing: Renewing = ()


def claim_costs(rows: Rows, label: Hashable) -> Floats:
    """The cost of each validated row's failure, and NaN where there is none."""
    frame, table = rows[:2]
    values = to_numbers(column := find_column(frame, label, "cost"))
    failed = np.isin(np.arange(len(frame)), table.row[table.failed & (table.count > 0)])
    remedy = "Net a credit against its claim, and leave a cost that is not known empty."
    refuse(column, failed & ((values < 0) | np.isinf(values)), "is negative or infinite", remedy)
    return np.where(failed, values, np.nan)[table.row]


def ages_and_years(rows: Rows, renewing: Renewing) -> tuple[Floats, Floats]:
    """Each validated row's age at its end, and that date in years from now, or NaN.

    A failure in an interval is put in the middle. Where a repair renews, the age is that since the
    last one, as it is in the simulator.
    """
    table, now = rows.table, rows.clock.now
    ages = (table.lower + table.exit) / 2
    years = (table.day_at(ages) - (np.nan if now is None else now)) / YEAR
    for codes in renewing:
        renews = table.failed
        if codes and rows.mode is not None:
            renews = renews & np.isin(rows.mode[table.row], codes)
        repairs = np.flatnonzero(renews)
        again = np.diff(table.unit[repairs]) == 0
        ages[repairs[1:][again]] = np.diff(ages[repairs])[again]
    return ages, years


def _warn_of_open_claims(costs: Floats, days: Floats, label: Hashable) -> None:
    """Warn if the latest claims cost nothing far more often than the earlier half did."""
    free = costs[np.argsort(days, kind="stable")] == 0
    usual = (free[: len(free) // 2].sum() + 0.5) / (len(free) // 2 + 1)
    latest = np.array([max(len(free) // share, 1) for share in (4, 16, 64)])
    zeros = np.array([free[-n:].sum() for n in latest])
    if (
        np.isfinite(days).all()
        and (zeros > 2 * usual * latest + 4 * np.sqrt(usual * latest) + 4).any()
    ):
        warn(
            f"Column {label!r} is 0 for {free[-latest[0] :].sum():,} of the latest {latest[0]:,} "
            "claims, far more often than before. If those are not settled yet, the forecast of "
            "cost runs low: leave their cost empty."
        )


class PastClaims(NamedTuple):
    """Rows of ``weight`` claims each. A blank mode is negative. ``classes`` has each group's."""

    cost: Floats
    weight: Floats
    mode: Ints
    group: Ints
    age: Floats
    years: Floats
    classes: Ints

    @classmethod
    def read(cls, source: CostSource, label: Hashable, n_modes: int) -> "PastClaims":
        """The failures that have a cost in a column."""
        rows, table = source.rows, source.rows.table
        costs = claim_costs(rows, label)
        known = np.flatnonzero(~np.isnan(costs))
        if not len(known):
            raise ValueError(
                f"Column {label!r} gives no cost for any failure by the freeze date. Fill it in, "
                "or pass the cost of a failure as a number."
            )
        _warn_of_open_claims(costs[known], table.exit_day[known], label)
        count, group = table.count[known], rows.group[known]
        mode = 0 * known if rows.mode is None or n_modes == 1 else rows.mode[table.row[known]]
        sizes = np.bincount(group, count, rows.group.max() + 2)
        classes = np.minimum(np.argsort(np.argsort(-sizes, kind="stable")), _MOST_CLASSES)
        ages, years = ages_and_years(rows, source.renewing)
        return cls(costs[known], count, mode, group, ages[known], years[known], classes)

    @property
    def strata(self) -> Ints:
        """A number for each pair of a mode and a class."""
        return self.mode * (_MOST_CLASSES + 1) + self.classes[self.group]
