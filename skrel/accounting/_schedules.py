"""What to accrue for each unit sold, and when the reserve will be paid."""

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from skrel._inputs import DateLike, Labels
from skrel.accounting._ledger import dated_record, request_for
from skrel.data._batches import batch_labels, column_of_units, months_of, service_days
from skrel.data._dates import day_of
from skrel.data._labels import as_labels
from skrel.estimators._estimator import Estimator
from skrel.estimators._pipeline import estimator_of
from skrel.fitted._reserve import warn_of_unreported
from skrel.forecast._cost import Cost
from skrel.forecast._reserve import end_of_cover
from skrel.lifetime._calendar import YEAR, Calendar

#: The months of a schedule go on until this share of the last failures has been reported.
_REPORTED = 0.95


def accrual_per_unit(
    model: Estimator | Pipeline,
    *,
    by: Labels = None,
    level: float = 0.95,
    cost: Cost = "cost",
    discount_rate: float = 0.0,
    inflation: float | None = None,
    horizon: float | None = None,
) -> pd.DataFrame:
    """What a unit that is sold today will cost, to the end of its cover.

    The units are like those of the last year's sales, in their groups, covariates and cover.

    Parameters
    ----------
    model : estimator or pipeline
        A fitted model with dates.
    by : str or list of str, optional
        Columns of the sales to split by, or "mode". By default the model's groups.
    horizon : number, optional
        Where some cover does not end, the time in service to accrue for.
    level, cost, discount_rate, inflation
        As in ``predict_reserve``.

    Returns
    -------
    pandas.DataFrame
        The ``by`` columns; the ``units`` sold in that year; the ``claims`` expected of one; and
        its ``mean`` cost. ``lower`` to ``upper`` is the interval of the average over so many units.

    Examples
    --------
    >>> accrual_per_unit(model, by="region")  # doctest: +SKIP
    """
    model = estimator_of(model)
    record, _, _ = dated_record(model, "model")
    training = record.training
    frame, table, layout = training.rows.frame, training.rows.table, training.layout
    names = as_labels(record.groups.name if by is None else by)
    sold = service_days(table, len(frame))[table.row[table.last]]
    recent = table.row[table.last][~(sold <= np.nanmax(sold) - YEAR)]

    roles = "group", "count", "age_limit", "usage_limit", "use_rate"
    labels = [layout.label(role) for role in roles] + list(layout.reserved)
    new = frame.iloc[recent][[name for name in dict.fromkeys(labels) if name in frame]].copy()
    new[layout.label("lower" if layout.is_named("lower") else "duration")] = 0.0
    # Under a name of its own, no column to split by can be taken for a date of the new units.
    mode = None if record.modes is None else record.modes.name
    aliases = {f"by {k}": name for k, name in enumerate(names) if name not in (mode, "mode")}
    for alias, name in aliases.items():
        new[alias] = batch_labels(column_of_units(frame, table, layout, name)).array[recent]
    keys = [*aliases, *(name for name in names if name not in aliases.values())]

    reserve = model.predict_reserve(
        horizon,
        new,
        by=keys,
        level=level,
        cost=cost,
        discount_rate=discount_rate,
        inflation=inflation,
    )
    count = layout.column(new, "count", optional=True)
    sizes = new[list(aliases)].assign(units=1 if count is None else count)
    if aliases:
        sizes = sizes.groupby(list(aliases), dropna=False, observed=True).sum().reset_index()
        units = reserve[list(aliases)].merge(sizes, how="left")["units"].to_numpy()
    else:
        units = np.full(len(reserve), sizes["units"].sum())
    each = reserve[["claims", "mean", "lower", "upper"]].div(units, axis=0)
    labelled = reserve[keys].rename(columns=aliases)[names]
    return pd.concat([labelled, pd.DataFrame({"units": units}), each], axis=1)


def payment_schedule(
    model: Estimator | Pipeline,
    *,
    by: Labels = None,
    level: float = 0.95,
    cost: Cost = "cost",
    inflation: float | None = None,
    horizon: DateLike | None = None,
) -> pd.DataFrame:
    """The cost of the claims to come, by the month in which they will be reported.

    Those already incurred are spread over the months as their reports come in. The means add up to
    the reserve without discounting, within its Monte Carlo error.

    Parameters
    ----------
    model : estimator or pipeline
        A fitted model with dates. Without a ``reporting_delay``, a claim is paid when it happens.
    by : str or list of str, optional
        Columns to split by, or "mode".
    horizon : date, optional
        The last day of the schedule. By default it runs until cover ends and the reports are in,
        and its last month takes the few that come later still.
    level, cost, inflation
        As in ``predict_reserve``.

    Returns
    -------
    pandas.DataFrame
        The ``month``, the ``by`` columns, and the cost: ``mean``, ``lower``, ``median``, ``upper``.

    Examples
    --------
    >>> payment_schedule(model).head(12)  # doctest: +SKIP
    """
    model = estimator_of(model)
    record, now, unit_days = dated_record(model, "model")
    warn_of_unreported(record.training, "the schedule leaves out the claims not yet reported")
    observation = record.training.reader.observation
    if horizon is None:
        covered = end_of_cover(request_for(record, record.training.rows, None, model.n_jobs))
        usual = 0.0 if observation.delay is None else float(observation.delay.ppf(_REPORTED))
        last_day = now + (covered + usual) * unit_days
        last_time = covered + observation.longest_delay
    else:
        last_day = day_of(horizon, "horizon")
        last_time = (last_day - now) / unit_days
    if not last_time > 0:
        raise ValueError("Nothing is left to pay: cover, or the horizon, has ended by the freeze.")
    month_ends = Calendar.civil(now + 1, max(last_day, now + 1), "M").edges[1:] - 1
    times = np.append((month_ends[:-1] - now) / unit_days, last_time)
    payments = model.predict_cost(
        times,
        by=by,
        cumulative=False,
        count="failures" if observation.delay is None else "reports",
        level=level,
        cost=cost,
        inflation=inflation,
    )
    months = months_of(month_ends[np.searchsorted(times, payments["horizon"])])
    payments = payments.drop(columns=["horizon", "at_risk"])
    if "month" in payments:
        raise ValueError("by=['month'] is also a column of the result. Copy it to another name.")
    payments.insert(0, "month", months)
    return payments
