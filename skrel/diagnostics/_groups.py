"""Did the fix work? The ratio of two groups' failures and B-lives, under every draw."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from skrel import _arguments as check
from skrel._inputs import Labels, TimeLike
from skrel._typing import Bools, Floats
from skrel.data._labels import as_labels
from skrel.data._time import Clock
from skrel.data._values import listing
from skrel.diagnostics._log_rank import log_rank
from skrel.estimators._estimator import Estimator
from skrel.fitted._new_units import every_mode, new_units, reference_values, side_by_side
from skrel.fitted._record import Fitted, Record, record_of
from skrel.forecast._batches import slices
from skrel.forecast._fleet import Context, Fleet
from skrel.lifetime._hazard_model import running_sum
from skrel.lifetime._renewal import renewal_ages, renewal_function

#: B-lives are read off H at these multiples of the age. log H is all but straight between them.
_MULTIPLES = 10 ** (np.arange(-80, 81) / 20)
#: With drift, so many units stand for the dates on which a side's units lived.
_DATED_UNITS = 24
#: Each is followed period by period, which more draws would make slow.
_DATED_DRAWS = 1000
#: A numeric covariate with more values than this is a measurement, and has no levels.
_MOST_LEVELS = 12
#: A ratio is given if no more than this share of its draws are 0 / 0 or infinity over infinity.
_MOST_UNDEFINED = 0.01


class _Side(NamedTuple):
    """A group or a level: its new reference unit, and which training rows are its."""

    label: Hashable
    unit: Fleet
    rows: Bools


def _sides(record: Record, covariate: Hashable) -> Iterator[tuple[int, list[_Side]]]:
    """The groups; or for each group in turn, the levels of the covariate."""
    rows = record.training.rows
    watched = (rows.table.count > 0) & (rows.table.exit > rows.table.unit_entry)
    if covariate is None:
        units = record.reference_units()
        sides = (
            _Side(label, units.take(np.array([k])), watched & (rows.group == k))
            for k, label in enumerate(record.groups.tolist())
        )
        yield 0, list(sides)
        return
    known = {each.label: each for each in record.training.reader.covariates}
    if covariate not in known:
        raise ValueError(
            f"covariate={covariate!r} is not among the model's, {list(known)}. Refit with it in "
            "covariates=, or as group_col=."
        )
    values = rows.frame[covariate].iloc[rows.table.row].to_numpy(dtype=object)
    levels = list(known[covariate].levels or sorted(pd.unique(values)))
    if known[covariate].levels is None and len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"{covariate!r} has {len(levels):,} numeric values, and so no levels to compare. Use "
            "life_quantile or reliability, with the values of interest in X=."
        )
    stated = pd.DataFrame([reference_values(record) | {covariate: level} for level in levels])
    units = new_units(record, stated).fleet
    for group in range(len(record.groups)):
        of_group = units.take(units.group == group)
        members = watched & (rows.group == group)
        sides = (
            _Side(level, of_group.take(np.array([k])), members & (values == level))
            for k, level in enumerate(levels)
        )
        yield group, list(sides)


def _chosen(sides: list[_Side], group: Labels, reference: Hashable) -> tuple[list[_Side], _Side]:
    """The sides to judge, and the one to judge them against."""
    by_label = {side.label: side for side in sides}
    if len(sides) < 2:
        raise ValueError(
            "There is only one group, and so nothing to compare. Refit with group_col= naming the "
            "column that tells the designs apart, or pass one of the model's as covariate=."
        )
    asked = as_labels(group)
    if unknown := [
        k for k in [*asked, *[reference] * (reference is not None)] if k not in by_label
    ]:
        raise ValueError(f"{listing(unknown)} is not among {listing(list(by_label))}. Name those.")
    if reference is None:
        reference = next((label for label in by_label if label not in asked), sides[0].label)
    judged = [by_label[label] for label in asked or by_label if label != reference]
    if not judged:
        raise ValueError(f"group and reference are both {reference!r}. Name two that differ.")
    return judged, by_label[reference]


def _on_their_dates(record: Record, side: _Side) -> Fleet:
    """Copies of the side's unit, born when its units were and in their batches."""
    rows = record.training.rows
    members = rows.table.take(side.rows)
    born = members.day_at(np.zeros(len(members)))
    order = np.argsort(born, kind="stable")
    exposure = (members.count * (members.exit - members.entry))[order].cumsum()
    evenly = (np.arange(_DATED_UNITS) + 0.5) / _DATED_UNITS * exposure[-1]
    picked = order[np.searchsorted(exposure, evenly)]
    now, unit_days = rows.clock
    assert now is not None
    assert unit_days is not None
    fleet = side.unit.take(np.zeros(_DATED_UNITS, dtype=np.int64))
    return replace(
        fleet,
        context=Context(now, unit_days),
        joins=(born[picked] - now) / unit_days,
        use_rate=unit_days / np.maximum(members.pace[picked], 1e-9),
        batch=fleet.batch if rows.batch is None else rows.batch[members.row[picked]],
    )


