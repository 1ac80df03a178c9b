"""Log-location-scale families, as functions of z = (log t - mu) / sigma.

To add a family, subclass :class:`Family` and list it in ``FAMILIES``.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from skrel._typing import Array
from skrel.lifetime._numerics import (
    MAX_EXPONENT,
    log1mexp,
    log_hazard_from_log_cdf,
    namespace,
    softplus,
    special,
)


@dataclass(frozen=True)
class Family(ABC):
    """A standard distribution of log lifetime, with cumulative hazard H(z) = -log S(z)."""

    @abstractmethod
    def cumulative_hazard(self, z: Array) -> Array:
        """H(z)."""

    @abstractmethod
    def log_cumulative_hazard(self, z: Array) -> Array:
        """log H(z), finite where H(z) underflows."""

    @abstractmethod
    def log_hazard(self, z: Array) -> Array:
        """log dH/dz."""

    @abstractmethod
    def inverse_cumulative_hazard(self, hazard: Array) -> Array:
        """The z at which H(z) equals ``hazard``."""

    def quantile(self, p: Array) -> Array:
        """The z at which the cdf equals ``p``."""
        return self.inverse_cumulative_hazard(-namespace(p).log1p(-p))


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
