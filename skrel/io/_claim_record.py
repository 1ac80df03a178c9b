"""An extract of claims that begins later than the sales do."""

import numpy as np
import pandas as pd

from skrel._warn import warn
from skrel.data._dates import date_of, dates_of, to_days

#: So many claims missing before the first one are no coincidence.
_MISSED = 20


def from_record_start(table: pd.DataFrame, start: float, unit_days: float) -> pd.DataFrame:
    """Count each unit as watched from that day only."""
    if early := int(((to_days(table["exit_date"]) < start) & (table["event"] == 1)).sum()):
        raise ValueError(
            f"{early:,} claims failed before claims_start, {date_of(start):%Y-%m-%d}. Move it back "
            "to the day from which the extract is complete, or drop those claims."
        )
    opened, closed = to_days(table["entry_date"]), to_days(table["exit_date"])
    # A claim on the first day of the record needs some time at risk before it.
    begins = np.clip(start - 1, opened, closed)
    entry = np.minimum(table.get("entry", 0.0) + (begins - opened) / unit_days, table["duration"])
    return table.assign(entry=entry, entry_date=dates_of(begins))


def warn_of_late_record(table: pd.DataFrame, unit_days: float) -> None:
    """Warn if the units sold before the first claim would, at the later rate, have made many."""
    claims = table[table["event"] == 1]
    if claims.empty:
        return
    born = np.sort(
        (to_days(table["exit_date"]) - table["duration"] * unit_days)[table["event"] == 0]
    )
    days = to_days(claims["exit_date"])
    ages = claims["duration"].to_numpy() * unit_days
    widths = ages - claims.get("lower", claims["duration"]).to_numpy() * unit_days
    # A failure in an interval is of the day after that opens, or later.
    begins = np.round(days - np.maximum(widths - 1, 0)).min()
    ages = ages - widths / 2
    before, ever = (np.searchsorted(born, day - ages) for day in (begins, days.max() + 1))
    if (missed := (before / np.maximum(ever - before, 0.05 * before + 1)).sum()) > _MISSED:
        first = f"{date_of(begins):%Y-%m-%d}"
        warn(
            f"The first claim is of {first}, and at the later rate about {missed:,.0f} would have "
            "come before it. If the extract begins then, forecasts run low: pass "
            f"claims_start='{first}'. If it is complete, pass the date of the first sale."
        )
