"""The fitted hazard of a report, as fits and forecasts ask for it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from skrel._typing import Floats, Ints
from skrel.delay._grid import Grid, hazard_of
from skrel.lifetime._delay import EstimatedDelay
from skrel.lifetime._reporting import Reporting

#: Steps are tabulated this far ahead, which as days is four years. Later ones repeat the last half.
_AHEAD = 1461
#: The delay ends where no more than so many of all the failures would still be unreported.
_NEGLIGIBLE = 0.1
#: A step's hazard is cut off here, so that its sums keep their digits in single precision.
_CERTAIN = 12.0
#: The tables of so many times are kept.
_KEPT_TIMES = 256


def running_hazards(grid: Grid, coefs: Floats, reporter: int, steps: Ints) -> Floats:
    """Each band's hazard summed over the ``steps`` before each, shaped (band, step + 1, set)."""
    logit = (grid.design(reporter, steps) @ coefs).astype(np.float32)
    hazards = np.minimum(hazard_of(logit), _CERTAIN)
    sums = hazards.reshape(len(grid.bands), len(steps), -1).cumsum(axis=1, dtype=float)
    return np.pad(sums, ((0, 0), (1, 0), (0, 0)))


def cumulative_hazard(running: Floats, bands: Ints, failed: Ints, by: Ints | int) -> Floats:
    """H(failed, by), shaped (failure, set). Both count steps from the first of ``running``."""
    edges = np.minimum(np.append(bands, running.shape[1]) + failed[:, None], np.c_[by] + 1)
    band = np.arange(len(bands))
    return np.asarray((running[band, edges[:, 1:]] - running[band, edges[:, :-1]]).sum(axis=1))


