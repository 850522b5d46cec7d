"""The linear regression that tests for breaks and for switching take as their null hypothesis."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from regimejax.data.checks import check_linear
from regimejax.data.exclusion import sample_of
from regimejax.data.sample import Sample
from regimejax.numerics.regression import Design


class Linear(NamedTuple):
    """One series on a constant, x and its own lags."""

    sample: Sample
    lags: int
    used: Bool[np.ndarray, " T"]
    """The rows at which y and all its lags are observed."""
    y: Float[np.ndarray, " n"]
    regressors: Float[np.ndarray, "n q"]

    @classmethod
    def of(cls, y: Any, x: Any, lags: int, exclude: Any = None) -> "Linear":
        sample = sample_of(y, x, None, None, exclude).included
        check_linear(sample, lags)
        design = Design.of(sample.data.y, sample.data.x, lags)
        used = design.usable[:, 0] > 0
        regressors = np.column_stack([np.ones(used.sum()), design.regressors[used]])
        return cls(sample, lags, used, design.y[used, 0], regressors)

    @property
    def index(self) -> pd.Index:
        return self.sample.index[self.used]

    @property
    def names(self) -> list[Any]:
        return ["intercept", *self.sample.x_names, *(f"L{lag + 1}" for lag in range(self.lags))]


def standardised(
    y: Float[np.ndarray, "*B n"], regressors: Float[np.ndarray, "*B n q"]
) -> tuple[Float[np.ndarray, "*B n"], Float[np.ndarray, "*B n q"]]:
    """The residuals and orthogonal regressors, each with a mean square of one. They owe nothing to the data's units."""
    centred = regressors - regressors.mean(-2, keepdims=True)
    centred[..., 0] = 1.0
    basis, deviations = np.linalg.qr(centred)[0], (y - y.mean(-1, keepdims=True))[..., None]
    residuals = (deviations - basis @ (basis.mT @ deviations))[..., 0]
    return residuals / residuals.std(-1, keepdims=True), basis * np.sqrt(y.shape[-1])


def coefficients(y: Float[np.ndarray, " n"], regressors: Float[np.ndarray, "n q"]) -> Float[np.ndarray, " q"]:
    """Least squares in the data's own units, of which the first regressor is the constant."""
    means, scales = regressors[:, 1:].mean(0), regressors[:, 1:].std(0)
    slopes = np.linalg.lstsq((regressors[:, 1:] - means) / scales, y - y.mean())[0] / scales
    return np.append(y.mean() - slopes @ means, slopes)
