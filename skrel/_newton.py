"""Newton's method and forward differences, for many small problems at once.

SciPy's optimisers take one problem and one point a call. Here a function is asked for all its
points together, along a new first axis, since a call costs far more than a point does.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skrel._typing import Floats

#: Maps points shaped (point, ..., coordinate) to values shaped (point, ...).
Batched = Callable[[Floats], Floats]
#: Maps one point of each problem, shaped (..., coordinate), to the score and the information.
Derivatives = Callable[[Floats], tuple[Floats, Floats]]

#: The step of a forward difference. For coordinates and curvatures of order 1 the error is of this
#: order, and rounding stays smaller though the function has lost five digits.
DIFFERENCE_STEP = 1e-5
#: The shares of a Newton step that the line search tries. The first stays where it is.
_STEP_LENGTHS = np.append(0.0, 0.3 ** np.arange(6))


def stencil(x: Floats, step: float = DIFFERENCE_STEP) -> Floats:
    """x and then x + step e_k for each coordinate k, shaped (1 + coordinate, *x.shape)."""
    size = x.shape[-1]
    offsets = step * np.eye(size + 1, size, k=-1)
    return x + np.expand_dims(offsets, tuple(range(1, x.ndim)))


def jacobian(values: Floats, step: float = DIFFERENCE_STEP, *, axis: int = 0) -> Floats:
    """(f(x + step e_k) - f(x)) / step, with k on the last axis.

    ``values`` holds f at the points of :func:`stencil`, along ``axis``.
    """
    values = np.moveaxis(values, axis, -1)
    return (values[..., 1:] - values[..., :1]) / step


class Maximum(NamedTuple):
    """The best point of each problem, and its value.

    ``information`` is that from which the last step was taken. ``converged`` says whether no
    problem gained more than the tolerance in that step.
    """

    point: Floats
    value: Floats
    information: Floats
    converged: bool


def maximize(
    objective: Batched,
    derivatives: Derivatives,
    start: Floats,
    *,
    tolerance: float,
    longest_step: float = 1.0,
    max_steps: int = 60,
) -> Maximum:
    """Climb by x <- x + t information^-1 score, with the best t of a few between 0 and 1.

    The information is any positive definite stand-in for minus the Hessian: with Fisher's this is
    Fisher scoring. Leading axes of ``start`` are independent problems. No coordinate moves by more
    than ``longest_step`` at once, no step loses, and a value that is not finite is never chosen.
    """
    point = start
    for _ in range(max_steps):
        score, information = derivatives(point)
        step = np.linalg.solve(information, score[..., None])[..., 0]
        step /= np.maximum(1, np.abs(step).max(axis=-1, keepdims=True) / longest_step)
        trials = point + np.multiply.outer(_STEP_LENGTHS, step)
        values = objective(trials)
        values = np.where(np.isfinite(values), values, -np.inf)
        point = np.take_along_axis(trials, values.argmax(axis=0)[None, ..., None], axis=0)[0]
        value = values.max(axis=0)
        converged = not (value > values[0] + tolerance).any()
        if converged:
            break
    return Maximum(point, value, information, converged)
