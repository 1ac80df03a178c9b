"""What the plots share: axes, labels that stay text, and the choice of groups."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from skrel._inputs import Labels
from skrel._text import printable
from skrel._typing import Floats
from skrel.data._labels import as_labels
from skrel.data._values import listing
from skrel.estimators._estimator import Estimator
from skrel.fitted._record import record_of

#: More curves than this cannot be told apart.
_MOST_CURVES = 5
_LONGEST_LABEL = 36


def axes_or_new(ax: Axes | None, height: float = 4.2) -> Axes:
    """The axes given, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7, height), layout="constrained")[1]
    return ax


def beneath(ax: Axes, share: float) -> Axes:
    """Give the lower share of the axes' place to new ones, unless an earlier call has."""
    for other in ax.get_shared_x_axes().get_siblings(ax):
        if other.get_label() == f"beneath {id(ax)}":
            return other
    place = ax.get_subplotspec()
    if place is None:
        raise ValueError("This plot has two panels, so it needs axes made by subplots.")
    grid = place.subgridspec(2, 1, height_ratios=[1 - share, share], hspace=0.08)
    ax.set_subplotspec(grid[0])
    ax.tick_params(labelbottom=False)
    ax.xaxis.get_offset_text().set_visible(False)
    return ax.figure.add_subplot(grid[1], sharex=ax, label=f"beneath {id(ax)}")


def text(label: object) -> str:
    """A label of bounded length, in which dollar signs are not mathematics."""
    words = printable(" ".join(str(label).split()))
    if len(words) > _LONGEST_LABEL:
        words = f"{words[: _LONGEST_LABEL // 2]}\u2026{words[1 - _LONGEST_LABEL // 2 :]}"
    return words.replace("$", r"\$")


def time_label(model: Estimator, what: str = "Age") -> str:
    """An axis label, with the time unit if it is known."""
    unit = record_of(model).time_unit
    return what if unit is None else f"{what} ({unit}s)"


def group_name(model: Estimator, group: int) -> str:
    """A group's label; a bare number gets its column's name."""
    groups = record_of(model).groups
    label = groups[group]
    return (
        ""
        if groups.name is None
        else text(label if isinstance(label, str) else f"{groups.name} {label}")
    )


def choose_groups(
    model: Estimator, group: Labels, most: int = _MOST_CURVES
) -> tuple[list[int], str]:
    """The groups asked for, or those with most failures; and a title that says which they are."""
    training = record_of(model).training
    if group is not None:
        labels = as_labels(group)
        chosen = training.groups.astype(object).get_indexer(pd.Index(labels, dtype=object))
        if (chosen < 0).any() or not labels:
            raise ValueError(
                f"group={group!r} is not among the fitted groups: "
                f"{listing(training.groups.tolist())}."
            )
    else:
        table = training.rows.table
        failures = np.bincount(training.rows.group, table.count * table.failed)
        chosen = np.sort(np.argsort(-failures, kind="stable")[:most])
        if len(chosen) < len(failures):
            return chosen.tolist(), f"The {most} of {len(failures):,} groups with most failures"
    return chosen.tolist(), group_name(model, chosen[0]) if len(chosen) == 1 else ""


def log_axis(ax: Axes, which: str = "x") -> None:
    """A logarithmic axis with plain numbers that do not collide. Call it after drawing."""
    getattr(ax, f"set_{which}scale")("log")
    axis = getattr(ax, f"{which}axis")
    low, high = getattr(ax, f"get_{which}lim")()
    decades = np.log10(high / low)
    axis.set_major_locator(
        LogLocator(
            subs=(1,) if decades > 2.5 else (1, 2, 5) if decades > 0.9 else (1, 1.5, 2, 3, 5, 7),
            numticks=9,
        )
    )
    plain = low >= 1e-4 and high < 1e7
    spec = "{:,.10g}" if plain else "{:.1e}" if decades <= 0.9 else "{:.0e}"
    axis.set_major_formatter(FuncFormatter(lambda value, _: spec.format(value)))
    axis.set_minor_formatter(NullFormatter())


def label_places(ax: Axes, labels: Sequence[str], first: Sequence[int] = ()) -> None:
    """Name the places 0, 1, ... along the x axis: as many as fit, beginning with ``first``."""
    labels = [text(label) for label in labels]
    slanted = sum(len(label) + 2 for label in labels) > 60
    room = 1 + (len(labels) - 1) // 14
    shown = list[int]()
    for place in *first, *range(len(labels)):
        if all(abs(place - other) >= room for other in shown):
            shown.append(place)
    ax.set_xticks(shown, [labels[k] for k in shown], fontsize="small")
    for tick in ax.get_xticklabels() if slanted else ():
        tick.set(rotation=40, horizontalalignment="right", rotation_mode="anchor")
    ax.set_xlim(-0.7, len(labels) - 0.3)


def finish(
    ax: Axes, title: str, entries: Sequence[tuple[object, str]], /, **legend: object
) -> Axes:
    """Add the title, a light grid and a legend of (handle, label) entries."""
    if title:
        ax.set_title(title, fontsize="medium")
    ax.grid(True, linewidth=0.4, alpha=0.5)
    ax.set_axisbelow(True)
    if entries:
        add: Callable[..., object] = ax.legend
        add(*zip(*entries, strict=True), fontsize="small", **legend)
    return ax


def band(ax: Axes, x: Floats, draws: Floats, level: float, colour: str) -> tuple[Artist, Artist]:
    """The median and the central band of draws shaped (x, draw), as one legend handle."""
    low, median, high = np.quantile(
        draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=1, method="nearest"
    )
    return ax.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0), ax.plot(
        x, median, color=colour
    )[0]
