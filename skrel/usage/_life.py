"""A life as the claims see it, once heavy users fail sooner and leave cover sooner."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from skrel._typing import Floats, Ints, Picks
from skrel.lifetime._blocks import merge_rows
from skrel.lifetime._censoring import Censoring
from skrel.lifetime._exposure import by_band, cut_at_ages
from skrel.lifetime._life import ByDraw, Life, ScaledLife, piece_hazards
from skrel.lifetime._numerics import log1mexp
from skrel.lifetime._paths import Lives, Paths, Pieces
from skrel.usage._record import Usage


def _multipliers(
    usage: Usage, mode: int, paths: Paths, unit: Ints, band: Ints
) -> tuple[Floats, Ints]:
    """A table of multipliers, shaped (row, set), and the row for each unit in its band."""
    marks = (0.0 * paths.group,) * 2 if paths.marks is None else paths.marks[:2]
    keys = usage.class_of(paths.group), *marks
    example, profile = merge_rows(*keys)
    profiles = zip(*(key[example].tolist() for key in keys), strict=True)
    table = np.vstack([usage.multiplier(*own)[mode] for own in profiles])
    return table, profile[unit] * len(usage.design.middles) + band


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
        table, row = _multipliers(self.usage, self.mode, paths._replace(group=group), unit, band)
        if self.stride is not None:
            return lambda _: table[row, self.sets[draw[unit]], None]
        return lambda draws: table[:, self.sets[draws]].take(row, axis=0)

    def hazards(self, paths: Paths, ages: Floats) -> ByDraw:
        n_windows, edges = ages.shape[1] - 1, self.usage.design.edges[1:-1]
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
        band = np.searchsorted(self.usage.design.edges[1:-1], upper)
        multiplier = self._multiplier(paths, np.arange(len(upper)), band)
        rate, exact = self.base.log_failure(paths, upper, upper), (lower == upper)[:, None]
        hazards = self.hazards(paths, np.column_stack([lower, upper]))
        return lambda d: np.where(
            exact, rate(d) + np.log(multiplier(d)), log1mexp(hazards(d)[:, 0])
        )


def weighted_lives(lives: Lives, usage: Usage, mode: int, censoring: Censoring) -> Lives:
    """Lives whose plain likelihood is that of the claims.

    Each is cut into bands, which count for as many units as the multiplier and the chance of a
    report say. A failure stands apart, with no exposure of its own.
    """
    parts = by_band(lives, usage.design.edges[1:-1], censoring)
    table, row = _multipliers(usage, mode, lives.paths, parts.unit, parts.band)
    weight = parts.weight * table[row, 0]
    failed = np.flatnonzero(np.isfinite(lives.upper))
    return Lives(
        lives.paths.take(np.append(parts.unit, failed))._replace(marks=None),
        np.append(parts.lower, lives.lower[failed]),
        np.append(parts.upper, lives.lower[failed]),
        np.append(np.full(len(weight), np.inf), lives.upper[failed]),
        np.append(weight, lives.count[failed]),
    )
