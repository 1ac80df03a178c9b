"""What is expected of units that are repaired, each with its frailty and its rate of use.

Given n reported failures where L were expected at its rate of use, a unit's frailty z is gamma with
shape 1 / v + n and rate 1 / v + L. Given z, minimal repair makes its failures a Poisson process, so
those not yet reported are independent of those that are. Its probability of outlasting a further
hazard H is (1 + H / rate)^-shape.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from skrel._typing import Floats, Ints, Picks
from skrel.forecast._expected import (
    LARGEST_HAZARD,
    MOST_HALVINGS,
    Expected,
    FirstFailures,
    outcomes,
    trial_sample,
)
from skrel.forecast._fleet import Fleet
from skrel.forecast._grid import Grid
from skrel.forecast._outlook import Outlook, Process
from skrel.forecast._rates import RateClasses
from skrel.lifetime._hazard_model import ByDraw, running_sum

#: Expected failures are rounded to this in the logarithm, so that units can be merged.
_EXPECTED_STEP = 0.02
#: A shape that stands for no frailty.
_NO_FRAILTY = 1e12
#: No unit is followed past this mean count, so that draws of counts fit in an integer.
_LARGEST_INTENSITY = 1e12
#: No more than this share of the units retire in one cell.
_MOST_RETIRING = 0.05


def with_records(fleet: Fleet, processes: list[Process]) -> Fleet:
    """The units, with a column of ``failures`` and of ``expected`` for each process."""
    failures = np.zeros((len(fleet), len(processes)))
    expected = np.zeros_like(failures)
    for k, process in enumerate(processes):
        if process.variance is not None:
            steps = np.round(np.log(process.expected[fleet.unit] + 1e-6) / _EXPECTED_STEP)
            failures[:, k] = process.failures[fleet.unit]
            expected[:, k] = np.exp(_EXPECTED_STEP * steps)
    return replace(fleet, failures=failures, expected=expected)


def frailty(process: Process, fleet: Fleet, column: int, draws: Ints) -> tuple[Floats, Floats]:
    """The frailty's prior shape 1 / v, and the failures expected so far, each (cohort, draw)."""
    if process.variance is None or process.ratio is None:
        return np.full((1, len(draws)), _NO_FRAILTY), np.zeros((len(fleet), len(draws)))
    draws = draws % len(process.variance)
    ratio = process.ratio[:, draws][fleet.group]
    return 1 / process.variance[None, draws], fleet.expected[:, column, None] * ratio


def _summed_gammas(units: Floats, shape: Floats, rng: np.random.Generator) -> Floats:
    """The sum of so many units' gammas of rate 1. Without frailty, nothing is left to chance."""
    return units * shape if shape.min(initial=np.inf) >= _NO_FRAILTY else rng.gamma(units * shape)


class Intensities(NamedTuple):
    """One process under some draws.

    ``hazard`` is (cohort, draw, cell). The frailty has the ``shape`` (cohort, draw, 1) and the
    ``rate`` (cohort, draw, class). ``relative`` (cohort, class, cell) is a class's factor.
    """

    hazard: Floats
    shape: Floats
    rate: Floats
    relative: Floats

    def repeated(self, draws: Ints) -> "Intensities":
        """The same under some of its draws, each as often as it is named."""
        hazard, shape, rate = (each[:, draws] for each in (self.hazard, self.shape, self.rate))
        return Intensities(hazard, shape, rate, self.relative)


