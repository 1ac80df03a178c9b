"""What a simulated claim is worth today."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import numpy as np

from skrel._typing import Floats
from skrel.forecast._claim_costs import ClaimCosts
from skrel.forecast._fleet import Fleet
from skrel.forecast._past_claims import CostSource, PastClaims
from skrel.forecast._price_level import PriceLevel

#: Past so many distinct prices, those within this step of log price are replaced by their mean.
#: That keeps the total price, and takes under 0.1% off the variance of a cost.
_MOST_PRICES = 1000
_PRICE_STEP = 0.1


@dataclass(frozen=True)
class Pricing:
    """A claim at the time t is worth amount * Fleet.cost * by_age(age) * level * (1 + rate)^-t.

    The amount is drawn from ``costs``, and the ``level`` is that of the failure's date and age. A
    claim from before now is not discounted.
    """

    costs: ClaimCosts
    by_age: Callable[[Floats], Floats] | None = None
    rate: float = 0.0
    level: PriceLevel | None = None

    @classmethod
    def learn(cls, source: CostSource, label: Hashable, n_modes: int) -> "Pricing":
        """From a column of the claims' costs."""
        past = PastClaims.read(source, label, n_modes)
        level = PriceLevel.learn(past, source)
        levels = 1.0 if level is None else level.of_past(past.age, past.years)
        return cls(ClaimCosts.learn(past, levels, n_modes, source.cost_model), level=level)

    def factor(self, unit_cost: Floats, age: Floats | float, time: Floats) -> Floats:
        """All but the amount and the level, for arrays that broadcast."""
        factor = unit_cost * np.exp(-np.log1p(self.rate) * np.maximum(time, 0.0))
        return factor if self.by_age is None else factor * self.by_age(np.asarray(age))

    def total(self, number: Floats, worth: Floats, rng: np.random.Generator) -> Floats:
        """The cost of ``number`` (mode, ...) claims, which at their mean amounts have ``worth``."""
        sums = [
            amounts.sums(n, rng)
            for amounts, n in zip(self.costs.amounts, number.astype(np.int64), strict=True)
        ]
        return np.asarray(worth * np.array(sums) / np.maximum(number, 1))


def with_few_prices(fleet: Fleet) -> Fleet:
    """The fleet with its units' costs in bands, if so many differ that no units would be alike."""
    if len(fleet) <= _MOST_PRICES or len(np.unique(fleet.cost)) <= _MOST_PRICES:
        return fleet
    steps = np.floor(np.log(np.maximum(fleet.cost, 1e-300)) / _PRICE_STEP)
    band = np.unique(steps, return_inverse=True)[1]
    mean = np.bincount(band, fleet.count * fleet.cost) / np.bincount(band, fleet.count)
    return replace(fleet, cost=mean[band])
