"""A scikit-learn pipeline that passes forecasts on to its last step."""

from collections.abc import Hashable
from typing import Self, cast

import numpy as np
import pandas as pd
import sklearn.pipeline
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skrel._inputs import Horizon, Outcome, TableLike
from skrel._typing import Floats
from skrel.data._columns import ROLES, as_frame
from skrel.data._labels import as_labels
from skrel.estimators._estimator import Estimator
from skrel.fitted._record import record_of
from skrel.forecast._distribution import CountDistribution
from skrel.preprocessing._base import ColumnAdder


def _traced(step: TransformerMixin, frame: pd.DataFrame) -> tuple[pd.DataFrame, bool]:
    """The step's output, and whether its index still says which row of the input each came from."""
    # Negative labels, so that a new index cannot be mistaken for them.
    marks = -1 - np.arange(len(frame))
    result = as_frame(step.transform(frame.set_axis(marks)))
    if result.index.isin(marks).all():
        result = result.iloc[np.argsort(-result.index.to_numpy(), kind="stable")]
        return result.set_axis(frame.index[-1 - result.index.to_numpy()]), True
    backwards = as_frame(step.transform(frame[::-1]))[::-1].reset_index(drop=True)
    if len(result) == len(frame) and backwards.equals(result.reset_index(drop=True)):
        return result.set_axis(frame.index), True
    return result, False


def _lost(step: TransformerMixin, what: str) -> ValueError:
    return ValueError(
        f"{type(step).__name__} moves or drops rows, so {what} cannot be matched with them. Make "
        "the step keep the rows' index, or apply it to the table before the pipeline."
    )


