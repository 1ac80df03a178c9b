"""The movement of a reserve between two fits, as ASC 460-10-50-8 and IAS 37.84 ask for it."""

from collections.abc import Hashable
from dataclasses import replace
from typing import TypedDict

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from skrel._inputs import DateLike, Labels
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
from skrel.data._columns import find_column
from skrel.data._dates import to_date
from skrel.data._labels import as_labels
from skrel.data._table import SAME_DATE
from skrel.estimators._estimator import Estimator
from skrel.estimators._pipeline import estimator_of
from skrel.estimators._types import Counted
from skrel.fitted._reserve import reserve
from skrel.forecast._cost import MoneyRates

_COLUMNS = [
    *("opening", "reported", "accrued", "change_in_estimate", "unwinding", "closing"),
    *("experience", "refit", "restated"),
]


class _Prices(TypedDict):
    """The arguments that every forecast of a roll-forward shares."""

    cost: Hashable
    inflation: float | None
    by: list[Hashable]


def roll_forward(
    previous: Estimator | Pipeline,
    current: Estimator | Pipeline,
    *,
    by: Labels = None,
    cost: Hashable = "cost",
    discount_rate: float = 0.0,
    inflation: float | None = None,
    horizon: DateLike | None = None,
) -> pd.DataFrame:
    """How the reserve moved from one close to the next.

        closing = opening - reported + accrued + change_in_estimate + unwinding

    Parameters
    ----------
    previous, current : estimator or pipeline
        Models of one fleet, fitted to the extracts of two closes. Either may have been loaded.
    by : str or list of str, optional
        Columns to split by, or "mode". Dates go by the month.
    cost : str
        The column of the claims' costs.
    discount_rate, inflation
        As in ``predict_reserve``, for both models.
    horizon : date, optional
        Where some cover does not end, the last day of the failures that are reserved for.

    Returns
    -------
    pandas.DataFrame
        The ``by`` columns, and these amounts:

        - ``opening`` and ``closing``: the ``mean`` of each model's ``predict_reserve``.
        - ``reported``: the rise in the cost on record, with any corrections and credits.
        - ``accrued``: the whole cost of the units that are new to the table, late-booked ones too.
          It is their claims so far, and their reserve.
        - ``change_in_estimate``: the change in the whole cost of the other units. Of that,
          ``experience`` is their reported cost less what ``previous`` expected of the period, and
          ``refit`` is the change in what is expected of them after it.
        - ``unwinding``: the interest on the opening reserve.
        - ``restated``: the part of ``reported`` that is dated on or before the previous freeze.

    Examples
    --------
    >>> roll_forward(skrel.load("november.skrel"), december, by="mode")  # doctest: +SKIP
    """
    previous, current = estimator_of(previous), estimator_of(current)
    before, start, unit_days = dated_record(previous, "previous")
    after, end, later_unit_days = dated_record(current, "current")
    check_order(start, end, "current")
    if unit_days != later_unit_days:
        raise ValueError("previous and current have different units of time. Fit both in one.")
    for record in before, after:
        find_column(record.training.rows.frame, cost, "cost")
    old, new = (Units.of(each.training.rows, each.training.layout) for each in (before, after))
    kept, is_new = matched(old, new, start, "current")
    last_day = None if horizon is None else to_date(horizon, "horizon")
    elapsed = (end - start) / unit_days
    names = list(dict.fromkeys(as_labels(by)))
    prices = _Prices(cost=cost, inflation=inflation, by=names)

    def column(forecast: pd.DataFrame, name: str, values: pd.Series | None = None) -> pd.DataFrame:
        values = forecast["mean"] if values is None else values
        return with_keys(forecast[names], values.to_frame(name))

    opening = previous.predict_reserve(last_day, discount_rate=discount_rate, **prices)
    closing = current.predict_reserve(last_day, discount_rate=discount_rate, **prices)
    parts = [column(opening, "opening"), column(closing, "closing")]

    rows, earlier = after.training.rows, before.training.rows
    request = request_for(after, rows, names, current.n_jobs)
    on_record = claims_on_record(
        before,
        request_for(before, earlier, names, previous.n_jobs),
        earlier,
        kept[earlier.unit_of_row],
        cost,
    )
    parts.append(on_record[["cost"]].set_axis(["earlier"], axis=1))
    of_new = is_new[rows.unit_of_row]
    was_due = report_days(rows.table) <= start + SAME_DATE
    for name, chosen in ("of_old", ~of_new), ("of_new", of_new), ("backdated", was_due):
        claims = claims_on_record(after, request, rows, chosen, cost)
        parts.append(claims[["cost"]].set_axis([name], axis=1))

    new_units = replace(request.fleet, count=request.fleet.count * is_new)
    if new_units.count.any():
        rates = MoneyRates(discount_rate, inflation)
        to_come = reserve(
            after, replace(request, fleet=new_units), last_day, cost, [0.5] * 3, rates
        )
        parts.append(column(to_come[0], "new_reserve"))
    if elapsed:
        count: Counted = (
            "failures" if before.training.reader.observation.delay is None else "reports"
        )
        parts.append(column(previous.predict_cost(elapsed, count=count, **prices), "foretold"))
    if elapsed and discount_rate:
        # What failed during the period earned interest for half of it, and what was already
        # incurred is not discounted.
        during = previous.predict_cost(elapsed, discount_rate=discount_rate, **prices)
        growth = (1 + discount_rate) ** np.array([elapsed / 2, elapsed])
        parts.append(column(opening, "unwinding", (growth[1] - 1) * opening["future"]))
        parts.append(column(during, "unwinding", (growth[0] - growth[1]) * during["mean"]))

    sums = added_up(parts)
    sums = sums.reindex(columns=[*sums.columns.union(["new_reserve", "foretold", "unwinding"])])
    return as_result(_movements(sums.fillna(0.0)), names)


def _movements(sums: pd.DataFrame) -> pd.DataFrame:
    table = sums.assign(
        reported=sums["of_old"] + sums["of_new"] - sums["earlier"],
        accrued=sums["of_new"] + sums["new_reserve"],
        experience=sums["of_old"] - sums["earlier"] - sums["foretold"],
        restated=sums["backdated"] - sums["earlier"],
    )
    expected = table["opening"] - table["reported"] + table["accrued"] + table["unwinding"]
    table["change_in_estimate"] = table["closing"] - expected
    table["refit"] = table["change_in_estimate"] - table["experience"]
    return table[_COLUMNS]
