"""Conditional variances that follow one recursion in each regime (Haas, Mittnik and Paolella, 2004)."""

import abc
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from regimejax.filters.variance import Recent, garch
from regimejax.models.base import Structure, setting
from regimejax.models.inputs import whole_number
from regimejax.models.observations.base import MAX_LAGS
from regimejax.parameters.baseline import Guess
from regimejax.parameters.constraints import Positive
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.joint import Budget


def _persistence(params: Params) -> Float[Any, " K"]:
    return params["alpha"].sum(1) + params.get("beta", 0.0)


def long_run_variance(params: Params) -> Float[Any, " K"]:
    """Each regime's unconditional variance, were it to last for ever."""
    return params["omega"] / (1 - _persistence(params))


def starting_point(params: Params) -> Recent:
    variance = long_run_variance(params)
    return variance, variance[:, None] + jnp.zeros_like(params["alpha"])


def variances(
    params: Params, squares: Float[Array, "K T"], observed: Bool[Array, " T"], recent: Recent, end: Any
) -> tuple[Float[Array, "K T"], Recent]:
    beta = params.get("beta", jnp.zeros_like(params["omega"]))
    return garch(params["omega"], params["alpha"], beta, squares, observed, recent, end)


def guessed_share(params: Params, missing: Bool[np.ndarray, " T"]) -> Float[np.ndarray, " T+1"]:
    """The largest weight, in any regime's variance, of the squared residuals that missing rows lack."""
    from scipy.signal import lfilter

    beta = params.get("beta", np.zeros_like(params["omega"]))
    gaps = np.r_[missing, False].astype(float)
    return np.max([lfilter(np.r_[0, a], [1, -b], gaps) for a, b in zip(params["alpha"], beta, strict=True)], axis=0)


def forecast_moments(
    params: Params,
    means: Float[Array, "K T"],
    recent: Recent,
    start: Float[Array, " K"],
    moves: Float[Array, "K K T"],
) -> tuple[Float[Array, "1 T"], Float[Array, "1 T"]]:
    """The mean and variance of y at every horizon, without lags in the mean.

    The recursions are linear, and in regime j regime k's squared residual has the mean (mu_j - mu_k)^2 + h_j.
    So their expectations, taken jointly with the current regime, follow a linear recursion too.
    """

    def step(carry: tuple[Array, Array, Array], row: tuple[Array, Array]) -> tuple[tuple, tuple[Array, Array]]:
        move, mu = row
        share, variance, squares = (jnp.tensordot(move, joint, 1) for joint in carry)
        variance = (
            share[:, None] * params["omega"] + (params["alpha"] * squares).sum(2) + params.get("beta", 0.0) * variance
        )
        own = jnp.diag(variance)
        square = share[:, None] * (mu[:, None] - mu) ** 2 + own[:, None]
        mean = share @ mu
        squares = jnp.concatenate([square[..., None], squares[..., :-1]], -1)
        return (share, variance, squares), (mean, own.sum() + share @ (mu - mean) ** 2)

    first = (start, start[:, None] * recent[0], start[:, None, None] * recent[1])
    mean, variance = lax.scan(step, first, (jnp.moveaxis(moves, -1, 0), means.T))[1]
    return mean[None], variance[None]


class Volatility(Structure):
    """A recursion for the variance of a `Regression`."""

    @abc.abstractmethod
    def _weights(self, regimes: int) -> list[Declaration]: ...

    def _declare(self, regimes: int) -> list[Declaration]:
        def omega(guess: Guess, params: Params) -> Any:
            return guess.covariances[:, 0, 0] * (1 - _persistence(params))

        floor = Positive(floor=1e-5, knee=0.05, squared=True)
        level = Declaration("omega", (regimes,), ("regime",), omega, floor, unit=lambda b: b.noise**2, spread=0.5)
        return [*self._weights(regimes), level]


def _alpha(regimes: int, order: int, total: float, partners: tuple[str, ...]) -> Declaration:
    def start(guess: Guess, _: Params) -> Any:
        return np.minimum(total * np.exp(guess.jitter(0.5, (regimes, order))), 0.8) / order

    return Declaration("alpha", (regimes, order), ("regime", "lag"), start, Budget(partners))


class ARCH(Volatility):
    """h_t = omega + alpha_1 e_{t-1}^2 + ... + alpha_order e_{t-order}^2 in each regime, on its own residuals."""

    order: int = setting(1, whole_number, "order", 1, MAX_LAGS)

    def _weights(self, regimes: int) -> list[Declaration]:
        return [_alpha(regimes, self.order, 0.25, ())]


class GARCH(Volatility):
    """h_t = omega + alpha e_{t-1}^2 + beta h_{t-1} in each regime, on its own residuals."""

    def _weights(self, regimes: int) -> list[Declaration]:
        def beta(guess: Guess, params: Params) -> Any:
            slack = np.minimum(0.05 * np.exp(guess.jitter(1.0, (regimes,))), 0.8)
            return (1 - params["alpha"][:, 0]) * (1 - slack)

        return [
            _alpha(regimes, 1, 0.08, ("beta",)),
            Declaration("beta", (regimes,), ("regime",), beta, Budget(("alpha",))),
        ]
