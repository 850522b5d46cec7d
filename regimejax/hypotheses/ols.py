"""Least squares forecasts, as a backtest's benchmark."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from regimejax.data.clock import Clock
from regimejax.data.sample import Sample
from regimejax.engines.base import Engine
from regimejax.numerics.regression import Design, informative, least_squares, normal_loglikelihood
from regimejax.numerics.rolling import Weighted, rolling
from regimejax.parts.observation import ObservationTraits

_EXACT = 1e-9  # residuals this small beside the series are rounding
_REDUNDANT = 1e-6


class Scores(NamedTuple):
    """One forecaster's record over the test rows."""

    mean: Float[np.ndarray, "T N"]
    loglikelihood: Float[np.ndarray, " T"]


def joined(parts: Sequence[Scores], order: Int[np.ndarray, " T"]) -> Scores:
    return Scores(*(np.concatenate(each)[order] for each in zip(*parts, strict=True)))


def _log_chance_of_count(count: float, mean: float, sd: float) -> float:
    """The log probability that a normal variable rounds to this count. Anything lower counts as zero."""
    from scipy.special import log_ndtr

    low, high = (count - 0.5 - mean) / sd if count > 0 else -math.inf, (count + 0.5 - mean) / sd
    if low > 0:  # only the lower tail keeps its digits
        low, high = -high, -low
    return float(log_ndtr(high) + np.log(-np.expm1(log_ndtr(low) - log_ndtr(high))))


def ols_scores(rows: Weighted, test: Design, spec: ObservationTraits) -> Scores:
    """Least squares with normal errors. Its density is NaN if the window leaves no covariance to estimate.

    Beside a model of one series of counts it is rounded, since a density is no match for a probability.
    """
    intercept, is_rounded = spec.intercept, spec.whole_numbers and test.y.shape[1] == 1
    window, weights = rows
    kept = informative(window, intercept, weights)
    window = window._replace(regressors=window.regressors[:, kept])
    fit = least_squares(window, weights, intercept)
    mean = fit.intercept + test.regressors[:, kept] @ fit.slopes.T
    spare = np.round(window.usable.T * weights @ window.usable) - len(kept) - intercept
    covariance = fit.residuals.T * weights @ fit.residuals / np.maximum(spare, 1)
    varies = np.asarray(fit.sd) > _EXACT * np.abs(window.y).max(0)
    densities = np.full(len(mean), np.nan)
    for t, (errors, seen) in enumerate(zip(test.y - mean, test.usable > 0, strict=True)):
        if not (seen.any() and varies[seen].all() and np.diag(spare)[seen].min() >= seen.sum()):
            continue
        sd = np.sqrt(np.diag(covariance)[seen])
        if is_rounded:
            densities[t] = _log_chance_of_count(test.y[t, 0], mean[t, 0], sd[0])
            continue
        values, axes = np.linalg.eigh(covariance[np.ix_(seen, seen)] / np.outer(sd, sd))
        if values.min() > _REDUNDANT**2:
            squares = (axes.T @ (errors[seen] / sd)) ** 2 / values
            densities[t] = -0.5 * (np.log(2 * np.pi * values) + squares).sum() - np.log(sd).sum()
    return Scores(mean, densities)


class Benchmarks:
    """Least squares on the first window and on rolling ones, with a model's lags and intercept."""

    def __init__(self, engine: Engine, sample: Sample, clock: Clock, first: int, spans: Sequence[int]) -> None:
        whole, seen = (Design.of(d.y, d.x, engine.lags, d.position) for d in (sample.data, sample.included.data))
        self._spec, self._first, periods = (
            engine.spec,
            seen.rows(clock.rows(0, first)),
            range(first, len(clock.labels)),
        )
        self.usable = self._first.usable.any(1)
        self.scores = {"fixed OLS": ols_scores(Weighted.of(self._first), whole.rows(clock.rows(first)), engine.spec)}
        for span in spans:
            tests = [clock.rows(t, t + 1) for t in periods]
            windows = rolling(lambda first, stop: seen.rows(clock.rows(first, stop)), periods, span)
            each = [ols_scores(own, whole.rows(rows), engine.spec) for own, rows in zip(windows, tests, strict=True)]
            self.scores[f"rolling OLS({span})"] = joined(each, np.argsort(np.concatenate(tests)))

    def in_sample(self, rows: Bool[np.ndarray, " train"]) -> list[float]:
        """The log-likelihood on these rows of the first window, and the number of parameters."""
        window, intercept, series = self._first.rows(rows), self._spec.intercept, self._first.y.shape[1]
        kept = informative(window, intercept)
        count = series * (len(kept) + intercept) + series * (series + 1) // 2
        if self._spec.whole_numbers and series == 1:
            return [ols_scores(Weighted.of(window), window, self._spec).loglikelihood.sum(), count]
        return [normal_loglikelihood(window._replace(regressors=window.regressors[:, kept]), intercept), count]
