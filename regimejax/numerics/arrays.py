"""Array helpers that keep values and derivatives finite where probabilities are exactly zero."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

_HOST_TYPES = (np.ndarray, np.float64, float)  # checked first, because isinstance(_, jax.Array) is slow
_FEW_TERMS = 9


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array and NumPy otherwise.

    Code written against it runs inside a trace, and on the host without compiling anything.
    """
    if len(trees) == 1 and type(trees[0]) is np.ndarray:
        return np
    for leaf in jax.tree_util.tree_leaves(trees):
        if type(leaf) not in _HOST_TYPES and isinstance(leaf, jax.Array):
            return jnp
    return np


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def safe_log(p: Float[Array, "..."]) -> Float[Array, "..."]:
    """log p, which is -inf with a zero derivative at p = 0."""
    zero = p == 0
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1.0, p)))


def finite_max(a: Float[Array, "..."], axis: int | tuple[int, ...] | None) -> Float[Array, "..."]:
    """The shift that makes exp(a - shift) safe: the maximum, or zero if all are -inf. Keeps the axes."""
    top = jax.lax.stop_gradient(a).max(axis, keepdims=True)
    return jnp.where(top == -jnp.inf, 0.0, top)


def largest(values: Float[Any, "n ..."]) -> Float[Any, "..."]:
    """The maximum along a short first axis.

    The derivative of `max` looks for the entry that equals it, and is NaN if compiled code rounds the two differently.
    """
    xp, found = namespace(values), values[0]
    for each in values[1:]:
        found = xp.where(each > found, each, found)
    return found


def log_normalize(
    a: Float[Array, "..."], axis: int | tuple[int, ...]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """log sum exp(a) and the shares exp(a) / sum exp(a), which are zero if all of `a` is -inf."""
    top = finite_max(a, axis)
    weight = jnp.exp(a - top)
    total = weight.sum(axis, keepdims=True)
    return jnp.squeeze(safe_log(total) + top, axis), weight / jnp.where(total == 0, 1.0, total)


def log_sum(a: Float[Array, "..."], axis: int | tuple[int, ...]) -> Float[Array, "..."]:
    """log sum exp(a), with finite derivatives where all of `a` is -inf."""
    return log_normalize(a, axis)[0]


def log_subtract(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """log(exp(a) - exp(b)), and -inf where that is not positive."""
    positive = a > b
    gap = jnp.where(positive, b, -1.0) - jnp.where(positive, a, 0.0)
    return jnp.where(positive, a + jnp.log(-jnp.expm1(gap)), -jnp.inf)


def lookup(table: Float[Array, "n ..."], index: Int[Array | np.ndarray, "*index"]) -> Float[Array, "..."]:
    """`table[index]` for a short table of finite values.

    A gather's derivative is a scatter, which stops XLA from fusing the optimiser's loop into one kernel.
    """
    size = table.shape[0]
    if isinstance(index, np.ndarray) and np.array_equal(index.ravel(), np.arange(size)):
        return table.reshape(*index.shape, *table.shape[1:])
    chosen = (index[..., None] == np.arange(size)).reshape(*index.shape, size, *[1] * (table.ndim - 1))
    return jnp.where(chosen, table, 0.0).sum(index.ndim)


def categorical(probabilities: Float[Array, "n ..."], uniform: Float[Array, "..."]) -> Int[Array, "..."]:
    """The category in which a uniform draw falls. The probabilities need not be normalised."""
    cumulative = jnp.cumsum(probabilities, axis=0)
    return (cumulative[:-1] <= uniform * cumulative[-1]).sum(0)


def pick(values: Float[Array, "n ... #T"], index: Int[Array, " T"]) -> Float[Array, "... T"]:
    """For each period, the entry along the first axis that `index` names."""
    values = jnp.broadcast_to(values, (*values.shape[:-1], len(index)))
    return jnp.take_along_axis(values, index.reshape(*[1] * (values.ndim - 1), -1), 0)[0]


def weighted(weights: Float[Array, "..."], values: Float[Array, "..."]) -> Float[Array, "..."]:
    """weights x values, where an infinite value that has no weight counts for nothing."""
    return weights * jnp.where(weights > 0, values, 0.0)


def window(values: Float[Array, "..."], start: Any, size: int, axis: int = 0) -> Float[Array, "..."]:
    """`size` entries along an axis, from a start that may be traced."""
    return jax.lax.dynamic_slice_in_dim(values, start, size, axis % values.ndim)


def rows_a_turn(rows: int, terms: int) -> int:
    """How far to unroll a scan with so many terms a row. With few, a turn of the loop costs more than its work."""
    return 2 if terms <= _FEW_TERMS and rows % 2 == 0 else 1


def entrywise(function: Callable[[dict[str, Array]], Any], values: dict[str, Array]) -> Any:
    """`function(values)`, where each entry of a result depends only on that entry of each value.

    It runs as a loop, and so do its derivatives. XLA takes a time quadratic in the size of a graph to fuse it, and
    would spend many seconds on a long formula that a Hessian had copied into one graph several times.
    """

    def of_row(row: Float[Array, " n"]) -> Any:
        return jax.tree.map(jnp.squeeze, function(dict(zip(values, row[:, None], strict=True))))

    return _by_row(of_row, jnp.stack(jnp.broadcast_arrays(*values.values()), -1))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _by_row(function: Callable[[Float[Array, " n"]], Any], rows: Float[Array, "K n"]) -> Any:
    return jax.lax.map(function, rows)


@_by_row.defjvp
def _by_row_rule(function: Callable, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    slopes, result = _by_row(jax.jacfwd(lambda row: (function(row),) * 2, has_aux=True), *primals)
    return result, jax.tree.map(lambda slope: jnp.einsum("k...n,kn->k...", slope, *tangents), slopes)


@jax.custom_jvp
def stored(values: Float[Array, "..."]) -> Float[Array, "..."]:
    """The same values, computed once. XLA repeats cheap operations in each loop that reads them, but no division."""
    if values.dtype != np.float64:
        return values
    return values / jax.lax.select(values == values, jnp.ones_like(values), values)


stored.defjvps(lambda tangent, *_: tangent)
