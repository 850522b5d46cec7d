"""A chain's moves over some future rows, as the recursions for a forecast's moments need them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int


class Ahead(NamedTuple):
    """It moves expectations that are taken jointly with the state, E[X; state], through one row at a time.

    Within a row they lie on E edges, each of which settles the row's regime and those before it that matter.
    """

    start: Float[Array, " S"]
    """The probabilities of the states."""
    moves: Float[Array, "K S T"] | None
    """Those of the next regime, if the chain has a matrix."""
    histories: Int[np.ndarray, " E"]
    """Each edge's history of regimes, in which the newest varies slowest."""
    onto_edges: Callable[[Any, Float[Array, "S ..."]], Float[Array, "E ..."]]
    """Given one of the `rows`."""
    onto_states: Callable[[Float[Array, "E ..."]], Float[Array, "S ..."]]
    history_count: int

    @classmethod
    def by_matrix(cls, start: Float[Array, " S"], moves: Float[Array, "K S T"]) -> "Ahead":
        regimes, states, _ = moves.shape

        def onto_edges(move: Array, values: Array) -> Array:
            return jnp.einsum("ks,s...->ks...", move, values).reshape(regimes * states, *values.shape[1:])

        def onto_states(values: Array) -> Array:
            return values.reshape(states, regimes, *values.shape[1:]).sum(1)

        return cls(start, moves, np.arange(regimes * states), onto_edges, onto_states, regimes * states)

    @property
    def rows(self) -> Float[Array, "T K S"] | None:
        """To scan over."""
        return None if self.moves is None else jnp.moveaxis(self.moves, -1, 0)

    def for_edges(self, values: Float[Any, "H ..."]) -> Float[Array, "E ..."]:
        """From values for each regime, each shorter history, or all."""
        return jnp.asarray(values)[self.histories // (self.history_count // len(values))]
