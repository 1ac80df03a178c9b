"""Regions grouped by their seasons: the paper's section 5.3.1."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import pandas as pd

from skrel import _arguments as check
from skrel._inputs import DateLike, Outcome, TableLike, TimeUnit
from skrel._typing import Ints
from skrel._warn import warn
from skrel.data._columns import Layout, as_frame, find_column, with_outcome
from skrel.data._dates import day_of
from skrel.data._labels import factorize
from skrel.data._risk_set import read_as_of_now
from skrel.data._time import unit_days
from skrel.data._values import listing
from skrel.lifetime._months import MONTH_NAMES, age_by_month, month_of
from skrel.lifetime._paths import Episodes, Pieces
from skrel.preprocessing._base import ColumnAdder

#: Each region's month starts with this many failures at the fleet's rate, so that a tiny region is
#: not made a cluster of its own by chance.
_PSEUDO_FAILURES = 1.0


@dataclass(kw_only=True, eq=False, repr=False)
class SeasonalClusterer(ColumnAdder):
    """Group regions whose monthly return rates are alike, by agglomerative clustering.

    A region's rate in a calendar month is its failures over its time at risk in that month. ``fit``
    takes a table with the standard names and dates; ``transform`` needs only the region.

    Parameters
    ----------
    n_clusters : int
        The number of clusters. They are numbered from 1, the one with most time at risk.
    region_col : str
        The column to cluster.
    output_col : str
        The column to add. The default makes the clusters an estimator's groups.
    normalize : bool
        Whether to divide each region's rates by their mean, and so cluster on shape alone.
    linkage : {"ward", "complete", "average", "single"}
        As in ``sklearn.cluster.AgglomerativeClustering``.
    time_unit : str
        The unit of the ages.
    freeze_date : date, optional
        Nothing dated later is used.

    Attributes
    ----------
    labels_ : pandas.Series
        Each region's cluster. A region not seen in ``fit`` goes to cluster 1, with a warning.
    rates_ : pandas.DataFrame
        Failures per unit of time at risk, by region and month, as clustered.
    """

    n_clusters: int = 4
    region_col: Hashable = "region"
    output_col: Hashable = "group"
    normalize: bool = False
    linkage: Literal["ward", "complete", "average", "single"] = "ward"
    time_unit: TimeUnit = "day"
    freeze_date: DateLike | None = None

    def _added(self) -> list[Hashable]:
        return [self.output_col]

    def fit(self, X: TableLike, y: Outcome | None = None) -> Self:
        """Work out the rates, and cluster them."""
        from sklearn.cluster import AgglomerativeClustering

        features = as_frame(X)
        freeze = None if self.freeze_date is None else day_of(self.freeze_date, "freeze_date")
        layout = Layout({}, unit_days(self.time_unit), freeze)
        frame = with_outcome(features, y, layout)
        table, _ = read_as_of_now(frame, layout)
        table = table.take((table.exit > table.entry) & (table.count > 0))
        if not table.dated or not table.failed.any():
            raise ValueError("Seasons need failures, and an 'entry_date' or 'exit_date' column.")
        region, regions = factorize(find_column(frame, self.region_col, "region_col"), table.row)
        if check.whole_number("n_clusters", self.n_clusters, 1) > len(regions):
            raise ValueError(
                f"n_clusters is {self.n_clusters}, but there are {len(regions)} regions."
            )

        rows = np.arange(len(table))
        episodes = Episodes(rows, table.entry, table.entry[:, None], table.day, table.pace)
        by_month = age_by_month(episodes, Pieces(rows, rows, table.entry, table.exit))
        exposure, failures = np.zeros((2, len(regions), 12))
        np.add.at(exposure, region, table.count[:, None] * by_month)
        np.add.at(failures, (region, month_of(table.exit_day)), table.count * table.failed)
        pseudo_exposure = _PSEUDO_FAILURES * exposure.sum() / failures.sum()
        rates = (failures + _PSEUDO_FAILURES) / (exposure + pseudo_exposure)
        rates /= rates.mean(axis=1, keepdims=True) if self.normalize else 1.0

        cluster = np.zeros(len(regions), dtype=np.int64)
        if len(regions) > 1:
            clustering = AgglomerativeClustering(self.n_clusters, linkage=self.linkage)
            cluster = clustering.fit_predict(rates)
        rank = np.argsort(np.argsort(-np.bincount(cluster, exposure.sum(axis=1)), kind="stable"))
        self.labels_ = pd.Series(
            rank[cluster] + 1, regions.rename(self.region_col), name=self.output_col
        )
        self.rates_ = pd.DataFrame(rates, self.labels_.index, list(MONTH_NAMES))
        return self._remember(features)

    def _values(self, frame: pd.DataFrame) -> list[Ints]:
        region, regions = factorize(find_column(frame, self.region_col, "region_col"))
        labels = self.labels_.reindex(regions)
        if labels.isna().any():
            warn(
                f"Region {listing(list(regions[labels.isna()]))} of {self.region_col!r} was not "
                "seen in fit, and goes to cluster 1, the largest. Refit to place it by its own "
                "returns."
            )
        return [labels.fillna(1).to_numpy(dtype=np.int64)[region]]
