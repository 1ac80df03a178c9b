"""One data set of a coverage study: every method's bounds, and their coverage."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import cast

import numpy as np
import pandas as pd
from scipy import stats

from skrel._typing import Floats
from skrel.estimators._estimator import fit_quietly
from skrel.estimators._weibull import HierWeibull
from skrel.fitted._training import Training
from skrel.forecast._distribution import CountDistribution
from skrel.forecast._poisson_binomial import Mixture, add_counts
from skrel.inference._chains import Plan
from skrel.lifetime._blocks import lengthen, padded_groups
from skrel.lifetime._likelihood import CurveData, Terms
from skrel.lifetime._paths import Paths, SurvivalData
from skrel.models._weibull import WeibullModel
from skrel.priors import LogNormal
from skrel.repair._record import Repair
from skrel.simulation._design import Design
from skrel.simulation._rivals import plug_in_probabilities, unpooled_probabilities

METHODS = ("hierarchical", "unpooled", "plug-in")
BOUNDS = (("lower", 0.90), ("lower", 0.95), ("upper", 0.90), ("upper", 0.95))
#: A study has many small fits, so each starts short, and runs on only if it has not converged.
_SHORT_RUN = {"num_chains": 2, "num_warmup": 200}
_KEPT = 700
_LEVELS = [level if side == "upper" else 1 - level for side, level in BOUNDS]


@dataclass(frozen=True)
class _PaddedData:
    data: CurveData
    n_blocks: tuple[int, int]

    @property
    def reducible(self) -> bool:
        return self.data.reducible

    def terms(self, level: int | None) -> Terms:
        terms: Terms = self.data.terms(level)
        n_nodes, n_spans = self.n_blocks
        return terms._replace(
            nodes=terms.nodes and lengthen(terms.nodes, n_nodes),
            spans=terms.spans and lengthen(terms.spans, n_spans),
        )


@dataclass(frozen=True)
class _PaddedModel(WeibullModel):
    n_blocks: tuple[int, int]

    def arrange(self, lives: SurvivalData, n_groups: int) -> _PaddedData:
        return _PaddedData(CurveData(lives, n_groups), self.n_blocks)


@dataclass(kw_only=True, eq=False, repr=False)
class _PaddedWeibull(HierWeibull):
    """Pads its data to the size of a design's largest, so that the design compiles once."""

    n_blocks: tuple[int, int] = (0, 0)

    def _read(self, frame: pd.DataFrame, repair: Repair | None = None) -> Training:
        training = super()._read(frame)
        return replace(training, model=_PaddedModel(**vars(training.model), n_blocks=self.n_blocks))

    def _plan(self, training: Training) -> Plan:
        return replace(super()._plan(training), kept=_KEPT)


def most_blocks(design: Design, seeds: list[list[int]]) -> tuple[int, int]:
    """The most blocks of nodes and of spans that any of the data sets needs."""
    most = np.zeros(2, dtype=int)
    for seed in seeds:
        group, age, event, count = design._simulate(seed)[0].to_numpy().T
        lives = SurvivalData(
            Paths(group.astype(int)), 0 * age, age, np.where(event, age, np.inf), count
        )
        terms = CurveData(lives, padded_groups(design.n_groups)).terms(0)
        sizes = [0 if b is None else len(b.group) for b in (terms.nodes, terms.spans)]
        most = np.maximum(most, sizes)
    return int(most[0]), int(most[1])


def _binomial_mixtures(probabilities: Floats, survivors: float) -> list[Floats]:
    """The probabilities of 0, 1, 2, ... failures in each window."""
    mixture = Mixture(len(probabilities))
    with np.errstate(all="ignore"):
        add_counts(mixture, probabilities[None], np.array([survivors], dtype=float))
    return [np.append(np.zeros(k), m) for k, m in zip(mixture.offset, mixture.mass, strict=True)]


