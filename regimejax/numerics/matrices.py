"""Many small matrices at once, with no call to a library that would break up a fused loop.

In the Cholesky factor the matrix axes come first, so that the work vectorises over the rest.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from regimejax.numerics.arrays import namespace

_LARGEST_FUSED = 12
_LARGEST_WRITTEN_OUT = 3


def product(left: Float[Array, "*#batch a b"], right: Float[Array, "*#batch b c"]) -> Float[Array, "*batch a c"]:
    """`left @ right`."""
    if left.shape[-1] > _LARGEST_FUSED:
        return left @ right
    return (left[..., None] * right[..., None, :, :]).sum(-2)


def applied(matrix: Float[Array, "*#batch a b"], vector: Float[Array, "*#batch b"]) -> Float[Array, "*batch a"]:
    return (matrix * vector[..., None, :]).sum(-1)


def outer(left: Float[Any, "*#batch a"], right: Float[Any, "*#batch b"]) -> Float[Any, "*batch a b"]:
    return left[..., None] * right[..., None, :]


def standardised(covariance: Float[Array, "*batch n n"]) -> tuple[Float[Array, "*batch n n"], Float[Array, "*batch n"]]:
    """The correlations and the standard deviations, in which a zero is given as one."""
    variances = jnp.diagonal(covariance, axis1=-2, axis2=-1)
    sd = jnp.sqrt(jnp.where(variances > 0, variances, 1.0))
    return covariance / outer(sd, sd), sd


def with_variances(covariance: Float[Any, "*batch n n"], variances: Float[Any, "*batch n"]) -> Float[Any, "*batch n n"]:
    """The matrix with the same correlations and these variances, which may be infinite."""
    xp = namespace(covariance, variances)
    own = xp.diagonal(covariance, axis1=-2, axis2=-1)
    factors = xp.sqrt(variances / xp.where(own > 0, own, 1.0))
    scaled = covariance * xp.where(covariance == 0, 0.0, outer(factors, factors))
    return xp.where(np.eye(own.shape[-1], dtype=bool), variances[..., None], scaled)


def is_covariance(matrix: Float[Array, "*batch n n"]) -> Bool[Array, "*batch"]:
    """Whether it is finite, symmetric and positive semi-definite, up to rounding."""
    xp = namespace(matrix)
    sd = xp.sqrt(abs(xp.diagonal(matrix, axis1=-2, axis2=-1)))
    scaled = matrix / outer(*[xp.where(sd == 0, 1.0, sd)] * 2)
    return (abs(scaled - scaled.mT) <= 1e-8).all((-2, -1)) & (xp.linalg.eigvalsh(scaled) >= -1e-8).all(-1)


def root(covariance: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """An F with F F' equal to a covariance that may be singular."""
    correlation, sd = standardised(covariance)
    # An entry that is known exactly has only rounding for its variance and covariances, which must not pass for doubt.
    is_random = jnp.diagonal(covariance, axis1=-2, axis2=-1) > 0
    values, axes = jnp.linalg.eigh(jnp.where(outer(is_random, is_random), jnp.clip(correlation, -1.0, 1.0), 0.0))
    return sd[..., None] * ((axes * jnp.sqrt(jnp.maximum(values, 0.0))[..., None, :]) @ axes.mT)


def _by_column(step: Callable[[Array, Any], tuple[Array, Array]], first: Array) -> Float[Array, "n ..."]:
    """Like `lax.scan` over the columns' numbers. Written out, many columns would take minutes to compile."""
    if len(first) > _LARGEST_WRITTEN_OUT:
        return lax.scan(step, first, jnp.arange(len(first)))[1]
    carry, found = first, []
    for j in range(len(first)):
        carry, own = step(carry, j)
        found.append(own)
    return jnp.stack(found)


def cholesky(matrix: Float[Array, "n n ..."]) -> Float[Array, "n n ..."]:
    """The lower triangular F with F F' equal to the symmetric part of `matrix`."""
    numbers = np.arange(len(matrix)).reshape(-1, *[1] * (matrix.ndim - 2))

    def step(rest: Array, j: Any) -> tuple[Array, Array]:
        column = jnp.where(numbers >= j, rest[:, j], 0.0) / jnp.sqrt(rest[j, j])
        return rest - column[:, None] * column, column

    return jnp.swapaxes(_by_column(step, 0.5 * (matrix + jnp.swapaxes(matrix, 0, 1))), 0, 1)


def whiten(factor: Float[Array, "n n ..."], values: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """Solve F e = values for a lower triangular F."""

    def step(rest: Array, j: Any) -> tuple[Array, Array]:
        solved = rest[j] / factor[j, j]
        return rest - factor[:, j] * solved, solved

    return _by_column(step, jnp.broadcast_to(values, jnp.broadcast_shapes(values.shape, factor.shape[1:])))
