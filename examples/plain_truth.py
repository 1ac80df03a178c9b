"""SIMULATED fleets from the model of plain_model.py. No code is shared with it, or with skrel."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats.distributions import rv_frozen

NOW = pd.Timestamp("2022-01-01")
#: The median rate of use a day, and the deviation of its logarithm.
RATE, RATE_SD = 30.0, 0.5


class Design(NamedTuple):
    """A fleet sold in ``lots`` of equal size over ``span`` days, and what its records miss."""

    size: int
    lots: int = 12
    span: int = 720
    repeats: bool = False
    damage: bool = False
    delay: rv_frozen | None = None
    retirement: rv_frozen | None = None
    age_limit: float = np.inf
    usage_limit: float = np.inf
    #: The log multiplier of the hazard, by the days ago.
    drift: Callable[[np.ndarray], np.ndarray] = np.zeros_like


def _failures(
    design: Design, theta: dict, units: pd.DataFrame, mode: int, rng: np.random.Generator
) -> pd.DataFrame:
    """One Weibull mode's Poisson process up to now, by inverting its cumulative intensity."""
    multiplier = np.ones(len(units))
    if "frailty" in theta:
        multiplier *= rng.gamma(1 / theta["frailty"][mode], theta["frailty"][mode], len(units))
    if "power" in theta:
        multiplier *= (units["rate"].to_numpy() / RATE) ** theta["power"][mode]
    unit, age = [], []
    for (group, hot, age_now), alike in units.groupby(["group", "hot", "age_now"]).indices.items():
        ages = np.concatenate([[0], np.geomspace(1e-4, 0.9, 30), np.arange(1, age_now + 1)])
        ago = age_now - (ages[1:] + ages[:-1]) / 2
        day = NOW.to_datetime64().astype("datetime64[D]") - np.ceil(ago).astype(int)
        zeta = np.zeros(len(ago))
        if "coef" in theta:
            zeta += theta["coef"][mode, group, 0] * hot
        if "seasonal" in theta:
            zeta += theta["seasonal"][mode, group, day.astype("datetime64[M]").astype(int) % 12]
        scale = np.append(0, np.cumsum(np.diff(ages) * np.exp(zeta * design.damage)))
        relative = scale / theta["quantile"][mode, group]
        steps = np.diff(-np.log(0.95) * relative ** (1 / theta["sigma"][mode, group]))
        steps *= np.exp(zeta * (not design.damage) + design.drift(ago))
        cumulative = np.append(0, steps.cumsum())
        unit.append(np.repeat(alike, rng.poisson(multiplier[alike] * cumulative[-1])))
        age.append(np.interp(rng.uniform(0, cumulative[-1], len(unit[-1])), cumulative, ages))
    return pd.DataFrame({"unit": np.hstack(unit), "duration": np.hstack(age), "mode": mode})


def simulate(design: Design, theta: dict, rng: np.random.Generator) -> pd.DataFrame:
    """A standard table in days, as of ``NOW``. ``theta`` is shaped as in plain_model.py."""
    n_modes, n_groups = theta["quantile"].shape
    unit = np.arange(design.size)
    units = pd.DataFrame(
        {
            "unit": unit,
            "group": rng.integers(n_groups, size=design.size),
            "hot": (rng.random(design.size) < 0.5) & ("coef" in theta),
            "age_now": (unit % design.lots + 1) * design.span // design.lots,
            "rate": RATE * rng.lognormal(0, RATE_SD, design.size),
            "retired": np.inf,
        }
    )
    if design.retirement is not None:
        units["retired"] = design.retirement.rvs(design.size, random_state=rng)
    claims = pd.concat(_failures(design, theta, units, mode, rng) for mode in range(n_modes))
    claims = claims.merge(units).sort_values(["unit", "duration"])
    if not design.repeats:
        claims = claims.drop_duplicates("unit")
    claims = claims.assign(event=1, usage=claims["rate"] * claims["duration"])
    delay = 0 if design.delay is None else design.delay.rvs(len(claims), random_state=rng)
    claims = claims[
        (claims["duration"] + delay <= claims["age_now"])
        & (claims["duration"] <= np.minimum(claims["retired"], design.age_limit))
        & (claims["usage"] <= design.usage_limit)
    ]
    survivors = units.assign(event=0, duration=np.minimum(units["age_now"], design.age_limit))
    if not design.repeats:
        survivors = survivors[~survivors["unit"].isin(claims["unit"])]
    table = pd.concat([claims, survivors]).sort_values(["unit", "duration"], ignore_index=True)
    table["entry"] = table.groupby("unit")["duration"].shift(fill_value=0.0)
    table["entry_date"] = NOW - pd.to_timedelta(table["age_now"] - table["entry"], "D")
    table["in_service"] = (table["event"] == 0) & (table["duration"] == table["age_now"])
    table["usage_limit"] = design.usage_limit
    columns = ["unit", "entry", "duration", "event", "entry_date", "in_service"]
    columns += ["group"] * (n_groups > 1) + ["mode"] * (n_modes > 1) + ["hot"] * ("coef" in theta)
    return table[columns + ["usage", "usage_limit"] * bool(np.isfinite(design.usage_limit))]
