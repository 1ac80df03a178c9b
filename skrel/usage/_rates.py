"""Rates of use and their link to failure, after Lawless, Crowder and Lee (2009).

A unit is used at a constant rate r, and is in cover while r t is under its usage limit. With z its
standardized log rate, z has the density g and mode m has the hazard h_m(t) link_m(z, t), where

    log g(z)         = (slope + tilts) z + curvature z^2 + bumps(z) + constant,
    log link_m(z, t) = power_m z + bend_m z^2 + a(t) (power_by_age_m z + bend_by_age z^2),

and a(t) is about log(t / middle age). All terms of the link but the first are small: they serve
families other than the Weibull, a mix of modes, and young units' noisy rates. Without bumps the
rates are lognormal, and a tilt moves their median. There is one for the unit's group, one for its
stratum of the covariates, and one for its plan, which is its usage limit.

A segment is one stratum of one group, numbered group * strata + stratum. Arrays start with an axis
of sets of coefficients.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import softmax

from skrel._typing import Floats, Ints
from skrel.lifetime._frailty import log_marginal
from skrel.usage._grid import BIN_WIDTH, Grid, Z
from skrel.usage._histories import Histories

#: Gaussian bumps, a deviation wide and a deviation apart, shaped (bump, bin).
BUMPS = np.exp(-0.5 * np.square(np.linspace(-4, 4, 9)[:, None] - Z))
#: Past this many deviations the link's small terms grow no more.
_FARTHEST_Z = 3.0
#: Nor do they past this multiple of the oldest age, where no claim has tested them.
_FARTHEST_AGE = 1.5
#: A table with many limits has them rounded by up to this factor, so a plan allows for it.
_LIMIT_SLACK = 1.01
#: Stands for 0 where a logarithm or a ratio is taken.
TINY = 1e-200


class Coefficients(NamedTuple):
    """Each is shaped (set, 1), or (set, k) for k bumps, modes, plans, strata or groups.

    The last group stands for any that was not fitted.
    """

    slope: Floats
    curvature: Floats
    bumps: Floats
    power: Floats
    power_by_age: Floats
    bend: Floats
    bend_by_age: Floats
    plan_tilt: Floats
    stratum_tilt: Floats
    group_tilt: Floats

    @property
    def n_strata(self) -> int:
        """The number of strata, and so of segments in a group."""
        return int(self.stratum_tilt.shape[1])

    def packed(self) -> Floats:
        """All of them, shaped (set, coordinate), with the groups' last."""
        return np.hstack(self)

    def unpack(self, points: Floats) -> "Coefficients":
        """The inverse of :meth:`packed`, for other values of the same coefficients."""
        ends = np.cumsum([field.shape[1] for field in self])
        return Coefficients(*np.split(np.atleast_2d(points), ends[:-1], axis=1))

    def density(self, segment: Ints, plan: int) -> Floats:
        """g for some segments under one plan, shaped (set, segment, bin)."""
        shared = self.slope * Z + self.curvature * Z**2 + self.bumps @ BUMPS
        group, stratum = np.divmod(segment, self.n_strata)
        tilt = self.group_tilt[:, group] + self.stratum_tilt[:, stratum] + self.plan_tilt[:, [plan]]
        return np.asarray(softmax(shared[:, None] + tilt[..., None] * Z, axis=-1))

    def log_link(self, grid: Grid, z: Floats) -> Floats:
        """log link for ``z`` shaped (k,) or (set, k), shaped (set, mode, band, k)."""
        z = z[..., None, None, :]
        near = np.clip(z, -_FARTHEST_Z, _FARTHEST_Z)
        age = np.log(2 * np.minimum(grid.middles, _FARTHEST_AGE) + 0.1)[:, None]
        steady = self.power[..., None, None] * z + self.bend[..., None, None] * near**2
        by_age = self.power_by_age[..., None, None] * near
        by_age = by_age + self.bend_by_age[..., None, None] * near**2
        return np.asarray(steady + age * by_age)


class Plans(NamedTuple):
    """A plan holds the usage limits from ``lowest`` to ``highest``.

    ``units`` (segment, plan) counts those that were fitted.
    """

    lowest: Floats
    highest: Floats
    units: Floats

    def shares(self, segment: Ints, limit: float) -> Floats:
        """P(plan | segment, limit), shaped (segment, plan). A limit in no plan says nothing."""
        holds = (self.lowest / _LIMIT_SLACK <= limit) & (limit <= self.highest * _LIMIT_SLACK)
        units = self.units[segment] * (holds if holds.any() else 1.0)
        return np.asarray(units / units.sum(axis=1, keepdims=True))


