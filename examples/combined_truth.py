"""A simulated warranty fleet with every effect at once, in code that skrel does not share.

For each mode, a unit with the frailty z and the rate of use r makes claims at the intensity

    z * (r / 33)^(power * shape) * exp(season * cos(angle of the month)) * Weibull hazard(age),

for as long as it is within both limits. Repairs are minimal, and each claim is reported late.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

START = pd.Timestamp("2023-01-01")
MEDIAN_RATE, RATE_SPREAD = 33.0, 0.5


class Mode(NamedTuple):
    """``scale`` is in days at the median rate. ``power`` is 1 for a mode that runs on usage."""

    shape: float
    scale: float
    power: float
    season: float
    frailty_variance: float
    mean_cost: float


MODES = {
    "board": Mode(0.8, 12_000.0, 0.0, 0.1, 1.0, 120.0),
    "pump": Mode(1.8, 1_900.0, 1.0, 0.5, 0.8, 480.0),
}


def dates(days: object) -> pd.DatetimeIndex:
    return START + pd.to_timedelta(np.asarray(days), "D")


def _failures(
    mode: Mode, units: pd.DataFrame, age_limit: int, rng: np.random.Generator
) -> pd.DataFrame:
    """One mode's failures up to the age limit: a power-law process, thinned by the season."""
    frailty = np.ones(len(units))
    if mode.frailty_variance:
        frailty = rng.gamma(1 / mode.frailty_variance, mode.frailty_variance, len(units))
    pace = (units["rate"].to_numpy() / MEDIAN_RATE) ** mode.power
    most = frailty * np.exp(mode.season) * (pace * age_limit / mode.scale) ** mode.shape
    unit = np.repeat(np.arange(len(units)), rng.poisson(most))
    age = np.ceil(age_limit * rng.random(len(unit)) ** (1 / mode.shape))
    day = units["sold"].to_numpy()[unit] + age
    winter = np.cos(2 * np.pi * (dates(day).month.to_numpy() - 1) / 12)
    happens = rng.random(len(unit)) < np.exp(mode.season * (winter - 1))
    cost = mode.mean_cost * rng.lognormal(-0.32, 0.8, len(unit))
    return pd.DataFrame({"unit": unit, "age": age, "day": day, "cost": cost.round(2)})[happens]


@dataclass
class CombinedFleet:
    """``claims`` holds every claim in cover, past and future. Days count from ``START``."""

    units: pd.DataFrame
    claims: pd.DataFrame
    now: int
    age_limit: int
    usage_limit: float | None

    @classmethod
    def simulate(
        cls,
        size: int,
        seed: int,
        *,
        modes: dict[str, Mode] = MODES,
        now: int = 900,
        age_limit: int = 730,
        usage_limit: float | None = 24_000,
        mean_delay: float = 40.0,
    ) -> Self:
        """Units are sold evenly over the ``now`` days before the freeze."""
        rng = np.random.default_rng(seed)
        sold = rng.integers(0, now, size)
        rate = MEDIAN_RATE * rng.lognormal(0, RATE_SPREAD, size)
        units = pd.DataFrame({"sold": sold, "rate": rate})
        claims = pd.concat(
            [_failures(mode, units, age_limit, rng).assign(mode=k) for k, mode in modes.items()],
            ignore_index=True,
        )
        claims["usage"] = np.round(claims["age"] * rate[claims["unit"]])
        claims["reported"] = claims["day"] + np.floor(rng.gamma(2, mean_delay / 2, len(claims)))
        if usage_limit is not None:
            claims = claims[claims["usage"] <= usage_limit]
        return cls(units, claims, now, age_limit, usage_limit)

    @property
    def freeze_date(self) -> pd.Timestamp:
        return START + pd.Timedelta(days=self.now)

    def files(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The sales, and the claims reported by the freeze, as ``from_claims`` takes them."""
        sales = pd.DataFrame({"unit": self.units.index, "start_date": dates(self.units["sold"])})
        known = self.claims[self.claims["reported"] <= self.now]
        claims = known[["unit", "mode", "cost"]].assign(failure_date=dates(known["day"]))
        if (self.claims["reported"] > self.claims["day"]).any():
            claims["report_date"] = dates(known["reported"])
        if self.usage_limit is not None:
            claims["usage"] = known["usage"]
        return sales, claims

    @property
    def terms(self) -> dict[str, object]:
        """The other arguments of ``from_claims``."""
        limits = {"age_limit": self.age_limit, "usage_limit": self.usage_limit}
        return {"freeze_date": self.freeze_date, **limits}

    def outstanding(self) -> pd.DataFrame:
        """The claims that a reserve is for: those not reported by the freeze."""
        return self.claims[self.claims["reported"] > self.now]

    def future(self, horizon: float) -> pd.DataFrame:
        """The claims that fail within so many days of the freeze."""
        return self.claims[self.claims["day"].between(self.now + 1, self.now + horizon)]
