"""A portfolio that is held through a backtest's test periods."""

import functools
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from regimejax.data.calendar.written import label
from regimejax.data.sample import Sample
from regimejax.engines.conditioning import Conditioned
from regimejax.numerics.serial import earlier
from regimejax.results.labels import Labelled
from regimejax.results.risk import Panel, Risk, Side, Tail, scaled
from regimejax.results.tables.text import Block, Summary
from regimejax.results.weights import as_rule, as_weights
from regimejax.workflows.backtest.record import Record
from regimejax.workflows.backtest.risks import Risks

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _path(given: Any, test: Sample) -> Panel:
    if isinstance(given, pd.Series):
        given = given.to_frame(test.y_names[0])
    if isinstance(given, pd.DataFrame):
        as_weights(dict.fromkeys(given.columns, 1.0), test.y_names)
        if not given.index.is_unique or not given.columns.is_unique:
            raise ValueError("weights must have one row for each period and one column for each series")
        given = given.reindex(columns=list(test.y_names), fill_value=0.0).reindex(test.index)
    if np.shape(given) != test.data.y.shape:
        raise ValueError(
            f"a path of weights needs the shape {test.data.y.shape}, with a row for each test period, not "
            f"{np.shape(given)}; or give a DataFrame on y's index"
        )
    if len(lacking := np.flatnonzero(~np.isfinite(path := np.array(given, float)).all(1))):
        raise ValueError(f"the weights lack a number at {label(test.index[lacking[0]])}; cover every test period")
    return path


def weights_of(given: Any, record: Record, test: Sample) -> Panel:
    """A rule is shown each period's forecast alone. Where there is none, its weights are NaN."""
    if (rule := as_rule(given, test.y_names, may_be_zero=True)) is None:
        is_series_path = isinstance(given, pd.Series) and len(test.y_names) == 1 < len(given)
        if is_series_path or (isinstance(given, pd.DataFrame | np.ndarray | list | tuple) and np.ndim(given) == 2):
            return _path(given, test)
        return np.tile(as_weights(given, test.y_names), (len(test.index), 1))
    weights = np.full(test.data.y.shape, np.nan)
    for row in np.flatnonzero(~np.isnan(record.scores.mean).any(1)):
        try:
            weights[row] = rule(record.scores.mean[row], record.covariance[row])
        except Exception as error:
            error.add_note(f"while finding the weights for {label(test.index[row])}")
            raise
    return weights


class Holding:
    """One forecaster's laws of the portfolio. In a period that holds only one series, they are that series' own."""

    def __init__(self, record: Record, weights: Panel) -> None:
        self._record, self.weights, self.scored = record, weights, record.scored
        self.outcomes, self.mean = self._summed(record.outcomes), self._summed(record.scores.mean)
        count = (weights != 0).sum(1, keepdims=True)
        self._is_mixed, self._is_single, self._tails = count > 1, count == 1, dict[float, Tail]()
        self._factor = weights.sum(1, keepdims=True) * self._is_single

    def _summed(self, values: Panel) -> Panel:
        return (self.weights * np.where(self.weights == 0, 0.0, values)).sum(1, keepdims=True)

    def _of_held(self, values: Float[np.ndarray, "*each T N"]) -> Float[np.ndarray, "*each T 1"]:
        return np.where(self.weights != 0, values, 0.0).sum(-1, keepdims=True)

    def tail(self, level: float) -> Tail:
        if level not in self._tails:
            found = scaled(lambda own: self._of_held(self._record.tail(own)), self._factor, level)
            if self._is_mixed.any():
                found = np.where(self._is_mixed, self._record.laws(("tail",), level, self.weights).tail, found)
            self._tails[level] = found + np.zeros((3, 1, 1))
        return self._tails[level]

    @functools.cached_property
    def spread(self) -> Conditioned:
        """A period that holds nothing has no transform."""
        variance, transform = 0 * self._factor, np.full(self._factor.shape, np.nan)
        if self._is_single.any():
            own = self._record.spread
            variance, ranks = self._factor**2 * self._of_held(own.variance), self._of_held(own.transform)
            transform = np.where(self._is_single, np.where(self._factor > 0, ranks, 1 - ranks), np.nan)
        if self._is_mixed.any():
            mixed = self._record.laws(("moments", "transform"), None, self.weights)
            variance, transform = np.where(self._is_mixed, (mixed.variance, mixed.transform), (variance, transform))
        return Conditioned(variance=variance, transform=transform)

    def check_shortfall(self, risk: Risk) -> None:
        self._record.check_shortfall(risk, is_joint=bool(self._is_mixed.any()))


