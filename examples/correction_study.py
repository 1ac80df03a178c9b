"""Coverage on SIMULATED fleets with hidden retirement or late reports, corrected or not."""

import numpy as np
import pandas as pd
from common import command_line
from scipy import stats

from skrel import HierWeibull

LIFE, RETIREMENT, DELAY = (
    stats.weibull_min(2, scale=12),
    stats.weibull_min(2.5, scale=4),
    stats.gamma(2, scale=0.25),
)


def replicate(flaw: str, seed: int, size: int = 5000, **sampling: int) -> pd.DataFrame:
    """Forecast the coming year's failures with and without the correction."""
    rng = np.random.default_rng(seed)
    age, life = rng.integers(1, 61, size) / 12, LIFE.rvs(size, random_state=rng)
    distribution = RETIREMENT if flaw == "hidden_retirement" else DELAY
    drawn = distribution.rvs(size, random_state=rng)
    retired, wait = (drawn, 0.0) if flaw == "hidden_retirement" else (np.inf, drawn)
    recorded = (life < retired) & (life + wait <= age)
    table = pd.DataFrame({"duration": np.where(recorded, life, age), "event": recorded})
    observed = ((life < retired) & (life > age) & (life <= age + 1)).sum()
    rows = []
    for correction in {}, {flaw: distribution}:
        model = HierWeibull(**{"random_state": seed, **sampling, **correction}).fit(table)
        rows.append(
            model.predict_interval(1).assign(
                flaw=flaw, corrected=bool(correction), observed=observed
            )
        )
    return pd.concat(rows).assign(covered=lambda t: t["observed"].between(t["lower"], t["upper"]))


def main() -> None:
    arguments = command_line(__doc__, replicates={"type": int, "default": 200})
    sampling, count = (
        (arguments.sampling, 1)
        if arguments.quick
        else ({"num_chains": 2, "num_samples": 1000}, arguments.replicates)
    )
    runs = [
        replicate(flaw, seed, **sampling)
        for flaw in ("hidden_retirement", "reporting_delay")
        for seed in range(count)
    ]
    print(f"{count} simulated fleets each; 95% intervals")
    print(pd.concat(runs).groupby(["flaw", "corrected"])[["mean", "observed", "covered"]].mean())


if __name__ == "__main__":
    main()
