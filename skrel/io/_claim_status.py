"""What becomes of each claim, and the tally that tells the user."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skrel._typing import Bools, Floats, Ints
from skrel.data._usage import dummies_in_words, dummy_readings
from skrel.data._values import listing
from skrel.io._claim_credits import net_credits
from skrel.io._claim_intervals import past_age_limit
from skrel.io._claim_sources import Claims, Sales
from skrel.io._ids import Matches

_OF_CREDITS = ("credit", "reversed", "credit without a claim")
STATUSES = (
    *("used", "same day", "repeated", "duplicated", "no such unit", "ambiguous unit"),
    *("before the sale", "after the freeze", "out of cover"),
    *_OF_CREDITS,
)
#: A warranty of up to ten years, given in years or months, is no larger a number than this.
_SMALL_LIMIT = 120


def _past_age_limit(
    sales: Sales, claims: Claims, unit: Ints, known: Bools, freeze: float, unit_days: float
) -> Bools:
    """Which claims came too late. If nearly all did, a bare number was in another unit."""
    if sales.cover is None:
        return np.zeros(len(unit), dtype=bool)
    limit = sales.cover.days[unit]
    late = past_age_limit(sales, claims, unit, known, freeze)
    limited = (known & np.isfinite(limit)).sum()
    if sales.cover.bare and unit_days < 365 and late.sum() >= max(5, 0.8 * limited):
        days = float(np.median(limit[late]))
        if (number := round(days / unit_days, 6)) <= _SMALL_LIMIT:
            meant, length = ("years", 365.25) if number <= 10 else ("months", 365.25 / 12)
            raise ValueError(
                f"age_limit is in the unit of time_unit, so {number:g} is {days:g} days, and "
                f"{late.sum():,} of {limited:,} claims are out of cover. If it is in {meant}, pass "
                f"pandas.DateOffset({meant}={number:g}), or multiply a column by "
                f"{length / unit_days:.5g}. If the limit is right, give it as a time span: "
                f"pandas.Timedelta(days={days:g}), or a column of them."
            )
    return late


def _past_usage_limit(sales: Sales, claims: Claims, unit: Ints, known: Bools) -> Bools:
    """Which claims are over the limit, or lack a reading and are no earlier than one that is."""
    if sales.usage_limit is None:
        return np.zeros(len(unit), dtype=bool)
    usage = claims.detail("usage")
    over = known & (usage > sales.usage_limit[unit])
    passed = np.full(len(sales.start), np.inf)
    np.minimum.at(passed, unit[over], claims.day[over])
    # Within a month, the order of the claims is not known.
    after = np.where(claims.days.vague, claims.day > passed[unit], claims.day >= passed[unit])
    return over | (np.isnan(usage) & after)


def in_order(claims: Claims, unit: Ints, chosen: Bools) -> Ints:
    """The chosen claims by unit and day, and within a day the costliest first."""
    rows = np.flatnonzero(chosen)
    return rows[np.lexsort((-claims.detail("cost")[rows], claims.day[rows], unit[rows]))]


class Judged(NamedTuple):
    """The claims net of credits and without their ``dummies``, and the status of each."""

    claims: Claims
    status: pd.Categorical
    dummies: Floats


def judge(
    sales: Sales, claims: Claims, matches: Matches, freeze: float, unit_days: float, repeats: bool
) -> Judged:
    """Each claim's status is the first reason that there is not to use it."""
    unit = matches.position
    credit = claims.detail("cost") < 0
    unknown = np.fmax(claims.day, claims.detail("report_date")) > freeze
    netted = net_credits(claims, unit, (unit >= 0) & ~unknown)
    reasons = {
        "ambiguous unit": matches.ambiguous,
        "no such unit": unit < 0,
        "reversed": netted.reversed,
        "duplicated": netted.duplicated,
        "before the sale": ~(claims.days.last >= sales.days.first[unit]),
        "after the freeze": unknown | (sales.start[unit] > freeze),
        "credit without a claim": credit,
    }
    known = ~np.any(list(reasons.values()), axis=0)
    usage = np.where(known, claims.detail("usage"), np.nan)
    dummy = dummy_readings(usage, claims.days.middle(freeze) - sales.start[unit])
    corrected = {"cost": netted.cost, "usage": np.where(dummy, np.nan, usage)}
    given = {name: values for name, values in corrected.items() if name in claims.details}
    claims = claims._replace(details=claims.details.assign(**given))
    late = _past_age_limit(sales, claims, unit, known, freeze, unit_days)
    reasons["out of cover"] = late | _past_usage_limit(sales, claims, unit, known)
    codes = np.select(list(reasons.values()), [STATUSES.index(name) for name in reasons], 0)
    if not repeats:
        rows = in_order(claims, unit, codes == 0)
        first = np.diff(unit[rows], prepend=-1) != 0
        later = claims.day[rows] > claims.day[rows[first]][first.cumsum() - 1]
        codes[rows[~first]] = STATUSES.index("same day")
        codes[rows[later]] = STATUSES.index("repeated")
    # A credit goes the way of its claim, so that the costs of each status add up.
    matched = netted.claim >= 0
    of_claim = codes[netted.claim[matched]]
    counts = np.isin(of_claim, [STATUSES.index("used"), STATUSES.index("same day")])
    codes[matched] = np.where(counts, STATUSES.index("credit"), of_claim)
    status = pd.Categorical.from_codes(codes, pd.Index(STATUSES, dtype=object))
    return Judged(claims, status, usage[dummy])


