"""One failure mode in the (t_p, sigma) form: the paper's section 3.2."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Self

from skrel import _arguments as check
from skrel.lifetime._baselines import SingleMode
from skrel.lifetime._families import Weibull, resolve_family
from skrel.lifetime._observation import ObservationProcess
from skrel.models._model import Arguments, CurveModel, Shape
from skrel.models._parameters import Parameter, around, centre_prior, spread_prior
from skrel.priors import HalfT, LogNormal, _Spread

_WEAK_SIGMA = LogNormal.from_interval(0.08, 4.0)


def _sigma(arguments: Arguments, spread: _Spread | None) -> Parameter:
    name = "sigma_prior" if arguments["shape_prior"] is None else "shape_prior"
    given = arguments[name]
    power = 1 if name == "sigma_prior" else -1
    if power < 0 and arguments["sigma_prior"] is not None:
        raise ValueError("Give sigma_prior or shape_prior, not both: shape is 1 / sigma.")
    if isinstance(given, tuple | list) and len(given) == 2 and given[0] == given[1]:
        given = given[0]
    if not isinstance(given, Real) or isinstance(given, bool):
        prior = centre_prior(name, given, _WEAK_SIGMA)
        return Parameter("sigma", (LogNormal(power * prior.mu, prior.sigma),), spread)
    if not 0 < (value := float(given)) < math.inf:
        raise ValueError(f"{name} must be positive to fix the shape, not {given!r}.")
    # The sampler scales its steps by this coordinate, so it is kept near the known value.
    near = LogNormal(power * math.log(value), 0.01)
    return Parameter("sigma", (near,), spread and HalfT(4, 0.05), fixed=value**power)


def baseline(arguments: Arguments, age: float, *, pooled: bool) -> tuple[Parameter, ...]:
    """sigma and t_p, which the models with covariates have too."""
    quantile = centre_prior("quantile_prior", arguments["quantile_prior"], around(age, 1000, 1000))
    names = "sigma_spread_prior", "quantile_spread_prior"
    spreads = [spread_prior(name, arguments[name], HalfT()) for name in names]
    return (
        _sigma(arguments, spreads[0] if pooled else None),
        Parameter("quantile", (quantile,), spreads[1] if pooled else None, is_age=True),
    )


@dataclass(frozen=True)
class WeibullModel(CurveModel):
    """``p`` is the share that has failed by the age t_p."""

    p: float

    @classmethod
    def describe(cls, arguments: Arguments, shape: Shape) -> Self:
        family = resolve_family(arguments["distribution"])
        p = check.proportion("quantile", arguments["quantile"])
        named = baseline(arguments, shape.age, pooled=shape.n_groups > 1)
        return cls(family, named, shape.age, shape.observation, p)

    @property
    def curve(self) -> SingleMode:
        return SingleMode(self.family, self.p, (self.fixed("sigma"), None))

    @property
    def power_law(self) -> bool:
        return self.family == Weibull() and self.observation == ObservationProcess()