@dataclass(frozen=True)
class Recurrences(Expected):
    """The failures of the processes numbered ``members``, which minimal repair leaves as they were.

    Follow-ups are not among them.
    """

    members: tuple[int, ...] = ()

    once = False

    @property
    def plain(self) -> bool:
        return self.outlook.retirement is None and self.grid.edges[0] >= 0

    @property
    def processes(self) -> list[Process]:
        """The members."""
        return [self.outlook.processes[k] for k in self.members]

    @property
    def work(self) -> int:
        classes = 1 if self.outlook.rates is None else self.outlook.rates.n_classes
        fates = 1 if self.outlook.retirement is None else len(self.grid.edges)
        return classes * fates * (1 + len(self.members))

    @property
    def brings_more(self) -> bool:
        return any(process.follow_ups is not None for process in self.processes)

    def view(self, fleet: Fleet) -> Fleet:
        return with_records(fleet, self.processes)

    def suited_to(self, fleet: Fleet) -> Self:
        """The spread of a count needs finer cells of retirement than its mean does."""
        suited = super().suited_to(fleet)
        if self.outlook.retirement is None or not len(fleet):
            return suited
        sample, draws = trial_sample(fleet, self.outlook.life.n_draws)
        for _ in range(MOST_HALVINGS):
            kept = np.exp(-running_sum(suited.retirement(sample)(draws))).mean(axis=(0, 2))
            if not (coarse := -np.diff(kept, prepend=1.0) > _MOST_RETIRING).any():
                break
            suited = replace(suited, grid=suited.grid.cut_at(suited.grid.middles[coarse]))
        return suited

    def dispersion(self, fleet: Fleet) -> Floats:
        priors = [
            _NO_FRAILTY if p.variance is None else 1 / p.variance.mean() for p in self.processes
        ]
        return np.asarray((1 / (priors + fleet.failures)).mean(axis=1))

    def prepare(self, fleet: Fleet) -> tuple[Floats, Callable[[Ints], list[Intensities]]]:
        """The probability of each class of rate, and a function from draws to each process."""
        ages = self.grid.ages(fleet)
        hazards = [p.life.hazards(fleet.paths(p.life), ages) for p in self.processes]
        if self.outlook.rates is not None:
            classes = self.outlook.rates.classes(fleet, ages)
        else:
            ones = np.ones((len(self.outlook.processes), len(fleet), 1, ages.shape[1] - 1))
            classes = RateClasses(ones[0, ..., 0], ones[..., 0], ones)

        def evaluate(draws: Ints) -> list[Intensities]:
            each = []
            for column, member in enumerate(self.members):
                prior, expected = frailty(self.outlook.processes[member], fleet, column, draws)
                hazard = np.minimum(hazards[column](draws), _LARGEST_INTENSITY).mT
                shape = (prior + fleet.failures[:, column, None])[..., None]
                rate = prior[..., None] + expected[..., None] * classes.past[member][:, None]
                each.append(Intensities(hazard, shape, rate, classes.relative[member]))
            return each

        return classes.probability, evaluate

    def by_part(self, fleet: Fleet, values: list[Floats], draws: Ints) -> Floats:
        """From each process's (cohort, draw, cell) to (part, cohort, cell, draw), after fixes."""
        weights = self.outlook.weights[:, list(self.members)][..., draws]
        modes = np.einsum("mpd,pcdk->mckd", weights, np.array(values))
        if (present := fleet.unfixed(self.grid.edges[:-1], len(modes))) is not None:
            modes *= present[..., None]
        return np.asarray(modes if self.split else modes.sum(axis=0, keepdims=True))

    def mean_hazards(self, probability: Floats, each: list[Intensities]) -> list[Floats]:
        """Each process's hazard, averaged over a unit's frailty and rate of use."""
        return [p.hazard * ((probability[:, None] * p.shape / p.rate) @ p.relative) for p in each]

    def first_failure(self, probability: Floats, each: list[Intensities]) -> Floats:
        """The hazard of a unit's next failure of any process, shaped (cohort, cell, draw)."""
        survival = np.zeros(each[0].hazard.shape)
        for k in range(probability.shape[1]):
            units = np.flatnonzero(probability[:, k] > 0)
            falls = np.zeros(survival[units].shape)
            for p in each:
                total = (p.hazard[units] * p.relative[units, k, None]).cumsum(axis=2)
                falls += p.shape[units] * np.log1p(total / p.rate[units, :, k, None])
            survival[units] += probability[units, k, None, None] * np.exp(-falls)
        return np.diff(-np.log(np.maximum(survival, 1e-300)), prepend=0.0).clip(0).mT

    def hazards(self, fleet: Fleet) -> ByDraw:
        probability, intensities = self.prepare(fleet)

        def evaluate(picks: Picks) -> Floats:
            draws = np.arange(self.outlook.life.n_draws)[picks]
            return self.by_part(fleet, self.mean_hazards(probability, intensities(draws)), draws)

        return evaluate

    def cells(self, fleet: Fleet) -> ByDraw:
        hazards = self.hazards(fleet)
        if self.outlook.retirement is None:
            return hazards
        retirement = self.retirement(fleet)
        return lambda draws: outcomes(hazards(draws), retirement(draws), once=False).failed

    def realised(
        self,
        fleet: Fleet,
        probability: Floats,
        each: list[Intensities],
        retirement: Floats | None,
        rng: np.random.Generator,
    ) -> list[Floats]:
        """Each process's hazard summed over a cohort, once its units have been drawn.

        Each unit gets a class of rate and a cell in which it retires, which all processes share,
        and a frailty for each process. The sum of like units' frailties is gamma too.
        """
        whole = np.ceil(fleet.count).astype(np.int64)
        fraction = (fleet.count / np.maximum(whole, 1))[:, None, None]
        size = each[0].hazard.shape[:2]
        units = np.broadcast_to(whole[:, None, None], (*size, 1))
        if probability.shape[1] > 1:
            units = rng.multinomial(whole[:, None], probability[:, None], size)
        if retirement is None:
            return [
                p.hazard * ((_summed_gammas(units * fraction, p.shape, rng) / p.rate) @ p.relative)
                for p in each
            ]
        exposed, leaving, kept = (
            part.mT for part in outcomes(np.ones_like(retirement), retirement, once=False)
        )
        # A unit that retires in a cell is exposed for this share of it.
        share = np.clip((exposed - kept) / np.maximum(leaving, 1e-300), 0, 1)[:, :, None]
        fates = np.concatenate([leaving * (1 - 1e-12), kept[..., -1:]], axis=-1)
        units = rng.multinomial(units, fates[:, :, None])
        hazards = []
        for p in each:
            frailties = _summed_gammas(units * fraction[..., None], p.shape[..., None], rng)
            frailties /= p.rate[..., None]
            staying = frailties[..., :0:-1].cumsum(axis=-1)[..., ::-1]
            present = staying + share * frailties[..., :-1]
            hazards.append(p.hazard * (present * p.relative[:, None]).sum(axis=2))
        return hazards


