"""The monthly close of a warranty reserve, from fitted models."""

from skrel.accounting._actual import actual_vs_expected
from skrel.accounting._emerging import emerging_problems
from skrel.accounting._roll_forward import roll_forward
from skrel.accounting._schedules import accrual_per_unit, payment_schedule

__all__ = [
    "accrual_per_unit",
    "actual_vs_expected",
    "emerging_problems",
    "payment_schedule",
    "roll_forward",
]
