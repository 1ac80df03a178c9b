"""A life for each failure mode."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from sklearn.base import clone

from skrel import _arguments as check
from skrel._inputs import Horizon, Outcome, TableLike
from skrel.data._columns import as_frame, with_outcome
from skrel.data._time import Clock, read_horizons
from skrel.estimators._base import LifetimeEstimator, model_kind, settled
from skrel.estimators._estimator import Estimator, blueprint_of, restored, skrel_class
from skrel.estimators._weibull import HierWeibull
from skrel.fitted._doubts import doubts
from skrel.fitted._fitting import draw, plan_of
from skrel.fitted._modes import (
    ModesRecord,
    Part,
    common_modes,
    draw_shares,
    mode_doubts,
    modes_of,
    shared_arguments,
    with_modes,
)
from skrel.fitted._record import Record, stored
from skrel.fitted._training import Training, layout_of
from skrel.fitted._usage import learn_usage
from skrel.forecast._expected import FirstFailures
from skrel.forecast._grid import Grid
from skrel.forecast._outlook import Outlook
from skrel.models._weibull import WeibullModel
from skrel.repair._record import Repair


class CompetingRisks(Estimator):
    """A life model for each failure mode. A unit fails by whichever comes first.

    It has the estimators' forecasts, which take ``by="mode"`` and ``fixed=`` too. A mode with under
    10 failures, unless they are 3 or more and a tenth of all, is taken to age as the others do
    together. Failures without a mode are shared out like the labelled ones of their age and group.

    Parameters
    ----------
    estimator : estimator or dict
        One of the four estimators, which is cloned for each mode, or a dict of them by mode. Those
        may differ in model, family, priors, covariates and drift, but not in how they read the
        table. One that is named is fitted from 3 failures, or from none if it has a quantile prior.
    mode_col : str
        The column of each failure's mode.

    Attributes
    ----------
    modes_ : numpy.ndarray
        The modes, sorted.
    estimators_ : dict
        The fitted estimator of each mode that has one, for plots and diagnostics. Its forecasts are
        of that mode acting alone.
    converged_, groups_, fleet_, freeze_date_, reporting_delay_, usage_
        As for the estimators.

    Examples
    --------
    >>> import pandas as pd
    >>> from skrel import CompetingRisks, HierWeibull
    >>> table = pd.DataFrame({
    ...     "duration": [3, 5, 9, 14, 21, 24, 27, 29, 30],
    ...     "event": [1] * 8 + [0],
    ...     "mode": ["seal"] * 4 + ["bearing"] * 4 + [None],
    ...     "count": [1] * 8 + [200],
    ... })
    >>> model = CompetingRisks(HierWeibull(random_state=0)).fit(table)
    >>> model.predict_interval(12, by="mode")[["mode", "at_risk"]]
          mode  at_risk
    0  bearing      200
    1     seal      200
    """

    def __init__(
        self, estimator: Estimator | Mapping[Hashable, Estimator], *, mode_col: Hashable = "mode"
    ) -> None:
        self.estimator = estimator
        self.mode_col = mode_col

    def _given(self) -> list[Estimator]:
        return (
            [*self.estimator.values()] if isinstance(self.estimator, Mapping) else [self.estimator]
        )

    def _leaves(self) -> list[LifetimeEstimator]:
        given = self._given()
        wrapped = all(isinstance(own, Estimator) and own._repair() is not None for own in given)
        inner = [vars(own)["estimator"] for own in given] if wrapped else given
        own = [estimator for estimator in inner if isinstance(estimator, LifetimeEstimator)]
        if not own or len(own) < len(given):
            raise TypeError(
                "estimator must be a skrel estimator, such as HierWeibull(), or a dict of them by "
                f"mode, of which all or none are Repairable; not {self.estimator!r}. Put a "
                "pipeline around CompetingRisks, not inside."
            )
        return own

    def _repair(self) -> Repair | None:
        self._leaves()
        return self._given()[0]._repair()

    def _learn(
        self, X: TableLike, y: Outcome | None, before: Record | None, repair: Repair | None = None
    ) -> Record:
        own, features = self._leaves(), as_frame(X)
        repairs = [estimator._repair() or repair for estimator in self._given()]
        named = list(self.estimator) if isinstance(self.estimator, Mapping) else []
        each = [estimator.get_params(deep=False) for estimator in own]
        arguments = shared_arguments(each)
        frame = with_outcome(features, y, layout_of(arguments)).copy()
        # The table is read once, for a stand-in model that only sets the unit of age.
        reading = {k: v for k, v in arguments.items() if "prior" not in k and k != "distribution"}
        training = Training.read(
            frame, WeibullModel, HierWeibull().get_params() | reading, repair=repairs[0]
        )
        remembers = any(model_kind(estimator).remembers for estimator in own)
        training = replace(training, reader=replace(training.reader, remembers=remembers))
        training = with_modes(training, self.mode_col, named)
        labels, complaints = (
            modes_of(training).labels.tolist(),
            doubts(training) + mode_doubts(training),
        )

        common = common_modes(
            modes_of(training), dict(zip(named, each, strict=True)) if named else None
        )
        owned: list[tuple[int, ...]] = [(int(k),) for k in common] or [tuple(range(len(labels)))]
        chosen = [named.index(labels[k]) if named else 0 for k in common] or [0]
        models = [training.describe(model_kind(own[k]), each[k]) for k in chosen]
        seed = check.seed_from(own[0].random_state)
        training, parts = learn_usage(training, seed, owned), []
        for k, (which, model) in enumerate(zip(chosen, models, strict=True)):
            given, name = each[which], skrel_class(own[which]).__name__
            part = training.for_modes(given, model, owned[k], k, repairs[which])
            label = f"mode {labels[owned[k][0]]!r}" if common else "all modes"
            own_seed = check.seed_from(np.random.default_rng([seed, k]))
            last = before.fits.get(labels[owned[k][0]] if common else None) if before else None
            plan = plan_of(given, part)
            part, fit, due = draw(part, given, plan, own_seed, f"{name}, {label}", last)
            complaints += [(f"For {label}: {message}", category) for message, category in due]
            parts.append(
                Part(name, settled(given, part, own_seed), part.model, owned[k], fit, part.repair)
            )

        unfitted = clone(self)
        for estimator in unfitted._leaves():
            estimator.set_params(**settled(estimator.get_params(deep=False), training, seed))
        n_draws = max(part.fit.n_draws for part in parts)
        return ModesRecord(
            "CompetingRisks",
            settled(arguments, training, seed),
            tuple(features.columns),
            training,
            stored(complaints),
            blueprint_of(unfitted),
            tuple(parts),
            *draw_shares(training, common, n_draws, seed),
        )

    def _adopt(self, record: Record) -> None:
        super()._adopt(record)
        self.n_jobs = self._leaves()[0].n_jobs
        self.modes_ = modes_of(record.training).labels.to_numpy()
        self.estimators_ = {
            mode: cast(LifetimeEstimator, restored(fit)) for mode, fit in record.fits.items()
        }

    def cumulative_incidence(self, times: Horizon, level: float = 0.95) -> pd.DataFrame:
        """The share of new units that fail by each mode, up to the ages ``times``.

        It is that of each group's reference unit, by age alone and with no limits of cover.

        Returns
        -------
        pandas.DataFrame
            The group column, if there is one, the mode column, ``age``, the ``mean``, and the
            credible interval at ``level``: ``lower``, ``median`` and ``upper``.
        """
        record, levels = (
            self._failing_once("cumulative_incidence"),
            check.bound_levels(level, "two-sided"),
        )
        ages = read_horizons(times, Clock(None, record.clock.unit_days), "times")
        distinct, position = np.unique(ages.times, return_inverse=True)
        life, units = record.life().by_age_alone, record.reference_units()
        units = replace(units, usage_limit=np.full(len(units), np.inf))
        incidence = FirstFailures(Outlook(life), Grid(distinct), split=True).suited_to(units)
        modes, rows = modes_of(record.training).labels, []
        for group in range(len(units)):
            with np.errstate(all="ignore"):
                draws = incidence.of(units.take(np.array([group])))(slice(None))
            draws = draws.reshape(len(modes), len(distinct), -1)[:, position].reshape(
                -1, life.n_draws
            )
            rows.append(np.vstack([draws.mean(axis=1), np.quantile(draws, levels, axis=1)]).T)
        index = pd.MultiIndex.from_product([record.groups, modes, ages.labels.rename("age")])
        table = pd.DataFrame(np.vstack(rows), index, ["mean", "lower", "median", "upper"])
        return (table.droplevel(0) if record.groups.name is None else table).reset_index()
