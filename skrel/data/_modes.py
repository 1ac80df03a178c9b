"""The column of failure modes, and the shares in which failures without one are given out."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from skrel._typing import Floats, Ints
from skrel.data._columns import find_column
from skrel.data._labels import factorize
from skrel.data._limits import check_limit
from skrel.data._table import Table

#: The codes of an empty cell, and of a mode that the fit did not see.
BLANK, UNSEEN = -1, -2
#: Shares may change with age, so they are taken in bands of this many failures or more.
_BAND_SIZE = 40
_MOST_BANDS = 12
#: A band may have few failures or none, so the wider shares count as this many more.
_PRIOR_FAILURES = 5.0


def _labels(column: pd.Series) -> pd.Series:
    column = column.astype(object)
    blanks = [label for label in column.dropna().unique() if not str(label).strip()]
    return column.mask(column.isin(blanks)) if blanks else column


def _shrunk_shares(counts: Floats, wider: Floats) -> Floats:
    total = counts.sum(-1, keepdims=True) + _PRIOR_FAILURES
    return np.asarray((counts + _PRIOR_FAILURES * wider) / total)


@dataclass(frozen=True)
class Modes:
    """``labels`` are named as their column is.

    ``shares`` (group and then any other, band, mode) are the modes' among the labelled failures, in
    the bands of age that ``edges`` part. ``counts`` are each mode's labelled failures.
    """

    labels: pd.Index
    edges: Floats
    shares: Floats
    counts: Floats

    @classmethod
    def learn(
        cls, frame: pd.DataFrame, label: Hashable, table: Table, group: Ints, named: list[Hashable]
    ) -> Self:
        """The modes of the failures so far, and those that are ``named``."""
        column = _labels(find_column(frame, label, "mode_col"))
        rows = np.flatnonzero(
            table.failed & (table.count > 0) & column.notna().to_numpy()[table.row]
        )
        if not len(rows):
            raise ValueError(
                f"Column {label!r} gives no mode for any failure by the freeze date. Fill it in, "
                "or fit the estimator alone."
            )
        codes, labels = factorize(pd.Series([*column.iloc[table.row[rows]], *named], dtype=object))
        check_limit("failure modes", len(labels))
        age = table.upper[rows]
        count = table.count[rows]
        bands = int(np.clip(count.sum() // _BAND_SIZE, 1, _MOST_BANDS))
        edges = np.quantile(age, np.arange(bands) / bands, weights=count, method="inverted_cdf")[1:]
        counts = np.zeros((group.max() + 2, bands, len(labels)))
        np.add.at(counts, (group[rows], np.searchsorted(edges, age), codes[: len(rows)]), count)
        totals = counts.sum(axis=(0, 1))
        shares = _shrunk_shares(counts, _shrunk_shares(counts.sum(axis=0), totals / totals.sum()))
        return cls(labels.infer_objects().rename(label), edges, shares, totals)

    def codes(self, frame: pd.DataFrame) -> Ints:
        """Each row's mode, ``BLANK`` or ``UNSEEN``."""
        if self.labels.name not in frame.columns:
            return np.broadcast_to(BLANK, len(frame))
        codes, distinct = pd.factorize(_labels(frame[self.labels.name]))
        known = self.labels.astype(object).get_indexer(pd.Index(distinct, dtype=object))
        return np.append(np.where(known < 0, UNSEEN, known), BLANK)[codes]

    def share_in(self, chosen: Sequence[int], code: Ints, group: Ints, age: Floats) -> Floats:
        """The share of each failure that is any of the ``chosen`` modes'."""
        shares = self.shares[..., list(chosen)].sum(axis=-1)
        guess = shares[np.minimum(group, len(shares) - 1), np.searchsorted(self.edges, age)]
        return np.round(np.where(code == BLANK, guess, np.isin(code, chosen)), 12)

    def of(self, code: Ints, group: Ints, age: Floats) -> Floats:
        """The share of each failure that is each mode's, shaped (failure, mode)."""
        guess = self.shares[
            np.minimum(group, len(self.shares) - 1), np.searchsorted(self.edges, age)
        ]
        return np.where(code[:, None] == BLANK, guess, code[:, None] == np.arange(len(self.labels)))
