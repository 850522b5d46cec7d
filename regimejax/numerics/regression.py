"""Lags and weighted least squares, on the host or inside a trace."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from regimejax.numerics.arrays import namespace

Matrix = Any
"""A NumPy or JAX array."""

_RIDGE = 1e-13
_ROUNDING = 1e-12
_REDUNDANT = 1e-6
_MOST_STEPS = 1000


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

    def rows(self, rows: Any) -> "Design":
        return Design(self.y[rows], self.regressors[rows], self.usable[rows])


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


def informative(design: Design, intercept: bool, weights: Float[np.ndarray, " T"] | None = None) -> list[int]:
    """The regressors that are neither constant nor a combination of those before them."""
    is_used = design.usable.any(1)
    rows, counts = design.regressors[is_used], (np.ones(len(is_used)) if weights is None else weights)[is_used, None]
    mean, scale = moments(rows, counts, intercept)
    rest, kept = (rows - mean) / scale * np.sqrt(counts), []
    for column in range(rest.shape[1]):
        if (size := np.linalg.norm(rest[:, column])) > _REDUNDANT * np.sqrt(counts.sum()):
            kept.append(column)
            direction = rest[:, column] / size
            rest = rest - np.outer(direction, direction @ rest)
    return kept


def normal_loglikelihood(design: Design, intercept: bool) -> float:
    """The highest log-likelihood of the usable cells under correlated normal errors, by EM. NaN if it has none."""
    design = design.rows(design.usable.any(1))
    fit, last = least_squares(design, None, intercept), -np.inf
    patterns, kinds = np.unique(design.usable > 0, axis=0, return_inverse=True)
    covariance = np.diag(fit.sd**2)
    for _ in range(_MOST_STEPS):
        if not len(design.y) or np.linalg.slogdet(covariance)[0] <= 0:
            return np.nan
        filled, unexplained, value = fit.intercept + design.regressors @ fit.slopes.T, 0 * covariance, 0.0
        for kind, seen in enumerate(patterns):
            rows, own = kinds.ravel() == kind, covariance[np.ix_(seen, seen)]
            errors, inverse = (design.y - filled)[np.ix_(rows, seen)], np.linalg.inv(own)
            value -= 0.5 * (rows.sum() * np.linalg.slogdet(2 * np.pi * own)[1] + (errors @ inverse * errors).sum())
            filled[rows] += errors @ inverse @ covariance[seen]
            unexplained += rows.sum() * (covariance - covariance[:, seen] @ inverse @ covariance[seen])
        if value < last + 1e-9:
            break
        fit, last = least_squares(Design(filled, design.regressors, np.ones_like(filled)), None, intercept), value
        covariance = (fit.residuals.T @ fit.residuals + unexplained) / len(filled)
    return float(value)
