"""One call for a forecast: the fleet split into cells, the horizons, and the table that results."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from skrel import _arguments as check
from skrel._inputs import Horizon, Labels
from skrel._typing import Floats, Ints
from skrel._warn import warn
from skrel.data._labels import as_labels, read_cells, respellings
from skrel.data._limits import check_limit
from skrel.data._time import Clock, Horizons, read_horizons
from skrel.forecast._chances import Chances
from skrel.forecast._competing import COUNTS, CompetingChances
from skrel.forecast._counts import METHODS, Counter, from_samples
from skrel.forecast._distribution import CountDistribution
from skrel.forecast._events import Simulator, Value
from skrel.forecast._fleet import Fleet
from skrel.forecast._outlook import Outlook
from skrel.forecast._reader import Rows
from skrel.forecast._threshold import time_to_count
from skrel.forecast._units import summarize
from skrel.lifetime._life import Life

_RESULT_COLUMNS = ("horizon", "at_risk", "mean", "lower", "median", "upper")


@dataclass(frozen=True)
class Request:
    """``fleet`` has one cohort for each unit of ``rows``. ``modes`` are any that the life has."""

    rows: Rows
    fleet: Fleet
    outlook: Outlook
    seed: int
    n_threads: int
    modes: pd.Index | None = None
    by: tuple[Hashable, ...] = ()

    #: Whether a unit can fail more than once.
    repeats: ClassVar[bool] = False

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
        by = [label for label in self.by if label != self.mode_label]
        return read_cells(self.rows.frame, by, self.rows.table.row[self.rows.table.last])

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
    def life(self) -> Life:
        """The fitted model."""
        return self.outlook.life

    def counted(self, count: object) -> str:
        """Check the argument ``count``."""
        if (
            check.choice("count", count, COUNTS) != "failures"
            and self.outlook.censoring.delay is None
        ):
            raise ValueError(f"count={count!r} needs a model with reporting_delay=.")
        return str(count)

    def chances(
        self,
        times: Floats,
        cumulative: bool = True,
        count: str = "failures",
        *,
        competing: bool = False,
    ) -> Chances:
        """Each unit's chance of being counted. ``competing`` ones can be split by mode later."""
        split = self.mode_label is not None
        if count == "failures" and self.outlook.plain and not (split or competing):
            return Chances(self.life, times, cumulative)
        return CompetingChances(
            self.life, times, cumulative, outlook=self.outlook, count=count, split=split
        )

    def counter(
        self, windows: "Windows", method: str = "exact", count: str = "failures"
    ) -> Counter:
        """What turns a cell's fleet into its count distributions."""
        competing = method == "simulation" and self.modes is not None
        chances = self.chances(
            windows.times, windows.cumulative, self.counted(count), competing=competing
        )
        method = check.choice("method", method, METHODS)
        return Counter(chances, method, self.seed, self.n_threads, self.n_cells)

    def simulator(
        self,
        windows: "Windows",
        count: str,
        *,
        renew: bool,
        value: Value | None = None,
        size: int | None = None,
    ) -> Callable[[Fleet], Floats]:
        """What turns a cell's fleet into simulated totals, shaped (window, simulation)."""
        if self.counted(count) == "backlog":
            raise ValueError("count='backlog' is defined for counts without replacement only.")
        size = None if size is None else check.whole_number("num_simulations", size, 1)
        if renew and self.fleet.usage_limit.any():
            raise ValueError(
                "Replacement is not defined with usage limits: a new part would inherit a usage "
                "that nobody knows. Pass replace=False to count first claims."
            )
        return lambda fleet: self.totals(
            self.simulate(fleet, windows.times, count, renew=renew, value=value, size=size),
            windows.cumulative,
        )

    def simulate(
        self,
        fleet: Fleet,
        times: Floats,
        count: str = "failures",
        *,
        renew: bool = False,
        value: Value | None = None,
        size: int | None = None,
    ) -> Floats:
        """Totals between successive times, shaped (mode, period, simulation)."""
        settings = renew, count == "reports", size, self.seed, self.n_threads
        return Simulator(self.outlook, times, value, *settings)(fleet)

    def totals(self, values: Floats, cumulative: bool) -> Floats:
        """From (mode, period, simulation) to the rows of a cell's forecast."""
        values = values.reshape(self.n_parts, -1, *values.shape[1:]).sum(axis=1)
        return np.vstack(values.cumsum(axis=1) if cumulative else values)

    def counts(
        self, windows: "Windows", method: str, count: str, renew: bool
    ) -> Callable[[Fleet], list[CountDistribution]]:
        """:meth:`counter`, or with replacement its simulated counterpart."""
        counter = self.counter(windows, method, count)
        if not check.flag("replace", renew):
            return counter
        if method == "poisson":
            raise ValueError(
                "With replace=True the count is simulated: leave method at its default."
            )
        simulate = self.simulator(windows, count, renew=True)
        return lambda f: from_samples(
            simulate(f), np.where(counter.chances.countable(f), np.inf, 0)
        )

    def time_to_count(
        self, fleet: Fleet, k: int, levels: list[float], count: str, scale: float, part: int
    ) -> Floats:
        """Quantiles of the time at which one part of a cell's count reaches ``k``."""

        def counter_at(times: Floats) -> Counter:
            return Counter(
                self.chances(times, count=count), "exact", self.seed, self.n_threads, self.n_cells
            )

        return time_to_count(counter_at, fleet, k, levels, scale, part)

    def unit_chances(self, fleet: Fleet, times: Floats, levels: list[float], draws: Ints) -> Floats:
        """Shaped (unit, time, figure): the chance of failing, its quantiles, and the mean count."""
        cohorts, inverse = fleet.merged()
        chances = self.chances(times).suited_to(cohorts) if len(cohorts) else self.chances(times)
        shape = len(cohorts), len(times)
        values = summarize(
            lambda units: chances.of(cohorts.take(units)),
            shape,
            draws,
            levels,
            self.n_threads,
        )
        return np.concatenate([values, values[..., :1]], axis=-1)[inverse]

    @property
    def exact_means(self) -> bool:
        """Whether a count's mean is worked out, and not simulated."""
        return True

    def with_life(self, life: Life) -> "Request":
        """The same forecast by another life."""
        return replace(self, outlook=replace(self.outlook, life=life))

    def times_to_counts(
        self, counts: list[int], levels: list[float], count: str, scale: float
    ) -> pd.DataFrame:
        """For each cell and count, quantiles of the time at which it is reached."""

        self.counted(count)
        labels, fleets = self.cells()
        keys = _keys(labels, pd.Index(counts), "k")
        times = [
            self.time_to_count(fleet, k, levels, count, scale, part)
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


def sample_summary(samples: Floats, levels: list[float]) -> Floats:
    """The mean and the bounds of simulated totals, shaped (window, simulation)."""
    bounds = np.quantile(samples, levels, axis=1, method="inverted_cdf").T
    bounds[:, np.equal(levels, 0)], bounds[:, np.equal(levels, 1)] = 0.0, np.inf
    return np.column_stack([samples.mean(axis=1), bounds])


def count_summary(distributions: list[CountDistribution], levels: list[float]) -> Floats:
    """The mean and the bounds of each distribution."""
    return np.array([[count.mean(), *count.ppf(levels)] for count in distributions])


def with_whole_bounds(table: pd.DataFrame) -> pd.DataFrame:
    """Store the bounds of counts as integers, but for an upper bound that is infinite."""
    finite = [name for name in ("lower", "median", "upper") if np.isfinite(table[name]).all()]
    return table.astype(dict.fromkeys(finite, np.int64))
