"""Batches that fail more than their age explains, after Wu and Meeker (2002).

The fitted curves give each batch's expected failures. A Poisson regression on the batches that are
in good standing corrects those by age, group and, with drift, calendar period. Each batch is then
tested against the others, so that it cannot hide in its own fit.
"""

from collections.abc import Hashable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import betainc, betaincinv

from skrel import _arguments as check
from skrel._blas import one_blas_thread
from skrel._inputs import Labels
from skrel._typing import Bools, Floats, Ints
from skrel._warn import warn
from skrel.data._columns import find_column
from skrel.data._dates import dates_of, to_days
from skrel.data._labels import as_labels, read_cells, respellings
from skrel.diagnostics._common import some_draws
from skrel.drift._record import Drift
from skrel.estimators._estimator import Estimator
from skrel.fitted._record import Record, record_of
from skrel.forecast._batches import slices
from skrel.forecast._reader import merge_lives
from skrel.lifetime._blocks import merge_rows
from skrel.lifetime._effects import episodes_of
from skrel.lifetime._exposure import by_band, on_record
from skrel.lifetime._life import piece_hazards
from skrel.lifetime._paths import Lives, Pieces, cut, cut_at_days

_BANDS, _PERIODS, _MOST_GROUPS = 12, 24, 200
#: Prior deviations of the corrections: a level or a slope in log age, a band's, and a period's.
_FREE, _BAND_SD, _PERIOD_SD = 3.0, 0.1, 0.5


class _Cells(NamedTuple):
    batch: Ints
    design: sparse.csr_array
    sd: Floats
    observed: Floats
    expected: Floats


def months_of(days: Floats) -> pd.Series:
    known = np.isfinite(days)
    return pd.Series(dates_of(np.where(known, days, 0))).dt.to_period("M").where(known)


def batch_labels(column: pd.Series) -> pd.Series:
    """The column, or its months if it holds dates."""
    written = column.dtype.kind == "O" and "date" in str(column.name).lower()
    if column.dtype.kind == "M" or written:
        with suppress(ValueError, TypeError):
            return months_of(to_days(column))
    return column.reset_index(drop=True)


def batch_lives(
    record: Record, keys: pd.DataFrame, by: list[Hashable]
) -> tuple[Lives, Ints, pd.DataFrame, Floats]:
    """The distinct lives as they are compared, each one's batch, the labels, and the units."""
    training, table = record.training, record.training.rows.table
    if training.repair is not None:
        raise ValueError(
            "Batches are compared by first failures, since one unit's repeats would pass for a bad "
            "batch. Fit the estimator without Repairable to each unit's first episode."
        )
    batch, labels = read_cells(keys, by, table.row[table.last])
    units = np.bincount(batch, table.count[table.last], len(labels))
    group = training.rows.group[table.last]
    if len(merge_rows(group, batch)[0]) == len(np.unique(group)):
        # Each group lies in one batch, so its own curve would explain any excess away.
        group = np.full(
            len(group), np.bincount(group, (table.count * table.failed)[table.last]).argmax()
        )
    # Batch and group share one number while units are split by mode and merged.
    x, n_groups = training.rows.x.copy(), len(record.groups)
    x[:, training.reader.columns_of({"covariates": by})] = 0.0
    rows = training.rows._replace(x=x)
    dated = record.drifts or training.reader.seasonal
    lives = training.unit_lives(rows, dated=dated, episodes=record.life().needs_episodes)
    code = (batch * n_groups + group)[training.unit_of_life()]
    lives = merge_lives(lives._replace(paths=lives.paths._replace(group=code)), dated=dated)[0]
    batch, group = np.divmod(lives.paths.group, n_groups)
    return lives._replace(paths=lives.paths._replace(group=group)), batch, labels, units


