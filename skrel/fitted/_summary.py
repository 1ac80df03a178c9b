"""Tables that describe the posterior."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from skrel import _arguments as check
from skrel._typing import Draws
from skrel.data._time import Clock
from skrel.drift._first_format import FirstDrift
from skrel.drift._record import Drift
from skrel.fitted._record import Record
from skrel.fitted._training import Training
from skrel.inference._convergence import Diagnostics
from skrel.models._parameters import ParameterSet


def axes_of(parameters: ParameterSet, name: str, groups: pd.Index) -> dict[str, list[Hashable]]:
    """The labels along the axes of an entry of ``posterior_``, after chain and draw."""
    by_name = {p.name: p for p in parameters.all}
    parameter = by_name.get(name) or by_name[name.rsplit("_", 1)[0]]
    axes = {"group": groups.tolist()} if name in by_name and not parameter.shared else {}
    if parameter.labels is not None and not (name.endswith("_tau") and parameter.basis is not None):
        axes["covariate" if parameter.basis is None else "month"] = list(parameter.labels)
    return axes


def row_labels(parameters: ParameterSet, posterior: Draws, groups: pd.Index) -> pd.DataFrame:
    """The parameter and the group of every scalar in ``posterior``, in order."""
    rows = []
    for name in posterior:
        axes = axes_of(parameters, name, groups)
        inner = [f"{name}[{label}]" for key in axes.keys() - {"group"} for label in axes[key]]
        rows += [(label, group) for group in axes.get("group", [None]) for label in inner or [name]]
    names, owners = zip(*rows, strict=True)
    return pd.DataFrame({"parameter": list(names), "group": pd.Series(owners, dtype=object)})


def drift_table(drift: Drift | FirstDrift, clock: Clock) -> pd.DataFrame:
    """The 95% interval of each size of the drift, with half-lives in the unit of the ages."""
    sizes = drift.named_sds(clock.unit_days or np.nan)
    bounds = [np.quantile(draws, [0.025, 0.5, 0.975]) for draws in sizes.values()]
    return pd.DataFrame(bounds, index=list(sizes), columns=["lower", "median", "upper"])


def usage_table(training: Training, modes: list[Hashable]) -> pd.DataFrame | None:
    """95% intervals for quantiles of the rates of use, and for each mode's power of the rate."""
    if training.usage is None:
        return None
    model = training.usage.model
    groups = training.groups
    units = model.plans.units
    parts = {"": units}
    if len(groups) > 1:
        parts |= {f"[{label}]": model.units_of(k) for k, label in enumerate(groups)}
    if len(model.plans.highest) > 1:
        for limit in model.plans.highest:
            parts[f"[usage_limit={limit:g}]"] = units * (model.plans.highest == limit)
    rows = {
        f"rate_{share:.0%}{name}": model.grid.rate_at(model.quantile(part, share))
        for name, part in parts.items()
        for share in (0.1, 0.5, 0.9)
    }
    powers = model.coefs.power / (model.grid.scale * model.shape)
    for mode, power in zip(modes, powers.T[training.part :], strict=False):
        rows["power" if mode is None else f"power[{mode}]"] = power
    bounds = np.quantile(np.array(list(rows.values()))[:, 1:], [0.025, 0.5, 0.975], axis=1).T
    return pd.DataFrame(bounds, index=list(rows), columns=["lower", "median", "upper"])


def record_summary(record: Record, level: float) -> pd.DataFrame:
    """The summary of each fit, after a column of their modes if they have those."""
    levels = check.bound_levels(level, "two-sided")
    tables = {}
    for mode, part in record.fits.items():
        labels = row_labels(part.model.parameters, part.fit.posterior, part.groups)
        tables[mode] = _summary_table(labels, part.fit.posterior, part.fit.diagnostics, levels)
    table = pd.concat(tables.values(), ignore_index=True)
    if record.modes is not None:
        modes = pd.Series([mode for mode, part in tables.items() for _ in range(len(part))])
        table.insert(0, record.modes.name, modes, allow_duplicates=True)
    return table


def _summary_table(
    labels: pd.DataFrame, posterior: Draws, diagnostics: Diagnostics, levels: list[float]
) -> pd.DataFrame:
    """Estimates, intervals and figures of convergence."""
    draws = np.hstack([d.reshape(d.shape[0] * d.shape[1], -1) for d in posterior.values()])
    lower, median, upper = np.quantile(draws, levels, axis=0)
    with np.errstate(over="ignore"):
        mean, sd = draws.mean(axis=0), draws.std(axis=0)
    return labels.assign(
        mean=mean, sd=sd, lower=lower, median=median, upper=upper, **diagnostics._asdict()
    )
