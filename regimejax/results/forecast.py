"""The distribution of future periods."""

import os
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from regimejax._warnings import FitWarning
from regimejax.data.sample import Sample
from regimejax.results import plots
from regimejax.results.estimates import probability
from regimejax.results.labels import by_series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_BEYOND = 2

Tail = Callable[[float], tuple[Float[np.ndarray, "T N"], Float[np.ndarray, "T N"]]]
"""From a level to the quantile there, and the mean below it."""


def empirical_moments(draws: Float[np.ndarray, "draws T N"], least_df: float) -> tuple[np.ndarray, np.ndarray]:
    """A sample's variance is finite even where that of its law is not, which only the degrees of freedom show."""
    return draws.mean(0), np.where(least_df > 2, draws.var(0, ddof=1), np.inf)


def empirical_tail(
    draws: Float[np.ndarray, "draws T N"], least_df: float, level: float
) -> tuple[np.ndarray, np.ndarray]:
    if min(level, 1 - level) * len(draws) < _FEWEST_BEYOND:
        warnings.warn(
            f"{len(draws):,} simulated paths are too few for a quantile at {level:g}; raise `draws` in forecast()",
            FitWarning,
            stacklevel=2,
        )
    quantile = np.quantile(draws, level, axis=0)
    below = draws <= quantile
    return quantile, np.where(least_df > 1, (draws * below).sum(0) / below.sum(0), -np.inf)


class Forecast:
    """Results are a Series for one series and a DataFrame for several, on the dates that follow the sample.

    Attributes:
        mean: The mean of each future period.
        variance: Its variance, which is infinite where none exists.
        probabilities: Each regime's probability.
        paths: Forecasts of the model's latent paths, such as "coef", "variance" or "factor".
        simulated: Which of "probabilities", "moments" and "quantiles" are simulated at some horizon.
    """

    def __init__(
        self,
        sample: Sample,
        mean: np.ndarray,
        variance: np.ndarray,
        probabilities: pd.DataFrame,
        paths: dict[str, Any],
        tail: Tail,
        simulated: tuple[str, ...],
    ) -> None:
        self._sample, self._tail = sample, tail
        self.probabilities, self.paths, self.simulated = probabilities, paths, simulated
        self.mean, self.variance = self._labelled(mean), self._labelled(variance)

    def _labelled(self, values: np.ndarray) -> Any:
        return by_series(np.array(values), self.probabilities.index, self._sample.y_names)

    def quantile(self, level: float) -> Any:
        """The value below which each period falls with probability `level`."""
        return self._labelled(self._tail(probability(level))[0])

    def _lower_tail(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        return self._tail(min(probability(level), 1 - level))

    def value_at_risk(self, level: float = 0.05) -> Any:
        """Each period's loss (minus y) that is exceeded with probability `level`. 0.95 means the same as 0.05."""
        return self._labelled(-self._lower_tail(level)[0])

    def expected_shortfall(self, level: float = 0.05) -> Any:
        """The mean loss (minus y) when it exceeds `value_at_risk(level)`."""
        return self._labelled(-self._lower_tail(level)[1])

    def table(self, level: float = 0.9) -> pd.DataFrame:
        """The mean, standard deviation and central interval of each series, and the regime probabilities."""
        half = 0.5 * probability(level)
        columns = {"mean": self.mean, "sd": np.sqrt(self.variance)}
        columns |= {f"{100 * q:.4g}%": self.quantile(q) for q in (0.5 - half, 0.5 + half)}
        if len(names := self._sample.y_names) > 1:
            columns = {f"{name} {title}": values[name] for name in names for title, values in columns.items()}
        return pd.concat([pd.DataFrame(columns), self.probabilities.rename(columns="P({})".format)], axis=1)

    def __repr__(self) -> str:
        return self.table().to_string(float_format="{:.4g}".format, max_rows=60)

    def plot(
        self, path: str | os.PathLike | None = None, *, series: Any = None, history: int | None = None, axes: Any = None
    ) -> "Figure":
        """Draw a fan chart of one series, after its last `history` rows."""
        column = plots.column_of(self._sample.y_names, series)
        fan = {q: self._tail(q)[0][:, column] for q in (0.025, 0.1, 0.25, 0.75, 0.9, 0.975)}
        mean = np.asarray(self.mean).reshape(len(self.probabilities), -1)[:, column]
        recent = self._sample.rows(slice(-(history or max(4 * len(mean), 40)), None))
        return plots.finish(plots.fan(recent, column, self.probabilities.index, mean, fan, axes), path, axes)
