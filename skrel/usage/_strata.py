"""Strata of the covariates that tell of a unit's rate of use."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from skrel._typing import Floats, Ints

#: Six strata leave under a tenth of a normal score's variance within them.
_MOST_STRATA = 6
#: Covariates that explain the readings no better than this level of a test make one stratum.
_LEVEL = 0.001


class Strata(NamedTuple):
    """A unit with the covariates x is in the stratum whose centre is nearest to x @ ``weights``."""

    weights: Floats
    centres: Floats

    def of(self, x: Floats) -> Ints:
        """The stratum of each row of covariates."""
        if len(self.centres) == 1:
            return np.zeros(len(x), dtype=np.int64)
        return np.searchsorted((self.centres[1:] + self.centres[:-1]) / 2, x @ self.weights)

    def example(self, stratum: int) -> Floats:
        """The covariates nearest to the reference unit's that are at a stratum's centre."""
        return self.centres[stratum] * self.weights / (self.weights @ self.weights or 1.0)


def learn_strata(x: Floats, group: Ints, rate: Floats, number: Floats) -> Strata:
    """Regress the log rates that were read on the covariates, within groups, and cut the score."""
    read = np.flatnonzero((rate > 0) & (number > 0))
    groups, index = np.unique(group[read], return_inverse=True)
    table = np.column_stack([np.log(rate[read]), x[read]])
    sums = np.zeros((len(groups), table.shape[1]))
    np.add.at(sums, index, number[read, None] * table)
    table -= (sums / np.bincount(index, number[read])[:, None])[index]
    table *= np.sqrt(number[read, None])
    log_rate, design = table[:, 0], table[:, 1:]
    weights, _, rank, _ = np.linalg.lstsq(design, log_rate, rcond=1e-8)

    explained = np.square(design @ weights).sum()
    freedom = number[read].sum() - len(groups) - rank
    if not rank or explained * freedom <= chdtri(rank, _LEVEL) * (log_rate @ log_rate - explained):
        return Strata(np.zeros(x.shape[1]), np.zeros(1))
    centres = np.unique((x @ weights).round(9))
    if len(centres) > _MOST_STRATA:
        middles = (np.arange(_MOST_STRATA) + 0.5) / _MOST_STRATA
        centres = np.unique(
            np.quantile(x @ weights, middles, weights=number, method="inverted_cdf")
        )
    return Strata(weights, centres)
