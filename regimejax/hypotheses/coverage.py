"""Tests of one-step forecasts of a lower tail, from each outcome's rank in its forecast distribution."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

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


def _independence(hits: Batch) -> Float[np.ndarray, " samples"]:
    before, after = hits[:, :-1], hits[:, 1:]
    both, follow, length = (before * after).sum(1), before.sum(1), before.shape[1]
    markov = _loglikelihood(both, follow) + _loglikelihood(after.sum(1) - both, length - follow)
    return 2 * (markov - _loglikelihood(after.sum(1), length))


def _dynamic_quantile(
    hits: Batch, level: float, known: Float[np.ndarray, "T-lags r"]
) -> tuple[Float[np.ndarray, " samples"], Int[np.ndarray, " samples"]]:
    """The explained sum of squares of the surprises, and its degrees of freedom. `known` is orthonormal."""
    windows = np.lib.stride_tricks.sliding_window_view(hits - level, _LAGS + 1, axis=1)
    projected = known.T @ windows
    rest = windows.mT @ windows - projected.mT @ projected
    values, axes = np.linalg.eigh(rest[:, :-1, :-1])
    varies = values > 1e-7
    by_lags = np.where(varies, (axes.mT @ rest[:, :-1, -1:])[..., 0] ** 2 / np.where(varies, values, 1.0), 0.0)
    explained = (projected[..., -1] ** 2).sum(1) + by_lags.sum(1)
    return explained / (level * (1 - level)), known.shape[1] + varies.sum(1)


def _statistics(
    ranks: Batch, level: float, known: Float[np.ndarray, "T-lags r"]
) -> tuple[Float[np.ndarray, "tests samples"], Int[np.ndarray, " samples"]]:
    """With the degrees of freedom of the dynamic quantile test."""
    hits, length = 1.0 * (ranks < level), ranks.shape[1]
    unconditional = 2 * (_loglikelihood(hits.sum(1), length) - _loglikelihood(hits.sum(1), length, level))
    independence, (dynamic, df) = _independence(hits), _dynamic_quantile(hits, level, known)
    depth = np.maximum(1 - ranks / level, 0.0).mean(1)
    shortfall = (depth - level / 2) / np.sqrt(level * (1 / 3 - level / 4) / length)
    ratios = np.maximum([unconditional, independence, unconditional + independence], 0.0)
    return np.vstack([ratios, dynamic, shortfall]), df


def _known_beforehand(y: Float[np.ndarray, " T"], quantile: Float[np.ndarray, " T"]) -> Float[np.ndarray, "T-lags r"]:
    """A basis for a constant, the quantile and the last squared outcome."""
    columns = np.column_stack([np.ones(len(y) - _LAGS), quantile[_LAGS:], y[_LAGS - 1 : -1] ** 2])
    sizes = np.linalg.norm(columns, axis=0)
    basis, values, _ = np.linalg.svd(columns / np.where(sizes > 0, sizes, 1.0), full_matrices=False)
    return basis[:, values > 1e-9]


def coverage_tests(
    y: Float[np.ndarray, " T"], quantile: Float[np.ndarray, " T"], ranks: Float[np.ndarray, " T"], level: float
) -> pd.DataFrame:
    """Under correct forecasts the ranks are independent and uniform, which gives simulated p-values at any length."""
    from scipy import stats

    known, rng = _known_beforehand(y, quantile), np.random.default_rng(0)
    found, df = _statistics(ranks[None], level, known)
    batches = np.array_split(np.arange(SIMULATIONS), min(-(-SIMULATIONS * len(y) // _CELLS_AT_ONCE), SIMULATIONS))
    null = np.hstack([_statistics(rng.random((len(each), len(y))), level, known)[0] for each in batches])
    columns = {
        "statistic": found[:, 0],
        "p_value": stats.chi2.sf(np.append(found[:-1], found[-1] ** 2), [1, 1, 2, df[0], 1]),
        "simulated_p_value": (1 + (np.abs(null) >= np.abs(found) - 1e-9).sum(1)) / (1 + SIMULATIONS),
        "breaches": int((y < quantile).sum()),
        "expected": level * len(y),
        "periods": len(y),
    }
    return pd.DataFrame(columns, pd.Index(TESTS, name="test"))
