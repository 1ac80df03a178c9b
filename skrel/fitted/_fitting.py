"""From the training rows to their draws: sample the model, then add drift or check for it."""

from dataclasses import replace
from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skrel import _arguments as check
from skrel._blas import one_blas_thread
from skrel._progress import progress_bar
from skrel.data._limits import check_limit
from skrel.data._time import period_days
from skrel.drift._check import ALARM, advice
from skrel.exceptions import DataWarning, DriftWarning
from skrel.fitted._calendar import history_of, look_for_drift, with_drift
from skrel.fitted._ends import between_the_ends, end_warnings, find_crowds, with_ends
from skrel.fitted._late_reports import with_delay_uncertainty
from skrel.fitted._record import Fitted, life_of_fit
from skrel.fitted._repairs import fit_repairs, with_kind_of_repair, with_records
from skrel.fitted._summary import row_labels
from skrel.fitted._support import support_warnings
from skrel.fitted._training import Training
from skrel.fitted._warm_start import earlier_draws
from skrel.fitted._warnings import FitWarning, idle_arguments
from skrel.forecast._past_claims import COST_MODELS
from skrel.inference._chains import Plan
from skrel.models._model import Arguments
from skrel.models._sampling import Earlier, Fit, fit_model, pilot_plan, posterior_life

#: The check in every plain fit looks at no more failures and survivors than these.
_CHECKED = 10_000, 50_000
#: EM has converged once a round moves the exposure by so many of the rate's standard errors.
_STEADY = 0.05
#: Each round cuts the error by the share of the information that is missing, which is under a half.
_MOST_ROUNDS = 6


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


def _fit_first_failures(
    training: Training, plan: Plan, seed: int, *, reduce: bool, earlier: Earlier | None
) -> Fit:
    """Sample the model. Weights for missed failures are first iterated with short pilot runs."""
    model = training.model
    sample = partial(fit_model, model, n_groups=len(training.groups), seed=seed, reduce=reduce)
    lives = training.lives_to_fit()
    failures = lives.count @ lives.failed
    for _ in range(_MOST_ROUNDS if training.weighs_records else 0):
        pilot = posterior_life(model, sample(lives, plan=pilot_plan(plan)))
        before = lives.count @ (lives.lower - lives.entry)
        with np.errstate(all="ignore"):
            lives = training.lives_to_fit(training.in_cover(pilot, as_fitted=True))
        after = lives.count @ (lives.lower - lives.entry)
        if abs(after - before) * np.sqrt(failures) <= _STEADY * after:
            break
    return sample(lives, plan=plan, earlier=earlier)


def _drift_warnings(training: Training, fit: Fit) -> list[FitWarning]:
    test = look_for_drift(training.thinned(*_CHECKED, fit.seed), fit)
    if not test.p_value < ALARM:
        return []
    pooled = training.reader.modes is None and "mode" in training.rows.frame.columns
    hint = " Modes that age differently can look the same: try skrel.CompetingRisks."
    return [(advice(test.dispersion, test.p_value) + hint * pooled, DriftWarning)]


def _size(training: Training) -> str:
    groups = len(training.groups)
    return f"{len(training.rows.table):,} rows" + f" in {groups:,} groups" * (groups > 1)


def _quality(fit: Fit) -> str:
    return (
        f"{fit.n_draws:,} draws: R-hat up to {fit.diagnostics.r_hat.max(initial=1.0):.3f}, "
        f"{fit.divergences:,} divergences"
    )


def draw(
    training: Training,
    arguments: Arguments,
    plan: Plan,
    seed: int,
    title: str,
    before: Fitted | None,
) -> tuple[Training, Fit, list[FitWarning]]:
    """The training rows with what was learned of any repairs, the draws, and the warnings due.

    ``before`` is the estimator's last fit, if it has one.
    """
    groups = training.groups
    reduce, drifts = (check.flag(name, arguments[name]) for name in ("reduce_likelihood", "drift"))
    check.choice("cost_model", arguments["cost_model"], COST_MODELS)
    shown = check.choice("progress", arguments["progress"], ("auto", True, False))
    period = period_days(arguments["drift_period"], training.rows.clock, "drift_period")
    fit_warnings = idle_arguments(arguments, training)
    if training.repair is not None:
        training, messages = with_kind_of_repair(training)
        fit_warnings += [(message, DataWarning) for message in messages]
    earlier = None
    if check.flag("warm_start", arguments["warm_start"]) and before is not None:
        earlier = earlier_draws(training, before.training, before.fit)
    with progress_bar(shown, title) as progress, one_blas_thread():
        plan = replace(plan, progress=progress)
        progress.stage(f"preparing {_size(training)}")
        with np.errstate(all="ignore"):
            crowds = find_crowds(training, arguments, plan, seed)
        between = between_the_ends(training, crowds)
        # Dates that cannot carry drift are refused here, before much time goes into sampling.
        history = history_of(between, period=period) if drifts else None
        progress.stage(f"sampling {plan.num_chains} chains from seed {seed}")
        if between.repair is None:
            fit = _fit_first_failures(between, plan, seed, reduce=reduce, earlier=earlier)
        else:
            with np.errstate(all="ignore"):
                between, fit = fit_repairs(between, plan, seed, reduce=reduce, earlier=earlier)
                history = history and history_of(between, fit, period)
        progress.stage(f"sampled {_quality(fit)}")
        if history is not None:
            progress.stage("fitting drift")
            fit = with_drift(between, fit, history)
        elif between.spans_time:
            progress.stage("checking for drift")
            fit_warnings += _drift_warnings(between, fit)
        progress.stage(f"finishing a fit that has {'' if fit.converged else 'not '}converged")
        training = replace(between, rows=training.rows)
        with np.errstate(all="ignore"):
            fit = with_ends(training, with_delay_uncertainty(between, fit), crowds)
            fit_warnings += end_warnings(between, fit, arguments)
        fit_warnings += support_warnings(between, fit, arguments)
        if training.repair is not None:
            with np.errstate(all="ignore"):
                life = training.in_cover(life_of_fit(training, fit, (), seed))
                training = with_records(training, fit, fit.ends.around(life))
    if not fit.converged:
        rows = row_labels(training.model.parameters, fit.posterior, groups).to_numpy()
        names = [p if g is None or len(groups) == 1 else f"{p} of group {g!r}" for p, g in rows]
        fit_warnings.append((fit.convergence_message(names), ConvergenceWarning))
    return training, fit, fit_warnings
