"""The sections in their order, with the answer first."""

import warnings
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import cast

import pandas as pd

from skrel.data._dates import date_of
from skrel.estimators._estimator import Estimator
from skrel.forecast._cost import Cost, is_label
from skrel.forecast._periods import written
from skrel.report import _basis, _close, _failures
from skrel.report._alarms import alarms
from skrel.report._backtest import backtest, not_run
from skrel.report._costs import costs
from skrel.report._document import (
    Block,
    Column,
    Document,
    Estimate,
    Headline,
    Progress,
    Section,
    Table,
    Text,
    counted,
)
from skrel.report._subject import Subject

_STEPS = 8


def _answer(subject: Subject, estimates: list[Estimate], sections: list[Section]) -> Section:
    record, level = subject.record, subject.level
    table, now = record.training.rows.table, record.clock.now
    terms = [Column("Chance of each range", [level], "share")]
    if now is not None and (dates := subject.periods.dates()):
        terms += [Column("Data up to", [date_of(now)]), Column("Forecast up to", dates[1][-1:])]
    blocks: list[Block] = [] if record.converged else [_basis.NOT_CONVERGED]
    blocks += [
        Headline(estimates),
        Text(
            f"The fleet has {counted(table.count[table.in_service].sum(), 'unit')} in service. "
            "Expected is the average outcome. If the model holds, there is a chance of "
            f"{100 * level:g}% that the outcome lies in the range from low to high."
        ),
        *(section.finding for section in sections if section.finding),
        Table("Terms", terms, most=0),
    ]
    return Section("The answer", blocks)


def _closing(
    subject: Subject, previous: Estimator, cost: Cost | None, batches: pd.DataFrame | None
) -> list[Section]:
    """The sections of the close. Those on money need the column of the claims' costs."""
    frame = subject.record.training.rows.frame
    if cost is None and "cost" in frame.columns and frame["cost"].notna().any():
        cost = "cost"
    label = cast(Hashable, cost) if is_label(cost) else None
    sections = [] if label is None else [_close.movement(subject, previous, label)]
    sections.append(_close.actual(subject, previous, label))
    if label is not None:
        sections.append(_close.schedules(subject, label))
    if batches is not None and batches.iloc[:, 0].nunique() > 1:
        by = batches.columns[0] if batches.columns[0] in frame.columns else None
        sections.append(_close.problems(subject, by, label))
    return sections


def compose(
    subject: Subject,
    title: str,
    cost: Cost | None,
    batches: pd.DataFrame | None,
    origins: Sequence[float] | str | None,
    progress: Progress,
    previous: Estimator | None = None,
) -> Document:
    """Compute a report. ``origins`` are the days of the backtest, or why there is to be none."""
    record, raised = subject.record, list[tuple[str, str]]()

    @contextmanager
    def step(source: str) -> Iterator[None]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
        raised.extend((source, str(warning.message)) for warning in caught)
        progress(0, 1)

    progress(_STEPS, 0)
    # The costs come first, so that a slip in them is met before the long work.
    with step("Reserve"):
        reserve, amounts = costs(subject, cost)
    with step("Close"):
        close = [] if previous is None else _closing(subject, previous, cost, batches)
    with step("Forecast"):
        counts, forecasts = _failures.totals(subject), [_failures.by_period(subject)]
    for name, split in ("By group", _failures.by_group), ("By failure mode", _failures.by_mode):
        with step("Forecast"):
            try:
                section = split(subject)
            except ValueError as error:
                section = Section(name, [Text(f"The forecast cannot be split so. {error}")])
        forecasts += [section] if section else []
    with step("Alarms"):
        batch = alarms(subject, batches)
    with step("Data"):
        basis = [_basis.data(record), _basis.convergence(record)]
    with step("Backtest"):
        past = (
            not_run(origins) if isinstance(origins, str) else backtest(subject, origins, progress)
        )
    sections = [
        *close,
        *forecasts,
        reserve,
        batch,
        *basis,
        _basis.warnings_of(record, raised),
        past,
    ]
    now = record.clock.now
    subtitle = "" if now is None else f"From data up to {written(date_of(now))}"
    answer = _answer(subject, [counts[0], *amounts, *counts[1:]], sections)
    return Document(title, subtitle, [answer, *sections])
