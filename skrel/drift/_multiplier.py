"""The fitted terms and their futures, as the multiplier of a unit's hazard."""

import numpy as np
from scipy import sparse

from skrel._typing import Floats, Ints, Picks
from skrel.drift._futures import JointFutures
from skrel.drift._grid import births, even_edges
from skrel.drift._life import DriftedLife
from skrel.drift._linearisation import LifeOf, log_jacobian, stencil_life
from skrel.drift._record import Drift
from skrel.lifetime._effects import episodes_of
from skrel.lifetime._life import ByDraw, Life, piece_hazards
from skrel.lifetime._paths import Episodes, Paths, Pieces


def _whole_periods(
    episodes: Episodes, unit: Ints, episode: Ints, start: Floats, stop: Floats
) -> Pieces:
    """The ages that each episode passes through from one day to another.

    The terms of age are averaged over these and not over what a forecast asks for, so that the
    hazards of successive windows add up exactly.
    """
    first, last = episode == episodes.first[unit], episode + 1 == episodes.first[unit + 1]
    following = episodes.start[np.minimum(episode + 1, len(episodes.start) - 1)]
    limits = np.where(first, 0.0, episodes.start[episode]), np.where(last, np.inf, following)
    pace = np.maximum(episodes.pace[episode], 1e-9)
    ages = (episodes.start[episode] + (d - episodes.day[episode]) / pace for d in (start, stop))
    return Pieces(unit, episode, *(np.clip(age, *limits) for age in ages))


class JointMultiplier:
    """See :class:`Multiplier`. A group past the fitted ones has the fleet's terms."""

    def __init__(self, drift: Drift, life_of: LifeOf, n_groups: int, seed: int) -> None:
        grid, self._drift = drift.grid, drift
        self._anchor = stencil_life(life_of, drift.shared, drift.anchor)
        self._futures = JointFutures(drift, n_groups, seed)
        past = even_edges(grid.edges[-1], grid.span, grid.period)[1:-1]
        self.edges = np.append(past, self._futures.edges)
        self.cohorts: Floats | None = grid.cohorts
        self._n_past, self._column_of = len(past) + 1, drift.column_of_draw

    def _design(self, paths: Paths, unit: Ints, episode: Ints, period: Ints) -> tuple[Ints, Floats]:
        """The flattened coefficients that add to each log multiplier, and their weights."""
        drift, episodes, grid = self._drift, episodes_of(paths), self._drift.grid
        days = np.concatenate([[grid.edges[0]], self.edges, [self.edges[-1] + grid.period]])
        spans = _whole_periods(episodes, unit, episode, days[period], days[period + 1])
        fitted = paths._replace(group=np.minimum(paths.group, len(drift.oldest) - 1))
        with np.errstate(all="ignore"):
            hazards = piece_hazards(self._anchor, fitted, spans, unit)(slice(None))
            slopes = log_jacobian(np.log(hazards))
        age, cohort = (spans.lower + spans.upper) / 2, grid.cohort(births(episodes))[unit]
        pooled = np.searchsorted(grid.edges[1:-1], days[period] + grid.period / 2)
        index, values = drift.columns.design(grid, slopes, age, cohort, pooled)
        values[:, -1] = period < self._n_past
        beyond = np.log(np.maximum(age / drift.oldest[fitted.group[unit]], 1.0))
        index = np.column_stack([index, np.full(len(age), drift.columns.size)])
        row = np.minimum(paths.group[unit], len(drift.oldest))[:, None] * drift.coefs.shape[1]
        return row + index, np.column_stack([values, beyond]).astype(np.float32)

    def of(
        self, paths: Paths, unit: Ints, episode: Ints, period: Ints, draw: Ints | None
    ) -> ByDraw:
        """See :class:`Multiplier`."""
        new = (np.diff(episode, prepend=-1) != 0) | (np.diff(period, prepend=-1) != 0)
        span, unit, period = new.cumsum() - 1, unit[new], period[new]
        index, values = self._design(paths, unit, episode[new], period)
        coefs, column_of = self._drift.coefs.reshape(-1, len(self._drift.null)), self._column_of
        step, past = np.maximum(period - self._n_past, 0), period < self._n_past
        future, group = self._futures.upto(step.max(initial=0) + 1), paths.group[unit]
        if draw is not None:
            terms = (values * coefs[index, column_of[draw[new], None]]).sum(axis=1, dtype=float)
            paired = np.exp(np.clip(terms, -50, 50)) * np.where(
                past, 1, future[group, step, draw[new]]
            )
            return lambda _: paired[span, None]
        used, column = np.unique(index, return_inverse=True)
        starts = index.shape[1] * np.arange(len(index) + 1)
        design, coefs = sparse.csr_array((values.ravel(), column.ravel(), starts)), coefs[used]
        steps, slot = np.unique(group * future.shape[1] + step, return_inverse=True)
        future = np.vstack([future.reshape(-1, future.shape[2])[steps], np.ones_like(future[0, 0])])
        slot[past] = -1

        def evaluate(picks: Picks) -> Floats:
            columns, position = np.unique(column_of[picks], return_inverse=True)
            terms = design @ coefs[:, columns]
            factor = np.exp(np.clip(terms, -50, 50, out=terms), out=terms).take(position, axis=1)
            factor *= future[:, picks].take(slot, axis=0)
            return factor if new.all() else factor.take(span, axis=0)

        return evaluate


def drifted(drift: Drift, life_of: LifeOf, shared: Floats, theta: Floats, seed: int) -> Life:
    """The life of the fitted groups and any new ones, from the draws of their coordinates."""
    curve, shared, theta = life_of(shared, theta), shared.copy(), theta.copy()
    drifting = ~drift.null[drift.column_of_draw]
    shared[drifting], theta[drifting, : len(drift.anchor)] = drift.shared, drift.anchor
    base = life_of(shared, theta)
    multiplier = JointMultiplier(drift, life_of, theta.shape[1], seed)
    return DriftedLife(base.tables, base, multiplier, curve, drifting, len(drift.anchor))
