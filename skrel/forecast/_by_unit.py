"""A forecast with a row for each unit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from skrel._typing import Bools, Floats, Ints, Picks
from skrel.data._columns import Layout
from skrel.data._limits import check_limit
from skrel.forecast._expected import FirstFailures, outcomes
from skrel.forecast._fleet import Fleet
from skrel.forecast._grid import Grid
from skrel.forecast._outlook import Process
from skrel.forecast._repairs import Recurrences, since_repair
from skrel.forecast._request import Request, Windows
from skrel.forecast._units import summarize
from skrel.lifetime._blocks import merge_rows
from skrel.lifetime._hazard_model import ByDraw

#: With more probabilities than this to work out, a few of the draws stand for all.
_MOST_PROBABILITIES = 1e8
_FEW_DRAWS = 250
_MOST_GROUPS = 50


def _failing_once(
    request: Request, fleet: Fleet, times: Floats, levels: list[float], draws: Ints
) -> Floats:
    cohorts, inverse = fleet.merged()
    grid = Grid(times, observation=request.outlook.observation)
    expected = FirstFailures(request.outlook, grid).suited_to(cohorts)
    values = summarize(
        lambda units: expected.of(cohorts.take(units)),
        (len(cohorts), len(times)),
        draws,
        levels,
        request.n_threads,
    )
    return np.concatenate([values, values[..., :1]], axis=-1)[inverse]


def _gains(fleet: Fleet, times: Floats) -> Floats:
    ages = fleet.ages_at(np.append(0.0, times))
    return np.asarray(ages[:, 1:] - ages[:, :1])


def _repaired_by_draw(sources: list[tuple[Recurrences, Fleet]], seed: int) -> ByDraw:
    """Three figures in each window, one after the other.

    They are the probability of a failure, the same for one random frailty and rate of use, and the
    mean number of failures under minimal repair.
    """
    first, units = sources[0]
    grid, outlook = first.grid, first.outlook
    prepared = [source.prepare(fleet) for source, fleet in sources]
    retiring = first.retirement(units)
    gains = _gains(units, grid.times)

    def evaluate(picks: Picks) -> Floats:
        draws = np.arange(outlook.life.n_draws)[picks]
        rng, retirement = np.random.default_rng([seed, 10, draws[0]]), retiring(draws)
        marginal, realised = np.zeros((2, *retirement.shape))
        mean = np.zeros((len(units), len(grid.times), len(draws)))
        for (source, fleet), (probability, intensities) in zip(sources, prepared, strict=True):
            weights = outlook.weights.sum(axis=0)[list(source.members)][:, draws, None]
            each = [
                p._replace(hazard=p.hazard * w)
                for p, w in zip(intensities(draws), weights, strict=True)
            ]
            marginal += source.first_failure(probability, each)
            one = replace(fleet, count=np.ones(len(fleet)))
            realised += np.sum(source.realised(one, probability, each, None, rng), axis=0).mT
            for process, hazard in zip(
                source.processes, source.mean_hazards(probability, each), strict=True
            ):
                chain = (
                    1.0 if process.follow_ups is None else process.follow_ups.size(gains)[..., None]
                )
                failed = outcomes(hazard.mT[None], retirement, once=False).failed[0]
                mean += grid.weights @ failed * chain * (not process.renews)
        failing = (outcomes(h[None], retirement, once=True).failed[0] for h in (marginal, realised))
        return np.concatenate([*(grid.weights @ cells for cells in failing), mean], axis=1)

    return evaluate


def _pending(process: Process, fleet: Fleet, times: Floats) -> tuple[Floats, Floats]:
    """The hazard and the mean number of follow-ups of each unit's last failure."""
    hazard, number = np.zeros((2, len(fleet), len(times)))
    if (follow_ups := process.follow_ups) is not None:
        origin = process.origin[fleet.unit]
        soon = (origin > 0) & (fleet.age - origin < follow_ups.edges[-1])
        since = np.maximum(fleet.age - origin, 0.0)[soon, None]
        gains = _gains(fleet.take(soon), times)
        hazard[soon] = follow_ups.hazard(since, gains)
        number[soon] = follow_ups.pending(since, gains)
    return hazard, number


