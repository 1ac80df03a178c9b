"""One call for a forecast: the fleet split into cells, the horizons, and the table that results."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from skrel import _arguments as check
from skrel._inputs import Horizon, Labels
from skrel._typing import Floats, Ints
from skrel._warn import warn
from skrel.data._batches import batch_labels, column_of_units
from skrel.data._columns import Layout
from skrel.data._labels import as_labels, read_cells, respellings
from skrel.data._limits import check_limit
from skrel.data._time import Clock, Horizons, read_horizons
from skrel.forecast._counts import METHODS, Counter
from skrel.forecast._distribution import CountDistribution
from skrel.forecast._fleet import Fleet
from skrel.forecast._grid import COUNTS, OUTSTANDING, Grid
from skrel.forecast._outlook import Outlook
from skrel.forecast._pool import Pool
from skrel.forecast._pooled_futures import PooledSimulator
from skrel.forecast._pricing import Pricing
from skrel.forecast._reader import Rows
from skrel.forecast._simulator import Simulator
from skrel.forecast._threshold import time_to_count
from skrel.lifetime._hazard_model import HazardModel

_RESULT_COLUMNS = ("horizon", "at_risk", "mean", "lower", "median", "upper")


@dataclass(frozen=True)
class Request:
    """``fleet`` has one cohort for each unit of ``rows``. ``modes`` are any that the model has.

    Those of a ``pool`` are one cause in the outlook's life.
    """

    rows: Rows
    layout: Layout
    fleet: Fleet
    outlook: Outlook
    seed: int
    n_threads: int
    modes: pd.Index | None = None
    pool: Pool | None = None
    by: tuple[Hashable, ...] = ()

    def split_by(self, by: Labels) -> "Request":
        """The same forecast for each value of some columns."""
        if clash := [label for label in as_labels(by) if label in _RESULT_COLUMNS]:
            raise ValueError(f"by={clash} is also a column of the result. Copy it to another name.")
        return replace(self, by=tuple(as_labels(by)))

    @property
    def mode_label(self) -> Hashable | None:
        """The entry of ``by`` that stands for the failure mode, if there is one."""
        if self.modes is None:
            return None
        names = [self.modes.name, *["mode"] * ("mode" not in self.rows.frame.columns)]
        return next((label for label in self.by if label in names), None)

    @property
    def n_parts(self) -> int:
        """The modes that each cell is split into."""
        return 1 if self.mode_label is None or self.modes is None else len(self.modes)

    @cached_property
    def unit_cells(self) -> tuple[Ints, pd.DataFrame]:
        """Each unit's cell, and the cells' labels, without the mode."""
        frame, table = self.rows.frame, self.rows.table
        by = [label for label in self.by if label != self.mode_label]
        columns = {label: column_of_units(frame, table, self.layout, label) for label in by}
        # Dates go by the month, unless they name the model's groups.
        group = self.layout.label("group")
        keys = pd.DataFrame(
            {k: (c if k == group else batch_labels(c)).array for k, c in columns.items()}
        )
        return read_cells(keys, by, table.row[table.last])

    @cached_property
    def n_cells(self) -> int:
        """The cells that have units to forecast."""
        return max(1, len(np.unique(self.unit_cells[0][self.fleet.count > 0])))

    def with_modes(self, labels: pd.DataFrame) -> pd.DataFrame:
        """The cells' labels, each as often as there are parts."""
        if self.mode_label is None or self.modes is None:
            return labels
        crossed = labels.merge(self.modes.to_frame(index=False, name=self.mode_label), how="cross")
        return crossed[list(dict.fromkeys(self.by))]

    def cells(self) -> tuple[pd.DataFrame, Iterator[Fleet]]:
        """The labels of the cells and their parts, and the units in service in each cell."""
        cell, labels = self.unit_cells
        active = np.flatnonzero(self.fleet.count > 0)
        for name, values in labels.items():
            if (
                values.notna().any()
                and len(active)
                and values.isna().to_numpy()[cell[active]].all()
            ):
                raise ValueError(
                    f"by={name!r} is empty for every unit in service. A failure mode is not known "
                    "before the failure: to forecast by mode, use skrel.CompetingRisks."
                )
            for message in (
                respellings(name, values.dropna().unique()) if len(values) < 10**4 else ()
            ):
                warn(message)
        active = active[np.argsort(cell[active], kind="stable")]
        ends = np.bincount(cell[active], minlength=len(labels)).cumsum()
        return self.with_modes(labels), (
            self.fleet.take(part) for part in np.split(active, ends)[:-1]
        )

    @property
    def life(self) -> HazardModel:
        """The fitted model."""
        return self.outlook.life

    def counted(self, count: object) -> str:
        """Check the argument ``count``."""
        if (
            check.choice("count", count, COUNTS) != "failures"
            and self.outlook.observation.delay is None
        ):
            raise ValueError(f"count={count!r} needs a model with reporting_delay=.")
        return str(count)

    @property
    def repeats(self) -> bool:
        """Whether a unit can fail more than once."""
        return bool(self.outlook.processes)

    def _simulator(
        self, times: Floats, count: str, renew: bool, *, priced: bool = False
    ) -> Simulator:
        """Every failure of a repaired unit counts, whether or not it is put right by a new one."""
        grid = Grid(times, False, count, self.outlook.observation)
        renew = check.flag("replace", renew) and not self.repeats
        simulator = Simulator(self.outlook, grid, self.seed, self.n_threads, self.n_cells, renew)
        fixes_pooled = any(fix.cause is None for fix in self.fleet.context.fixes)
        if self.pool is None or not (priced or fixes_pooled or self.n_parts > 1):
            return simulator
        return PooledSimulator.around(simulator, self.pool)

    def simulator(
        self,
        times: Floats,
        count: str = "failures",
        *,
        renew: bool = False,
        pricing: Pricing | None = None,
        size: int | None = None,
    ) -> Simulator:
        """What turns a cell's fleet into futures between successive ``times``."""
        if self.counted(count) == "backlog":
            raise ValueError(
                "count='backlog' is a level, and not claims that add up or have a cost. Use "
                "predict_interval for it, and predict_reserve for its cost."
            )
        size = None if size is None else check.whole_number("num_simulations", size, 1)
        simulator = self._simulator(times, count, renew, priced=pricing is not None)
        return replace(simulator, pricing=pricing, size=size)

    def reserve_simulator(self, times: Floats, pricing: Pricing, size: int | None) -> Simulator:
        """The same, with the claims that are still unreported in the first period."""
        simulator = self.simulator(times, pricing=pricing, size=size)
        return replace(simulator, grid=replace(simulator.grid, count=OUTSTANDING))

    def counter(
        self,
        windows: "Windows",
        method: str = "exact",
        count: str = "failures",
        *,
        renew: bool = False,
    ) -> Counter:
        """What turns a cell's fleet into its count distributions."""
        simulator = self._simulator(windows.times, self.counted(count), renew)
        if check.choice("method", method, METHODS) == "poisson" and (renew or self.repeats):
            raise ValueError(
                "The count of units that are replaced or repaired is simulated: leave method at "
                "its default."
            )
        return Counter(simulator, windows.cumulative, self.n_parts, method)

    def with_life(self, life: HazardModel) -> "Request":
        """The same forecast by another life, which has no frailty and no rates of use."""
        processes = tuple(
            process._replace(life=life, renews=False, follow_ups=None, variance=None)
            for process in self.outlook.processes[:1]
        )
        outlook = replace(self.outlook, life=life, processes=processes, rates=None)
        return replace(self, outlook=outlook, pool=None)

    def times_to_counts(
        self, counts: list[int], levels: list[float], count: str, scale: float
    ) -> pd.DataFrame:
        """For each cell and count, quantiles of the time at which it is reached."""
        simulator = self._simulator(np.array([scale]), self.counted(count), renew=False)
        counter = Counter(simulator, True, self.n_parts)
        labels, fleets = self.cells()
        keys = _keys(labels, pd.Index(counts), "k")
        times = [
            time_to_count(counter, fleet, k, levels, scale, part)
            for fleet in fleets
            for part in range(self.n_parts)
            for k in counts
        ]
        return pd.concat(
            [keys, pd.DataFrame(np.reshape(times, (-1, 3)), columns=_RESULT_COLUMNS[3:])], axis=1
        )

    def per_row(self, values: Floats, *, last_only: bool) -> Floats:
        """Give each unit's value to all its rows and NaN to the rest, or to its last and 0."""
        table = self.rows.table
        check_limit("values in a result", len(self.rows.frame) * values[:1].size)
        result = np.full((len(self.rows.frame), *values.shape[1:]), 0.0 if last_only else np.nan)
        chosen = table.last if last_only else np.ones(len(table), dtype=bool)
        result[table.row[chosen]] = values[self.rows.unit_of_row[chosen]]
        return result


