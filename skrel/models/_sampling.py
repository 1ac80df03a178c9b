"""Fit a model to the units: reduce the likelihood, sample, and check against the exact one."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skrel._typing import Bools, Draws, Floats
from skrel.drift._first_format import FirstDrift
from skrel.drift._linearisation import central_draw
from skrel.drift._record import Drift
from skrel.ends._record import Ends
from skrel.inference._chains import Plan, Run, WarmStart
from skrel.inference._convergence import (
    MAX_DIVERGENT_SHARE,
    MAX_R_HAT,
    MIN_ESS,
    Diagnostics,
    is_converged,
)
from skrel.inference._problem import Problem
from skrel.inference._sampler import sample
from skrel.inference._target import Point, Target
from skrel.lifetime._blocks import padded_groups
from skrel.lifetime._hazard_model import HazardModel
from skrel.lifetime._likelihood import POWER_LAW
from skrel.lifetime._paths import SurvivalData
from skrel.models._model import Model

#: The reduced log-likelihood may be off by this much, summed over the groups.
TOLERANCE = 0.05
_FINEST_LEVEL = 3
_PROBES = 8
_GROSS_ERROR = 5.0
#: With fewer groups, the likelihood is too small a part of the work to be cut further.
_MANY_GROUPS = 30
_UNITS_AT_ONCE = 500_000


class Earlier(NamedTuple):
    """Draws to start from. They are ``close`` if the posterior should have moved only a little."""

    posterior: Draws
    close: bool


@dataclass(frozen=True)
class Fit:
    """The draws, and what is known of their quality.

    ``statistics`` are NUTS's, shaped (chain, draw). Formats 1 and 2 kept none.
    """

    posterior: Draws
    diagnostics: Diagnostics
    divergences: int
    transitions: int
    likelihood_error: float
    seed: int
    drift: Drift | FirstDrift | None = None
    ends: Ends = Ends()  # noqa: RUF009
    statistics: Draws = field(default_factory=dict)

    @property
    def n_draws(self) -> int:
        """The draws of all chains."""
        return int(np.prod(next(iter(self.posterior.values())).shape[:2]))

    @property
    def converged(self) -> bool:
        """Whether R-hat, effective sizes and divergences are in limits, and drift converged."""
        drift = self.drift is None or self.drift.converged
        return drift and is_converged(self.diagnostics, self.divergences, self.transitions)

    def convergence_message(self, names: list[str]) -> str:
        """What is wrong with the draws and what to do. ``names`` go with the diagnostics."""
        r_hat = np.nan_to_num(self.diagnostics.r_hat, nan=np.inf)
        ess = np.nan_to_num(self.diagnostics.ess)
        faults = []
        if r_hat.max() > MAX_R_HAT:
            faults.append(
                f"the chains disagree (R-hat {r_hat.max():.3f} for {names[r_hat.argmax()]}, "
                f"limit {MAX_R_HAT})"
            )
        if ess.min() < MIN_ESS:
            faults.append(
                f"there are {ess.min():.0f} effective draws of {names[ess.argmin()]} "
                f"({MIN_ESS} are needed)"
            )
        if self.divergences >= MAX_DIVERGENT_SHARE * self.transitions:
            faults.append(f"{self.divergences} of {self.transitions} transitions diverged")
        if self.drift is not None and not self.drift.converged:
            faults.append("the sizes of drift did not settle (a longer drift_period may help)")
        return (
            f"The fit has not converged: {'; '.join(faults)}. Do not rely on its forecasts. Leave "
            "num_samples and num_warmup at None, so that sampling runs as long as it needs, or "
            "raise them. If that does not help, the data do not determine the model: give "
            "narrower priors, or choose a simpler model. summary() shows every parameter."
        )


def central_life(model: Model, fit: Fit) -> HazardModel:
    """The model at its most central draw, without drift."""
    shared, theta = central_draw(*model.parameters.coordinates(fit.posterior))
    return model.life(shared[None], theta[None])


def posterior_life(model: Model, fit: Fit) -> HazardModel:
    """The model under all its draws, without drift."""
    return model.life(*model.parameters.coordinates(fit.posterior))


def pilot_plan(plan: Plan) -> Plan:
    """A run just long enough to find the posterior's centre and rough spread."""
    return replace(plan, num_chains=2, num_warmup=150, num_samples=50)


