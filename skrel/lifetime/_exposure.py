"""The time that units were watched, cut into bands of age."""

from typing import NamedTuple

import numpy as np

from skrel._typing import Bools, Floats, Ints
from skrel.lifetime._blocks import ranges
from skrel.lifetime._observation import ObservationProcess
from skrel.lifetime._paths import Clocks, SurvivalData


class Exposure(NamedTuple):
    """Stretches (lower, upper] in order of unit and age.

    ``weight`` is the number of units, times the probability that a failure there is on record.
    """

    unit: Ints
    band: Ints
    lower: Floats
    upper: Floats
    weight: Floats


def cut_at_ages(lower: Floats, upper: Floats, edges: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """For each part of the stretches that is not empty: its stretch, its band, and its two ends."""
    first = np.searchsorted(edges, lower, side="right")
    last = np.searchsorted(edges, upper)
    owner, band = ranges(first, np.where(upper > lower, last - first + 1, 0))
    ends = np.concatenate([[0.0], edges, [np.inf]])
    return (
        owner,
        band,
        np.maximum(ends[band], lower[owner]),
        np.minimum(ends[band + 1], upper[owner]),
    )


def on_record(
    lives: SurvivalData, unit: Ints, lower: Floats, upper: Floats, observation: ObservationProcess
) -> Floats:
    """The probability that a failure in each of the units' stretches would be on record by now."""
    if lives.clocks is None:
        return np.ones(len(unit))
    ages = lower[:, None] + (upper - lower)[:, None] * (np.arange(8) + 0.5) / 8
    end = np.where(np.isfinite(lives.upper), lives.upper, lives.lower)[unit]
    clocks = Clocks(*(column[unit] for column in lives.clocks))
    return np.asarray(observation.seen(lives.entry[unit], ages, end, clocks).mean(axis=1))


def by_band(lives: SurvivalData, edges: Floats, observation: ObservationProcess) -> Exposure:
    """Cut each life from its entry to the age at which it was last known to work."""
    unit, band, lower, upper = cut_at_ages(lives.entry, lives.lower, edges)
    seen = on_record(lives, unit, lower, upper, observation)
    return Exposure(unit, band, lower, upper, lives.count[unit] * seen)


def systematic_sample(lives: SurvivalData, chosen: Bools, size: int) -> SurvivalData:
    """At most ``size`` of the chosen lives, at even steps through their groups and ages."""
    if chosen.sum() <= size:
        return lives.take(np.flatnonzero(chosen))
    weight = lives.count * chosen
    has_left = np.zeros(len(weight)) if lives.clocks is None else lives.clocks.lag > 0
    order = np.lexsort((lives.lower, has_left, lives.paths.group))
    spacing = weight.sum() / size
    picked = order[np.searchsorted(weight[order].cumsum(), spacing * (np.arange(size) + 0.5))]
    picked, times = np.unique(picked, return_counts=True)
    return lives.take(picked)._replace(count=times * spacing)
