"""A panel whose errors load on one common shock (Chang, Marahel and Park, 2022)."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from regimejax.models.observations.autoregression import series_in
from regimejax.models.sharing import Shared, share, shared_setting
from regimejax.numerics.matrices import outer, standardised
from regimejax.numerics.special import LOG_ROOT_2PI
from regimejax.parameters.constraints import Positive
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.guess import Guess
from regimejax.parameters.ranges import Rising
from regimejax.parts.capabilities.observation import Elliptical, Exchangeable, Reflection, SeveralSeries, SignFree
from regimejax.parts.catalogue import Flag, offered
from regimejax.parts.checks import flag
from regimejax.parts.data import Dims
from regimejax.parts.linear import LinearMean
from regimejax.parts.location import Feedback, Located
from regimejax.parts.observation import ObservationTraits
from regimejax.parts.rows import Rows
from regimejax.parts.structure import setting

_RISING = Flag("loadings are not negative, and rise from regime to regime")


def _starting_loadings(guess: Guess, _: Params) -> Float[np.ndarray, "K N"]:
    """Each regime's first principal component. The regimes' relative signs matter, so guesses vary them."""
    noise = guess.data_scale.noise
    values, vectors = np.linalg.eigh(guess.covariances / np.outer(noise, noise))
    leading = vectors[..., -1] * np.sqrt(values[:, -1:])
    agree = np.where(leading @ leading[0] < 0, -1.0, 1.0)
    chance = np.where(guess.rng.random(len(leading)) < 0.35 * (guess.number > 1), -1.0, 1.0)
    return 0.8 * leading * noise * (agree * chance)[:, None]


def _starting_rising(guess: Guess, params: Params) -> Float[np.ndarray, "K N"]:
    """Series that move against each other cannot both load, so guesses vary which side does."""
    loadings = _starting_loadings(guess, params)
    standardised = loadings / guess.data_scale.noise
    signs = np.where(standardised @ standardised[-1] < 0, -1.0, 1.0) * np.sign(standardised[-1].sum())
    return np.maximum(loadings * signs[:, None] * (-1 if guess.number % 4 == 3 else 1), 0.05 * guess.data_scale.noise)


def _starting_sigma(guess: Guess, params: Params) -> Float[np.ndarray, " N"]:
    total = np.diagonal(guess.covariances, axis1=1, axis2=2)
    rest = np.maximum(total - params["loading"] ** 2, 0.1 * total).mean(0)
    return np.sqrt(rest) * np.exp(guess.jitter(0.4 / np.sqrt(max(len(rest) / 10, 1)), rest.shape))


@offered("panel")
class FactorPanel(Feedback, SeveralSeries, Elliptical, Exchangeable, SignFree):
    """y_it = intercept_i + coef_i . x_t + loading_i u_t + sigma_i e_it, where all but `sigma` switch.

    The common shock u_t is what drives a `LatentFactor`. A period costs O(N), and units may be missing.

    Args:
        shared: What does not switch, as in `Regression`.
        rising_loadings: No loading is negative, and none is smaller than in the regime before, which reproduces the
            tables of Chang, Marahel and Park. The regimes then run from calm to turbulent in every series.
    """

    shared: Shared = shared_setting()
    rising_loadings: bool = setting(False, flag, "rising_loadings", flag=_RISING, optional=True)

    @property
    def traits(self) -> ObservationTraits:
        return ObservationTraits(partial_rows=True, linear=True)

    def refuses_feedback(self, contemporaneous: bool) -> str | None:
        if contemporaneous:
            return (
                "a panel's common shock is not observed, so it cannot move the regime of its own period; "
                "use LatentFactor"
            )
        return None

    def series(self, params: Params, columns: int) -> int:
        return series_in(params)

    def declare(self, dims: Dims, regimes: int) -> Sequence[Declaration]:
        if dims.y < 2:
            raise ValueError(
                "FactorPanel needs y with a column for each of several units; use Regression for one series"
            )
        loading = Declaration("loading", (regimes, dims.y), ("regime", "y"), _starting_loadings, unit=lambda b: b.noise)
        if self.rising_loadings:
            loading = dataclasses.replace(loading, start=_starting_rising, constraint=Rising("loading" in self.shared))
        # The likelihood stays finite as one unit's sigma vanishes, so this coordinate is linear near zero.
        scale = Positive(knee=0.3, is_deviation=True)
        sigma = Declaration("sigma", (dims.y,), ("y",), _starting_sigma, scale, unit=lambda b: b.noise)
        mean = LinearMean(regimes, dims.y, dims.x, 0).declare(single=False)
        return share([*mean, loading, sigma], self.shared, dims)

    def density(self, params: Params, rows: Rows) -> Located:
        """With g = sum loading^2 / sigma^2 and b = sum loading e / sigma^2 over the observed units, the common
        shock is N(b / (1 + g), 1 / (1 + g)) given the row."""
        mean = LinearMean.of(rows)(params, rows.regressors)
        seen, sigma = rows.seen, params["sigma"]
        residuals = rows.residuals(mean) * (1 / sigma[:, None])
        loading = params["loading"] / sigma
        precision = 1 + loading**2 @ seen.astype(float)
        shock = (loading[:, None] @ residuals)[:, 0] / precision
        # This form of the quadratic does not cancel when one sigma is tiny.
        squares = (jnp.where(seen, residuals - loading[..., None] * shock[:, None], 0.0) ** 2).sum(1) + shock**2
        log_density = -0.5 * (squares + jnp.log(precision)) - (jnp.log(sigma) + LOG_ROOT_2PI) @ seen.astype(float)
        scale = jnp.sqrt(params["loading"] ** 2 + sigma**2)[..., None]
        return Located(log_density, mean=mean, scale=scale, shock=shock[None], shock_variance=1 / precision)

    def correlations(self, params: Params) -> Float[Array, "H N N"]:
        return standardised(outer(params["loading"], params["loading"]) + jnp.diag(params["sigma"] ** 2))[0]

    def noise(self, params: Params, key: PRNGKeyArray, dims: Dims, length: int) -> Float[Array, "n T"]:
        return jax.random.normal(key, (1 + dims.y, length))

    def emit(self, params: Params, density: Located, noise: Float[Array, "n T"]) -> Float[Array, "H N T"]:
        return density.mean + params["loading"][..., None] * noise[0] + params["sigma"][:, None] * noise[1:]

    def volatilities(self, params: Params) -> Float[np.ndarray, " K"]:
        return np.sqrt((params["loading"] ** 2 + params["sigma"] ** 2).mean(1))

    def unexplained(self, params: Params) -> float:
        return 1 / (1 + ((params["loading"] / params["sigma"]) ** 2).sum(1).max())

    def reflections(self, regimes: int, together: bool) -> list[Reflection]:
        if self.rising_loadings:
            return []
        if together:
            return [Reflection("loading", np.ones((1, 1), bool))]
        return [Reflection("loading", row[:, None]) for row in np.eye(regimes, dtype=bool)]

    def without_signs(self, params: Params) -> Params:
        loading = params["loading"]
        largest = np.take_along_axis(loading, np.abs(loading).argmax(1)[:, None], 1)
        return params | {"loading": loading * np.sign(largest)}
