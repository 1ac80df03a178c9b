"""Pictures of the posterior: groups, seasons, priors and drift."""

from collections.abc import Callable
from typing import Literal, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, StrMethodFormatter
from scipy import stats
from scipy.special import expit

from skrel import _arguments as check
from skrel._inputs import Labels
from skrel._typing import Floats
from skrel.data._dates import dates_of
from skrel.drift._record import Drift
from skrel.estimators._base import LifetimeEstimator
from skrel.estimators._estimator import Estimator
from skrel.fitted._record import fitted
from skrel.forecast._units import quantile_draws
from skrel.lifetime._months import MONTH_NAMES
from skrel.plotting._axes import (
    axes_or_new,
    choose_groups,
    finish,
    group_name,
    log_axis,
    text,
    time_label,
)
from skrel.plotting._forecast import date_axis
from skrel.priors import _LinkedNormal, _Spread

_MOST_LABELLED = 80
_Map = Callable[[Floats], Floats]


def _unpooled(model: LifetimeEstimator, coordinate: int) -> tuple[Floats, Floats]:
    """Each group's most likely value of one coordinate, with the others at their posterior medians.

    Returns the shared and the group coordinates, with NaN where the data set no bound on one side.
    """
    training = fitted(model).training
    shared, theta = (
        np.median(a, axis=0) for a in training.model.parameters.coordinates(model.posterior_)
    )
    data = training.arranged()
    terms = data.terms(0 if data.reducible else None)
    offset = np.log(training.model.age_unit)
    is_age = (
        [p.is_age for p in training.model.parameters.shared],
        np.arange(theta.shape[1]) == theta.shape[1] - 1,
    )
    steps = np.sinh(np.linspace(-3, 3, 241)) * 0.6
    unit = np.eye(theta.shape[1])[coordinate]
    with np.errstate(all="ignore"):
        scaled = shared - offset * np.array(is_age[0]), theta - offset * is_age[1]
        heights = np.array(
            [training.model.likelihood(scaled[0], scaled[1] + s * unit, terms) for s in steps]
        )
    heights = np.nan_to_num(heights, nan=-np.inf)
    peaked = heights.max(axis=0) > np.maximum(heights[0], heights[-1]) + 0.5
    theta[:, coordinate] += np.where(peaked, steps[heights.argmax(axis=0)], np.nan)
    return shared, theta


def _ranked_values(
    model: LifetimeEstimator, quantity: float | Literal["defective"], level: float
) -> tuple[Floats, Floats]:
    """Bounds shaped (3, group), and each group's estimate from its own data."""
    training = fitted(model).training
    if quantity == "defective":
        if "defective" not in model.posterior_:
            raise ValueError("Only HierGLFP has a proportion defective. Give a share, such as 0.1.")
        draws = model.posterior_["defective"]
        levels = check.bound_levels(level, "two-sided")
        return np.quantile(draws, levels, axis=(0, 1)), expit(_unpooled(model, -3)[1][:, -3])
    bounds = model.life_quantile(quantity, level)[["lower", "median", "upper"]].to_numpy().T
    shared, theta = _unpooled(model, -1)
    with np.errstate(all="ignore"):
        life = training.model.life(shared[None], np.nan_to_num(theta)[None])
    alone = quantile_draws(
        life, fitted(model).reference_units(), quantity, training.model.age_unit
    )[:, 0]
    return bounds, np.where(np.isnan(theta[:, -1]), np.nan, alone)


