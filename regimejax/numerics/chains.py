"""Stationary distributions, and the indexing of regime histories."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from regimejax.numerics.arrays import namespace

_LEAK = 1e-60
_MOST_UNROLLED = 8


def _by_elimination(matrix: Float[Array | np.ndarray, "K K"]) -> Float[Array, " K"]:
    xp, columns = namespace(matrix), []
    for last in range(len(matrix) - 1, 0, -1):
        columns.append(matrix[:last, last] / matrix[last, :last].sum())
        matrix = matrix[:last, :last] + columns[-1][:, None] * matrix[last, :last]
    weights = xp.ones(1)
    for column in reversed(columns):
        weights = xp.concatenate([weights, (weights * column).sum()[None]])
        weights = weights / weights.sum()
    return weights


def _by_elimination_in_loops(matrix: Float[Array, "K K"]) -> Float[Array, " K"]:
    """The same with masks in place of slices, so that its code does not grow with K."""
    places = jnp.arange(len(matrix))

    def eliminate(matrix: Array, last: Array) -> tuple[Array, Array]:
        row, column = (jnp.where(places < last, (each * (places == last)).sum(1), 0.0) for each in (matrix.T, matrix))
        return matrix + (column / row.sum())[:, None] * row, column / row.sum()

    def extend(weights: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        weights = jnp.where(places == step[0], (weights * step[1]).sum(), weights)
        return weights / weights.sum(), None

    columns = lax.scan(eliminate, matrix, places[1:], reverse=True)[1]
    return lax.scan(extend, jnp.asarray(places == 0, float), (places[1:], columns))[0]


def stationary(transition: Float[Array | np.ndarray, "K K"]) -> Float[Array, " K"]:
    """The stationary distribution of a matrix whose rows sum to one.

    Grassmann, Taksar and Heyman's elimination never subtracts, so it is accurate for very persistent chains,
    and it needs no LAPACK call. A reducible chain gets the limit as its zeros shrink to zero at one rate.
    """
    xp, zeros = namespace(transition), transition == 0
    eliminate = _by_elimination if xp is np or len(transition) <= _MOST_UNROLLED else _by_elimination_in_loops
    weights = eliminate(xp.where(zeros, _LEAK, transition))
    return xp.where(zeros.any() & (weights < 1e-45), 0.0, weights)


@functools.cache
def histories(regimes: int, length: int) -> Int[np.ndarray, "length regimes**length"]:
    """Column h lists the regimes of history h, newest first. The newest regime varies slowest."""
    return np.indices((regimes,) * length).reshape(length, -1)


def widen(values: Float[Array, "H ..."], regimes: int, skip: int, length: int) -> Float[Array, "regimes**length ..."]:
    """Values indexed by a stretch of regimes, indexed instead by histories in which `skip` regimes precede it."""
    own, rest = values.shape[0], values.shape[1:]
    shape = (regimes**skip, own, regimes ** (length - skip) // own, *rest)
    return namespace(values).broadcast_to(values[None, :, None], shape).reshape(regimes**length, *rest)


def newest(probabilities: Float[Array, "H ..."], size: int) -> Float[Array, "size ..."]:
    """Sum probabilities of histories over their older regimes, leaving `size` shorter histories."""
    return probabilities.reshape(size, -1, *probabilities.shape[1:]).sum(1)


def unbroken(values: Float[Array, "H ..."], regimes: int) -> Float[Array, "regimes ..."]:
    """The values for the histories that never leave their regime. Those lie evenly from the first to the last."""
    if len(values) == regimes:
        return values
    return values[:: (len(values) - 1) // (regimes - 1)]


def joint_regimes(sizes: Sequence[int]) -> Int[np.ndarray, "chains K"]:
    """Column j lists each chain's regime in joint regime j. The first chain varies slowest."""
    return np.indices(sizes).reshape(len(sizes), -1)


def joint_names(sizes: Sequence[int]) -> tuple[str, ...]:
    """Each joint regime as its chains' regimes, such as "0-1"."""
    return tuple("-".join(map(str, column)) for column in joint_regimes(sizes).T)


def orders_by_chain(order: Int[np.ndarray, " K"], sizes: Sequence[int]) -> list[Int[np.ndarray, " own"]] | None:
    """Each chain's own order, if those are all that an order of the joint regimes changes."""
    table, orders = joint_regimes(sizes), []
    for size, before, after in zip(sizes, table, table[:, order], strict=True):
        orders.append(own := np.zeros(size, int))
        own[before] = after
        if not np.array_equal(own[before], after):
            return None
    return orders
