"""The sections that count failures: in all, and by period, group and mode."""

from functools import partial

import pandas as pd

from skrel.plotting._modes import draw_periods, mode_column
from skrel.report._document import Block, Column, Estimate, Section, Table, Text, counted
from skrel.report._subject import MOST_ROWS, Subject, adding_up, estimate, range_columns

_MOST_PERIODS = 60


def totals(subject: Subject) -> list[Estimate]:
    """The failures to the horizon, and those that have happened and are not yet reported."""
    model, level = subject.model, subject.level
    figures = [estimate(f"Failures {subject.until}", subject.total)]
    if model.reporting_delay_ is not None:
        unreported = model.predict_interval(0, level=level, count="backlog")
        figures.append(estimate("Past failures not yet reported", unreported))
    return figures


def _at_risk(table: pd.DataFrame, *, detail: bool = False) -> Column:
    return Column("Units at risk", table["at_risk"].tolist(), "count", detail)


def by_period(subject: Subject) -> Section:
    """The fleet's failures in each period."""
    table = subject.per_period
    draw = partial(draw_periods, subject.model, subject.periods, table, None, subject.level)
    columns = [*subject.period_columns(), _at_risk(table), *range_columns(table)]
    return Section(
        "By period",
        [
            Text(
                "Failures are counted when they happen, not when they are reported. Expected "
                "numbers add up; lows and highs do not."
            ),
            *subject.chart("Expected failures in each period, with their range.", draw),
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
