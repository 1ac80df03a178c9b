"""Fit a life to repeated failures: choose the kind of repair, and learn the units' frailties."""

from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from skrel._typing import Floats, Ints
from skrel.data._values import refuse
from skrel.drift._linearisation import central_draw, log_jacobian, stencil_life
from skrel.fitted._training import Training
from skrel.forecast._batches import slices
from skrel.inference._chains import Plan
from skrel.lifetime._censoring import Censoring
from skrel.lifetime._life import Life
from skrel.lifetime._paths import Lives
from skrel.models._frailty import FRAILTY_PRIOR, FrailModel, make_cells
from skrel.models._model import Model
from skrel.models._sampling import Earlier, Fit, central_life, fit_model
from skrel.repair._ages import weigh_repairs
from skrel.repair._follow_ups import learn_follow_ups

#: A unit's expected failures are its mean over so many draws.
_DRAWS = 12
#: The stretches of exposure on which all the draws are worked out, in all groups together.
_SAMPLE = 400


def refuse_unrepairable(training: Training) -> None:
    """Raise for what the records of a repairable fleet cannot be corrected for."""
    (frame, table), layout = training.rows[:2], training.layout
    if training.reader.censoring != Censoring():
        raise ValueError(
            "reporting_delay and hidden_retirement are not defined for Repairable, which needs "
            "each unit's record whole. Set freeze_date early enough for all reports to be in."
        )
    if layout.usage:
        raise ValueError(
            "A 'usage_limit' is not defined for Repairable: a unit's rate of use and its frailty "
            "would be confounded. Forecast first claims without Repairable, or drop the column."
        )
    if (blurred := table.failed & (table.lower < table.upper)).any():
        remedy = "Repairable needs each failure's age: use the middle of its interval."
        rows = np.isin(np.arange(len(frame)), table.row[blurred])
        refuse(frame[layout.label("upper")], rows, "ends an interval", remedy)


def with_kind_of_repair(training: Training) -> Training:
    """Decide whether repairs renew, if the user left that to the data, and learn any follow-ups."""
    assert training.repair is not None
    repair, table = training.repair, training.own_table(training.rows)
    steps = table.exit - table.entry
    repair = replace(repair, shortest=float(steps[steps > 0].min()) / 2)
    if repair.choice != "minimal":
        with np.errstate(all="ignore"):
            screen, gain, decided = weigh_repairs(table, training.rows.group, len(training.groups))
        renews = decided or repair.choice == "renewal"
        repair = replace(repair, screen=screen if renews else None, gain=gain)
    if repair.seeks_follow_ups and not repair.renews:
        with np.errstate(all="ignore"):
            found = learn_follow_ups(
                table, training.rows.group, len(training.groups), repair.shortest
            )
        repair = replace(repair, follow_ups=found)
    return replace(training, repair=repair)


def spell_hazards(life: Life, lives: Lives, draws: Ints) -> Floats:
    """The hazard over the time that each life was watched, shaped (life, draw)."""
    values, own = (
        np.zeros((len(lives.count), len(draws))),
        np.flatnonzero(lives.lower > lives.entry),
    )
    for part in slices(len(own), 64 if life.rough else 4):
        some = lives.take(own[part])
        hazards = life.hazards(some.paths, np.column_stack([some.entry, some.lower]))
        values[own[part]] = np.hstack(
            [hazards(draws[d])[:, 0] for d in slices(len(draws), len(some.count))]
        )
    return np.minimum(values, 1e100)


def typical_draws(life: Life) -> Ints:
    """The draws that expected failures are averaged over."""
    return np.unique(np.linspace(0, life.n_draws - 1, _DRAWS).astype(int))


def _by_unit(values: Floats, unit: Ints, size: int) -> Floats:
    return np.array([np.bincount(unit, column, size) for column in values.T]).T


