"""Models with chosen parameters, and reference calculations that share no code with skrel."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skrel.fitted._record import Fitted, fitted
from skrel.fitted._summary import axes_of
from skrel.inference._convergence import Diagnostics
from skrel.models._sampling import Fit
from skrel.priors import HalfNormal

STANDARD = {
    "weibull": stats.gumbel_l,
    "lognormal": stats.norm,
    "frechet": stats.gumbel_r,
    "loglogistic": stats.logistic,
}


#: HierGLFP's priors for a fleet with one mode, in days. Left free, the modes trade places slowly.
FEW_DEFECTS = {
    "defective_prior": (0.0005, 0.005),
    "defective_spread_prior": HalfNormal(0.2),
    "early_quantile_prior": (2, 20),
    "early_sigma_prior": (0.7, 1.4),
    "wearout_quantile_spread_prior": HalfNormal(0.5),
    "wearout_sigma_spread_prior": HalfNormal(0.2),
}
#: For tests that spend their time compiling one more model or starting processes.
slow = pytest.mark.skipif(
    not os.environ.get("SKREL_SLOW"), reason="set SKREL_SLOW=1 for slow tests"
)


def real_path(name):
    folder = os.environ.get("SKREL_DATA")
    if not folder:
        pytest.skip("set SKREL_DATA to a folder that `python -m skrel.datasets` has filled")
    if not Path(folder).is_dir():
        # A slip in the variable must not pass for a run on the real data.
        pytest.fail(f"SKREL_DATA names {folder}, which is not a folder")
    if not Path(folder, name).exists():
        pytest.skip(f"{name} is not in SKREL_DATA; docs/datasets.md says where it comes from")
    return Path(folder, name)


def real_data(name):
    return pd.read_csv(real_path(name))


def known(estimator, table, draws=1, *, delay_known=False, **values):
    """The estimator as if fitted to the table, with a chosen posterior and no sampling.

    With ``delay_known``, an estimated delay is ``reporting_delay_`` for every group, day and draw.
    """
    setup = estimator._read(table)
    if delay_known:
        observation = replace(setup.reader.observation, fitted=None)
        setup = replace(setup, reader=replace(setup.reader, observation=observation))
    parameters, posterior = setup.model.parameters, {}
    for name, value in values.items():
        shape = [len(labels) for labels in axes_of(parameters, name, setup.groups).values()]
        posterior[name] = np.broadcast_to(np.asarray(value, dtype=float), (1, draws, *shape)).copy()
    size = sum(array[0, 0].size for array in posterior.values())
    diagnostics = Diagnostics(np.ones(size), np.full(size, 1e3), np.full(size, 1e3))
    arguments, fit = estimator.get_params(), Fit(posterior, diagnostics, 0, 1, 0.0, 0)
    estimator._adopt(
        Fitted(type(estimator).__name__, arguments, tuple(table.columns), setup, (), fit)
    )
    return estimator


def fitted_log_likelihood(model, level=None, draw=0):
    """The log-likelihood that the sampler sees, in the table's own unit of age."""
    setup = fitted(model).training
    shared, theta = (a[draw] for a in setup.model.parameters.coordinates(model.posterior_))
    offset, lives = np.log(setup.model.age_unit), setup.lives_to_fit()
    shared = shared - offset * np.array([p.is_age for p in setup.model.parameters.shared])
    ages = [p.is_age for p in setup.model.parameters.grouped for _ in p.priors]
    with np.errstate(all="ignore"):
        terms = setup.arranged().terms(level)
        total = setup.model.likelihood(shared, theta - offset * np.array(ages), terms).sum()
    return total - offset * lives.count[lives.lower == lives.upper].sum()


class Lifetime:
    """A log-location-scale distribution by its p quantile, through SciPy."""

    def __init__(self, family, quantile, sigma, p=0.05):
        self.log = STANDARD[family](np.log(quantile) - sigma * STANDARD[family].ppf(p), sigma)

    def sf(self, t):
        with np.errstate(divide="ignore", over="ignore"):
            return self.log.sf(np.log(t))

    def pdf(self, t):
        return self.log.pdf(np.log(t)) / t


class Mixed:
    """The generalized limited failure population, straight from its definition."""

    def __init__(self, defective, early, wearout):
        self.pi, self.early, self.wearout = defective, early, wearout

    def sf(self, t):
        return (1 - self.pi * (1 - self.early.sf(t))) * self.wearout.sf(t)

    def pdf(self, t):
        sound = 1 - self.pi * (1 - self.early.sf(t))
        return self.pi * self.early.pdf(t) * self.wearout.sf(t) + sound * self.wearout.pdf(t)


def naive_log_likelihood(life, table):
    """Row by row, for a table with entry, lower, upper and count."""
    entry, lower, upper, count = table[["entry", "lower", "upper", "count"]].to_numpy(dtype=float).T
    lower = np.maximum(lower, entry)
    with np.errstate(all="ignore"):
        mass = life.sf(lower) - np.where(np.isnan(upper), 0.0, life.sf(upper))
        value = np.where(lower == upper, life.pdf(lower), mass)
    return count @ np.log(value / life.sf(entry))


