"""What a fit learned about usage, as multipliers of each mode's hazard by band of age."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from skrel._typing import Floats, Ints
from skrel.lifetime._blocks import merge_rows
from skrel.usage._rates import Baseline, Design, Z, population


class RatePosterior(NamedTuple):
    """The rates of use that units without a reading may have.

    The nodes ``rates`` are the middles of bins, each ``log_width`` wide in log rate, within which
    the log rate is uniform. Like units share a ``history``, which is their row in the next two.
    ``probability`` is shaped (history, node, set). ``relative_hazard`` (history, mode, node) is the
    past cumulative hazard within cover at a rate, over its posterior mean, under the most probable
    set.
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
    """``coefs`` (coefficient, set) has the most probable set first, and then draws.

    ``classes`` gives each fitted group's class. The lives are fitted under the first set. Under
    another they would have come out otherwise, by about the line in log age that ``refit``
    (2, class, mode, set) adds to the log hazard. ``shapes`` are the baseline's.
    """

    design: Design
    baseline: Baseline
    classes: Ints
    coefs: Floats
    refit: Floats
    shapes: Floats
    settled: bool

    @cached_property
    def _known(self) -> dict[tuple[int, float], tuple[Floats, Floats]]:
        return {}

    def class_of(self, group: Ints) -> Ints:
        """A group that was not fitted goes with the smallest ones."""
        return np.append(self.classes, self.classes.max())[np.minimum(group, len(self.classes))]

    def _population(self, own: int, limit: float) -> tuple[Floats, Floats]:
        if (own, limit) not in self._known:
            found = population(self.design, self.baseline, self.coefs, own, limit)
            self._known[own, limit] = found.multiplier, found.level
        return self._known[own, limit]

    def log_rates(self, own: int, share: float) -> Floats:
        """A quantile of a class's log rates under each set."""
        reached = self.design.density(self.coefs, own).cumsum(axis=0)
        z = np.array([np.interp(share, cdf, Z + (Z[1] - Z[0]) / 2) for cdf in reached.T])
        return np.asarray(self.design.centre + self.design.scale * z)

    def multiplier(self, own: int, limit: float, rate: float) -> Floats:
        """Shaped (mode, band, set).

        It is that of a unit with this ``rate``; if that is 0, of one whose rate is unknown; and if
        the ``limit`` is 0 too, of one with the median rate.
        """
        design = self.design
        if limit and not rate:
            values = self._population(own, limit)[0]
        else:
            log_rate = np.log([rate]) if rate else self.log_rates(own, 0.5)
            z = np.clip((log_rate - design.centre) / design.scale, Z[0], Z[-1])
            level = self._population(own, np.inf)[1]
            values = design.link(self.coefs, z[None])[:, :, 0] / level[:, None]
        height, slope = self.refit[:, own, :, None]
        return np.asarray(
            values * np.exp(height + slope * np.log(design.middles / design.oldest)[:, None])
        )

    def sets_of_draws(self, n_draws: int) -> Ints:
        """The set that goes with each posterior draw of a life."""
        return 1 + np.arange(n_draws) % (self.coefs.shape[1] - 1)

    def rate_posterior(
        self,
        group: Ints,
        usage_limit: Floats,
        entry: Floats,
        age: Floats,
        *,
        claims: Floats | None = None,
        last_claim: Floats | None = None,
        sets: Ints,
    ) -> RatePosterior:
        """For units watched from ``entry`` to ``age``, with ``claims`` (unit, mode) so far.

        The claim at the age ``last_claim`` was in cover, which bounds the rate.
        """
        design, coefs = self.design, self.coefs[:, np.append(0, sets)]
        classes, log_rates = self.class_of(group), design.centre + design.scale * Z
        width = float(log_rates[1] - log_rates[0])
        claims = np.zeros((len(age), design.n_modes)) if claims is None else claims
        last_claim = np.zeros(len(age)) if last_claim is None else np.nan_to_num(last_claim)
        link = design.link(coefs, Z[:, None])
        probability = np.empty((len(age), len(Z), len(sets)))
        relative = np.empty((len(age), design.n_modes, len(Z)))
        example, profile = merge_rows(classes, usage_limit)
        for k, (kind, limit) in enumerate(zip(classes[example], usage_limit[example], strict=True)):
            units = np.flatnonzero(profile == k)
            level = self._population(kind, np.inf)[1][:, np.append(0, sets)]
            steps = self.baseline.hazard[kind][..., None] * design.cover(limit)
            steps = steps[..., None] * link / level[:, None, None]
            watched = np.clip(design.edges, entry[units, None], age[units, None])
            hazard = np.tensordot(np.diff(watched) / np.diff(design.edges), steps, (1, 1))
            band = np.searchsorted(design.edges[1:-1], last_claim[units])
            with np.errstate(divide="ignore"):
                highest = np.log(limit / last_claim[units, None])
                logs = np.log(design.density(coefs, kind)) - hazard.sum(axis=1)
            logs += np.log(np.clip((highest - log_rates) / width + 0.5, 1e-200, 1))[..., None]
            for mode in np.flatnonzero(claims[units].any(axis=0)):
                logs += claims[units, mode, None, None] * np.log(link[mode])[band]
            posterior = softmax(logs, axis=1)
            probability[units] = posterior[..., 1:]
            past = hazard[..., 0] + 1e-200
            relative[units] = past / (past * posterior[:, None, :, 0]).sum(axis=2, keepdims=True)
        return RatePosterior(np.exp(log_rates), width, probability, relative, np.arange(len(age)))
