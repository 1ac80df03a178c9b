"""Curves over age: the cdf on probability paper, the reliability and the hazard."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator, PercentFormatter
from numpy.typing import ArrayLike

from skrel import _arguments as check
from skrel._inputs import FamilyName, Labels, TableLike, TimeLike
from skrel._typing import Floats
from skrel.data._columns import as_frame
from skrel.data._time import Clock
from skrel.diagnostics._common import (
    failing_once,
    group_hazards,
    in_group,
    last_age,
    some_draws,
    watched_lives,
)
from skrel.diagnostics._nonparametric import group_estimate
from skrel.estimators._estimator import Estimator
from skrel.fitted._life import reliability_draws
from skrel.fitted._new_units import new_units
from skrel.fitted._record import record_of
from skrel.fitted._recurrences import recurrences
from skrel.lifetime._families import FAMILIES, Family
from skrel.lifetime._paths import SurvivalData
from skrel.plotting._axes import (
    axes_or_new,
    band,
    choose_groups,
    finish,
    group_name,
    log_axis,
    text,
    time_label,
)

#: There are no more colours than this.
_MOST_UNITS = 10
#: Ticks in order of preference; a later one is left out where it would crowd an earlier.
_TICKS = [
    *(0.1**k for k in range(1, 10)),
    0.5,
    0.9,
    0.99,
    0.999,
    *(m * 0.1**k for m in (5, 2) for k in range(1, 8)),
    0.3,
    0.7,
]


def _probability_paper(ax: Axes, family: Family, low: float, high: float) -> None:
    def forward(p: ArrayLike) -> Floats:
        return family.quantile(np.clip(p, 1e-15, 1 - 1e-15))

    def inverse(z: ArrayLike) -> Floats:
        with np.errstate(all="ignore"):
            return -np.expm1(-family.cumulative_hazard(np.asarray(z, dtype=float)))

    ax.set_yscale("function", functions=(forward, inverse))
    ax.set_ylim(low, high)
    ticks: list[float] = []
    for tick in _TICKS:
        room = (forward(high) - forward(low)) / 16
        if low <= tick <= high and all(
            abs(forward(tick) - forward(other)) > room for other in ticks
        ):
            ticks.append(tick)
    ax.yaxis.set_major_locator(FixedLocator(sorted(ticks)))
    ax.yaxis.set_minor_locator(NullLocator())
    ax.yaxis.set_major_formatter(FuncFormatter(lambda p, _: f"{100 * p:.3g}%"))


def _age_range(lives: SurvivalData, group: int) -> tuple[float, float]:
    """From a little before the group's first failure to a little after its oldest unit."""
    members = in_group(lives, group)
    members = members if len(members.count) else lives
    oldest = last_age(members).max()
    return min(members.upper.min(), oldest / 3) / 1.3, oldest * 1.3


def _draw_estimate(ax: Axes, estimate: pd.DataFrame, colour: str, *, bands: bool) -> object:
    age, cdf, low, high = estimate[["age", "cdf", "lower", "upper"]].to_numpy().T
    if len(age) > 25 and (estimate["method"] == "Kaplan-Meier").all():
        for edge in (low, high) if bands else ():
            ax.step(age, edge, where="post", color=colour, linewidth=0.7, linestyle=":")
        return ax.step(age, cdf, where="post", color=colour, linewidth=1)[0]
    errors = [cdf - low, high - cdf] if bands else None
    return ax.errorbar(
        age, cdf, errors, fmt="o", color=colour, markersize=4, linewidth=0.8, capsize=2
    )


def plot_probability(
    model: Estimator,
    *,
    group: Labels = None,
    paper: FamilyName | Family | None = None,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """The fitted cdf with its credible band, over the nonparametric estimate.

    Parameters
    ----------
    model : estimator
        A fitted skrel estimator. With covariates, the cdf is averaged over the group's units.
    group : label or list, optional
        By default all groups, or the five with most failures. The nonparametric estimate gets its
        confidence band if there is one group.
    paper : {"weibull", "lognormal", "frechet", "loglogistic"} or Family, optional
        The family that plots as a straight line. By default the model's, or its first mode's.
    level : float
        The level of both bands.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    """
    record = failing_once(model)
    groups, title = choose_groups(model, group)
    if paper is not None and not isinstance(paper, Family):
        paper = FAMILIES[check.choice("paper", paper, FAMILIES)]
    family = paper or next(iter(record.fits.values())).model.family
    level = check.proportion("level", level)
    ax = axes_or_new(ax)
    lives = watched_lives(record)
    alone = len(groups) == 1
    entries: list[tuple[object, str]] = []
    shown = []
    for index, code in enumerate(groups):
        ages = np.geomspace(*_age_range(lives, code), 120)
        cdf = -np.expm1(-group_hazards(record, lives, code, ages))
        name = f"Posterior median and {level:.0%} band" if alone else group_name(model, code)
        entries.append((band(ax, ages, cdf, level, f"C{index}"), name))
        estimate = group_estimate(record, lives, code, level, adjust=True).query("cdf < 1")
        shown += [np.median(cdf[-1]), *(estimate["cdf"] if len(estimate) else [np.median(cdf[0])])]
        if len(estimate):
            handle = _draw_estimate(ax, estimate, "black" if alone else f"C{index}", bands=alone)
            first = estimate.iloc[0]
            adjusted = "Adjusted " if first["start"] > 0 else ""
            if alone:
                entries.append(
                    (handle, f"{adjusted}{first['method']} estimate and {level:.0%} band")
                )
    low, high = np.clip([min(shown) / 3, 1 - (1 - max(shown)) ** 2], 1e-9, [0.2, 0.999])
    _probability_paper(ax, family, low, max(high, 3 * low))
    log_axis(ax)
    ax.set(xlabel=time_label(model), ylabel=f"Share failed ({text(family.name)} scale)")
    if alone:
        return finish(ax, title, entries)
    # Several curves leave no corner free.
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.16), "frameon": False}
    columns = 1 if max(len(label) for _, label in entries) > 16 else 3
    heading = f"Fit with {level:.0%} band, over the data"
    return finish(ax, title, entries, title=heading, title_fontsize="small", ncols=columns, **place)


