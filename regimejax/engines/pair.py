"""An observation joined to a transition: what each is shown of a stretch of rows, and what is kept for the next."""

import dataclasses
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from regimejax.engines.joined import Joined
from regimejax.numerics.arrays import window
from regimejax.numerics.chains import histories, widen
from regimejax.numerics.regression import lagged
from regimejax.parameters.declaration import Params
from regimejax.parts.capabilities.observation import Autoregressive, Recursive, SeveralSeries
from regimejax.parts.capabilities.transition import RespondsToShock
from regimejax.parts.data import Data
from regimejax.parts.factor import SeveralShocks
from regimejax.parts.location import Feedback, Located
from regimejax.parts.observation import Density, Observable, Observation
from regimejax.parts.outlier import first_since
from regimejax.parts.rows import Memory, Rows
from regimejax.parts.state_space import LinearSystem, Shocked
from regimejax.parts.transition import Context, Transition

Hidden = TypeVar("Hidden")


class PairState(NamedTuple, Generic[Hidden]):
    """All that the next row needs of the rows so far."""

    hidden: Hidden
    """The filter's belief about the regimes."""
    memory: Memory
    time: Int[Array, ""]
    z: Float[Array, " q"]
    shocks: Float[Array, "lags D H"]
    """The last shocks, oldest first, under each history of regimes that their row's density depends on."""
    shock_variance: Float[Array, " H"]

    def believing(self, hidden: object) -> "PairState":
        return PairState(hidden, *self[1:])


class Conditional(NamedTuple):
    """The law of each row given the past and each of the H histories of regimes that it depends on."""

    rows: Rows
    density: Density
    """As the observation gave it, with NaN for a mean where lags or x are missing."""
    log_density: Float[Array, "H T"]
    """Zero where nothing is observed, and minus infinity under a regime that is known not to hold."""
    observed: Bool[Array, " T"]
    shock: Float[Array, "D H T"]
    shock_variance: Float[Array, "#H T"]

    @property
    def located(self) -> Located:
        if not isinstance(self.density, Located):
            raise TypeError("the density of a LocationScale observation must be Located, as from single_series()")
        return self.density


def unknown_in(rows: Rows) -> Float[Array, " T"]:
    """NaN where lags or x are missing. Adding it marks a value as unknown without letting NaN into a derivative."""
    return jnp.where(rows.known, 0.0, jnp.nan)


def feedback_refusal(observation: Observable, transition: Transition) -> str | None:
    """Why the observation cannot give the transition the shocks that it responds to, if it cannot."""
    contemporaneous = isinstance(transition, RespondsToShock)
    if isinstance(observation, LinearSystem):
        if isinstance(observation, Shocked) and isinstance(transition, SeveralShocks):
            return observation.refuses_feedback() or transition.refuses_system(observation.traits.shocks)
        if contemporaneous or transition.traits.shock_lags or transition.traits.regime_lags > 1:
            return (
                "its shocks are hidden in the state, and Kim's filter keeps only the last regime; use Markov, "
                "ChangePoint or TimeVarying, or join LatentFactor or ShockDriven to a StateSpace with shocks="
            )
        return None
    if not (contemporaneous or transition.traits.shock_lags):
        return None
    if isinstance(observation, Feedback):
        return observation.refuses_feedback(contemporaneous)
    if isinstance(observation, SeveralSeries):
        return "it has a shock for each series, so no single one can drive the regimes; see ShockDrivenSystem"
    return "it has no normal shock that could drive the regimes; use Markov, ChangePoint or TimeVarying"


