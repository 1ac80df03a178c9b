"""The sections on what the forecast rests on: the data, convergence and the warnings."""

from collections.abc import Iterable, Mapping

import numpy as np

from skrel.fitted._display import facts, title
from skrel.fitted._record import Record
from skrel.report._document import Block, Column, Section, Table, Text, counted

NOT_CONVERGED = Text(
    "The fit has not converged, so these figures cannot be relied on. Have the model fitted again "
    "before using them.",
    alert=True,
)
_SAMPLING = "Draws", "Converged", "Likelihood"
#: The reserve and the alarms read columns that the fit does not.
_RENAMED = {"Columns used": "Fitted to", "Ignored": "Other columns"}
_TALLIES = {"claims": "Claims", "sales": "Rows of sales"}


def _tallies(record: Record) -> dict[str, dict[str, int]]:
    attrs = record.training.rows.frame.attrs
    return {
        name: {str(status): count for status, count in attrs[key].items() if count}
        for key, name in _TALLIES.items()
        if isinstance(attrs.get(key), Mapping)
    }


def _pairs(name: str, pairs: Mapping[str, str]) -> Table:
    return Table(name, [Column("Item", list(pairs)), Column("Detail", list(pairs.values()))])


def data(record: Record) -> Section:
    """How the table was read, and what became of the claims and the sales."""
    table = record.training.rows.table
    rows = {"All units": table.last, "Failed": table.failed, "In service": table.in_service}
    units = [Column(name, [table.count[part].sum()], "count") for name, part in rows.items()]
    blocks: list[Block] = [Table("Units", units)]
    for name, counts in _tallies(record).items():
        columns = [
            Column("What became of them", [status.capitalize() for status in counts]),
            Column("Number", list(counts.values()), "count"),
        ]
        blocks.append(Table(name, columns))
    dummies = record.training.rows.frame.attrs.get("dummy_readings")
    if isinstance(dummies, Mapping) and (n_dummies := sum(dummies.values())):
        blocks.append(Text(f"{counted(n_dummies, 'dummy reading')} of usage count as empty."))
    read = {_RENAMED.get(k, k): v for k, v in facts(record).items() if k not in _SAMPLING}
    del read["Units"]
    blocks.append(_pairs("The model and its columns", {"Model": title(record)} | read))
    return Section("How the data were read", blocks)


def convergence(record: Record) -> Section:
    """Whether the draws can be trusted."""
    fits = [part.fit for part in record.fits.values()]
    columns = [
        Column("Fit", ["All failures" if mode is None else mode for mode in record.fits]),
        Column("Converged", [bool(fit.converged) for fit in fits]),
        Column("Worst R-hat", [np.max(fit.diagnostics.r_hat) for fit in fits], "fine"),
        Column("Effective draws", [fit.diagnostics.ess.min() for fit in fits], "expected"),
        Column("Divergent", [f.divergences / f.transitions for f in fits], "share", detail=True),
    ]
    words = (
        "The fit converged: its separate runs agree. That shows that the calculation is sound, "
        "not that the model suits the fleet."
    )
    sampling = {key: text for key, text in facts(record).items() if key in _SAMPLING}
    return Section(
        "Convergence",
        [
            Text(words) if record.converged else NOT_CONVERGED,
            Table("Each fit", columns),
            _pairs("Sampling", sampling),
        ],
    )


def warnings_of(record: Record, raised: Iterable[tuple[str, str]]) -> Section:
    """Those of the tallies and the fit, and those ``raised`` since: each a source and a message."""
    sources: dict[str, str] = {}
    for name, counts in _tallies(record).items():
        if others := [f"{status} {n:,}" for status, n in counts.items() if status != "used"]:
            used = f"{counts.get('used', 0):,} of {sum(counts.values()):,}"
            sources[f"{name}: {used} were used as given. The rest: {', '.join(others)}."] = "Data"
    for source, message in [*(("Fit", message) for message, _ in record.warnings), *raised]:
        sources.setdefault(message, source)
    if not sources:
        return Section("Warnings", [Text("There were none.")])
    columns = [Column("From", list(sources.values())), Column("Warning", list(sources))]
    finding = Text(f"Read the {counted(len(sources), 'warning')} under Warnings.", alert=True)
    return Section("Warnings", [Table("", columns)], finding)
