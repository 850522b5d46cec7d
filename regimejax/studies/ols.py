"""Least squares forecasts, as a backtest's benchmark."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from regimejax.numerics.regression import Design, least_squares, moments

_EXACT = 1e-9  # residuals this small beside the series are rounding
_REDUNDANT = 1e-6


class Scores(NamedTuple):
    """One forecaster's record over the test rows."""

    mean: Float[np.ndarray, "T N"]
    loglikelihood: Float[np.ndarray, " T"]


def _informative(window: Design, intercept: bool) -> list[int]:
    """The regressors that are neither constant in the window nor a combination of those before them."""
    rows = window.regressors[window.usable.any(1)]
    mean, scale = moments(rows, np.ones((len(rows), 1)), intercept)
    rest, kept = (rows - mean) / scale, []
    for column in range(rest.shape[1]):
        if (size := np.linalg.norm(rest[:, column])) > _REDUNDANT * np.sqrt(len(rows)):
            kept.append(column)
            direction = rest[:, column] / size
            rest = rest - np.outer(direction, direction @ rest)
    return kept


def ols_scores(design: Design, intercept: bool, train: slice, test: slice) -> Scores:
    """Least squares with normal errors. Its density is NaN if the window leaves no covariance to estimate."""
    kept = _informative(Design(*(part[train] for part in design)), intercept)
    window = Design(design.y[train], design.regressors[train][:, kept], design.usable[train])
    fit = least_squares(window, None, intercept)
    mean = fit.intercept + design.regressors[test][:, kept] @ fit.slopes.T
    spare = window.usable.T @ window.usable - len(kept) - intercept
    covariance = fit.residuals.T @ fit.residuals / np.maximum(spare, 1)
    varies = np.asarray(fit.sd) > _EXACT * np.abs(window.y).max(0)
    densities = np.full(len(mean), np.nan)
    for t, (errors, seen) in enumerate(zip(design.y[test] - mean, design.usable[test] > 0, strict=True)):
        if not (seen.any() and varies[seen].all() and np.diag(spare)[seen].min() >= seen.sum()):
            continue
        sd = np.sqrt(np.diag(covariance)[seen])
        values, axes = np.linalg.eigh(covariance[np.ix_(seen, seen)] / np.outer(sd, sd))
        if values.min() > _REDUNDANT**2:
            squares = (axes.T @ (errors[seen] / sd)) ** 2 / values
            densities[t] = -0.5 * (np.log(2 * np.pi * values) + squares).sum() - np.log(sd).sum()
    return Scores(mean, densities)