def _rounded(values: Floats) -> Floats:
    """Keep 36 bits, so that the same data in another unit give the sampler the same input."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa * 2.0**36), exponent - 36)


def in_unit(lives: SurvivalData, age_unit: float) -> SurvivalData:
    """The units with their ages divided by ``age_unit``."""
    entry, lower, upper = (
        _rounded(age / age_unit) for age in (lives.entry, lives.lower, lives.upper)
    )
    # Rounding must not turn an interval into an exact failure, nor move a failure to its entry.
    upper = np.where(lives.upper > lives.lower, np.maximum(upper, lower * (1 + 1e-10)), upper)
    entry = np.where(lives.lower > lives.entry, np.minimum(entry, lower * (1 - 1e-10)), entry)
    paths = lives.paths
    episodes = lives.paths.episodes
    if episodes is not None:
        start = _rounded(episodes.start / age_unit)
        pace = _rounded(episodes.pace * age_unit)
        x = np.round(episodes.x, 10)
        paths = paths._replace(episodes=episodes._replace(start=start, x=x, pace=pace))
    return lives._replace(paths=paths, entry=entry, lower=lower, upper=upper)


class _Probes:
    """The exact likelihood at some points, each a pair of shared and groups' coordinates."""

    def __init__(
        self, model: Model, lives: SurvivalData, points: list[tuple[Floats, Floats]]
    ) -> None:
        self._model, self._points = model, points
        parts = np.array_split(
            np.arange(len(lives.count)), 1 + len(lives.count) // _UNITS_AT_ONCE * model.additive
        )
        self._exact = sum(
            self._values(model.arrange(lives.take(part), len(points[0][1])).terms(None))
            for part in parts
        )

    @classmethod
    def of_draws(cls, model: Model, lives: SurvivalData, points: Point) -> "_Probes":
        """At draws from every chain, and at each group's smallest sigma.

        A false mode of a reduced likelihood is a spike between nodes, hence the last.
        """
        shared, theta = (
            a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]) for a in (points.shared, points.theta)
        )
        rows = np.linspace(0, len(theta) - 1, max(_PROBES, 2 * len(points.theta))).astype(int)
        steepest = theta[theta[..., -2].argmin(axis=0), np.arange(theta.shape[1])]
        pairs = zip(shared[rows], theta[rows], strict=True)
        return cls(model, lives, [*pairs, (shared.mean(axis=0), steepest)])

    def sound(self, reduced: tuple[object, ...]) -> Bools:
        """Which points to keep: none, if one that the reduction misjudges may really be good."""
        exact = np.nan_to_num(np.sum(self._exact, axis=1), nan=-np.inf)
        sound = np.abs(self._values(reduced).sum(axis=1) - exact) < _GROSS_ERROR
        return sound & (sound | (exact < exact.max() - 10 * _GROSS_ERROR)).all()

    def _values(self, terms: tuple[object, ...]) -> Floats:
        with np.errstate(all="ignore"):
            return np.array([self._model.likelihood(*point, terms) for point in self._points])

    def error(self, reduced: tuple[object, ...], n_groups: int) -> float:
        """The worst total error at a draw, or a twentieth of a group's at its steepest."""
        with np.errstate(invalid="ignore"):
            gaps = np.abs(np.nan_to_num(self._exact - self._values(reduced), nan=np.inf))[
                :, :n_groups
            ]
        return float(max(gaps[:-1].sum(axis=1).max(), gaps[-1].max() / 20))


