"""Prior distributions.

Wherever an estimator takes a prior on a parameter, a pair ``(a, b)`` will do: the central 95%
interval in the parameter's own units. The classes here state the same priors by their usual
parameters, and are the only way to state the prior of a spread between groups.

Examples
--------
>>> from skrel.priors import LogNormal
>>> prior = LogNormal.from_interval(0.5, 2.0)
>>> round(prior.sigma, 3)
0.354
>>> [round(bound, 2) for bound in prior.interval(0.5)]
[0.79, 1.27]
"""

import math
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar, Self

import numpy as np
from scipy.special import expit, logit, ndtri, stdtrit

from skrel._typing import Array

__all__ = ["HalfCauchy", "HalfNormal", "HalfT", "LogNormal", "LogitNormal", "Normal"]


def _check_number(owner: object, name: str, *, positive: bool) -> None:
    value = getattr(owner, name)
    if not isinstance(value, Real) or not math.isfinite(value) or (positive and value <= 0):
        kind = "positive" if positive else "finite"
        raise ValueError(f"{type(owner).__name__}: {name} must be a {kind} number, not {value!r}.")


def _tails(level: float) -> Array:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return np.array([1 - level, 1 + level]) / 2


@dataclass(frozen=True)
class _LinkedNormal:
    """A parameter that is normal with mean ``mu`` and standard deviation ``sigma`` under a link."""

    mu: float
    sigma: float

    _support: ClassVar[tuple[float, float]] = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        _check_number(self, "mu", positive=False)
        _check_number(self, "sigma", positive=True)

    @staticmethod
    def _link(value: Array) -> Array:
        return value

    @staticmethod
    def _unlink(value: Array) -> Array:
        return value

    @classmethod
    def from_interval(cls, lower: float, upper: float, level: float = 0.95) -> Self:
        """Return the prior whose central interval at ``level`` is (lower, upper)."""
        low, high = cls._support
        if not low < lower < upper < high:
            raise ValueError(
                f"A {cls.__name__} interval needs {low} < lower < upper < {high}, "
                f"not ({lower!r}, {upper!r})."
            )
        start, stop = float(cls._link(lower)), float(cls._link(upper))
        return cls((start + stop) / 2, (stop - start) / (2 * float(ndtri(_tails(level)[1]))))

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return the central interval at ``level``."""
        lower, upper = self._unlink(self.mu + self.sigma * ndtri(_tails(level)))
        return float(lower), float(upper)


class Normal(_LinkedNormal):
    """A normal prior with mean ``mu`` and standard deviation ``sigma``, for coefficients."""


class LogNormal(_LinkedNormal):
    """A prior whose logarithm is normal with mean ``mu`` and standard deviation ``sigma``."""

    _support = (0, math.inf)
    _link = staticmethod(np.log)  # type: ignore[assignment]
    _unlink = staticmethod(np.exp)  # type: ignore[assignment]


class LogitNormal(_LinkedNormal):
    """A prior on a proportion whose logit is normal with mean ``mu`` and deviation ``sigma``."""

    _support = (0, 1)
    _link = staticmethod(logit)
    _unlink = staticmethod(expit)


class _Spread:
    """The absolute value of a scaled Student t."""

    scale: float

    def __post_init__(self) -> None:
        for name in vars(self):
            _check_number(self, name, positive=True)

    @property
    def _df(self) -> float:
        raise NotImplementedError

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return the central interval at ``level``."""
        lower, upper = self.scale * stdtrit(self._df, (1 + _tails(level)) / 2)
        return float(lower), float(upper)


@dataclass(frozen=True)
class HalfT(_Spread):
    """A half-t prior on a spread between groups, with ``df`` degrees of freedom and a ``scale``."""

    df: float = 4.0
    scale: float = 1.0

    @property
    def _df(self) -> float:
        return self.df


@dataclass(frozen=True)
class HalfCauchy(_Spread):
    """A half-Cauchy prior on a spread between groups. ``scale`` is its median."""

    scale: float = 1.0

    @property
    def _df(self) -> float:
        return 1.0


@dataclass(frozen=True)
class HalfNormal(_Spread):
    """A half-normal prior on a spread between groups, with a ``scale``."""

    scale: float = 1.0

    @property
    def _df(self) -> float:
        # A t with this many degrees of freedom is the normal, and needs no sampler of its own.
        return 1e15
