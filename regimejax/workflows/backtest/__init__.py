"""One-step forecasts out of sample, beside those of least squares."""

from regimejax.workflows.backtest.call import backtest
from regimejax.workflows.backtest.result import Backtest

__all__ = ["Backtest", "backtest"]
