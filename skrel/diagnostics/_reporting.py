"""The reporting triangle, beside what the model's delay expects of it."""

from typing import Literal

import numpy as np
import pandas as pd

from skrel import _arguments as check
from skrel._typing import Floats, Ints
from skrel.data._dates import dates_of
from skrel.data._risk_set import report_days
from skrel.delay._record import FittedDelay
from skrel.diagnostics._common import with_groups
from skrel.estimators._estimator import Estimator
from skrel.fitted._record import record_of
from skrel.lifetime._blocks import merge_rows
from skrel.lifetime._observation import ObservationProcess

Period = Literal["auto", "week", "month", "quarter", "year"]

#: Each period's frequency in pandas, and its days.
_PERIODS = {"week": ("W", 7), "month": ("M", 30), "quarter": ("Q", 91), "year": ("Y", 365)}
#: Left to itself, the period is the shortest of which there are at most so many.
_MOST_PERIODS = 40
#: The bands of delay end at these quantiles of the reports.
_LEVELS = 0.25, 0.5, 0.75, 0.9


def _frequency(period: object, span: float) -> str:
    name = check.choice("period", period, ("auto", *_PERIODS))
    if name != "auto":
        return _PERIODS[str(name)][0]
    return next((code for code, days in _PERIODS.values() if span <= _MOST_PERIODS * days), "Y")


def _reported_within(
    observation: ObservationProcess, failed: Floats, group: Ints, days: Floats, unit_days: float
) -> Floats:
    """P(reported within so many whole ``days``, shaped (failure, delay))."""
    if isinstance(fitted := observation.fitted, FittedDelay):
        return fitted.reported_within(failed, fitted.reporter_of(group), days)
    assert observation.delay is not None
    # A failure comes on average half a day before its day ends.
    return np.asarray(observation.delay.cdf((days + 0.5) / unit_days))


def reporting_triangle(model: Estimator, *, period: Period = "auto") -> pd.DataFrame:
    """Count the reports by period of failure and band of delay, and those that the model expects.

    Each failure on record is shared among the bands by the model's delay for its date and group,
    given that it was reported by the freeze date. So a period's two columns have the same total.

    Parameters
    ----------
    model : estimator
        A fitted model with a ``reporting_delay``, whose table has report dates.
    period : {"auto", "week", "month", "quarter", "year"}
        With "auto", the shortest of which there are at most 40.

    Returns
    -------
    DataFrame
        The group, if delays differ by it; the first day of the ``period``; the ``shortest`` and
        ``longest`` delay of the band, in whole days; ``observed``, ``expected`` and the
        ``residual``, in standard deviations. Cells that no report could yet be in are left out.
    """
    record = record_of(model)
    rows, observation = record.training.rows, record.training.reader.observation
    table, (now, unit_days) = rows.table, rows.clock
    known = table.failed & (table.count > 0) & np.isfinite(table.reported)
    if observation.delay is None or not known.any() or now is None or unit_days is None:
        raise ValueError(
            "A reporting triangle needs a model with a reporting_delay, and the dates of the "
            "failures and their reports. Fit with reporting_delay='report_date' and time_unit=."
        )
    failed, reported = report_days(rows.frame, table, rows.group, known)
    failed, reported = (np.floor(day + 1e-6) for day in (failed, reported))
    count, delay = table.count[known], reported - failed
    differs = isinstance(observation.fitted, FittedDelay) and observation.fitted.reporters.any()
    group = rows.group[known] * differs
    quantiles = np.quantile(delay, _LEVELS, weights=count, method="inverted_cdf")
    longest = np.append(np.unique(quantiles), np.inf)

    example, alike = merge_rows(group, failed)
    group, failed = group[example], failed[example]
    observed = np.zeros((len(example), len(longest)))
    np.add.at(observed, (alike, np.searchsorted(longest, delay)), count)
    waited = (np.floor(now + 1e-6) - failed)[:, None]
    within = _reported_within(observation, failed, group, np.minimum(longest, waited), unit_days)
    share = np.diff(within, prepend=0.0) / np.maximum(within[:, -1:], 1e-300)
    expected = observed.sum(axis=1, keepdims=True) * share

    periods = pd.DatetimeIndex(dates_of(failed)).to_period(_frequency(period, np.ptp(failed)))
    shortest = np.append(0.0, longest[:-1] + 1)
    possible = shortest <= waited
    failure, band = np.nonzero(possible)
    cells = pd.DataFrame(
        {
            "group": group[failure],
            "period": periods.start_time[failure],
            "shortest": shortest[band],
            "longest": longest[band],
            "observed": observed[possible],
            "expected": expected[possible],
            "variance": (expected * (1 - share))[possible],
        }
    )
    cells = cells.groupby(["group", "period", "shortest", "longest"], as_index=False).sum()
    deviation = np.sqrt(cells.pop("variance").clip(lower=1e-9))
    cells["residual"] = (cells["observed"] - cells["expected"]) / deviation
    codes = cells.pop("group")
    return with_groups(record, cells, codes) if differs else cells
