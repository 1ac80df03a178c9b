"""Sold units and the claims that count, as rows of the standard table."""

import numpy as np
import pandas as pd

from skrel._typing import Floats, Ints
from skrel.data._dates import dates_of
from skrel.data._table import SAME_DATE
from skrel.io._claim_intervals import with_ages, with_feasible_starts
from skrel.io._claim_sources import Claims, Sales
from skrel.io._claim_status import in_order


def _one_a_unit(lines: pd.DataFrame) -> pd.DataFrame:
    """Make one failure of each unit's lines, which are of one day or month."""
    rules = {"day": "first", "last_day": "first"}
    rules |= {"usage": "max", "mode": "first", "cost": "sum", "report_date": "min"}
    groups = lines.groupby("position")
    merged = groups.agg({name: rule for name, rule in rules.items() if name in lines})
    if "cost" in lines:
        merged["cost"] = groups["cost"].sum(min_count=1)
    if "mode" in lines:
        merged["mode"] = merged["mode"].where(merged["mode"].notna(), np.nan)
    return merged.reset_index()


def _failures(claims: Claims, unit: Ints, status: pd.Categorical, repeats: bool) -> pd.DataFrame:
    rows = in_order(claims, unit, status.isin(["used", "same day"]))
    lines = claims.details.assign(position=unit, day=claims.day, last_day=claims.days.last)
    return lines.iloc[rows] if repeats else _one_a_unit(lines.iloc[rows])


def _survivors(sales: Sales, failures: pd.DataFrame, freeze: float, repeats: bool) -> pd.DataFrame:
    """Each unit that goes on, at the freeze date or at its age limit."""
    failed = failures["position"].to_numpy()
    goes_on = sales.start <= freeze
    goes_on[failed] = repeats
    limit = np.inf if sales.cover is None else sales.cover.days
    served = np.minimum(freeze - sales.start, limit)
    # The half day given to a failure on the day of sale may be more than the unit has had.
    age = served.copy()
    np.maximum.at(age, failed, failures["age"].to_numpy())
    columns = {
        "position": np.arange(len(age)),
        "day": sales.start + served,
        "age": age,
        "in_service": served < limit - SAME_DATE,
    }
    if sales.usage_rate is not None:
        # Rounded so that a reading which needs no scaling comes back as it was.
        columns["usage"] = np.round(sales.usage_rate * age, 6)
        if "usage" in failures:
            # A reading scaled in proportion may fall short of one taken at a claim.
            np.maximum.at(columns["usage"], failed, failures["usage"].fillna(0.0).to_numpy())
    return pd.DataFrame(columns)[goes_on]


def _dates(days: Floats) -> Floats:
    return dates_of(days).astype("datetime64[us]")


def _empty_if_none(limits: Floats) -> Floats:
    return np.where(np.isinf(limits), np.nan, limits)


def claims_table(
    sales: Sales,
    claims: Claims,
    unit: Ints,
    status: pd.Categorical,
    freeze: float,
    unit_days: float,
    repeats: bool,
) -> pd.DataFrame:
    """The standard table, in the order of the sales. ``unit`` is each claim's place in them."""
    failures = _failures(claims, unit, status, repeats)
    sales = with_feasible_starts(sales, failures, freeze)
    failures = with_ages(sales, failures, freeze)
    with np.errstate(invalid="ignore"):
        survivors = _survivors(sales, failures, freeze, repeats)
    unsorted = np.concatenate([failures["position"], survivors["position"]])
    order = np.argsort(unsorted, kind="stable")
    position = unsorted[order]
    failed = order < len(failures)

    def joined(name: str, empty: float = np.nan) -> Floats:
        parts = [
            part[name].to_numpy() if name in part else np.full(len(part), empty)
            for part in (failures, survivors)
        ]
        return np.concatenate(parts)[order]

    age = joined("age") / unit_days
    day = joined("day")
    first = np.diff(position, prepend=-1) != 0
    entry = np.where(first, 0.0, np.roll(age, 1))
    columns = {"entry": entry} if repeats else {}
    columns |= {"duration": age, "event": failed.astype(np.int64)}
    if claims.days.vague.any() or sales.days.vague.any():
        columns["lower"] = np.where(failed, np.maximum(joined("lower") / unit_days, entry), age)
        columns["upper"] = np.where(failed, age, np.nan)
    columns |= {
        "entry_date": _dates(np.where(first, sales.start[position], np.roll(day, 1))),
        "exit_date": _dates(day),
        "in_service": joined("in_service", False),
    }
    if sales.cover is not None:
        columns["age_limit"] = _empty_if_none(sales.cover.days[position] / unit_days)
    if sales.usage_limit is not None:
        columns["usage_limit"] = _empty_if_none(sales.usage_limit[position])
    if "usage" in failures or "usage" in survivors or sales.usage_limit is not None:
        columns["usage"] = joined("usage")
    columns |= {name: joined(name) for name in ("mode", "cost") if name in failures}
    for name in ("failure_date", "report_date"):
        if name in failures and name not in sales.others:
            columns[name] = _dates(joined(name))
    table = pd.DataFrame({"unit": sales.unit.array.take(position), **columns})
    if "mode" in table and isinstance(kind := claims.details["mode"].dtype, pd.CategoricalDtype):
        codes = failures["mode"].cat.codes.to_numpy()
        codes = np.append(codes, np.full(len(survivors), -1))[order]
        table["mode"] = pd.Categorical.from_codes(codes, dtype=kind)
    return pd.concat([table, sales.others.take(position).reset_index(drop=True)], axis=1)
