"""The cells of time on which a forecast is worked out, and the share of each that it counts.

Cells run from the oldest failure that may be unreported to the last horizon. This is the one place
where a forecast allows for late reports: with G the cdf of the delay, a failure at the time s from
now is on record by the time t with the probability G(t - s).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from skrel._typing import Floats, Ints
from skrel.forecast._fleet import Fleet
from skrel.lifetime._observation import ObservationProcess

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

    @cached_property
    def on_record(self) -> Floats:
        """The share of each cell's failures that would have been reported by now."""
        return self.observation.reported(self.edges, 0.0)

    @cached_property
    def weights(self) -> Floats:
        """The share of each cell's failures that count in each window, shaped (window, cell)."""
        happened = self.edges[1:] <= self.times[:, None]
        if self.count in ("failures", OUTSTANDING):
            weights = 1.0 * (happened & (self.edges[:-1] >= self.starts[:, None]))
            if self.count == OUTSTANDING:
                weights[0] += (self.edges[1:] <= 0) - self.on_record
            return weights
        reported = np.array([self.observation.reported(self.edges, time) for time in self.times])
        if self.count == "backlog":
            return np.asarray(happened - reported)
        before = self.on_record if self.cumulative else np.vstack([self.on_record, reported[:-1]])
        return np.asarray(reported - before)

    def reported_by_now(self, times: Floats) -> Floats:
        """The probability that a failure at each of ``times`` would be on record."""
        delay = self.observation.delay
        return np.where(times < 0, 1.0 if delay is None else delay.cdf(-times), 0.0)

    def report_times(self, times: Floats, rng: np.random.Generator) -> Floats:
        """When failures at ``times`` are reported, given that they are not yet on record."""
        delay = self.observation.delay
        if delay is None:
            return times
        unreported = 1 - self.reported_by_now(times)
        shares = np.minimum(1 - unreported * rng.random(len(times)), 1 - 1e-12)
        return np.maximum(times + delay.ppf(shares), 0.0)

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