@dataclass(frozen=True)
class Windows:
    """The horizons as given, their distinct times in order, and where each is among those."""

    horizons: Horizons
    times: Floats
    position: Ints
    cumulative: bool

    @staticmethod
    def read(horizon: Horizon, clock: Clock, cumulative: bool = True) -> "Windows":
        """Read the horizons."""
        horizons = read_horizons(horizon, clock)
        if not check.flag("cumulative", cumulative) and (np.diff(horizons.times) <= 0).any():
            raise ValueError(
                "cumulative=False counts between successive horizons, so they must increase. "
                "Sort them, and remove repeats."
            )
        # A month that does not follow on from the horizon before still holds only its own failures.
        periods = [] if cumulative else [p for p in horizons.labels if isinstance(p, pd.Period)]
        starts = [clock.elapsed(period - 1, "horizon") for period in periods]
        times = np.unique([*horizons.times, *(start for start in starts if start > 0)])
        return Windows(horizons, times, np.searchsorted(times, horizons.times), bool(cumulative))

    @property
    def starts(self) -> Floats:
        """Where each window begins."""
        return np.zeros(len(self.times)) if self.cumulative else np.append(0.0, self.times[:-1])

    def keys(self, labels: pd.DataFrame) -> pd.DataFrame:
        """The horizon and the cell of each row of a result."""
        return _keys(labels, self.horizons.labels, "horizon")

    def rows(self, n_parts: int) -> Ints:
        """Where each of a cell's rows is among its results, which are by part and distinct time."""
        return np.add.outer(len(self.times) * np.arange(n_parts), self.position).ravel()

    def table(self, request: Request, summarize: Callable[[Fleet], Floats]) -> pd.DataFrame:
        """A forecast. ``summarize`` gives a cell's mean, lower, median and upper for each time."""
        labels, fleets = request.cells()
        keys, size = self.keys(labels), request.n_parts
        parts = [
            np.column_stack(
                [np.tile(fleet.at_risk(self.starts, self.times), size), summarize(fleet)]
            )[self.rows(size)]
            for fleet in fleets
        ]
        values = pd.DataFrame(np.vstack([np.zeros((0, 5)), *parts]), columns=_RESULT_COLUMNS[1:])
        return pd.concat([keys, values.astype({"at_risk": np.int64})], axis=1)


