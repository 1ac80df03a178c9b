"""Covariates and dates along each unit's life, and how to cut them at given ages."""

from typing import NamedTuple

import numpy as np

from skrel._arrays import pick
from skrel._typing import Bools, Floats, Ints
from skrel.lifetime._blocks import ranges


class Episodes(NamedTuple):
    """Stretches of constant covariates ``x``, unit after unit: unit i has first[i] to first[i + 1].

    An episode lasts from age ``start`` until the next begins. A unit's first episode also reaches
    back to age 0, and its last goes on for ever. ``day`` is the date at ``start``, in days since
    1970, or NaN if there is no calendar, and ``pace`` is the days that pass per unit of age.

    With signals, ``health`` (episode, life) is the level of risk. It holds throughout the episode,
    unless there are ages ``read_at``, at which alone it is known.
    """

    first: Ints
    start: Floats
    x: Floats
    day: Floats
    pace: Floats
    health: Ints | None = None
    read_at: Floats | None = None

    def take(self, units: Ints) -> "Episodes":
        """The episodes of some units."""
        lengths = self.first[units + 1] - self.first[units]
        rows = ranges(self.first[units], lengths)[1]
        first = np.append(0, lengths.cumsum())
        health = None if self.health is None else self.health[rows]
        read_at = None if self.read_at is None else self.read_at[rows]
        timing = self.day[rows], self.pace[rows]
        return Episodes(first, self.start[rows], self.x[rows], *timing, health, read_at)

    def locate(self, unit: Ints, age: Floats, *, ending: bool = False) -> Ints:
        """The episode that begins at or holds an age; if ``ending``, that ends at or holds it."""
        low = self.first[unit]
        high = self.first[unit + 1] - 1
        age = np.broadcast_to(age, low.shape)
        # Most units have few episodes, so only the open searches go on.
        sought = np.flatnonzero(low < high)
        while len(sought):
            middle = (low[sought] + high[sought] + 1) // 2
            start = self.start[middle]
            reached = start < age[sought] if ending else start <= age[sought]
            low[sought[reached]] = middle[reached]
            high[sought[~reached]] = middle[~reached] - 1
            sought = sought[low[sought] < high[sought]]
        return low

    def day_at(self, episode: Ints, age: Floats) -> Floats:
        """The date at an age within an episode."""
        return np.round(self.day[episode] + (age - self.start[episode]) * self.pace[episode], 6)


class Marks(NamedTuple):
    """What sets units apart, beside their groups and covariates.

    ``usage_limit`` is 0 in a model without usage, and ``rate`` is 0 where unknown. ``mode`` is
    that of its failure, or -1. ``expiry`` is the age at which cover ends, where a model asks for
    it. A ``renewed`` unit's age counts from a repair. ``batch`` is its production batch, or -1.
    """

    usage_limit: Floats
    rate: Floats
    mode: Ints
    expiry: Floats
    renewed: Bools
    batch: Ints

    @classmethod
    def of(cls, size: int, **given: Floats) -> "Marks":
        """Marks in which whatever is not given sets no unit apart."""
        defaults = {"mode": -1, "expiry": np.inf, "renewed": False, "batch": -1}
        columns = {name: np.broadcast_to(defaults.get(name, 0.0), size) for name in cls._fields}
        return cls(**columns | given)


class Paths(NamedTuple):
    """Units as a model sees them. A model without covariates or a calendar needs no episodes."""

    group: Ints
    episodes: Episodes | None = None
    marks: Marks | None = None

    def take(self, units: Ints) -> "Paths":
        """Some of the units."""
        episodes = None if self.episodes is None else self.episodes.take(units)
        marks = None if self.marks is None else Marks(*pick(list(self.marks), units))
        return Paths(self.group[units], episodes, marks)


class Clocks(NamedTuple):
    """For each unit, the time since its record ended, its age per unit of time, its reporter."""

    lag: Floats
    use_rate: Floats
    reporter: Ints


class SurvivalData(NamedTuple):
    """Units watched from ``entry``, working at ``lower``, failed by ``upper`` if finite."""

    paths: Paths
    entry: Floats
    lower: Floats
    upper: Floats
    count: Floats  # type: ignore[assignment]
    #: Present only if the records can miss failures.
    clocks: Clocks | None = None
    #: Whether the units are repaired, so that a failure within an interval ends nothing.
    repeats: bool = False

    @property
    def failed(self) -> Bools:
        """Which end in a failure."""
        return np.isfinite(self.upper)

    def take(self, units: Ints) -> "SurvivalData":
        """Some of the units."""
        clocks = None if self.clocks is None else Clocks(*(column[units] for column in self.clocks))
        return self._replace(
            paths=self.paths.take(units),
            entry=self.entry[units],
            lower=self.lower[units],
            upper=self.upper[units],
            count=self.count[units],
            clocks=clocks,
        )


class Pieces(NamedTuple):
    """Parts (lower, upper] of the stretches numbered ``owner``, each within one episode."""

    owner: Ints
    episode: Ints
    lower: Floats
    upper: Floats

    def take(self, rows: Ints) -> "Pieces":
        """Some of the pieces."""
        return Pieces(*(column[rows] for column in self))


def cut(episodes: Episodes, unit: Ints, lower: Floats, upper: Floats) -> Pieces:
    """Cut stretches of age where episodes change. An empty stretch gives no piece."""
    first = episodes.locate(unit, lower)
    last = episodes.locate(unit, upper, ending=True)
    owner, episode = ranges(first, np.where(upper > lower, last - first + 1, 0))
    following = episodes.start[np.minimum(episode + 1, len(episodes.start) - 1)]
    pieces = Pieces(
        owner,
        episode,
        np.where(episode == first[owner], lower[owner], episodes.start[episode]),
        np.where(episode == last[owner], upper[owner], following),
    )
    return pieces.take(np.flatnonzero(pieces.upper > pieces.lower))


def cut_windows(episodes: Episodes, ages: Floats) -> Pieces:
    """Cut the stretches between each unit's successive ``ages``, numbered row by row."""
    unit = np.repeat(np.arange(len(ages)), ages.shape[1] - 1)
    return cut(episodes, unit, ages[:, :-1].ravel(), ages[:, 1:].ravel())


def cut_at_days(episodes: Episodes, pieces: Pieces, edges: Floats) -> tuple[Pieces, Ints]:
    """Cut pieces further at dates. Also return how many ``edges`` lie at or before each part."""
    first = np.searchsorted(edges, episodes.day_at(pieces.episode, pieces.lower), side="right")
    last = np.maximum(np.searchsorted(edges, episodes.day_at(pieces.episode, pieces.upper)), first)
    piece, period = ranges(first, last - first + 1)
    parts = pieces.take(piece)
    with np.errstate(divide="ignore", invalid="ignore"):
        days = np.append(edges, np.inf)[period] - episodes.day[parts.episode]
        crossing = episodes.start[parts.episode] + days / episodes.pace[parts.episode]
    upper = np.where(
        period == last[piece], parts.upper, np.clip(crossing, parts.lower, parts.upper)
    )
    lower = np.where(period == first[piece], parts.lower, np.roll(upper, 1))
    return parts._replace(lower=lower, upper=upper), period
