"""The record of a fit as format 3's plain data, and back. docs/pipelines.md has the schema.

The keys are the format and never change. The classes and their fields are free to.
"""

from collections.abc import Hashable, Mapping
from typing import cast

from skrel.drift._stored import restore_drift, store_drift
from skrel.ends._record import restore_ends, store_ends
from skrel.fitted._modes import ModesRecord, Part
from skrel.fitted._record import Blueprint, Fitted, Record
from skrel.fitted._stored_training import restore_training, store_training
from skrel.forecast._pool import Pool
from skrel.inference._convergence import Diagnostics
from skrel.io._schema import Stored, by_field, by_key
from skrel.models._sampling import Fit
from skrel.models._stored import restore_model, store_model
from skrel.repair._stored import restore_repair, store_repair

_POOL = {
    "modes": "modes",
    "log_rates": "log_rates",
    "levels": "levels",
    "tilts": "tilts",
    "log_age_range": "log_ages",
}


def _store_fit(fit: Fit) -> Stored:
    return {
        "posterior": fit.posterior,
        "sampling": {
            "seed": fit.seed,
            "divergences": fit.divergences,
            "transitions": fit.transitions,
            "likelihood_error": fit.likelihood_error,
            "r_hat": fit.diagnostics.r_hat,
            "ess_bulk": fit.diagnostics.ess_bulk,
            "ess_tail": fit.diagnostics.ess_tail,
            "statistics": fit.statistics,
        },
        "drift": fit.drift and store_drift(fit.drift),
        **store_ends(fit.ends),
    }


def restore_fit(stored: Stored) -> Fit:
    """The draws, their diagnostics and any drift."""
    sampling = stored["sampling"]
    return Fit(
        posterior=stored["posterior"],
        diagnostics=Diagnostics(
            r_hat=sampling["r_hat"], ess_bulk=sampling["ess_bulk"], ess_tail=sampling["ess_tail"]
        ),
        divergences=sampling["divergences"],
        transitions=sampling["transitions"],
        likelihood_error=sampling["likelihood_error"],
        seed=sampling["seed"],
        drift=stored["drift"] and restore_drift(stored["drift"]),
        ends=restore_ends(stored),
        statistics=sampling.get("statistics", {}),
    )


def _store_specification(blueprint: Blueprint) -> Stored:
    """A public estimator and its arguments. What a wrapper wraps is set apart from those."""
    arguments = dict(blueprint.arguments)
    inner = arguments.pop("estimator", None)
    stored: Stored = {"name": blueprint.name, "arguments": arguments}
    if isinstance(inner, Blueprint):
        stored["estimator"] = _store_specification(inner)
    elif inner is not None:
        by_mode = cast(Mapping[Hashable, Blueprint], inner)
        stored["by_mode"] = {mode: _store_specification(each) for mode, each in by_mode.items()}
    return stored


def _restore_specification(stored: Stored) -> Blueprint:
    arguments = dict(stored["arguments"])
    if "estimator" in stored:
        arguments["estimator"] = _restore_specification(stored["estimator"])
    elif "by_mode" in stored:
        by_mode = stored["by_mode"].items()
        arguments["estimator"] = {mode: _restore_specification(each) for mode, each in by_mode}
    return Blueprint(name=stored["name"], arguments=arguments)


def _store_life(part: Part) -> Stored:
    return {
        "estimator": part.estimator,
        "arguments": part.arguments,
        "model": store_model(part.model),
        "mode_codes": list(part.mode_codes),
        "repair": part.repair and store_repair(part.repair),
        **_store_fit(part.fit),
    }


def _restore_life(stored: Stored) -> Part:
    return Part(
        estimator=stored["estimator"],
        arguments=stored["arguments"],
        model=restore_model(stored["model"]),
        mode_codes=tuple(stored["mode_codes"]),
        fit=restore_fit(stored),
        repair=stored["repair"] and restore_repair(stored["repair"]),
    )


def store_record(record: Record) -> Stored:
    """The content of a file."""
    stored = {
        "estimator": record.estimator,
        "arguments": record.arguments,
        "features": list(record.features),
        "warnings": [
            {"message": message, "category": category}
            for message, category in record.named_warnings
        ],
        "assembled_by": record.assembler and _store_specification(record.assembler),
        **store_training(record.training),
    }
    if isinstance(record, Fitted):
        return stored | _store_fit(record.fit)
    assert isinstance(record, ModesRecord)
    return stored | {
        "specification": _store_specification(record.design),
        "lives": [_store_life(part) for part in record.parts],
        "life_of_mode": record.owner,
        "share_of_life": record.share,
        "pool": record.pool and by_key(record.pool, _POOL),
    }


def restore_record(stored: Stored) -> Record:
    """The inverse of :func:`store_record`. It reads no column and applies no default."""
    common = {
        "estimator": stored["estimator"],
        "arguments": stored["arguments"],
        "features": tuple(stored["features"]),
        "training": restore_training(stored),
        "named_warnings": tuple((each["message"], each["category"]) for each in stored["warnings"]),
    }
    if assembler := stored.get("assembled_by"):
        common["assembler"] = _restore_specification(assembler)
    if "lives" not in stored:
        return Fitted(**common, fit=restore_fit(stored))
    return ModesRecord(
        **common,
        design=_restore_specification(stored["specification"]),
        parts=tuple(_restore_life(life) for life in stored["lives"]),
        owner=stored["life_of_mode"],
        share=stored["share_of_life"],
        pool=Pool(**by_field(stored["pool"], _POOL)) if stored.get("pool") else None,
    )
