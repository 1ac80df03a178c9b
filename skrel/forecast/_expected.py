"""The failures expected of each unit in each cell of time, under each posterior draw.

The transform and the simulator both start from these. Within a cell, the modes and retirement
compete in proportion to their hazards, which is exact for constant ones, and any cell that is too
coarse for that is halved.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from skrel._typing import Floats, Ints, Picks
from skrel.forecast._fleet import Fleet
from skrel.forecast._grid import Grid
from skrel.forecast._outlook import Outlook, mode_hazards
from skrel.lifetime._hazard_model import ByDraw, running_sum

_MOST_CELLS = 3000
MOST_HALVINGS = 40
#: The relative error that the cells may cause. With drift or usage the draws differ by far more.
_TOLERANCE = 2e-4
_ROUGH_TOLERANCE = 2e-3
#: The cohorts and the draws on which the cells are tried.
_TRIED_COHORTS = 64
_TRIED_DRAWS = 8
#: Hazards are cut off here, so that their sums and products stay finite.
LARGEST_HAZARD = 1e100


class Outcomes(NamedTuple):
    """Shaped (cohort, cell, draw): the ``failed`` by mode, the ``retired``, and those ``kept``."""

    failed: Floats
    retired: Floats
    kept: Floats


def outcomes(modes: Floats, retirement: Floats, *, once: bool) -> Outcomes:
    """What becomes of a unit, from each cell's hazards. If it fails ``once``, that ends it."""
    retires = retirement.any()
    if not (once or retires):
        return Outcomes(modes, retirement, 1 + retirement)
    failure = (modes[0] if len(modes) == 1 else modes.sum(axis=0)) if once else 0.0
    either = failure + retirement if retires else np.asarray(failure)
    kept = np.exp(-running_sum(either))
    leaving = -np.expm1(-either)
    if len(modes) == 1 and not retires:
        leaving[:, 1:] *= kept[:, :-1]
        return Outcomes(leaving[None], retirement, kept)
    # Where nearly all retire, it is likelier at some age within the cell than at its very start.
    capped = np.maximum(failure + np.minimum(retirement, 2.0), 1e-300)
    exposed = (leaving if once and retirement.max() <= 2 else -np.expm1(-capped)) / capped
    leaving[:, 1:] *= kept[:, :-1]
    exposed[:, 1:] *= kept[:, :-1]
    return Outcomes(exposed * modes, leaving - exposed * failure, kept)


def trial_sample(fleet: Fleet, n_draws: int) -> tuple[Fleet, Ints]:
    """A few cohorts of all groups and ages, as many units as the fleet; and a few draws."""
    order = np.lexsort((fleet.age, fleet.group))
    ranks = np.unique(np.linspace(0, len(fleet) - 1, _TRIED_COHORTS).astype(int))
    sample = fleet.take(order[ranks])
    count = sample.count * fleet.count.sum() / max(sample.count.sum(), 1e-300)
    return replace(sample, count=count), np.linspace(0, n_draws - 1, _TRIED_DRAWS).astype(int)


