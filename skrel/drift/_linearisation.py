"""The log hazard as a linear function of the curve's coordinates, about one central draw."""

from collections.abc import Callable

import numpy as np

from skrel._newton import jacobian, stencil
from skrel._typing import Floats
from skrel.lifetime._life import Life

#: Maps the shared (draw, s) and the groups' (draw, group, d) coordinates to a life.
LifeOf = Callable[[Floats, Floats], Life]


def central_draw(shared: Floats, theta: Floats) -> tuple[Floats, Floats]:
    """Each group's most central draw, which unlike a median cannot fall between two modes."""
    few = theta[:: 1 + len(theta) // 500]
    low, middle, high = np.quantile(few, [0.25, 0.5, 0.75], axis=0)
    distance = np.square((few - middle) / (high - low + 1e-12)).sum(axis=-1)
    return np.median(shared, axis=0), few[distance.argmin(axis=0), np.arange(few.shape[1])]


def stencil_life(life_of: LifeOf, shared: Floats, point: Floats) -> Life:
    """A life whose draws are ``point`` (group, d), and then a step from it in each coordinate."""
    theta = stencil(point)
    return life_of(np.tile(shared, (len(theta), 1)), theta)


def log_jacobian(logs: Floats) -> Floats:
    """The Jacobian of logarithms (row, draw) under a :func:`stencil_life`, or 0 if it has none."""
    return np.nan_to_num(jacobian(logs, axis=1), posinf=0.0, neginf=0.0)


def shifted_curve(anchor: Floats, change: Floats) -> Floats:
    """The coordinates (draw, group, d) of the curve whose log hazard is the anchor's plus a change.

    A Weibull's log hazard is a line in log age. Its slope, 1 / sigma, and its height where that is
    best known are changed as the linear model says, save that the slope stays positive.
    """
    log_sigma, log_quantile = anchor[:, -2], anchor[:, -1]
    by_sigma, by_quantile = change[..., -2], change[..., -1]
    centred, sigma = by_sigma - by_sigma.mean(axis=0), np.exp(log_sigma)
    ridge = (centred * by_quantile).sum(axis=0) / (np.square(centred).sum(axis=0) + 1e-300)
    steepening = np.log(np.maximum(1 - by_sigma, 0.5)) - 2 * np.maximum(by_sigma - 0.5, 0.0)
    height = (ridge * by_sigma - by_quantile - ridge - sigma) / sigma - steepening
    theta = anchor + change
    theta[..., -2] = log_sigma - steepening
    theta[..., -1] = log_quantile - ridge - sigma - np.exp(theta[..., -2]) * height
    return theta