def plot_reliability(
    model: Estimator,
    X: TableLike | None = None,
    *,
    group: Labels = None,
    until: TimeLike | None = None,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """The share of new units that survive to each age, with its credible band.

    ``X`` states the units' covariates and groups, as for ``life_quantile``. The ages run ``until``
    a little past the oldest seen, unless that is given. The other arguments are those of
    :func:`plot_probability`.
    """
    record = failing_once(model)
    level = check.proportion("level", level)
    oldest = record.training.rows.table.exit.max()
    end = (
        1.3 * oldest
        if until is None
        else Clock(None, record.clock.unit_days).elapsed(until, "until")
    )
    if not 0 < end < np.inf:
        raise ValueError(f"until must be a positive, finite age, not {until!r}.")
    units, title = new_units(record, X), ""
    if group is not None or X is None or record.groups.name not in as_frame(X).columns:
        groups, title = choose_groups(model, group)
        units = units.take(np.flatnonzero(np.isin(units.fleet.group, groups)))
    if not 0 < len(units.fleet) <= _MOST_UNITS:
        raise ValueError(
            f"X and group ask for {len(units.fleet):,} curves, and 1 to {_MOST_UNITS} can be told "
            "apart. Choose some rows of X, or some groups."
        )
    life = record.life(units.new_groups).by_age_alone
    ax = axes_or_new(ax)
    ages = np.linspace(0, end, 150)
    entries: list[tuple[object, str]] = []
    for index, labels in enumerate(units.labels.to_numpy(dtype=object)):
        draws = reliability_draws(life, units.fleet.take(np.array([index])), ages)[0]
        values = (f"{value:.4g}" if isinstance(value, float) else value for value in labels)
        pairs = zip(units.labels.columns, values, strict=True)
        name = ", ".join(f"{text(column).lstrip('_')} = {text(value)}" for column, value in pairs)
        entries.append((band(ax, ages, draws, level, f"C{index}"), name or "New units"))
    if end > oldest:
        entries.append((ax.axvline(oldest, color="grey", linestyle=":"), "Oldest age seen"))
    ax.set(xlabel=time_label(model), ylabel="Reliability", xlim=(0, end))
    ax.set_ylim(bottom=max(ax.get_ylim()[0], 0))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    return finish(ax, title, entries, title=f"Median and {level:.0%} band", title_fontsize="small")


def plot_hazard(
    model: Estimator, *, group: Labels = None, level: float = 0.9, ax: Axes | None = None
) -> Axes:
    """The hazard rate by age with its credible band, on log axes, over the ages observed.

    With covariates it is the reference unit's, in an average season. With repairs it is that of
    a unit of frailty 1, by its age since any renewal. With modes it is their sum. The arguments are
    those of :func:`plot_probability`.
    """
    record = record_of(model)
    groups, title = choose_groups(model, group)
    level = check.proportion("level", level)
    ax = axes_or_new(ax)
    if record.training.repair is None:
        lives = watched_lives(record)
    else:
        first = next(iter(record.fits.values())).training
        lives = recurrences(first, first.rows).lives
    life = record.life().by_age_alone
    alone = len(groups) == 1
    entries, medians = [], []
    for index, code in enumerate(groups):
        ages = np.geomspace(*_age_range(lives, code), 150)
        paths = record.reference_units().take(np.full(len(ages), code)).paths(life)
        with np.errstate(all="ignore"):
            hazard = np.exp(life.log_failure(paths, ages, ages)(some_draws(life, 2000)))
        name = f"Posterior median and {level:.0%} band" if alone else group_name(model, code)
        entries.append((band(ax, ages, hazard, level, f"C{index}"), name))
        medians += list(np.median(hazard, axis=1))
    ax.set_ylim(max(min(medians), 1e-6 * max(medians)) / 5, max(medians) * 5)
    log_axis(ax)
    log_axis(ax, "y")
    unit = record.time_unit or "unit of age"
    ax.set(xlabel=time_label(model), ylabel=f"Hazard (failures per unit per {unit})")
    heading = None if alone else f"Median and {level:.0%} band"
    return finish(ax, title, entries, title=heading, title_fontsize="small")
