"""What a fit learnt about the two ends of cover."""

from typing import NamedTuple

import numpy as np

from skrel._typing import Floats
from skrel.ends._hazards import ArrivalHazard, RushHazard
from skrel.io._schema import Stored
from skrel.lifetime._hazard_model import HazardModel


class Arrival(NamedTuple):
    """The fields of :class:`ArrivalHazard`."""

    widths: Floats
    rates: Floats
    factors: Floats

    @property
    def share(self) -> Floats:
        """Draws of the share of units that claim on arrival."""
        return np.asarray(-np.expm1(-np.diff(self.widths, prepend=0.0) @ self.rates))


class Rush(NamedTuple):
    """The fields of :class:`RushHazard`, and draws of the ratio over all its bands."""

    widths: Floats
    ratios: Floats
    overall: Floats


class Ends(NamedTuple):
    """Each end is None unless it was asked for and the claims show it."""

    arrival: Arrival | None = None
    rush: Rush | None = None

    def around(self, life: HazardModel) -> HazardModel:
        """The life with these ends."""
        if (rush := self.rush) is not None:
            life = RushHazard(life.tables, life, rush.widths, rush.ratios)
        if (arrival := self.arrival) is not None:
            life = ArrivalHazard(life.tables, life, arrival.widths, arrival.rates, arrival.factors)
        return life

    def findings(self, unit_days: float | None) -> list[str]:
        """The ends in words, with 95% intervals."""
        levels = [0.025, 0.5, 0.975]
        findings = []
        if self.arrival is not None:
            low, median, high = 100 * np.quantile(self.arrival.share, levels)
            when = first_days(self.arrival.widths[-1], unit_days)
            findings.append(
                f"{median:.2g}% of units ({low:.2g}% to {high:.2g}%) claim on arrival, {when}"
            )
        if self.rush is not None:
            low, median, high = np.quantile(self.rush.overall, levels)
            when = last_days(self.rush.widths[-1], unit_days)
            rush = f"a rush of {median:.1f} times ({low:.1f} to {high:.1f}) {when}"
            findings.append(rush if low > 1 else f"perhaps {rush}")
        return findings


def first_days(width: float, unit_days: float | None) -> str:
    """The window of arrival in words."""
    days = int(width * (unit_days or 1.0))
    return {0: "on the day of sale", 1: "by the first day"}.get(days, f"in the first {days} days")


def last_days(width: float, unit_days: float | None) -> str:
    """The window of the rush in words."""
    length = f"{width:.3g} units of age" if unit_days is None else f"{width * unit_days:.0f} days"
    return f"in the last {length} of cover"


def store_ends(ends: Ends) -> Stored:
    """The ends in a saved model."""
    arrival, rush = ends
    return {
        "arrival": arrival
        and {"ages": arrival.widths, "rates": arrival.rates, "group_factors": arrival.factors},
        "rush": rush
        and {"times_to_expiry": rush.widths, "ratios": rush.ratios, "overall": rush.overall},
    }


def restore_ends(stored: Stored) -> Ends:
    """The inverse of :func:`store_ends`. Earlier formats have neither key."""
    arrival, rush = stored.get("arrival"), stored.get("rush")
    return Ends(
        arrival=arrival and Arrival(arrival["ages"], arrival["rates"], arrival["group_factors"]),
        rush=rush and Rush(rush["times_to_expiry"], rush["ratios"], rush["overall"]),
    )
