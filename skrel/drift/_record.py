"""What a fit with drift learned."""

from typing import NamedTuple

import numpy as np

from skrel._typing import Bools, Floats, Ints
from skrel.drift._grid import Grid
from skrel.drift._terms import TERMS, Columns, half_life


class Drift(NamedTuple):
    """``null`` and ``coefs`` have a column for each few successive posterior draws.

    Attributes
    ----------
    shared, point
        The linearisation point: the coordinates of the curve that the terms multiply.
    null
        Which columns are the paper's model as it was sampled, with no terms at all.
    coefs
        Shaped (group + 1, coefficient, column); the last row is the fleet's part alone. The last
        coefficient, of log(age / ``oldest``) past 0, levels the hazard off in half the columns.
    sds, overdispersion
        The standard deviations (the fleet's terms and then a group's, draw), and (draw).
    oldest, recent_failures
        Each group's oldest age, and its failures a period at the freeze.
    period_weights
        Each period's share of the expected failures.
    converged
        Whether the search ended, with enough sets of standard deviations.
    """

    grid: Grid
    shared: Floats
    point: Floats
    null: Bools
    coefs: Floats
    sds: Floats
    overdispersion: Floats
    oldest: Floats
    recent_failures: Floats
    period_weights: Floats
    converged: bool

    @property
    def columns(self) -> Columns:
        """Where each part of ``coefs`` begins."""
        return Columns.of(self.grid, self.point.shape[1])

    @property
    def column_of_draw(self) -> Ints:
        """Each posterior draw's column."""
        return np.arange(len(self.overdispersion)) * len(self.null) // len(self.overdispersion)

    @property
    def edges(self) -> Floats:
        """The days that bound the periods."""
        return self.grid.edges

    def named_sds(self, unit_days: float) -> dict[str, Floats]:
        """The rows of ``drift_``, with half-lives in units of ``unit_days``."""
        named: dict[str, Floats] = {}
        for level, sds in zip(("fleet", "group"), np.split(self.sds, 2), strict=True):
            named |= {f"{level}_{term}": sd for term, sd in zip(TERMS, sds, strict=True)}
            named[f"{level}_half_life"] = np.array([half_life(self.grid) / unit_days])
        return named | {"clumping": self.overdispersion}

    def path(self, group: int | None) -> Floats:
        """The 5%, 50% and 95% points of each period's log multiplier, about their average."""
        periods = slice(self.columns.period, self.columns.present)
        draws = self.coefs[-1 if group is None else group, periods]
        return np.quantile(draws - self.period_weights @ draws, [0.05, 0.5, 0.95], axis=1)
