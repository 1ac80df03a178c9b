"""The failures that a fitted model expects on record, in pieces of the units' time at risk."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from skrel._typing import Floats, Ints
from skrel.fitted._record import Fitted, Record
from skrel.fitted._recurrences import Recurrences, distinct_units, recurrences
from skrel.fitted._repairs import count_failures
from skrel.forecast._batches import slices
from skrel.forecast._reader import Rows
from skrel.lifetime._calendar import Calendar
from skrel.lifetime._effects import episodes_of
from skrel.lifetime._exposure import cut_at_ages, on_record
from skrel.lifetime._frailty import mean_frailty
from skrel.lifetime._hazard_model import HazardModel, piece_hazards
from skrel.lifetime._observation import ObservationProcess
from skrel.lifetime._paths import Pieces, SurvivalData, cut

#: A piece takes its mean probability of a report, so none is longer than one of so many steps.
_STEPS = 32


class Exposure(NamedTuple):
    """``pieces`` of an intensity's lives. ``recorded`` is P(a failure there is on record)."""

    pieces: Pieces
    unit: Ints
    band: Ints
    period: Ints
    recorded: Floats

    @property
    def time(self) -> Floats:
        """The age gained in each piece, as far as it is on record."""
        return self.recorded * (self.pieces.upper - self.pieces.lower)


class Intensity(NamedTuple):
    """A hazard, times ``scale``, over the ``lives`` in which some units were at risk.

    A life's ages count from its ``origin``: its unit's age when last renewed, or 0.
    """

    life: HazardModel
    lives: SurvivalData
    unit: Ints
    origin: Floats
    observation: ObservationProcess
    scale: float = 1.0

    def take(self, lives: Ints) -> Self:
        """Some of the lives."""
        return self._replace(
            lives=self.lives.take(lives), unit=self.unit[lives], origin=self.origin[lives]
        )

    def cut(self, edges: Floats, calendar: Calendar | None = None) -> Exposure:
        """Cut the lives where their units reach the ages ``edges``, and where periods end."""
        lives = self.lives
        start, end = lives.entry + self.origin, lives.lower + self.origin
        steps = edges if lives.clocks is None else finer(edges, end.max(initial=0.0))
        owner, _, *ages = cut_at_ages(start, end, steps)
        band = np.searchsorted(edges, ages[0], side="right")
        lower, upper = np.clip(ages - self.origin[owner], lives.entry[owner], lives.lower[owner])
        pieces = Pieces(owner, np.zeros_like(owner), lower, upper)
        period = np.zeros_like(owner)
        if calendar is not None:
            episodes = episodes_of(lives.paths)
            pieces, period = calendar.cut(episodes, cut(episodes, owner, lower, upper))
            band = band[pieces.owner]
            pieces = pieces._replace(owner=owner[pieces.owner])
        recorded = on_record(lives, pieces.owner, pieces.lower, pieces.upper, self.observation)
        return Exposure(pieces, self.unit[pieces.owner], band, period, recorded)

    def expected(self, exposure: Exposure, draws: Ints) -> Iterator[tuple[slice, Floats]]:
        """A few pieces at a time, the failures on record of one unit, shaped (piece, draw)."""
        for part in slices(len(exposure.unit), 2 * len(draws)):
            pieces = exposure.pieces.take(np.r_[part])
            lives, index = np.unique(pieces.owner, return_inverse=True)
            with np.errstate(all="ignore"):
                hazards = piece_hazards(self.life, self.lives.paths.take(lives), pieces, index)
                yield part, self.scale * exposure.recorded[part, None] * hazards(draws)


def follow_up_share(fit: Fitted) -> float:
    """The share of a life's failures that are follow-ups."""
    repair = fit.training.repair
    return 0.0 if repair is None or repair.follow_ups is None else repair.follow_ups.probability


def follow_up_dispersion(record: Record) -> float:
    """Variance over mean, (1 + p) / (1 - p), for counts in which a failure brings another by p."""
    share = max(follow_up_share(fit) for fit in record.fits.values())
    return (1 + share) / (1 - share)


class RepairedFleet:
    """The distinct units of a repairable fleet, with an intensity for each fitted mode.

    Readings of usage are left out. They come with claims, so the units without one are not typical.
    """

    def __init__(self, record: Record, rows: Rows, *, dated: bool = False) -> None:
        self.rows = rows
        self.count = rows.table.count[rows.table.last]
        self.group = rows.group[rows.table.last]
        #: The rows, with the failures of the modes that the record is of.
        self.table = record.training.table_of_modes(rows)
        self.intensities: list[Intensity] = []
        self._records: list[tuple[Fitted, Recurrences]] = []
        unread = replace(rows.table, rate=np.zeros(len(rows.table)))
        # Rare modes have no life, and add a share to the others'.
        scales = record.mode_weights().sum(axis=0).mean(axis=1)
        for fit, scale in zip(record.fits.values(), scales, strict=True):
            training = fit.training
            assert training.repair is not None
            life = fit.life()
            x = rows.x[:, record.training.reader.columns_of(fit.arguments)]
            mode_rows = rows._replace(table=unread, x=x)
            origins = training.repair.origins(training.table_of_modes(mode_rows), rows.group)
            records = recurrences(
                training, mode_rows, episodes=life.needs_episodes, dated=dated, origins=origins
            )
            intensity = Intensity(
                life,
                records.lives,
                records.unit,
                origins[records.row] * training.repair.renews,
                training.reader.observation,
                scale / (1 - follow_up_share(fit)),
            )
            self.intensities.append(intensity.take(np.flatnonzero(~records.lives.failed)))
            self._records.append((fit, records))

    @classmethod
    def as_fitted(cls, record: Record) -> Self:
        """The training units."""
        return cls(record, distinct_units(record.training)[0])

    def frailties(self, draws: Ints) -> list[Floats]:
        """For each mode, the units' posterior mean frailties under some draws: (unit, draw)."""
        means = []
        for (fit, records), intensity in zip(self._records, self.intensities, strict=True):
            if "frailty" not in fit.fit.posterior:
                means.append(np.ones((len(self.count), len(draws))))
                continue
            life = intensity.life
            variance = fit.fit.posterior["frailty"].ravel()[draws % life.n_draws]
            with np.errstate(all="ignore"):
                failures = count_failures(fit.training, records, life).failures
                recorded = records.made_into(*fit.training.on_record(records.lives))
                expected = recorded.expected(life, draws % life.n_draws)
            means.append(mean_frailty(failures[:, None], expected, variance))
        return means

    def in_group(self, group: int) -> list[Intensity]:
        """The intensities of one group's units."""
        return [
            each.take(np.flatnonzero(self.group[each.unit] == group)) for each in self.intensities
        ]

    def expected(self, group: int, edges: Floats, draws: Ints, frailties: list[Floats]) -> Floats:
        """A group's failures on record between ``edges``, given its frailties: (band, draw)."""
        expected = np.zeros((len(edges) + 1, len(draws)))
        for intensity, frailty in zip(self.in_group(group), frailties, strict=True):
            exposure = intensity.cut(edges)
            for part, values in intensity.expected(exposure, draws % intensity.life.n_draws):
                unit = exposure.unit[part]
                np.add.at(
                    expected, exposure.band[part], self.count[unit, None] * frailty[unit] * values
                )
        return expected[1:-1]


def finer(edges: Floats, oldest: float) -> Floats:
    """The edges, and even steps from 0 to the oldest age."""
    return np.union1d(edges, np.linspace(0, oldest, _STEPS + 1))
