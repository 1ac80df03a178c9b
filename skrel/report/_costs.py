"""The section on money: the reserve, and the cost of each period."""

from collections.abc import Hashable, Mapping
from typing import cast

import pandas as pd

from skrel.fitted._costs import findings, learned_pricing
from skrel.fitted._display import unseen_rush
from skrel.forecast._cost import Cost, is_label
from skrel.plotting._modes import mode_column
from skrel.plotting._reserve import plot_reserve
from skrel.report._document import Block, Column, Estimate, Section, Table, Text, counted
from skrel.report._subject import (
    MOST_ROWS,
    Subject,
    adding_up,
    estimate,
    largest_first,
    range_columns,
)

_TITLE = "Reserve"
#: With more groups than the page shows, each gets fewer simulations.
_FEW_SIMULATIONS = 2_000
#: With more than these, splitting the money by group and period would take most of the time.
_MOST_GROUPS = 200


def _terms(subject: Subject, cost: Cost) -> Text:
    """The prices that the amounts are at, and what was learned of the claims' costs."""
    record, inflation = subject.record, subject.inflation
    pricing = learned_pricing(record, cast(Hashable, cost)) if is_label(cost) else None
    words = "Amounts are in the currency of the costs given, without discounting"
    if inflation is not None:
        words += f". They allow for inflation of {100 * inflation:.4g}% a year from now, as stated."
    elif pricing is not None and pricing.level is not None and pricing.level.trends.any():
        words += ". They carry forward any trend in the claims' costs, with its uncertainty."
    else:
        words += " or inflation."
    if shown := findings(record, pricing):
        words += f" The claims so far show that {'; '.join(shown)}."
    return Text(words)


def _left_out(subject: Subject) -> Text:
    words = (
        "The reserve also leaves out units not yet sold, claims outside cover such as goodwill, "
        "recalls, and any costs that the claims do not carry, such as their handling. Reported "
        "claims that are not yet paid need a liability of their own."
    )
    return Text(f"{words} {unseen_rush(subject.record)}".strip())


def _first_claims(subject: Subject, amounts: str) -> list[Text]:
    """That repeat claims are left out, if they are: an alert if the table had any."""
    training = subject.record.training
    if training.repair is not None:
        return []
    tally = training.rows.frame.attrs.get("claims")
    repeats = tally.get("repeated", 0) if isinstance(tally, Mapping) else 0
    words = f"{amounts} of first claims only: the model follows a unit until it first fails."
    if repeats:
        words += (
            f" That leaves out {counted(repeats, 'repeat claim')} so far, and all those to come. "
            "To include them, have a Repairable model fitted to all the claims."
        )
    return [Text(words, alert=bool(repeats))]


def _section(title: str, scope: list[Text], blocks: list[Block]) -> Section:
    """With the ``scope`` after the opening words, and in the answer too if it is an alert."""
    finding = next((text for text in scope if text.alert), None)
    return Section(title, [blocks[0], *scope, *blocks[1:]], finding)


def _reserve(subject: Subject, cost: Cost) -> tuple[float | None, pd.DataFrame] | None:
    """The horizon, which is None if cover ends, and the reserve. Some costs give none."""
    for horizon in None, subject.periods.end:
        try:
            return horizon, subject.model.predict_reserve(
                horizon, cost=cost, inflation=subject.inflation, level=subject.level
            )
        except ValueError:
            # What is wrong with the cost itself is raised again by predict_cost.
            continue
    return None


def _split(
    subject: Subject,
    horizon: float | None,
    cost: Cost,
    total: pd.DataFrame,
    by: Hashable,
    name: str,
    size: int | None,
) -> Table:
    parts = subject.model.predict_reserve(
        horizon,
        cost=cost,
        inflation=subject.inflation,
        level=subject.level,
        by=[by],
        num_simulations=size,
    )
    parts = adding_up(parts, total, "claims", "unreported", "future")
    table = largest_first(parts.assign(mean=parts["unreported"] + parts["future"]))
    columns = [
        Column(name, table[by].tolist()),
        Column("Number of claims to come", table["claims"].tolist(), "expected", detail=True),
        Column("Cost already reported", table["reported"].tolist(), "amount", detail=True),
        Column("Cost not yet reported", table["unreported"].tolist(), "cost", detail=True),
        Column("Cost of future failures", table["future"].tolist(), "cost", detail=True),
        *range_columns(table, money=True),
    ]
    return Table(f"Reserve by {name[:1].lower()}{name[1:]}", columns, MOST_ROWS)


