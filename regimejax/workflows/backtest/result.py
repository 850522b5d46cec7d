"""The results of a backtest."""

import functools
import os
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from regimejax._warnings import Diagnostic, prefixed
from regimejax.data.sample import Sample
from regimejax.hypotheses.ols import Benchmarks
from regimejax.numerics.serial import t_statistic
from regimejax.results import plots
from regimejax.results.labels import Labelled, by_period_and_series
from regimejax.results.risk import Risk, Side
from regimejax.results.tables.text import Block, Summary
from regimejax.workflows.backtest.portfolio import Portfolio
from regimejax.workflows.backtest.record import Record
from regimejax.workflows.backtest.risks import Risks

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Backtest(Risks[Record]):
    """What `backtest` returns. The forecasters are the models and the least squares benchmarks.

    A lone model is called "model". With a dict of them, `predictions`, `probabilities`, `windows` and the
    distributions have the labels as a first level. Those distributions are exact wherever one-step forecasts are.

    Attributes:
        predictions: The model's mean for each test period.
        loglikelihood: Each forecaster's log predictive density in each test period.
        squared_error: Each forecaster's squared error, averaged over the series.
        probabilities: Each regime's probability in each test period, given the rows before it.
        windows: Each estimation window's dates, status, log-likelihood and number of parameters, and the model that
            it chose if there were several.
        warnings: Failures, in words.
    """

    def __init__(
        self, title: str, test: Sample, records: dict[str, Record], benchmarks: Benchmarks, lone: bool
    ) -> None:
        super().__init__(test, test.y_names, records, lone)
        self._title, self._benchmarks = title, benchmarks
        self.predictions: Labelled = self._gathered(lambda each: each.predictions)
        self.probabilities: pd.DataFrame = self._gathered(lambda each: each.probabilities)
        self.windows: pd.DataFrame = self._gathered(lambda each: each.windows, 0)
        scores, seen = {name: each.scores for name, each in records.items()} | benchmarks.scores, ~np.isnan(test.data.y)
        scored = pd.DataFrame({name: records.get(name, records[self._first]).scored for name in scores}, test.index)
        values = {name: each.loglikelihood for name, each in scores.items()}
        errors = {name: np.where(seen, test.data.y - each.mean, 0.0) ** 2 for name, each in scores.items()}
        errors = {name: each.sum(1) / np.maximum(seen.sum(1), 1) for name, each in errors.items()}
        self.loglikelihood: pd.DataFrame = pd.DataFrame(values, test.index).where(scored)
        self.squared_error: pd.DataFrame = pd.DataFrame(errors, test.index).where(scored)
        self.warnings = [
            w for name, each in records.items() for w in prefixed(f"for {name}, " * (not lone), each.diagnostics())
        ]
        for name, count in (self.loglikelihood.isna() & scored).sum().items():
            if count:
                text = f"{name} has no forecast in {count} periods, which its comparisons leave out"
                self.warnings.append(Diagnostic("failed_fits", text))

    @functools.cached_property
    def training(self) -> pd.DataFrame:
        """The log-likelihood, number of parameters and AIC in the first window, on the rows that all models score."""
        first = {name: own for name, each in self._records.items() if (own := each.first_window()) is not None}
        common = np.all([self._benchmarks.usable, *(each.scored for each in first.values())], 0)
        rows = {
            name: each.windows.loc[0, ["loglikelihood", "nparams"]].tolist() for name, each in self._records.items()
        }
        for name in (name for name, own in first.items() if (own.scored != common).any()):
            rows[name][0] = first[name].filtered.contributions[common].sum()
        rows["fixed OLS"] = self._benchmarks.in_sample(common)
        table = pd.DataFrame.from_dict(rows, "index", columns=["loglikelihood", "nparams"]).rename_axis("forecaster")
        return table.assign(aic=2 * (table["nparams"] - table["loglikelihood"]))

    def __repr__(self) -> str:
        count = f", {len(self.warnings)} warning(s)" if self.warnings else ""
        return f"<{self._title}{count}>"

    def table(self, against: str | None = None) -> pd.DataFrame:
        """Each forecaster against one, by default the first model. Positive differences and t-statistics favour it."""
        against = self._first if against is None else against
        if against not in self.loglikelihood:
            raise ValueError(f"against must be one of {list(self.loglikelihood)}, not {against!r}")
        rows: dict[str, dict[str, float]] = {}
        for name in self.loglikelihood:
            both, position = self.loglikelihood[[against, name]].notna().all(axis=1), self._test.data.position
            ours, theirs = (self.loglikelihood[column].where(both) for column in (against, name))
            our_errors, errors = (self.squared_error[column].where(both) for column in (against, name))
            rows[name] = {"periods": int(both.sum())}
            if both.any():
                rows[name] |= {
                    "loglikelihood": theirs.sum(),
                    "difference": (ours - theirs).sum(),
                    "t_loglikelihood": t_statistic((ours - theirs).to_numpy(), position),
                    "mse": errors.mean(),
                    "relative_mse": errors.mean() / our_errors.mean(),
                    "t_mse": t_statistic((errors - our_errors).to_numpy(), position),
                }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("forecaster")

    def summary(self) -> Summary:
        """The table, with any failures."""
        title = f"{self._title}\nPositive differences and t-statistics favour the first row."
        return Summary(title, [Block.of(self.table())], self.warnings)

    @property
    def prediction_covariance(self) -> pd.DataFrame:
        """The covariance of each test period's forecast, by (period, series) and series."""
        return self._gathered(lambda each: by_period_and_series(each.covariance, self._test.index, self._names))

    @property
    def filtered(self) -> pd.DataFrame:
        """Each regime's probability in each test period, given the rows up to it and its window's estimates."""
        return self._gathered(lambda each: each.filtered.copy())

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, with the rows of `windows` and a column for each label of a fit's `table()`."""
        return self._gathered(Record.estimates, 0)

    def portfolio(self, weights: Any) -> Portfolio:
        """Hold a weighted sum of the series through the test periods. Nothing is estimated again.

        Args:
            weights: Fixed ones are a number for each series, in order or by name, or "equal". A path is a DataFrame on
                y's index, or an array with a row for each test period. A rule `f(mean, covariance)` gets each period's
                forecast in turn, as a Series and a DataFrame, and returns that period's weights. Ours are
                "minimum-variance" and, without short sales, "long-minimum-variance", whose weights sum to one.
        """
        return Portfolio(self._test, self._records, self._lone, weights)

    def plot(
        self,
        path: str | os.PathLike | None = None,
        *,
        level: float = 0.05,
        tail: Side = "lower",
        series: Any = None,
        axes: Any = None,
    ) -> "Figure":
        """Draw one series in the test periods, with each model's value at risk and its breaches."""
        return self._plot(list(self._records), plots.column_of(self._names, series), Risk.of(level, tail), path, axes)
