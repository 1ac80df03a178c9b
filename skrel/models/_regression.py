"""A baseline family and the effect exp(x' coef + month effect): the paper's section 5.3."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skrel import _arguments as check
from skrel._typing import Floats
from skrel.lifetime._baselines import SingleMode
from skrel.lifetime._damage import DamageData, DamageHazard, DamageLikelihood
from skrel.lifetime._effects import Effects
from skrel.lifetime._families import Weibull, resolve_family
from skrel.lifetime._months import MONTH_NAMES, SEASON_BASIS
from skrel.lifetime._paths import SurvivalData
from skrel.lifetime._proportional import HazardData, HazardLikelihood, ProportionalHazard
from skrel.models._model import Arguments, Model, Shape
from skrel.models._parameters import Parameter, centre_prior, spread_prior
from skrel.models._weibull import baseline
from skrel.priors import HalfT, Normal, _LinkedNormal

#: The default deviation of a coefficient's prior, per standard deviation of its covariate.
_COEF_SD = 2.5
_MONTH_SD = 1.0


def _effect_parameters(given: object, shape: Shape) -> list[Parameter]:
    terms = [(c, name) for c in shape.covariates for name in c.names]
    if isinstance(given, Mapping):
        known = ["seasonal"] * shape.seasonal + [k for c, n in terms for k in (c.label, n)]
        if unknown := [key for key in given if key not in known]:
            raise ValueError(
                f"coef_prior has {unknown}, but the effects are {list(dict.fromkeys(known))}."
            )

    def prior(keys: list[Hashable], sd: float) -> _LinkedNormal:
        stated = (
            next((given[k] for k in keys if k in given), None)
            if isinstance(given, Mapping)
            else given
        )
        return centre_prior("coef_prior", stated, Normal(0.0, sd))

    parameters = []
    if terms:
        priors = tuple(prior([name, c.label], _COEF_SD / c.scale) for c, name in terms)
        names = tuple(name for _, name in terms)
        scale = np.array([c.scale for c, _ in terms])
        parameters.append(Parameter("coef", priors, labels=names, scale=scale))
    if shape.seasonal:
        # The months sum to zero, so only the width of their prior has a meaning.
        priors = (Normal(0.0, prior(["seasonal"], _MONTH_SD).sigma),) * 11
        parameters.append(Parameter("seasonal", priors, labels=MONTH_NAMES, basis=SEASON_BASIS))
    return parameters


@dataclass(frozen=True)
class _RegressionModel(Model):
    p: float

    needs_episodes = True

    @classmethod
    def describe(cls, arguments: Arguments, shape: Shape) -> Self:
        family = resolve_family(arguments["distribution"])
        partial = check.choice("pooling", arguments["pooling"], ("none", "partial")) == "partial"
        pooled = partial and shape.n_groups > 1
        effects = _effect_parameters(arguments["coef_prior"], shape)
        if not cls.remembers:
            prior = centre_prior(
                "intercept_prior", arguments["intercept_prior"], Normal.from_interval(-4, 4)
            )
            # A multiple of a Weibull's hazard is a Weibull's again, so that needs no intercept.
            effects += [Parameter("intercept", (prior,))] * (bool(effects) and family != Weibull())
        spread = spread_prior("coef_spread_prior", arguments["coef_spread_prior"], HalfT())
        effects = [replace(effect, spread=spread if pooled else None) for effect in effects]
        named = *effects, *baseline(arguments, shape.age, pooled=pooled)
        return cls(family, named, shape.age, check.proportion("quantile", arguments["quantile"]))

    @property
    def effects(self) -> Effects:
        """What the coordinates mean."""
        sizes = {parameter.name: len(parameter.priors) for parameter in self.named}
        curve = SingleMode(self.family, self.p, (self.fixed("sigma"), None))
        return Effects(curve, sizes.get("coef", 0), "seasonal" in sizes, "intercept" in sizes)


class DamageModel(_RegressionModel):
    """The effect speeds up ageing."""

    remembers = True

    @property
    def likelihood(self) -> DamageLikelihood:
        return DamageLikelihood(self.effects)

    def arrange(self, lives: SurvivalData, n_groups: int) -> DamageData:
        return DamageData(self.effects, lives, n_groups)

    def life(self, shared: Floats, theta: Floats) -> DamageHazard:
        return DamageHazard(self.effects.tables(theta), self.effects)


class ProportionalModel(_RegressionModel):
    """The effect multiplies the hazard."""

    @property
    def likelihood(self) -> HazardLikelihood:
        return HazardLikelihood(self.effects)

    def arrange(self, lives: SurvivalData, n_groups: int) -> HazardData:
        return HazardData(self.effects, lives, n_groups)

    def life(self, shared: Floats, theta: Floats) -> ProportionalHazard:
        return ProportionalHazard(self.effects.tables(theta), self.effects)
