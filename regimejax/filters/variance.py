"""GARCH recursions, one for each regime."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from regimejax.numerics.arrays import window

Recent = tuple[Float[Array, " K"], Float[Array, "K q"]]
"""The last variance, and the last squared residuals, newest first."""


def garch(
    omega: Float[Array, " K"],
    alpha: Float[Array, "K q"],
    beta: Float[Array, " K"],
    squares: Float[Array, "K T"],
    observed: Bool[Array, " T"],
    recent: Recent,
    end: Int[Array, ""] | int,
) -> tuple[Float[Array, "K T"], Recent]:
    """h_t = omega + sum_i alpha_i e_{t-i}^2 + beta h_{t-1}, where a missing e_t^2 is replaced by h_t.

    Also returns what the recursion carries on after the first `end` rows.
    """

    def step(recent: Recent, row: tuple[Array, Array]) -> tuple[Recent, Array]:
        variance = omega + (alpha * recent[1]).sum(1) + beta * recent[0]
        square = jnp.where(row[1], row[0], variance)
        return (variance, jnp.concatenate([square[:, None], recent[1][:, :-1]], axis=1)), variance

    variances = lax.scan(step, recent, (squares.T, observed))[1].T
    used = jnp.concatenate([recent[1][:, ::-1], jnp.where(observed, squares, variances)], axis=1)
    return variances, (variances[:, end - 1], window(used, end, alpha.shape[1], axis=1)[:, ::-1])
