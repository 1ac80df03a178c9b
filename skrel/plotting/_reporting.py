"""The fitted delay against the reporting triangle."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from skrel._inputs import Labels
from skrel.diagnostics._reporting import Period, reporting_triangle
from skrel.estimators._estimator import Estimator
from skrel.fitted._record import record_of
from skrel.plotting._axes import axes_or_new, choose_groups, finish

#: The columns of the triangle, after that of any group.
_COLUMNS = 6


def plot_reporting_delay(
    model: Estimator, *, group: Labels = None, period: Period = "auto", ax: Axes | None = None
) -> Axes:
    """The share of each period's reports that came within a few delays, and the model's.

    Both rise towards the freeze date, since the slow reports of recent failures are not yet in.
    A point's area goes with the number of reports in its period.

    Parameters
    ----------
    model : estimator
        A fitted model with a ``reporting_delay``, whose table has report dates.
    group : label or list, optional
        The groups to take together, if delays differ by group. By default all.
    period : {"auto", "week", "month", "quarter", "year"}
        With "auto", the shortest of which there are at most 40.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    """
    table = reporting_triangle(model, period=period)
    title = ""
    if group is not None:
        chosen, title = choose_groups(model, group)
        if table.shape[1] == _COLUMNS:
            raise ValueError("This model has one delay for all its groups. Leave group out.")
        table = table[table.iloc[:, 0].isin(record_of(model).groups[chosen])]
        if table.empty:
            raise ValueError(f"group={group!r} has no reports. Choose another, or leave it out.")
    cells = table.iloc[:, -_COLUMNS:].groupby(["period", "longest"])
    observed, expected = (
        cells[name].sum().unstack(fill_value=0).cumsum(axis=1) for name in ("observed", "expected")
    )
    total = observed.iloc[:, -1]
    delays = [days for days in observed.columns if np.isfinite(days)]
    ax = axes_or_new(ax)
    entries = []
    colours = colormaps["viridis"](np.linspace(0, 0.8, len(delays)))
    for days, colour in zip(delays, colours, strict=True):
        (line,) = ax.plot(total.index, expected[days] / total, color=colour, linewidth=1.2)
        area = 3 + 30 * total / total.max()
        points = ax.scatter(total.index, observed[days] / total, area, color=colour, linewidth=0)
        name = f"Within {days:,.0f} day{'s' * (days != 1)}" if days else "On the same day"
        entries.append(((line, points), name))
    keys = [
        (Line2D([], [], color="0.4", marker="o", markersize=4, linestyle=""), "Reports"),
        (Line2D([], [], color="0.4", linewidth=1.2), "Model"),
    ]
    ax.xaxis.set_major_locator(locator := AutoDateLocator())
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlabel="Period of failure", ylabel="Share of the reports so far", ylim=(-0.03, 1.03))
    legend = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    return finish(ax, title, [*entries[::-1], *keys], **legend)
