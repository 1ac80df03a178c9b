"""The record of a fit, which later changes to the estimator's arguments leave alone."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from skrel import _arguments as check
from skrel._typing import Floats, FrozenDistribution, Ints
from skrel._warn import warn
from skrel.data._labels import match_groups
from skrel.data._time import Clock
from skrel.data._values import listing
from skrel.drift._first_format import FirstDrift, FirstMultiplier
from skrel.drift._hazard import DriftedHazard
from skrel.drift._multiplier import drifted
from skrel.drift._record import spans_of, told_apart
from skrel.exceptions import DataWarning, DriftWarning, PriorWarning
from skrel.fitted._histories import process_of, unit_log_likelihoods
from skrel.fitted._pointwise import log_likelihoods
from skrel.fitted._training import Training
from skrel.fitted._usage import rate_posterior_of
from skrel.fitted._warnings import FitWarning
from skrel.forecast._fleet import Fleet
from skrel.forecast._outlook import KnownHazard, Outlook, Process
from skrel.forecast._pool import Pool
from skrel.forecast._rates import Rates
from skrel.forecast._reader import Rows
from skrel.forecast._request import Request
from skrel.lifetime._hazard_model import HazardModel
from skrel.lifetime._modes import ModesHazard
from skrel.models._model import Arguments, Model
from skrel.models._sampling import Fit
from skrel.repair._record import Repair

_CATEGORIES = {c.__name__: c for c in (DataWarning, PriorWarning, DriftWarning, ConvergenceWarning)}


class Blueprint(NamedTuple):
    """The name of an estimator's class, and its arguments, in which estimators are blueprints."""

    name: str
    arguments: Arguments


def repairable(inner: Blueprint, repair: Repair) -> Blueprint:
    """The blueprint of a ``Repairable`` around another."""
    return Blueprint(
        "Repairable",
        {
            "estimator": inner,
            "repair": repair.choice,
            "frailty": repair.frail,
            "follow_ups": repair.seeks_follow_ups,
        },
    )


def stored(fit_warnings: list[FitWarning]) -> tuple[tuple[str, str], ...]:
    """Warnings with their categories by name."""
    return tuple((message, category.__name__) for message, category in fit_warnings)


class _Part(NamedTuple):
    """One fit of a repaired fleet, with ``rows`` narrowed to its ``columns`` of covariates."""

    training: Training
    rows: Rows
    life: HazardModel
    variance: Floats | None
    columns: Ints


