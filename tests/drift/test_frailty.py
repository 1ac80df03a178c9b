"""Frailties in the fit of drift, against the exact marginal likelihood."""

import numpy as np
import pytest
from scipy import optimize, sparse, stats

from skrel.drift import _fit
from skrel.drift._frailty import Frailties, FrailUnits
from skrel.drift._history import History
from skrel.lifetime._hazard_model import HazardModel
from skrel.lifetime._observation import ObservationProcess
from skrel.lifetime._paths import Episodes, Paths, SurvivalData

NOW, SPAN = 20_000.0, 140.0


def test_the_score_and_information_are_those_of_the_negative_binomial():
    rng = np.random.default_rng(0)
    exposure, design = rng.gamma(2, size=(4, 6)), rng.normal(size=(6, 3))
    count, variance = np.array([1, 3, 1, 2.0]), 0.7
    failures = rng.poisson(exposure)
    n = failures.sum(axis=1)

    def exact(coefs):
        means = exposure * np.exp(design @ coefs)
        total = means.sum(axis=1)
        how_many = stats.nbinom.logpmf(n, 1 / variance, 1 / (1 + variance * total))
        return count @ (how_many + stats.multinomial.logpmf(failures, n, means / total[:, None]))

    def score(coefs):
        return optimize.approx_fprime(coefs, exact, 1e-5)

    units = FrailUnits(sparse.csr_array(exposure), np.zeros(4, dtype=int), count, n, variance)
    coefs = np.array([0.4, -0.3, 0.2])
    multiplier = np.exp(design @ coefs)
    at_point = (count * units.mean(units.at_point)) @ exposure
    mean = at_point * multiplier * units.reweighting(multiplier)
    assert (count @ failures - mean) @ design == pytest.approx(score(coefs), abs=1e-2)
    lost = units.by_group(units.lost_information(multiplier, np.ones(6), design), 1)[0]
    information = design.T @ (mean[:, None] * design) - lost
    assert information == pytest.approx(-optimize.approx_fprime(coefs, score, 1e-5), abs=1e-2)


class Weibull(HazardModel):
    """Its tables hold log sigma and the log of the age at which H is 1."""

    def _curve(self, age):
        log_sigma, log_scale = (table[0] for table in self.tables)
        return (age[..., None] / np.exp(log_scale)) ** np.exp(-log_sigma), log_sigma

    def hazards(self, paths, ages):
        return lambda draws: np.diff(self._curve(ages)[0], axis=1)[..., draws]

    def log_failure(self, paths, lower, upper):
        hazard, log_sigma = self._curve(upper)
        return lambda draws: (np.log(hazard / upper[:, None]) - log_sigma)[:, draws]


@pytest.mark.parametrize("batch", [0, 1500])
def test_few_units_leave_the_level_uncertain_however_often_they_fail(batch, monkeypatch):
    """The mean of 20 frailties of variance 0.5 is off by 0.16, and 2,000 counts by only 0.02.

    A batch of failures logged at once is an outlier, and must not move the level either.
    """
    rng = np.random.default_rng(0)
    n_units, variance = 20, 0.5
    frailty = stats.gamma.ppf((np.arange(n_units) + 0.5) / n_units, 1 / variance, scale=variance)
    failed = np.repeat(np.arange(n_units), rng.poisson(100 * frailty))
    ages = np.append(rng.uniform(0, SPAN, len(failed)), np.full(batch, 100.3))
    failed = np.append(failed, rng.choice(failed, batch))
    unit = np.append(np.arange(n_units), failed)
    zeros, ones = np.zeros(len(unit)), np.ones(len(unit))
    episodes = Episodes(
        np.arange(len(unit) + 1), zeros, np.zeros((len(unit), 0)), NOW - SPAN * ones, ones
    )
    lives = SurvivalData(
        Paths(zeros.astype(int), episodes),
        entry=np.append(np.zeros(n_units), ages),
        lower=np.append(np.full(n_units, SPAN), ages),
        upper=np.append(np.full(n_units, np.inf), ages),
        count=ones,
        repeats=True,
    )
    frailties = Frailties(unit, np.ones(n_units), np.bincount(failed), frailty, variance)
    truth = np.array([0.0, np.log(SPAN / 100)])
    curve = _fit.CurveFit(
        life_of=lambda shared, theta: Weibull(tuple(theta.T)),
        shared=np.zeros((1000, 0)),
        theta=np.tile(truth + np.array([0.0, 0.3]), (1000, 1, 1)),
        mean=truth,
        fleet_sd=np.zeros(2),
        group_sd=np.array([0.01, 3.0]),
        seasonal=False,
    )
    monkeypatch.setattr(_fit, "NULL_PROBABILITY", 1e-300)
    history = History(lives, NOW, frailties=frailties)
    drift, theta, _ = _fit.fit_drift(curve, history, ObservationProcess(), rng)
    assert drift.converged
    error = np.sqrt(variance / n_units)
    # The frailties are at even quantiles, so their mean is 1. Drift's terms add a little spread.
    assert abs(theta[:, 0, 1].mean() - truth[1]) < error / 2
    assert error < theta[:, 0, 1].std() < 1.5 * error
