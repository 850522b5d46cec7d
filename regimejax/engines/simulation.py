"""Drawing regimes and y from an observation joined to a transition, one row at a time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from regimejax.engines.outputs import Simulated
from regimejax.engines.pair import Pair, PairState, unknown_in
from regimejax.numerics.arrays import categorical, pick
from regimejax.numerics.chains import histories
from regimejax.numerics.special import normal_cdf
from regimejax.parameters.declaration import Params
from regimejax.parts.capabilities.transition import LatentVariable, PersistentLatent
from regimejax.parts.data import Data
from regimejax.parts.location import LocationScale
from regimejax.parts.rows import Memory
from regimejax.parts.transition import Context

Origin = tuple[Int[Array, ""], Float[Array, "D 1"] | None]
"""The state before the first row, and the latent variable then if the filter's belief holds it."""


class _Carry(NamedTuple):
    context: Context
    past: Int[Array, "depth 1"]
    latent: Float[Array, "D 1"]
    memory: Memory


class _Period(NamedTuple):
    """One row's covariates and random numbers."""

    data: Data
    noise: Float[Array, "n 1"] | PRNGKeyArray
    """The observation's, or a key for it."""
    eta: Float[Array, "m 1"]
    """The transition's."""
    redraw: PRNGKeyArray | None
    """A key for a latent variable that is forgotten and drawn anew."""


def one_by_one(data: Data) -> Data:
    """Rows to scan over, each of which is data of length one."""
    return Data.of(jnp.asarray(values)[:, None] for values in (data.y, data.x, data.z))


def remember(pair: Pair, params: Params, now: Data, memory: Memory) -> Memory:
    """The memory after a row whose y has been filled in."""
    carry = pair.density(params, pair.rows(now, memory)).carry if pair.observation_traits.recursive else None
    return memory.after(now, carry)


def _first_context(pair: Pair, data: Data, state: PairState, past: Int[Array, "depth 1"]) -> Context:
    shocks, variance = jnp.zeros((0, pair.observation_traits.shocks, 1, 1)), jnp.ones((1, 1))
    if pair.shock_lags:
        own = [pick(state.shocks[-1 - lag].T[..., None], pair.history_of(past[lag:])) for lag in range(pair.shock_lags)]
        shocks, variance = jnp.stack(own)[:, :, None], state.shock_variance[pair.history_of(past)][None]
    regimes = past[: pair.transition_traits.regime_lags, None]
    return Context(regimes, state.time[None], jnp.asarray(data.z[0])[:, None], state.z[:, None], shocks, variance)


def _noise(pair: Pair, params: Params, key: PRNGKeyArray, length: int) -> Float[Array, "T n 1"] | PRNGKeyArray:
    if isinstance(pair.observation, LocationScale):
        return pair.observation.noise(params, key, pair.dims, length).T[..., None]
    return jax.random.split(key, length)


def _periods(pair: Pair, params: Params, keys: PRNGKeyArray, data: Data, forgets: bool) -> _Period:
    transition, length, noise = pair.transition, data.length, _noise(pair, params, keys[0], data.length)
    if isinstance(transition, LatentVariable):
        eta = transition.noise(keys[1], length)
    else:
        eta = jax.random.normal(keys[1], (1, length))
    return _Period(one_by_one(data), noise, eta.T[..., None], jax.random.split(keys[2], length) if forgets else None)


def _draw_y(pair: Pair, params: Params, now: Data, noise: Array, memory: Memory) -> Float[Array, "H N 1"]:
    observation, rows = pair.observation, pair.rows(now, memory)
    if isinstance(observation, LocationScale):
        return observation.emit(params, pair.condition(params, now, memory).located, noise)
    return pair.by_series(observation.draw(params, rows, noise), rows, "draw") + unknown_in(rows)


def along(
    pair: Pair, params: Params, key: PRNGKeyArray, data: Data, memory: Memory, path: Int[Array, " T"]
) -> Float[Array, "T N"]:
    """y, given each row's history of regimes."""

    def step(memory: Memory, row: tuple[Data, Array, Array]) -> tuple[Memory, Array]:
        now, noise, history = row
        y = pick(_draw_y(pair, params, now, noise, memory), history[None]).T
        return remember(pair, params, now._replace(y=y), memory), y[0]

    return lax.scan(step, memory, (one_by_one(data), _noise(pair, params, key, data.length), path))[1]


def simulate(
    pair: Pair,
    params: Params,
    key: PRNGKeyArray,
    data: Data,
    state: PairState,
    origin: Callable[[PRNGKeyArray], Origin],
    forgets: bool,
) -> Simulated:
    """If it `forgets`, a persistent latent variable is drawn anew each period, given only the last regime."""
    transition, count, keys = pair.transition, pair.observation_traits.shocks, jax.random.split(key, 5)
    index, latent = origin(keys[0])
    past = jnp.asarray(histories(pair.regimes, pair.depth))[:, index, None]
    context = _first_context(pair, data, state, past)
    if latent is None:
        latent = jnp.zeros((count, 1))
        if isinstance(transition, PersistentLatent):
            latent += transition.latent_before(params, context, keys[1])

    def step(carry: _Carry, period: _Period) -> tuple[_Carry, tuple[Array, ...]]:
        now, latent = period.data, carry.latent
        context = carry.context._replace(z=now.z.T)
        shock = period.noise[:count] if isinstance(pair.observation, LocationScale) else jnp.zeros((count, 1))
        if isinstance(transition, PersistentLatent) and period.redraw is not None:
            latent = transition.latent_before(params, context, period.redraw)
        if isinstance(transition, LatentVariable):
            regime, latent = transition.draw(params, context, shock, period.eta, latent)
        else:
            regime = categorical(jnp.exp(pair.log_moves(params, context)[:, 0]), normal_cdf(period.eta[0]))
        past = jnp.concatenate([regime[None], carry.past])
        y = pick(_draw_y(pair, params, now, period.noise, carry.memory), pair.history_of(past)).T
        shocks = jnp.concatenate([shock[None, :, None], context.past_shocks])[: pair.shock_lags]
        regimes = past[: len(context.past), None]
        after = Context(regimes, context.time + 1, now.z.T, now.z.T, shocks, jnp.zeros((1, 1)))
        memory = remember(pair, params, now._replace(y=y), carry.memory)
        return _Carry(after, past[:-1], latent, memory), (y[0], regime[0], latent[:, 0], shock[:, 0])

    periods = _periods(pair, params, keys[2:], data, forgets and isinstance(transition, PersistentLatent))
    y, regimes, latents, shocks = lax.scan(step, _Carry(context, past, latent, state.memory), periods)[1]
    if not isinstance(transition, LatentVariable):
        return Simulated(y, regimes, {})
    if count == 1:
        latents, shocks = latents[:, 0], shocks[:, 0]
    return Simulated(y, regimes, {transition.latent_name: latents, "shocks": shocks})
