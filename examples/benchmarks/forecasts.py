"""The forecast step alone, against SurPyval's ``forecast`` and SciPy's ``poisson_binom``.

    pip install surpyval && python examples/benchmarks/forecasts.py

Those two take the parameters as known, so they work out one distribution a horizon. skrel mixes
4,000, one for each posterior draw. The fleets are simulated, and every unit has its own age.
"""

from functools import partial

import numpy as np
import surpyval
from measure import Figures, run, timed
from scipy import stats

from skrel import HierWeibull
from skrel.simulation import simulate_fleet

HORIZONS = np.arange(1, 13)
#: With ten times as many units, SciPy takes minutes.
MOST_FOR_SCIPY = 1000


def scipy_interval(chances: np.ndarray) -> np.ndarray:
    """From the cdf's steps about the mean, because ``ppf`` fails for more than a few units."""
    counts = np.arange(chances.sum() + 10 * np.sqrt(chances.sum()) + 10, dtype=int)
    return np.searchsorted(stats.poisson_binom(chances).pmf(counts).cumsum(), [0.025, 0.975])


def forecast(units: int) -> Figures:
    table = simulate_fleet(1, units, quantile=30, age=(0, 36), random_state=0).data
    model = HierWeibull(random_state=0).fit(table)
    ours, seconds = timed(model.predict_interval, HORIZONS)
    figures = {"skrel_s": seconds, "skrel": ours[["lower", "upper"]].iloc[-1].tolist()}
    ages = model.fleet_["duration"].to_numpy()
    fitted = surpyval.Weibull.fit(table["duration"].to_numpy(), 1 - table["event"].to_numpy())
    theirs, seconds = timed(surpyval.forecast, fitted, ages, HORIZONS)
    figures |= {"surpyval_s": seconds, "surpyval": [int(theirs.lower[-1]), int(theirs.upper[-1])]}
    if units <= MOST_FOR_SCIPY:
        chances = 1 - fitted.sf(ages + HORIZONS[:, None]) / fitted.sf(ages)
        bounds, seconds = timed(lambda: [scipy_interval(row) for row in chances])
        figures |= {"scipy_s": seconds, "scipy": bounds[-1].tolist()}
    return figures


if __name__ == "__main__":
    run({str(10**power): partial(forecast, 10**power) for power in (3, 4, 5, 6)})
