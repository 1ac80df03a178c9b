"""The training table in a saved model: as it was given, how it was read, and what that gave.

The validated arrays are kept, so a saved model means the same however tables come to be read.
"""

from skrel.data._batches import Production
from skrel.data._columns import Layout
from skrel.data._covariates import Covariate
from skrel.data._modes import Modes
from skrel.data._schedule import Schedule
from skrel.data._table import Table
from skrel.data._time import Clock
from skrel.fitted._training import Training
from skrel.forecast._reader import Reader, Rows
from skrel.io._schema import Stored, by_field, by_key
from skrel.lifetime._delay import EstimatedDelay
from skrel.lifetime._observation import ObservationProcess
from skrel.models._stored import restore_model, store_model
from skrel.repair._stored import restore_repair, store_repair
from skrel.signals._stored import restore_health, restore_signals, store_signals
from skrel.usage._stored import restore_usage, store_usage

# Each of these maps a key of the format to the field that holds it now.
_LAYOUT = {
    "columns": "requested",
    "days_per_time_unit": "unit_days",
    "freeze_day": "freeze_day",
    "report_date_column": "report_col",
    "as_format_1": "literal",
    "usage_limits": "usage",
    "repeats": "repeats",
    "batch_column": "batch_col",
}
_COVARIATE = {
    "column": "label",
    "levels": "levels",
    "centre": "centre",
    "scale": "scale",
    "time_varying": "varies",
}
_MODES = {"labels": "labels", "age_edges": "edges", "shares": "shares", "failures": "counts"}
_PRODUCTION = {"column": "column", "lots": "lots", "shelf_days": "shelf_days"}
_INTERVALS = {
    "row": "row",
    "unit": "unit",
    "entry": "entry",
    "lower": "lower",
    "upper": "upper",
    "count": "count",
    "in_service": "in_service",
    "entry_day": "day",
    "days_per_age": "pace",
    "report_day": "reported",
    "age_limit": "limit",
    "time_since_exit": "unseen",
    "cut_at_freeze": "cut",
    "usage_limit": "usage_limit",
    "usage_rate": "rate",
}
_SCHEDULE = {"joins": "joins", "leaves": "leaves", "age_limit": "age_limit", "use_rate": "use_rate"}
_DELAY = {"delays": "delays", "cdf": "shares", "log_error": "error"}


def store_delay(delay: EstimatedDelay) -> Stored:
    """An estimated distribution of reporting delays."""
    return by_key(delay, _DELAY)


def restore_delay(stored: Stored) -> EstimatedDelay:
    """The inverse of :func:`store_delay`."""
    return EstimatedDelay(**by_field(stored, _DELAY))


def _store_reading(reader: Reader) -> Stored:
    return {
        **by_key(reader.layout, _LAYOUT),
        "covariate_columns": list(reader.layout.reserved),
        "covariates": [by_key(covariate, _COVARIATE) for covariate in reader.covariates],
        "seasonal": reader.seasonal,
        "needs_history": reader.remembers,
        "hidden_retirement": reader.observation.retirement,
        "reporting_delay": reader.observation.delay,
        "report_hazard": reader.observation.fitted,
        "modes": reader.modes and by_key(reader.modes, _MODES),
        "reads_expiry": reader.expires,
        "batches": reader.production and by_key(reader.production, _PRODUCTION),
    }


def _restore_reading(stored: Stored) -> Reader:
    return Reader(
        layout=Layout(**by_field(stored, _LAYOUT), reserved=tuple(stored["covariate_columns"])),
        covariates=tuple(Covariate(**by_field(each, _COVARIATE)) for each in stored["covariates"]),
        seasonal=stored["seasonal"],
        remembers=stored["needs_history"],
        observation=ObservationProcess(
            retirement=stored["hidden_retirement"],
            delay=stored["reporting_delay"],
            fitted=stored["report_hazard"],
        ),
        modes=stored["modes"] and Modes(**by_field(stored["modes"], _MODES)),
        expires=stored["reads_expiry"],
        production=stored["batches"] and Production(**by_field(stored["batches"], _PRODUCTION)),
    )


def _store_data(training: Training) -> Stored:
    rows = training.rows
    return {
        "now": rows.clock.now,
        "days_per_time_unit": rows.clock.unit_days,
        "intervals": by_key(rows.table, _INTERVALS),
        "group": rows.group,
        "group_labels": training.groups,
        "covariates": rows.x,
        "mode": rows.mode,
        "batch": rows.batch,
        # A schedule that could not be read is the message that a forecast will raise.
        "schedule": rows.plans if isinstance(rows.plans, str) else by_key(rows.plans, _SCHEDULE),
        "survivors_past_cover": training.past_cover,
    }


def _restore_rows(stored: Stored) -> Rows:
    data = stored["data"]
    schedule = data["schedule"]
    return Rows(
        frame=stored["table"],
        table=Table(**by_field(data["intervals"], _INTERVALS)),
        group=data["group"],
        clock=Clock(now=data["now"], unit_days=data["days_per_time_unit"]),
        x=data["covariates"],
        plans=schedule if isinstance(schedule, str) else Schedule(**by_field(schedule, _SCHEDULE)),
        mode=data["mode"],
        batch=data["batch"],
        health=restore_health(stored["signals"]) if stored.get("signals") else None,
    )


def store_training(training: Training) -> Stored:
    """The table, the model made for it, and what was learned of usage and repairs."""
    return {
        "table": training.rows.frame,
        "reading": _store_reading(training.reader),
        "data": _store_data(training),
        "model": store_model(training.model),
        "mode_codes": list(training.mode_codes),
        "life_index": training.part,
        "usage": training.usage and store_usage(training.usage),
        "repair": training.repair and store_repair(training.repair),
        "signals": training.signals and store_signals(training.signals, training.rows.health),
    }


def restore_training(stored: Stored) -> Training:
    """The inverse of :func:`store_training`."""
    return Training(
        reader=_restore_reading(stored["reading"]),
        rows=_restore_rows(stored),
        groups=stored["data"]["group_labels"],
        model=restore_model(stored["model"]),
        past_cover=stored["data"]["survivors_past_cover"],
        usage=stored["usage"] and restore_usage(stored["usage"]),
        part=stored["life_index"],
        mode_codes=tuple(stored["mode_codes"]),
        repair=stored["repair"] and restore_repair(stored["repair"]),
        signals=restore_signals(stored["signals"]) if stored.get("signals") else None,
    )
