"""Several series whose errors are jointly normal or Student's t: their density with cells missing, and their draws."""

import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from regimejax.numerics import logarithm
from regimejax.numerics.matrices import cholesky, whiten
from regimejax.numerics.special import LOG_ROOT_2PI
from regimejax.parts.catalogue import Flag
from regimejax.parts.checks import one_of
from regimejax.parts.data import Dims
from regimejax.parts.errors import Errors
from regimejax.parts.laws import NORMAL, StudentT
from regimejax.parts.structure import setting

JointErrors = Literal["normal", "t"]
Degrees = Float[Array, "#K"] | None
"""Of freedom, or None for the normal."""

MAX_SERIES = 30
_FEW_SERIES = 3
_MANY_SERIES = 8
_PATTERNS = 64  # of missing cells. Series that start late or keep their own holidays leave fewer.


def errors_setting(optional: bool) -> Any:
    flag = Flag("the distribution of the errors")
    return setting("normal", one_of, "errors", "normal", "t", flag=flag, optional=optional)


def check_series(name: str, dims: Dims, most: int = MAX_SERIES) -> None:
    if dims.y > most:
        raise ValueError(
            f"{name} takes at most {most} series, but y has {dims.y} columns; see FactorPanel, or "
            "if the columns are independent sequences, stack them and pass groups="
        )


def _distances(
    residuals: Float[Array, "#K N T"], scale: Float[Array, "K N N"], seen: Bool[Array, "N T"]
) -> Float[Array, "2 K T"]:
    """For the observed part of each row, its squared Mahalanobis distance and half its matrix's log determinant."""
    size, length = seen.shape
    matrices, eye = jnp.moveaxis(scale, 0, -1)[..., None], jnp.eye(size)

    def factors(patterns: Bool[Array, "N P"]) -> Float[Array, "N N K P"]:
        # An unobserved series is given a unit variance, no covariances and a zero residual.
        return cholesky(jnp.where((patterns[:, None] & patterns)[:, :, None], matrices, eye[..., None, None]))

    def measured(shocks: Float[Array, "N K T"], factor: Array, rows: Any = slice(None)) -> Array:
        return jnp.stack(jnp.broadcast_arrays((shocks**2).sum(0), jnp.log(jnp.diagonal(factor)).sum(-1)[:, rows]))

    def whole() -> Array:
        factor = cholesky(matrices)
        if size <= _FEW_SERIES:
            return measured(whiten(factor, jnp.swapaxes(residuals, 0, 1)), factor)
        shocks = jnp.swapaxes(whiten(factor, eye[:, None]), 0, 1) @ residuals  # one product serves all the rows
        return measured(jnp.swapaxes(shocks, 0, 1), factor)

    @jax.checkpoint
    def by_row() -> Array:
        return measured(whiten(factor := factors(seen), jnp.swapaxes(residuals, 0, 1)), factor)

    is_ragged = (seen.any(0) & ~seen.all(0)).any()
    if size <= _MANY_SERIES or length <= 4 * _PATTERNS:
        return lax.cond(is_ragged, by_row, whole)

    @jax.checkpoint
    def ragged() -> Array:
        codes = (2 ** np.arange(size)) @ seen
        distinct, rows = jnp.unique(codes, return_inverse=True, size=_PATTERNS, fill_value=0)

        def by_pattern() -> Array:
            factor = factors((distinct >> np.arange(size)[:, None]) % 2 == 1)
            inverses = jnp.moveaxis(whiten(factor[..., None], eye[:, None, None]), 2, 0)[rows]
            return measured(
                (inverses * jnp.moveaxis(residuals, 2, 0)[:, None]).sum(-1).transpose(1, 2, 0), factor, rows
            )

        return lax.cond((distinct[rows] == codes).all(), by_pattern, by_row)

    return lax.cond(is_ragged, ragged, whole)


def log_density(
    residuals: Float[Array, "#K N T"], scale: Float[Array, "K N N"], seen: Bool[Array, "N T"], df: Degrees
) -> Float[Array, "K T"]:
    """Of the observed part of each row, whose residuals are zero in the rest."""
    (squares, half_log_determinant), count = _distances(residuals, scale, seen), seen.sum(0)
    if df is None:
        return -0.5 * squares - half_log_determinant - LOG_ROOT_2PI * count
    df, counts = df[:, None], np.arange(len(seen) + 1)
    constants = lax.lgamma(0.5 * (df + counts)) - lax.lgamma(0.5 * df) - 0.5 * counts * jnp.log(math.pi * df)
    kernel = 0.5 * (df + count) * logarithm.log1p(squares / df)
    return constants @ (counts[:, None] == count) - half_log_determinant - kernel


def marginal_errors(df: Degrees) -> Errors:
    return NORMAL if df is None else Errors(StudentT(), {"df": df[:, None, None]})


def noise(key: PRNGKeyArray, series: int, length: int, df: Degrees) -> Float[Array, "n T"]:
    """A normal for each series, and then for each of `df` the one number by which it scales them all."""
    if df is None:
        return jax.random.normal(key, (series, length))
    one, other = jax.random.split(key)
    stretch = lax.rsqrt(jax.random.chisquare(other, df[:, None], (len(df), length)) / df[:, None])
    return jnp.concatenate([jax.random.normal(one, (series, length)), stretch])


def errors_from(noise: Float[Array, "n T"], scale: Float[Array, "K N N"]) -> Float[Array, "K N T"]:
    series = scale.shape[-1]
    errors = jnp.moveaxis(cholesky(jnp.moveaxis(scale, 0, -1)), -1, 0) @ noise[:series]
    return errors if len(noise) == series else errors * noise[series:, None]
