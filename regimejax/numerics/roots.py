"""Inverting distribution functions."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Values = Float[Array, "*shape"]


def bisect(
    below: Callable[[Values], Values], level: Float[Array, ""], middle: Values, spread: Values, steps: int, reach: float
) -> Values:
    """Where a rising function meets `level`, within `spread` x sinh(`reach`) of `middle`.

    The scale is logarithmic far out, so that few steps bracket even very heavy tails.
    """

    def halve(step: Array, u: Values) -> Values:
        too_low = below(middle + spread * jnp.sinh(u)) < level
        return u + jnp.where(too_low, reach, -reach) * 0.5 ** (step + 1)

    return middle + spread * jnp.sinh(lax.fori_loop(0, steps, halve, jnp.zeros_like(middle)))
