"""What was learned of the signals, and how it turns a table's readings into levels of risk."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from skrel._typing import Bools, Floats, Ints
from skrel.signals._coding import Codes, Coding, Memory
from skrel.signals._effects import N_SETS, Effects
from skrel.signals._health import LEVEL_STEP
from skrel.signals._landmarks import Projection


class Scale(NamedTuple):
    """Turns codes into levels of risk. The first level is ``lowest`` steps from the usual one.

    ``centre`` is each group's usual log multiplier. ``unknown_rise`` (signal, bin) stands in for
    the effect of rises, in a unit whose earlier readings are not at hand. ``unknown_value``
    (group, signal) stands in for a signal that the group always had, in a unit that lacks it.
    """

    effects: Effects
    centre: Floats
    unknown_rise: Floats
    unknown_value: Floats
    lowest: int
    n_levels: int

    @property
    def multipliers(self) -> Floats:
        """That of each level."""
        return np.exp(LEVEL_STEP * (self.lowest + np.arange(self.n_levels)))

    def by_signal(
        self, coding: Coding, codes: Codes, group: Ints, strangers: Bools, lacking: Bools
    ) -> Floats:
        """Each signal's part in the log multiplier, shaped (spell, signal) as ``lacking`` is."""
        terms = self.effects.terms(coding, codes)
        terms[strangers] += self.unknown_rise[np.arange(terms.shape[1]), codes.bin[strangers]]
        parts = self.effects.saturated(terms)
        parts = self.effects.in_group(coding, parts, codes.bin, group)
        stands_in = lacking & (codes.bin < coding.n_bins - 1)
        typical = self.unknown_value[np.minimum(group, len(self.unknown_value) - 1)]
        return np.where(stands_in, typical, parts)

    def level(self, by_signal: Floats, group: Ints) -> Ints:
        """The nearest level that the training units reached."""
        log_multiplier = (
            by_signal.sum(axis=1) - self.centre[np.minimum(group, len(self.centre) - 1)]
        )
        steps = np.round(log_multiplier / LEVEL_STEP).astype(np.int64)
        return np.clip(steps - self.lowest, 0, self.n_levels - 1)


class Risk(NamedTuple):
    """The signals' term in one life. Its arrays' last group serves those that were not fitted.

    ``errors`` (group, level, set) are draws of the error in a level's log multiplier, and
    ``shocks`` (group, level, set) standard normal ones for that of its projection. ``mixes``
    (group, 2, level, cell) are the shares of the levels among units in service, and among new ones,
    of those that are still working in each cell.
    """

    scale: Scale
    projection: Projection
    errors: Floats
    shocks: Floats
    mixes: Floats

    @property
    def present(self) -> int:
        """The cell of a unit whose level is known at the time."""
        return len(self.projection.leads) + 1

    def draws(self, group: Ints, level: Ints, cell: Ints) -> Floats:
        """The multiplier, shaped (place, set). A negative level is one of the mixes."""
        values = np.empty((len(group), N_SETS))
        read = level >= 0
        values[read] = self._draws(group[read], level[read], cell[read])
        levels = np.arange(self.scale.n_levels)
        group, level, cell = (np.repeat(each[~read], len(levels)) for each in (group, level, cell))
        of_mix = np.tile(levels, (~read).sum())
        shares = self.mixes[group, level, of_mix, cell, None] * self._draws(group, of_mix, cell)
        values[~read] = shares.reshape(-1, len(levels), N_SETS).sum(axis=1)
        return values

    def _draws(self, group: Ints, level: Ints, cell: Ints) -> Floats:
        known = cell == self.present
        place = group, level, np.where(known, 0, cell)
        mean = np.where(known, self.scale.multipliers[level], self.projection.mean[place])
        source = np.where(known, level, np.round(self.projection.source[place[1:]])).astype(int)
        sd = np.where(known, 0.0, self.projection.sd[place])
        factor = np.exp(self.errors[group, source] + sd[:, None] * self.shocks[group, level])
        return np.asarray(mean[:, None] * factor / factor.mean(axis=1, keepdims=True))


class Signals(NamedTuple):
    """The columns, their coding, the term of each life that has one, and the units' memories.

    If the fit saw enough units without any reading, ``knows_unread``, they have a level too.
    """

    labels: tuple[Hashable, ...]
    coding: Coding
    risks: tuple[Risk | None, ...]
    memory: Memory
    knows_unread: bool
