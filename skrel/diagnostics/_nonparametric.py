"""Estimates of the cdf that assume no family."""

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
from skrel.diagnostics._self_consistent import self_consistent
from skrel.estimators._estimator import Estimator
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


def _with_bands(jumps: Jumps, level: float) -> pd.DataFrame:
    with np.errstate(over="ignore", invalid="ignore"):
        # Symmetric in log H, like lifelines' band for Kaplan-Meier.
        factor = np.exp(ndtri((1 + level) / 2) * np.sqrt(jumps.variance) / jumps.hazard)
    hazards = {"cdf": jumps.hazard, "lower": jumps.hazard / factor, "upper": jumps.hazard * factor}
    return pd.DataFrame({"age": jumps.age} | {k: -np.expm1(-h) for k, h in hazards.items()})


def group_estimate(
    record: Record, lives: SurvivalData, group: int, level: float, adjust: bool
) -> pd.DataFrame:
    """The estimate for one group, which is empty if it has no failures."""
    members = in_group(lives, group)
    start = _start(members) if len(members.count) else 0.0
    members = members.take(np.flatnonzero(members.entry >= start))
    failed = members.failed
    exact = (members.lower == members.upper)[failed].all()
    if not failed.any():
        table = pd.DataFrame(np.zeros((0, 4)), columns=["age", *_ESTIMATES])
    elif members.clocks is not None:
        table = _with_bands(self_consistent(members, record.training.reader.observation), level)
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
    return table.assign(method="Kaplan-Meier" if exact else "Turnbull", start=start, added=added)


def nonparametric_estimate(
    model: Estimator, *, level: float = 0.95, adjust: bool = True
) -> pd.DataFrame:
    """Each group's cdf from the training data alone, with pointwise confidence bands.

    It is Kaplan-Meier's if every failure is exact, and Turnbull's otherwise. Both allow late entry.
    With ``reporting_delay`` or ``hidden_retirement``, a survivor is at risk only as far as its
    failure would have been on record. The bands take those distributions as known.

    Parameters
    ----------
    model : estimator
        A fitted skrel estimator. For ``CompetingRisks`` it is the cdf of failing by any mode.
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
    """
    record = failing_once(model)
    level = check.proportion("level", level)
    lives = watched_lives(record)
    tables = [group_estimate(record, lives, g, level, adjust) for g in range(len(record.groups))]
    group = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    filled = [table for table in tables if len(table)]
    return with_groups(record, pd.concat(filled or tables[:1]), group)
