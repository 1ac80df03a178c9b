"""What a fit learned about usage: multipliers of each mode's hazard, and each unit's rate."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from skrel._typing import Floats, Ints
from skrel.usage._grid import BIN_WIDTH, Z
from skrel.usage._histories import Records, tabulate
from skrel.usage._pilot import Refit
from skrel.usage._rates import TINY, RateModel
from skrel.usage._strata import Strata


class RatePosterior(NamedTuple):
    """The rates of use that units without a reading may have.

    The nodes ``rates`` are the middles of bins, each ``log_width`` wide in log rate, within which
    the log rate is uniform. Like units share a ``history``, which is their row in the next two.
    ``probability`` is shaped (history, node, set). ``relative_hazard`` (history, mode, node) is the
    past cumulative hazard within cover at a rate, over its mean in the population, under the most
    probable set.
    """

    rates: Floats
    log_width: float
    probability: Floats
    relative_hazard: Floats
    history: Ints

    def draw(self, rng: np.random.Generator) -> Floats:
        """A rate for each (unit, set). Like units are spread evenly over their quantiles."""
        n_units = len(self.history)
        order = np.lexsort((rng.random(n_units), self.history))
        sizes = np.bincount(self.history)
        rank = np.empty(n_units)
        rank[order] = np.arange(n_units) - (sizes.cumsum() - sizes)[self.history[order]]
        quantile = (rank + rng.random(n_units)) / sizes[self.history]
        # Each history's cdf goes on from the last one's, so that one search serves them all.
        cdfs = self.probability.reshape(-1, self.probability.shape[-1]).cumsum(axis=0)
        node = np.column_stack([np.searchsorted(cdf, self.history + quantile) for cdf in cdfs.T])
        node = np.clip(node - len(self.rates) * self.history[:, None], 0, len(self.rates) - 1)
        return np.asarray(
            self.rates[node] * np.exp(self.log_width * (rng.random(node.shape) - 0.5))
        )


@dataclass(frozen=True)
class Usage:
    """``model`` has the most probable set of coefficients first, and then draws.

    The curves are fitted under the first set. Under another they would have come out otherwise, by
    about the ``refit``. ``mode_codes`` lists the failure modes that each curve stands for.
    """

    model: RateModel
    strata: Strata
    refit: Refit
    mode_codes: tuple[tuple[int, ...], ...]
    converged: bool

    def narrowed(self, columns: Ints) -> Self:
        """The same, for a curve that has only some columns of the covariates."""
        return replace(self, strata=self.strata._replace(weights=self.strata.weights[columns]))

    def segment_of(self, group: Ints, x: Floats) -> Ints:
        """The last group stands for all that were not fitted."""
        coefs = self.model.coefs
        return np.minimum(group, coefs.group_tilt.shape[1] - 1) * coefs.n_strata + self.strata.of(x)

    def sets_of_draws(self, n_draws: int) -> Ints:
        """The set that goes with each posterior draw of a life."""
        return 1 + np.arange(n_draws) % (len(self.model.level) - 1)

    def refit_factor(self, segment: int) -> Floats:
        """What else multiplies a segment's fitted hazards, shaped (set, mode, band)."""
        height = self.refit.height[:, segment, :, None]
        slope = self.refit.slope[:, segment, :, None]
        return np.exp(height + slope * np.log(self.model.grid.middles))

    def rate_posterior(self, records: Records, sets: Ints) -> RatePosterior:
        """Each unit's rate given its claims and its silence, whatever its readings."""
        units = records.units
        grid = self.model.grid.up_to(units.exit.max())
        histories, history = tabulate(records, grid, units.limit)
        model = replace(self.model, grid=grid)
        drawn = model.under(sets)
        fitted = model.under([0])
        probability, relative_hazard = [], []
        for batch in histories.batches():
            probability.append(np.moveaxis(drawn.posterior(batch), 0, -1))
            hazard = fitted.past_hazard(batch)[0].swapaxes(0, 1) + TINY
            mean = hazard @ fitted.density(batch.segment, batch.limit[0])[0, ..., None]
            relative_hazard.append(hazard / mean)
        return RatePosterior(
            rates=grid.rate_at(Z),
            log_width=grid.scale * BIN_WIDTH,
            probability=np.concatenate(probability),
            relative_hazard=np.concatenate(relative_hazard),
            history=history,
        )
