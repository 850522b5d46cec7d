"""One-step forecasts out of sample, beside those of least squares."""

from regimejax.studies.backtest.call import backtest
from regimejax.studies.backtest.result import Backtest

__all__ = ["Backtest", "backtest"]
