"""The part of a `Fit` that gives each period's law in the sample, given the rows before it."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from regimejax.engines.conditioning import Given, conditioned, covariances_by_regime, variances_by_regime
from regimejax.numerics.matrices import outer
from regimejax.parts.limits import check_numbers
from regimejax.results import plots
from regimejax.results.estimates import Estimates
from regimejax.results.labels import Labelled, by_period_and_series, by_series
from regimejax.results.risk import Risk, Side, Tail

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Predicting(Estimates):
    def _by_series(self, values: Float[np.ndarray, "T N"]) -> Labelled:
        return by_series(values.copy(), self._basis.sample.index, self._basis.sample.y_names)

    def _check_matrices(self, each: int) -> None:
        rows, series = self._basis.sample.data.y.shape
        check_numbers(each * rows * series**2, f"{rows:,} covariances of {series:,} series", "apply() to fewer rows")

    @property
    def predictions(self) -> Labelled:
        """The mean of each period given the rows before it. It is NaN where lags or x are missing."""
        return self._by_series(self._basis.one_step.mean)

    @property
    def prediction_variance(self) -> Labelled:
        """The variance of each period given the rows before it."""
        return self._by_series(self._basis.one_step.variance)

    @property
    def prediction_covariance(self) -> pd.DataFrame:
        """The covariance of the series in each period given the rows before it, by (period, series) and series."""
        self._check_matrices(2)
        basis, sample = self._basis, self._basis.sample
        found = conditioned(basis.engine, ("covariance",), basis.params, sample.data, Given())
        return by_period_and_series(found.covariance, sample.index, sample.y_names)

    @property
    def volatility(self) -> Labelled:
        """The conditional volatility: the square root of `prediction_variance`."""
        return self._by_series(np.sqrt(self._basis.one_step.variance))

    @property
    def regime_volatility(self) -> pd.DataFrame:
        """Each period's standard deviation under each regime. With several series the columns are (series, regime)."""
        basis, sample = self._basis, self._basis.sample
        found = np.sqrt(variances_by_regime(basis.engine, basis.params, sample.data.padded())[: len(sample.index)])
        heads = pd.MultiIndex.from_product([list(sample.y_names), basis.regimes], names=["series", "regime"])
        heads = heads if len(sample.y_names) > 1 else basis.regimes
        return pd.DataFrame(found.mT.reshape(len(found), -1), sample.index, heads)

    @property
    def residuals(self) -> Labelled:
        """y less `predictions`."""
        return self._by_series(self._basis.sample.data.y - self._basis.one_step.mean)

    @property
    def pit(self) -> Labelled:
        """Probability integral transforms: each value's rank in its own predictive distribution.

        Under the model they are independent and uniform.
        """
        return self._by_series(self._basis.one_step.transform)

    def _tail(self, level: float) -> Tail:
        basis = self._basis
        return conditioned(basis.engine, ("tail",), basis.params, basis.sample.data, Given(level=level)).tail

    def value_at_risk(self, level: float = 0.05, tail: Side = "lower") -> Labelled:
        """As in `Forecast`, for each period given the rows before it. The estimates have seen the later ones too."""
        return self._by_series(Risk.of(level, tail).value(self._tail))

    def expected_shortfall(self, level: float = 0.05, tail: Side = "lower") -> Labelled:
        """The mean loss when it exceeds `value_at_risk(level, tail)`."""
        (risk := Risk.of(level, tail)).check_one_step(self._basis.engine)
        return self._by_series(risk.shortfall(self._tail))

    def plot_correlations(self, path: str | os.PathLike | None = None, *, axes: Any = None) -> "Figure":
        """Draw each regime's correlations, and their path as the smoothed probabilities weight the regimes.

        Beyond four series the path is that of their mean. Your own `axes` are one for each regime, and one more.
        """
        basis, sample = self._basis, self._basis.sample
        if len(sample.y_names) == 1:
            raise ValueError("correlations need a model of several series, such as VAR or Correlations")
        self._check_matrices(2 * basis.engine.regimes)
        matrices = covariances_by_regime(basis.engine, basis.params, sample.data.padded())[: len(sample.index)]
        if np.isinf(matrices).any():
            raise ValueError("errors with df of at most 2 have no correlations; bound `df` above 2")
        deviations = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))
        correlations = matrices / outer(deviations, deviations)
        figure = plots.correlations(correlations, basis.probabilities, basis.regimes, sample.end_to_end(), axes)
        return plots.finish(figure, path, axes)
