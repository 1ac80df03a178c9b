"""The forecast for each period, split by failure mode."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

from skrel._inputs import Horizon, TableLike
from skrel._typing import Floats
from skrel.estimators._estimator import Estimator
from skrel.fitted._record import record_of
from skrel.forecast._periods import Periods, read_periods
from skrel.plotting._axes import axes_or_new, finish, label_places, text, time_label

_MOST_MODES = 6


class Past(NamedTuple):
    """The failures of some periods before now: those on record, and those expected to follow."""

    periods: Periods
    on_record: Floats
    unreported: Floats


def mode_column(model: Estimator) -> Hashable:
    """What ``by`` takes to split the model's forecasts by mode, or None if they cannot be."""
    training = record_of(model).training
    modes = training.reader.modes
    return None if modes is None or training.mode_codes else modes.labels.name


def _layers(parts: pd.DataFrame, name: Hashable) -> list[tuple[str, np.ndarray]]:
    """The means of each mode, the largest first, with the smallest added up."""
    modes = parts[name].drop_duplicates().tolist()
    means = parts["mean"].to_numpy().reshape(len(modes), -1)
    order = np.argsort(-means.sum(axis=1), kind="stable")
    kept = len(modes) if len(modes) <= _MOST_MODES else _MOST_MODES - 1
    layers = [(text(modes[k]), means[k]) for k in order[:kept]]
    rest = f"{len(modes) - kept} other modes", means[order[kept:]].sum(axis=0)
    return layers + [rest] * (kept < len(modes))


def draw_periods(
    model: Estimator,
    periods: Periods,
    totals: pd.DataFrame,
    parts: pd.DataFrame | None,
    level: float,
    ax: Axes,
    past: Past | None = None,
) -> Axes:
    """Bars from the forecasts for each period: in total, and if there are ``parts``, by mode."""
    names = [] if past is None else past.periods.names()
    x = len(names) + np.arange(len(totals))
    base = np.zeros(len(totals))
    entries = list[tuple[object, str]]()
    if past is not None:
        before = np.arange(len(names))
        entries.append((ax.bar(before, past.on_record, 0.75, color="0.45"), "On record"))
        if past.unreported.any():
            late = ax.bar(before, past.unreported, 0.75, past.on_record, color="0.8")
            entries.append((late, "Not yet reported"))
        ax.axvline(len(names) - 0.5, color="0.3", linewidth=0.8, linestyle=":")
    whole = [("Expected", totals["mean"].to_numpy())]
    for index, (name, mean) in enumerate(
        whole if parts is None else _layers(parts, mode_column(model))
    ):
        entries.append((ax.bar(x, mean, 0.75, base, color=f"C{index}", alpha=0.75), name))
        base = base + mean
    lower, upper = totals[["lower", "upper"]].to_numpy(dtype=float).T
    bars = ax.errorbar(
        x, lower, [0 * x, upper - lower], fmt="none", color="black", linewidth=1, capsize=2
    )
    entries.append((bars, f"{100 * level:g}% interval" + " of the total" * (parts is not None)))
    label_places(ax, names + periods.names())
    ax.set(ylim=(0, 1.05 * ax.dataLim.y1 or 1), ylabel="Failures in the period")
    ax.set_xlabel("Period" if periods.dates() else time_label(model, "Time from now"))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    columns = 3 if max(len(name) for _, name in entries[:-1]) < 14 else 2
    return finish(
        ax, "", entries, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, frameon=False
    )


def plot_modes(
    model: Estimator,
    horizon: Horizon,
    X: TableLike | None = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
    **options: object,
) -> Axes:
    """The expected failures of each mode in each period, with the prediction interval of their sum.

    Parameters
    ----------
    model : CompetingRisks
        A fitted model. Of more than six modes, the smallest are drawn as one.
    horizon : number or sequence
        The ends of the periods. A single horizon is cut up, by the calendar if there is one.
    X, level, **options
        As in ``predict_interval``, such as ``fixed``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    """
    if (name := mode_column(model)) is None:
        raise ValueError("The model has no failure modes. Fit a skrel.CompetingRisks.")
    if taken := sorted({"by", "cumulative"} & set(options)):
        raise TypeError(f"plot_modes draws each period by mode, and takes no {taken[0]}=.")
    periods = read_periods(horizon, record_of(model).clock)
    predict: Callable[..., pd.DataFrame] = model.predict_interval
    totals, parts = (
        predict(periods.horizons, X, by=by, cumulative=False, level=level, **options)
        for by in (None, name)
    )
    return draw_periods(model, periods, totals, parts, level, axes_or_new(ax))
