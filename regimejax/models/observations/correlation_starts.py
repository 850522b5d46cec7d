"""Where a search of `Correlations` begins: at each series' own GARCH fit, and at some division of the rows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from regimejax.models.volatility.garch import GARCH, GJR
from regimejax.parameters.declaration import Params
from regimejax.parameters.guess import Guess

_ALPHAS = np.array([0.01, 0.025, 0.05, 0.08, 0.12, 0.2])
_BETAS = (0.3, 0.6, 0.75, 0.83, 0.88, 0.91, 0.94, 0.96, 0.98)
_SHRINKAGE = 0.1


class _Separate(NamedTuple):
    alpha: Float[np.ndarray, " N"]
    beta: Float[np.ndarray, " N"]
    standardised: Float[np.ndarray, "T N"]


@functools.lru_cache(maxsize=2)
def _separate_fits(packed: bytes, series: int) -> _Separate:
    """The best on a grid for residuals of unit variance, which are NaN where missing. All starts share it."""
    from scipy.signal import lfilter

    residuals = np.frombuffer(packed).reshape(-1, series).T
    seen: Bool[np.ndarray, "N T"] = ~np.isnan(residuals)
    squares = np.where(seen, residuals**2, 1.0)
    best, alpha, beta, variance = np.full(series, np.inf), np.zeros(series), np.zeros(series), np.ones(seen.shape)
    for memory in _BETAS:
        news = lfilter([0, 1], [1, -memory], squares - 1)
        for weight in _ALPHAS[memory + _ALPHAS < 0.999]:
            tried = 1 + weight * news
            loss = (seen * (np.log(tried) + squares / tried)).sum(1)
            better = loss < best
            best[better], alpha[better], beta[better], variance[better] = loss[better], weight, memory, tried[better]
    return _Separate(alpha, beta, np.nan_to_num(residuals / np.sqrt(variance)).T)


@dataclasses.dataclass(frozen=True)
class Starts:
    volatility: GARCH | GJR | None

    def _separate(self, guess: Guess) -> _Separate:
        residuals = guess.pooled.residuals / guess.data_scale.noise
        if self.volatility is None:
            return _Separate(np.zeros(0), np.zeros(0), residuals)
        return _separate_fits(np.where(guess.design.usable, residuals, np.nan).tobytes(), residuals.shape[1])

    def of(self, name: str) -> Callable[[Guess, Params], Float[np.ndarray, " N"]]:
        def start(guess: Guess, params: Params) -> Float[np.ndarray, " N"]:
            (alpha, beta, _), (mean, _, noise, *_) = self._separate(guess), guess.data_scale
            if name == "omega":
                return noise**2 * (1 - params["alpha"] - 0.5 * params.get("gamma", 0.0) - params["beta"])
            on_rises = 0.5 * alpha if isinstance(self.volatility, GJR) else alpha
            return {"intercept": mean, "sigma": noise, "alpha": on_rises, "gamma": alpha, "beta": beta}[name]

        return start

    def correlations(self, guess: Guess, _: Params) -> Float[np.ndarray, "K N N"]:
        """Every other guess divides the rows by how closely the series have lately moved together."""
        z, weights = self._separate(guess).standardised, guess.weights
        if guess.number % 2 == 0:
            signs = np.where(guess.rng.random(z.shape[1]) < 0.5 * (guess.number % 4 == 2), -1.0, 1.0)
            window = np.ones(min(guess.rng.choice([5, 11, 21, 61]) if guess.number else 21, len(z)))
            together, size = (np.convolve(each, window, "same") for each in ((z @ signs) ** 2, (z**2).sum(1)))
            ranks = (together / np.maximum(size, 1e-12)).argsort(kind="stable").argsort()
            weights = (ranks * guess.regimes // len(z) == np.arange(guess.regimes)[:, None]) + 0.02
        products = (z.T * weights[:, None]) @ z / weights.sum(1)[:, None, None]
        products = products + _SHRINKAGE * (products.mean(0) + 0.1 * np.eye(z.shape[1]))
        deviations = np.sqrt(np.diagonal(products, axis1=1, axis2=2))
        return products / deviations[:, None] / deviations[..., None]
