"""One forecaster's windows, joined. Each test period's law is rebuilt on demand from its window's estimates."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from regimejax._warnings import Diagnostic
from regimejax.engines.conditioning import Conditioned, Wanted
from regimejax.hypotheses.ols import joined
from regimejax.parts.limits import check_numbers
from regimejax.results.evaluation import Evaluation
from regimejax.results.labels import Columns, Entry, by_regime, by_series, entries
from regimejax.results.risk import Panel, Risk, Tail
from regimejax.runtime.readings import check_all
from regimejax.runtime.threads import map_in_threads
from regimejax.workflows.backtest.windows import Chosen, Forecaster, Window

_IN_BRIEF = {
    "few_rows": "a regime holds only a few rows",
    "mostly_collapsed": "most starts collapsed",
    "higher_optimum": "a higher optimum may exist",
}
_NAMES = {
    "filter": ("filtered",),
    "moments": ("variance",),
    "covariance": ("covariance",),
    "transform": ("transform",),
    "tail": ("quantile", "mean_below", "mean_above"),
}


class Record:
    def __init__(self, forecaster: Forecaster, done: dict[int, Window], workers: int | None) -> None:
        spans, clock, self._forecaster, self._workers = forecaster.spans, forecaster.clock, forecaster, workers
        self._windows = windows = [done[number] for number in range(len(spans))]
        self._order = order = np.argsort(np.concatenate([clock.rows(span.end, span.stop) for span in spans]))
        self._readings = [each.engine.readings for each in forecaster.candidates]
        self._tails: dict[float, Tail] = {}
        test, self.scores = (
            forecaster.largest.sample.rows(clock.rows(forecaster.first)),
            joined([w.scores for w in windows], order),
        )
        self.scored = np.concatenate([each.scored for each in windows])[order]
        self.outcomes = test.data.y
        self.predictions = by_series(self.scores.mean, test.index, test.y_names)
        predicted = np.concatenate([each.probabilities for each in windows])[order]
        self.probabilities = by_regime(predicted, test.index, forecaster.largest.engine, Columns.of(test))
        dates = [{"start": clock.labels[span.begin], "end": clock.labels[span.end - 1]} for span in spans]
        self.windows = pd.DataFrame([own | w.row for own, w in zip(dates, windows, strict=True)]).rename_axis("window")

    def diagnostics(self) -> Iterator[Diagnostic]:
        windows = self._windows
        if failed := sum(not each.row["converged"] for each in windows):
            text = f"{failed} of {len(windows)} windows did not converge or could not be fitted; see .windows"
            yield Diagnostic("failed_fits", text)
        if all(each.chosen is None for each in windows):
            text = f"no window could be fitted, so there are no forecasts: {windows[0].row['status']}"
            yield Diagnostic("failed_fits", text)
        by_code = [{each.code: each for each in window.warnings} for window in windows]
        for code, example in {code: each for own in by_code for code, each in own.items()}.items():
            count = sum(code in own for own in by_code)
            yield Diagnostic(code, f"in {count} of {len(windows)} windows {_IN_BRIEF.get(code, example)}; see .windows")
        if guessed := sum(each.guessed for each in windows):
            text = f"{guessed} forecasts follow gaps, and use expected values for the missing shocks"
            yield Diagnostic("missing_shocks", text)

    def first_window(self) -> Evaluation | None:
        if (chosen := self._windows[0].chosen) is None:
            return None
        check_all(self._readings)
        task = self._forecaster.task(chosen.number, self._forecaster.spans[0])
        return Evaluation(chosen.model, chosen.params, task.sample.included)

    def _by_window(self, wanted: Wanted, level: float | None = None, weights: Panel | None = None) -> dict[str, Any]:
        """By name, what each test period's window says of it. That is NaN where the window could not be fitted."""
        check_all(self._readings)
        forecaster, every = self._forecaster, None
        if weights is not None:
            every = np.ones(forecaster.largest.sample.data.y.shape)
            every[forecaster.clock.rows(forecaster.first)] = weights

        def one(number: int) -> dict[str, Any]:
            chosen = self._windows[number].chosen
            return forecaster.conditioned(forecaster.spans[number], chosen, wanted, level, every) if chosen else {}

        parts = [one(0), *map_in_threads(one, range(1, len(self._windows)), self._workers)]
        series = self.outcomes.shape[1] if weights is None else 1
        shapes = {"covariance": (series, series), "filtered": self.probabilities.shape[1:]}

        def joined(name: str) -> Float[np.ndarray, "T ..."]:
            blanks = (np.full((len(each.scored), *shapes.get(name, [series])), np.nan) for each in self._windows)
            return np.concatenate([own.get(name, blank) for own, blank in zip(parts, blanks, strict=True)])[self._order]

        return {name: joined(name) for each in wanted for name in _NAMES[each]}

    def laws(self, wanted: Wanted, level: float | None = None, weights: Panel | None = None) -> Conditioned:
        """Those of the series, or of their sum under each test period's `weights`."""
        return Conditioned(**self._by_window(wanted, level, weights))

    def tail(self, level: float) -> Tail:
        if level not in self._tails:
            self._tails[level] = self.laws(("tail",), level).tail
        return self._tails[level]

    def check_shortfall(self, risk: Risk, is_joint: bool = False) -> None:
        for candidate in self._forecaster.candidates:
            risk.check_one_step(candidate.engine, is_joint)

    @functools.cached_property
    def spread(self) -> Conditioned:
        return self.laws(("moments", "transform"))

    @functools.cached_property
    def covariance(self) -> Float[np.ndarray, "T N N"]:
        rows, series = self.outcomes.shape
        check_numbers(2 * rows * series**2, f"{rows:,} covariances of {series:,} series", "test fewer periods")
        return self.laws(("covariance",)).covariance

    @functools.cached_property
    def filtered(self) -> pd.DataFrame:
        found = self._by_window(("filter", "moments"))["filtered"]
        return pd.DataFrame(found, self.probabilities.index, self.probabilities.columns)

    def estimates(self) -> pd.DataFrame:
        """A window that could not be fitted has none, and one that chose a smaller model lacks some."""

        @functools.cache
        def shown(number: int) -> list[Entry]:
            candidate = self._forecaster.candidates[number]
            return [each for each in entries(candidate.engine, Columns.of(candidate.sample)) if each.shown]

        def row(chosen: Chosen) -> dict[str, float]:
            declarations = self._forecaster.candidates[chosen.number].engine.declarations
            values = np.concatenate([np.ravel(chosen.params[d.name]) for d in declarations])
            return {each.label: values[each.position] for each in shown(chosen.number)}

        rows = [row(each.chosen) if each.chosen else {} for each in self._windows]
        return pd.DataFrame(rows, self.windows.index).rename_axis(columns="parameter")
