"""How much a forecast owes to its priors."""

from numbers import Real
from typing import TypeVar, Unpack

import numpy as np
import pandas as pd

from skrel._inputs import Horizon, TableLike
from skrel.drift._first_format import FirstDrift
from skrel.estimators._base import LifetimeEstimator
from skrel.estimators._types import IntervalOptions
from skrel.fitted._record import fitted

_Prior = TypeVar("_Prior")


def _widened(prior: _Prior, factor: float) -> _Prior:
    name = "sigma" if hasattr(prior, "sigma") else "scale"
    return type(prior)(**vars(prior) | {name: factor * getattr(prior, name)})


def prior_sensitivity(
    model: LifetimeEstimator,
    horizon: Horizon,
    X: TableLike | None = None,
    *,
    factor: float = 2.0,
    **options: Unpack[IntervalOptions],
) -> pd.DataFrame:
    """Refit with every prior widened, and set the two forecasts side by side.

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
    record, coefs = fitted(model), dict[str, object]()
    if record.training.own:
        raise ValueError(
            "This is the life of one mode. Fit CompetingRisks again with wider priors, and compare."
        )
    arguments = {**record.arguments} | {"n_jobs": model.n_jobs, "progress": model.progress}

    def refit() -> LifetimeEstimator:
        return type(model)().set_params(**arguments).fit(record.training.rows.frame)

    # Drift from format 1 cannot be fitted again, and a change of model is not the priors' doing.
    first = refit() if isinstance(record.fit.drift, FirstDrift) else model
    table = first.predict_interval(horizon, X, **options)
    if "sigma" in model.priors_:
        arguments["shape_prior"] = None
    for name, prior in model.priors_.items():
        if name in ("coef", "seasonal"):
            own = prior if isinstance(prior, dict) else {name: prior}
            arguments["coef_prior"] = coefs = coefs | {
                k: _widened(p, factor) for k, p in own.items()
            }
        else:
            argument = f"{name}_prior" if f"{name}_prior" in arguments else "coef_spread_prior"
            arguments[argument] = _widened(prior, factor)
    wide = refit().predict_interval(horizon, X, **options)
    bounds = ["lower", "median", "upper"]
    finite = table[bounds].where(np.isfinite(table[bounds]))
    width = (finite.max(axis=1) - finite.min(axis=1)).clip(lower=1)
    shift = (wide[bounds] - finite).abs().max(axis=1) / width
    return table.join(wide[["mean", *bounds]].add_prefix("wide_")).assign(shift=shift)
