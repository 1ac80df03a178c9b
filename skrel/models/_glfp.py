"""Early failures of a defective few, then wear-out of all: the paper's section 3.3."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np

from skrel import _arguments as check
from skrel._typing import Array, Floats
from skrel.lifetime._baselines import GLFP, SingleMode
from skrel.lifetime._families import resolve_family
from skrel.lifetime._numerics import namespace
from skrel.models._model import Arguments, CurveModel, Shape
from skrel.models._parameters import (
    NEVER,
    Parameter,
    ParameterSet,
    around,
    centre_prior,
    spread_prior,
)
from skrel.priors import HalfCauchy, HalfT, LogitNormal, LogNormal, _LinkedNormal

#: Below 1 the wear-out hazard increases. Without a floor, tied failures at a group's oldest age
#: would let the likelihood grow without limit as sigma falls.
WEAROUT_SIGMA_RANGE = (0.005, 1.0)
#: Tied failures at any age would do the same to the early sigma.
EARLY_SIGMA_FLOOR = 0.02

#: (logit pi, free wear-out sigma, log t_p less the oldest log age): no wear-out yet, wear-out just
#: begun, mostly defective, and mostly worn out.
_GUESSES = [(-3.0, -1.0, 1.0), (-3.0, -2.0, 0.0), (-1.0, 0.0, 0.5), (-5.0, 1.0, -0.5)]
#: (log early sigma, log early quantile over the mean age), where those belong to the only group.
_EARLY_GUESSES = [(0.0, -4.0), (0.0, -1.0)]


def _parameter(
    arguments: Arguments, name: str, default: _LinkedNormal, *, pooled: bool
) -> Parameter:
    prior = centre_prior(f"{name}_prior", arguments[f"{name}_prior"], default)
    is_age = name.endswith("quantile")
    if name.startswith("early"):
        return Parameter(name, (prior,), shared=True, is_age=is_age)
    spread = spread_prior(f"{name}_spread_prior", arguments[f"{name}_spread_prior"], HalfCauchy())
    if name.startswith("wearout") and not check.flag("wearout", arguments.get("wearout", True)):
        unused = LogNormal(prior.mu if is_age else -1.0, 0.2)
        fixed = NEVER if is_age else 1.0
        return Parameter(
            name, (unused,), HalfT(4, 0.2) if pooled else None, is_age=is_age, fixed=fixed
        )
    return Parameter(name, (prior,), spread if pooled else None, is_age=is_age)


@dataclass(frozen=True)
class _DefectiveRidge:
    """Many failures fix S = (1 - pi F1) exp(-H2) at a middling age, and leave its parts free."""

    curve: GLFP

    def _parts(self, shared: Array, theta: Array, age: Array) -> tuple[Array, ...]:
        """F1, H2, pi and 1 - pi."""
        values = self.curve.parameters(shared[..., :2], theta)
        early = -namespace(theta).expm1(-self.curve.early.cumulative_hazard(values[:3], age))
        *_, defective, sound = values
        return early, self.curve.wearout.cumulative_hazard(values[3:6], age), defective, sound

    def pinned_age(self, shared: Array, theta: Array, pivot: Array) -> Array:
        ages = pivot - np.linspace(0.2, 5, 25)[:, None]
        failed, worn, defective, _ = self._parts(shared, theta, ages[:, None])
        early = -np.log1p(-defective * failed)
        # Where wear-out has taken over, pi cannot answer for it.
        early_share = np.median(early / (early + worn), axis=1)
        uncertainty = np.log(early + worn).std(axis=1) / early_share
        best = np.nan_to_num(uncertainty, nan=np.inf).argmin(axis=0)
        return ages[best, np.arange(len(pivot))]

    def follow(
        self, before: tuple[Array, Array], after: tuple[Array, Array], age: Array
    ) -> tuple[Array, Array]:
        failed, worn, defective, sound = self._parts(*before, age)
        now_failed, now_worn, *_ = self._parts(*after, age)
        xp = namespace(failed)
        slope = failed * xp.exp(now_worn - worn) / now_failed
        new = defective * slope - xp.expm1(now_worn - worn) / now_failed
        return xp.log(new / (1 - new)), xp.log(slope * defective * sound / (new * (1 - new)))


@dataclass(frozen=True)
class GlfpModel(CurveModel):
    """``early_p`` and ``wearout_p`` are the shares of each mode's quantile."""

    early_p: float
    wearout_p: float

    bounds = math.log(WEAROUT_SIGMA_RANGE[0]), math.log(WEAROUT_SIGMA_RANGE[1])
    floor = math.log(EARLY_SIGMA_FLOOR)
    multimodal = True

    @classmethod
    def describe(cls, arguments: Arguments, shape: Shape) -> Self:
        family = resolve_family(arguments["distribution"])
        shares = [check.proportion(n, arguments[n]) for n in ("early_quantile", "wearout_quantile")]
        defaults = {
            "early_sigma": LogNormal.from_interval(0.14, 7.1),
            "early_quantile": around(shape.age, 1000, 4),
            "defective": LogitNormal.from_interval(0.001, 0.5),
            "wearout_sigma": LogNormal.from_interval(0.02, 50),
            "wearout_quantile": around(shape.age, 20, 50),
        }
        pooled = shape.n_groups > 1
        named = (_parameter(arguments, name, p, pooled=pooled) for name, p in defaults.items())
        return cls(family, tuple(named), shape.age, shape.observation, *shares)

    @property
    def curve(self) -> GLFP:
        pinned = self.fixed("wearout_sigma"), self.fixed("wearout_quantile")
        return GLFP(
            SingleMode(self.family, self.early_p), SingleMode(self.family, self.wearout_p, pinned)
        )

    @cached_property
    def parameters(self) -> ParameterSet:
        return ParameterSet(self.named, single=self.named[-1].spread is None)

    @property
    def ridge(self) -> _DefectiveRidge | None:
        return _DefectiveRidge(self.curve) if self.parameters.pooled else None

    @property
    def guesses(self) -> Floats:
        if self.parameters.pooled:
            return np.array(_GUESSES)
        return np.array([early + rest for early, rest in product(_EARLY_GUESSES, _GUESSES)])
