"""The dated lives that drift is fitted to, and a sample that stands for their exposure."""

import numpy as np

from skrel.drift._grid import Grid, births, cohort_edges, even_edges, suitable_period
from skrel.lifetime._effects import episodes_of
from skrel.lifetime._paths import Lives

_MOST_PATCHES = 300_000


class History:
    """Dated lives, and equal periods that suit them. Few ``patchy`` lives are alike.

    ``recurrent`` lives are those of repaired units, whose failures end nothing: stretches of
    exposure, and failures that carry no exposure of their own.
    """

    def __init__(
        self,
        lives: Lives,
        now: float,
        period: float | None = None,
        *,
        patchy: bool = False,
        recurrent: bool = False,
    ) -> None:
        self.recurrent = recurrent
        episodes, self.now, self._patchy = episodes_of(lives.paths), now, patchy
        self.failed = failed = np.flatnonzero(np.isfinite(lives.upper))
        self.born = births(episodes)
        self.entry_day = episodes.day_at(episodes.first[:-1], lives.entry)
        self.end = np.where(np.isfinite(lives.upper), lives.upper, lives.lower)
        last = episodes.locate(np.arange(len(self.end)), self.end, ending=True)
        self.end_day, pace = episodes.day_at(last, self.end), episodes.pace[last[failed]]
        # Failures logged once a month happened at some time in it, though each has an exact date.
        dates = np.unique(np.round(self.end_day[failed]))
        crowded = len(dates) > 3 and lives.count[failed].sum() > 2 * len(dates)
        gaps = np.quantile(np.diff(dates), [0.1, 0.5]) if crowded else np.zeros(2)
        if gaps[0] > max(3.0, 0.8 * gaps[1]):
            lower = lives.lower.copy()
            entry = 0.0 if recurrent else lives.entry[failed]
            earliest = np.maximum(lives.upper[failed] - gaps[1] / pace, entry)
            lower[failed] = np.where(lower[failed] == lives.upper[failed], earliest, lower[failed])
            lives = lives._replace(lower=lower)
        self.lives, self.span = lives, float(now - self.entry_day.min())
        if not self.span > 0:
            raise ValueError(
                "The dates span no time, so there are no periods to compare: every unit entered "
                "on the freeze date. Check the date columns, or fit with drift=False."
            )
        widths, blur = (lives.upper - lives.lower)[failed] * pace, 0.0
        if len(failed):
            blur = np.quantile(widths, 0.7, weights=lives.count[failed], method="inverted_cdf")
        self.period = period or suitable_period(self.span, float(blur))

    def grid(self, period: float) -> Grid:
        """A grid of equal periods."""
        count = self.lives.count
        oldest = np.quantile(self.end, 0.995, weights=count, method="inverted_cdf")
        edges = even_edges(self.now, self.span, period)
        return Grid(edges, period, float(oldest), cohort_edges(self.born, count, self.now))

    def sample(self, grid: Grid, effort: float) -> Lives:
        """Units whose exposure stands for all, with an error small beside the counts' noise.

        They are taken at even steps through the units in order of cohort, entry and exit.
        """
        lives, group = self.lives, self.lives.paths.group
        failures = np.bincount(group[self.failed], lives.count[self.failed], group.max() + 1)
        size = effort * (200 + 20 * np.sqrt(failures))
        size = np.maximum(size, self._patchy * _MOST_PATCHES * np.bincount(group) / len(group))
        band = np.floor((self.born - self.born.min()) / (np.ptp(self.born) + 1e-9) * 16)
        entered = np.floor((self.entry_day - grid.edges[0]) / (grid.span + 1e-9) * 4)
        lasted = np.minimum((self.now - self.end_day) / (self.span + 1e-9), 0.99)
        within = (self.born - self.born.min()) / (np.ptp(self.born) + 1e-9)
        order = np.argsort((group * 16 + band) * 8 + entered + lasted + 1e-6 * within)
        exposed = (self.end > lives.entry) & ~(self.recurrent & np.isfinite(lives.upper))
        count, own = (lives.count * exposed)[order], group[order]
        total = np.bincount(own, count)
        step = (total / size)[own]
        reached = count.cumsum() - (total.cumsum() - total)[own]
        hits = np.floor(reached / step + 0.5) - np.floor((reached - count) / step + 0.5)
        weight = np.where((np.bincount(own) > size)[own], hits * step, count)
        return lives.take(order[weight > 0])._replace(count=weight[weight > 0])
