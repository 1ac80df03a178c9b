"""A life as the claims see it, once heavy users fail sooner and leave cover sooner."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from skrel._typing import Floats, Ints, Picks
from skrel.lifetime._blocks import merge_rows
from skrel.lifetime._exposure import cut_at_ages
from skrel.lifetime._life import ByDraw, Life, ScaledLife, piece_hazards
from skrel.lifetime._numerics import log1mexp
from skrel.lifetime._paths import Lives, Paths, Pieces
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

    They are kept apart since the first is by rate and the second by group.
    """
    group = usage.fitted_group(paths.group)
    limit, rate = np.zeros((2, len(group)))
    if paths.marks is not None:
        limit, rate = paths.marks.usage_limit, rounded_rates(paths.marks.rate)
    n_bands = band.max(initial=0) + 1

    def factor(values_of: Callable[..., Floats], *keys: Floats | Ints) -> _Factor:
        example, kind = merge_rows(*keys)
        kinds = zip(*(key[example].tolist() for key in keys), strict=True)
        table = np.vstack([values_of(*key)[:, mode, :n_bands].T for key in kinds])
        return _Factor(table, kind[unit] * n_bands + band)

    unread = rate == 0
    link = factor(usage.link, np.where(unread, group, 0), np.where(unread, limit, 0.0), rate)
    return [link, factor(usage.refit_factor, group)]


@dataclass(frozen=True)
class UsageLife(ScaledLife):
    """``base`` times the multiplier of one ``mode``. Each draw takes the set given in ``sets``."""

    usage: Usage
    mode: int
    sets: Ints
    stride: int | None = None

    @classmethod
    def of(cls, base: Life, usage: Usage, mode: int, *, as_fitted: bool = False) -> Self:
        """Wrap a life. ``as_fitted`` leaves out the doubt about the rates."""
        sets = usage.sets_of_draws(base.n_draws)
        return cls(base.tables, base, usage, mode, 0 * sets if as_fitted else sets)

    @property
    def rough(self) -> bool:
        return True

    @property
    def by_age_alone(self) -> Life:
        return replace(self, base=self.base.by_age_alone)

    def paired(self) -> Self:
        base = self.base.paired()
        return replace(self, tables=base.tables, base=base, stride=self.n_draws)

    def _multiplier(self, paths: Paths, unit: Ints, band: Ints) -> ByDraw:
        group, draw = np.divmod(paths.group, self.stride or 1)
        factors = _factors(self.usage, self.mode, paths._replace(group=group), unit, band)
        if self.stride is not None:
            sets = self.sets[draw[unit]]
            return lambda _: np.multiply(*(table[row, sets, None] for table, row in factors))
        return lambda draws: np.multiply(
            *(table[:, self.sets[draws]].take(row, axis=0) for table, row in factors)
        )

    def hazards(self, paths: Paths, ages: Floats) -> ByDraw:
        ages = np.minimum(ages, end_of_cover(paths)[:, None])
        n_windows = ages.shape[1] - 1
        edges = self.usage.model.grid.edges[1:-1]
        owner, band, lower, upper = cut_at_ages(ages[:, :-1].ravel(), ages[:, 1:].ravel(), edges)
        if not len(owner):
            return self.base.hazards(paths, ages)
        unit = owner // n_windows
        hazards = piece_hazards(self.base, paths, Pieces(owner, band, lower, upper), unit)
        multiplier = self._multiplier(paths, unit, band)
        starts = np.searchsorted(owner, np.arange(len(ages) * n_windows + 1))
        summing = sparse.csr_array((np.ones(len(unit)), np.arange(len(unit)), starts))

        def evaluate(picks: Picks) -> Floats:
            draws, size = np.arange(self.n_draws)[picks], max(4, 2**17 // len(unit))
            # Callers size their batches by the windows, which may each hold many bands.
            parts = (draws[start : start + size] for start in range(0, len(draws), size))
            totals = [summing @ (np.minimum(hazards(d), 1e200) * multiplier(d)) for d in parts]
            return np.hstack(totals).reshape(len(ages), n_windows, len(draws))

        return evaluate

    def log_failure(self, paths: Paths, lower: Floats, upper: Floats) -> ByDraw:
        band = self.usage.model.grid.band_of(upper)
        multiplier = self._multiplier(paths, np.arange(len(upper)), band)
        rate, exact = self.base.log_failure(paths, upper, upper), (lower == upper)[:, None]
        hazards = self.hazards(paths, np.column_stack([lower, upper]))
        return lambda d: np.where(
            exact, rate(d) + np.log(multiplier(d)), log1mexp(hazards(d)[:, 0])
        )


def weighted_lives(lives: Lives, usage: Usage, mode: int) -> tuple[Lives, Ints]:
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
