"""L-BFGS with a weak Wolfe line search, as one loop.

The objective appears once in the compiled program, where `optax.lbfgs` would hold it several times. That is most
of what a first fit waits for, and importing Optax for its direction alone would add a tenth to the simplest one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

CONVERGED, ITERATION_LIMIT, STALLED, NOT_FINITE, COLLAPSED = range(5)
STATUS_NAMES = ("converged", "iteration limit", "stalled", "not finite", "collapsed variance")

TOLERANCE = 1e-7
_ACCEPTABLE = 1e-5  # a search that can go no further has converged if its gradient is this small
_LONGEST_STEP = 2.0
_MOST_TRIALS = 25


class Minimum(NamedTuple):
    vector: Float[Array, " n"]
    value: Float[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    gradient: Float[Array, " n"]


class _Line(NamedTuple):
    """A line search: the next trial step, and the bracket that holds an acceptable one."""

    direction: Float[Array, " n"]
    step: Float[Array, ""]
    low: Float[Array, ""]
    high: Float[Array, ""]
    trials: Int[Array, ""]


class _Memory(NamedTuple):
    """The latest steps and the changes that they made in the gradient, newest first."""

    steps: Float[Array, "m n"]
    changes: Float[Array, "m n"]
    filled: Int[Array, ""]

    def after(self, step: Float[Array, " n"], change: Float[Array, " n"], sound: Bool[Array, ""]) -> "_Memory":
        """A step without positive curvature would make the approximation indefinite, so the memory then restarts."""
        steps, changes = jnp.vstack([step, self.steps[:-1]]), jnp.vstack([change, self.changes[:-1]])
        return _Memory(steps, changes, jnp.where(sound, jnp.minimum(self.filled + 1, len(steps)), 0))

    def descent(self, gradient: Float[Array, " n"]) -> Float[Array, " n"]:
        """Minus the gradient times the approximate inverse Hessian, by Nocedal's (1980) two loops."""
        steps, changes, count = self
        curvatures = (steps * changes).sum(1)

        def remove(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            vector, shares = carry
            share = (steps[i] * vector).sum() / curvatures[i]
            return vector - share * changes[i], lax.dynamic_update_index_in_dim(shares, share, i, 0)

        def restore(done: Array, vector: Array) -> Array:
            i = count - 1 - done
            return vector + (shares[i] - (changes[i] * vector).sum() / curvatures[i]) * steps[i]

        vector, shares = lax.fori_loop(0, count, remove, (-gradient, jnp.zeros(len(steps))))
        at_first = jnp.minimum(1.0, lax.rsqrt((gradient**2).sum()))
        scale = jnp.where(count > 0, curvatures[0] / (changes[0] ** 2).sum(), at_first)
        return lax.fori_loop(0, count, restore, scale * vector)


class _Search(NamedTuple):
    vector: Float[Array, " n"]
    value: Float[Array, ""]
    gradient: Float[Array, " n"]
    memory: _Memory
    line: _Line
    iterations: Int[Array, ""]
    idle: Int[Array, ""]
    """Grows while steps gain nothing, and faster when a line search fails."""


def _begin(direction: Float[Array, " n"]) -> _Line:
    step = jnp.minimum(1.0, _LONGEST_STEP / jnp.abs(direction).max())
    return _Line(direction, step, jnp.zeros(()), jnp.full((), jnp.inf), jnp.zeros((), int))


def _narrow(line: _Line, too_far: Bool[Array, ""], rise: Float[Array, ""], slope: Float[Array, ""]) -> _Line:
    """The next trial: the least point of a parabola after a step that was too long, and further otherwise."""
    low, high = jnp.where(too_far, line.low, line.step), jnp.where(too_far, line.step, line.high)
    parabola = jnp.nan_to_num(-0.5 * slope * line.step**2 / (rise - slope * line.step))
    back = jnp.clip(parabola, 0.9 * low + 0.1 * high, 0.5 * (low + high))
    step = jnp.where(too_far, back, jnp.minimum(4 * line.step, 0.5 * (low + high)))
    return _Line(line.direction, step, low, high, line.trials + 1)


def minimize(
    objective: Callable[[Float[Array, " n"]], Float[Array, ""]],
    start: Float[Array, " n"],
    limit: Any,
    tolerance: Any = TOLERANCE,
) -> Minimum:
    """Descend until no entry of the gradient exceeds `tolerance`, for at most `limit` iterations."""
    if not start.size:
        value = objective(start)
        return Minimum(start, value, jnp.where(jnp.isfinite(value), CONVERGED, NOT_FINITE), jnp.zeros((), int), start)
    evaluate = jax.value_and_grad(objective)

    def body(search: _Search) -> _Search:
        line = search.line
        vector = search.vector + line.step * line.direction
        value, gradient = evaluate(vector)
        rise, before, now = (
            value - search.value,
            (search.gradient * line.direction).sum(),
            (gradient * line.direction).sum(),
        )
        noise = 1e-13 * (1 + jnp.abs(search.value))
        # Near the optimum rounding hides the decrease, but the slopes still show it.
        lower = (rise <= 1e-4 * line.step * before) | ((rise <= noise) & (now <= -0.8 * before))
        lower &= jnp.isfinite(value) & jnp.isfinite(now)
        far = line.step * jnp.abs(line.direction).max() >= _LONGEST_STEP
        accepted = lower & ((now >= 0.9 * before) | far | (line.trials >= 8))
        first = search.iterations < 0
        failed = ~accepted & (first | (line.trials >= _MOST_TRIALS))

        def turn() -> _Search:
            kept = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), (vector, value, gradient), search[:3])
            memory = search.memory.after(
                vector - search.vector, gradient - search.gradient, accepted & (now > before) & ~first
            )
            idle = jnp.where(
                failed, search.idle + jnp.where(first, 12, 6), (search.idle + 1) * (~first & (rise > -noise))
            )
            return _Search(
                kept[0], kept[1], kept[2], memory, _begin(memory.descent(kept[2])), search.iterations + 1, idle
            )

        return lax.cond(accepted | failed, turn, lambda: search._replace(line=_narrow(line, ~lower, rise, before)))

    def steepness(search: _Search) -> Array:
        return jnp.abs(search.gradient).max()

    def continues(search: _Search) -> Array:
        return (search.iterations < 0) | (
            (steepness(search) > tolerance) & (search.iterations < limit) & (search.idle < 12)
        )

    # The start is evaluated as a trial step of length zero away from an infinite value.
    zeros, count = jnp.zeros_like(start), jnp.zeros((), int)
    empty = jnp.zeros((min(max(2 * start.size, 10), 60), start.size))
    first = _Search(start, jnp.full((), jnp.inf), zeros, _Memory(empty, empty, count), _begin(zeros), count - 1, count)
    last = lax.while_loop(continues, body, first)
    status = jnp.where(last.iterations >= limit, ITERATION_LIMIT, STALLED)
    status = jnp.where(steepness(last) <= jnp.maximum(tolerance, _ACCEPTABLE), CONVERGED, status)
    status = jnp.where(jnp.isfinite(last.value), status, NOT_FINITE)
    return Minimum(last.vector, last.value, status, last.iterations, last.gradient)
