"""A panel whose errors load on one common shock (Chang, Marahel and Park, 2022)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from regimejax.models.base import setting
from regimejax.models.engine import Reflection
from regimejax.models.inputs import Data, Dims
from regimejax.models.observations import linear
from regimejax.models.observations.base import (
    Conditional,
    Memory,
    Observation,
    Shared,
    as_shared,
    present,
    recall,
    share,
)
from regimejax.models.observations.var import series_in
from regimejax.numerics.arrays import pick
from regimejax.numerics.special import LOG_ROOT_2PI
from regimejax.parameters.baseline import Guess
from regimejax.parameters.constraints import Positive
from regimejax.parameters.declaration import Declaration, Params


def _starting_loadings(guess: Guess, _: Params) -> Float[np.ndarray, "K N"]:
    """Each regime's first principal component. The regimes' relative signs matter, so guesses vary them."""
    noise = guess.baseline.noise
    values, vectors = np.linalg.eigh(guess.covariances / np.outer(noise, noise))
    leading = vectors[..., -1] * np.sqrt(values[:, -1:])
    agree = np.where(leading @ leading[0] < 0, -1.0, 1.0)
    chance = np.where(guess.rng.random(len(leading)) < 0.35 * (guess.number > 1), -1.0, 1.0)
    return 0.8 * leading * noise * (agree * chance)[:, None]


def _starting_sigma(guess: Guess, params: Params) -> Float[np.ndarray, " N"]:
    total = np.diagonal(guess.covariances, axis1=1, axis2=2)
    rest = np.maximum(total - params["loading"] ** 2, 0.1 * total).mean(0)
    return np.sqrt(rest) * np.exp(guess.jitter(0.4 / np.sqrt(max(len(rest) / 10, 1)), rest.shape))


class FactorPanel(Observation):
    """y_it = intercept_i + coef_i . x_t + loading_i u_t + sigma_i e_it, where all but `sigma` switch.

    The common shock u_t is what drives a `LatentFactor`. A period costs O(N), and units may be missing.

    Args:
        shared: What does not switch, as in `Regression`.
    """

    shared: Shared = setting((), as_shared)

    def _refuses_feedback(self, contemporaneous: bool) -> str | None:
        if contemporaneous:
            return (
                "a panel's common shock is not observed, so it cannot move the regime of its own period; "
                "use LatentFactor"
            )
        return None

    def _series(self, params: Params) -> int | None:
        return series_in(params)

    def _declare(self, dims: Dims, regimes: int) -> tuple[Declaration, ...]:
        if dims.y < 2:
            raise ValueError(
                "FactorPanel needs y with a column for each of several units; use Regression for one series"
            )
        loading = Declaration("loading", (regimes, dims.y), ("regime", "y"), _starting_loadings, unit=lambda b: b.noise)
        # The likelihood stays finite as one unit's sigma vanishes, so this coordinate is linear near zero.
        sigma = Declaration("sigma", (dims.y,), ("y",), _starting_sigma, Positive(knee=0.3), unit=lambda b: b.noise)
        return share([*linear.declare_mean(dims, regimes, 0, single=False), loading, sigma], self.shared, dims)

    def _condition(self, params: Params, data: Data, memory: Memory, regimes: int) -> tuple[Conditional, Memory]:
        """With g = sum loading^2 / sigma^2 and b = sum loading e / sigma^2 over the observed units, the common
        shock is N(b / (1 + g), 1 / (1 + g)) given the row."""
        lags, unknown, after = recall(data, memory)
        mean = linear.linear_mean(params, data.x, lags, regimes) + unknown
        seen, sigma = present(data, memory), params["sigma"]
        residuals = jnp.where(seen, data.y.T - mean, 0.0) * (1 / sigma[:, None])
        loading = params["loading"] / sigma
        precision = 1 + loading**2 @ seen.astype(float)
        shock = (loading[:, None] @ residuals)[:, 0] / precision
        # This form of the quadratic does not cancel when one sigma is tiny.
        squares = (jnp.where(seen, residuals - loading[..., None] * shock[:, None], 0.0) ** 2).sum(1) + shock**2
        log_density = -0.5 * (squares + jnp.log(precision)) - (jnp.log(sigma) + LOG_ROOT_2PI) @ seen.astype(float)
        scale = jnp.sqrt(params["loading"] ** 2 + sigma**2)[..., None]
        return Conditional(mean, scale, log_density, seen.any(0), shock[None], 1 / precision), after

    def _noise(self, params: Params, key: PRNGKeyArray, dims: Dims, length: int) -> Float[Array, "n T"]:
        return jax.random.normal(key, (1 + dims.y, length))

    def _emit(
        self, params: Params, law: Conditional, history: Int[Array, " T"], noise: Float[Array, "n T"]
    ) -> Float[Array, "N T"]:
        return pick(law.mean + params["loading"][..., None] * noise[0], history) + params["sigma"][:, None] * noise[1:]

    def _volatilities(self, params: Params) -> Float[np.ndarray, " K"] | None:
        return np.sqrt((params["loading"] ** 2 + params["sigma"] ** 2).mean(1))

    def _unexplained(self, params: Params) -> float:
        return 1 / (1 + ((params["loading"] / params["sigma"]) ** 2).sum(1).max())

    def _reflections(self, declarations: tuple[Declaration, ...], feedback: bool) -> list[Reflection]:
        """The common shock can change sign: in all regimes together with `rho`, or else regime by regime."""
        (loading,) = (d for d in declarations if d.name == "loading")
        if feedback or np.any(loading.shared):
            return [Reflection("loading", np.ones((1, 1), bool), ("rho",) if feedback else ())]
        return [Reflection("loading", row[:, None]) for row in np.eye(loading.shape[0], dtype=bool)]

    def _without_signs(self, params: Params) -> Params:
        loading = params["loading"]
        largest = np.take_along_axis(loading, np.abs(loading).argmax(1)[:, None], 1)
        return params | {"loading": loading * np.sign(largest)}
