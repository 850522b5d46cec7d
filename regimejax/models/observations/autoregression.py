"""What the linear observations can do in closed form: their resting level, EM's step, and their forecasts."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from regimejax.numerics.ahead import Ahead
from regimejax.numerics.regression import Design, LeastSquares, least_squares
from regimejax.parameters.declaration import Params
from regimejax.parts.capabilities.observation import Covariances
from regimejax.parts.linear import LinearMean
from regimejax.parts.outlier import fading_scale
from regimejax.parts.rows import Rows


def series_in(params: Params) -> int:
    """The number of series that an (K, N) intercept describes."""
    shape = np.shape(params.get("intercept", 0.0))
    if len(shape) != 2:
        raise ValueError(
            f"params['intercept'] must have a row for each regime and a column for each series, not shape {shape}"
        )
    return shape[1]


def resting_level(params: Params, series: int) -> Float[Array, " N"]:
    """Where the average regime's autoregression settles, or zero if it does not."""
    total = params["ar"].mean(0).sum(0).reshape(series, series)
    gap = jnp.eye(series) - total
    stable = jnp.abs(jnp.linalg.matrix_power(total, 4096)).max() < 0.5
    level = jnp.linalg.solve(jnp.where(stable, gap, jnp.eye(series)), params["intercept"].mean(0).reshape(series))
    return jnp.where(stable, level, 0.0)


def weighted_fits(
    params: Params, rows: Rows, weights: Float[Array, "K T"], intercept: bool
) -> tuple[Params, Float[Array, "K N N"], Float[Array, " K"]]:
    """EM's step for the mean, with each regime's weighted sum of outer products of residuals and its weight."""
    design = Design(rows.residuals(0.0).T, rows.regressors.T, rows.seen.T.astype(float))
    fits: LeastSquares = jax.vmap(lambda w: least_squares(design, w, intercept))(weights)
    found = LinearMean.of(rows).split(fits.slopes)
    if intercept:
        found["intercept"] = fits.intercept
    products = jnp.einsum("kt,ktn,ktm->knm", weights, fits.residuals, fits.residuals)
    mean = {name: value.reshape(params[name].shape) for name, value in found.items()}
    return mean, products, jnp.maximum(weights @ design.usable[:, 0], 1e-300)


def forecast_covariances(
    mean_at: Callable[[Float[Array, "r T"]], Float[Array, "H N T"]],
    params: Params,
    errors: tuple[Float[Array, "K N N"], Float[Any, "#K 1 1"]],
    rows: Rows,
    ahead: Ahead,
    added: Float[Array, " T"] | None,
) -> Covariances:
    """The moments of a switching autoregression at every horizon, given its mean at any regressors.

    `errors` is their scale matrix, and the factor that makes it their covariance. With Z = (1, the lags less the last
    observation, any sum of those), each edge maps Z linearly and adds noise, so E[Z Z'; state] follows a linear
    recursion.
    """
    regimes, series = rows.regimes, len(rows.seen)
    x, recent = rows.regressors[: rows.columns], rows.regressors[rows.columns :, 0].reshape(-1, series)
    lags, last = len(recent), recent[0]
    kept = 1 + lags * series
    size, newest, summed = kept + series * (added is not None), slice(1, 1 + series), slice(kept, None)
    flat = mean_at(jnp.concatenate([x, jnp.tile(last[:, None], (lags, rows.length))]))
    ar = LinearMean(regimes, series, 0, lags).slopes(params)
    shift = np.eye(size, k=-series)
    shift[:, 0], shift[0, 0], shift[summed] = 0.0, 1.0, np.eye(size)[summed]
    maps = ahead.for_edges(jnp.broadcast_to(shift, (regimes, size, size)).at[:, newest, 1:kept].set(ar))
    exists = jnp.isfinite(errors[1]).all()
    noise = jnp.zeros((regimes, size, size)).at[:, newest, newest].set(errors[0] * jnp.where(exists, errors[1], 1.0))

    def covariance(total: Array, own: slice) -> Array:
        found = total[own, own] - jnp.outer(total[own, 0], total[own, 0])
        return jnp.where(exists | (found == 0), found, jnp.where(found > 0, jnp.inf, -jnp.inf))

    def step(second: Array, row: tuple[Any, Array, Array, Array | None]) -> tuple[Array, Covariances]:
        move, constant, scale, counts = row
        linear, edges = maps.at[:, newest, 0].set(ahead.for_edges(constant)), ahead.onto_edges(move, second)
        second = ahead.onto_states(linear @ edges @ linear.mT + scale**2 * edges[:, :1, :1] * ahead.for_edges(noise))
        if counts is not None:
            adding = jnp.eye(size).at[summed, newest].set(counts * jnp.eye(series))
            second = adding @ second @ adding.T
        total = second.sum(0)
        sums = None if counts is None else covariance(total, summed)
        return second, Covariances(total[newest, 0] + last, covariance(total, newest), sums)

    z = jnp.concatenate([jnp.ones(1), (recent - last).ravel(), jnp.zeros(size - kept)])
    scales = fading_scale(params, rows.since) + jnp.zeros(rows.length)
    periods = (ahead.rows, jnp.moveaxis(flat - last[:, None], -1, 0), scales, added)
    return lax.scan(step, ahead.start[:, None, None] * jnp.outer(z, z), periods)[1]
