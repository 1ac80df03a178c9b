"""One scan for the batches of any part that fail too often, ranked by what they will cost."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from skrel import _arguments as check
from skrel._inputs import Labels
from skrel._typing import Bools
from skrel.data._columns import find_column
from skrel.data._labels import as_labels
from skrel.diagnostics._alarms import alarms_by_mode
from skrel.diagnostics._batches import batch_keys
from skrel.estimators._estimator import Estimator
from skrel.estimators._pipeline import estimator_of
from skrel.fitted._record import Record, record_of
from skrel.forecast._past_claims import claim_costs
from skrel.lifetime._calendar import YEAR
from skrel.lifetime._hazard_model import spread_draws

#: Fewer claims of a part than these could raise no alarm among so many tests.
_FEWEST_CLAIMS = 5
_COLUMNS = [
    *("mode", "column", "value", "units", "observed", "expected", "ratio", "lower", "upper"),
    *("p_value", "excess_claims", "cost_at_stake"),
]


class _Subject(NamedTuple):
    """A fitted life, and the codes of its modes that are tested. None stands for all failures."""

    record: Record
    codes: Sequence[int | None]


def _subjects(record: Record) -> Iterator[_Subject]:
    modes = record.training.reader.modes
    if modes is None:
        yield _Subject(record, [None])
        return
    untested = set(np.flatnonzero(modes.counts >= _FEWEST_CLAIMS).tolist())
    for fit in record.fits.values():
        if codes := sorted(untested.intersection(fit.training.mode_codes)):
            yield _Subject(fit, codes)
        untested -= set(fit.training.mode_codes)
    if untested and not record.training.mode_codes:
        yield _Subject(record, sorted(untested))


def _growth(record: Record, in_batch: Bools) -> float:
    """A batch's claims over all its cover, for each that is due on record by now.

    Where cover does not end, it is followed for one more year.
    """
    training = record.training
    rows, table = training.rows, training.rows.table
    delay = training.reader.observation.delay
    last = table.take(table.last)
    fleet = replace(
        training.reader.fleet(rows),
        count=last.count,
        age=last.lower,
        entry=table.entry[table.first],
        age_limit=rows.schedule.age_limit[last.row],
        usage_limit=last.usage_limit,
        rate=np.zeros(len(last)),
    )
    fleet = fleet.take(in_batch[last.row] & (last.count > 0)).merged()[0]
    a_year = YEAR / rows.clock.unit_days if rows.clock.unit_days else fleet.age
    end = np.where(np.isfinite(fleet.age_limit), fleet.age_limit, fleet.age + a_year)
    waiting = 0.0 if delay is None else np.maximum(delay.mean() - fleet.lag, 0.0)
    seen = np.clip(fleet.age - waiting * (fleet.age < end), fleet.entry, None)
    ages = np.column_stack([fleet.entry, seen, np.maximum(end, seen)])
    life = record.life().by_age_alone
    with np.errstate(all="ignore"):
        hazards = life.hazards(fleet.paths(life), ages)(spread_draws(life)).mean(axis=2).cumsum(1)
    claims = -np.expm1(-hazards) if training.repair is None else hazards
    so_far, in_all = fleet.count @ claims
    return float(in_all / max(so_far, 1e-300))


def _mean_cost(record: Record, code: int | None, cost: Hashable) -> float:
    rows = record.training.rows
    if cost not in rows.frame.columns:
        return np.nan
    costs = claim_costs(rows, cost)
    known = ~np.isnan(costs)
    if code is not None and rows.mode is not None:
        known &= rows.mode[rows.table.row] == code
    return (
        float(np.average(costs[known], weights=rows.table.count[known])) if known.any() else np.nan
    )


def emerging_problems(
    model: Estimator | Pipeline,
    by: Labels = None,
    *,
    false_alarm: float = 0.05,
    looks: int = 12,
    cost: Hashable = "cost",
) -> pd.DataFrame:
    """The batches in which some mode fails too often, the costliest first.

    Every mode with five claims or more is tested in every value of each column, as in
    ``skrel.diagnostics.batch_alarms``.

    Parameters
    ----------
    model : estimator or pipeline
        A fitted skrel estimator.
    by : str or list of str, optional
        The columns to scan, each by itself. Dates go by the month. By default a column named for
        production, or else the month of entry into service.
    false_alarm : float
        At most this share of sound fleets raise any alarm at all, in so many ``looks``.
    looks : int
        The scans that ``false_alarm`` is to hold for: by default a year of monthly ones.
    cost : str
        The column of the claims' costs. Without any, problems are ranked by their excess claims.

    Returns
    -------
    pandas.DataFrame
        A row for each alarm, and none if there are none: the ``mode``, if there are modes; the
        ``column`` and its ``value``; the columns of ``batch_alarms``; the ``excess_claims`` over
        the batch's whole cover, if the ratio lasts; and their cost, ``cost_at_stake``. One problem
        may show in several columns, so the rows do not add up.

    Examples
    --------
    >>> emerging_problems(model, ["production_date", "plant"])  # doctest: +SKIP
    """
    record = record_of(estimator_of(model))
    false_alarm = check.proportion("false_alarm", false_alarm)
    looks = check.whole_number("looks", looks, 1)
    if cost != "cost":
        find_column(record.training.rows.frame, cost, "cost")
    scanned = [batch_keys(record, name) for name in as_labels(by) or [None]]
    columns = [keys for keys in scanned if keys is not None]
    if not columns:
        raise ValueError("The table has no dates and no production column. Name a column in by.")
    subjects = list(_subjects(record))
    n_scans = looks * len(columns) * max(sum(len(subject.codes) for subject in subjects), 1)
    modes = record.training.reader.modes
    problems = []
    for keys in columns:
        name = keys.columns[0]
        for life, codes in subjects:
            for code, batches in alarms_by_mode(life, keys, codes, false_alarm / n_scans):
                for _, row in batches[batches["alarm"]].iterrows():
                    value = row.iloc[0]
                    in_batch = keys[name].isna() if pd.isna(value) else keys[name] == value
                    excess = (row["observed"] - row["expected"]) * _growth(
                        life, in_batch.to_numpy()
                    )
                    mode = None if modes is None or code is None else modes.labels[code]
                    at_stake = excess * _mean_cost(record, code, cost)
                    problems.append([mode, name, value, *row[_COLUMNS[3:-2]], excess, at_stake])
    table = pd.DataFrame(problems, columns=_COLUMNS)
    table = table.sort_values(["cost_at_stake", "excess_claims"], ascending=False)
    return table.drop(columns=["mode"] * (modes is None)).reset_index(drop=True)
