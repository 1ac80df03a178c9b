"""Stand a few weighted ages in for a stratum of cohorts that differ only in age.

A count's distribution depends on the cohorts through sums of smooth functions of age, so a Gauss
rule for the ages gives the same sums. Each rule comes with a cruder twin. Where the two disagree,
the stratum is taken more finely, in the end cohort by cohort.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skrel._typing import Floats, Ints
from skrel.forecast._fleet import Fleet
from skrel.forecast._poisson_binomial import LARGE_VARIANCE
from skrel.lifetime._blocks import merge_rows
from skrel.lifetime._hazard_model import HazardModel
from skrel.lifetime._months import month_number
from skrel.lifetime._quadrature import (
    NODES_PER_PANEL,
    Panels,
    cell_maximum,
    narrow_rule,
    point_rule,
)

#: The quadrature level at each stage, and the fewest cohorts for which it is worth having. The
#: first is one small rule, for a stratum whose oldest age is within ``_NARROW`` of its youngest.
_STAGES = ((None, 5), (0, 48), (2, 200), (4, 1000))
_NARROW = 1.1
#: The cruder rule must get a stratum's mean right to this share of the count's deviation.
_TOLERANCE = 1e-4


#: Fractional numbers of units have a meaning only while log(1 + p u) stays clear of its branch
#: point, which it does up to this probability, or at any if the count's variance is large.
LARGEST_FRACTIONAL = 0.15


class Nodes(NamedTuple):
    """The first ``n_used`` are the rules' nodes, and the rest their cruder twins'.

    ``stratum`` says which each stands for, and ``exact`` are the cohorts that have no rule.
    """

    fleet: Fleet
    n_used: int
    stratum: Ints
    exact: Fleet

    def used(self) -> Fleet:
        """The cohorts that stand for the whole fleet."""
        return Fleet.joined([self.exact, self.fleet.take(np.arange(self.n_used))])

    def faults(self, mean: Floats, dispersion: Floats, slack: float) -> Ints:
        """The strata whose rules are not good enough, for means shaped (node, window, draw).

        An error of ``slack`` times the count's variance passes.
        """
        count = self.fleet.count
        used = slice(self.n_used)
        flat = mean.reshape(len(mean), -1)
        signed = np.where(np.arange(len(count)) < self.n_used, count, -count)
        strata, index = np.unique(self.stratum, return_inverse=True)
        error = sparse.csr_array((signed, (index, np.arange(len(count))))) @ flat
        variance = count[used] @ np.maximum(
            flat[used] * (1 + dispersion[used, None] * flat[used]), 0
        )
        wrong = np.abs(error) > _TOLERANCE * np.sqrt(variance) + slack * variance + 1e-12
        if not slack:
            node, column = np.nonzero(
                (flat[used] > LARGEST_FRACTIONAL) & (variance <= LARGE_VARIANCE)
            )
            wrong[index[node], column] = True
        return np.asarray(strata[wrong.any(axis=1)])


class Strata:
    """A fleet's strata, each at a stage of refinement. Past the last stage a stratum is exact."""

    def __init__(self, fleet: Fleet, times: Floats, life: HazardModel) -> None:
        # The dependence on age may be smooth only within a month or a cohort of start dates.
        monthly = life.remembers_seasons
        self._fleet, self._stages = fleet, _STAGES[:1] if monthly else _STAGES
        # The age limit puts a kink in the dependence on age wherever it falls on a window's end.
        with np.errstate(divide="ignore", invalid="ignore"):
            expiry = fleet.time_at(fleet.age_limit)
            born = (
                fleet.context.now
                + (fleet.joins - fleet.age / fleet.use_rate) * fleet.context.unit_days
            )
        side = np.searchsorted(times, np.minimum(expiry, fleet.leaves))
        state = 2 * side + (expiry < fleet.leaves), fleet.age > fleet.entry, expiry > fleet.joins
        month = month_number(np.nan_to_num(born, neginf=0.0)) if monthly else side
        cohort = side if life.cohorts is None else np.searchsorted(life.cohorts, born - 1e-3)
        self._example, self._stratum = merge_rows(*fleet.traits(), *state, month, cohort)
        oldest, youngest = (
            sign * cell_maximum(self._stratum, sign * fleet.age) for sign in (1, -1)
        )
        wide = (oldest > _NARROW * youngest) & (not monthly and life.cohorts is None)
        self._stage = wide.astype(np.int64)

    def refine(self, strata: Ints) -> None:
        """Move strata on to their next stage."""
        self._stage[strata] += 1

    def nodes(self) -> Nodes | None:
        """The rules of the strata that have one, if any has."""
        fleet, size = self._fleet, np.bincount(self._stratum)
        exact, rules = np.ones(len(fleet), dtype=bool), list[tuple[Ints, Floats, Floats]]()
        for stage, (level, fewest) in enumerate(self._stages):
            rows = np.flatnonzero(((self._stage == stage) & (size > fewest))[self._stratum])
            if not len(rows):
                continue
            exact[rows] = False
            strata, cell = np.unique(self._stratum[rows], return_inverse=True)
            x, count = np.log(fleet.age[rows]), fleet.count[rows]
            for cruder in 0, 1:
                if level is None:
                    rule = narrow_rule(cell, x, count, 3 - cruder)
                else:
                    panels = Panels(cell_maximum(cell, x), level)
                    rule = point_rule(panels, cell, x, count, NODES_PER_PANEL - cruder)
                rules.append((strata[rule.cell], np.exp(rule.x), rule.weight))
        if not rules:
            return None
        stratum, age, count = map(np.concatenate, zip(*rules[::2], *rules[1::2], strict=True))
        nodes = replace(fleet.take(self._example[stratum]), age=age, count=count)
        return Nodes(nodes, sum(len(rule[0]) for rule in rules[::2]), stratum, fleet.take(exact))
