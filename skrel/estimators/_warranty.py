"""The estimators, assembled as a table of warranty claims calls for."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from sklearn.base import clone

from skrel._inputs import ColumnName, DateLike, Outcome, RandomState, TableLike
from skrel.data._columns import as_frame, with_outcome
from skrel.data._dates import to_days
from skrel.data._labels import as_labels
from skrel.data._table import read_rows
from skrel.data._time import unit_days
from skrel.data._values import to_spans
from skrel.estimators._base import LifetimeEstimator
from skrel.estimators._competing import CompetingRisks
from skrel.estimators._estimator import Estimator, blueprint_of, leaves, restored
from skrel.estimators._repairable import Repairable
from skrel.estimators._weibull import HierWeibull
from skrel.fitted._record import Record
from skrel.fitted._training import layout_of
from skrel.repair._record import Repair

#: Each life takes a fit of its own, and past the commonest few the pooled ones forecast as well.
_MOST_LIVES = 4
_TIME_UNITS = "hour", "day", "week", "month", "quarter", "year"
#: Ages and dates that are rounded may disagree by this in the logarithm, and be in the same unit.
_SAME_UNIT = 0.1


class WarrantyModel(Estimator):
    """Fit a table from ``skrel.io.from_claims`` with every effect that its columns call for.

    It only assembles the other estimators, and has their forecasts. ``print`` says what it found.

    | The table has | The model gets |
    |---|---|
    | dates | drift, with any season and any bad or mended span of production; claims on arrival |
    | ``age_limit`` | a rush before expiry |
    | ``usage_limit`` | rates of use |
    | ``report_date`` | late reports |
    | ``mode`` | a life for each of the commonest, and the others pooled |
    | repeat claims | minimal repair, with frailty |
    | ``cost`` | a trend, a dependence on age and a long tail |

    Parameters
    ----------
    estimator : estimator, optional
        The curve of age with its priors, covariates and sampling: by default ``HierWeibull()``. It
        is cloned, and may be a ``CompetingRisks`` or a ``Repairable`` already.
    group_col : str or False, optional
        The column of the subpopulations, such as the product or the region.
    modes : sequence, optional
        Further modes to forecast, such as the parts that have not yet failed. The categories of a
        categorical ``mode`` column are taken too.
    freeze_date : date, optional
        "Now". By default the latest date of the table, which is the one that it was made for.
    random_state, n_jobs, progress
        As for the estimators. Each applies only if it is given.

    Attributes
    ----------
    estimator_ : estimator
        The assembly, fitted. Its ``get_params`` show what was turned on.
    modes_ : numpy.ndarray
        The modes, if there are any.
    converged_, groups_, fleet_, freeze_date_, reporting_delay_, usage_, estimators_, posterior_
        These, and any others that ``estimator_`` has.

    Examples
    --------
    >>> import skrel
    >>> table = skrel.io.from_claims(  # doctest: +SKIP
    ...     "sales.csv", "claims.csv", freeze_date="2024-12-31", age_limit=730, repeats=True
    ... )
    >>> skrel.WarrantyModel(random_state=0).fit(table).predict_reserve()  # doctest: +SKIP
    """

    def __init__(
        self,
        estimator: Estimator | None = None,
        *,
        group_col: ColumnName = None,
        modes: Iterable[Hashable] | None = None,
        freeze_date: DateLike | None = None,
        random_state: RandomState = None,
        n_jobs: int | None = None,
        progress: bool | Literal["auto"] | None = None,
    ) -> None:
        self.estimator = estimator
        self.group_col = group_col
        self.modes = modes
        self.freeze_date = freeze_date
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.progress = progress

    def _core(self) -> Estimator:
        """A clone of ``estimator``, with this one's arguments."""
        if not isinstance(self.estimator, LifetimeEstimator | CompetingRisks | Repairable | None):
            raise TypeError(
                f"estimator must be a skrel estimator, such as HierWeibull(), not "
                f"{self.estimator!r}. Put a pipeline around WarrantyModel, not inside."
            )
        core = clone(HierWeibull() if self.estimator is None else self.estimator)
        names = "group_col", "freeze_date", "random_state", "n_jobs", "progress"
        given = {name: value for name in names if (value := getattr(self, name)) is not None}
        for leaf in leaves(core):
            leaf.set_params(**given)
        return core

    def _leaves(self) -> list[LifetimeEstimator]:
        return leaves(self._core())

    def _assembled(self, frame: pd.DataFrame) -> Estimator:
        estimator = self._core()
        for leaf in leaves(estimator):
            leaf.set_params(**_effects(leaf, frame))
        wrapped = estimator.estimator if isinstance(estimator, Repairable) else estimator
        has_modes = "mode" in frame.columns and frame["mode"].notna().any()
        if self.modes is not None and not (has_modes or isinstance(wrapped, CompetingRisks)):
            raise ValueError("modes adds to those of the table's 'mode' column, and it has none.")
        if isinstance(wrapped, CompetingRisks):
            wrapped.set_params(modes=[*as_labels(wrapped.modes), *as_labels(self.modes)] or None)
        elif has_modes:
            modes = [*getattr(frame["mode"].dtype, "categories", ()), *as_labels(self.modes)]
            estimator = CompetingRisks(estimator, modes=modes or None, max_lives=_MOST_LIVES)
        if estimator._repair() is None and _has_repeats(leaves(estimator)[0], frame):
            estimator = Repairable(estimator, repair="minimal")
        return estimator

    def _learn(
        self, X: TableLike, y: Outcome | None, before: Record | None, repair: Repair | None = None
    ) -> Record:
        layout = layout_of(self._leaves()[0].get_params(deep=False))
        record = self._assembled(with_outcome(as_frame(X), y, layout))._learn(X, y, before)
        unfitted = clone(self).set_params(random_state=record.seed)
        if self.freeze_date is not None:
            unfitted.set_params(freeze_date=record.arguments["freeze_date"])
        if self.modes is not None:
            unfitted.set_params(modes=list(self.modes))
        return replace(record, assembler=blueprint_of(unfitted))

    def _adopt(self, record: Record) -> None:
        assembly = restored(replace(record, assembler=None))
        for name in _fitted_attributes(self):
            delattr(self, name)
        vars(self).update(_fitted_attributes(assembly))
        super()._adopt(record)
        self.estimator_ = assembly
        if record.modes is not None:
            self.modes_ = record.modes.to_numpy()