@dataclass(frozen=True)
class Record(ABC):
    """What every kind of fit has.

    ``arguments`` are those that the table was read with, and the seed used. ``features`` are the
    columns of X, and ``named_warnings`` the warnings that the fit gave. ``assembler`` is the
    estimator that put this one together, if another did.
    """

    estimator: str
    arguments: Arguments
    features: tuple[Hashable, ...]
    training: Training
    named_warnings: tuple[tuple[str, str], ...]
    assembler: Blueprint | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def blueprint(self) -> Blueprint:
        """How to make the estimator again."""

    @property
    @abstractmethod
    def fits(self) -> Mapping[Hashable, "Fitted"]:
        """The sampled lives, by mode; or the only one, by None."""

    @abstractmethod
    def life(self, new_groups: Sequence[Hashable] = ()) -> HazardModel:
        """The fitted groups, followed by draws for any new ones."""

    @property
    def seed(self) -> int:
        """The seed of the forecasts."""
        return cast(int, self.arguments["random_state"])

    @property
    def warnings(self) -> list[FitWarning]:
        """The warnings that the fit gave."""
        return [(message, _CATEGORIES[name]) for message, name in self.named_warnings]

    @property
    def converged(self) -> bool:
        """Whether every part of the fit did."""
        usage_converged = self.training.usage is None or self.training.usage.converged
        return usage_converged and all(part.fit.converged for part in self.fits.values())

    @property
    def drifts(self) -> bool:
        """Whether any part has drift."""
        return any(part.fit.drift is not None for part in self.fits.values())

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

    @property
    def modes(self) -> pd.Index | None:
        """The modes that a forecast can be split by."""
        modes = self.training.reader.modes
        return None if modes is None or self.training.mode_codes else modes.labels

    @property
    def mode_pool(self) -> Pool | None:
        """The modes that are forecast as one cause, and then dealt out."""
        return None

    def mode_weights(self) -> Floats:
        """Each mode's failures for one of each of ``fits``, shaped (mode, fit, draw)."""
        return np.ones((1, 1, next(iter(self.fits.values())).fit.n_draws))

    def _parts(self, rows: Rows) -> Iterator[_Part]:
        for part in self.fits.values():
            columns = self.training.reader.columns_of(part.arguments)
            variance = part.fit.posterior.get("frailty")
            yield _Part(
                training=part.training,
                rows=rows._replace(x=rows.x[:, columns]),
                life=part.life(rows.new_groups, self.seed),
                variance=None if variance is None else variance.ravel(),
                columns=columns,
            )

    def _processes(self, rows: Rows, n_draws: int) -> tuple[Process, ...]:
        """For units that are repaired, each fitted life with their records."""
        if self.training.repair is None:
            return ()
        processes = []
        for part in self._parts(rows):
            process = process_of(
                part.training, part.rows, part.life, part.variance, rows.new_groups
            )
            if self.modes is not None:
                alone = np.zeros(1, dtype=np.int64), np.ones((1, n_draws))
                process = process._replace(life=ModesHazard.of([part.life], [part.columns], *alone))
            processes.append(process)
        return tuple(processes)

    def _rates(self, rows: Rows) -> Rates | None:
        """The rates of use that units without a reading may have."""
        if self.training.usage is None:
            return None
        lives = []
        for part in self.fits.values():
            life = life_of_fit(part.training, part.fit, rows.new_groups, self.seed).by_age_alone
            lives.append(part.training.in_cover(life, as_fitted=True))
        posterior = rate_posterior_of(self.training, rows, np.zeros(1, dtype=np.int64))
        columns = tuple(
            self.training.reader.columns_of(part.arguments) for part in self.fits.values()
        )
        strata = self.training.usage.strata
        return Rates(posterior, tuple(lives), self.model.age_unit, strata, columns)

    def _batches(self, rows: Rows, fleet: Fleet) -> Ints:
        """The cohorts' batches, as far as the fit tells them apart."""
        production = self.training.reader.production
        if production is None:
            return fleet.batch
        drifts = [part.fit.drift for part in self.fits.values()]
        lots_unknown = rows.batch is None and not production.by_month
        if lots_unknown and spans_of(drifts) and fleet.count @ fleet.age > 0:
            warn(
                f"Some lots fail at a rate of their own, but the table has no {production.column!r}"
                ", so its units count as being of none of them. Add that column."
            )
        return told_apart(fleet.batch, drifts)

    def reference_units(self) -> Fleet:
        """A new reference unit of each group, on no particular date."""
        size = len(self.groups)
        return Fleet.of(np.arange(size), np.zeros((size, self.training.reader.n_covariates)))

    def request(
        self,
        rows: Rows,
        fleet: Fleet,
        retirement: "Retirement",
        n_jobs: int | None,
        *,
        renew: bool = False,
    ) -> Request:
        """All that a forecast needs. ``fleet`` has a cohort for each unit of ``rows``.

        Units carry a rate of use if they are repaired, or with ``renew`` replaced.
        """
        retiring = None
        if isinstance(retirement, HasRecord):
            other = record_of(retirement)
            group, others = match_groups(rows.frame, other.groups, rows.table.row[rows.table.last])
            retiring = other.life(others)
            fleet = replace(fleet, retires_as=group)
            if (
                retiring.needs_episodes
                or retiring.rough
                or len({self.clock.unit_days, other.clock.unit_days} - {None}) > 1
            ):
                raise ValueError(
                    "A model of retirement must be a HierWeibull or HierGLFP without drift "
                    "or usage limits, with ages in the same time_unit as the model of failure."
                )
        elif retirement is not None:
            retiring = KnownHazard.of(check.distribution("retirement", retirement))
        life, pool = self.life(rows.new_groups), self.mode_pool
        if pool is not None and isinstance(life, ModesHazard):
            life = life.merged(pool.causes(len(life.owner)))
        processes = self._processes(rows, life.n_draws)
        rates = self._rates(rows) if processes or renew else None
        fleet = replace(fleet, unit=np.arange(len(fleet)), batch=self._batches(rows, fleet))
        if rates is not None:
            fleet = replace(fleet, history=np.where(fleet.rate > 0, 0, rates.posterior.history))
        observation = self.training.reader.observation.at(rows.clock.now)
        outlook = Outlook(life, retiring, observation, processes, rates)
        n_threads = check.thread_count(n_jobs)
        return Request(
            rows, self.training.layout, fleet, outlook, self.seed, n_threads, self.modes, pool
        )

    def log_likelihoods(
        self, rows: Rows, n_jobs: int | None, draws: Ints | None = None
    ) -> tuple[Ints, Floats, Iterator[tuple[slice, Floats]]]:
        """The log-likelihoods of a table's distinct units, a few at a time.

        Before them come which of those each unit with a count is, and their counts. By default
        drift and repairs use only some of the ``draws``.
        """
        if self.training.repair is not None:
            count = rows.table.count[rows.table.last]
            with np.errstate(all="ignore"):
                by_mode = [
                    unit_log_likelihoods(part.training, part.rows, part.life, part.variance, draws)
                    for part in self._parts(rows)
                ]
            values = np.sum(by_mode, axis=0)[count > 0]
            return np.arange(len(values)), count[count > 0], iter([(slice(None), values)])
        life = self.life(rows.new_groups)
        drifts = self.drifts
        lives, inverse = self.training.lives(rows, dated=drifts, episodes=life.needs_episodes)
        used = np.flatnonzero(lives.count > 0)
        counted = rows.table.count[rows.table.last] > 0
        inverse = np.searchsorted(used, inverse[: len(counted)][counted])
        if draws is None:
            # With drift every unit is followed period by period, which all the draws make slow.
            draws = np.arange(0, life.n_draws, max(1, life.n_draws // 200) if drifts else 1)
        observation = self.training.reader.observation
        n_threads = check.thread_count(n_jobs)
        parts = log_likelihoods(life, lives.take(used), observation, draws, n_threads)
        return inverse, lives.count[used], parts


@dataclass(frozen=True)
class Fitted(Record):
    """The fit of one of the four estimators."""

    fit: Fit

    @property
    def blueprint(self) -> Blueprint:
        plain = Blueprint(self.estimator, self.arguments)
        repair = self.training.repair
        return plain if repair is None else repairable(plain, repair)

    @property
    def fits(self) -> Mapping[Hashable, "Fitted"]:
        return {None: self}

    @property
    def seed(self) -> int:
        return self.fit.seed

    def life(self, new_groups: Sequence[Hashable] = (), seed: int | None = None) -> HazardModel:
        """``seed`` is that of the new groups and of drift's futures, if not the fit's own."""
        seed = self.seed if seed is None else seed
        life = life_of_fit(self.training, self.fit, new_groups, seed)
        return self.fit.ends.around(self.training.in_cover(life))


def life_of_fit(
    training: Training, fit: Fit, new_groups: Sequence[Hashable], seed: int
) -> HazardModel:
    """The model under its draws, with any drift."""
    model = training.model
    posterior = fit.posterior
    drift = fit.drift
    if new_groups and not model.parameters.pooled:
        warn(
            f"Group {listing(new_groups)} of {training.groups.name!r} was not seen in fit, and "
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
    return DriftedHazard(life.tables, life, multiplier, life, np.zeros(len(theta), dtype=bool))


class HasRecord:
    """An estimator, as all that lies outside it sees it. :func:`record_of` gives its record."""

    _record: Record
    n_jobs: int | None


#: The age at retirement, or an estimator fitted to removals.
Retirement = FrozenDistribution | HasRecord | None


def record_of(model: object) -> Record:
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


def fitted(model: object, *, repairs: bool = False) -> Fitted:
    """The same, for what is defined on one life, and unless ``repairs`` on a single failure."""
    if (record := record_of(model)).training.repair is not None and not repairs:
        raise TypeError(
            "This describes units that fail once, and so not a Repairable. See "
            "skrel.diagnostics.mean_cumulative_function, predict_units and the backtests."
        )
    if not isinstance(record, Fitted):
        raise TypeError(
            f"This describes one fitted life, and {record.estimator} has one for each mode. Pass "
            "one of them, as model.estimators_[mode]."
        )
    return record
