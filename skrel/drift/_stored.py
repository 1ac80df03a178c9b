"""Drift in a saved model."""

import numpy as np

from skrel.drift._first_format import FirstDrift
from skrel.drift._grid import Grid, Span
from skrel.drift._record import Drift
from skrel.io._schema import Stored, by_field, by_key

# Each of these maps a key of the format to the field that holds it now.
_GRID = {
    "period_edges": "edges",
    "period": "period",
    "oldest_age": "oldest",
    "cohort_edges": "cohorts",
    "shelf_days": "shelf_days",
    "yearly_season": "yearly",
}
_SPAN = {"first_batch": "first", "last_batch": "last", "name": "name", "group_shares": "weights"}
_DRIFT = {
    "shared_linearisation_point": "shared",
    "linearisation_point": "point",
    "null_model": "null",
    "coefficients": "coefs",
    "standard_deviations": "sds",
    "overdispersion": "overdispersion",
    "oldest_ages": "oldest",
    "recent_failures": "recent_failures",
    "period_weights": "period_weights",
    "converged": "converged",
}
_FIRST_DRIFT = {
    "period_edges": "edges",
    "hyperparameters": "sizes",
    "fleet_at_freeze": "fleet_now",
    "groups_at_freeze": "group_now",
    "levels": "levels",
    "recent_failures": "expected",
    "fleet_path": "fleet_path",
    "group_paths": "group_path",
}


def store_drift(drift: Drift | FirstDrift) -> Stored:
    """``model`` is the release that brought in this model of drift."""
    if isinstance(drift, FirstDrift):
        return {"model": "0.1.0", **by_key(drift, _FIRST_DRIFT)}
    spans = [by_key(span, _SPAN) for span in drift.grid.spans]
    grid = {**by_key(drift.grid, _GRID), "production_spans": spans}
    return {"model": "0.2.0", "grid": grid, **by_key(drift, _DRIFT)}


def restore_drift(stored: Stored) -> Drift | FirstDrift:
    """The inverse of :func:`store_drift`."""
    if stored["model"] == "0.1.0":
        return FirstDrift(**by_field(stored, _FIRST_DRIFT))
    spans = tuple(Span(**by_field(span, _SPAN)) for span in stored["grid"]["production_spans"])
    return Drift(
        grid=Grid(**by_field(stored["grid"], _GRID), spans=spans), **by_field(stored, _DRIFT)
    )


def from_format_1(drift: Stored) -> Stored:
    """Format 1's fields, whose names never change, under format 3's keys."""
    return {
        "model": "0.1.0",
        "period_edges": drift["edges"],
        "hyperparameters": drift["sizes"],
        "fleet_at_freeze": drift["fleet_now"],
        "groups_at_freeze": drift["group_now"],
        "levels": drift["levels"],
        "recent_failures": drift["expected"],
        "fleet_path": drift["fleet_path"],
        "group_paths": drift["group_path"],
    }


def from_format_2(drift: Stored) -> Stored:
    """The same for format 2, which may hold the drift of a format 1 file that was saved again."""
    if drift["class"] == "FirstDrift":
        return from_format_1(drift)
    grid = drift["grid"]
    return {
        "model": "0.2.0",
        "grid": {
            "period_edges": grid["edges"],
            "period": grid["period"],
            "oldest_age": grid["oldest"],
            "cohort_edges": grid["cohorts"],
            "shelf_days": np.nan,
            "yearly_season": False,
            "production_spans": [],
        },
        "shared_linearisation_point": drift["shared"],
        "linearisation_point": drift["anchor"],
        "null_model": drift["calm"],
        "coefficients": drift["coefs"],
        "standard_deviations": drift["sizes"],
        "overdispersion": drift["clumping"],
        "oldest_ages": drift["oldest"],
        "recent_failures": drift["expected"],
        "period_weights": drift["weight"],
        "converged": drift["settled"],
    }
