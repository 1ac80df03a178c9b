"""A forecast with a row for each unit."""

import numpy as np
import pandas as pd

from skrel._typing import Bools, Floats
from skrel.data._columns import Layout
from skrel.data._limits import check_limit
from skrel.forecast._request import Request, Windows


def unit_figures(request: Request, windows: Windows, chosen: Bools, levels: list[float]) -> Floats:
    """Some units' chances, their quantiles, and the mean counts: (unit, horizon, figure)."""
    check_limit(
        "values in a result", len(request.fleet) * len(windows.position) * (1 + len(levels))
    )
    return request.unit_chances(request.fleet.take(chosen), windows.times, levels)[
        :, windows.position
    ]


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
