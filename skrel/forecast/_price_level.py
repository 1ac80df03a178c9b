"""How the mean cost of a claim goes with its date and with the age at failure.

    log level = trend * years from now + b1 * (standardised age) + b2 * (its square) - centre

Each effect may be absent. The submodels are averaged by their evidence, so that flat costs add
little to an interval, and an effect that the claims show is hardly shrunk.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri, softmax
from scipy.stats import qmc

from skrel._typing import Floats, Ints
from skrel.forecast._cost_slopes import Evidence, slope_evidence
from skrel.forecast._past_claims import YEAR, CostSource, PastClaims, Renewing, ages_and_years
from skrel.forecast._reader import Rows

#: The slopes, and their normal priors where present: the trend is 3% a year, give or take 10%, and
#: a standard deviation of age moves the cost by some 20%, with less of a bend.
_TREND, _AGE, _BEND = range(3)
_PRIOR_MEAN = np.array([0.03, 0.0, 0.0])
_PRIOR_SD = np.array([0.1, 0.2, 0.08])
#: The submodels' slopes and prior odds: 1 to 2 for a trend, and apart from it 3 to 7 for age. Even
#: odds of a trend would widen the interval of flat costs about half as much again.
_SUBMODELS = {
    (): 14,
    (_AGE,): 3,
    (_AGE, _BEND): 3,
    (_TREND,): 7,
    (_TREND, _AGE): 1.5,
    (_TREND, _AGE, _BEND): 1.5,
}
#: What has this posterior probability is plainly shown. Flat costs reach it under once in 100.
PLAIN = 0.9
_SETS = 256
#: However few the claims, the odds of a trend rise by no more than 1 over this.
_BLINDEST = 0.1
#: Prices move in steps and spurts, so the rise to come differs from the past one by this share.
_FUTURE_SPREAD = 0.5
#: The curve of age is held level outside these quantiles, lest a few odd ages bend it.
_AGES_SEEN = (0.005, 0.995)
#: Past so many years all sets follow the mean trend, or the steepest would make up the mean cost.
_FAR = 10.0
#: The log of the level is cut off here, so that it is finite at any horizon.
_LARGEST_LOG = 100.0
#: The terms of a level: the years before now, up to ``_FAR`` and after it, and the two of age.
_PAST, _NEAR, _DISTANT, _LINEAR, _SQUARE = range(5)


class AgeScale(NamedTuple):
    """Turns ages into two features, uncorrelated and of variance 1 among the past claims."""

    youngest: float = 0.0
    oldest: float = 0.0
    mean: float = 0.0
    sd: float = 1.0
    skewness: float = 0.0
    square_sd: float = 1.0

    @classmethod
    def of(cls, ages: Floats) -> "AgeScale":
        """That of some claims. Their features are 0 if all are of one age."""
        youngest, oldest = np.quantile(ages, _AGES_SEEN, method="nearest")
        if oldest - youngest <= 1e-9 * oldest:
            return cls()
        ages = np.clip(ages, youngest, oldest)
        standard = (ages - ages.mean()) / ages.std()
        skewness = np.mean(standard**3)
        # Two distinct ages leave the square no variance, and it must stay small between them.
        square_sd = max(np.std(standard**2 - skewness * standard), 0.5)
        return cls(youngest, oldest, ages.mean(), ages.std(), skewness, square_sd)

    def features(self, ages: Floats) -> list[Floats]:
        """The linear one and the quadratic one."""
        standard = (np.clip(ages, self.youngest, self.oldest) - self.mean) / self.sd
        square = standard**2 - self.skewness * standard - (self.oldest > self.youngest)
        return [standard, square / self.square_sd]


class Chances(NamedTuple):
    """The posterior probabilities of a trend, of an effect of age, and of either."""

    trend: float = 0.0
    age: float = 0.0
    either: float = 0.0


def _averaged(evidence: Evidence, possible: set[int]) -> tuple[Floats, Chances]:
    """Sets of slopes from the posterior over the submodels whose slopes are all ``possible``.

    Prices are never exactly flat. That submodel stands for a trend too small to matter, so it
    loses weight where the claims could not tell none from the usual 3%.
    """
    models = [list(slopes) for slopes in _SUBMODELS if possible.issuperset(slopes)]
    log_weights, posteriors = [], []
    for slopes in models:
        mean, sd = _PRIOR_MEAN[slopes], _PRIOR_SD[slopes]
        covariance = np.linalg.inv(evidence.precision[slopes][:, slopes] + np.diag(sd**-2))
        shift = evidence.shift[slopes] + mean / sd**2
        root = np.linalg.cholesky(covariance)
        # The normal likelihood, integrated over the normal prior.
        fit = (shift @ covariance @ shift - np.sum((mean / sd) ** 2)) / 2
        log_weights.append(
            np.log(_SUBMODELS[tuple(slopes)]) + fit + np.log(np.diag(root) / sd).sum()
        )
        posteriors.append((covariance @ shift, root))
    weights = softmax(log_weights)
    resolution = _PRIOR_MEAN[_TREND] ** 2 * evidence.precision[_TREND, _TREND]
    odds = 1 + np.array([_TREND in each for each in models]) / max(resolution, _BLINDEST)
    mixture = weights * odds / (weights @ odds)
    # Evenly spread points keep Monte Carlo error out of the mean cost.
    points = qmc.Sobol(1 + len(_PRIOR_SD), scramble=False).random(_SETS) + 0.5 / _SETS
    chosen = np.searchsorted(mixture.cumsum(), points[:, 0])
    sets = np.zeros((_SETS, len(_PRIOR_SD)))
    for k in np.unique(chosen):
        rows, (mean, root) = np.flatnonzero(chosen == k), posteriors[k]
        normal = ndtri(points[rows, 1 : 1 + len(mean)])
        sets[rows[:, None], models[k]] = mean + (normal - normal.mean(axis=0)) @ root.T
    trend, age = (float(weights @ [slope in each for each in models]) for slope in (_TREND, _AGE))
    return sets, Chances(trend, age, 1 - weights[0])


@dataclass(frozen=True)
class PriceLevel:
    """A claim's mean cost over that of the past claims, under each of some sets of ``coefs``.

    Those are shaped (set, term). ``centre`` has the terms' means in the money spent so far, so an
    error in a slope is uncorrelated with that in the mean cost. ``year`` is in units of time.
    """

    coefs: Floats
    centre: Floats
    year: float
    ages: AgeScale = AgeScale()  # noqa: RUF009
    renewing: Renewing = ()
    chances: Chances = Chances()  # noqa: RUF009

    @classmethod
    def flat(cls, unit_days: float | None) -> Self:
        """1 at every date and age."""
        return cls(np.zeros((1, _SQUARE + 1)), np.zeros(_SQUARE + 1), YEAR / (unit_days or YEAR))

    @classmethod
    def learn(cls, claims: PastClaims, source: CostSource) -> Self | None:
        """From the claims that cost something. None if the costs are taken to be flat."""
        paid = claims.cost > 0
        if source.cost_model == "flat" or not paid.any():
            return None
        cost, count, age = claims.cost[paid], claims.weight[paid], claims.age[paid]
        ages, years = AgeScale.of(age), _filled(claims.years)[paid]
        possible = {_TREND} if np.isfinite(claims.years[paid]).any() else set()
        possible |= {_AGE, _BEND} if ages.oldest > ages.youngest else set()
        features = np.column_stack([years - years.mean(), *ages.features(age)])
        evidence = slope_evidence(cost, count, claims.strata[paid], features, years, _PRIOR_SD)
        sets, chances = _averaged(evidence, possible)
        if not sets.any() or (source.cost_model == "auto" and chances.either < PLAIN):
            return None
        trend = sets[:, _TREND]
        surprise = np.random.default_rng(0).permutation(ndtri((np.arange(_SETS) + 0.5) / _SETS))
        coming = trend * (1 + _FUTURE_SPREAD * surprise)
        coming += trend.mean() - coming.mean()
        distant = np.full(_SETS, trend.mean())
        level = replace(
            cls.flat(source.rows.clock.unit_days),
            coefs=np.column_stack([trend, coming, distant, sets[:, _AGE], sets[:, _BEND]]),
            ages=ages,
            renewing=source.renewing,
            chances=chances,
        )
        terms = level.terms(age, years * level.year)
        return replace(level, centre=np.average(terms, axis=0, weights=count * cost))

    def with_inflation(self, rate: float) -> Self:
        """The same up to now, and rising by ``rate`` a year from then."""
        coefs = self.coefs.copy()
        coefs[:, [_NEAR, _DISTANT]] = np.log1p(rate)
        return replace(self, coefs=coefs)

    @property
    def trends(self) -> Floats:
        """Each set's yearly rise so far."""
        return np.expm1(self.coefs[:, _PAST])

    @property
    def pace(self) -> float:
        """About how fast the log of the level moves from now on, in a unit of time."""
        return float(np.abs(self.coefs[:, _NEAR]).mean() / self.year)

    def sets(self, size: int, seed: int) -> Ints:
        """The set of each of so many futures, which take them equally often."""
        rng = np.random.default_rng([seed, 18])
        return rng.permutation(np.resize(rng.permutation(len(self.coefs)), size))

    def terms(self, age: Floats, time: Floats) -> Floats:
        """What the coefficients multiply, along a last axis. ``time`` is from now."""
        years = time / self.year
        spans = np.minimum(years, 0.0), np.clip(years, 0.0, _FAR), np.maximum(years - _FAR, 0.0)
        columns = np.broadcast_arrays(*spans, *self.ages.features(age))
        return np.asarray(np.stack(columns, axis=-1) - self.centre)

    def at(self, age: Floats, time: Floats, sets: Ints | None = None) -> Floats:
        """The level of each claim under its set, or by default under the mean coefficients."""
        coefs = self.coefs.mean(axis=0) if sets is None else self.coefs[sets]
        return _exp(np.einsum("...t,...t->...", self.terms(age, time), coefs))

    def mean_at(self, age: Floats, time: Floats) -> Floats:
        """The level, averaged over the sets."""
        return np.asarray(_exp(self.terms(age, time) @ self.coefs.T).mean(axis=-1))

    def of_past(self, age: Floats, years: Floats) -> Floats:
        """The level of claims on record, some of which may have no date."""
        return self.at(age, _filled(years) * self.year)

    def of_failures(self, rows: Rows) -> Floats:
        """The level of each validated row that ends in a failure."""
        ages, years = ages_and_years(rows, self.renewing)
        return self.of_past(ages[rows.table.failed], years[rows.table.failed])


def _exp(logs: Floats) -> Floats:
    return np.exp(np.minimum(logs, _LARGEST_LOG))


def _filled(years: Floats) -> Floats:
    """A claim without a date is put at the others' mean, or now."""
    dated = np.isfinite(years)
    return np.where(dated, years, years[dated].mean() if dated.any() else 0.0)
