"""The hazard of a report in a saved model."""

from skrel.delay._grid import Grid
from skrel.delay._record import FittedDelay
from skrel.io._schema import Stored, by_field, by_key

# Each of these maps a key of the format to the field that holds it now.
_GRID = {
    "origin_day": "origin",
    "step_days": "step",
    "shortest_delays": "bands",
    "lateness": "lateness",
    "period_ends": "periods",
    "reporters": "n_reporters",
}
_DELAY = {
    "reporter_of_group": "reporters",
    "coefficients": "coefs",
    "reports": "number",
    "limit": "limit",
    "now": "now",
    "days_per_time_unit": "unit_days",
}


def store_report_hazard(delay: FittedDelay) -> Stored:
    """Its grid and its sets of coefficients."""
    return by_key(delay.grid, _GRID) | by_key(delay, _DELAY)


def restore_report_hazard(stored: Stored) -> FittedDelay:
    """The inverse of :func:`store_report_hazard`."""
    return FittedDelay(Grid(**by_field(stored, _GRID)), **by_field(stored, _DELAY))
