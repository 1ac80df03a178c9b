"""Any model as the intensity of repeated failures, with a gamma frailty for each unit.

A unit with n failures and the cumulative hazard L over the ages that it was watched has, with its
frailty of mean 1 and variance v integrated out, the log-likelihood

    sum of log h at its failures + sum over j < n of log(1 + j v) - (1 / v + n) log(1 + v L).

Units whose L respond alike to the parameters form a cell, in which each L is taken as a fixed share
of the cell's weighted total. The weights make the gradient exact at a first estimate. So the cost
of a gradient depends on neither the units nor the failures.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from skrel._typing import Array, Floats, Ints
from skrel.inference._moves import SWEEPS
from skrel.inference._target import Structure
from skrel.lifetime._blocks import padded_size
from skrel.lifetime._life import Life
from skrel.lifetime._numerics import namespace, segment_sum, take
from skrel.lifetime._paths import Lives
from skrel.lifetime._quadrature import narrow_rule
from skrel.models._model import Arguments, Data, Likelihood, Model, Shape
from skrel.models._parameters import Parameter, ParameterSet
from skrel.priors import LogNormal

#: The prior of the variance v.
FRAILTY_PRIOR = LogNormal.from_interval(0.005, 8.0)
_NODES, _CELLS = 6, 48


class Cells(NamedTuple):
    """Each life's cell, each cell's group, and rules over the units' shares of their cell's total.

    ``shares`` and ``weights`` are shaped (units or failures, cell, node). ``beyond[j]`` counts the
    units with over j failures.
    """

    of_life: Ints
    group: Ints
    shares: Floats
    weights: Floats
    beyond: Floats


def _split(cell: Ints, slopes: Floats, weight: Floats) -> Ints:
    """Halve each cell along the coordinate in which its units differ most."""
    mass = np.bincount(cell, weight) + 1e-300
    means = np.array([np.bincount(cell, weight * column) / mass for column in slopes.T]).T
    centred = slopes - means[cell]
    widest = np.argmax([np.bincount(cell, weight * column**2) for column in centred.T], axis=0)
    side = centred[np.arange(len(cell)), widest[cell]] > 1e-6
    return np.unique(2 * cell + side, return_inverse=True)[1]


def make_cells(
    unit_of_life: Ints,
    group: Ints,
    count: Floats,
    n: Floats,
    hazard: Floats,
    weight: Floats,
    slopes: Floats,
) -> Cells:
    """All but the first argument are by unit. ``slopes`` are those of log ``hazard``."""
    groups, cell = np.unique(group, return_inverse=True)
    while len(groups) * 2 <= max(_CELLS, 2 * (group.max() + 1)):
        cell, groups = _split(cell, slopes, count * hazard), np.repeat(groups, 2)
    size = padded_size(cell.max() + 1)
    total = np.bincount(cell, count * weight * hazard) + 1e-300
    largest = np.zeros(size)
    np.maximum.at(largest, cell, hazard)
    x = np.log(np.maximum(hazard, 1e-4 * largest[cell]) / total[cell] + 1e-300)
    shares, weights = np.zeros((2, 2, size, _NODES))
    for k, mass in enumerate((count, count * n)):
        rule = narrow_rule(cell, x, mass, _NODES)
        slot = np.arange(len(rule.cell)) - np.searchsorted(rule.cell, rule.cell)
        shares[k, rule.cell, slot], weights[k, rule.cell, slot] = np.exp(rule.x), rule.weight
    owner = np.zeros(size, dtype=np.int64)
    owner[cell] = group
    units = np.bincount(n.astype(np.int64), count, padded_size(n.max() + 2, 32))
    return Cells(cell[unit_of_life], owner, shares, weights, units[:0:-1].cumsum()[::-1])


class _FrailData:
    def __init__(self, base: Model, lives: Lives, cells: Cells, n_groups: int) -> None:
        failed, self._cells = np.isfinite(lives.upper), cells
        exposed = lives._replace(paths=lives.paths._replace(group=cells.of_life))
        self._failures = base.arrange(lives.take(np.flatnonzero(failed)), n_groups)
        self._exposure = base.arrange(exposed.take(np.flatnonzero(~failed)), len(cells.group))

    @property
    def reducible(self) -> bool:
        return self._failures.reducible or self._exposure.reducible

    def terms(self, level: int | None) -> tuple[object, ...]:
        return self._failures.terms(level), self._exposure.terms(level), *self._cells[1:]


@dataclass(frozen=True)
class _FrailLikelihood:
    """The last shared coordinate is log v, which ``base`` does not see."""

    base: Structure

    def __call__(self, shared: Array, theta: Array, terms: tuple[Array, ...]) -> Array:
        xp, (failures, exposure, group, shares, weights, beyond) = namespace(theta), terms
        own, v = shared[:-1], xp.exp(shared[-1])
        total = -self.base.log_likelihood(own, take(theta, group), exposure)
        spread = (weights * xp.log1p(v * shares * xp.maximum(total, 0.0)[:, None])).sum(axis=-1)
        repeats = beyond @ xp.log1p(v * np.arange(len(beyond))) / len(theta)
        values = self.base.group_log_likelihood(own, theta, failures) + repeats
        return values - segment_sum(spread[0] / v + spread[1], group, len(theta))


@dataclass(frozen=True)
class FrailModel(Model):
    """``base`` and the parameter "frailty". It is fitted to the lives that ``cells`` describes."""

    base: Model
    cells: Cells | None = field(default=None, repr=False)

    additive = False

    @classmethod
    def of(cls, base: Model, cells: Cells | None = None) -> Self:
        """Add a frailty to a model."""
        frailty = Parameter("frailty", (FRAILTY_PRIOR,), shared=True)
        return cls(base.family, (*base.named, frailty), base.age_unit, base, cells)

    @classmethod
    def describe(cls, arguments: Arguments, shape: Shape) -> Self:
        raise TypeError("A frailty is added to a model, with FrailModel.of.")

    def __post_init__(self) -> None:
        for name in "bounds", "needs_episodes", "remembers":
            object.__setattr__(self, name, getattr(self.base, name))

    @cached_property
    def parameters(self) -> ParameterSet:
        found, base = ParameterSet(self.named), self.base.parameters
        found.shared, found.grouped = [*base.shared, self.named[-1]], base.grouped
        return found

    @property
    def guesses(self) -> Floats:
        return self.base.guesses

    @property
    def likelihood(self) -> Likelihood:
        return _FrailLikelihood(Structure(self.base.likelihood, floor=self.base.floor))

    @property
    def structure(self) -> Structure:
        sweeps = SWEEPS if self.base.multimodal else 0
        index = self.parameters.spread_index
        return Structure(self.likelihood, index, self.bounds, None, sweeps, self.base.ridge)

    def arrange(self, lives: Lives, n_groups: int) -> Data:
        assert self.cells is not None
        return _FrailData(self.base, lives, self.cells, n_groups)

    def life(self, shared: Floats, theta: Floats) -> Life:
        return self.base.life(shared[..., :-1], theta)
