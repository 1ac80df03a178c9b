"""The claims reported since a fit, against those that it foretold."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from skrel import _arguments as check
from skrel._inputs import DateLike, Labels, TableLike
from skrel.accounting._ledger import (
    added_up,
    as_result,
    check_order,
    claims_on_record,
    dated_record,
    report_days,
    request_for,
    with_keys,
)
from skrel.accounting._units import Units, matched
from skrel.data._columns import as_frame, find_column
from skrel.data._dates import day_of
from skrel.data._labels import as_labels
from skrel.data._table import SAME_DATE, pace_warnings
from skrel.estimators._estimator import Estimator
from skrel.estimators._pipeline import estimator_of
from skrel.fitted._costs import cost_source
from skrel.fitted._reserve import warn_of_unreported
from skrel.fitted._training import Training
from skrel.forecast._cost import MoneyRates, cost_table
from skrel.forecast._reader import Rows
from skrel.forecast._request import Windows, count_summary

#: A later table has about the claims that the fit had. With under this share, it is another's.
_SHARED = 0.7


def _judged(forecast: pd.DataFrame, suffix: str) -> pd.DataFrame:
    names = {"mean": "expected", "lower": "lower", "upper": "upper"}
    return forecast[list(names)].rename(columns=names).add_suffix(suffix)


def _check_later(training: Training, later: Rows, as_of_freeze: Rows, freeze: float) -> None:
    """Refuse a table that is not the whole of the same fleet, with ages in the same unit."""
    layout = training.layout
    was_off, is_off = (pace_warnings(r.table, r.frame, layout) for r in (training.rows, later))
    if is_off and not was_off:
        raise ValueError(
            "The ages in table are not in the unit of time of previous, by their dates. Make it "
            "with the same time_unit as the table that previous was fitted to."
        )
    known, still_known = (
        rows.table.count @ rows.table.failed for rows in (training.rows, as_of_freeze)
    )
    if still_known + 3 < _SHARED * known:
        raise ValueError(
            f"table has {still_known:,.0f} claims up to the freeze of previous, which had "
            f"{known:,.0f}. Pass the whole later table of the same fleet, with its earlier claims."
        )
    matched(Units.of(training.rows, layout), Units.of(later, layout), freeze, "table")


def actual_vs_expected(
    previous: Estimator | Pipeline,
    table: TableLike,
    *,
    by: Labels = None,
    level: float = 0.95,
    cost: Hashable = None,
    inflation: float | None = None,
    until: DateLike | None = None,
) -> pd.DataFrame:
    """The claims and the cost reported since a model was frozen, against what it foretold.

    A claim counts by its report date, or if the model has no ``reporting_delay``, by its failure
    date. Units sold since are forecast from their day of sale. The model learns nothing new.

    Parameters
    ----------
    previous : estimator or pipeline
        A fitted model with dates.
    table : DataFrame
        A later table of the same fleet, made in the same way.
    by : str or list of str, optional
        Columns to split by, or "mode". Dates go by the month.
    level : float
        The coverage of the intervals. Of sound rows, about ``1 - level`` are flagged by chance.
    cost : str or False, optional
        The column of the claims' costs. By default "cost", if the model's table has that.
    inflation : float, optional
        As in ``predict_cost``.
    until : date, optional
        The last day of the period. By default the latest date in the table.

    Returns
    -------
    pandas.DataFrame
        The ``by`` columns; the number of claims, ``actual`` and ``expected``, with the interval
        ``lower`` to ``upper`` and a ``flag`` if the actual is outside it; and with costs, the same
        five for the money, as ``actual_cost`` and so on.

    Examples
    --------
    >>> actual_vs_expected(november, december_table, by="mode")  # doctest: +SKIP
    """
    if isinstance(table, Estimator | Pipeline):
        raise TypeError("table is a model. Pass the later table itself, as from_claims gave it.")
    table = as_frame(table, "table")
    if isinstance(previous, Pipeline) and len(previous) > 1:
        table = previous[:-1].transform(table)
    previous = estimator_of(previous)
    record, start, unit_days = dated_record(previous, "previous")
    levels = check.bound_levels(level, "two-sided")
    training = record.training
    later, as_of_freeze = training.later_rows(table)
    reported = report_days(later.table)
    end = float(np.nanmax(reported)) if until is None else day_of(until, "until")
    check_order(start, end, "table" if until is None else "until")
    if end > np.nanmax(reported) + 1:
        raise ValueError(
            "until is after the last date in table. Pass a later table, or leave it out."
        )
    _check_later(training, later, as_of_freeze, start)
    warn_of_unreported(training, "claims count by their failure dates, and late ones are missed")
    if cost is None:
        fitted = training.rows.frame
        cost = "cost" if "cost" in fitted and fitted["cost"].notna().any() else None
    elif cost is False:
        cost = None
    if cost is not None:
        find_column(later.frame, cost, "cost")

    names = list(dict.fromkeys(as_labels(by)))
    request = request_for(record, as_of_freeze, names, previous.n_jobs)
    windows = Windows.read((end - start) / unit_days, record.clock)
    count = "failures" if training.reader.observation.delay is None else "reports"
    counter = request.counter(windows, count=count)
    forecast = windows.table(request, lambda fleet: count_summary(counter(fleet), levels))
    in_period = (reported > start + SAME_DATE) & (reported <= end + SAME_DATE)
    actual = claims_on_record(record, request, later, in_period, cost)
    actual = actual.set_axis(["actual", "actual_cost"], axis=1)
    parts = [actual[["actual"]], with_keys(forecast[names], _judged(forecast, ""))]
    if cost is not None:
        source, rates = cost_source(record), MoneyRates(inflation=inflation)
        forecast = cost_table(request, source, windows, levels, cost, rates, count, False, None)
        parts += [actual[["actual_cost"]], with_keys(forecast[names], _judged(forecast, "_cost"))]

    result = added_up(parts)
    for suffix in ["", "_cost"][: 1 + (cost is not None)]:
        bounds = result[f"lower{suffix}"] - 1e-6, result[f"upper{suffix}"] + 1e-6
        flag = ~result[f"actual{suffix}"].between(*bounds)
        result.insert(list(result).index(f"upper{suffix}") + 1, f"flag{suffix}", flag)
    return as_result(result, names)
