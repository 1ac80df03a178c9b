"""The distribution of the reserve."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from skrel import _arguments as check
from skrel._inputs import TimeLike
from skrel._text import rounded
from skrel.data._time import read_horizons
from skrel.estimators._estimator import Estimator
from skrel.fitted._record import record_of
from skrel.fitted._reserve import reserve
from skrel.forecast._cost import Cost, MoneyRates
from skrel.plotting._axes import axes_or_new, finish

_BINS = 50


def plot_reserve(
    model: Estimator,
    horizon: TimeLike | None = None,
    *,
    cost: Cost = "cost",
    discount_rate: float = 0.0,
    inflation: float | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The simulated cost of the claims still to come, with its mean and its prediction interval.

    Parameters
    ----------
    model : estimator
        A fitted skrel estimator.
    horizon, cost, discount_rate, inflation, level
        As in ``predict_reserve``, with one horizon at most.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    """
    record = record_of(model)
    levels = check.bound_levels(level, "two-sided")
    if horizon is not None and not read_horizons(horizon, record.clock).scalar:
        raise ValueError("plot_reserve draws one reserve. Give one horizon, or none.")
    rows = record.training.rows
    request = record.request(rows, record.training.reader.fleet(rows, None), None, model.n_jobs)
    rates = MoneyRates(discount_rate, inflation)
    table, simulations = reserve(record, request, horizon, cost, levels, rates)
    mean, lower, upper = table[["mean", "lower", "upper"]].iloc[0]
    totals = simulations[0][0]

    # A long tail would squeeze the rest into one bar.
    low, high = np.quantile(totals, [0.001, 0.998], method="nearest")
    low = min(low, lower)
    high = max(high, upper, mean)
    edges = np.linspace(low, high if high > low else low + 1, _BINS + 1)
    if 1 < len(values := np.unique(totals[(totals >= low) & (totals <= high)])) <= 4 * _BINS:
        # At a fixed cost the totals lie on a lattice, and each bar must hold as many of its points.
        gap = max(np.diff(values).min(), (high - low) / (4 * _BINS))
        step = gap * np.ceil((high - low) / gap / _BINS)
        edges = np.arange(low - gap / 2, high + step, step)
    ax = axes_or_new(ax)
    heights = np.histogram(totals, edges)[0] / len(totals)
    ax.stairs(heights, edges, fill=True, color="C0", alpha=0.6)
    entries = [
        (ax.axvline(mean, color="black", linewidth=1.2), f"Expected: {rounded(mean)}"),
        (
            ax.axvspan(lower, upper, color="C0", alpha=0.13, linewidth=0, zorder=0),
            f"{100 * level:g}% interval: {rounded(lower)} to {rounded(upper)}",
        ),
    ]
    ax.xaxis.set_major_locator(MaxNLocator(4 if high >= 1e6 else 6))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.13g}"))
    until = "to the end of cover" if horizon is None else "to the horizon"
    ax.set(xlabel=f"Cost of the claims still to come, {until}", ylabel="Chance", yticks=[])
    return finish(ax, "", entries, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