def _cells(record: Record, lives: Lives, batch: Ints) -> _Cells:
    censoring, life = record.training.reader.censoring, record.life().by_age_alone
    failed = np.flatnonzero(np.isfinite(lives.upper) & (lives.count > 0))
    ages = (lives.lower + lives.upper)[failed] / 2
    shares = np.arange(1, 2 * _BANDS) / (2 * _BANDS)
    marks = np.quantile(ages, shares, weights=lives.count[failed], method="inverted_cdf")
    ends = lives.lower.copy()
    ends[failed] = ages
    parts = by_band(lives._replace(lower=ends), marks[1::2], censoring)
    unit, band, pieces = parts.unit, parts.band, Pieces(parts.unit, parts.band, *parts[2:4])
    period, failing = 0 * unit, 0 * failed
    if record.drifts:
        episodes = episodes_of(lives.paths)
        days = episodes.day_at(episodes.locate(failed, ages, ending=True), ages)
        edges = np.linspace(days.min(), days.max(), _PERIODS + 1)[1:-1]
        pieces, period = cut_at_days(episodes, cut(episodes, unit, *parts[2:4]), edges)
        unit, band, failing = unit[pieces.owner], band[pieces.owner], np.searchsorted(edges, days)
    expected, draws = (
        lives.count[unit] * on_record(lives, unit, *pieces[2:], censoring),
        some_draws(life, 9),
    )
    for part in slices(len(unit), 16):
        own, index = np.unique(unit[part], return_inverse=True)
        hazards = piece_hazards(life, lives.paths.take(own), pieces.take(np.r_[part]), index)
        expected[part] *= np.median(hazards(draws), axis=1)

    unit = np.append(unit, failed)
    band, period = np.append(band, np.searchsorted(marks[1::2], ages)), np.append(period, failing)
    group = lives.paths.group[unit] * (len(record.groups) <= _MOST_GROUPS)
    example, cell = merge_rows(batch[unit], group, band, period)
    band, period, group = band[example], period[example], group[example]
    age, ones, n_groups = (
        np.log(marks[::2] / marks[_BANDS - 1])[band],
        np.ones(len(band)),
        group.max() + 1,
    )
    starts = np.cumsum([0, n_groups, n_groups, _BANDS, _PERIODS])
    columns = np.column_stack([group, group, band, period]) + starts[:-1]
    values = np.column_stack([ones, age, ones, record.drifts * ones])
    design = sparse.csr_array(
        (values.ravel(), columns.ravel(), 4 * np.arange(len(band) + 1)), (len(band), starts[-1])
    )
    return _Cells(
        batch[unit[example]],
        design,
        np.repeat([_FREE, _FREE, _BAND_SD, _PERIOD_SD], np.diff(starts)),
        np.bincount(cell[len(expected) :], lives.count[failed], len(band)),
        np.bincount(cell[: len(expected)], expected, len(band)),
    )


def _against_the_rest(cells: _Cells, sound: Bools, clump: float) -> tuple[Floats, Floats]:
    """For each batch, its expected failures over the other sound ones', and their number."""
    used, design = sound[cells.batch], cells.design
    coefs, prior = np.zeros(design.shape[1]), cells.sd**-2 * clump
    for _ in range(100):
        mean = cells.expected * np.exp(design @ coefs)
        information = (design.T @ (design * (used * mean)[:, None])).toarray() + np.diag(prior)
        step = np.linalg.solve(
            information, design.T @ (used * (cells.observed - mean)) - prior * coefs
        )
        coefs += step / max(1, np.abs(step).max())
        if np.abs(step).max() < 1e-6:
            break
    gather = sparse.csr_array((mean, (cells.batch, np.arange(len(mean)))), (len(sound), len(mean)))
    fitted, pull = gather.sum(axis=1) + 1e-300, (gather @ design).toarray()
    # The share of a batch's fitted count that its own failures would decide.
    leverage = np.maximum(
        (pull * np.linalg.solve(information, pull.T).T).sum(axis=1) / fitted, 1e-12
    )
    observed = np.bincount(cells.batch, cells.observed, len(sound))
    others = np.maximum(fitted / leverage - sound * observed, 0.0)
    odds = np.where(sound, leverage / np.maximum(1 - leverage, 1e-12), leverage)
    return odds, others


