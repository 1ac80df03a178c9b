"""From coded histories to the signals' term: the effects, the levels, and their projection."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skrel._typing import Bools, Floats, Ints
from skrel.data._table import Table
from skrel.lifetime._blocks import merge_rows
from skrel.lifetime._paths import SurvivalData
from skrel.signals._coding import Codes, Coding
from skrel.signals._effects import N_SETS, Cells, Effects, fit_effects, tally
from skrel.signals._health import LEVEL_STEP
from skrel.signals._landmarks import Histories, Projection, project
from skrel.signals._record import Risk, Scale

#: A group's mix of levels is shrunk to the fleet's, which counts as so many units.
_FLEET_UNITS = 20.0
#: With drift, units' health is taken to move as it has over this share of the time watched.
_MEMORY = 0.5


class Spells(NamedTuple):
    """The training table's spells: each one's ``row`` there, and its codes among ``patterns``."""

    row: Ints
    start: Floats
    pattern: Ints
    patterns: Codes


def _scale(effects: Effects, coding: Coding, cells: Cells, patterns: Codes) -> Scale:
    n_groups, n_signals = effects.strength.shape
    parts = effects.by_signal(coding, patterns)
    bins = patterns.bin[cells.pattern]
    in_group = effects.in_group(coding, parts[cells.pattern], bins, cells.group)
    log_multiplier = in_group.sum(axis=1)
    centre = np.zeros(n_groups)
    mean_multiplier = np.average(np.exp(in_group), axis=0, weights=cells.exposure)
    unknown_value = np.tile(np.log(mean_multiplier), (n_groups, 1))
    for group in np.unique(cells.group[cells.exposure > 0]):
        rows = slice(*np.searchsorted(cells.group, [group, group + 1]))
        weights = cells.exposure[rows]
        unknown_value[group] = np.log(np.average(np.exp(in_group[rows]), axis=0, weights=weights))
        centre[group] = np.quantile(
            log_multiplier[rows], 0.5, weights=weights, method="inverted_cdf"
        )
    centre[-1] = np.median(centre[:-1])
    steps = np.round((log_multiplier - centre[cells.group]) / LEVEL_STEP)

    exposure = np.bincount(cells.pattern, cells.exposure, len(parts))
    of_rises = np.exp(
        effects.terms(coding, patterns) - effects.coef[np.arange(n_signals), patterns.bin]
    )
    unknown_rise = np.zeros((n_signals, coding.n_bins))
    for signal, bins in enumerate(patterns.bin.T):
        total = np.bincount(bins, exposure * of_rises[:, signal], coding.n_bins) + 1e-300
        unknown_rise[signal] = np.log(total / (np.bincount(bins, exposure, coding.n_bins) + 1e-300))
    lowest, n_levels = int(steps.min()), int(np.ptp(steps)) + 1
    return Scale(effects, centre, unknown_rise, unknown_value, lowest, n_levels)


def _levels(scale: Scale, coding: Coding, patterns: Codes, pattern: Ints, group: Ints) -> Ints:
    parts = scale.effects.by_signal(coding, patterns)[pattern]
    return scale.level(scale.effects.in_group(coding, parts, patterns.bin[pattern], group), group)


def _errors(scale: Scale, coding: Coding, cells: Cells, patterns: Codes) -> Floats:
    """Draws of the error in each level's log multiplier, shaped (group, level, set).

    The baseline is fitted to a group's failures, so they are errors about the mean of those.
    """
    n_groups, n_levels = len(scale.centre), scale.n_levels
    level = _levels(scale, coding, patterns, cells.pattern, cells.group)
    hazard = cells.exposure * scale.multipliers[level]
    shape = n_levels, len(patterns.bin)
    of_level = np.bincount(level, hazard, n_levels) + 1e-300
    mix = sparse.csr_array((hazard / of_level[level], (level, cells.pattern)), shape)
    errors = scale.effects.errors(coding, patterns, mix)
    # A level that no unit was at takes its errors from the nearest on each side.
    seen = np.flatnonzero(of_level > 1e-200)
    between = [np.interp(np.arange(n_levels), seen, one) for one in np.eye(len(seen))]
    errors = np.transpose(between) @ errors[:, seen]
    shares = np.bincount(cells.group * n_levels + level, hazard, n_groups * n_levels)
    shares = shares.reshape(n_groups, n_levels) + 1e-9 * of_level
    shares = shares / shares.sum(axis=1, keepdims=True)
    return np.asarray(errors - shares[:, None] @ errors, dtype=np.float32)


def _mix(group: Ints, level: Ints, count: Floats, shape: tuple[int, int]) -> Floats:
    counts = np.bincount(group * shape[1] + level, count, shape[0] * shape[1]).reshape(shape)
    counts = counts + _FLEET_UNITS * counts.sum(axis=0) / counts.sum()
    return np.asarray(counts / counts.sum(axis=1, keepdims=True))


def _among_survivors(mixes: Floats, projection: Projection, rate: Floats) -> Floats:
    """The mixes in the middle of each cell, and now, under each group's baseline ``rate``."""
    widths = np.diff(
        np.maximum(projection.leads, 0.0), prepend=0.0, append=2 * projection.leads[-1]
    )
    hazards = rate[:, None, None] * projection.mean * widths
    reached = np.pad(hazards.cumsum(axis=2) - hazards / 2, ((0, 0), (0, 0), (0, 1)))
    working = mixes[..., None] * np.exp(-np.minimum(reached, 50.0))[:, None]
    return np.asarray(working / working.sum(axis=2, keepdims=True), dtype=np.float32)


