"""The ``cost``, ``discount_rate`` and ``inflation`` of a forecast, as the value of each failure."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from skrel import _arguments as check
from skrel._typing import Floats, FrozenDistribution
from skrel._warn import warn
from skrel.data._columns import find_column
from skrel.data._values import refuse, to_numbers
from skrel.forecast._claim_costs import ClaimCosts
from skrel.forecast._counts import by_window
from skrel.forecast._fleet import Fleet
from skrel.forecast._past_claims import CostSource, claim_costs
from skrel.forecast._price_level import PriceLevel
from skrel.forecast._pricing import Pricing
from skrel.forecast._reader import Rows
from skrel.forecast._request import Request, Windows, count_summary, sample_summary

#: The same for all, a column, past costs, a function of age, a random amount, or one for each mode.
Cost = (
    float
    | Hashable
    | list[float]
    | Floats
    | pd.Series
    | Callable[[Floats], Floats | float]
    | FrozenDistribution
    | Mapping[Hashable, float | FrozenDistribution]
)


def _with_column(request: Request, label: Hashable) -> Request:
    frame, table = request.rows[:2]
    column, rows = find_column(frame, label, "cost"), table.row[table.last]
    values, needed = (
        to_numbers(column),
        np.isin(np.arange(len(frame)), rows[request.fleet.count > 0]),
    )
    bad = needed & ~(np.isfinite(values) & (values >= 0))
    refuse(column, bad, "is missing or negative", "Give every unit in service its cost, or 0.")
    return replace(request, fleet=replace(request.fleet, cost=values[rows]))


def _past_costs(costs: list[float] | Floats | pd.Series, request: Request) -> Floats:
    if np.ndim(costs) != 1 or not len(costs):
        raise ValueError("cost must be one or more past costs in a row, to resample.")
    column, frame = pd.Series(costs, name="cost"), request.rows.frame
    if len(column) == len(frame) > 1 and (
        not isinstance(costs, pd.Series) or column.index.equals(frame.index)
    ):
        raise ValueError(
            "cost has a value for each row of the fleet. If each is that row's cost, make it a "
            "column and pass its name. If they are past costs to resample, pass them twice over: "
            "numpy.tile(costs, 2)."
        )
    values = to_numbers(column)
    remedy = "Pass the costs of the claims that have one."
    refuse(column, ~(np.isfinite(values) & (values >= 0)), "is missing or negative", remedy)
    return values


def _by_age(function: Callable[[Floats], Floats | float], ages: Floats) -> Floats:
    try:
        costs = np.broadcast_to(np.asarray(function(ages), dtype=float), ages.shape)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "A cost function gets a NumPy array of ages at failure, and must return a cost for "
            "each: write np.maximum and np.where in place of max and if."
        ) from error
    if (bad := ~(np.isfinite(costs) & (costs >= 0))).any():
        raise ValueError(
            f"The cost function gives {costs[bad][0]} at age {ages[bad][0]:g}. Costs must be "
            "finite and not negative: clip it at 0, or end the warranty with an 'age_limit' column."
        )
    return costs


def is_label(cost: Cost) -> bool:
    """Whether a cost names a column."""
    other = isinstance(cost, Real | list | np.ndarray | pd.Series | Mapping)
    return not (other or callable(cost) or hasattr(cost, "rvs"))


def _prices_units(rows: Rows, label: Hashable) -> bool:
    """Whether a column has a cost for units in service, and not only for failures."""
    if label not in rows.frame.columns:
        return False
    table = rows.table
    working = table.row[table.in_service & (table.count > 0) & ~table.cut]
    return bool(np.nan_to_num(to_numbers(rows.frame[label])[working]).any())


def by_label(cost: Cost, request: Request) -> Cost:
    """A Series of a cost for each mode, as a dict. One by another column's labels is refused."""
    if not isinstance(cost, pd.Series) or cost.index.dtype.kind != "O" or len(cost) > 1000:
        return cost
    if request.modes is not None and cost.index.isin(request.modes).all():
        return cost.to_dict()
    for name, column in request.rows.frame.items():
        if (
            column.dtype.kind == "O"
            and (rows := column.isin(cost.index)).sum() > len(cost)
            and column[rows].nunique() == len(cost)
        ):
            raise ValueError(
                f"cost has a value for each {name!r}, and would be resampled as past costs. Give "
                f"each unit its own, as in X.assign(price=X[{name!r}].map(cost)), and pass "
                "cost='price' to predict_cost. For a cost by mode, use CompetingRisks."
            )
    return cost


def _known(cost: object) -> Floats:
    if hasattr(cost, "rvs"):
        random = check.distribution("cost", cost)
        values = random.ppf((np.arange(20_000) + 0.5) / 20_000)
        return np.asarray(
            values * (random.mean() / values.mean() if 0 < random.mean() < np.inf else 1)
        )
    if not isinstance(cost, Real) or not 0 <= float(cost) < np.inf:
        raise ValueError(f"cost must be finite and not negative, not {cost!r}.")
    return np.array([float(cost)])


def holds_claim_costs(rows: Rows, label: Hashable) -> bool:
    """Whether a column is one of the claims' costs, and not of the units' or of zeros."""
    if label not in rows.frame.columns or _prices_units(rows, label):
        return False
    return bool(np.nan_to_num(claim_costs(rows, label)).any() or rows.frame[label].isna().all())


