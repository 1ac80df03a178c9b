"""What to order: for the lead time, or for the rest of the fleet's life."""

from dataclasses import replace as replaced
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd

from skrel import _arguments as check
from skrel._inputs import Labels, TableLike, TimeLike
from skrel._typing import Bools, Floats, Ints
from skrel.data._columns import as_frame
from skrel.data._time import read_horizons
from skrel.data._values import refuse
from skrel.estimators._estimator import Estimator, request_of
from skrel.estimators._pipeline import ForecastPipeline, last_step
from skrel.fitted._fleet_warnings import warn_of_fleet
from skrel.fitted._record import Record, Retirement, record_of
from skrel.forecast._expected import trial_sample
from skrel.forecast._fixes import Fixed
from skrel.forecast._grid import OUTSTANDING
from skrel.forecast._request import Request, Windows
from skrel.forecast._reserve import end_of_cover
from skrel.planning._demand import NO_DEMAND, Demand, Demands
from skrel.planning._parts import (
    Items,
    amounts,
    check_by,
    failures_so_far,
    lead_times,
    proportions,
    read_items,
    refuse_repeats,
    stock_on_hand,
    with_results,
)

#: A budget is not spent on a part that is needed with a probability under this.
_HARDLY_NEEDED = 1e-4
#: A fleet has retired when this share of it is left. The time is sought in so many steps so long.
_LEFT_IN_SERVICE = 1e-4
_STEPS, _STEP = 200, 1.2


def _demands(
    record: Record,
    request: Request,
    items: Items,
    times: Floats,
    count: str,
    renew: bool,
    size: int | None,
) -> list[Demand]:
    """The demand for each row, from now to its time."""
    warn_of_fleet(record.training, request, times.max(initial=0.0))
    # The times are set for each cell.
    counter = request.counter(Windows.read(1.0, request.rows.clock), renew=renew)
    grid = replaced(counter.simulator.grid, count=count)
    size = None if size is None else check.whole_number("num_simulations", size, 1)
    counter = replaced(counter, simulator=replaced(counter.simulator, grid=grid, size=size))
    fleets = list(request.cells()[1])
    # The last is for the cell -1.
    has_units = np.array([*(len(fleet) > 0 for fleet in fleets), False])
    rows = np.flatnonzero(has_units[items.cell] & (times > 0))
    demands = [NO_DEMAND] * len(times)
    if len(rows):
        wanted, cell = np.unique(items.cell[rows], return_inverse=True)
        forecast = Demands.of(counter, items.n_modes, items.pool)
        of_rows = forecast([fleets[k] for k in wanted], cell, items.mode[rows], times[rows])
        for row, demand in zip(rows, of_rows, strict=True):
            demands[row] = demand
    return demands


def _amount(name: str, value: object, *, zero: bool = False) -> float:
    """An argument that is money, or NaN if it is not given."""
    if value is None:
        return np.nan
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf or not (value or zero):
        raise ValueError(f"{name} must be a positive amount, not {value!r}.")
    return float(value)


def _one_target(**targets: object) -> None:
    if len(given := [name for name, value in targets.items() if value is not None]) > 1:
        raise ValueError(f"Give one target, not {' and '.join(given)}.")


def _refuse_untargeted(parts: pd.DataFrame, lacking: Bools, choices: str) -> None:
    if lacking.any() and lacking.all():
        raise ValueError(f"There is no target. Pass {choices}, or give parts such a column.")
    if lacking.any():
        remedy = f"Give those rows one, or pass {choices} for them."
        refuse(parts.iloc[:, 0], lacking, "of parts has no target", remedy)


def _targets(
    parts: pd.DataFrame, service_level: float | None, fill_rate: float | None
) -> tuple[Floats, Floats]:
    """Each row's service level and fill rate, of which at most one is not NaN."""
    service, fill = proportions(parts, "service_level"), proportions(parts, "fill_rate")
    if (both := ~np.isnan(service) & ~np.isnan(fill)).any():
        remedy = "Give a row one target, and leave the other cell empty."
        refuse(parts["fill_rate"], both, "is a second target beside 'service_level'", remedy)
    neither = np.isnan(service) & np.isnan(fill)
    if service_level is not None:
        service[neither] = check.proportion("service_level", service_level)
    if fill_rate is not None:
        fill[neither] = check.proportion("fill_rate", fill_rate)
    return service, fill


