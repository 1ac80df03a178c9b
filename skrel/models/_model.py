"""What a model must say of itself, to be fitted, to forecast and to be saved."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from skrel._typing import Array, Floats
from skrel.data._covariates import Covariate
from skrel.inference._moves import SWEEPS
from skrel.inference._target import Ridge, Structure
from skrel.lifetime._baselines import Baseline
from skrel.lifetime._families import Family
from skrel.lifetime._hazard_model import BaselineHazard, HazardModel
from skrel.lifetime._likelihood import CurveData, CurveLikelihood
from skrel.lifetime._observation import HiddenData, HiddenLikelihood, ObservationProcess
from skrel.lifetime._paths import SurvivalData
from skrel.models._parameters import Parameter, ParameterSet

#: An estimator's arguments by name, as yet unchecked.
Arguments = Mapping[str, object]
#: Maps (shared, theta, terms) to each group's log-likelihood. Equal ones compile once.
Likelihood = Callable[..., Array]


class Data(Protocol):
    """The units, arranged for a likelihood."""

    @property
    def reducible(self) -> bool:
        """Whether the terms depend on the level."""

    def terms(self, level: int | None) -> tuple[object, ...]:
        """The likelihood's data: exact if ``level`` is None, else reduced, finer at each level."""


class Shape(NamedTuple):
    """What a model takes from the training table. Default priors scale with the units' mean age."""

    n_groups: int
    age: float
    covariates: tuple[Covariate, ...]
    seasonal: bool
    observation: ObservationProcess


@dataclass(frozen=True)
class Model(ABC):
    """A model is plain data, with every prior resolved. It is sampled with ages in ``age_unit``."""

    family: Family
    named: tuple[Parameter, ...]
    age_unit: float

    #: Limits on a group's log sigma, and a soft floor under the first shared coordinate.
    bounds: ClassVar[tuple[float, float] | None] = None
    floor: ClassVar[float | None] = None
    #: Whether a group's posterior can have several modes, which calls for per-group moves.
    multimodal: ClassVar[bool] = False
    #: Whether covariates and dates matter, and whether their past does too.
    needs_episodes: ClassVar[bool] = False
    remembers: ClassVar[bool] = False
    #: Whether the log-likelihood is a sum over the lives, which can then be taken in parts.
    additive: ClassVar[bool] = True

    @classmethod
    @abstractmethod
    def describe(cls, arguments: Arguments, shape: Shape) -> Self:
        """Check the arguments, and resolve the priors."""

    @property
    @abstractmethod
    def likelihood(self) -> Likelihood:
        """The log-likelihood, for JAX or NumPy."""

    @abstractmethod
    def arrange(self, lives: SurvivalData, n_groups: int) -> Data:
        """The units as the likelihood takes them."""

    @abstractmethod
    def life(self, shared: Floats, theta: Floats) -> HazardModel:
        """What forecasts use, from draws of the shared and the groups' coordinates."""

    def fixed(self, name: str) -> float | None:
        """The logarithm of a parameter's known value, if it has one."""
        return next(
            (float(np.log(p.fixed)) for p in self.named if p.name == name and p.fixed), None
        )

    @cached_property
    def parameters(self) -> ParameterSet:
        """The named parameters, and the sampler's coordinates for them."""
        return ParameterSet(self.named)

    @property
    def power_law(self) -> bool:
        """Whether the likelihood is a plain Weibull's, which needs very few nodes."""
        return False

    @property
    def ridge(self) -> Ridge | None:
        """What the data pin down, if that makes a ridge which NUTS may fail to follow."""
        return None

    @property
    def guesses(self) -> Floats:
        """Starting points, a row each. The last entry is relative to the group's oldest log age."""
        return np.zeros((1, sum(len(p.priors) for p in self.parameters.grouped)))

    @property
    def structure(self) -> Structure:
        """The form of the posterior."""
        index = self.parameters.spread_index
        sweeps = SWEEPS if self.multimodal else 0
        return Structure(self.likelihood, index, self.bounds, self.floor, sweeps, self.ridge)


@dataclass(frozen=True)
class CurveModel(Model):
    """A model without covariates, which can allow for the failures that records miss."""

    observation: ObservationProcess

    @property
    @abstractmethod
    def curve(self) -> Baseline:
        """The lifetime distribution."""

    @property
    def likelihood(self) -> Likelihood:
        return (CurveLikelihood if self.observation == ObservationProcess() else HiddenLikelihood)(
            self.curve
        )

    def arrange(self, lives: SurvivalData, n_groups: int) -> Data:
        if self.observation == ObservationProcess():
            return CurveData(lives, n_groups)
        return HiddenData(self.observation, self.age_unit, lives, n_groups)

    def life(self, shared: Floats, theta: Floats) -> HazardModel:
        tables = self.curve.parameters(shared, theta)
        return BaselineHazard(tuple(np.ascontiguousarray(table.T) for table in tables), self.curve)
