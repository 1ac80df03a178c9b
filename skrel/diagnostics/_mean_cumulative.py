"""The mean number of failures a unit has had by each age (Nelson 1995; Lawless and Nadeau 1995)."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from skrel import _arguments as check
from skrel._typing import Floats
from skrel.data._table import Table
from skrel.estimators._estimator import Estimator
from skrel.fitted._record import Record, record_of
from skrel.fitted._recurrences import watched_hazards
from skrel.lifetime._exposure import cut_at_ages
from skrel.lifetime._frailty import mean_frailty
from skrel.lifetime._life import spread_draws

_MOST_AGES, _SAMPLE = 100, 2000


def _at_risk(table: Table, ages: Floats) -> Floats:
    """The units watched at each age. One that fails at the very start of its record counts."""

    def under(values: Floats, weight: Floats) -> Floats:
        order = np.argsort(values)
        return np.append(0, weight[order].cumsum())[np.searchsorted(values[order], ages)]

    return under(_entries(table), table.count) - under(table.exit, table.count)


def _entries(table: Table) -> Floats:
    opens = (table.first | table.after_gap) & table.failed & (table.exit == table.entry)
    return np.where(opens, np.nextafter(table.entry, -1), table.entry)


def _nelson(table: Table, ages: Floats) -> tuple[Floats, Floats]:
    """The estimate at some ages, and its robust variance: the sum of each unit's part, squared."""
    times, index = np.unique(table.exit[table.failed], return_inverse=True)
    at_risk, inverse = _at_risk(table, times), np.zeros(len(table))
    steps = np.bincount(index, table.count[table.failed]) / at_risk
    inverse[table.failed] = 1 / at_risk[index]
    usual, starts = np.append(0, (steps / at_risk).cumsum()), np.flatnonzero(table.first)
    entered, left = (np.searchsorted(times, a, side="right") for a in (_entries(table), table.exit))
    reached, variance = np.searchsorted(times, ages, side="right"), []
    for k in reached:
        parts = inverse * (left <= k) - usual[np.minimum(left, k)] + usual[np.minimum(entered, k)]
        variance.append(table.count[starts] @ np.add.reduceat(parts, starts) ** 2)
    return np.append(0, steps.cumsum())[reached], np.array(variance)


def _modelled(record: Record, own: Floats, ages: Floats) -> Floats:
    """The model's rate among the units watched at each age, added up, for a group's rows."""
    table, total = record.training.rows.table, np.zeros(len(ages))
    rows = own[:: 1 + len(own) // _SAMPLE]
    owner, band, lower, upper = cut_at_ages(
        table.entry[rows], np.minimum(table.exit[rows], ages[-1]), ages[:-1]
    )
    row, usual = rows[owner], record.mode_weights().sum(axis=0).mean(axis=1)
    for fit, share in zip(record.fits.values(), usual, strict=True):
        training, life = fit.training, fit.life()
        repair = training.repair
        assert repair is not None
        origins = repair.origins(training.own_table(training.rows), training.rows.group)[row]
        pieces = table.take(row)
        pieces = replace(
            pieces, entry=lower, lower=upper, upper=np.inf + upper, day=pieces.day_at(lower)
        )
        spells = training.rows._replace(
            table=repair.spells(pieces, origins), group=training.rows.group[row], mode=None
        )
        with np.errstate(all="ignore"):
            lives = training.reader.lives(spells, episodes=life.needs_episodes)
            hazard = watched_hazards(life, lives, spread_draws(life)).mean(axis=1)
        # The frail are the ones lately repaired, so under renewal their frailties must count.
        weight = np.ones(len(row))
        if repair.renews and repair.failures is not None and repair.expected is not None:
            variance = float(np.median(fit.fit.posterior["frailty"]))
            weight = mean_frailty(repair.failures, repair.expected, variance)[pieces.unit]
        share /= 1 - (0.0 if repair.follow_ups is None else repair.follow_ups.chance)
        total += share * np.bincount(band, pieces.count * weight * hazard, len(ages))
    sampled = np.bincount(band, table.count[row] * (upper - lower), len(ages))
    entry, exits = table.entry[own], table.exit[own]
    # Nelson's estimate stands still while nobody is watched, and so does this.
    order = np.argsort(entry)
    reach = np.maximum.accumulate(exits[order])
    starts = np.maximum(entry[order], np.append(0, reach[:-1]))
    lengths = np.maximum(reach - starts, 0)
    knots = np.column_stack([reach - lengths, reach]).ravel()
    watched = np.interp(ages, knots, np.column_stack([0 * lengths, lengths]).cumsum())
    return np.asarray(
        (total / np.maximum(sampled, 1e-300) * np.diff(watched, prepend=0.0)).cumsum()
    )


def mean_cumulative_function(model: Estimator, *, level: float = 0.95) -> pd.DataFrame:
    """Each group's mean number of failures a unit, by age: from the data alone, and by the model.

    Both start from the first age at which any unit was watched. The bands allow for units that
    differ and failures that cluster, but are too narrow with fewer than about 20 units.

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
    record, z = record_of(model), ndtri((1 + check.proportion("level", level)) / 2)
    if record.training.repair is None:
        raise TypeError(
            "The mean cumulative function is for a fitted skrel.Repairable. For units that fail "
            "once, see nonparametric_estimate."
        )
    rows, parts = record.training.rows, {}
    table = record.training.own_table(rows)
    for group in np.unique(rows.group[table.failed & (table.count > 0)]):
        own = np.flatnonzero((rows.group == group) & (table.count > 0))
        ages = np.unique(table.exit[own][table.failed[own]])
        if len(ages) > _MOST_AGES:
            even = np.linspace(ages[0], ages[-1], _MOST_AGES)
            ages = np.unique(ages[np.minimum(np.searchsorted(ages, even), len(ages) - 1)])
        estimate, variance = _nelson(table.take(own), ages)
        factor = np.exp(z * np.sqrt(variance) / estimate)
        parts[group] = np.column_stack(
            [
                ages,
                _at_risk(table.take(own), ages),
                estimate,
                estimate / factor,
                estimate * factor,
                _modelled(record, own, ages),
            ]
        )
    names = ["age", "at_risk", "mcf", "lower", "upper", "model"]
    result = pd.DataFrame(np.vstack([np.zeros((0, 6)), *parts.values()]), columns=names)
    if record.groups.name is not None:
        labels = record.groups[np.repeat(list(parts), [len(p) for p in parts.values()]).astype(int)]
        result.insert(0, record.groups.name, labels, allow_duplicates=True)
    return result.astype({"at_risk": np.int64})
