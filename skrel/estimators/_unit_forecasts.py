"""What every estimator says of single units, from the record of its fit."""

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from skrel import _arguments as check
from skrel._inputs import Horizon, Labels, Outcome, TableLike
from skrel._typing import Floats
from skrel.data._limits import check_limit
from skrel.data._time import Clock, read_horizons
from skrel.fitted._fleet_warnings import warn_of_fleet
from skrel.fitted._life import parameter_table, quantile_table, reliability_table
from skrel.fitted._new_units import new_units
from skrel.fitted._record import HasRecord, Record, Retirement, record_of
from skrel.fitted._signals import reasons
from skrel.forecast import _units
from skrel.forecast._by_unit import unit_figures, unit_table
from skrel.forecast._fixes import Fixed, with_fixes
from skrel.forecast._request import Request, Windows


class UnitForecasts(HasRecord):
    """The methods that give a figure for each unit or group."""

    def _request(
        self,
        X: TableLike | None,
        future: TableLike | None = None,
        retirement: Retirement = None,
        by: Labels = None,
        fixed: Fixed = None,
        *,
        new: bool = False,
        past: bool = False,
        renew: bool = False,
    ) -> Request:
        record = record_of(self)
        rows = record.training.fleet_rows(X, new_by_default=new, whole_lives=past)
        fleet = record.training.reader.fleet(rows, future, with_past=past)
        request = record.request(rows, fleet, retirement, self.n_jobs, renew=renew)
        return with_fixes(request.split_by(by), fixed)

    def _windows(self, request: Request, horizon: Horizon, cumulative: bool = True) -> Windows:
        windows = Windows.read(horizon, request.rows.clock, cumulative)
        warn_of_fleet(record_of(self).training, request, windows.times[-1])
        return windows

    def _failing_once(self, name: str) -> Record:
        if (record := record_of(self)).training.repair is not None:
            raise ValueError(
                f"{name} describes a unit's one life, and a Repairable unit has many. Use "
                "predict_units, or skrel.diagnostics.mean_cumulative_function."
            )
        return record

    def predict_failure_probability(
        self,
        X: TableLike,
        *,
        horizon: Horizon,
        future: TableLike | None = None,
        retirement: Retirement = None,
    ) -> Floats:
        """Each row's probability of failing within the horizon, given survival so far.

        It is averaged over the draws, and is 0 for a unit that has failed or left, and for the
        episodes before a unit's last.

        Returns
        -------
        numpy.ndarray
            Shaped (rows,), or (rows, horizons) for a sequence of horizons.
        """
        request = self._request(X, future, retirement, new=record_of(self).outcome_apart)
        windows = self._windows(request, horizon)
        working = request.rows.table.in_service[request.rows.table.last]
        values = np.zeros((len(working), len(windows.position)))
        values[working] = unit_figures(request, windows, working, [])[..., 0]
        result = request.per_row(values, last_only=True)
        return result[:, 0] if windows.horizons.scalar else result

    def predict_units(
        self,
        horizon: Horizon,
        X: TableLike | None = None,
        *,
        level: float = 0.95,
        future: TableLike | None = None,
        retirement: Retirement = None,
    ) -> pd.DataFrame:
        """Each unit's probability of failing within the horizon: which to look at first.

        Returns
        -------
        pandas.DataFrame
            A row for each unit in service and each horizon, in the table's order and under the
            index of the unit's last row: any unit, group and count columns; ``horizon``; the
            ``probability`` of failing at least once, with the credible interval ``lower`` to
            ``upper``; and the failures ``expected`` of the row, which add up to the fleet's mean.
            With signals, the ``hazard_ratio`` that they give the unit now, beside a usual one of
            its group, and the ``signal`` that raises it most, if any does.
        """
        record, levels = record_of(self), check.bound_levels(level, "two-sided")[::2]
        request = self._request(X, future, retirement)
        windows = self._windows(request, horizon)
        table = unit_table(request, windows, levels, record.training.layout)
        if record.training.signals is None:
            return table
        why = reasons(record, request.rows)[request.fleet.count > 0].sort_index()
        why = why.iloc[np.repeat(np.arange(len(why)), len(windows.position))]
        return table.assign(signal=why["signal"].array, hazard_ratio=why["hazard_ratio"].array)

    def predict_survival_function(
        self, X: TableLike, *, times: Horizon, future: TableLike | None = None
    ) -> pd.DataFrame:
        """Each row's probability of surviving from new to the ages ``times``, over all the draws.

        Returns
        -------
        pandas.DataFrame
            As in lifelines: a row for each of ``times``, and a column for each row of ``X``.
        """
        self._failing_once("predict_survival_function")
        request = self._request(X, future, new=True, past=True)
        ages = read_horizons(times, Clock(None, request.rows.clock.unit_days), "times")
        distinct, position = np.unique(ages.times, return_inverse=True)
        check_limit("values in a result", len(request.fleet) * len(distinct))
        values = _units.survival_from_new(
            request.life.by_age_alone, request.fleet.uncovered(), distinct, request.n_threads
        )
        result = request.per_row(values[:, position], last_only=False)
        return pd.DataFrame(
            result.T, index=ages.labels.rename(None), columns=request.rows.frame.index
        )

    def predict(self, X: TableLike) -> Floats:
        """Each row's median remaining life, in units of age, under the predictive distribution.

        It is 0 for a unit that has failed. All of a unit's episodes get the unit's value. A row
        whose service begins after the freeze date gets NaN.
        """
        request = self._request(X, new=self._failing_once("predict").outcome_apart)
        working = ~request.rows.table.failed[request.rows.table.last]
        values = np.zeros(len(working))
        values[working] = _units.median_remaining_life(
            request.life.by_age_alone,
            request.fleet.uncovered().take(working),
            record_of(self).model.age_unit,
            request.n_threads,
        )
        return request.per_row(values, last_only=False)

    def score(self, X: TableLike, y: Outcome | None = None) -> float:
        """The mean log predictive likelihood of a unit, given its entry. Higher is better.

        Each unit's likelihood is averaged over the draws before the logarithm, and units are
        weighted by ``count``. A unit's episodes multiply first, so split them with ``GroupKFold``.
        Outcomes dated after the freeze date count too, so that a later table can be scored.
        """
        record = record_of(self)
        _, count, parts = record.log_likelihoods(record.training.observed_rows(X, y), self.n_jobs)
        if not len(count):
            raise ValueError("There are no units to score: X is empty, or every count is 0.")
        total = sum(count[part] @ logsumexp(v, axis=1, b=1 / v.shape[1]) for part, v in parts)
        return float(total / count.sum())

    def life_quantile(
        self, p: float, level: float = 0.95, X: TableLike | None = None
    ) -> pd.DataFrame:
        """The age by which a share ``p`` of new units fail: the B10 life for ``p=0.1``.

        Parameters
        ----------
        p, level : float
            The share, and the level of the credible interval.
        X : DataFrame, optional
            A row for each new unit, with the covariates that it keeps for life, in an average
            season. Without the group column, each row is taken in every group. A group that the fit
            did not see is drawn from the population. By default, each group's reference unit.

        Returns
        -------
        pandas.DataFrame
            The group column and the covariates, if there are any, and the credible interval:
            ``lower``, ``median`` and ``upper``.
        """
        record, levels = self._failing_once("life_quantile"), check.bound_levels(level, "two-sided")
        return quantile_table(record, new_units(record, X), check.proportion("p", p), levels)

    def reliability(
        self, times: Horizon, level: float = 0.95, X: TableLike | None = None
    ) -> pd.DataFrame:
        """The share of new units that survive to the ages ``times``, with a credible interval.

        ``level`` and ``X`` are those of :meth:`life_quantile`. With modes, a unit survives all.

        Returns
        -------
        pandas.DataFrame
            The group column and the covariates, if there are any; ``age``; the ``mean``; and the
            pointwise interval ``lower``, ``median`` and ``upper``.
        """
        record, levels = self._failing_once("reliability"), check.bound_levels(level, "two-sided")
        ages = read_horizons(times, Clock(None, record.clock.unit_days), "times")
        return reliability_table(record, new_units(record, X), ages.labels, ages.times, levels)

    def life_parameters(self, level: float = 0.95, X: TableLike | None = None) -> pd.DataFrame:
        """Shape, scale and mean life, with credible intervals.

        ``level`` and ``X`` are those of :meth:`life_quantile`. A lognormal, or a family of your
        own, has "mu" and "sigma", of the log age. A mean that does not exist is infinite.

        Returns
        -------
        pandas.DataFrame
            The group column and the covariates, if there are any; ``parameter``; and ``lower``,
            ``median`` and ``upper``. With modes, a column of those comes first. Each is taken to
            act alone, and "all" has the mean life under them together.
        """
        record, levels = record_of(self), check.bound_levels(level, "two-sided")
        return parameter_table(record, new_units(record, X), levels)