def cost_of_claims(cost: Cost, request: Request, source: CostSource) -> Pricing | None:
    """The cost, unless it is given for each unit or as a function of age."""
    modes = [None] if request.modes is None else request.modes.tolist()
    if isinstance(cost, Mapping):
        if request.modes is None or set(cost) != set(modes):
            have = "no modes: use CompetingRisks" if request.modes is None else f"the modes {modes}"
            raise ValueError(f"cost is given for {list(cost)}, but the model has {have}.")
        return Pricing(ClaimCosts.given([_known(cost[mode]) for mode in modes]))
    if isinstance(cost, list | np.ndarray | pd.Series):
        return Pricing(ClaimCosts.given([_past_costs(cost, request)] * len(modes)))
    if not is_label(cost):
        return None if callable(cost) else Pricing(ClaimCosts.given([_known(cost)] * len(modes)))
    label = cast(Hashable, cost)
    if _prices_units(request.rows, label) or not holds_claim_costs(source.rows, label):
        return None
    if request.rows is not source.rows and label in request.rows.frame.columns:
        given, fitted = (claim_costs(rows, label) for rows in (request.rows, source.rows))
        same = np.array_equal(np.isnan(given), np.isnan(fitted))
        if same and not np.allclose(given, fitted, equal_nan=True):
            source = source._replace(rows=request.rows)
    # A later table moves now, from which the price level counts.
    source = source._replace(rows=source.rows._replace(clock=request.rows.clock))
    return Pricing.learn(source, label, len(modes))


def _check_rate(rate: object, unit_days: float | None) -> None:
    """Check the argument ``discount_rate``."""
    if not isinstance(rate, Real) or not -1 < float(rate) < np.inf:
        raise ValueError(f"discount_rate must be a number above -1, such as 0.004, not {rate!r}.")
    if unit_days is not None and np.log1p(float(rate)) * 365.25 / unit_days > np.log(1.5):
        warn(
            f"discount_rate={rate} is per unit of time, which here is over 50% a year. For a "
            f"yearly rate r, pass (1 + r) ** {unit_days / 365.25:.6g} - 1."
        )


def _check_inflation(rate: object, unit_days: float | None) -> None:
    """Check the argument ``inflation``."""
    if isinstance(rate, bool) or not isinstance(rate, Real) or not -1 < float(rate) < np.inf:
        raise ValueError(f"inflation must be a yearly rate above -1, such as 0.03, not {rate!r}.")
    if unit_days is None:
        raise ValueError(
            "inflation is a yearly rate, so it needs a model with time_unit=, the unit of the ages."
        )
    if float(rate) >= 1:
        warn(
            f"inflation={rate} is {float(rate):.0%} a year. For {rate}%, pass "
            f"{float(rate) / 100:.6g}."
        )


class MoneyRates(NamedTuple):
    """The ``discount`` per unit of time, and any stated yearly ``inflation``."""

    discount: float = 0.0
    inflation: float | None = None

    def check(self, unit_days: float | None) -> None:
        """Check them as the arguments ``discount_rate`` and ``inflation``."""
        _check_rate(self.discount, unit_days)
        if self.inflation is not None:
            _check_inflation(self.inflation, unit_days)

    def applied(self, pricing: Pricing, unit_days: float | None) -> Pricing:
        """The pricing at these rates. A stated inflation replaces a learned trend from now on."""
        level = pricing.level
        if self.inflation is not None and (self.inflation or level is not None):
            level = (level or PriceLevel.flat(unit_days)).with_inflation(float(self.inflation))
        return replace(pricing, rate=self.discount, level=level)


def pricing_of(
    cost: Cost, rates: MoneyRates, request: Request, source: CostSource
) -> tuple[Request, Pricing]:
    """What a claim is worth, and the request with any costs of its units."""
    unit_days = request.rows.clock.unit_days
    rates.check(unit_days)
    cost = by_label(cost, request)
    if (pricing := cost_of_claims(cost, request, source)) is None:
        n_modes = 1 if request.modes is None else len(request.modes)
        pricing = Pricing(ClaimCosts.given([np.ones(1)] * n_modes))
        if callable(cost):
            pricing = replace(pricing, by_age=partial(_by_age, cost))
        else:
            request = _with_column(request, cast(Hashable, cost))
    return request, rates.applied(pricing, unit_days)


def cost_table(
    request: Request,
    source: CostSource,
    windows: Windows,
    levels: list[float],
    cost: Cost,
    rates: MoneyRates,
    count: str,
    renew: bool,
    size: int | None,
) -> pd.DataFrame:
    """The forecast. ``count``, ``renew`` and ``size`` go to the simulator."""
    request, pricing = pricing_of(cost, rates, request, source)
    if isinstance(cost, Real) and cost and not any(rates) and not renew:
        counter = request.counter(windows, count=count)
        return windows.table(request, lambda f: float(cost) * count_summary(counter(f), levels))
    simulator = request.simulator(windows.times, count, renew=renew, pricing=pricing, size=size)

    def summarize(fleet: Fleet) -> Floats:
        futures = simulator(fleet)
        mean, samples = (
            by_window(values, request.n_parts, cumulative=windows.cumulative)
            for values in (futures.mean_cost, futures.cost)
        )
        return sample_summary(mean, samples, levels)

    return windows.table(request, summarize)
