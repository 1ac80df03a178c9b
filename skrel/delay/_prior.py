"""The prior of the hazard of a report, and how its scales are learnt.

Each effect is a list of contrasts of the coefficients, which are Student's t about their means. A
t is a normal whose variance has its own multiplier, so that one contrast can be large where the
rest are small: a new form that halves the delay, or a booking at each month's end.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import logit

from skrel._typing import Floats, Ints
from skrel.delay._grid import Grid
from skrel.lifetime._calendar import YEAR

_DEGREES = 3
#: Where reports run out, the hazard tends to this over the delay: a Pareto tail with a variance.
_TAIL_INDEX = 3.0
#: The tail begins where only this share of the reports is left, or so many.
_TAIL_SHARE, _TAIL_REPORTS = 0.01, 5
#: Scales start so many times too large, lest an effect be shrunk away before it is found.
_GENEROUS = 4.0


class Effect(NamedTuple):
    """``contrasts`` @ coefs is normal, about ``mean``, with the variance scale^2 * ``multiplier``.

    An effect that ``learns`` estimates both, and its scale leans on the ``usual`` one.
    """

    contrasts: Floats
    mean: Floats | float
    usual: float
    scale: float
    multiplier: Floats
    learns: bool

    @classmethod
    def of(
        cls, contrasts: Floats, usual: float, mean: Floats | float = 0.0, *, learns: bool = True
    ) -> Self:
        """An effect before anything is learnt."""
        scale = usual * (_GENEROUS if learns else 1.0)
        return cls(contrasts, mean, usual, scale, np.ones(len(contrasts)), learns)

    @property
    def variance(self) -> Floats:
        """That of each contrast."""
        return self.scale**2 * self.multiplier

    def learnt(self, coefs: Floats, covariance: Floats) -> Self:
        """One step of MacKay's (1992) iteration for the scale, and of EM for the multipliers."""
        if not (self.learns and len(self.contrasts)):
            return self
        squares = (self.contrasts @ coefs - self.mean) ** 2
        uncertainty = np.sum(self.contrasts @ covariance * self.contrasts, axis=1)
        determined = np.clip(1 - uncertainty / self.variance, 0.0, 1.0).sum()
        variance = (np.sum(squares / self.multiplier) + self.usual**2) / (determined + 1)
        multiplier = (_DEGREES + (squares + uncertainty) / variance) / (_DEGREES + 1)
        return self._replace(scale=float(np.sqrt(variance)), multiplier=multiplier)


def normal_form(effects: list[Effect]) -> tuple[Floats, Floats]:
    """The mean and the precision of the coefficients under all the effects."""
    contrasts = np.vstack([effect.contrasts for effect in effects])
    weights = 1 / np.concatenate([effect.variance for effect in effects])
    means = np.concatenate([np.broadcast_to(e.mean, len(e.contrasts)) for e in effects])
    precision = contrasts.T @ (weights[:, None] * contrasts)
    return np.linalg.solve(precision, contrasts.T @ (weights * means)), precision


def effects_of(grid: Grid, delay: Ints, count: Floats) -> list[Effect]:
    """The prior, with the usual sizes of the effects in the log odds."""
    columns = grid.columns
    unit = np.eye(columns.size)
    baseline = unit[columns.baseline]
    departures = unit[columns.departure]

    tail_level = 1 - min(max(_TAIL_SHARE, _TAIL_REPORTS / count.sum()), 0.5)
    median, tail_start = np.quantile(delay, [0.5, tail_level], weights=count, method="inverted_cdf")
    central = np.searchsorted(grid.bands, [median], side="right") - 1
    tail = grid.bands > tail_start

    # Both walks are 0 in the latest period, whose hazard is thus the baseline's.
    present = np.searchsorted(grid.periods, [0])
    lengths = np.diff(grid.periods)
    years = np.append(lengths[0], lengths) * grid.step / YEAR
    walk, tilt = (
        np.diff(unit[part], axis=0) / np.sqrt(years)[:, None]
        for part in (columns.walk, columns.tilt)
    )
    return [
        Effect.of(baseline[central], 3.0, logit(1 / (median + 2)), learns=False),
        Effect.of(baseline[tail], 1.0, np.log(_TAIL_INDEX / grid.bands[tail]), learns=False),
        Effect.of(np.diff(baseline, axis=0), 0.4),
        Effect.of(departures[:, central[0]], 0.3),
        Effect.of(np.diff(departures, axis=1).reshape(-1, columns.size), 0.1),
        Effect.of(unit[[*columns.walk[present], *columns.tilt[present]]], 0.01, learns=False),
        Effect.of(walk, 0.15),
        Effect.of(tilt, 0.05),
        Effect.of(unit[columns.independent], 0.03),
        Effect.of(unit[columns.weekday], 0.1),
        Effect.of(unit[columns.month_day], 0.05),
    ]
