"""The dated lives that drift is fitted to, and a sample that stands for their exposure."""

import numpy as np

from skrel._typing import Floats, Ints
from skrel.drift._frailty import Frailties
from skrel.drift._grid import Grid, births, cohort_edges, suitable_period
from skrel.lifetime._calendar import Calendar
from skrel.lifetime._effects import episodes_of
from skrel.lifetime._paths import SurvivalData

#: Twenty years of weeks.
_MOST_PERIODS = 1040
#: Where few lives are alike, no order lets a few stand for the rest, so this many are sampled.
_MOST_PATCHES = 300_000
#: The sample is stratified by this many spans of birth, and within them by this many of entry.
_BIRTH_STRATA, _ENTRY_STRATA = 16, 4
#: A kind of unit within a group has this share, or more, of the sample that its failures would give
#: a group; and at least so many lives.
_KIND_SHARE, _FEWEST_OF_A_KIND = 0.4, 4


def _quantile(values: Floats, level: float, count: Floats) -> float:
    return float(np.quantile(values, level, weights=count, method="inverted_cdf"))


def _logging_interval(days: Floats, count: Floats) -> float:
    """The days between entries, if failures crowd on evenly spaced dates some days apart, or 0."""
    dates = np.unique(np.round(days))
    if len(dates) <= 3 or count.sum() <= 2 * len(dates):
        return 0.0
    short, usual = np.quantile(np.diff(dates), [0.1, 0.5])
    return float(usual) if short > max(3.0, 0.8 * usual) else 0.0


def _sample_sizes(failures: Floats, mass: Floats) -> Floats:
    """The lives to take from each stratum, given its failures and its units as (group, kind)."""
    of_group = 200 + 20 * np.sqrt(failures.sum(axis=1, keepdims=True))
    share = mass / (mass.sum(axis=1, keepdims=True) + 1e-300)
    least = _FEWEST_OF_A_KIND + _KIND_SHARE * 20 * np.sqrt(failures)
    return np.maximum(of_group * share, least).ravel()


class History:
    """Dated lives, and equal periods that suit them. Few ``patchy`` lives are alike.

    The lives of repaired units, which may have ``frailties``, are stretches of exposure, and
    failures that carry no exposure of their own. With signals, each life has a relative ``risk``.
    """

    def __init__(
        self,
        lives: SurvivalData,
        now: float,
        period: float | None = None,
        *,
        patchy: bool = False,
        frailties: Frailties | None = None,
        risk: Floats | float = 1.0,
    ) -> None:
        self._risk = risk
        self.now = now
        self.frailties = frailties
        self._patchy = patchy
        episodes = episodes_of(lives.paths)
        self.born = births(episodes)
        self.entry_day = episodes.day_at(episodes.first[:-1], lives.entry)
        self.span = float(now - self.entry_day.min())
        if not self.span > 0:
            raise ValueError(
                "The dates span no time, so there are no periods to compare: every unit entered "
                "on the freeze date. Check the date columns, or fit with drift=False."
            )
        self.end = np.where(np.isfinite(lives.upper), lives.upper, lives.lower)
        last = episodes.locate(np.arange(len(self.end)), self.end, ending=True)
        self.end_day = episodes.day_at(last, self.end)
        self.failed = failed = np.flatnonzero(np.isfinite(lives.upper))
        # A failure on the day of entry gains age in no time.
        pace = np.maximum(episodes.pace[last[failed]], 1e-9)

        # Failures logged once a month happened at some time in it, though each has an exact date.
        if interval := _logging_interval(self.end_day[failed], lives.count[failed]):
            entry = 0.0 if lives.repeats else lives.entry[failed]
            earliest = np.maximum(lives.upper[failed] - interval / pace, entry)
            lower = lives.lower.copy()
            lower[failed] = np.where(lower[failed] == lives.upper[failed], earliest, lower[failed])
            lives = lives._replace(lower=lower)
        self.lives = lives
        widths = (lives.upper - lives.lower)[failed] * pace
        resolution = _quantile(widths, 0.7, lives.count[failed]) if len(failed) else 0.0
        self.period = period or suitable_period(self.span, resolution)

    def grid(self, period: float) -> Grid:
        """A grid of equal periods."""
        if (n_periods := round(self.span / period)) > _MOST_PERIODS:
            raise ValueError(f"The dates span {n_periods:,} periods. Give a longer period.")
        return Grid(
            edges=Calendar.even(self.now, self.span, period).edges,
            period=period,
            oldest=_quantile(self.end, 0.995, self.lives.count),
            cohorts=cohort_edges(self.born, self.lives.count, self.now),
        )

    def _order(self, grid: Grid, stratum: Ints) -> Ints:
        """The lives by stratum, span of birth, span of entry, exit (latest first) and birth."""
        born = (self.born - self.born.min()) / (np.ptp(self.born) + 1e-9)
        entered = (self.entry_day - grid.edges[0]) / (grid.span + 1e-9)
        strata = np.floor(entered * _ENTRY_STRATA), np.floor(born * _BIRTH_STRATA)
        # Rounded, so that units which left together are in order of birth.
        left = np.round((self.now - self.end_day) / self.span, 6)
        return np.lexsort((self.born, left, *strata, stratum))

    def sample(self, grid: Grid, effort: float, kind: Ints, patches: float = 1.0) -> Floats:
        """Weights, mostly 0, for a systematic sample of lives that stands for all the exposure.

        Its error falls about as 1 / size, and the counts' own noise as 1 / sqrt(failures), so the
        size grows with that root. A group with fewer units than the size is kept whole. A unit with
        a frailty is taken with all its lives, and the more readily the frailer it is.

        Each ``kind`` of life in a group is sampled apart. ``patches`` scales a patchy sample.
        """
        lives, frailties = self.lives, self.frailties
        exposed = (self.end > lives.entry) & ~(lives.repeats & np.isfinite(lives.upper))
        n_kinds = kind.max() + 1
        stratum = lives.paths.group * n_kinds + kind
        order = self._order(grid, stratum)
        order = order[exposed[order]]
        unit, mass = np.arange(len(exposed)), lives.count * self._risk
        if frailties is not None:
            unit, mass = frailties.unit, frailties.count * frailties.mean
            order = order[np.sort(np.unique(unit[order], return_index=True)[1])]
        n_strata = (lives.paths.group.max() + 1) * n_kinds
        failures = np.bincount(stratum[self.failed], lives.count[self.failed], n_strata)
        stratum = stratum[order]
        n_units = np.bincount(stratum, minlength=n_strata)
        mass = mass[unit[order]]
        total = np.bincount(stratum, mass, n_strata)
        size = effort * _sample_sizes(failures.reshape(-1, n_kinds), total.reshape(-1, n_kinds))
        if self._patchy:
            size = np.maximum(size, patches * _MOST_PATCHES * n_units / max(exposed.sum(), 1))

        step = (total / size)[stratum]
        reached = mass.cumsum() - (total.cumsum() - total)[stratum]
        hits = np.floor(reached / step + 0.5) - np.floor((reached - mass) / step + 0.5)
        weight = np.zeros(unit.max() + 1)
        weight[unit[order]] = np.where((n_units > size)[stratum], hits * step / mass, 1.0)
        return np.asarray(weight[unit] * exposed)