@dataclass(frozen=True, eq=False)
class FittedDelay(Reporting):
    """``coefs`` are shaped (coefficient, set). No report takes ``limit`` steps or more.

    ``reporters`` has that of each group, and last that of any other. Each had ``number`` reports.
    """

    grid: Grid
    reporters: Ints
    coefs: Floats
    number: Floats
    limit: int
    now: float
    unit_days: float
    _running: dict[int, Floats] = field(default_factory=dict, init=False, repr=False)
    _by_step: dict[int, Floats] = field(default_factory=dict, init=False, repr=False)

    @property
    def longest(self) -> float:
        return self.limit * self._step

    @property
    def n_sets(self) -> int:
        return int(self.coefs.shape[1])

    def reporter_of(self, group: Ints) -> Ints:
        return np.asarray(self.reporters[np.minimum(group, len(self.reporters) - 1)])

    def at(self, now: float | None) -> Self:
        return self if now is None or now == self.now else replace(self, now=now)

    def __getstate__(self) -> dict[str, object]:
        """A pickle leaves the tables out."""
        return vars(self) | {"_running": {}, "_by_step": {}}

    @property
    def _step(self) -> float:
        """The length of a step, in the unit of the ages."""
        return self.grid.step / self.unit_days

    def _position(self, times: Floats | float) -> Floats:
        """Times in steps. A failure is of the step that is its ceiling."""
        return np.round((self.now - self.grid.origin) / self.grid.step + times / self._step, 6)

    def _tabulated(self, steps: Ints) -> Ints:
        """Where steps are in :meth:`_running_of`."""
        folded = np.where(steps > _AHEAD, _AHEAD - (_AHEAD - steps) % (_AHEAD // 2), steps)
        return np.maximum(folded, 0 - self.limit) + 2 * self.limit

    def _running_of(self, reporter: int) -> Floats:
        if reporter not in self._running:
            steps = np.arange(-2 * self.limit, _AHEAD + self.limit + 1)
            sums = running_hazards(self.grid, self.coefs, reporter, steps)
            self._running[reporter] = sums.astype(np.float32)
        return self._running[reporter]

    def _reported_by(self, step: int) -> Floats:
        """G for the failures of 0 to ``limit`` steps before, shaped (reporter, delay, set)."""
        by = int(self._tabulated(np.array(step)))
        if (table := self._by_step.get(by)) is None:
            failed = by - np.arange(self.limit + 1)
            hazards = [
                cumulative_hazard(self._running_of(reporter), self.grid.bands, failed, by)
                for reporter in range(self.grid.n_reporters)
            ]
            table = -np.expm1(-np.array(hazards, dtype=float))
            table[:, -1] = 1.0
            if len(self._by_step) < _KEPT_TIMES:
                self._by_step[by] = table
        return table

    @cached_property
    def _mean_on_record(self) -> Floats:
        """A likelihood needs a probability that rises with the wait, as it all but does."""
        latest = int(np.floor(self._position(0.0)))
        return np.maximum.accumulate(self._reported_by(latest).mean(axis=2), axis=1)

    def on_record(self, waited: Floats, reporter: Ints, sets: Ints | None = None) -> Floats:
        latest = np.floor(self._position(0.0))
        delay = latest - np.ceil(self._position(-np.minimum(waited, 2 * self.longest)))
        column = np.clip(delay, 0, self.limit).astype(np.int64)
        if sets is None:
            return np.asarray((delay >= 0) * self._mean_on_record[reporter, column])
        return np.asarray((delay >= 0) * self._reported_by(int(latest))[reporter, column, sets])

    def reported_within(self, failed: Floats, reporter: Ints, days: Floats) -> Floats:
        """G(t, t + days) for past days t, averaged over the sets. ``days`` is (failure, delay)."""
        grid = self.grid
        opens, closes = (
            np.minimum(rounded((day - grid.origin) / grid.step), 0).astype(np.int64)
            for rounded, day in ((np.ceil, failed), (np.floor, failed[:, None] + days))
        )
        first = opens.min()
        closes = np.maximum(closes, opens[:, None])
        within = np.zeros(days.shape)
        for k in np.unique(reporter):
            rows = np.flatnonzero(reporter == k)
            running = running_hazards(grid, self.coefs, k, np.arange(first, 1))
            for column, by in enumerate(closes[rows].T):
                hazard = cumulative_hazard(running, grid.bands, opens[rows] - first, by - first)
                within[rows, column] = -np.expm1(-hazard).mean(axis=1)
        return within

    def shares(self, edges: Floats, time: float) -> Floats:
        latest = np.floor(self._position(time))
        table = self._reported_by(int(latest))
        # G is constant within a step, so its integral over the wait is piecewise linear.
        waited = np.maximum((latest - self._position(0.0)) - edges / self._step, 0.0)
        whole = np.minimum(waited, self.limit).astype(np.int64)
        unreported = 1 - table
        before = unreported.cumsum(axis=1) - unreported
        integral = before[:, whole] + (waited - whole)[:, None] * unreported[:, whole]
        on_record = np.diff(integral - waited[:, None], axis=1)
        return np.clip(on_record / (np.diff(edges) / self._step)[:, None], 0.0, 1.0)

    def report_times(
        self, times: Floats, reporter: Ints, sets: Ints, rng: np.random.Generator
    ) -> Floats:
        failed = np.ceil(self._position(times)).astype(np.int64)
        waited = np.clip(np.floor(self._position(0.0)) + 1 - failed, 0, self.limit).astype(np.int64)
        hazard = rng.exponential(size=len(times))
        delay = np.zeros_like(failed)
        for k in np.unique(reporter):
            rows = np.flatnonzero(reporter == k)
            start = self._tabulated(failed[rows])
            delay[rows] = self._invert(k, start, waited[rows], sets[rows], hazard[rows])
        reports = (failed + delay - self._position(0.0)) * self._step
        # A report on a horizon's own day is in by then, whatever the rounding.
        return np.maximum(reports - 1e-5 * self._step, np.maximum(times, 0.0))

    def _invert(
        self, reporter: int, failed: Ints, waited: Ints, sets: Ints, hazard: Floats
    ) -> Ints:
        """The delay at which the hazard since ``waited`` passes a value: by band, then halving."""
        running, bands = self._running_of(reporter), self.grid.bands
        edges = np.clip(np.append(bands, self.limit), waited[:, None], self.limit) + failed[:, None]
        band, row = np.arange(len(bands)), np.arange(len(failed))
        at_start = running[band, edges[:, :-1], sets[:, None]]
        gained = running[band, edges[:, 1:], sets[:, None]] - at_start
        reached = gained.cumsum(axis=1)
        band = np.minimum((reached < hazard[:, None]).sum(axis=1), len(bands) - 1)
        target = hazard + (at_start + gained - reached)[row, band]
        low, high = edges[row, band], edges[row, band + 1]
        while (searching := low < high).any():
            middle = (low + high) // 2
            passed = running[band, middle + 1, sets] >= target
            high = np.where(searching & passed, middle, high)
            low = np.where(searching & ~passed, middle + 1, low)
        return np.asarray(low - failed)

    def _cdf_from_now(self) -> Floats:
        """That of the delay of a failure today, averaged over a month of days and over the sets."""
        delay = np.arange(self.limit + 1)
        cdf = np.zeros((self.grid.n_reporters, len(delay)))
        starts = self._tabulated(np.arange(-min(27, self.limit), 1))
        for reporter, row in enumerate(cdf):
            running = self._running_of(reporter)[..., ::4]
            for start in starts:
                hazard = cumulative_hazard(
                    running, self.grid.bands, start + 0 * delay, start + delay
                )
                row -= np.expm1(-hazard).mean(axis=1) / len(starts)
        return cdf

    def trimmed(self) -> Self:
        """The same with a ``limit`` that leaves out a negligible tail, and no more."""
        unreported = self.number @ (1 - np.minimum(self._mean_on_record, self._cdf_from_now()))
        return replace(self, limit=max(1, int((unreported[:-1] > _NEGLIGIBLE).sum())))

    def distribution(self) -> EstimatedDelay:
        """The delay of a recent failure, over all the groups."""
        cdf = self.number @ self._cdf_from_now() / self.number.sum()
        cdf[-1] = 1.0
        at_median = self.number @ self._reported_by(0)[:, np.searchsorted(cdf, 0.5)]
        error = float(np.log(at_median + 1e-300).std())
        return EstimatedDelay(self._step * np.arange(len(cdf)), np.maximum.accumulate(cdf), error)
