"""The rates of use that a unit without a reading may have, and what each means for its hazard."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skrel._typing import Floats, Ints
from skrel.forecast._fleet import Fleet
from skrel.lifetime._blocks import merge_rows
from skrel.lifetime._hazard_model import HazardModel
from skrel.usage._record import RatePosterior
from skrel.usage._strata import Strata

#: Hazards by rate are tabulated at these multiples of a usual age.
_AGES = np.append(0.0, np.geomspace(1e-3, 1e3, 200))
#: So many neighbouring rates make one class, whose mean hazard is still exact.
_RATES_IN_A_CLASS = 4


class RateClasses(NamedTuple):
    """A unit's classes of rate, with their ``probability`` (cohort, class).

    A class's hazard over the cohort's is ``past`` (life, cohort, class) in the time on record, and
    ``relative`` (life, cohort, class, cell) in each cell.
    """

    probability: Floats
    past: Floats
    relative: Floats


@dataclass(frozen=True)
class Rates:
    """``lives`` are the fitted lives in cover, under the set of coefficients of the ``posterior``.

    Each gives a unit whose rate is unknown the population's hazard. ``scale`` is a usual age.
    The population goes by the ``strata`` of the covariates, of which each life has ``columns``.
    """

    posterior: RatePosterior
    lives: tuple[HazardModel, ...]
    scale: float
    strata: Strata
    columns: tuple[Ints, ...]

    @property
    def n_classes(self) -> int:
        """The classes of rate."""
        return len(self.posterior.rates) // _RATES_IN_A_CLASS

    @cached_property
    def _tables(self) -> dict[tuple[int, int, float], Floats]:
        return {}

    def _table(self, group: int, stratum: int, limit: float) -> Floats:
        """Cumulative hazards in cover, shaped (age, life, each rate and then the population)."""
        if (group, stratum, limit) not in self._tables:
            rates = np.append(self.posterior.rates, 0.0)
            ages = np.tile(self.scale * _AGES, (len(rates), 1))
            ages[:-1] = np.minimum(ages[:-1], limit / rates[:-1, None])
            tables = []
            for life, columns in zip(self.lives, self.columns, strict=True):
                x = np.tile(self.strata.example(stratum)[columns], (len(rates), 1))
                limits = np.where(rates > 0, np.inf, limit)
                units = Fleet.of(np.full(len(rates), group), x, rate=rates, usage_limit=limits)
                steps = life.hazards(units.paths(life), ages)(np.zeros(1, dtype=int))[..., 0]
                tables.append(np.minimum(steps, 1e100).cumsum(axis=1).T)
            table = np.stack(tables, axis=1)
            self._tables[group, stratum, limit] = np.concatenate([0 * table[:1], table])
        return self._tables[group, stratum, limit]

    def _hazards(self, fleet: Fleet, ages: Floats) -> Floats:
        """The tables between successive ages, shaped (cohort, cell, life, rate and population)."""
        place = np.interp(ages, self.scale * _AGES, np.arange(len(_AGES)))
        below = np.minimum(place.astype(int), len(_AGES) - 2)
        keys = fleet.group, self.strata.of(fleet.x), fleet.usage_limit
        example, profile = merge_rows(*keys)
        tables = np.array([self._table(*(key[row] for key in keys)) for row in example])
        lower = tables[profile[:, None], below]
        upper = tables[profile[:, None], below + 1]
        return np.diff(lower + (place - below)[..., None, None] * (upper - lower), axis=1)

    def classes(self, fleet: Fleet, ages: Floats) -> RateClasses:
        """For the cells between ``ages``. A unit with a reading is wholly in the first class."""
        n_classes = self.n_classes
        probability = np.tile(np.eye(n_classes)[0], (len(fleet), 1))
        past = np.ones((len(self.lives), len(fleet), n_classes))
        relative = np.ones((*past.shape, ages.shape[1] - 1))
        if len(unread := np.flatnonzero(fleet.rate == 0)):
            history = fleet.history[unread]
            weights = self.posterior.probability[history, :, 0].reshape(len(unread), n_classes, -1)
            probability[unread] = weights.sum(axis=2)
            weights = weights / np.maximum(probability[unread, :, None], 1e-300)
            hazards = self._hazards(fleet.take(unread), ages[unread])
            ratios = hazards[..., :-1] / np.maximum(hazards[..., -1:], 1e-300)
            ratios = ratios.reshape(*ratios.shape[:3], n_classes, -1)
            relative[:, unread] = np.einsum("cklij,cij->lcik", ratios, weights)
            earlier = self.posterior.relative_hazard[history]
            earlier = earlier.reshape(*earlier.shape[:2], n_classes, -1)
            past[:, unread] = np.einsum("clij,cij->lci", earlier, weights)
        return RateClasses(probability, past, relative)

    def given_failure(self, fleet: Fleet, ages: Floats, weights: Floats) -> Floats:
        """P(rate | the first failure is of a mode, in a cell), shaped (cohort, mode, cell, rate).

        It is in proportion to P(rate) S(the cell | rate) h(mode | rate). ``weights`` (mode, life)
        say whose hazard each mode has.
        """
        known_rate = replace(fleet, usage_limit=np.where(fleet.rate > 0, np.inf, fleet.usage_limit))
        hazards = self._hazards(known_rate, ages)[..., :-1]
        total = hazards.sum(axis=2)
        survival = np.exp(total / 2 - total.cumsum(axis=1))
        present = self.posterior.probability[fleet.history, :, 0][:, None] * survival
        return np.asarray(np.einsum("ml,cklr->cmkr", weights, hazards) * present[:, None] + 1e-300)
