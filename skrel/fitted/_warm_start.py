"""An earlier fit's draws, laid out for the groups of a new one."""

import numpy as np

from skrel.fitted._training import Training
from skrel.models._model import Model
from skrel.models._sampling import Earlier, Fit

#: The draws that a new fit learns its geometry from.
_DRAWS = 2000


def earlier_draws(training: Training, before: Training, fit: Fit) -> Earlier | None:
    """NaN stands for a new group. There are none to use if the model has changed its form."""
    new = training.model
    old = getattr(before.model, "base", before.model)

    def form(model: Model) -> object:
        named = [(p.name, p.labels, p.spread is None, p.fixed) for p in model.named]
        return type(model), model.family, named

    same_sum = ("frailty" in fit.posterior) == bool(training.repair and training.repair.frail)
    place = before.groups.get_indexer(training.groups)
    if form(new) != form(old) or not same_sum or (place < 0).all() or fit.n_draws < 100:
        return None
    rows = np.linspace(0, fit.n_draws - 1, min(_DRAWS, fit.n_draws)).astype(int)
    draws = {}
    grouped = [p.name for p in new.named if not p.shared]
    for name, values in fit.posterior.items():
        chosen = values.reshape(-1, *values.shape[2:])[rows]
        if name in grouped:
            chosen = chosen[:, place]
            chosen[:, place < 0] = np.nan
        draws[name] = chosen[None]
    # Drift refits the curve, so its draws are not quite the sampler's.
    return Earlier(draws, close=fit.drift is None and bool((place >= 0).all()))
