"""Stand a few weighted ages in for a crowd of cohorts that differ only in age.

A count's distribution depends on the cohorts through sums of smooth functions of age, so a Gauss
rule for the ages gives the same sums. Each rule comes with a cruder twin. A draw on which the two
disagree is done again with that crowd taken more finely, in the end cohort by cohort.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skrel._typing import Bools, Floats, Ints
from skrel.forecast._fleet import Fleet
from skrel.forecast._poisson_binomial import LARGE_VARIANCE
from skrel.lifetime._blocks import merge_rows
from skrel.lifetime._life import Life
from skrel.lifetime._months import month_number
from skrel.lifetime._quadrature import (
    NODES_PER_PANEL,
    Panels,
    cell_maximum,
    narrow_rule,
    point_rule,
)

#: The quadrature level at each stage, and the fewest cohorts for which it is worth having. The
#: first is one small rule, for a crowd whose oldest age is within ``_NARROW`` of its youngest.
_STAGES = ((None, 5), (0, 48), (2, 200), (4, 1000))
_NARROW = 1.1
#: The cruder rule must get a crowd's mean right to this share of the count's deviation.
_TOLERANCE = 1e-4


class Condensed(NamedTuple):
    """``n_exact`` real cohorts, then nodes up to ``n_used``, then the cruder rules' nodes.

    ``crowd`` says which crowd each node stands for.
    """

    fleet: Fleet
    n_exact: int
    n_used: int
    crowd: Ints

    def faults(
        self, p: Floats, slack: float, *, linear: bool, sums_only: bool = False
    ) -> tuple[Bools, Ints]:
        """The draws that the rules are not good for, and the crowds to blame.

        ``p`` is shaped (cohort, window, draw). An error of ``slack`` times the variance passes.
        """
        if not len(self.crowd):
            return np.zeros(p.shape[-1], dtype=bool), self.crowd
        count, (n_exact, n_used, crowd) = self.fleet.count, self[1:]
        flat = p.reshape(len(p), -1)
        signed = np.concatenate([count[n_exact:n_used], -count[n_used:]])
        crowds, index = np.unique(crowd, return_inverse=True)
        error = sparse.csr_array((signed, (index, np.arange(len(crowd))))) @ flat[n_exact:]
        variance = count[:n_used] @ (
            flat[:n_used] if linear else flat[:n_used] * (1 - flat[:n_used])
        )
        wrong = np.abs(error) > _TOLERANCE * np.sqrt(variance) + slack * variance + 1e-12
        # Fractional weights have a meaning only while log(1 + p u) stays clear of its branch point.
        limit = 0.35 if slack else 0.15
        if not (linear or sums_only) and flat[n_exact:n_used].max() > limit:
            node, column = np.nonzero((flat[n_exact:n_used] > limit) & (variance <= LARGE_VARIANCE))
            wrong[index[node], column] = True
        return wrong.any(axis=0).reshape(p.shape[1:]).any(axis=0), crowds[wrong.any(axis=1)]


class Crowds:
    """A fleet's crowds, each at a stage of refinement. Past the last stage a crowd is exact."""

    def __init__(self, fleet: Fleet, times: Floats, life: Life, *, exact: bool) -> None:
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
        self._example, self._crowd = merge_rows(*fleet.traits(), *state, month, cohort)
        oldest, youngest = (sign * cell_maximum(self._crowd, sign * fleet.age) for sign in (1, -1))
        wide = (oldest > _NARROW * youngest) & (not monthly and life.cohorts is None)
        self._stage = np.where(exact, len(_STAGES), wide)

    def refine(self, crowds: Ints) -> None:
        """Move crowds on to their next stage."""
        self._stage[crowds] += 1

    def condense(self) -> Condensed:
        """The fleet with a rule in place of each crowd that has one."""
        fleet, size = self._fleet, np.bincount(self._crowd)
        exact, rules = np.ones(len(fleet), dtype=bool), list[tuple[Ints, Floats, Floats]]()
        for stage, (level, fewest) in enumerate(self._stages):
            rows = np.flatnonzero(((self._stage == stage) & (size > fewest))[self._crowd])
            if not len(rows):
                continue
            exact[rows] = False
            crowds, cell = np.unique(self._crowd[rows], return_inverse=True)
            x, count = np.log(fleet.age[rows]), fleet.count[rows]
            for cruder in 0, 1:
                if level is None:
                    rule = narrow_rule(cell, x, count, 3 - cruder)
                else:
                    panels = Panels(cell_maximum(cell, x), level)
                    rule = point_rule(panels, cell, x, count, NODES_PER_PANEL - cruder)
                rules.append((crowds[rule.cell], np.exp(rule.x), rule.weight))
        if not rules:
            return Condensed(fleet, len(fleet), len(fleet), self._crowd[:0])
        crowd, age, count = map(np.concatenate, zip(*rules[::2], *rules[1::2], strict=True))
        real = np.flatnonzero(exact)
        condensed = replace(
            fleet.take(np.append(real, self._example[crowd])),
            age=np.append(fleet.age[real], age),
            count=np.append(fleet.count[real], count),
        )
        return Condensed(
            condensed, len(real), len(real) + sum(len(r[0]) for r in rules[::2]), crowd
        )
