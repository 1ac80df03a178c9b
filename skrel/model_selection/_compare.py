"""Leave-one-out cross-validation by Pareto smoothed importance sampling (Vehtari et al. 2017)."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from skrel._typing import Floats
from skrel._warn import warn
from skrel.estimators._estimator import Estimator
from skrel.fitted._record import record_of
from skrel.fitted._training import Training
from skrel.model_selection._names import model_names

#: A unit whose log-likelihood ranges less than this over the draws needs no smoothing.
_TAME = 1.0
#: Importance sampling is unreliable where the weights' Pareto shape k is over this.
_LARGEST_K = 0.7


class _Pointwise(NamedTuple):
    """Each unit's log predictive density when left out and when kept in, and its Pareto k."""

    left_out: Floats
    kept_in: Floats
    pareto_k: Floats


def _leave_one_out(log_likelihood: Floats) -> _Pointwise:
    """p(y_i | the rest) = sum of w p(y_i | draw) / sum of w, for w = 1 / p(y_i | draw) smoothed."""
    from arviz_stats.base import array_stats

    possible = np.isfinite(log_likelihood).all(axis=1)
    log_weights = -log_likelihood
    pareto_k = np.where(possible, 0.0, np.inf)
    with np.errstate(all="ignore"):
        wild = possible & (np.ptp(log_likelihood, axis=1) > _TAME)
        if wild.any():
            log_weights[wild], pareto_k[wild] = array_stats.psislw(log_likelihood[wild])
        left_out = logsumexp(log_weights + log_likelihood, axis=1) - logsumexp(log_weights, axis=1)
    kept_in = logsumexp(log_likelihood, axis=1, b=1 / log_likelihood.shape[1])
    return _Pointwise(np.where(possible, left_out, -np.inf), kept_in, pareto_k)


def _pointwise(model: Estimator) -> _Pointwise:
    """For each unit of the training table, from the log-likelihood that ``score`` uses."""
    record = record_of(model)
    inverse, _, parts = record.log_likelihoods(record.training.rows, model.n_jobs)
    return _Pointwise(*np.hstack([_leave_one_out(values) for _, values in parts])[:, inverse])


def _outcomes(training: Training) -> Floats:
    """The units' ages and counts, and then the ages of their failures."""
    table = training.rows.table
    units = np.array([table.unit_entry, table.exit, table.count])[:, table.last]
    failures = np.array([training.rows.unit_of_row, table.lower, table.upper])[:, table.failed]
    return np.hstack([units, failures])


def _modes(training: Training) -> Floats:
    """Which mode each failure is marked with, and which modes the model is of."""
    rows = training.rows
    if rows.mode is None:
        return np.zeros(0)
    return np.append(
        rows.mode[rows.table.row[rows.table.failed]], np.array(training.mode_codes, float)
    )


def _delays(training: Training) -> Floats:
    delay = training.reader.observation.delay
    return np.zeros(0) if delay is None else delay.ppf(np.linspace(0.01, 0.99, 99))


#: What likelihoods must share to be compared, and what is said if they do not.
_SHARED = {
    _outcomes: "The models must be fitted to the same units, in the same order and time unit.",
    _modes: (
        "The models must tell the same failure modes apart, since the likelihood of a failure "
        "includes that of its mode. Wrap each in CompetingRisks, or none."
    ),
    _delays: (
        "The models must have the same reporting_delay. A likelihood leaves out how late the "
        "reports came, so it cannot judge between delays, and would favour the longest."
    ),
}


def _total(values: Floats, count: Floats) -> tuple[float, float]:
    """The sum over the units, and its standard error."""
    with np.errstate(invalid="ignore"):
        total = count @ values
        return total, np.sqrt(count @ (values - total / count.sum()) ** 2)


def compare(models: Mapping[str, Estimator] | Sequence[Estimator]) -> pd.DataFrame:
    """Rank models of the same data by how well they would predict a unit left out of the fit.

    A row with a ``count`` is that many units, each left out alone. Units are taken a few at a time,
    so the memory does not grow with their number times the draws. A repaired unit is left out
    with all its failures.

    Parameters
    ----------
    models : dict or sequence
        Fitted skrel estimators, by name. In a sequence they are named by class and family, or where
        those are the same, by the arguments in which they differ.

    Returns
    -------
    pandas.DataFrame
        Best first, indexed by name: ``elpd_loo`` (higher is better) and its standard error ``se``;
        the effective number of parameters ``p_loo``; ``elpd_diff`` from the best and its standard
        error ``se_diff``; and the number of units whose estimate is ``unreliable`` (Pareto k over
        0.7), which also brings a warning. A difference under about two ``se_diff`` is not telling.
    """
    if not isinstance(models, Mapping):
        names = model_names([record_of(model) for model in models])
        models = dict(zip(names, models, strict=True))
    if not models:
        raise ValueError("There are no models to compare.")
    first, *others = (record_of(model).training for model in models.values())
    for describe, message in _SHARED.items():
        if not all(np.array_equal(describe(first), describe(other)) for other in others):
            raise ValueError(message)
    count = first.rows.table.count[first.rows.table.last]
    count = count[count > 0]
    pointwise = {name: _pointwise(model) for name, model in models.items()}
    best = max(pointwise.values(), key=lambda units: count @ units.left_out)
    rows = {}
    for name, units in pointwise.items():
        unreliable = int(count[~(units.pareto_k <= _LARGEST_K)].sum())
        rows[name] = (
            *_total(units.left_out, count),
            count @ (units.kept_in - units.left_out),
            *_total(units.left_out - best.left_out, count),
            unreliable,
        )
        if unreliable:
            warn(
                f"The leave-one-out estimate for {name!r} is unreliable for {unreliable:,} of "
                f"{count.sum():,.0f} units, which sway the fit too much. If the ranking is close, "
                "use sklearn.model_selection.cross_val_score instead."
            )
    columns = ["elpd_loo", "se", "p_loo", "elpd_diff", "se_diff", "unreliable"]
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="model"), columns)
    return table.sort_values("elpd_loo", ascending=False)
