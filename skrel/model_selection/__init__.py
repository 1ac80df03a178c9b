"""Judge a model by its forecasts."""

from skrel.model_selection._backtest import Backtest, backtest, rolling_backtest
from skrel.model_selection._compare import compare

__all__ = ["Backtest", "backtest", "compare", "rolling_backtest"]
