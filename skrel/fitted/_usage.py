"""Learn the rates of use from a training table, and say what rate an unread unit may have."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skrel._blas import one_blas_thread
from skrel._refusals import Refusal, refuse_combination
from skrel._typing import Floats, Ints
from skrel.data._risk_set import lag
from skrel.data._table import Table
from skrel.data._usage import refuse_ages_cut_by_usage
from skrel.fitted._training import Training
from skrel.forecast._reader import Rows
from skrel.lifetime._paths import Clocks, Paths, SurvivalData
from skrel.usage._fit import fit_usage
from skrel.usage._histories import Claims, Records, Units
from skrel.usage._record import RatePosterior
from skrel.usage._strata import learn_strata

#: Fewer readings than this say nothing of how rates spread.
_FEWEST_READINGS = 3


def _clocks(rows: Rows, reporter: Ints) -> Clocks:
    """How long each row's reports have had. Without dates, its unit's later rows tell."""
    table, unit = rows.table, rows.unit_of_row
    use_rate = rows.schedule.use_rate[table.row]
    waited = lag(table, rows.clock)
    later = np.zeros(len(table))
    np.divide(table.exit[table.last][unit] - table.exit, use_rate, out=later, where=use_rate > 0)
    lags = np.where(np.isfinite(table.day), waited, waited[table.last][unit] + later)
    return Clocks(lags, use_rate, reporter)


def _shares(training: Training, rows: Rows, mode_codes: Sequence[tuple[int, ...]]) -> Floats:
    """The share of each claim that belongs to each set of modes."""
    table = rows.table
    failed = rows.table.failed
    modes = training.reader.modes
    if modes is None or rows.mode is None:
        return np.ones((failed.sum(), 1))
    claims = rows.mode[table.row[failed]], rows.group[failed], table.upper[failed]
    return np.column_stack([modes.share_in(codes, *claims) for codes in mode_codes])


def _rates(training: Training, rows: Rows) -> Floats:
    """Each unit's rate, or 0. Only a repaired unit's earlier rows have readings that count."""
    table = rows.table
    return (table.unit_rate if training.layout.repeats else table.rate)[table.last]


def _claim_ages(table: Table) -> Floats:
    """A claim in an interval is in its middle, or where cover ends if that is sooner."""
    with np.errstate(divide="ignore"):
        covered = table.usage_limit / table.rate
    middle = np.minimum(table.exit - table.widths / 2, covered)
    return np.where(table.widths > 0, middle, table.upper)[table.failed]


def _steady_covariates(training: Training, columns: Sequence[Ints]) -> Floats:
    """Each unit's covariates, with 0 for any that changes in life or that some curve lacks."""
    steady = [
        not covariate.varies for covariate in training.reader.covariates for _ in covariate.names
    ]
    usable = np.array(steady, dtype=bool)
    for used in columns:
        usable &= np.isin(np.arange(len(usable)), used)
    rows = training.rows
    return np.asarray(rows.x[rows.table.row[rows.table.last]] * usable)


def _records(
    training: Training, rows: Rows, segment: Ints, mode_codes: Sequence[tuple[int, ...]]
) -> Records:
    table = rows.table
    last = rows.table.last
    unit = rows.unit_of_row
    observation = training.reader.observation
    reporter = observation.reporting.reporter_of(rows.group)
    units = Units(
        segment=segment,
        limit=table.usage_limit[last],
        rate=_rates(training, rows),
        entry=table.entry[table.first],
        exit=table.exit[last],
        number=table.count[last],
    )
    claims = Claims(unit[table.failed], _claim_ages(table), _shares(training, rows, mode_codes))
    watched = SurvivalData(
        paths=Paths(rows.group),
        entry=table.entry,
        lower=table.exit,
        upper=np.full(len(table), np.inf),
        count=np.ones(len(table)),
        clocks=None if observation.delay is None else _clocks(rows, reporter),
    )
    return Records(units, claims, watched, unit, observation)


def learn_usage(
    training: Training,
    seed: int,
    mode_codes: Sequence[tuple[int, ...]] = (),
    columns: Sequence[Ints] = (),
) -> Training:
    """Learn the rates of use, if there are limits, and their link to each curve.

    With several curves, each has its ``mode_codes`` and its ``columns`` of the covariates.
    """
    layout = training.layout
    frame, table = training.rows.frame, training.rows.table
    if not layout.usage or training.usage is not None:
        return training
    if training.reader.observation.retirement is not None:
        refuse_combination(Refusal.USAGE_WITH_HIDDEN_RETIREMENT)
    gone = table.row[table.last & ~table.failed & ~table.in_service]
    refuse_ages_cut_by_usage(frame, layout, np.isin(np.arange(len(frame)), gone))
    rate = _rates(training, training.rows)
    number = table.count[table.last]
    if (readings := number[rate > 0].sum()) < _FEWEST_READINGS:
        raise ValueError(
            f"The table has a 'usage_limit', but {readings:.0f} readings in 'usage' by the "
            "freeze date, so nobody can tell who has left cover. Give the usage at each claim, "
            "or drop 'usage_limit' to forecast as if there were no such limit."
        )
    group = training.rows.group[table.last]
    x = _steady_covariates(training, columns)
    strata = learn_strata(x, group, rate, number)
    records = _records(
        training, training.rows, group * len(strata.centres) + strata.of(x), mode_codes
    )
    rng = np.random.default_rng([seed, 6])
    with np.errstate(all="ignore"), one_blas_thread():
        usage = fit_usage(
            records, len(training.groups), strata, tuple(mode_codes), rng, repeats=layout.repeats
        )
    return replace(training, usage=usage)


def rate_posterior_of(training: Training, rows: Rows, sets: Ints) -> RatePosterior:
    """The rate of use of each unit of a table, given its claims but no reading."""
    usage = training.usage
    assert usage is not None
    last = rows.table.last
    segment = usage.segment_of(rows.group[last], rows.x[rows.table.row[last]])
    with np.errstate(all="ignore"), one_blas_thread():
        return usage.rate_posterior(_records(training, rows, segment, usage.mode_codes), sets)
