"""The age since the last repair, and whether the hazard goes by that or by the age from new."""

import numpy as np
from scipy.special import gamma, gammaln

from skrel._typing import Bools, Floats, Ints
from skrel.data._table import Table
from skrel.repair._pilot import AtRisk, PilotFit, fit_pilot

#: A unit that entered within this share of the mean time between failures is taken as unrepaired.
#: For as long after a repair, failures may be follow-ups, and do not bear on the kind of repair.
SOON = 0.1
#: Renewal must gain this much log-likelihood, and the last repair be known for this share of time.
_EVIDENCE, _KNOWN_SHARE = 3.0, 0.6
_MOST_SPELLS, _GUESSES = 100_000, 24


def _stretch_starts(table: Table) -> Bools:
    """Which rows begin a stretch of unbroken watching."""
    return table.first | table.after_gap


def usual_gap(table: Table) -> float:
    """The mean time between failures."""
    return float(table.count @ (table.exit - table.entry) / max(table.count @ table.failed, 1.0))


def usual_interval(table: Table) -> float:
    """The width of the failures' intervals, leaving out those cut short; or 0 if most are exact."""
    widths = table.widths[table.failed]
    if not len(widths) or np.median(widths) == 0:
        return 0.0
    # Months differ in length by a tenth.
    full = np.isclose(widths, np.quantile(widths, 0.9, method="lower"), rtol=0.1, atol=0)
    return float(widths[full].mean())


def some_units(table: Table, group: Ints) -> tuple[Table, Ints]:
    """Enough of the units for a quick fit."""
    chosen = np.random.default_rng(0).random(table.unit.max() + 1) < _MOST_SPELLS / len(table)
    rows = chosen[table.unit] | (table.unit == table.unit[0])
    return table.take(rows), group[rows]


def uniform_by_content(table: Table, rows: Ints, rng: np.random.Generator, width: int) -> Floats:
    """Random numbers shaped (row, width), which do not depend on the order of the user's table."""
    unit = table.first.cumsum() - 1
    history = np.bincount(unit, table.exit)[unit]
    order = np.lexsort((history[rows], table.entry[rows], table.exit[rows]))
    return rng.random((len(rows), width))[np.argsort(order)]


def last_repairs(table: Table, gap: float) -> Floats:
    """The age at the last repair before each row: 0 for a new unit, and NaN where not known."""
    starts = _stretch_starts(table)
    new = table.first & (table.entry <= SOON * gap)
    marks = np.where(starts, np.where(new, 0.0, np.nan), np.roll(table.exit, 1))
    changes = starts | np.roll(table.failed, 1)
    return marks[np.flatnonzero(changes)[changes.cumsum() - 1]]


def guess_repairs(table: Table, group: Ints, repairs: Floats, pilot: PilotFit) -> Floats:
    """Fill in each unknown age at repair with a draw from its posterior.

    Either the unit had no repair, or it was being repaired at the steady rate of its frailty z,
    which goes as z^(1 / shape). The rest of its record tells of z, which is
    integrated out.
    """
    cycle = (_stretch_starts(table) | np.roll(table.failed, 1)).cumsum() - 1
    first = np.flatnonzero(np.diff(cycle, prepend=-1))
    unknown = np.isnan(repairs[first])
    if not unknown.any():
        return repairs
    last = np.append(first[1:], len(table))[unknown] - 1
    rng = np.random.default_rng(0)
    entry = table.entry[first[unknown], None]
    offset = uniform_by_content(table, last, rng, 1)
    edges = (
        np.expm1(np.log1p(entry / pilot.scale * 4) * np.arange(_GUESSES + 1) / _GUESSES)
        * pilot.scale
        / 4
    )
    ago = np.hstack([edges[:, :-1] + np.diff(edges) * offset, entry]) + 1e-12
    age = ago + table.exit[last, None] - entry
    failed = table.failed[last, None]
    gained = pilot.hazard(group, table.exit - repairs) - pilot.hazard(group, table.entry - repairs)
    shape, rate = (
        1 / pilot.variance + np.bincount(table.unit, np.nan_to_num(by_row))[table.unit[last], None]
        for by_row in (table.failed & ~np.isnan(repairs), gained)
    )
    hazard = pilot.hazard(group[last, None], age)
    power = np.append(np.full(_GUESSES, 1 / pilot.shape), 0)
    shape = shape + failed + power
    logs = gammaln(shape) - shape * np.log(rate + hazard) + failed * np.log(hazard / age + 1e-300)
    steady = pilot.hazard(group[last, None], np.diff(edges)) ** (1 / pilot.shape) / gamma(
        1 + 1 / pilot.shape
    )
    logs[:, :-1] += np.log(steady + 1e-300)
    gumbel = -np.log(-np.log(uniform_by_content(table, last, rng, logs.shape[1])))
    pick = (logs + gumbel).argmax(axis=1)
    guesses = np.zeros(len(first))
    guesses[unknown] = np.maximum(entry[:, 0] - ago[np.arange(len(pick)), pick], 0.0)
    return np.where(np.isnan(repairs), guesses[cycle], repairs)


def weigh_repairs(table: Table, group: Ints, n_groups: int) -> tuple[PilotFit, float, bool]:
    """The pilot fit under renewal, its gain over minimal repair, and whether that decides."""
    gap = usual_gap(table)
    table, group = some_units(table, group)
    watched = table.count * (table.exit - table.entry)
    repairs = last_repairs(table, gap)
    known = ~np.isnan(repairs)

    def pilot(rows: Bools, origin: Floats, start: Floats) -> PilotFit:
        ages = start - origin, np.maximum(table.exit - origin, 1e-3 * gap)
        columns = table.unit, group, *ages, table.failed, table.count
        return fit_pilot(AtRisk(*(column[rows] for column in columns)), n_groups, gap)

    start = np.maximum(table.entry, np.where(repairs > 0, repairs + SOON * gap, 0.0))
    telling = known & (table.exit > start)
    gain = np.nan
    if table.count @ (telling & table.failed) >= 10:
        gain = pilot(telling, repairs, start).log_likelihood
        gain -= pilot(telling, 0 * start, start).log_likelihood
    used = known if table.count @ (known & table.failed) >= 10 else np.ones_like(known)
    decided = gain > _EVIDENCE and watched @ known > _KNOWN_SHARE * watched.sum()
    return pilot(used, np.nan_to_num(repairs), table.entry), float(gain), bool(decided)