def count_claims(status: pd.Categorical) -> dict[str, int]:
    """The number of claims of each status. Those of credits are there only if they occur."""
    counts = zip(STATUSES, np.bincount(status.codes, None, len(STATUSES)).tolist(), strict=True)
    return {name: count for name, count in counts if count or name not in _OF_CREDITS}


def count_sales(sales: Sales, rows: int, freeze: float) -> dict[str, int]:
    """What became of the ``rows`` of the sales."""
    return {
        "used": int((sales.start <= freeze).sum()),
        "duplicated": rows - len(sales.start),
        "without a start date": int(np.isnan(sales.start).sum()),
        "after the freeze": int((sales.start > freeze).sum()),
    }


def _tally(counts: dict[str, int]) -> str:
    parts = ", ".join(f"{name} {count:,}" for name, count in counts.items() if count)
    return f"{sum(counts.values()):,} in all; {parts}."


def account(
    claims: Claims, matches: Matches, status: pd.Categorical, sold: dict[str, int], dummies: Floats
) -> str:
    """The tally in words, with what to do about it. The claims are as they were given."""
    counts = count_claims(status)

    def ids(rows: Bools) -> str:
        return listing(claims.unit[rows].drop_duplicates().tolist())

    parts = [f"Not every claim is used. Claims: {_tally(counts)}"] * (counts["used"] < len(status))
    if len(dummies):
        parts.append(dummies_in_words(dummies))
    if matches.loose.any():
        parts.append(
            f"{matches.loose.sum():,} matched a unit only without leading zeros, case, spaces or "
            f"type: {ids(matches.loose)}."
        )
    if counts["no such unit"]:
        parts.append(f"Not in sales: {ids(np.asarray(status == 'no such unit'))}.")
    if counts["ambiguous unit"]:
        parts.append(
            f"More than one unit of sales could be {ids(matches.ambiguous)}: write the id exactly "
            "as it is there, and in the same type."
        )
    if "credit" in counts or "reversed" in counts:
        parts.append("Credits are netted against their claims, and a reversed claim is no failure.")
    if (unmatched := np.asarray(status == "credit without a claim")).any():
        parts.append(
            f"Credits of {-claims.detail('cost')[unmatched].sum():,.2f} are left out, since no "
            f"earlier claim of their unit and mode can bear them: {ids(unmatched)}."
        )
    if counts["duplicated"]:
        parts.append("If equal rows are separate claims, add a column that numbers them.")
    if counts["same day"]:
        added = ", with their costs added up" if "cost" in claims.details else ""
        when = "in the same month" if claims.days.vague.any() else "on the same day"
        parts.append(f"Claims {when} as a unit's first make one failure with it{added}.")
    if counts["repeated"]:
        cost = np.nansum(claims.detail("cost")[np.asarray(status == "repeated")])
        parts.append(
            "Forecasts from this table count first claims only"
            + (f", and the repeats cost {cost:,.2f}" if cost else "")
            + ". To count them all, pass repeats=True and fit with skrel.Repairable."
        )
    if counts["out of cover"] > counts["used"]:
        parts.append(
            "More are out of cover than used: check that age_limit is in the unit of time_unit, "
            "and usage_limit in that of the readings."
        )
    if sold["used"] < sum(sold.values()):
        parts.append(f"Rows of sales: {_tally(sold)}")
    parts.append("Pass return_claims=True to get each claim with its status, and no warning.")
    return " ".join(parts)
