"""Each unit's chance of being counted, when modes or retirement compete, or reports come late.

Time is cut into cells, back to the oldest failure that may be unreported and on to the last
horizon. Within a cell, failure and retirement compete in proportion to their hazards, which is
exact for constant ones, and any cell that is too coarse for that is halved. Every chance is
conditional on what is known of a unit now: that no failure has been reported.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skrel._typing import Floats, Ints, Picks
from skrel.forecast._chances import Chances
from skrel.forecast._fleet import Fleet
from skrel.forecast._outlook import Outlook
from skrel.lifetime._life import ByDraw, running_sum
from skrel.lifetime._modes import ModesLife

COUNTS = ("failures", "reports", "backlog")
_MOST_CELLS, _TOLERANCE = 3000, 2e-4
#: The draws differ by so much more with drift or usage that this will do.
_ROUGH_TOLERANCE = 2e-3
#: The cohorts and the draws on which the cells are tried.
_TRIED = 64, 8


def _outcomes(modes: Floats, retirement: Floats) -> tuple[Floats, Floats, Floats]:
    """From each cell's hazards, the chances of failing by each mode, retiring and outlasting it."""
    failure = modes[0] if len(modes) == 1 else modes.sum(axis=0)
    either = failure + retirement
    kept, leaving = np.exp(-running_sum(either)), -np.expm1(-either)
    # Where nearly all retire, it is likelier at some age within the cell than at its very start.
    capped = np.maximum(failure + np.minimum(retirement, 2.0), 1e-300)
    per_hazard = (leaving if retirement.max() <= 2 else -np.expm1(-capped)) / capped
    leaving[:, 1:] *= kept[:, :-1]
    per_hazard[:, 1:] *= kept[:, :-1]
    return per_hazard * modes, leaving - per_hazard * failure, kept


