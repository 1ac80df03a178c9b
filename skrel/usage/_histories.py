"""What units' records say of their rates of use, with like units taken together."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skrel._typing import Floats, Ints
from skrel.lifetime._blocks import merge_rows
from skrel.lifetime._exposure import by_band
from skrel.lifetime._observation import ObservationProcess
from skrel.lifetime._paths import SurvivalData
from skrel.usage._grid import N_BINS, Grid

#: So many histories are worked on at once, each with an array of (set, mode, bin).
_BATCH = 256


class Units(NamedTuple):
    """``limit`` is on usage, and ``rate`` is by the latest reading, or 0 without one."""

    segment: Ints
    limit: Floats
    rate: Floats
    entry: Floats
    exit: Floats
    number: Floats


class Claims(NamedTuple):
    """``shares`` (claim, mode) says whose each claim is."""

    unit: Ints
    age: Floats
    shares: Floats


class Records(NamedTuple):
    """Units, their claims, and the intervals in which they were ``watched``."""

    units: Units
    claims: Claims
    watched: SurvivalData
    watched_unit: Ints
    observation: ObservationProcess


class Histories(NamedTuple):
    """Units that agree in segment, limit and claims, and to a band in their ages.

    These are means over the ``number`` of units: ``exposure`` (history, band), the share of a band
    that was watched times the probability of a report; ``before_entry``, the share before that;
    ``claims`` (history, mode, band); and ``in_cover`` (history, bin), the share of a bin's rates at
    which the last claim was in cover. ``readings`` (history, bin) counts the units with each rate.
    """

    segment: Ints
    limit: Floats
    number: Floats
    exposure: Floats
    before_entry: Floats
    claims: Floats
    in_cover: Floats
    readings: Floats

    def take(self, rows: Ints) -> "Histories":
        """Some of the histories."""
        return Histories._make(column[rows] for column in self)

    def batches(self) -> Iterator["Histories"]:
        """All of them in order, a few at a time that share a limit."""
        rows = np.arange(len(self.limit))
        starts = (self.limit != np.roll(self.limit, 1)) | (rows % _BATCH == 0)
        return map(self.take, np.split(rows, np.flatnonzero(starts))[1:])


def _exposure(records: Records, grid: Grid) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Factors (unit, interval) and (interval, band) of the exposure, over distinct intervals."""
    watched = records.watched
    example, interval = merge_rows(watched.entry, watched.lower, *(watched.clocks or ()))
    parts = by_band(watched.take(example), grid.edges[1:-1], records.observation)
    share = parts.weight * (parts.upper - parts.lower) / np.diff(grid.edges)[parts.band]
    shape = len(records.units.segment), len(example)
    return (
        sparse.csr_array((np.ones(len(interval)), (records.watched_unit, interval)), shape),
        sparse.csr_array((share, (parts.unit, parts.band)), (len(example), grid.n_bands)),
    )


def tabulate(records: Records, grid: Grid, limit: Floats) -> tuple[Histories, Ints]:
    """The histories in order of ``limit``, which may be rounded, and each unit's history."""
    units, claims = records.units, records.claims
    n_units = len(units.segment)
    n_claims = [np.bincount(claims.unit, shares, n_units) for shares in claims.shares.T]
    last_claim = np.zeros(n_units)
    np.maximum.at(last_claim, claims.unit, claims.age)
    intervals, bands = _exposure(records, grid)
    time_watched = intervals @ (bands @ np.diff(grid.edges))
    ages = [grid.band_of(age) for age in (units.exit, time_watched, last_claim)]
    example, history = merge_rows(limit, units.segment, last_claim > 0, *n_claims, *ages)

    # Rows that stand for no unit still get a history of their own.
    weight = units.number + 1e-9
    weight /= np.bincount(history, weight)[history]
    mean = sparse.csr_array((weight, (history, np.arange(n_units))))

    by_age = np.zeros((len(example), grid.n_bands, len(n_claims)))
    place = history[claims.unit], grid.band_of(claims.age)
    np.add.at(by_age, place, weight[claims.unit, None] * claims.shares)

    claimed = np.flatnonzero(last_claim)
    in_cover = mean[:, claimed] @ grid.share_below(units.limit[claimed] / last_claim[claimed])
    in_cover[last_claim[example] == 0] = 1.0

    read = np.flatnonzero(units.rate)
    readings = np.zeros((len(example), N_BINS))
    np.add.at(readings, (history[read], grid.bin_of(units.rate[read])), units.number[read])

    entry = mean @ units.entry
    histories = Histories(
        segment=units.segment[example],
        limit=limit[example],
        number=np.bincount(history, units.number),
        exposure=(mean @ intervals @ bands).toarray(),
        before_entry=np.diff(np.minimum(grid.edges, entry[:, None])) / np.diff(grid.edges),
        claims=by_age.mT,
        in_cover=in_cover,
        readings=readings,
    )
    return histories, history
