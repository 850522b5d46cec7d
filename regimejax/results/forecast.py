"""The distribution of future periods."""

import dataclasses
import os
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from regimejax.data.sample import Sample
from regimejax.parts.checks import probability
from regimejax.results import plots
from regimejax.results.labels import Labelled, by_period_and_series, by_series
from regimejax.results.laws import Combined, Law, Sums
from regimejax.results.risk import Risk, Side
from regimejax.results.weights import as_rule, as_weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        weights: For a `portfolio`, its weights. Otherwise None.
    """

    def __init__(
        self,
        sample: Sample,
        law: Law,
        probabilities: pd.DataFrame,
        paths: dict[str, Labelled],
        drawn: tuple[str, ...],
        nowcast: pd.DataFrame | None = None,
        weights: pd.Series | None = None,
    ) -> None:
        """`drawn` names what is simulated whatever closed forms the law has."""
        self._sample, self._law, self._drawn = sample, law, drawn
        self.probabilities, self.paths, self.nowcast, self.weights = probabilities, paths, nowcast, weights
        self.mean, self.variance = map(self._labelled, law.moments)
        is_exact = {
            "probabilities": True,
            "moments": law.has_exact_moments,
            "quantiles": law.exact_tails == len(law.due),
        }
        self.simulated = tuple(name for name, is_so in is_exact.items() if name in drawn or not is_so)

    def _labelled(self, values: Float[np.ndarray, "T N"]) -> Labelled:
        return by_series(np.array(values), self.probabilities.index, self._sample.y_names)

    @property
    def covariance(self) -> pd.DataFrame:
        """That of the series in each period, by (period, series) and series. Its diagonal is `variance`."""
        return by_period_and_series(self._law.covariance, self.probabilities.index, self._sample.y_names)

    def quantile(self, level: float) -> Labelled:
        """The value below which each period falls with probability `level`."""
        return self._labelled(self._law.tail(probability(level))[0])

    def value_at_risk(self, level: float = 0.05, tail: Side = "lower") -> Labelled:
        """Each period's loss that is exceeded with probability `level`. 0.95 means the same as 0.05.

        The loss is minus y, or under `tail="upper"` y itself, as for a short position.
        """
        return self._labelled(Risk.of(level, tail).value(self._law.tail))

    def expected_shortfall(self, level: float = 0.05, tail: Side = "lower") -> Labelled:
        """The mean loss when it exceeds `value_at_risk(level, tail)`."""
        law, risk = self._law, Risk.of(level, tail)
        if "quantiles" in self.simulated:
            law.outcomes.periods(slice(law.exact_tails, None)).check_shortfall(risk)
        return self._labelled(risk.shortfall(law.tail))

    def cumulative(self) -> "Forecast":
        """The forecast of the sum over periods 1 to h, for each h: of log returns, the return over h periods.

        Beyond the first period its quantiles come from the simulated paths. A quarterly series adds only the months
        that end its quarters.
        """
        if self._law.due.shape[1] != len(self._sample.y_names):
            raise ValueError("this portfolio mixes months and quarters; call cumulative() first, and then portfolio()")
        past = np.nancumsum(self._sample.data.y, axis=0)
        sample = self._sample.with_data(self._sample.data._replace(y=past - past[-1]))
        return Forecast(sample, Sums(self._law), self.probabilities, {}, self._drawn, None, self.weights)

    def portfolio(self, weights: Any) -> "Forecast":
        """The forecast of a weighted sum of the series.

        Args:
            weights: A number for each series, in order, or a dict or Series by name in which absent ones are zero.
                Or "equal", or a rule as in `Backtest.portfolio`, which is applied to the first period and then held.
        """
        names, law = self._sample.y_names, self._law
        rule = as_rule(weights, names)
        found = as_weights(weights, names) if rule is None else rule(law.moments[0][0], law.covariance[0])
        data = self._sample.data._replace(y=self._sample.data.y[:, found != 0] @ found[found != 0, None])
        sample = dataclasses.replace(self._sample, data=data, y_names=("portfolio",))
        labelled = pd.Series(found.copy(), list(names), name="weight")
        return Forecast(sample, Combined(law, found.copy()), self.probabilities, {}, self._drawn, None, labelled)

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
        fan = {q: self._law.tail(q)[0][:, column] for q in (0.025, 0.1, 0.25, 0.75, 0.9, 0.975)}
        mean = np.asarray(self.mean).reshape(len(self.probabilities), -1)[:, column]
        recent = self._sample.rows(slice(-(history or max(4 * len(mean), 40)), None))
        return plots.finish(plots.fan(recent, column, self.probabilities.index, mean, fan, axes), path, axes)
