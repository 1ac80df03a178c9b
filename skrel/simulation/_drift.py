"""A simulated fleet whose failure rate moves with the calendar."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skrel import _arguments as check
from skrel._inputs import RandomState
from skrel.simulation._fleet import Population, SimulatedFleet, group_values

_FREEZE = np.datetime64("2020-12-31")


def simulate_drifting_fleet(
    n_groups: int = 5,
    n_units: int = 4000,
    *,
    quantile: Population = (150.0, 500.0),
    sigma: Population = (0.6, 1.0),
    lasting: float = 0.3,
    shock: float = 0.25,
    half_life: float = 40.0,
    by_week: ArrayLike = 1.0,
    by_cohort: ArrayLike = 1.0,
    weeks: int = 156,
    follow_up: int = 52,
    random_state: RandomState = None,
) -> SimulatedFleet:
    """Simulate Weibull groups, shipped evenly over time, under a multiplier that changes weekly.

    The log of the multiplier has a part for the fleet and a part for each group, and each of those
    has a lasting autoregression and independent weekly shocks. Ages are in days.

    Parameters
    ----------
    n_groups, n_units : int
        The groups, and the units in each.
    quantile, sigma
        The 0.05 quantile and sigma, as in :func:`simulate_fleet`.
    lasting, shock : float
        The standard deviation of each lasting part and of each shock. Zeros give no drift.
    half_life : float
        The weeks in which a lasting change fades by half.
    by_week, by_cohort : array, optional
        Further factors on the hazard: one for each week, those of the follow-up included, and one
        for each week of shipment. They make a step, a trend or a bad batch.
    weeks, follow_up : int
        The weeks before the freeze date, 2020-12-31, and the weeks after it in ``later``.
    random_state : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    SimulatedFleet
        ``later`` is the whole table again at the end of the follow-up. Each group's row of
        ``truth`` also has ``multiplier``, an array with a value for every week.
    """
    rng = np.random.default_rng(check.seed_from(random_state))
    size = check.whole_number("n_groups", n_groups, 1)
    t_p = group_values("quantile", quantile, size, rng)
    scale = group_values("sigma", sigma, size, rng)
    levels = rng.normal(size=(weeks + follow_up, size + 1))
    rho = 0.5 ** (1 / half_life)
    for week in range(1, len(levels)):
        levels[week] = rho * levels[week - 1] + np.sqrt(1 - rho**2) * levels[week]
    parts = lasting * levels + shock * rng.normal(size=levels.shape)
    multiplier = np.exp(parts[:, :1] + parts[:, 1:]) * np.broadcast_to(by_week, len(parts))[:, None]

    group = np.repeat(np.arange(size), n_units)
    start = rng.integers(-7 * weeks, 0, len(group))
    days = np.arange(7 * len(levels) + 1)
    daily = np.diff(-np.log(0.95) * (days / t_p[:, None]) ** (1 / scale[:, None]))
    hazard_left = rng.exponential(size=len(group))
    life = np.full(len(group), np.inf)
    hazard_left /= np.broadcast_to(by_cohort, weeks)[start // 7 + weeks]
    for today in days[:-1] - 7 * weeks:
        age = today - start
        factor = (age >= 0) * multiplier[today // 7 + weeks][group]
        hazard = daily[group, np.maximum(age, 0)] * factor
        fails = np.flatnonzero((hazard_left < hazard) & np.isinf(life))
        life[fails] = age[fails] + hazard_left[fails] / hazard[fails]
        hazard_left -= hazard

    def known_after(elapsed: int) -> pd.DataFrame:
        duration = np.minimum(life, elapsed - start)
        entry_date = (_FREEZE + start).astype("datetime64[ms]")
        exit_date = entry_date + np.round(duration * 86_400_000).astype("timedelta64[ms]")
        columns = {"group": group, "duration": duration, "event": 1 * (life <= duration)}
        return pd.DataFrame(columns | {"entry_date": entry_date, "exit_date": exit_date})

    truth = pd.DataFrame({"group": np.arange(size), "quantile": t_p, "sigma": scale})
    truth["multiplier"] = list(multiplier.T)
    return SimulatedFleet(known_after(0), truth, known_after(7 * follow_up))
