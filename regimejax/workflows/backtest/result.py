"""The results of a backtest."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from regimejax._warnings import announce
from regimejax.engines.base import counted_rows
from regimejax.hypotheses.comparison import t_statistic
from regimejax.hypotheses.coverage import FEWEST_PERIODS, coverage_tests
from regimejax.hypotheses.ols import Scores, joined
from regimejax.results import plots
from regimejax.results.estimates import probability
from regimejax.results.forecast import as_shortfall, lower_level
from regimejax.results.labels import Columns, Labelled, by_regime, by_series
from regimejax.results.summary import Block, Summary
from regimejax.workflows.backtest.laws import Laws
from regimejax.workflows.backtest.windows import Forecaster, Window

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_BREACHES = 10


class Run(NamedTuple):
    """One forecaster's results."""

    scores: Scores
    predictions: Labelled
    probabilities: pd.DataFrame
    windows: pd.DataFrame
    counted: Bool[np.ndarray, " T"]
    """The test periods that its likelihood takes in."""
    warnings: list[str]
    laws: Laws

    @classmethod
    def of(cls, forecaster: Forecaster, done: dict[int, Window], workers: int | None) -> "Run":
        engine, sample, spans = forecaster.largest.engine, forecaster.largest.sample, forecaster.spans
        windows, clock = [done[number] for number in range(len(spans))], forecaster.clock
        tested, order = clock.rows(forecaster.first), np.argsort(np.concatenate([clock.rows(*s[1:3]) for s in spans]))
        test, scores = sample.rows(tested), joined([each.scores for each in windows], order)
        dates = [{"start": clock.labels[span.begin], "end": clock.labels[span.end - 1]} for span in spans]
        table = pd.DataFrame([own | each.row for own, each in zip(dates, windows, strict=True)]).rename_axis("window")
        chosen = [(span, each.chosen) for span, each in zip(spans, windows, strict=True)]
        predicted = np.concatenate([each.probabilities for each in windows])[order]
        counted = np.all([counted_rows(each.engine, sample.data) for each in forecaster.candidates], 0)
        if engine.terms.unscored:
            counted &= np.isfinite(np.bincount(tested, scores.mean[:, 0], len(counted)))
        return cls(
            scores,
            by_series(scores.mean, test.index, test.y_names),
            by_regime(predicted, test.index, engine, Columns.of(test)),
            table,
            counted[tested],
            _failures(windows),
            Laws([each.sample.data for each in forecaster.candidates], clock, chosen, order, workers),
        )


def _failures(windows: list[Window]) -> list[str]:
    found = []
    if failed := sum(not each.row["converged"] for each in windows):
        found.append(f"{failed} of {len(windows)} windows did not converge or could not be fitted; see .windows")
    if all(each.chosen is None for each in windows):
        found.append(f"no window could be fitted, so there are no forecasts: {windows[0].row['status']}")
    if doubtful := sum(each.doubtful for each in windows):
        found.append(
            f"in {doubtful} of {len(windows)} windows a regime holds only a few rows, most starts collapsed or a "
            "higher optimum may exist; see .windows"
        )
    if guessed := sum(each.guessed for each in windows):
        found.append(f"{guessed} forecasts follow gaps, and use expected values for the missing shocks")
    return found


class Benchmarks(NamedTuple):
    """The forecasts of least squares by name, and the first window's log-likelihood and number of parameters."""

    scores: dict[str, Scores]
    fixed: tuple[float, int]


