"""From a forecast to a decision: what to order, and when to replace."""

from skrel.planning._replacement import replacement_age
from skrel.planning._spares import last_time_buy, plan_spares

__all__ = ["last_time_buy", "plan_spares", "replacement_age"]
