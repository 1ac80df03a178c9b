"""Units' ids, matched between two tables that do not write them alike."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

from skrel._typing import Bools, Ints
from skrel.data._values import refuse

_WHOLE = re.compile(r"(\d+)\.0*")


class Matches(NamedTuple):
    """For each id sought, its position among those known, or -1, and how it was found."""

    position: Ints
    loose: Bools
    ambiguous: Bools


def is_blank(column: pd.Series) -> Bools:
    """Which cells are missing, or hold nothing but spaces."""
    blank = column.isna().to_numpy(bool, copy=True)
    if column.dtype.kind not in "iufb":
        blank[~blank] = [not str(cell).strip() for cell in column.to_numpy(object)[~blank].tolist()]
    return blank


def refuse_rounded(column: pd.Series) -> None:
    """Raise if ids are floats so large that neighbours cannot be told apart."""
    rounded = np.zeros(len(column), dtype=bool)
    if column.dtype.kind == "f":
        rounded[column.notna()] = np.spacing(np.abs(column.dropna().to_numpy())) > 1
    elif pd.api.types.infer_dtype(column) not in ("string", "integer"):
        rounded[:] = [isinstance(cell, float) and abs(cell) >= 2**53 for cell in column]
    remedy = "Pass the file's path, or read the ids as text: pandas.read_csv(path, dtype=str)."
    refuse(column, rounded, "has long ids as floats, which lose the last digits,", remedy)


def _key(label: object) -> str:
    """An id without its type, case, surrounding spaces or leading zeros."""
    text = str(label)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
    text = text.strip().casefold()
    if "." in text and (whole := _WHOLE.fullmatch(text)):
        text = whole[1]
    return text.lstrip("0") or text[:1]


def _keys(labels: pd.Index) -> pd.Index:
    return pd.Index([_key(label) for label in labels.tolist()], dtype=object)


def match_ids(sought: pd.Series, known: pd.Series) -> Matches:
    """Find ids among distinct ones: as they are, or else where just one is written alike.

    A number is never exactly a text, since 7 may once have been "007" as well as "7".
    """
    # As objects, because a comparison of integers with floats would round the long ones.
    wanted, labels = (pd.Index(ids.to_numpy(object), dtype=object) for ids in (sought, known))
    given = ~is_blank(sought)
    position = np.full(len(wanted), -1)
    position[given] = labels.get_indexer(wanted[given])
    left = given & (position < 0)
    ambiguous = np.zeros(len(wanted), dtype=bool)
    if left.any():
        keys, known_keys = _keys(wanted[left]), _keys(labels)
        near = np.flatnonzero(known_keys.isin(keys))
        shared = known_keys[near].duplicated(keep=False)
        position[left] = np.append(near[~shared], -1)[known_keys[near[~shared]].get_indexer(keys)]
        ambiguous[left] = keys.isin(known_keys[near[shared]])
    return Matches(position, left & (position >= 0), ambiguous)