class Backtest:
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
        training: The log-likelihood, number of parameters and AIC in the first window.
        warnings: Failures, in words.
    """

    def __init__(self, title: str, y: pd.DataFrame, runs: dict[str, Run], benchmarks: Benchmarks, lone: bool) -> None:
        self._title, self._first, self._y, self._runs, self._lone = title, next(iter(runs)), y, runs, lone
        first = runs[self._first]

        def gathered(field: str, axis: int) -> pd.DataFrame:
            each = {name: getattr(run, field) for name, run in runs.items()}
            return each[self._first] if lone else pd.concat(each, axis=axis, names=["forecaster"])

        self.predictions: Labelled = gathered("predictions", 1)
        self.probabilities, self.windows = gathered("probabilities", 1), gathered("windows", 0)
        scores = {name: run.scores for name, run in runs.items()} | benchmarks.scores
        scored = pd.DataFrame({name: runs.get(name, first).counted for name in scores}, y.index)
        values = {name: each.loglikelihood for name, each in scores.items()}
        errors = {name: ((y - each.mean) ** 2).mean(axis=1) for name, each in scores.items()}
        self.loglikelihood: pd.DataFrame = pd.DataFrame(values, y.index).where(scored)
        self.squared_error: pd.DataFrame = pd.DataFrame(errors).where(scored)
        fits = {name: tuple(run.windows.loc[0, ["loglikelihood", "nparams"]]) for name, run in runs.items()}
        training = pd.DataFrame.from_dict(
            fits | {"fixed OLS": benchmarks.fixed}, "index", columns=["loglikelihood", "nparams"]
        )
        training["aic"] = 2 * (training["nparams"] - training["loglikelihood"])
        self.training: pd.DataFrame = training.rename_axis("forecaster")
        self.warnings = [text if lone else f"for {name}, {text}" for name, run in runs.items() for text in run.warnings]
        for name, unscored in (self.loglikelihood.isna() & scored).sum().items():
            if unscored:
                self.warnings.append(f"{name} has no forecast in {unscored} periods, which its comparisons leave out")

    def __repr__(self) -> str:
        doubts = f", {len(self.warnings)} warning(s)" if self.warnings else ""
        return f"<{self._title}{doubts}>"

    def table(self, against: str | None = None) -> pd.DataFrame:
        """Each forecaster against one, by default the first model. Positive differences and t-statistics favour it."""
        against = self._first if against is None else against
        if against not in self.loglikelihood:
            raise ValueError(f"against must be one of {list(self.loglikelihood)}, not {against!r}")
        rows: dict[str, dict[str, float]] = {}
        for name in self.loglikelihood:
            both = self.loglikelihood[[against, name]].notna().all(axis=1)
            ours, theirs = (self.loglikelihood.loc[both, column].to_numpy() for column in (against, name))
            our_errors, errors = (self.squared_error.loc[both, column].to_numpy() for column in (against, name))
            rows[name] = {"periods": int(both.sum())}
            if both.any():
                rows[name] |= {
                    "loglikelihood": theirs.sum(),
                    "difference": (ours - theirs).sum(),
                    "t_loglikelihood": t_statistic(ours - theirs),
                    "mse": errors.mean(),
                    "relative_mse": errors.mean() / our_errors.mean(),
                    "t_mse": t_statistic(errors - our_errors),
                }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("forecaster")

    def summary(self) -> Summary:
        """The table, with any failures."""
        title = f"{self._title}\nPositive differences and t-statistics favour the first row."
        return Summary(title, [Block.of(self.table())], self.warnings)

    def _of_laws(self, read: Callable[[Laws], Float[np.ndarray, "T N"]]) -> Labelled:
        names = tuple(self._y.columns)
        each = {name: by_series(np.array(read(run.laws)), self._y.index, names) for name, run in self._runs.items()}
        return each[self._first] if self._lone else pd.concat(each, axis=1, names=["forecaster"])

    def quantile(self, level: float) -> Labelled:
        """The value below which each test period was forecast to fall with probability `level`."""
        return self._of_laws(lambda laws: laws.tail(probability(level))[0])

    def value_at_risk(self, level: float = 0.05) -> Labelled:
        """Each test period's loss (minus y) that was to be exceeded with probability `level`, or 1 - `level`."""
        return -self.quantile(lower_level(level))

    def expected_shortfall(self, level: float = 0.05) -> Labelled:
        """The forecast of the mean loss when it exceeds `value_at_risk(level)`."""
        return self._of_laws(lambda laws: as_shortfall(laws.tail(lower_level(level))[1]))

    @property
    def pit(self) -> Labelled:
        """Each outcome's rank in its forecast distribution. Correct ones give independent, uniform ranks."""
        return self._of_laws(lambda laws: laws.ranks_and_variances[0])

    @property
    def prediction_variance(self) -> Labelled:
        """The variance of each test period's forecast."""
        return self._of_laws(lambda laws: laws.ranks_and_variances[1])

    def coverage(self, level: float = 0.05) -> pd.DataFrame:
        """The breaches of `value_at_risk(level)`, and tests of their number, their timing and their depth.

        `p_value` is the usual large-sample one. `simulated_p_value` also holds where breaches are few. With several
        models or series, those are the first levels of the index.
        """
        level, tables = lower_level(level), {}
        for name, run in self._runs.items():
            columns = (self._y.to_numpy(), run.laws.tail(level)[0], run.laws.ranks_and_variances[0])
            for series, values in zip(self._y.columns, np.transpose(columns, (2, 0, 1)), strict=True):
                values = values[:, run.counted & np.isfinite(values).all(0)]
                if values.shape[1] < FEWEST_PERIODS:
                    raise ValueError(
                        f"tests of coverage need {FEWEST_PERIODS} forecasts of observed periods, and {name} has "
                        f"{values.shape[1]}; lower `train`, or see .windows for failures"
                    )
                tables[name, series] = coverage_tests(values[0], values[1], values[2], level)
        table = pd.concat(tables, names=["forecaster", "series"])
        disagree = ((table["p_value"] <= 0.05) != (table["simulated_p_value"] <= 0.05)).any()
        if disagree or table["expected"].min() < _FEWEST_BREACHES:
            announce(["breaches are too few for the large-sample p-values to be relied on; read simulated_p_value"])
        is_single = {"forecaster": self._lone, "series": self._y.shape[1] == 1}
        return table.droplevel([name for name, single in is_single.items() if single])

    def plot(
        self, path: str | os.PathLike | None = None, *, level: float = 0.05, series: Any = None, axes: Any = None
    ) -> "Figure":
        """Draw one series in the test periods, with minus each model's value at risk and its breaches."""
        level, column = lower_level(level), plots.column_of(tuple(self._y.columns), series)
        quantiles = {name: run.laws.tail(level)[0, :, column] for name, run in self._runs.items()}
        values = self._y.iloc[:, column]
        if next(iter(self._runs.values())).laws.data[0].sequences is not None:
            values = values.reset_index(drop=True)
        return plots.finish(plots.breaches(values, quantiles, level, axes), path, axes)
