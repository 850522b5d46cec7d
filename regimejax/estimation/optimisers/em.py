"""The EM algorithm, for models whose transitions are exogenous."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from regimejax.engines import sequences
from regimejax.engines.capabilities import Expectations, Weights
from regimejax.estimation.optimisers.lbfgs import Descent
from regimejax.estimation.optimisers.local import observations, with_collapse
from regimejax.estimation.solution import CONVERGED, ITERATION_LIMIT, NOT_FINITE, Solution
from regimejax.parameters.parameterization import Constants, Parameterization, Vector
from regimejax.parts.data import Data
from regimejax.runtime.programs import program

ITERATIONS = 5000
_LEAST_GAIN = 1e-12  # for each observation
_INNER_ITERATIONS = 20


class _Run(NamedTuple):
    vector: Vector
    """Where the last entry of the history was taken."""
    proposed: Vector
    history: Float[Array, " iterations"]
    done: Int[Array, ""]


@program(0, 1, 2, repeats=True)
def search(
    engine: Expectations,
    parameterization: Parameterization,
    balanced: bool,
    start: Vector,
    constants: Constants,
    data: Data,
) -> Solution:
    """Iterate from a vector. The history is followed by NaN, and no gradient is computed.

    Blocks of parameters with a closed-form step take it, unless the user has fixed some of their entries or there
    are several sequences. The rest raise the expected log-likelihood by L-BFGS, which never descends.
    """
    count = observations(data)
    pristine = {slot.name for slot in parameterization.slots if slot.unrestricted and data.sequences is None}
    steps = {names: step for names, step in engine.closed_steps(balanced).items() if pristine.issuperset(names)}
    closed = {name for names in steps for name in names}
    rest = np.array(
        [
            i
            for slot in parameterization.slots
            if slot.name not in closed
            for i in range(parameterization.size)[slot.span]
        ],
        int,
    )

    def improve(vector: Vector, weights: Weights) -> Vector:
        if steps:
            params = parameterization.unpack(vector, constants)
            for step in steps.values():
                params = params | step(params, data, weights)
            vector = parameterization.pack(params, constants, inward=False)

        def objective(own: Vector) -> tuple[Array, None]:
            params = parameterization.unpack(vector.at[rest].set(own), constants)
            return -sequences.expected_loglikelihood(engine, params, data, weights) / count, None

        if not len(rest):
            return vector
        both = jax.value_and_grad(objective, has_aux=True)
        first = Descent.at(vector[rest], None, _INNER_ITERATIONS, 1e-8)
        last = lax.while_loop(Descent.continues, lambda own: own.advanced(both, jnp.eye(len(rest))), first)
        return vector.at[rest].set(last.vector)

    def body(run: _Run) -> _Run:
        value, weights = sequences.expectations(engine, parameterization.unpack(run.proposed, constants), data)
        return _Run(run.proposed, improve(run.proposed, weights), run.history.at[run.done].set(value), run.done + 1)

    def gaining(run: _Run) -> Array:
        return (run.done < 2) | (run.history[run.done - 1] - run.history[run.done - 2] > _LEAST_GAIN * count)

    first = _Run(start, start, jnp.full(ITERATIONS, jnp.nan), jnp.zeros((), int))
    last = lax.while_loop(lambda run: gaining(run) & (run.done < ITERATIONS), body, first)
    vector, _, history, done = last
    value = history[done - 1]
    status = jnp.where(jnp.isfinite(value), jnp.where(gaining(last), ITERATION_LIMIT, CONVERGED), NOT_FINITE)
    entries, value = (
        parameterization.flatten(parameterization.unpack(vector, constants)),
        jnp.where(jnp.isfinite(value), value, -jnp.inf),
    )
    return with_collapse(
        parameterization,
        constants,
        Solution(vector, entries, value, jnp.nan * vector, status, done - 1, False, history),
    )
