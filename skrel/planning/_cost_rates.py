"""The long-run cost of replacing at the age T, by the renewal-reward theorem.

With costs c_p (planned) and c_u (unplanned), and discounting by v(t) = exp(-d t), it is

    age replacement    (c_p v(T) S(T) + c_u int_0^T v dF) / int_0^T v S dt
    minimal repair     (c_p v(T)      + c_u int_0^T v dH) / int_0^T v dt

per unit of time (Barlow and Hunter, 1960). With discounting, that is the steady payment which has
the same present value. The hazard is held constant between the ages of a fine grid.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import exprel

from skrel._typing import Floats

#: The grid's steps in log age: fine around the oldest age seen, and coarse out to where any life
#: has ended. Costs are then right to about 1e-4, and the best age to 1e-3.
_LOG_AGES = np.concatenate(
    [np.arange(-20, -8, 0.25), np.arange(-8, 4, 0.02), np.arange(4, 28, 0.2)]
)
#: A saving under this share of the cost is within that error, and is no gain.
LEAST_SAVING = 1e-4
#: The frailty's distribution is cut into so many equally likely classes.
_FRAILTIES = 16
#: Hazards are cut off here, so that their sums and products stay finite.
_LARGEST_HAZARD = 1e100


def age_grid(oldest: float) -> Floats:
    """The ages at which replacement is tried."""
    return np.asarray(oldest * np.exp(_LOG_AGES))


class Costs(NamedTuple):
    """Those of a ``planned`` replacement and of an ``unplanned`` one; d is the ``discount``."""

    planned: float
    unplanned: float
    discount: float


def age_replacement(ages: Floats, hazards: Floats, costs: Costs) -> Floats:
    """The cost rate at each age. It and the hazards since the age before are shaped (age, draw)."""
    hazards = np.minimum(hazards, _LARGEST_HAZARD)
    widths = np.diff(ages, prepend=0.0)[:, None]
    decay = hazards + costs.discount * widths
    at_end = np.exp(-decay.cumsum(axis=0))
    at_start = np.vstack([np.ones_like(at_end[0]), at_end[:-1]])
    within = at_start * exprel(-decay)
    failures = (within * hazards).cumsum(axis=0)
    service = (within * widths).cumsum(axis=0)
    return np.asarray((costs.planned * at_end + costs.unplanned * failures) / service)


def frail_age_replacement(ages: Floats, hazards: Floats, costs: Costs, variance: Floats) -> Floats:
    """The same, averaged over a gamma frailty that outlasts the renewals."""
    shape = 1 / variance
    edges = stats.gamma.ppf(np.linspace(0, 1, _FRAILTIES + 1)[:, None], shape)
    class_means = _FRAILTIES * np.diff(stats.gamma.cdf(edges, shape + 1), axis=0)
    return (
        np.asarray(sum(age_replacement(ages, z * hazards, costs) for z in class_means)) / _FRAILTIES
    )


def minimal_repair(ages: Floats, hazards: Floats, costs: Costs) -> Floats:
    """The same for a unit that goes on as it was after each failure."""
    widths = np.diff(ages, prepend=0.0)[:, None]
    at_end = np.exp(-costs.discount * ages)[:, None]
    within = np.vstack([[1.0], at_end[:-1]]) * exprel(-costs.discount * widths)
    failures = (within * np.minimum(hazards, _LARGEST_HAZARD)).cumsum(axis=0)
    service = (within * widths).cumsum(axis=0)
    return np.asarray((costs.planned * at_end + costs.unplanned * failures) / service)


def best_ages(ages: Floats, rates: Floats) -> Floats:
    """For each column of ``rates``, the age of the least, or infinity if it is no gain.

    It is the vertex of the parabola, in log age, through the grid's best age and its neighbours.
    """
    best = np.clip(rates.argmin(axis=0), 1, len(ages) - 2)
    x0, x1, x2 = (np.log(ages[best + step]) for step in (-1, 0, 1))
    y0, y1, y2 = (rates[best + step, np.arange(len(best))] for step in (-1, 0, 1))
    falling = (y1 - y0) / (x1 - x0)
    rising = (y2 - y1) / (x2 - x1)
    with np.errstate(all="ignore"):
        share = np.clip(np.nan_to_num(falling / (falling - rising)), 0, 1)
    vertex = (x0 + x1) / 2 + share * (x2 - x0) / 2
    return np.where(y1 < (1 - LEAST_SAVING) * rates[-1], np.exp(vertex), np.inf)


def rates_at(ages: Floats, rates: Floats, age: float) -> Floats:
    """Each draw's cost rate at an age, on the parabola through the nearest three."""
    nearest = int(np.clip(np.abs(np.log(ages / age)).argmin(), 1, len(ages) - 2))
    around = slice(nearest - 1, nearest + 2)
    return np.asarray(np.linalg.solve(np.vander(np.log(ages[around] / age)), rates[around])[-1])
