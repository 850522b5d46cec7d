"""The distribution of future periods."""

import dataclasses
import functools
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from regimejax._warnings import warn
from regimejax.data.sample import Sample
from regimejax.parts.checks import probability
from regimejax.results import plots
from regimejax.results.labels import Labelled, by_series
from regimejax.results.outcomes import Outcomes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Tail = Callable[[float], Any]
"""From a level to the quantile there, and the mean below it, each of shape (T, N)."""


def lower_level(level: float) -> float:
    """A risk measure's level, for which 0.95 means the same as 0.05."""
    return min(probability(level), 1 - level)


def as_shortfall(mean_below: Float[np.ndarray, "T N"]) -> Float[np.ndarray, "T N"]:
    if np.isinf(mean_below).any():
        message = "the expected shortfall is infinite where the tails are too heavy for a mean; use value_at_risk()"
        warn("infinite_moment", message)
    return 0.0 - mean_below


def _as_weights(given: Any, names: tuple) -> Float[np.ndarray, " N"]:
    if isinstance(given, Mapping | pd.Series):
        by_name = dict(given)
        if unknown := [name for name in by_name if name not in names]:
            raise ValueError(f"weights name {unknown}, but the series are {list(names)}")
        given = [by_name.get(name, 0.0) for name in names]
    try:
        weights = np.asarray(given, float)
    except (TypeError, ValueError):
        weights = np.zeros(0)
    if weights.shape != (len(names),) or not np.isfinite(weights).all() or not weights.any():
        raise ValueError(
            f"weights must be a finite number for each of {list(names)}, not all zero, as a list or by name; "
            f"not {given!r:.60}"
        )
    return weights


def _tail_of_sums(tail: Tail, due: Bool[np.ndarray, "T N"], sums: Outcomes, level: float) -> Float[np.ndarray, "2 T N"]:
    found = np.where(due, tail(level), 0.0)
    if len(due) > 1:
        found[:, 1:] = sums.periods(slice(1, None)).tail(level)
    return found


