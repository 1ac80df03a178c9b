"""Forecasts set against what happened."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Literal, TypedDict, Unpack, get_args

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import clone

from skrel import _arguments as check
from skrel._inputs import DateLike, Horizon, Labels, TableLike
from skrel._refusals import Refusal, refuse_combination
from skrel._warn import warn
from skrel.data._columns import as_frame
from skrel.data._dates import date_of, day_of
from skrel.data._labels import as_labels
from skrel.data._table import read_rows
from skrel.estimators._estimator import Estimator, assembled, fails_again, fit_quietly, leaves
from skrel.estimators._types import Method
from skrel.exceptions import DriftWarning
from skrel.fitted._record import Retirement, record_of
from skrel.fitted._training import Training, layout_of
from skrel.fitted._warnings import FitWarning
from skrel.forecast._request import Windows
from skrel.lifetime._observation import ObservationProcess
from skrel.lifetime._reporting import KnownDelay
from skrel.model_selection._baseline import recent_rate, split_by_mode
from skrel.model_selection._follow_up import FollowUp
from skrel.model_selection._ranking import rank_units
from skrel.model_selection._scores import Backtest, Trial, stacked

RiskSet = Literal["auto", "updated", "frozen", "planned"]
Count = Literal["failures", "reports"]
#: With less than this share of a period's failures reported, its count is too low to judge by.
_COMPLETE = 0.95


class _Options(TypedDict, total=False):
    by: Labels
    risk_set: RiskSet
    count: Count
    level: float
    method: Method
    future: TableLike | None
    retirement: Retirement
    cumulative: bool
    baseline: bool


def backtest(
    model: Estimator,
    observed: TableLike,
    horizon: Horizon,
    *,
    by: Labels = None,
    risk_set: RiskSet = "auto",
    count: Count = "failures",
    level: float = 0.95,
    method: Method = "exact",
    future: TableLike | None = None,
    retirement: Retirement = None,
    cumulative: bool = False,
    baseline: bool = False,
) -> Backtest:
    """Forecast each coming period with a fitted model, and compare with what happened.

    The model learns nothing from ``observed``. A forecast sees signals as they were when it began.

    Parameters
    ----------
    model : estimator
        A fitted skrel estimator.
    observed : DataFrame
        A standard table of what became of the units. Without dates, ``entry`` is each unit's age at
        the freeze. With dates, any later table of the fleet will do. A survivor's row ends when it
        was withdrawn or last seen. A failure in an interval counts when the interval ends.
    horizon : sequence
        The ends of the periods, as in ``predict_interval``.
    by : str or list of str, optional
        Columns of ``observed`` to split by, or with ``CompetingRisks`` "mode".
    risk_set : {"auto", "updated", "frozen", "planned"}
        "updated" forecasts each period for the units in service at its start, as the paper does.
        "frozen" forecasts all periods for the units in service at the freeze. "planned" does too,
        but is told in advance when each survivor's row ends, as ``leaves`` would tell it.
        "auto" is "frozen" with late reports, hidden retirement or ``cumulative``, else "updated".
    count : {"failures", "reports"}
        Whether a failure counts when it happened or, with ``reporting_delay``, when it was
        reported. Reports include those of failures before the freeze, and need no wait to be whole.
    cumulative : bool
        Count from the freeze to each horizon, instead of between horizons. Not with "updated".
    baseline : bool
        Also judge a rule of thumb: each group's rate over as long a past as the last horizon, give
        or take a factor of about 3. It needs dates.
    level, method, future, retirement
        As in ``predict_interval``.

    Examples
    --------
    >>> from skrel import HierWeibull
    >>> from skrel.model_selection import backtest
    >>> from skrel.simulation import simulate_fleet
    >>> fleet = simulate_fleet(3, 200, inspected_every=2, random_state=0)
    >>> model = HierWeibull(random_state=0).fit(fleet.data)
    >>> result = backtest(model, fleet.later, horizon=[2, 4, 6])
    >>> list(result.summary().index)
    ['periods', 'expected', 'observed', 'coverage', 'interval_score', 'log_score']
    """
    record = record_of(model)
    training = record.training
    if training.mode_codes:
        raise ValueError(
            "This is the life of one mode, and the others take units away too. Backtest the "
            "CompetingRisks model, with by='mode'."
        )
    check.proportion("level", level)
    check.choice("count", count, get_args(Count))
    risk_set = _risk_set(risk_set, training, check.flag("cumulative", cumulative))
    observed_rows = training.observed_rows(observed)
    windows = Windows.read(horizon, observed_rows.clock, cumulative=False)
    follow_up = FollowUp(training.reader, observed_rows, windows.times, reports=count == "reports")
    origins = windows.starts if risk_set == "updated" else windows.starts[:1]
    ends = windows.times[-len(origins) :]
    rows, fleet, period, outcomes = follow_up.fleet_at(
        origins, ends, future, planned=risk_set == "planned"
    )
    request = record.request(rows, fleet, retirement, model.n_jobs).split_by(by)
    windows = replace(windows, cumulative=cumulative)
    if training.reader.observation.delay is not None and count == "failures":
        _warn_if_incomplete(training.reader.observation, windows, follow_up.last_seen)
        if np.isnan(rows.table.reported).all():
            # Without report dates, the table shows who was really working at the freeze.
            observation = replace(request.outlook.observation, delay=None, fitted=None)
            request = replace(request, outlook=replace(request.outlook, observation=observation))
    failures = request.fleet.count[outcomes.cohort, None]
    if request.mode_label is not None:
        failures = follow_up.by_mode(outcomes.episode, failures[:, 0], request.seed)
    period_of_cohort = period if risk_set == "updated" else None
    trial = Trial(windows, outcomes, failures, period_of_cohort, level, method, count)
    result = trial.judge(request)
    if training.signals is not None and count == "failures":
        ranked = rank_units(request, windows, outcomes, period_of_cohort)
        result = replace(result, ranking=ranked.ranking, calibration=ranked.calibration)
    if not check.flag("baseline", baseline):
        return result
    days = windows.times[-1] * (rows.clock.unit_days or np.nan)
    rule = recent_rate(training, days, len(request.life.tables[0]), request.seed)
    if request.mode_label is not None:
        rule = split_by_mode(rule, training, days, request.seed)
    return replace(result, baseline=trial.judge(request.with_life(rule)))


def _risk_set(risk_set: RiskSet, training: Training, cumulative: bool) -> RiskSet:
    """Check the argument, and decide "auto"."""
    check.choice("risk_set", risk_set, get_args(RiskSet))
    incomplete = training.reader.observation != ObservationProcess()
    if risk_set == "auto":
        return "frozen" if incomplete or cumulative else "updated"
    if risk_set == "updated" and cumulative:
        raise ValueError("cumulative=True forecasts from the freeze: pass risk_set='frozen' too.")
    if risk_set == "updated" and incomplete:
        refuse_combination(Refusal.UPDATED_RISK_SET_WITH_INCOMPLETE_RECORDS)
    return risk_set


def _warn_if_incomplete(
    observation: ObservationProcess, windows: Windows, last_seen: float
) -> None:
    """Warn if many of the last period's failures are still unreported when the table ends."""
    last_period = np.array([windows.starts[-1], windows.times[-1]])
    share = KnownDelay(observation.delay).shares(last_period, last_seen).item()
    if share < _COMPLETE:
        warn(
            f"By the end of observed, only {share:.0%} of the failures in the last period "
            "have been reported, so its counts run low. Shorten the horizon, give a later table, "
            "or, if it has report dates, pass count='reports'."
        )