def _oldest(lives: SurvivalData, n_groups: int) -> Floats:
    """Each group's oldest log age, or 0 for one without data."""
    oldest = np.zeros(n_groups)
    np.maximum.at(
        oldest, lives.paths.group, np.where(np.isinf(lives.upper), lives.lower, lives.upper)
    )
    return np.log(np.where(oldest > 0, oldest, 1.0))


def _start(model: Model, earlier: Earlier, padded: int) -> WarmStart:
    """The draws in the sampler's coordinates. Padding and fixed parameters follow their priors."""
    parameters = model.parameters
    structure = model.structure
    rng = np.random.default_rng(0)
    shared, eta, log_tau, theta = parameters.points(earlier.posterior, model.age_unit)
    prior = parameters.prior(model.age_unit)
    size, n_groups, width = theta.shape
    free = np.array([p.fixed is None for p in parameters.grouped for _ in p.priors])
    for k in np.flatnonzero(~free) if structure.pooled else ():
        eta[:, k] = rng.normal(prior.mean[k], prior.sd[k], size)
        j = structure.spread_index[k]
        log_tau[:, j] = np.log(prior.spread_scale[j] * abs(rng.standard_t(4, size)))
    mean, precision = structure.normal_approximation(
        *structure.population(prior, eta[:, None], log_tau[:, None])
    )
    whole = mean + rng.normal(size=(size, padded, width)) / np.sqrt(precision)
    whole[:, :n_groups, free] = structure.unconstrain(theta)[..., free]
    return WarmStart(Point(shared, eta, log_tau, whole), earlier.close)


def fit_model(
    model: Model,
    lives: SurvivalData,
    n_groups: int,
    plan: Plan,
    seed: int,
    *,
    reduce: bool,
    earlier: Earlier | None = None,
) -> Fit:
    """Sample the posterior, refining the reduced likelihood until its error does not matter."""
    age_unit = model.age_unit
    lives = in_unit(lives, age_unit)
    padded = padded_groups(n_groups)
    data = model.arrange(lives, padded)
    pivot = _oldest(lives, padded)
    structure = model.structure
    prior = model.parameters.prior(age_unit)
    guesses = np.repeat(model.guesses[:, None], padded, axis=1)
    guesses[..., -1] += pivot
    report = partial(model.parameters.posterior, n_groups=n_groups, age_unit=age_unit)
    if earlier is not None:
        plan = replace(plan, start=_start(model, earlier, padded))

    def run_with(terms: tuple[object, ...], exact: bool = False) -> Run:
        def sound(ends: Point) -> Bools:
            points = zip(ends.shared, structure.constrain(ends.theta), strict=True)
            return _Probes(model, lives, list(points)).sound(terms)

        problem = Problem(structure, Target(prior, terms, pivot))
        rng = np.random.default_rng(seed)
        checked_plan = plan if exact else replace(plan, sound=sound)
        return sample(problem, prior.shared_mean, guesses, report, checked_plan, rng)

    def result(run: Run, error: float) -> Fit:
        posterior = model.parameters.pinned(report(run.points))
        return Fit(
            posterior=posterior,
            diagnostics=run.diagnostics,
            divergences=run.divergences,
            transitions=run.transitions,
            likelihood_error=error,
            seed=seed,
            statistics=run.statistics,
        )

    probes = None
    # The error grows with the number of failures, and falls about a thousandfold a level.
    first = int(lives.count[np.isfinite(lives.upper)].sum() > 100_000)
    levels = [POWER_LAW] * (model.power_law and n_groups >= _MANY_GROUPS)
    levels += range(first, _FINEST_LEVEL + 1) if data.reducible else ()
    for level in levels if reduce else ():
        terms = data.terms(level)
        if probes is not None and probes.error(terms, n_groups) > TOLERANCE:
            continue
        run = run_with(terms)
        probes = _Probes.of_draws(model, lives, run.points)
        if (error := probes.error(terms, n_groups)) <= TOLERANCE:
            return result(run, error)
        del run
    return result(run_with(data.terms(None), exact=True), 0.0)
