"""Lifetime distributions without covariates, as functions of x = log age.

A curve's ``parameters`` turns the unconstrained coordinates that the sampler moves into a tuple of
arrays, which the other methods broadcast against x. The coordinates of a group always end with
log sigma and log t_p.
"""

from dataclasses import dataclass
from typing import Protocol

from skrel._typing import Array
from skrel.lifetime._families import Family
from skrel.lifetime._numerics import (
    log_cdf_from_log_hazard,
    log_difference,
    log_hazard_from_log_cdf,
    namespace,
    softplus,
)

Parameters = tuple[Array, ...]


class Baseline(Protocol):
    """What the likelihood and the forecasts ask of a lifetime distribution."""

    def parameters(self, shared: Array, theta: Array) -> Parameters:
        """Arrays of shape (..., group) from ``shared`` (..., s) and ``theta`` (..., group, d)."""

    def cumulative_hazard(self, parameters: Parameters, x: Array) -> Array:
        """H = -log S."""

    def log_hazard(self, parameters: Parameters, x: Array) -> Array:
        """log dH/dx, which is the log of age times the hazard rate."""

    def log_hazard_between(
        self, parameters: Parameters, lower: Array, upper: Array, from_zero: Array
    ) -> Array:
        """log(H(upper) - H(lower)); where ``from_zero`` holds, the lower age is 0."""


@dataclass(frozen=True)
class SingleMode:
    """F(t) = Phi((log t - log t_p) / sigma + Phi^-1(p)): the paper's section 3.1.

    ``pinned`` holds any known log sigma and log t_p, which then stand in for the coordinates.
    """

    family: Family
    p: float
    pinned: tuple[float | None, float | None] = (None, None)

    def parameters(self, shared: Array, theta: Array) -> Parameters:
        """mu, 1 / sigma and log sigma."""
        xp = namespace(theta)
        log_sigma, log_quantile = (
            theta[..., k] if known is None else xp.full_like(theta[..., k], known)
            for k, known in zip((-2, -1), self.pinned, strict=True)
        )
        mu = log_quantile - xp.exp(log_sigma) * float(self.family.quantile(self.p))
        return mu, xp.exp(-log_sigma), log_sigma

    def standardize(self, parameters: Parameters, x: Array) -> Array:
        """z = (x - mu) / sigma."""
        return (x - parameters[0]) * parameters[1]

    def cumulative_hazard(self, parameters: Parameters, x: Array) -> Array:
        return self.family.cumulative_hazard(self.standardize(parameters, x))

    def log_hazard(self, parameters: Parameters, x: Array) -> Array:
        return self.family.log_hazard(self.standardize(parameters, x)) - parameters[2]

    def log_hazard_between(
        self, parameters: Parameters, lower: Array, upper: Array, from_zero: Array
    ) -> Array:
        at_lower = self.family.log_cumulative_hazard(self.standardize(parameters, lower))
        at_upper = self.family.log_cumulative_hazard(self.standardize(parameters, upper))
        return log_difference(at_upper, at_lower, from_zero)


@dataclass(frozen=True)
class GLFP:
    """S(t) = (1 - pi F1(t)) (1 - F2(t)): the paper's section 3.3.

    The coordinates are those of the early mode, logit pi, and those of the wear-out mode. The
    early mode's two are in ``shared`` if that is not empty, and lead ``theta`` otherwise.
    """

    early: SingleMode
    wearout: SingleMode

    def parameters(self, shared: Array, theta: Array) -> Parameters:
        """Three for the early mode, three for wear-out, then log pi, pi and 1 - pi."""
        xp = namespace(shared, theta)
        early = shared[..., None, :] if shared.shape[-1] else theta[..., :2]
        early = xp.broadcast_to(early, (*theta.shape[:-1], 2))
        logit = theta[..., -3]
        log_defective = -softplus(-logit)
        return (
            *self.early.parameters(shared, early),
            *self.wearout.parameters(shared, theta),
            log_defective,
            xp.exp(log_defective),
            xp.exp(-softplus(logit)),
        )

    def _early_hazard(self, parameters: Parameters, x: Array) -> tuple[Array, Array]:
        """H1, and 1 - pi F1 as a sum of positive terms."""
        defective, sound = parameters[7:]
        hazard = self.early.cumulative_hazard(parameters[:3], x)
        return hazard, sound + defective * namespace(hazard).exp(-hazard)

    def cumulative_hazard(self, parameters: Parameters, x: Array) -> Array:
        hazard, surviving = self._early_hazard(parameters, x)
        xp = namespace(hazard)
        early = xp.log1p(-parameters[7] * xp.expm1(-hazard) / surviving)
        return early + self.wearout.cumulative_hazard(parameters[3:6], x)

    def log_hazard(self, parameters: Parameters, x: Array) -> Array:
        hazard, surviving = self._early_hazard(parameters, x)
        xp = namespace(hazard)
        early = parameters[6] + self.early.log_hazard(parameters[:3], x) - hazard
        wearout = self.wearout.log_hazard(parameters[3:6], x)
        # One logarithm in place of logaddexp's three: this line dominates a large fit.
        larger = xp.maximum(early, wearout)
        return larger + xp.log(xp.exp(early - larger) / surviving + xp.exp(wearout - larger))

    def log_hazard_between(
        self, parameters: Parameters, lower: Array, upper: Array, from_zero: Array
    ) -> Array:
        # Mode by mode, because an exhausted early mode would swamp a small wear-out increment.
        hazard, surviving = self._early_hazard(parameters, lower)
        xp = namespace(hazard)
        within = self.early.log_hazard_between(parameters[:3], lower, upper, from_zero)
        log_fails_early = (
            parameters[6]
            + log_cdf_from_log_hazard(within)
            - xp.where(from_zero, 0.0, hazard + xp.log(surviving))
        )
        surviving_upper = self._early_hazard(parameters, upper)[1]
        odds = xp.exp(log_fails_early) * xp.where(from_zero, 1.0, surviving) / surviving_upper
        early = log_hazard_from_log_cdf(log_fails_early, xp.log1p(odds))
        wearout = self.wearout.log_hazard_between(parameters[3:6], lower, upper, from_zero)
        return xp.logaddexp(early, wearout)
