"""The section on batches that fail more than their age explains."""

from functools import partial

import pandas as pd

from skrel.data._batches import batch_name
from skrel.diagnostics._alarms import alarms_of
from skrel.diagnostics._batches import ENTRY_MONTH
from skrel.plotting._batches import draw_batches
from skrel.report._document import Column, Section, Table, Text, counted
from skrel.report._subject import MOST_ROWS, Subject

_TITLE, _NAMED, _WORST = "Alarms", 5, 8


def _finding(alarms: pd.DataFrame, what: str) -> Text:
    raised = [batch_name(label) for label in alarms.iloc[:, 0][alarms["alarm"]]]
    if not raised:
        return Text(f"No batch (by {what}) fails clearly more than its age explains.")
    names = ", ".join(raised[:_NAMED]) + f" and {len(raised) - _NAMED:,} more" * (
        len(raised) > _NAMED
    )
    return Text(
        f"{counted(len(raised), 'batch', 'batches')} of {len(alarms):,} (by {what}) had more "
        f"failures than age explains: {names}.",
        alert=True,
    )


def alarms(subject: Subject, keys: pd.DataFrame | None) -> Section:
    """``keys`` has the batch of each training row."""
    if keys is None:
        why = "No batches were compared, since the data have no dates and no production column."
        return Section(_TITLE, [Text(why)])
    name = keys.columns[0]
    try:
        batches = alarms_of(subject.record, keys, [name])
    except ValueError as error:
        return Section(_TITLE, [Text(f"No batches were compared. {error}")])
    table = batches.sort_values(["alarm", "p_value"], ascending=[False, True], kind="stable")
    columns = [
        Column("Month" if name == ENTRY_MONTH else str(name), table[name].tolist()),
        Column("Units", table["units"].tolist(), "count", detail=True),
        Column("Failed", table["observed"].tolist(), "count"),
        Column("Expected", table["expected"].tolist(), "expected"),
        Column("Ratio", table["ratio"].tolist(), "ratio"),
        Column("Ratio, low (95%)", table["lower"].tolist(), "ratio", detail=True),
        Column("Ratio, high (95%)", table["upper"].tolist(), "ratio", detail=True),
        Column("p-value", table["p_value"].tolist(), "fine", detail=True),
        Column("Alarm", table["alarm"].tolist()),
    ]
    finding, raised = _finding(table, str(name)), int(table["alarm"].sum())
    how = (
        "Each batch is compared with the others at the same ages. If all were sound, about one "
        "report in twenty would still show an alarm. The forecast treats a batch apart only if "
        "the model has it as a group or a covariate."
    )
    chart = subject.chart(
        "Claims per thousand units of each batch, by age. A batch that is too young has no point.",
        partial(draw_batches, subject.model, keys, batches, None),
    )
    most = min(max(raised, _WORST), 3 * MOST_ROWS)
    listed = Table("Batches, the most suspect first", columns, most, table["alarm"].tolist())
    return Section(_TITLE, [finding, Text(how), *chart, listed], finding)
