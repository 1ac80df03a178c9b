"""The fitted terms and their futures, as the multiplier of a unit's hazard."""

import numpy as np
from scipy import sparse

from skrel._typing import Floats, Ints, Picks
from skrel.drift._futures import JointFutures
from skrel.drift._grid import births
from skrel.drift._hazard import DriftedHazard
from skrel.drift._linearisation import HazardModelOf, log_jacobian, stencil_life
from skrel.drift._record import Drift
from skrel.lifetime._calendar import Calendar
from skrel.lifetime._effects import episodes_of
from skrel.lifetime._hazard_model import ByDraw, HazardModel, piece_hazards
from skrel.lifetime._paths import Episodes, Paths, Pieces


def _whole_periods(
    episodes: Episodes, unit: Ints, episode: Ints, start: Floats, stop: Floats
) -> Pieces:
    """The ages that each episode passes through from one day to another.

    The terms of age are averaged over these and not over what a forecast asks for, so that the
    hazards of successive windows add up exactly.
    """
    is_first = episode == episodes.first[unit]
    is_last = episode + 1 == episodes.first[unit + 1]
    following = episodes.start[np.minimum(episode + 1, len(episodes.start) - 1)]
    youngest = np.where(is_first, 0.0, episodes.start[episode])
    oldest = np.where(is_last, np.inf, following)
    pace = np.maximum(episodes.pace[episode], 1e-9)
    ages = (episodes.start[episode] + (d - episodes.day[episode]) / pace for d in (start, stop))
    return Pieces(unit, episode, *(np.clip(age, youngest, oldest) for age in ages))


class JointMultiplier:
    """See :class:`Multiplier`. A group past the fitted ones has the fleet's terms."""

    def __init__(self, drift: Drift, life_of: HazardModelOf, n_groups: int, seed: int) -> None:
        grid = drift.grid
        self._drift = drift
        self._column_of_draw = drift.column_of_draw
        self._stencil = stencil_life(life_of, drift.shared, drift.point)
        self._futures = JointFutures(drift, n_groups, seed)
        past = Calendar.even(grid.edges[-1], grid.span, grid.period)
        self._n_past = past.n_periods
        ends = [self._futures.edges, [self._futures.edges[-1] + grid.period]]
        self.calendar = Calendar(np.concatenate([grid.edges[:1], past.breaks, *ends]))
        self.cohorts: Floats | None = grid.jumps

    def _design(self, paths: Paths, unit: Ints, episode: Ints, period: Ints) -> tuple[Ints, Floats]:
        """The flattened coefficients that add to each log multiplier, and their weights."""
        drift, grid = self._drift, self._drift.grid
        episodes = episodes_of(paths)
        start, stop = self.calendar.edges[period], self.calendar.edges[period + 1]
        spans = _whole_periods(episodes, unit, episode, start, stop)
        n_fitted = len(drift.oldest)
        fitted = paths._replace(group=np.minimum(paths.group, n_fitted - 1))
        with np.errstate(all="ignore"):
            hazards = piece_hazards(self._stencil, fitted, spans, unit)(slice(None))
            jacobian = log_jacobian(np.log(hazards))
        age = (spans.lower + spans.upper) / 2
        cohort = grid.cohort(births(episodes))[unit]
        pooled_period = grid.calendar.period_of(start + grid.period / 2)
        kind = grid.kind(paths)[unit]
        index, values = drift.columns.design(grid, jacobian, age, kind, cohort, pooled_period)
        # A period to come has its terms from the futures.
        values[:, -1] = period < self._n_past
        levelling = np.log(np.maximum(age / drift.oldest[fitted.group[unit]], 1.0))
        index = np.column_stack([index, np.full(len(age), drift.columns.size)])
        offset = np.minimum(paths.group[unit], n_fitted)[:, None] * drift.coefs.shape[1]
        return offset + index, np.column_stack([values, levelling]).astype(np.float32)

    def of(
        self, paths: Paths, unit: Ints, episode: Ints, period: Ints, draw: Ints | None
    ) -> ByDraw:
        """See :class:`Multiplier`. Successive pieces in one episode and period share a value."""
        distinct = (np.diff(episode, prepend=-1) != 0) | (np.diff(period, prepend=-1) != 0)
        row_of_piece = distinct.cumsum() - 1
        unit, period = unit[distinct], period[distinct]
        index, values = self._design(paths, unit, episode[distinct], period)
        coefs = self._drift.coefs.reshape(-1, len(self._drift.null))
        group = paths.group[unit]
        past = period < self._n_past
        step = np.maximum(period - self._n_past, 0)
        futures = self._futures.upto(step.max(initial=0) + 1)
        if draw is not None:
            draw = draw[distinct]
            terms = (values * coefs[index, self._column_of_draw[draw, None]]).sum(1, dtype=float)
            paired = np.exp(np.clip(terms, -50, 50)) * np.where(past, 1, futures[group, step, draw])
            return lambda _: paired[row_of_piece, None]

        # Only the coefficients and futures in use are kept, and a future of 1 for the past.
        used, column = np.unique(index, return_inverse=True)
        coefs = coefs[used]
        row_starts = index.shape[1] * np.arange(len(index) + 1)
        design = sparse.csr_array((values.ravel(), column.ravel(), row_starts))
        _, n_steps, n_draws = futures.shape
        used, future_of_row = np.unique(group * n_steps + step, return_inverse=True)
        futures = np.vstack([futures.reshape(-1, n_draws)[used], np.ones_like(futures[0, 0])])
        future_of_row[past] = -1

        def evaluate(picks: Picks) -> Floats:
            columns, position = np.unique(self._column_of_draw[picks], return_inverse=True)
            terms = design @ coefs[:, columns]
            factor = np.exp(np.clip(terms, -50, 50, out=terms), out=terms).take(position, axis=1)
            factor *= futures[:, picks].take(future_of_row, axis=0)
            return factor if distinct.all() else factor.take(row_of_piece, axis=0)

        return evaluate


def drifted(
    drift: Drift, life_of: HazardModelOf, shared: Floats, theta: Floats, seed: int
) -> HazardModel:
    """The life of the fitted groups and any new ones, from the draws of their coordinates."""
    curve = life_of(shared, theta)
    drifting = ~drift.null[drift.column_of_draw]
    n_fitted = len(drift.point)
    shared, theta = shared.copy(), theta.copy()
    shared[drifting] = drift.shared
    theta[drifting, :n_fitted] = drift.point
    base = life_of(shared, theta)
    multiplier = JointMultiplier(drift, life_of, theta.shape[1], seed)
    return DriftedHazard(base.tables, base, multiplier, curve, drifting, n_fitted)
