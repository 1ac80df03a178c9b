"""Missed failures as weights, against SciPy's integrals and against the exact likelihood."""

import numpy as np
import pandas as pd
import pytest
from helpers import mean_error, slow
from scipy import integrate, stats

from skrel import CumulativeDamage, HierWeibull, PropHazards
from skrel.lifetime._baselines import SingleMode
from skrel.lifetime._families import Weibull
from skrel.lifetime._hazard_model import BaselineHazard
from skrel.lifetime._observation import ObservationProcess
from skrel.lifetime._paths import Clocks, Paths, SurvivalData
from skrel.lifetime._recorded import recorded_lives

RETIREMENT, DELAY = stats.weibull_min(2, scale=9), stats.gamma(2, scale=0.5)
LOG_SCALE, LOG_SHAPE = np.log(10.0), np.log(1.7)
# Survivors, one of which entered late and left a while ago; an interval; and an exact failure.
LIVES = SurvivalData(
    Paths(np.zeros(4, dtype=int)),
    entry=np.array([0.0, 2.0, 0.0, 0.0]),
    lower=np.array([12.0, 7.0, 3.0, 5.0]),
    upper=np.array([np.inf, np.inf, 8.0, 5.0]),
    count=np.array([3.0, 1.0, 2.0, 1.0]),
    clocks=Clocks(
        lag=np.array([0.0, 0.7, 0.2, 1.0]), use_rate=np.ones(4), reporter=np.zeros(4, int)
    ),
)


def weibull(point):
    return stats.weibull_min(np.exp(point[1]), scale=np.exp(point[0]))


def recorded(life, start, end, lag):
    """The probability of a failure on record, for a unit known to be working at ``start``."""

    def density(age):
        kept = RETIREMENT.sf(age) / RETIREMENT.sf(start)
        return life.pdf(age) / life.sf(start) * kept * DELAY.cdf(end - age + lag)

    return integrate.quad(density, start, end)[0]


def exact_log_likelihood(point):
    life = weibull(point)
    survivors = 3 * np.log1p(-recorded(life, 0, 12, 0)) + np.log1p(-recorded(life, 2, 7, 0.7))
    return survivors + 2 * np.log(life.sf(3) * recorded(life, 3, 8, 0.2)) + life.logpdf(5)


def plain_log_likelihood(point, lives):
    life = weibull(point)
    outcome = np.log(life.sf(lives.lower) - life.sf(lives.upper) + (lives.lower == lives.upper))
    outcome = np.where(lives.lower == lives.upper, life.logpdf(lives.lower), outcome)
    return lives.count @ (outcome - life.logsf(lives.entry))


def gradient(function):
    point = np.array([LOG_SCALE, LOG_SHAPE])
    return [(function(point + step) - function(point - step)) / 2e-4 for step in 1e-4 * np.eye(2)]


@pytest.mark.parametrize("smooth", [False, True])
def test_weights_at_the_pilot_give_the_exact_gradient(smooth):
    tables = tuple(np.full((1, 1), p) for p in (LOG_SCALE, np.exp(LOG_SHAPE), -LOG_SHAPE))
    pilot = BaselineHazard(tables, SingleMode(Weibull(), 0.05))
    observation = ObservationProcess(RETIREMENT, DELAY)
    weighted = recorded_lives(LIVES, observation, pilot, smooth=smooth)[0]
    thinned = recorded_lives(LIVES, observation, smooth=smooth)[0]
    exact = gradient(exact_log_likelihood)
    assert gradient(lambda p: plain_log_likelihood(p, weighted)) == pytest.approx(exact, abs=0.02)
    assert gradient(lambda p: plain_log_likelihood(p, thinned)) != pytest.approx(exact, abs=0.2)


@slow
@pytest.mark.parametrize("kind", [PropHazards, CumulativeDamage])
def test_a_covariate_model_without_effects_has_the_exact_posterior(kind):
    rng = np.random.default_rng(0)
    age = rng.integers(1, 15, 3000).astype(float)
    life = weibull([LOG_SCALE + 0.5, LOG_SHAPE]).rvs(len(age), random_state=rng)
    seen = life < np.minimum(RETIREMENT.rvs(len(age), random_state=rng), age)
    table = pd.DataFrame({"duration": np.where(seen, life, age), "event": seen})
    exact, weighted = (
        estimator(hidden_retirement=RETIREMENT, random_state=0).fit(table).posterior_
        for estimator in (HierWeibull, kind)
    )
    for name in "quantile", "sigma":
        deviation = exact[name].std()
        # EM stops within a twentieth of a deviation or so.
        allowed = 4 * np.hypot(mean_error(exact[name]), mean_error(weighted[name])) + deviation / 10
        assert weighted[name].mean() == pytest.approx(exact[name].mean(), abs=allowed)
        assert weighted[name].std() == pytest.approx(deviation, rel=0.12)
