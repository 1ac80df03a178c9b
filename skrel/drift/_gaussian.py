"""The posterior of z_g = f + e_g, where f is the fleet's and e_g each group's part, all Gaussian.

A group's data enter as a site, exp(shift' z - z' precision z / 2). The groups are eliminated before
the fleet, so the cost is linear in their number. No covariance is inverted, so one may be singular.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from skrel._typing import Floats


class Site(NamedTuple):
    """exp(shift' z - z' precision z / 2), for each index of a leading axis."""

    precision: Floats
    shift: Floats


def _convolve(site: Site, covariance: Floats) -> tuple[Site, float]:
    """The site for m when z ~ Normal(m, K) is integrated out, and the log of its value at 0.

    With A = I + precision K, the new site is A^-1 times the old one, and the logarithm is
    (shift' K A^-1 shift - log det A) / 2.
    """
    system = np.eye(site.shift.shape[-1]) + site.precision @ covariance
    both = np.concatenate([site.precision, site.shift[..., None]], axis=-1)
    solved = np.linalg.solve(system, both)
    quadratic = np.vdot(site.shift, covariance @ solved[..., -1:])
    log_value = (quadratic - np.linalg.slogdet(system).logabsdet.sum()) / 2
    return Site(solved[..., :-1], solved[..., -1]), float(log_value)


def _root(covariance: Floats) -> Floats:
    symmetric = (covariance + covariance.mT) / 2
    scale = np.diagonal(symmetric, axis1=-2, axis2=-1).max(axis=-1)[..., None, None]
    return np.linalg.cholesky(symmetric + 1e-7 * (1 + scale) * np.eye(covariance.shape[-1]))


class Posterior:
    """``fleet`` and ``group`` are the prior covariances of f and e. ``mean`` is that of each z."""

    def __init__(self, sites: Site, fleet: Floats, group: Floats) -> None:
        self._fleet_prior = fleet
        self._group_prior = group
        # What each group says of f, and what they all say of f's prior mean.
        self._messages, log_groups = _convolve(sites, group)
        pooled = Site(self._messages.precision.sum(axis=0), self._messages.shift.sum(axis=0))
        self._top, log_fleet = _convolve(pooled, fleet)
        self.log_evidence = log_groups + log_fleet
        self._fleet_mean = fleet @ self._top.shift
        self._group_score = self._messages.shift - self._messages.precision @ self._fleet_mean
        self.mean = self._fleet_mean + (group @ self._group_score[..., None])[..., 0]

    @cached_property
    def _fleet_covariance(self) -> Floats:
        prior = self._fleet_prior
        return np.asarray(prior - prior @ self._top.precision @ prior)

    @cached_property
    def _regression(self) -> Floats:
        """B, in z | f ~ Normal(mean + B (f - E f), B group)."""
        identity = np.eye(len(self._fleet_prior))
        return np.asarray(identity - self._group_prior @ self._messages.precision)

    @cached_property
    def _roots(self) -> tuple[Floats, Floats]:
        return _root(self._fleet_covariance), _root(self._regression @ self._group_prior)

    def covariances(self) -> Floats:
        """The covariance of each z."""
        through_fleet = self._fleet_covariance @ self._regression.mT
        return np.asarray(self._regression @ (self._group_prior + through_fleet))

    def sensitivities(self) -> list[tuple[Floats, Floats]]:
        """For the fleet and for the groups, (a, W) with d log evidence = tr((a a' - W) dK) / 2."""
        precision = self._messages.precision
        return [
            (self._top.shift[None], self._top.precision[None]),
            (self._group_score, precision - precision @ self._fleet_covariance @ precision),
        ]

    def draw(self, size: int, rng: np.random.Generator, first: int | None = None) -> Floats:
        """Every z and then f, shaped (group + 1, coefficient, draw), or their first rows."""
        rows = slice(first)
        fleet_root, group_roots = self._roots
        fleet = fleet_root @ rng.normal(size=(len(fleet_root), size))
        root = group_roots[:, rows, rows]
        groups = root @ rng.normal(size=(*root.shape[:2], size)) + self._regression[:, rows] @ fleet
        fleet += self._fleet_mean[:, None]
        return np.concatenate([self.mean[:, rows, None] + groups, fleet[None, rows]])
