"""Format 2, of skrel 0.2.0: a graph of that release's private classes, by name and field.

Each is read as a dict of its fields, with its name under "class", and the graph is then rewritten
as format 3's plain data. So the names on the right in this file are those of 0.2.0, and never
change; the keys on the left are format 3's.
"""

from skrel.drift import _stored as drift
from skrel.fitted._stored_training import restore_delay
from skrel.io._archive import Codec
from skrel.io._schema import Decoded, Stored
from skrel.repair import _stored as repair
from skrel.usage import _stored as usage

_ESTIMATORS = {
    "WeibullModel": "HierWeibull",
    "GlfpModel": "HierGLFP",
    "DamageModel": "CumulativeDamage",
    "HazardModel": "PropHazards",
}
#: The earliest files of this format lack these.
_OPTIONAL_FIELDS: dict[str, Stored] = {"Layout": {"repeats": False}, "Training": {"repair": None}}


def _read_class(value: Decoded) -> object:
    name, fields = value
    if name == "EstimatedDelay":
        # Like a SciPy distribution, it is a value that may stand among an estimator's arguments.
        return restore_delay(
            {"delays": fields["delays"], "cdf": fields["shares"], "log_error": fields["error"]}
        )
    return {"class": name, **_OPTIONAL_FIELDS.get(name, {}), **fields}


#: The one tag that format 3 lacks. It matches no type, so nothing is written with it.
CODECS: dict[str, Codec] = {"record": ((), list, _read_class)}


def _reading(reader: Stored) -> Stored:
    layout = reader["layout"]
    modes = reader["modes"]
    return {
        "columns": layout["requested"],
        "days_per_time_unit": layout["unit_days"],
        "freeze_day": layout["freeze_day"],
        "covariate_columns": list(layout["reserved"]),
        "report_date_column": layout["report_col"],
        "as_format_1": layout["literal"],
        "usage_limits": layout["usage"],
        "repeats": layout["repeats"],
        "reads_expiry": False,
        "batch_column": None,
        "batches": None,
        "covariates": [
            {
                "column": covariate["label"],
                "levels": covariate["levels"],
                "centre": covariate["centre"],
                "scale": covariate["scale"],
                "time_varying": covariate["varies"],
            }
            for covariate in reader["covariates"]
        ],
        "seasonal": reader["seasonal"],
        "needs_history": reader["remembers"],
        "hidden_retirement": reader["censoring"]["retirement"],
        "reporting_delay": reader["censoring"]["delay"],
        "report_hazard": None,
        "modes": modes
        and {
            "labels": modes["labels"],
            "age_edges": modes["edges"],
            "shares": modes["shares"],
            "failures": modes["counts"],
        },
    }


def _intervals(table: Stored) -> Stored:
    return {
        "row": table["row"],
        "unit": table["unit"],
        "entry": table["entry"],
        "lower": table["lower"],
        "upper": table["upper"],
        "count": table["count"],
        "in_service": table["in_service"],
        "entry_day": table["day"],
        "days_per_age": table["pace"],
        "report_day": table["reported"],
        "age_limit": table["limit"],
        "time_since_exit": table["unseen"],
        "cut_at_freeze": table["cut"],
        "usage_limit": table["usage_limit"],
        "usage_rate": table["rate"],
    }


def _data(training: Stored) -> Stored:
    rows = training["rows"]
    plans = rows["plans"]
    if not isinstance(plans, str):
        plans = {name: plans[name] for name in ("joins", "leaves", "age_limit", "use_rate")}
    return {
        "now": rows["clock"]["now"],
        "days_per_time_unit": rows["clock"]["unit_days"],
        "intervals": _intervals(rows["table"]),
        "group": rows["group"],
        "group_labels": training["groups"],
        "covariates": rows["x"],
        "mode": rows["mode"],
        "batch": None,
        "schedule": plans,
        "survivors_past_cover": training["past_cover"],
    }


def _parameter(parameter: Stored) -> Stored:
    return {
        "name": parameter["name"],
        "priors": list(parameter["priors"]),
        "spread_prior": parameter["spread"],
        "shared": parameter["shared"],
        "is_age": parameter["is_age"],
        "labels": parameter["labels"],
        "scale": parameter["scale"],
        "basis": parameter["basis"],
        "fixed": parameter["fixed"],
    }


def _model(model: Stored) -> Stored:
    if model["class"] == "FrailModel":
        return _model(model["base"]) | {"frailty": _parameter(model["named"][-1])}
    if model["class"] == "GlfpModel":
        levels = {"early_quantile": model["early_p"], "wearout_quantile": model["wearout_p"]}
    else:
        levels = {"quantile": model["p"]}
    observation = model.get("censoring", {"retirement": None, "delay": None})
    return {
        "estimator": _ESTIMATORS[model["class"]],
        "family": model["family"],
        "age_unit": model["age_unit"],
        "quantile_levels": levels,
        "parameters": [_parameter(parameter) for parameter in model["named"]],
        "frailty": None,
        "hidden_retirement": observation["retirement"],
        "reporting_delay": observation["delay"],
        "report_hazard": None,
    }


def _fit(fit: Stored) -> Stored:
    sampling = {
        name: fit[name] for name in ("seed", "divergences", "transitions", "likelihood_error")
    }
    diagnostics = {name: fit["mixing"][name] for name in ("r_hat", "ess_bulk", "ess_tail")}
    return {
        "posterior": fit["posterior"],
        "sampling": sampling | diagnostics,
        "drift": fit["drift"] and drift.from_format_2(fit["drift"]),
    }


def _specification(blueprint: Stored) -> Stored:
    arguments = dict(blueprint["arguments"])
    inner = arguments.pop("estimator", None)
    stored = {"name": blueprint["name"], "arguments": arguments}
    if inner is None:
        return stored
    # A mode may itself be called "class", but its value is then no string.
    if isinstance(inner.get("class"), str):
        return stored | {"estimator": _specification(inner)}
    return stored | {"by_mode": {mode: _specification(each) for mode, each in inner.items()}}


def _life(part: Stored) -> Stored:
    return {
        "estimator": part["estimator"],
        "arguments": part["arguments"],
        "model": _model(part["model"]),
        "mode_codes": list(part["own"]),
        "repair": part["repair"] and repair.from_format_2(part["repair"]),
        **_fit(part["fit"]),
    }


def migrate(record: Stored) -> Stored:
    """Format 2's content as format 3's."""
    training = record["training"]
    stored = {
        "estimator": record["estimator"],
        "arguments": record["arguments"],
        "features": list(record["features"]),
        "warnings": [
            {"message": message, "category": category} for message, category in record["complaints"]
        ],
        "table": training["rows"]["frame"],
        "reading": _reading(training["reader"]),
        "data": _data(training),
        "model": _model(training["model"]),
        "mode_codes": list(training["own"]),
        "life_index": training["part"],
        "usage": training["usage"]
        and usage.from_format_2(training["usage"], training["rows"]["x"].shape[1]),
        "repair": training["repair"] and repair.from_format_2(training["repair"]),
    }
    if record["class"] == "Fitted":
        return stored | _fit(record["fit"])
    return stored | {
        "specification": _specification(record["design"]),
        "lives": [_life(part) for part in record["parts"]],
        "life_of_mode": record["owner"],
        "share_of_life": record["share"],
    }
