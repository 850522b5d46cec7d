"""Samples like an observed one: with its covariates, its missing values and its first lags."""

import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from regimejax.engines import sequences
from regimejax.engines.base import Engine
from regimejax.numerics.arrays import namespace
from regimejax.numerics.regression import Design
from regimejax.parameters.declaration import Params
from regimejax.parts.data import Data

Draw = tuple[Float[Array, "T N"], Int[Array, " T"]]


def _kept(engine: Engine, y: Float[Any, "T N"]) -> Int[Any, ""]:
    xp = namespace(y)
    if engine.spec.unscored:
        return (xp.cumsum(~xp.isnan(y).all(1)) < engine.spec.unscored).sum() + 1
    return (xp.cumsum(Design.of(y, y[:, :0], engine.lags).usable.sum(1)) == 0).sum()


def kept_rows(engine: Engine, data: Data) -> int:
    """The number of first rows on which the likelihood conditions. With several sequences, it is one if any do."""
    if not (engine.lags or engine.spec.unscored):
        return 0
    return 1 if data.sequences is not None else int(_kept(engine, data.y))


def _like_a_sequence(engine: Engine, params: Params, data: Data, key: PRNGKeyArray) -> Draw:
    """How many rows it keeps cannot be part of a shape, so the rest are rolled to the front and back again."""
    kept, time = jnp.minimum(_kept(engine, data.y), data.length), jnp.arange(data.length)
    state = engine.filter(
        params, data._replace(y=jnp.where(time[:, None] < kept, data.y, jnp.nan), real=kept), None
    ).state
    rest = Data.of(jnp.roll(each, -kept, 0) for each in (data.y, data.with_mean_x().x, data.z))
    found, source = engine.simulate(params, key, rest, state, True), jnp.maximum(time - kept, 0)
    return jnp.where((time[:, None] < kept) | jnp.isnan(data.y), data.y, found.y[source]), found.states[source]


def _like(engine: Engine, kept: int, params: Params, data: Data, key: PRNGKeyArray) -> Draw:
    state = engine.filter(params, data.rows(slice(kept)), None).state if kept else None
    found = engine.simulate(params, key, data.with_mean_x().rows(slice(kept, None)), state, True)
    y = jnp.where(jnp.isnan(data.y), jnp.nan, jnp.concatenate([data.y[:kept], found.y]))
    return y, jnp.pad(found.states, (kept, 0), mode="edge")


def simulate_like(engine: Engine, kept: int, params: Params, key: PRNGKeyArray, data: Data) -> Draw:
    """y and its regimes, from the law that the filter assumes. The kept rows repeat the first regime drawn."""
    if kept and data.sequences is not None:
        return sequences.drawn(functools.partial(_like_a_sequence, engine, params), data, key)
    return sequences.drawn(functools.partial(_like, engine, kept, params), data, key)
