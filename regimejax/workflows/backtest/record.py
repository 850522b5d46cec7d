"""One forecaster's windows, joined. Each test period's law is rebuilt on demand from its window's estimates."""

import functools
from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float

from regimejax._warnings import Diagnostic
from regimejax.engines.conditioning import Conditioned, Wanted
from regimejax.hypotheses.ols import joined
from regimejax.results.evaluation import Evaluation
from regimejax.results.labels import Columns, by_regime, by_series
from regimejax.runtime.readings import check_all
from regimejax.runtime.threads import map_in_threads
from regimejax.workflows.backtest.windows import Forecaster, Window

_IN_BRIEF = {
    "few_rows": "a regime holds only a few rows",
    "mostly_collapsed": "most starts collapsed",
    "higher_optimum": "a higher optimum may exist",
}


class Record:
    def __init__(self, forecaster: Forecaster, done: dict[int, Window], workers: int | None) -> None:
        spans, clock, self._forecaster, self._workers = forecaster.spans, forecaster.clock, forecaster, workers
        self._windows = windows = [done[number] for number in range(len(spans))]
        self._order = order = np.argsort(np.concatenate([clock.rows(span.end, span.stop) for span in spans]))
        self._readings = [each.engine.readings for each in forecaster.candidates]
        self._tails: dict[float, Conditioned] = {}
        test, self.scores = (
            forecaster.largest.sample.rows(clock.rows(forecaster.first)),
            joined([w.scores for w in windows], order),
        )
        self.scored = np.concatenate([each.scored for each in windows])[order]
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

    def _laws(self, wanted: Wanted, names: tuple[str, str], level: float | None = None) -> Conditioned:
        """They are NaN where a window could not be fitted."""
        check_all(self._readings)

        def one(number: int) -> Float[np.ndarray, "2 T N"]:
            if (chosen := self._windows[number].chosen) is None:
                return np.array([self._windows[number].scores.mean] * 2)
            found = self._forecaster.conditioned(self._forecaster.spans[number], chosen, wanted, level)
            return np.array([found[name] for name in names])

        parts = [one(0), *map_in_threads(one, range(1, len(self._windows)), self._workers)]
        return Conditioned(**dict(zip(names, np.concatenate(parts, 1)[:, self._order], strict=True)))

    def tail(self, level: float) -> Conditioned:
        if level not in self._tails:
            self._tails[level] = self._laws(("tail",), ("quantile", "mean_below"), level)
        return self._tails[level]

    @functools.cached_property
    def spread(self) -> Conditioned:
        return self._laws(("moments", "transform"), ("variance", "transform"))
