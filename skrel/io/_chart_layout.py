"""Which rows and columns of a ship-and-return chart hold what."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from skrel._inputs import Labels
from skrel._typing import Bools, Floats
from skrel.data._columns import as_frame, find_column
from skrel.data._labels import as_labels
from skrel.data._values import listing, refuse, to_counts, to_numbers
from skrel.io._period_labels import as_period, is_period

_NO_VALUE = re.compile(r"[-\u2010-\u2015\u2212*.\u2022\u00b7?/ ]*|x|#?n[./]?a\.?|nan|null|none")
_TOTAL = r"(?:sub|grand)?tota(?:ls?|le|al|ux)|sum|(?:zwischen)?summe|gesamt\w*|all|overall|result"
_DERIVED = r"%|average|avg|mean|rate|percent|ppm|cumulative|ytd|remaining|survivors|surviving"
_QUANTITY = (
    r"ship(?:ped|ments?|ping)?|sold|sales|qty|quantit\w+|units|volume|produc(?:ed|tion)|built"
    r"|menge|st\u00fcck\w*"
)
_RETURNS = r"return\w*|fail\w*|claims?"
_UNFINISHED = r"plan(?:ned)?|forecast|fcst|budget|est(?:imated?)?|projected|[mqw]td|partial"
_PERIOD = r"date|month|year|period|week|quarter|cohort|lot|batch|monat|jahr|woche|time\w*"


class Chart(NamedTuple):
    """A row for each cohort: its labels (its period first), its quantity and its returns."""

    cohorts: pd.DataFrame
    shipped: Floats
    headings: list[Hashable]
    #: NaN where a cell has no value.
    cells: Floats
    #: What the columns count, where the layout alone says so.
    by: str | None
    #: Which cells say #N/A, which is a mark for no value only where none can be.
    errors: Bools


def _says(label: object, words: str) -> bool:
    return bool(re.search(rf"(?<![^\W\d_])(?:{words})(?![^\W\d_])", str(label).lower()))


def _is_summary(label: object) -> bool:
    if _says(label, _QUANTITY) and not _says(label, f"{_RETURNS}|{_DERIVED}"):
        return False
    return _says(label, f"{_TOTAL}|{_DERIVED}")


def _is_grand_total(label: object) -> bool:
    return bool(
        re.fullmatch(rf"(?:grand[ _])?(?:{_TOTAL})(?:[ _](?:{_RETURNS}))?\W*", str(label).lower())
    )


def _cleaned(column: pd.Series) -> pd.Series:
    """Without the marks for no value, for a footnote and for thousands."""
    if pd.api.types.is_numeric_dtype(column):
        return column
    # A count is whole, so a point groups thousands, unless every cell has three decimals.
    decimals = all(str(cell).endswith(".000") for cell in column.dropna())
    mark = "[,' \u00a0\u202f\u2019]" if decimals else "[.,' \u00a0\u202f\u2019]"

    def clean(cell: object) -> object:
        if not isinstance(cell, str):
            return cell
        if _NO_VALUE.fullmatch(text := cell.strip().lower()):
            return None
        text = text.rstrip("*\u2020\u2021 ")
        grouped = re.fullmatch(rf"[1-9]\d{{0,2}}(?:{mark}\d{{3}})+", text)
        return re.sub(mark, "", text) if grouped else text

    return column.astype(object).map(clean)


def _rough_numbers(frame: pd.DataFrame) -> Floats:
    """The cells that are numbers, and NaN for any others."""
    values = np.full(frame.shape, np.nan)
    for k, (_, column) in enumerate(frame.items()):
        if column.dtype.kind not in "mM":
            numbers = pd.to_numeric(_cleaned(column), errors="coerce")
            values[:, k] = numbers.to_numpy(dtype=float, na_value=np.nan)
    return values


def _counts(column: pd.Series) -> Floats:
    column = _cleaned(column)
    filled = ~np.isnan(to_numbers(column))
    return np.where(filled, to_counts(column.astype(object).where(filled, 0)), np.nan)


def _flat(chart: pd.DataFrame, period_col: Hashable) -> pd.DataFrame:
    """A pivot table with one row of headings, and with its labels as columns."""
    if isinstance(chart.columns, pd.MultiIndex):
        names = [
            next((n for n in levels[::-1] if not re.match("$|Unnamed: ", str(n))), levels[-1])
            for levels in chart.columns
        ]
        chart = as_frame(chart.set_axis(names, axis=1), "chart")
    described = [label for label in chart if not (is_period(label) or _is_summary(label))]
    labelled = any(chart.index.names) or chart.index.dtype.kind not in "iu"
    wanted = len(described) < 2 or (period_col is not None and period_col in chart.index.names)
    if labelled and wanted and not set(chart.index.names) & set(chart.columns):
        return chart.rename_axis([name or "period" for name in chart.index.names]).reset_index()
    return chart


def _turned(chart: pd.DataFrame) -> pd.DataFrame | None:
    """A chart that has a column for each cohort, with a row for each instead."""
    described = [label for label in chart if not (is_period(label) or _is_summary(label))]
    if len(described) > 1 or len(chart) < 2:
        return None
    if described:
        labels = chart[described[0]].tolist()
        body = chart.drop(columns=described)
        if not any(_says(label, _QUANTITY) and not is_period(label) for label in labels):
            return None
    else:
        labels = ["shipped", *(f"age {k}" for k in range(1, len(chart)))]
        body = chart
        values = _rough_numbers(body)
        if not (values[0] >= np.nansum(values[1:], axis=0)).all():
            return None
    used = ~np.isnan(_rough_numbers(body)).all(axis=1) | [is_period(label) for label in labels]
    turned = body.astype(object).set_axis(labels)[used].T
    return as_frame(turned.rename_axis("period").reset_index(), "chart")


def _find_quantity(chart: pd.DataFrame, free: list[Hashable]) -> Hashable:
    """Of the columns that describe a cohort, the one that counts its units."""

    def likelihood(label: Hashable) -> tuple[bool, bool, bool, bool]:
        cells = chart[label].dropna()
        dated = sum(isinstance(as_period(cell), pd.Timestamp) for cell in cells) > len(cells) / 2
        numbers = _rough_numbers(cells.to_frame())
        numeric = bool(np.isfinite(numbers).sum() > len(cells) / 2)
        named = _says(label, _QUANTITY)
        return (
            numeric or not dated,
            numeric,
            named and not _says(label, _PERIOD),
            (not _says(label, _PERIOD)),
        )

    # Where nothing tells them apart, the period comes first and the quantity second.
    return max([*free[1:], *free[:1]], key=likelihood)


def _without_totals(
    chart: pd.DataFrame, labels: list[Hashable], counts: list[Hashable]
) -> pd.DataFrame:
    """Drop rows of totals and of notes. A grand total must agree with the returns."""
    values = _rough_numbers(chart[counts])
    period = chart[labels[0]] if labels else pd.Series(None, chart.index, object)
    dated = np.array([is_period(label) for label in period], dtype=bool)
    summary = np.array([_says(label, f"{_TOTAL}|{_DERIVED}") for label in period], dtype=bool)
    for label in labels[1:]:
        # A product may be called "All terrain", but not "Total".
        named = np.array([_says(cell, _TOTAL) for cell in chart[label]], dtype=bool)
        summary |= (named & ~dated) | [str(c).strip().lower() == "total" for c in chart[label]]
    empty = np.isnan(values).all(axis=1)
    quantity = _cleaned(chart[counts[0]])
    note = empty & (quantity.isna().to_numpy() | (~dated & dated.any()))
    values = np.nan_to_num(values)
    rest = values[~summary].sum(axis=0)
    unlabelled = period.isna().to_numpy() & (2 * values == rest).all(axis=1) & (len(chart) > 2)
    grand = summary & ~empty
    if grand.sum() == 1 and _is_grand_total(period[grand].iloc[0]):
        given = ~np.isnan(_rough_numbers(chart[counts][grand]))[0]
        differs = (given & (values[grand][0] != rest))[1:]
        refuse(
            period,
            grand & differs.any(),
            f"has a total that is not the sum of column {counts[1 + differs.argmax()]!r}",
            "Look for rows that are missing or mistyped. If the others are right, drop the total.",
        )
    return chart[~(summary | note | unlabelled)]


def read_chart(
    chart: pd.DataFrame, period_col: Hashable, shipped_col: Hashable, keep: Labels
) -> Chart:
    """Find a chart's parts by their labels and contents, wherever they stand."""
    chart = _flat(chart, period_col)
    if period_col is None and shipped_col is None and (turned := _turned(chart)) is not None:
        chart = turned
    keep = [find_column(chart, label, "keep").name for label in as_labels(keep)]
    named = {"period_col": period_col, "shipped_col": shipped_col}
    taken = [find_column(chart, v, k).name for k, v in named.items() if v is not None] + keep
    if len(set(taken)) < len(taken):
        raise ValueError(f"period_col, shipped_col and keep must all differ, unlike {taken}.")
    rest = [label for label in chart if label not in taken]
    headings = [label for label in rest if is_period(label)]
    if unreal := [h for h in headings if _says(h, _UNFINISHED) and chart[h].notna().any()]:
        raise ValueError(
            f"Column {listing(unreal)} is headed as a forecast or as part of a period, and only "
            "the returns of whole periods can be fitted. Drop it."
        )
    free = [label for label in rest if label not in headings and chart[label].notna().any()]
    sums = np.nansum(_rough_numbers(chart[headings]), axis=1)

    def adds_up(label: Hashable) -> bool:
        return bool((np.nan_to_num(_rough_numbers(chart[[label]])[:, 0]) == sums).all())

    summaries = [label for label in free if _is_summary(label) or (sums.any() and adds_up(label))]
    needed = (period_col is None) + (shipped_col is None)
    for label in list(summaries):
        # "Total" may head the quantity, and every unit of a cohort may have come back.
        leads = list(chart).index(label) < 2 and not (_is_summary(label) and adds_up(label))
        if leads and len(free) - len(summaries) < needed:
            summaries.remove(label)
    free = [label for label in free if label not in summaries]
    if shipped_col is None and free:
        shipped_col = _find_quantity(chart, free)
        free.remove(shipped_col)
    if period_col is None and free:
        period_col = max(
            free, key=lambda label: (sum(map(is_period, chart[label])), _says(label, _PERIOD))
        )
        free.remove(period_col)
    if free:
        raise ValueError(
            f"Column {listing(free)} is not a period or an age. Name it in keep= if it describes a "
            "cohort, write it like 2020-01 if it holds returns, and otherwise drop it."
        )
    if chart.empty:
        raise ValueError("The chart has no cohorts.")
    if not headings or shipped_col is None or (period_col is None and _says(shipped_col, _PERIOD)):
        raise ValueError(
            "A chart needs columns for the period, the quantity shipped and the returns, and this "
            f"one has {listing(list(chart))}. Add what is missing, or name the first two with "
            "period_col= and shipped_col=."
        )
    labels = [] if period_col is None else [period_col, *keep]
    chart = _without_totals(chart, labels, [shipped_col, *headings])
    if chart.empty:
        raise ValueError("The chart has no cohorts.")
    cells = np.column_stack([_counts(chart[label]) for label in headings])
    for label in filter(_is_grand_total, summaries):
        total = _rough_numbers(chart[[label]])[:, 0]
        refuse(
            chart[label],
            ~np.isnan(total) & (total != np.nansum(cells, axis=1)),
            "is not a period, nor the sum of the returns,",
            "Each cell must hold one period's returns, not a running total. If the cells are "
            "right, drop this column.",
        )
    shipped = to_counts(_cleaned(chart[shipped_col]))
    errors = np.column_stack(
        [chart[h].astype(str).str.strip().str.upper() == "#N/A" for h in headings]
    )
    if period_col is None:
        cohorts, headings, by = _numbered(chart[keep], cells)
        return Chart(cohorts, shipped, headings, cells, by, errors)
    remedy = "Give each cohort its period. If the row is a total, label it 'Total'."
    refuse(chart[period_col], chart[period_col].isna(), "is empty", remedy)
    return Chart(chart[labels], shipped, headings, cells, None, errors)


def _numbered(kept: pd.DataFrame, cells: Floats) -> tuple[pd.DataFrame, list[Hashable], str]:
    """Rows without labels are successive cohorts, and the empty corner says what columns count."""
    row, column = np.indices(cells.shape)
    given = np.nan_to_num(cells) > 0
    width = cells.shape[1]
    by_period, by_age = (not given[c].any() for c in (column < row, column + row >= width))
    if kept.shape[1] or (by_period == by_age and given[1:].any()):
        raise ValueError(
            "The chart has no column for the period of shipment, and its shape does not show it. "
            "Add one, written like 2020-01."
        )
    cohorts = pd.DataFrame({"period": np.arange(1, len(cells) + 1)}, kept.index)
    if not by_period:
        return cohorts, list(range(1, width + 1)), "age"
    return cohorts, list(range(2, width + 2)), "period"
