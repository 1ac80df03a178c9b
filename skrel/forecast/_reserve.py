"""The total cost of claims, simulated from their numbers without following each one.

For each posterior draw, the claims of a class of groups are a binomial with the exact mean and
variance, shared among the modes and periods in proportion to their exact means.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from skrel import _arguments as check
from skrel._typing import Floats, Ints
from skrel.forecast._chances import Chances
from skrel.forecast._claim_costs import ClaimCosts, claim_costs
from skrel.forecast._competing import CompetingChances
from skrel.forecast._draws import over_draws
from skrel.forecast._events import Failures, Value
from skrel.forecast._fleet import Fleet
from skrel.forecast._repeats import RepairRequest
from skrel.forecast._request import Request, Windows, sample_summary

#: A discount is taken at the middle of each of so many steps.
_STEPS = 24
_MOST_VALUES, _MOST_SIMULATIONS = 4e6, 20_000


class Claims(NamedTuple):
    """Simulated ``cost`` (mode, period, simulation), and the expected ``number`` (mode, period)."""

    cost: Floats
    number: Floats


def _moments(
    chances: Chances, fleet: Fleet, costs: ClaimCosts, request: Request
) -> tuple[Ints, Floats, Floats]:
    """The classes; their mean counts (class, draw, window); and their sums of squared chances."""
    classes = np.unique(costs.class_of(fleet.group))
    means = np.zeros((len(classes), chances.life.n_draws, chances.n_parts * len(chances.times)))
    squares = np.zeros(means.shape[:2])

    def add(cohorts: Fleet, p: Floats, draws: Ints) -> None:
        members = (costs.class_of(cohorts.group) == classes[:, None]) * cohorts.count
        means[:, draws] = np.tensordot(members, p, 1).mT
        squares[:, draws] = members @ np.square(p.sum(axis=1))

    if len(fleet):
        list(over_draws(chances.suited_to(fleet), fleet, add, request.n_cells, request.n_threads))
    return classes, np.maximum(means, 0.0), squares


def claim_value(costs: ClaimCosts, rate: float) -> Value:
    """What each failure costs, where they are simulated one by one."""

    def value(fleet: Fleet, failures: Failures, rng: np.random.Generator) -> Floats:
        means = costs.means(failures.simulation.max(initial=0) + 1, int(rng.integers(2**32)))
        mean = means[
            costs.class_of(fleet.group[failures.cohort]), failures.mode, failures.simulation
        ]
        return np.asarray(mean * costs.each(failures.mode, rng) * (1 + rate) ** -failures.time)

    return value


def simulate_claims(
    request: Request,
    fleet: Fleet,
    times: Floats,
    costs: ClaimCosts,
    rate: float,
    count: str,
    size: int | None,
) -> Claims:
    """The claims between successive ``times``, discounted at ``rate``."""
    size = None if size is None else check.whole_number("num_simulations", size, 1)
    if isinstance(request, RepairRequest):
        cost = request.simulate(fleet, times, count, value=claim_value(costs, rate), size=size)
        return Claims(cost, request.mean_counts(fleet, times, size))
    steps = np.union1d(times, np.linspace(0, times[-1], _STEPS + 1)) if rate else times
    chances = request.chances(steps, False, count, competing=request.modes is not None)
    if isinstance(chances, CompetingChances):
        chances = replace(chances, split=True)
    classes, means, squares = _moments(chances, fleet.until(times[-1]).merged()[0], costs, request)
    n_draws, shape = means.shape[1], (chances.n_parts, len(steps))
    if size is None:
        size = n_draws * int(
            np.clip(_MOST_VALUES / (means.size + 1), 1, _MOST_SIMULATIONS // n_draws + 1)
        )
    draw, rng = np.arange(size) * n_draws // size, np.random.default_rng([request.seed, 9])
    number, worth = np.zeros((*shape, size), dtype=np.int64), np.zeros((*shape, size))
    for own, square, price in zip(
        means, squares, costs.means(size, request.seed)[classes], strict=True
    ):
        total = np.maximum(own.sum(axis=1), 1e-300)
        trials = np.ceil(np.clip(total**2 / np.maximum(square, 1e-300), total, 1e12) - 1e-6).clip(1)
        drawn = rng.binomial(trials.astype(np.int64)[draw], np.minimum(total / trials, 1)[draw])
        parts = rng.multinomial(drawn, (own / total[:, None] * (1 - 1e-12))[draw]).T.reshape(
            number.shape
        )
        number, worth = number + parts, worth + parts * price[:, None]
    ratios = np.array([own.sums(n, rng) for own, n in zip(costs.amounts, number, strict=True)])
    discount = (1 + rate) ** -((steps + chances.starts) / 2)
    cost = worth * ratios / np.maximum(number, 1) * discount[:, None]
    firsts = np.append(0, np.searchsorted(steps, times[:-1]) + 1)
    expected = means.sum(axis=0).mean(axis=0).reshape(shape)
    return Claims(*(np.add.reduceat(values, firsts, axis=1) for values in (cost, expected)))


def end_of_cover(request: Request) -> float:
    """The time from now at which the last unit in service leaves cover."""
    fleet = request.fleet.take(request.fleet.count > 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = np.where(
            fleet.use_rate > 0, np.minimum(fleet.leaves, fleet.time_at(fleet.age_limit)), 0
        )
    if endless := fleet.count[np.isposinf(ends)].sum():
        raise ValueError(
            f"{endless:,.0f} units in service have no 'age_limit', so their cover does not end. "
            "Give them one, or pass a horizon."
        )
    return float(np.round(ends.max(initial=0.0), 6))


def _reported(
    request: Request, costs: ClaimCosts, label: Hashable | None, shares: Floats
) -> Floats:
    """The cost of the failures on the books, by cell and part. One without a cost has the mean."""
    rows, (cell, labels) = request.rows, request.unit_cells
    failed = np.flatnonzero(rows.table.failed)
    usual = np.array([own.mean for own in costs.amounts]) * costs.relative[:, 0].T
    values = shares * usual[costs.class_of(rows.group[failed])]
    if label is not None and label in rows.frame.columns:
        known = claim_costs(rows, label)[failed, None]
        split = np.where(values.any(axis=1, keepdims=True), values, shares + 1e-300)
        values = np.where(np.isnan(known), values, known * split / split.sum(axis=1, keepdims=True))
    totals = np.zeros((len(labels), values.shape[1]))
    np.add.at(totals, cell[rows.unit_of_row[failed]], rows.table.count[failed, None] * values)
    return totals.reshape(len(labels), request.n_parts, -1).sum(axis=2)


def reserve_table(
    request: Request,
    windows: Windows,
    levels: list[float],
    costs: ClaimCosts,
    label: Hashable | None,
    shares: Floats,
    rate: float,
    size: int | None,
) -> tuple[pd.DataFrame, list[Floats]]:
    """The reserve, and for each cell its simulations, shaped (row, simulation).

    ``label`` is the column of the costs, and ``shares`` say which mode each past failure is.
    """
    times, delayed = np.union1d(0.0, windows.times), request.outlook.censoring.delay is not None
    size_of, rows = request.n_parts, windows.rows(request.n_parts)
    labels, fleets = request.cells()
    # What has happened already belongs to every cumulative row, or else to the first period.
    carries = np.tile(windows.cumulative | (windows.position == windows.position[0]), size_of)
    parts, simulations = [], []
    for fleet, reported in zip(fleets, _reported(request, costs, label, shares), strict=True):
        claims = simulate_claims(
            request, fleet, times, costs, rate, "owed" if delayed else "failures", size
        )
        totals = []
        for values in claims.cost, claims.number[..., None]:
            past, values = request.totals(values[:, :1], False), values.copy()
            values[:, 0] = 0.0
            ahead = request.totals(values[:, -len(windows.times) :], windows.cumulative)[rows]
            totals.append(
                (np.repeat(past, len(windows.position), axis=0) * carries[:, None], ahead)
            )
        (unreported, future), numbers = totals
        simulations.append(unreported + future)
        columns = [
            (numbers[0] + numbers[1])[:, 0],
            np.repeat(reported, len(windows.position)) * carries,
            unreported.mean(axis=1),
            future.mean(axis=1),
        ]
        parts.append(np.column_stack([*columns, sample_summary(simulations[-1], levels)]))
    names = ["claims", "reported", "unreported", "future", "mean", "lower", "median", "upper"]
    if clash := [name for name in labels.columns if name in names]:
        raise ValueError(f"by={clash} is also a column of the result. Copy it to another name.")
    values_table = pd.DataFrame(np.vstack([np.zeros((0, len(names))), *parts]), columns=names)
    return pd.concat([windows.keys(labels), values_table], axis=1), simulations