def _repaired(
    request: Request, fleet: Fleet, times: Floats, levels: list[float], draws: Ints
) -> Floats:
    """The interval holds the uncertainty about each unit's frailty and rate of use too."""
    outlook, processes = request.outlook, request.outlook.processes
    whole = Recurrences(outlook, Grid(times), members=tuple(range(len(processes))))
    grid = whole.suited_to(whole.view(fleet)).grid
    minimal = tuple(k for k, process in enumerate(processes) if not process.renews)
    views = [(minimal, fleet)] if minimal else []
    views += [((k,), since_repair(fleet, p, outlook)) for k, p in enumerate(processes) if p.renews]
    sources = [Recurrences(outlook, grid, members=members) for members, _ in views]
    fleets = [source.view(view) for source, (_, view) in zip(sources, views, strict=True)]
    example, inverse = merge_rows(*(c for view in fleets for c in (*view.traits(), view.age)))

    def prepare(units: Ints) -> ByDraw:
        some = (view.take(example[units]) for view in fleets)
        return _repaired_by_draw(list(zip(sources, some, strict=True)), request.seed)

    shape = len(example), 3 * len(times)
    summary = summarize(prepare, shape, draws, levels, request.n_threads)[inverse]
    probability, bounds, expected = np.split(summary, 3, axis=1)
    failing, mean = np.dstack([probability[..., :1], bounds[..., 1:]]), expected[..., 0]
    for process, weight in zip(processes, outlook.weights.sum(axis=0).mean(axis=1), strict=True):
        hazard, number = _pending(process, fleet, times)
        failing += (1 - failing) * -np.expm1(-hazard)[..., None]
        mean = mean + weight * number
    if levels and len(minimal) < len(processes):
        mean = mean + request.simulator(times).mean_renewals(fleet).cumsum(axis=1)
    return np.dstack([failing, mean])


def unit_figures(request: Request, windows: Windows, chosen: Bools, levels: list[float]) -> Floats:
    """Probabilities of failing, their quantiles, and mean counts: (unit, horizon, figure)."""
    check_limit(
        "values in a result", len(request.fleet) * len(windows.position) * (1 + len(levels))
    )
    fleet, times, n_draws = request.fleet.take(chosen), windows.times, request.life.n_draws
    figures = _repaired if request.repeats else _failing_once
    simple = request.outlook.plain and not request.life.rough
    cohorts = len(fleet) if request.repeats else len(fleet.merged()[0])
    if cohorts * len(times) * n_draws * (1 if simple else 100) <= _MOST_PROBABILITIES:
        return figures(request, fleet, times, levels, np.arange(n_draws))[:, windows.position]
    values = figures(
        request, fleet, times, levels, np.arange(0, n_draws, -(-n_draws // _FEW_DRAWS))
    )
    if not any(process.renews or process.follow_ups for process in request.outlook.processes):
        # The draws that were left out mostly move a group's units together.
        groups = fleet.group * (len(np.unique(fleet.group)) <= _MOST_GROUPS)
        counter = replace(request, by=()).counter(windows)
        for units in (np.flatnonzero(groups == group) for group in np.unique(groups)):
            means = np.array([count.mean() for count in counter(fleet.take(units))])
            total = fleet.count[units] @ values[units, :, -1]
            values[units, :, -1] *= np.divide(
                means, total, out=np.ones(len(times)), where=total > 0
            )
    if not request.repeats:
        values[..., 0] = values[..., -1] = np.minimum(values[..., -1], 1.0)
    return values[:, windows.position]


def unit_table(
    request: Request, windows: Windows, levels: list[float], layout: Layout
) -> pd.DataFrame:
    """The table of ``predict_units``."""
    (frame, table), counted = request.rows[:2], request.fleet.count > 0
    values = unit_figures(request, windows, counted, levels)
    values[..., -1] *= request.fleet.count[counted, None]
    order, size = np.argsort(table.row[table.last][counted]), len(windows.position)
    columns = (layout.column(frame, role, optional=True) for role in ("unit", "group", "count"))
    names = ["probability", "lower", "upper", "expected"]
    labels = [c.name for c in columns if c is not None and c.name not in ("horizon", *names)]
    rows = frame[labels].iloc[np.repeat(table.row[table.last][counted][order], size)]
    figures = dict(zip(names, values[order].reshape(-1, 4).T, strict=True))
    return rows.assign(
        horizon=windows.horizons.labels[np.tile(np.arange(size), len(order))].array, **figures
    )