def batch_alarms(model: Estimator, by: Labels, *, false_alarm: float = 0.05) -> pd.DataFrame:
    """Which production months, lots or plants fail more than their age explains.

    Each is compared with the others at the same ages, in the same groups and, with drift, in the
    same calendar periods. Late reports and usage limits are allowed for as in the fit. If ``by`` is
    the group or a covariate, its fitted effect is left out. For one failure mode, pass
    ``model.estimators_[mode]``.

    Parameters
    ----------
    model : estimator
        A fitted skrel estimator.
    by : str or list of str
        The columns of the training table that name a batch. Dates are taken by the month.
    false_alarm : float
        The chance that a fleet of sound batches raises any alarm, in one look.

    Returns
    -------
    pandas.DataFrame
        The ``by`` columns; the ``units``; the failures ``observed``, and ``expected`` from the
        other batches that raise no alarm; their ``ratio``, with its 95% interval ``lower`` to
        ``upper``; the one-sided ``p_value`` of that batch alone; and ``alarm``, by Holm's method.
    """
    record, chance = record_of(model), check.proportion("false_alarm", false_alarm)
    if not (names := as_labels(by)):
        raise ValueError("by must name the column of the batches, such as a production month.")
    columns = {name: find_column(record.training.rows.frame, name, "by") for name in names}
    keys = pd.DataFrame({name: batch_labels(column) for name, column in columns.items()})
    return alarms_of(record, keys, names, chance)


def alarms_of(
    record: Record, keys: pd.DataFrame, names: list[Hashable], chance: float = 0.05
) -> pd.DataFrame:
    """The same by columns of ``keys``, which has a row for each row of the training table."""
    lives, batch, labels, units = batch_lives(record, keys, names)
    if len(labels) < 2 or not lives.count[np.isfinite(lives.upper)].any():
        raise ValueError(f"Alarms need failures, and at least two values of {names} to compare.")
    if (modes := record.training.reader.modes) is not None and modes.labels.name in names:
        raise ValueError("A mode is not a batch. For a common one's, pass model.estimators_[mode].")
    for name, values in labels.items():
        for message in respellings(name, values.dropna().unique()):
            warn(message)
    # Failures that come in clumps count as fewer events.
    drifts = [own.fit.drift for own in record.fits.values() if isinstance(own.fit.drift, Drift)]
    clump = 1 + max(
        (np.median(d.overdispersion) * (1 - d.null.mean()) for d in drifts), default=0.0
    )
    with np.errstate(all="ignore"), one_blas_thread():
        cells, sound = _cells(record, lives, batch), np.ones(len(labels), dtype=bool)
        observed = np.bincount(cells.batch, cells.observed, len(labels))
        watched = np.bincount(cells.batch, cells.expected, len(labels)) > 0
        while True:
            odds, others = _against_the_rest(cells, sound, clump)
            # Given both counts, a batch's is binomial. Ties count half, as counts are few.
            own, rest, share = observed / clump, others / clump, odds / (1 + odds)
            at_least = np.where(own > 0, betainc(own, rest + 1, share), 1.0)
            p_value = np.where(
                watched, (at_least + betainc(own + 1, rest + 1e-9, share)) / 2, np.nan
            )
            new = sound & (p_value < 1 - (1 - chance) ** (1 / max((sound & watched).sum(), 1)))
            if not new.any() or (sound & watched & ~new).sum() < 1:
                break
            sound &= ~new
        bounds = [betaincinv(own + 0.5, rest + 0.5, q) for q in (0.025, 0.975)]
        lower, upper = (np.where(watched, b / (1 - b) / odds, np.nan) for b in bounds)
        columns = {
            "units": units.astype(np.int64),
            "observed": observed if (observed % 1).any() else observed.astype(np.int64),
            "expected": odds * others * watched,
            "ratio": np.where(watched, observed / (odds * others), np.nan),
            "lower": np.where(observed > 0, lower, 0 * lower),
            "upper": upper,
            "p_value": p_value,
            "alarm": ~sound,
        }
    if clash := [name for name in names if name in columns]:
        raise ValueError(f"by={clash} is also a column of the result. Copy it to another name.")
    return labels.assign(**columns)
