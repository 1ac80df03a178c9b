"""Any model as the intensity of repeated failures, with a gamma frailty for each unit.

A unit with n failures and the cumulative hazard L over the ages that it was watched has, with its
frailty of mean 1 and variance v integrated out, the log-likelihood

    sum of log h at its failures + sum over j < n of log(1 + j v) - (1 / v + n) log(1 + v L).

Units whose L respond alike to the parameters form a stratum, in which each L is taken as a fixed
share of the stratum's weighted total. With the units' mean frailties as the weights, the gradient
is exact at a pilot fit. Strata are halved until the log-likelihood is close to the exact one at the
pilot's draws. So the cost of a gradient depends on neither the units nor the failures.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from skrel._typing import Array, Floats, Ints
from skrel.inference._moves import SWEEPS
from skrel.inference._target import Structure
from skrel.lifetime._blocks import padded_size
from skrel.lifetime._frailty import FRAILTY_PRIOR, likeliest_variance, log_marginal, mean_frailty
from skrel.lifetime._hazard_model import HazardModel
from skrel.lifetime._numerics import namespace, segment_sum, take
from skrel.lifetime._paths import SurvivalData
from skrel.lifetime._quadrature import cell_maximum, narrow_rule
from skrel.models._model import Arguments, Data, Likelihood, Model, Shape
from skrel.models._parameters import Parameter, ParameterSet

#: Gauss nodes for the sum over a stratum's units, whose summand is smooth in the log of the share.
_NODES = 6
#: More strata than this, or than two a group, cost more time than their accuracy is worth.
_MOST_STRATA = 48
#: The log-likelihood falls by 1/2 a parameter at a typical draw, so this puts deviations off by 2%.
_ERROR_PER_PARAMETER = 0.02


class Units(NamedTuple):
    """A fleet's distinct units. A unit's failures have a variance if some may be follow-ups."""

    group: Ints
    count: Floats  # type: ignore[assignment]
    failures: Floats
    failure_variance: Floats


class ShareRule(NamedTuple):
    """Quadrature over the units' shares of their stratum's total, shaped (stratum, node)."""

    share: Array
    weight: Array


class StrataTerms(NamedTuple):
    """Each stratum's group, rules that count its units and its failures, and all units' failures.

    ``beyond[j]`` counts the units with over j failures.
    """

    group: Array
    units: ShareRule
    failures: ShareRule
    beyond: Array


class Strata(NamedTuple):
    """Each life's stratum, each unit's mean frailty, and the mean error in the log-likelihood."""

    of_life: Ints
    frailty: Floats
    error: float
    terms: StrataTerms


def _halved(stratum: Ints, responses: Floats, weight: Floats) -> Ints:
    """Split each stratum along the column of ``responses`` in which its units differ most."""
    mass = np.bincount(stratum, weight) + 1e-300
    means = np.column_stack([np.bincount(stratum, weight * each) / mass for each in responses.T])
    centred = responses - means[stratum]
    widest = np.argmax([np.bincount(stratum, weight * each**2) for each in centred.T], axis=0)
    side = centred[np.arange(len(stratum)), widest[stratum]] > 1e-6
    return np.unique(2 * stratum + side, return_inverse=True)[1]


def _share_rule(stratum: Ints, log_share: Floats, mass: Floats, size: int) -> ShareRule:
    rule = narrow_rule(stratum, log_share, mass, _NODES)
    slot = np.arange(len(rule.cell)) - np.searchsorted(rule.cell, rule.cell)
    share, weight = np.zeros((2, size, _NODES))
    share[rule.cell, slot] = np.exp(rule.x)
    weight[rule.cell, slot] = rule.weight
    return ShareRule(share, weight)


def _beyond(units: Units) -> Floats:
    """The units with over j failures, by j. An uncertain number keeps its mean and variance."""
    # Rounding a number up or down at random already gives it a variance of about 1/6.
    deviation = np.sqrt(np.maximum(units.failure_variance - 1 / 6, 0.0))
    failures = np.append(units.failures - deviation, units.failures + deviation)
    whole, part = np.divmod(np.maximum(failures, 0.0), 1.0)
    count = np.tile(units.count / 2, 2)
    size = padded_size(whole.max() + 3, 32)
    exactly = np.bincount(whole.astype(np.int64), count * (1 - part), size)
    exactly += np.bincount(whole.astype(np.int64) + 1, count * part, size)
    return np.asarray(exactly[:0:-1].cumsum()[::-1])


def _terms(stratum: Ints, units: Units, expected: Floats, frailty: Floats) -> StrataTerms:
    size = padded_size(stratum.max() + 1)
    total = np.bincount(stratum, units.count * frailty * expected) + 1e-300
    # A unit that was hardly watched would stretch the rule over a range that holds nothing.
    floor = 1e-4 * cell_maximum(stratum, expected)[stratum]
    log_share = np.log(np.maximum(expected, floor) / total[stratum] + 1e-300)
    group = np.zeros(size, dtype=np.int64)
    group[stratum] = units.group
    return StrataTerms(
        group,
        _share_rule(stratum, log_share, units.count, size),
        _share_rule(stratum, log_share, units.count * units.failures, size),
        _beyond(units),
    )


def stratify(unit_of_life: Ints, units: Units, by_draw: Floats, width: int) -> Strata:
    """``by_draw`` is each unit's L under a pilot's draws. A group has ``width`` parameters."""
    expected = by_draw.mean(axis=1)
    variance = likeliest_variance(units.failures, expected, units.count)
    frailty = mean_frailty(units.failures, expected, variance)
    weight = units.count * frailty * expected
    # A pilot without frailty is too sure of itself, by up to the counts' index of dispersion.
    dispersion = 1 + variance * np.average(expected, weights=units.count * expected + 1e-300)
    responses = np.sqrt(dispersion) * np.log((by_draw + 1e-300) / (expected[:, None] + 1e-300))
    ratios = np.exp(np.clip(responses, -5.0, 5.0))

    def log_likelihoods(ratios: Floats) -> Floats:
        each = log_marginal(units.failures[:, None], expected[:, None] * ratios, variance)
        return np.asarray(units.count @ each)

    def error_of(stratum: Ints) -> float:
        totals = np.column_stack([np.bincount(stratum, weight * each) for each in ratios.T])
        pooled = totals / (np.bincount(stratum, weight)[:, None] + 1e-300)
        return float(np.abs(log_likelihoods(pooled[stratum]) - exact).mean())

    exact = log_likelihoods(ratios)
    groups, stratum = np.unique(units.group, return_inverse=True)
    tolerance = _ERROR_PER_PARAMETER * width * len(groups)
    halvings = max(1, int(np.log2(_MOST_STRATA / len(groups))))
    for _ in range(halvings):
        if error_of(stratum) <= tolerance:
            break
        stratum = _halved(stratum, responses, weight)
    terms = _terms(stratum, units, expected, frailty)
    return Strata(stratum[unit_of_life], frailty, error_of(stratum), terms)


class _FrailData:
    """The failures by group, and the exposure by stratum, each as the base model takes them."""

    def __init__(self, base: Model, lives: SurvivalData, strata: Strata, n_groups: int) -> None:
        self._strata = strata.terms
        by_stratum = lives._replace(paths=lives.paths._replace(group=strata.of_life))
        self._failures = base.arrange(lives.take(np.flatnonzero(lives.failed)), n_groups)
        at_risk = by_stratum.take(np.flatnonzero(~lives.failed))
        self._exposure = base.arrange(at_risk, len(strata.terms.group))

    @property
    def reducible(self) -> bool:
        return self._failures.reducible or self._exposure.reducible

    def terms(self, level: int | None) -> tuple[object, ...]:
        return self._failures.terms(level), self._exposure.terms(level), self._strata


@dataclass(frozen=True)
class _FrailLikelihood:
    """The last shared coordinate is log v, which ``base`` does not see."""

    base: Structure

    def __call__(self, shared: Array, theta: Array, terms: tuple[Array, ...]) -> Array:
        xp = namespace(theta)
        failures, exposure, strata = terms
        of_base = shared[:-1]
        variance = xp.exp(shared[-1])
        # The log-likelihood of survivors is minus their cumulative hazard.
        total = -self.base.log_likelihood(of_base, take(theta, strata.group), exposure)

        def summed(rule: ShareRule) -> Array:
            expected = rule.share * xp.maximum(total, 0.0)[:, None]
            return (rule.weight * xp.log1p(variance * expected)).sum(axis=-1)

        by_stratum = summed(strata.units) / variance + summed(strata.failures)
        # This term holds no group's parameters, so the groups carry equal parts of it.
        repeats = strata.beyond @ xp.log1p(variance * np.arange(len(strata.beyond))) / len(theta)
        log_hazards = self.base.group_log_likelihood(of_base, theta, failures)
        return log_hazards + repeats - segment_sum(by_stratum, strata.group, len(theta))


@dataclass(frozen=True)
class FrailModel(Model):
    """``base`` and the parameter "frailty". It is fitted to the lives that ``strata`` describes."""

    base: Model
    strata: Strata | None = field(default=None, repr=False)

    additive = False

    @classmethod
    def of(cls, base: Model, strata: Strata | None = None) -> Self:
        """Add a frailty to a model."""
        frailty = Parameter("frailty", (FRAILTY_PRIOR,), shared=True)
        return cls(base.family, (*base.named, frailty), base.age_unit, base, strata)

    @classmethod
    def describe(cls, arguments: Arguments, shape: Shape) -> Self:
        raise TypeError("A frailty is added to a model, with FrailModel.of.")

    def __post_init__(self) -> None:
        for name in "bounds", "needs_episodes", "remembers":
            object.__setattr__(self, name, getattr(self.base, name))

    @cached_property
    def parameters(self) -> ParameterSet:
        parameters = ParameterSet(self.named)
        parameters.shared = [*self.base.parameters.shared, self.named[-1]]
        parameters.grouped = self.base.parameters.grouped
        return parameters

    @property
    def guesses(self) -> Floats:
        return self.base.guesses

    @property
    def likelihood(self) -> Likelihood:
        return _FrailLikelihood(Structure(self.base.likelihood, floor=self.base.floor))

    @property
    def structure(self) -> Structure:
        sweeps = SWEEPS if self.base.multimodal else 0
        index = self.parameters.spread_index
        return Structure(self.likelihood, index, self.bounds, None, sweeps, self.base.ridge)

    def arrange(self, lives: SurvivalData, n_groups: int) -> Data:
        assert self.strata is not None
        return _FrailData(self.base, lives, self.strata, n_groups)

    def life(self, shared: Floats, theta: Floats) -> HazardModel:
        return self.base.life(shared[..., :-1], theta)
