"""Whether a fit rests on the data, or on the prior and the family."""

import numpy as np

from skrel._typing import Floats
from skrel.data._values import listing
from skrel.exceptions import PriorWarning
from skrel.fitted._recurrences import recurrences
from skrel.fitted._training import Training
from skrel.fitted._warnings import FitWarning, inspections
from skrel.forecast._fleet import Fleet
from skrel.lifetime._hazard_model import BaselineHazard, HazardModel
from skrel.lifetime._observation import ObservationProcess
from skrel.lifetime._paths import SurvivalData
from skrel.models._glfp import GlfpModel
from skrel.models._model import Arguments
from skrel.models._sampling import Fit, central_life, posterior_life

#: A posterior this wide, beside its prior, has learned next to nothing.
_UNMOVED = 0.8
#: So many failures expected before the first one happen by chance once in 8,000 fleets.
_MISSED = 9.0
#: Forecasts seldom reach further than so many times the oldest age on record.
_FAR_AHEAD = 3.0


def _expected(life: HazardModel, lives: SurvivalData, until: float) -> Floats:
    """For each draw, the failures expected of the units while they were watched, up to an age."""
    ages = np.column_stack([lives.entry, np.clip(until, lives.entry, lives.lower)])
    return np.asarray(lives.count @ life.hazards(lives.paths, ages)(slice(None))[:, 0])


def _unmoved(training: Training, fit: Fit, arguments: Arguments) -> list[str]:
    """The shape and the coefficients, where a default prior has been left as it was."""
    messages = []
    for parameter in training.model.named:
        name = parameter.name
        argument = {"sigma": "shape_prior", "coef": "coef_prior"}.get(parameter.name)
        if argument is None or any(
            arguments.get(a) is not None for a in (argument, f"{name}_prior")
        ):
            continue
        draws = fit.posterior.get(f"{name}_eta")
        if draws is None:
            draws = parameter.priors[0]._link(fit.posterior[name])
        spread = draws.std(axis=(0, 1)).reshape(-1, len(parameter.priors)).min(axis=0)
        messages += [
            f"The data say next to nothing about {label}, so a forecast that depends on it comes "
            f"from the default prior. State what you know in {argument}."
            for label, sd, prior in zip(
                [f"the effect of {n!r}" for n in parameter.labels or ()] or ["the shape"],
                spread,
                parameter.priors,
                strict=True,
            )
            if sd > _UNMOVED * prior.sigma
        ]
    return messages


def _unseen_wearout(
    model: GlfpModel, fit: Fit, lives: SurvivalData, arguments: Arguments
) -> list[str]:
    if not arguments["wearout"] or arguments["wearout_quantile_prior"] is not None:
        return []
    shared, theta = model.parameters.coordinates(fit.posterior)
    few = slice(None, None, 1 + len(theta) // 16)
    mode = model.curve.wearout
    tables = tuple(table.T for table in mode.parameters(shared[few], theta[few]))
    if np.median(_expected(BaselineHazard(tables, mode), lives, np.inf)) >= 1:
        return []
    return [
        "The data show no wear-out, so any that is forecast comes from the default prior. Pass "
        "wearout=False to leave it out, or say when it begins in wearout_quantile_prior."
    ]


def _failure_free(training: Training, fit: Fit, lives: SurvivalData) -> list[str]:
    failed = np.isfinite(lives.upper)
    ages = np.unique(lives.lower[failed])
    if (
        len(ages) < 2
        or training.reader.observation != ObservationProcess()
        or len(inspections(training))
    ):
        return []
    # An exact age may have been rounded up, by as much as it is from the next.
    first = ages[0] - (ages[1] - ages[0]) * (lives.upper == ages[0]).any()
    # Rounded down, so that every failure is still later than the figure that is printed.
    digit = 10.0 ** (np.floor(np.log10(first)) - 3) if first > 0 else 1.0
    first = np.floor(min(first, ages[0] - digit / 2) / digit) * digit
    if (expected := _expected(central_life(training.model, fit), lives, first)[0]) < _MISSED:
        return []
    return [
        f"No unit failed before age {first:.4g}, where the fitted family expects {expected:.0f} "
        "failures. It cannot fit a failure-free period, and its forecasts may be far off. Count "
        f"ages from the end of that period: subtract {first:.4g} from them, and give younger units "
        "age 0 and, in 'joins', the time until they reach it. Or try distribution='frechet', "
        "which starts later."
    ]


def _spared_groups(training: Training, fit: Fit, lives: SurvivalData) -> list[str]:
    """Groups that plainly fail less than the others, and that the prior makes overtake them."""
    group = lives.paths.group
    n_groups = len(training.groups)
    failures = np.bincount(group, lives.count * lives.failed, n_groups)
    exposure = np.bincount(group, lives.count * (lives.lower - lives.entry), n_groups)
    at_usual_rate = exposure * failures.sum() / max(exposure[failures > 0].sum(), 1e-300)
    spared = (failures == 0) & (at_usual_rate >= _MISSED)
    if not spared.any():
        return []
    life = posterior_life(training.model, fit)
    units = Fleet.of(np.arange(n_groups), np.zeros((n_groups, training.reader.n_covariates)))
    ages = np.tile(lives.lower.max() * np.array([1.0, _FAR_AHEAD]), (n_groups, 1))
    failing = -np.expm1(-life.hazards(units.paths(life), ages)(slice(None))[:, 0]).mean(axis=1)
    overtakes = spared & (failing > failing[failures > 0].min() / 2)
    if not overtakes.any():
        return []
    return [
        f"Group {listing(training.groups[overtakes].tolist())} of {training.groups.name!r} has no "
        "failures, so how it ages comes from the prior, and far ahead it is forecast to fail about "
        "as often as the others or more. If it ages as they do, fix the shape with shape_prior. "
        "If it cannot fail in this way, leave its row of the forecast out."
    ]


def support_warnings(training: Training, fit: Fit, arguments: Arguments) -> list[FitWarning]:
    """The warnings that are due."""
    table = training.rows.table
    model = training.model
    sample = training.thinned(len(table), 50_000, fit.seed)
    if training.repair is None:
        lives = sample.lives_to_fit()
    else:
        records = recurrences(sample, sample.rows)
        lives = records.counted(records.rows.table.failed.astype(float))
    if (failures := lives.count[np.isfinite(lives.upper)].sum()) <= 1:
        message = (
            f"The data have {'one failure' if failures else 'no failures'}, so the prior "
            "drives the forecast: state what you know in the *_prior arguments. If more units "
            "did fail, 'event' may be inverted: it is 1 for a failure."
        )
        return [(message, PriorWarning)]
    with np.errstate(all="ignore"):
        messages = _unmoved(training, fit, arguments) if fit.converged else []
        messages += _spared_groups(training, fit, lives)
        if isinstance(model, GlfpModel):
            messages += _unseen_wearout(model, fit, lives, arguments)
        if fit.drift is None and training.repair is None:
            messages += _failure_free(training, fit, lives)
    return [(message, PriorWarning) for message in messages]
