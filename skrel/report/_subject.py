"""What a report is about, and what its sections share."""

import io
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from skrel.estimators._estimator import Estimator
from skrel.fitted._record import Record, record_of
from skrel.forecast._periods import Periods, written
from skrel.report._document import Block, Chart, Column, Estimate, Text

#: The rows of a long table that the page shows.
MOST_ROWS = 20
#: The browser sets the text, so that any script shows; and equal charts are equal files.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "skrel"}


@dataclass(frozen=True)
class Subject:
    """A fitted model and the periods to forecast. ``pictures`` says whether charts are wanted.

    ``inflation`` is any stated yearly rise in costs.
    """

    model: Estimator
    periods: Periods
    level: float
    pictures: bool
    inflation: float | None = None

    @property
    def record(self) -> Record:
        """The record of the fit."""
        return record_of(self.model)

    @property
    def cover_ends(self) -> bool:
        """Whether every unit in service leaves cover, so that a reserve needs no horizon."""
        rows = self.record.training.rows
        working = rows.table.row[rows.table.in_service & (rows.table.count > 0)]
        ends = np.minimum(rows.schedule.age_limit, rows.schedule.leaves)
        return bool(np.isfinite(ends[working]).all())

    @cached_property
    def backlog(self) -> pd.DataFrame | None:
        """The failures not yet reported, if the model has a delay."""
        if self.model.reporting_delay_ is None:
            return None
        return self.model.predict_interval(0, level=self.level, count="backlog")

    @cached_property
    def total(self) -> pd.DataFrame:
        """The fleet's failures to the horizon."""
        return self.model.predict_interval(self.periods.end, level=self.level)

    def split(self, by: Hashable) -> pd.DataFrame:
        """The same for each value of a column, most first."""
        parts = self.model.predict_interval(self.periods.end, level=self.level, by=[by])
        return largest_first(adding_up(parts, self.total))

    @cached_property
    def per_period(self) -> pd.DataFrame:
        """The fleet's failures in each period."""
        parts = self.model.predict_interval(
            self.periods.horizons, level=self.level, cumulative=False
        )
        # Periods that are named one by one may leave gaps.
        return adding_up(parts, self.total) if self.periods.contiguous else parts

    @property
    def until(self) -> str:
        """The horizon in words."""
        if dates := self.periods.dates():
            return f"by {written(dates[1][-1])}"
        return f"in the next {self.span(self.periods.end)}"

    def span(self, time: float) -> str:
        """A length of time in words."""
        return f"{time:,.6g} {self.record.time_unit or 'time unit'}{'s' * (time != 1)}"

    def period_columns(self, repeats: int = 1) -> list[Column]:
        """Each period's name and ends."""
        periods = self.periods
        dates, unit = periods.dates(), self.record.time_unit
        title = "Period" if dates else f"{unit or 'time'}{'s' * bool(unit)} from now".capitalize()
        first, last = dates or (periods.starts.tolist(), periods.stops.tolist())
        return [
            Column(title, periods.names() * repeats),
            Column("From", first * repeats, "fine", detail=True),
            Column("To", last * repeats, "fine", detail=True),
        ]

    def chart(self, caption: str, draw: Callable[[Axes], object]) -> list[Block]:
        """A picture, or why there is none. Neither pyplot nor the user's style has a part in it."""
        if not self.pictures:
            return []
        with matplotlib.style.context(["default", _SVG]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not supp")
            figure, file = Figure(figsize=(5.4, 3.5), layout="constrained"), io.BytesIO()
            try:
                draw(figure.add_subplot())
            except ValueError as error:
                return [Text(f"There is no chart. {error}")]
            figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
        return [Chart(caption, file.getvalue())]


def estimate(title: str, table: pd.DataFrame, *, money: bool = False) -> Estimate:
    """The only row of a forecast."""
    mean, lower, upper = cast(list[float], table[["mean", "lower", "upper"]].iloc[0].tolist())
    return Estimate(title, mean, lower, upper, money)


def range_columns(table: pd.DataFrame, *, money: bool = False) -> list[Column]:
    """The mean and the bounds of a forecast."""
    measure = "cost" if money else "number"
    return [
        Column(f"Expected {measure}", table["mean"].tolist(), "cost" if money else "expected"),
        Column(f"Low {measure}", table["lower"].tolist(), "cost" if money else "count"),
        Column(f"High {measure}", table["upper"].tolist(), "cost" if money else "count"),
    ]


def adding_up(parts: pd.DataFrame, total: pd.DataFrame, *columns: str) -> pd.DataFrame:
    """The parts of a forecast, with means in some ``columns`` that add up to the total's.

    Means that are simulated, or worked out on a condensed fleet, are off by a little. That
    difference is shared out in proportion.
    """
    sums = {name: parts[name].sum() for name in columns or ("mean",)}
    return parts.assign(**{k: parts[k] * total[k].sum() / v for k, v in sums.items() if v > 0})


def largest_first(table: pd.DataFrame) -> pd.DataFrame:
    """A forecast in the order of its means."""
    return table.sort_values("mean", ascending=False, kind="stable")
