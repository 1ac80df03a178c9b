"""The forecasts that every estimator makes, all from the record of its fit."""

from collections.abc import Iterable
from typing import Unpack, overload

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from skrel import _arguments as check
from skrel._inputs import Horizon, Labels, Outcome, TableLike, TimeLike
from skrel._typing import Floats
from skrel.data._labels import as_labels
from skrel.data._limits import check_limit
from skrel.data._time import Clock, read_horizons
from skrel.estimators._types import Counted, CountOptions, Method, Side
from skrel.fitted._fleet_doubts import doubt_fleet
from skrel.fitted._record import HasRecord, Record, Retirement, record_of
from skrel.fitted._reserve import reserve
from skrel.forecast import _units
from skrel.forecast._by_unit import unit_figures, unit_table
from skrel.forecast._cost import Cost, cost_table
from skrel.forecast._distribution import CountDistribution
from skrel.forecast._fixes import Fixed, with_fixes
from skrel.forecast._request import Request, Windows, count_summary, with_whole_bounds


class Forecasts(HasRecord):
    """The methods of an estimator that look ahead."""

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
    ) -> Request:
        record = record_of(self)
        rows = record.training.fleet_rows(X, new_by_default=new, whole_lives=past)
        fleet = record.training.reader.fleet(rows, future, with_past=past)
        return with_fixes(record.request(rows, fleet, retirement, self.n_jobs).split_by(by), fixed)

    def _windows(self, request: Request, horizon: Horizon, cumulative: bool = True) -> Windows:
        windows = Windows.read(horizon, request.rows.clock, cumulative)
        doubt_fleet(record_of(self).training, request, windows.times[-1])
        return windows

    def _failing_once(self, name: str) -> Record:
        if (record := record_of(self)).training.repair is not None:
            raise ValueError(
                f"{name} describes a unit's one life, and a Repairable unit has many. Use "
                "predict_units, or skrel.diagnostics.mean_cumulative_function."
            )
        return record

    def predict_interval(
        self,
        horizon: Horizon,
        X: TableLike | None = None,
        *,
        level: float = 0.95,
        side: Side = "two-sided",
        by: Labels = None,
        cumulative: bool = True,
        method: Method = "exact",
        future: TableLike | None = None,
        replace: bool = False,
        retirement: Retirement = None,
        count: Counted = "failures",
        fixed: Fixed = None,
    ) -> pd.DataFrame:
        """Forecast the number of failures, with a prediction interval.

        Parameters
        ----------
        horizon : number or sequence
            Time from now, in the unit of the ages. With a calendar, also Timedeltas, dates,
            ``pandas.DateOffset`` objects, or ``pandas.Period`` objects (their last day).
        X : DataFrame, optional
            The fleet. By default the units in service in the training table.
        level : float
            The coverage probability.
        side : {"two-sided", "lower", "upper"}
            "lower" and "upper" give a one-sided bound; the other side is 0, or the largest count.
        by : str or list of str, optional
            Columns to split the forecast by. With ``CompetingRisks``, "mode" can be among them.
        cumulative : bool
            Count from now to each horizon, or, if False, between successive horizons. A Period
            then holds its own failures alone.
        method : {"exact", "poisson", "simulation"}
            The Poisson-binomial mixed over the draws; the paper's Poisson approximation, which
            can exceed the number of units; or one simulated future a draw.
        future : DataFrame, optional
            Changes of covariates: ``start`` (time from now), the covariates, and ``unit`` unless
            they apply to all. Without it, each unit's last values hold.
        replace : bool
            Whether a new unit of the same group takes each failed one's place, and can fail in
            turn, until the first unit's ``age_limit`` or ``leaves``. The count is then simulated.
        retirement : frozen SciPy distribution or estimator, optional
            The age at retirement, or a skrel estimator fitted to removals, as a competing risk.
        count : {"failures", "reports", "backlog"}
            With ``reporting_delay``: failures as they happen; reports as they arrive, those of past
            failures included; or the failures still unreported at each horizon.
        fixed : mode, list or dict, optional
            With ``CompetingRisks``, what if modes were designed out? ``{"pump": "2025-03-01"}``
            spares the units built from that date, going by a ``production_date`` column or else by
            the start of service. ``{"pump": ("built", date)}`` names the column, and ``"pump"``
            spares all units.

        Returns
        -------
        pandas.DataFrame
            ``horizon``, the ``by`` columns, ``at_risk`` (units scheduled to be exposed in the
            window), ``mean``, ``lower``, ``median`` and ``upper``. A bound is the smallest count
            whose cdf reaches its level.
        """
        request, levels = (
            self._request(X, future, retirement, by, fixed),
            check.bound_levels(level, side),
        )
        windows = self._windows(request, horizon, cumulative)
        counts = request.counts(windows, method, count, replace)
        return with_whole_bounds(windows.table(request, lambda f: count_summary(counts(f), levels)))

    @overload
    def predict_distribution(  # type: ignore[overload-overlap]
        self,
        horizon: TimeLike,
        X: TableLike | None = None,
        *,
        by: None = None,
        **options: Unpack[CountOptions],
    ) -> CountDistribution: ...

    @overload
    def predict_distribution(
        self,
        horizon: Horizon,
        X: TableLike | None = None,
        *,
        by: Labels = None,
        **options: Unpack[CountOptions],
    ) -> pd.Series: ...

    def predict_distribution(
        self,
        horizon: Horizon,
        X: TableLike | None = None,
        *,
        by: Labels = None,
        cumulative: bool = True,
        method: Method = "exact",
        future: TableLike | None = None,
        replace: bool = False,
        retirement: Retirement = None,
        count: Counted = "failures",
        fixed: Fixed = None,
    ) -> CountDistribution | pd.Series:
        """The whole predictive distribution of the count. See :meth:`predict_interval`.

        Returns
        -------
        CountDistribution or pandas.Series
            An object with ``pmf``, ``cdf``, ``sf``, ``ppf`` and ``mean`` as in SciPy. For several
            horizons or with ``by``, a Series of them, indexed by horizon and the ``by`` columns.
        """
        request = self._request(X, future, retirement, by, fixed)
        windows = self._windows(request, horizon, cumulative)
        counter, (labels, fleets) = (
            request.counts(windows, method, count, replace),
            request.cells(),
        )
        keys = windows.keys(labels)
        counts = [cell[k] for cell in map(counter, fleets) for k in windows.rows(request.n_parts)]
        if windows.horizons.scalar and labels.columns.empty:
            return counts[0]
        return pd.Series(counts, index=keys.set_index(list(keys)).index, dtype=object)

    def predict_cost(
        self,
        horizon: Horizon,
        X: TableLike | None = None,
        *,
        cost: Cost = "cost",
        discount_rate: float = 0.0,
        level: float = 0.95,
        side: Side = "two-sided",
        by: Labels = None,
        cumulative: bool = True,
        future: TableLike | None = None,
        replace: bool = False,
        retirement: Retirement = None,
        count: Counted = "failures",
        fixed: Fixed = None,
        num_simulations: int | None = None,
    ) -> pd.DataFrame:
        """Forecast the total cost of failures. With ``side="upper"``, ``upper`` is the reserve.

        Parameters
        ----------
        cost : number, str, array, function, frozen SciPy distribution or dict
            What a failure costs: the same for all, a column, past costs to resample, a function of
            an array of ages at failure, an independent random amount, or a dict of numbers and
            distributions by mode. A column that is filled for failures alone holds the claims'
            costs, whose mean and spread are learned by mode and group. Any other is each unit's.
        discount_rate : float
            The rate r *per unit of time*: a cost at time t is worth (1 + r) ** -t of it now.
        num_simulations : int, optional
            All but a constant, undiscounted cost without replacement is simulated. By default
            20,000 times for a small fleet, falling to 1,000 for a large one.

        Returns
        -------
        pandas.DataFrame
            Shaped like that of :meth:`predict_interval`, which has the other arguments.
        """
        request, levels = (
            self._request(X, future, retirement, by, fixed),
            check.bound_levels(level, side),
        )
        windows = self._windows(request, horizon, cumulative)
        simulation = count, check.flag("replace", replace), num_simulations
        training = record_of(self).training.own_rows()
        return cost_table(request, training, windows, levels, cost, discount_rate, *simulation)

    def predict_reserve(
        self,
        horizon: Horizon | None = None,
        X: TableLike | None = None,
        *,
        cost: Cost = "cost",
        discount_rate: float = 0.0,
        level: float = 0.95,
        side: Side = "two-sided",
        by: Labels = None,
        cumulative: bool = True,
        future: TableLike | None = None,
        retirement: Retirement = None,
        fixed: Fixed = None,
        num_simulations: int | None = None,
    ) -> pd.DataFrame:
        """The cost of the claims still to come: those not yet reported, and future failures.

        Parameters
        ----------
        horizon : number or sequence, optional
            Failures up to this time from now count. By default, all until cover ends.
        cost : str, number, frozen SciPy distribution or dict
            The column of the claims' costs, or what a claim costs, for all modes or for each.

        Returns
        -------
        pandas.DataFrame
            ``horizon``; the ``by`` columns; the expected number of ``claims`` to come; the cost of
            those ``reported``, which is not part of the reserve; the mean costs of the
            ``unreported`` and the ``future`` ones; and for their sum, the reserve, ``mean``,
            ``lower``, ``median`` and ``upper``. With ``cumulative=False`` the reported and the
            unreported are in the first period. The other arguments are :meth:`predict_cost`'s.
        """
        request = self._request(X, future, retirement, by, fixed)
        levels = check.bound_levels(level, side)
        return reserve(
            record_of(self),
            request,
            horizon,
            cost,
            levels,
            cumulative=cumulative,
            rate=discount_rate,
            size=num_simulations,
        )[0]

    def predict_spares(
        self,
        lead_time: Horizon,
        X: TableLike | None = None,
        *,
        service_level: float = 0.95,
        by: Labels = None,
        future: TableLike | None = None,
        replace: bool = True,
        retirement: Retirement = None,
        count: Counted = "failures",
        fixed: Fixed = None,
    ) -> pd.DataFrame:
        """The spares to stock so that, with a chance of ``service_level``, none is lacking.

        Parameters
        ----------
        lead_time : number or sequence
            The time until stock can be replenished, given like a horizon.
        by, future, replace, retirement, count, fixed
            As in :meth:`predict_interval`.

        Returns
        -------
        pandas.DataFrame
            ``lead_time``, the ``by`` columns, ``at_risk``, the ``mean`` demand and ``spares``.
        """
        level = check.proportion("service_level", service_level)
        table = self.predict_interval(
            lead_time,
            X,
            level=level,
            side="upper",
            by=by,
            future=future,
            replace=replace,
            retirement=retirement,
            count=count,
            fixed=fixed,
        )
        names = {"horizon": "lead_time", "upper": "spares"}
        return table.drop(columns=["lower", "median"]).rename(columns=names)

    def predict_time_to_count(
        self,
        k: int | np.integer | Iterable[int],
        X: TableLike | None = None,
        *,
        level: float = 0.95,
        side: Side = "two-sided",
        by: Labels = None,
        future: TableLike | None = None,
        retirement: Retirement = None,
        count: Counted = "failures",
        fixed: Fixed = None,
    ) -> pd.DataFrame:
        """When the count of failures from now on will reach ``k``, a whole number or several.

        Returns
        -------
        pandas.DataFrame
            ``k``, the ``by`` columns, and ``lower``, ``median`` and ``upper`` as times from now.
            One is infinite if, at its level, the count may never get there. The other arguments
            are those of :meth:`predict_interval`.
        """
        request, levels = (
            self._request(X, future, retirement, by, fixed),
            check.bound_levels(level, side),
        )
        counts = [check.whole_number("k", value, 1) for value in as_labels(k)]
        check.choice("count", count, ("failures", "reports"))
        return request.times_to_counts(counts, levels, count, record_of(self).model.age_unit)

    def predict_failure_probability(
        self,
        X: TableLike,
        *,
        horizon: Horizon,
        future: TableLike | None = None,
        retirement: Retirement = None,
    ) -> Floats:
        """Each row's chance of failing within the horizon, given survival so far.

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
        """Each unit's chance of failing within the horizon: which to look at first.

        Returns
        -------
        pandas.DataFrame
            A row for each unit in service and each horizon, in the table's order and under the
            index of the unit's last row: any unit, group and count columns; ``horizon``; the
            ``probability`` of failing at least once, with the credible interval ``lower`` to
            ``upper``; and the failures ``expected`` of the row, which add up to the fleet's mean.
        """
        record, levels = record_of(self), check.bound_levels(level, "two-sided")[::2]
        request = self._request(X, future, retirement)
        windows = self._windows(request, horizon)
        return unit_table(request, windows, levels, record.training.layout)

    def predict_survival_function(
        self, X: TableLike, *, times: Horizon, future: TableLike | None = None
    ) -> pd.DataFrame:
        """Each row's chance of surviving from new to the ages ``times``, averaged over the draws.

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

    def life_quantile(self, p: float, level: float = 0.95) -> pd.DataFrame:
        """The age by which a share ``p`` of new units fail: the B10 life for ``p=0.1``.

        With covariates it is that of the reference unit, in an average season.

        Returns
        -------
        pandas.DataFrame
            The group column, if there is one, and the credible interval at ``level``: ``lower``,
            ``median`` and ``upper``.
        """
        record, levels = self._failing_once("life_quantile"), check.bound_levels(level, "two-sided")
        units, life = record.reference_units(), record.life().by_age_alone
        ages = _units.quantile_draws(life, units, check.proportion("p", p), record.model.age_unit)
        bounds = np.quantile(ages, levels, axis=1, method="closest_observation").T
        table = pd.DataFrame(bounds, index=record.groups, columns=["lower", "median", "upper"])
        return table.reset_index(drop=record.groups.name is None)