def plot_groups(
    model: LifetimeEstimator,
    quantity: float | Literal["defective"] = 0.1,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The groups ranked by B-life or by proportion defective, and how far pooling moved each.

    A cross marks the value that fits a group's own data best, with its other parameters as fitted.
    A group whose data bound the value on one side only has no cross.

    Parameters
    ----------
    model : estimator
        A fitted skrel estimator.
    quantity : float or "defective"
        A share p for the age by which it has failed (0.1 is the B10 life), or ``HierGLFP``'s pi.
    level : float
        The level of the credible intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure, as tall as the groups need.
    """
    bounds, alone = _ranked_values(model, quantity, level)
    order = np.argsort(bounds[1])
    low, median, high = bounds[:, order]
    alone = alone[order]
    y = np.arange(len(order))
    ax = axes_or_new(ax, 2.0 + 0.17 * min(len(y), _MOST_LABELLED))
    errors = [median - low, np.minimum(high, 1e300) - median]
    entries: list[tuple[object, str]] = [
        (
            ax.errorbar(median, y, xerr=errors, fmt="o", markersize=4, linewidth=1),
            f"Median and {level:.0%} interval",
        )
    ]
    if fitted(model).model.parameters.pooled:
        entries.append(
            (ax.plot(alone, y, "x", color="C3", markersize=5)[0], "Own data, rest as fitted")
        )
        entries.append(
            (
                ax.axvline(np.median(median), color="grey", linestyle="--", linewidth=0.8),
                "Middle group",
            )
        )
    shown = np.concatenate([low, high, alone[np.isfinite(alone)]])
    ax.set_xlim(
        max(shown.min(), median.min() / 100) / 1.2, min(shown.max(), median.max() * 100) * 1.2
    )
    log_axis(ax)
    if len(y) <= _MOST_LABELLED:
        ax.set_yticks(y, [group_name(model, code) for code in order], fontsize="small")
    else:
        ax.set_ylabel("Rank of the group")
    name = (
        "Proportion defective"
        if quantity == "defective"
        else time_label(model, f"B{100 * quantity:g} life")
    )
    ax.set(xlabel=name, ylim=(-0.7, len(y) - 0.3))
    return finish(
        ax,
        "",
        entries,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=3,
        frameon=False,
        columnspacing=1,
    )


def plot_seasonal(
    model: Estimator, *, group: Labels = None, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Each month's multiplier of the damage or the hazard, with its credible interval.

    The arguments are those of :func:`plot_probability`.
    """
    groups, title = choose_groups(model, group)
    posterior = fitted(model, repairs=True).fit.posterior
    if "seasonal" not in posterior:
        raise ValueError("The model has no seasonal effects. Fit it with seasonal='month'.")
    levels = check.bound_levels(level, "two-sided")
    bounds = np.exp(np.quantile(posterior["seasonal"], levels, axis=(0, 1)))
    ax = axes_or_new(ax)
    entries = []
    for index, code in enumerate(groups):
        x = np.arange(12) + 0.12 * (index - (len(groups) - 1) / 2)
        low, median, high = bounds[:, code]
        handle = ax.errorbar(
            x, median, [median - low, high - median], fmt="o-", markersize=3.5, linewidth=0.9
        )
        entries += [(handle, group_name(model, code))] * (len(groups) > 1)
    ax.axhline(1, color="grey", linewidth=0.8)
    lowest, highest = bounds[0, groups].min(), bounds[2, groups].max()
    ax.set_ylim(lowest / 1.1, highest * (highest / lowest) ** (0.1 + 0.08 * -(-len(entries) // 2)))
    log_axis(ax, "y")
    ax.set_xticks(range(12), MONTH_NAMES)
    ax.set_ylabel(f"Multiplier (median and {level:.0%} interval)")
    return finish(ax, title, entries, loc="upper center", ncols=2)


def _prior_and_draws(model: Estimator, name: str) -> tuple[_Map, Floats, _Map, str]:
    """The prior's density and the draws on a working scale, the map back from it, and a label."""
    record = fitted(model, repairs=True)
    posterior = record.fit.posterior
    priors = record.model.parameters.resolved()
    coefs = cast(dict[str, _LinkedNormal], priors.pop("coef", {}))
    priors |= {f"coef[{label}]": prior for label, prior in coefs.items()}
    known = [key for key in priors if not key.startswith(("seasonal", "coef_"))]
    prior = priors[check.choice("parameter", name, known)]
    if isinstance(prior, _Spread):
        draws = np.log(posterior[name.replace("_spread", "_tau")])
        return (
            lambda x: 2 * np.exp(x) * stats.t.pdf(np.exp(x), prior._df, scale=prior.scale),
            draws,
            np.exp,
            name,
        )
    key = name.partition("[")[0]
    prior = cast(_LinkedNormal, prior)
    pooled = f"{key}_eta" in posterior
    draws = posterior[f"{key}_eta"] if pooled else prior._link(posterior[key])
    draws = draws[..., list(coefs).index(name[5:-1])] if key == "coef" else draws
    return (
        stats.norm(prior.mu, prior.sigma).pdf,
        draws,
        prior._unlink,
        name + " of the typical group" * pooled,
    )


def plot_prior_posterior(
    model: Estimator, parameter: str, *, group: Labels = None, ax: Axes | None = None
) -> Axes:
    """A parameter's prior against its posterior. Where they match, the data said little.

    Parameters
    ----------
    model : estimator
        A fitted skrel estimator.
    parameter : str
        A key of ``priors_``, such as "sigma" or "quantile_spread", or a coefficient, "coef[name]".
    group : label or list, optional
        For groups that are fitted apart, as in :func:`plot_probability`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    """
    density, draws, back, label = _prior_and_draws(model, parameter)
    groups, title = choose_groups(model, group) if draws.ndim == 3 else ([0], "")
    draws = draws.reshape(draws.shape[0] * draws.shape[1], -1)[:, groups]
    ax = axes_or_new(ax)
    wide = np.linspace(-60, 60, 24_001) * max(draws.std(), 0.5) + draws.mean()
    bulk = wide[density(wide) > 0.05 * density(wide).max()]
    ends = np.quantile(draws, [0.001, 0.999])
    x = np.linspace(min(bulk[0], ends[0]), max(bulk[-1], ends[1]), 400)
    entries: list[tuple[object, str]] = [
        (ax.plot(back(x), density(x), "--", color="grey")[0], "Prior")
    ]
    for index, code in enumerate(groups):
        heights, edges = np.histogram(
            draws[:, index], 40, tuple(np.quantile(draws[:, index], [0.001, 0.999])), density=True
        )
        name = f"Posterior, {group_name(model, code)}" if len(groups) > 1 else "Posterior"
        entries.append(
            (ax.stairs(heights, back(edges), fill=True, alpha=0.55, color=f"C{index}"), name)
        )
    linear = back(np.array(0.0)) == 0
    if back is np.exp:
        log_axis(ax)
    elif not linear:
        ax.set_xscale("logit")
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:.4g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set(
        xlabel=text(label.replace("_", " ")),
        ylabel="Density" + ("" if linear else " on this scale"),
        yticks=[],
    )
    return finish(ax, title, entries)


def plot_drift(model: Estimator, *, group: Labels = None, ax: Axes | None = None) -> Axes:
    """The multiplier of the hazard over the calendar, with its 90% credible band.

    It is the fleet's, or with ``group`` that times the group's own, relative to its average.
    Periods further back are pooled. The terms of age and cohort are not shown.
    """
    drift = fitted(model, repairs=True).fit.drift
    if drift is None:
        raise ValueError("The model has no drift. Fit it with drift=True.")
    groups, title = ([None], "The whole fleet") if group is None else choose_groups(model, group)
    ax = axes_or_new(ax)
    dates = dates_of(drift.edges)
    entries = []
    for index, code in enumerate(groups):
        path = drift.path(code)
        low, median, high = np.exp(np.column_stack([path[:, 0], path]))
        area = ax.fill_between(
            dates, low, high, step="pre", color=f"C{index}", alpha=0.2, linewidth=0
        )
        line = ax.step(dates, median, where="pre", color=f"C{index}", linewidth=1)[0]
        entries.append(
            (
                (area, line),
                "Median and 90% band"
                if code is None or len(groups) == 1
                else group_name(model, code),
            )
        )
    ax.axhline(1, color="grey", linewidth=0.8)
    ax.set_ylim(min(ax.dataLim.y0, 0.7) / 1.1, max(ax.dataLim.y1, 1.4) * 1.3)
    log_axis(ax, "y")
    date_axis(ax)
    ax.set_ylabel("Multiplier of the hazard")
    if isinstance(drift, Drift) and drift.null.mean() > 0.5:
        title += f"\n{drift.null.mean():.0%} of the draws have no drift, and so a multiplier of 1"
    return finish(ax, title, entries)
