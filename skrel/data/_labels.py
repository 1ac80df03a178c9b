"""Group labels, and the cells that ``by=`` splits a forecast into."""

import unicodedata
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from skrel._inputs import Labels
from skrel._typing import Bools, Ints
from skrel.data._columns import Layout, find_column
from skrel.data._limits import check_limit
from skrel.data._values import refuse

#: The label of the only group of a table without a group column.
WHOLE_FLEET = "all"


def factorize(column: pd.Series, rows: slice | Ints = slice(None)) -> tuple[Ints, pd.Index]:
    """Number the labels in some rows, in sorted order. A missing label is an error."""
    remedy = "Fill down with .ffill() if cells were merged. If not, use a label such as 'unknown'."
    refuse(column, column.isna(), "is missing", remedy)
    codes, labels = pd.factorize(column.iloc[rows], sort=True)
    return codes.astype(np.int64), pd.Index(np.asarray(labels), tupleize_cols=False)


def read_groups(
    frame: pd.DataFrame, layout: Layout, rows: Ints, failed: Bools
) -> tuple[Ints, pd.Index]:
    """The group of each of the rows, and the groups' labels, named as the column is."""
    column = layout.column(frame, "group")
    if column is None:
        return np.zeros(len(rows), dtype=np.int64), pd.Index([WHOLE_FLEET])
    if (blank := column.isna().to_numpy()[rows])[~failed].all() and not blank[failed].all():
        remedy = "A failure mode is not a group, since survivors have none: pass group_col=False."
        refuse(column, column.isna(), "is missing for every survivor,", remedy)
    codes, labels = factorize(column, rows)
    check_limit("groups", len(labels))
    return codes, labels.rename(column.name)


def spelling(label: Hashable) -> str:
    """A label without its case, its spacing, its invisible marks or its Unicode form."""
    text = unicodedata.normalize("NFKC", str(label)).casefold().removesuffix(".0")
    return "".join(c for c in text if not c.isspace() and unicodedata.category(c) != "Cf")


def respellings(name: Hashable, labels: Iterable[Hashable]) -> list[str]:
    """A warning if some labels of a column are one label spelt in several ways."""
    alike: dict[str, list[Hashable]] = {}
    for label in labels:
        alike.setdefault(spelling(label), []).append(label)
    return [
        f"Column {name!r} has {' and '.join(map(ascii, same))}, which differ only in case, spacing "
        "or form, and are kept apart. Spell them alike if they are the same, or rename one if not."
        for same in alike.values()
        if len(same) > 1
    ][:3]


def match_groups(frame: pd.DataFrame, known: pd.Index, rows: Ints) -> tuple[Ints, list[Hashable]]:
    """Number a new table's groups as in the fit. Return the unseen ones too, which come after."""
    if known.name is None or (len(known) == 1 and known.name not in frame.columns):
        return np.zeros(len(rows), dtype=np.int64), []
    column = find_column(frame, known.name, "The fitted group_col")
    codes, labels = factorize(column, rows)
    position = known.astype(object).get_indexer(labels.astype(object))
    unseen = list(labels[position < 0])
    check_limit("groups", len(unseen))
    spellings = {spelling(label): type(label) is str for label in known}
    mistyped = [u for u in unseen if spellings.get(spelling(u)) is (type(u) is not str)]
    remedy = "Convert the column to the type it had in fit, with .astype."
    refuse(column, column.isin(mistyped), "mixes up text and numbers for a fitted group", remedy)
    misspelt = [label for label in unseen if spelling(label) in spellings]
    remedy = "Spell it as in fit, or give a new group a label of its own."
    refuse(column, column.isin(misspelt), "spells a fitted group in another way", remedy)
    position[position < 0] = len(known) + np.arange(len(unseen))
    return position[codes].astype(np.int64), unseen


def as_labels(labels: object) -> list[Hashable]:
    """A list of column labels, from None, one or several."""
    if isinstance(labels, Iterable) and pd.api.types.is_list_like(labels):
        return list(labels)
    return [] if labels is None else [labels]


def distinct_rows(keys: pd.DataFrame) -> tuple[Ints, pd.DataFrame]:
    """Number the rows by their labels, and list the distinct ones, sorted."""
    # Rows with an empty label are numbered too, so that the parts add up to the whole.
    codes = keys.groupby(list(keys), dropna=False, observed=True).ngroup().to_numpy(dtype=np.int64)
    return codes, keys.iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True)


def read_cells(frame: pd.DataFrame, by: Labels, rows: Ints) -> tuple[Ints, pd.DataFrame]:
    """The cell of each of the rows, and a table of the cells' labels, sorted."""
    if not (labels := as_labels(by)):
        return np.zeros(len(rows), dtype=np.int64), pd.DataFrame(index=range(1))
    keys = pd.DataFrame({label: find_column(frame, label, "by").array[rows] for label in labels})
    return distinct_rows(keys)
