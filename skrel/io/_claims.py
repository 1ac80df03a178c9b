"""A table of units sold and a table of warranty claims to the standard table."""

from collections.abc import Hashable
from typing import Literal, TypedDict, Unpack, overload

import numpy as np
import pandas as pd

from skrel import _arguments as check
from skrel._inputs import ColumnName, DateLike, FilePath, TableLike, TimeUnit
from skrel._progress import progress_bar
from skrel._warn import warn
from skrel.data._dates import date_of, day_of
from skrel.data._time import unit_days
from skrel.io._claim_intervals import warn_of_split_month
from skrel.io._claim_record import from_record_start, warn_of_late_record
from skrel.io._claim_rows import claims_table
from skrel.io._claim_sources import AgeLimit, UsageLimit, open_source, read_claims, read_sales
from skrel.io._claim_status import account, count_claims, count_sales, judge
from skrel.io._ids import match_ids


class _Options(TypedDict, total=False):
    age_limit: AgeLimit
    usage_limit: UsageLimit
    claims_start: DateLike | None
    time_unit: TimeUnit
    repeats: bool
    unit_col: Hashable
    claim_unit_col: Hashable
    start_date_col: Hashable
    failure_date_col: Hashable
    mode_col: ColumnName
    usage_col: ColumnName
    cost_col: ColumnName
    report_date_col: ColumnName
    sales_usage_col: ColumnName
    usage_date_col: ColumnName
    progress: bool | Literal["auto"]


def _with_status(claims: pd.DataFrame, status: pd.Categorical) -> pd.DataFrame:
    spare = "status"
    while spare in claims.columns:
        spare = f"given_{spare}"
    return claims.rename(columns={"status": spare}).assign(status=np.asarray(status))


