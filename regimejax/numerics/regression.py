"""Lags and weighted least squares, on the host or inside a trace."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from regimejax.numerics.arrays import namespace

Matrix = Any
"""A NumPy or JAX array."""

_RIDGE = 1e-13
_ROUNDING = 1e-12


def lagged(series: Float[Matrix, "T N"], before: Float[Matrix, "L N"]) -> Float[Matrix, "L T N"]:
    """Entry [l, t] is row t - 1 - l of the series, which `before` (oldest first) continues backwards."""
    xp = namespace(series, before)
    lags, periods = len(before), len(series)
    joined = xp.concatenate([before, series])
    if not lags:
        return xp.zeros((0, *series.shape))
    return xp.stack([joined[lags - 1 - lag : lags - 1 - lag + periods] for lag in range(lags)])


class Design(NamedTuple):
    """A regression of each column of y on x and the lags of all columns. Unusable entries are zero."""

    y: Float[Matrix, "T N"]
    regressors: Float[Matrix, "T r"]
    """x, then each lag of every series."""
    usable: Float[Matrix, "T N"]

    @classmethod
    def of(cls, y: Float[Matrix, "T N"], x: Float[Matrix, "T p"], lags: int, position: Any = None) -> "Design":
        """With several sequences, `position` is each row's number in its own."""
        xp = namespace(y, x)
        regressors = xp.concatenate([x, *lagged(y, np.full((lags, y.shape[1]), np.nan))], axis=1)
        complete = ~xp.isnan(regressors).any(1, keepdims=True)
        if position is not None:
            complete = complete & (position >= lags)[:, None]
        usable = complete & ~xp.isnan(y)
        return cls(xp.where(usable, y, 0.0), xp.where(complete, regressors, 0.0), usable.astype(float))


class LeastSquares(NamedTuple):
    """One regression for each series."""

    intercept: Float[Array, " N"]
    slopes: Float[Array, "N r"]
    residuals: Float[Array, "T N"]
    sd: Float[Array, " N"]
    inflation: Float[Array, "N r"]
    """Variance inflation factors."""


def moments(values: Float[Matrix, "T n"], weights: Float[Matrix, "T #n"], centre: bool = True) -> tuple[Any, Any]:
    """Weighted means (zero unless `centre`) and root mean squares around them.

    A constant column's spread is only rounding, so it gets its own size, or one, and standardises to nothing.
    """
    if not values.shape[1]:
        return np.zeros(0), np.ones(0)
    xp = namespace(values, weights)
    shares = weights / xp.maximum(weights.sum(0), 1e-300)
    mean = (shares * values).sum(0) * centre
    variance = (shares * (values - mean) ** 2).sum(0)
    constant = variance <= (_ROUNDING * mean) ** 2
    return mean, xp.where(constant, xp.where(mean == 0, 1.0, abs(mean)), xp.sqrt(xp.where(constant, 1.0, variance)))


def least_squares(design: Design, weights: Float[Matrix, " T"] | None, intercept: bool) -> LeastSquares:
    """Weighted regressions on standardised columns, so that the regressors' units do not matter."""
    xp = namespace(design, weights)
    weight = design.usable if weights is None else design.usable * weights[:, None]
    shares = weight / xp.maximum(weight.sum(0), 1e-300)
    level = (shares * design.y).sum(0) * intercept
    residuals = design.y - level
    slopes = inflation = xp.zeros((design.y.shape[1], 0))
    if size := design.regressors.shape[1]:
        mean, sd = moments(design.regressors, weight.max(1, keepdims=True), intercept)
        columns = (design.regressors - mean) / sd
        offsets = (shares.T @ columns) * intercept
        gram = (shares.T[:, None] * columns.T) @ columns - offsets[:, :, None] * offsets[:, None]
        inverse = xp.linalg.inv(gram + _RIDGE * xp.eye(size))
        fitted = (inverse @ ((shares * residuals).T @ columns)[..., None])[..., 0]
        residuals = residuals - columns @ fitted.T + (offsets * fitted).sum(1)
        level = level - ((offsets + mean / sd) * fitted).sum(1)
        slopes, inflation = fitted / sd, xp.diagonal(inverse, axis1=1, axis2=2)
    residuals = residuals * design.usable
    return LeastSquares(level, slopes, residuals, xp.sqrt((shares * residuals**2).sum(0)), inflation)
