"""Whole paths of a finite state: the most likely one, and draws from their posterior."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from regimejax.kernels.finite import Kernel, forward


def _trace_back(last: Int[Array, ""], scores: Float[Array, "T S K"], end: Any) -> Int[Array, " T"]:
    """Follow the best-scoring edge into each state, from the last of the first `end` rows back to the first."""
    _, states, regimes = scores.shape

    def step(state: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        score, time = row
        edge = state * regimes + score[state].argmax()
        return jnp.where(time < end, edge % states, state), edge // states

    return lax.scan(step, last, (scores, jnp.arange(len(scores))), reverse=True)[1]


def most_likely(kernel: Kernel, presample: int, end: Any) -> Int[Array, " T"]:
    """Viterbi's path of regimes through the first `end` rows.

    The starting state's `presample` regimes precede the sample, so they are summed over, not chosen.
    """
    regimes, states, _ = kernel.edge.shape

    def step(best: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        edge, time = row
        score = (best + edge).reshape(states, regimes)
        after = jnp.where(time < presample, jax.nn.logsumexp(score, 1), score.max(1))
        return jnp.where(time < end, after - after.max(), best), score

    edges = jnp.moveaxis(kernel.total(), -1, 0)
    best, scores = lax.scan(step, kernel.start, (edges, jnp.arange(len(edges))))
    return _trace_back(best.argmax(), scores, end)


def sample(kernel: Kernel, key: PRNGKeyArray, draws: int) -> Int[Array, "draws T"]:
    """Forward filtering and backward sampling. Gumbel noise turns each choice of a best edge into a draw."""
    regimes, states, _ = kernel.edge.shape
    result = forward(kernel)
    scores = jnp.moveaxis(result.before + kernel.total(), -1, 0).reshape(-1, states, regimes)

    def one(key: PRNGKeyArray) -> Array:
        end, steps = jax.random.split(key)
        noise = jax.random.gumbel(steps, (len(scores), 1, regimes))
        return _trace_back(jax.random.categorical(end, result.last), scores + noise, len(scores))

    return lax.map(one, jax.random.split(key, draws))
