"""What the uncertainty about an estimated delay does to the hazard that was fitted beside it."""

import numpy as np

from skrel._typing import Floats
from skrel.fitted._propagation import probed_draws, propagated
from skrel.fitted._record import life_of_fit
from skrel.fitted._recurrences import survival_data
from skrel.fitted._training import Training
from skrel.lifetime._exposure import systematic_sample
from skrel.lifetime._hazard_model import HazardModel
from skrel.lifetime._paths import SurvivalData
from skrel.models._sampling import Fit

#: Bands of the time that a report has had, as shares of the longest delay.
_BANDS = np.append(0.0, np.geomspace(1 / 300, 1, 14))
#: So many survivors stand for all, with more where groups are many.
_SAMPLE, _IN_A_GROUP, _LARGEST_SAMPLE = 200, 8, 4000
#: They are picked from about so many units.
_THINNED = 50_000


def _awaited(training: Training, life: HazardModel, seed: int) -> SurvivalData:
    """A systematic sample of the stretches in which a failure may yet be reported."""
    lives = survival_data(training.thinned(_THINNED, _THINNED, seed), life)
    assert lives.clocks is not None
    longest = training.reader.observation.longest_delay
    awaited = ~lives.failed & (lives.clocks.lag < longest) & (lives.lower > lives.entry)
    size = int(np.clip(_IN_A_GROUP * len(training.groups), _SAMPLE, _LARGEST_SAMPLE))
    return systematic_sample(lives, awaited, size)


def _expected(lives: SurvivalData, life: HazardModel, waits: Floats, fit: Fit) -> Floats:
    """The failures expected of each stretch in each band of ``waits``: (stretch, band, draw)."""
    assert lives.clocks is not None
    before_end = np.maximum(waits[::-1] - lives.clocks.lag[:, None], 0.0)
    ages = lives.lower[:, None] - before_end * lives.clocks.use_rate[:, None]
    ages = np.column_stack([lives.entry, np.maximum(ages, lives.entry[:, None])])
    variance = fit.posterior.get("frailty")
    draws = probed_draws(life.n_draws)
    if variance is None:
        hazards = life.hazards(lives.paths, ages[:, 1:])(draws)
    else:
        # A unit's frailty falls as its hazard rises, which damps the response.
        hazards = life.hazards(lives.paths, ages)(draws)
        damping = 1 + np.median(variance) * hazards.sum(axis=1, keepdims=True)
        hazards = hazards[:, 1:] * np.median(damping, axis=2, keepdims=True) / damping
    return np.asarray(lives.count[:, None, None] * np.minimum(hazards[:, ::-1], 1e6))


def with_delay_uncertainty(training: Training, fit: Fit) -> Fit:
    """Move each draw to where it would be, had its own set of the delay been the one fitted."""
    reporting = training.reader.observation.reporting
    if reporting.n_sets == 1:
        return fit
    life = training.in_cover(life_of_fit(training, fit, (), fit.seed), as_fitted=True)
    lives = _awaited(training, life, fit.seed)
    if not lives.count.any():
        return fit
    waits = reporting.longest * _BANDS
    reporter = reporting.reporter_of(lives.paths.group)
    reporters = np.unique(reporter)
    expected = np.tensordot(reporter == reporters[:, None], _expected(lives, life, waits, fit), 1)
    on_record = np.maximum(reporting.shares(-waits[::-1], 0.0)[reporters, ::-1], 1e-6)
    mean = on_record.mean(axis=2, keepdims=True)
    errors = np.log(on_record / mean)[..., reporting.set_of(np.arange(fit.n_draws))]
    return propagated(training.model, fit, np.vstack(expected * mean), np.vstack(errors))
