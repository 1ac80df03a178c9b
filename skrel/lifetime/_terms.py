"""A term of the model: a multiplier of the hazard that is constant on cells of a unit's life.

    H(a, b) = sum over the pieces of (a, b], each within one cell, of multiplier * base's H(piece)

Only the multiplier is held constant on a cell. The base's hazard is integrated exactly. A term is a
subclass of :class:`TermHazard` that says where its cells are and what it is worth on them. Terms
nest, and forecasts, scores and checks ask nothing more of them.
"""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from skrel._typing import Bools, Floats, Ints, Picks
from skrel.lifetime._hazard_model import ByDraw, HazardModel, piece_hazards
from skrel.lifetime._numerics import log1mexp
from skrel.lifetime._paths import Paths, Pieces

#: Pieces times draws in one batch. Callers size theirs by windows, which may hold many pieces.
_BATCH_SIZE = 2**17
_FEWEST_DRAWS = 8
#: Stands for an infinite hazard, which a multiplier of 0 would turn into NaN.
_HUGE = 1e200


class Places(NamedTuple):
    """Points in units' lives: the ``cell`` of each, and its ``episode`` if the term has dates."""

    unit: Ints
    episode: Ints
    cell: Ints


@dataclass(frozen=True)
class WrappedHazard(HazardModel):
    """A change to ``base``. In the paired form, ``stride`` is the number of draws."""

    base: HazardModel
    stride: int | None = field(default=None, kw_only=True)

    @property
    def needs_episodes(self) -> bool:
        return self.base.needs_episodes

    @property
    def remembers_seasons(self) -> bool:
        return self.base.remembers_seasons

    @property
    def n_covariates(self) -> int:
        return self.base.n_covariates

    @property
    def cohorts(self) -> Floats | None:
        return self.base.cohorts

    @property
    def rough(self) -> bool:
        return self.base.rough or super().rough

    @property
    def by_age_alone(self) -> HazardModel:
        return replace(self, base=self.base.by_age_alone)

    def paired(self) -> Self:
        base = self.base.paired()
        return replace(self, tables=base.tables, base=base, stride=self.n_draws)


@dataclass(frozen=True)
class TermHazard(WrappedHazard):
    """``base`` times a term."""

    @abstractmethod
    def cut(self, paths: Paths, ages: Floats) -> tuple[Pieces, Ints]:
        """The windows between successive ``ages``, cut where the cell changes; and the cells."""

    @abstractmethod
    def locate(self, paths: Paths, age: Floats) -> Places:
        """Where each unit is as it reaches an age."""

    @abstractmethod
    def multiplier(self, paths: Paths, places: Places, draw: Ints | None) -> ByDraw:
        """The term at each place, shaped (place, draw); or under that place's ``draw`` alone."""

    def draws_with_one_base(self, paths: Paths) -> Bools:
        """The draws in which these units' base is the same, so that it is evaluated once."""
        return np.zeros(self.n_draws, dtype=bool)

    def _multiplier(self, paths: Paths, places: Places) -> ByDraw:
        if self.stride is None:
            return self.multiplier(paths, places, None)
        group, draw = np.divmod(paths.group, self.stride)
        return self.multiplier(paths._replace(group=group), places, draw[places.unit])

    def hazards(self, paths: Paths, ages: Floats) -> ByDraw:
        n_windows = ages.shape[1] - 1
        pieces, cell = self.cut(paths, ages)
        if not len(cell):
            return lambda picks: np.zeros((len(ages), n_windows, self.n_draws))[..., picks]
        unit = pieces.owner // n_windows
        base = piece_hazards(self.base, paths, pieces, unit)
        multiplier = self._multiplier(paths, Places(unit, pieces.episode, cell))
        first_pieces = np.searchsorted(pieces.owner, np.arange(len(ages) * n_windows + 1))

        def window_sums(weights: Floats) -> sparse.csr_array:
            return sparse.csr_array((weights, np.arange(len(unit)), first_pieces))

        plain_sum = sum_with_base = window_sums(np.ones(len(unit)))
        alike = self.draws_with_one_base(paths)
        if alike.any():
            with np.errstate(all="ignore"):
                shared_base = base(np.flatnonzero(alike)[:1])[:, 0]
            sum_with_base = window_sums(np.minimum(shared_base, _HUGE))

        def totals(draws: Ints) -> Floats:
            factor = multiplier(draws)
            others = np.flatnonzero(~alike[draws])
            if len(others) == len(draws):
                return np.asarray(plain_sum @ (np.minimum(base(draws), _HUGE) * factor))
            sums = sum_with_base @ factor
            if len(others):
                hazards = np.minimum(base(draws[others]), _HUGE)
                sums[:, others] = plain_sum @ (hazards * factor[:, others])
            return np.asarray(sums)

        def evaluate(picks: Picks) -> Floats:
            draws = np.arange(self.n_draws)[picks]
            size = max(_FEWEST_DRAWS, _BATCH_SIZE // len(unit))
            batches = [totals(draws[start : start + size]) for start in range(0, len(draws), size)]
            return np.hstack(batches).reshape(len(ages), n_windows, len(draws))

        return evaluate

    def log_failure(self, paths: Paths, lower: Floats, upper: Floats) -> ByDraw:
        multiplier = self._multiplier(paths, self.locate(paths, upper))
        log_rate = self.base.log_failure(paths, upper, upper)
        hazards = self.hazards(paths, np.column_stack([lower, upper]))
        exact = (lower == upper)[:, None]

        def evaluate(draws: Picks) -> Floats:
            with np.errstate(divide="ignore"):
                at_age = log_rate(draws) + np.log(multiplier(draws))
                return np.where(exact, at_age, log1mexp(hazards(draws)[:, 0]))

        return evaluate