@dataclass(frozen=True)
class NextRenewals(FirstFailures):
    """The next failure of the process ``member``, whose repairs make a unit as good as new."""

    member: int = 0

    @property
    def process(self) -> Process:
        """The member."""
        return self.outlook.processes[self.member]

    @property
    def brings_more(self) -> bool:
        return True

    def view(self, fleet: Fleet) -> Fleet:
        return since_repair(with_records(fleet, [self.process]), self.process, self.outlook)

    def hazards(self, fleet: Fleet) -> ByDraw:
        life = self.process.life
        hazards = life.hazards(fleet.paths(life), self.grid.ages(fleet))

        def evaluate(picks: Picks) -> Floats:
            draws = np.arange(life.n_draws)[picks]
            prior, expected = frailty(self.process, fleet, 0, draws)
            total = running_sum(np.minimum(hazards(draws), LARGEST_HAZARD))
            shape = (prior + fleet.failures)[:, None]
            marginal = shape * np.log1p(total / (prior + expected)[:, None])
            return np.diff(marginal, axis=1, prepend=0.0)[None]

        return evaluate


def sources(outlook: Outlook, grid: Grid) -> list[Expected]:
    """What the failures of a fleet stem from. Given the draw, the sources are independent."""
    if not outlook.processes:
        return [FirstFailures(outlook, grid, split=True)]
    renewing = [k for k, process in enumerate(outlook.processes) if process.renews]
    minimal = tuple(k for k in range(len(outlook.processes)) if k not in renewing)
    each: list[Expected] = [NextRenewals(outlook, grid, member=k) for k in renewing]
    recurrences = Recurrences(outlook, grid, split=True, members=minimal)
    if grid.count == "failures" and not recurrences.brings_more:
        # Failures that are still unreported have no bearing on those to come.
        recurrences = replace(recurrences, grid=replace(grid, cells=grid.edges[grid.edges >= 0]))
    return [recurrences, *each] if minimal else each


def since_repair(fleet: Fleet, process: Process, outlook: Outlook) -> Fleet:
    """The units as a process of renewal sees them: an age limit becomes a time to leave."""
    with np.errstate(divide="ignore", invalid="ignore"):
        leaves = np.fmin(fleet.leaves, fleet.time_at(fleet.age_limit))
    origin = np.minimum(process.origin[fleet.unit], fleet.age)
    return replace(
        fleet,
        age=fleet.age - origin,
        origin=origin * (outlook.retirement is not None),
        expiry=fleet.expiry - origin,
        renewed=origin > 0,
        leaves=leaves,
        age_limit=np.full(len(fleet), np.inf),
        past=np.full(len(fleet), -1),
    )
