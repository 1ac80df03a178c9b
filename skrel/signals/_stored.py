"""The signals in a saved model."""

from skrel.io._schema import Stored, by_field, by_key
from skrel.signals._coding import Coding, Memory
from skrel.signals._effects import Effects
from skrel.signals._health import Health
from skrel.signals._landmarks import Projection
from skrel.signals._record import Risk, Scale, Signals

# Each of these maps a key of the format to the field that holds it now.
_CODING = {
    "bin_edges": "edges",
    "usual_bin": "usual",
    "rise_windows": "windows",
    "patchy": "patchy",
}
_MEMORY = {"last_value": "value", "rise_ages": "rose"}
_EFFECTS = {
    "coef": "coef",
    "bend": "bend",
    "missing": "missing",
    "strength": "strength",
    "coef_errors": "coef_errors",
    "strength_errors": "strength_errors",
}
_SCALE = {
    "usual_log_multiplier": "centre",
    "unknown_rise": "unknown_rise",
    "unknown_value": "unknown_value",
    "lowest_level": "lowest",
    "levels": "n_levels",
}
_PROJECTION = {"leads": "leads", "mean": "mean", "log_sd": "sd", "source_level": "source"}
_RISK = {"level_errors": "errors", "projection_shocks": "shocks", "level_mixes": "mixes"}
_HEALTH = {"first_spell": "first", "start": "start", "level": "level", "unread": "unread"}


def _store_risk(risk: Risk) -> Stored:
    return {
        **by_key(risk.scale.effects, _EFFECTS),
        **by_key(risk.scale, _SCALE),
        **by_key(risk.projection, _PROJECTION),
        **by_key(risk, _RISK),
    }


def _restore_risk(stored: Stored) -> Risk:
    scale = Scale(Effects(**by_field(stored, _EFFECTS)), **by_field(stored, _SCALE))
    return Risk(scale, Projection(**by_field(stored, _PROJECTION)), **by_field(stored, _RISK))


def store_signals(signals: Signals, health: Health | None) -> Stored:
    """What was learned, and the training rows' levels."""
    return {
        "columns": list(signals.labels),
        **by_key(signals.coding, _CODING),
        **by_key(signals.memory, _MEMORY),
        "knows_unread": signals.knows_unread,
        "lives": [risk and _store_risk(risk) for risk in signals.risks],
        "spells": by_key(health, _HEALTH),
    }


def restore_signals(stored: Stored) -> Signals:
    """What was learned."""
    return Signals(
        labels=tuple(stored["columns"]),
        coding=Coding(**by_field(stored, _CODING)),
        risks=tuple(risk and _restore_risk(risk) for risk in stored["lives"]),
        memory=Memory(**by_field(stored, _MEMORY)),
        knows_unread=stored["knows_unread"],
    )


def restore_health(stored: Stored) -> Health:
    """The training rows' levels."""
    return Health(**by_field(stored["spells"], _HEALTH))
