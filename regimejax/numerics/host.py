"""Calling NumPy code from inside a user's transformation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float


def on_host(function: Callable[[Any], Any], shape: tuple[int, ...], arrays: Any) -> Float[Array, "..."]:
    """`function(arrays)`, which has no derivative.

    The arrays travel as one vector. XLA miscompiles a callback whose argument is a constant that is also a result.
    """
    leaves, tree = jax.tree.flatten(lax.stop_gradient(arrays))
    shapes, cuts = [np.shape(leaf) for leaf in leaves], np.cumsum([np.size(leaf) for leaf in leaves])[:-1]

    def call(vector: Any) -> np.ndarray:
        pieces = map(np.reshape, np.split(np.array(vector), cuts), shapes)
        return np.asarray(function(jax.tree.unflatten(tree, list(pieces))), float)

    vector = jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])
    return jax.pure_callback(call, jax.ShapeDtypeStruct(shape, float), vector, vmap_method="sequential")
