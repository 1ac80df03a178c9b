"""Columns whose names say that they matter, or that they mean the opposite."""

import difflib
import re
from collections.abc import Hashable

import pandas as pd

from skrel.data._columns import ROLES, Layout

#: For each optional role, other names for it, and what is assumed without it.
_OTHER_NAMES = {
    "count": (
        ".*(quantity|qty).*|freq|frequency|n|(n|num|no|number)(of)?(units|items)|number(instate)?"
        "|(total)?units(sold|shipped|infield)?|total|cnt|unitcount|(case)?weights?",
        "each row is one unit",
    ),
    "entry": (
        "(entry|start|truncation)(age|time|hours|days)|ageatentry|(left)?truncation|start",
        "every unit counts as watched from new",
    ),
    "age_limit": (
        "warranty(length|limit|period|term|months|days|years)?|maxage",
        "failures count at any age",
    ),
    "use_rate": (
        "usagerate|(miles|km|hours|cycles)per(day|week|month|year)",
        "units age at the rate 1",
    ),
    "in_service": ("(is)?(active|inuse|infield|inservice)", "every survivor counts as in service"),
    "joins": ("join(ing)?(date)?", "every unit is in service already"),
    "leaves": ("leav(e|ing)(date)?", "no unit is withdrawn"),
    "group": ("grp", "all units form one population"),
    "entry_date": ("dateofentry", "the calendar goes without it"),
    "exit_date": ("dateofexit", "the calendar goes without it"),
}
_NUMERIC = ("count", "entry", "age_limit", "use_rate")
#: Words that are spelt like a role by chance.
_UNRELATED = ("county", "country", "court", "entity", "loans", "leases", "levels")
#: For each flag, names that say the opposite, then what 1 is read as and what the name says.
_OPPOSITES = {
    "event": (
        "cens|censor(ed|ing)?|suspen(ded|sion)|surviv(ed|or)|alive|working|running",
        "a failure",
        "a survivor",
    ),
    "in_service": (
        "retired|removed|scrapped|withdrawn|decommissioned|inactive|outofservice|left|gone",
        "in service",
        "out of service",
    ),
}


def _plain(label: Hashable) -> str:
    return re.sub(r"[\W_]+", "", str(label).casefold())


def used_columns(frame: pd.DataFrame, layout: Layout) -> list[Hashable]:
    """The columns that an estimator reads, in the table's order."""
    unread = () if layout.unit_days else ("entry_date", "exit_date")
    roles = *ROLES, *("usage", "usage_limit") * layout.usage
    columns = (layout.column(frame, role, optional=True) for role in roles if role not in unread)
    used = {layout.report_col, *layout.reserved, *(c.name for c in columns if c is not None)}
    used.add(layout.batch_col)
    return [label for label in frame.columns if label in used]


def _could_be(role: str, column: pd.Series) -> bool:
    name, standard = _plain(column.name), _plain(role)
    close = name[:1] == standard[0] and difflib.SequenceMatcher(None, name, standard).ratio() >= 0.8
    if not (re.fullmatch(_OTHER_NAMES[role][0], name) or (close and name not in _UNRELATED)):
        return False
    if role not in _NUMERIC:
        return True
    if column.dtype.kind not in "iufm":
        return False
    if role == "count" and (column.dtype.kind == "m" or (column.dropna() % 1 != 0).any()):
        return False
    # A column of the default would change nothing, and one that numbers the rows is no count.
    numbers_rows = role == "count" and len(column) > 3 and (column.diff().iloc[1:] == 1).all()
    return (
        not numbers_rows and not column.isin({"entry": [0], "age_limit": []}.get(role, [1])).all()
    )


def namesake_warnings(
    frame: pd.DataFrame, layout: Layout, trained_on: pd.Index | None = None
) -> list[str]:
    """A warning for each column that is not used, though it looks as if it should be.

    A fleet is not asked again about the columns that the model was ``trained_on``.
    """
    fleet = trained_on is not None
    messages = []
    used = [*used_columns(frame, layout), *(() if trained_on is None else trained_on)]
    spare = [label for label in frame.columns if label not in used and label not in ROLES]
    for role, (_, assumed) in _OTHER_NAMES.items():
        absent = layout.requested.get(role) is None and role not in frame.columns
        if (
            not absent
            or (role.endswith("date") and not layout.unit_days)
            or (fleet and role in ("entry", "group"))
        ):
            continue
        remedy = f"Rename it {role!r}" if fleet else f"Pass {role}_col={{!r}}"
        unit = ", once it is in the unit of the ages" if role in ("entry", "age_limit") else ""
        messages += [
            f"Column {label!r} is not used, so {assumed}. {remedy.format(label)} to use it{unit}; "
            f"if it means something else, drop it or pass {role}_col=False."
            for label in spare
            if _could_be(role, frame[label])
        ]
    return messages


def inverted_warnings(frame: pd.DataFrame, layout: Layout) -> list[str]:
    """A warning if the column that says "failed" is called "censored", or the like."""
    messages = []
    for role, (names, read, meant) in _OPPOSITES.items():
        column = layout.column(frame, role, optional=True)
        if column is None or not re.fullmatch(f"(is|right)?({names})(flag)?", _plain(column.name)):
            continue
        values = (str(value).strip().lower() for value in column.dropna().unique())
        if all(re.fullmatch(r"[01](\.0)?|true|false|y(es)?|no?", value) for value in values):
            messages.append(
                f"In column {column.name!r}, 1 (or true) is read as {read}, but its name says that "
                f"1 is {meant}. If so, use df[{column.name!r}] == 0 in its place. If not, rename "
                f"it {role!r}."
            )
    return messages
