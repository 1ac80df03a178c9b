"""Figures from a fitted model. Each takes ``ax=`` and returns the Axes; none shows or restyles."""

from skrel.plotting._backtest import plot_backtest
from skrel.plotting._batches import plot_claims_per_thousand
from skrel.plotting._curves import plot_hazard, plot_probability, plot_reliability
from skrel.plotting._data import plot_events, plot_exposure
from skrel.plotting._forecast import plot_forecast
from skrel.plotting._modes import plot_modes
from skrel.plotting._parameters import plot_drift, plot_groups, plot_prior_posterior, plot_seasonal
from skrel.plotting._repairs import plot_mean_cumulative
from skrel.plotting._reporting import plot_reporting_delay
from skrel.plotting._reserve import plot_reserve
from skrel.plotting._signals import plot_calibration, plot_signal

__all__ = [
    "plot_backtest",
    "plot_calibration",
    "plot_claims_per_thousand",
    "plot_drift",
    "plot_events",
    "plot_exposure",
    "plot_forecast",
    "plot_groups",
    "plot_hazard",
    "plot_mean_cumulative",
    "plot_modes",
    "plot_prior_posterior",
    "plot_probability",
    "plot_reliability",
    "plot_reporting_delay",
    "plot_reserve",
    "plot_seasonal",
    "plot_signal",
]
