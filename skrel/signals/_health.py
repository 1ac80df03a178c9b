"""Each unit's level of risk along its life, as episodes and as weights on survival data."""

from typing import NamedTuple

import numpy as np

from skrel._arrays import pick
from skrel._typing import Floats, Ints
from skrel.lifetime._blocks import ranges
from skrel.lifetime._effects import episodes_of
from skrel.lifetime._paths import Clocks, Episodes, Marks, Paths, Pieces, SurvivalData, cut

#: Levels of risk are this far apart in the log hazard, which rounds a hazard by 7% (rms).
LEVEL_STEP = 0.25
#: In place of a level: a unit without readings, which is new or has been in use.
NEW, UNREAD = -1, -2


class Health(NamedTuple):
    """Row r of the user's table has the spells first[r] to first[r + 1].

    A spell begins at the age ``start``, and has a ``level`` (spell, life) for each fitted life.
    ``unread`` marks the rows that say nothing of their unit's health.
    """

    first: Ints
    start: Floats
    level: Ints
    unread: Ints

    def _spells(self, row: Ints, lower: Floats, upper: Floats) -> tuple[Ints, Ints]:
        """The spells of some rows from ``lower`` to ``upper``, and whose each is. None has none."""
        owner, spell = ranges(self.first[row], np.diff(self.first)[row])
        is_first = spell == self.first[row][owner]
        is_last = spell + 1 == self.first[row + 1][owner]
        begun = is_first | (self.start[spell] < upper[owner]) | (self.start[spell] <= lower[owner])
        over = ~is_last & (np.roll(self.start[spell], -1) <= lower[owner])
        return owner[begun & ~over], spell[begun & ~over]

    def at(self, row: Ints, age: Floats) -> Ints:
        """The levels from which some rows' units are forecast, at their present ages."""
        level = self.level[self._spells(row, age, age)[1]]
        return np.where(self.unread[row, None], np.where(age > 0, UNREAD, NEW)[:, None], level)

    def along(self, episodes: Episodes, row: Ints, end: Floats) -> Episodes:
        """The episodes of some rows, cut where a level changes, and joined where nothing does."""
        episode, spell = self._spells(row, episodes.start, end)
        opens = np.diff(episode, prepend=-1) != 0
        start = np.where(opens, episodes.start[episode], self.start[spell])
        pace, x, level = episodes.pace[episode], episodes.x[episode], self.level[spell]
        day = episodes.day[episode] + (start - episodes.start[episode]) * pace
        unit = np.searchsorted(episodes.first, episode, side="right") - 1
        changes = np.diff(unit, prepend=-1) != 0
        changes[1:] |= (level[1:] != level[:-1]).any(axis=1) | (x[1:] != x[:-1]).any(axis=1)
        changes[1:] |= np.abs(np.diff(pace)) > 1e-9
        changes[1:] |= np.abs(np.diff(day) - np.diff(start) * pace[:-1]) > 1e-6
        first = np.searchsorted(unit[changes], np.arange(len(episodes.first)))
        return Episodes(
            first, start[changes], x[changes], day[changes], pace[changes], level[changes]
        )


def watched_pieces(lives: SurvivalData, until: Floats) -> Pieces:
    """Each life from its entry to an age, cut where its episodes change."""
    return cut(episodes_of(lives.paths), np.arange(len(until)), lives.entry, until)


def levels_of(episodes: Episodes, part: int) -> Ints:
    """Each episode's level for one of the fitted lives."""
    assert episodes.health is not None
    return episodes.health[:, part]


def mean_multiplier(lives: SurvivalData, part: int, multipliers: Floats) -> Floats:
    """The mean over the time that each life was watched, or 1 if it was not."""
    pieces = watched_pieces(lives, lives.lower)
    multiplier = multipliers[levels_of(episodes_of(lives.paths), part)[pieces.episode]]
    total = np.bincount(pieces.owner, multiplier * (pieces.upper - pieces.lower), len(lives.count))
    watched = lives.lower - lives.entry
    return np.divide(total, watched, out=np.ones(len(total)), where=watched > 0)


def weighted_by_health(
    lives: SurvivalData, part: int, multipliers: Floats
) -> tuple[SurvivalData, Ints]:
    """Lives whose plain likelihood is that under the multipliers m, and which each came from.

    A stretch at risk counts m times. A failure's m is a constant factor of the likelihood. If a
    unit fails once, within an interval of hazard H, then

        log(1 - exp(-m H)) = log m + log(1 - exp(-H)) - (m - 1) H / 2 + O((m H)^2 / 24),

    so the interval is at risk (m - 1) / 2 times more. That is left out where it is negative.
    """
    episodes = episodes_of(lives.paths)
    multiplier = multipliers[levels_of(episodes, part)]
    failed = np.flatnonzero(lives.failed)
    watched = watched_pieces(lives, lives.lower)
    until = lives.lower if lives.repeats else lives.upper
    within = cut(episodes, failed, lives.lower[failed], until[failed])
    within = within._replace(owner=failed[within.owner])
    weight = np.append(multiplier[watched.episode], (multiplier[within.episode] - 1) / 2)
    pieces = Pieces(*map(np.append, watched, within)).take(np.flatnonzero(weight > 0))

    of_failures = episodes.take(failed)
    joined = Episodes(
        first=np.append(
            of_failures.first, of_failures.first[-1] + 1 + np.arange(len(pieces.owner))
        ),
        start=np.append(of_failures.start, episodes.start[pieces.episode]),
        x=np.vstack([of_failures.x, episodes.x[pieces.episode]]),
        day=np.append(of_failures.day, episodes.day[pieces.episode]),
        pace=np.append(of_failures.pace, episodes.pace[pieces.episode]),
    )
    source = np.append(failed, pieces.owner)
    marks = lives.paths.marks and Marks(*pick(list(lives.paths.marks), source))
    weighted = lives._replace(
        paths=Paths(lives.paths.group[source], joined, marks),
        entry=np.append(lives.lower[failed], pieces.lower),
        lower=np.append(lives.lower[failed], pieces.upper),
        upper=np.append(lives.upper[failed], np.full(len(pieces.owner), np.inf)),
        count=lives.count[source] * np.append(np.ones(len(failed)), weight[weight > 0]),
        clocks=lives.clocks and Clocks(*pick(list(lives.clocks), source)),
    )
    return weighted, source
