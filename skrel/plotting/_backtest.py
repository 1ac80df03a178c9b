"""How often a backtest's intervals held, and how well they scored."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from skrel.model_selection import Backtest
from skrel.plotting._axes import axes_or_new, beneath, finish, text


def horizon_label(horizon: object) -> str:
    """A horizon in few words."""
    if isinstance(horizon, pd.DateOffset):
        return ", ".join(
            f"{horizon.n * size} {unit}" for unit, size in horizon.kwds.items()
        ) or str(horizon)
    return f"{horizon:g}" if isinstance(horizon, float) else str(horizon).removesuffix(" 00:00:00")


def plot_backtest(result: Backtest, *, ax: Axes | None = None) -> Axes:
    """A backtest's coverage by horizon, and beneath it the score, for the model and any baseline.

    Parameters
    ----------
    result : Backtest
        From ``rolling_backtest`` or ``backtest``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    """
    if not isinstance(result, Backtest):
        raise TypeError(f"Expected the result of rolling_backtest, not {type(result).__name__}.")
    table = result.by_horizon()
    ax = axes_or_new(ax, 5.2)
    position, horizons = pd.factorize(table["horizon"])
    bottom = beneath(ax, 0.4)
    entries = []
    for index, (name, rows) in enumerate(table.groupby("forecaster", sort=False)):
        x = position[rows.index]
        style = f"C{index}{'o^'[index]}{('-', '--')[index]}"
        entries.append(
            (ax.plot(x, rows["coverage"], style, markersize=5)[0], str(name).capitalize())
        )
        bottom.plot(x, rows["score"], style, markersize=5)
    entries.append((ax.axhline(result.level, color="grey", linewidth=0.8), "As promised"))
    ax.set(ylim=(-0.03, 1.05), ylabel=f"{result.level:.0%} intervals that held")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    shown = np.arange(len(horizons))[:: 1 + len(horizons) // 9]
    bottom.set_xticks(shown, [text(horizon_label(horizons[k])) for k in shown])
    bottom.set(
        ylim=(0, 1.15 * bottom.dataLim.y1 or 1), xlabel="Horizon", ylabel="Score\n(lower is better)"
    )
    finish(bottom, "", [])
    title = f"Up to {table['forecasts'].max():,} forecasts at each horizon"
    return finish(ax, title, entries, loc="best")
