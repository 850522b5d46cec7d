"""Derivatives of the log-likelihood with respect to the coordinates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from regimejax.engines import sequences
from regimejax.engines.base import Engine
from regimejax.estimation.local import likelihood_of
from regimejax.parameters.layout import Frame, Layout, Vector
from regimejax.parts.data import Data
from regimejax.runtime.programs import program

FLAT = 1e-3
"""In standardised coordinates, a curvature this small means a standard error of over 30 of the data's own units."""

PROBE = 4.0
"""How many of its conditional standard errors each coordinate is moved, to see whether the curvature holds."""


class Curvature(NamedTuple):
    """Derivatives with respect to the n coordinates."""

    gradient: Float[Any, " n"]
    information: Float[Any, "n n"]
    """Minus the Hessian of the log-likelihood."""
    jacobian: Float[Any, "n P"]
    """Of all P entries of the parameters."""
    steps: Float[Any, "n 2"]
    losses: Float[Any, "n 2"]
    """What the log-likelihood loses when one coordinate alone takes each of its `steps`."""


@program(0, 1)
def curvature(
    engine: Engine, layout: Layout, vector: Vector, frame: Frame, data: Data, probe: Bool[Array, ""]
) -> Curvature:
    """One column at a time, so that memory does not grow with the number of parameters.

    Probing doubles the cost. Without it the losses are infinite.
    """

    def value(vector: Vector) -> tuple[Array, Array]:
        params = layout.unpack(vector, frame)
        return likelihood_of(engine, layout)(params, data), layout.flatten(params)

    def column(index: Array) -> tuple[Array, ...]:
        direction = 1.0 * (jnp.arange(layout.size) == index)
        both = jax.value_and_grad(value, has_aux=True)
        ((top, _), gradient), ((_, jacobian), second) = jax.jvp(both, (vector,), (direction,))
        steps = jnp.array([-PROBE, PROBE]) * lax.rsqrt(jnp.maximum(-(second * direction).sum(), FLAT))
        losses = lax.cond(
            probe,
            lambda: lax.map(lambda step: top - value(vector + step * direction)[0], steps),
            lambda: jnp.full(2, jnp.inf),
        )
        return (gradient * direction).sum(), -second, jacobian, steps, losses

    return Curvature(*lax.map(column, jnp.arange(layout.size)))


@program(0, 1)
def scores(engine: Engine, layout: Layout, vector: Vector, frame: Frame, data: Data) -> Float[Array, "n T"]:
    """The gradient of each period's contribution."""

    def contributions(vector: Vector) -> Array:
        return sequences.filter(engine, layout.unpack(vector, frame), data).contributions

    return lax.map(lambda direction: jax.jvp(contributions, (vector,), (direction,))[1], jnp.eye(layout.size))


def outer_product(each: Float[np.ndarray, "n T"], data: Data, clustered: bool) -> Float[np.ndarray, "n n"]:
    """The sum of the outer products of the periods' scores, or if `clustered` of each sequence's total."""
    if clustered and data.position is not None and len(starts := np.flatnonzero(data.position == 0)) > 1:
        each = np.add.reduceat(each, starts, axis=1)
    return each @ each.T
