"""Estimates of the cdf, the cumulative hazard and the incidence that assume no family."""

from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import ndtri

from skrel import _arguments as check
from skrel._typing import Floats
from skrel.diagnostics._common import (
    failing_once,
    group_hazards,
    in_group,
    last_age,
    watched_lives,
    with_groups,
)
from skrel.diagnostics._incidence import aalen_johansen
from skrel.diagnostics._self_consistent import self_consistent
from skrel.estimators._estimator import Estimator
from skrel.fitted._new_units import side_by_side
from skrel.fitted._record import Record
from skrel.lifetime._likelihood import risk_set
from skrel.lifetime._paths import SurvivalData
from skrel.lifetime._turnbull import Jumps, turnbull

_ESTIMATES = ["cdf", "lower", "upper"]


def _start(lives: SurvivalData) -> float:
    """The age that the estimate is conditional on reaching: usually the earliest entry.

    If all of a handful at risk fail before the others enter, the estimate would read 1 ever after,
    so it begins with the next entry.
    """
    entry = lives.entry
    risk = risk_set(np.zeros(len(entry), dtype=np.int64), entry, lives.lower, lives.count)
    ends = np.unique(lives.upper[lives.upper <= entry.max()])
    if len(risk.x):
        at_risk_after = np.append(risk.at_risk, 0.0)[np.searchsorted(risk.x, np.log(ends), "right")]
        at_an_end = np.isin(entry, ends)
        entering = np.bincount(
            np.searchsorted(ends, entry[at_an_end]), lives.count[at_an_end], len(ends)
        )
        # Nobody is known to have survived past such a failure's age.
        ends = ends[at_risk_after <= entering]
    return float(entry[entry >= ends.max(initial=0.0)].min())


def _gaps(lives: SurvivalData) -> tuple[Floats, Floats]:
    """The ages at which stretches open and close, after the first entry, with nobody watched."""
    order = np.argsort(lives.entry)
    reached = np.maximum.accumulate(last_age(lives)[order])[:-1]
    following = lives.entry[order][1:]
    return reached[following > reached], following[following > reached]


def _kaplan_meier(lives: SurvivalData, level: float) -> pd.DataFrame:
    from lifelines import KaplanMeierFitter

    # lifelines refuses a gap. Nobody failed in it, so entering as it opens changes nothing else.
    opens, closes = _gaps(lives)
    opening = np.append(opens, 0)[np.searchsorted(closes, lives.entry)]
    entry = np.where(np.isin(lives.entry, closes), opening, lives.entry)
    failed = lives.failed
    fit = KaplanMeierFitter(alpha=1 - level)
    fit.fit(lives.lower, failed, entry=entry, weights=lives.count)
    ages = np.unique(lives.lower[failed])
    cdf = 1 - fit.survival_function_.loc[ages].to_numpy()[:, 0]
    band = 1 - fit.confidence_interval_.loc[ages].to_numpy()
    return pd.DataFrame({"age": ages, "cdf": cdf, "lower": band.min(1), "upper": band.max(1)})


def _nelson_aalen(lives: SurvivalData, level: float) -> pd.DataFrame:
    """The sum of d / n, as the cdf 1 - exp(-H)."""
    from lifelines import NelsonAalenFitter

    # Its smoothing would take tied failures one by one, and make an array as long as the fleet.
    fit = NelsonAalenFitter(alpha=1 - level, nelson_aalen_smoothing=False)
    fit.fit(lives.lower, lives.failed, entry=lives.entry, weights=lives.count)
    ages = np.unique(lives.lower[lives.failed])
    cdf = -np.expm1(-fit.cumulative_hazard_.loc[ages].to_numpy()[:, 0])
    band = -np.expm1(-fit.confidence_interval_.loc[ages].to_numpy())
    return pd.DataFrame({"age": ages, "cdf": cdf, "lower": band.min(1), "upper": band.max(1)})


def _with_bands(jumps: Jumps, level: float) -> pd.DataFrame:
    with np.errstate(over="ignore", invalid="ignore"):
        # Symmetric in log H, like lifelines' band for Kaplan-Meier.
        factor = np.exp(ndtri((1 + level) / 2) * np.sqrt(jumps.variance) / jumps.hazard)
    hazards = {"cdf": jumps.hazard, "lower": jumps.hazard / factor, "upper": jumps.hazard * factor}
    return pd.DataFrame({"age": jumps.age} | {k: -np.expm1(-h) for k, h in hazards.items()})


def _from_start(lives: SurvivalData, group: int) -> tuple[SurvivalData, float]:
    """The units of a group that its estimate rests on, and the age at which that starts."""
    members = in_group(lives, group)
    start = _start(members) if len(members.count) else 0.0
    return members.take(np.flatnonzero(members.entry >= start)), start


