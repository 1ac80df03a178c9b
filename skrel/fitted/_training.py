"""A training table as it was read, and further tables read in the same way."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from skrel import _arguments as check
from skrel._blas import one_blas_thread
from skrel._inputs import Outcome, TableLike
from skrel._refusals import Refusal, refuse_combination
from skrel._typing import Floats, Ints
from skrel._warn import warn
from skrel.data._batches import Production
from skrel.data._columns import ROLES, Layout, as_frame, with_outcome
from skrel.data._covariates import learn_covariates
from skrel.data._dates import day_of
from skrel.data._labels import as_labels, match_groups, read_groups
from skrel.data._modes import BLANK
from skrel.data._namesakes import namesake_warnings
from skrel.data._risk_set import (
    as_of,
    fleet_table,
    pending,
    read_as_of_now,
    read_reports,
    with_unseen,
    within_cover,
)
from skrel.data._table import Table, pace_warnings, read_rows
from skrel.data._time import Clock, unit_days
from skrel.data._usage import has_usage_limits
from skrel.delay._fit import fit_delay
from skrel.forecast._reader import Reader, Rows, merge_lives
from skrel.lifetime._delay import product_limit
from skrel.lifetime._hazard_model import HazardModel
from skrel.lifetime._modes import cause_specific
from skrel.lifetime._observation import ObservationProcess
from skrel.lifetime._paths import SurvivalData
from skrel.lifetime._recorded import recorded_lives
from skrel.models._model import Arguments, CurveModel, Data, Model, Shape
from skrel.models._sampling import in_unit
from skrel.repair._ages import uniform_by_content
from skrel.repair._record import Repair
from skrel.signals._hazard import SignalHazard
from skrel.signals._health import weighted_by_health
from skrel.signals._reading import Readings
from skrel.signals._record import Risk, Signals
from skrel.usage._hazard import UsageHazard, weighted_lives
from skrel.usage._record import Usage


def layout_of(arguments: Arguments) -> Layout:
    """Which column plays which part, under an estimator's arguments."""
    freeze, delay = arguments["freeze_date"], arguments["reporting_delay"]
    columns = {role: arguments[f"{role}_col"] for role in ROLES}
    for role, label in columns.items():
        if label is True or not isinstance(label, Hashable):
            raise ValueError(f"{role}_col must be a column's name, None or False, not {label!r}.")
    labels = as_labels(arguments.get("covariates"))
    if len(set(labels)) < len(labels):
        raise ValueError(f"covariates names a column twice: {labels}. Remove the repeat.")
    day = None if freeze is None else day_of(freeze, "freeze_date")
    # A delay that is given needs no report dates, but any that there are say what was known when.
    report_col = delay if delay is None or isinstance(delay, str) else "report_date"
    return Layout(columns, unit_days(arguments["time_unit"]), day, tuple(labels), report_col)


def _observation(arguments: Arguments) -> ObservationProcess:
    """The distributions that are given."""
    retirement, delay = arguments["hidden_retirement"], arguments["reporting_delay"]
    return ObservationProcess(
        None if retirement is None else check.distribution("hidden_retirement", retirement),
        None if isinstance(delay, str | None) else check.distribution("reporting_delay", delay),
    )


def _with_estimated_delay(reader: Reader, rows: Rows, label: str, n_groups: int) -> Reader:
    """Estimate the delay from a column of report dates. Format 1 had the product limit alone."""
    table, (now, unit_days) = rows.table, rows.clock
    known, failed, reported = read_reports(rows.frame, label, table, rows.group, rows.clock)
    assert now is not None
    assert unit_days is not None
    count = table.count[known]
    if reader.layout.literal:
        closes = table.exit_day[known]
        delay, truncation = (np.round(np.maximum(day - closes, 0), 6) for day in (reported, now))
        summary = product_limit(delay / unit_days, truncation / unit_days, count)
        return replace(reader, observation=replace(reader.observation, delay=summary))
    with np.errstate(all="ignore"), one_blas_thread():
        reports = failed, reported, rows.group[known], count
        fitted = fit_delay(*reports, n_groups=n_groups, now=now, unit_days=unit_days)
    observation = replace(reader.observation, delay=fitted.distribution(), fitted=fitted)
    return replace(reader, observation=observation)


