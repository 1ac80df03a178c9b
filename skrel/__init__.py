"""How many of the units now in the field will fail, and how sure are we?"""

import importlib as _importlib
from typing import TYPE_CHECKING

from skrel import _inputs
from skrel.estimators import _estimator
from skrel.estimators._competing import CompetingRisks
from skrel.estimators._glfp import HierGLFP
from skrel.estimators._pipeline import make_pipeline
from skrel.estimators._regression import CumulativeDamage, PropHazards
from skrel.estimators._repairable import Repairable
from skrel.estimators._warranty import WarrantyModel
from skrel.estimators._weibull import HierWeibull
from skrel.fitted import _saving
from skrel.io._archive import damaged as _damaged
from skrel.report._write import write_report

__version__ = "0.2.0"
__all__ = [
    "CompetingRisks",
    "CumulativeDamage",
    "HierGLFP",
    "HierWeibull",
    "PropHazards",
    "Repairable",
    "WarrantyModel",
    "load",
    "make_pipeline",
    "write_report",
]

_MODULES = (
    "accounting",
    "datasets",
    "diagnostics",
    "exceptions",
    "families",
    "io",
    "model_selection",
    "planning",
    "plotting",
    "preprocessing",
    "simulation",
)


def load(path: _inputs.FilePath) -> _estimator.Estimator:
    """Read a model that ``save`` wrote. Nothing in the file is run.

    Raises
    ------
    ValueError
        If the file is damaged, is not a model, or was written in a newer format.
    FileNotFoundError, MemoryError
        If there is no such file, or too little memory for a sound one.
    """
    record = _saving.load_record(path)
    try:
        return _estimator.restored(record)
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise _damaged(path) from error


if TYPE_CHECKING:
    from skrel import (  # noqa: F401
        accounting,
        datasets,
        diagnostics,
        exceptions,
        families,
        io,
        model_selection,
        planning,
        plotting,
        preprocessing,
        simulation,
    )
else:

    def __getattr__(name: str) -> object:
        """Import ``skrel.plotting`` and the like when first used, to keep importing skrel light."""
        if name in _MODULES:
            return _importlib.import_module(f"skrel.{name}")
        raise AttributeError(f"module 'skrel' has no attribute {name!r}")
