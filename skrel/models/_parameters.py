"""A model's named parameters, their priors, and the sampler's coordinates that stand for them."""

import zlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np
from scipy import stats

from skrel._typing import Draws, Floats
from skrel.inference._target import Point, Prior
from skrel.priors import HalfCauchy, HalfNormal, HalfT, LogNormal, _LinkedNormal, _Spread

#: Past this, exp and expit lose the coordinate, and nothing about a lifetime changes any more.
_LARGEST = 600.0
#: An age that stands for never.
NEVER = float(np.exp(_LARGEST))

#: A prior, or one for each covariate.
ResolvedPrior = _LinkedNormal | _Spread | dict[str, _LinkedNormal]


def centre_prior(name: str, value: object, default: _LinkedNormal) -> _LinkedNormal:
    """Resolve the argument ``name``: None, a 95% interval, or a prior of the default's kind."""
    kind = type(default)
    if value is None:
        return default
    if isinstance(value, kind):
        return value
    try:
        lower, upper = (float(bound) for bound in cast(Sequence[float], value))
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a pair (lower, upper), the central 95% interval, or a "
            f"skrel.priors.{kind.__name__}, not {value!r}."
        ) from None
    try:
        return kind.from_interval(lower, upper)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def spread_prior(name: str, value: object, default: _Spread) -> _Spread:
    """Resolve the argument ``name``, the prior of a spread."""
    if value is not None and not isinstance(value, HalfT | HalfCauchy | HalfNormal):
        raise ValueError(
            f"{name} must be a HalfT, HalfCauchy or HalfNormal from skrel.priors, not {value!r}."
        )
    return default if value is None else value


@dataclass(frozen=True)
class Parameter:
    """One entry of ``posterior_``.

    Attributes
    ----------
    priors
        The prior of each coordinate, before ``scale``. The first sets the link.
    spread
        The prior of tau. None for a parameter that all groups share, or that is not pooled.
    labels
        The names along the last axis, for a parameter that has one.
    scale
        What a coordinate is divided by to give the parameter: a covariate's deviation.
    basis
        Orthonormal columns that map the coordinates to the parameter. They share one tau.
    fixed
        A known value. The likelihood then ignores the coordinate, which keeps its place.
    """

    name: str
    priors: tuple[_LinkedNormal, ...]
    spread: _Spread | None = None
    shared: bool = False
    is_age: bool = False
    labels: tuple[str, ...] | None = None
    scale: Floats = field(default_factory=lambda: np.ones(1))
    basis: Floats | None = None
    fixed: float | None = None

    @property
    def n_spreads(self) -> int:
        """How many taus it has when pooled."""
        return len(self.priors) if self.basis is None else 1

    def linear(self, coordinates: Floats) -> Floats:
        """The parameter on the scale of its link."""
        values = coordinates / self.scale if self.basis is None else coordinates @ self.basis.T
        return values if self.labels is not None else values[..., 0]

    def value(self, coordinates: Floats) -> Floats:
        """The parameter on its own scale."""
        linear = self.linear(coordinates)
        if self.labels is not None:
            return linear
        return self.priors[0]._unlink(np.clip(linear, -_LARGEST, _LARGEST))

    def coordinates(self, linear: Floats) -> Floats:
        """The inverse of :meth:`linear`."""
        values = linear if self.labels is not None else linear[..., None]
        return values * self.scale if self.basis is None else values @ self.basis


def _stack(parts: list[Floats], lead: tuple[int, ...]) -> Floats:
    return np.concatenate([np.zeros((*lead, 0)), *parts], axis=-1)


