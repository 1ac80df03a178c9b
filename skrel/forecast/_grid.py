"""The cells of time on which a forecast is worked out, and the share of each that it counts.

Cells run from the oldest failure that may be unreported to the last horizon. This is the one place
where a forecast allows for late reports: a failure at the time s from now is on record by the time
t with the probability G(s, t), which may go by the unit's group and by the posterior draw.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from skrel._typing import Floats, Ints
from skrel.forecast._fleet import Fleet
from skrel.lifetime._observation import ObservationProcess
from skrel.lifetime._reporting import Reporting

COUNTS = ("failures", "reports", "backlog")
#: The failures, and in the first window those incurred but not reported (IBNR).
OUTSTANDING = "outstanding"
_FIRST_STEPS = np.arange(25) / 24


@dataclass(frozen=True)
class Grid:
    """Windows that end at ``times``, which ascend, and begin now if ``cumulative``.

    ``count`` is ``OUTSTANDING`` or one of ``COUNTS``; the backlog is the failures still unreported
    at a time. ``cells`` are the edges, once they have been chosen for a fleet.
    """

    times: Floats
    cumulative: bool = True
    count: str = "failures"
    observation: ObservationProcess = ObservationProcess()  # noqa: RUF009
    cells: Floats | None = None

    @property
    def starts(self) -> Floats:
        """Where each window begins."""
        return np.zeros(len(self.times)) if self.cumulative else np.append(0.0, self.times[:-1])

    @cached_property
    def edges(self) -> Floats:
        """The times from now that bound the cells.

        With hidden retirement, one more unit of time before the longest delay stands for each
        cohort's whole life until then.
        """
        if self.cells is not None:
            return self.cells
        start = -self.observation.longest_delay
        last = self.times[-1] or 1.0
        edges = [start * _FIRST_STEPS**3, self.times, last * _FIRST_STEPS[::6]]
        if self.observation.retirement is not None:
            edges += [start - 1 + _FIRST_STEPS[:-1] ** 2, last * _FIRST_STEPS]
        if self.count in ("reports", "backlog") and self.observation.delay is not None:
            # Halving would never find a delay that is a sliver of a cell.
            delays = np.append(self.observation.delay.ppf([0.5, 0.99]), -start)
            edges.append(np.maximum(np.subtract.outer(self.times, delays), 0.0).ravel())
        return np.unique(np.concatenate(edges))

    @property
    def middles(self) -> Floats:
        """The middle of each cell."""
        return (self.edges[1:] + self.edges[:-1]) / 2

    def cut_at(self, times: Floats) -> Self:
        """The same grid with further edges."""
        return replace(self, cells=np.union1d(self.edges, times))

    def windows_only(self) -> Self:
        """The coarsest grid, which is enough where nothing competes and nothing is hidden."""
        return replace(self, cells=np.union1d(0.0, [*self.times, self.times[-1] or 1.0]))

    def ages(self, fleet: Fleet) -> Floats:
        """Each cohort's age at each edge."""
        start = -self.observation.longest_delay
        ages = fleet.ages_at(np.maximum(self.edges, start))
        return ages - (ages - fleet.entry[:, None]) * np.clip(start - self.edges, 0, 1)

    @property
    def reporting(self) -> Reporting:
        """When failures come to be on record."""
        return self.observation.reporting

    @cached_property
    def _on_record(self) -> Floats:
        return self.reporting.shares(self.edges, 0.0)

    @cached_property
    def _weights(self) -> Floats:
        """The share of each cell's failures that count, shaped (reporter, window, cell, set)."""
        happened = (self.edges[1:] <= self.times[:, None])[None, ..., None]
        on_record = self._on_record[:, None]
        if self.count in ("failures", OUTSTANDING):
            weights = 1.0 * (happened & (self.edges[:-1] >= self.starts[:, None])[..., None])
            if self.count == "failures":
                return weights
            first = (np.arange(len(self.times)) == 0)[:, None, None]
            return np.asarray(weights + first * ((self.edges[1:] <= 0)[:, None] - on_record))
        reported = np.stack([self.reporting.shares(self.edges, t) for t in self.times], axis=1)
        if self.count == "backlog":
            return np.asarray(happened - reported)
        if self.cumulative:
            return np.asarray(reported - on_record)
        return np.diff(reported, axis=1, prepend=on_record)

    @cached_property
    def on_record(self) -> Floats:
        """The usual share of each cell's failures that would have been reported by now."""
        return np.asarray(self._on_record.mean(axis=(0, 2)))

    @cached_property
    def weights(self) -> Floats:
        """The usual share of each cell's failures that count, shaped (window, cell)."""
        return np.asarray(self._weights.mean(axis=(0, 3)))

    def unreported(self, fleet: Fleet, cells: Floats, draws: Ints) -> Floats:
        """Of the failures in ``cells`` (part, cohort, cell, draw), those not on record by now."""
        reporter = self.reporting.reporter_of(fleet.group)
        shares = 1 - self._on_record[..., self.reporting.set_of(draws)]
        return np.asarray(cells * (shares if len(shares) == 1 else shares[reporter]))

    def counted(self, fleet: Fleet, cells: Floats, draws: Ints) -> Floats:
        """Of the same, those that count, shaped (part, cohort, window, draw)."""
        if self._weights.size == self.weights.size:
            return np.asarray(self.weights @ cells)
        reporter = self.reporting.reporter_of(fleet.group)
        sets = self.reporting.set_of(draws)
        counted = np.empty((*cells.shape[:2], len(self.times), len(draws)))
        for k in np.unique(reporter):
            cohorts = slice(None) if len(self._weights) == 1 else np.flatnonzero(reporter == k)
            by_draw = np.ascontiguousarray(np.moveaxis(cells[:, cohorts], -1, 1))
            counted[:, cohorts] = np.moveaxis(by_draw @ self._weights[k].T[sets], 1, -1)
        return counted

    def reported_by_now(self, times: Floats, group: Ints, draw: Ints) -> Floats:
        """The probability that a failure at each of ``times`` would be on record."""
        reporter, sets = self.reporting.reporter_of(group), self.reporting.set_of(draw)
        return np.asarray((times < 0) * self.reporting.on_record(-times, reporter, sets))

    def report_times(
        self, times: Floats, group: Ints, draw: Ints, rng: np.random.Generator
    ) -> Floats:
        """When failures at ``times`` are reported, given that they are not yet on record."""
        reporter, sets = self.reporting.reporter_of(group), self.reporting.set_of(draw)
        return self.reporting.report_times(times, reporter, sets, rng)

    def periods(self, times: Floats, reports: Floats) -> tuple[Ints, Ints]:
        """The first window in which each claim counts, and the first in which it no longer does.

        That is if the windows are cumulative. Only a backlog ever loses a claim.
        """
        never = np.full(len(times), len(self.times))
        if self.count == "reports":
            return np.searchsorted(self.times, reports), never
        first = np.searchsorted(self.times, times)
        if self.count == "backlog":
            return first, np.searchsorted(self.times, reports)
        return np.where((times < 0) & (self.count == "failures"), never, first), never

    def countable(self, fleet: Fleet) -> Floats:
        """The units that can be counted in each window."""
        if self.count == "failures":
            return fleet.at_risk(self.starts, self.times)
        waiting = fleet.age > fleet.entry
        coming = fleet.take(~waiting).at_risk(np.zeros(len(self.times)), self.times)
        most = fleet.count[waiting].sum() + coming
        return np.asarray(most if self.count == "backlog" else most * (self.times > self.starts))
