"""A forecast with a row for each unit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from skrel._typing import Bools, Floats
from skrel.data._columns import Layout
from skrel.data._limits import check_limit
from skrel.forecast._request import Request, Windows

#: With more chances than this to work out, a few of the draws stand for all.
_MOST_CHANCES, _FEW_DRAWS, _MOST_GROUPS = 1e8, 250, 50


def unit_figures(request: Request, windows: Windows, chosen: Bools, levels: list[float]) -> Floats:
    """Some units' chances, their quantiles, and the mean counts: (unit, horizon, figure)."""
    check_limit(
        "values in a result", len(request.fleet) * len(windows.position) * (1 + len(levels))
    )
    fleet, times, n_draws = request.fleet.take(chosen), windows.times, request.life.n_draws
    simple = request.outlook.plain and not request.life.rough
    cohorts = len(fleet) if request.repeats else len(fleet.merged()[0])
    if cohorts * len(times) * n_draws * (1 if simple else 100) <= _MOST_CHANCES:
        return request.unit_chances(fleet, times, levels, np.arange(n_draws))[:, windows.position]
    values = request.unit_chances(
        fleet, times, levels, np.arange(0, n_draws, -(-n_draws // _FEW_DRAWS))
    )
    # The draws that were left out mostly move a group's units together.
    groups = fleet.group * (len(np.unique(fleet.group)) <= _MOST_GROUPS)
    counter = replace(request, by=()).counter(windows)
    for own in (
        np.flatnonzero(groups == group) for group in np.unique(groups) if request.exact_means
    ):
        means = np.array([count.mean() for count in counter(fleet.take(own))])
        found = fleet.count[own] @ values[own, :, -1]
        values[own, :, -1] *= np.divide(means, found, out=np.ones(len(times)), where=found > 0)
    if not request.repeats:
        values[..., 0] = values[..., -1] = np.minimum(values[..., -1], 1.0)
    return values[:, windows.position]


def unit_table(
    request: Request, windows: Windows, levels: list[float], layout: Layout
) -> pd.DataFrame:
    """The table of ``predict_units``."""
    (frame, table), counted = request.rows[:2], request.fleet.count > 0
    values = unit_figures(request, windows, counted, levels)
    values[..., -1] *= request.fleet.count[counted, None]
    order, size = np.argsort(table.row[table.last][counted]), len(windows.position)
    columns = (layout.column(frame, role, optional=True) for role in ("unit", "group", "count"))
    names = ["probability", "lower", "upper", "expected"]
    labels = [c.name for c in columns if c is not None and c.name not in ("horizon", *names)]
    rows = frame[labels].iloc[np.repeat(table.row[table.last][counted][order], size)]
    figures = dict(zip(names, values[order].reshape(-1, 4).T, strict=True))
    return rows.assign(
        horizon=windows.horizons.labels[np.tile(np.arange(size), len(order))].array, **figures
    )
