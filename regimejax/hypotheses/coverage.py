"""Tests of one-step forecasts of a lower tail, from each outcome's rank in its forecast distribution."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from regimejax.numerics.serial import Position, earlier
from regimejax.numerics.streams import generator_of

TESTS = (
    "unconditional coverage (Kupiec)",
    "independence (Christoffersen)",
    "conditional coverage (Christoffersen)",
    "dynamic quantile (Engle-Manganelli)",
    "expected shortfall (Du-Escanciano)",
)
FEWEST_PERIODS = 20
SIMULATIONS = 1999

_LAGS = 4
_CELLS_AT_ONCE = 250_000

Batch = Float[np.ndarray, "samples T"]


def _loglikelihood(
    ones: Float[np.ndarray, " samples"], total: Float[np.ndarray, " samples"] | int, chance: float | None = None
) -> Float[np.ndarray, " samples"]:
    """Of so many successes, at a given chance or else at their frequency."""
    from scipy.special import xlogy

    share = ones / np.maximum(total, 1) if chance is None else chance
    return xlogy(ones, share) + xlogy(total - ones, 1 - share)


def _independence(hits: Batch, position: Position) -> Float[np.ndarray, " samples"]:
    last = earlier(hits, 1, position)
    paired = ~np.isnan(hits[0] + last[0])
    before, after = last[:, paired], hits[:, paired]
    both, follow, length = (before * after).sum(1), before.sum(1), paired.sum()
    markov = _loglikelihood(both, follow) + _loglikelihood(after.sum(1) - both, length - follow)
    return 2 * (markov - _loglikelihood(after.sum(1), length))


class _Instruments(NamedTuple):
    """What the dynamic quantile test regresses on, beside earlier surprises. Those that are missing count as zero."""

    rows: Bool[np.ndarray, " T"]
    known: Float[np.ndarray, "rows r"]
    """An orthonormal basis for a constant, the quantile and the last squared outcome."""
    position: Position

    @classmethod
    def of(cls, y: Float[np.ndarray, " T"], quantile: Float[np.ndarray, " T"], position: Position) -> "_Instruments":
        rows = ~np.isnan(y) & (position is not None or np.cumsum(~np.isnan(y)) > _LAGS)
        last = np.nan_to_num(earlier(y**2, 1, position), nan=np.nanmean(y**2))
        columns = np.column_stack([np.ones(len(y)), quantile, last])[rows]
        sizes = np.linalg.norm(columns, axis=0)
        basis, values, _ = np.linalg.svd(columns / np.where(sizes > 0, sizes, 1.0), full_matrices=False)
        return cls(rows, basis[:, values > 1e-9], position)

    def test(self, hits: Batch, level: float) -> tuple[Float[np.ndarray, " samples"], Int[np.ndarray, " samples"]]:
        """The explained sum of squares of the surprises, and its degrees of freedom."""
        lags = [earlier(hits - level, lag, self.position)[:, self.rows] for lag in range(_LAGS, -1, -1)]
        windows = np.nan_to_num(np.stack(lags, -1), copy=False)
        projected = self.known.T @ windows
        rest = windows.mT @ windows - projected.mT @ projected
        values, axes = np.linalg.eigh(rest[:, :-1, :-1])
        varies = values > 1e-7
        by_lags = np.where(varies, (axes.mT @ rest[:, :-1, -1:])[..., 0] ** 2 / np.where(varies, values, 1.0), 0.0)
        explained = (projected[..., -1] ** 2).sum(1) + by_lags.sum(1)
        return explained / (level * (1 - level)), self.known.shape[1] + varies.sum(1)


def _statistics(
    ranks: Float[np.ndarray, "samples n"], level: float, seen: Bool[np.ndarray, " T"], instruments: _Instruments
) -> tuple[Float[np.ndarray, "tests samples"], Int[np.ndarray, " samples"]]:
    """From the ranks in the rows that are seen, with the degrees of freedom of the dynamic quantile test."""
    hits, length, count = np.full((len(ranks), len(seen)), np.nan), ranks.shape[1], (ranks < level).sum(1)
    hits[:, seen] = ranks < level
    unconditional = 2 * (_loglikelihood(count, length) - _loglikelihood(count, length, level))
    independence, (dynamic, df) = _independence(hits, instruments.position), instruments.test(hits, level)
    depth = np.maximum(1 - ranks / level, 0.0).mean(1)
    shortfall = (depth - level / 2) / np.sqrt(level * (1 / 3 - level / 4) / length)
    ratios = np.maximum([unconditional, independence, unconditional + independence], 0.0)
    return np.vstack([ratios, dynamic, shortfall]), df


def coverage_tests(
    y: Float[np.ndarray, " T"],
    quantile: Float[np.ndarray, " T"],
    ranks: Float[np.ndarray, " T"],
    level: float,
    position: Position = None,
) -> pd.DataFrame:
    """Under correct forecasts the ranks are independent and uniform, which gives simulated p-values at any length."""
    from scipy import stats

    seen, rng = ~np.isnan(y), generator_of("coverage tests")
    settings, count = (level, seen, _Instruments.of(y, quantile, position)), int(seen.sum())
    found, df = _statistics(ranks[None, seen], *settings)
    batches = np.array_split(np.arange(SIMULATIONS), min(-(-SIMULATIONS * len(y) // _CELLS_AT_ONCE), SIMULATIONS))
    null = np.hstack([_statistics(rng.random((len(each), count)), *settings)[0] for each in batches])
    columns = {
        "statistic": found[:, 0],
        "p_value": stats.chi2.sf(np.append(found[:-1], found[-1] ** 2), [1, 1, 2, df[0], 1]),
        "simulated_p_value": (1 + (np.abs(null) >= np.abs(found) - 1e-9).sum(1)) / (1 + SIMULATIONS),
        "breaches": int((ranks < level).sum()),
        "expected": level * count,
        "periods": count,
    }
    return pd.DataFrame(columns, pd.Index(TESTS, name="test"))