class ParameterSet:
    """Converts between ``posterior_`` and coordinates, in which ages are in any unit one likes.

    With a ``single`` group, the shared parameters are sampled as that group's own, so that its
    moves between modes can change them too.
    """

    def __init__(self, parameters: Sequence[Parameter], *, single: bool = False) -> None:
        self.all = list(parameters)
        self.shared = [p for p in parameters if p.shared and not single]
        self.grouped = [p for p in parameters if not p.shared or single]
        self.pooled = [p for p in self.grouped if p.spread is not None]

    @property
    def spread_index(self) -> tuple[int, ...]:
        """For each of a group's coordinates, which tau it has."""
        starts_tau = [k == 0 or p.basis is None for p in self.pooled for k in range(len(p.priors))]
        return tuple(int(index) - 1 for index in np.cumsum(starts_tau))

    def resolved(self) -> dict[str, ResolvedPrior]:
        """The priors by argument name, for ``priors_``."""
        priors: dict[str, ResolvedPrior] = {}
        for p in (p for p in self.all if p.fixed is None):
            by_label = p.labels is not None and p.basis is None
            priors[p.name] = (
                dict(zip(p.labels or (), p.priors, strict=True)) if by_label else p.priors[0]
            )
        return priors | {
            f"{p.name}_spread": p.spread for p in self.pooled if p.spread and p.fixed is None
        }

    def prior(self, age_unit: float) -> Prior:
        """The priors as arrays, for ages measured in ``age_unit``."""

        def moments(parameters: list[Parameter]) -> tuple[Floats, Floats]:
            mean = [
                np.array([q.mu for q in p.priors]) * p.scale - p.is_age * np.log(age_unit)
                for p in parameters
            ]
            sd = [np.array([q.sigma for q in p.priors]) * p.scale for p in parameters]
            # Rounded, so that a change of time unit leaves the sampler's input the same to the bit.
            return np.round(_stack(mean, ()), 11), np.round(_stack(sd, ()), 11)

        spreads = [p.spread for p in self.pooled for _ in range(p.n_spreads) if p.spread]
        df, scale = np.array([[s._df, s.scale] for s in spreads], dtype=float).reshape(-1, 2).T
        return Prior(*moments(self.shared), *moments(self.grouped), df, scale)

    def posterior(self, points: Point, n_groups: int, age_unit: float) -> Draws:
        """Name the draws, and drop the groups that are padding."""
        draws: Draws = {}
        for parameters, array, suffix in [
            (self.shared, points.shared, ""),
            (self.grouped, points.theta[..., :n_groups, :], ""),
            (self.pooled, points.eta, "_eta"),
        ]:
            parts = _split(array, [len(p.priors) for p in parameters])
            for p, part in zip(parameters, parts, strict=True):
                values = (p.linear if suffix else p.value)(part + p.is_age * np.log(age_unit))
                draws[p.name + suffix] = values.reshape(values.shape[:2]) if p.shared else values
        taus = _split(np.exp(points.log_tau), [p.n_spreads for p in self.pooled])
        for p, tau in zip(self.pooled, taus, strict=True):
            draws[f"{p.name}_tau"] = p.linear(tau) if p.basis is None else tau[..., 0]
        return draws

    def coordinates(self, posterior: Draws) -> tuple[Floats, Floats]:
        """Shared (draw, s) and group (draw, group, d) coordinates, with ages in the user's unit."""

        def gather(parameters: list[Parameter]) -> list[Floats]:
            values = [_merge_chains(posterior[p.name]) for p in parameters]
            if parameters is self.grouped:
                values = [value[:, None] if value.ndim == 1 else value for value in values]
            with np.errstate(divide="ignore"):
                return [
                    np.clip(p.coordinates(p.priors[0]._link(value)), -_LARGEST, _LARGEST)
                    for p, value in zip(parameters, values, strict=True)
                ]

        theta = np.concatenate(gather(self.grouped), axis=-1)
        return _stack(gather(self.shared), theta.shape[:1]), theta

    def _population(self, posterior: Draws) -> tuple[Floats, Floats]:
        etas, taus = [], []
        for p in self.pooled:
            etas.append(p.coordinates(_merge_chains(posterior[f"{p.name}_eta"])))
            tau = _merge_chains(posterior[f"{p.name}_tau"])
            taus.append(p.coordinates(tau) if p.basis is None else tau[:, None])
        lead = _merge_chains(posterior[self.all[0].name]).shape[:1]
        return _stack(etas, lead), _stack(taus, lead)

    def points(self, posterior: Draws, age_unit: float) -> Point:
        """The inverse of :meth:`posterior`, with the chains joined."""

        def shift(parameters: list[Parameter]) -> Floats:
            return np.array([p.is_age * np.log(age_unit) for p in parameters for _ in p.priors])

        shared, theta = self.coordinates(posterior)
        eta, tau = self._population(posterior)
        return Point(
            shared - shift(self.shared),
            eta - shift(self.pooled),
            np.log(tau),
            theta - shift(self.grouped),
        )

    def moved(self, posterior: Draws, theta: Floats) -> Draws:
        """The posterior with other coordinates (draw, group, d) for the groups; eta follows."""
        lead = next(iter(posterior.values())).shape[:2]
        posterior = dict(posterior)
        change = (theta - self.coordinates(posterior)[1]).reshape(*lead, *theta.shape[1:])
        sizes = [len(p.priors) for p in self.grouped]
        parts = _split(theta.reshape(change.shape), sizes)
        for p, part, step in zip(self.grouped, parts, _split(change, sizes), strict=True):
            posterior[p.name] = p.value(part).reshape(posterior[p.name].shape)
            if p.spread is not None:
                shift = p.linear(np.median(step, axis=2))
                posterior[f"{p.name}_eta"] = posterior[f"{p.name}_eta"] + shift
        return self.pinned(posterior)

    def pinned(self, posterior: Draws) -> Draws:
        """The posterior with each fixed parameter at its value."""
        values: dict[str, float] = {}
        for p in self.all:
            if p.fixed is not None:
                values |= {
                    p.name: p.fixed,
                    f"{p.name}_eta": np.log(p.fixed),
                    f"{p.name}_tau": 1e-300,
                }
        return {k: np.full_like(v, values[k]) if k in values else v for k, v in posterior.items()}

    def group_prior(
        self, posterior: Draws, bounds: tuple[float, float] | None
    ) -> tuple[Floats, Floats, Floats]:
        """A normal prior for a refit of the groups: its mean, the common sd and a group's sd."""
        prior = self.prior(1.0)
        if not self.pooled:
            return prior.mean, 0 * prior.sd, prior.sd
        population = self.draw_group(posterior, "", 0, bounds)
        low, middle, high = np.quantile(population, [0.16, 0.5, 0.84], axis=0)
        return middle, prior.sd, (high - low) / 2

    def draw_group(
        self, posterior: Draws, label: Hashable, seed: int, bounds: tuple[float, float] | None
    ) -> Floats:
        """Coordinates (draw, d) for an unseen group, which depend on its label and the seed alone.

        Without a population distribution, each draw borrows one of the fitted groups.
        """
        rng = np.random.default_rng([seed, zlib.crc32(str(label).encode())])
        if not self.pooled:
            theta = self.coordinates(posterior)[1]
            return theta[np.arange(len(theta)), rng.integers(theta.shape[1], size=len(theta))]
        eta, tau = self._population(posterior)
        tau = tau[:, self.spread_index]
        z = rng.normal(size=eta.shape)
        if bounds is not None:
            low, high = ((bound - eta[:, -2]) / tau[:, -2] for bound in bounds)
            z[:, -2] = stats.truncnorm.ppf(rng.uniform(size=len(z)), low, high)
        return np.clip(eta + tau * z, -_LARGEST, _LARGEST)


def _merge_chains(draws: Floats) -> Floats:
    return draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])


def _split(array: Floats, sizes: list[int]) -> list[Floats]:
    return np.split(array, np.cumsum(sizes)[:-1], axis=-1) if sizes else []


def around(age: float, below: float, above: float) -> LogNormal:
    """The lognormal whose 95% interval is (age / below, age * above)."""
    return LogNormal.from_interval(age / below, age * above)
