"""A simulated warranty whose claims do all that real ones do, in code that skrel does not share.

The effects are in sizes and shapes that are not the model's own: lognormal frailties, gamma rates
of use, a rush that ramps up, a sharp winter, delays that shorten and are booked by the week, and
costs with a long tail. Each fleet draws its own sizes, and any effect can be left out.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

START = pd.Timestamp("2022-01-01")
NOW, AGE_LIMIT, USAGE_LIMIT, USUAL_RATE = 1095, 730, 30_000, 36.0
EFFECTS = frozenset(
    ["arrival", "rush", "season", "bad month", "changing delay", "prices", "credits", "dummies"]
)


class Part(NamedTuple):
    """``claims`` are a usual unit's within cover. ``power`` is 1 if it wears with usage."""

    shape: float
    claims: float
    power: float
    cost: float


PARTS = {"board": Part(0.85, 0.08, 0.0, 140.0), "pump": Part(1.7, 0.12, 1.0, 450.0)}


def dates(days: object) -> pd.DatetimeIndex:
    return START + pd.to_timedelta(np.asarray(days), "D")


def _failures(
    name: str, units: pd.DataFrame, effects: frozenset[str], rng: np.random.Generator
) -> pd.DataFrame:
    """One part's failures: each unit's power-law process, thinned by the rush and the season."""
    part = PARTS[name]
    rush = rng.uniform(1.5, 4.0) * ("rush" in effects)
    rush_days = rng.uniform(15, 40)
    winter = rng.uniform(0.8, 2.0) * ("season" in effects and name == "pump")
    frailty = rng.lognormal(-0.25, np.sqrt(0.5), len(units))
    wear = (units["rate"].to_numpy() / USUAL_RATE) ** (part.power * part.shape)
    mean = part.claims * frailty * wear * (units["quality"].to_numpy() if name == "board" else 1)
    unit = np.repeat(np.arange(len(units)), rng.poisson(mean * (1 + rush) * (1 + winter)))
    age = AGE_LIMIT * rng.random(len(unit)) ** (1 / part.shape)
    cold = np.exp(
        3 * (np.cos(2 * np.pi * (units["sold"].to_numpy()[unit] + age - 15) / 365.25) - 1)
    )
    in_rush = (1 + rush * np.exp((age - AGE_LIMIT) / rush_days)) / (1 + rush)
    happens = rng.random(len(unit)) < in_rush * (1 + winter * cold) / (1 + winter)
    return pd.DataFrame({"unit": unit, "age": np.round(age), "mode": name})[happens]


def _report_days(day: np.ndarray, changing: bool, rng: np.random.Generator) -> np.ndarray:
    if not changing:
        return day + np.floor(rng.gamma(2, 15, len(day)))
    median = np.interp(day, [500, 900], [40, 18])
    ready = day + np.floor(median * rng.lognormal(0, 0.8, len(day)))
    return ready + (-ready - 1) % 7


def _costs(claims: pd.DataFrame, moving: bool, rng: np.random.Generator) -> np.ndarray:
    usual = claims["mode"].map({name: part.cost for name, part in PARTS.items()}).to_numpy()
    if not moving:
        return usual * rng.gamma(3, 1 / 3, len(claims))
    # Prices go up each January, and an older unit needs more work.
    years = dates(claims["day"]).year.to_numpy() - START.year
    prices = rng.uniform(1.04, 1.10) ** years * (1 + 0.25 * np.sqrt(claims["age"] / AGE_LIMIT))
    large = np.where(rng.random(len(claims)) < 0.02, 2 * (1 + rng.pareto(3, len(claims))), 1.0)
    return usual * prices * large * rng.gamma(3, 1 / 3, len(claims))


@dataclass
class ClaimsFleet:
    """``claims`` holds every claim in cover, past and future. Days count from ``START``."""

    units: pd.DataFrame
    claims: pd.DataFrame

    @classmethod
    def simulate(cls, size: int, seed: int, effects: frozenset[str] = EFFECTS) -> Self:
        """Units are sold evenly over three years, up to three months after they are built."""
        rng = np.random.default_rng(seed)
        sold = rng.integers(0, NOW, size)
        built = sold - rng.integers(5, 90, size)
        bad_month = dates([rng.integers(500, 900)]).to_period("M")[0]
        is_bad = (dates(built).to_period("M") == bad_month) & ("bad month" in effects)
        units = pd.DataFrame(
            {
                "sold": sold,
                "built": built,
                "rate": rng.gamma(5, USUAL_RATE / 5, size),
                "quality": np.where(is_bad, rng.uniform(2.5, 4), 1.0),
            }
        )
        lots = [_failures(name, units, effects, rng) for name in PARTS]
        if "arrival" in effects:
            faulty = np.flatnonzero(rng.random(size) < rng.uniform(0.003, 0.01))
            age = rng.geometric(0.7, len(faulty)) - 1.0
            lots.append(pd.DataFrame({"unit": faulty, "age": age, "mode": "board"}))
        claims = pd.concat(lots, ignore_index=True)
        claims["day"] = sold[claims["unit"]] + claims["age"]
        claims["usage"] = np.round(claims["age"] * units["rate"].to_numpy()[claims["unit"]])
        claims = claims[claims["usage"] <= USAGE_LIMIT].reset_index(drop=True)
        claims["reported"] = _report_days(
            claims["day"].to_numpy(), "changing delay" in effects, rng
        )
        claims["cost"] = _costs(claims, "prices" in effects, rng).round(2)
        is_credited = rng.random(len(claims)) < 0.04 * ("credits" in effects)
        claims["credit"] = (
            is_credited * rng.uniform(0.1, 0.5, len(claims)) * claims["cost"]
        ).round(2)
        is_dummy = rng.random(len(claims)) < 0.06 * ("dummies" in effects)
        claims["reading"] = claims["usage"].mask(is_dummy, rng.choice([1, 99_999], len(claims)))
        return cls(units, claims)

    def files(self, now: int = NOW, *, by_month: bool = False) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The sales and the claims as they stood on a day. A credit is a line of its own."""
        units = self.units[self.units["sold"] <= now]
        sales = pd.DataFrame(
            {
                "unit": units.index,
                "start_date": dates(units["sold"]),
                "production_date": dates(units["built"]),
            }
        )
        known = self.claims[self.claims["reported"] <= now]
        claims = known[["unit", "mode"]].assign(
            failure_date=dates(known["day"]),
            report_date=dates(known["reported"]),
            usage=known["reading"],
            cost=known["cost"] + known["credit"],
        )
        credits = claims.assign(cost=-known["credit"])[known["credit"] > 0]
        claims = pd.concat([claims, credits], ignore_index=True)
        if by_month:
            sales["start_date"] = sales["start_date"].dt.strftime("%Y-%m")
            claims["failure_date"] = claims["failure_date"].dt.strftime("%Y-%m")
        return sales, claims

    def terms(self, now: int = NOW) -> dict[str, object]:
        """The other arguments of ``from_claims``."""
        limits = {"age_limit": AGE_LIMIT, "usage_limit": USAGE_LIMIT}
        return {"freeze_date": dates([now])[0], "repeats": True, **limits}

    def outstanding(self, now: int = NOW) -> pd.DataFrame:
        """The claims that a reserve is for: those of units sold, and not yet reported."""
        is_sold = self.units["sold"].to_numpy()[self.claims["unit"]] <= now
        return self.claims[is_sold & (self.claims["reported"] > now)]