def fit_risk(
    lives: SurvivalData,
    table: Table,
    group: Ints,
    ago: Floats,
    spells: Spells,
    coding: Coding,
    wanted: Bools,
    *,
    n_groups: int,
    drifts: bool,
    rng: np.random.Generator,
) -> Risk:
    """The term of one life. ``group`` and the time ``ago`` that each began go with the rows."""
    cells = tally(lives)
    effects = fit_effects(cells, coding, spells.patterns, wanted, n_groups, rng)
    scale = _scale(effects, coding, cells, spells.patterns)

    row = spells.row
    level = _levels(scale, coding, spells.patterns, spells.pattern, group[row])
    ends = np.where(table.failed, (table.lower + table.upper) / 2, table.lower)[row]
    following = np.where(np.diff(row, append=-1) != 0, np.inf, np.roll(spells.start, -1))
    length = np.maximum(np.minimum(following, ends) - spells.start, 0.0)
    unit = (table.first.cumsum() - 1)[row]
    # Successive spells at one level are one.
    first = np.flatnonzero((np.diff(unit, prepend=-1) != 0) | (np.diff(level, prepend=-1) != 0))
    histories = Histories(
        unit=unit[first],
        group=group[row[first]],
        count=table.count[row[first]],
        length=np.add.reduceat(length, first),
        level=level[first],
        ago=(ago[row] - (spells.start - table.entry[row]))[first],
    )
    last = np.flatnonzero(np.diff(histories.unit, append=-1) != 0)
    working = table.in_service[table.last] & (table.count[table.last] > 0)
    present = last[working] if working.any() else last
    watched = histories.count @ histories.length / histories.count[last].sum()
    memory = _MEMORY * watched if drifts else np.inf
    exposure = histories.count * histories.length * scale.multipliers[histories.level]
    exposure = np.bincount(histories.group, exposure, n_groups + 1)
    failures = np.bincount(cells.group, cells.failures, n_groups + 1)
    # Each group is given the time at risk in which the fleet has one failure.
    rate = (failures + 1) / (exposure + exposure.sum() / max(failures.sum(), 1))
    projection = project(histories, present, scale.multipliers, rate, watched, memory)

    # The units that were youngest when first seen stand for new ones.
    entry = table.entry[table.first]
    young = entry <= np.quantile(entry, 0.1, weights=histories.count[last], method="inverted_cdf")
    earliest = np.flatnonzero(np.diff(histories.unit, prepend=-1) != 0)[young]
    shape = n_groups + 1, scale.n_levels
    mixes = [
        _mix(histories.group[spell], histories.level[spell], histories.count[spell], shape)
        for spell in (present, earliest)
    ]
    half = rng.normal(size=(*shape, N_SETS // 2)).astype(np.float32)
    errors = _errors(scale, coding, cells, spells.patterns)
    surviving = _among_survivors(np.stack(mixes, axis=1), projection, rate * (not lives.repeats))
    return Risk(scale, projection, errors, np.dstack([half, -half]), surviving)


def distinct_codes(codes: Codes) -> tuple[Ints, Codes]:
    """Each spell's pattern, and the patterns."""
    packed = codes.bin
    for rise in np.moveaxis(codes.recency, -1, 0):
        packed = packed * (rise.max() + 1) + rise
    example, pattern = merge_rows(*packed.T)
    return pattern, codes.take(example)
