"""Simulated futures as a long table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from skrel.data._limits import check_limit
from skrel.forecast._counts import by_window
from skrel.forecast._request import Request, Windows
from skrel.forecast._simulator import Simulator

_COLUMNS = ("draw", "failures", "cost")


def sample_table(request: Request, windows: Windows, simulator: Simulator) -> pd.DataFrame:
    """The table of ``predict_samples``. The cells of a draw share its parameters and mean costs."""
    assert simulator.size is not None
    labels, fleets = request.cells()
    if clash := [name for name in labels.columns if name in _COLUMNS]:
        raise ValueError(f"by={clash} is also a column of the result. Copy it to another name.")
    keys = windows.keys(labels)
    check_limit("values in a result", len(keys) * simulator.size)
    rows = windows.rows(request.n_parts)
    parts = [np.zeros((2, 0, simulator.size))]
    for cell, fleet in enumerate(fleets):
        futures = replace(simulator, cell=cell)(fleet)
        figures = [
            by_window(values, request.n_parts, cumulative=windows.cumulative)[rows]
            for values in (futures.number, futures.cost)
        ]
        parts.append(np.array(figures))
    number, cost = np.concatenate(parts, axis=1)
    table = keys.iloc[np.tile(np.arange(len(keys)), simulator.size)].reset_index(drop=True)
    table.insert(0, "draw", np.repeat(np.arange(simulator.size), len(keys)))
    table["failures"] = number.T.ravel().astype(np.int64)
    if simulator.pricing is not None:
        table["cost"] = cost.T.ravel()
    return table
