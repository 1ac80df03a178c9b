"""Fit a model to the units: reduce the likelihood, sample, and check against the exact one."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from skrel._typing import Draws, Floats
from skrel.drift._first_format import FirstDrift
from skrel.drift._fit import central
from skrel.drift._record import Drift
from skrel.inference._convergence import (
    MAX_DIVERGENT_SHARE,
    MAX_R_HAT,
    MIN_ESS,
    Mixing,
    is_converged,
)
from skrel.inference._problem import Problem
from skrel.inference._sampler import Plan, Run, sample
from skrel.inference._target import Point, Target
from skrel.lifetime._blocks import padded_groups
from skrel.lifetime._life import Life
from skrel.lifetime._likelihood import POWER_LAW
from skrel.lifetime._paths import Lives
from skrel.models._model import Model

#: The reduced log-likelihood may be off by this much, summed over the groups.
TOLERANCE = 0.05
_FINEST_LEVEL = 3
_PROBES = 8
#: With fewer groups, the likelihood is too small a part of the work to be cut further.
_MANY_GROUPS = 30
_UNITS_AT_ONCE = 500_000


@dataclass(frozen=True)
class Fit:
    """The draws, and what is known of their quality."""

    posterior: Draws
    mixing: Mixing
    divergences: int
    transitions: int
    likelihood_error: float
    seed: int
    drift: Drift | FirstDrift | None = None

    @property
    def n_draws(self) -> int:
        """The draws of all chains."""
        return int(np.prod(next(iter(self.posterior.values())).shape[:2]))

    @property
    def converged(self) -> bool:
        """Whether R-hat, effective sizes and divergences are within limits, and drift settled."""
        settled = self.drift is None or self.drift.settled
        return settled and is_converged(self.mixing, self.divergences, self.transitions)

    def complaint(self, names: list[str]) -> str:
        """What is wrong with the draws and what to do. ``names`` go with the figures of mixing."""
        r_hat = np.nan_to_num(self.mixing.r_hat, nan=np.inf)
        ess = np.nan_to_num(np.minimum(self.mixing.ess_bulk, self.mixing.ess_tail))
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
        if self.drift is not None and not self.drift.settled:
            faults.append("the sizes of drift did not settle (a longer drift_period may help)")
        return (
            f"The fit has not converged: {'; '.join(faults)}. Do not rely on its forecasts. Leave "
            "num_samples and num_warmup at None, so that sampling runs as long as it needs, or "
            "raise them. If that does not help, the data do not determine the model: give "
            "narrower priors, or choose a simpler model. summary() shows every parameter."
        )


def central_life(model: Model, fit: Fit) -> Life:
    """The model at its most central draw, without drift."""
    shared, anchor = central(*model.parameters.coordinates(fit.posterior))
    return model.life(shared[None], anchor[None])


def _rounded(values: Floats) -> Floats:
    """Keep 36 bits, so that the same data in another unit give the sampler the same input."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa * 2.0**36), exponent - 36)


def in_unit(lives: Lives, age_unit: float) -> Lives:
    """The units with their ages divided by ``age_unit``."""
    entry, lower, upper = (_rounded(age / age_unit) for age in lives[1:4])
    # Rounding must not turn an interval into an exact failure, nor move a failure to its entry.
    upper = np.where(lives.upper > lives.lower, np.maximum(upper, lower * (1 + 1e-10)), upper)
    entry = np.where(lives.lower > lives.entry, np.minimum(entry, lower * (1 - 1e-10)), entry)
    paths, episodes = lives.paths, lives.paths.episodes
    if episodes is not None:
        start, pace = _rounded(episodes.start / age_unit), _rounded(episodes.pace * age_unit)
        x = np.round(episodes.x, 10)
        paths = paths._replace(episodes=episodes._replace(start=start, x=x, pace=pace))
    return lives._replace(paths=paths, entry=entry, lower=lower, upper=upper)


class _Probes:
    """The exact likelihood at draws from every chain, and at each group's smallest sigma.

    A false mode of a reduced likelihood is a spike between nodes, hence the last.
    """

    def __init__(self, model: Model, lives: Lives, points: Point) -> None:
        shared, theta = (
            a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]) for a in (points.shared, points.theta)
        )
        rows = np.linspace(0, len(theta) - 1, max(_PROBES, 2 * len(points.theta))).astype(int)
        steepest = theta[theta[..., -2].argmin(axis=0), np.arange(theta.shape[1])]
        self._model = model
        self._points = [
            *zip(shared[rows], theta[rows], strict=True),
            (shared.mean(axis=0), steepest),
        ]
        parts = np.array_split(
            np.arange(len(lives.count)), 1 + len(lives.count) // _UNITS_AT_ONCE * model.additive
        )
        self._exact = sum(
            self._values(model.arrange(lives.take(part), len(steepest)).terms(None))
            for part in parts
        )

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


def _oldest(lives: Lives, n_groups: int) -> Floats:
    """Each group's oldest log age, or 0 for one without data."""
    oldest = np.zeros(n_groups)
    np.maximum.at(
        oldest, lives.paths.group, np.where(np.isinf(lives.upper), lives.lower, lives.upper)
    )
    return np.log(np.where(oldest > 0, oldest, 1.0))


def fit_model(
    model: Model,
    lives: Lives,
    n_groups: int,
    plan: Plan,
    seed: int,
    *,
    reduce: bool,
) -> Fit:
    """Sample the posterior, refining the reduced likelihood until its error does not matter."""
    age_unit = model.age_unit
    lives, padded = in_unit(lives, age_unit), padded_groups(n_groups)
    data, pivot = model.arrange(lives, padded), _oldest(lives, padded)
    structure, prior = model.structure, model.parameters.prior(age_unit)
    guesses = np.repeat(model.guesses[:, None], padded, axis=1)
    guesses[..., -1] += pivot
    report = partial(model.parameters.posterior, n_groups=n_groups, age_unit=age_unit)

    def run_with(terms: tuple[object, ...]) -> Run:
        problem = Problem(structure, Target(prior, terms, pivot))
        return sample(
            problem, prior.shared_mean, guesses, report, plan, np.random.default_rng(seed)
        )

    def result(run: Run, error: float) -> Fit:
        posterior = model.parameters.pinned(report(run.points))
        return Fit(posterior, run.mixing, run.divergences, run.transitions, error, seed)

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
        probes = _Probes(model, lives, run.points)
        if (error := probes.error(terms, n_groups)) <= TOLERANCE:
            return result(run, error)
        del run
    return result(run_with(data.terms(None)), 0.0)
