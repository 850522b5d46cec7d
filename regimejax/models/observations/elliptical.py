"""Several series whose errors are jointly normal or Student's t: their density with cells missing, and their draws."""

import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from regimejax.numerics import logarithm
from regimejax.numerics.matrices import cholesky, whiten
from regimejax.numerics.special import LOG_ROOT_2PI
from regimejax.parts.capabilities.observation import KnowingHoles
from regimejax.parts.catalogue import Flag
from regimejax.parts.checks import one_of
from regimejax.parts.data import Dims, Holes
from regimejax.parts.errors import Errors
from regimejax.parts.laws import NORMAL, StudentT
from regimejax.parts.rows import Rows, known_holes
from regimejax.parts.structure import setting

JointErrors = Literal["normal", "t"]
Degrees = Float[Array, "#K"] | None
"""Of freedom, or None for the normal."""
Residuals = Float[Array, "#K N T"]
Scales = Float[Array, "K N N"]
Distances = tuple[Float[Array, "K T"], Float[Array, "K T"]]
"""For the observed part of each row, its squared Mahalanobis distance and half its matrix's log determinant."""

MAX_SERIES = 30
_FEW_SERIES = 3
_MANY_SERIES = 8


def errors_setting(optional: bool) -> Any:
    flag = Flag("the distribution of the errors")
    return setting("normal", one_of, "errors", "normal", "t", flag=flag, optional=optional)


def check_series(name: str, dims: Dims, most: int = MAX_SERIES) -> None:
    if dims.y > most:
        raise ValueError(
            f"{name} takes at most {most} series, but y has {dims.y} columns; see FactorPanel, or "
            "if the columns are independent sequences, stack them and pass groups="
        )


class MissingCells(KnowingHoles):
    def holes(self, missing: Bool[np.ndarray, "T N"]) -> Holes:
        """The sizes are rounded up, so that similar samples share compiled code."""
        ragged, series = missing[missing.any(1) & ~missing.all(1)], missing.shape[1]
        if not len(ragged) or series <= _MANY_SERIES:
            return Holes(most=series * bool(len(ragged)))
        most, patterns = (
            2 ** math.ceil(math.log2(n)) for n in (ragged.sum(1).max(), 1 + len(np.unique(ragged, axis=0)))
        )
        return Holes(most=min(most, series), patterns=patterns)


def _inverse_factors(matrices: Float[Array, "*B n n"]) -> tuple[Float[Array, "*B n n"], Float[Array, "*B"]]:
    """The inverse of each one's Cholesky factor, and half its log determinant."""
    if (size := matrices.shape[-1]) > _MANY_SERIES:
        factor = jnp.linalg.cholesky(matrices)
        inverse = solve_triangular(factor, jnp.broadcast_to(jnp.eye(size), factor.shape), lower=True)
        return inverse, jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1)).sum(-1)
    factor = cholesky(jnp.moveaxis(matrices, (-2, -1), (0, 1)))
    eye = jnp.eye(size).reshape(size, *[1] * (matrices.ndim - 2), size)
    return jnp.moveaxis(whiten(factor[..., None], eye), 0, -2), jnp.log(jnp.diagonal(factor)).sum(-1)


def _by_row(residuals: Residuals, scale: Scales, seen: Bool[Array, "N #T"]) -> Distances:
    """For a few series. An unobserved one is given a unit variance, no covariances and a zero residual."""
    eye = np.eye(len(seen))[..., None, None]
    factor = cholesky(jnp.where((seen[:, None] & seen)[:, :, None], jnp.moveaxis(scale, 0, -1)[..., None], eye))
    squares = (whiten(factor, jnp.swapaxes(residuals, 0, 1)) ** 2).sum(0)
    return squares, jnp.broadcast_to(jnp.log(jnp.diagonal(factor)).sum(-1), squares.shape)


def _whole(residuals: Residuals, scale: Scales) -> Distances:
    if (size := scale.shape[-1]) <= _FEW_SERIES:
        return _by_row(residuals, scale, jnp.ones((size, 1), bool))
    inverse, half = _inverse_factors(scale)
    squares = ((inverse @ residuals) ** 2).sum(1)
    return squares, jnp.broadcast_to(half[:, None], squares.shape)


def _by_pattern(residuals: Residuals, scale: Scales, seen: Bool[Array, "N T"], holes: Holes) -> Distances:
    """For many series. With Q the inverse of a matrix and M the missing series, only Q's block for M is factored.

    The observed part's determinant is the whole one's times that block's, and its distance is the whole row's with
    the missing residuals at their conditional means.
    """
    bits, missing = 2 ** np.arange(len(seen)), ~seen & seen.any(0)
    codes, rows = jnp.unique(bits @ missing, return_inverse=True, size=holes.patterns, fill_value=0)
    lacks = codes[:, None] & bits > 0
    places = jnp.argsort(~lacks, axis=1, stable=True)[:, : holes.most]
    picks = 1.0 * (lacks[:, None] & (places[..., None] == np.arange(len(seen))))
    inverse, half = _inverse_factors(scale)
    precision, unused = inverse.mT @ inverse, np.eye(holes.most) * (1 - picks.sum(-1, keepdims=True))
    own, own_half = _inverse_factors(picks @ precision[:, None] @ picks.mT + unused)
    blocks, ranks = own.mT @ own, (jnp.cumsum(missing, 0) - 1).clip(0, holes.most - 1)

    def apply(values: Array) -> Array:
        return jnp.where(missing, precision @ (missing * values), values)

    def solve(_: Any, values: Array) -> Array:
        packed = jnp.take_along_axis(values.mT, places[rows][None], 2)
        solved = (blocks[:, rows] * packed[:, :, None]).sum(-1).mT
        return jnp.where(missing, jnp.take_along_axis(solved, ranks[None], 1), values)

    # Differentiating the equations spares a scatter of each row's derivative into its pattern's block.
    filled = residuals - lax.custom_linear_solve(apply, missing * (precision @ residuals), solve, symmetric=True)
    is_known = (codes[rows] == bits @ missing) & (missing.sum(0) <= holes.most)
    return jnp.where(is_known, ((inverse @ filled) ** 2).sum(1), jnp.nan), half[:, None] + own_half[:, rows]


def _distances(residuals: Residuals, scale: Scales, seen: Bool[Array, "N T"], holes: Holes | None) -> Distances:
    def ragged() -> Distances:
        if len(seen) <= _MANY_SERIES:
            return _by_row(residuals, scale, seen)
        return _by_pattern(residuals, scale, seen, holes or Holes(most=len(seen), patterns=seen.shape[1]))

    is_ragged = (seen.any(0) & ~seen.all(0)).any()
    if holes is None:
        return lax.cond(is_ragged, jax.checkpoint(ragged), lambda: _whole(residuals, scale))
    if holes.most:
        return ragged()
    squares, half = _whole(residuals, scale)
    return squares, jnp.where(is_ragged, jnp.nan, half)  # should the rows not be those that `holes` describes


def log_density(residuals: Residuals, scale: Scales, rows: Rows, df: Degrees) -> Float[Array, "K T"]:
    """Of the observed part of each row, whose residuals are zero in the rest."""
    (squares, half_log_determinant), count = (
        _distances(residuals, scale, rows.seen, known_holes(rows)),
        rows.seen.sum(0),
    )
    if df is None:
        return -0.5 * squares - half_log_determinant - LOG_ROOT_2PI * count
    df, counts = df[:, None], np.arange(len(rows.seen) + 1)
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
