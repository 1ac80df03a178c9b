"""A reserve from the record of a fit."""

from collections.abc import Hashable
from typing import cast

import numpy as np
import pandas as pd

from skrel._inputs import Horizon
from skrel._typing import Floats
from skrel._warn import warn
from skrel.data._columns import find_column
from skrel.fitted._costs import cost_source
from skrel.fitted._fleet_warnings import warn_of_fleet
from skrel.fitted._record import Record
from skrel.fitted._training import Training
from skrel.fitted._warnings import late_report_remedy
from skrel.forecast._cost import Cost, MoneyRates, by_label, cost_of_claims, is_label
from skrel.forecast._request import Request, Windows
from skrel.forecast._reserve import end_of_cover, reserve_table


def warn_of_unreported(training: Training, consequence: str) -> None:
    """Warn if the table has report dates that the model does not use."""
    if training.reader.observation.delay is None and "report_date" in training.rows.frame.columns:
        warn(
            "The table has a 'report_date', but the model has no reporting_delay, so "
            f"{consequence}. {late_report_remedy(training)}. If reports are prompt, drop the "
            "column."
        )


def reserve(
    record: Record,
    request: Request,
    horizon: Horizon | None,
    cost: Cost,
    levels: list[float],
    rates: MoneyRates,
    *,
    cumulative: bool = True,
    size: int | None = None,
) -> tuple[pd.DataFrame, list[Floats]]:
    """The table of ``predict_reserve``, and each cell's simulations, shaped (row, simulation)."""
    training, rows = record.training, request.rows
    if training.mode_codes:
        raise ValueError("This is the life of one mode. Ask the CompetingRisks model, by='mode'.")
    rates.check(rows.clock.unit_days)
    pricing = cost_of_claims(by_label(cost, request), request, cost_source(record))
    if pricing is None and is_label(cost):
        find_column(training.rows.frame, cast(Hashable, cost), "cost")
    if pricing is None:
        raise ValueError(
            "A reserve takes its cost from a column that is filled for failures alone, or from a "
            "number, a distribution or a dict of those by mode. For a cost that depends on the "
            "unit or its age, use predict_cost, with count='reports' if reports come late."
        )
    warn_of_unreported(training, "the reserve leaves out the claims not yet reported")
    windows = Windows.read(
        end_of_cover(request) if horizon is None else horizon, rows.clock, cumulative
    )
    warn_of_fleet(training, request, windows.times[-1])
    failed = np.flatnonzero(rows.table.failed)
    modes = training.reader.modes
    shares = np.ones((len(failed), 1))
    if modes is not None and rows.mode is not None:
        # A mode that the fit never saw is no row of its own, and its cost must not get lost.
        code = np.maximum(rows.mode[rows.table.row[failed]], -1)
        shares = modes.of(code, rows.group[failed], rows.table.upper[failed])
    label = cast(Hashable, cost) if is_label(cost) else None
    pricing = rates.applied(pricing, rows.clock.unit_days)
    return reserve_table(request, windows, levels, pricing, label, shares, size)
