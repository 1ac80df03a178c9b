"""A fit against the calendar: add the terms of drift, or test whether they are needed."""

from dataclasses import replace

import numpy as np

from skrel._typing import Floats
from skrel.drift._check import Finding, find_drift
from skrel.drift._fit import CurveFit, fit_drift
from skrel.drift._history import History
from skrel.fitted._repairs import dated_lives
from skrel.fitted._training import Training, telling
from skrel.lifetime._hazard_model import HazardModel
from skrel.models._sampling import Fit, central_life
from skrel.signals._health import mean_multiplier


def history_of(training: Training, fit: Fit | None = None, period: float | None = None) -> History:
    """The training units that say something, with calendar periods of ``period`` days.

    Under a ``fit``, repaired units have their frailties.
    """
    now, repair = training.rows.clock.now, training.repair
    if repair is None:
        lives, frailties = telling(training.unit_lives(dated=True)), None
    else:
        lives, frailties = dated_lives(training, fit)
    assert now is not None
    patchy = repair is not None and (
        repair.renews or training.usage is not None or training.signals is not None
    )
    risk: Floats | float = 1.0
    if training.risk is not None:
        risk = mean_multiplier(lives, training.part, training.risk.scale.multipliers)
    return History(lives, now, period, patchy=patchy, frailties=frailties, risk=risk)


def with_drift(training: Training, fit: Fit, history: History) -> Fit:
    """The fit again, with the terms of drift."""
    model, parameters = training.model, training.model.parameters
    prior = parameters.group_prior(fit.posterior, model.bounds)

    def life_of(shared: Floats, theta: Floats) -> HazardModel:
        return training.in_cover(model.life(shared, theta), as_fitted=True)

    seasonal = "seasonal" in fit.posterior
    start = CurveFit(life_of, *parameters.coordinates(fit.posterior), *prior, seasonal)
    with np.errstate(all="ignore"):
        rng = np.random.default_rng([fit.seed, 1])
        reader = training.reader
        drift, theta, variance = fit_drift(
            start, history, reader.observation, rng, reader.production
        )
    if model.bounds is not None:
        theta[..., -2] = np.clip(theta[..., -2], *model.bounds)
    posterior = parameters.moved(fit.posterior, theta)
    if history.frailties is not None:
        # What cohorts and periods now explain had passed for differences between units.
        ratio = np.where(drift.null[drift.column_of_draw], 1, variance / history.frailties.variance)
        posterior["frailty"] = posterior["frailty"] * ratio.reshape(posterior["frailty"].shape)
    return replace(fit, posterior=posterior, drift=drift)


def look_for_drift(training: Training, fit: Fit, period: float | None = None) -> Finding:
    """Test the curves of age against the calendar."""
    with np.errstate(all="ignore"):
        life = training.in_cover(central_life(training.model, fit), as_fitted=True)
        return find_drift(history_of(training, fit), life, training.reader.observation, period)
