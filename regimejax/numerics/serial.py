"""Statistics of a series and its own past. They pair only true neighbours: never across a gap or between sequences.

Time is the last axis, and NaN marks a missing row. With several sequences, `position` is each row's number in its own.
"""

import math
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int

Position: TypeAlias = Int[np.ndarray, " T"] | None


def earlier(values: Float[np.ndarray, "*B T"], lag: int, position: Position) -> Float[np.ndarray, "*B T"]:
    """The value `lag` rows before each row, or NaN where its sequence has none."""
    found = np.full(values.shape, np.nan)
    found[..., lag:] = values[..., : max(values.shape[-1] - lag, 0)]
    return found if position is None else np.where(position >= lag, found, np.nan)


def lagged_products(values: Float[np.ndarray, " T"], lags: int, position: Position) -> Float[np.ndarray, "lags T"]:
    """Each deviation from the mean, times those 1 to `lags` rows before it."""
    centred = values - np.nanmean(values)
    return np.reshape([centred * earlier(centred, lag + 1, position) for lag in range(lags)], (lags, len(values)))


def autocorrelations(values: Float[np.ndarray, " T"], lags: int, position: Position) -> Float[np.ndarray, " lags"]:
    """At lags 1 to `lags`. A pair that is missing adds nothing."""
    return np.nansum(lagged_products(values, lags, position), 1) / np.nansum((values - np.nanmean(values)) ** 2)


def ljung_box(values: Float[np.ndarray, " T"], lags: int, position: Position) -> tuple[float, int]:
    """The statistic, and its degrees of freedom, which are the lags at which there are any pairs."""
    count, pairs = (~np.isnan(values)).sum(), (~np.isnan(lagged_products(values, lags, position))).sum(1)
    terms = autocorrelations(values, lags, position) ** 2 / np.maximum(pairs, 1)
    return float(count * (count + 2) * terms.sum()) if pairs.any() else math.nan, int((pairs > 0).sum())


def t_statistic(values: Float[np.ndarray, " T"], position: Position, lags: int | None = None) -> float:
    """The mean over its Newey-West standard error. By default there are 4 (n / 100)^(2/9) lags for n values."""
    count = (~np.isnan(values)).sum()
    lags = int(4 * (count / 100) ** (2 / 9)) if lags is None else lags
    centred = values - np.nanmean(values)
    variance = np.nansum(centred**2)
    for lag in range(1, min(lags, len(values) - 1) + 1):
        variance += 2 * (1 - lag / (lags + 1)) * np.nansum(centred * earlier(centred, lag, position))
    return float(np.nansum(values) / math.sqrt(variance)) if variance > 0 else math.nan


def persistence(values: Float[np.ndarray, " T"], position: Position) -> float:
    """The first autocorrelation as von Neumann's ratio gives it, which is near one for a trend or a random walk."""
    changes, seen = (each[~np.isnan(each)] for each in (values - earlier(values, 1, position), values))
    spread = seen.var() if len(changes) else 0.0
    return float(1 - 0.5 * (changes @ changes) / len(changes) / spread) if spread > 0 else 0.0
