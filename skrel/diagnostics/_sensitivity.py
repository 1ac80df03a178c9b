"""How much a forecast owes to its priors."""

from collections.abc import Mapping
from numbers import Real
from typing import TypeVar, Unpack

import numpy as np
import pandas as pd

from skrel._inputs import Horizon, TableLike
from skrel.drift._first_format import FirstDrift
from skrel.estimators._competing import CompetingRisks
from skrel.estimators._estimator import Estimator, built, leaves
from skrel.estimators._repairable import Repairable
from skrel.estimators._types import IntervalOptions
from skrel.fitted._record import Fitted, Record, record_of

_Prior = TypeVar("_Prior")


def _widened(prior: _Prior, factor: float) -> _Prior:
    name = "sigma" if hasattr(prior, "sigma") else "scale"
    return type(prior)(**vars(prior) | {name: factor * getattr(prior, name)})


def _wider_priors(fit: Fitted, factor: float) -> dict[str, object]:
    """The arguments that widen each prior that was in force in a fit."""
    priors = fit.model.parameters.resolved()
    priors.pop("frailty", None)  # No argument sets it.
    arguments: dict[str, object] = {"shape_prior": None} if "sigma" in priors else {}
    coefs: dict[str, object] = {}
    for name, prior in priors.items():
        if name in ("coef", "seasonal"):
            by_label = prior if isinstance(prior, dict) else {name: prior}
            coefs |= {label: _widened(each, factor) for label, each in by_label.items()}
            arguments["coef_prior"] = coefs
        elif f"{name}_prior" in fit.arguments:
            arguments[f"{name}_prior"] = _widened(prior, factor)
        else:
            arguments["coef_spread_prior"] = _widened(prior, factor)
    return arguments


def _fit_of_each_leaf(estimator: Estimator, record: Record) -> list[Fitted | None]:
    """For each wrapped estimator, a fit that it made. One named for a rare mode made none."""
    wrapped: object = estimator
    while isinstance(wrapped, Repairable | CompetingRisks):
        wrapped = wrapped.estimator
    if isinstance(wrapped, Mapping) and None not in record.fits:
        return [record.fits.get(mode) for mode in wrapped]
    # Its clones for the modes all have the same priors.
    return [next(iter(record.fits.values()))]


def _refitted(model: Estimator, factor: float | None) -> Estimator:
    """The model fitted again as it was, but for priors that are ``factor`` times as wide."""
    record = record_of(model)
    estimator = built(record.blueprint)
    for leaf, fit in zip(leaves(estimator), _fit_of_each_leaf(estimator, record), strict=False):
        leaf.set_params(n_jobs=model.n_jobs, progress=leaves(model)[0].progress)
        if fit is not None and factor is not None:
            leaf.set_params(**_wider_priors(fit, factor))
    return estimator.fit(record.training.rows.frame)


def prior_sensitivity(
    model: Estimator,
    horizon: Horizon,
    X: TableLike | None = None,
    *,
    factor: float = 2.0,
    **options: Unpack[IntervalOptions],
) -> pd.DataFrame:
    """Refit with every prior widened, and set the two forecasts side by side.

    Those are the priors that arguments set: of the curve and the coefficients, for each mode. The
    priors of the frailties' variance, of drift and of the rates of use stay as they are.

    Parameters
    ----------
    model : estimator
        A fitted skrel estimator. It is not changed. For a drift model saved by 0.1.0, both
        forecasts come from refits.
    horizon, X, **options
        As in ``predict_interval``.
    factor : float
        What each prior's standard deviation or scale is multiplied by, on its log or logit scale.

    Returns
    -------
    pandas.DataFrame
        The forecast; ``wide_mean``, ``wide_lower``, ``wide_median`` and ``wide_upper`` under the
        wider priors; and ``shift``, the largest move of a bound or the median, as a share of the
        interval's width. Below about 0.1, the data and not the priors are speaking.
    """
    if not isinstance(factor, Real) or not 0 < factor < np.inf:
        raise ValueError(f"factor must be a positive number, not {factor!r}.")
    record = record_of(model)
    if record.training.mode_codes:
        raise ValueError(
            "This is the life of one mode, and the others take units away too. Pass the "
            "CompetingRisks model, with by='mode'."
        )
    # Drift from format 1 cannot be fitted again, and a change of model is not the priors' doing.
    outdated = any(isinstance(each.fit.drift, FirstDrift) for each in record.fits.values())
    table = (_refitted(model, None) if outdated else model).predict_interval(horizon, X, **options)
    wide = _refitted(model, factor).predict_interval(horizon, X, **options)
    bounds = ["lower", "median", "upper"]
    finite = table[bounds].where(np.isfinite(table[bounds]))
    width = (finite.max(axis=1) - finite.min(axis=1)).clip(lower=1)
    shift = (wide[bounds] - finite).abs().max(axis=1) / width
    return table.join(wide[["mean", *bounds]].add_prefix("wide_")).assign(shift=shift)
