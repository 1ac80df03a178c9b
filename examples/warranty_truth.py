"""Simulated warranty fleets, unit by unit, with code that skrel does not share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

START = pd.Timestamp("2023-01-01")
#: Weibull shape, scale in days at the median rate, the power of the rate, and the mean cost.
MODES = {"board": (0.8, 60_000.0, 0.0, 120.0), "pump": (2.2, 2_600.0, 1.0, 480.0)}
RATES = {
    "lognormal": lambda rng, n: 33 * rng.lognormal(0, 0.55, n),
    "gamma": lambda rng, n: rng.gamma(2.5, 15, n),
    "uniform": lambda rng, n: rng.uniform(5, 70, n),
    "two kinds": lambda rng, n: np.where(rng.random(n) < 0.8, 25, 90) * rng.lognormal(0, 0.25, n),
}


def days(values: object) -> pd.Series:
    return START + pd.to_timedelta(values, "D")


@dataclass
class Warranty:
    """Sales over the ``now`` days to the freeze. ``units`` holds what becomes of each."""

    units: pd.DataFrame
    now: int
    age_limit: float
    usage_limit: float
    modes: dict

    @classmethod
    def simulate(
        cls,
        size: int,
        seed: int,
        *,
        rates: str = "lognormal",
        modes: dict = MODES,
        now: int = 720,
        age_limit: float = 730,
        usage_limit: float = 24_000,
        delay: float = 0.0,
        hazard: Callable = lambda sold: 1.0,
    ) -> Self:
        """``delay`` is the mean time to a report, and ``hazard`` a factor by the day of sale."""
        rng = np.random.default_rng(seed)
        sold, rate = rng.integers(0, now, size), RATES[rates](rng, size)
        lives = [
            scale
            * (rng.exponential(size=size) / hazard(sold)) ** (1 / shape)
            / (rate / 33) ** power
            for shape, scale, power, _ in modes.values()
        ]
        age, mode = np.min(lives, axis=0), np.argmin(lives, axis=0)
        cost = np.array([own[3] for own in modes.values()])[mode] * rng.lognormal(-0.32, 0.8, size)
        units = {
            "sold": sold,
            "rate": rate,
            "age": age,
            "mode": np.array(list(modes))[mode],
            "cost": cost.round(2),
            "claims": (age <= age_limit) & (age * rate <= usage_limit),
            "reported": sold + age + delay * rng.exponential(size=size),
        }
        return cls(pd.DataFrame(units), now, age_limit, usage_limit, modes)

    def table(self, readings: float = 0.0, now: int | None = None) -> pd.DataFrame:
        """The standard table, with a reading for that share of the survivors."""
        units, now = self.units, now or self.now
        failed = units["claims"] & (units["reported"] <= now)
        age = units["age"].where(failed, np.minimum(now - units["sold"], self.age_limit))
        read = failed | (np.random.default_rng(0).random(len(units)) < readings)
        table = pd.DataFrame(
            {
                "duration": age,
                "event": failed.astype(int),
                "entry_date": days(units["sold"]),
                "exit_date": days(units["sold"] + age),
                "in_service": ~failed & (age < self.age_limit),
                "age_limit": self.age_limit,
                "mode": units["mode"].where(failed),
                "cost": units["cost"].where(failed),
            }
        )
        if (units["reported"] > units["sold"] + units["age"]).any():
            table["report_date"] = days(units["reported"].where(failed))
        if np.isfinite(self.usage_limit):
            table = table.assign(
                usage=(age * units["rate"]).where(read), usage_limit=self.usage_limit
            )
        return table

    def claims(self, horizon: float, *, unreported: bool = False) -> pd.DataFrame:
        """The claims that fail within the horizon, and if asked those not yet reported."""
        units = self.units[self.units["claims"]]
        fails = units["sold"] + units["age"] - self.now
        known = units["reported"] <= self.now if unreported else fails <= 0
        return units[~known & (fails <= horizon)]
