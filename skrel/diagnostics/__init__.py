"""Checks of a fitted model, as tables."""

from skrel.diagnostics._alarms import batch_alarms
from skrel.diagnostics._groups import compare_groups
from skrel.diagnostics._mean_cumulative import mean_cumulative_function
from skrel.diagnostics._nonparametric import nonparametric_estimate
from skrel.diagnostics._reporting import reporting_triangle
from skrel.diagnostics._residuals import DriftCheck, check_drift, observed_vs_expected
from skrel.diagnostics._sensitivity import prior_sensitivity

__all__ = [
    "DriftCheck",
    "batch_alarms",
    "check_drift",
    "compare_groups",
    "mean_cumulative_function",
    "nonparametric_estimate",
    "observed_vs_expected",
    "prior_sensitivity",
    "reporting_triangle",
]
