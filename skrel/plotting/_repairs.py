"""The mean cumulative function of a repairable fleet."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from skrel._inputs import Labels
from skrel.diagnostics._mean_cumulative import mean_cumulative_function
from skrel.estimators._estimator import Estimator
from skrel.fitted._record import record_of
from skrel.plotting._axes import axes_or_new, choose_groups, finish, group_name, time_label


def plot_mean_cumulative(
    model: Estimator, *, group: Labels = None, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Nelson's estimate of the failures a unit has had by each age, and dashed, the model's.

    Parameters
    ----------
    model : Repairable
        A fitted model.
    group : label or list, optional
        By default all groups, or the five with most failures.
    level : float
        The level of the robust bands.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    """
    table = mean_cumulative_function(model, level=level)
    labels = record_of(model).groups
    groups, title = choose_groups(model, group)
    ax = axes_or_new(ax)
    entries = []
    for index, code in enumerate(groups):
        rows = table if labels.name is None else table[table.iloc[:, 0] == labels[code]]
        age, _, mcf, lower, upper, fitted = rows.iloc[:, -6:].to_numpy(dtype=float).T
        (line,) = ax.plot(age, mcf, color=f"C{index}", linewidth=1.2)
        shade = ax.fill_between(age, lower, upper, color=f"C{index}", alpha=0.18, linewidth=0)
        dark = 0.55 * np.array(to_rgb(f"C{index}")) * (len(groups) > 1)
        (dashes,) = ax.plot(age, fitted, "--", color=dark, linewidth=1.0)
        name = group_name(model, code) if len(groups) > 1 else f"Data, with {level:.0%} band"
        entries.append(((shade, line), name))
    ax.set(xlabel=time_label(model), ylabel="Failures a unit", xlim=(0, None), ylim=(0, None))
    return finish(ax, title, [*entries, (dashes, "Model")], loc="upper left")
