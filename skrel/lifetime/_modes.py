"""Failure modes that compete: a unit's hazard is the sum of theirs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from skrel._typing import Floats, Ints, Picks
from skrel.lifetime._hazard_model import ByDraw, HazardModel
from skrel.lifetime._numerics import log1mexp
from skrel.lifetime._paths import Paths, SurvivalData


@dataclass(frozen=True)
class ModesHazard(HazardModel):
    """Mode m has the hazard ``share[m]`` (draw) times that of part ``owner[m]``, or of all if -1.

    Each part reads its own ``columns`` of the covariates, and has ``sizes`` draws, which are used
    over again if few.
    """

    parts: tuple[HazardModel, ...]
    columns: tuple[Ints, ...]
    sizes: tuple[int, ...]
    owner: Ints
    share: Floats
    stride: int | None = None

    @classmethod
    def of(cls, parts: list[HazardModel], columns: list[Ints], owner: Ints, share: Floats) -> Self:
        """Combine fitted lives."""
        tables = (np.broadcast_to(0.0, (len(parts[0].tables[0]), share.shape[1])),)
        sizes = tuple(part.n_draws for part in parts)
        return cls(tables, tuple(parts), tuple(columns), sizes, owner, share)

    @property
    def needs_episodes(self) -> bool:
        return any(part.needs_episodes for part in self.parts)

    @property
    def remembers_seasons(self) -> bool:
        return any(part.remembers_seasons for part in self.parts)

    @property
    def cohorts(self) -> Floats | None:
        days = [part.cohorts for part in self.parts if part.cohorts is not None]
        return np.unique(np.concatenate(days)) if days else None

    @property
    def rough(self) -> bool:
        return any(part.rough for part in self.parts)

    @property
    def by_age_alone(self) -> HazardModel:
        return replace(self, parts=tuple(part.by_age_alone for part in self.parts))

    def paired(self) -> Self:
        tables = (np.broadcast_to(0.0, (self.tables[0].size, 1)),)
        parts = tuple(part.paired() for part in self.parts)
        return replace(self, tables=tables, parts=parts, stride=self.n_draws)

    def merged(self, cause: Ints) -> Self:
        """The same life with the modes of each ``cause`` as one. They must have one owner."""
        _, first, cause = np.unique(cause, return_index=True, return_inverse=True)
        share = np.zeros((len(first), self.share.shape[1]))
        np.add.at(share, cause, self.share)
        return replace(self, owner=self.owner[first], share=share)

    @cached_property
    def _by_owner(self) -> Self:
        return self.merged(self.owner)

    def _paths_by_part(self, paths: Paths) -> list[Paths]:
        """The units as each part sees them."""
        by_part = []
        for columns, size in zip(self.columns, self.sizes, strict=True):
            group, episodes = paths.group, paths.episodes
            if self.stride is not None:
                group = group // self.stride * size + group % self.stride % size
            if episodes is not None:
                episodes = episodes._replace(x=episodes.x[:, columns])
            by_part.append(Paths(group, episodes, paths.marks))
        return by_part

    def _by_mode(self, paths: Paths, values: list[ByDraw]) -> ByDraw:
        """From each part's values (unit, k, draw) to each mode's, along a new first axis."""

        def evaluate(picks: Picks) -> Floats:
            draws = np.arange(self.n_draws)[picks]
            share = self.share[:, None, None, picks]
            if self.stride is not None:
                share = self.share[:, paths.group % self.stride, None, None]
            parts = [
                np.minimum(v(draws % n), 1e100) for v, n in zip(values, self.sizes, strict=True)
            ]
            parts += [np.sum(parts, axis=0)] if (self.owner < 0).any() else []
            return np.array([parts[part] for part in self.owner]) * share

        return evaluate

    def mode_hazards(self, paths: Paths, ages: Floats) -> ByDraw:
        """:meth:`hazards` for each mode, shaped (mode, unit, age - 1, draw)."""
        pairs = zip(self.parts, self._paths_by_part(paths), strict=True)
        return self._by_mode(paths, [part.hazards(as_seen, ages) for part, as_seen in pairs])

    def mode_rates(self, paths: Paths, age: Floats) -> ByDraw:
        """Each mode's hazard rate at an age, shaped (mode, unit, draw)."""

        def rate(part: HazardModel, as_seen: Paths) -> ByDraw:
            logs = part.log_failure(as_seen, age, age)
            return lambda draws: np.exp(logs(draws))[:, None]

        rates = self._by_mode(paths, list(map(rate, self.parts, self._paths_by_part(paths))))
        return lambda draws: rates(draws)[:, :, 0]

    def hazards(self, paths: Paths, ages: Floats) -> ByDraw:
        by_mode = self._by_owner.mode_hazards(paths, ages)
        return lambda draws: by_mode(draws).sum(axis=0)

    def log_failure(self, paths: Paths, lower: Floats, upper: Floats) -> ByDraw:
        """Where a failure's mode is marked, it is that of failing in that mode."""
        mode = np.full(len(upper), -1) if paths.marks is None else paths.marks.mode
        rates = self.mode_rates(paths, upper)
        exact = (lower == upper)[:, None]
        hazards = self.mode_hazards(paths, np.column_stack([lower, upper]))

        def evaluate(draws: Picks) -> Floats:
            each = np.where(exact, rates(draws), hazards(draws)[:, :, 0])
            total = each.sum(axis=0)
            of_mode = each[np.maximum(mode, 0), np.arange(len(mode))]
            share = np.where(mode[:, None] < 0, 1.0, of_mode / total)
            return np.asarray(np.where(exact, np.log(total), log1mexp(total)) + np.log(share))

        return evaluate


def cause_specific(lives: SurvivalData, share: Floats) -> SurvivalData:
    """The lives of one mode, which has a ``share`` of each failure.

    For the rest, the unit is censored at its failure, or midway through its interval. A unit with
    some of each comes twice, the second time after all the others.
    """
    failed = np.flatnonzero(np.isfinite(lives.upper))
    both = (share > 0) & (share < 1)
    lives = lives.take(np.append(np.arange(len(lives.count)), failed[both]))
    again = np.arange(len(lives.count) - both.sum(), len(lives.count))
    lower, upper, count = np.array([lives.lower, lives.upper, lives.count])
    count[failed[both]] *= share[both]
    count[again] *= 1 - share[both]
    other = np.append(failed[share <= 0], again)
    lower[other] = (lower[other] + upper[other]) / 2
    upper[other] = np.inf
    clocks = lives.clocks
    marks = lives.paths.marks
    if clocks is not None:
        # Its failure is reported, so no report of an earlier one is awaited.
        clocks = clocks._replace(lag=np.array(clocks.lag))
        clocks.lag[other] = np.inf
    marks = None if marks is None else marks._replace(mode=np.where(upper < np.inf, marks.mode, -1))
    return SurvivalData(lives.paths._replace(marks=marks), lives.entry, lower, upper, count, clocks)
