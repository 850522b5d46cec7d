"""The EM algorithm, for models whose transitions are exogenous."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from regimejax.estimation import lbfgs
from regimejax.estimation.local import Outcome, finish, observations
from regimejax.models.engine import Engine
from regimejax.models.inputs import Data
from regimejax.parameters.layout import Frame, Layout, Vector
from regimejax.runtime.programs import program

ITERATIONS = 5000
_LEAST_GAIN = 1e-12  # for each observation
_INNER_ITERATIONS = 20


@program(0, 1, 2, repeats=True)
def search(
    engine: Engine, layout: Layout, balanced: bool, start: Vector, frame: Frame, data: Data
) -> tuple[Outcome, Float[Array, " iterations"]]:
    """Iterate from a vector. Also returns the log-likelihood at each iteration, followed by NaN.

    Blocks of parameters with a closed-form step take it, unless the user has fixed some of their entries. The
    rest climb the expected log-likelihood by L-BFGS, which never descends, so neither does the likelihood.
    """
    count = observations(data)
    pristine = {slot.name for slot in layout.slots if slot.unrestricted}
    steps = {names: step for names, step in engine.closed_steps(balanced).items() if pristine.issuperset(names)}
    closed = {name for names in steps for name in names}
    rest = np.array([i for slot in layout.slots if slot.name not in closed for i in range(layout.size)[slot.span]], int)

    def improve(vector: Vector, weights: Any) -> Vector:
        if steps:
            params = layout.unpack(vector, frame)
            for step in steps.values():
                params = params | step(params, data, weights)
            vector = layout.pack(params, frame, inward=False)

        def objective(own: Vector) -> Array:
            return -engine.expected_loglikelihood(layout.unpack(vector.at[rest].set(own), frame), data, weights) / count

        if not len(rest):
            return vector
        return vector.at[rest].set(lbfgs.minimize(objective, vector[rest], _INNER_ITERATIONS, 1e-8).vector)

    def body(state: tuple[Vector, Vector, Array, Array]) -> tuple[Vector, Vector, Array, Array]:
        _, vector, history, done = state
        value, weights = engine.posterior(layout.unpack(vector, frame), data)
        return vector, improve(vector, weights), history.at[done].set(value), done + 1

    def gaining(state: tuple[Vector, Vector, Array, Array]) -> Array:
        history, done = state[2:]
        return (done < 2) | (history[done - 1] - history[done - 2] > _LEAST_GAIN * count)

    first = (start, start, jnp.full(ITERATIONS, jnp.nan), jnp.zeros((), int))
    vector, _, history, done = last = lax.while_loop(lambda s: gaining(s) & (s[3] < ITERATIONS), body, first)
    value = history[done - 1]
    status = jnp.where(gaining(last), lbfgs.ITERATION_LIMIT, lbfgs.CONVERGED)
    status = jnp.where(jnp.isfinite(value), status, lbfgs.NOT_FINITE)
    return finish(layout, Outcome(vector, jnp.where(jnp.isfinite(value), value, -jnp.inf), status, done - 1)), history
