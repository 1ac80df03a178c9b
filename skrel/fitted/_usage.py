"""Learn the rates of use from a training table, and say what rate an unread unit may have."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skrel._blas import one_blas_thread
from skrel._refusals import Refusal, refuse_combination
from skrel._typing import Floats, Ints
from skrel.data._standing import lag
from skrel.data._usage import refuse_ages_cut_by_usage
from skrel.fitted._training import Training
from skrel.forecast._reader import Rows
from skrel.lifetime._paths import Clocks, Lives, Paths
from skrel.usage._fit import fit_usage
from skrel.usage._histories import Claims, Records, Units
from skrel.usage._record import RatePosterior

#: Fewer readings than this say nothing of how rates spread.
_FEWEST_READINGS = 3


def _clocks(rows: Rows) -> Clocks:
    """How long each row's reports have had. Without dates, its unit's later rows tell."""
    table, unit = rows.table, rows.unit_of_row
    use_rate = rows.schedule.use_rate[table.row]
    waited = lag(table, rows.clock)
    later = np.zeros(len(table))
    np.divide(table.exit[table.last][unit] - table.exit, use_rate, out=later, where=use_rate > 0)
    return Clocks(
        np.where(np.isfinite(table.day), waited, waited[table.last][unit] + later), use_rate
    )


def _shares(training: Training, rows: Rows, mode_codes: Sequence[tuple[int, ...]]) -> Floats:
    """The share of each claim that belongs to each set of modes."""
    table = rows.table
    failed = rows.table.failed
    modes = training.reader.modes
    if modes is None or rows.mode is None:
        return np.ones((failed.sum(), 1))
    shares = modes.of(rows.mode[table.row[failed]], rows.group[failed], table.upper[failed])
    return np.round([shares[:, list(codes)].sum(axis=1) for codes in mode_codes], 12).T


def _records(training: Training, rows: Rows, mode_codes: Sequence[tuple[int, ...]]) -> Records:
    table = rows.table
    last = rows.table.last
    unit = rows.unit_of_row
    censoring = training.reader.censoring
    units = Units(
        group=rows.group[last],
        limit=table.usage_limit[last],
        rate=(table.unit_rate if training.layout.repeats else table.rate)[last],
        entry=table.entry[table.first],
        exit=table.exit[last],
        number=table.count[last],
    )
    claims = Claims(
        unit[table.failed], table.upper[table.failed], _shares(training, rows, mode_codes)
    )
    watched = Lives(
        paths=Paths(rows.group),
        entry=table.entry,
        lower=table.exit,
        upper=np.full(len(table), np.inf),
        count=np.ones(len(table)),
        clocks=None if censoring.delay is None else _clocks(rows),
    )
    return Records(units, claims, watched, unit, censoring)


def learn_usage(training: Training, seed: int, owned: Sequence[tuple[int, ...]] = ()) -> Training:
    """Learn the rates of use, if there are limits, and their link to each set of modes."""
    layout = training.layout
    frame = training.rows.frame
    table = training.rows.table
    if not layout.usage or training.usage is not None:
        return training
    if training.reader.censoring.retirement is not None:
        refuse_combination(Refusal.USAGE_WITH_HIDDEN_RETIREMENT)
    gone = table.row[table.last & ~table.failed & ~table.in_service]
    refuse_ages_cut_by_usage(frame, layout, np.isin(np.arange(len(frame)), gone))
    records = _records(training, training.rows, owned)
    if (readings := records.units.number[records.units.rate > 0].sum()) < _FEWEST_READINGS:
        raise ValueError(
            f"The table has a 'usage_limit', but {readings:.0f} readings in 'usage' by the "
            "freeze date, so nobody can tell who has left cover. Give the usage at each claim, "
            "or drop 'usage_limit' to forecast as if there were no such limit."
        )
    rng = np.random.default_rng([seed, 6])
    with np.errstate(all="ignore"), one_blas_thread():
        usage = fit_usage(records, len(training.groups), tuple(owned), rng, repeats=layout.repeats)
    return replace(training, usage=usage)


def rate_posterior_of(training: Training, rows: Rows, sets: Ints) -> RatePosterior:
    """The rate of use of each unit of a table, given its claims but no reading."""
    usage = training.usage
    assert usage is not None
    with np.errstate(all="ignore"), one_blas_thread():
        return usage.rate_posterior(_records(training, rows, usage.mode_codes), sets)
