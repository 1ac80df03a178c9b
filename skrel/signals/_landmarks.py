"""The multiplier to come, given a unit's level now: landmarking (van Houwelingen 2007).

A unit whose signals are not known at the time s from now has, if it is still working then, the
baseline hazard times

    M(level, s) = E[multiplier at s | level now, working at s].

That is read from the histories. Landmarks are set all along them, and each looks ahead into cells
of lead time, for as long as its unit stayed at risk. Healthy units that turn bad, rises that grow
old and the loss of the worst units are all in that mean, with no model of any of them.

A level's mean is shrunk to its neighbours', and a group's to the fleet's. A cell that the histories
do not reach keeps the value of the one before. Late reports need M for the past too, which is read
by looking back from the ends of the histories.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skrel._typing import Floats, Ints
from skrel.lifetime._blocks import ranges

#: The cells of lead time end at these multiples of the time that the average unit was watched.
_AHEAD = 2.0 ** np.arange(-6, 2)
_BACK = 4.0 ** np.arange(-3, 1)
#: A spell has a landmark for each such share of that time, and at least one.
_SPACING = 1 / 6
#: A level's neighbours, and the cell before, count as so many units of its own.
_NEIGHBOURS = 5.0
#: The spreads between groups that are tried, as shares of the fleet's mean.
_GROUP_SDS = np.array([0.01, 0.03, 0.1, 0.2, 0.4, 0.8])
#: The squared coefficient of variation of units' multipliers, where there are too few to tell.
_PRIOR_VARIATION = 1.0


class Histories(NamedTuple):
    """Spells in order of unit and age. ``ago`` is the time from each one's start until now."""

    unit: Ints
    group: Ints
    count: Floats  # type: ignore[assignment]
    length: Floats
    level: Ints
    ago: Floats


class Projection(NamedTuple):
    """M as ``mean`` (group, level, cell), and the deviation ``sd`` of its logarithm.

    Cell k lies between leads[k - 1] and leads[k]. ``source`` (level, cell) is the level from which
    the failures then come, on average.
    """

    leads: Floats
    mean: Floats
    sd: Floats
    source: Floats


class _Landmarks(NamedTuple):
    """Points on a line on which the units' histories lie end to end, each with its unit's ends.

    A landmark stands for a ``share`` of its spell.
    """

    spell: Ints
    time: Floats
    begins: Floats
    ends: Floats
    share: Floats
    ago: Floats


def _landmarks(histories: Histories, spell: Ints, position: Floats, share: Floats) -> _Landmarks:
    line = np.append(0.0, histories.length.cumsum())
    begins, ends = (
        line[np.searchsorted(histories.unit, histories.unit[spell], side=side)]
        for side in ("left", "right")
    )
    into = position * histories.length[spell]
    return _Landmarks(spell, line[spell] + into, begins, ends, share, histories.ago[spell] - into)


def _across_levels(values: Floats, n_units: Floats, before: Floats) -> Floats:
    """Shrink each level's mean to the last cell's, moved as the neighbouring levels' have moved."""
    levels = np.arange(len(values))
    # No level outweighs its neighbours for being common.
    weight = np.exp(-np.abs(levels[:, None] - levels) / 2) * n_units / (n_units + _NEIGHBOURS)
    moved = weight @ (values / before) + 1e-3
    prior = before * moved / (weight.sum(axis=1) + 1e-3)
    return np.asarray((n_units * values + _NEIGHBOURS * prior) / (n_units + _NEIGHBOURS))


