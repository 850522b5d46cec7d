"""The covariance that a chain of regimes puts between rows whose means it sets."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def covariances_across(
    start: Float[Array, " S"], moves: Float[Array, "K S T"], means: Float[Array, "K #S N T"], added: Float[Array, " T"]
) -> Float[Array, "T N N"]:
    """The sum of Cov(y_s, y_t) over all pairs s != t up to each row, among the rows in which `added` is one.

    It carries the expectation, jointly with each state, of the sum so far of the means' deviations from their own.
    """
    regimes, states, _ = moves.shape

    def to_states(edges: Array) -> Array:
        return edges.reshape(states, regimes, *edges.shape[2:]).sum(1)

    def step(carry: tuple[Array, Array], row: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (shares, sums), (move, mean, counts) = carry, row
        flows, earlier = (move * shares)[..., None], move[..., None] * sums
        gaps = counts * (mean - (flows * mean).sum((0, 1))) + jnp.zeros_like(earlier)
        product = jnp.einsum("ksi,ksj->ij", earlier, gaps)
        return (to_states(flows[..., 0]), to_states(earlier + flows * gaps)), product + product.T

    rows = (jnp.moveaxis(moves, -1, 0), jnp.moveaxis(means, -1, 0), added)
    return jnp.cumsum(lax.scan(step, (start, jnp.zeros((states, means.shape[2]))), rows)[1], 0)
