"""The combinations that skrel refuses, each with its reason. docs/limits.md shows this table."""

from enum import Enum
from typing import NoReturn


class Refusal(Enum):
    """A combination, why it has no answer, and what to do instead."""

    RENEWAL_WITH_LATE_REPORTS = (
        "`repair='renewal'` with `reporting_delay`",
        "a repair that is not yet reported has reset the unit's age, so the likelihood would be a "
        "sum over every history of unreported repairs",
        "Use `repair='minimal'`, or set `freeze_date` early enough for all reports to be in and "
        "leave `reporting_delay` out.",
    )
    RENEWAL_WITH_USAGE = (
        "`repair='renewal'` with a `usage_limit`",
        "the rate of use is linked to failure through the age from new, which a renewal resets",
        "Use `repair='minimal'`, or drop the column to count failures at any usage.",
    )
    RENEWAL_WITH_INTERVALS = (
        "`repair='renewal'` with failures in intervals",
        "the age of the renewed unit is then unknown too, so each failure's likelihood depends on "
        "when all the earlier ones came",
        "Use `repair='minimal'`, or date each failure at the middle of a short interval.",
    )
    RENEWAL_WITH_SIGNALS = (
        "`repair='renewal'` with `signals`",
        "a renewal resets the readings too, so the histories do not show how a unit's health would "
        "have moved without one",
        "Use `repair='minimal'`: the readings after a repair say what it restored.",
    )
    REPEATS_WITH_HIDDEN_RETIREMENT = (
        "`Repairable` with `hidden_retirement`",
        "a long silence may be a low frailty or a retirement, and the frailty then has no closed "
        "posterior to forecast from",
        "End each retired unit's last episode when it left, or forecast first failures without "
        "`Repairable`.",
    )
    MODES_WITH_HIDDEN_RETIREMENT = (
        "`CompetingRisks` with `hidden_retirement`",
        "whether a silent unit has retired depends on every mode's hazard, so the modes cannot be "
        "fitted one by one",
        "Fit one estimator to all the failures, or record the retirements.",
    )
    USAGE_WITH_HIDDEN_RETIREMENT = (
        "`hidden_retirement` with a `usage_limit`",
        "the claims cannot tell units that were retired unseen from those that left cover unseen",
        "Leave one of the two out.",
    )
    UPDATED_RISK_SET_WITH_INCOMPLETE_RECORDS = (
        "a backtest's `risk_set='updated'` with `reporting_delay` or `hidden_retirement`",
        "the records do not say which units were still working when a period began",
        "Leave `risk_set` out, to forecast every period from the freeze.",
    )

    def __init__(self, combination: str, reason: str, remedy: str) -> None:
        self.combination = combination
        self.reason = reason
        self.remedy = remedy

    @property
    def message(self) -> str:
        """The row as plain text."""
        return f"{self.combination} is refused: {self.reason}. {self.remedy}".replace("`", "")


def refuse_combination(refusal: Refusal) -> NoReturn:
    """Raise the error for one row of the table."""
    raise ValueError(refusal.message)
