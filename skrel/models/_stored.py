"""A model in a saved file: its public estimator, its family and every resolved prior."""

from skrel.io._schema import Stored, by_field, by_key
from skrel.lifetime._observation import ObservationProcess
from skrel.models._frailty import FrailModel
from skrel.models._glfp import GlfpModel
from skrel.models._model import CurveModel, Model
from skrel.models._parameters import Parameter
from skrel.models._regression import DamageModel, ProportionalModel
from skrel.models._weibull import WeibullModel

MODELS: dict[str, type[Model]] = {
    "HierWeibull": WeibullModel,
    "HierGLFP": GlfpModel,
    "CumulativeDamage": DamageModel,
    "PropHazards": ProportionalModel,
}

# Each of these maps a key of the format to the field that holds it now.
_MODEL = {"family": "family", "age_unit": "age_unit"}
_ONE_LEVEL = {"quantile": "p"}
_GLFP_LEVELS = {"early_quantile": "early_p", "wearout_quantile": "wearout_p"}
_OBSERVATION = {
    "hidden_retirement": "retirement",
    "reporting_delay": "delay",
    "report_hazard": "fitted",
}
_PARAMETER = {
    "name": "name",
    "spread_prior": "spread",
    "shared": "shared",
    "is_age": "is_age",
    "labels": "labels",
    "scale": "scale",
    "basis": "basis",
    "fixed": "fixed",
}


def estimator_name(model: Model) -> str:
    """The public estimator whose model this is."""
    base = model.base if isinstance(model, FrailModel) else model
    return next(name for name, kind in MODELS.items() if type(base) is kind)


def _levels(kind: type[Model]) -> dict[str, str]:
    """The schema of the p of each quantile t_p."""
    return _GLFP_LEVELS if kind is GlfpModel else _ONE_LEVEL


def _store_parameter(parameter: Parameter) -> Stored:
    return by_key(parameter, _PARAMETER) | {"priors": list(parameter.priors)}


def _restore_parameter(stored: Stored) -> Parameter:
    return Parameter(**by_field(stored, _PARAMETER), priors=tuple(stored["priors"]))


def store_model(model: Model) -> Stored:
    """The retirement and the delay here are those that the likelihood itself corrects for."""
    if isinstance(model, FrailModel):
        return store_model(model.base) | {"frailty": _store_parameter(model.named[-1])}
    observation = model.observation if isinstance(model, CurveModel) else ObservationProcess()
    return {
        "estimator": estimator_name(model),
        **by_key(model, _MODEL),
        "quantile_levels": by_key(model, _levels(type(model))),
        "parameters": [_store_parameter(parameter) for parameter in model.named],
        "frailty": None,
        **by_key(observation, _OBSERVATION),
    }


def restore_model(stored: Stored) -> Model:
    """The inverse of :func:`store_model`."""
    kind = MODELS[stored["estimator"]]
    fields = by_field(stored, _MODEL) | by_field(stored["quantile_levels"], _levels(kind))
    if issubclass(kind, CurveModel):
        fields["observation"] = ObservationProcess(**by_field(stored, _OBSERVATION))
    model = kind(named=tuple(map(_restore_parameter, stored["parameters"])), **fields)
    if stored["frailty"] is None:
        return model
    named = (*model.named, _restore_parameter(stored["frailty"]))
    return FrailModel(family=model.family, named=named, age_unit=model.age_unit, base=model)
