"""The costs in the record of a fit: what they are learned from, and what they show, in words."""

import warnings
from collections.abc import Hashable

import numpy as np

from skrel._typing import Floats
from skrel.fitted._record import Record
from skrel.forecast._cost import holds_claim_costs
from skrel.forecast._past_claims import CostSource
from skrel.forecast._price_level import PLAIN, PriceLevel
from skrel.forecast._pricing import Pricing


def cost_source(record: Record) -> CostSource:
    """The training rows and how to read their costs. Models saved up to 0.2.0 have flat costs."""
    parts = [part.training for part in record.fits.values()]
    renewing = tuple(part.mode_codes for part in parts if part.repair and part.repair.renews)
    cost_model = str(record.arguments.get("cost_model", "flat"))
    return CostSource(record.training.rows_of_modes(), cost_model, renewing)


def learned_pricing(record: Record, label: Hashable) -> Pricing | None:
    """What is learned from a column, or None if it has no usable costs of claims. It is silent."""
    if label not in record.training.rows.frame.columns:
        return None
    source = cost_source(record)
    with warnings.catch_warnings():
        # A forecast of cost gives the warnings and the errors.
        warnings.simplefilter("ignore")
        try:
            if not holds_claim_costs(source.rows, label):
                return None
            return Pricing.learn(source, label, 1 if record.modes is None else len(record.modes))
        except (ValueError, TypeError):
            return None


def _change(changes: Floats, per: str = "") -> str:
    """The median of some relative changes, and their 95% interval."""
    sign = 1 if np.median(changes) > 0 else -1
    lower, median, upper = 100 * np.quantile(sign * changes, [0.025, 0.5, 0.975])
    digits = int(upper - lower < 3)
    verb = "rise" if sign > 0 else "fall"
    return f"{verb} by {median:.{digits}f}%{per} ({lower:z.{digits}f}% to {upper:.{digits}f}%)"


def _with_age(level: PriceLevel, unit: str | None) -> str:
    """The change from the youngest age to the oldest, or to the turn if the curve comes back."""
    ages = np.linspace(level.ages.youngest, level.ages.oldest, 25)
    curve = level.at(ages, 0 * ages)
    ends = sorted([curve.argmin(), curve.argmax()])
    sets = np.arange(len(level.coefs))
    young, old = (level.at(ages[[end]], np.zeros(1), sets) for end in ends)
    first, last = (f"{float(f'{age:.2g}'):,.10g}" for age in ages[ends])
    span = f"from {first} to {last}" + (f" {unit}s" if unit else "")
    return f"costs {_change(old / young - 1)} with age, {span}"


def findings(record: Record, pricing: Pricing | None) -> list[str]:
    """What a learned pricing plainly shows, as clauses. Their ranges are 95% intervals."""
    if pricing is None:
        return []
    clauses = []
    if (level := pricing.level) is not None and level.chances.either >= PLAIN:
        if level.chances.trend >= PLAIN * level.chances.either:
            clauses.append(f"costs {_change(level.trends, ' a year')}")
        if level.chances.age >= PLAIN * level.chances.either:
            clauses.append(_with_age(level, record.time_unit))
        if not clauses:
            clauses.append(
                "costs change with the date or with age, and the claims do not say which"
            )
    if any(amounts.spliced is not None for amounts in pricing.costs.amounts):
        clauses.append("costs have a long tail")
    return clauses


def cost_findings(record: Record) -> list[str]:
    """What the column "cost" plainly shows, if anything. It neither raises nor warns."""
    if cost_source(record).cost_model == "flat":
        return []
    return findings(record, learned_pricing(record, "cost"))