def _marginal_analysis(demands: list[Demand], held: Ints, price: Floats, budget: float) -> Ints:
    """The parts to buy, best first: one more beside s fills P(D > s) of demand for its price."""
    gains = [demand.survival[stock:] for demand, stock in zip(demands, held, strict=True)]
    gains = [gain[gain > _HARDLY_NEEDED] for gain in gains]
    row = np.repeat(np.arange(len(gains)), [len(gain) for gain in gains])
    row = row[np.argsort(-np.concatenate([[], *gains]) / price[row], kind="stable")]
    bought = np.zeros(len(demands), dtype=np.int64)
    # Prices that add up to the budget must not pass it by a rounding error.
    left = budget * (1 + 1e-12)
    for best in row:
        if price[best] <= left:
            bought[best] += 1
            left -= price[best]
    return bought


def _within_budget(
    demands: list[Demand], stock: Ints, on_hand: Ints, price: Floats, budget: float, free: Bools
) -> Ints:
    """The rows with targets keep their ``stock``, and the ``free`` ones share what is left."""
    committed = float(price @ np.maximum(stock - on_hand, 0))
    if committed > budget * (1 + 1e-12):
        raise ValueError(
            f"The rows with targets of their own need {committed:,.2f}, which is over the budget "
            f"of {budget:,.2f}. Raise the budget, or lower or empty those targets."
        )
    chosen = [demands[row] for row in np.flatnonzero(free)]
    bought = _marginal_analysis(chosen, on_hand[free], price[free], budget - committed)
    stock = stock.copy()
    stock[free] = on_hand[free] + bought
    return stock


def _order_list(demands: list[Demand], stock: Ints, on_hand: Ints) -> dict[str, Floats | Ints]:
    held = list(zip(demands, np.maximum(stock, on_hand), strict=True))
    return {
        "mean": np.array([demand.mean for demand in demands]),
        "stock": stock,
        "order": np.maximum(stock - on_hand, 0),
        "achieved_service_level": np.array([demand.service_level(s) for demand, s in held]),
        "achieved_fill_rate": np.array([demand.fill_rate(s) for demand, s in held]),
    }


