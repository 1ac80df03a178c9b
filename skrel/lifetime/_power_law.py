"""The Weibull likelihood on eight nodes a group, for fleets of many groups.

In x = log age the log hazard is a straight line of slope b, the shape. So a group's failures act
as one at their mean x, and its exposure is the integral of N(x) exp(b x), with N the number at
risk. A Gauss rule for the measure N(x) exp(c x), with c a rough estimate of b, has a relative error
of about ((b - c) / (b + c))^13.
"""

import numpy as np
from scipy.optimize import minimize_scalar

from skrel._typing import Floats
from skrel.lifetime._quadrature import Panels, Rule, step_rule

_NODES = 7
_SHAPES = np.geomspace(0.1, 30, 40)
#: How far, in the logarithm, a group's shape is expected to be from the fleet's.
_SPREAD = 0.4


def mean_failures(failures: Rule, n_cells: int) -> Rule:
    """Each cell's failures as one node."""
    number = np.bincount(failures.cell, failures.weight, n_cells)
    cell = np.flatnonzero(number)
    total = np.bincount(failures.cell, failures.weight * failures.x, n_cells)
    return Rule(cell, total[cell] / number[cell], number[cell])


def _profile(b: float, later: Rule, first: Rule, failures: Rule, n_cells: int) -> Floats:
    """Each cell's log-likelihood at its best level: n (b mean(x) - log integral N exp(b x) dx).

    ``first`` has N up to some x, and ``later`` is a rule for the measure N(x) dx from there on.
    """
    exposure = np.bincount(later.cell, later.weight * np.exp(b * later.x), n_cells) + 1e-300
    exposure[first.cell] += first.weight * np.exp(b * first.x) / b
    height = np.zeros(n_cells)
    height[failures.cell] = failures.weight * (b * failures.x - np.log(exposure[failures.cell]))
    return height


def likeliest_shape(edges: Floats, at_risk: Floats, failures: Floats, mean_x: float) -> float:
    """One shape for all cells, given N by (cell, band) and their failures' number and mean x.

    The bands have these ``edges``, from age 0. The log shape has a standard normal prior.
    """
    cells = np.arange(len(at_risk))
    x = np.log(edges[1:])
    cell, band = np.nonzero(at_risk[:, 1:])
    later = Rule(cell, (x[band] + x[band + 1]) / 2, at_risk[cell, band + 1] * np.diff(x)[band])
    first = Rule(cells, np.full(len(cells), x[0]), at_risk[:, 0])
    failed = Rule(cells, np.full(len(cells), mean_x), failures)

    def misfit(log_shape: float) -> float:
        heights = _profile(np.exp(log_shape), later, first, failed, len(cells))
        return float(log_shape**2 / 2 - heights.sum())

    return float(np.exp(minimize_scalar(misfit, bounds=np.log(_SHAPES[[0, -1]])).x))


def _rough_shapes(later: Rule, first: Rule, failures: Rule, n_cells: int) -> Floats:
    """Maximize each cell's profile likelihood, drawn toward the fleet's maximum."""
    heights = np.array([_profile(b, later, first, failures, n_cells) for b in _SHAPES])
    logs = np.log(_SHAPES)
    common = logs[np.argmax(heights.sum(axis=1) - logs**2 / 2)]
    return _SHAPES[np.argmax(heights - ((logs[:, None] - common) / _SPREAD) ** 2 / 2, axis=0)]


def _gauss(rule: Rule, n_cells: int) -> Rule:
    """The Gauss-Radau rule for each cell's measure, which ends at 0, by Stieltjes' recurrence."""
    cell, x = rule.cell, rule.x
    mass = np.bincount(cell, rule.weight, n_cells)
    before = np.zeros(len(x))
    now = np.sqrt(rule.weight / (mass[cell] + 1e-300))
    jacobi = np.zeros((n_cells, _NODES + 1, _NODES + 1))
    length = np.zeros(n_cells)
    for k in range(_NODES):
        jacobi[:, k, k] = np.bincount(cell, x * now**2, n_cells)
        step = (x - jacobi[cell, k, k]) * now - length[cell] * before
        length = np.sqrt(np.bincount(cell, step**2, n_cells))
        # A measure on fewer points has run out of polynomials.
        length[length < 1e-7] = 0.0
        jacobi[:, k + 1, k] = length
        before = now
        now = step / np.where(length > 0, length, np.inf)[cell]
    # Radau's node at the oldest age: without one there, a steep hazard could hide beyond the last.
    pivot = -jacobi[:, 0, 0]
    for k in range(1, _NODES):
        correction = jacobi[:, k, k - 1] ** 2 / np.maximum(pivot, 1e-12)
        pivot = -jacobi[:, k, k] - correction
    jacobi[:, _NODES - 1, _NODES - 1] = -correction
    nodes, vectors = np.linalg.eigh(jacobi[:, :_NODES, :_NODES])
    weight = mass[:, None] * vectors[:, 0] ** 2
    return Rule(np.nonzero(weight > 0)[0], nodes[weight > 0], weight[weight > 0])


def exposure_rule(risk: Rule, failures: Rule, oldest: Floats) -> Rule:
    """Nodes for the exposure. ``risk`` has the number at risk up to each x, in order."""
    n_cells = len(oldest)
    starts = np.diff(risk.cell, prepend=-1) != 0
    jump = np.diff(np.where(starts, 0.0, risk.weight), append=0.0)
    later = step_rule(Panels(oldest, 0), risk.cell, risk.x, jump)
    later, first, failures = (
        rule._replace(x=rule.x - oldest[rule.cell])
        for rule in (later, Rule(*(column[starts] for column in risk)), failures)
    )
    shape = _rough_shapes(later, first, failures, n_cells)
    # The first step has no end in log age, so it takes Laguerre's rule.
    depth, share = np.polynomial.laguerre.laggauss(_NODES)
    first_shape = shape[first.cell, None]
    early = Rule(
        np.repeat(first.cell, _NODES),
        (first.x[:, None] - depth / first_shape).ravel(),
        (
            first.weight[:, None] * np.exp(first_shape * first.x[:, None]) * share / first_shape
        ).ravel(),
    )
    later = later._replace(weight=later.weight * np.exp(shape[later.cell] * later.x))
    cell, x, weight = _gauss(Rule(*map(np.concatenate, zip(early, later, strict=True))), n_cells)
    return Rule(cell, x + oldest[cell], weight * np.exp(-shape[cell] * x))
