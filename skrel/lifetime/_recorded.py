"""Late reports and hidden retirement for any model, as weights on ordinary survival data.

A stretch that starts at the age a is on record up to the random age C of ``_observation``, whose
quadrature nodes c_k have the weights w_k. Given a probability p_k for each node, a survivor adds

    - sum over k of p_k H(a, c_k)  =  - sum over k of (p_k + p_k+1 + ...) H(c_k-1, c_k),

which is the log-likelihood of weighted survivors that follow on from each other.

For a repaired unit p_k = w_k is exact, since a thinned Poisson process is a Poisson process. For a
unit that fails once, log E[S(C)] has the same gradient if p_k is the posterior of C, proportional
to w_k S(c_k) under a pilot fit. This is the E step of EM. It overstates the information by the
share var H(a, C) / E H(a, C), which is a few percent unless most of the units fail.
"""

from typing import NamedTuple

import numpy as np

from skrel._typing import Floats, Ints
from skrel.lifetime._blocks import merge_rows
from skrel.lifetime._hazard_model import HazardModel, running_sum, spread_draws
from skrel.lifetime._observation import ObservationProcess, hidden_stretches
from skrel.lifetime._paths import Clocks, SurvivalData

#: A piece that counts for less than this share of its unit is left out.
_NEGLIGIBLE = 1e-9


class _Nodes(NamedTuple):
    """C's ages and weights, shaped (stretch, node), and the weight of C at or before the start."""

    ages: Floats
    weights: Floats
    unseen: Floats


def _nodes(
    observation: ObservationProcess, start: Floats, end: Floats, clocks: Clocks, smooth: bool
) -> _Nodes:
    clocks = clocks._replace(lag=np.minimum(clocks.lag, observation.longest_delay))
    example, inverse = merge_rows(start, end, *clocks)
    clocks = Clocks(*(column[example] for column in clocks))
    rule = observation.rule(start[example], end[example], clocks, smooth=smooth)
    return _Nodes(*(column[inverse] for column in rule))


def _posterior(nodes: _Nodes, stretches: SurvivalData, start: Floats, pilot: HazardModel) -> Floats:
    """P(C = c_k | the stretch's record), averaged over a few of the pilot's draws."""
    hazards = pilot.hazards(stretches.paths, np.column_stack([start, nodes.ages]))
    failed = stretches.failed[:, None]
    draws = spread_draws(pilot)
    total = np.zeros_like(nodes.weights)
    for draw in draws:
        cumulative = np.minimum(running_sum(hazards(draw[None]))[..., 0], 600.0)
        joint = nodes.weights * np.where(failed, -np.expm1(-cumulative), np.exp(-cumulative))
        marginal = joint.sum(axis=1, keepdims=True) + ~failed * nodes.unseen[:, None]
        total += joint / np.maximum(marginal, 1e-300)
    return total / len(draws)


def _prior(nodes: _Nodes, stretches: SurvivalData, start: Floats) -> Floats:
    """The limit of :func:`_posterior` for a hazard that is small and constant."""
    joint = nodes.weights * (nodes.ages - start[:, None])
    given_failure = joint / np.maximum(joint.sum(axis=1, keepdims=True), 1e-300)
    return np.where(stretches.failed[:, None], given_failure, nodes.weights)


def recorded_lives(
    lives: SurvivalData,
    observation: ObservationProcess,
    pilot: HazardModel | None = None,
    *,
    smooth: bool,
) -> tuple[SurvivalData, Ints]:
    """Weighted lives whose plain likelihood is that of the records, and which each came from.

    A ``smooth`` hazard is one without seasons, for which a few nodes do.
    """
    row, start, end, certain = hidden_stretches(lives)
    if lives.clocks is None or not len(row):
        return lives._replace(clocks=None), np.arange(len(lives.count))
    stretches = lives.take(row)
    assert stretches.clocks is not None
    nodes = _nodes(observation, start, end, stretches.clocks, smooth)
    if pilot is None:
        probability = _prior(nodes, stretches, start)
    else:
        probability = _posterior(nodes, stretches, start, pilot)

    # A survivor is cut at the nodes. A failure comes once for each node, where its interval ends.
    failed = stretches.failed[:, None]
    beyond = probability[:, ::-1].cumsum(axis=1)[:, ::-1]
    weight = np.where(failed, probability, beyond)
    entry = np.where(failed, start[:, None], np.column_stack([start, nodes.ages[:, :-1]]))
    lower = np.where(failed, start[:, None], nodes.ages)
    upper = np.where(failed, nodes.ages, np.inf)
    kept = (weight > _NEGLIGIBLE) & (nodes.ages > entry)

    known = np.flatnonzero(certain.failed | (certain.lower > certain.entry))
    source = np.append(known, row[np.nonzero(kept)[0]])
    weighted = lives.take(source)._replace(
        entry=np.append(certain.entry[known], entry[kept]),
        lower=np.append(certain.lower[known], lower[kept]),
        upper=np.append(certain.upper[known], upper[kept]),
        count=lives.count[source] * np.append(np.ones(len(known)), weight[kept]),
        clocks=None,
    )
    return weighted, source
