"""What a user should be told of a fleet that lacks something which the forecast would heed."""

import re
from contextlib import suppress

import numpy as np

from skrel._warn import warn
from skrel.data._dates import to_days
from skrel.fitted._training import Training
from skrel.forecast._reader import Rows
from skrel.forecast._request import Request

_START = re.compile(
    r"(start|sales?|sold|ship(ment|ped|ping)?|install(ation)?|in_?service)[_ ]?(date|on)", re.I
)
#: Fewer units than these may all have extreme readings, as on a list of the riskiest.
_FEWEST_READ = 20


def _warn_of_readings(training: Training, rows: Rows) -> None:
    """Warn of episodes that the freeze cuts off, and of signals far from those that were fitted."""
    signals = training.signals
    if signals is None:
        return
    n_later = len(rows.frame) - len(np.unique(rows.table.row))
    if n_later and training.layout.freeze_day is not None:
        warn(
            f"{n_later:,} rows of the fleet begin after the model's freeze_date, which stays its "
            "now, so their readings are not used, and units with no earlier row are left out. To "
            "forecast from today's readings, fit without freeze_date."
        )
    latest = training.readings(rows, fleet=True).values[rows.table.last]
    for label, values, fitted in zip(signals.labels, latest.T, signals.memory.value.T, strict=True):
        values, fitted = values[~np.isnan(values)], fitted[~np.isnan(fitted)]
        if len(values) < _FEWEST_READ or not len(fitted):
            continue
        if np.mean((values < fitted.min()) | (values > fitted.max())) > 0.5:
            warn(
                f"Most of the fleet's values of {label!r} lie outside {fitted.min():g} to "
                f"{fitted.max():g}, where the fitted units' latest were. They count as the nearest "
                "that were fitted. Check their unit of measurement, or else fit again."
            )


def warn_of_fleet(training: Training, request: Request, last: float) -> None:
    """Warn of dates of sale that are not read, and of limits that ``last`` would have reached."""
    frame, table = request.rows.frame, request.rows.table
    layout = training.layout
    fleet = request.fleet
    if request.rows is training.rows:
        return
    _warn_of_readings(training, request.rows)
    today = table.row[table.last][(fleet.count > 0) & (fleet.age == 0) & (fleet.joins == 0)]
    for name in (n for n in frame.columns if _START.fullmatch(str(n)) and len(today)):
        later = False
        with suppress(ValueError, TypeError):
            later = bool(
                (to_days(frame[name].iloc[today]) > (request.rows.clock.now or np.inf) + 1).any()
            )
        if later:
            warn(
                f"Column {name!r} has dates to come, but is not read, so those units enter service "
                f"now. Rename it {layout.label('joins')!r}."
            )
    plans = training.rows.plans
    if not isinstance(plans, str) and layout.column(frame, "age_limit", optional=True) is None:
        ages = fleet.take(fleet.count > 0).ages_at(np.array([last]))
        if ages.max(initial=0.0) > (limit := plans.age_limit.max()):
            warn(
                f"The training table's cover ends by the age {limit:g}, but the fleet has no "
                f"{layout.label('age_limit')!r}, so its failures count at any age. Add that "
                "column, and leave it empty where there is no limit."
            )
