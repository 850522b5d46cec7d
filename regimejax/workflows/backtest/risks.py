"""The one-step laws of a backtest's test periods, and the tests of their tails. A portfolio has them too."""

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool

from regimejax._warnings import warn
from regimejax.data.sample import Sample
from regimejax.engines.conditioning import Conditioned
from regimejax.hypotheses.coverage import FEWEST_PERIODS, coverage_tests
from regimejax.parts.checks import probability
from regimejax.results import plots
from regimejax.results.labels import Labelled, by_series
from regimejax.results.risk import Panel, Risk, Side, Tail

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_BREACHES = 10


class Laws(Protocol):
    """One forecaster's, with what then happened."""

    scored: Bool[np.ndarray, " T"]
    outcomes: Panel

    @property
    def spread(self) -> Conditioned:
        """The variances and the transforms."""

    def tail(self, level: float) -> Tail: ...

    def check_shortfall(self, risk: Risk) -> None: ...


Each = TypeVar("Each", bound=Laws)


class Risks(Generic[Each]):
    def __init__(self, test: Sample, names: tuple, records: Mapping[str, Each], lone: bool) -> None:
        self._test, self._names, self._records, self._lone = test, names, records, lone
        self._first = next(iter(records))

    def _gathered(self, read: Callable[[Each], Any], axis: int = 1) -> Any:
        each = {name: read(record) for name, record in self._records.items()}
        return each[self._first] if self._lone else pd.concat(each, axis=axis, names=["forecaster"])

    def _of_laws(self, read: Callable[[Each], Panel]) -> Labelled:
        return self._gathered(lambda each: by_series(np.array(read(each)), self._test.index, self._names))

    def quantile(self, level: float) -> Labelled:
        """The value below which each test period was forecast to fall with probability `level`."""
        return self._of_laws(lambda each: each.tail(probability(level))[0])

    def value_at_risk(self, level: float = 0.05, tail: Side = "lower") -> Labelled:
        """Each test period's loss that was to be exceeded with probability `level`, or 1 - `level`.

        The loss is minus y, or under `tail="upper"` y itself, as for a short position.
        """
        return self._of_laws(lambda each: Risk.of(level, tail).value(each.tail))

    def expected_shortfall(self, level: float = 0.05, tail: Side = "lower") -> Labelled:
        """The forecast of the mean loss when it exceeds `value_at_risk(level, tail)`."""
        risk = Risk.of(level, tail)
        for each in self._records.values():
            each.check_shortfall(risk)
        return self._of_laws(lambda each: risk.shortfall(each.tail))

    @property
    def pit(self) -> Labelled:
        """Each outcome's rank in its forecast distribution. Correct ones give independent, uniform ranks."""
        return self._of_laws(lambda each: each.spread.transform)

    @property
    def prediction_variance(self) -> Labelled:
        """The variance of each test period's forecast."""
        return self._of_laws(lambda each: each.spread.variance)

    def coverage(self, level: float = 0.05, tail: Side = "lower") -> pd.DataFrame:
        """The breaches of `value_at_risk(level, tail)`, and tests of their number, their timing and their depth.

        `p_value` is the usual large-sample one. `simulated_p_value` also holds where breaches are few. With several
        models or series, those are the first levels of the index. A count that equals its quantile is a breach with
        the chance that makes up the level.
        """
        risk, tables = Risk.of(level, tail), {}
        for name, each in self._records.items():
            ranks = 1 - each.spread.transform if tail == "upper" else each.spread.transform
            columns = (-risk.sign * each.outcomes, -risk.value(each.tail), ranks)
            for series, values in zip(self._names, np.transpose(columns, (2, 0, 1)), strict=True):
                if (known := each.scored & np.isfinite(values).all(0)).sum() < FEWEST_PERIODS:
                    raise ValueError(
                        f"tests of coverage need {FEWEST_PERIODS} forecasts of observed periods, and {name} has "
                        f"{known.sum()}; lower `train`, or see .windows for failures"
                    )
                gains, quantile, ranks = np.where(known, values, np.nan)
                tables[name, series] = coverage_tests(gains, quantile, ranks, risk.level, self._test.data.position)
        table = pd.concat(tables, names=["forecaster", "series"])
        disagree = ((table["p_value"] <= 0.05) != (table["simulated_p_value"] <= 0.05)).any()
        if disagree or table["expected"].min() < _FEWEST_BREACHES:
            warn(
                "few_breaches",
                "breaches are too few for the large-sample p-values to be relied on; read simulated_p_value",
            )
        is_single = {"forecaster": self._lone, "series": len(self._names) == 1}
        return table.droplevel([name for name, single in is_single.items() if single])

    def _plot(self, shown: list[str], column: int, risk: Risk, path: str | os.PathLike | None, axes: Any) -> "Figure":
        quantiles = {name: self._records[name].tail(risk.below)[0][:, column] for name in shown}
        outcomes = self._records[shown[0]].outcomes[:, column]
        values = pd.Series(outcomes, self._test.end_to_end().index, name=self._names[column])
        return plots.finish(plots.breaches(values, quantiles, risk.level, risk.sign, axes), path, axes)