class ForecastPipeline(sklearn.pipeline.Pipeline):
    """A ``Pipeline`` with the forecasts of its last step. Made by :func:`make_pipeline`."""

    def _transformers(self) -> list[TransformerMixin]:
        return [step for _, step in self.steps[:-1] if step not in (None, "passthrough")]

    def fit(self, X: TableLike, y: Outcome | None = None, **params: object) -> Self:
        """Fit the steps. An outcome given apart stays in its order, so the rows must too."""
        super().fit(X, y, **params)
        frame = as_frame(X).reset_index(drop=True)
        for step in self._transformers() if y is not None else ():
            plain = as_frame(step.transform(frame)).reset_index(drop=True)
            frame, traced = _traced(step, frame)
            if not traced or not plain.equals(frame):
                raise ValueError(
                    f"{type(step).__name__} moves rows, which y would not follow. Put the "
                    "outcome in X."
                )
        return self

    def _through(
        self, step: TransformerMixin, frame: pd.DataFrame, asked: list[Hashable]
    ) -> tuple[pd.DataFrame, bool]:
        """:func:`_traced`, for a fleet that may lack the outcome and have further columns."""
        known = getattr(step, "feature_names_in_", None)
        if isinstance(step, ColumnAdder) or known is None:
            return _traced(step, frame)
        # A step insists on every column that it met, so stand-ins go through and are dropped.
        roles = {record_of(self[-1]).training.layout.label(role) for role in ROLES}
        roles |= {"usage", "cost", getattr(self[-1], "mode_col", None)}
        lacking = [name for name in known if name in roles and name not in frame]
        given = frame.reindex(
            columns=[n for n in known if n in frame or n in lacking], fill_value=0
        )
        result, traced = _traced(step, given)
        # It would drop or refuse a column that it has not met, such as the fleet's schedule.
        others = [n for n in frame.columns if (n not in known or n in asked) and n not in result]
        if others and not traced:
            raise _lost(step, f"the fleet's columns {others}")
        for name in others:
            result[name] = frame[name].loc[result.index].array
        return result.drop(columns=lacking, errors="ignore"), traced

    def _fleet(
        self, X: TableLike | None, options: dict[str, object], *, per_row: bool = False
    ) -> pd.DataFrame | None:
        check_is_fitted(self)
        foreign = [step for step in self._transformers() if not isinstance(step, ColumnAdder)]
        if foreign and options.get("future") is not None:
            raise ValueError(
                f"future= holds bare covariates, which {type(foreign[0]).__name__} cannot "
                "transform. Transform the fleet and the future yourself, and call the last step, "
                "pipeline[-1]."
            )
        if X is None:
            return None
        labels, frame = as_frame(X).index, as_frame(X)
        for step in self._transformers():
            index = frame.index
            frame, traced = self._through(
                step, frame.reset_index(drop=True), as_labels(options.get("by"))
            )
            if per_row and not traced:
                raise _lost(step, "a result for each row")
            if per_row and not frame.index.equals(pd.RangeIndex(len(labels))):
                raise ValueError(
                    f"{type(step).__name__} drops or repeats rows, so there is not one result for "
                    "each. Pass only the rows that it keeps."
                )
            frame = frame.set_axis(index[frame.index.to_numpy()]) if traced else frame
        return frame

    def predict(self, X: TableLike) -> Floats:
        """Transform the fleet, and call the last step's ``predict``."""
        return self[-1].predict(self._fleet(X, {}, per_row=True))

    def predict_interval(
        self, horizon: Horizon, X: TableLike | None = None, **options: object
    ) -> pd.DataFrame:
        """Transform the fleet, and call the last step's ``predict_interval``."""
        return self[-1].predict_interval(horizon, self._fleet(X, options), **options)

    def predict_distribution(
        self, horizon: Horizon, X: TableLike | None = None, **options: object
    ) -> CountDistribution | pd.Series:
        """Transform the fleet, and call the last step's ``predict_distribution``."""
        return self[-1].predict_distribution(horizon, self._fleet(X, options), **options)

    def predict_cost(
        self, horizon: Horizon, X: TableLike | None = None, **options: object
    ) -> pd.DataFrame:
        """Transform the fleet, and call the last step's ``predict_cost``."""
        return self[-1].predict_cost(horizon, self._fleet(X, options), **options)

    def predict_reserve(
        self, horizon: Horizon | None = None, X: TableLike | None = None, **options: object
    ) -> pd.DataFrame:
        """Transform the fleet, and call the last step's ``predict_reserve``."""
        return self[-1].predict_reserve(horizon, self._fleet(X, options), **options)

    def predict_samples(
        self, horizon: Horizon, X: TableLike | None = None, **options: object
    ) -> pd.DataFrame:
        """Transform the fleet, and call the last step's ``predict_samples``."""
        return self[-1].predict_samples(horizon, self._fleet(X, options), **options)

    def predict_spares(
        self, lead_time: Horizon, X: TableLike | None = None, **options: object
    ) -> pd.DataFrame:
        """Transform the fleet, and call the last step's ``predict_spares``."""
        return self[-1].predict_spares(lead_time, self._fleet(X, options), **options)

    def predict_time_to_count(
        self, k: object, X: TableLike | None = None, **options: object
    ) -> pd.DataFrame:
        """Transform the fleet, and call the last step's ``predict_time_to_count``."""
        return self[-1].predict_time_to_count(k, self._fleet(X, options), **options)

    def predict_failure_probability(self, X: TableLike, **options: object) -> Floats:
        """Transform the fleet, and call the last step's ``predict_failure_probability``."""
        return self[-1].predict_failure_probability(
            self._fleet(X, options, per_row=True), **options
        )

    def predict_units(
        self, horizon: Horizon, X: TableLike | None = None, **options: object
    ) -> pd.DataFrame:
        """Transform the fleet, and call the last step's ``predict_units``."""
        return self[-1].predict_units(horizon, self._fleet(X, options), **options)

    def predict_survival_function(self, X: TableLike, **options: object) -> pd.DataFrame:
        """Transform the fleet, and call the last step's ``predict_survival_function``."""
        return self[-1].predict_survival_function(self._fleet(X, options), **options)

    def life_quantile(
        self, p: float, level: float = 0.95, X: TableLike | None = None
    ) -> pd.DataFrame:
        """Transform the units, and call the last step's ``life_quantile``."""
        return self[-1].life_quantile(p, level, self._fleet(X, {}))

    def reliability(
        self, times: Horizon, level: float = 0.95, X: TableLike | None = None
    ) -> pd.DataFrame:
        """Transform the units, and call the last step's ``reliability``."""
        return self[-1].reliability(times, level, self._fleet(X, {}))

    def life_parameters(self, level: float = 0.95, X: TableLike | None = None) -> pd.DataFrame:
        """Transform the units, and call the last step's ``life_parameters``."""
        return self[-1].life_parameters(level, self._fleet(X, {}))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The last step's ``summary``."""
        return self[-1].summary(level)


def estimator_of(model: Estimator | sklearn.pipeline.Pipeline) -> Estimator:
    """The model, or a pipeline's last step, which holds the table as it was transformed."""
    return cast(Estimator, model[-1]) if isinstance(model, sklearn.pipeline.Pipeline) else model


def last_step(
    model: Estimator | ForecastPipeline, X: TableLike | None, **options: object
) -> tuple[Estimator, TableLike | None]:
    """The estimator itself or a pipeline's, and the fleet as it reaches that."""
    if isinstance(model, ForecastPipeline):
        return model[-1], model._fleet(X, options)
    return model, X


def make_pipeline(*steps: object, memory: object = None, verbose: bool = False) -> ForecastPipeline:
    """Like scikit-learn's ``make_pipeline``, for steps that end with a skrel estimator.

    The transformers are set to give pandas tables. The pipeline has the estimator's ``predict_*``
    methods, and transforms a fleet table on the way to them.
    """
    if not steps or not isinstance(steps[-1], Estimator):
        raise TypeError("The last step must be a skrel estimator, such as HierWeibull().")
    for step in steps[:-1]:
        if hasattr(step, "set_output"):
            step.set_output(transform="pandas")
    named = sklearn.pipeline.make_pipeline(*steps).steps
    return ForecastPipeline(named, memory=memory, verbose=verbose)
