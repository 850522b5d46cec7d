"""Least squares forecasts, as a backtest's benchmark."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from regimejax.engines.facts import Terms
from regimejax.numerics.regression import Design, least_squares, moments

_EXACT = 1e-9  # residuals this small beside the series are rounding
_REDUNDANT = 1e-6


class Scores(NamedTuple):
    """One forecaster's record over the test rows."""

    mean: Float[np.ndarray, "T N"]
    loglikelihood: Float[np.ndarray, " T"]


def joined(parts: Sequence[Scores], order: Int[np.ndarray, " T"]) -> Scores:
    return Scores(*(np.concatenate(each)[order] for each in zip(*parts, strict=True)))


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


def _log_chance_of_count(count: float, mean: float, sd: float) -> float:
    """The log probability that a normal variable rounds to this count. Anything lower counts as zero."""
    from scipy.special import log_ndtr

    low, high = (count - 0.5 - mean) / sd if count > 0 else -math.inf, (count + 0.5 - mean) / sd
    if low > 0:  # only the lower tail keeps its digits
        low, high = -high, -low
    return float(log_ndtr(high) + np.log(-np.expm1(log_ndtr(low) - log_ndtr(high))))


def ols_scores(
    design: Design, terms: Terms, train: Int[np.ndarray, " train"], test: Int[np.ndarray, " test"]
) -> Scores:
    """Least squares with normal errors. Its density is NaN if the window leaves no covariance to estimate.

    Beside a model of one series of counts it is rounded, since a density is no match for a probability.
    """
    intercept, is_rounded = terms.intercept, terms.whole_numbers and design.y.shape[1] == 1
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
        if is_rounded:
            densities[t] = _log_chance_of_count(design.y[test[t], 0], mean[t, 0], sd[0])
            continue
        values, axes = np.linalg.eigh(covariance[np.ix_(seen, seen)] / np.outer(sd, sd))
        if values.min() > _REDUNDANT**2:
            squares = (axes.T @ (errors[seen] / sd)) ** 2 / values
            densities[t] = -0.5 * (np.log(2 * np.pi * values) + squares).sum() - np.log(sd).sum()
    return Scores(mean, densities)


def ols_in_sample(design: Design, terms: Terms, rows: Int[np.ndarray, " rows"]) -> tuple[float, int]:
    """The log-likelihood of its fit to the complete rows among these, and the number of parameters."""
    intercept, complete = terms.intercept, np.flatnonzero(design.usable[rows].all(1))
    window = Design(*(part[rows][complete] for part in design))
    kept, series = _informative(window, intercept), design.y.shape[1]
    residuals = least_squares(window._replace(regressors=window.regressors[:, kept]), None, intercept).residuals
    sign, size = np.linalg.slogdet(2 * math.pi * math.e * residuals.T @ residuals / max(len(complete), 1))
    value = -0.5 * len(complete) * size if sign > 0 else np.nan
    if terms.whole_numbers and series == 1:
        value = ols_scores(design, terms, rows[complete], rows[complete]).loglikelihood.sum()
    return float(value), series * (len(kept) + intercept) + series * (series + 1) // 2