@overload
def from_claims(
    sales: TableLike | FilePath,
    claims: TableLike | FilePath,
    *,
    freeze_date: DateLike,
    return_claims: Literal[False] = False,
    **options: Unpack[_Options],
) -> pd.DataFrame: ...
@overload
def from_claims(
    sales: TableLike | FilePath,
    claims: TableLike | FilePath,
    *,
    freeze_date: DateLike,
    return_claims: Literal[True],
    **options: Unpack[_Options],
) -> tuple[pd.DataFrame, pd.DataFrame]: ...
@overload
def from_claims(
    sales: TableLike | FilePath,
    claims: TableLike | FilePath,
    *,
    freeze_date: DateLike,
    return_claims: bool,
    **options: Unpack[_Options],
) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]: ...
def from_claims(
    sales: TableLike | FilePath,
    claims: TableLike | FilePath,
    *,
    freeze_date: DateLike,
    age_limit: AgeLimit = None,
    usage_limit: UsageLimit = None,
    claims_start: DateLike | None = None,
    time_unit: TimeUnit = "day",
    repeats: bool = False,
    return_claims: bool = False,
    unit_col: Hashable = "unit",
    claim_unit_col: Hashable = None,
    start_date_col: Hashable = "start_date",
    failure_date_col: Hashable = "failure_date",
    mode_col: ColumnName = None,
    usage_col: ColumnName = None,
    cost_col: ColumnName = None,
    report_date_col: ColumnName = None,
    sales_usage_col: ColumnName = None,
    usage_date_col: ColumnName = None,
    progress: bool | Literal["auto"] = "auto",
) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
    """Join units sold and their warranty claims into a dated standard table.

    Every claim gets a status: "used", "same day" (merged with its unit's first claim, costs
    added), "repeated", "duplicated", "no such unit", "ambiguous unit", "before the sale", "after
    the freeze" or "out of cover". ``table.attrs["claims"]`` counts them, and a warning gives the
    counts unless all are used. ``table.attrs["sales"]`` counts the rows of the sales likewise.

    A negative cost is a credit, and is netted against its claim: its status is "credit", or with
    its claim "reversed", or "credit without a claim". Dummy readings, such as 1 or 999999, count as
    empty, and ``table.attrs["dummy_readings"]`` counts them.

    Times of day are dropped, and a claim on the day of sale is at the age of half a day. Dates may
    be months, such as "2024-03": a sale is then in the middle of its month, and a failure is the
    interval from ``lower`` to ``upper``.

    Parameters
    ----------
    sales : DataFrame or path
        A row for each unit, with its id and the date that it entered service. Units without that
        date, or sold after the freeze date, are left out, but a quarter or more without a date is
        an error. Other columns are kept.
    claims : DataFrame or path
        A row for each claim, with the unit's id and the date of failure. An id that is not in the
        sales as written is matched without leading zeros, case, surrounding spaces and type.
    freeze_date : date
        The last day whose claims are in. A claim that failed or was reported later is not used.
    age_limit : number, Timedelta, DateOffset or str, optional
        The last age in cover, or a column of the sales with such ages or with the last dates of
        cover. An empty cell is no limit. By default the column ``age_limit``, if there is one.
    usage_limit : number or str, optional
        The highest usage in cover, or a column of the sales. By default the column
        ``usage_limit``, if there is one. Survivors are not cut off at it.
    claims_start : date, optional
        The day from which the claims are complete, if the sales begin earlier. Older units then get
        an ``entry`` age, and are taken to have made no claim before it.
    time_unit : str
        The unit of the ages in the result, and of a number in ``age_limit``.
    repeats : bool
        Keep every claim in cover, as an episode from ``entry`` to ``duration``, for
        ``skrel.Repairable``. Each unit's last row is then a survivor.
    return_claims : bool
        Also return the claims with a ``status`` column, and do not warn. A ``status`` of their
        own becomes ``given_status``.
    unit_col, claim_unit_col : str
        The ids in the sales, and in the claims if their name differs there.
    start_date_col, failure_date_col : str
        The dates in the sales and in the claims.
    mode_col, usage_col, cost_col, report_date_col : str or False, optional
        Columns of the claims. None picks up the standard name, and False turns that off.
    sales_usage_col, usage_date_col : str or False, optional
        Readings in the sales and their dates, by default ``usage`` and ``usage_date``. Undated,
        they are as of the freeze date. A survivor's is scaled in proportion to its ``duration``.
    progress : "auto" or bool
        Show a progress bar. With "auto", only after a few seconds in a terminal or a notebook.

    Returns
    -------
    table : DataFrame
        ``unit``, ``duration``, ``event``, ``entry_date``, ``exit_date``, ``in_service`` and, where
        they apply, ``age_limit``, ``usage_limit``, ``usage``, ``mode``, ``cost``, ``report_date``,
        ``lower`` and ``upper``. Its ``attrs`` have the ``freeze_date`` and the ``time_unit``.
    claims : DataFrame
        Only with ``return_claims``.

    Examples
    --------
    >>> sales = pd.DataFrame({"unit": ["007", "008"], "start_date": ["2024-01-01", "2024-03-01"]})
    >>> claims = pd.DataFrame({"unit": [7], "failure_date": ["2024-01-31"]})
    >>> from_claims(sales, claims, freeze_date="2024-12-31")[["unit", "duration", "event"]]
      unit  duration  event
    0  007      30.0      1
    1  008     305.0      0
    """
    freeze = float(np.floor(day_of(freeze_date, "freeze_date")))
    if (days_per_unit := unit_days(time_unit)) is None:
        raise ValueError("time_unit must be a unit of time, such as 'day', not None.")
    repeats = check.flag("repeats", repeats)
    return_claims = check.flag("return_claims", return_claims)
    shown = check.choice("progress", progress, ("auto", True, False))
    claim_unit_col = unit_col if claim_unit_col is None else claim_unit_col
    details = {
        "mode": mode_col,
        "usage": usage_col,
        "cost": cost_col,
        "report_date": report_date_col,
    }
    with progress_bar(str(shown) if shown == "auto" else bool(shown), "from_claims") as report:
        report(4, 0)
        # The claims come first, so that a slip in them is met before the long read.
        given = open_source(
            claims, "claims", claim_unit_col, [failure_date_col, report_date_col or "report_date"]
        )
        lines = read_claims(given, claim_unit_col, failure_date_col, details)
        report(0, 1)
        source = open_source(sales, "sales", unit_col, [start_date_col])
        report(0, 1)
        units = read_sales(
            source,
            freeze=freeze,
            by_month=bool(lines.days.vague.any()),
            unit_days=days_per_unit,
            age_limit=age_limit,
            usage_limit=usage_limit,
            unit_col=unit_col,
            start_date_col=start_date_col,
            usage_col=sales_usage_col,
            usage_date_col=usage_date_col,
        )
        unread = usage_col is None and "usage" not in lines.details and units.usage_rate is None
        if units.usage_limit is not None and unread:
            raise ValueError(
                "usage_limit needs readings, and neither table has a 'usage' column. Name the "
                f"claims' with usage_col=; their columns are {list(given.frame.columns[:30])}. "
                "Or leave usage_limit out."
            )
        report(0, 1)
        matches = match_ids(lines.unit, units.unit)
        net, status, dummies = judge(units, lines, matches, freeze, days_per_unit, repeats)
        table = claims_table(units, net, matches.position, status, freeze, days_per_unit, repeats)
        report(0, 1)
    warn_of_split_month(lines, freeze)
    if claims_start is None:
        warn_of_late_record(table, days_per_unit)
    else:
        table = from_record_start(
            table, np.floor(day_of(claims_start, "claims_start")), days_per_unit
        )
    counts = count_claims(status)
    sold = count_sales(units, len(source.frame), freeze)
    table.attrs = {
        "claims": counts,
        "sales": sold,
        "freeze_date": f"{date_of(freeze):%Y-%m-%d}",
        "time_unit": str(time_unit),
    }
    if len(all_dummies := np.append(dummies, units.dummies)):
        table.attrs["dummy_readings"] = {"claims": len(dummies), "sales": len(units.dummies)}
    if return_claims:
        return table, _with_status(given.frame, status)
    if counts["used"] < len(status) or len(all_dummies):
        warn(account(lines, matches, status, sold, all_dummies))
    return table
