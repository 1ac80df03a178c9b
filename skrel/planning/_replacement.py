"""When to replace a unit that has not yet failed."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from itertools import chain
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from skrel import _arguments as check
from skrel._inputs import TableLike
from skrel._typing import Floats, Ints
from skrel._warn import warn
from skrel.data._columns import as_frame
from skrel.data._covariates import design_matrix
from skrel.data._labels import match_groups
from skrel.data._values import listing
from skrel.estimators._estimator import Estimator
from skrel.estimators._pipeline import ForecastPipeline, last_step
from skrel.exceptions import PriorWarning
from skrel.fitted._record import Fitted, Record, record_of
from skrel.forecast._cost import MoneyRates
from skrel.forecast._fleet import Fleet
from skrel.forecast._outlook import mode_hazards
from skrel.forecast._pool import Pool
from skrel.lifetime._hazard_model import HazardModel
from skrel.lifetime._modes import ModesHazard
from skrel.planning import _cost_rates
from skrel.planning._cost_rates import Costs

#: Posterior means and quantiles are taken over about so many draws.
_DRAWS = 1000
#: Past so many times the oldest age seen, an optimum rests on the family and not on the data.
_WELL_BEYOND = 1.5
_BEYOND = ", which is beyond the data"
#: Under minimal repair, the few draws in which the hazard rises without end would outweigh any
#: number in which it does not. So replacement is advised only if it pays in this share of them.
_SURE_TO_RISE = 0.95

Amount = float | Mapping[Hashable, float]


class _Decision(NamedTuple):
    """A row of the result."""

    age: float
    lower: float
    upper: float
    cost_rate: float
    cost_rate_without: float
    saving: float
    saving_lower: float
    saving_upper: float
    advice: str


class _Policy(NamedTuple):
    """What a failure does: if it ``renews`` the unit, and how many failures it comes to in all.

    ``oldest`` is the greatest age on record, since any renewal. ``variance`` has the draws of the
    frailty's, if there is one.
    """

    oldest: float
    renews: bool = True
    chain: float = 1.0
    variance: Floats | None = None

    def rates(self, ages: Floats, hazards: Floats, costs: Costs) -> Floats:
        """The cost rate, shaped (age, draw). Under minimal repair the frailty averages out."""
        costs = costs._replace(unplanned=costs.unplanned * self.chain)
        if not self.renews:
            return _cost_rates.minimal_repair(ages, hazards, costs)
        if self.variance is None:
            return _cost_rates.age_replacement(ages, hazards, costs)
        return _cost_rates.frail_age_replacement(ages, hazards, costs, self.variance)


def _policy(fit: Fitted, draws: Ints) -> _Policy:
    repair, rows = fit.training.repair, fit.training.rows
    table = rows.table
    if repair is not None and repair.renews:
        table = fit.training.table_of_modes(rows)
        table = repair.intervals(table, repair.origins(table, rows.group))
    oldest = float(table.exit[table.count > 0].max())
    if repair is None:
        return _Policy(oldest)
    chain = 1.0 if repair.follow_ups is None else 1 / (1 - repair.follow_ups.probability)
    variance = fit.fit.posterior.get("frailty")
    if variance is not None:
        variance = variance.ravel()[draws % variance.size]
    return _Policy(oldest, repair.renews, chain, variance)


def _advice(age: float, oldest: float, least_saving: float) -> str:
    decimals = max(0, 2 - int(np.floor(np.log10(age))))
    advice = f"replace at age {age:,.{decimals}f}"
    if age > _WELL_BEYOND * oldest:
        advice += _BEYOND
    return advice + "; it may not pay" if least_saving < 0 else advice


def _decision(
    ages: Floats, hazards: Floats, policy: _Policy, costs: Costs, levels: list[float]
) -> _Decision:
    """Minimise the posterior mean of the cost rate."""
    rates = policy.rates(ages, hazards, costs)
    each_best = _cost_rates.best_ages(ages, rates)
    lower, upper = np.quantile(each_best, levels, method="inverted_cdf")
    age = _cost_rates.best_ages(ages, rates.mean(axis=1, keepdims=True)).item()
    without = rates[-1]

    def never(rate: float, reason: str) -> _Decision:
        return _Decision(np.inf, lower, upper, rate, rate, 0.0, 0.0, 0.0, f"never: {reason}")

    if not policy.renews and np.isfinite(each_best).mean() < _SURE_TO_RISE:
        # The limit would be 0 in some draws and infinite in others, so this is over the ages seen.
        repairs = policy.rates(ages, hazards, costs._replace(planned=0.0))
        rate = _cost_rates.rates_at(ages, repairs, policy.oldest).mean()
        return never(rate, "the hazard is not shown to rise enough")
    if np.isinf(age):
        return never(without.mean(), "planned replacement would save nothing")
    # Repairs that come ever faster have no long-run cost, unless it is discounted.
    still_rising = rates[-1] > (1 + _cost_rates.LEAST_SAVING) * rates[-2]
    without = np.where(still_rising & (not policy.renews), np.inf, without)
    with_plan = _cost_rates.rates_at(ages, rates, age)
    saving = without - with_plan
    least, most = np.quantile(saving, levels, method="inverted_cdf")
    figures = with_plan.mean(), without.mean(), saving.mean(), least, most
    return _Decision(age, lower, upper, *figures, _advice(age, policy.oldest, least))


def _units(record: Record, X: TableLike | None) -> tuple[pd.DataFrame, Fleet, HazardModel]:
    """The labels of the new units that are asked about, those units, and their life."""
    covariates, groups = record.training.reader.covariates, record.groups
    if X is None:
        reference = {c.label: [c.centre if c.levels is None else c.levels[0]] for c in covariates}
        labels = pd.DataFrame(reference, index=range(1))
    else:
        stated = as_frame(X)
        used = [name for name in (groups.name, *(c.label for c in covariates)) if name in stated]
        if not used or not len(stated):
            raise ValueError(
                "X states the group or the covariates of the units to ask about, and has none of "
                f"them. The model's covariates are {[c.label for c in covariates]}."
            )
        labels = stated[list(dict.fromkeys(used))].drop_duplicates().reset_index(drop=True)
    if groups.name is not None and groups.name not in labels:
        labels = groups.to_frame(index=False).merge(labels, how="cross")
    rows = np.arange(len(labels))
    group, new_groups = match_groups(labels, groups, rows)
    units = Fleet.of(group, design_matrix(labels, covariates, rows))
    units = replace(units, usage_limit=np.full(len(units), np.inf))
    return labels, units, record.life(new_groups).by_age_alone


def _costs(
    modes: pd.Index | None, planned: Amount, unplanned: Amount, discount: float
) -> dict[int, Costs]:
    """The costs of each mode that is asked about, by its number; or of the whole unit, by 0."""
    labels = [None] if modes is None else modes.tolist()
    given = {"planned_cost": planned, "unplanned_cost": unplanned}
    named = [list(cost) for cost in given.values() if isinstance(cost, Mapping)]
    if named and modes is None:
        raise ValueError("Costs by mode need a model with modes, and by_mode=True. Give numbers.")
    if unknown := [mode for mode in dict.fromkeys(chain(*named)) if mode not in labels]:
        raise ValueError(f"The costs name {listing(unknown)}, but the modes are {listing(labels)}.")
    if named and (set(named[0]) != set(named[-1]) or not named[0]):
        raise ValueError("planned_cost and unplanned_cost must name the same modes, one or more.")

    def amount(name: str, mode: Hashable) -> float:
        cost = given[name]
        value = cost[mode] if isinstance(cost, Mapping) else cost
        if not isinstance(value, Real) or not 0 < float(value) < np.inf:
            raise ValueError(f"{name} must be a positive amount, not {value!r}.")
        return float(value)

    return {
        number: Costs(amount("planned_cost", mode), amount("unplanned_cost", mode), discount)
        for number, mode in enumerate(labels)
        if not named or mode in named[0]
    }


def _mode_hazards(
    life: HazardModel, pool: Pool | None, unit: Fleet, ages: Floats, draws: Ints, *, apart: bool
) -> Callable[[int], Floats]:
    """From a mode to its hazard since the age before, shaped (age, draw).

    Unless the modes are wanted ``apart``, those of a pool have equal shares of it.
    """
    edges = np.append(0.0, ages)
    cause = np.zeros(1, dtype=np.int64)
    if isinstance(life, ModesHazard):
        cause = np.arange(len(life.owner)) if pool is None else pool.causes(len(life.owner))
        life = life.merged(cause)
    by_cause = mode_hazards(life, unit.paths(life), edges[None])(draws)[:, 0]
    if pool is None:
        return lambda mode: by_cause[cause[mode]]
    if not apart:
        return lambda mode: by_cause[cause[mode]] / (cause == cause[mode]).sum()
    shares = pool.shares_by_age(np.log((edges[1:] + edges[:-1]) / 2))
    sets = draws % pool.levels.shape[1]
    return lambda mode: by_cause[cause[mode]] * (shares(mode)[:, sets] if mode in pool.modes else 1)


def _policies(record: Record, life: HazardModel, draws: Ints) -> list[_Policy]:
    """That of each mode. One without a life of its own is renewed if all the others are."""
    of_lives = [_policy(fit, draws) for fit in record.fits.values()]
    if not isinstance(life, ModesHazard):
        return of_lives
    shared = _Policy(of_lives[0].oldest, all(policy.renews for policy in of_lives))
    return [of_lives[owner] if owner >= 0 else shared for owner in life.owner]


def _as_one(
    record: Record, hazards: Callable[[int], Floats], policies: list[_Policy]
) -> tuple[Floats, _Policy]:
    """The hazards and the policy of a unit with all its modes."""
    if record.training.repair is not None and any(policy.renews for policy in policies):
        raise ValueError(
            "A repair renews one mode and leaves the others as they were, so each has an age of "
            "its own. Leave by_mode at True."
        )
    total = sum(policy.chain * hazards(mode) for mode, policy in enumerate(policies))
    return np.asarray(total), _Policy(policies[0].oldest, policies[0].renews)


def replacement_age(
    model: Estimator | ForecastPipeline,
    *,
    planned_cost: Amount,
    unplanned_cost: Amount,
    discount_rate: float = 0.0,
    X: TableLike | None = None,
    by_mode: bool = True,
    level: float = 0.95,
) -> pd.DataFrame:
    """The age at which to replace a working unit, so that the long-run cost is least.

    It minimises the posterior mean of the cost per unit of time. A unit is replaced at that age or
    when it fails; or if it is minimally repaired, at that age alone. The hazard is that of age,
    without drift or limits of cover.

    Parameters
    ----------
    model : fitted estimator or pipeline
    planned_cost, unplanned_cost : float or dict
        The whole cost of a planned replacement, and of a failure with its replacement or repair.
        A dict has them by mode, and the result then has those modes alone.
    discount_rate : float
        The rate r *per unit of time*: a cost at time t is worth (1 + r) ** -t of it now.
    X : DataFrame, optional
        The covariates to ask about, for each group unless it has the group column too. By default
        those of the reference unit.
    by_mode : bool
        With modes, whether each is a part that is replaced alone. If not, the whole unit is.
    level : float
        The probability of the credible intervals.

    Returns
    -------
    pandas.DataFrame
        Any group, covariate and mode columns. Then the ``age``, which is infinite for never;
        ``lower`` and ``upper``, the interval of the best age were the parameters known; a unit's
        ``cost_rate`` at that age, and its ``cost_rate_without`` planned replacement; their
        difference, the ``saving``, with ``saving_lower`` and ``saving_upper``; and the ``advice``
        in words.

    Warns
    -----
    skrel.exceptions.PriorWarning
        If an age is over 1.5 times the oldest in the training table.

    Examples
    --------
    >>> import skrel
    >>> tubes = skrel.datasets.load_heat_exchanger()
    >>> model = skrel.HierWeibull(random_state=0).fit(tubes)  # doctest: +SKIP
    >>> skrel.planning.replacement_age(model, planned_cost=1, unplanned_cost=50)  # doctest: +SKIP
    """
    estimator, X = last_step(model, X)
    record = record_of(estimator)
    levels = check.bound_levels(level, "two-sided")[::2]
    MoneyRates(discount_rate).check(record.clock.unit_days)
    if discount_rate < 0:
        raise ValueError("discount_rate cannot be negative here, since the costs go on for ever.")
    modes = record.modes if check.flag("by_mode", by_mode) else None
    costs = _costs(modes, planned_cost, unplanned_cost, float(np.log1p(discount_rate)))
    labels, units, life = _units(record, X)
    draws = np.arange(0, life.n_draws, max(1, life.n_draws // _DRAWS))
    policies = _policies(record, life, draws)
    ages = _cost_rates.age_grid(max(policy.oldest for policy in policies))

    decisions = []
    for unit in np.arange(len(units))[:, None]:
        with np.errstate(all="ignore"):
            of_mode = _mode_hazards(
                life, record.mode_pool, units.take(unit), ages, draws, apart=modes is not None
            )
            for mode, its_costs in costs.items():
                hazards, policy = of_mode(mode), policies[mode]
                if modes is None and len(policies) > 1:
                    hazards, policy = _as_one(record, of_mode, policies)
                decisions.append(_decision(ages, hazards, policy, its_costs, levels))
    if modes is not None:
        labels = labels.merge(modes[list(costs)].to_frame(index=False), how="cross")
    if clash := [name for name in labels.columns if name in _Decision._fields]:
        raise ValueError(f"{clash} is also a column of the result. Rename it, and fit again.")
    result = pd.concat([labels, pd.DataFrame(decisions)], axis=1)
    if beyond := [row for row, decision in enumerate(decisions) if _BEYOND in decision.advice]:
        warn(
            f"In row {listing(beyond)}, the age to replace at is well beyond the oldest age seen. "
            "It rests on the family and the priors: try other distributions, and ask again when "
            "units are older.",
            PriorWarning,
        )
    return result
