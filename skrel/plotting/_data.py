"""Pictures of the training data."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter
from matplotlib.transforms import Bbox

from skrel._inputs import Labels
from skrel._typing import Floats, Ints
from skrel.diagnostics._common import last_age
from skrel.estimators._estimator import Estimator
from skrel.fitted._record import Record, record_of
from skrel.fitted._recurrences import distinct_units
from skrel.fitted._training import telling
from skrel.forecast._reader import merge_lives
from skrel.lifetime._paths import Paths, SurvivalData
from skrel.plotting._axes import (
    axes_or_new,
    choose_groups,
    finish,
    group_name,
    log_axis,
    text,
    time_label,
)

_MOST_ROWS = 40


def _lines(record: Record) -> tuple[SurvivalData, Ints, Floats]:
    """The distinct units; and of failures before a unit's last row, the line and the age."""
    training = record.training
    if training.repair is None:
        lives = training.unit_lives()
        lives = lives._replace(paths=Paths(lives.paths.group), clocks=None)
        return telling(merge_lives(lives, dated=False)[0]), np.zeros(0, dtype=np.int64), np.zeros(0)
    rows = distinct_units(training)[0]
    table = training.table_of_modes(rows)
    last = table.take(table.last)
    entry = table.entry[table.first]
    lives = SurvivalData(Paths(rows.group[table.last]), entry, last.lower, last.upper, last.count)
    repaired = table.failed & ~table.last
    return lives, rows.unit_of_row[repaired], table.exit[repaired]


def plot_events(model: Estimator, *, group: Labels = None, ax: Axes | None = None) -> Axes:
    """The event plot: a line for each set of identical units, with their number beside it.

    A repaired unit has a cross at each failure. Past 40 lines, evenly spaced ones are shown, and
    the title says so. ``group`` and ``ax`` are as in :func:`plot_probability`.
    """
    lives, repaired_line, repaired_age = _lines(record_of(model))
    groups, title = choose_groups(model, group)
    order = np.lexsort((lives.upper, lives.lower, lives.paths.group))
    by_group = [order[lives.paths.group[order] == code] for code in groups]
    total = sum(map(len, by_group))
    if total > _MOST_ROWS:
        most = max(2, _MOST_ROWS // len(groups))
        by_group = [r[np.linspace(0, len(r) - 1, min(len(r), most)).astype(int)] for r in by_group]
        title += f"\n{sum(map(len, by_group))} of {total:,} distinct lives, evenly spaced"
        title = title.strip()
    shown = np.concatenate(by_group)
    lives = lives.take(shown)
    ax = axes_or_new(ax, 2.4 + 0.13 * len(shown))
    y = np.arange(len(shown))
    colours = np.repeat([f"C{k}" for k in range(len(groups))], list(map(len, by_group)))
    exact = lives.lower == lives.upper
    between = lives.failed & ~exact
    end = last_age(lives)
    ax.hlines(y, lives.entry, lives.lower, colours.tolist(), linewidth=1)
    ax.hlines(
        y[between], lives.lower[between], end[between], colours[between].tolist(), ":", linewidth=2
    )
    repair_line, repair = np.nonzero(shown[:, None] == repaired_line)
    entries = []
    for line, age, marker, label in (
        (
            np.append(y[exact], repair_line),
            np.append(end[exact], repaired_age[repair]),
            "x",
            "Failed",
        ),
        (y[between], end[between], "|", "Failed in the dotted interval"),
        (y[~lives.failed], end[~lives.failed], ">", "Survived"),
    ):
        if len(line):
            ax.scatter(age, line, s=28, c=colours[line], marker=marker)
            key = Line2D([], [], color="grey", marker=marker, ls=":" if marker == "|" else "-")
            entries.append((key, label))
    for row in y if (lives.count > 1).any() else ():
        ax.annotate(
            f"{lives.count[row]:,.0f}",
            (end[row], row),
            (7, 0),
            textcoords="offset points",
            va="center",
            fontsize="x-small",
        )
    sizes = np.array(list(map(len, by_group)))
    names = [group_name(model, code) if len(groups) > 1 else "" for code in groups]
    ax.set_yticks(sizes.cumsum() - (sizes + 1) / 2, names, fontsize="small")
    ax.tick_params(axis="y", length=0)
    # The band above the first line is for the legend.
    ax.set(
        xlim=(0, 1.12 * end.max(initial=1e-9)),
        ylim=(len(y) - 0.3, -1.6 - len(y) / 14),
        xlabel=time_label(model),
    )
    finish(ax, title, entries, loc="upper center", ncols=3, frameon=False, columnspacing=1)
    ax.grid(False, axis="y")
    return ax


def plot_exposure(model: Estimator, *, ax: Axes | None = None) -> Axes:
    """Each group's total time at risk against the share of its units that failed.

    Groups with much time and few failures are the reliable ones; those with little time lean on
    the others. A point is labelled where its label fits. With repairs it has the failures a unit.
    """
    training = record_of(model).training
    table, group = training.rows.table, training.rows.group
    exposure, failures, units = (
        np.bincount(group, table.count * v)
        for v in (table.exit - table.entry, table.failed, table.last)
    )
    watched = np.flatnonzero(exposure > 0)
    ax = axes_or_new(ax)
    share = failures / np.maximum(units, 1)
    ax.scatter(exposure[watched], share[watched], s=14)
    ax.set(
        xlim=(exposure[watched].min() / 3, exposure.max() * 8),
        ylim=(-0.03 * share.max() - 1e-9, 1.1 * share.max() + 1e-3),
    )
    log_axis(ax)
    ax.set(xlabel=time_label(model, "Total time at risk"), ylabel="Failures a unit")
    if training.repair is None:
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        ax.set_ylabel("Share of units failed")
    points = ax.transData.transform(np.column_stack([exposure, share])[watched])
    taken: list[Bbox] = []
    for code in (
        watched[np.argsort(-failures[watched])][:200] if training.groups.name is not None else ()
    ):
        label = ax.annotate(
            text(training.groups[code]),
            (exposure[code], share[code]),
            (4, 1),
            textcoords="offset points",
            fontsize="x-small",
        )
        box = label.get_window_extent()
        if box.count_overlaps(taken) or box.padded(2).count_contains(points) or box.x1 > ax.bbox.x1:
            label.remove()
        else:
            taken.append(box)
    return finish(ax, "", [])
