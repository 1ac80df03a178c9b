"""Claims per thousand units, by batch and age."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes

from skrel._typing import Floats
from skrel.data._batches import batch_name
from skrel.data._time import Clock, read_horizons
from skrel.diagnostics._alarms import alarms_of
from skrel.diagnostics._batches import batch_keys, claims_per_thousand
from skrel.estimators._estimator import Estimator
from skrel.fitted._record import Record, record_of
from skrel.forecast._periods import round_step
from skrel.plotting._axes import axes_or_new, finish, label_places, text, time_label

_MOST_BATCHES = 60


def _usual_ages(record: Record) -> Floats:
    """A few round ages that the older units have reached, in whole months where they can be."""
    table = record.training.rows.table
    days = record.clock.unit_days
    oldest = np.quantile(table.exit, 0.9, weights=table.count, method="inverted_cdf")
    oldest = oldest or table.exit.max()
    if days is not None and 90 <= oldest * days <= 2_200:
        months = np.array([1, 2, 3, 6, 12, 18, 24, 36, 60]) * 365.25 / 12 / days
        months = np.round(months) if days <= 1 else months
        return months[months <= oldest][-4:]
    step = round_step(oldest, 5)
    return step * np.arange(1, oldest // step + 1)


def draw_batches(
    model: Estimator, keys: pd.DataFrame, alarms: pd.DataFrame, ages: Floats | None, ax: Axes
) -> Axes:
    """The plot, from each training row's batch and the table of their alarms."""
    record = record_of(model)
    title = ""
    rates = claims_per_thousand(record, keys, _usual_ages(record) if ages is None else ages)
    if rates.isna().all(axis=None):
        raise ValueError(
            "No batch was watched from new to any of the ages, so there are no claims per thousand."
        )
    alarm = alarms["alarm"].to_numpy()
    dated = isinstance(rates.index, pd.PeriodIndex)
    if len(rates) > _MOST_BATCHES and not dated:
        shown = np.sort(np.lexsort((-alarms["units"].to_numpy(), ~alarm))[:_MOST_BATCHES])
        title = f"{_MOST_BATCHES} of {len(rates):,}: alarms, then the largest"
        rates = rates.iloc[shown]
        alarm = alarm[shown]
    x = np.arange(len(rates))
    entries = list[tuple[object, str]]()
    colours = colormaps["viridis"](np.linspace(0.8, 0, rates.shape[1]))
    for index, (age, values) in enumerate(rates.items()):
        style = "osD^v"[index % 5] + "-" * dated
        line = ax.plot(x, values, style, color=colours[index], markersize=3.5, linewidth=1)[0]
        entries.append((line, f"{age:,.6g}"))
    spans = [ax.axvspan(k - 0.5, k + 0.5, color="C3", alpha=0.2, linewidth=0) for k in x[alarm]]
    entries += [(span, "Alarm") for span in spans[:1]]
    label_places(ax, [batch_name(label) for label in rates.index], x[alarm].tolist())
    name = text(str(rates.index.name).replace("_", " "))
    ax.set(
        ylim=(0, 1.08 * np.nanmax(rates.to_numpy()) or 1),
        xlabel=name[:1].upper() + name[1:] + f" ({title})" * bool(title),
        ylabel="Claims per thousand units",
    )
    return finish(
        ax,
        "",
        entries,
        title=time_label(model, "By the age of"),
        title_fontsize="small",
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=6,
        frameon=False,
        columnspacing=1,
    )


def plot_claims_per_thousand(
    model: Estimator,
    by: Hashable = None,
    *,
    ages: float | Iterable[float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each batch's claims per thousand units by a few ages. Batches with an alarm are shaded.

    The figures come from the data, not the fitted curve. Units count only at the ages that they
    have reached, and as far as a failure there would have been reported by now. A batch has no
    point at an age until a fifth of its units have been seen through it.

    Parameters
    ----------
    model : estimator
        A fitted skrel estimator. For one failure mode, pass ``model.estimators_[mode]``.
    by : str, optional
        The column of the batches. Dates are taken by the month. By default a column named like
        ``production_month``, ``build_date`` or ``lot``, or else the month of entry into service.
    ages : number or sequence, optional
        A line is drawn for each. By default a few round ones.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    """
    record = record_of(model)
    times = None
    if (keys := batch_keys(record, by)) is None:
        raise ValueError("The table has no dates and no production column. Name one with by=.")
    if ages is not None:
        times = np.unique(read_horizons(ages, Clock(None, record.clock.unit_days), "ages").times)
        if times[0] == 0:
            raise ValueError("ages must be above 0.")
    return draw_batches(model, keys, alarms_of(record, keys, list(keys)), times, axes_or_new(ax))
