"""What the four estimators and the wrappers share: ``fit``, and keeping and showing its record."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
import pandas as pd
from sklearn.utils import Tags, estimator_html_repr

from skrel._inputs import FilePath, Labels, Outcome, TableLike
from skrel._sklearn import BaseEstimator
from skrel._warn import warn
from skrel.data._dates import date_of
from skrel.estimators._forecasts import Forecasts
from skrel.fitted._arviz import as_arviz
from skrel.fitted._display import as_html, as_text
from skrel.fitted._record import Blueprint, Record, Retirement, record_of
from skrel.fitted._saving import save_record
from skrel.fitted._summary import record_summary, usage_table
from skrel.fitted._warnings import FitWarning
from skrel.forecast._fixes import Fixed
from skrel.forecast._request import Request
from skrel.repair._record import Repair

if TYPE_CHECKING:
    from arviz import InferenceData

    from skrel.estimators._base import LifetimeEstimator


class Estimator(Forecasts, BaseEstimator):
    """A subclass makes the record, and says what it shows of one."""

    def fit(self, X: TableLike, y: Outcome | None = None) -> Self:
        """Draw from the posterior.

        Parameters
        ----------
        X : DataFrame
            The standard table, from pandas, Polars or Arrow.
        y : structured array or DataFrame, optional
            The outcomes, if they are not in ``X``: (event, time) as in scikit-survival, or a
            table of the life columns.

        Warns
        -----
        sklearn.exceptions.ConvergenceWarning
            If the draws cannot be trusted.
        skrel.exceptions.DataWarning
            If the table may mean something other than it was taken to.
        skrel.exceptions.PriorWarning
            If forecasts will rest on the prior or the family, and not on the data.
        skrel.exceptions.DriftWarning
            If dated failures vary with the calendar, and ``drift`` is off.
        """
        for message, category in fit_quietly(self, X, y):
            warn(message, category)
        return self

    def _learn(
        self, X: TableLike, y: Outcome | None, before: Record | None, repair: Repair | None = None
    ) -> Record:
        raise NotImplementedError

    def _leaves(self) -> list["LifetimeEstimator"]:
        raise NotImplementedError

    def _repair(self) -> Repair | None:
        return None

    def _assembled(self, frame: pd.DataFrame) -> "Estimator":
        return self

    def _adopt(self, record: Record) -> None:
        """Become a fitted estimator."""
        self._record = record
        now = record.clock.now
        self.groups_ = record.groups.to_numpy()
        self.converged_ = record.converged
        self.freeze_date_ = None if now is None else date_of(now)
        self.reporting_delay_ = record.training.reader.observation.delay
        self.usage_ = usage_table(record.training, list(record.fits))
        self.n_features_in_ = len(record.features)
        self.__dict__.pop("feature_names_in_", None)
        if all(isinstance(name, str) for name in record.features):
            self.feature_names_in_ = np.array(record.features, dtype=object)

    @property
    def fleet_(self) -> pd.DataFrame:
        """The rows of the training table for the units in service."""
        return record_of(self).training.in_service()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The posterior of every parameter, and how well its chains have mixed.

        Returns
        -------
        pandas.DataFrame
            ``parameter``, ``group`` (None for a parameter of the whole population), ``mean``,
            ``sd``, the interval at ``level`` as ``lower``, ``median`` and ``upper``, ``r_hat``,
            ``ess_bulk`` and ``ess_tail``. With modes, a column of those comes first.
        """
        return record_summary(record_of(self), level)

    def to_arviz(
        self, *, log_likelihood: bool | Literal["auto"] = "auto", thin: int = 1
    ) -> "InferenceData":
        """The draws, the sampler's statistics and each unit's log-likelihood, for ArviZ.

        The groups are a named coordinate, and a mode is in the name, as in "sigma[seal]".
        "quantile" is called "t_p", because xarray has its own use for that name.

        Parameters
        ----------
        log_likelihood : bool or "auto"
            Whether to include what ``arviz.loo`` needs: a value for each unit under each draw. A
            row with a ``count`` is that many units. "auto" leaves it out, with a warning, past 25
            million values.
        thin : int
            Keep one draw in so many.
        """
        return as_arviz(record_of(self), log_likelihood, thin, self.n_jobs)

    def save(self, path: FilePath) -> None:
        """Write the model, with its training table, to one file that ``skrel.load`` reads.

        A subclass comes back as the skrel estimator that it extends, so one with arguments of its
        own is refused.
        """
        record = record_of(self)
        for estimator in self, *leaves(self):
            known = skrel_class(estimator)._get_param_names()
            if extra := [name for name in estimator.get_params(deep=False) if name not in known]:
                raise TypeError(
                    f"{type(estimator).__name__} has arguments of its own, {extra}, which "
                    "skrel.load could not restore. Use pickle."
                )
        save_record(record, path)

    def __str__(self) -> str:
        return as_text(self._record) if hasattr(self, "_record") else repr(self)

    def _repr_html_(self) -> str:
        return as_html(self._record) if hasattr(self, "_record") else estimator_html_repr(self)

    def _repr_mimebundle_(self, **options: object) -> dict[str, str]:
        return {"text/plain": str(self), "text/html": self._repr_html_()}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.categorical = tags.input_tags.string = tags.input_tags.allow_nan = True
        return tags


