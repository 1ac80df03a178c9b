"""The forecasts of a fleet that every estimator makes, from the record of its fit."""

from collections.abc import Callable, Iterable
from typing import Unpack, overload

import numpy as np
import pandas as pd

from skrel import _arguments as check
from skrel._inputs import Horizon, Labels, TableLike, TimeLike
from skrel.data._labels import as_labels
from skrel.estimators._types import Counted, CountOptions, Method, Side
from skrel.estimators._unit_forecasts import UnitForecasts
from skrel.fitted._costs import cost_source
from skrel.fitted._record import Retirement, record_of
from skrel.fitted._reserve import reserve
from skrel.forecast._cost import Cost, MoneyRates, cost_table, pricing_of
from skrel.forecast._distribution import CountDistribution
from skrel.forecast._fixes import Fixed
from skrel.forecast._fleet import Fleet
from skrel.forecast._request import Request, Windows, count_summary, with_whole_bounds
from skrel.forecast._samples import sample_table


class Forecasts(UnitForecasts):
    """The methods that add up counts and costs."""

    def _counts(
        self,
        horizon: Horizon,
        X: TableLike | None,
        by: Labels,
        cumulative: bool,
        method: Method,
        future: TableLike | None,
        replace: bool,
        retirement: Retirement,
        count: Counted,
        fixed: Fixed,
    ) -> tuple[Request, Windows, Callable[[Fleet], list[CountDistribution]]]:
        request = self._request(X, future, retirement, by, fixed, renew=replace)
        windows = self._windows(request, horizon, cumulative)
        return request, windows, request.counter(windows, method, count, renew=replace)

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
            can exceed the number of units; or the counts in simulated futures. Units that are
            repaired or replaced are always simulated.
        future : DataFrame, optional
            Changes of covariates: ``start`` (time from now), the covariates, and ``unit`` unless
            they apply to all. Without it, each unit's last values hold.
        replace : bool
            Whether a new unit of the same group takes each failed one's place, and can fail in
            turn, until the first unit would have left cover or service. It is used at that rate.
        retirement : frozen SciPy distribution or estimator, optional
            The age at retirement, or a skrel estimator fitted to removals, as a competing risk.
        count : {"failures", "reports", "backlog"}
            With ``reporting_delay``: failures as they happen; reports as they arrive, those of past
            failures included; or the failures still unreported at each horizon.
        fixed : mode, list or dict, optional
            With ``CompetingRisks``, what if modes were designed out? ``{"pump": "2025-03-01"}``
            spares the units built from that date, going by a ``production_date`` column or else by
            the start of service. ``{"pump": ("built", date)}`` names the column, and ``"pump"``
            spares all units from now on.

        Returns
        -------
        pandas.DataFrame
            ``horizon``, the ``by`` columns, ``at_risk`` (units scheduled to be exposed in the
            window), ``mean``, ``lower``, ``median`` and ``upper``. A bound is the smallest count
            whose cdf reaches its level.
        """
        levels = check.bound_levels(level, side)
        request, windows, counts = self._counts(
            horizon, X, by, cumulative, method, future, replace, retirement, count, fixed
        )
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
        request, windows, counter = self._counts(
            horizon, X, by, cumulative, method, future, replace, retirement, count, fixed
        )
        labels, fleets = request.cells()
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
        inflation: float | None = None,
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
            costs, which are learned by mode and group, and by date and age as ``cost_model``
            allows. Any other is each unit's.
        discount_rate : float
            The rate r *per unit of time*: a cost at time t is worth (1 + r) ** -t of it now.
        inflation : float, optional
            The *yearly* rise in costs from now on, such as 0.03, in place of any learned trend.
            Given costs are taken to be at today's prices. Needs ``time_unit``.
        num_simulations : int, optional
            All but a cost that is constant in worth, without replacement, is simulated. By default
            20,000 times for a small fleet, falling to 1,000 for a large one, or 400 if repaired.

        Returns
        -------
        pandas.DataFrame
            Shaped like that of :meth:`predict_interval`, which has the other arguments.
        """
        request = self._request(X, future, retirement, by, fixed, renew=replace)
        levels = check.bound_levels(level, side)
        windows = self._windows(request, horizon, cumulative)
        simulation = count, check.flag("replace", replace), num_simulations
        source, rates = cost_source(record_of(self)), MoneyRates(discount_rate, inflation)
        return cost_table(request, source, windows, levels, cost, rates, *simulation)

    def predict_reserve(
        self,
        horizon: Horizon | None = None,
        X: TableLike | None = None,
        *,
        cost: Cost = "cost",
        discount_rate: float = 0.0,
        inflation: float | None = None,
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
            MoneyRates(discount_rate, inflation),
            cumulative=cumulative,
            size=num_simulations,
        )[0]

    def predict_samples(
        self,
        horizon: Horizon,
        X: TableLike | None = None,
        *,
        by: Labels = None,
        cumulative: bool = True,
        size: int = 1000,
        cost: Cost | None = None,
        discount_rate: float = 0.0,
        inflation: float | None = None,
        future: TableLike | None = None,
        replace: bool = False,
        retirement: Retirement = None,
        count: Counted = "failures",
        fixed: Fixed = None,
    ) -> pd.DataFrame:
        """Simulate joint futures, for a question that no other method answers.

        All the rows of a draw belong to one future, with the same parameters, drift and mean costs.
        So they can be added up: over ``by``, their sums have the distribution of the total.

        Parameters
        ----------
        size : int
            The number of futures.
        cost : optional
            As in :meth:`predict_cost`. By default the training table's ``cost`` column, if it has
            one with any values. ``False`` leaves costs out.

        Returns
        -------
        pandas.DataFrame
            ``draw``, ``horizon``, the ``by`` columns, ``failures``, and ``cost`` if there are
            costs. The other arguments are those of :meth:`predict_cost`.
        """
        request = self._request(X, future, retirement, by, fixed, renew=replace)
        windows = self._windows(request, horizon, cumulative)
        source, rates = cost_source(record_of(self)), MoneyRates(discount_rate, inflation)
        frame = source.rows.frame
        if cost is None and "cost" in frame and frame["cost"].notna().any():
            cost = "cost"
        pricing = None
        if cost is not None and cost is not False:
            request, pricing = pricing_of(cost, rates, request, source)
        elif any(rates):
            name = "discount_rate" if discount_rate else "inflation"
            raise ValueError(f"{name} applies to costs, and there are none. Pass cost=.")
        size = check.whole_number("size", size, 1)
        simulator = request.simulator(
            windows.times, count, renew=replace, pricing=pricing, size=size
        )
        return sample_table(request, windows, simulator)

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
        """The spares to stock so that, with probability ``service_level``, none is lacking.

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
