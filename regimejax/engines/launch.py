"""The methods of engines as programs, each compiled once for an engine and a shape."""

import functools

import jax
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from regimejax.engines import sequences
from regimejax.engines.base import Engine
from regimejax.engines.capabilities import FiniteState, HiddenStates, PathDraws, PathQuantiles, SwitchingCurve, is_valid
from regimejax.engines.outputs import Simulated, State
from regimejax.numerics.vectorised import vectorised
from regimejax.parameters.declaration import Params
from regimejax.parameters.validity import checked_afterwards
from regimejax.parts.data import Data
from regimejax.runtime import identity
from regimejax.runtime.programs import program


@program(0)
def loglikelihood(engine: Engine, params: Params, data: Data) -> Float[Array, ""]:
    return sequences.loglikelihood(engine, params, data)


@functools.partial(jax.jit, static_argnums=0)
def traced_loglikelihood(engine: Engine, params: Params, data: Data) -> Float[Array, ""]:
    """For a user's transformations. A function of theirs may close over what they trace, and so stays as it is."""
    if data.sequences is not None or not engine.gains_from_lanes(data.length) or identity.is_opaque(engine):
        value = loglikelihood.function(engine, params, data)
    else:
        leaves, tree = jax.tree.flatten((params, data))
        value = vectorised(lambda *own: loglikelihood.transformable(engine, *jax.tree.unflatten(tree, own)), *leaves)
    return checked_afterwards(value, functools.partial(is_valid, engine, *lax.stop_gradient((params, data))))


validity = jax.jit(is_valid, static_argnums=0)
"""As one operation of a user's transformation."""


@program(0, 5)
def simulate(
    engine: Engine, params: Params, key: PRNGKeyArray, data: Data, state: State | None, assumed: bool
) -> Simulated:
    return sequences.simulate(engine, params, key, data, state, assumed)


@program(0)
def most_likely_path(engine: FiniteState, params: Params, data: Data) -> Int[Array, " T"]:
    return sequences.by_row(lambda own: engine.most_likely_path(params, own), data)


@program(0)
def long_run_moves(engine: HiddenStates, params: Params) -> Float[Array, "K K"]:
    return engine.long_run_moves(params)


@program(0)
def hazards(engine: HiddenStates, params: Params) -> Float[Array, "K cap"]:
    return engine.hazards(params)


@program(0)
def spell(engine: HiddenStates, params: Params, state: State) -> Float[Array, "K 3"]:
    return engine.spell(params, state)


@program(0)
def hidden_moves(engine: HiddenStates, params: Params) -> tuple:
    return engine.hidden_moves(params)


@program(0)
def switching_curve(
    engine: SwitchingCurve, params: Params, z: Float[Array, " q"], shocks: Float[Array, "D n"]
) -> Float[Array, "K K n"]:
    return engine.switching_curve(params, z, shocks)


@program(0, 3)
def path_quantiles(
    engine: PathQuantiles, params: Params, data: Data, name: str, levels: Float[Array, " L"]
) -> Float[Array, "L T ..."]:
    found = sequences.by_row(lambda own: engine.path_quantiles(params, own, name, levels).swapaxes(0, 1), data)
    return found.swapaxes(0, 1)


@program(0, 3, 5)
def path_draws(
    engine: PathDraws, params: Params, data: Data, name: str, key: PRNGKeyArray, count: int
) -> Float[Array, "L T ..."]:
    found = sequences.drawn(lambda own, key: engine.path_draws(params, own, name, key, count).swapaxes(0, 1), data, key)
    return found.swapaxes(0, 1)
