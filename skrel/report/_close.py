"""The sections of a monthly close, which a report has if it is given the previous model."""

from collections.abc import Hashable

import pandas as pd

from skrel import accounting
from skrel.data._batches import batch_name
from skrel.data._dates import date_of
from skrel.estimators._estimator import Estimator
from skrel.fitted._record import record_of
from skrel.forecast._periods import written
from skrel.plotting._modes import mode_column
from skrel.report._document import Block, Column, Kind, Section, Table, Text, counted
from skrel.report._subject import MOST_ROWS, Subject, range_columns

_SHOWN_MONTHS = 12


def _last_day(subject: Subject) -> pd.Timestamp | None:
    """None where all cover ends, and else the report's horizon."""
    dates = subject.periods.dates()
    return None if subject.cover_ends or dates is None else dates[1][-1]


def _since(previous: Estimator) -> str:
    return written(date_of(record_of(previous).clock.now or 0.0))


def movement(subject: Subject, previous: Estimator, cost: Hashable) -> Section:
    """The roll-forward of the reserve."""
    row = accounting.roll_forward(
        previous, subject.model, cost=cost, inflation=subject.inflation, horizon=_last_day(subject)
    ).iloc[0]
    lines = {
        f"Opening reserve, {_since(previous)}": row["opening"],
        "Claims reported": -row["reported"],
        "Accrued for new sales": row["accrued"],
        "Change in estimate for earlier sales": row["change_in_estimate"],
        "Unwinding of the discount": row["unwinding"],
        f"Closing reserve, {_since(subject.model)}": row["closing"],
    }
    causes = {
        "The period's claims, against those expected": row["experience"],
        "The refit, in the claims still to come": row["refit"],
        "Change in estimate": row["change_in_estimate"],
    }

    def statement(title: str, amounts: dict[str, float], opens: bool) -> Table:
        columns = [Column("Item", list(amounts)), Column("Cost", list(amounts.values()), "amount")]
        return Table(title, columns, marked=[opens, *[False] * (len(amounts) - 2), True])

    rose = "raised" if row["change_in_estimate"] >= 0 else "lowered"
    finding = Text(
        f"Since {_since(previous)} the reserve went from {row['opening']:,.0f} to "
        f"{row['closing']:,.0f}. The change in estimate {rose} it by "
        f"{abs(row['change_in_estimate']):,.0f}."
    )
    blocks: list[Block] = [
        finding,
        statement("Movement of the reserve", lines, opens=True),
        statement("What changed the estimate", causes, opens=False),
    ]
    if abs(row["restated"]) >= 0.5:
        blocks.append(
            Text(
                f"Claims reported include {row['restated']:,.0f} of corrections, credits and late "
                "entries that are dated before the period."
            )
        )
    return Section("Movement", blocks, finding)


def _judged(rows: pd.DataFrame, first: Column, *, money: bool) -> Table:
    suffix = "_cost" * money
    kind: Kind = "amount" if money else "count"
    bounds = rows[[f"{name}{suffix}" for name in ("expected", "lower", "upper")]]
    flags = rows[f"flag{suffix}"].tolist()
    columns = [
        first,
        Column(f"Actual {'cost' if money else 'number'}", rows[f"actual{suffix}"].tolist(), kind),
        *range_columns(bounds.set_axis(["mean", "lower", "upper"], axis=1), money=money),
        Column("Outside the range", flags, detail=True),
    ]
    return Table(f"{'Cost' if money else 'Number'} of claims reported", columns, MOST_ROWS, flags)