def plan_spares(
    model: Estimator | ForecastPipeline,
    parts: TableLike,
    *,
    by: Labels,
    service_level: float | None = None,
    fill_rate: float | None = None,
    budget: float | None = None,
    X: TableLike | None = None,
    future: TableLike | None = None,
    replace: bool = True,
    retirement: Retirement = None,
    count: Literal["failures", "reports"] | None = None,
    fixed: Fixed = None,
    num_simulations: int | None = None,
) -> pd.DataFrame:
    """An order list: the stock that each part needs for its lead time, less what is on hand.

    Parameters
    ----------
    model : fitted estimator or pipeline
    parts : DataFrame
        The ``by`` columns and ``lead_time``, in the model's unit or as Timedeltas. Optionally
        ``on_hand``, ``price``, and a ``service_level`` or a ``fill_rate``, which holds for its row
        in place of the arguments. A part that the model does not know has never failed, and joins
        its pool of rare modes.
    by : str or list of str
        The columns that say whose demand a row is: "mode", columns of the fleet, or both.
    service_level : float, optional
        The probability that the stock meets all of the demand D: P(D <= stock).
    fill_rate : float, optional
        The share of the demand that the stock meets: E[min(D, stock)] / E[D].
    budget : float, optional
        The most to spend. Rows with a target of their own come first, and the rest of the money
        buys the best fill rate over the other rows together. Needs ``price``.
    count : {"reports", "failures"}, optional
        When a part is needed. By default when the failure is reported, if reports come late.
    X, future, replace, retirement, fixed
        As in ``predict_spares``.
    num_simulations : int, optional
        The number of futures, where the demand is simulated.

    Returns
    -------
    pandas.DataFrame
        ``parts``, in its order and under its index, with ``failures_so_far``, the ``mean`` demand,
        the ``stock`` to hold, the ``order``, which is max(stock - on_hand, 0), and the
        ``achieved_service_level`` and ``achieved_fill_rate`` of what is on hand and ordered.

    Examples
    --------
    >>> import pandas as pd
    >>> import skrel
    >>> tubes = skrel.datasets.load_heat_exchanger()
    >>> model = skrel.HierWeibull(group_col="plant", random_state=0).fit(tubes)  # doctest: +SKIP
    >>> parts = pd.DataFrame({"plant": tubes["plant"].unique(), "lead_time": [0.5, 1, 1]})
    >>> skrel.planning.plan_spares(model, parts, by="plant", fill_rate=0.95)  # doctest: +SKIP
    """
    estimator, X = last_step(model, X, by=by, future=future)
    record, parts = record_of(estimator), as_frame(parts, "parts")
    _one_target(service_level=service_level, fill_rate=fill_rate, budget=budget)
    money = _amount("budget", budget, zero=True)
    service, fill = _targets(parts, service_level, fill_rate)
    free = np.isnan(service) & np.isnan(fill)
    on_hand = stock_on_hand(parts)
    if budget is None:
        _refuse_untargeted(parts, free, "service_level=, fill_rate= or budget=")
    elif "price" not in parts:
        raise ValueError("A budget needs the price of each part. Add a 'price' column to parts.")
    else:
        price = amounts(parts, "price")
        refuse(parts["price"], np.isnan(price), "is missing", "A budget needs each part's price.")

    request = request_of(estimator, X, future, retirement, by, fixed, renew=replace)
    check_by(request)
    times = lead_times(parts, request.rows.clock)
    items = read_items(parts, record, request)
    refuse_repeats(parts, request, [times, service, fill] if budget is None else [])
    if count is None:
        count = "failures" if request.outlook.observation.delay is None else "reports"
    counted = request.counted(check.choice("count", count, ("failures", "reports")))
    demands = _demands(record, request, items, times, counted, replace, num_simulations)

    stock = np.zeros(len(parts), dtype=np.int64)
    for row in np.flatnonzero(~np.isnan(service)):
        stock[row] = demands[row].stock_for_service_level(service[row])
    for row in np.flatnonzero(~np.isnan(fill)):
        stock[row] = demands[row].stock_for_fill_rate(fill[row])
    if budget is not None:
        stock = _within_budget(demands, stock, on_hand, price, money, free)
    so_far = failures_so_far(parts, items, record, request)
    return with_results(parts, {"failures_so_far": so_far, **_order_list(demands, stock, on_hand)})


def _end_of_life(request: Request, scale: float) -> float:
    """The time from now by which all units have left cover or service, or nearly all retired."""
    outlook = request.outlook
    try:
        return end_of_cover(request)
    except ValueError as error:
        if outlook.retirement is None and outlook.hidden is None:
            raise ValueError(f"{error} Or say when they retire, with retirement=.") from None
    sample, draws = trial_sample(request.fleet.take(request.fleet.count > 0), outlook.life.n_draws)
    for time in scale * _STEP ** (np.arange(_STEPS) - _STEPS / 4):
        ages = sample.ages_at(np.array([0.0, time, np.finfo(float).max ** 0.5]))
        with np.errstate(all="ignore"):
            kept = np.exp(-outlook.retiring(sample, ages[:, :2])(draws)).mean(axis=(1, 2))
        still_ageing = ages[:, 2] > ages[:, 1]
        if np.average(kept * still_ageing, weights=sample.count) < _LEFT_IN_SERVICE:
            return float(time)
    raise ValueError("By this retirement some units never retire. Pass a horizon.")


def _critical_ratios(
    parts: pd.DataFrame, service_level: float | None, shortage: float, scrap: float
) -> Floats:
    """Each row's service level, or shortage / (shortage + scrap). The row's own comes first."""
    levels = proportions(parts, "service_level")
    has_costs = ~np.isnan(np.fmax(amounts(parts, "shortage_cost"), amounts(parts, "scrap_cost")))
    if (both := has_costs & ~np.isnan(levels)).any():
        remedy = "Give a row a service level or costs, and leave the other cells empty."
        refuse(parts["service_level"], both, "is a second target beside the costs", remedy)
    shortages = amounts(parts, "shortage_cost", shortage)
    scraps = amounts(parts, "scrap_cost", scrap)
    if (np.isnan(levels) & (np.isnan(shortages) != np.isnan(scraps))).any():
        raise ValueError(
            "shortage_cost and scrap_cost are weighed against each other, so a part that has one "
            "needs both. Give each as an argument, or in a column of parts."
        )
    levels = np.where(np.isnan(levels), shortages / (shortages + scraps), levels)
    if service_level is not None:
        levels[np.isnan(levels)] = check.proportion("service_level", service_level)
    _refuse_untargeted(parts, np.isnan(levels), "service_level=, or shortage_cost= and scrap_cost=")
    return levels


