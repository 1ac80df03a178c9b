"""A standard table, with ages in days, laid out as the arrays that plain_model.py reads."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from scipy.stats.distributions import rv_frozen

YEAR = 365.25
#: The rates that a unit without a reading may have: so many, out to 4 deviations of the readings.
RATE_NODES = 20
#: Drift's spline of age has ten steps up to the oldest age, each cut into this many bands.
BANDS_A_STEP = 2


class Fleet(NamedTuple):
    """Rows of cells. A row is a unit at one rate of use, and its cells follow on from age 0."""

    count: np.ndarray  #: (unit,) how many units have this very record
    unit: np.ndarray  #: (row,)
    group: np.ndarray  #: (row,)
    length: np.ndarray  #: (row, cell) the age gained; 0 after the row has ended
    watched: np.ndarray  #: (row, cell) whether the unit had entered the records
    recorded: np.ndarray  #: (row, cell) the probability that a failure there is on record by now
    x: np.ndarray  #: (row, cell, covariate)
    month: np.ndarray  #: (row, cell)
    failures: tuple[np.ndarray, ...]  #: each one's mode, its row, and the cell that it ends
    log_rate: np.ndarray | None = None  #: (row,)
    rate_step: np.ndarray | None = None  #: (row,) the span of log rates it stands for; 1 if read
    period: np.ndarray | None = None  #: (row, cell)
    band: np.ndarray | None = None  #: (row, cell) of age
    cohort: np.ndarray | None = None  #: (row, 1)
    spline: np.ndarray | None = None  #: (coefficient, band)
    covariance_roots: dict[str, np.ndarray] | None = None  #: of drift's terms, at a deviation of 1


class Observation(NamedTuple):
    """The distributions of the reporting delay and of the age at hidden retirement."""

    delay: rv_frozen | None = None
    retirement: rv_frozen | None = None

    def probability(self, ages: np.ndarray, entry: np.ndarray, now: np.ndarray) -> np.ndarray:
        """P(reported by now) P(not retired | not retired at entry), for ages (row, cell)."""
        probability = np.ones_like(ages)
        if self.delay is not None:
            probability *= self.delay.cdf(now[:, None] - ages)
        if self.retirement is not None:
            probability *= self.retirement.sf(ages) / self.retirement.sf(entry)[:, None]
        return probability


class DriftGrid(NamedTuple):
    """Equal periods that end now, the days ago that part the cohorts, and the oldest age."""

    period: float
    n_periods: int
    cohort_edges: np.ndarray
    oldest: float
    share: np.ndarray  #: each period's share of the failures, under which walk and trend average 0

    @property
    def age_edges(self) -> np.ndarray:
        """Even in age while units are young, and then even in log age."""
        return 0.05 * self.oldest * (21 ** np.linspace(0, 1, 10 * BANDS_A_STEP + 1)[1:-1] - 1)

    def spline(self) -> np.ndarray:
        """Quadratic B-splines at the middle of each band."""
        middles = (np.arange(10 * BANDS_A_STEP) + 0.5) / BANDS_A_STEP
        return BSpline.design_matrix(middles, np.arange(-2.0, 13.0), 2).toarray().T

    def covariance_roots(self) -> dict[str, np.ndarray]:
        """For each term, the matrix that turns independent innovations into its coefficients."""

        def apart(points: np.ndarray) -> np.ndarray:
            return np.abs(points[:, None] - points)

        size, fine = self.n_periods, 20
        half_life = max(size / 13, 1.5)
        autoregression = 0.5 ** (apart(np.arange(size * fine) / fine) / half_life)
        period_means = autoregression.reshape(size, fine, size, fine).mean(axis=(1, 3))
        centring = np.eye(size) - self.share
        steps = apart(np.arange(12)) / 2.5
        return {
            "shock": np.eye(size),
            "lasting": np.linalg.cholesky(period_means),
            "walk": centring @ np.tri(size, size - 1, -1) * np.sqrt(self.period / YEAR),
            "trend": centring @ np.arange(size)[:, None] * self.period / YEAR,
            "age": np.linalg.cholesky((1 + steps) * np.exp(-steps)),
            "cohort": np.linalg.cholesky(0.5 ** apart(np.arange(len(self.cohort_edges) + 1))),
        }


def _distinct_units(table: pd.DataFrame) -> Iterator[tuple[np.recarray, float]]:
    """Each distinct record as its episodes, and the number of units that have it."""
    records = table.sort_values(["unit", "entry"], kind="stable")
    starts = np.flatnonzero(~records["unit"].duplicated())
    episodes = records.drop(columns="unit").to_records(index=False)
    keys = pd.util.hash_pandas_object(records.drop(columns="unit"), index=False).to_numpy()
    _, first, copies = np.unique(
        np.add.reduceat(keys, starts), return_index=True, return_counts=True
    )
    stops = np.append(starts[1:], len(records))
    for position, number in sorted(zip(first, copies, strict=True)):
        yield episodes[starts[position] : stops[position]], float(number)


def _rates(episodes: np.recarray, nodes: np.ndarray | None) -> list[tuple[float, float]]:
    """The log rates that a unit may have, and the span that each stands for."""
    if nodes is None:
        return [(-np.inf, 1.0)]
    read = episodes[episodes["usage"] > 0]
    if len(read):
        return [(np.log(read["usage"][-1] / read["duration"][-1]), 1.0)]
    return [(node, nodes[1] - nodes[0]) for node in nodes]


def rate_nodes(table: pd.DataFrame) -> np.ndarray | None:
    """Evenly spaced log rates, or None for a table without usage limits."""
    if "usage_limit" not in table:
        return None
    readings = np.log(table["usage"] / table["duration"]).dropna()
    return readings.mean() + readings.std() * np.linspace(-4, 4, RATE_NODES)


def lay_out(
    table: pd.DataFrame,
    now: pd.Timestamp,
    *,
    days_ago: Sequence[float] = (),
    covariates: Sequence[str] = (),
    seasonal: bool = False,
    observation: Observation = Observation(),  # noqa: B008
    log_rates: np.ndarray | None = None,
    drift: DriftGrid | None = None,
) -> Fleet:
    """Cut every life at its episodes, at any months and drift's edges, and at ``days_ago``.

    The table needs ``unit``, ``entry``, ``duration``, ``event`` and ``entry_date``. Any ``group``
    and ``mode`` are numbers from 0. Rows end where cover does, by age or by usage.
    """
    table = table.assign(age_now=(now - table["entry_date"]) / pd.Timedelta("1D") + table["entry"])
    table = table.assign(age_now=table["age_now"].round(6)).drop(columns="entry_date")
    table = table.assign(**{name: 0 for name in ("group", "mode") if name not in table})
    months = pd.date_range(end=now, periods=int(table["age_now"].max() / 28) + 2, freq="MS")
    months_ago = ((now - months) / pd.Timedelta("1D")).to_numpy()
    period_edges = np.zeros(0) if drift is None else drift.period * np.arange(1, drift.n_periods)
    calendar = np.concatenate([months_ago if seasonal else [], period_edges, days_ago])
    bands = np.zeros(0) if drift is None else drift.age_edges

    counts, rows, failures = [], [], []
    for episodes, count in _distinct_units(table):
        age_now, failed = episodes["age_now"][0], episodes[episodes["event"] == 1]
        for log_rate, step in _rates(episodes, log_rates):
            end = episodes["duration"][-1]
            if log_rates is not None:
                end = min(end, episodes["usage_limit"][0] / np.exp(log_rate))
            cuts = np.concatenate([age_now - calendar, bands, episodes["entry"], [end]])
            ends = np.unique(cuts[(cuts > 0) & (cuts <= end)])
            episode = np.searchsorted(episodes["duration"], ends)
            cells = np.searchsorted(ends, failed["duration"])
            failures += [(m, len(rows), c) for m, c in zip(failed["mode"], cells, strict=True)]
            rows.append(
                {"unit": len(counts), "ends": ends, "log_rate": log_rate, "rate_step": step}
                | {name: episodes[name][0] for name in ("group", "entry", "age_now")}
                | {name: episodes[name][episode].astype(float) for name in covariates}
            )
        counts.append(count)

    width = max(len(row["ends"]) for row in rows)

    def by_row(name: str) -> np.ndarray:
        return np.array([row[name] for row in rows])

    def by_cell(name: str) -> np.ndarray:
        return np.array(
            [row[name][np.minimum(np.arange(width), len(row[name]) - 1)] for row in rows]
        )

    length = np.diff(by_cell("ends"), prepend=0.0)
    middle = by_cell("ends") - length / 2
    ago = by_row("age_now")[:, None] - middle
    # The probability of a record is averaged over each cell, by Gauss's two-point rule.
    recorded = [
        observation.probability(middle + side * length, by_row("entry"), by_row("age_now"))
        for side in (-(12**-0.5), 12**-0.5)
    ]
    fleet = Fleet(
        count=np.array(counts),
        unit=by_row("unit"),
        group=by_row("group"),
        length=length,
        watched=middle > by_row("entry")[:, None],
        recorded=np.mean(recorded, axis=0),
        x=np.moveaxis(np.reshape([by_cell(name) for name in covariates], (-1, *ago.shape)), 0, -1),
        month=months.month.to_numpy()[np.searchsorted(-months_ago, -ago, side="right") - 1] - 1,
        failures=tuple(np.array(failures, dtype=int).reshape(-1, 3).T),
    )
    if log_rates is not None:
        fleet = fleet._replace(log_rate=by_row("log_rate"), rate_step=by_row("rate_step"))
    if drift is None:
        return fleet
    return fleet._replace(
        period=drift.n_periods - 1 - np.searchsorted(period_edges, ago),
        band=np.searchsorted(bands, middle),
        cohort=np.searchsorted(drift.cohort_edges, by_row("age_now"))[:, None],
        spline=drift.spline(),
        covariance_roots=drift.covariance_roots(),
    )
