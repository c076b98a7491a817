"""Cross-validation and backtests that never let the future into a forecast."""

from skepi.model_selection._backtest import backtest
from skepi.model_selection._compare import Comparison, compare
from skepi.model_selection._result import BacktestResult
from skepi.model_selection._split import PanelTimeSeriesSplit
from skepi.model_selection._stepwise import stepwise

__all__ = [
    "BacktestResult",
    "Comparison",
    "PanelTimeSeriesSplit",
    "backtest",
    "compare",
    "stepwise",
]
