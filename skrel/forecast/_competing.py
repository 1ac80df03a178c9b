"""Each unit's chance of being counted, when retirement competes or reports come late.

Time is cut into cells, back to the oldest failure that may be unreported and on to the last
horizon. Within a cell, failure and retirement compete in proportion to their hazards, which is
exact for constant ones, and the cells are halved until the expected counts settle. Every chance is
conditional on what is known of a unit now: that no failure has been reported.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skrel._typing import Floats
from skrel.forecast._chances import Chances
from skrel.forecast._fleet import Fleet
from skrel.forecast._outlook import Outlook
from skrel.lifetime._life import ByDraw, running_sum

COUNTS = ("failures", "reports", "backlog")
_FEWEST_CELLS, _MOST_CELLS = 12, 3072
_TOLERANCE = 2e-4


@dataclass(frozen=True, kw_only=True)
class CompetingChances(Chances):
    """``count`` is one of ``COUNTS``; the backlog is the failures still unreported at a time."""

    outlook: Outlook
    count: str = "failures"
    cells: int = _FEWEST_CELLS

    @property
    def exclusive(self) -> bool:
        return self.count != "backlog"

    @property
    def grid(self) -> Floats:
        edges = np.append(0.0, self.times)
        parts = np.ceil(np.diff(edges) * _FEWEST_CELLS / (edges[-1] or 1.0) - 1e-9).astype(int)
        parts = np.maximum(parts, 1) * (self.cells // _FEWEST_CELLS)
        inner = (
            np.linspace(a, b, n + 1)[1:] for a, b, n in zip(edges, edges[1:], parts, strict=False)
        )
        return np.concatenate([[0.0], *inner])

    @property
    def width(self) -> int:
        censoring = self.outlook.censoring
        return len(self.grid) + self.cells * (
            (censoring.delay is not None) + (censoring.retirement is not None)
        )

    def countable(self, fleet: Fleet) -> Floats:
        if self.count == "failures":
            return super().countable(fleet)
        waiting = fleet.age > fleet.entry
        most = fleet.count[waiting].sum() + fleet.take(~waiting).at_risk(0 * self.times, self.times)
        return most * (self.times > self.starts) if self.exclusive else most

    def suited_to(self, fleet: Fleet) -> Chances:
        sample = fleet.take(np.unique(np.linspace(0, len(fleet) - 1, 200).astype(int)))
        draws = np.linspace(0, self.life.n_draws - 1, 8).astype(int)
        chances, before = self, None
        while True:
            with np.errstate(all="ignore"):
                means = np.tensordot(sample.count, chances.of(sample)(draws), 1).mean(axis=1)
            # Halving the cells leaves a third of the change as the error.
            if before is not None and np.abs(means - before).max() <= 3 * _TOLERANCE * means.max():
                return chances
            if chances.cells >= _MOST_CELLS:
                return chances
            chances, before = replace(chances, cells=2 * chances.cells), means

    def _reported(self, edges: Floats, time: float) -> Floats:
        """The share of each cell's failures that have been reported by a time."""
        ago = time - (edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(32) + 0.5) / 32)
        delay = self.outlook.censoring.delay
        return np.asarray((ago > 0) * (1.0 if delay is None else delay.cdf(ago))).mean(axis=1)

    def _weights(self, edges: Floats) -> Floats:
        """The share of each cell's failures that count in each window."""
        if self.count == "failures":
            return 1.0 * ((edges[:-1] >= self.starts[:, None]) & (edges[1:] <= self.times[:, None]))
        by_end = np.array([self._reported(edges, time) for time in self.times])
        if self.count == "backlog":
            return (edges[1:] <= self.times[:, None]) - by_end
        return by_end - np.array([self._reported(edges, time) for time in self.starts])

    def of(self, fleet: Fleet) -> ByDraw:
        censoring, steps = self.outlook.censoring, np.arange(self.cells) / self.cells
        past = -censoring.longest_delay * (1 - steps) ** 3 if censoring.longest_delay else steps[:0]
        edges = np.append(past, self.grid)
        ages = fleet.ages_at(edges)
        weights, unreported = self._weights(edges), 1 - self._reported(edges, 0.0)
        if censoring.retirement is not None:
            # Earlier still: any failure then has been reported, but a retirement never is.
            early = fleet.entry[:, None] + (ages[:, :1] - fleet.entry[:, None]) * steps**2
            ages = np.hstack([early, ages])
            weights = np.pad(weights, ((0, 0), (self.cells, 0)))
            unreported = np.pad(unreported, (self.cells, 0))
        failing = self.life.hazards(fleet.paths(self.life), ages)
        retiring = self.outlook.retiring(fleet, ages)

        def evaluate(draws: Any) -> Floats:
            failure, retirement = (
                np.minimum(failing(draws), 1e100),
                np.minimum(retiring(draws), 1e100),
            )
            either = failure + retirement
            kept = np.exp(-running_sum(either))
            leaving = -np.expm1(-either) / np.maximum(either, 1e-300)
            leaving[:, 1:] *= kept[:, :-1]
            failed = leaving * failure
            silent = unreported @ failed + (leaving * retirement).sum(axis=1) + kept[:, -1]
            return np.minimum((weights @ failed) / np.maximum(silent, 1e-300)[:, None], 1.0)

        return evaluate
