"""The mean number of failures a unit has had by each age (Nelson 1995; Lawless and Nadeau 1995)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from skrel import _arguments as check
from skrel._typing import Floats, Ints
from skrel.data._table import Table
from skrel.diagnostics._common import even_edges, with_groups
from skrel.diagnostics._intensity import Intensity, RepairedFleet, finer
from skrel.estimators._estimator import Estimator
from skrel.fitted._record import record_of
from skrel.lifetime._hazard_model import spread_draws

_MOST_AGES = 100
#: Its multiples spread evenly over the unit interval, however many are taken.
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_COLUMNS = ["age", "at_risk", "mcf", "lower", "upper", "model"]


class _RiskSet(NamedTuple):
    """Stretches (lower, upper] in which a unit's failure is on record by the given probability."""

    unit: Ints
    lower: Floats
    upper: Floats
    recorded: Floats

    def size(self, ages: Floats, count: Floats) -> Floats:
        """Y(s), the sum of those probabilities over the units watched at each age."""
        weight = count[self.unit] * self.recorded

        def passed(ends: Floats) -> Floats:
            order = np.argsort(ends)
            return np.append(0, weight[order].cumsum())[np.searchsorted(ends[order], ages)]

        return passed(self.lower) - passed(self.upper)

    def watched(self, ages: Floats) -> Floats:
        """The length of age up to each, in which any unit was watched."""
        order = np.argsort(self.lower)
        reach = np.maximum.accumulate(self.upper[order])
        starts = np.maximum(self.lower[order], np.append(0, reach[:-1]))
        gained = np.maximum(reach - starts, 0)
        knots = np.column_stack([reach - gained, reach]).ravel()
        return np.interp(ages, knots, np.column_stack([0 * gained, gained]).cumsum())


def _risk_set(table: Table, intensity: Intensity) -> _RiskSet:
    """That of one group's rows, in which a unit that fails at the very start of its record is."""
    if intensity.lives.clocks is None:
        watched = _RiskSet(table.unit, table.entry, table.exit, np.ones(len(table)))
    else:
        exposure = intensity.cut(even_edges(table.lower, table.upper))
        pieces = exposure.pieces
        watched = _RiskSet(exposure.unit, pieces.lower, pieces.upper, exposure.recorded)
    opens = (table.first | table.after_gap) & table.failed & (table.exit == table.entry)
    ages = table.exit[opens]
    instants = _RiskSet(table.unit[opens], np.nextafter(ages, -1), ages, np.ones(len(ages)))
    return _RiskSet(*map(np.concatenate, zip(watched, instants, strict=True)))


def _nelson(failures: Table, risk: _RiskSet, count: Floats, ages: Floats) -> tuple[Floats, Floats]:
    """M(t) = sum over s <= t of dN(s) / Y(s), and its robust variance.

    That is the sum over the units i of (sum over s <= t of (dN_i(s) - Y_i(s) dM(s)) / Y(s))^2.
    """
    times, time = np.unique(failures.exit, return_inverse=True)
    failing = np.bincount(time, failures.count)
    at_risk = risk.size(times, count)
    # A failure was reported, so its unit was at risk even if the delay that was given denies it.
    at_risk = np.where(at_risk > 1e-9, at_risk, failing)
    steps = failing / at_risk
    compensator = np.append(0, (steps / at_risk).cumsum())
    entered = np.searchsorted(times, risk.lower, side="right")
    left = np.searchsorted(times, risk.upper, side="right")
    reached = np.searchsorted(times, ages, side="right")
    variance = []
    for k in reached:
        observed = np.bincount(failures.unit, (time < k) / at_risk[time], len(count))
        gained = compensator[np.minimum(left, k)] - compensator[np.minimum(entered, k)]
        expected = np.bincount(risk.unit, risk.recorded * gained, len(count))
        variance.append(count @ (observed - expected) ** 2)
    return np.append(0, steps.cumsum())[reached], np.array(variance)


def _spread_out(failures: Table) -> Table:
    """Each failure in an interval at some age in it, so that together they cover it evenly."""
    rank = np.argsort(np.lexsort((failures.upper, failures.lower)))
    age = failures.upper - (rank * _GOLDEN_RATIO % 1) * (failures.upper - failures.lower)
    return replace(failures, lower=age, upper=age)


def _shown_ages(failures: Table) -> Floats:
    ages = np.unique(failures.exit)
    if len(ages) <= _MOST_AGES:
        return ages
    even = np.linspace(ages[0], ages[-1], _MOST_AGES)
    return np.unique(ages[np.searchsorted(ages[:-1], even)])


def mean_cumulative_function(model: Estimator, *, level: float = 0.95) -> pd.DataFrame:
    """Each group's mean number of failures a unit, by age: from the data alone, and by the model.

    Both start from the first age at which any unit was watched. The bands allow for units that
    differ and failures that cluster, but are too narrow with fewer than about 20 units. With
    ``reporting_delay``, a unit is at risk by the probability that its failure would have been
    reported. The model's curve is that of these very units, given what is known of their frailties.

    Parameters
    ----------
    model : Repairable
        A fitted model.
    level : float
        The level of the pointwise bands.

    Returns
    -------
    pandas.DataFrame
        The group column, if there is one; up to 100 of the ages of failures, as ``age``; the units
        ``at_risk``; Nelson's estimate ``mcf``, from ``lower`` to ``upper``; and the ``model``'s.
    """
    record = record_of(model)
    z = ndtri((1 + check.proportion("level", level)) / 2)
    if record.training.repair is None:
        raise TypeError(
            "The mean cumulative function is for a fitted skrel.Repairable. For units that fail "
            "once, see nonparametric_estimate."
        )
    fleet = RepairedFleet.as_fitted(record)
    draws = spread_draws(fleet.intensities[0].life)
    frailties = fleet.frailties(draws)
    counted = fleet.table.count > 0
    parts = [np.zeros((0, len(_COLUMNS)))]
    groups = []
    for group in np.unique(fleet.rows.group[fleet.table.failed & counted]):
        table = fleet.table.take((fleet.rows.group == group) & counted)
        failures = _spread_out(table.take(table.failed))
        ages = _shown_ages(failures)
        intensity = fleet.in_group(group)[0]
        risk = _risk_set(table, intensity)
        estimate, variance = _nelson(failures, risk, fleet.count, ages)
        factor = np.exp(z * np.sqrt(variance) / estimate)

        edges = finer(ages, ages[-1])
        exposure = intensity.cut(edges)
        time = np.bincount(exposure.band, fleet.count[exposure.unit] * exposure.time, len(edges))
        expected = fleet.expected(group, edges, draws, frailties).mean(axis=1)
        rate = expected / np.maximum(time[1 : len(edges)], 1e-300)
        # Nelson's estimate stands still while nobody is watched, and so does the model's.
        modelled = np.append(0, (rate * np.diff(risk.watched(edges))).cumsum())

        bands = estimate, estimate / factor, estimate * factor
        at_risk = risk.size(ages, fleet.count)
        parts.append(np.column_stack([ages, at_risk, *bands, np.interp(ages, edges, modelled)]))
        groups += [group] * len(ages)
    result = pd.DataFrame(np.vstack(parts), columns=_COLUMNS)
    if record.training.reader.observation.delay is None:
        result = result.astype({"at_risk": np.int64})
    return with_groups(record, result, groups)