class Portfolio(Risks[Holding]):
    """What `Backtest.portfolio` returns. With a dict of models, each result has their labels as a first level.

    Returns are the weighted sums of y, in its units, and add up over time as log returns do. A period in which a
    series that is held is missing has none.
    """

    def __init__(self, test: Sample, records: Mapping[str, Record], lone: bool, weights: Any) -> None:
        held = {name: Holding(record, weights_of(weights, record, test)) for name, record in records.items()}
        super().__init__(test, ("portfolio",), held, lone)

    def __repr__(self) -> str:
        return self.table().to_string(float_format="{:.4g}".format)

    @property
    def weights(self) -> pd.DataFrame:
        """Those held during each period."""
        return self._gathered(
            lambda each: pd.DataFrame(each.weights.copy(), self._test.index, list(self._test.y_names))
        )

    @property
    def returns(self) -> Labelled:
        """Each period's outcome."""
        return self._of_laws(lambda each: each.outcomes)

    @property
    def predictions(self) -> Labelled:
        """Its forecast."""
        return self._of_laws(lambda each: each.mean)

    def _turnover(self, each: Holding) -> Panel:
        position = self._test.data.position
        is_first = np.isnan(earlier(np.zeros(len(each.weights)), 1, position))
        return np.where(is_first, 0.0, np.abs(each.weights.T - earlier(each.weights.T, 1, position)).sum(0))[:, None]

    @property
    def turnover(self) -> Labelled:
        """The sum of the absolute changes in the weights since the period before. In the first it is zero."""
        return self._of_laws(self._turnover)

    def _drawdown(self, each: Holding) -> Panel:
        totals = [np.nancumsum(each.outcomes[rows], 0) for rows in self._test.data.spans()]
        return np.concatenate([np.maximum.accumulate(np.maximum(total, 0.0)) - total for total in totals])

    @property
    def drawdown(self) -> Labelled:
        """How far the sum of the returns so far lies below its highest value, which is at first zero."""
        return self._of_laws(self._drawdown)

    def table(self) -> pd.DataFrame:
        """By forecaster, the returns' mean and standard deviation, the mean turnover, and the worst drawdown."""
        measures: dict[str, Callable[[Holding], Any]] = {
            "periods": lambda each: pd.Series(each.outcomes[:, 0]).count(),
            "mean": lambda each: pd.Series(each.outcomes[:, 0]).mean(),
            "sd": lambda each: pd.Series(each.outcomes[:, 0]).std(),
            "turnover": lambda each: pd.Series(self._turnover(each)[:, 0]).mean(),
            "drawdown": lambda each: self._drawdown(each).max(),
        }
        columns = {title: [read(each) for each in self._records.values()] for title, read in measures.items()}
        return pd.DataFrame(columns, pd.Index(list(self._records), name="forecaster"))

    def summary(self) -> Summary:
        """The table, for printing or export."""
        return Summary("A portfolio through the test periods", [Block.of(self.table())], [])

    def plot(
        self,
        path: str | os.PathLike | None = None,
        *,
        level: float = 0.05,
        tail: Side = "lower",
        forecaster: str | None = None,
        axes: Any = None,
    ) -> "Figure":
        """Draw one forecaster's returns, by default the first's, with their value at risk and its breaches."""
        if forecaster is not None and forecaster not in self._records:
            raise ValueError(f"forecaster must be one of {list(self._records)}, not {forecaster!r}")
        return self._plot([self._first if forecaster is None else forecaster], 0, Risk.of(level, tail), path, axes)
