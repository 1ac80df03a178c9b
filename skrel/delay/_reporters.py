"""Which groups report alike."""

import numpy as np
from scipy.special import chdtrc

from skrel._typing import Floats, Ints
from skrel.delay._triangle import Reports

#: Each reporter costs a pass over the triangle and a table in every forecast.
_MOST_REPORTERS = 8
#: Groups whose delays differ at no more than this level of a test are one reporter.
_LEVEL = 0.01
#: Delays are compared among failures of about the same date, in so many equal shares of them.
_STRATA = 24


def _residuals(reports: Reports) -> Floats:
    """Each log delay, less the mean of those that were truncated alike."""
    levels = np.arange(1, _STRATA) / _STRATA
    edges = np.quantile(reports.failed, levels, weights=reports.count, method="inverted_cdf")
    stratum = np.unique(np.searchsorted(edges, reports.failed), return_inverse=True)[1]
    log_delay = np.log1p(reports.delay)
    means = np.bincount(stratum, reports.count * log_delay) / np.bincount(stratum, reports.count)
    return np.asarray(log_delay - means[stratum])


def reporters_of(reports: Reports, n_groups: int) -> Ints:
    """The reporter of each group, and last that of any group not fitted.

    If the groups differ, each is its own, or with many of them those of like mean delay share one.
    A group without reports is like one not fitted.
    """
    residual = _residuals(reports)
    number = np.bincount(reports.group, reports.count, n_groups)
    seen = np.flatnonzero(number > 0)
    n = number[seen]
    mean = np.bincount(reports.group, reports.count * residual, n_groups)[seen] / n
    between = n @ mean**2
    within = max(reports.count @ residual**2 - between, 1e-9) / max(n.sum() - len(seen), 1)
    if len(seen) < 2 or chdtrc(len(seen) - 1, between / within) > _LEVEL:
        return np.zeros(n_groups + 1, dtype=np.int64)
    reporter = np.arange(len(seen))
    if len(seen) > _MOST_REPORTERS:
        variance = (between - (len(seen) - 1) * within) / (n.sum() - n @ n / n.sum())
        shrunk = mean * variance / (variance + within / n)
        edges = np.linspace(shrunk.min(), shrunk.max(), _MOST_REPORTERS + 1)[1:-1]
        reporter = np.unique(np.searchsorted(edges, shrunk), return_inverse=True)[1]
    reporters = np.full(n_groups + 1, reporter.max() + 1)
    reporters[seen] = reporter
    return reporters