def _cumulative_hazard(record: Record, part: Fitted, side: _Side, ages: Floats) -> Floats:
    """H of one life at ascending ages, shaped (age, draw).

    Drift may credit a later design's gain to its dates of production and not to its group. So with
    drift, H is the mean over the side's own dates, with all the terms.
    """
    life = part.life((), record.seed)
    units = side.unit if part.fit.drift is None else _on_their_dates(record, side)
    units = replace(units, x=units.x[:, record.training.reader.columns_of(part.arguments)])
    hazards = life.hazards(units.paths(life), np.tile(np.append(0.0, ages), (len(units), 1)))
    step = 1 if part.fit.drift is None else -(-life.n_draws // _DATED_DRAWS)
    draws = np.arange(0, life.n_draws, step)
    batches = slices(len(draws), len(units) * len(ages))
    hazard = np.hstack([running_sum(hazards(draws[some])).mean(axis=0) for some in batches])
    return hazard[:, np.arange(life.n_draws) // step]


def _expected_failures(record: Record, part: Fitted, side: _Side, age: float) -> Floats:
    """The mean failures of a repaired unit from new, shaped (1, draw)."""
    repair = part.training.repair
    assert repair is not None
    if repair.renews:
        ages = renewal_ages(age)
        variance = part.fit.posterior["frailty"].ravel() if repair.frail else None
        return renewal_function(ages, _cumulative_hazard(record, part, side, ages), variance)[None]
    with_follow_ups = 1.0 if repair.follow_ups is None else repair.follow_ups.size(np.array(age))
    return _cumulative_hazard(record, part, side, np.array([age])) * with_follow_ups


def _curves(record: Record, side: _Side, age: float) -> dict[Hashable, Floats]:
    """By mode, H at ``_MULTIPLES`` of the age, or the failures expected by it: (age, draw)."""
    curves = {
        mode: _cumulative_hazard(record, part, side, age * _MULTIPLES)
        if record.training.repair is None
        else _expected_failures(record, part, side, age)
        for mode, part in record.fits.items()
    }
    if record.modes is not None:
        weights = record.mode_weights().sum(axis=0)
        draws = np.arange(weights.shape[1])
        pairs = zip(weights, curves.values(), strict=True)
        curves[every_mode(record)] = np.sum([w * h[:, draws % h.shape[1]] for w, h in pairs], 0)
    return curves


def _b_life(hazard: Floats, p: float) -> Floats:
    """The multiple of the age at which H is -log(1 - p), on straight lines in log H and log t."""
    logs, goal = np.log(np.clip(hazard, 1e-300, 1e300)), np.log(-np.log1p(-p))
    upper = np.clip((logs < goal).sum(axis=0), 1, len(_MULTIPLES) - 1)
    below, above = np.take_along_axis(logs, np.array([upper - 1, upper]), axis=0)
    step = _MULTIPLES[1] / _MULTIPLES[0]
    return np.asarray(_MULTIPLES[upper - 1] * step ** ((goal - below) / (above - below)))


def _ratios(curve: Floats, reference: Floats, p: float) -> Iterator[tuple[str, Floats, Bools]]:
    """Each quantity's name, the draws of its ratio, and whether each is for the better."""
    at_age = len(curve) // 2
    ratio = curve[at_age] / reference[at_age]
    yield "expected failures" if len(curve) == 1 else "cumulative hazard", ratio, ratio < 1
    if len(curve) > 1:
        ratio = _b_life(curve, p) / _b_life(reference, p)
        yield f"B{100 * p:g} life", ratio, ratio > 1


def _figures(ratio: Floats, better: Bools, levels: list[float]) -> dict[str, float]:
    defined = ~np.isnan(ratio)
    if defined.mean() < 1 - _MOST_UNDEFINED:
        return dict.fromkeys(["ratio", "lower", "upper", "probability_better"], np.nan)
    lower, median, upper = np.quantile(ratio[defined], levels, method="closest_observation")
    probability = better[defined].mean()
    return {"ratio": median, "lower": lower, "upper": upper, "probability_better": probability}


def _rows(
    record: Record,
    sides: tuple[_Side, _Side],
    covariate: Hashable,
    age: float | None,
    p: float,
    levels: list[float],
) -> Iterator[tuple[Hashable, dict[str, object]]]:
    """The mode and the figures of each row that compares a side with its reference."""
    reached = min(record.training.rows.table.exit[side.rows].max() for side in sides)
    age = float(reached) if age is None else age
    curves, references = (_curves(record, side, age) for side in sides)
    for mode, curve in curves.items():
        training = record.fits.get(mode, record).training
        if covariate not in [None, *(each.label for each in training.reader.covariates)]:
            continue
        test = log_rank(training, sides[0].rows, sides[1].rows)
        for quantity, ratio, better in _ratios(curve, references[mode], p):
            figures = _figures(ratio, better, levels)
            is_life = quantity.endswith("life")
            notes = {
                f"extrapolated past the age {reached:g}": age > reached and not is_life,
                "in some draws neither reaches it": np.isnan(figures["ratio"]),
                f"no log-rank test, as {test.obstacle}": bool(test.obstacle),
            }
            row: dict[str, object] = {"quantity": quantity, "age": np.nan if is_life else age}
            row |= figures | {"log_rank_p": test.p_value}
            yield mode, row | {"note": "; ".join(note for note, due in notes.items() if due)}


def compare_groups(
    model: Estimator,
    group: Labels = None,
    reference: Hashable = None,
    *,
    covariate: Hashable = None,
    age: TimeLike | None = None,
    p: float = 0.1,
    level: float = 0.95,
) -> pd.DataFrame:
    """Whether a group fails less than a reference, and by how much: did the fix work?

    The ratios are of new units with the same covariates. Pooling draws groups together, so with
    few failures a ratio is nearer 1 than the raw data's. With drift, each side lives on the dates
    that its units did.

    Parameters
    ----------
    model : estimator
        A fitted skrel estimator.
    group : label or list, optional
        The groups to judge. By default all but the reference.
    reference : label, optional
        The group to judge them against. By default the first of the others, in sorted order.
    covariate : str, optional
        A covariate of the model with a few levels. ``group`` and ``reference`` then name levels,
        which are compared within each of the model's groups that has units of both.
    age : number or Timedelta, optional
        The age by which failures are compared. By default the oldest that both have reached.
    p : float
        The share failed at the B-life: 0.1 for B10.
    level : float
        The level of the credible intervals.

    Returns
    -------
    pandas.DataFrame
        The group column, and any covariate's; with modes, the mode, which is "all" for their sum
        and None for a pool; the ``reference``; the ``quantity``, which is the cumulative hazard
        by ``age`` or the B-life, or for a ``Repairable`` the expected failures; its median
        ``ratio`` to the reference's, from ``lower`` to ``upper``; ``probability_better``, of fewer
        failures or a longer life; the log-rank test's ``log_rank_p``, which ignores the other
        covariates; and a ``note`` that says why any figure is NaN.
    """
    record = record_of(model)
    levels, p = check.bound_levels(level, "two-sided"), check.proportion("p", p)
    by_age = None if age is None else Clock(None, record.clock.unit_days).elapsed(age, "age")
    if by_age is not None and not 0 < by_age < np.inf:
        raise ValueError(f"age must be positive and finite, not {age!r}.")
    groups = record.groups
    labels, rows = [], []
    for code, sides in _sides(record, covariate):
        judged, base = _chosen(sides, group, reference)
        for side in (side for side in judged if side.rows.any() and base.rows.any()):
            names = {groups.name: side.label if covariate is None else groups[code]}
            names |= {covariate: side.label}
            names.pop(None, None)
            with np.errstate(all="ignore"):
                for mode, row in _rows(record, (side, base), covariate, by_age, p, levels):
                    of_mode = {} if record.modes is None else {record.modes.name: mode}
                    labels.append(names | of_mode)
                    rows.append({"reference": base.label} | row)
    if not rows:
        raise ValueError(
            "The two sides must both have units that were watched, and with covariate= in the "
            "same group. Name others, or refit without group_col."
        )
    return side_by_side(pd.DataFrame(labels, dtype=object).infer_objects(), pd.DataFrame(rows))
