"""The kind of repair, and each unit's record, in a saved model."""

import math

from skrel.io._schema import Stored, by_field, by_key
from skrel.repair._follow_ups import FollowUps
from skrel.repair._pilot import PilotFit
from skrel.repair._record import Repair

# Each of these maps a key of the format to the field that holds it now.
_PILOT_FIT = {
    "scale": "scale",
    "shape": "shape",
    "level": "level",
    "frailty_variance": "variance",
    "log_likelihood": "log_likelihood",
}
_SELF_EXCITATION = {
    "edges": "edges",
    "rates": "rates",
    "frailty_variance": "variance",
    "follow_ups_seen": "number",
}
_REPAIR = {
    "repair": "choice",
    "frailty": "frail",
    "follow_ups": "seeks_follow_ups",
    "renewal_log_likelihood_ratio": "gain",
    "shortest_gap": "shortest",
    "unit_failures": "failures",
    "unit_expected_failures": "expected",
    "expected_failures_ratio": "ratio",
}


def store_repair(repair: Repair) -> Stored:
    """``Repairable``'s arguments and what it learned, as plain data."""
    stored: Stored = by_key(repair, _REPAIR) | {"renewal": None, "self_excitation": None}
    if repair.pilot is not None:
        stored["renewal"] = by_key(repair.pilot, _PILOT_FIT)
    if repair.follow_ups is not None:
        stored["self_excitation"] = by_key(repair.follow_ups, _SELF_EXCITATION)
    return stored


def _restore_pilot_fit(stored: Stored) -> PilotFit:
    return PilotFit(**by_field(stored, _PILOT_FIT))


def _restore_self_excitation(stored: Stored) -> FollowUps:
    return FollowUps(**by_field(stored, _SELF_EXCITATION))


def restore_repair(stored: Stored) -> Repair:
    """The inverse of :func:`store_repair`."""
    excitation = stored["self_excitation"]
    return Repair(
        pilot=stored["renewal"] and _restore_pilot_fit(stored["renewal"]),
        follow_ups=excitation and _restore_self_excitation(excitation),
        **by_field(stored, _REPAIR),
    )


def _pilot_fit_from_format_2(pilot: Stored) -> Stored:
    return {
        "scale": pilot["scale"],
        "shape": pilot["shape"],
        "level": pilot["level"],
        "frailty_variance": pilot["variance"],
        "log_likelihood": pilot["log_likelihood"],
    }


def _self_excitation_from_format_2(follow_ups: Stored) -> Stored:
    return {
        "edges": follow_ups["edges"],
        "rates": follow_ups["rates"],
        "frailty_variance": follow_ups["screen"]["variance"],
        "follow_ups_seen": math.inf,
    }


def from_format_2(repair: Stored) -> Stored:
    """Format 2's fields, whose names never change, under format 3's keys."""
    follow_ups = repair["follow_ups"]
    return {
        "repair": repair["choice"],
        "frailty": repair["frail"],
        "follow_ups": repair["seeks_follow_ups"],
        "renewal_log_likelihood_ratio": repair["gain"],
        "shortest_gap": repair["shortest"],
        "unit_failures": repair["failures"],
        "unit_expected_failures": repair["expected"],
        "expected_failures_ratio": repair["ratio"],
        "renewal": repair["screen"] and _pilot_fit_from_format_2(repair["screen"]),
        "self_excitation": follow_ups and _self_excitation_from_format_2(follow_ups),
    }
