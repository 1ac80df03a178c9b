"""Log-location-scale families, as functions of z = (log t - mu) / sigma."""

import copy
import inspect
import math
import pickle
from abc import ABC, abstractmethod
from collections.abc import Hashable

import numpy as np

from skrel._typing import Array
from skrel.lifetime._family_check import check_family
from skrel.lifetime._numerics import (
    MAX_EXPONENT,
    invert,
    log1mexp,
    log_hazard_from_log_cdf,
    namespace,
    softplus,
    special,
)


class Family(ABC):
    """The distribution of z = (log t - mu) / sigma, given by its cumulative hazard H = -log S.

    A subclass writes ``cumulative_hazard`` and ``log_hazard``, elementwise, with the functions of
    ``namespace(z)`` and ``special(z)``, so that both NumPy and JAX can run them. The other methods
    have defaults, which a closed form makes faster.

    Further parameters are fixed, not estimated. Keep them in attributes, not in global variables: a
    fit copies the attributes, and families whose class and attributes agree share compiled code.

    Attributes
    ----------
    name : str
        What summaries and plots call the family. By default the name of the class.
    """

    name: str

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" not in vars(cls):
            cls.name = cls.__name__
        # Equality keys the compiled sampler. A dataclass's own would miss attributes that are not
        # fields, fail on arrays and drop the hash, but it leaves these two alone if it finds them.
        for method in "__eq__", "__hash__":
            setattr(cls, method, getattr(Family, method))

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Family) and _state(self) == _state(other))

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        shown = (f"{k}={v!r}" for k, v in vars(self).items() if k != "name" and k[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"

    @abstractmethod
    def cumulative_hazard(self, z: Array) -> Array:
        """H(z), which rises from 0 to infinity."""

    @abstractmethod
    def log_hazard(self, z: Array) -> Array:
        """log dH/dz."""

    def log_cumulative_hazard(self, z: Array) -> Array:
        """log H(z), finite where H(z) underflows."""
        xp = namespace(z)
        hazard = self.cumulative_hazard(z)
        # In a tail H = c exp(a z), H is its own derivative over a. The limit is far enough from
        # underflow for the gradient, which divides by H, to stay finite.
        tiny = hazard < 1e-150
        log_rate = self.log_hazard(z)
        slope = xp.where(tiny, log_rate - self.log_hazard(z - 1.0), 1.0)
        return xp.where(tiny, log_rate, 0.0) + xp.log(xp.where(tiny, 1 / slope, hazard))

    def inverse_cumulative_hazard(self, hazard: Array) -> Array:
        """The z at which H(z) equals ``hazard``."""
        return invert(self.cumulative_hazard, self.log_hazard, hazard)

    def quantile(self, p: Array) -> Array:
        """The z at which the cdf equals ``p``."""
        return self.inverse_cumulative_hazard(-namespace(p).log1p(-p))


def _state(value: object) -> object:
    """A form of ``value`` that ``==`` compares by content."""
    if isinstance(value, Family):
        members = inspect.getmembers(value)
        return type(value), {
            name: member.__func__ if getattr(member, "__self__", None) is value else _state(member)
            for name, member in members
            if not name.startswith(("__", "_abc_"))
        }
    if isinstance(value, dict):
        return dict, _state(list(value.items()))
    if isinstance(value, list | tuple):
        return type(value), [_state(item) for item in value]
    if hasattr(value, "__array__"):
        return np.shape(value), np.asarray(value).tolist()
    return value if isinstance(value, Hashable) else pickle.dumps(value)


class Weibull(Family):
    """Smallest extreme value: F(z) = 1 - exp(-exp(z))."""

    def cumulative_hazard(self, z: Array) -> Array:
        return namespace(z).exp(z)

    def log_cumulative_hazard(self, z: Array) -> Array:
        return z

    def log_hazard(self, z: Array) -> Array:
        return z

    def inverse_cumulative_hazard(self, hazard: Array) -> Array:
        return namespace(hazard).log(hazard)


class Lognormal(Family):
    """Normal: F(z) = Phi(z)."""

    name = "lognormal"

    def cumulative_hazard(self, z: Array) -> Array:
        xp, sp = namespace(z), special(z)
        # JAX's log_ndtr takes log(ndtr), which loses a small H to rounding.
        lower = -xp.log1p(-sp.ndtr(xp.minimum(z, 0.0)))
        return xp.where(z < 0, lower, -sp.log_ndtr(-z))

    def log_cumulative_hazard(self, z: Array) -> Array:
        return log_hazard_from_log_cdf(special(z).log_ndtr(z), self.cumulative_hazard(z))

    def log_hazard(self, z: Array) -> Array:
        return -0.5 * (z * z + math.log(2 * math.pi)) - special(z).log_ndtr(-z)

    def inverse_cumulative_hazard(self, hazard: Array) -> Array:
        xp, sp = namespace(hazard), special(hazard)
        below_median = hazard < math.log(2)
        tail = sp.ndtri(xp.where(below_median, -xp.expm1(-hazard), xp.exp(-hazard)))
        return xp.where(below_median, tail, -tail)


class Frechet(Family):
    """Largest extreme value: F(z) = exp(-exp(-z))."""

    name = "Fréchet"

    def cumulative_hazard(self, z: Array) -> Array:
        xp = namespace(z)
        # Past z = 40, S(z) is exp(-z) to the last digit.
        inner = -log1mexp(xp.exp(-xp.clip(z, -MAX_EXPONENT, 41.0)))
        return xp.where(z > 40.0, z, inner)

    def log_cumulative_hazard(self, z: Array) -> Array:
        return log_hazard_from_log_cdf(-namespace(z).exp(-z), self.cumulative_hazard(z))

    def log_hazard(self, z: Array) -> Array:
        return self.cumulative_hazard(z) - z - namespace(z).exp(-z)

    def inverse_cumulative_hazard(self, hazard: Array) -> Array:
        xp = namespace(hazard)
        return xp.where(hazard > 40.0, hazard, -xp.log(-log1mexp(xp.minimum(hazard, 41.0))))


class LogLogistic(Family):
    """Logistic: F(z) = 1 / (1 + exp(-z))."""

    name = "log-logistic"

    def cumulative_hazard(self, z: Array) -> Array:
        return softplus(z)

    def log_cumulative_hazard(self, z: Array) -> Array:
        return log_hazard_from_log_cdf(-softplus(-z), softplus(z))

    def log_hazard(self, z: Array) -> Array:
        return -softplus(-z)

    def inverse_cumulative_hazard(self, hazard: Array) -> Array:
        return hazard + log1mexp(hazard)


FAMILIES: dict[str, Family] = {
    "weibull": Weibull(),
    "lognormal": Lognormal(),
    "frechet": Frechet(),
    "loglogistic": LogLogistic(),
}


def resolve_family(value: object) -> Family:
    """A private copy of the family that a name, an instance or a class stands for, checked."""
    if isinstance(value, str):
        value = FAMILIES.get(value, value)
    elif isinstance(value, type) and issubclass(value, Family):
        try:
            value = value()
        except TypeError as error:
            raise ValueError(
                "distribution must be one of the built-in names, or a Family with its methods "
                f"written and its arguments given: {error}."
            ) from error
    if not isinstance(value, Family):
        raise ValueError(
            f"distribution must be one of {', '.join(map(repr, FAMILIES))} or a "
            f"skrel.families.Family, not {value!r}."
        )
    if value in FAMILIES.values():
        return type(value)()
    family = copy.deepcopy(value)
    # A parameter kept on the class would be shared with the original.
    for name, member in inspect.getmembers(type(value)):
        if not name.startswith(("__", "_abc_")) and not hasattr(member, "__get__"):
            vars(family).setdefault(name, copy.deepcopy(member))
    check_family(copy.deepcopy(family))
    return family
