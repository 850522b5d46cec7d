"""A local search by any of Optax's optimisers. Optax is imported only when one is used."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from regimejax.engines.base import Engine
from regimejax.estimation.method import Stepping
from regimejax.estimation.optimisers.local import observations, value_and_score, with_collapse
from regimejax.estimation.problem import Problem
from regimejax.estimation.solution import CONVERGED, ITERATION_LIMIT, NOT_FINITE, STALLED, Solution
from regimejax.parameters.declaration import Params
from regimejax.parameters.parameterization import Constants, Parameterization, Vector
from regimejax.parts.data import Data
from regimejax.runtime import tasks
from regimejax.runtime.programs import program

# The squared score over the number of observations. In standardised coordinates that is about twice the
# log-likelihood still to be gained, and a hundred times less than that along a direction that is hardly identified.
_CONVERGED, _SETTLED = 1e-5, 1e-10
_MOST_AT_ONCE = 512
_BRIEF = 0.1  # seconds; a launch is kept near this, so that progress shows and Ctrl-C is heard


class _Run(NamedTuple):
    offsets: Params
    """What the optimiser moves: each parameter's coordinates, less their anchor."""
    state: list[Array]
    """The optimiser's, as plain arrays."""
    best: Solution
    steps: Int[Array, ""]
    ended: Bool[Array, ""]


def _by_name(parameterization: Parameterization, vector: Vector) -> Params:
    return {slot.name: vector[slot.span] for slot in parameterization.slots}


def _anchor(parameterization: Parameterization, start: Vector) -> Vector:
    """Weight decay pulls the offsets toward zero, which is thus zero for a network and the start for the rest."""
    own = [start[slot.span] * (slot.declaration.network is None) for slot in parameterization.slots]
    return jnp.concatenate(own)


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)


def _plain(state: Any) -> list[Array]:
    return [jax.random.key_data(leaf) if _is_key(leaf) else jnp.asarray(leaf) for leaf in jax.tree.leaves(state)]


def _restored(like: Any, plain: list[Array]) -> Any:
    shapes, tree = jax.tree.flatten(like)
    leaves = [jax.random.wrap_key_data(a) if _is_key(shape) else a for shape, a in zip(shapes, plain, strict=True)]
    return jax.tree.unflatten(tree, leaves)


def _stepped(optimiser: Any, offsets: Params, state: Any, value: Array, slopes: Params, loss: Callable) -> tuple:
    """Optimisers with a line search, or that react to the loss, get what they need of it."""
    import optax

    update = optax.with_extra_args_support(optimiser).update
    changes, state = update(slopes, state, offsets, value=value, grad=slopes, value_fn=loss)
    return optax.apply_updates(offsets, changes), state


@program(0, 1)
def _begin(parameterization: Parameterization, optimiser: Any, start: Vector) -> _Run:
    offsets, zero = _by_name(parameterization, start - _anchor(parameterization, start)), jnp.zeros((), int)
    entries = jnp.full(len(parameterization.free), jnp.nan)
    nowhere = Solution(start, entries, jnp.full((), -jnp.inf, float), 0 * start, zero + NOT_FINITE, zero, zero > 0)
    return _Run(offsets, _plain(optimiser.init(offsets)), nowhere, zero, zero > 0)


@program(0, 1, 2, repeats=True)
def _advance(
    engine: Engine,
    parameterization: Parameterization,
    optimiser: Any,
    run: _Run,
    turns: Int[Array, ""],
    start: Vector,
    constants: Constants,
    data: Data,
) -> tuple[_Run, Float[Array, " turns"]]:
    """Each turn evaluates a point and steps on from it. The loss is minus the objective for each observation."""
    count, anchor, like = observations(data), _anchor(parameterization, start), jax.eval_shape(optimiser.init, run[0])

    def evaluated(offsets: Params) -> tuple[Vector, tuple]:
        vector = anchor + jnp.concatenate([offsets[slot.name] for slot in parameterization.slots])
        return vector, value_and_score(engine, parameterization, vector, constants, data)

    def loss(offsets: Params) -> Float[Array, ""]:
        return -evaluated(offsets)[1][0][0] / count

    def turn(carry: tuple[_Run, Array]) -> tuple[_Run, Array]:
        now, history = carry
        vector, ((value, entries), score) = evaluated(now.offsets)
        size = (score**2).sum() / count
        is_finite = jnp.isfinite(value) & jnp.isfinite(size)
        status = jnp.where(size <= _CONVERGED, CONVERGED, ITERATION_LIMIT)
        found = Solution(vector, entries, value, score, status, now.steps, False)
        is_better = is_finite & (value >= now.best.loglikelihood)
        best = jax.tree.map(lambda new, old: jnp.where(is_better, new, old), found, now.best)
        best = best._replace(status=jnp.where(~is_finite & (best.status == ITERATION_LIMIT), STALLED, best.status))
        slopes = _by_name(parameterization, -score / count)
        offsets, state = _stepped(optimiser, now.offsets, _restored(like, now.state), -value / count, slopes, loss)
        after = _Run(offsets, _plain(state), best, now.steps + 1, ~is_finite | (size <= _SETTLED))
        return after, history.at[now.steps - run.steps].set(value)

    last, history = lax.while_loop(
        lambda carry: ~carry[0].ended & (carry[0].steps < run.steps + turns), turn, (run, jnp.zeros(_MOST_AT_ONCE))
    )
    return last, history


def search(problem: Problem, method: Stepping, start: Float[np.ndarray, " n"]) -> Solution:
    """The best point that the optimiser visits. It stops early once the score has vanished, or at a NaN."""
    parameterization, optimiser, turns = problem.parameterization, method.optimiser, 8
    run, history = _begin(parameterization, optimiser, start), list[float]()
    while not run.ended and (left := method.steps + 1 - len(history)):
        began, arguments = time.perf_counter(), (np.int64(min(turns, left)), start, problem.constants, problem.data)
        run, values = _advance(problem.engine, parameterization, optimiser, run, *arguments, optimised=True)
        history += values[: run.steps - len(history)].tolist()
        tasks.report(f"step {len(history) - 1:,} of {method.steps:,}, objective {run.best.loglikelihood:.3f}")
        if time.perf_counter() - began < _BRIEF:
            turns = min(2 * turns, _MOST_AT_ONCE)
    found = run.best._replace(iterations=len(history) - 1, history=np.array(history))
    return with_collapse(parameterization, problem.constants, found)


def fingerprint(optimiser: Any, names: list[str]) -> list[str]:
    """Where its first steps lead on a parabola, which tells it from another optimiser or learning rate."""

    def loss(offsets: Params) -> Float[Array, ""]:
        return sum(((each - 1) ** 2).sum() for each in offsets.values()) + jnp.zeros(())

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        value, slopes = jax.value_and_grad(loss)(carry[0])
        return _stepped(optimiser, carry[0], carry[1], value, slopes, loss), None

    offsets = {name: jnp.array([0.5, 2.0]) for name in names}
    last = lax.scan(step, (offsets, optimiser.init(offsets)), length=5)[0][0]
    return [f"{value:.6g}" for name in names for value in last[name].tolist()]
