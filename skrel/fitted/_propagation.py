"""Pass the uncertainty of an earlier stage on to the draws of a later one, without a refit.

A fit takes weights on its exposure as known. Were the weights of the cells b larger by the factors
exp(e_b), its log-likelihood would fall by sum of e_b L_b, where L_b is the failures expected in a
cell. To first order, any parameter x of the fit would then move by

    - sum over b of Cov(x, L_b) e_b,

and the draws themselves give that covariance (Giordano, Broderick and Jordan 2018). So each draw
is moved for the e of the set that it goes with.
"""

from dataclasses import replace

import numpy as np

from skrel._typing import Floats, Ints
from skrel.drift._record import Drift
from skrel.models._model import Model
from skrel.models._sampling import Fit

#: Fewer draws than this give too rough a covariance, and are too few to matter.
_FEWEST_DRAWS = 30
#: The covariances are taken over no more draws than these.
_MOST_DRAWS = 1000


def probed_draws(n_draws: int) -> Ints:
    """The draws under which the expected failures are needed: one for each of drift's columns."""
    size = min(n_draws, _MOST_DRAWS)
    return -(-np.arange(size) * n_draws // size)


def _response(values: Floats, expected: Floats) -> Floats:
    """-Cov(values, L), shaped (..., cell). For a lognormal L it is -E[L] Cov(values, log L)."""
    logs = np.log(expected + 1e-300)
    centred = (logs - logs.mean(axis=1, keepdims=True)) * np.exp(logs.mean(axis=1, keepdims=True))
    return np.asarray(-(values - values.mean(axis=-1, keepdims=True)) @ centred.T / logs.shape[1])


def propagated(model: Model, fit: Fit, expected: Floats, errors: Floats) -> Fit:
    """``expected`` is L, shaped (cell, probed draw), and ``errors`` is e, shaped (cell, draw)."""
    probed = probed_draws(fit.n_draws)
    theta = np.moveaxis(model.parameters.coordinates(fit.posterior)[1], 0, -1).copy()
    drift = fit.drift if isinstance(fit.drift, Drift) else None
    drifting = np.zeros(fit.n_draws, dtype=bool)
    if drift is not None:
        drifting = ~drift.null[drift.column_of_draw]
        # Overdispersed counts weigh so much less.
        expected = expected / (1 + drifting[probed] * drift.overdispersion.mean())
    # The null model and drift are two posteriors, each with its own covariance.
    for members in drifting, ~drifting:
        some = members[probed]
        if some.sum() < _FEWEST_DRAWS:
            continue
        response = _response(theta[..., probed[some]], expected[:, some])
        theta[..., members] += response @ errors[:, members]
        if drift is not None and members is drifting:
            columns = drift.column_of_draw[probed[some]]
            coefs = drift.coefs.copy()
            # The last coefficient levels the hazard off in the future, and no count bears on it.
            response = _response(coefs[:, :-1, columns], expected[:, some])
            coefs[:, :-1, columns] += response @ errors[:, probed[some]]
            fit = replace(fit, drift=drift._replace(coefs=coefs))
    if model.bounds is not None:
        theta[:, -2] = np.clip(theta[:, -2], *model.bounds)
    return replace(fit, posterior=model.parameters.moved(fit.posterior, np.moveaxis(theta, -1, 0)))