def _one_origin(
    model: Estimator,
    X: pd.DataFrame,
    date: pd.Timestamp,
    horizon: Horizon,
    options: _Options,
) -> tuple[Backtest, bool, list[FitWarning]]:
    """Also returns the warnings, which a worker process could not otherwise pass on."""
    # Times from now in the table were reckoned from its own freeze date, and tell of the future.
    for leaf in leaves(model):
        leaf.set_params(freeze_date=date, joins_col=False, leaves_col=False)
    # Whether drift is needed is what the backtest itself will show.
    fit_warnings = [c for c in fit_quietly(model, X) if c[1] is not DriftWarning]
    return backtest(model, X, horizon, **options), model.converged_, fit_warnings


def rolling_backtest(
    estimator: Estimator,
    X: TableLike,
    freeze_dates: DateLike | Iterable[DateLike],
    horizon: Horizon,
    *,
    n_jobs: int | None = None,
    **options: Unpack[_Options],
) -> Backtest:
    """At each of several past dates, refit on what was known then, and run :func:`backtest`.

    Each fit sees later failures as survivors and later units not at all, and takes its groups,
    categories and default priors from that alone.

    Parameters
    ----------
    estimator : estimator
        A skrel estimator with ``time_unit``. It is cloned, not changed.
    X : DataFrame
        The standard table, with dates.
    freeze_dates : sequence of dates
        The origins.
    horizon : sequence
        The ends of the periods from each origin: numbers, Timedeltas or DateOffsets.
    n_jobs : int, optional
        Origins run at once, through joblib, so its backends (Dask among them) apply. With
        ``warm_start=True`` in the estimator they run in turn, each from the one before.
    **options
        ``baseline``, ``by``, ``count``, ``cumulative``, ``risk_set``, ``level``, ``method`` and
        ``retirement``, as in :func:`backtest`.

    Returns
    -------
    Backtest
        Its tables also have ``freeze_date`` and ``converged``. ``by_horizon()`` sums them up, and
        ``skrel.plotting.plot_backtest`` draws that.
    """
    if not isinstance(estimator, Estimator):
        raise TypeError(f"estimator must be one of skrel's, not {type(estimator).__name__}.")
    frame = as_frame(X)
    estimator = assembled(estimator, frame)
    layout = layout_of(leaves(estimator)[0].get_params(deep=False))
    dates = [date_of(day_of(date, "freeze_dates")) for date in as_labels(freeze_dates)]
    if not dates or all(layout.column(frame, role) is None for role in ("entry_date", "exit_date")):
        raise ValueError(
            "A rolling backtest needs freeze dates, and 'entry_date' or 'exit_date' in X."
        )
    table = read_rows(frame, replace(layout, repeats=fails_again(estimator)))
    frame = frame.iloc[np.sort(table.row[np.isfinite(table.day)])]  # Without future shipments.
    horizon = list(horizon) if isinstance(horizon, Iterator) else horizon
    seed = check.seed_from(leaves(estimator)[0].random_state)
    estimator = clone(estimator)
    for leaf in leaves(estimator):
        leaf.set_params(random_state=seed)
    if any(leaf.warm_start for leaf in leaves(estimator)):
        # In order of time, so that no fit starts from what was learned later.
        by_date = {
            d: _one_origin(estimator, frame, d, horizon, options) for d in sorted(set(dates))
        }
        runs = [by_date[date] for date in dates]
    else:
        runs = Parallel(n_jobs=n_jobs)(
            delayed(_one_origin)(clone(estimator), frame, d, horizon, options) for d in dates
        )
    for date, (*_, fit_warnings) in zip(dates, runs, strict=True):
        for message, category in fit_warnings:
            warn(f"At the freeze date {date}: {message}", category)
    results, converged, _ = map(list, zip(*runs, strict=True))
    return stacked(results, freeze_date=dates, converged=converged)