@dataclass(frozen=True)
class RateModel:
    """The rates and their link, with a pilot fit of the hazards.

    The pilot is a Weibull for each mode: H_m(t) = level_m (t / oldest)^shape_m, where ``level`` is
    shaped (set, segment, mode). It only says how much a silence tells of a unit's rate. Units that
    are repaired also have a gamma frailty for each mode, with the ``frailty_variance``.
    """

    grid: Grid
    plans: Plans
    coefs: Coefficients
    level: Floats
    shape: Floats
    frailty_variance: Floats | None

    @cached_property
    def log_link(self) -> Floats:
        """Shaped (set, mode, band, bin)."""
        return self.coefs.log_link(self.grid, Z)

    @cached_property
    def link(self) -> Floats:
        """Shaped (set, mode, band, bin)."""
        return np.exp(self.log_link)

    def under(self, sets: Ints | list[int]) -> Self:
        """The model with only some of its sets."""
        coefs = Coefficients._make(field[sets] for field in self.coefs)
        return replace(self, coefs=coefs, level=self.level[sets])

    def units_of(self, group: int) -> Floats:
        """The plans' ``units``, with none in any other group."""
        groups = np.arange(len(self.plans.units)) // self.coefs.n_strata
        return np.asarray(self.plans.units * (groups == group)[:, None])

    def quantile(self, units: Floats, share: float) -> Floats:
        """A quantile of z under each set, among ``units`` that are counted by (segment, plan)."""
        segments = np.flatnonzero(units.any(axis=1))
        by_plan = enumerate(units[segments].T / units.sum())
        density = np.sum(
            [part @ self.coefs.density(segments, plan) for plan, part in by_plan], axis=0
        )
        return np.array(
            [np.interp(share, cdf, Z + BIN_WIDTH / 2) for cdf in density.cumsum(axis=1)]
        )

    def density(self, segment: Ints, limit: float) -> Floats:
        """g for units of some segments with one usage limit, shaped (set, unit, bin)."""
        distinct, index = np.unique(segment, return_inverse=True)
        shares = self.plans.shares(distinct, limit)
        plans = np.flatnonzero(shares.any(axis=0)).tolist()
        parts = [shares[:, [plan]] * self.coefs.density(distinct, plan) for plan in plans]
        return np.asarray(np.sum(parts, axis=0)[:, index])

    def hazard_steps(self, limit: float) -> Floats:
        """The hazard within cover in each band at a level of 1, shaped (set, mode, band, bin)."""
        return self.link * (self.grid.weibull_steps(self.shape)[..., None] * self.grid.cover(limit))

    def mean_link(self, segment: int, limit: float) -> Floats:
        """E[link, 0 out of cover] over the units at risk, shaped (set, mode, band).

        A first claim takes a unit away, and heavy users sooner. Repaired units all stay at risk.
        """
        at_risk = self.density(np.array([segment]), limit)
        if self.frailty_variance is None:
            steps = np.einsum("sm,smbz->sbz", self.level[:, segment], self.hazard_steps(limit))
            at_risk = at_risk * np.exp(steps / 2 - steps.cumsum(axis=1))
        at_risk = at_risk / np.maximum(at_risk.sum(axis=-1, keepdims=True), TINY)
        mean = np.einsum("sbz,smbz->smb", at_risk * self.grid.cover(limit), self.link)
        return np.maximum(mean, 1e-30)

    @cached_property
    def _unit_links(self) -> dict[tuple[int, float, float], Floats]:
        return {}

    def unit_link(self, segment: int, limit: float, rate: float) -> Floats:
        """A unit's link, shaped (set, mode, band).

        If its ``rate`` is 0, and so unknown, this is the mean over the units at risk. If the
        ``limit`` is 0 too, it is that of the median rate.
        """
        key = segment, limit, rate
        if key not in self._unit_links:
            if rate:
                self._unit_links[key] = self.link_at(rate)
            elif limit:
                self._unit_links[key] = self.mean_link(segment, limit)
            else:
                self._unit_links[key] = self.median_link(segment)
        return self._unit_links[key]

    def link_at(self, rate: float) -> Floats:
        """The link at one rate, shaped (set, mode, band)."""
        z = np.clip(self.grid.standardized(np.array([rate])), Z[0], Z[-1])
        return np.exp(self.coefs.log_link(self.grid, z)[..., 0])

    def median_link(self, segment: int) -> Floats:
        """The link at the median rate of a segment's group, shaped (set, mode, band)."""
        z = self.quantile(self.units_of(segment // self.coefs.n_strata), 0.5)
        return np.exp(self.coefs.log_link(self.grid, z[:, None])[..., 0])

    def past_hazard(self, histories: Histories) -> Floats:
        """The claims that each rate leads one to expect, shaped (set, mode, history, bin).

        Here and below the histories share one usage limit.
        """
        exposure = histories.exposure
        if self.frailty_variance is None:
            # A unit that entered late is known to have made no claim before that.
            exposure = exposure + histories.before_entry
        level = self.level[:, histories.segment].mT[..., None]
        return np.asarray(level * (exposure @ self.hazard_steps(histories.limit[0])))

    def posterior(self, histories: Histories) -> Floats:
        """P(z | a unit's claims and silence), shaped (set, history, bin).

        With n_m claims, the past hazard H_m(z) and the frailty variance v_m, it is proportional to

            g(z) [last claim in cover] prod_claims link(z, t) prod_m (1 + v_m H_m)^-(1/v_m + n_m),

        where the last factor is exp(-H_m) for first claims.
        """
        hazard = self.past_hazard(histories)
        if self.frailty_variance is None:
            by_mode = -hazard
        else:
            n_claims = histories.claims.sum(axis=-1).T[..., None]
            by_mode = log_marginal(n_claims, hazard, self.frailty_variance[:, None, None])
        by_mode += histories.claims.swapaxes(0, 1) @ self.log_link
        prior = self.density(histories.segment, histories.limit[0]) * histories.in_cover
        return np.asarray(softmax(np.log(prior + TINY) + by_mode.sum(axis=1), axis=-1))
