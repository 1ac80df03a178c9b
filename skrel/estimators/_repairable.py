"""Units that are repaired, and fail again."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

from skrel import _arguments as check
from skrel._inputs import Outcome, TableLike
from skrel.estimators._base import LifetimeEstimator
from skrel.estimators._competing import CompetingRisks
from skrel.estimators._estimator import Estimator, leaves, restored
from skrel.fitted._modes import ModesRecord
from skrel.fitted._record import Fitted, Record, repairable
from skrel.fitted._summary import drift_table
from skrel.repair._record import Repair


class Repairable(Estimator):
    """Forecast all the failures of units that go back into service after each.

    The table has a row for each episode: ``unit``, the ages ``entry`` and ``duration`` (both from
    new), and ``event``. A unit's last episode runs from its last failure until now. A history may
    begin late or have gaps. The forecasts are the estimators', and count every failure.

    Parameters
    ----------
    estimator : estimator
        One of the four estimators, whose hazard becomes the rate of failures; or a
        ``CompetingRisks``, in which case each mode is repaired, and has frailties, of its own.
    repair : {"auto", "minimal", "renewal"}
        Whether a repair leaves a unit as bad as old, or makes it as good as new. "auto" takes
        renewal only if the data clearly favour it.
    frailty : bool
        Whether each unit has a lasting multiplier of its own, gamma distributed with mean 1.
    follow_ups : bool
        Under minimal repair, whether to raise the hazard just after a repair, if the data show it.

    Attributes
    ----------
    repair_ : str or dict
        "minimal" or "renewal"; with modes, a dict of those.
    posterior_, drift_ : dict, pandas.DataFrame or None
        As for the estimators, with the frailties' variance as "frailty"; with modes, dicts.
    estimators_ : dict
        With modes, a fitted ``Repairable`` for each mode that has a life, for plots and checks.
    converged_, groups_, fleet_, freeze_date_
        As for the estimators.

    Examples
    --------
    >>> import pandas as pd
    >>> from skrel import HierWeibull, Repairable
    >>> episodes = pd.DataFrame({
    ...     "unit": list("aaaabbc"),
    ...     "entry": [0, 3, 7, 8, 0, 6, 0],
    ...     "duration": [3, 7, 8, 10, 6, 10, 9],
    ...     "event": [1, 1, 1, 0, 1, 0, 0],
    ... })
    >>> model = Repairable(HierWeibull(shape_prior=1, random_state=0)).fit(episodes)
    >>> model.predict_units(5).nlargest(1, "expected")["unit"].item()
    'a'
    """

    def __init__(
        self,
        estimator: Estimator,
        *,
        repair: Literal["auto", "minimal", "renewal"] = "auto",
        frailty: bool = True,
        follow_ups: bool = True,
    ) -> None:
        self.estimator = estimator
        self.repair = repair
        self.frailty = frailty
        self.follow_ups = follow_ups

    def _leaves(self) -> list[LifetimeEstimator]:
        if not isinstance(self.estimator, LifetimeEstimator | CompetingRisks):
            raise TypeError(
                "estimator must be a skrel estimator, such as HierWeibull(), or a CompetingRisks, "
                f"not {self.estimator!r}. Put a pipeline around Repairable, not inside."
            )
        return leaves(self.estimator)

    def _repair(self) -> Repair:
        choice = check.choice("repair", self.repair, ("auto", "minimal", "renewal"))
        return Repair(
            choice, check.flag("frailty", self.frailty), check.flag("follow_ups", self.follow_ups)
        )

    def _learn(
        self, X: TableLike, y: Outcome | None, before: Record | None, repair: Repair | None = None
    ) -> Record:
        self._leaves()
        repair = self._repair()
        record = self.estimator._learn(X, y, before, repair)
        if isinstance(record, ModesRecord):
            return replace(record, design=repairable(record.design, repair))
        return record

    def _adopt(self, record: Record) -> None:
        super()._adopt(record)
        self.n_jobs = self._leaves()[0].n_jobs
        if isinstance(record, ModesRecord):
            self.estimators_ = {
                mode: restored(fit) for mode, fit in record.fits.items() if mode is not None
            }
        parts = record.fits

        def by_mode(value_of: Callable[[Fitted], object]) -> object:
            values = {mode: value_of(part) for mode, part in parts.items()}
            return values.get(None, values)

        self.repair_ = by_mode(_kind_of_repair)
        self.posterior_ = by_mode(lambda part: part.fit.posterior)
        self.drift_ = by_mode(
            lambda part: part.fit.drift and drift_table(part.fit.drift, part.clock)
        )


def _kind_of_repair(part: Fitted) -> str:
    repair = part.training.repair
    return "renewal" if repair is not None and repair.renews else "minimal"