@dataclass(frozen=True)
class Expected(ABC):
    """With ``split`` the modes are counted apart, each in all the windows in turn."""

    outlook: Outlook
    grid: Grid
    split: bool = False

    #: Whether a unit is counted at most once, so that what is expected of it is a probability.
    once: ClassVar[bool]

    @property
    def n_parts(self) -> int:
        """The modes that are counted apart."""
        return self.outlook.n_modes if self.split else 1

    @property
    def width(self) -> int:
        """The hazards that are worked out for each cohort."""
        return len(self.grid.edges) * self.n_parts

    @property
    def work(self) -> int:
        """The random numbers that a future takes for each cohort, beside those of its claims."""
        return 0

    @property
    def brings_more(self) -> bool:
        """Whether these failures bring further ones."""
        return False

    def view(self, fleet: Fleet) -> Fleet:
        """The units with all that sets them apart here."""
        return fleet

    @property
    @abstractmethod
    def plain(self) -> bool:
        """Whether the windows themselves can serve as cells."""

    @abstractmethod
    def hazards(self, fleet: Fleet) -> ByDraw:
        """The hazard of failure in each cell, shaped (part, cohort, cell, draw)."""

    @abstractmethod
    def cells(self, fleet: Fleet) -> ByDraw:
        """The failures expected of a unit given its record, shaped (part, cohort, cell, draw)."""

    @abstractmethod
    def dispersion(self, fleet: Fleet) -> Floats:
        """The d of each cohort for which a unit's count, of mean m, has the variance m + d m^2."""

    def retirement(self, fleet: Fleet) -> ByDraw:
        """The hazard of retirement in each cell, shaped (cohort, cell, draw)."""
        retiring = self.outlook.retiring(fleet, self.grid.ages(fleet))
        every = np.arange(self.outlook.life.n_draws)
        shape = len(fleet), len(self.grid.middles)
        return lambda draws: np.broadcast_to(
            np.minimum(retiring(draws), LARGEST_HAZARD), (*shape, len(every[draws]))
        )

    def of(self, fleet: Fleet) -> ByDraw:
        """The count expected of a unit, shaped (cohort, part and window, draw)."""
        cells = self.cells(fleet)
        most = 1.0 if self.once else np.inf

        def evaluate(picks: Picks) -> Floats:
            draws = np.arange(self.outlook.life.n_draws)[picks]
            counted = self.grid.counted(fleet, cells(picks), draws)
            return np.minimum(np.concatenate(counted, axis=1), most)

        return evaluate

    def suited_to(self, fleet: Fleet) -> Self:
        """The same, on cells as fine as this fleet needs."""
        if self.plain or not len(fleet):
            return replace(self, grid=self.grid.windows_only()) if self.plain else self
        sample, draws = trial_sample(fleet, self.outlook.life.n_draws)
        tolerance = _ROUGH_TOLERANCE if self.outlook.life.rough else _TOLERANCE
        grid = self.grid
        while len(grid.edges) < _MOST_CELLS:
            with np.errstate(all="ignore"):
                errors = self._errors(grid, sample, draws)
            errors = errors[errors.sum(axis=1) > 2 * tolerance]
            worst = errors.max(axis=1, keepdims=True)
            coarse = (errors > np.maximum(worst / 30, tolerance / len(grid.middles))).any(axis=0)
            coarse &= (grid.middles > grid.edges[:-1]) & (grid.middles < grid.edges[1:])
            if not coarse.any():
                break
            grid = grid.cut_at(grid.middles[coarse])
        return replace(self, grid=grid)

    def _errors(self, grid: Grid, fleet: Fleet, draws: Ints) -> Floats:
        """What halving each cell changes, relative to each window's count and then to silence."""
        halves = replace(grid, cells=np.sort(np.append(grid.edges, grid.middles)))
        halved = replace(self, grid=halves)
        hazards = halved.hazards(fleet)(draws), halved.retirement(fleet)(draws)
        failure, retirement = (hazard[..., ::2, :] + hazard[..., 1::2, :] for hazard in hazards)
        fine = outcomes(*hazards, once=self.once).failed
        coarse = outcomes(failure, retirement, once=self.once)
        # Halving shows nothing where all retire in the first half, so the worst case stands in.
        present = self.once * coarse.failed.sum(axis=0) + coarse.retired + coarse.kept
        unseen = present * -np.expm1(-failure) * (retirement > 2)
        silent = np.maximum(1 - self.once * halves.on_record @ fine.sum(axis=0), 1e-12)
        units = fleet.count[:, None, None] / silent[:, None]
        whole_weights, half_weights = (
            np.vstack([each.weights, self.once * each.on_record]) for each in (grid, halves)
        )
        errors = []
        for whole, half in zip(whole_weights, half_weights, strict=True):
            parts = half[:, None] * fine
            change = np.abs(parts[:, :, ::2] + parts[:, :, 1::2] - whole[:, None] * coarse.failed)
            errors.append((units * (change + whole[:, None] * unseen)).sum(axis=(1, 3)))
        totals = half_weights @ (units * fine).sum(axis=(1, 3)).T
        totals[-1] = fleet.count.sum() * len(draws)
        relative = np.array(errors) / np.maximum(totals, 1e-9)[..., None]
        return np.nan_to_num(relative.reshape(-1, relative.shape[-1]))


@dataclass(frozen=True)
class FirstFailures(Expected):
    """A unit's probability of being counted, given that no failure of it has been reported.

    In the plain case it is rho = (S(age at the window's start) - S(age at its end)) / S(age now),
    the paper's section 4.
    """

    once = True

    @property
    def plain(self) -> bool:
        return self.outlook.plain and self.n_parts == 1

    def dispersion(self, fleet: Fleet) -> Floats:
        return np.full(len(fleet), -1.0)

    def hazards(self, fleet: Fleet) -> ByDraw:
        life = self.outlook.life
        by_mode = mode_hazards(life, fleet.paths(life), self.grid.ages(fleet))
        present = fleet.unfixed(self.grid.edges[:-1], self.outlook.n_modes)

        def evaluate(draws: Picks) -> Floats:
            hazards = np.minimum(by_mode(draws), LARGEST_HAZARD)
            if present is not None:
                hazards *= present[..., None]
            return hazards if len(hazards) == self.n_parts else hazards.sum(axis=0, keepdims=True)

        return evaluate

    def cells(self, fleet: Fleet) -> ByDraw:
        hazards = self.hazards(fleet)
        retirement = self.retirement(fleet)

        def evaluate(picks: Picks) -> Floats:
            failed, retired, kept = outcomes(hazards(picks), retirement(picks), once=True)
            draws = np.arange(self.outlook.life.n_draws)[picks]
            unreported = self.grid.unreported(fleet, failed.sum(axis=0), draws).sum(axis=1)
            silent = unreported + retired.sum(axis=1) + kept[:, -1]
            return np.asarray(failed / np.maximum(silent, 1e-300)[:, None])

        return evaluate

    def of(self, fleet: Fleet) -> ByDraw:
        if not self.plain:
            return super().of(fleet)
        windows = replace(self.grid, cells=np.append(0.0, self.grid.times))
        hazards = replace(self, grid=windows).hazards(fleet)

        def evaluate(draws: Picks) -> Floats:
            steps = hazards(draws)[0]
            total = running_sum(steps)
            if self.grid.cumulative:
                return -np.expm1(-total)
            probability = -np.expm1(-steps)
            probability[:, 1:] *= np.exp(-total[:, :-1])
            return probability

        return evaluate