def _reserve_blocks(
    subject: Subject, horizon: float | None, cost: Cost, total: pd.DataFrame
) -> list[Block]:
    model, groups, row = subject.model, subject.record.groups, total.iloc[0]
    late = model.reporting_delay_ is not None
    reach = (
        "up to the end of each unit's cover."
        if horizon is None
        else f"{subject.until}. Some units have no end of cover, so later failures are not in it."
    )
    parts = {"Past failures not yet reported": row["unreported"]} if late else {}
    parts |= {"Future failures": row["future"], "Reserve": row["mean"]}
    blocks: list[Block] = [
        Text(
            f"The reserve is the cost of about {row['claims']:,.0f} claims still to come, from "
            f"failures {reach} It leaves out the claims already reported, which cost "
            f"{row['reported']:,.0f}."
            + " It takes every past failure to have been reported."
            * (not late)
        ),
        _terms(subject, cost),
        _left_out(subject),
        Table(
            "What the reserve is made of",
            [Column("Part", list(parts)), Column("Expected cost", list(parts.values()), "cost")],
            marked=[name == "Reserve" for name in parts],
        ),
        Table(
            "Claims",
            [
                Column("Number of claims to come", [row["claims"]], "expected"),
                Column("Cost already reported", [row["reported"]], "amount"),
            ],
            most=0,
        ),
        *subject.chart(
            "What the claims still to come may cost. Taller bars are more likely.",
            lambda ax: plot_reserve(
                model, horizon, cost=cost, inflation=subject.inflation, level=subject.level, ax=ax
            ),
        ),
    ]
    splits = [] if (mode := mode_column(model)) is None else [(mode, "Failure mode", False)]
    splits += [(groups.name, str(groups.name), len(groups) > MOST_ROWS)] * (
        1 < len(groups) <= _MOST_GROUPS
    )
    for by, name, many in splits:
        try:
            blocks.append(
                _split(subject, horizon, cost, total, by, name, _FEW_SIMULATIONS if many else None)
            )
        except ValueError as error:
            blocks.append(Text(f"The reserve cannot be split by {name}. {error}"))
    if splits:
        blocks.append(Text("Expected amounts add up; lows and highs do not."))
    return blocks


def _by_period(subject: Subject, cost: Cost) -> Block:
    if len(subject.record.groups) > _MOST_GROUPS:
        return Text(f"With over {_MOST_GROUPS} groups, costs are not split by group or period.")
    each = subject.model.predict_cost(
        subject.periods.horizons,
        cost=cost,
        inflation=subject.inflation,
        level=subject.level,
        cumulative=False,
    )
    columns = subject.period_columns() + range_columns(each, money=True)
    return Table("Cost of the failures in each period", columns, 3 * MOST_ROWS)


def _priced(subject: Subject, cost: Cost) -> tuple[Section, list[Estimate]]:
    model, periods, level = subject.model, subject.periods, subject.level
    if (reserve := _reserve(subject, cost)) is None:
        total = model.predict_cost(periods.end, cost=cost, inflation=subject.inflation, level=level)
        words = (
            "This is the cost of future failures up to the horizon, and not a full reserve, which "
            "needs all modes, and a cost that does not depend on the unit or its age."
        )
        headline = estimate(f"Cost of failures {subject.until}", total, money=True)
        blocks = [Text(words), _terms(subject, cost), _by_period(subject, cost)]
        return _section("Cost", _first_claims(subject, "The cost is that"), blocks), [headline]
    horizon, total = reserve
    reach = "to the end of cover" if horizon is None else f"for failures {subject.until}"
    blocks = [*_reserve_blocks(subject, horizon, cost, total), _by_period(subject, cost)]
    scope = _first_claims(subject, "The reserve and the cost already reported are those")
    return _section(_TITLE, scope, blocks), [estimate(f"Reserve {reach}", total, money=True)]


def costs(subject: Subject, cost: Cost | None) -> tuple[Section, list[Estimate]]:
    """The section and its headline. A cost that was asked for and cannot be used is an error."""
    if cost is not None:
        return _priced(subject, cost)
    frame = subject.record.training.rows.frame
    if "cost" not in frame.columns or frame["cost"].isna().all():
        return Section(_TITLE, [Text("There is no reserve, since no costs were given.")]), []
    try:
        return _priced(subject, "cost")
    except ValueError as error:
        why = Text(f"There is no reserve, since the costs could not be used. {error}", alert=True)
        return Section(_TITLE, [why], why), []
