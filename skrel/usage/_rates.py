"""Rates of use and their link to failure, after Lawless, Crowder and Lee (2009).

A unit is used at a constant rate r, and is in cover while r t is under its usage limit. With z its
standardized log rate, the units' density is g(z), and mode m has the hazard

    h_m(t | z) = h_m(t) exp(power_m z + small terms in z^2 and in z log t).

The small terms serve families other than the Weibull, a mix of modes, and young units' noisy rates.
log g is a parabola plus a smooth departure. Ages are cut into bands and z into bins, and all arrays
end with an axis of sets of coefficients.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from skrel._typing import Floats

_BINS, _REACH = 64, 5.0
#: The middles of the bins of z.
Z = _REACH * (2 * (np.arange(_BINS) + 0.5) / _BINS - 1)
_BIN_WIDTH = 2 * _REACH / _BINS
_BUMPS = np.exp(-0.5 * np.square(Z[:, None] - np.linspace(-4, 4, 9)))
#: Past this many deviations the small terms grow no more.
_TAME = 3.0

#: The ends of the bands over the oldest age. They lengthen, and reach 30 times that age.
_EDGES = 0.3 * np.expm1(np.append(0, np.repeat([0.05, 0.1], [44, 24]).cumsum()))


def bin_of(z: Floats) -> Floats:
    """The bin of each standardized log rate."""
    return np.clip((z + _REACH) / _BIN_WIDTH, 0, _BINS - 1).astype(np.int64)


class Design(NamedTuple):
    """z is (log rate - ``centre``) / ``scale``. Each class of groups has a mean rate of its own."""

    centre: float
    scale: float
    oldest: float
    n_classes: int
    n_modes: int

    @property
    def edges(self) -> Floats:
        """The ages that bound the bands. The last band's values hold for ever."""
        return self.oldest * _EDGES

    @property
    def middles(self) -> Floats:
        """The middle of each band."""
        return (self.edges[1:] + self.edges[:-1]) / 2

    def prior(self, shapes: Floats) -> tuple[Floats, Floats]:
        """The coefficients' means and deviations, given each mode's Weibull shape.

        A mode that runs on usage has the power shape * scale, and one that runs on age has 0.
        """
        usage, modes = shapes * self.scale, np.ones(self.n_modes)
        classes = np.ones(self.n_classes) * (1.5 if self.n_classes > 1 else 1e-3)
        sd = [
            np.array([3.0, 0.3, 0.03]),
            np.full(9, 0.3),
            classes,
            0.45 * usage,
            0.1 * modes,
            0.04 * modes,
        ]
        mean = [
            np.array([0.0, -0.5]),
            np.zeros(10 + self.n_classes),
            0.5 * usage,
            0 * modes,
            0 * modes,
        ]
        return np.concatenate(mean), np.concatenate(sd)

    def powers(self, coefs: Floats) -> Floats:
        """Each mode's power of the rate itself, at the middle age."""
        return np.asarray(coefs[-3 * self.n_modes : -2 * self.n_modes] / self.scale)

    def density(self, coefs: Floats, own: int) -> Floats:
        """g for a class, shaped (bin, set)."""
        z = Z[:, None]
        logs = z * (coefs[0] + coefs[12 + own]) + z * z * coefs[1] + _BUMPS @ coefs[3:12]
        return np.asarray(softmax(logs, axis=0))

    def link(self, coefs: Floats, z: Floats, n_bands: int | None = None) -> Floats:
        """h(t | z) / h(t) for ``z`` shaped (k, 1) or (k, set), shaped (mode, band, k, set)."""
        power, turn, bend = coefs[-3 * self.n_modes :].reshape(3, self.n_modes, 1, 1, -1)
        age = np.log(2 * np.minimum(self.middles[:n_bands] / self.oldest, 1.5) + 0.1)[:, None, None]
        tame = np.clip(z, -_TAME, _TAME)
        logs = power * z + bend * tame**2 + age * (turn * tame + coefs[2] * tame**2)
        return np.asarray(np.exp(logs))

    def cover(self, limit: float) -> Floats:
        """The share of each (band, bin) in which usage is under a limit."""
        ages = self.edges[:-1, None] + np.diff(self.edges)[:, None] * (np.arange(8) + 0.5) / 8
        highest = (np.log(limit / ages) - self.centre) / self.scale
        shares = np.clip((highest[..., None] - Z) / _BIN_WIDTH + 0.5, 0.0, 1.0)
        return np.asarray(shares.mean(axis=1))


class Baseline(NamedTuple):
    """What is known of the hazards while the rates are learned.

    ``hazard`` (class, mode, band) is a Weibull's, for the average unit. The link is scaled so that
    its average under ``weight`` (class, mode, band, bin) and g is 1: the claims seen, which fix
    that level, then stay explained whatever the coefficients are.
    """

    hazard: Floats
    weight: Floats


class Population(NamedTuple):
    """The units of one class and one usage limit.

    ``silent`` (band, bin, set) is the share with that rate and no claim by the middle of the band.
    ``claims`` (mode, band, bin, set) times the baseline's hazard is the share that claims there.
    """

    silent: Floats
    claims: Floats
    level: Floats

    @property
    def multiplier(self) -> Floats:
        """What multiplies the baseline for a unit with no claim yet: (mode, band, set)."""
        total = np.maximum(self.silent.sum(axis=1), 1e-200)
        return np.maximum(self.claims.sum(axis=2) / total, 1e-30)


def population(
    design: Design,
    baseline: Baseline,
    coefs: Floats,
    own: int,
    limit: float,
    n_bands: int | None = None,
) -> Population:
    """Follow a class through the first bands, as heavy users fail or leave cover."""
    density, link = design.density(coefs, own), design.link(coefs, Z[:, None], n_bands)
    level = np.einsum("mtk,mtks,ks->ms", baseline.weight[own, :, :n_bands], link, density)
    link *= design.cover(limit)[:n_bands, :, None] / level[:, None, None]
    steps = np.einsum("mt,mtks->tks", baseline.hazard[own, :, :n_bands], link)
    silent = density * np.exp(steps / 2 - steps.cumsum(axis=0))
    return Population(silent, silent * link, level)
