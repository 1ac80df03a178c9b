"""The log hazard as a linear function of the curve's coordinates, about one central draw.

    log h(age; point + change) = log h(age; point) + Jacobian(age) . change

A Weibull's log hazard is a line in log age, so that every such change is again a Weibull's.
"""

from collections.abc import Callable

import numpy as np

from skrel._newton import jacobian, stencil
from skrel._typing import Floats
from skrel.lifetime._hazard_model import HazardModel

#: Maps the shared (draw, s) and the groups' (draw, group, d) coordinates to a life.
HazardModelOf = Callable[[Floats, Floats], HazardModel]

#: The central draw is sought among about this many.
_CANDIDATES = 500
#: The linear model is followed until the Weibull shape has fallen to this share of its value.
_LINEAR_DOWN_TO = 0.5


def central_draw(shared: Floats, theta: Floats) -> tuple[Floats, Floats]:
    """Each group's most central draw, which unlike a median cannot fall between two modes."""
    candidates = theta[:: 1 + len(theta) // _CANDIDATES]
    low, median, high = np.quantile(candidates, [0.25, 0.5, 0.75], axis=0)
    distance = np.square((candidates - median) / (high - low + 1e-12)).sum(axis=-1)
    groups = np.arange(theta.shape[1])
    return np.median(shared, axis=0), candidates[distance.argmin(axis=0), groups]


def stencil_life(life_of: HazardModelOf, shared: Floats, point: Floats) -> HazardModel:
    """A life whose draws are ``point`` (group, d), and then a step from it in each coordinate."""
    theta = stencil(point)
    return life_of(np.tile(shared, (len(theta), 1)), theta)


def log_jacobian(logs: Floats) -> Floats:
    """The Jacobian of logarithms (row, draw) under a :func:`stencil_life`, or 0 if it has none."""
    return np.nan_to_num(jacobian(logs, axis=1), posinf=0.0, neginf=0.0)


def shifted_curve(point: Floats, change: Floats) -> Floats:
    """The coordinates (draw, group, d) of the curve whose log hazard is the linear model's.

    The last two are log sigma and log quantile, and are not simply added. With x = log(age /
    quantile) at the point, a Weibull has, but for terms that no coordinate moves,

        log h = x / sigma - log sigma.

    Changes a in log sigma and b in log quantile add, in the linear model,

        -(a (sigma + x) + b) / sigma.

    The new slope in x is therefore 1 / sigma' = (1 - a) / sigma. It must stay positive, so past
    a = 1/2 its logarithm goes on along the tangent. The new curve is then made to meet the linear
    model at the pivot, the x at which that is best known: sigma + x = -cov(a, b) / var(a). With d
    the true change in log quantile,

        (pivot - d) / sigma' - log sigma' = (pivot - a (sigma + pivot) - b) / sigma - log sigma.
    """
    sigma = np.exp(point[:, -2])
    a, b = change[..., -2], change[..., -1]
    centred = a - a.mean(axis=0)
    pivot = -sigma - (centred * b).sum(axis=0) / (np.square(centred).sum(axis=0) + 1e-300)

    slope_ratio = np.maximum(1 - a, _LINEAR_DOWN_TO)
    log_slope_ratio = np.log(slope_ratio) + (1 - a - slope_ratio) / _LINEAR_DOWN_TO
    new_sigma = sigma * np.exp(-log_slope_ratio)
    height = (pivot - a * (sigma + pivot) - b) / sigma - log_slope_ratio

    theta = point + change
    theta[..., -2] = point[:, -2] - log_slope_ratio
    theta[..., -1] = point[:, -1] + pivot - new_sigma * height
    return theta
