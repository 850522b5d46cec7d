"""The covariance that a chain of regimes puts between rows whose means it sets."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from regimejax.numerics.ahead import Ahead


def covariances_across(ahead: Ahead, means: Float[Array, "H N T"], added: Float[Array, " T"]) -> Float[Array, "T N N"]:
    """The sum of Cov(y_s, y_t) over all pairs s != t up to each row, among the rows in which `added` is one.

    It carries the expectation, jointly with each state, of the sum so far of the means' deviations from their own.
    """

    def step(carry: tuple[Array, Array], row: tuple[Any, Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (flows, earlier), mean = (ahead.onto_edges(row[0], each) for each in carry), ahead.for_edges(row[1])
        gaps = row[2] * (mean - flows @ mean)
        product = earlier.T @ gaps
        return (ahead.onto_states(flows), ahead.onto_states(earlier + flows[:, None] * gaps)), product + product.T

    first = (ahead.start, jnp.zeros((len(ahead.start), means.shape[1])))
    return jnp.cumsum(lax.scan(step, first, (ahead.rows, jnp.moveaxis(means, -1, 0), added))[1], 0)
