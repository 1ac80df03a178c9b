"""The section that tries the model on its own past."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from skrel.data._dates import date_of
from skrel.estimators._estimator import built, leaves
from skrel.forecast._periods import written
from skrel.model_selection import rolling_backtest
from skrel.report._document import Block, Column, Progress, Section, Table, Text, counted
from skrel.report._subject import Subject, range_columns

TITLE, _ORIGINS = "Backtest", 3
#: A backtest ends where this share of the failures has been reported.
_REPORTED = 0.95


def not_run(why: str) -> Section:
    """The section, if there is only a reason to give."""
    return Section(TITLE, [Text(f"No backtest was run. {why}")])


def _plan(
    subject: Subject, given: Sequence[float] | None, now: float, unit: float
) -> list[tuple[float, float]]:
    """Each origin, and the days ahead that it is judged on."""
    table, delay = subject.record.training.rows.table, subject.model.reporting_delay_
    last = now - (0.0 if delay is None else np.ceil(float(delay.ppf(_REPORTED)) * unit))
    longest = subject.periods.end * unit
    if given is not None:
        return [(day, min(longest, last - day)) for day in sorted(set(given))]
    failures = table.exit_day[table.failed & (table.count > 0)]
    # The first fit is left with two fifths of the time since the first failure, or more.
    length = min(longest, (last - np.nanmin(failures, initial=last)) / (_ORIGINS + 2))
    if length <= 0:
        return []
    length = np.floor(length) if length >= 1 else length
    origins = last - length * np.arange(_ORIGINS, 0, -1)
    counted_late = failures[(table.lower < table.upper)[table.failed & (table.count > 0)]]
    if 2 * len(counted_late) > len(failures):
        # Failures that are found at inspections can only be judged from one to another.
        seen = np.unique(counted_late[counted_late <= last])
        if len(seen) < 2:
            return []
        at = np.unique((np.searchsorted(seen, origins, side="right") - 1).clip(0, len(seen) - 2))
        ends = np.append(seen[at][1:], seen[-1])
        return list(zip(seen[at].tolist(), (ends - seen[at]).tolist(), strict=True))
    return [(float(day), float(length)) for day in origins]


def _one_origin(subject: Subject, day: float, length: float, unit: float) -> pd.DataFrame:
    if length <= 0:
        raise ValueError("It is too recent for its outcome to be known.")
    # The estimator's arguments may have been changed since the fit, and the record's have not.
    estimator = built(subject.record.blueprint)
    for leaf in leaves(estimator):
        leaf.set_params(progress=False)
    frame = subject.record.training.rows.frame
    result = rolling_backtest(
        estimator, frame, [date_of(day)], [length / unit], risk_set="frozen", level=subject.level
    )
    return result.periods.assign(end=date_of(day + length))


def _results(subject: Subject, table: pd.DataFrame) -> tuple[Text, list[Block]]:
    held = table["covered"].tolist()
    finding = Text(
        f"Tried on the past, the range held what then happened in {sum(held)} of "
        f"{counted(len(held), 'test')}.",
        alert=not all(held),
    )
    columns = [
        Column("Made on", table["freeze_date"].tolist()),
        Column("Up to", table["end"].tolist()),
        Column("Units at risk", table["at_risk"].tolist(), "count", detail=True),
        *range_columns(table),
        Column("Actual", table["observed"].tolist(), "count"),
        Column("In range", held, detail=True),
        Column("Converged", table["converged"].tolist(), detail=True),
    ]
    blocks: list[Block] = [
        finding,
        Text(
            "The model was fitted again to what was known on each date, and forecast the failures "
            "of the units then in service. So few tests can show a poor model, but cannot prove a "
            "good one."
        ),
        Table("Past forecasts of failures", columns, marked=[not holds for holds in held]),
    ]
    if unsettled := [written(date) for date in table["freeze_date"][~table["converged"]]]:
        blocks.append(Text(f"The fit did not converge at {', '.join(unsettled)}.", alert=True))
    reports = "report_date" in subject.record.training.rows.frame.columns
    if reports and subject.model.reporting_delay_ is None:
        blocks.append(
            Text(
                "The model ignores the dates of reports, so each test knew of failures that had "
                "not yet been reported. That flatters it."
            )
        )
    return finding, blocks


def backtest(subject: Subject, days: Sequence[float] | None, progress: Progress) -> Section:
    """Refit on the given ``days``, or on a few that leave room to judge the forecasts."""
    training, (now, unit) = subject.record.training, subject.record.clock
    if now is None or unit is None or not training.spans_time:
        return not_run("It needs data with dates.")
    if training.mode_codes:
        return not_run("It needs the model of all failure modes, and this is that of one.")
    if not (plan := _plan(subject, days, now, unit)):
        return not_run("The failures on record span too short a time.")
    progress(len(plan), 0)
    tables, skipped = [], []
    for day, length in plan:
        try:
            tables.append(_one_origin(subject, day, length, unit))
        except (ValueError, TypeError, ArithmeticError, RuntimeError) as error:
            skipped.append(Text(f"No test could be made at {written(date_of(day))}. {error}"))
        progress(0, 1)
    if not tables:
        return Section(TITLE, skipped)
    finding, blocks = _results(subject, pd.concat(tables, ignore_index=True))
    return Section(TITLE, blocks + skipped, finding)
