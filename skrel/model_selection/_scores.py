"""Forecasts beside their outcomes, and how well they did."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skrel import _arguments as check
from skrel._typing import Floats, Ints
from skrel.forecast._distribution import CountDistribution
from skrel.forecast._request import Request, Windows, with_whole_bounds
from skrel.model_selection._follow_up import Outcomes

_COLUMNS = [
    "at_risk",
    "mean",
    "lower",
    "median",
    "upper",
    "observed",
    "log_score",
    "covered_50",
    "score",
]
_AT_RISK = _COLUMNS.index("at_risk")
#: The median and the 50%, 80% and 95% intervals, at which the weighted interval score is taken.
_SCORED = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])


@dataclass(frozen=True)
class Backtest:
    """The result of :func:`backtest` or :func:`rolling_backtest`.

    Attributes
    ----------
    periods : pandas.DataFrame
        For each period and cell, the columns of ``predict_interval`` and ``observed``,
        ``covered``, ``interval_score`` (lower is better), ``log_score`` (higher is better),
        ``covered_50`` (by the central 50% interval) and ``score``: the weighted interval score of
        log(1 + count), about the typical relative error, so lower is better.
    totals : pandas.DataFrame
        The same for each cell's count from the freeze to the last horizon.
        ``at_risk`` is that of the largest period.
    baseline : Backtest or None
        The same for the recent rate, if it was asked for.
    level : float
        The level of the intervals.
    ranking : pandas.DataFrame or None
        With signals, for each ``horizon``: the ``units``, and how many were ``expected`` and
        ``observed`` to fail by then, or in that period if the risk set is updated. ``skill`` is the
        share of log loss saved over one probability for all units, known with hindsight, and
        ``top_share`` the share of the failures on the 1% of units ranked riskiest.
    calibration : pandas.DataFrame or None
        The same three counts, in bins of the probability that begin at ``from``.
    """

    periods: pd.DataFrame
    totals: pd.DataFrame
    baseline: "Backtest | None" = None
    level: float = 0.95
    ranking: pd.DataFrame | None = None
    calibration: pd.DataFrame | None = None

    def summary(self) -> pd.Series:
        """Totals, coverage and mean scores over the periods in which any unit was at risk."""
        rows = self.periods[self.periods["at_risk"] > 0]
        return pd.Series(
            {
                "periods": len(rows),
                "expected": rows["mean"].sum(),
                "observed": rows["observed"].sum(),
                "coverage": rows["covered"].mean(),
                "interval_score": rows["interval_score"].mean(),
                "log_score": rows["log_score"].mean(),
            }
        )

    def by_horizon(self) -> pd.DataFrame:
        """``coverage``, ``coverage_50`` and the mean ``score`` of the model and of any baseline.

        There is a row for each ``forecaster`` and ``horizon``, over its number of ``forecasts``.
        """
        results = {"model": self} | ({"recent rate": self.baseline} if self.baseline else {})
        rows = pd.concat([r.periods.assign(forecaster=name) for name, r in results.items()])
        cells = rows[rows["at_risk"] > 0].groupby(["forecaster", "horizon"], sort=False)
        return cells.agg(
            forecasts=("score", "size"),
            coverage=("covered", "mean"),
            coverage_50=("covered_50", "mean"),
            score=("score", "mean"),
        ).reset_index()


@dataclass(frozen=True)
class Trial:
    """What happened in some windows of time, and how forecasts of it are to be judged.

    ``failures`` says how many units each of the ``outcomes`` stands for, shaped (outcome, mode).
    If the risk set is updated, ``period`` is the one period in which each cohort is at risk.
    """

    windows: Windows
    outcomes: Outcomes
    failures: Floats
    period: Ints | None
    level: float
    method: str
    count: str

    def judge(self, request: Request) -> Backtest:
        """Forecast each cell's periods and total, and score them."""
        cell, labels = request.unit_cells
        times = self.windows.times
        periods, totals = [], []
        for index in range(len(labels)):
            cohorts = np.flatnonzero((cell == index) & (request.fleet.count > 0))
            if self.period is None:
                figures = self._figures(request, cohorts, times)
            else:
                each_period = [
                    self._figures(request, cohorts[self.period[cohorts] == k], times[k : k + 1])
                    for k in range(len(times))
                ]
                figures = np.hstack(each_period)
            if self.windows.cumulative:
                total = figures[:, -1:].copy()
            else:
                total = self._figures(request, cohorts, times[-1:])
            figures = figures[:, self.windows.position]
            total[..., _AT_RISK] = figures[..., _AT_RISK].max()
            periods.append(figures)
            totals.append(total)
        keys = self.windows.keys(request.with_modes(labels))
        n_horizons = len(self.windows.position)
        last_keys = keys.iloc[n_horizons - 1 :: n_horizons].reset_index(drop=True)
        return Backtest(
            self._table(keys, periods), self._table(last_keys, totals), None, self.level
        )

    def _figures(self, request: Request, cohorts: Ints, times: Floats) -> Floats:
        """The ``_COLUMNS`` for some cohorts, shaped (mode, window, column)."""
        windows = replace(self.windows, times=times)
        fleet = request.fleet.take(cohorts)
        counter = request.counter(windows, self.method, self.count)
        among = np.isin(self.outcomes.cohort, cohorts)
        time = self.outcomes.time[among]
        within = (time > windows.starts[:, None]) & (time <= times[:, None])
        observed = (within @ self.failures[among]).T.ravel().astype(int)
        at_risk = np.tile(fleet.at_risk(windows.starts, times), request.n_parts)
        levels = check.bound_levels(self.level, "two-sided")
        rows = []
        for k, forecast in enumerate(counter(fleet)):
            lower_quartile, upper_quartile = forecast.ppf([0.25, 0.75])
            scores = (
                counter.log_probability(fleet, k, forecast, observed[k]),
                lower_quartile <= observed[k] <= upper_quartile,
                _weighted_interval_score(forecast, observed[k]),
            )
            rows.append([at_risk[k], forecast.mean(), *forecast.ppf(levels), observed[k], *scores])
        return np.reshape(rows, (request.n_parts, len(times), len(_COLUMNS)))

    def _table(self, keys: pd.DataFrame, figures: list[Floats]) -> pd.DataFrame:
        table = pd.DataFrame(np.reshape(figures, (-1, len(_COLUMNS))), columns=_COLUMNS)
        kinds = {"at_risk": np.int64, "observed": np.int64, "covered_50": bool}
        table = with_whole_bounds(table.astype(kinds))
        miss = np.maximum(table["lower"] - table["observed"], table["observed"] - table["upper"])
        width = table["upper"] - table["lower"]
        place = _COLUMNS.index("log_score")
        table.insert(place, "interval_score", width + 2 * np.maximum(miss, 0) / (1 - self.level))
        table.insert(place, "covered", miss <= 0)
        return pd.concat([keys, table], axis=1)


def _weighted_interval_score(forecast: CountDistribution, observed: int) -> float:
    """Twice the mean pinball loss of log(1 + count), over the quantiles (Bracher et al. 2021)."""
    error = np.log1p(observed) - np.log1p(forecast.ppf(_SCORED))
    return float(2 * np.mean(error * (_SCORED - (error < 0))))


def stacked(results: list[Backtest], **columns: Sequence[object]) -> Backtest:
    """Several backtests as one, with a value of each column for each. The first leads."""

    def table(name: str) -> pd.DataFrame:
        parts = [getattr(result, name) for result in results]
        rows = pd.concat(parts, ignore_index=True)
        first = next(iter(columns))
        for label, values in columns.items():
            repeated = pd.Index(list(values)).repeat([len(part) for part in parts]).to_numpy()
            rows.insert(0 if label == first else rows.shape[1], label, repeated)
        return rows

    baselines = [result.baseline for result in results if result.baseline]
    baseline = stacked(baselines, **columns) if baselines else None
    of_units = [] if results[0].ranking is None else [table("ranking"), table("calibration")]
    return Backtest(table("periods"), table("totals"), baseline, results[0].level, *of_units)
