"""Small rules with positive weights that integrate smooth functions against a large data set.

Every function works on many cells at once. Log ages are cut into panels that narrow toward the
oldest age of their cell, because that is where a steep hazard puts its spike.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from skrel._typing import Floats, Ints

NODES_PER_PANEL = 5
_POINTS_AT_ONCE = 2**20
_DISTANCES = np.array([0, 0.02, 0.1, 0.4, 1.2, 2.4, 4, 6.5, 10, 15, 22, 32, 50, 100, 1500])
#: Polynomials up to this degree in two variables are integrated exactly by `thin_pairs`.
_PAIR_DEGREE = 6


class Rule(NamedTuple):
    """Nodes, their weights and the cell that each belongs to."""

    cell: Ints
    x: Floats
    weight: Floats


class Panels:
    """The panels of each cell, numbered from the youngest ages up. Each level halves them."""

    def __init__(self, oldest: Floats, level: int) -> None:
        steps = np.arange((len(_DISTANCES) - 1) * 2**level + 1) / 2**level
        self._edges = -np.interp(steps, np.arange(len(_DISTANCES)), _DISTANCES)[::-1]
        self._oldest = oldest
        self.per_cell = len(self._edges) - 1
        self.size = len(oldest) * self.per_cell
        self.half_width = np.tile(np.diff(self._edges) / 2, len(oldest))
        self.middle = (oldest[:, None] + self._edges[:-1]).ravel() + self.half_width

    def locate(self, cell: Ints, x: Floats) -> tuple[Ints, Floats]:
        """Return each point's panel and its position there, in [-1, 1]."""
        within = np.searchsorted(self._edges[1:-1], x - self._oldest[cell])
        panel = cell * self.per_cell + within
        return panel, (x - self.middle[panel]) / self.half_width[panel]

    def power_sums(self, cell: Ints, x: Floats, weight: Floats, count: int) -> Floats:
        """Sum weight * position**k by panel, for k below ``count``."""
        sums = np.zeros((self.size, count))
        for start in range(0, len(x), _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            panel, y = self.locate(cell[part], x[part])
            term = weight[part].astype(float)
            for k in range(count):
                sums[:, k] += np.bincount(panel, weights=term, minlength=self.size)
                term *= y
        return sums

    def gauss(self, moments: Floats) -> Rule:
        """Turn each panel's first 2n moments into its Gauss rule.

        The nodes are the eigenvalues of multiplication by y among the polynomials, under the
        measure's inner product. A measure on fewer than n points gets those points back.
        """
        used = np.flatnonzero(moments[:, 0] > 1e-13 * moments[:, 0].max(initial=0))
        mass = moments[used, :1]
        size = moments.shape[1] // 2
        order = np.add.outer(np.arange(size), np.arange(size))
        gram = (moments[used] / mass)[:, order]
        shifted = (moments[used] / mass)[:, order + 1]
        spectrum, vectors = np.linalg.eigh(gram)
        kept = spectrum > 1e-11
        basis = vectors * (kept / np.sqrt(np.where(kept, spectrum, 1)))[:, None, :]
        jacobi = basis.mT @ shifted @ basis
        # Sends the dropped directions outside the panel, where they cannot mix with a node.
        jacobi += 3 * np.eye(size) * ~kept[:, None, :]
        y, rotation = np.linalg.eigh(jacobi)
        share = (gram[:, :1] @ basis @ rotation)[:, 0] ** 2
        row, node = np.nonzero(share > 1e-14)
        panel = used[row]
        x = self.middle[panel] + self.half_width[panel] * np.clip(y[row, node], -1, 1)
        return Rule(panel // self.per_cell, x, mass[row, 0] * share[row, node])


def point_rule(
    panels: Panels, cell: Ints, x: Floats, weight: Floats, nodes: int = NODES_PER_PANEL
) -> Rule:
    """A rule for the sum of weight * f(x) over each cell's points."""
    return panels.gauss(panels.power_sums(cell, x, weight, 2 * nodes))


def narrow_rule(cell: Ints, x: Floats, weight: Floats, nodes: int) -> Rule:
    """Like :func:`point_rule`, with one panel that just holds each cell's points."""
    high = cell_maximum(cell, x)
    low = -cell_maximum(cell, -x)
    scale = np.where(high > low, high - low, 1.0) / (0.99 * _DISTANCES[1])
    panels = Panels(np.zeros(len(high)), 0)
    rule = point_rule(panels, cell, (x - high[cell]) / scale[cell], weight, nodes)
    return rule._replace(
        x=np.clip(high[rule.cell] + rule.x * scale[rule.cell], low[rule.cell], high[rule.cell])
    )


def cell_maximum(cell: Ints, x: Floats) -> Floats:
    """The largest x in each cell."""
    largest = np.full(cell.max() + 1, -np.inf)
    np.maximum.at(largest, cell, x)
    return largest


def step_rule(panels: Panels, cell: Ints, x: Floats, jump: Floats) -> Rule:
    """A rule for the integral of N(x) f(x), where N starts at 0 and moves by ``jump`` at ``x``."""
    sums = panels.power_sums(cell, x, jump, 2 * NODES_PER_PANEL + 1)
    net = sums[:, 0].reshape(-1, panels.per_cell)
    at_end = net.cumsum(axis=1).reshape(-1, 1)
    at_start = at_end - sums[:, :1]
    power = np.arange(1, 2 * NODES_PER_PANEL + 1)
    moments = (at_end - at_start * (-1.0) ** power - sums[:, 1:]) / power
    return panels.gauss(moments * panels.half_width[:, None])


def thin_pairs(
    panels: Panels, cell: Ints, lower: Floats, upper: Floats, weight: Floats
) -> tuple[Ints, Floats]:
    """Pick a few of the pairs, with new weights, for the sum of weight * f(lower, upper)."""
    first, second = panels.locate(cell, lower)[0], panels.locate(cell, upper)[0]
    box = first * panels.per_cell + second % panels.per_cell
    order = np.argsort(box, kind="stable")
    chosen, weights = [], []
    for rows in np.split(order, np.flatnonzero(np.diff(box[order])) + 1):
        kept, new = _recombine(upper[rows], upper[rows] - lower[rows], weight[rows])
        chosen.append(rows[kept])
        weights.append(new)
    return np.concatenate(chosen), np.concatenate(weights)


def _recombine(u: Floats, v: Floats, weight: Floats) -> tuple[Ints, Floats]:
    """Keep the polynomial moments with at most as many points (Caratheodory's theorem).

    Each round pools the points into a few bundles and keeps only the bundles that a non-negative
    least squares fit of the moments uses, so the cost is linear in the points.
    """
    powers = [(i, j) for i in range(_PAIR_DEGREE + 1) for j in range(_PAIR_DEGREE + 1 - i)]
    kept = np.arange(len(u))
    u, v = ((2 * (t - t.min()) / (np.ptp(t) or 1.0) - 1) for t in (u, v))
    while len(kept) > len(powers):
        bundles = min(len(kept), 8 * len(powers))
        starts = np.arange(bundles) * len(kept) // bundles
        left = np.polynomial.chebyshev.chebvander(u[kept], _PAIR_DEGREE) * weight[:, None]
        right = np.polynomial.chebyshev.chebvander(v[kept], _PAIR_DEGREE)
        moments = np.array([np.add.reduceat(left[:, i] * right[:, j], starts) for i, j in powers])
        factor = nnls(moments / moments[0], moments.sum(axis=1), maxiter=100 * bundles)[0]
        weight = weight * np.repeat(factor / moments[0], np.diff(starts, append=len(kept)))
        kept, weight = kept[weight > 0], weight[weight > 0]
    return kept, weight
