"""Running one compiled program on many samples."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from regimejax.numerics.programs import Program, program


@program(0, 1)
def _over_block(function: Callable, static: tuple, active: Bool[Array, " B"], block: tuple) -> Any:
    """`vmap` makes every search wait for the slowest, which only an accelerator's parallelism repays."""
    one = jax.jit(lambda arguments: function(*static, *arguments))  # so that finding its shapes traces it for good
    if jax.default_backend() != "cpu":
        return jax.vmap(one)(block)
    shapes = jax.eval_shape(one, jax.tree.map(lambda a: a[0], block))
    idle = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    return lax.map(lambda row: lax.cond(row[0], lambda: one(row[1]), lambda: idle), (active, block))


def run_each(each: Program, static: tuple, arguments: Sequence[tuple], width: int) -> list:
    """`each(*static, *one)` for each tuple of arguments, as NumPy arrays.

    With a `width` above one they are launched together, as a block of that size whatever their number.
    """
    if width == 1:
        return [jax.tree.map(np.asarray, each(*static, *one)) for one in arguments]
    filled = [*arguments, *[arguments[0]] * (width - len(arguments))]
    block = jax.tree.map(lambda *leaves: np.array(leaves), *filled)
    leaves, tree = jax.tree.flatten(_over_block(each.function, static, np.arange(width) < len(arguments), block))
    return [
        jax.tree.unflatten(tree, row)
        for row in zip(*(np.asarray(leaf)[: len(arguments)] for leaf in leaves), strict=True)
    ]