class Forecast:
    """Results are a Series for one series and a DataFrame for several, on the dates that follow the sample.

    Attributes:
        mean: The mean of each future period.
        variance: Its variance, which is infinite where none exists.
        probabilities: Each regime's probability.
        paths: Forecasts of the model's latent paths, such as "coef", "variance" or "factor".
        nowcast: For a `DynamicFactor`, the sample's last rows from the first in which a value is not yet published,
            with the expected values filled in. Otherwise None.
        simulated: Which of "probabilities", "moments" and "quantiles" are simulated at some horizon.
    """

    def __init__(
        self,
        sample: Sample,
        mean: Float[np.ndarray, "T N"],
        variance: Float[np.ndarray, "T N"],
        probabilities: pd.DataFrame,
        paths: dict[str, Labelled],
        tail: Tail,
        simulated: tuple[str, ...],
        outcomes: Outcomes,
        nowcast: pd.DataFrame | None = None,
        due: Bool[np.ndarray, "T calendars"] | None = None,
    ) -> None:
        self.nowcast = nowcast
        # The periods in which each series has a value. A portfolio keeps a column for each calendar that it holds.
        self._due = np.ones(np.shape(mean), bool) if due is None else due
        self._sample, self._tail, self._outcomes = sample, tail, outcomes
        self._mean, self._variance = np.array(mean), np.array(variance)
        self.probabilities, self.paths, self.simulated = probabilities, paths, simulated
        self.mean, self.variance = self._labelled(mean), self._labelled(variance)

    def _labelled(self, values: Float[np.ndarray, "T N"]) -> Labelled:
        return by_series(np.array(values), self.probabilities.index, self._sample.y_names)

    def quantile(self, level: float) -> Labelled:
        """The value below which each period falls with probability `level`."""
        return self._labelled(self._tail(probability(level))[0])

    def value_at_risk(self, level: float = 0.05) -> Labelled:
        """Each period's loss (minus y) that is exceeded with probability `level`. 0.95 means the same as 0.05."""
        return self._labelled(0.0 - self._tail(lower_level(level))[0])

    def expected_shortfall(self, level: float = 0.05) -> Labelled:
        """The mean loss (minus y) when it exceeds `value_at_risk(level)`."""
        return self._labelled(as_shortfall(self._tail(lower_level(level))[1]))

    def _also_simulated(self, *names: str) -> tuple[str, ...]:
        return tuple(each for each in ("probabilities", "moments", "quantiles") if each in (*self.simulated, *names))

    def cumulative(self) -> "Forecast":
        """The forecast of the sum over periods 1 to h, for each h: of log returns, the return over h periods.

        Beyond the first period its quantiles come from the simulated paths. A quarterly series adds only the months
        that end its quarters.
        """
        if self._due.shape != self._mean.shape:
            raise ValueError("this portfolio mixes months and quarters; call cumulative() first, and then portfolio()")
        mean, variance = (np.where(self._due, each, 0.0).cumsum(0) for each in (self._mean, self._variance))
        outcomes, simulated = self._outcomes.summed(self._due), self.simulated
        if len(variance) > 1:
            simulated = self._also_simulated("quantiles")
            if not self._outcomes.uncorrelated:
                variance[1:] = np.where(np.isinf(variance), np.inf, outcomes.moments()[1])[1:]
                simulated = self._also_simulated("moments", "quantiles")

        tail = functools.partial(_tail_of_sums, self._tail, self._due, outcomes)
        past = np.nancumsum(self._sample.data.y, axis=0)
        sample = self._sample.with_data(self._sample.data._replace(y=past - past[-1]))
        return Forecast(sample, mean, variance, self.probabilities, {}, tail, simulated, outcomes)

    def portfolio(self, weights: Any) -> "Forecast":
        """The forecast of a weighted sum of the series. Its variance and quantiles come from the simulated paths.

        Args:
            weights: A number for each series, in order, or a dict or Series by name in which absent ones are zero.
        """
        weights = _as_weights(weights, self._sample.y_names)
        held, outcomes = weights != 0, self._outcomes.combined(weights)
        data = self._sample.data._replace(y=self._sample.data.y[:, held] @ weights[held, None])
        sample = dataclasses.replace(self._sample, data=data, y_names=("portfolio",))
        mean, variance = self._mean @ weights[:, None], outcomes.moments()[1]
        simulated = self._also_simulated("moments", "quantiles")
        due = np.unique(self._due[:, held], axis=1)
        return Forecast(sample, mean, variance, self.probabilities, {}, outcomes.tail, simulated, outcomes, None, due)

    def table(self, level: float = 0.9) -> pd.DataFrame:
        """The mean, standard deviation and central interval of each series, and the regime probabilities."""
        half = 0.5 * probability(level)
        columns = {"mean": self.mean, "sd": np.sqrt(self.variance)}
        columns |= {f"{100 * q:.4g}%": self.quantile(q) for q in (0.5 - half, 0.5 + half)}
        if len(names := self._sample.y_names) > 1:
            columns = {f"{name} {title}": values[name] for name in names for title, values in columns.items()}
        return pd.concat([pd.DataFrame(columns), self.probabilities.rename(columns="P({})".format)], axis=1)

    def __repr__(self) -> str:
        text = self.table().to_string(float_format="{:.4g}".format, max_rows=60)
        if self.nowcast is None or self.nowcast.empty:
            return text
        return (
            f"Not yet published in full:\n{self.nowcast.to_string(float_format='{:.4g}'.format, max_rows=12)}\n\n{text}"
        )

    def plot(
        self, path: str | os.PathLike | None = None, *, series: Any = None, history: int | None = None, axes: Any = None
    ) -> "Figure":
        """Draw a fan chart of one series, after its last `history` rows."""
        column = plots.column_of(self._sample.y_names, series)
        fan = {q: self._tail(q)[0][:, column] for q in (0.025, 0.1, 0.25, 0.75, 0.9, 0.975)}
        mean = np.asarray(self.mean).reshape(len(self.probabilities), -1)[:, column]
        recent = self._sample.rows(slice(-(history or max(4 * len(mean), 40)), None))
        return plots.finish(plots.fan(recent, column, self.probabilities.index, mean, fan, axes), path, axes)
