"""The rates of use in a saved model."""

from skrel.io._schema import Stored, by_field, by_key
from skrel.usage._rates import Baseline, Design
from skrel.usage._record import Usage

# Each of these maps a key of the format to the field that holds it now.
_DESIGN = {
    "log_rate_centre": "centre",
    "log_rate_scale": "scale",
    "oldest_age": "oldest",
    "n_classes": "n_classes",
    "n_modes": "n_modes",
}
_BASELINE = {"baseline_hazard": "hazard", "baseline_weight": "weight"}
_USAGE = {
    "class_of_group": "classes",
    "coefficients": "coefs",
    "refit": "refit",
    "baseline_shapes": "shapes",
    "converged": "settled",
}


def store_usage(usage: Usage) -> Stored:
    """What a fit learned about usage, as plain data."""
    return by_key(usage.design, _DESIGN) | by_key(usage.baseline, _BASELINE) | by_key(usage, _USAGE)


def restore_usage(stored: Stored) -> Usage:
    """The inverse of :func:`store_usage`."""
    return Usage(
        design=Design(**by_field(stored, _DESIGN)),
        baseline=Baseline(**by_field(stored, _BASELINE)),
        **by_field(stored, _USAGE),
    )


def from_format_2(usage: Stored) -> Stored:
    """Format 2's fields, whose names never change, under format 3's keys."""
    design = usage["design"]
    return {
        "log_rate_centre": design["centre"],
        "log_rate_scale": design["scale"],
        "oldest_age": design["oldest"],
        "n_classes": design["n_classes"],
        "n_modes": design["n_modes"],
        "baseline_hazard": usage["baseline"]["hazard"],
        "baseline_weight": usage["baseline"]["weight"],
        "class_of_group": usage["classes"],
        "coefficients": usage["coefs"],
        "refit": usage["refit"],
        "baseline_shapes": usage["shapes"],
        "converged": usage["settled"],
    }