def _fitted_attributes(estimator: Estimator) -> dict[str, object]:
    return {k: v for k, v in vars(estimator).items() if k.endswith("_") and not k.startswith("_")}


def _time_unit(leaf: LifetimeEstimator, frame: pd.DataFrame) -> str:
    """The unit in which the table's ages agree with its dates."""
    layout = layout_of(leaf.get_params(deep=False))
    opened, closed, entry, duration, lower = (
        layout.column(frame, role, optional=True)
        for role in ("entry_date", "exit_date", "entry", "duration", "lower")
    )
    age = lower if duration is None else duration
    if opened is not None and closed is not None and age is not None:
        if age.dtype.kind == "m":
            return "day"
        gained = to_spans(age, None, 0.0) - (0.0 if entry is None else to_spans(entry, None, 0.0))
        days = to_days(closed) - to_days(opened)
        known = np.isfinite(days)
        for name in _TIME_UNITS if gained[known].sum() > 0 else ():
            in_days = gained[known].sum() * (unit_days(name) or np.nan)
            if abs(np.log(max(days[known].sum(), 1e-300) / in_days)) < _SAME_UNIT:
                return name
    raise ValueError(
        "WarrantyModel needs dated ages, and the table's 'entry_date' and 'exit_date' do not tell "
        "the unit of its 'duration'. Make the table with skrel.io.from_claims, or name the unit, "
        "as in WarrantyModel(HierWeibull(time_unit='day'))."
    )


def _effects(leaf: LifetimeEstimator, frame: pd.DataFrame) -> dict[str, object]:
    """The arguments that the columns call for, where the estimator has no choice of its own."""
    limits = layout_of(leaf.get_params(deep=False)).column(frame, "age_limit", optional=True)
    time_unit = leaf.time_unit or _time_unit(leaf, frame)
    effects: dict[str, object] = {
        "time_unit": time_unit,
        "drift": True,
        "batches": leaf.batches or True,
        "arrival": True,
        "expiry_rush": limits is not None
        and bool(np.isfinite(to_spans(limits, unit_days(time_unit), np.inf)).any()),
        "cost_model": "full" if leaf.cost_model == "auto" else leaf.cost_model,
    }
    is_dated = "report_date" in frame.columns and frame["report_date"].notna().any()
    if is_dated and leaf.reporting_delay is None:
        effects["reporting_delay"] = "report_date"
    return effects


def _has_repeats(leaf: LifetimeEstimator, frame: pd.DataFrame) -> bool:
    """Whether any unit goes on after a claim."""
    layout = layout_of(leaf.get_params(deep=False))
    if layout.column(frame, "unit", optional=True) is None:
        return False
    table = read_rows(frame, replace(layout, repeats=True))
    return bool((table.failed & ~table.last).any())
