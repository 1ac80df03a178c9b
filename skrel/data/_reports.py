"""Report dates, from which reporting delays are estimated."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skrel._typing import Floats
from skrel.data._columns import find_column
from skrel.data._table import Table, censor_at
from skrel.data._time import Clock
from skrel.data._values import refuse, to_days


def read_reports(
    frame: pd.DataFrame, label: Any, table: Table, clock: Clock
) -> tuple[Table, Floats, Floats, Floats]:
    """Return the table as reported by now, and each report's delay, room for delay and count."""
    if not table.dated or clock.now is None or clock.unit_days is None:
        raise ValueError(
            "Estimating reporting_delay needs the failures' dates: give an 'exit_date' or "
            "'entry_date' column, and time_unit=."
        )
    column = find_column(frame, label, "reporting_delay")
    report, failed, failure = to_days(column)[table.row], table.failed, table.exit_day

    def in_frame(bad: Any) -> Any:
        return np.isin(np.arange(len(frame)), table.row[bad])

    refuse(column, in_frame(failed & np.isnan(report)), "is missing for a failure", "Fill it in.")
    refuse(
        column,
        in_frame(failed & (report < failure - 1e-6)),
        "is before the failure",
        "Check the dates.",
    )
    late, known = failed & (report > clock.now), failed & (report <= clock.now) & (table.count > 0)
    if not known.any():
        raise ValueError(
            f"Column {label!r} has no report by the freeze date to estimate delays from."
        )
    if late.any():
        # As far as anyone knew at the freeze date, these units were still working.
        age = table.exit + (clock.now - failure) / np.where(table.pace > 0, table.pace, np.inf)
        lower, upper = np.where(late, age, table.lower), np.where(late, np.inf, table.upper)
        table = censor_at(
            replace(table, lower=lower, upper=upper, in_service=table.in_service | late), clock.now
        )
    delay, room = (np.round(np.maximum(day - failure, 0), 6)[known] for day in (report, clock.now))
    return table, delay / clock.unit_days, room / clock.unit_days, table.count[known]
