"""What the steps of a close share: dated models, and the claims on record by any columns."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from skrel._inputs import Labels
from skrel._typing import Bools, Floats
from skrel.data._dates import date_of
from skrel.data._labels import as_labels
from skrel.data._modes import BLANK
from skrel.data._table import Table
from skrel.fitted._record import Record, record_of
from skrel.forecast._past_claims import claim_costs
from skrel.forecast._periods import written
from skrel.forecast._reader import Rows
from skrel.forecast._request import Request


def dated_record(model: object, name: str) -> tuple[Record, float, float]:
    """The record of a whole model, with the day of its freeze and the days in its unit of time."""
    record = record_of(model)
    now, unit_days = record.clock
    if record.training.mode_codes:
        raise ValueError(f"{name} is the life of one mode. Pass the whole model, with by='mode'.")
    if now is None or unit_days is None or not record.training.rows.table.dated:
        raise ValueError(
            f"{name} has no dates, so there is no period to account for. Fit it to a table from "
            "skrel.io.from_claims, with time_unit= or as a skrel.WarrantyModel."
        )
    return record, now, unit_days


def check_order(start: float, end: float, name: str) -> None:
    """Refuse a period that ends before the previous freeze."""
    if end < start:
        raise ValueError(
            f"{name} ends on {written(date_of(end))}, so it is older than previous, which was "
            f"frozen on {written(date_of(start))}. Pass the earlier one first."
        )


def request_for(record: Record, rows: Rows, by: Labels, n_jobs: int | None) -> Request:
    """A forecast of the units in some rows."""
    return record.request(rows, record.training.reader.fleet(rows), None, n_jobs).split_by(by)


def report_days(table: Table) -> Floats:
    """The day on which each row's failure came on record: without a report, the day itself."""
    return np.where(np.isnan(table.reported), table.exit_day, table.reported)


def claims_on_record(
    record: Record, request: Request, rows: Rows, chosen: Bools, cost: Hashable
) -> pd.DataFrame:
    """The chosen rows' failures: the request's ``by`` columns, their ``claims`` and their ``cost``.

    One without a cost adds nothing to that. One without a mode is shared out, as it is in the fit.
    """
    table = rows.table
    failed = np.flatnonzero(chosen & table.failed)
    cell, labels = replace(request, rows=rows).unit_cells
    claims = labels.iloc[cell[rows.unit_of_row[failed]]].reset_index(drop=True)
    count = table.count[failed]
    amount = (
        np.zeros(len(failed)) if cost is None else np.nan_to_num(claim_costs(rows, cost)[failed])
    )
    values = pd.DataFrame({"claims": count, "cost": count * amount})
    modes, name = record.training.reader.modes, request.mode_label
    if name is not None and modes is not None and rows.mode is not None:
        code = rows.mode[table.row[failed]]
        written_as = rows.frame.get(modes.labels.name, pd.Series(np.nan, rows.frame.index))
        claims[name] = written_as.to_numpy(object)[table.row[failed]]
        blank = np.flatnonzero(code == BLANK)
        shares = modes.of(code[blank], rows.group[failed[blank]], table.upper[failed[blank]])
        copies = np.repeat(blank, len(modes.labels))
        shared = claims.iloc[copies].assign(**{str(name): np.tile(modes.labels, len(blank))})
        labelled = code != BLANK
        claims = pd.concat([claims[labelled], shared])
        values = pd.concat([values[labelled], values.iloc[copies].mul(shares.ravel(), axis=0)])
    return with_keys(claims, values)


def with_keys(keys: pd.DataFrame, values: pd.DataFrame) -> pd.DataFrame:
    """The values, indexed by the labels of their cells, so that no name of a key can clash."""
    if keys.columns.empty:
        return values.set_axis(np.zeros(len(values), dtype=np.int64))
    return values.set_axis(pd.MultiIndex.from_frame(keys.astype(object)))


def added_up(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """One row for each cell that any part has. A cell without a label is one too."""
    stacked = pd.concat([part for part in parts if len(part)] or parts[:1])
    columns = list(dict.fromkeys(name for part in parts for name in part))
    levels = list(range(stacked.index.nlevels))
    return stacked.reindex(columns=columns).groupby(level=levels, dropna=False).sum()


def as_result(table: pd.DataFrame, by: Labels) -> pd.DataFrame:
    """The ``by`` columns, and then the figures."""
    if clash := [name for name in as_labels(by) if name in table.columns]:
        raise ValueError(f"by={clash} is also a column of the result. Copy it to another name.")
    return table.reset_index(drop=not as_labels(by)).infer_objects()
