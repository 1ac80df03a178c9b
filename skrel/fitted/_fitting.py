"""From the training rows to their draws: sample the model, then add drift or check for it."""

from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skrel import _arguments as check
from skrel._blas import one_blas_thread
from skrel._progress import progress_bar
from skrel._typing import Floats
from skrel.data._limits import check_limit
from skrel.data._time import period_days
from skrel.drift._check import ALARM, Finding, advice, find_drift
from skrel.drift._fit import CurveFit, fit_drift
from skrel.drift._history import History
from skrel.exceptions import DriftWarning
from skrel.fitted._doubts import Complaint, idle_arguments
from skrel.fitted._record import Fitted, life_of_fit
from skrel.fitted._repairs import fit_frailty, with_kind_of_repair, with_records
from skrel.fitted._summary import row_labels
from skrel.fitted._support import support_doubts
from skrel.fitted._training import Training
from skrel.fitted._warm_start import earlier_draws
from skrel.inference._chains import Plan
from skrel.lifetime._life import Life
from skrel.models._model import Arguments
from skrel.models._sampling import Fit, central_life, fit_model

#: The check in every plain fit looks at no more failures and survivors than these.
_CHECKED = 10_000, 50_000


def plan_of(arguments: Arguments, training: Training) -> Plan:
    """How long to sample, under an estimator's arguments."""
    chains = check.whole_number("num_chains", arguments["num_chains"], 1)
    warmup, samples = (
        None if arguments[name] is None else check.whole_number(name, arguments[name], least)
        for name, least in [("num_warmup", 0), ("num_samples", 1)]
    )
    size = len(training.groups) * training.model.guesses.shape[1]
    check_limit("stored draws (chains x samples x parameters)", chains * (samples or 1000) * size)
    return Plan(chains, warmup, samples, min(chains, check.thread_count(arguments["n_jobs"])))


def with_drift(training: Training, fit: Fit, history: History) -> Fit:
    """The fit again, with the terms of drift."""
    model, parameters = training.model, training.model.parameters
    prior = parameters.group_prior(fit.posterior, model.bounds)

    def life_of(shared: Floats, theta: Floats) -> Life:
        return training.in_cover(model.life(shared, theta), as_fitted=True)

    seasonal = "seasonal" in fit.posterior
    start = CurveFit(life_of, *parameters.coordinates(fit.posterior), *prior, seasonal)
    with np.errstate(all="ignore"):
        rng = np.random.default_rng([fit.seed, 1])
        drift, theta = fit_drift(start, history, training.reader.censoring, rng)
    if model.bounds is not None:
        theta[..., -2] = np.clip(theta[..., -2], *model.bounds)
    return replace(fit, posterior=parameters.moved(fit.posterior, theta), drift=drift)


def look_for_drift(training: Training, fit: Fit, period: float | None = None) -> Finding:
    """Test the curves of age against the calendar."""
    with np.errstate(all="ignore"):
        life = training.in_cover(central_life(training.model, fit), as_fitted=True)
        return find_drift(training.history(), life, training.reader.censoring, period)


def draw(
    training: Training,
    arguments: Arguments,
    plan: Plan,
    seed: int,
    title: str,
    before: Fitted | None,
) -> tuple[Training, Fit, list[Complaint]]:
    """The training rows with what was learned of any repairs, the draws, and the warnings due.

    ``before`` is the estimator's last fit, if it has one.
    """
    groups = training.groups
    reduce, drifts = (check.flag(name, arguments[name]) for name in ("reduce_likelihood", "drift"))
    shown = check.choice("progress", arguments["progress"], ("auto", True, False))
    period = period_days(arguments["drift_period"], training.rows.clock, "drift_period")
    complaints = idle_arguments(arguments, training)
    if training.repair is not None:
        training = with_kind_of_repair(training)
    earlier = None
    if check.flag("warm_start", arguments["warm_start"]) and before is not None:
        earlier = earlier_draws(training, before.training, before.fit)
    history = training.history(period) if drifts else None
    with progress_bar(shown, title) as progress, one_blas_thread():
        plan = replace(plan, progress=progress)
        if training.repair is not None and training.repair.frail:
            with np.errstate(all="ignore"):
                training, fit = fit_frailty(training, plan, seed, reduce=reduce, earlier=earlier)
            history = history and training.history(period)
        else:
            lives = training.lives_to_fit()
            fit = fit_model(
                training.model, lives, len(groups), plan, seed, reduce=reduce, earlier=earlier
            )
        if history is not None:
            fit = with_drift(training, fit, history)
        elif training.spans_time:
            found = look_for_drift(training.thinned(*_CHECKED, seed), fit)
            if found.p_value < ALARM:
                pooled = training.reader.modes is None and "mode" in training.rows.frame.columns
                hint = " Modes that age differently can look the same: try skrel.CompetingRisks."
                message = advice(found.dispersion, found.p_value) + hint * pooled
                complaints.append((message, DriftWarning))
        complaints += support_doubts(training, fit, arguments)
        if training.repair is not None:
            with np.errstate(all="ignore"):
                training = with_records(training, life_of_fit(training, fit, (), seed))
    if not fit.converged:
        rows = row_labels(training.model.parameters, fit.posterior, groups).to_numpy()
        names = [p if g is None or len(groups) == 1 else f"{p} of group {g!r}" for p, g in rows]
        complaints.append((fit.complaint(names), ConvergenceWarning))
    return training, fit, complaints
