"""The log-likelihood of single lives under every draw, which scores and comparisons are made of.

It is that of ``lifetime/_likelihood.py`` and ``_observation.py`` without their reductions, and is
written against a ``HazardModel``, so it holds for any baseline, time scale, terms and modes.
"""

from collections.abc import Iterator

import numpy as np

from skrel._typing import Floats, Ints, Picks
from skrel.forecast._batches import in_threads, slices
from skrel.lifetime._hazard_model import ByDraw, HazardModel, running_sum, spread_draws
from skrel.lifetime._observation import ObservationProcess, hidden_stretches, log_mixture
from skrel.lifetime._paths import SurvivalData

#: About how many pieces a life is cut into, by a hazard with terms and by one without.
_ROUGH_PIECES, _SMOOTH_PIECES = 64, 4
#: The stretches at risk on which all the draws are worked out, in all groups together.
_SAMPLE = 400


def _in_batches(values: ByDraw, draws: Ints, width: float) -> Floats:
    return np.concatenate([values(draws[batch]) for batch in slices(len(draws), width)], axis=-1)


def watched_hazards(life: HazardModel, lives: SurvivalData, draws: Ints) -> Floats:
    """The cumulative hazard over the time that each life was watched, shaped (life, draw)."""
    values = np.zeros((len(lives.count), len(draws)))
    watched = np.flatnonzero(lives.lower > lives.entry)
    for part in slices(len(watched), _ROUGH_PIECES if life.rough else _SMOOTH_PIECES):
        some = lives.take(watched[part])
        hazards = life.hazards(some.paths, np.column_stack([some.entry, some.lower]))
        values[watched[part]] = _in_batches(hazards, draws, _SMOOTH_PIECES * len(some.count))[:, 0]
    return np.minimum(values, 1e100)


def expected_by_draw(
    life: HazardModel, lives: SurvivalData, n_groups: int
) -> tuple[Floats, Floats]:
    """Each group's expected failures under a few draws, and each draw's ratio to those.

    Even steps through a group's expected failures pick the stretches that stand for it.
    """
    if not len(lives.count):
        return np.zeros(n_groups), np.ones((n_groups, life.n_draws))
    hazard = watched_hazards(life, lives, spread_draws(life)).mean(axis=1)
    expected = lives.count * hazard
    order = np.lexsort((lives.lower, lives.paths.group))
    totals = np.bincount(lives.paths.group, expected, n_groups)
    each = max(3, _SAMPLE // n_groups)
    steps = (totals.cumsum() - totals)[:, None] + totals[:, None] * (np.arange(each) + 0.5) / each
    picked = order[np.searchsorted(expected[order].cumsum()[:-1], steps.ravel())]
    distinct, index = np.unique(picked, return_inverse=True)
    by_draw = watched_hazards(life, lives.take(distinct), np.arange(life.n_draws))
    ratios = (by_draw / (hazard[distinct, None] + 1e-300)).astype(np.float32)
    ratios = ratios[index].reshape(n_groups, each, -1).mean(axis=1)
    ratios[totals == 0] = 1.0
    return totals, ratios


def log_failures(life: HazardModel, lives: SurvivalData, draws: Ints) -> Floats:
    """The term for each life's failure, or 0, shaped (life, draw)."""
    values = np.zeros((len(lives.count), len(draws)))
    failed = np.flatnonzero(lives.failed)
    if len(failed):
        failure = life.log_failure(
            lives.paths.take(failed), lives.lower[failed], lives.upper[failed]
        )
        values[failed] = _in_batches(failure, draws, _SMOOTH_PIECES * len(failed))
    if lives.repeats:
        rows = failed[lives.lower[failed] < lives.upper[failed]]
        intervals = lives._replace(entry=lives.lower, lower=lives.upper).take(rows)
        values[rows] = np.log(watched_hazards(life, intervals, draws))
    return values


def _log_likelihoods(
    life: HazardModel, lives: SurvivalData, observation: ObservationProcess, draws: Ints
) -> Floats:
    if lives.clocks is None:
        return log_failures(life, lives, draws) - watched_hazards(life, lives, draws)
    unit, start, end, certain = hidden_stretches(lives)
    values = log_failures(life, certain, draws) - watched_hazards(life, certain, draws)
    if observation.retirement is not None:
        # The fit leaves this out, as it holds no parameter; but models with and without it differ.
        log_kept = observation.retirement.logsf(lives.lower) - observation.retirement.logsf(
            lives.entry
        )
        values[lives.failed] += log_kept[lives.failed, None]
    hidden = lives.take(unit)
    if len(unit) and hidden.clocks is not None:
        ages, weights, unseen = observation.rule(start, end, hidden.clocks)
        hazards = life.hazards(hidden.paths, np.column_stack([start, ages]))

        def mixture(picks: Picks) -> Floats:
            cumulative = running_sum(hazards(picks)).mT
            return log_mixture(
                cumulative, weights[:, None], unseen[:, None], hidden.failed[:, None]
            )

        values[unit] += _in_batches(mixture, draws, ages.size)
    return values


def log_likelihoods(
    life: HazardModel,
    lives: SurvivalData,
    observation: ObservationProcess,
    draws: Ints,
    n_threads: int,
) -> Iterator[tuple[slice, Floats]]:
    """Yield slices of the units, each with its log-likelihoods given entry, shaped (unit, draw)."""

    def work(part: slice) -> tuple[slice, Floats]:
        some = lives.take(np.arange(part.start, part.stop))
        values = _log_likelihoods(life, some, observation, draws)
        # An overflowing hazard gives infinity minus infinity, where the likelihood is 0.
        return part, np.where(np.isnan(values), -np.inf, values)

    return in_threads(work, slices(len(lives.count), len(draws)), n_threads)
