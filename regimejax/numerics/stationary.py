"""Stationary autoregressions and linear systems."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from regimejax.numerics.arrays import namespace
from regimejax.numerics.matrices import applied, product

_DOUBLINGS = 30  # enough for a root within 2e-8 of one


def shorter_predictors(ar: Float[Any, "*rows p"]) -> tuple[Float[Any, "p+1 *rows p"], Float[Any, "p+1 *rows"]]:
    """The best predictors of a stationary autoregression from 0 to p lags, and their errors' relative variances.

    This is Durbin and Levinson's recursion run backward. A variance is NaN if the autoregression is not stationary.
    """
    xp, order = namespace(ar), ar.shape[-1]
    predictors, variances = [ar], [xp.ones(ar.shape[:-1])]
    for lags in range(order, 0, -1):
        own, partial = predictors[-1][..., : lags - 1], predictors[-1][..., lags - 1 : lags]
        kept = xp.where(partial**2 < 1, 1 - partial**2, np.nan)
        unused = xp.zeros((*ar.shape[:-1], order - lags + 1))
        predictors.append(xp.concatenate([(own + partial * own[..., ::-1]) / kept, unused], -1))
        variances.append(variances[-1] / kept[..., 0])
    return xp.stack(predictors[::-1]), xp.stack(variances[::-1])


def is_stationary(ar: Float[Any, "*rows p"]) -> Bool[Any, "*rows"]:
    return shorter_predictors(ar)[1][0] > 0


def companion(ar: Float[Array, "*rows p"], size: int) -> Float[Array, "*rows size size"]:
    """The matrix that moves the last `size` values of an autoregression on by one period."""
    first = jnp.concatenate([ar, jnp.zeros((*ar.shape[:-1], size - ar.shape[-1]))], -1)
    return first[..., None, :] * np.eye(size, 1) + np.eye(size, k=-1)


def stationary_law(
    constant: Float[Array, "#K n"], dynamics: Float[Array, "#K n n"], shocks: Float[Array, "#K n n"]
) -> tuple[Float[Array, "#K n"], Float[Array, "#K n n"]]:
    """The mean and covariance at which x = constant + dynamics x + shock settles, or NaN if it does not.

    Each step doubles the number of periods that are summed, which needs no solver and has derivatives of all orders.
    """

    def double(sums: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], None]:
        power, mean, covariance = sums
        later = product(product(power, covariance), power.mT)
        return (product(power, power), mean + applied(power, mean), covariance + later), None

    first = (dynamics, constant + 0 * dynamics[..., 0], shocks + 0 * dynamics)
    power, mean, covariance = lax.scan(double, first, length=_DOUBLINGS)[0]
    unsettled = jnp.where(jnp.abs(power).max() < 1e-8, 0.0, jnp.nan)
    return mean + unsettled, covariance + unsettled
