"""What a fit with drift learned."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from skrel._typing import Bools, Floats, Ints
from skrel.data._batches import UNKNOWN
from skrel.drift._grid import Grid, Span
from skrel.drift._season import MONTH_EDGES, waves
from skrel.drift._terms import TERMS, Columns, half_life
from skrel.lifetime._blocks import merge_rows

#: A group's rate at the freeze is its mean over this many periods.
RECENT_PERIODS = 4
_MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)


def _times(ratios: Floats) -> str:
    """The median of some ratios and their 95% interval, in words."""
    lower, median, upper = np.quantile(ratios, [0.025, 0.5, 0.975])
    digits = 1 if lower >= 1.5 else 2
    return f"{median:.{digits}f} times ({lower:.{digits}f} to {upper:.{digits}f})"


class _Season(NamedTuple):
    """Draws of the fleet's rate in its ``worst`` month over that in its ``best``.

    The groups are ``in_step`` if the fleet's swing keeps over half of theirs.
    """

    ratios: Floats
    worst: str
    best: str
    in_step: bool


class Drift(NamedTuple):
    """``null`` and ``coefs`` have a column for each few successive posterior draws.

    Attributes
    ----------
    shared, point
        The linearisation point: the coordinates of the curve that the terms multiply.
    null
        Which columns are the paper's model as it was sampled, with no terms at all. With a
        season or a span of production, none is.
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
        named["clumping"] = self.overdispersion
        if self.grid.yearly:
            named["season_ratio"] = self._season().ratios
        return named | {f"ratio[{span.name}]": ratios for span, ratios in self._span_ratios()}

    def _season(self) -> _Season:
        harmonics = self.coefs[:-1, self.columns.season : self.columns.size]
        factors = np.exp(waves(MONTH_EDGES) @ harmonics)
        # Each group counts by its recent failures, less what the season then did to those.
        recent = self.edges[-1] - self.grid.period * np.array([RECENT_PERIODS, 0])
        weights = self.recent_failures / np.exp(waves(recent) @ harmonics).mean(axis=(1, 2))
        by_month = np.tensordot(weights, factors, 1)
        worst, best = by_month.mean(axis=1).argmax(), by_month.mean(axis=1).argmin()
        ratios = by_month[worst] / by_month[best]
        swing_of_groups = np.average(np.ptp(np.log(factors.mean(axis=2)), axis=1), weights=weights)
        in_step = bool(np.log(ratios).mean() > swing_of_groups / 2)
        return _Season(ratios, _MONTHS[worst], _MONTHS[best], in_step)

    def _span_ratios(self) -> list[tuple[Span, Floats]]:
        """Draws of each span's rate over that of other units."""
        return [
            (span, np.exp(span.weights @ self.coefs[:-1, self.columns.span + index]))
            for index, span in enumerate(self.grid.spans)
        ]

    def findings(self) -> list[str]:
        """Any season and spans of production in words, with 95% intervals."""
        sentences = []
        if self.grid.yearly:
            ratios, worst, best, in_step = self._season()
            sentence = f"a yearly season: {_times(ratios)} as many in {worst} as in {best}"
            sentences.append(sentence if in_step else "a yearly season that differs by group")
        for span, ratios in self._span_ratios():
            sentences.append(f"units {span.name} fail {_times(ratios)} as often")
        return sentences

    def path(self, group: int | None) -> Floats:
        """The 5%, 50% and 95% points of each period's log multiplier, about their average."""
        periods = slice(self.columns.period, self.columns.present)
        draws = self.coefs[-1 if group is None else group, periods]
        return np.quantile(draws - self.period_weights @ draws, [0.05, 0.5, 0.95], axis=1)


def spans_of(drifts: Iterable[object]) -> list[Span]:
    """The spans of production of those fits that have any."""
    return [span for drift in drifts if isinstance(drift, Drift) for span in drift.grid.spans]


def told_apart(batch: Ints, drifts: Iterable[object]) -> Ints:
    """The batches with one code for all that are in the same spans, so that more units merge."""
    if not (spans := spans_of(drifts)):
        return np.broadcast_to(UNKNOWN, len(batch))
    codes, index = np.unique(batch, return_inverse=True)
    example, kind = merge_rows(codes == UNKNOWN, *(span.holds(codes) for span in spans))
    return codes[example][kind][index]
