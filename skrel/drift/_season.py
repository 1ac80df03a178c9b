"""A yearly season in the log hazard: the sum over k of a_k cos(2 pi k t) + b_k sin(2 pi k t)."""

import numpy as np

from skrel._typing import Floats
from skrel.lifetime._calendar import MONTH, YEAR, Calendar

#: The last has a wave of three months, which draws a peak of some six weeks.
HARMONICS = 4
#: The prior median of the deviation of each harmonic's two coefficients: for the fleet, and for a
#: group. The amplitudes of a season with a sharp start and end fall about as 1 / k.
SEASON_SDS = np.outer([0.4, 0.08], np.arange(1.0, HARMONICS + 1) ** -1.5)
#: A season is fitted on periods that are pooled up to so many days, which resolve every harmonic.
LONGEST_POOLED = YEAR / (2 * HARMONICS)

#: Half of the year must have come round twice, and a year must have about four periods.
_SHORTEST_SPAN = 1.5 * YEAR
_LONGEST_PERIOD = 3.1 * MONTH
#: The season's factor is averaged over steps of no more days than these.
_STEP = 7.0
#: The edges of the twelve months of a year that is no leap year.
MONTH_EDGES = Calendar.civil(0, 364, "M").edges


def can_show_season(span: float, period: float) -> bool:
    """Whether a history of so many days, in such periods, could tell a season from other drift."""
    return span >= _SHORTEST_SPAN and period <= _LONGEST_PERIOD


def waves(edges: Floats) -> Floats:
    """The mean of each cosine and sine between successive days, shaped (period, 2 harmonic).

    The mean of a wave over a period is its value in the middle times sinc(length / wavelength).
    """
    frequency = np.arange(1, HARMONICS + 1) / YEAR
    angle = 2 * np.pi * np.outer((edges[1:] + edges[:-1]) / 2, frequency)
    damping = np.sinc(np.outer(np.diff(edges), frequency))
    means = np.stack([damping * np.cos(angle), damping * np.sin(angle)], axis=-1)
    return means.reshape(len(angle), -1)


def mean_factor(coefs: Floats, start: float, stop: float) -> Floats:
    """The mean of exp(season) between two days, for ``coefs`` shaped (group, 2 harmonic, draw)."""
    steps = np.linspace(start, stop, int(np.ceil((stop - start) / _STEP)) + 1)
    return np.asarray(sum(np.exp(wave @ coefs) for wave in waves(steps)) / (len(steps) - 1))
