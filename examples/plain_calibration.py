"""Simulation-based calibration (Talts et al. 2018) of the combined model.

Two modes, each with a covariate, a season, a frailty and a power of the rate of use, are drawn from
their priors. A fleet with minimal repair, late reports and both limits is SIMULATED from them, and
fitted. If every stage of the fit is right, the truth's rank among the draws is uniform. The rates
of use keep one lognormal distribution, and there is no drift.
"""

import numpy as np
import pandas as pd
from calibration import RANKS, p_values
from common import command_line
from joblib import Parallel, delayed
from plain_study import CASES, Case, estimator_for, plain_quantities, skrel_quantities
from plain_truth import RATE, RATE_SD, simulate

from skrel.estimators._estimator import fit_quietly
from skrel.priors import LogNormal

#: Under these every fleet has some hundreds of claims.
NARROW = {"quantile_prior": LogNormal(np.log(60), 0.2), "sigma_prior": LogNormal(-0.2, 0.15)}
#: Of the twelve months' effects, these are ranked.
MONTHS = (0, 6)


def draw_truth(case: Case, priors: dict, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """One draw of the parameters that the case has, shaped as in plain_model.py."""
    shapes = {name: values.shape for name, values in case.truth().items()}
    truth = {}
    for name in "quantile", "sigma", "frailty":
        if name in shapes:
            truth[name] = rng.lognormal(priors[name].mu, priors[name].sigma, shapes[name])
    if "coef" in shapes:
        truth["coef"] = rng.normal(0, priors["coef"]["hot"].sigma, shapes["coef"])
        months = rng.normal(0, priors["seasonal"].sigma, shapes["seasonal"])
        truth["seasonal"] = months - months.mean(axis=-1, keepdims=True)
    if "power" in shapes:
        truth["power"] = rng.normal(0.5, 0.45, shapes["power"]) / truth["sigma"][:, 0]
        truth |= {"rate": np.array([RATE]), "rate_sd": np.array(RATE_SD)}
    return truth


def ranks(case: Case, seed: int) -> dict[str, int]:
    """For one simulated fleet, how many of ``RANKS`` well-spaced draws lie below each truth."""
    rng = np.random.default_rng(seed)
    sampling = {"num_chains": 2, "num_warmup": 150, "num_samples": 100, "random_state": seed}
    estimator, spec = estimator_for(case, **sampling)
    truth = draw_truth(case, spec.priors, rng)
    table = simulate(case.design, truth, rng)
    # Runs this short are not converged by the usual standard. The ranks judge them instead.
    fit_quietly(estimator, table)
    true = plain_quantities(spec, case, table, {name: v[None] for name, v in truth.items()})
    result = {}
    for name, draws in skrel_quantities(estimator, case, table).items():
        if not name.startswith("seasonal") or name.endswith(tuple(f" {m}]" for m in MONTHS)):
            spaced = draws[np.linspace(0, len(draws) - 1, RANKS).astype(int)]
            result[name] = int((spaced < true[name]).sum())
    return result


def main() -> None:
    choices = [name for name, case in CASES.items() if not case.drift and case.n_groups == 1]
    arguments = command_line(
        __doc__,
        case={"choices": choices, "default": "combined"},
        replicates={"type": int, "default": 200},
        jobs={"type": int, "default": -1},
    )
    case = CASES[arguments.case]._replace(**NARROW)
    seeds = range(2 if arguments.quick else arguments.replicates)
    table = pd.DataFrame(Parallel(arguments.jobs)(delayed(ranks)(case, seed) for seed in seeds))
    table.to_csv(arguments.out / "plain_calibration.csv")
    summary = p_values(table).add_suffix(" p-value")
    summary["mean rank"] = table.mean() / RANKS
    summary["90% interval holds"] = ((table > 0) & (table < RANKS)).mean()
    print(f"{len(table)} SIMULATED fleets: {arguments.case}\n{summary}")


if __name__ == "__main__":
    main()