def actual(subject: Subject, previous: Estimator, cost: Hashable) -> Section:
    """The period's claims against the previous forecast, in all and by mode."""
    frame, mode = subject.record.training.rows.frame, mode_column(previous)
    now = date_of(subject.record.clock.now or 0.0)

    def judge(by: Hashable) -> pd.DataFrame:
        return accounting.actual_vs_expected(
            previous,
            frame,
            by=by,
            level=subject.level,
            cost=False if cost is None else cost,
            inflation=subject.inflation,
            until=now,
        )

    rows, names = judge(None), ["All claims"]
    total = rows.iloc[0]
    if mode is not None:
        parts = judge(mode).sort_values(["flag", "actual"], ascending=False, kind="stable")
        rows, names = pd.concat([rows, parts]), names + parts[mode].tolist()
    first = Column("Claims", names)
    where = "outside" if total["flag"] else "within"
    finding = Text(
        f"{counted(total['actual'], 'claim')} came in since {_since(previous)}, where "
        f"{total['expected']:,.0f} were expected. That is {where} the range foretold.",
        alert=bool(total["flag"]),
    )
    chance = f"{100 * (1 - subject.level):g}%"
    blocks: list[Block] = [
        finding,
        Text(f"Rows outside their range stand out. About {chance} of them would by chance."),
        _judged(rows, first, money=False),
    ]
    if cost is not None:
        blocks.append(_judged(rows, first, money=True))
    return Section("Actual against expected", blocks, finding)


def schedules(subject: Subject, cost: Hashable) -> Section:
    """The accrual for a unit sold, and the payments to come."""
    model, group = subject.model, subject.record.groups.name
    inflation, level = subject.inflation, subject.level
    horizon = None if subject.cover_ends else subject.periods.end
    each = accounting.accrual_per_unit(
        model, horizon=horizon, cost=cost, inflation=inflation, level=level
    )
    accruals = [
        Column(str(group or "Units"), ["All"] if group is None else each[group].tolist()),
        Column("Sold in the last year", each["units"].tolist(), "count", detail=True),
        Column("Claims a unit", each["claims"].tolist(), "rate"),
        Column("Expected cost", each["mean"].tolist(), "ratio"),
        Column("Low cost", each["lower"].tolist(), "ratio"),
        Column("High cost", each["upper"].tolist(), "ratio"),
    ]
    payments = accounting.payment_schedule(
        model, horizon=_last_day(subject), cost=cost, inflation=inflation, level=level
    )
    by_month = [Column("Month", payments["month"].tolist()), *range_columns(payments, money=True)]
    return Section(
        "Accruals and payments",
        [
            Table("Accrual for each unit sold today", accruals, MOST_ROWS),
            Text(
                "Payments are by the month in which claims will be reported, for the units sold so "
                "far. Over all the months they come to the reserve."
            ),
            Table("Payments to come", by_month, _SHOWN_MONTHS),
        ],
    )


def problems(subject: Subject, by: Hashable, cost: Hashable) -> Section:
    """The scan for emerging problems."""
    table = accounting.emerging_problems(subject.model, by, cost=cost or "cost")
    scanned = "month of entry into service" if by is None else batch_name(by)
    how = Text(
        f"Each failure mode is compared by {scanned}, at the same ages, and by no other column. "
        "A sound fleet raises an alarm in at most one year of twenty, looking monthly."
    )
    if table.empty:
        finding = Text(f"The scan for emerging problems by {scanned} found none.")
        return Section("Emerging problems", [finding, how], finding)
    modes = table["mode"].tolist() if "mode" in table else ["any failure"] * len(table)
    worst = table.iloc[0]
    at_stake = f", with {worst['cost_at_stake']:,.0f} at stake" * pd.notna(worst["cost_at_stake"])
    finding = Text(
        f"The scan by {scanned} found {counted(len(table), 'emerging problem')}. The largest is "
        f"{batch_name(modes[0])} in the batch of "
        f"{batch_name(worst['value'])}{at_stake}.",
        alert=True,
    )
    columns = [
        Column("Failure mode", modes),
        Column("Column", table["column"].tolist(), detail=True),
        Column("Batch", table["value"].tolist()),
        Column("Claims so far", table["observed"].tolist(), "count"),
        Column("Times the usual", table["ratio"].tolist(), "ratio"),
        Column("Extra claims in all", table["excess_claims"].tolist(), "expected", detail=True),
        Column("Cost at stake", table["cost_at_stake"].tolist(), "cost"),
    ]
    stake = Text("The cost at stake is that of the extra claims, past and to come.")
    listed = Table("Problems, the costliest first", columns, MOST_ROWS)
    return Section("Emerging problems", [finding, how, listed, stake], finding)
