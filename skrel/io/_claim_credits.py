"""Credits, which are claims with a negative cost, netted against the claims that they correct."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from skrel._typing import Bools, Floats, Ints
from skrel.io._claim_sources import Claims, repeated_rows

#: Amounts are equal to so many decimals, which is far below a cent and far above rounding error.
_DECIMALS = 6


class Netted(NamedTuple):
    """Each claim's ``cost`` after its credits, and for each credit its ``claim``, or -1."""

    cost: Floats
    claim: Ints
    duplicated: Bools
    reversed: Bools


def _candidates(claims: Claims, unit: Ints, known: Bools) -> Iterator[tuple[int, Ints]]:
    """Each credit in order of date, with the claims of its unit and mode, the latest day first.

    Within a day the claim that was reported first comes first, since a rebill follows its reversal.
    """
    cost, reported = claims.detail("cost"), claims.detail("report_date")
    credits = np.flatnonzero(known & (cost < 0))
    charges = np.flatnonzero(known & (cost > 0) & np.isin(unit, unit[credits]))
    charges = charges[np.lexsort((reported[charges], -claims.day[charges], unit[charges]))]
    charged = unit[charges]
    mode = np.full(len(unit), -1)
    if "mode" in claims.details:
        mode = pd.factorize(claims.details["mode"])[0]
    for credit in credits[np.lexsort((reported[credits], claims.day[credits]))]:
        begin, end = np.searchsorted(charged, [unit[credit], unit[credit] + 1])
        rows = charges[begin:end]
        yield credit, rows[(mode[rows] == mode[credit]) | (mode[rows] < 0) | (mode[credit] < 0)]


def _bearers(amount: float, rows: Ints, cost: Floats, day: Floats) -> Ints:
    """The first of the claims that can bear a credit, or else all the lines of a day that can."""
    if (enough := np.round(cost[rows] - amount, _DECIMALS) >= 0).any():
        return rows[enough][:1]
    for each in pd.unique(day[rows]):
        lines = rows[day[rows] == each]
        if np.round(cost[lines].sum() - amount, _DECIMALS) >= 0:
            return lines
    return rows[:0]


def net_credits(claims: Claims, unit: Ints, known: Bools) -> Netted:
    """Net the ``known`` credits, and find the rows that are there twice.

    Exact reversals are paired off first, or a rebill would pass for a duplicate of its claim.
    """
    given = claims.detail("cost")
    cost = given.copy()
    claim = np.full(len(cost), -1)
    candidates = list(_candidates(claims, unit, known))

    def opposites(credit: int, rows: Ints) -> Ints:
        return rows[np.round(cost[rows] + given[credit], _DECIMALS) == 0][:1]

    def earlier(credit: int, rows: Ints) -> Ints:
        return rows[claims.day[rows] <= claims.days.last[credit]]

    def net(credit: int, rows: Ints) -> None:
        if len(rows):
            shares = cost[rows] / cost[rows].sum()
            cost[rows] = np.round(cost[rows] + given[credit] * shares, _DECIMALS).clip(0)
            claim[credit] = rows[0]

    for credit, rows in candidates:
        net(credit, opposites(credit, earlier(credit, rows)))
    content = claims.content.assign(unit=unit)
    standing = ~((given > 0) & (cost == 0))
    duplicated = np.zeros(len(cost), dtype=bool)
    duplicated[standing] = repeated_rows(content[standing])
    duplicated &= claim < 0
    for credit, rows in candidates:
        if claim[credit] < 0 and not duplicated[credit]:
            rows = rows[(cost[rows] > 0) & ~duplicated[rows]]
            bearers = _bearers(-given[credit], earlier(credit, rows), cost, claims.day)
            net(credit, bearers if len(bearers) else opposites(credit, rows))
    return Netted(cost, claim, duplicated, (given > 0) & (cost == 0))
