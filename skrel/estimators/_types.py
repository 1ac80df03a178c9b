"""The types of the estimators' own arguments."""

from collections.abc import Sequence
from typing import Literal, TypeAlias, TypedDict

from skrel._inputs import Labels, TableLike
from skrel._typing import Floats
from skrel.fitted._record import Retirement
from skrel.forecast._fixes import Fixed
from skrel.priors import HalfCauchy, HalfNormal, HalfT

#: A prior's central 95% interval, and the prior of a spread between groups.
Interval: TypeAlias = Sequence[float] | Floats
Spread: TypeAlias = HalfT | HalfCauchy | HalfNormal

Side: TypeAlias = Literal["two-sided", "lower", "upper"]
Method: TypeAlias = Literal["exact", "poisson", "simulation"]
Counted: TypeAlias = Literal["failures", "reports", "backlog"]


class CountOptions(TypedDict, total=False):
    """The further arguments of ``predict_distribution``."""

    cumulative: bool
    method: Method
    future: TableLike | None
    replace: bool
    retirement: Retirement
    count: Counted
    fixed: Fixed


class IntervalOptions(CountOptions, total=False):
    """The further arguments of ``predict_interval``."""

    level: float
    side: Side
    by: Labels
