"""The renewal function: the mean number of failures of a unit that each repair makes new.

    integral from 0 to t of S(t - s) dM(s) = 1 - S(t),  S = exp(-z H) at the frailty z.

M is taken to rise evenly within each cell of age, and S is averaged over the cell. That holds to
about 1% whether a cell is a small part of a life or many lives long.
"""

import numpy as np
from scipy.special import gammainc, gammaincinv

from skrel._typing import Floats

_CELLS = 64
#: The shares of units that bound the classes of frailty. The frailest fail most, so are finest.
_FRAILTY_EDGES = 1 - np.linspace(1, 0, 13) ** 3


def renewal_ages(age: float) -> Floats:
    """The ages up to ``age`` at which H is needed: the cells' edges, and many more near 0."""
    return age * np.union1d(np.geomspace(1e-5, 1, 101), np.arange(1, _CELLS + 1) / _CELLS)


def _at_frailty(ages: Floats, hazard: Floats) -> Floats:
    ages = np.append(0.0, ages)
    failed = np.pad(-np.expm1(-hazard), ((1, 0), (0, 0)))
    edges = np.searchsorted(ages, ages[-1] * (np.arange(_CELLS + 1) / _CELLS))
    lived = np.diff(ages)[:, None] * (1 - (failed[1:] + failed[:-1]) / 2)
    mean_survival = np.add.reduceat(lived, edges[:-1]) * _CELLS / ages[-1]
    steps = np.zeros_like(mean_survival)
    for k in range(_CELLS):
        still_working = (steps[:k] * mean_survival[k:0:-1]).sum(axis=0)
        steps[k] = (failed[edges[k + 1]] - still_working) / mean_survival[0]
    return np.asarray(steps.sum(axis=0))


def renewal_function(ages: Floats, hazard: Floats, variance: Floats | None) -> Floats:
    """M at the last of :func:`renewal_ages`, for H (age, draw), over a gamma frailty of mean 1."""
    if variance is None:
        return _at_frailty(ages, hazard)
    shares = np.diff(_FRAILTY_EDGES)
    bounds = gammaincinv(1 / variance, _FRAILTY_EDGES[:, None])
    frailties = np.diff(gammainc(1 / variance + 1, bounds), axis=0) / shares[:, None]
    return shares @ np.array([_at_frailty(ages, z * hazard) for z in frailties])
