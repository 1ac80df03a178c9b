"""A standard table's rows, cut into episodes on the days when signals changed."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from skrel._typing import Bools, Floats, Ints
from skrel.data._columns import Layout
from skrel.data._dates import dates_of, to_dates, to_days
from skrel.data._table import Table
from skrel.io._reading_changes import Changes, Service

#: Days that are worked out from ages are whole if they are this near it.
_ROUNDING = 1e-6
#: These tell of how a row ends, and would be wrong for any earlier part of it.
_OF_THE_END = ("mode", "usage", "report_date", "failure_date")
#: A unit and a day, which is never further than this from 1970, make one sorted key.
_DAYS_A_UNIT = 2**22


class Episodes(NamedTuple):
    """Each is a part of a ``row`` of the Table, and has the values of a ``change``, or -1 for none.

    One that is ``cut`` from the episode before it begins on the ``day`` of its change.
    """

    row: Ints
    change: Ints
    cut: Bools
    day: Floats


def _whole(days: Floats) -> Ints:
    return np.floor(days + _ROUNDING).astype(np.int64)


def _key(unit: Ints, day: Ints) -> Ints:
    return unit * _DAYS_A_UNIT + day


def service_of(frame: pd.DataFrame, unit_col: Hashable, table: Table) -> Service:
    """When each unit was watched."""
    firsts = frame.iloc[table.row[table.first]]
    # A Table has a row in which the unit did not age at its exit date alone.
    entered = to_days(firsts["entry_date"]) if "entry_date" in frame else table.day[table.first]
    return Service(
        ids=firsts[unit_col].reset_index(drop=True),
        first_day=_whole(entered),
        last_day=_whole(table.exit_day[table.last]),
    )


def _deadlines(table: Table) -> Ints:
    """The last day whose readings may inform each row."""
    opens = table.opening_day
    # An interval leaves out the date at which it opens, so a failure in it is of a later day.
    later_day = (table.exit_day > opens) & (opens - _whole(opens) < _ROUNDING)
    before_failure = _whole(opens) - 1 + later_day
    before_next_row = np.maximum(-_whole(-table.exit_day) - 1, _whole(table.day))
    survived = np.where(table.last, _whole(table.exit_day), before_next_row)
    deadline = _key(table.unit, np.where(table.failed, before_failure, survived))
    # What may not inform a row may not inform those before it.
    return np.minimum.accumulate(deadline[::-1])[::-1] - _key(table.unit, 0 * table.unit)


def cut_rows(table: Table, changes: Changes) -> tuple[Episodes, Bools]:
    """The episodes in order, and which changes came too late for any."""
    deadline = _deadlines(table)
    opened = _whole(table.day)
    changed = _key(changes.unit, changes.day)

    known_at_entry = _key(table.unit, np.minimum(opened, deadline))
    latest = np.searchsorted(changed, known_at_entry, side="right") - 1
    latest[np.append(changes.unit, -1)[latest] != table.unit] = -1

    informed = np.searchsorted(_key(table.unit, deadline), changed)
    too_late = np.append(table.unit, -1)[informed] != changes.unit
    cuts = np.flatnonzero(~too_late)
    cuts = cuts[changes.day[cuts] > opened[informed[cuts]]]

    row = np.append(np.arange(len(table)), informed[cuts])
    order = np.argsort(row, kind="stable")
    episodes = Episodes(
        row=row[order],
        change=np.append(latest, cuts)[order],
        cut=order >= len(table),
        day=np.append(table.day, changes.day[cuts])[order],
    )
    return episodes, too_late


def _of_the_end(frame: pd.DataFrame, survived: Bools) -> list[Hashable]:
    """The columns that tell of a row's end: the standard ones, and any that no survivor has."""
    survivors = frame[survived]
    labels: list[Hashable] = [label for label in _OF_THE_END if label in frame]
    if len(survivors):
        labels += [label for label in frame if survivors[label].isna().all()]
    # A cost that survivors have too is a price, and holds throughout.
    if "cost" in frame and (survivors["cost"].isna() | survivors["cost"].isin([0])).all():
        labels.append("cost")
    return labels


def episode_table(
    frame: pd.DataFrame, layout: Layout, table: Table, episodes: Episodes
) -> pd.DataFrame:
    """The user's rows, each repeated for its episodes, with their ages and dates."""
    parts = table.take(episodes.row)
    cut = episodes.cut
    goes_on = np.roll(cut, -1)
    gained = np.divide(episodes.day - parts.day, parts.pace, out=np.zeros(len(cut)), where=cut)
    entry = np.minimum(parts.entry + gained, parts.lower)
    # Rounding must not leave a sliver of time at risk after a reading on the last day.
    entry = np.where(cut & (episodes.day > parts.exit_day - _ROUNDING), parts.lower, entry)
    next_entry = np.roll(entry, -1)
    failed = parts.failed & ~goes_on

    result = frame.iloc[parts.row].reset_index(drop=True)
    for label in _of_the_end(frame.iloc[table.row], ~table.failed):
        result[label] = result[label].mask(goes_on)
    age_label = "duration" if "duration" in frame else "lower"
    if "entry" not in frame:
        result.insert(list(frame).index(age_label), "entry", result[age_label])
    ages = {
        "entry": entry,
        "duration": np.where(goes_on, next_entry, parts.exit),
        "lower": np.where(goes_on, next_entry, parts.lower),
        "upper": np.where(failed, parts.upper, np.nan),
    }
    for label in [label for label in ages if label in result]:
        if result[label].dtype.kind == "m":
            result[label] = pd.to_timedelta(ages[label] * (layout.unit_days or 1.0), unit="D")
        else:
            result[label] = ages[label]
    if "event" in frame:
        result["event"] = failed.astype(bool if frame["event"].dtype == bool else np.int64)
    if "in_service" in frame:
        result["in_service"] = parts.in_service & ~goes_on
    cut_on = dates_of(episodes.day)
    if "entry_date" in frame:
        result["entry_date"] = np.where(cut, cut_on, to_dates(result["entry_date"]))
    if "exit_date" in frame:
        result["exit_date"] = np.where(goes_on, np.roll(cut_on, -1), to_dates(result["exit_date"]))
    return result
