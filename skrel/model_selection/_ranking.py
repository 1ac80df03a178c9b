"""How well a backtest's units were ranked, and whether their probabilities came true."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import xlogy

from skrel._typing import Bools, Floats, Ints
from skrel.forecast._by_unit import unit_figures
from skrel.forecast._request import Request, Windows
from skrel.model_selection._follow_up import Outcomes

#: The share of the units that is looked at first.
_TOP = 0.01
#: Probabilities are tallied in bins that begin here, so that backtests can be added up.
_BINS = np.append(0.0, np.outer(10.0 ** np.arange(-5, 0), [1, 2, 5]))
#: No one unit's log loss counts for more than that of this probability.
_SUREST = 1e-6


class Ranking(NamedTuple):
    """The tables of :class:`Backtest` that have these names."""

    ranking: pd.DataFrame
    calibration: pd.DataFrame


def _scores(probability: Floats, failed: Bools, count: Floats) -> dict[str, float]:
    """Skill is 1 - log loss / that of the one probability which hindsight would give all units."""
    units, observed = count.sum(), count @ failed
    scores = {"units": round(units), "expected": count @ probability, "observed": round(observed)}
    if not 0 < observed < units:
        return scores | {"skill": np.nan, "top_share": np.nan}
    clipped = np.clip(probability, _SUREST, 1 - _SUREST)
    loss = -count @ np.log(np.where(failed, clipped, 1 - clipped))
    flat = -xlogy(observed, observed / units) - xlogy(units - observed, 1 - observed / units)
    # Units that tie share their failures evenly.
    rank = np.unique(-probability, return_inverse=True)[1]
    looked_at, caught = (
        np.append(0.0, np.bincount(rank, each).cumsum()) for each in (count, count * failed)
    )
    return scores | {
        "skill": 1 - loss / flat,
        "top_share": np.interp(_TOP * units, looked_at, caught) / observed,
    }


def _calibration(probability: Floats, failed: Bools, count: Floats) -> pd.DataFrame:
    tally = {"units": count, "expected": count * probability, "observed": count * failed}
    start = pd.Index(_BINS[np.searchsorted(_BINS, probability, side="right") - 1], name="from")
    sums = pd.DataFrame(tally, start).groupby("from").sum().reset_index()
    return sums.astype({"units": np.int64, "observed": np.int64})


def rank_units(
    request: Request, windows: Windows, outcomes: Outcomes, period: Ints | None
) -> Ranking:
    """Judge each unit's probability of failing by each horizon; or in its ``period``, if given."""
    counted = request.fleet.count > 0
    count = request.fleet.count[counted]
    probability = unit_figures(request, replace(windows, cumulative=True), counted, [])[..., 0]
    first_failure = np.full(len(counted), np.inf)
    later = outcomes.time > 0
    np.minimum.at(first_failure, outcomes.cohort[later], outcomes.time[later])
    scores, tallies = [], []
    for column, (label, window) in enumerate(
        zip(windows.horizons.labels, windows.position, strict=True)
    ):
        units = np.ones(len(count), dtype=bool) if period is None else period[counted] == window
        failed = first_failure[counted][units] <= windows.times[window]
        judged = probability[units, column], failed, count[units]
        scores.append({"horizon": label} | _scores(*judged))
        tally = _calibration(*judged)
        tally.insert(0, "horizon", [label] * len(tally))
        tallies.append(tally)
    return Ranking(pd.DataFrame(scores), pd.concat(tallies, ignore_index=True))
