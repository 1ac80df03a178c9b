"""Forecasts beside their outcomes, and how well they did."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skrel._typing import Floats
from skrel.forecast._counts import Counter
from skrel.forecast._fleet import Fleet
from skrel.forecast._request import with_whole_bounds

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
    """

    periods: pd.DataFrame
    totals: pd.DataFrame
    baseline: "Backtest | None" = None
    level: float = 0.95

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


def judge(
    counter: Counter, fleet: Fleet, failure: Floats, seen: Floats, levels: list[float]
) -> Floats:
    """A row of figures for each part and window.

    ``failure`` has the times of the failures, and ``seen`` (time, part) how many there were.
    """
    starts, stops = counter.chances.starts, counter.chances.times
    within = (failure > starts[:, None]) & (failure <= stops[:, None])
    exposed, rows = np.tile(fleet.at_risk(starts, stops), seen.shape[1]), []
    outcomes = zip(counter(fleet), exposed, (within @ seen).T.ravel().astype(int), strict=True)
    for window, (count, at_risk, observed) in enumerate(outcomes):
        log_score = counter.log_probability(fleet, window, count, observed)
        miss = np.log1p(observed) - np.log1p(count.ppf(_SCORED))
        scores = log_score, miss[2] >= 0 >= miss[4], 2 * np.mean(miss * (_SCORED - (miss < 0)))
        rows.append([at_risk, count.mean(), *count.ppf(levels), observed, *scores])
    return np.array(rows)


def scored(keys: pd.DataFrame, values: list[Floats], level: float) -> pd.DataFrame:
    """The rows of :func:`judge` as a table."""
    table = pd.DataFrame(
        np.vstack([v.reshape(-1, len(_COLUMNS)) for v in values]), columns=_COLUMNS
    )
    kinds = {"at_risk": np.int64, "observed": np.int64, "covered_50": bool}
    table = with_whole_bounds(table.astype(kinds))
    miss = np.maximum(table["lower"] - table["observed"], table["observed"] - table["upper"])
    table.insert(6, "covered", miss <= 0)
    width = table["upper"] - table["lower"]
    table.insert(7, "interval_score", width + 2 * np.maximum(miss, 0) / (1 - level))
    return pd.concat([keys, table], axis=1)


def stacked(results: list[Backtest], **columns: Sequence[object]) -> Backtest:
    """Several backtests as one, with a value of each column for each. The first leads."""

    def table(name: str) -> pd.DataFrame:
        parts = [getattr(result, name) for result in results]
        rows, first = pd.concat(parts, ignore_index=True), next(iter(columns))
        for label, values in columns.items():
            own = pd.Index(list(values)).repeat([len(part) for part in parts]).to_numpy()
            rows.insert(0 if label == first else rows.shape[1], label, own)
        return rows

    baselines = [result.baseline for result in results if result.baseline]
    baseline = stacked(baselines, **columns) if baselines else None
    return Backtest(table("periods"), table("totals"), baseline, results[0].level)