def mixed_table(seed, size=60, groups=1):
    """Every kind of row at once: exact, right-, left- and interval-censored, with late entry."""
    rng = np.random.default_rng(seed)
    entry = rng.uniform(0, 2, size) * (rng.random(size) < 0.4)
    age, kind = entry + rng.uniform(0.2, 6, size), np.arange(size) % 4
    lower = np.select([kind == 2, kind == 3], [0.0, entry + (age - entry) * rng.random(size)], age)
    table = {"entry": entry, "lower": lower, "upper": np.where(kind == 0, np.nan, age)}
    count = np.where(kind == 0, 20, 1) * rng.integers(1, 4, size)
    return pd.DataFrame(
        table | {"count": count, "group": rng.permutation(np.arange(size) % groups)}
    )


def convolved(chances, counts):
    """The pmf of a sum of binomials, by brute force."""
    mass = np.ones(1)
    for p, n in zip(chances, counts, strict=True):
        own = stats.binom.pmf(np.arange(n + 1), n, p)
        mass = np.convolve(mass, own[: np.flatnonzero(own > 1e-30)[-1] + 1])
    return np.pad(mass, (0, int(np.sum(counts)) + 1 - len(mass)))


def exponential_quantile(rate):
    """The 0.05 quantile of an exponential life."""
    return -np.log(0.95) / rate


def within_error(estimate, truth, standard_error):
    """Whether a Monte Carlo estimate is within four standard errors."""
    return bool(np.all(np.abs(np.asarray(estimate) - truth) <= 4 * np.asarray(standard_error)))


#: How far a model's own deviation may be from a large-sample figure for it, as a ratio.
NARROWEST, WIDEST = 0.6, 1.5
#: A model with drift must also allow for a calendar that the figure takes to be known.
WIDEST_WITH_DRIFT = 2.0


def is_calibrated(estimate, deviation, truth, error, widest=WIDEST):
    """Whether an estimate is near the truth and its deviation near ``error``.

    ``error`` must come from the truth or the data. Were it the model's own, any answer would
    pass if its interval were wide enough.
    """
    ratio = np.asarray(deviation) / np.asarray(error)
    is_as_wide = np.all((ratio > NARROWEST) & (ratio < widest))
    return within_error(estimate, np.asarray(truth), error) and bool(is_as_wide)


def recovers(draws, truth, error, widest=WIDEST):
    """`is_calibrated`, for draws shaped (chain, draw, ...)."""
    return is_calibrated(draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)), truth, error, widest)


def foretells(forecast, outcome, error, widest=WIDEST):
    """`is_calibrated`, for a count's distribution or for rows with 95% intervals."""
    if isinstance(forecast, pd.DataFrame | pd.Series):
        deviation = (forecast["upper"] - forecast["lower"]) / 3.92
        return is_calibrated(forecast["mean"], deviation, outcome, error, widest)
    return is_calibrated(forecast.mean(), forecast.std(), outcome, error, widest)


def extrapolation_error(seen, coming):
    """The relative standard error of an expected count, from the ages at failure alone.

    A Weibull hazard is a Poisson regression on x = log(age), so from n failures seen the
    variance is (1 + (mean of x to come - mean of x seen)^2 / variance of x seen) / n.
    """
    seen, coming = np.log(np.asarray(seen)), np.log(np.asarray(coming))
    leverage = (coming.mean() - seen.mean()) ** 2 / seen.var()
    return np.sqrt((1 + leverage) / len(seen))


def count_error(seen, coming, dispersion=1.0):
    """The error of a forecast of ``len(coming)``, whose own variance is so many times its mean."""
    size = len(coming)
    return np.sqrt(dispersion * size + (size * extrapolation_error(seen, coming)) ** 2)


def mean_error(draws):
    """The standard error of the mean of draws shaped (chain, draw), from batch means."""
    batches = np.asarray(draws).reshape(40, -1).mean(axis=1)
    return batches.std(ddof=1) / np.sqrt(len(batches))


def assert_same_posterior(model, reference):
    """Each parameter's draws fall below the reference's quartiles as often as they should."""
    assert model.converged_
    assert reference.converged_
    sizes = [m.summary()[["ess_bulk", "ess_tail"]].min(axis=None) for m in (model, reference)]
    shares = np.array([0.25, 0.5, 0.75])
    error = np.sqrt(shares * (1 - shares) * (1 / sizes[0] + 1 / sizes[1]))[:, None]
    for name, draws in reference.posterior_.items():
        if np.ptp(draws):
            own, draws = (a.reshape(-1, a[0, 0].size) for a in (model.posterior_[name], draws))
            below = (own[:, None] < np.quantile(draws, shares, axis=0)).mean(axis=0)
            assert within_error(below, shares[:, None], error), name
