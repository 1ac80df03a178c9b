"""The price level of claims that are drawn in bulk, whose own dates and ages are not known."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skrel._typing import Bools, Floats, Ints
from skrel.forecast._batches import slices
from skrel.forecast._expected import Expected, trial_sample
from skrel.forecast._fleet import Fleet
from skrel.forecast._price_level import PriceLevel
from skrel.forecast._pricing import Pricing
from skrel.forecast._sampling import Sampler, timed_steps

#: The log of the level moves by this in a step, or later on by this share of its move so far.
_LEVEL_STEP = 0.1
#: So many steps of each kind reach past any level that is not cut off.
_EVEN_STEPS, _GROWING_STEPS = 10, 50


def price_steps(
    expected: Expected, fleet: Fleet, pricing: Pricing | None, largest_share: float
) -> Floats:
    """:func:`timed_steps`, between which the price level moves little too."""
    steps = timed_steps(expected, fleet, pricing.rate if pricing else 0, largest_share)
    if pricing is None or pricing.level is None or not pricing.level.pace:
        return steps
    moves = np.append(
        _LEVEL_STEP * np.arange(_EVEN_STEPS), (1 + _LEVEL_STEP) ** np.arange(_GROWING_STEPS)
    )
    times = moves / pricing.level.pace
    return np.union1d(steps, times[times < steps[-1]])


class StepLevels(NamedTuple):
    """The level of each cohort's claims of each mode in each step, shaped (cohort, mode, step).

    It is the mean over the cells of time in which those claims happen, weighted by their numbers
    under a few posterior draws. So a late report has the price of the failure's own date and age.
    ``mean`` is averaged over the sets of coefficients, and ``central`` is under their mean. A set
    moves the log of that by its ``deviations`` times the claims' mean ``terms``, which is right to
    first order.
    """

    mean: Floats
    central: Floats
    terms: Floats
    deviations: Floats

    @classmethod
    def of(cls, sampler: Sampler, level: PriceLevel, times: Floats) -> "StepLevels":
        """For the sampler's windows, on its cells cut further at ``times``."""
        expected = replace(sampler.expected, grid=sampler.expected.grid.cut_at(times))
        draws = trial_sample(sampler.fleet, expected.outlook.life.n_draws)[1]
        work = expected.width * len(draws) + len(expected.grid.edges) * len(level.coefs)
        parts = []
        for batch in slices(len(sampler.fleet), work):
            fleet = sampler.fleet.take(np.arange(batch.start, batch.stop))
            age, time = Sampler(expected, fleet).typical()
            central = level.at(age, time)
            weighted_terms = central * np.moveaxis(level.terms(age, time), -1, 0)
            figures = [np.ones_like(age), level.mean_at(age, time), central, *weighted_terms]
            with np.errstate(all="ignore"):
                claims = expected.cells(fleet)(draws)
            sums = [expected.grid.counted(fleet, claims * f[..., None], draws) for f in figures]
            parts.append(np.sum(sums, axis=-1).swapaxes(1, 2))
        number, mean, central, *terms = np.concatenate(parts, axis=1)
        # Where these draws have no claims, the others have next to none, and any level will do.
        seen = (number > 0) & (central > 0)
        return cls(
            mean=_ratio(mean, number, seen, 1.0),
            central=_ratio(central, number, seen, 1.0),
            terms=np.stack([_ratio(term, central, seen, 0.0) for term in terms], axis=-1),
            deviations=level.coefs - level.coefs.mean(axis=0),
        )

    def under(self, sets: Ints) -> Floats:
        """The levels in futures with those sets, shaped (cohort, future, mode, step)."""
        moves = np.moveaxis(self.terms @ self.deviations[sets].T, -1, 1)
        return np.asarray(self.central[:, None] * np.exp(moves))


def _ratio(above: Floats, below: Floats, where: Bools, otherwise: float) -> Floats:
    return np.asarray(np.divide(above, below, out=np.full(above.shape, otherwise), where=where))
