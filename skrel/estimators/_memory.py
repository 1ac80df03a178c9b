"""A model's latest count distributions, so that another level or side is not worked out again."""

from collections.abc import Callable, Hashable
from itertools import count
from weakref import WeakKeyDictionary

import joblib

from skrel.fitted._record import HasRecord, record_of
from skrel.forecast._distribution import CountDistribution, size_of
from skrel.forecast._fleet import Fleet
from skrel.forecast._request import Request

Counts = Callable[[Fleet], list[CountDistribution]]

#: The forecasts kept for each model, and the probabilities kept for each forecast.
_FORECASTS, _PROBABILITIES = 4, 4_000_000
#: Not on the estimator, which a forecast must leave as it was. By key, then by cell.
_KEPT = WeakKeyDictionary[HasRecord, dict[Hashable, dict[int, list[CountDistribution]]]]()


def forget(model: HasRecord) -> None:
    """Drop what was kept of a model's earlier fit."""
    _KEPT.pop(model, None)


def remembered(
    model: HasRecord, request: Request, counts: Counts, settings: object, *, own_fleet: bool
) -> Counts:
    """``counts``, which must be called on the request's cells in order, or its earlier answers."""
    units = None if own_fleet else (request.fleet, request.rows[1:])
    # The draws are the user's to reach, through posterior_.
    draws = [a.sum() for own in record_of(model).fits.values() for a in own.fit.posterior.values()]
    cells = request.unit_cells[0], request.n_parts
    key = joblib.hash((units, draws, cells, request.n_threads, settings))
    kept = _KEPT.get(model, {})
    found, numbers, room = kept.get(key, {}), count(), _PROBABILITIES
    _KEPT[model] = dict([own for own in kept.items() if own[0] != key][1 - _FORECASTS :]) | {
        key: found
    }

    def recall(fleet: Fleet) -> list[CountDistribution]:
        nonlocal room
        cell = next(numbers)
        answer = found.get(cell) or counts(fleet)
        room -= sum(map(size_of, answer))
        if room >= 0:
            found[cell] = answer
        return answer

    return recall
