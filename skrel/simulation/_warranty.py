"""A simulated warranty fleet like the paper's Product A, whose real data are not public."""

from typing import Literal

import numpy as np
import pandas as pd

from skrel import _arguments as check
from skrel._inputs import RandomState
from skrel.lifetime._families import FAMILIES
from skrel.lifetime._months import MONTH_NAMES
from skrel.simulation._fleet import SimulatedFleet

_FIRST, _FREEZE, _END = (np.datetime64(d) for d in ("2011-01-01", "2016-12-31", "2017-12-31"))
#: The clusters' shares of the contracts, from the paper's table 1.
_SHARES = np.array([29_622, 19_492, 9_527, 13_872]) / 72_513
_PEAK_MONTH = np.array([6.5, 0.0, 3.5, 9.0])
_AMPLITUDE = np.array([0.7, 0.6, 0.8, 0.7])
_CANADA = np.array([0.3, -0.2, 0.25, 0.1])
_QUANTILE_DAYS = np.array([690.0, 740.0, 760.0, 810.0])
_SIGMA = np.array([2.4, 2.2, 2.5, 2.3])
_REGIONS_PER_CLUSTER = 6
_CONTRACT_DAYS = np.array([731, 1096, 1461])


def simulate_warranty_fleet(
    n_units: int = 63_132,
    *,
    mechanism: Literal["damage", "hazard"] = "damage",
    random_state: RandomState = None,
) -> SimulatedFleet:
    """Simulate systems sold from 2011 to 2016 under contracts of 2 to 4 years.

    There are 24 regions in 4 clusters, each cluster with its own seasons and its own effect of
    being in Canada, and a Frechet baseline. About 8% are returned by the end of 2017. The sizes
    follow the paper's Product A; the parameters are invented.

    Parameters
    ----------
    n_units : int
        The number of systems.
    mechanism : {"damage", "hazard"}
        Whether the effects act as in ``CumulativeDamage`` or as in ``PropHazards``.
    random_state : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    SimulatedFleet
        ``data`` has ``region``, the true ``cluster``, ``country``, ``start_date``, ``end_date`` and
        ``failure_date`` as known on 2016-12-31, and ``later`` the same a year on. ``DatesToAges``
        makes the standard table of either. ``truth`` has each cluster's 0.05 ``quantile`` in days
        for the United States, ``sigma``, the ``canada`` effect and the twelve month effects.
    """
    rng = np.random.default_rng(check.seed_from(random_state))
    size = check.whole_number("n_units", n_units, 1)
    by_damage = check.choice("mechanism", mechanism, ("damage", "hazard")) == "damage"
    cluster = rng.choice(4, size=size, p=_SHARES)
    region = cluster + 4 * rng.integers(_REGIONS_PER_CLUSTER, size=size)
    canada = region // 4 >= _REGIONS_PER_CLUSTER - 2
    start = _FIRST + rng.integers((_FREEZE - _FIRST).astype(int), size=size)
    length = rng.choice(_CONTRACT_DAYS, size=size)
    season = _AMPLITUDE[:, None] * np.cos(2 * np.pi * (np.arange(12) - _PEAK_MONTH[:, None]) / 12)

    family = FAMILIES["frechet"]
    threshold = rng.exponential(size=size)
    mu = np.log(_QUANTILE_DAYS) - _SIGMA * family.quantile(0.05)
    days = np.arange(1, _CONTRACT_DAYS.max() + 1)
    z = (np.log(days) - mu[:, None]) / _SIGMA[:, None]
    daily = np.diff(family.cumulative_hazard(z), prepend=0.0)
    if by_damage:
        daily = np.ones_like(daily)
        z = family.inverse_cumulative_hazard(threshold)
        threshold = np.exp(mu[cluster] + _SIGMA[cluster] * z)

    # Day by day, with none of the estimators' shortcuts, so that this can serve as a check on them.
    month = np.arange(_FIRST, _FREEZE + len(days)).astype("datetime64[M]").astype(int) % 12
    offset = (start - _FIRST).astype(int)
    country_effect = _CANADA[cluster] * canada
    total = np.zeros(size)
    age = np.ones(size, dtype=np.int64)
    for day in range(len(days)):
        total += daily[cluster, day] * np.exp(season[cluster, month[offset + day]] + country_effect)
        age += total < threshold
    failure = np.where(age <= length, start + age, np.datetime64("NaT"))

    def known_on(date: np.datetime64) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "region": [f"R{number + 1:02}" for number in region],
                "cluster": cluster + 1,
                "country": pd.Categorical.from_codes(1 * canada, pd.Index(["US", "Canada"])),
                "start_date": start,
                "end_date": start + length,
                "failure_date": np.where(failure <= date, failure, np.datetime64("NaT")),
            }
        )

    truth = pd.DataFrame({"cluster": np.arange(1, 5), "quantile": _QUANTILE_DAYS, "sigma": _SIGMA})
    truth = truth.assign(canada=_CANADA, **dict(zip(MONTH_NAMES, season.T, strict=True)))
    return SimulatedFleet(known_on(_FREEZE), truth, known_on(_END))