def _likeliest_variance(n: Floats, hazard: Floats, count: Floats) -> float:
    def height(a: float) -> float:
        units = gammaln(a + n) - gammaln(a) - n * np.log(a) - (a + n) * np.log1p(hazard / a)
        return float(
            count @ units - ((np.log(a) + FRAILTY_PRIOR.mu) / FRAILTY_PRIOR.sigma) ** 2 / 2
        )

    return 1 / max(np.geomspace(0.03, 300, 28), key=height)


def fit_frailty(
    training: Training, plan: Plan, seed: int, *, reduce: bool, earlier: Earlier | None
) -> tuple[Training, Fit]:
    """Sample the model with a frailty. Short runs first find the point to expand about."""
    assert training.repair is not None
    base, table, n_groups = training.model, training.rows.table, len(training.groups)
    (lives, unit), size = training.spell_lives(), table.unit.max() + 1
    failed, count, group = np.isfinite(lives.upper), np.zeros(size), np.zeros(size, dtype=np.int64)
    count[table.unit], group[table.unit] = table.count, training.rows.group
    n = np.bincount(unit[failed], minlength=size).astype(float)
    short = replace(plan, num_chains=2, num_warmup=150, num_samples=50)
    model: Model = base
    fit = fit_model(base, lives, n_groups, short, seed, reduce=reduce)
    # Under renewal a fit without frailty has the wrong shape, so one more round is needed.
    for run in [short] * training.repair.renews + [plan]:
        shared, theta = model.parameters.coordinates(fit.posterior)
        life = stencil_life(model.life, *central_draw(shared, theta))
        hazards = _by_unit(spell_hazards(life, lives, np.arange(life.n_draws)), unit, size)
        v = _likeliest_variance(n, hazards[:, 0], count)
        weight = (1 + v * n) / (1 + v * hazards[:, 0])
        slopes = log_jacobian(np.log(hazards)) * theta.std(axis=0)[group]
        cells = make_cells(unit, group, count, n, hazards[:, 0], weight, slopes)
        weighted = lives._replace(count=lives.count * np.where(failed, 1.0, weight[unit]))
        model = FrailModel.of(base, cells)
        fit = fit_model(model, weighted, n_groups, run, seed, reduce=reduce, earlier=earlier)
    hazard = _by_unit(spell_hazards(central_life(model, fit), lives, np.arange(1)), unit, size)[
        :, 0
    ]
    v = np.median(fit.posterior["frailty"])
    repair = replace(training.repair, failures=n, weight=(1 + v * n) / (1 + v * hazard))
    return replace(training, model=FrailModel.of(base), repair=repair), fit


def with_records(training: Training, life: Life) -> Training:
    """Note what the final life, drift and all, expected of each unit."""
    repair = training.repair
    if repair is None or repair.failures is None:
        return training
    lives, unit = replace(training, repair=replace(repair, weight=None)).spell_lives(
        episodes=life.needs_episodes
    )
    draws, group, n_groups = typical_draws(life), lives.paths.group, len(training.groups)
    hazard = spell_hazards(life, lives, draws).mean(axis=1)
    # Even steps through each group's expected failures pick the stretches that stand for it.
    order, each = np.lexsort((lives.lower, group)), max(3, _SAMPLE // n_groups)
    totals = np.bincount(group, lives.count * hazard, n_groups)
    marks = (totals.cumsum() - totals)[:, None] + totals[:, None] * (np.arange(each) + 0.5) / each
    picked = order[np.searchsorted((lives.count * hazard)[order].cumsum()[:-1], marks.ravel())]
    distinct, index = np.unique(picked, return_inverse=True)
    values = spell_hazards(life, lives.take(distinct), np.arange(life.n_draws))
    ratio = (
        (values / (hazard[distinct, None] + 1e-300))
        .astype(np.float32)[index]
        .reshape(n_groups, each, -1)
        .mean(axis=1)
    )
    expected = np.bincount(unit, hazard, len(repair.failures))
    ratio[totals == 0] = 1.0
    return replace(training, repair=replace(repair, expected=expected, ratio=ratio))
