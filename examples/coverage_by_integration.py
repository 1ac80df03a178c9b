"""The coverage study's worst cell again, with the posterior integrated on a grid and no sampler.

    python examples/coverage_by_integration.py [--datasets 400] [--quick]

It tells a fault of the code from a property of the model. The simulated groups are forecast under
several priors, and again with their population known, where bounds must cover at their level.
"""

import numpy as np
import pandas as pd
from common import command_line
from coverage_study import PRIORS
from scipy import stats

from skrel.priors import LogNormal
from skrel.simulation import Design

DESIGN = Design(
    n_groups=10, expected_failures=200, p_fail=0.01, quantile=(10, 14), sigma=(0.15, 0.40)
)
#: The grid of a group's log t_p and log sigma.
AXES = np.linspace(1.9, 3.6, 260), np.linspace(-2.9, 0.1, 120)
#: For each of those, the grid of the population's mean and spread.
POPULATIONS = (
    (np.linspace(2.3, 2.75, 26), np.linspace(0.005, 0.3, 18)),
    (np.linspace(-1.9, -0.9, 18), np.linspace(0.02, 0.8, 16)),
)
GRID = np.meshgrid(*AXES, indexing="ij")
TRUTH = [LogNormal.from_interval(*pair) for pair in (DESIGN.quantile, DESIGN.sigma)]


def hazard(age: float, log_tp: np.ndarray, log_sigma: np.ndarray) -> np.ndarray:
    return -np.log1p(-DESIGN.p) * np.exp((np.log(age) - log_tp) * np.exp(-log_sigma))


def chance(*parameters: np.ndarray) -> np.ndarray:
    """That a survivor fails in the first window."""
    return -np.expm1(hazard(DESIGN.ages[0], *parameters) - hazard(DESIGN.ages[1], *parameters))


def scaled(log_values: np.ndarray) -> np.ndarray:
    """exp, up to a factor, without the subnormal numbers that slow a product down."""
    values = np.exp(log_values - log_values.max())
    return np.where(values > 1e-30, values, 0.0)


def cell_masses(axis: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """A row for each population."""
    edges = np.append(axis, 2 * axis[-1] - axis[-2]) - (axis[1] - axis[0]) / 2
    masses = np.diff(stats.norm.cdf(edges, np.reshape(mean, (-1, 1)), np.reshape(spread, (-1, 1))))
    return np.where(masses > 1e-30, masses, 0.0)


def populations(
    centres: list[LogNormal] | None, scales: list[float]
) -> tuple[list[np.ndarray], np.ndarray]:
    """The cells' masses along each axis, and the log prior of each pair of populations."""
    if centres is None:
        masses = [cell_masses(axis, t.mu, t.sigma) for axis, t in zip(AXES, TRUTH, strict=True)]
        return masses, np.zeros((1, 1))
    masses, log_priors = [], []
    for axis, grids, prior, scale in zip(AXES, POPULATIONS, centres, scales, strict=True):
        mean, spread = map(np.ravel, np.meshgrid(*grids))
        masses.append(cell_masses(axis, mean, spread))
        log_priors.append(
            stats.norm.logpdf(mean, prior.mu, prior.sigma) + stats.t.logpdf(spread / scale, 4)
        )
    return masses, np.add.outer(*log_priors)


def simulate_group(rng: np.random.Generator) -> tuple[np.ndarray, int, float]:
    """The likelihood on the grid, the survivors, and their true chance of failing."""
    log_tp, log_sigma = (rng.normal(t.mu, t.sigma) for t in TRUTH)
    unit_hazard = rng.exponential(size=DESIGN.n_units[0]) / -np.log1p(-DESIGN.p)
    lives = np.exp(log_tp) * unit_hazard ** np.exp(log_sigma)
    failures = lives[lives < DESIGN.ages[0]]
    survivors, shape = len(lives) - len(failures), np.exp(-AXES[1])
    exposure = (failures[:, None] ** shape).sum(axis=0) + survivors * DESIGN.ages[0] ** shape
    at_failures = (np.log(failures).sum() - len(failures) * GRID[0]) * shape - len(failures) * GRID[
        1
    ]
    return scaled(at_failures - exposure * hazard(1, *GRID)), survivors, chance(log_tp, log_sigma)


def coverage(seed: int, masses: list[np.ndarray], log_prior: np.ndarray) -> np.ndarray:
    """The mean coverage of the groups' lower and upper 90% bounds, in one data set."""
    rng, (first, second) = np.random.default_rng(seed), masses
    groups = [simulate_group(rng) for _ in range(DESIGN.n_groups)]
    evidence = np.log([first @ likelihood @ second.T + 1e-100 for likelihood, *_ in groups])
    total, chances, covered = log_prior + evidence.sum(axis=0), chance(*GRID).ravel(), []
    for (likelihood, survivors, truth), own in zip(groups, evidence, strict=True):
        posterior = (first.T @ scaled(total - own) @ second * likelihood).ravel()
        counts = rng.binomial(survivors, rng.choice(chances, 3000, p=posterior / posterior.sum()))
        lower, upper = np.quantile(counts, [0.1, 0.9], method="inverted_cdf")
        below = stats.binom.cdf([lower - 1, upper], survivors, truth)
        covered.append([1 - below[0], below[1]])
    return np.mean(covered, axis=0)


def main() -> None:
    arguments = command_line(__doc__, datasets={"type": int, "default": 400})
    paper = [LogNormal.from_interval(*interval) for interval in PRIORS.values()]
    default = LogNormal.from_interval(DESIGN.ages[0] / 1000, DESIGN.ages[0] * 1000)
    cases = {
        "The paper's priors": (paper, [1, 1]),
        "The default priors": ([default, paper[1]], [1, 1]),
        "Spread priors on the true scale": (paper, [t.sigma for t in TRUTH]),
        "The population's centre known": ([LogNormal(t.mu, 0.02) for t in TRUTH], [1, 1]),
        "The population known": (None, []),
    }
    for name, priors in cases.items():
        model, seeds = populations(*priors), range(2 if arguments.quick else arguments.datasets)
        table = pd.DataFrame([coverage(s, *model) for s in seeds], columns=["lower", "upper"])
        print(f"{name}: 90% bounds, simulated data\n{table.agg(['mean', 'sem']).round(3)}")


if __name__ == "__main__":
    main()
