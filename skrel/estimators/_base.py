"""The base class of the four estimators: the arguments, and what describes a fit."""

from collections.abc import Hashable
from copy import deepcopy
from dataclasses import dataclass
from inspect import cleandoc
from typing import ClassVar, Literal

import pandas as pd

from skrel import _arguments as check
from skrel._inputs import (
    ColumnName,
    DateLike,
    FamilyName,
    Outcome,
    RandomState,
    TableLike,
    TimeLike,
    TimeUnit,
)
from skrel._typing import FrozenDistribution
from skrel.data._columns import as_frame, with_outcome
from skrel.data._dates import date_of
from skrel.estimators._estimator import Estimator, skrel_class
from skrel.fitted._fitting import draw, plan_of
from skrel.fitted._record import Fitted, Record, fitted, stored
from skrel.fitted._signals import learn_signals
from skrel.fitted._summary import drift_table
from skrel.fitted._training import Training, layout_of
from skrel.fitted._usage import learn_usage
from skrel.fitted._warnings import table_warnings
from skrel.inference._chains import Plan
from skrel.lifetime._families import Family, resolve_family
from skrel.models._model import Arguments, Model
from skrel.repair._record import Repair


# A dataclass writes each subclass the explicit, keyword-only constructor that scikit-learn needs.
@dataclass(kw_only=True, eq=False, repr=False)
class LifetimeEstimator(Estimator):
    """What the four estimators share. A subclass only adds arguments, and names its model.

    Parameters
    ----------
    distribution : {"weibull", "lognormal", "frechet", "loglogistic"} or skrel.families.Family
        The lifetime family.
    duration_col, event_col, lower_col, upper_col, entry_col, count_col, group_col : str, optional
        The column for each part. None picks up the standard name, such as "duration", if the table
        has it, and False turns that off.
    in_service_col, unit_col, entry_date_col, exit_date_col : str, optional
        The same.
    joins_col, leaves_col, age_limit_col, use_rate_col : str, optional
        The same, for columns that only forecasts read.
    time_unit : {"second", "minute", "hour", "day", "week", "month", "quarter", "year"}, optional
        The unit of the ages. Needed for dates and Timedeltas.
    freeze_date : date, optional
        "Now". By default the latest exit date. Nothing dated later is used.
    hidden_retirement : frozen SciPy distribution, optional
        The age at which units are retired without anyone recording it. It corrects the likelihood
        and the number still in service.
    reporting_delay : frozen SciPy distribution or str, optional
        The time from a failure to its report, or the column of report dates to estimate that from.
        It corrects for failures not yet reported.
    drift : bool
        Whether the hazard may move with the calendar, differ by cohort and depart from its curve of
        age. Needs dates. Without it, intervals for a real fleet are usually too narrow.
    drift_period : number or Timedelta, optional
        How long a passing shock lasts. By default about a seventieth of the history.
    batches : bool or str
        With ``drift``, whether a bad or mended span of production keeps its own rate in forecasts.
        A string names the column of the batches, whose dates are taken by the month. True takes a
        column named for production, or else the month of entry into service.
    arrival : bool
        Whether the first days of service may have claims that the curve of age does not explain.
        Needs ``time_unit``.
    expiry_rush : bool
        Whether claims may crowd into the last stretch before each unit's ``age_limit``.
    cost_model : {"auto", "full", "flat"}
        Whether claims' costs may change with the date and the age, and have a long tail. "auto"
        allows for what the claims plainly show, and "full" for what they may well hide too.
    num_chains : int
        The number of chains.
    num_warmup : int, optional
        Warm-up iterations a chain. By default 300, or 1,000 for ``HierGLFP``.
    num_samples : int, optional
        Draws a chain. By default 1,000 are kept, from a run as long as convergence takes.
    warm_start : bool
        Whether ``fit`` starts from the last fit's draws, and so skips most of the warm-up. The
        posterior is that of the new table alone, which must hold all the data.
    reduce_likelihood : bool
        Whether to replace long sums in the likelihood by quadrature, checked on every fit.
    random_state : int or numpy.random.Generator, optional
        Makes the fit and its forecasts reproducible, whatever ``n_jobs`` is.
    n_jobs : int, optional
        Threads for the chains and the forecasts. By default one for each core.
    progress : "auto" or bool
        "auto" shows a bar for a long fit in a terminal or notebook, and nothing in a log.

    Attributes
    ----------
    posterior_ : dict of str to numpy.ndarray
        The draws, shaped (chain, draw, ...). A parameter of the groups has those as its third axis.
    groups_ : numpy.ndarray
        The group labels, sorted; ``["all"]`` without a group column.
    priors_ : dict
        The priors in force, keyed by argument name without ``_prior``.
    converged_ : bool
        Whether every R-hat is at most 1.01, every bulk and tail effective sample size at least
        400, and under 0.5% of the transitions diverged; and whether any drift's fit converged.
    divergence_rate_ : float
        The share of transitions after warm-up that diverged.
    likelihood_error_ : float
        The largest error found in the reduced log-likelihood; 0 if the exact one was used.
    fleet_ : pandas.DataFrame
        The rows of the training table for the units in service. With a reporting delay, also for
        those that left so lately that a report may yet come.
    freeze_date_ : pandas.Timestamp or None
        "Now", if there is a calendar.
    reporting_delay_ : distribution or None
        The delay in force, with ``cdf``, ``ppf`` and ``mean``.
    drift_ : pandas.DataFrame or None
        The sizes of the drift, with 95% intervals.
    usage_ : pandas.DataFrame or None
        With usage limits: quantiles of the units' rates, and the ``power`` of the rate at which
        they age, which is 0 for a mode that runs on age and 1 for one that runs on usage.
    feature_names_in_ : numpy.ndarray
        The columns of ``X``.
    n_features_in_ : int
        Their number.
    """

    distribution: FamilyName | Family | type[Family] = "weibull"
    duration_col: ColumnName = None
    event_col: ColumnName = None
    lower_col: ColumnName = None
    upper_col: ColumnName = None
    entry_col: ColumnName = None
    count_col: ColumnName = None
    group_col: ColumnName = None
    in_service_col: ColumnName = None
    unit_col: ColumnName = None
    entry_date_col: ColumnName = None
    exit_date_col: ColumnName = None
    joins_col: ColumnName = None
    leaves_col: ColumnName = None
    age_limit_col: ColumnName = None
    use_rate_col: ColumnName = None
    time_unit: TimeUnit | None = None
    freeze_date: DateLike | None = None
    hidden_retirement: FrozenDistribution | None = None
    reporting_delay: FrozenDistribution | str | None = None
    drift: bool = False
    drift_period: TimeLike | None = None
    batches: Hashable = False
    arrival: bool = False
    expiry_rush: bool = False
    cost_model: Literal["auto", "full", "flat"] = "auto"
    num_chains: int = 4
    num_warmup: int | None = None
    num_samples: int | None = None
    warm_start: bool = False
    reduce_likelihood: bool = True
    random_state: RandomState = None
    n_jobs: int | None = None
    progress: bool | Literal["auto"] = "auto"

    _kind: ClassVar[type[Model]]

    def __init_subclass__(cls, **options: object) -> None:
        """Let ``help`` on an estimator show the shared arguments and attributes too."""
        super().__init_subclass__(**options)
        if cls.__doc__ and (shared := LifetimeEstimator.__doc__):
            shared = cleandoc(shared).partition("----------\n")[2]
            cls.__doc__ = f"{cleandoc(cls.__doc__)}\n\nOther Parameters\n{'-' * 16}\n{shared}"

    def _leaves(self) -> list["LifetimeEstimator"]:
        return [self]

    def _read(self, frame: pd.DataFrame, repair: Repair | None = None) -> Training:
        return Training.read(frame, self._kind, self.get_params(deep=False), repair=repair)

    def _plan(self, training: Training) -> Plan:
        return plan_of(self.get_params(deep=False), training)

    def _learn(
        self, X: TableLike, y: Outcome | None, before: Record | None, repair: Repair | None = None
    ) -> Fitted:
        features = as_frame(X)
        arguments = self.get_params(deep=False)
        training = self._read(with_outcome(features, y, layout_of(arguments)).copy(), repair)
        seed = check.seed_from(self.random_state)
        plan = self._plan(training)
        fit_warnings = table_warnings(training)
        training = learn_usage(training, seed)
        training, of_signals = learn_signals(training, seed, [arguments])
        fit_warnings += of_signals
        last = before.fits.get(None) if before else None
        training, fit, due = draw(training, arguments, plan, seed, type(self).__name__, last)
        name = skrel_class(self).__name__
        arguments = resolved(arguments, training, seed)
        return Fitted(
            name, arguments, tuple(features.columns), training, stored(fit_warnings + due), fit
        )

    def _adopt(self, record: Record) -> None:
        super()._adopt(record)
        fit = fitted(self).fit
        self.posterior_ = fit.posterior
        self.priors_ = record.training.model.parameters.resolved()
        self.divergence_rate_ = fit.divergences / fit.transitions
        self.likelihood_error_ = fit.likelihood_error
        self.drift_ = None if fit.drift is None else drift_table(fit.drift, record.clock)


def model_kind(estimator: LifetimeEstimator) -> type[Model]:
    """The model that an estimator fits."""
    return estimator._kind


def resolved(arguments: Arguments, training: Training, seed: int) -> dict[str, object]:
    """The arguments, with what could mean something else tomorrow as it was meant at the fit."""
    kept = deepcopy(dict(arguments)) | {"random_state": seed}
    if not isinstance(arguments["distribution"], str):
        kept["distribution"] = resolve_family(arguments["distribution"])
    if str(arguments["freeze_date"]).strip() in ("today", "now"):
        kept["freeze_date"] = date_of(training.layout.freeze_day or 0.0)
    return kept
