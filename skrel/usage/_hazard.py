"""A life as the claims see it, once heavy users fail sooner and leave cover sooner."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from skrel._typing import Floats, Ints
from skrel.lifetime._blocks import merge_rows
from skrel.lifetime._exposure import cut_at_ages
from skrel.lifetime._hazard_model import ByDraw, HazardModel
from skrel.lifetime._paths import Paths, Pieces, SurvivalData
from skrel.lifetime._terms import Places, TermHazard
from skrel.usage._rates import TINY
from skrel.usage._record import Usage

#: Log rates are rounded to this, so that units share multipliers. No rate moves by more than 2%.
_RATE_STEP = 0.04
#: A known rate's multiplier changes slowly with age, so only these bands start a new piece. They
#: are about evenly spaced in the age term of the link.
_COARSE_BANDS = np.array([5, 11, 19])


def rounded_rates(rate: Floats) -> Floats:
    """Rates of use on a grid. An unknown rate stays 0."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.exp(_RATE_STEP * np.round(np.log(rate) / _RATE_STEP)))


def end_of_cover(paths: Paths) -> Floats:
    """The age at which each unit reaches its usage limit, or infinity if its rate is unknown."""
    ends = np.full(len(paths.group), np.inf)
    if paths.marks is not None:
        np.divide(paths.marks.usage_limit, paths.marks.rate, out=ends, where=paths.marks.rate > 0)
    return ends


class _Factor(NamedTuple):
    """A ``table`` shaped (row, set), and the ``row`` of each piece of exposure."""

    table: Floats
    row: Ints


def _factors(usage: Usage, mode: int, paths: Paths, unit: Ints, band: Ints) -> list[_Factor]:
    """The link and the refit of some units in some bands, whose product is the multiplier.

    They are kept apart since the first is by rate and the second by segment.
    """
    episodes = paths.episodes
    x = np.zeros((len(paths.group), 0)) if episodes is None else episodes.x[episodes.first[:-1]]
    segment = usage.segment_of(paths.group, x)
    limit, rate = np.zeros((2, len(segment)))
    if paths.marks is not None:
        limit, rate = paths.marks.usage_limit, rounded_rates(paths.marks.rate)
    n_bands = band.max(initial=0) + 1

    def factor(values_of: Callable[..., Floats], *keys: Floats | Ints) -> _Factor:
        example, kind = merge_rows(*keys)
        kinds = zip(*(key[example].tolist() for key in keys), strict=True)
        table = np.vstack([values_of(*key)[:, mode, :n_bands].T for key in kinds])
        return _Factor(table, kind[unit] * n_bands + band)

    unread = rate == 0
    link = factor(usage.model.unit_link, segment * unread, np.where(unread, limit, 0.0), rate)
    return [link, factor(usage.refit_factor, segment)]


@dataclass(frozen=True)
class UsageHazard(TermHazard):
    """``base`` times the multiplier of one ``mode``. Each draw takes the set given in ``sets``."""

    usage: Usage
    mode: int
    sets: Ints

    @classmethod
    def of(cls, base: HazardModel, usage: Usage, mode: int, *, as_fitted: bool = False) -> Self:
        """Wrap a life. ``as_fitted`` leaves out the uncertainty about the rates."""
        sets = usage.sets_of_draws(base.n_draws)
        return cls(base.tables, base, usage, mode, 0 * sets if as_fitted else sets)

    @property
    def rough(self) -> bool:
        return True

    def cut(self, paths: Paths, ages: Floats) -> tuple[Pieces, Ints]:
        ages = np.minimum(ages, end_of_cover(paths)[:, None])
        edges = self.usage.model.grid.edges[1:-1]
        owner, band, lower, upper = cut_at_ages(ages[:, :-1].ravel(), ages[:, 1:].ravel(), edges)
        return Pieces(owner, np.zeros_like(owner), lower, upper), band

    def locate(self, paths: Paths, age: Floats) -> Places:
        unit = np.arange(len(age))
        return Places(unit, np.zeros_like(unit), self.usage.model.grid.band_of(age))

    def multiplier(self, paths: Paths, places: Places, draw: Ints | None) -> ByDraw:
        factors = _factors(self.usage, self.mode, paths, places.unit, places.cell)
        if draw is not None:
            sets = self.sets[draw]
            return lambda _: np.multiply(*(table[row, sets, None] for table, row in factors))
        return lambda draws: np.multiply(
            *(table[:, self.sets[draws]].take(row, axis=0) for table, row in factors)
        )


def weighted_lives(lives: SurvivalData, usage: Usage, mode: int) -> tuple[SurvivalData, Ints]:
    """Survival data whose plain likelihood is that of the claims, and the source of each row.

    Exposure is cut into bands of age, each of which counts for as many units as its multiplier
    says. With a known rate it ends where cover does. The failures come last, with no exposure.
    """
    assert lives.paths.marks is not None
    grid = usage.model.grid
    ends = np.minimum(lives.lower, end_of_cover(lives.paths))
    unit, band, lower, upper = cut_at_ages(lives.entry, ends, grid.edges[1:-1])
    factors = _factors(usage, mode, lives.paths, unit, band)
    multiplier = np.multiply(*(table[row, 0] for table, row in factors))

    unread = lives.paths.marks.rate[unit] == 0
    first = np.flatnonzero((np.diff(unit, prepend=-1) != 0) | unread | np.isin(band, _COARSE_BANDS))
    # Joined bands take the mean under the pilot's hazard, which keeps the claims expected.
    shape = usage.model.shape[mode]
    hazard = (upper / grid.oldest) ** shape - (lower / grid.oldest) ** shape + TINY
    multiplier = np.add.reduceat(multiplier * hazard, first) / np.add.reduceat(hazard, first)

    failed = np.flatnonzero(lives.failed)
    source = np.append(unit[first], failed)
    sources = lives.take(source)
    weighted = sources._replace(
        paths=sources.paths._replace(marks=None),
        entry=np.append(lower[first], lives.lower[failed]),
        lower=np.append(np.maximum.reduceat(upper, first), lives.lower[failed]),
        upper=np.append(np.full(len(first), np.inf), lives.upper[failed]),
        count=sources.count * np.append(multiplier, np.ones(len(failed))),
    )
    return weighted, source
