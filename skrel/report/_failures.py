"""The sections that count failures: in all, and by period, group and mode."""

from functools import partial

import numpy as np
import pandas as pd

from skrel.forecast._periods import periods_before
from skrel.plotting._modes import Past, draw_periods, mode_column
from skrel.report._document import Block, Column, Estimate, Section, Table, Text, counted
from skrel.report._subject import MOST_ROWS, Subject, adding_up, estimate, range_columns

_MOST_PERIODS = 60


def totals(subject: Subject) -> list[Estimate]:
    """The failures to the horizon, and those that have happened and are not yet reported."""
    figures = [estimate(f"Failures {subject.until}", subject.total)]
    if subject.backlog is not None:
        figures.append(estimate("Past failures not yet reported", subject.backlog))
    return figures


def _at_risk(table: pd.DataFrame, *, detail: bool = False) -> Column:
    return Column("Units at risk", table["at_risk"].tolist(), "count", detail)


def _past(subject: Subject) -> Past | None:
    """The failures in the periods before now. Those not yet reported go by the wait for them."""
    training = subject.record.training
    table, clock = training.rows_of_modes().table, subject.record.clock
    if clock.now is None or clock.unit_days is None or not table.dated:
        return None
    periods = periods_before(subject.periods, np.nanmin(table.day))
    if periods is None:
        return None
    failed = table.take(table.failed)
    times = (failed.day_at((failed.lower + failed.upper) / 2) - clock.now) / clock.unit_days
    edges = np.append(periods.starts[0], periods.stops)
    period = np.searchsorted(edges, times - 1e-9)
    on_record = np.bincount(period, failed.count, len(edges) + 1)[1 : len(edges)]
    unreported = np.zeros(len(on_record))
    if subject.backlog is not None:
        reporting = training.reader.observation.reporting
        whole = np.append(min(edges[0], -reporting.longest) - 1, edges)
        waiting = np.diff(whole) * (1 - reporting.shares(whole, 0.0).mean(axis=(0, 2)))
        unreported = subject.backlog["mean"].item() * waiting[1:] / max(waiting.sum(), 1e-300)
    return Past(periods, on_record, unreported)


def by_period(subject: Subject) -> Section:
    """The fleet's failures in each period."""
    table = subject.per_period
    draw = partial(draw_periods, subject.model, subject.periods, table, None, subject.level)
    past = _past(subject)
    caption = "The number of failures expected in each period, with its range."
    if past is not None:
        caption += (
            " Before it, those so far. The forecast is for the units sold so far, and no more."
        )
    columns = [*subject.period_columns(), _at_risk(table), *range_columns(table)]
    return Section(
        "By period",
        [
            Text(
                "Failures are counted when they happen, not when they are reported. Expected "
                "numbers add up; lows and highs do not."
            ),
            *subject.chart(caption, partial(draw, past=past)),
            Table("Failures in each period", columns, _MOST_PERIODS),
        ],
    )


def by_group(subject: Subject) -> Section | None:
    """Each group's failures to the horizon."""
    groups = subject.record.groups
    if len(groups) < 2:
        return None
    table = subject.split(groups.name)
    columns = [Column(str(groups.name), table[groups.name].tolist()), _at_risk(table)]
    blocks: list[Block] = []
    if len(table) > MOST_ROWS and (whole := table["mean"].sum()):
        share = table["mean"].iloc[:MOST_ROWS].sum() / whole
        blocks.append(
            Text(
                f"Of {counted(len(table), 'group')}, the first {MOST_ROWS} have {share:.0%} of "
                "the expected failures."
            )
        )
    title = f"Failures {subject.until}, most first"
    return Section("By group", [*blocks, Table(title, columns + range_columns(table), MOST_ROWS)])


def by_mode(subject: Subject) -> Section | None:
    """Each mode's failures to the horizon, and in each period."""
    model, periods, level = subject.model, subject.periods, subject.level
    if (name := mode_column(model)) is None:
        return None
    table = subject.split(name)
    parts = model.predict_interval(periods.horizons, level=level, by=[name], cumulative=False)
    if periods.contiguous:
        modes = [(parts[name] == mode, table[name] == mode) for mode in parts[name].unique()]
        parts = pd.concat([adding_up(parts[rows], table[row]) for rows, row in modes])
    shares = Column("Share", (table["mean"] / table["mean"].sum()).tolist(), "share")
    draw = partial(draw_periods, model, periods, subject.per_period, parts, level)
    whole = [Column("Failure mode", table[name].tolist()), shares, *range_columns(table)]
    each = [Column("Failure mode", parts[name].tolist()), *subject.period_columns(len(table))]
    return Section(
        "By failure mode",
        [
            Table(f"Failures {subject.until}, most first", whole, MOST_ROWS),
            *subject.chart("Expected failures of each mode in each period.", draw),
            Table("Failures of each mode in each period", each + range_columns(parts), most=0),
        ],
    )