def _across_groups(ratio: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """The posterior mean and variance of each group's ratio to the fleet, shaped (group, level)."""
    variance = _GROUP_SDS[:, None, None] ** 2
    inflation = 1 + variance * precision
    deviance = (np.log(inflation) + precision * (ratio - 1) ** 2 / inflation).sum(axis=1)
    weight = np.exp((deviance.min(axis=0) - deviance) / 2)[:, None]
    weight /= weight.sum(axis=0)
    mean = 1 + (weight * (1 - 1 / inflation)).sum(axis=0) * (ratio - 1)
    # One group is the fleet, and says nothing of how others might differ from it.
    differ = np.count_nonzero(precision.any(axis=1)) > 1
    return mean, (weight * variance / inflation).sum(axis=0) * differ


def _follow(
    histories: Histories,
    marks: _Landmarks,
    leads: Floats,
    multipliers: Floats,
    rate: Floats,
    memory: float,
) -> list[tuple[Floats, Floats, Floats]]:
    """The mean, deviation and source in each cell between successive ``leads``."""
    n_groups, n_levels = len(rate) - 1, len(multipliers)
    line = np.append(0.0, histories.length.cumsum())
    hazard = histories.length * multipliers[histories.level]
    level = histories.level[marks.spell]
    place = histories.group[marks.spell] * n_levels + level
    length = histories.length[marks.spell]

    def total(values: Floats) -> Floats:
        return np.bincount(place, values, (n_groups + 1) * n_levels).reshape(-1, n_levels)

    def reached(lead: float) -> Floats:
        time = np.clip(marks.time + lead, marks.begins, marks.ends)
        sums = (np.append(0.0, each.cumsum()) for each in (hazard, hazard * histories.level))
        return np.array([time, *(np.interp(time, line, each) for each in sums)])

    cells = []
    fleet, ratio, source = multipliers, np.ones((n_groups + 1, n_levels)), 1.0 * np.arange(n_levels)
    far_end = reached(leads[0])
    for near, far in pairwise(leads):
        near_end, far_end = far_end, reached(far)
        time, integral, of_levels = np.abs(far_end - near_end)
        recency = np.exp(-np.maximum(marks.ago - abs(far), 0.0) / memory)
        units = histories.count[marks.spell] * marks.share * recency
        weight = units * (length if far > 0 else 1.0) * rate[histories.group[marks.spell]]
        # The landmarks of one spell see much the same, unless they are a whole lead apart.
        independent = np.maximum(length / far, 1.0)
        n_units = total(units * independent * time / abs(far - near))
        exposure, hazards = total(weight * time) + 1e-300, total(weight * integral)
        n_fleet = n_units.sum(axis=0)
        raw = hazards.sum(axis=0) / exposure.sum(axis=0)
        squares = total(weight * integral**2 / np.maximum(time, 1e-9 * abs(far))).sum(axis=0)
        variation = np.maximum(squares / exposure.sum(axis=0) / np.maximum(raw**2, 1e-12) - 1, 1e-6)
        variation = (n_fleet * variation + _NEIGHBOURS * _PRIOR_VARIATION) / (n_fleet + _NEIGHBOURS)
        fleet = _across_levels(raw, n_fleet, fleet)
        # A group is expected to stand to the fleet as it did in the cell before.
        change, variance = _across_groups(hazards / exposure / fleet / ratio, n_units / variation)
        ratio = ratio * np.maximum(change, 0.1)
        sd = np.sqrt(variance + variation / (n_fleet + _NEIGHBOURS))
        seen = hazards.sum(axis=0) > 0
        source = np.divide(
            total(weight * of_levels).sum(axis=0),
            hazards.sum(axis=0),
            out=source.copy(),
            where=seen,
        )
        cells.append((fleet * ratio, sd, source))
    return cells


def project(
    histories: Histories,
    in_service: Ints,
    multipliers: Floats,
    rate: Floats,
    watched: float,
    memory: float,
) -> Projection:
    """M for the fitted groups and then for any other. ``in_service`` are the present spells.

    A group counts in the fleet's mean by its baseline ``rate``, as it does in a forecast. What a
    landmark saw counts less by a factor of e for each ``memory`` of time since.
    """
    number = np.ceil(histories.length / (_SPACING * watched)).astype(np.int64)
    spell, k = ranges(np.zeros_like(number), number)
    # The golden ratio spreads the landmarks evenly, so that short spells are not all met midway.
    position = (k + (spell * 0.6180339887 + 0.5) % 1) / number[spell]
    along = _landmarks(histories, spell, position, 1 / number[spell])
    now = _landmarks(histories, in_service, np.ones(len(in_service)), np.ones(len(in_service)))
    ahead, back = np.append(0.0, watched * _AHEAD), np.append(0.0, -watched * _BACK)
    cells = _follow(histories, now, back, multipliers, rate, np.inf)[::-1]
    cells += _follow(histories, along, ahead, multipliers, rate, memory)
    mean, sd, source = (np.stack(each, axis=-1) for each in zip(*cells, strict=True))
    return Projection(np.append(back[-2:0:-1], ahead[:-1]), mean, sd, source)
