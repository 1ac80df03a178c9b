"""New units of a stated group and covariates, which is what an engineer's questions are about."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from skrel._inputs import TableLike
from skrel._typing import Floats, Ints
from skrel.data._columns import as_frame
from skrel.data._covariates import design_matrix
from skrel.data._labels import match_groups
from skrel.data._limits import check_limit
from skrel.fitted._record import Fitted, Record
from skrel.forecast._fleet import Fleet

BOUNDS = ["lower", "median", "upper"]


class NewUnits(NamedTuple):
    """``labels`` has the group and the covariates of each unit of ``fleet``."""

    labels: pd.DataFrame
    fleet: Fleet
    new_groups: tuple[Hashable, ...] = ()

    def take(self, units: Ints) -> "NewUnits":
        """Some of the units."""
        return NewUnits(self.labels.iloc[units], self.fleet.take(units), self.new_groups)

    def seen_by(self, record: Record, part: Fitted) -> Fleet:
        """The units with only the covariates of one of the record's lives."""
        columns = record.training.reader.columns_of(part.arguments)
        return replace(self.fleet, x=self.fleet.x[:, columns])

    def labelled(self, table: pd.DataFrame, unit: Ints) -> pd.DataFrame:
        """The table, after the labels of each row's unit."""
        return side_by_side(self.labels.iloc[unit], table)


def side_by_side(labels: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """One table of both. A user's column with the name of a result's gains an underscore."""
    taken = [*labels.columns, *table.columns]
    renamed = {name: unused(name, taken) for name in labels.columns if name in table.columns}
    parts = labels.rename(columns=renamed), table
    return pd.concat([part.reset_index(drop=True) for part in parts], axis=1)


def unused(label: Hashable, taken: Iterable[Hashable]) -> Hashable:
    """The label, with as many underscores after it as set it apart."""
    taken = set(taken)
    while label in taken:
        label = f"{label}_"
    return label


def every_mode(record: Record) -> Hashable:
    """The label of all the modes together."""
    return unused("all", () if record.modes is None else record.modes)


def reference_values(record: Record) -> dict[Hashable, object]:
    """The reference unit's covariates: a category's first level, False, or a number's mean."""
    frame = record.training.rows.frame
    values: dict[Hashable, object] = {}
    for covariate in record.training.reader.covariates:
        is_flag = pd.api.types.infer_dtype(frame[covariate.label]) == "boolean"
        centre = False if is_flag else covariate.centre
        values[covariate.label] = covariate.levels[0] if covariate.levels else centre
    return values


def new_units(record: Record, X: TableLike | None = None) -> NewUnits:
    """A unit for each row of ``X``, in every group if it names none. By default the reference."""
    groups, covariates = record.groups, record.training.reader.covariates
    if X is None:
        frame = pd.DataFrame(reference_values(record), index=range(1))
    else:
        frame = as_frame(X)
        if not covariates and groups.name not in frame.columns:
            lack = "no groups" if groups.name is None else f"X lacks its group, {groups.name!r}"
            raise ValueError(
                f"X gives covariates and groups, but the model has no covariates and {lack}. "
                "Leave X out, or fit PropHazards or CumulativeDamage with covariates=."
            )
        if not len(frame):
            raise ValueError("X has no rows. Give one for each unit, or leave X out.")
    row = np.arange(len(frame))
    x = design_matrix(frame, covariates, row)
    if groups.name is not None and groups.name in frame.columns and X is not None:
        group, unseen = match_groups(frame, groups, row)
        of_group = frame[groups.name].array
    else:
        check_limit("forecast rows (horizons x groups)", len(groups) * len(frame))
        group, row = np.divmod(np.arange(len(groups) * len(frame)), len(frame))
        of_group, unseen = groups.array[group], []
    columns = {covariate.label: frame[covariate.label].array[row] for covariate in covariates}
    columns = columns if groups.name is None else {groups.name: of_group} | columns
    labels = pd.DataFrame(columns, index=range(len(row)))
    return NewUnits(labels, Fleet.of(group, x[row]), tuple(unseen))


def credible_bounds(draws: Floats, levels: list[float]) -> Floats:
    """Quantiles of the last axis, along a new last one. Draws may be infinite."""
    return np.moveaxis(np.quantile(draws, levels, axis=-1, method="closest_observation"), 0, -1)
