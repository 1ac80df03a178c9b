"""The reserve: the cost of the claims not yet reported, and of the failures to come."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from skrel._typing import Floats
from skrel.forecast._counts import by_window
from skrel.forecast._past_claims import claim_costs
from skrel.forecast._pricing import Pricing
from skrel.forecast._request import Request, Windows, sample_summary

_COLUMNS = ["claims", "reported", "unreported", "future", "mean", "lower", "median", "upper"]


def end_of_cover(request: Request) -> float:
    """The time from now at which the last unit in service leaves cover."""
    fleet = request.fleet.take(request.fleet.count > 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = np.where(
            fleet.use_rate > 0, np.minimum(fleet.leaves, fleet.time_at(fleet.age_limit)), 0
        )
    if endless := fleet.count[np.isposinf(ends)].sum():
        raise ValueError(
            f"{endless:,.0f} units in service have no 'age_limit', so their cover does not end. "
            "Give them one, or pass a horizon."
        )
    return float(np.round(ends.max(initial=0.0), 6))


def _reported(request: Request, pricing: Pricing, label: Hashable | None, shares: Floats) -> Floats:
    """The cost of the failures on record, by cell and part. One without a cost has the mean."""
    rows, (cell, labels) = request.rows, request.unit_cells
    failed = np.flatnonzero(rows.table.failed)
    values = shares * pricing.costs.expected[pricing.costs.class_of(rows.group[failed])]
    if pricing.level is not None:
        values *= pricing.level.of_failures(rows)[:, None]
    if label is not None and label in rows.frame.columns:
        known = claim_costs(rows, label)[failed, None]
        split = np.where(values.any(axis=1, keepdims=True), values, shares + 1e-300)
        values = np.where(np.isnan(known), values, known * split / split.sum(axis=1, keepdims=True))
    totals = np.zeros((len(labels), values.shape[1]))
    np.add.at(totals, cell[rows.unit_of_row[failed]], rows.table.count[failed, None] * values)
    return totals.reshape(len(labels), request.n_parts, -1).sum(axis=2)


def reserve_table(
    request: Request,
    windows: Windows,
    levels: list[float],
    pricing: Pricing,
    label: Hashable | None,
    shares: Floats,
    size: int | None,
) -> tuple[pd.DataFrame, list[Floats]]:
    """The reserve, and for each cell its simulations, shaped (row, simulation).

    ``label`` is the column of the costs, and ``shares`` say which mode each past failure is.
    """
    labels, fleets = request.cells()
    if clash := [name for name in labels.columns if name in _COLUMNS]:
        raise ValueError(f"by={clash} is also a column of the result. Copy it to another name.")
    simulator = request.reserve_simulator(np.union1d(0.0, windows.times), pricing, size)
    n_horizons, rows = len(windows.position), windows.rows(request.n_parts)
    # What has happened already belongs to every cumulative row, or else to the first period.
    carries = np.tile(windows.cumulative | (np.arange(n_horizons) == 0), request.n_parts)

    def split(values: Floats) -> tuple[Floats, Floats]:
        """From (mode, period, ...) to each row's unreported part and its future part."""
        past = by_window(values[:, :1], request.n_parts, cumulative=False)
        ahead = np.concatenate([0 * values[:, :1], values[:, 1:]], axis=1)[:, -len(windows.times) :]
        future = by_window(ahead, request.n_parts, cumulative=windows.cumulative)[rows]
        return (np.repeat(past, n_horizons, axis=0).T * carries).T, future

    parts, simulations = [np.zeros((0, len(_COLUMNS)))], []
    reported_costs = _reported(request, pricing, label, shares)
    for fleet, reported in zip(fleets, reported_costs, strict=True):
        futures = simulator(fleet)
        unreported, future = split(futures.mean_cost)
        simulations.append(np.add(*split(futures.cost)))
        columns = [
            np.add(*split(futures.mean_number)),
            np.repeat(reported, n_horizons) * carries,
            unreported,
            future,
            sample_summary(unreported + future, simulations[-1], levels),
        ]
        parts.append(np.column_stack(columns))
    table = pd.DataFrame(np.vstack(parts), columns=_COLUMNS)
    return pd.concat([windows.keys(labels), table], axis=1), simulations
