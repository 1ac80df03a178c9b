"""The record of a fit in a file. docs/pipelines.md has the formats."""

import datetime
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from importlib.metadata import PackageNotFoundError, version
from typing import cast

import numpy as np
import pandas as pd
from scipy import stats

from skrel import priors
from skrel._inputs import FilePath
from skrel.data._columns import Layout
from skrel.data._covariates import Covariate
from skrel.data._modes import Modes
from skrel.data._schedule import Schedule
from skrel.data._table import Table
from skrel.data._time import Clock
from skrel.drift._first_format import FirstDrift
from skrel.drift._grid import Grid
from skrel.drift._record import Drift
from skrel.fitted._modes import ModesRecord, Part
from skrel.fitted._record import Blueprint, Fitted, Record
from skrel.fitted._summary import axes_of
from skrel.fitted._training import Training
from skrel.forecast._reader import Reader, Rows
from skrel.inference._convergence import Mixing
from skrel.io._archive import Codec, Decoded, damaged, read_archive, write_archive
from skrel.lifetime._censoring import Censoring
from skrel.lifetime._delay import EstimatedDelay
from skrel.lifetime._families import FAMILIES, Family
from skrel.models._frailty import FrailModel
from skrel.models._glfp import GlfpModel
from skrel.models._model import Model
from skrel.models._parameters import Parameter
from skrel.models._regression import DamageModel, HazardModel
from skrel.models._sampling import Fit
from skrel.models._weibull import WeibullModel
from skrel.repair._follow_ups import FollowUps
from skrel.repair._record import Repair
from skrel.repair._screen import Screen
from skrel.usage._rates import Baseline, Design
from skrel.usage._record import Usage

_MODELS: dict[str, type[Model]] = {
    "HierWeibull": WeibullModel,
    "HierGLFP": GlfpModel,
    "CumulativeDamage": DamageModel,
    "PropHazards": HazardModel,
}
#: The only classes that a file can name. Their names and fields are part of the format.
_RECORDS: dict[str, Callable[..., object]] = {
    kind.__name__: kind
    for kind in (
        *(Fitted, Training, Reader, Rows, Table, Schedule, Clock, Layout, Covariate, Censoring),
        *(EstimatedDelay, Parameter, Fit, Mixing, Drift, FirstDrift, Grid, *_MODELS.values()),
        *(
            Usage,
            Design,
            Baseline,
            Modes,
            ModesRecord,
            Part,
            Blueprint,
            Repair,
            Screen,
            FollowUps,
            FrailModel,
        ),
    )
}
_PRIORS = {name: getattr(priors, name) for name in priors.__all__}


def _scipy_family(name: str) -> stats.rv_continuous | stats.rv_discrete:
    family = vars(stats).get(name)
    return family if isinstance(family, stats.rv_continuous | stats.rv_discrete) else None


def _write_distribution(frozen: stats.distributions.rv_frozen) -> list[object]:
    if type(_scipy_family(frozen.dist.name)) is not type(frozen.dist):
        raise TypeError("Only SciPy's named distributions can be saved. Use one, or use pickle.")
    return [frozen.dist.name, list(frozen.args), frozen.kwds]


def _write_family(family: Family) -> str:
    for name, known in FAMILIES.items():
        if family == known:
            return name
    raise TypeError(
        f"The family {family.name} is code, which a saved model cannot hold. Use pickle."
    )


def _write_record(record: object) -> list[object]:
    names = (
        [f.name for f in fields(record)] if is_dataclass(record) else vars(type(record))["_fields"]
    )
    return [type(record).__name__, {name: getattr(record, name) for name in names}]


_CODECS: dict[str, Codec] = {
    "prior": (tuple(_PRIORS.values()), _write_record, lambda v: _PRIORS[v[0]](**v[1])),
    "record": (tuple(_RECORDS.values()), _write_record, lambda v: _RECORDS[v[0]](**v[1])),
    "family": (Family, _write_family, FAMILIES.__getitem__),
    "scipy": (
        stats.distributions.rv_frozen,
        _write_distribution,
        lambda v: _scipy_family(v[0])(*v[1], **v[2]),
    ),
}


def save_record(record: Record, path: FilePath) -> None:
    """Write a record."""
    try:
        written_by = version("skrel")
    except PackageNotFoundError:
        written_by = "unknown"
    write_archive(path, record, _CODECS, written_by)


def _from_first_format(content: Mapping[str, Decoded], saved: datetime.datetime) -> Fitted:
    """Format 1 held the table and the arguments, from which the rest is worked out once more."""
    name, arguments, drift = content["estimator"], content["arguments"], content["drift"]
    if isinstance(arguments["freeze_date"], str) and arguments["freeze_date"].strip() in (
        "today",
        "now",
    ):
        arguments["freeze_date"] = pd.Timestamp(saved)
    mixing, drift = Mixing(**content["mixing"]), drift and FirstDrift(**drift)
    fit = Fit(content["posterior"], mixing, drift=drift, **content["sampling"])
    training = Training.read(content["table"], _MODELS[name], arguments, literal=True)
    return Fitted(name, arguments, tuple(content["features"]), training, (), fit)


def _check(record: Fitted) -> None:
    parameters, posterior = record.model.parameters, record.fit.posterior
    for name in [parameter.name for parameter in parameters.all]:
        shape = tuple(map(len, axes_of(parameters, name, record.groups).values()))
        if posterior[name].shape[2:] != shape or not np.isfinite(posterior[name]).all():
            raise ValueError(f"The draws of {name} do not belong to the table.")
    if _MODELS[record.estimator] is not type(getattr(record.model, "base", record.model)):
        raise ValueError("The model is not the estimator's.")


def load_record(path: FilePath) -> Record:
    """Read a record, from a file of any format so far."""
    format_version, content, saved = read_archive(path, _CODECS)
    try:
        first = format_version == 1
        record = _from_first_format(content, saved) if first else cast(Record, content)
        for own in record.fits.values():
            _check(own)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise damaged(path) from error
    return record