def _keys(labels: pd.DataFrame, values: pd.Index, name: str) -> pd.DataFrame:
    check_limit("forecast rows (horizons x groups)", len(values) * len(labels))
    keys = labels.iloc[np.repeat(np.arange(len(labels)), len(values))].reset_index(drop=True)
    keys.insert(0, name, values[np.tile(np.arange(len(values)), len(labels))])
    return keys


def sample_summary(mean: Floats, samples: Floats, levels: list[float]) -> Floats:
    """The mean and the bounds of simulated totals, shaped (window, simulation)."""
    bounds = np.quantile(samples, levels, axis=1, method="inverted_cdf").T
    bounds[:, np.equal(levels, 0)], bounds[:, np.equal(levels, 1)] = 0.0, np.inf
    return np.column_stack([mean, bounds])


def count_summary(distributions: list[CountDistribution], levels: list[float]) -> Floats:
    """The mean and the bounds of each distribution."""
    return np.array([[count.mean(), *count.ppf(levels)] for count in distributions])


def with_whole_bounds(table: pd.DataFrame) -> pd.DataFrame:
    """Store the bounds of counts as integers, but for an upper bound that is infinite."""
    finite = [name for name in ("lower", "median", "upper") if np.isfinite(table[name]).all()]
    return table.astype(dict.fromkeys(finite, np.int64))