def _independent_bounds(
    probabilities: list[Floats | None], survivors: Floats, n_windows: int
) -> Floats:
    """Bounds shaped (group and then fleet, window, bound), with NaN where there is no estimate."""
    masses = [
        None if p is None else _binomial_mixtures(p, n)
        for p, n in zip(probabilities, survivors, strict=True)
    ]
    known = [mass for mass in masses if mass is not None]
    fleet = [reduce(np.convolve, window) for window in zip(*known, strict=True)]
    bounds = np.full((len(masses) + 1, n_windows, len(BOUNDS)), np.nan)
    for target, windows in enumerate([*masses, fleet if len(known) == len(masses) else None]):
        if windows is not None:
            bounds[target] = [
                CountDistribution(0, mass, 0.0, np.inf).ppf(_LEVELS) for mass in windows
            ]
    return bounds


def _coverage(bounds: Floats, survivors: Floats, truth: Floats) -> Floats:
    """The probability that each bound holds, under the true distribution of the count."""
    result = np.empty_like(bounds)
    is_lower = np.array([side == "lower" for side, _ in BOUNDS])
    for window, probabilities in enumerate(truth.T):
        masses = [
            stats.binom.pmf(np.arange(n + 1), n, p)
            for n, p in zip(survivors, probabilities, strict=True)
        ]
        masses = [mass[: np.flatnonzero(mass > 1e-18)[-1] + 1] for mass in masses]
        for target, mass in enumerate([*masses, reduce(np.convolve, masses)]):
            count = CountDistribution(0, mass, 0.0, np.inf)
            k = bounds[:, target, window]
            result[:, target, window] = np.where(is_lower, count.sf(k - 1), count.cdf(k))
    return result


def run_replicate(
    design: Design, seed: list[int], options: dict[str, object], n_blocks: tuple[int, int]
) -> dict[str, object]:
    """Bounds and coverage shaped (method, group and then fleet, window, bound), as plain lists."""
    data, truth = design._simulate(seed)
    fit_seed = np.random.default_rng([*seed, 1])
    model = _PaddedWeibull(n_blocks=n_blocks, random_state=fit_seed, n_jobs=1, progress=False)
    fit_quietly(model.set_params(**_SHORT_RUN | options), data)
    horizons = design.ages[1:] - design.ages[0]
    ends = np.log(design.ages[1:] / design.ages[0])
    counts = [
        *model.predict_distribution(horizons, by="group"),
        *model.predict_distribution(horizons),
    ]
    hierarchical = np.reshape(
        [count.ppf(_LEVELS) for count in counts], (-1, len(ends), len(BOUNDS))
    )

    failed = data[data["event"] == 1]
    ages = [np.log(_ages_of(failed, group) / design.ages[0]) for group in range(design.n_groups)]
    survivors = design.n_units - np.array([len(x) for x in ages], dtype=float)
    quantile, sigma = (cast(LogNormal, model.priors_[name]) for name in ("quantile", "sigma"))
    quantile = LogNormal(quantile.mu - np.log(design.ages[0]), quantile.sigma)
    groups = list(zip(ages, survivors, strict=True))
    rivals: list[list[Floats | None]] = [
        [unpooled_probabilities(x, n, ends, model.quantile, quantile, sigma) for x, n in groups],
        [plug_in_probabilities(*group, ends) for group in groups],
    ]
    bounds = np.array(
        [hierarchical, *(_independent_bounds(r, survivors, len(ends)) for r in rivals)]
    )
    return {
        "bounds": bounds.tolist(),
        "coverage": _coverage(bounds, survivors, truth).tolist(),
        "failures": [len(x) for x in ages],
        "converged": model.converged_,
    }


def _ages_of(failed: pd.DataFrame, group: int) -> Floats:
    in_group = failed["group"].to_numpy() == group
    return np.repeat(failed["duration"].to_numpy()[in_group], failed["count"].to_numpy()[in_group])
