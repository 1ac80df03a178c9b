"""The nonparametric estimate when reports come late, or units retire unseen.

An apparent survivor is then censored at a random age C (``lifetime/_observation.py``). Given that
nothing has been reported of it, it was at risk at age s with the probability

    P(C > s | no report) = (S(s) w(s) - R(s)) / (1 - R(entry)),  R(s) = integral from s on of w dF,

where w(s) = P(C > s), and S = 1 - F is counted from its entry. Weighting the risk set by that, and
estimating S again, is the EM algorithm for the nonparametric maximum of the model's likelihood.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skrel._typing import Floats, Ints
from skrel.diagnostics._common import even_edges
from skrel.forecast._batches import slices
from skrel.lifetime._blocks import merge_rows
from skrel.lifetime._exposure import cut_at_ages, on_record
from skrel.lifetime._observation import ObservationProcess
from skrel.lifetime._paths import SurvivalData
from skrel.lifetime._turnbull import Jumps, turnbull

#: EM stops when no probability of being at risk moves by more than this.
_TOLERANCE, _MOST_ROUNDS = 1e-4, 200
#: A cumulative hazard that nobody survives, in place of an infinite one.
_CERTAIN = 40.0
#: The share of the information that is taken to be left where the data leave none.
_LEAST_INFORMATION = 0.01


class _Stretches(NamedTuple):
    """The survivors' time, cut into bands, in order of unit and age."""

    unit: Ints
    band: Ints
    lower: Floats
    upper: Floats


def _step_function(jumps: Jumps, values: Floats, ages: Floats) -> Floats:
    return np.append(0.0, values)[np.searchsorted(jumps.age, ages, side="right")]


def _hazard(jumps: Jumps, lower: Floats, upper: Floats) -> Floats:
    cumulative = np.minimum(jumps.hazard, _CERTAIN)
    return _step_function(jumps, cumulative, upper) - _step_function(jumps, cumulative, lower)


def _at_risk(
    jumps: Jumps, survivors: SurvivalData, stretches: _Stretches, recorded: Floats
) -> Floats:
    """P(C > s | no report) in each stretch, where w has the mean ``recorded``."""
    unit = stretches.unit
    entry = survivors.entry[unit]
    survival = np.exp(-_hazard(jumps, entry, stretches.upper))
    reported = (np.exp(-_hazard(jumps, entry, stretches.lower)) - survival) * recorded
    running = reported.cumsum()
    reported_later = running[np.searchsorted(unit, unit, side="right") - 1] - running
    no_report = np.maximum(1 - np.bincount(unit, reported)[unit], np.exp(-_CERTAIN))
    return np.clip((survival * recorded - reported_later) / no_report, 0, 1)


def _variance_inflation(
    jumps: Jumps, survivors: SurvivalData, stretches: _Stretches, at_risk: Floats, edges: Floats
) -> Floats:
    """How many times as uncertain the estimate is at its ages, since the risk set is not known.

    By Louis's identity, the information on the bands' hazards is that for a known risk set, less
    the covariance of the numbers at risk. A unit at risk in a band was so in all its earlier ones.
    """
    ends = np.concatenate([[0.0], edges, [np.inf]])
    whole = _hazard(jumps, ends[:-1], ends[1:])[stretches.band]
    covered = _hazard(jumps, stretches.lower, stretches.upper) / np.where(whole > 0, whole, 1.0)
    covered *= np.sqrt(survivors.count[stretches.unit])
    shape = len(survivors.count), len(ends) - 1
    certain = sparse.csr_array((covered, (stretches.unit, stretches.band)), shape)
    likely = sparse.csr_array((covered * at_risk, (stretches.unit, stretches.band)), shape)
    both = (certain.T @ likely).toarray()
    covariance = np.triu(both) + np.triu(both, 1).T - (likely.T @ likely).toarray()

    variance = np.where(np.isfinite(jumps.hazard), jumps.variance, 0.0)
    variance = _step_function(jumps, np.maximum.accumulate(variance), ends)
    sd = np.sqrt(np.diff(variance))
    lost, directions = np.linalg.eigh(covariance * np.outer(sd, sd))
    left = np.clip(1 - lost, _LEAST_INFORMATION, 1)
    inflated = (sd[:, None] * directions).cumsum(axis=0) ** 2 @ (1 / left)
    inflation = np.maximum(inflated / np.maximum(variance[1:], 1e-300), 1)
    return inflation[np.searchsorted(edges, jumps.age)]


def self_consistent(lives: SurvivalData, observation: ObservationProcess) -> Jumps:
    """Turnbull's estimate, with each survivor at risk as far as it probably was."""
    failures = lives.take(np.flatnonzero(lives.failed))
    survivors = lives.take(np.flatnonzero(~lives.failed))
    edges = even_edges(lives.lower, lives.upper)
    stretches = _Stretches(*cut_at_ages(survivors.entry, survivors.lower, edges))
    unit, _, lower, upper = stretches
    recorded = np.empty(len(unit))
    for part in slices(len(unit), 8):
        recorded[part] = on_record(survivors, unit[part], lower[part], upper[part], observation)
    distinct, merged = merge_rows(lower, upper)
    at_risk = recorded
    for _ in range(_MOST_ROUNDS):
        jumps = turnbull(
            np.append(failures.entry, lower[distinct]),
            np.append(failures.lower, upper[distinct]),
            np.append(failures.upper, np.full(len(distinct), np.inf)),
            np.append(failures.count, np.bincount(merged, survivors.count[unit] * at_risk)),
        )
        previous = at_risk
        at_risk = _at_risk(jumps, survivors, stretches, recorded)
        if np.abs(at_risk - previous).max(initial=0.0) < _TOLERANCE:
            break
    inflation = _variance_inflation(jumps, survivors, stretches, at_risk, edges)
    return jumps._replace(variance=jumps.variance * inflation)
