"""The record of a fit, which later changes to the estimator's arguments leave alone."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from skrel import _arguments as check
from skrel._typing import Floats, FrozenDistribution, Ints
from skrel._warn import warn
from skrel.data._labels import match_groups
from skrel.data._time import Clock
from skrel.data._values import listing
from skrel.drift._first_format import FirstDrift, FirstMultiplier
from skrel.drift._life import DriftedLife
from skrel.drift._multiplier import drifted
from skrel.exceptions import PriorWarning
from skrel.fitted._training import Training
from skrel.forecast import _units
from skrel.forecast._fleet import Fleet
from skrel.forecast._outlook import KnownLife, Outlook
from skrel.forecast._reader import Rows
from skrel.forecast._request import Request
from skrel.lifetime._life import Life
from skrel.models._model import Arguments, Model
from skrel.models._sampling import Fit


@dataclass(frozen=True)
class Fitted:
    """``arguments`` are the estimator's, with the seed used; ``features`` are the columns of X."""

    estimator: str
    arguments: Arguments
    features: tuple[Hashable, ...]
    training: Training
    fit: Fit

    @property
    def model(self) -> Model:
        """The model."""
        return self.training.model

    @property
    def groups(self) -> pd.Index:
        """The groups' labels, named as their column is."""
        return self.training.groups

    @property
    def clock(self) -> Clock:
        """Now, and the unit of time."""
        return self.training.rows.clock

    @property
    def time_unit(self) -> str | None:
        """The name of the unit of time, in the singular."""
        unit = self.arguments["time_unit"]
        return None if unit is None else str(unit).lower().removesuffix("s")

    @property
    def outcome_apart(self) -> bool:
        """Whether ``fit`` got a ``y``, so that a table without ages is one of new units."""
        return len(self.features) < self.training.rows.frame.shape[1]

    def life(self, new_groups: Sequence[Hashable] = ()) -> Life:
        """The fitted groups, followed by draws for any new ones."""
        return self.training.in_cover(self._life(new_groups))

    def _life(self, new_groups: Sequence[Hashable]) -> Life:
        model, (posterior, seed, drift) = (
            self.model,
            (self.fit.posterior, self.fit.seed, self.fit.drift),
        )
        if new_groups and not model.parameters.pooled:
            warn(
                f"Group {listing(new_groups)} of {self.groups.name!r} was not seen in fit, and "
                "this model has no population of groups to draw from, so it borrows the fitted "
                "groups' parameters. Fit several groups (with pooling='partial', where there is "
                "a choice).",
                PriorWarning,
            )
        shared, theta = model.parameters.coordinates(posterior)
        drawn = [model.parameters.draw_group(posterior, g, seed, model.bounds) for g in new_groups]
        theta = np.concatenate([theta, *(d[:, None] for d in drawn)], axis=1)
        with np.errstate(all="ignore"):
            if drift is not None and not isinstance(drift, FirstDrift):
                return drifted(drift, model.life, shared, theta, seed)
            life = model.life(shared, theta)
        if drift is None:
            return life
        multiplier = FirstMultiplier(drift, theta.shape[1], seed)
        return DriftedLife(life.tables, life, multiplier, life, np.zeros(len(theta), dtype=bool))

    def reference_units(self) -> Fleet:
        """A new reference unit of each group, on no particular date."""
        size = len(self.groups)
        return Fleet.of(np.arange(size), np.zeros((size, self.training.reader.n_covariates)))

    def request(
        self, rows: Rows, fleet: Fleet, retirement: "Retirement", n_jobs: int | None
    ) -> Request:
        """All that a forecast needs. ``fleet`` has a cohort for each unit of ``rows``."""
        retiring = None
        if isinstance(retirement, HasRecord):
            other = fitted(retirement)
            group, others = match_groups(rows.frame, other.groups, rows.table.row[rows.table.last])
            retiring, fleet = other.life(others), replace(fleet, retires_as=group)
            if (
                retiring.needs_episodes
                or len({self.clock.unit_days, other.clock.unit_days} - {None}) > 1
            ):
                raise ValueError(
                    "A model of retirement must be a HierWeibull or HierGLFP without drift, "
                    "with ages in the same time_unit as the model of failure."
                )
        elif retirement is not None:
            retiring = KnownLife.of(check.distribution("retirement", retirement))
        outlook = Outlook(self.life(rows.new_groups), retiring, self.training.reader.censoring)
        return Request(rows, fleet, outlook, self.fit.seed, check.thread_count(n_jobs))

    def log_likelihoods(
        self, rows: Rows, n_jobs: int | None
    ) -> tuple[Ints, Floats, Iterator[tuple[slice, Floats]]]:
        """The log-likelihoods of a table's distinct units, a few at a time.

        Before them come which of those each unit with a count is, and their counts.
        """
        life, drifts = self.life(rows.new_groups), self.fit.drift is not None
        lives, inverse = self.training.lives(rows, dated=drifts)
        counted = inverse[rows.table.count[rows.table.last] > 0]
        used, inverse = np.unique(counted, return_inverse=True)
        # With drift every unit is followed period by period, which all the draws would make slow.
        draws = np.arange(0, life.n_draws, max(1, life.n_draws // 200) if drifts else 1)
        censoring, n_threads = self.training.reader.censoring, check.thread_count(n_jobs)
        parts = _units.log_likelihoods(life, lives.take(used), censoring, draws, n_threads)
        return inverse, lives.count[used], parts


class HasRecord:
    """An estimator, as all that lies outside it sees it. :func:`fitted` gives its record."""

    _record: Fitted
    n_jobs: int | None


#: The age at retirement, or an estimator fitted to removals.
Retirement = FrozenDistribution | HasRecord | None


def fitted(model: object) -> Fitted:
    """The record of a fitted skrel estimator, or an error that says what ``model`` is instead."""
    name = type(model).__name__
    if not isinstance(model, HasRecord):
        raise TypeError(
            f"Expected a fitted skrel estimator, not {name}. For a pipeline, pass its last step, "
            "pipeline[-1]."
        )
    if not hasattr(model, "_record"):
        raise NotFittedError(f"This {name} instance is not fitted yet. Call 'fit' first.")
    return model._record
