"""A life for each failure mode."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from sklearn.base import clone

from skrel import _arguments as check
from skrel._inputs import Horizon, Outcome, TableLike
from skrel.data._columns import as_frame, with_outcome
from skrel.data._labels import as_labels
from skrel.data._time import Clock, read_horizons
from skrel.estimators._base import LifetimeEstimator, model_kind, resolved
from skrel.estimators._estimator import Estimator, blueprint_of, restored, skrel_class
from skrel.estimators._weibull import HierWeibull
from skrel.fitted._fitting import draw, plan_of
from skrel.fitted._modes import (
    ModesRecord,
    Part,
    draw_shares,
    mode_warnings,
    modes_of,
    modes_of_lives,
    shared_arguments,
    with_modes,
)
from skrel.fitted._record import Record, stored
from skrel.fitted._signals import learn_signals
from skrel.fitted._training import Training, layout_of
from skrel.fitted._usage import learn_usage
from skrel.fitted._warnings import table_warnings
from skrel.forecast._expected import FirstFailures
from skrel.forecast._grid import Grid
from skrel.forecast._outlook import Outlook
from skrel.models._model import Arguments
from skrel.models._weibull import WeibullModel
from skrel.repair._record import Repair


class CompetingRisks(Estimator):
    """A life model for each failure mode. A unit fails by whichever comes first.

    It has the estimators' forecasts, which take ``by="mode"`` and ``fixed=`` too. A mode with under
    10 failures, unless they are 3 or more and a tenth of all, is taken to age as the others do
    together. Eight or more such modes are pooled: they share one life, and each has a share of its
    failures that changes with age. Failures without a mode are shared out like the labelled ones
    of their age and group.

    Parameters
    ----------
    estimator : estimator or dict
        One of the four estimators, which is cloned for each mode, or a dict of them by mode. Those
        may differ in model, family, priors, covariates and drift, but not in how they read the
        table. One that is named is fitted from 3 failures, or from none if it has a quantile prior.
    mode_col : str
        The column of each failure's mode.
    modes : sequence, optional
        Further modes to forecast, such as the parts that have not yet failed. List all of them.
    max_lives : int, optional
        The most lives to fit. The commonest modes get one each, and the others are pooled. By
        default there is no limit, or with over 200 modes it is 8. Not with a dict of estimators.

    Attributes
    ----------
    modes_ : numpy.ndarray
        The modes, sorted.
    estimators_ : dict
        The fitted estimator of each mode that has one, for plots and diagnostics. Its forecasts are
        of that mode acting alone. Pooled modes have none.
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
        self,
        estimator: Estimator | Mapping[Hashable, Estimator],
        *,
        mode_col: Hashable = "mode",
        modes: Iterable[Hashable] | None = None,
        max_lives: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.mode_col = mode_col
        self.modes = modes
        self.max_lives = max_lives

    def _given(self) -> list[Estimator]:
        return (
            [*self.estimator.values()] if isinstance(self.estimator, Mapping) else [self.estimator]
        )

    def _leaves(self) -> list[LifetimeEstimator]:
        given = self._given()
        wrapped = all(isinstance(each, Estimator) and each._repair() is not None for each in given)
        inner = [vars(each)["estimator"] for each in given] if wrapped else given
        leaves = [estimator for estimator in inner if isinstance(estimator, LifetimeEstimator)]
        if not leaves or len(leaves) < len(given):
            raise TypeError(
                "estimator must be a skrel estimator, such as HierWeibull(), or a dict of them by "
                f"mode, of which all or none are Repairable; not {self.estimator!r}. Put a "
                "pipeline around CompetingRisks, not inside."
            )
        return leaves

    def _repair(self) -> Repair | None:
        self._leaves()
        return self._given()[0]._repair()

    def _read(
        self,
        frame: pd.DataFrame,
        arguments: Arguments,
        named: list[Hashable],
        repair: Repair | None,
    ) -> Training:
        """Read the table once for all modes. A stand-in model only sets the unit of age."""
        reading = {k: v for k, v in arguments.items() if "prior" not in k and k != "distribution"}
        stand_in = HierWeibull().get_params() | reading
        training = Training.read(frame, WeibullModel, stand_in, repair=repair)
        remembers = any(model_kind(estimator).remembers for estimator in self._leaves())
        training = replace(training, reader=replace(training.reader, remembers=remembers))
        return with_modes(training, self.mode_col, [*named, *as_labels(self.modes)])

    def _learn(
        self, X: TableLike, y: Outcome | None, before: Record | None, repair: Repair | None = None
    ) -> Record:
        leaves = self._leaves()
        repairs = [estimator._repair() or repair for estimator in self._given()]
        named = list(self.estimator) if isinstance(self.estimator, Mapping) else []
        max_lives = self.max_lives and check.whole_number("max_lives", self.max_lives, 1)
        if self.max_lives is not None and (named or not max_lives):
            raise ValueError("max_lives must be 1 or more, and needs one estimator for all modes.")
        each = [estimator.get_params(deep=False) for estimator in leaves]
        arguments = shared_arguments(each)
        features = as_frame(X)
        frame = with_outcome(features, y, layout_of(arguments)).copy()
        training = self._read(frame, arguments, named, repairs[0])
        labels = modes_of(training).labels.tolist()
        fit_warnings = table_warnings(training) + mode_warnings(training)

        by_name = dict(zip(named, each, strict=True)) if named else None
        codes = modes_of_lives(modes_of(training), by_name, max_lives)
        modes = [labels[of_life[0]] if len(of_life) == 1 else None for of_life in codes]
        chosen = [named.index(mode) if mode in named else 0 for mode in modes]
        models = [training.describe(model_kind(leaves[leaf]), each[leaf]) for leaf in chosen]
        seed = check.seed_from(leaves[0].random_state)
        columns = [training.reader.columns_of(each[leaf]) for leaf in chosen]
        training = learn_usage(training, seed, codes, columns)
        training, of_signals = learn_signals(training, seed, [each[leaf] for leaf in chosen], codes)
        fit_warnings += of_signals
        parts = []
        for k, (mode, leaf, model) in enumerate(zip(modes, chosen, models, strict=True)):
            name = skrel_class(leaves[leaf]).__name__
            shared = "all modes" if len(codes) == 1 else "the pooled modes"
            title = shared if mode is None else f"mode {mode!r}"
            part = training.for_modes(each[leaf], model, codes[k], k, repairs[leaf])
            part_seed = check.seed_from(np.random.default_rng([seed, k]))
            last = before.fits.get(mode) if before else None
            plan = plan_of(each[leaf], part)
            part, fit, due = draw(part, each[leaf], plan, part_seed, f"{name}, {title}", last)
            fit_warnings += [(f"For {title}: {message}", category) for message, category in due]
            used = resolved(each[leaf], part, part_seed)
            parts.append(Part(name, used, part.model, codes[k], fit, part.repair))

        unfitted = clone(self).set_params(modes=as_labels(self.modes) or None)
        for estimator in unfitted._leaves():
            estimator.set_params(**resolved(estimator.get_params(deep=False), training, seed))
        n_draws = max(part.fit.n_draws for part in parts)
        return ModesRecord(
            "CompetingRisks",
            resolved(arguments, training, seed),
            tuple(features.columns),
            training,
            stored(fit_warnings),
            blueprint_of(unfitted),
            tuple(parts),
            *draw_shares(training, codes, n_draws, seed),
        )

    def _adopt(self, record: Record) -> None:
        super()._adopt(record)
        self.n_jobs = self._leaves()[0].n_jobs
        self.modes_ = modes_of(record.training).labels.to_numpy()
        self.estimators_ = {
            mode: cast(LifetimeEstimator, restored(fit))
            for mode, fit in record.fits.items()
            if mode is not None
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
        record = self._failing_once("cumulative_incidence")
        levels = check.bound_levels(level, "two-sided")
        ages = read_horizons(times, Clock(None, record.clock.unit_days), "times")
        distinct, position = np.unique(ages.times, return_inverse=True)
        life = record.life().by_age_alone
        units = record.reference_units()
        units = replace(units, usage_limit=np.full(len(units), np.inf))
        incidence = FirstFailures(Outlook(life), Grid(distinct), split=True).suited_to(units)
        modes = modes_of(record.training).labels
        rows = []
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