@dataclass(frozen=True, kw_only=True)
class CompetingChances(Chances):
    """``count`` is one of ``COUNTS``; the backlog is the failures still unreported at a time.

    ``cells`` are times from now. With hidden retirement, one more unit of time before the longest
    delay stands for each cohort's whole life until then. With ``split`` the modes are counted
    apart. A count of "owed" is the failures, and in the first window those not yet reported.
    """

    outlook: Outlook
    count: str = "failures"
    cells: Floats | None = None
    split: bool = False

    @property
    def n_parts(self) -> int:
        return len(self.life.owner) if self.split and isinstance(self.life, ModesLife) else 1

    @property
    def exclusive(self) -> bool:
        return self.count != "backlog"

    @cached_property
    def _edges(self) -> Floats:
        if self.cells is not None:
            return self.cells
        censoring, steps = self.outlook.censoring, np.arange(25) / 24
        start, last = -censoring.longest_delay, self.times[-1] or 1.0
        edges = [start * steps**3, self.times, last * steps[::6]]
        if censoring.retirement is not None:
            edges += [start - 1 + steps[:-1] ** 2, last * steps]
        if self.count in ("reports", "backlog") and censoring.delay is not None:
            # Halving would never find a delay that is a sliver of a cell.
            delays = np.append(censoring.delay.ppf([0.5, 0.99]), -start)
            edges.append(np.maximum(np.subtract.outer(self.times, delays), 0.0).ravel())
        return np.unique(np.concatenate(edges))

    @property
    def width(self) -> int:
        return len(self._edges) * self.n_parts

    def countable(self, fleet: Fleet) -> Floats:
        if self.count == "failures":
            return super().countable(fleet)
        waiting = fleet.age > fleet.entry
        most = fleet.count[waiting].sum() + fleet.take(~waiting).at_risk(0 * self.times, self.times)
        return np.tile(most * (self.times > self.starts) if self.exclusive else most, self.n_parts)

    def suited_to(self, fleet: Fleet) -> Chances:
        order = np.lexsort((fleet.age, fleet.group))
        sample = fleet.take(order[np.unique(np.linspace(0, len(fleet) - 1, _TRIED[0]).astype(int))])
        draws, edges = np.linspace(0, self.life.n_draws - 1, _TRIED[1]).astype(int), self._edges
        tolerance = _ROUGH_TOLERANCE if self.life.rough else _TOLERANCE
        while len(edges) < _MOST_CELLS:
            middles = (edges[1:] + edges[:-1]) / 2
            with np.errstate(all="ignore"):
                errors = self._errors(sample, np.sort(np.append(edges, middles)), draws)
            errors = errors[errors.sum(axis=1) > 2 * tolerance]
            worst = errors.max(axis=1, keepdims=True)
            coarse = (errors > np.maximum(worst / 30, tolerance / len(middles))).any(axis=0)
            coarse &= (middles > edges[:-1]) & (middles < edges[1:])
            if not coarse.any():
                break
            edges = np.sort(np.append(edges, middles[coarse]))
        return replace(self, cells=edges)

    def _errors(self, fleet: Fleet, halves: Floats, draws: Ints) -> Floats:
        """Each whole cell's error, relative to each window's count and to the chance of silence."""
        failure, retirement = self._hazards(fleet, halves)(draws)
        whole = [hazard[..., ::2, :] + hazard[..., 1::2, :] for hazard in (failure, retirement)]
        fine, (coarse, retired, kept) = _outcomes(failure, retirement)[0], _outcomes(*whole)
        # Halving shows nothing where all retire in the first half, so the worst case stands in.
        unseen = (coarse.sum(axis=0) + retired + kept) * -np.expm1(-whole[0]) * (whole[1] > 2)
        weights, halved = self._weights(halves[::2]), self._weights(halves)
        silent = np.maximum(1 - halved[-1] @ fine.sum(axis=0), 1e-12)
        share, errors = fleet.count[:, None, None] / silent[:, None], []
        for weight, own in zip(weights, halved, strict=True):
            parts = own[:, None] * fine
            change = np.abs(parts[:, :, ::2] + parts[:, :, 1::2] - weight[:, None] * coarse)
            errors.append((share * (change + weight[:, None] * unseen)).sum(axis=(1, 3)))
        totals = halved @ (share * fine).sum(axis=(1, 3)).T
        totals[-1] = fleet.count.sum() * len(draws)
        relative = np.array(errors) / np.maximum(totals, 1e-9)[..., None]
        return np.nan_to_num(relative.reshape(-1, relative.shape[-1]))

    def _weights(self, edges: Floats) -> Floats:
        """The share of each cell's failures that count in each window, and then reported by now."""
        censoring = self.outlook.censoring
        known, *by_end = (censoring.reported(edges, time) for time in (0.0, *self.times))
        happened = edges[1:] <= self.times[:, None]
        if self.count in ("failures", "owed"):
            weights = np.vstack([happened & (edges[:-1] >= self.starts[:, None]), known])
            weights[0] += (self.count == "owed") * ((edges[1:] <= 0) - known)
            return weights
        if self.count == "backlog":
            return np.vstack([happened - np.array(by_end), known])
        before = known if self.cumulative else np.array([known, *by_end[:-1]])
        return np.vstack([np.array(by_end) - before, known])

    def _hazards(self, fleet: Fleet, edges: Floats) -> Callable[[Picks], tuple[Floats, Floats]]:
        """The hazards of retirement, (cohort, cell, draw), after those of failure by mode."""
        start = -self.outlook.censoring.longest_delay
        ages = fleet.ages_at(np.maximum(edges, start))
        ages -= (ages - fleet.entry[:, None]) * np.clip(start - edges, 0, 1)
        life, retiring = self.life, self.outlook.retiring(fleet, ages)
        hazards = life.mode_hazards if self.split and isinstance(life, ModesLife) else life.hazards
        failing = hazards(fleet.paths(life), ages)

        def evaluate(draws: Picks) -> tuple[Floats, Floats]:
            failure = np.minimum(failing(draws), 1e100)
            failure = failure.reshape(-1, *failure.shape[-3:])
            return failure, np.broadcast_to(np.minimum(retiring(draws), 1e100), failure.shape[1:])

        return evaluate

    def of(self, fleet: Fleet) -> ByDraw:
        hazards, weights = self._hazards(fleet, self._edges), self._weights(self._edges)

        def evaluate(draws: Picks) -> Floats:
            failed, retired, kept = _outcomes(*hazards(draws))
            silent = ((1 - weights[-1]) @ failed).sum(axis=0) + retired.sum(axis=1) + kept[:, -1]
            counted = np.concatenate(weights[:-1] @ failed, axis=1)
            return np.minimum(counted / np.maximum(silent, 1e-300)[:, None], 1.0)

        return evaluate