def group_estimate(
    record: Record,
    lives: SurvivalData,
    group: int,
    level: float,
    adjust: bool,
    *,
    nelson_aalen: bool = False,
) -> pd.DataFrame:
    """The cdf of one group, which is empty if it has no failures."""
    members, start = _from_start(lives, group)
    failed = members.failed
    exact = (members.lower == members.upper)[failed].all()
    method = "Kaplan-Meier" if exact else "Turnbull"
    if not failed.any():
        table = pd.DataFrame(np.zeros((0, 4)), columns=["age", *_ESTIMATES])
    elif members.clocks is not None:
        table = _with_bands(self_consistent(members, record.training.reader.observation), level)
    elif exact and nelson_aalen and not (members.count % 1).any():
        table, method = _nelson_aalen(members, level), "Nelson-Aalen"
    elif exact and not (members.count % 1).any():
        table = _kaplan_meier(members, level)
    else:
        jumps = turnbull(members.entry, members.lower, members.upper, members.count)
        table = _with_bands(jumps, level)
    table.loc[table["cdf"] >= 1, ["lower", "upper"]] = np.nan
    opens, closes = _gaps(members)
    added = np.zeros(len(table))
    if adjust and (start > 0 or len(opens)):
        ages = np.append(start, np.column_stack([opens, closes]))
        unwatched = np.diff(group_hazards(record, lives, group, ages), axis=0, prepend=0.0)[::2]
        missed = np.median(unwatched.cumsum(axis=0), axis=1)
        added = -np.expm1(-missed[np.searchsorted(closes, table["age"])])
    table[_ESTIMATES] = added[:, None] + (1 - added[:, None]) * table[_ESTIMATES]
    return table.assign(method=method, start=start, added=added)


def _group_hazard(
    record: Record, lives: SurvivalData, group: int, level: float, adjust: bool
) -> pd.DataFrame:
    """The same as H = -log(1 - F)."""
    table = group_estimate(record, lives, group, level, adjust, nelson_aalen=True)
    columns = [*_ESTIMATES, "added"]
    with np.errstate(divide="ignore"):
        table[columns] = -np.log1p(-table[columns].to_numpy())
    return table.rename(columns={"cdf": "cumulative_hazard"})


def _group_incidence(
    record: Record, lives: SurvivalData, group: int, level: float, adjust: bool
) -> pd.DataFrame:
    """Each mode's incidence in one group. Failures without a mode are counted under None."""
    members, start = _from_start(lives, group)
    if record.modes is None or members.paths.marks is None:
        raise TypeError("kind='incidence' is by mode, and so needs a fitted skrel.CompetingRisks.")
    if members.clocks is not None or (members.lower < members.upper)[members.failed].any():
        raise ValueError(
            "The Aalen-Johansen estimate needs exact ages at failure, and no late reports. Use the "
            "model's cumulative_incidence, and check each mode's life with "
            "nonparametric_estimate(model.estimators_[mode])."
        )
    if adjust and len(members.count) and (start > 0 or len(_gaps(members)[0])):
        raise ValueError(
            "There are ages at which no unit was watched, and the incidence cannot be adjusted for "
            "those. Pass adjust=False, for that among the units that survive them."
        )
    mode = members.paths.marks.mode
    tables, labels = [], []
    for code in np.unique(mode[members.failed]):
        tables.append(aalen_johansen(members, members.failed & (mode == code), level))
        labels += [None if code < 0 else record.modes[code]] * len(tables[-1])
    empty = pd.DataFrame(np.zeros((0, 4)), columns=["age", "incidence", "lower", "upper"])
    table = pd.concat(tables or [empty]).assign(method="Aalen-Johansen", start=start)
    return side_by_side(pd.DataFrame({record.modes.name: pd.Series(labels, dtype=object)}), table)


_KINDS = {"cdf": group_estimate, "cumulative_hazard": _group_hazard, "incidence": _group_incidence}


def nonparametric_estimate(
    model: Estimator,
    *,
    kind: Literal["cdf", "cumulative_hazard", "incidence"] = "cdf",
    level: float = 0.95,
    adjust: bool = True,
) -> pd.DataFrame:
    """Each group's cdf from the training data alone, with pointwise confidence bands.

    It is Kaplan-Meier's if every failure is exact, and Turnbull's otherwise. Both allow late entry.
    With ``reporting_delay`` or ``hidden_retirement``, a survivor is at risk only as far as its
    failure would have been on record. The bands take those distributions as known.

    Parameters
    ----------
    model : estimator
        A fitted skrel estimator. For ``CompetingRisks`` it is the cdf of failing by any mode.
    kind : {"cdf", "cumulative_hazard", "incidence"}
        The cumulative hazard is Nelson-Aalen's where failures are exact and all on record, and
        otherwise -log(1 - cdf). The incidence is Aalen-Johansen's, of each mode of a
        ``CompetingRisks``, and needs such failures.
    level : float
        The level of the bands.
    adjust : bool
        Data that begin at a later age estimate the cdf given survival to it. If True, the fitted
        probability F0 of failing earlier is added back, F = F0 + (1 - F0) x estimate, as in the
        paper. So is that of failing at later ages at which nobody was watched. The bands do not
        include the uncertainty of F0.

    Returns
    -------
    pandas.DataFrame
        The group column, ``age`` (of a failure, or the end of an interval that holds some),
        ``cdf``, ``lower``, ``upper``, ``method``, the ``start`` of the data, and F0 as ``added``.
        Another ``kind`` takes the place of ``cdf``, and the incidence has a column of modes.
    """
    record = failing_once(model)
    level = check.proportion("level", level)
    lives = watched_lives(record)
    estimate = _KINDS[check.choice("kind", kind, _KINDS)]
    tables = [estimate(record, lives, g, level, adjust) for g in range(len(record.groups))]
    group = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    filled = [table for table in tables if len(table)]
    return with_groups(record, pd.concat(filled or tables[:1]), group)