class Pair(Joined[Observation]):
    """Two parts of which one gives each row's density. It checks what they return, as they may be a user's."""

    def fresh(self, params: Params, data: Data, simulating: bool = False) -> PairState[None]:
        """The state before a sequence. Before a sample the lags are missing, and before a simulation at rest."""
        observation, traits = self.observation, self.observation_traits
        level: ArrayLike = jnp.nan
        if simulating and traits.lags:
            level = observation.resting_level(params) if isinstance(observation, Autoregressive) else 0.0
        carry = observation.start(params) if isinstance(observation, Recursive) else None
        memory = Memory(jnp.zeros((traits.lags, self.dims.y)) + level, jnp.zeros((traits.x_lags, self.dims.x)), carry)
        memory = memory._replace(since=first_since(traits.outlier, data))
        if traits.lookahead and not simulating and isinstance(observation, Recursive):
            memory = memory._replace(carry=observation.start_from(params, self.rows(data, memory)))
        shocks = jnp.zeros((self.shock_lags, traits.shocks, self.histories))
        return PairState(None, memory, jnp.zeros((), int), jnp.asarray(data.z[0]), shocks, jnp.ones(self.histories))

    def resumed(self, state: object) -> PairState:
        if not isinstance(state, PairState) or state.shocks.shape[::2] != (self.shock_lags, self.histories):
            raise ValueError("state must be the `.state` that this model's filter returned")
        return state

    def by_series(self, values: Float[Array, "H *N T"], rows: Rows, method: str) -> Float[Array, "H N T"]:
        """What a method of the observation returned, with an axis of series."""
        shape = (self.histories, self.dims.y, rows.length)
        if self.dims.y == 1 and jnp.shape(values) == shape[::2]:
            values = values[:, None]
        if jnp.shape(values) != shape:
            raise ValueError(
                f"{self.observation.__class__.__name__}.{method} returned shape {jnp.shape(values)}, where {shape} is "
                "needed: regimes, series (which one series may leave out), and rows.length periods"
            )
        return values

    def density(self, params: Params, rows: Rows) -> Density:
        found, name = self.observation.density(params, rows), self.observation.__class__.__name__
        if not isinstance(found, Density):
            raise TypeError(f"{name}.density must return a Density, as in Density(log_density), not {type(found)}")
        if jnp.shape(found.log) != (self.histories, rows.length):
            raise ValueError(
                f"{name}.density returned shape {jnp.shape(found.log)}, where {(self.histories, rows.length)} is "
                "needed: regimes first, and then rows.length periods"
            )
        signs = (rows.carry is not None, self.observation_traits.recursive, found.carry is not None)
        if any(signs) and not all(signs):
            raise ValueError(
                f"{name} must do all or none of these: inherit from Recursive, say recursive=True in its traits, "
                "and return a carry in its Density"
            )
        return found

    def condition(self, params: Params, data: Data, memory: Memory) -> Conditional:
        rows = self.rows(data, memory)
        density, unknown, observed = self.density(params, rows), unknown_in(rows), rows.seen.any(0)
        shock, variance = jnp.zeros((1, self.histories, data.length)), jnp.zeros((1, data.length))
        if isinstance(density, Located):
            if density.shock is not None and density.shock_variance is not None:
                shock, variance = density.shock, density.shock_variance
            elif self.endogenous:
                raise ValueError(f"{self.observation.__class__.__name__} allows Feedback, so its density needs a shock")
            density = dataclasses.replace(density, mean=density.mean + unknown)
        log_density = jnp.where(observed, density.log + unknown, 0.0)
        if data.possible is not None:
            log_density = jnp.where(widen(data.possible.T, self.regimes, 0, self.span), log_density, -jnp.inf)
        return Conditional(rows, density, log_density, observed, shock, variance)

    def history_of(self, regimes: Int[Array, "n T"]) -> Int[Array, " T"]:
        """The index of the history that a row's density depends on, given the regimes newest first."""
        return regimes[: self.span].T @ self.regimes ** np.arange(self.span)[::-1]

    def advance(self, params: Params, data: Data, state: PairState) -> tuple[Conditional, Context, PairState[None]]:
        """Each row's density and context, and the state after the rows but for its belief."""
        law, lags = self.condition(params, data, state.memory), self.shock_lags
        shocks = jnp.concatenate([jnp.moveaxis(state.shocks, 0, -1), law.shock], -1)
        variance = jnp.concatenate([state.shock_variance[: len(law.shock_variance), None], law.shock_variance], -1)
        past_variance = variance[:1, :-1]
        if lags and len(variance) > 1:
            past_variance = widen(variance[:, :-1], self.regimes, 0, self.depth)
        context = Context(
            histories(self.regimes, self.depth)[: self.transition_traits.regime_lags, :, None],
            state.time + jnp.arange(data.length),
            data.z.T,
            lagged(data.z, state.z[None])[0].T,
            self._past_shocks(shocks),
            past_variance,
            data.bandwidth,
        )
        after = PairState(
            None,
            state.memory.after(data, law.density.carry),
            state.time + data.end,
            jnp.asarray(data.z)[data.end - 1],
            jnp.moveaxis(window(shocks, data.end, lags, axis=-1), -1, 0),
            variance[:, data.end] + jnp.zeros(self.histories),
        )
        return law, context, after

    def _past_shocks(self, shocks: Float[Array, "D H lags+T"]) -> Float[Array, "lags D #S T"]:
        lags, length = self.shock_lags, shocks.shape[-1] - self.shock_lags
        if not lags:
            return jnp.zeros((0, len(shocks), 1, length))

        def for_each_state(lag: int) -> Array:
            own = shocks[..., lags - 1 - lag : -1 - lag]
            return jax.vmap(lambda values: widen(values, self.regimes, lag, self.depth))(own)

        return jnp.stack([for_each_state(lag) for lag in range(lags)])