def _describe(
    kind: type[Model], arguments: Arguments, reader: Reader, n_groups: int, age: float
) -> Model:
    # Where the lives are weighted anyway, the weights allow for the failures that records miss.
    weighted = reader.layout.usage or reader.layout.repeats
    observation = ObservationProcess() if weighted else reader.observation
    shape = Shape(n_groups, age, reader.covariates, reader.seasonal, observation)
    return kind.describe(arguments, shape)


def telling(lives: SurvivalData) -> SurvivalData:
    """The lives that failed, or were watched for some time."""
    tells = (lives.count > 0) & (lives.failed | (lives.lower > lives.entry))
    return lives if tells.all() else lives.take(np.flatnonzero(tells))


@dataclass(frozen=True)
class Training:
    """The training rows, the labels of their groups, and the model made for them."""

    reader: Reader
    rows: Rows
    groups: pd.Index
    model: Model
    #: The survivors that were cut off at their age limits.
    past_cover: float = 0.0
    #: The rates of use, once they have been learned, and which of their modes this life is.
    usage: Usage | None = None
    part: int = 0
    #: The failure modes that count as failures here, if not all do.
    mode_codes: tuple[int, ...] = ()
    #: For units that fail again.
    repair: Repair | None = None
    #: What the condition signals say, once that has been learned.
    signals: Signals | None = None

    @classmethod
    def read(
        cls,
        frame: pd.DataFrame,
        kind: type[Model],
        arguments: Arguments,
        *,
        literal: bool = False,
        repair: Repair | None = None,
    ) -> Self:
        """Check a table and an estimator's arguments."""
        layout = replace(layout_of(arguments), literal=literal, repeats=repair is not None)
        layout = replace(layout, usage=has_usage_limits(frame, layout))
        table, clock = read_as_of_now(frame, layout)
        table, past_cover = (table, 0.0) if literal else within_cover(table, frame, layout)
        table = with_unseen(table, frame, layout, clock)
        observation = _observation(arguments)
        watched = table.last & (table.count > 0) & (table.exit > table.unit_entry)
        if not watched.any():
            raise ValueError(
                "There is nothing to fit: no unit has been watched for any time"
                + (" by the freeze date." if layout.freeze_day is not None else ".")
            )
        age = float(np.average(table.exit[watched], weights=table.count[watched]))
        group, groups = read_groups(frame, layout, table.row, table.failed)
        seasonal = check.choice("seasonal", arguments.get("seasonal"), (None, "month")) is not None
        covariates = tuple(learn_covariates(frame, layout.reserved, table, literal))
        expires = check.flag("expiry_rush", arguments.get("expiry_rush", False))
        reader = Reader(layout, covariates, seasonal, kind.remembers, observation, expires=expires)
        if production := Production.learn(frame, table, arguments.get("batches")):
            layout = replace(reader.layout, batch_col=production.column)
            reader = replace(reader, layout=layout, production=production)
        rows = reader.rows(frame, table, group, clock)
        if isinstance(label := arguments["reporting_delay"], str):
            reader = _with_estimated_delay(reader, rows, label, len(groups))
        model = _describe(kind, arguments, reader, len(groups), age)
        return cls(reader, rows, groups, model, past_cover, repair=repair)

    @property
    def layout(self) -> Layout:
        """Which column plays which part."""
        return self.reader.layout

    @property
    def risk(self) -> Risk | None:
        """The signals' term in this life, if it has one."""
        return self.signals and self.signals.risks[self.part]

    @property
    def spans_time(self) -> bool:
        """Whether every watched row has dates, and some lie before now."""
        table = self.rows.table
        now = self.rows.clock.now
        days = table.day[(table.exit > table.entry) & (table.count > 0)]
        return now is not None and bool(days.min() < now)

    @property
    def obstacle_to_renewal(self) -> Refusal | None:
        """What in the records rules out repairs that renew a unit, if anything."""
        table = self.rows.table
        if self.reader.observation.delay is not None:
            return Refusal.RENEWAL_WITH_LATE_REPORTS
        if self.layout.usage:
            return Refusal.RENEWAL_WITH_USAGE
        if self.signals is not None:
            return Refusal.RENEWAL_WITH_SIGNALS
        if (table.failed & (table.lower < table.upper)).any():
            return Refusal.RENEWAL_WITH_INTERVALS
        return None

    def __post_init__(self) -> None:
        if self.repair is None:
            return
        if self.reader.observation.retirement is not None:
            refuse_combination(Refusal.REPEATS_WITH_HIDDEN_RETIREMENT)
        if self.repair.choice == "renewal" and self.obstacle_to_renewal is not None:
            refuse_combination(self.obstacle_to_renewal)

    def describe(self, kind: type[Model], arguments: Arguments) -> Model:
        """Another model of the same table, which may use fewer of its covariates."""
        reader = self.reader.narrowed(arguments, kind.remembers)
        return _describe(kind, arguments, reader, len(self.groups), self.model.age_unit)

    def for_modes(
        self,
        arguments: Arguments,
        model: Model,
        mode_codes: tuple[int, ...],
        part: int,
        repair: Repair | None,
    ) -> Self:
        """The table as the life of some of its failure modes sees it."""
        columns = self.reader.columns_of(arguments)
        rows = self.rows._replace(x=self.rows.x[:, columns])
        usage = self.usage and self.usage.narrowed(columns)
        reader = self.reader.narrowed(arguments, model.remembers)
        return replace(
            self,
            reader=reader,
            rows=rows,
            usage=usage,
            model=model,
            mode_codes=mode_codes,
            part=part,
            repair=repair,
        )

    def mode_shares(self, lives: SurvivalData, owned: Sequence[tuple[int, ...]]) -> Floats:
        """The share of each failure that belongs to each set of modes."""
        failed = np.isfinite(lives.upper)
        modes = self.reader.modes
        marks = lives.paths.marks
        if modes is None or marks is None:
            return np.ones((failed.sum(), 1))
        failures = marks.mode[failed], lives.paths.group[failed], lives.upper[failed]
        return np.column_stack([modes.share_in(codes, *failures) for codes in owned])

    def table_of_modes(self, rows: Rows) -> Table:
        """A repairable fleet's rows, in which other modes' failures do not count.

        A failure without a mode gets one at random, since a renewal cannot be shared out.
        """
        table = rows.table
        modes = self.reader.modes
        if not self.mode_codes or modes is None or rows.mode is None:
            return table
        failed = np.flatnonzero(table.failed)
        code = rows.mode[table.row[failed]]
        blank = np.flatnonzero(code == BLANK)
        if len(blank):
            shares = modes.of(code[blank], rows.group[failed[blank]], table.upper[failed[blank]])
            uniform = uniform_by_content(table, failed, np.random.default_rng(0), 1)[blank]
            code[blank] = (shares.cumsum(axis=1) < uniform).sum(axis=1)
        upper = table.upper.copy()
        upper[failed[~np.isin(code, self.mode_codes)]] = np.inf
        return replace(table, upper=upper)

    def unit_lives(
        self, rows: Rows | None = None, *, dated: bool = False, episodes: bool = False
    ) -> SurvivalData:
        """One life for each unit; and after those, with modes, the other share of some."""
        episodes = episodes or self.model.needs_episodes
        lives = self.reader.lives(rows or self.rows, episodes=episodes, dated=dated)
        return (
            cause_specific(lives, self.mode_shares(lives, [self.mode_codes])[:, 0])
            if self.mode_codes
            else lives
        )

    def rows_of_modes(self) -> Rows:
        """The training rows, in which only the failures that are marked as this life's count."""
        table, mode = self.rows.table, self.rows.mode
        if not self.mode_codes or mode is None:
            return self.rows
        other = table.failed & ~np.isin(mode[table.row], self.mode_codes)
        return self.rows._replace(table=replace(table, count=table.count * ~other))

    def unit_of_life(self) -> Ints:
        """The unit of each of the training table's :meth:`unit_lives`."""
        units = np.arange(self.rows.table.last.sum())
        if not self.mode_codes:
            return units
        lives = self.reader.lives(self.rows)
        share = self.mode_shares(lives, [self.mode_codes])[:, 0]
        return np.append(units, units[np.isfinite(lives.upper)][(share > 0) & (share < 1)])

    def in_cover(self, life: HazardModel, *, as_fitted: bool = False) -> HazardModel:
        """The life as the claims see it. ``as_fitted`` takes its terms' estimates as known."""
        if self.risk is not None:
            life = SignalHazard(life.tables, life, self.risk, self.part, as_fitted)
        if self.usage is None:
            return life
        return UsageHazard.of(life, self.usage, self.part, as_fitted=as_fitted)

    def _grouped(
        self, frame: pd.DataFrame, table: Table, clock: Clock, *, fleet: bool = False
    ) -> Rows:
        group, unseen = match_groups(frame, self.groups, table.row)
        rows = self.reader.rows(
            frame, table, group, clock, pasts=self.reader.remembers or not fleet
        )
        if self.signals is not None:
            rows = rows._replace(health=self.readings(rows, fleet=fleet).health(group, len(frame)))
        return rows._replace(new_groups=tuple(unseen))

    def readings(self, rows: Rows, *, fleet: bool) -> Readings:
        """The signals of a table, following on from those that the fit knew."""
        assert self.signals is not None
        place = self.known_as(rows.frame, rows.table)
        return Readings.of(
            self.signals, rows.frame, rows.table, place, self.rows.table, fleet=fleet
        )

    def known_as(self, frame: pd.DataFrame, table: Table) -> Ints:
        """For each unit of a table, its place among the training table's units, or -1."""
        fitted = self.rows.table
        fitted_ids = self.layout.column(self.rows.frame, "unit", optional=True)
        ids = self.layout.column(frame, "unit", optional=True)
        if fitted_ids is None or ids is None:
            return np.full(table.last.sum(), -1)
        known = pd.Index(fitted_ids.iloc[fitted.row[fitted.last]], dtype=object)
        if known.hasnans:
            known = known.where(known.notna(), pd.Index([object() for _ in known]))
        place = known.get_indexer(pd.Index(ids.iloc[table.row[table.last]], dtype=object))
        # A younger unit of the same name is another unit.
        old_enough = table.exit[table.last] >= fitted.exit[fitted.last][place] * (1 - 1e-9)
        return np.where(old_enough, place, -1)

    def _with_known_rates(self, frame: pd.DataFrame, table: Table) -> Table:
        """A repaired unit without a reading here keeps the rate of use that the fit knew."""
        fitted = self.rows.table
        rates = np.append(fitted.unit_rate[fitted.last], 0.0)[self.known_as(frame, table)]
        unread = table.last & (table.unit_rate == 0)
        return replace(table, rate=np.where(unread, rates[table.first.cumsum() - 1], table.rate))

    def fleet_rows(self, X: TableLike | None, *, new_by_default: bool, whole_lives: bool) -> Rows:
        """Read a fleet, or take the training rows. ``whole_lives`` go on past the freeze."""
        if X is None:
            return self.rows
        frame = as_frame(X)
        layout = self.layout

        def has(role: str) -> bool:
            return layout.column(frame, role, optional=True) is not None

        late = layout.unit_days and self.rows.table.unit_entry.any()
        if new_by_default and not has("duration") and not has("lower"):
            frame = frame.copy(deep=False)
            age = layout.label("lower" if layout.is_named("lower") else "duration")
            frame[age] = frame[layout.label("entry")] if has("entry") else 0.0
            layout = layout.naming(count=False, in_service=False)
        elif late and has("entry_date") and not has("entry"):
            if not has("exit_date"):
                raise ValueError(
                    f"{layout.label('entry_date')!r} is the date at the age "
                    f"{layout.label('entry')!r}, which the fleet lacks. Add that column (0 for a "
                    "unit watched from new), or drop the dates."
                )
            layout = layout.naming(entry_date=False)
        if whole_lives:
            return self._grouped(frame, read_rows(frame, layout, fleet=True), self.rows.clock)
        table, clock = read_as_of_now(frame, layout, self.rows.clock.now, fleet=True)
        for message in pace_warnings(table, frame, layout) + namesake_warnings(
            frame, layout, self.rows.frame.columns
        ):
            warn(message)
        table = with_unseen(table, frame, self.layout, clock)
        if layout.repeats and layout.usage:
            table = self._with_known_rates(frame, table)
        return self._grouped(frame, table, clock, fleet=True)

    def observed_rows(self, X: TableLike, y: Outcome | None = None) -> Rows:
        """Read a table of outcomes, whatever its dates."""
        frame = with_outcome(as_frame(X), y, self.layout)
        # Only a reporting delay makes a likelihood depend on who is still in service.
        delayed = self.reader.observation.delay is not None
        layout = self.layout if delayed else self.layout.naming(in_service=False)
        return self._grouped(frame, read_rows(frame, layout), self.rows.clock)

    def later_rows(self, X: TableLike) -> tuple[Rows, Rows]:
        """Read a later table, whole and as it stood at the freeze, with the units sold since."""
        frame, clock = as_frame(X), self.rows.clock
        table = read_rows(frame, self.layout)
        if not table.dated or clock.now is None:
            raise ValueError("The later table has no dates. Make it as the model's own was made.")
        sold_since = table.first & (table.day > clock.now)
        then = as_of(table, clock.now, sold_since, gaps=self.layout.repeats)
        then = with_unseen(then, frame, self.layout, clock)
        return self._grouped(frame, table, clock), self._grouped(frame, then, clock)

    def lives(
        self, rows: Rows | None = None, *, dated: bool = False, episodes: bool = False
    ) -> tuple[SurvivalData, Ints]:
        """The distinct units of a table, by default the training one, and where each unit went."""
        dated = dated or self.reader.seasonal
        return merge_lives(self.unit_lives(rows, dated=dated, episodes=episodes), dated=dated)

    def telling_lives(self, *, dated: bool = False) -> SurvivalData:
        """The distinct training units that say something."""
        return telling(self.lives(dated=dated)[0])

    @property
    def weighs_records(self) -> bool:
        """Whether records miss failures, and the model's likelihood leaves that to weights."""
        exact = (
            isinstance(self.model, CurveModel) and self.model.observation != ObservationProcess()
        )
        return self.reader.observation != ObservationProcess() and not exact

    def on_record(
        self, lives: SurvivalData, pilot: HazardModel | None = None
    ) -> tuple[SurvivalData, Ints]:
        """The lives, weighted for the failures that records miss; and which each came from."""
        if not self.weighs_records:
            return lives, np.arange(len(lives.count))
        return recorded_lives(
            lives, self.reader.observation, pilot, smooth=not self.reader.seasonal
        )

    def weighted(
        self, lives: SurvivalData, pilot: HazardModel | None = None
    ) -> tuple[SurvivalData, Ints]:
        """The same, and weighted for the rates and limits of usage, and for any signals too."""
        lives, source = self.on_record(lives, pilot)
        if self.usage is not None:
            lives, piece = weighted_lives(lives, self.usage, self.part)
            source = source[piece]
        if self.risk is not None:
            lives, piece = weighted_by_health(lives, self.part, self.risk.scale.multipliers)
            source = source[piece]
        return lives, source

    def lives_to_fit(self, pilot: HazardModel | None = None) -> SurvivalData:
        """The training units as the model's likelihood is to see them."""
        if self.usage is None and not self.model.needs_episodes:
            # A model without covariates merges equal ages itself, and more cheaply.
            return telling(self.unit_lives())
        return self.weighted(self.telling_lives(), pilot)[0]

    def arranged(self) -> Data:
        """The training units as the likelihood takes them."""
        lives = in_unit(self.lives_to_fit(), self.model.age_unit)
        return self.model.arrange(lives, len(self.groups))

    def thinned(self, failures: int, survivors: int, seed: int) -> Self:
        """A random part of at most about so many units, weighted to keep the failure rate."""
        rows = self.rows
        table = self.rows.table
        if len(table) <= survivors:
            return self
        failed = table.failed[table.last]
        unit = rows.unit_of_row
        share = min(1.0, failures / max(table.failed.sum(), 1))
        if self.repair is not None:
            share = min(share, survivors / len(table))
        probability = np.where(failed, share, min(share, survivors / len(failed)))
        kept = np.flatnonzero(
            (np.random.default_rng([seed, 4]).random(len(failed)) < probability)[unit]
        )
        table = replace(table.take(kept), count=table.count[kept] * share / probability[unit[kept]])
        return replace(self, rows=rows._replace(table=table, group=rows.group[kept]))

    def in_service(self) -> pd.DataFrame:
        """The rows of the units in service, and of those from which a report may yet come."""
        frame, table = self.rows.frame, self.rows.table
        counted = table.in_service | pending(
            table, self.rows.clock, self.reader.observation.longest_delay
        )
        return fleet_table(table, frame, self.layout, counted)
