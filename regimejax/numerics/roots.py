"""Inverting distribution functions."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logit
from jaxtyping import Array, Float

Values = Float[Array, "*shape"]

_REACH = 64.0
_TOLERANCE = 1e-12
_NEWTON_STEPS = 24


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


def invert(
    below: Callable[[Values], tuple[Values, Values]], level: Float[Array, ""], middle: Values, spread: Values
) -> Values:
    """`bisect` for a distribution function that `below` gives with its density, in about a fifth of the steps.

    It is Newton's method on the log odds, which halves the bracket instead where a step would leave it.
    """

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, u, low, high, is_open = state
        mass, density = below(middle + spread * jnp.sinh(u))
        low, high = jnp.where(mass < level, u, low), jnp.where(mass < level, high, u)
        slope = density * spread * jnp.cosh(u) / (mass * (1 - mass))
        newton = u - jnp.clip((logit(mass) - logit(level)) / slope, -1 - jnp.abs(u), 1 + jnp.abs(u))
        found = jnp.where((newton >= low) & (newton <= high) & (count < _NEWTON_STEPS), newton, 0.5 * (low + high))
        found = jnp.where(is_open, found, u)
        return count + 1, found, low, high, (jnp.abs(found - u) > _TOLERANCE) & ~jnp.isnan(mass)

    zeros = jnp.zeros_like(middle)
    first: tuple[Array, ...] = (jnp.zeros((), int), zeros, zeros - _REACH, zeros + _REACH, jnp.ones(middle.shape, bool))
    return middle + spread * jnp.sinh(lax.while_loop(lambda state: state[-1].any(), step, first)[1])