def skrel_class(estimator: Estimator) -> type[Estimator]:
    """The estimator's class, or the one of skrel's that it extends."""
    return next(kind for kind in type(estimator).__mro__ if kind.__module__.startswith("skrel."))


def leaves(estimator: Estimator) -> list["LifetimeEstimator"]:
    """The estimator itself, or those that it wraps."""
    return estimator._leaves()


def assembled(estimator: Estimator, frame: pd.DataFrame) -> Estimator:
    """The estimator itself, or the one that it would put together for a table."""
    return estimator._assembled(frame)


def request_of(
    estimator: Estimator,
    X: TableLike | None,
    future: TableLike | None,
    retirement: Retirement,
    by: Labels,
    fixed: Fixed,
    *,
    renew: bool,
) -> Request:
    """The fleet, as the estimator's own forecasts read it."""
    return estimator._request(X, future, retirement, by, fixed, renew=renew)


def fails_again(estimator: Estimator) -> bool:
    """Whether it reads episodes of units that are repaired."""
    return estimator._repair() is not None


def fit_quietly(estimator: Estimator, X: TableLike, y: Outcome | None = None) -> list[FitWarning]:
    """Fit, and return the warnings that are due."""
    record = estimator._learn(X, y, getattr(estimator, "_record", None))
    estimator._adopt(record)
    return record.warnings


def blueprint_of(estimator: Estimator) -> Blueprint:
    """An estimator's class and arguments, as plain data."""

    def plain(value: object) -> object:
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items()}
        return blueprint_of(value) if isinstance(value, Estimator) else value

    arguments = {name: plain(value) for name, value in estimator.get_params(deep=False).items()}
    return Blueprint(skrel_class(estimator).__name__, arguments)


def _kinds(kind: type[Estimator]) -> dict[str, type[Estimator]]:
    children = [sub for sub in kind.__subclasses__() if sub.__module__.startswith("skrel.")]
    return {kind.__name__: kind} | {name: k for sub in children for name, k in _kinds(sub).items()}


def built(blueprint: Blueprint) -> Estimator:
    """The inverse of :func:`blueprint_of`."""

    def live(value: object) -> object:
        if isinstance(value, Mapping):
            return {key: live(item) for key, item in value.items()}
        return built(value) if isinstance(value, Blueprint) else value

    return _kinds(Estimator)[blueprint.name](**{k: live(v) for k, v in blueprint.arguments.items()})


def restored(record: Record) -> Estimator:
    """The fitted estimator that a record belongs to."""
    estimator = built(record.assembler or record.blueprint)
    estimator._adopt(record)
    return estimator
