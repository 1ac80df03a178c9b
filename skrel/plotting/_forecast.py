"""The forecast, with what happened and the risk set."""

from collections.abc import Callable, Hashable
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.container import Container
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from skrel._inputs import Horizon, TableLike
from skrel._typing import Floats
from skrel.data._columns import as_frame
from skrel.data._dates import dates_of
from skrel.data._time import read_horizons
from skrel.estimators._estimator import Estimator
from skrel.fitted._record import record_of
from skrel.forecast._request import Windows
from skrel.model_selection import Backtest, backtest
from skrel.plotting._axes import axes_or_new, beneath, choose_groups, finish, text, time_label

_OBSERVED = "Observed"


def date_axis(ax: Axes) -> None:
    """Dates along the x axis that do not collide."""
    locator = AutoDateLocator(minticks=3, maxticks=8)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def _whole_numbers(ax: Axes, most: int) -> None:
    ax.yaxis.set_major_locator(MaxNLocator(most, integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def _draw_risk_set(ax: Axes, x: Floats, at_risk: Floats, index: int) -> None:
    """One grey line while the forecasts share their units, and else one in each one's colour."""
    if ax.lines and all(np.array_equal(line.get_ydata(), at_risk) for line in ax.lines):
        return
    if ax.lines:
        ax.lines[0].set_color("C0")
    colour = f"C{index}" if ax.lines else "grey"
    ax.plot(x, at_risk, "D-", color=colour, markersize=2.5, linewidth=0.8)
    ax.set(ylim=(0, 1.15 * max(ax.dataLim.y1, 1)), ylabel="At risk")
    _whole_numbers(finish(ax, "", []), 3)


def _forecast(
    model: Estimator,
    horizon: Horizon,
    X: TableLike | None,
    observed: TableLike | None,
    group: Hashable,
    options: dict[str, object],
) -> pd.DataFrame:
    name = record_of(model).groups.name
    by = None if group is None else name

    def of_group(table: TableLike | None) -> TableLike | None:
        if table is None or by is None:
            return table
        rows = as_frame(table).loc[lambda frame: frame[by] == group]
        if rows.empty:
            raise ValueError(f"The table has no units in group {group!r}.")
        return rows

    # The user's options are checked by the functions that they go to.
    predict: Callable[..., pd.DataFrame] = partial(
        model.predict_interval, horizon, of_group(X), by=by
    )
    if observed is None:
        return as_frame(of_group(predict(**options)))
    judge: Callable[..., Backtest] = partial(backtest, model, as_frame(of_group(observed)), horizon)
    if not options.pop("cumulative"):
        return judge(**options).periods
    counts = judge(risk_set="frozen", **options).periods["observed"]
    return as_frame(of_group(predict(**options))).assign(observed=counts.cumsum().to_numpy())


def plot_forecast(
    model: Estimator,
    horizon: Horizon,
    X: TableLike | None = None,
    *,
    observed: TableLike | None = None,
    group: Hashable = None,
    cumulative: bool = True,
    level: float = 0.95,
    risk_set: bool = True,
    label: str | None = None,
    ax: Axes | None = None,
    **options: object,
) -> Axes:
    """The median and the prediction interval at each horizon, with the units at risk beneath.

    Call it again with the same ``ax`` and another ``label`` to compare models or groups.

    Parameters
    ----------
    model : estimator
        A fitted skrel estimator.
    horizon, X, cumulative, level, **options
        As in ``predict_interval``.
    observed : DataFrame, optional
        What happened, as in ``backtest``. Per period, the forecast is then the backtest's, with the
        risk set updated.
    group : label, optional
        One group. By default the whole fleet.
    risk_set : bool
        Whether to draw the units at risk, in the lower quarter of the axes' place.
    label : str, optional
        The model's name in the legend.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    """
    if "by" in options:
        raise TypeError(
            "plot_forecast draws one forecast and takes no by=. Call it for each group with "
            "group=, and to draw them together with label= and the same ax=."
        )
    clock = record_of(model).clock
    title = "" if group is None else choose_groups(model, [group])[1]
    horizons = read_horizons(horizon, clock)
    table = _forecast(
        model,
        horizons.labels,
        X,
        observed,
        group,
        {"cumulative": cumulative, "level": level, **options},
    )
    order = np.argsort(horizons.times)
    ax = axes_or_new(ax, 4.8)
    table, times = table.iloc[order], horizons.times[order]
    dated = horizons.labels.dtype.kind in "MO" and clock.now is not None
    if dated and not cumulative:
        # A month's tick stands at its first day, and so must its count.
        windows = Windows.read(horizons.labels, clock, cumulative=False)
        times = windows.starts[windows.position] + 1 / (clock.unit_days or 1)
    # Each further model stands a little to the right, so that the intervals do not hide each other.
    index = len(ax.containers)
    offset = 0.18 * index * np.diff(np.unique([0, *horizons.times])).min(initial=times.max())

    def place(values: Floats) -> Floats:
        return dates_of((clock.now or 0) + values * (clock.unit_days or 1)) if dated else values

    lower, median, upper = table[["lower", "median", "upper"]].to_numpy(dtype=float).T
    name = f"edian and {level:.0%} interval"
    name = f"M{name}" if label is None else f"{text(label)}: m{name}"
    errors = [median - lower, upper - median]
    marker = f"C{index}{'o^Dv'[index % 4]}"
    ax.errorbar(
        place(times + offset),
        median,
        errors,
        fmt=marker,
        markersize=4,
        capsize=2,
        linewidth=1.1,
        label=name,
    )
    if "observed" in table and not any(line.get_label() == _OBSERVED for line in ax.lines):
        ax.plot(
            place(times),
            table["observed"],
            "s",
            color="black",
            markerfacecolor="none",
            markersize=5,
            label=_OBSERVED,
        )
    top = (1.25 + 0.15 * (index + ("observed" in table))) * max(
        ax.dataLim.y1, 1
    )  # Room for the legend.
    ax.set(
        ylim=(-0.03 * top, top),
        ylabel="Failures to date" if cumulative else "Failures in the period",
    )
    _whole_numbers(ax, 7)
    bottom = beneath(ax, 0.25) if risk_set else ax
    if risk_set:
        _draw_risk_set(bottom, place(times), table["at_risk"].to_numpy(), index)
    if dated:
        date_axis(bottom)
    bottom.set_xlabel(
        ("Date" if cumulative else "Start of the period")
        if dated
        else time_label(model, "Time from now")
    )
    handles: list[Artist | Container] = [
        *ax.containers,
        *(line for line in ax.lines if line.get_label() == _OBSERVED),
    ]
    if index and ax.get_title() != title:
        title = ax.set_title("").get_text()  # It would name only one of the forecasts.
    return finish(ax, title, [(handle, str(handle.get_label())) for handle in handles])
