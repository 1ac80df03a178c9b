"""What a signal does to the hazard, and whether units' probabilities came true."""

from collections.abc import Hashable

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from skrel import _arguments as check
from skrel._typing import Floats
from skrel.estimators._estimator import Estimator
from skrel.fitted._record import fitted
from skrel.model_selection import Backtest
from skrel.plotting._axes import (
    axes_or_new,
    band,
    choose_groups,
    finish,
    label_places,
    log_axis,
    text,
)
from skrel.plotting._backtest import horizon_label

#: A bin of probabilities is drawn if so many of its units failed, or were expected to.
_FEWEST_FAILURES = 3


def _bin_labels(edges: Floats) -> list[str]:
    if not len(edges):
        return ["any value"]
    return [*(f"\u2264 {edge:,.4g}" for edge in edges), f"> {edges[-1]:,.4g}"]


def plot_signal(
    model: Estimator,
    signal: Hashable = None,
    *,
    group: Hashable = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The hazard at each value of a signal, as a multiple of that at its usual value.

    One line is for a value that has long stood, and another for one that has just risen. The other
    signals are at their usual values.

    Parameters
    ----------
    model : estimator
        Fitted with ``signals``. For a mode, pass ``model.estimators_[mode]``.
    signal : str, optional
        By default the first.
    group : optional
        By default a typical group.
    level : float
        The level of the credible bands.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    """
    record = fitted(model, repairs=True)
    signals, risk = record.training.signals, record.training.risk
    if signals is None or risk is None:
        raise ValueError("This model has no signals. Fit PropHazards(signals=[...]).")
    if signal is not None and signal not in signals.labels:
        raise ValueError(f"signal={signal!r} is not among {list(signals.labels)}.")
    check.proportion("level", level)
    index = 0 if signal is None else signals.labels.index(signal)
    chosen, name = ([-1], "") if group is None else choose_groups(model, [group])
    coding = signals.coding
    edges = coding.edges[index][np.isfinite(coding.edges[index])]
    bins = np.arange(len(edges) + 1)
    ax = axes_or_new(ax)
    entries = []
    lately = f"{coding.windows[0]:.2g}" + (f" {record.time_unit}s" if record.time_unit else "")
    for risen, label in enumerate(["Has long stood", f"Rose in the last {lately}"]):
        shown = bins[risen:]
        draws = risk.scale.effects.alone(coding, index, shown, chosen[0], risen=bool(risen))
        entries.append((band(ax, shown, np.exp(draws), level, f"C{risen}"), label))
    ax.axhline(1, color="grey", linewidth=0.8)
    label_places(ax, _bin_labels(edges))
    log_axis(ax, "y")
    ax.set(xlabel=text(signals.labels[index]), ylabel="Hazard ratio")
    return finish(ax, name, entries, loc="best")


def plot_calibration(result: Backtest, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The share of units that failed against their forecast probability, for each horizon.

    Parameters
    ----------
    result : Backtest
        From ``backtest`` or ``rolling_backtest``, of a model with signals.
    level : float
        The level of the bars, which show the binomial error of each share.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    """
    if not isinstance(result, Backtest):
        raise TypeError(f"Expected the result of a backtest, not {type(result).__name__}.")
    if result.calibration is None:
        raise ValueError(
            "This backtest did not judge single units. That needs a model with signals, and "
            "count='failures'."
        )
    check.proportion("level", level)
    ax = axes_or_new(ax, 5.2)
    entries: list[tuple[object, str]] = []
    for horizon, rows in result.calibration.groupby("horizon", sort=False):
        bins = rows.groupby("from")[["units", "expected", "observed"]].sum()
        bins = bins[
            (bins[["expected", "observed"]].max(axis=1) >= _FEWEST_FAILURES)
            & (bins["expected"] > 0)
        ]
        units, expected, observed = bins.to_numpy(dtype=float).T
        # Jeffreys' posterior, whose median has a place on a logarithmic axis though none failed.
        levels = np.array([[(1 - level) / 2], [0.5], [(1 + level) / 2]])
        low, share, high = stats.beta.ppf(levels, observed + 0.5, units - observed + 0.5)
        bars = ax.errorbar(
            expected / units,
            share,
            [share - low, high - share],
            fmt="o",
            markersize=4,
            linewidth=0.8,
        )
        entries.append((bars, f"Horizon {text(horizon_label(horizon))}"))
    lowest = (result.calibration["expected"] / result.calibration["units"]).min()
    ends = np.array([np.clip(lowest, 1e-5, 0.01), 1.0])
    entries.append((ax.plot(ends, ends, color="grey", linewidth=0.8)[0], "As forecast"))
    log_axis(ax, "x")
    log_axis(ax, "y")
    ax.set(xlabel="Forecast probability", ylabel="Share that failed")
    return finish(ax, "", entries, loc="best")
