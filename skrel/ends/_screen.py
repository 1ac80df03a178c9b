"""Look for claims that crowd at either end of cover, beyond what any smooth curve explains.

Claims are tallied in bands that run inward from the end, against those that a fitted life expects.
With x the band's mean log age, a Poisson regression has

    log(observed / expected) = a + b x + c x^2 + sum over windows of d [the band is in the window].

The parabola undoes what the crowd did to the fitted curve. Windows are added while they gain enough
in log density, so a step takes one, and a ramp takes several that nest.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skrel._typing import Floats, Ints
from skrel.ends._hazards import arrival_bounds, rush_bounds
from skrel.lifetime._exposure import on_record, systematic_sample
from skrel.lifetime._hazard_model import HazardModel
from skrel.lifetime._observation import ObservationProcess
from skrel.lifetime._paths import Marks, SurvivalData
from skrel.lifetime._poisson import PoissonRegression

#: Windows of arrival, in days. They end between whole days, so that no date lies on an edge. The
#: first holds the day of sale alone, which ``from_claims`` puts at half a day.
ARRIVAL_DAYS = np.array([0.75, 1.5, 3.5, 7.5, 15.5, 31.5])
#: The bands against which those are judged.
_AFTER_ARRIVAL = np.array([46.5, 62.5, 93.5, 125.5, 187.5, 250.5, 375.5, 500.5])
#: Windows of a rush, in days, or without a unit of time in 730ths of the usual cover.
_RUSH_DAYS = np.array([3, 7, 14, 21, 30, 45, 60, 75, 90, 120, 150, 180, 270, 365.0])
#: No window is over this share of the shorter covers: a longer rise is ageing.
_LONGEST_WINDOW = 0.26
#: The bands against which a rush is judged, as shares of the usual cover. They stop short of 1, to
#: stay clear of arrival.
_BEFORE_RUSH = np.array([0.33, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9])
#: Prior deviations of a, of b, of c x^2 in the farthest band, and of a window's d. The first day
#: lies so far out in log age that a bend of any fixed size would explain any crowd there away.
_CURVE_SDS = np.array([3.0, 1.0, 0.2])
_WINDOW_SD = 5.0
_MOST_WINDOWS = 3
#: There may be very few bands, so their dispersion leans on so many more that show none.
_POISSON_BANDS = 4
#: So many lives stand for all the exposure, to within about 2%.
_SAMPLE = 5000


class Standard(NamedTuple):
    """The gain in log density that a window needs, and its least ratio on arrival and at expiry."""

    evidence: float
    arrival_ratio: float
    rush_ratio: float


#: Chance passes the first in about 1 fleet of 100, which then only loses a little precision. The
#: second is for a warning, which must be right.
TO_MODEL = Standard(4.5, 1.5, 1.25)
TO_WARN = Standard(12.0, 3.0, 1.5)


class Crowd(NamedTuple):
    """The ``widths`` of the windows, which ascend; the claims in the widest, and their ratio."""

    widths: Floats
    claims: float
    ratio: float


class _Tally(NamedTuple):
    observed: Floats
    expected: Floats
    log_age: Floats


def at_risk_until(lives: SurvivalData) -> Floats:
    """A unit that fails once was at risk for half of the interval in which it failed."""
    ends_life = lives.failed & (not lives.repeats)
    return np.where(ends_life, (lives.lower + lives.upper) / 2, lives.lower)


def _failure_intervals(lives: SurvivalData) -> tuple[Floats, Floats]:
    """Ages that crowd on a few values were rounded, and stand for the step before them."""
    lower, upper = lives.lower[lives.failed], lives.upper[lives.failed]
    distinct = np.unique(upper)
    if len(distinct) < 3 or lives.count @ lives.failed <= 2 * len(distinct):
        return lower, upper
    step = np.median(np.diff(distinct))
    return np.where(lower == upper, np.maximum(upper - step, 0.0), lower), upper


class Screen:
    """The ``lives`` of one mode against a fitted ``life``, under its first draw."""

    def __init__(
        self,
        lives: SurvivalData,
        life: HazardModel,
        observation: ObservationProcess,
        unit_days: float | None,
    ) -> None:
        self._life = life
        self._observation = observation
        self._unit_days = unit_days
        self._failures = lives.take(np.flatnonzero(lives.failed))
        self._sample = systematic_sample(lives, at_risk_until(lives) > lives.entry, _SAMPLE)
        lower, upper = _failure_intervals(lives)
        self._resolution = float(np.median(upper - lower))
        # The windows themselves allow for whole days.
        if unit_days is None or self._resolution * unit_days > 1.01:
            self._failures = self._failures._replace(lower=lower)
        marks = lives.paths.marks or Marks.of(0)
        covers = marks.expiry[np.isfinite(marks.expiry) & ~marks.renewed]
        self._short_cover = float(np.quantile(covers, 0.1)) if len(covers) else np.inf
        self._usual_cover = float(np.median(covers)) if len(covers) else np.inf

    def _observed(self, bounds: Floats) -> Floats:
        """A failure in an interval is shared out evenly over it."""
        failures = self._failures
        lower, upper = failures.lower[:, None], failures.upper[:, None]
        reached = np.where(bounds >= upper, 1.0, np.maximum(bounds - lower, 0) / (upper - lower))
        return np.asarray(failures.count @ np.diff(np.nan_to_num(reached)))

    def _tally(self, of_failures: Floats, of_sample: Floats) -> _Tally:
        """By band, between the bounds of each life, which are in order of age."""
        sample = self._sample
        ages = np.clip(of_sample, sample.entry[:, None], at_risk_until(sample)[:, None])
        hazards = self._life.hazards(sample.paths, ages)(np.zeros(1, dtype=np.int64))[..., 0]
        unit, band = np.nonzero(np.diff(ages) > 0)
        lower, upper = ages[unit, band], ages[unit, band + 1]
        recorded = on_record(sample, unit, lower, upper, self._observation)
        each = sample.count[unit] * recorded * np.minimum(hazards[unit, band], 1e6)
        expected = np.bincount(band, each, hazards.shape[1])
        log_age = np.bincount(band, each * np.log((lower + upper) / 2), len(expected))
        return _Tally(self._observed(of_failures), expected, log_age / (expected + 1e-300))

    def _allowed(self, widths: Floats) -> Floats:
        fits_cover = widths <= _LONGEST_WINDOW * self._short_cover
        return widths[fits_cover & (widths >= self._resolution / 2)]

    def arrival(self, standard: Standard) -> Crowd | None:
        """Claims on arrival, if there are any."""
        assert self._unit_days is not None
        windows = self._allowed(ARRIVAL_DAYS / self._unit_days)
        failures = self._failures
        from_new = failures.upper[
            (failures.lower == 0) & (failures.upper <= windows.max(initial=0))
        ]
        if len(from_new) and self._resolution * self._unit_days > 1.01:
            # A claim on arrival may lie anywhere in a unit's first interval, so those stay whole.
            windows = windows[windows >= np.quantile(from_new, 0.9)]
        if not len(windows):
            return None
        before_rush = (1 - _LONGEST_WINDOW) * self._short_cover
        later = np.minimum(_AFTER_ARRIVAL / self._unit_days, before_rush)
        widths = np.union1d(windows, later[later > windows[-1]])
        bounds = (arrival_bounds(each.paths, widths) for each in (self._failures, self._sample))
        return _crowd(self._tally(*bounds), windows, standard.evidence, standard.arrival_ratio)

    def rush(self, standard: Standard) -> Crowd | None:
        """A rush before expiry, if there is one."""
        day = self._usual_cover / 730 if self._unit_days is None else 1 / self._unit_days
        if np.isinf(self._usual_cover) or not len(windows := self._allowed(_RUSH_DAYS * day)):
            return None
        widths = np.append(windows, _BEFORE_RUSH * self._usual_cover)
        bounds = (rush_bounds(each.paths, widths) for each in (self._failures, self._sample))
        inward = _Tally(*(column[::-1] for column in self._tally(*bounds)))
        return _crowd(inward, windows, standard.evidence, standard.rush_ratio)


class _Step(NamedTuple):
    """A regression whose windows end with the bands ``last``; and its fit without the windows."""

    last: list[int]
    log_density: float
    steps: Floats
    smooth: Floats
    dispersion: float


def _regress(tally: _Tally, last: list[int]) -> _Step:
    watched: Ints = np.flatnonzero(tally.expected > 0)
    observed, expected, log_age = (column[watched] for column in tally)
    x = log_age - np.average(log_age, weights=expected)
    design = np.column_stack(
        [x**0, x, x**2 / max(np.max(x**2), 1.0), *(watched <= band for band in last)]
    )
    sds = np.append(_CURVE_SDS, [_WINDOW_SD] * len(last))
    regression = PoissonRegression(sparse.csr_array(design), observed, expected, sds)
    best = regression.fit()
    curve, steps = np.split(best.point, [len(_CURVE_SDS)])
    smooth = np.zeros(len(tally.expected))
    smooth[watched] = regression.mean(np.append(curve, 0 * steps))
    mean = regression.mean(best.point)
    # Pearson's estimate, with a count added below, since bands may expect next to nothing.
    pearson = np.sum((observed - mean) ** 2 / (mean + 1))
    dispersion = (pearson + _POISSON_BANDS) / (max(len(x) - len(sds), 0) + _POISSON_BANDS)
    return _Step(last, float(best.value), steps, smooth, max(float(dispersion), 1.0))


def _crowd(tally: _Tally, windows: Floats, evidence: float, least_ratio: float) -> Crowd | None:
    """The first bands of ``tally`` end where the ``windows`` do."""
    if tally.observed[: len(windows)].sum() < evidence / 2 or (tally.expected > 0).sum() < 3:
        return None
    chosen = plain = _regress(tally, [])
    while len(chosen.last) < _MOST_WINDOWS:
        free = [k for k in range(len(windows)) if k not in chosen.last and tally.expected[k] > 0]
        trials = [_regress(tally, [*chosen.last, band]) for band in free]
        # The claims must thicken toward the end.
        rising = [trial for trial in trials if (trial.steps > 0).all()]
        best = max(rising, key=lambda trial: trial.log_density, default=chosen)
        if best.log_density - chosen.log_density < evidence:
            break
        chosen = best
    if (chosen.log_density - plain.log_density) / chosen.dispersion < evidence:
        return None
    last = np.sort(chosen.last)
    claims = tally.observed.cumsum()[last]
    ratios = claims / chosen.smooth.cumsum()[last]
    if ratios.max() < least_ratio:
        return None
    return Crowd(windows[last], float(claims[-1]), float(ratios[-1]))
