"""The cumulative damage model of the paper's section 5.3.2.

A unit accumulates damage u(t), the integral of exp(zeta) over its life, and fails when that passes
a random threshold: S(t) = S0(u(t)). An exact failure has the hazard exp(zeta(t)) h0(u(t)).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skrel._typing import Array, Floats, Ints, Picks
from skrel.lifetime._blocks import Blocks, merge_rows, to_blocks
from skrel.lifetime._effects import CovariateHazard, Effects, Split, episodes_of, zeta_at_failures
from skrel.lifetime._hazard_model import ByDraw, differences, log_failure, running_sum
from skrel.lifetime._likelihood import block_parameters, block_total, log_interval_failure
from skrel.lifetime._months import age_by_month, month_number
from skrel.lifetime._numerics import namespace, segment_sum, take
from skrel.lifetime._paths import Episodes, Paths, Pieces, SurvivalData, cut, cut_windows
from skrel.lifetime._quadrature import narrow_rule

#: Up to this age, in days, a month's difference in the start date is too much to interpolate over.
_YOUNG = 90


def _exposures(effects: Effects, episodes: Episodes, pieces: Pieces) -> Floats:
    """The age that each piece gains, by month if the season matters."""
    if effects.seasonal:
        return age_by_month(episodes, pieces)
    return (pieces.upper - pieces.lower)[:, None]


class Readings(NamedTuple):
    """Ages at which the damage is needed.

    ``rows`` has one row a reading, with the covariates and exposures of its last episode. Earlier
    episodes are in ``earlier``, whose blocks each add to the reading at their flat ``position``.
    """

    rows: Blocks
    earlier: Blocks | None
    position: Array


class DamageTerms(NamedTuple):
    """What the likelihood needs. At each of the ``ends``, ``net_weight`` is exits less entries."""

    ends: Readings | None
    net_weight: Array
    failure_weight: Array
    lowers: Readings | None
    uppers: Readings | None
    from_zero: Array
    failure_totals: tuple[Array, Array]
    repeats: Array


def _readings(
    effects: Effects, lives: SurvivalData, unit: Ints, age: Floats, weight: Floats
) -> tuple[Readings | None, Ints]:
    """Lay readings out. Also return which reading each slot of the blocks holds."""
    episodes = episodes_of(lives.paths)
    group = lives.paths.group[unit]
    pieces = cut(episodes, unit, np.zeros(len(unit)), age)
    x = episodes.x[pieces.episode]
    exposure = _exposures(effects, episodes, pieces)
    last = np.diff(pieces.owner, append=-1) != 0
    rows = to_blocks(group, weight, x[last], exposure[last], np.arange(len(unit)))
    if rows is None:
        return None, np.zeros(0, dtype=np.int64)
    slots = rows.columns[2]
    earlier = to_blocks(pieces.owner[~last], np.ones((~last).sum()), x[~last], exposure[~last])
    position = np.zeros(0, dtype=np.int64)
    if earlier is not None:
        position = np.unique(slots, return_index=True)[1][earlier.group]
        earlier = earlier._replace(group=group[earlier.group], columns=_by_column(earlier))
    return Readings(rows._replace(columns=_by_column(rows)), earlier, position), slots


def _by_column(blocks: Blocks) -> tuple[Array, ...]:
    # Rows last, so that the arithmetic on them vectorizes.
    return tuple(np.ascontiguousarray(column.mT) for column in blocks.columns[:2])


def _ends(effects: Effects, lives: SurvivalData) -> tuple[Readings | None, Floats]:
    """The readings at exits and entries, and the exact failures at each.

    Weighted lives are cut into many pieces that end at the same ages, so equal readings are merged.
    """
    exact = lives.lower == lives.upper
    watched = np.flatnonzero((lives.lower > lives.entry) | exact)
    late = watched[lives.entry[watched] > 0]
    unit = np.concatenate([watched, late])
    age = np.concatenate([lives.lower[watched], lives.entry[late]])
    weight = np.concatenate([lives.count[watched], -lives.count[late]])
    failures = np.append((lives.count * exact)[watched], np.zeros(len(late)))

    episodes = episodes_of(lives.paths)
    first = episodes.first[unit]
    keys = [np.where(np.diff(episodes.first)[unit] > 1, unit, -1), *episodes.x[first].T]
    if effects.seasonal:
        keys += [episodes.day_at(first, 0 * age), episodes.pace[first]]
    example, reading = merge_rows(lives.paths.group[unit], *keys, age)
    # The blocks' own weight only tells readings from padding.
    ends, slots = _readings(effects, lives, unit[example], age[example], np.ones(len(example)))
    weights = np.array([np.bincount(reading, column) for column in (weight, failures)])
    return ends, weights[:, slots] * (1.0 if ends is None else ends.rows.weight)


def _build_terms(effects: Effects, lives: SurvivalData, n_groups: int) -> DamageTerms:
    ends, (net_weight, failure_weight) = _ends(effects, lives)
    unit = np.flatnonzero(np.isfinite(lives.upper) & (lives.lower < lives.upper))
    lower = lives.lower[unit]
    upper = lives.upper[unit]
    count = lives.count[unit]
    lowers, slots = _readings(effects, lives, unit, np.where(lower > 0, lower, upper), count)
    uppers, _ = _readings(effects, lives, unit, upper, count)
    totals = effects.failure_totals(lives, n_groups)
    from_zero = (lower == 0)[slots]
    repeats = np.asarray(lives.repeats)
    return DamageTerms(ends, net_weight, failure_weight, lowers, uppers, from_zero, totals, repeats)


def _thinned(lives: SurvivalData, level: int) -> SurvivalData:
    """Replace runs of survivors by two units each, with the same first three moments of start date.

    Survivors with the same covariates, that start in one month and end in one month, on one date or
    at one age, have a damage that is linear in the start date.
    """
    episodes = episodes_of(lives.paths)
    simple = (np.diff(episodes.first) == 1) & (lives.entry == 0) & np.isinf(lives.upper)
    unit = np.flatnonzero(simple & (lives.lower * episodes.pace[episodes.first[:-1]] > _YOUNG))
    if not len(unit):
        return lives
    episode, age = episodes.first[unit], lives.lower[unit]
    start = episodes.day[episode]
    end = episodes.day_at(episode, age)
    pace = episodes.pace[episode]
    by_date, by_age = (np.bincount(kind)[kind] for kind in (merge_rows(end)[1], merge_rows(age)[1]))
    same_end = by_date > by_age
    keys = (
        lives.paths.group[unit],
        *episodes.x[episode].T,
        pace,
        same_end,
        np.where(same_end, end, age),
    )
    part = start // (32 / 2**level) if level else 0 * start
    example, run = merge_rows(*keys, month_number(start), month_number(end), part)
    rule = narrow_rule(run, start, lives.count[unit], nodes=2)
    stand_in = example[rule.cell]
    rest = np.setdiff1d(np.arange(len(simple)), unit)
    thinned = lives.take(np.append(rest, unit[stand_in]))
    new = slice(len(rest), None)
    thinned.count[new] = rule.weight
    thinned.lower[new] += same_end[stand_in] * (start[stand_in] - rule.x) / pace[stand_in]
    episodes_of(thinned.paths).day[-len(rule.x) :] = rule.x
    return thinned


class DamageData:
    """The units, laid out for JAX at any level of reduction."""

    def __init__(self, effects: Effects, lives: SurvivalData, n_groups: int) -> None:
        self._effects = effects
        self._lives = lives
        self._n_groups = n_groups
        worthwhile = effects.seasonal and len(lives.count) > 1000
        self.reducible = worthwhile and len(_thinned(lives, 0).count) < 0.8 * len(lives.count)

    def terms(self, level: int | None) -> DamageTerms:
        """The terms: exact if ``level`` is None."""
        lives = self._lives if level is None else _thinned(self._lives, level)
        return _build_terms(self._effects, lives, self._n_groups)


def _damage(split: Split, blocks: Blocks) -> Array:
    xp = namespace(split.coef)
    x, exposure = blocks.columns
    rates = take(xp.exp(split.season), blocks.group)
    coef = take(split.coef, blocks.group)
    damage = (rates[..., None] * exposure).sum(axis=1)
    return damage * xp.exp((coef[..., None] * x).sum(axis=1)) if x.shape[1] else damage


def _log_damage(split: Split, readings: Readings) -> Array:
    damage = _damage(split, readings.rows)
    if readings.earlier is not None:
        sums = (readings.earlier.weight * _damage(split, readings.earlier)).sum(axis=1)
        damage = damage + segment_sum(sums, readings.position, damage.size).reshape(damage.shape)
    # Padding has none of its row's earlier episodes, so the damage there means nothing.
    xp = namespace(damage)
    return xp.log(xp.where(readings.rows.weight != 0, damage, 1.0))


@dataclass(frozen=True)
class DamageLikelihood:
    """The log-likelihood of each group."""

    effects: Effects

    def __call__(self, shared: Array, theta: Array, terms: DamageTerms) -> Array:
        xp = namespace(theta)
        curve = self.effects.curve
        split = self.effects.split(theta)
        total = zeta_at_failures(split, terms.failure_totals)
        if terms.ends is not None:
            rows = terms.ends.rows
            baseline = block_parameters(split.baseline, rows)
            x = xp.where(rows.weight != 0, _log_damage(split, terms.ends), baseline[0])
            rates = xp.where(terms.failure_weight > 0, curve.log_hazard(baseline, x) - x, 0.0)
            hazards = curve.cumulative_hazard(baseline, x)
            values = terms.failure_weight * rates - terms.net_weight * hazards
            total = total + segment_sum(values.sum(axis=1), rows.group, len(theta))
        if terms.lowers is not None and terms.uppers is not None:
            rows = terms.uppers.rows
            between = curve.log_hazard_between(
                block_parameters(split.baseline, rows),
                _log_damage(split, terms.lowers),
                _log_damage(split, terms.uppers),
                terms.from_zero | (rows.weight == 0),
            )
            values = log_interval_failure(between, terms.repeats)
            total = total + block_total(values, rows, len(theta))
        return total


@dataclass(frozen=True)
class DamageHazard(CovariateHazard):
    """Carries each unit's damage forward."""

    @property
    def remembers_seasons(self) -> bool:
        return self.effects.seasonal

    def _damage_at(self, paths: Paths, ages: Floats) -> ByDraw:
        """The damage at each of the ages, shaped (unit, age, draw)."""
        episodes = episodes_of(paths)
        pieces = cut_windows(episodes, np.column_stack([np.zeros(len(ages)), ages]))
        exposure = _exposures(self.effects, episodes, pieces)
        piece, month = np.nonzero(exposure)
        group = paths.group[pieces.owner // ages.shape[1]]
        pattern = self.distinct(group, *episodes.x[pieces.episode].T)[1]
        example, kind = self.distinct(pattern[piece] * 12 + month)
        weights = sparse.csr_array(
            (exposure[piece, month], (pieces.owner[piece], kind)), (ages.size, len(example))
        )
        piece = piece[example]
        zeta = self.zeta(group[piece], episodes.x[pieces.episode[piece]], month[example])
        return lambda draws: running_sum((weights @ np.exp(zeta(draws))).reshape(*ages.shape, -1))

    def hazards(self, paths: Paths, ages: Floats) -> ByDraw:
        damage = self._damage_at(paths, ages)

        def evaluate(draws: Picks) -> Floats:
            baseline = tuple(parameter[:, None] for parameter in self.baseline(paths.group, draws))
            return differences(
                self.effects.curve.cumulative_hazard(baseline, np.log(damage(draws))), ages
            )

        return evaluate

    def log_failure(self, paths: Paths, lower: Floats, upper: Floats) -> ByDraw:
        damage = self._damage_at(paths, np.column_stack([lower, upper]))
        zeta = self.zeta(paths.group, *self.effects.at_age(episodes_of(paths), upper))

        def evaluate(draws: Picks) -> Floats:
            baseline = self.baseline(paths.group, draws)
            ends = damage(draws)
            value = log_failure(self.effects.curve, baseline, ends[:, 0], ends[:, 1])
            return value + (lower == upper)[:, None] * zeta(draws)

        return evaluate
