"""Whether a fit rests on the data, or on the prior and the family."""

import numpy as np

from skrel._typing import Floats
from skrel.exceptions import PriorWarning
from skrel.fitted._doubts import Complaint, inspections
from skrel.fitted._recurrences import recurrences
from skrel.fitted._training import Training
from skrel.lifetime._censoring import Censoring
from skrel.lifetime._life import CurveLife, Life
from skrel.lifetime._paths import Lives
from skrel.models._glfp import GlfpModel
from skrel.models._model import Arguments
from skrel.models._sampling import Fit, central_life

#: A posterior this wide, beside its prior, has learned next to nothing.
_UNMOVED = 0.8
#: So many failures expected before the first one happen by chance once in 8,000 fleets.
_MISSED = 9.0


def _expected(life: Life, lives: Lives, until: float) -> Floats:
    """For each draw, the failures expected of the units while they were watched, up to an age."""
    ages = np.column_stack([lives.entry, np.clip(until, lives.entry, lives.lower)])
    return np.asarray(lives.count @ life.hazards(lives.paths, ages)(slice(None))[:, 0])


def _unmoved(training: Training, fit: Fit, arguments: Arguments) -> list[str]:
    """The shape and the coefficients, where a default prior has been left as it was."""
    messages = []
    for parameter in training.model.named:
        name, argument = (
            parameter.name,
            {"sigma": "shape_prior", "coef": "coef_prior"}.get(parameter.name),
        )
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


def _unseen_wearout(model: GlfpModel, fit: Fit, lives: Lives, arguments: Arguments) -> list[str]:
    if not arguments["wearout"] or arguments["wearout_quantile_prior"] is not None:
        return []
    shared, theta = model.parameters.coordinates(fit.posterior)
    few, mode = slice(None, None, 1 + len(theta) // 16), model.curve.wearout
    tables = tuple(table.T for table in mode.parameters(shared[few], theta[few]))
    if np.median(_expected(CurveLife(tables, mode), lives, np.inf)) >= 1:
        return []
    return [
        "The data show no wear-out, so any that is forecast comes from the default prior. Pass "
        "wearout=False to leave it out, or say when it begins in wearout_quantile_prior."
    ]


def _failure_free(training: Training, fit: Fit, lives: Lives) -> list[str]:
    failed = np.isfinite(lives.upper)
    ages = np.unique(lives.lower[failed])
    if len(ages) < 2 or training.reader.censoring != Censoring() or len(inspections(training)):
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


def support_doubts(training: Training, fit: Fit, arguments: Arguments) -> list[Complaint]:
    """The warnings that are due."""
    table, model = training.rows.table, training.model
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
        if isinstance(model, GlfpModel):
            messages += _unseen_wearout(model, fit, lives, arguments)
        if fit.drift is None and training.repair is None:
            messages += _failure_free(training, fit, lives)
    return [(message, PriorWarning) for message in messages]
