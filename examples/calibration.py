"""Simulation-based calibration (Talts et al. 2018) of all four estimators.

Parameters are drawn from the prior, a left-truncated fleet is SIMULATED from them, and the fleet is
fitted with the reduced likelihood. If the sampler and the likelihood are right, the truth's rank
among the draws is uniform. The simulation here shares no code with the estimators.
"""

import numpy as np
import pandas as pd
from common import command_line
from joblib import Parallel, delayed
from scipy import stats

from skrel import CumulativeDamage, HierGLFP, HierWeibull, PropHazards
from skrel.estimators._estimator import fit_quietly
from skrel.priors import HalfNormal, LogitNormal, LogNormal, Normal

GROUPS, SPREAD, RANKS = 2, HalfNormal(0.25), 19
BASELINE = {"quantile": LogNormal(np.log(250), 0.25), "sigma": LogNormal(-0.4, 0.2)}
PRIORS = {
    HierWeibull: BASELINE,
    HierGLFP: {
        "early_quantile": LogNormal(np.log(60), 0.4),
        "early_sigma": LogNormal(0, 0.2),
        "defective": LogitNormal(-2, 0.4),
        "wearout_quantile": LogNormal(np.log(600), 0.2),
        "wearout_sigma": LogNormal(-0.5, 0.4),
    },
    CumulativeDamage: BASELINE | {"coef": Normal(0, 0.4)},
    PropHazards: BASELINE | {"coef": Normal(0, 0.4)},
}
DAYS = np.arange(901)
FREEZE = np.datetime64("2020-12-31")


def draw_truth(priors: dict, rng: np.random.Generator) -> dict:
    """One draw of every parameter, named as in ``posterior_``."""
    truth = {}
    for name, prior in priors.items():
        value = rng.normal(prior.mu, prior.sigma)
        if not name.startswith("early"):
            tau, top = abs(rng.normal(0, SPREAD.scale)), 0.0 if name == "wearout_sigma" else np.inf
            truth |= {f"{name}_eta": value, f"{name}_tau": tau}
            value = stats.truncnorm.rvs(
                -np.inf, (top - value) / tau, value, tau, GROUPS, random_state=rng
            )
        truth[name] = {LogNormal: np.exp, LogitNormal: stats.logistic.cdf, Normal: np.asarray}[
            type(prior)
        ](value)
    if "coef" in priors:
        # Twelve independent effects less their mean are the same as eleven that sum to zero.
        tau = abs(rng.normal(0, SPREAD.scale))
        effects = rng.normal(0, priors["coef"].sigma, 12) + rng.normal(0, tau, (GROUPS, 12))
        truth |= {"seasonal": effects - effects.mean(axis=1, keepdims=True), "seasonal_tau": tau}
    return truth


def simulate(estimator: type, truth: dict, size: int, rng: np.random.Generator) -> pd.DataFrame:
    """Units up to 900 days old, watched for the last 700."""
    group, hot, age = (
        rng.integers(GROUPS, size=size),
        rng.random(size) < 0.5,
        rng.integers(30, 900, size),
    )

    def weibull(name: str, p: float, hazard: np.ndarray) -> np.ndarray:
        quantile, sigma = (
            np.broadcast_to(truth[name + key], GROUPS)[group] for key in ("quantile", "sigma")
        )
        return quantile * (hazard / -np.log1p(-p)) ** sigma

    threshold = rng.exponential(size=size)
    if estimator is HierWeibull:
        life = weibull("", 0.05, threshold)
    elif estimator is HierGLFP:
        early = np.where(
            rng.random(size) < truth["defective"][group],
            weibull("early_", 0.5, rng.exponential(size=size)),
            np.inf,
        )
        life = np.minimum(early, weibull("wearout_", 0.2, threshold))
    else:
        month = (FREEZE - age[:, None] + DAYS[:-1]).astype("datetime64[M]").astype(int) % 12
        rate = np.exp(
            truth["seasonal"][group[:, None], month] + (truth["coef"][group] * hot)[:, None]
        )
        if estimator is CumulativeDamage:
            threshold = weibull("", 0.05, threshold)
        else:
            rate *= np.diff(
                -np.log(0.95) * (DAYS / truth["quantile"][:, None]) ** (1 / truth["sigma"][:, None])
            )[group]
        total = rate.cumsum(axis=1)
        day = np.minimum((total < threshold[:, None]).sum(axis=1), len(DAYS) - 2)
        life = day + 1 - (total[np.arange(size), day] - threshold) / rate[np.arange(size), day]
    entry = np.maximum(age - 700, 0)
    columns = {
        "group": group,
        "hot": hot,
        "entry": entry,
        "duration": np.minimum(life, age),
        "event": life < age,
    }
    return pd.DataFrame(columns | {"entry_date": FREEZE - age + entry})[life > entry]


def ranks(estimator: type, seed: int, **sampling: int) -> dict:
    """For one simulated fleet, how many of ``RANKS`` well-spaced draws lie below each truth."""
    rng, priors = np.random.default_rng([seed, len(estimator.__name__)]), PRIORS[estimator]
    truth = draw_truth(priors, rng)
    # The damage model's reduction needs many units that start in the same month.
    size = 3000 if estimator is CumulativeDamage else 500
    settings = {f"{name}_prior": prior for name, prior in priors.items()}
    settings |= {f"{name}_spread_prior": SPREAD for name in priors if not name.startswith("early")}
    if "coef" in priors:
        settings |= {"covariates": ["hot"], "seasonal": "month", "pooling": "partial"}
    sampling = {"num_chains": 2, "num_warmup": 150, "num_samples": 100} | sampling
    model = estimator(
        time_unit="day", freeze_date=FREEZE, random_state=seed, n_jobs=1, **settings, **sampling
    )
    # Runs this short are not converged by the usual standard. The ranks judge them instead.
    fit_quietly(model, simulate(estimator, truth, size, rng))
    result = {"reduced": model.likelihood_error_ > 0}
    for name, value in truth.items():
        draws = model.posterior_[name].reshape(-1, np.size(value))[:, 0]
        result[name] = int(
            (draws[np.linspace(0, len(draws) - 1, RANKS).astype(int)] < np.ravel(value)[0]).sum()
        )
    return result


def p_values(table: pd.DataFrame) -> pd.DataFrame:
    """Tests of each parameter's ranks: for a shift, and for a wrong spread."""
    uniform, centred = (
        np.arange(RANKS + 1) - RANKS / 2,
        table.drop(columns="reduced", errors="ignore") - RANKS / 2,
    )
    z = {
        name: ((centred**k).mean() - (uniform**k).mean()) / (uniform**k).std() * np.sqrt(len(table))
        for name, k in [("shift", 1), ("spread", 2)]
    }
    return pd.DataFrame(z).abs().map(lambda value: 2 * stats.norm.sf(value))


def main() -> None:
    arguments = command_line(
        __doc__, replicates={"type": int, "default": 200}, jobs={"type": int, "default": -1}
    )
    for estimator in PRIORS:
        count = 2 if arguments.quick else arguments.replicates
        table = pd.DataFrame(
            Parallel(n_jobs=arguments.jobs)(
                delayed(ranks)(estimator, seed) for seed in range(count)
            )
        )
        tests = p_values(table)
        tests.to_csv(arguments.out / f"calibration_{estimator.__name__}.csv")
        print(
            f"{estimator.__name__}: {count} fleets, {table['reduced'].sum()} with a reduced "
            f"likelihood; the smallest of {tests.size} p-values is {tests.min(axis=None):.3f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
