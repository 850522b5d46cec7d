"""The results of a backtest."""

import functools
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from regimejax._warnings import Diagnostic, prefixed, warn
from regimejax.data.sample import Sample
from regimejax.hypotheses.coverage import FEWEST_PERIODS, coverage_tests
from regimejax.hypotheses.ols import Benchmarks
from regimejax.numerics.serial import t_statistic
from regimejax.parts.checks import probability
from regimejax.results import plots
from regimejax.results.forecast import as_shortfall, lower_level
from regimejax.results.labels import Labelled, by_series
from regimejax.results.summary import Block, Summary
from regimejax.workflows.backtest.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_BREACHES = 10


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
        warnings: Failures, in words.
    """

    def __init__(
        self, title: str, test: Sample, records: dict[str, Record], benchmarks: Benchmarks, lone: bool
    ) -> None:
        self._title, self._first, self._test, self._lone = title, next(iter(records)), test, lone
        self._records, self._benchmarks = records, benchmarks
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

    def _gathered(self, read: Callable[[Record], Any], axis: int = 1) -> Any:
        each = {name: read(record) for name, record in self._records.items()}
        return each[self._first] if self._lone else pd.concat(each, axis=axis, names=["forecaster"])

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

    def _of_laws(self, read: Callable[[Record], Float[np.ndarray, "T N"]]) -> Labelled:
        return self._gathered(lambda each: by_series(np.array(read(each)), self._test.index, self._test.y_names))

    def quantile(self, level: float) -> Labelled:
        """The value below which each test period was forecast to fall with probability `level`."""
        return self._of_laws(lambda each: each.tail(probability(level)).quantile)

    def value_at_risk(self, level: float = 0.05) -> Labelled:
        """Each test period's loss (minus y) that was to be exceeded with probability `level`, or 1 - `level`."""
        return -self.quantile(lower_level(level))

    def expected_shortfall(self, level: float = 0.05) -> Labelled:
        """The forecast of the mean loss when it exceeds `value_at_risk(level)`."""
        return self._of_laws(lambda each: as_shortfall(each.tail(lower_level(level)).mean_below))

    @property
    def pit(self) -> Labelled:
        """Each outcome's rank in its forecast distribution. Correct ones give independent, uniform ranks."""
        return self._of_laws(lambda each: each.spread.transform)

    @property
    def prediction_variance(self) -> Labelled:
        """The variance of each test period's forecast."""
        return self._of_laws(lambda each: each.spread.variance)

    def coverage(self, level: float = 0.05) -> pd.DataFrame:
        """The breaches of `value_at_risk(level)`, and tests of their number, their timing and their depth.

        `p_value` is the usual large-sample one. `simulated_p_value` also holds where breaches are few. With several
        models or series, those are the first levels of the index. A count that equals its quantile is a breach with
        the chance that makes up the level.
        """
        level, tables = lower_level(level), {}
        for name, each in self._records.items():
            columns = (self._test.data.y, each.tail(level).quantile, each.spread.transform)
            for series, values in zip(self._test.y_names, np.transpose(columns, (2, 0, 1)), strict=True):
                if (known := each.scored & np.isfinite(values).all(0)).sum() < FEWEST_PERIODS:
                    raise ValueError(
                        f"tests of coverage need {FEWEST_PERIODS} forecasts of observed periods, and {name} has "
                        f"{known.sum()}; lower `train`, or see .windows for failures"
                    )
                y, quantile, ranks = np.where(known, values, np.nan)
                tables[name, series] = coverage_tests(y, quantile, ranks, level, self._test.data.position)
        table = pd.concat(tables, names=["forecaster", "series"])
        disagree = ((table["p_value"] <= 0.05) != (table["simulated_p_value"] <= 0.05)).any()
        if disagree or table["expected"].min() < _FEWEST_BREACHES:
            warn(
                "few_breaches",
                "breaches are too few for the large-sample p-values to be relied on; read simulated_p_value",
            )
        is_single = {"forecaster": self._lone, "series": len(self._test.y_names) == 1}
        return table.droplevel([name for name, single in is_single.items() if single])

    def plot(
        self, path: str | os.PathLike | None = None, *, level: float = 0.05, series: Any = None, axes: Any = None
    ) -> "Figure":
        """Draw one series in the test periods, with minus each model's value at risk and its breaches."""
        level, column = lower_level(level), plots.column_of(self._test.y_names, series)
        quantiles = {name: each.tail(level).quantile[:, column] for name, each in self._records.items()}
        values = pd.Series(self._test.data.y[:, column], self._test.end_to_end().index, name=self._test.y_names[column])
        return plots.finish(plots.breaches(values, quantiles, level, axes), path, axes)
