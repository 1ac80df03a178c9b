"""Which batch each unit belongs to, and the claims of each batch by age."""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from skrel._typing import Floats, Ints
from skrel.data._batches import (
    batch_labels,
    column_of_units,
    months_of,
    production_column,
    service_days,
)
from skrel.data._labels import read_cells
from skrel.data._modes import BLANK
from skrel.diagnostics._intensity import Intensity, RepairedFleet
from skrel.fitted._record import Record
from skrel.fitted._recurrences import distinct_units
from skrel.forecast._batches import slices
from skrel.forecast._reader import Rows, merge_lives
from skrel.lifetime._blocks import merge_rows
from skrel.lifetime._paths import Marks

ENTRY_MONTH = "month of entry into service"
_BANDS = 24
#: A batch has a figure at an age once this share of its units has been seen through it.
_OLD_ENOUGH = 0.2


class Failures(NamedTuple):
    """Each one's unit, its age and date, which are midway through any interval, and its mode."""

    unit: Ints
    age: Floats
    day: Floats
    mode: Ints


class Batches(NamedTuple):
    """Distinct units as they are compared: the ``batch``, ``group`` and ``count`` of each."""

    labels: pd.DataFrame
    batch: Ints
    group: Ints
    count: Floats  # type: ignore[assignment]
    intensities: list[Intensity]
    failures: Failures

    @property
    def sizes(self) -> Floats:
        """The units in each batch."""
        return np.bincount(self.batch, self.count, len(self.labels)).round()


def _failing_once(record: Record, rows: Rows, code: Ints, labels: pd.DataFrame) -> Batches:
    training = record.training
    life = record.life()
    dated = record.drifts or training.reader.seasonal
    lives = training.unit_lives(rows, dated=dated, episodes=life.needs_episodes)
    paths = lives.paths._replace(group=code[training.unit_of_life()])
    lives = merge_lives(lives._replace(paths=paths), dated=dated)[0]
    batch, group = np.divmod(lives.paths.group, len(record.groups))
    ends = np.where(lives.failed, (lives.lower + lives.upper) / 2, lives.lower)
    lives = lives._replace(paths=lives.paths._replace(group=group), lower=ends)
    failed = np.flatnonzero(lives.failed & (lives.count > 0))
    days = np.full(len(failed), np.nan)
    if (episodes := lives.paths.episodes) is not None:
        days = episodes.day_at(episodes.locate(failed, ends[failed], ending=True), ends[failed])
    unit = np.arange(len(batch))
    intensity = Intensity(life, lives, unit, np.zeros(len(unit)), training.reader.observation)
    mode = (lives.paths.marks or Marks.of(len(batch))).mode
    failures = Failures(failed, ends[failed], days, mode[failed])
    return Batches(labels, batch, group, lives.count, [intensity], failures)


def _failing_again(record: Record, rows: Rows, code: Ints, labels: pd.DataFrame) -> Batches:
    coded = rows._replace(group=code[rows.unit_of_row])
    rows = distinct_units(replace(record.training, rows=coded))[0]
    batch, group = np.divmod(rows.group, len(record.groups))
    fleet = RepairedFleet(record, rows._replace(group=group), dated=record.drifts)
    failed = fleet.table.take(fleet.table.failed & (fleet.table.count > 0))
    ages = (failed.lower + failed.upper) / 2
    mode = np.full(len(failed), BLANK) if rows.mode is None else rows.mode[failed.row]
    failures = Failures(failed.unit, ages, failed.day_at(ages), mode)
    batch = batch[rows.table.last]
    return Batches(labels, batch, fleet.group, fleet.count, fleet.intensities, failures)


def read_batches(record: Record, keys: pd.DataFrame) -> Batches:
    """The training units by the columns of ``keys``, whose own fitted effects are left out."""
    training = record.training
    table = record.training.rows.table
    batch, labels = read_cells(keys, list(keys), table.row[table.last])
    group = training.rows.group[table.last]
    if len(merge_rows(group, batch)[0]) == len(np.unique(group)):
        # Each group lies in one batch, so its own curve would explain any excess away.
        most_failures = np.bincount(training.rows.group, table.count * table.failed).argmax()
        group = np.full(len(group), most_failures)
    x = training.rows.x.copy()
    x[:, training.reader.columns_of({"covariates": list(keys)})] = 0.0
    # Batch and group share one number while like units are merged.
    code = batch * len(record.groups) + group
    read = _failing_once if training.repair is None else _failing_again
    return read(record, training.rows._replace(x=x), code, labels)


def batch_keys(record: Record, by: Hashable = None) -> pd.DataFrame | None:
    """One column with the batch of each training row, or None if nothing tells of batches.

    Without ``by`` it is a column named for production, or else the month of entry into service.
    """
    frame, table = record.training.rows[:2]
    by = production_column(frame, table) if by is None else by
    if by is not None:
        return pd.DataFrame(
            {by: batch_labels(column_of_units(frame, table, record.training.layout, by))}
        )
    if not table.dated:
        return None
    return pd.DataFrame({ENTRY_MONTH: months_of(service_days(table, len(frame)))})


def claims_per_thousand(record: Record, keys: pd.DataFrame, ages: Floats) -> pd.DataFrame:
    """1000 (1 - exp(-H)), or with repairs 1000 H, for each batch (row) and age (column).

    H sums, over bands of age, the failures over the mean number at risk. A unit is at risk only at
    the ages it has reached, and only as far as a failure there would have been reported. A batch
    that is too young has NaN.
    """
    batches = read_batches(record, keys)
    edges = np.union1d(ages, np.linspace(0, ages.max(), _BANDS + 1)[1:-1])
    edges = edges[np.isin(edges, ages) | ~np.isclose(edges[:, None], ages).any(axis=1)]
    time, failures = np.zeros((2, len(batches.labels), len(edges) + 1))
    intensity = batches.intensities[0]
    for part in slices(len(intensity.unit), 8 * len(edges)):
        exposure = intensity.take(np.r_[part]).cut(edges)
        cell = batches.batch[exposure.unit], exposure.band
        np.add.at(time, cell, batches.count[exposure.unit] * exposure.time)
    failed = batches.failures.unit
    cell = batches.batch[failed], np.searchsorted(edges, batches.failures.age)
    np.add.at(failures, cell, batches.count[failed])
    at_risk = time[:, :-1] / np.diff(edges, prepend=0)
    failures = failures[:, :-1]
    repaired = record.training.repair is not None
    seen_through = at_risk if repaired else at_risk + failures.cumsum(axis=1)
    enough = seen_through >= _OLD_ENOUGH * np.maximum(batches.sizes, 1)[:, None]
    hazard = np.where(enough, failures / np.maximum(at_risk, 1e-300), np.nan).cumsum(axis=1)
    hazard = hazard[:, np.searchsorted(edges, ages)]
    claims = hazard if repaired else -np.expm1(-hazard)
    return pd.DataFrame(1000 * claims, pd.Index(batches.labels.iloc[:, 0]), ages)
