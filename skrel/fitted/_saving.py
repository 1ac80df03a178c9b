"""The record of a fit in a file. docs/pipelines.md has the formats."""

from dataclasses import asdict
from importlib.metadata import PackageNotFoundError, version

import numpy as np
from scipy import stats

from skrel import priors
from skrel._inputs import FilePath
from skrel.delay._record import FittedDelay
from skrel.delay._stored import restore_report_hazard, store_report_hazard
from skrel.fitted import _format1, _format2
from skrel.fitted._record import Fitted, Record
from skrel.fitted._stored import restore_record, store_record
from skrel.fitted._stored_training import restore_delay, store_delay
from skrel.fitted._summary import axes_of
from skrel.io._archive import DAMAGE, Archive, Codec, damaged, read_archive, write_archive
from skrel.lifetime._delay import EstimatedDelay
from skrel.lifetime._families import FAMILIES, Family
from skrel.models._stored import estimator_name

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


#: The public values that an argument can have, beyond those that every archive knows.
_CODECS: dict[str, Codec] = {
    "prior": (
        tuple(_PRIORS.values()),
        lambda prior: [type(prior).__name__, asdict(prior)],
        lambda v: _PRIORS[v[0]](**v[1]),
    ),
    "family": (Family, _write_family, FAMILIES.__getitem__),
    "scipy": (
        stats.distributions.rv_frozen,
        _write_distribution,
        lambda v: _scipy_family(v[0])(*v[1], **v[2]),
    ),
    "estimated_delay": (EstimatedDelay, store_delay, restore_delay),
    "report_hazard": (FittedDelay, store_report_hazard, restore_report_hazard),
}


def save_record(record: Record, path: FilePath) -> None:
    """Write a record, in the latest format."""
    try:
        written_by = version("skrel")
    except PackageNotFoundError:
        written_by = "unknown"
    write_archive(path, store_record(record), _CODECS, written_by)


def _record_in(archive: Archive) -> Record:
    if archive.version == 1:
        return _format1.read_record(archive.content, archive.saved)
    if archive.version == 2:
        return restore_record(_format2.migrate(archive.content))
    return restore_record(archive.content)


def _check(record: Fitted) -> None:
    """Raise if the parts of a file do not belong together."""
    parameters = record.model.parameters
    for parameter in parameters.all:
        draws = record.fit.posterior[parameter.name]
        shape = tuple(map(len, axes_of(parameters, parameter.name, record.groups).values()))
        if draws.shape[2:] != shape or not np.isfinite(draws).all():
            raise ValueError(f"The draws of {parameter.name} do not belong to the table.")
    if estimator_name(record.model) != record.estimator:
        raise ValueError("The model is not the estimator's.")


def load_record(path: FilePath) -> Record:
    """Read a record, from a file of any format so far."""
    archive = read_archive(path, _CODECS | _format2.CODECS)
    try:
        record = _record_in(archive)
        for fit in record.fits.values():
            _check(fit)
    except DAMAGE as error:
        raise damaged(path) from error
    return record