def last_time_buy(
    model: Estimator | ForecastPipeline,
    parts: TableLike | None = None,
    *,
    by: Labels = None,
    service_level: float | None = None,
    shortage_cost: float | None = None,
    scrap_cost: float | None = None,
    on_hand: int = 0,
    horizon: TimeLike | None = None,
    X: TableLike | None = None,
    future: TableLike | None = None,
    replace: bool = True,
    retirement: Retirement = None,
    fixed: Fixed = None,
    num_simulations: int | None = None,
) -> pd.DataFrame:
    """The last order of a part: enough for the rest of the fleet's life, less what is on hand.

    The demand is that of the failures to come, and of those not yet reported.

    Parameters
    ----------
    model : fitted estimator or pipeline
    parts : DataFrame, optional
        The ``by`` columns, and optionally ``on_hand``, and a ``service_level`` or a
        ``shortage_cost`` and a ``scrap_cost``, which hold for their row in place of the arguments.
        By default there is a row for each value of ``by``, or one for the total.
    service_level : float, optional
        The probability that the stock lasts.
    shortage_cost, scrap_cost : float, optional
        What is lost on each part that is lacking, beyond the price that was saved; and on each that
        is left over, which is its price and its keeping less any salvage. The expected loss is
        least at the service level shortage_cost / (shortage_cost + scrap_cost).
    on_hand : int
        The stock of each row that states none.
    horizon : number, Timedelta or date, optional
        The end of the demand. By default, when the last unit leaves cover or service; or if some
        never do, when they have retired.
    by, X, future, replace, retirement, fixed, num_simulations
        As in :func:`plan_spares`.

    Returns
    -------
    pandas.DataFrame
        The columns of :func:`plan_spares`; the ``horizon``, as time from now; and the parts that
        are expected to be lacking and left over, ``expected_shortage`` and ``expected_scrap``.
    """
    estimator, X = last_step(model, X, by=by, future=future)
    record = record_of(estimator)
    _one_target(service_level=service_level, shortage_cost=shortage_cost)
    _one_target(service_level=service_level, scrap_cost=scrap_cost)
    request = request_of(estimator, X, future, retirement, by, fixed, renew=replace)
    check_by(request)
    table = request.with_modes(request.unit_cells[1]) if parts is None else as_frame(parts, "parts")
    costs = _amount("shortage_cost", shortage_cost), _amount("scrap_cost", scrap_cost)
    levels = _critical_ratios(table, service_level, *costs)
    held = stock_on_hand(table, check.whole_number("on_hand", on_hand, 0))
    items = read_items(table, record, request)
    refuse_repeats(table, request)

    if horizon is None:
        end = _end_of_life(request, record.model.age_unit)
    elif (given := read_horizons(horizon, request.rows.clock)).scalar:
        end = float(given.times[0])
    else:
        raise ValueError(f"A last-time buy has one horizon, not {horizon!r}.")
    count = "failures" if request.outlook.observation.delay is None else OUTSTANDING
    # With no time left there are still the unreported failures, which an empty window would lose.
    times = np.full(len(table), max(end, 1e-9 * record.model.age_unit))
    demands = _demands(record, request, items, times, count, replace, num_simulations)

    stock = np.array(list(map(Demand.stock_for_service_level, demands, levels)), dtype=np.int64)
    after = np.maximum(stock, held)
    results: dict[str, Floats | Ints] = {
        "horizon": np.full(len(table), end),
        "failures_so_far": failures_so_far(table, items, record, request),
        **_order_list(demands, stock, held),
        "expected_shortage": np.array(list(map(Demand.shortage, demands, after))),
        "expected_scrap": np.array(list(map(Demand.surplus, demands, after))),
    }
    return with_results(table, results)
