"""L-BFGS with a weak Wolfe line search, as one loop that evaluates the objective once a turn.

The objective appears once in the compiled program, where `optax.lbfgs` would hold it several times. That is most
of what a first fit waits for, and it lets searches at different stages share the vector lanes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from regimejax.estimation.solution import CONVERGED, ITERATION_LIMIT, NOT_FINITE, STALLED

Vector = Float[Array, " n"]
Inverse = Float[Array, "n n"] | None
"""An inverse Hessian, or None for the identity."""
Objective = Callable[[Vector], tuple[tuple[Float[Array, ""], Any], Vector]]
"""A value, anything else to keep of the point, and the gradient, as from `jax.value_and_grad` with `has_aux`."""

_ACCEPTABLE = 1e-5  # a search that can go no further has converged if its gradient is this small
_LONGEST_STEP = 2.0
_MOST_TRIALS = 25
_MOST_IDLE = 12


def _largest(vector: Vector) -> Float[Array, ""]:
    return jnp.abs(vector).max(initial=0.0)


class _Line(NamedTuple):
    """A line search: the next trial step, and the bracket that holds an acceptable one."""

    direction: Vector
    step: Float[Array, ""]
    low: Float[Array, ""]
    high: Float[Array, ""]
    trials: Int[Array, ""]

    @classmethod
    def along(cls, direction: Vector) -> "_Line":
        step = jnp.minimum(1.0, _LONGEST_STEP / _largest(direction))
        return cls(direction, step, jnp.zeros(()), jnp.full((), jnp.inf, float), jnp.zeros((), int))

    def narrowed(self, too_far: Bool[Array, ""], rise: Float[Array, ""], slope: Float[Array, ""]) -> "_Line":
        """The next trial: the least point of a parabola after a step that was too long, and further otherwise."""
        low, high = jnp.where(too_far, self.low, self.step), jnp.where(too_far, self.step, self.high)
        parabola = jnp.nan_to_num(-0.5 * slope * self.step**2 / (rise - slope * self.step))
        back = jnp.clip(parabola, 0.9 * low + 0.1 * high, 0.5 * (low + high))
        step = jnp.where(too_far, back, jnp.minimum(4 * self.step, 0.5 * (low + high)))
        return _Line(self.direction, step, low, high, self.trials + 1)


class _Memory(NamedTuple):
    """The latest steps and the changes that they made in the gradient, newest first, and then zeros."""

    steps: Float[Array, "m n"]
    changes: Float[Array, "m n"]

    def after(self, step: Vector, change: Vector, sound: Bool[Array, ""]) -> "_Memory":
        """A step without positive curvature would make the approximation indefinite, so the memory then restarts."""
        pairs = zip((step, change), self, strict=True)
        return _Memory(*(jnp.where(sound, jnp.vstack([new, old[:-1]]), 0.0) for new, old in pairs))

    def descent(self, gradient: Vector, first_inverse: Inverse) -> Vector:
        """Minus the gradient times the approximate inverse Hessian, by Nocedal's (1980) two loops."""
        curvatures = (self.steps * self.changes).sum(1)
        pairs = (*self, jnp.where(curvatures > 0, 1 / curvatures, 0.0))

        def remove(vector: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
            step, change, weight = pair
            share = (step * vector).sum() * weight
            return vector - share * change, share

        def restore(vector: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
            step, change, weight, share = pair
            return vector + (share - (change * vector).sum() * weight) * step, None

        def scaled(vector: Array) -> Array:
            return vector if first_inverse is None else (first_inverse * vector).sum(1)

        vector, shares = lax.scan(remove, -gradient, pairs)
        latest = jnp.where(curvatures[0] > 0, self.changes[0], gradient)
        square = (latest * scaled(latest)).sum()
        scale = jnp.where(curvatures[0] > 0, curvatures[0] / square, jnp.minimum(1.0, lax.rsqrt(square)))
        return lax.scan(restore, scale * scaled(vector), (*pairs, shares), reverse=True)[0]


class Descent(NamedTuple):
    """A search, which goes on until no entry of the gradient exceeds `tolerance`, for at most `limit` iterations."""

    vector: Vector
    value: Float[Array, ""]
    gradient: Vector
    kept: Any
    memory: _Memory
    line: _Line
    iterations: Int[Array, ""]
    idle: Int[Array, ""]
    """Grows while steps gain nothing, and faster when a line search fails."""
    limit: Int[Array, ""]
    tolerance: Float[Array, ""]

    @classmethod
    def at(cls, start: Vector, kept: Any, limit: Any, tolerance: float = 1e-7) -> "Descent":
        """The start will be evaluated as a trial step of length zero away from an infinite value."""
        zeros, count = jnp.zeros_like(start), jnp.zeros((), int)
        empty = jnp.zeros((min(max(2 * start.size, 10), 60), start.size))
        point = (start, jnp.full((), jnp.inf, float), zeros, kept)
        settings = (count + limit, jnp.full((), tolerance, float))
        return cls(*point, _Memory(empty, empty), _Line.along(zeros), count - 1, count, *settings)

    def without_memory(self) -> "Descent":
        """All that is worth keeping once it has ended."""
        return self._replace(memory=None, line=None)  # type: ignore[arg-type]

    def continues(self) -> Bool[Array, ""]:
        has_room = (self.iterations < self.limit) & (self.idle < _MOST_IDLE)
        return (self.iterations < 0) | ((_largest(self.gradient) > self.tolerance) & has_room)

    def status(self) -> Int[Array, ""]:
        status = jnp.where(self.iterations >= self.limit, ITERATION_LIMIT, STALLED)
        status = jnp.where(_largest(self.gradient) <= _ACCEPTABLE, CONVERGED, status)
        return jnp.where(jnp.isfinite(self.value), status, NOT_FINITE)

    def advanced(self, objective: Objective, first_inverse: Inverse) -> "Descent":
        """After one more trial. `first_inverse` is the inverse Hessian that the memory corrects, up to a factor."""
        line, first = self.line, self.iterations < 0
        vector = self.vector + line.step * line.direction
        (value, kept), gradient = objective(vector)
        before, now = (self.gradient * line.direction).sum(), (gradient * line.direction).sum()
        rise, noise = value - self.value, 1e-13 * (1 + jnp.abs(self.value))
        # Near the optimum rounding hides the decrease, but the slopes still show it.
        lower = (rise <= 1e-4 * line.step * before) | ((rise <= noise) & (now <= -0.8 * before))
        lower &= jnp.isfinite(value) & jnp.isfinite(now)
        far = line.step * _largest(line.direction) >= _LONGEST_STEP
        accepted = lower & ((now >= 0.9 * before) | far | (line.trials >= 8))
        failed = ~accepted & (first | (line.trials >= _MOST_TRIALS))

        def turn() -> Descent:
            point = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), (vector, value, gradient), self[:3])
            own = jax.tree.map(lambda new, old: jnp.where(accepted | first, new, old), kept, self.kept)
            sound = accepted & (now > before) & ~first
            memory = self.memory.after(vector - self.vector, gradient - self.gradient, sound)
            penalty = jnp.where(first, _MOST_IDLE, _MOST_IDLE // 2)
            idle = jnp.where(failed, self.idle + penalty, (self.idle + 1) * (~first & (rise > -noise)))
            line = _Line.along(memory.descent(point[2], first_inverse))
            return Descent(point[0], point[1], point[2], own, memory, line, self.iterations + 1, idle, *self[-2:])

        return lax.cond(accepted | failed, turn, lambda: self._replace(line=line.narrowed(~lower, rise, before)))
