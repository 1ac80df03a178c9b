"""The Aalen-Johansen estimate of the share of units that fail by each mode, from lifelines.

lifelines breaks ties by jitter. That reseeds NumPy's global generator, and moves half the failures
past the units censored at their age, who may be most of the fleet. So ages become ranks here, and
ties are put in order: the mode's failures, the other failures, then censoring and entry. The
estimate, the sum of S(t-) d_mode / n, is then exactly that for tied ages, and nothing is random.
"""

import numpy as np
import pandas as pd

from skrel._typing import Bools
from skrel.lifetime._paths import SurvivalData

_OF_MODE, _OF_OTHER, _CENSORED = 1, 2, 3


def aalen_johansen(lives: SurvivalData, of_mode: Bools, level: float) -> pd.DataFrame:
    """The ``incidence`` and its band at each ``age`` of the exact failures that are ``of_mode``."""
    from lifelines import AalenJohansenFitter

    failed = lives.failed
    ages = np.unique(lives.lower[failed])
    kind = np.select([of_mode, failed], [_OF_MODE, _OF_OTHER], _CENSORED)
    rank = np.searchsorted(ages, lives.lower, side="right")
    entry_rank = np.minimum(np.searchsorted(ages, lives.entry, side="right"), rank - failed)
    at_risk = entry_rank < rank
    fit = AalenJohansenFitter(alpha=1 - level)
    with np.errstate(all="ignore"):
        fit.fit(
            (_CENSORED * rank + kind)[at_risk],
            (kind * failed)[at_risk],
            event_of_interest=_OF_MODE,
            entry=(_CENSORED * entry_rank + _CENSORED)[at_risk],
            weights=lives.count[at_risk],
        )
    shown = np.unique(rank[of_mode])
    places = _CENSORED * shown + _OF_MODE
    band = fit.confidence_interval_.loc[places].to_numpy()
    return pd.DataFrame(
        {
            "age": ages[shown - 1],
            "incidence": fit.cumulative_density_.loc[places].to_numpy()[:, 0],
            "lower": band.min(axis=1),
            "upper": band.max(axis=1),
        }
    )
