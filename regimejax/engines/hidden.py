"""A structured transition with the lags that an observation needs: what any filter over its hidden states shares."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from regimejax.engines import launch
from regimejax.engines.capabilities import HiddenStates
from regimejax.engines.joined import Joined
from regimejax.engines.modules import given_modules
from regimejax.engines.outputs import State
from regimejax.kernels import structured
from regimejax.kernels.structured import LOGS, PROBABILITIES, Chain, Forward, Kernel
from regimejax.numerics.ahead import Ahead
from regimejax.numerics.arrays import log_normalize, weighted
from regimejax.parameters.declaration import Params
from regimejax.parts.limits import check_numbers
from regimejax.parts.spells import Spells
from regimejax.parts.structured import HiddenChain, StructuredTransition

MAX_HIDDEN = 2**14

Paths = dict[str, Float[Array, "T ..."]]


class Belief(NamedTuple):
    """What is known of the last row's hidden state. Before row 0 it is the stationary law."""

    log_mass: Float[Array, " S"]
    overdue: Float[Array, " K"] | None
    """For spells, how much older than its oldest state each regime's is expected to be, given that state."""


class Hidden:
    """It checks what the transition returns, as that may be a user's."""

    def __init__(self, parts: Joined, lags: int) -> None:
        transition, regimes = parts.transition, parts.regimes
        assert isinstance(transition, StructuredTransition)
        self._name, self._transition = transition.__class__.__name__, transition
        self._check_states(transition.states, regimes)
        self._own: HiddenChain = given_modules(transition.with_lags(lags), parts.declarations) if lags else transition
        self._check_states(self._own.states, regimes ** (lags + 1))
        self.chain = Chain(self._forward, np.asarray(self._own.states), regimes, lags)
        self.size, self._ages = len(self.chain.histories), None
        if isinstance(transition, Spells):
            self._ages = given_modules(transition.with_lags(lags), parts.declarations)
            self._own = self._ages

    def _check_states(self, states: Any, count: int) -> None:
        if np.ndim(states) != 1 or np.asarray(states).dtype.kind != "i" or not np.isin(states, range(count)).all():
            raise ValueError(f"{self._name}.states must be a NumPy vector of whole numbers from 0 to {count - 1}")
        if len(states) > MAX_HIDDEN:
            raise ValueError(
                f"the state space is too large: {self._name} has {len(states):,} hidden states with this observation, "
                f"beyond the limit of {MAX_HIDDEN:,}; use a lower cap, fewer regimes or lags, or form='intercept'"
            )

    def _by_state(self, mass: Any, method: str) -> Float[Array, " S"]:
        if jnp.shape(mass) != (self.size,):
            raise ValueError(
                f"{self._name}.{method} returned shape {jnp.shape(mass)}, where ({self.size},) is needed: one number "
                "for each of its `states`"
            )
        return jnp.asarray(mass)

    def _forward(self, factors: PyTree[Array], mass: Float[Array, " S"], arithmetic: Any) -> Float[Array, " S"]:
        return self._by_state(self._own.forward(factors, mass, arithmetic), "forward")

    def log_factors(self, params: Params) -> PyTree[Array]:
        return jax.tree.map(lambda each: jnp.asarray(each, float), self._own.log_factors(params))

    def at_rest(self, params: Params) -> Belief:
        log_mass = self._by_state(self._own.log_stationary(params), "log_stationary")
        if self._ages is None:
            return Belief(log_mass, None)
        stay, leave = self._ages.log_chances(params)
        return Belief(log_mass, jnp.exp(jnp.minimum(stay - leave, 700.0)[:, -1]))

    def resumed(self, belief: Any) -> Belief:
        if not isinstance(belief, Belief) or belief.log_mass.shape != (self.size,):
            raise ValueError("state must be the `.state` that this model's filter returned")
        return belief

    def log_first(self, params: Params, belief: Belief | None, time: Any) -> Float[Array, " S"]:
        """The law of the next row's state. A belief of None is the start of a sequence."""
        first = self._by_state(self._own.log_first(params), "log_first")
        if belief is None:
            return first
        return jnp.where(time == 0, first, self.chain.forward(self.log_factors(params), belief.log_mass, LOGS))

    def by_regime(self, mass: Float[Array, "T S"]) -> Float[Array, "T K"]:
        return self.chain.by_history(mass).reshape(len(mass), self.chain.regimes, -1).sum(2)

    def _overdue(self, params: Params, before: Belief, run: Forward) -> Float[Array, "T K"]:
        """The oldest state is reached from the one before it, or from itself, which adds a period."""
        assert self._ages is not None and before.overdue is not None
        oldest, stay = np.flatnonzero(self._ages.is_oldest), self._ages.log_chances(params)[0][:, -1]
        earlier, now = jnp.vstack([before.log_mass, run.filtered[:-1]])[:, oldest], run.predicted[:, oldest]
        shares = jnp.exp(jnp.where(now > -jnp.inf, earlier + stay - jnp.where(now > -jnp.inf, now, 0.0), -jnp.inf))
        return lax.scan(lambda overdue, share: (share * (overdue + 1),) * 2, before.overdue, shares)[1]

    def after(self, params: Params, before: Belief, run: Forward, end: Any) -> Belief:
        overdue = None if self._ages is None else self._overdue(params, before, run)[end - 1]
        return Belief(run.filtered[end - 1], overdue)

    def paths(self, params: Params, before: Belief, run: Forward, mass: Float[Array, "T S"], prefix: str) -> Paths:
        """The expectations of the transition's features, under these probabilities of the states."""
        found = {
            name: jnp.tensordot(mass, jnp.minimum(values, 1e300), 1)
            for name, values in self._own.features(params).items()
        }
        if self._ages is not None:
            found["age"] += weighted(mass[:, self._ages.is_oldest], self._overdue(params, before, run)).sum(1)
        return {prefix + name: path for name, path in found.items()}

    def _given_regimes(self, log_mass: Float[Array, " S"]) -> Float[Array, "K S"]:
        """The law of the states in each regime. An impossible regime's are weighted equally."""
        return log_normalize(jnp.where(self.chain.is_in, jnp.maximum(log_mass, -1e300), -jnp.inf), 1)[1]

    def _matrix(self, factors: PyTree[Array], log_mass: Float[Array, " S"]) -> Float[Array, "K K"]:
        """The moves between the regimes, from this law of the states."""
        shares = self._given_regimes(log_mass)
        return self.by_regime(jax.vmap(lambda own: self.chain.forward(factors, own, PROBABILITIES))(shares))

    def matrices(self, params: Params, before: Belief, run: Forward, time: Any) -> Float[Array, "T K K"]:
        """Those into each row, given the rows before it."""
        factors, earlier = self._factors(params), jnp.vstack([before.log_mass, run.filtered[:-1]])
        found = lax.map(lambda log_mass: self._matrix(factors, log_mass), earlier)
        if not self._transition.traits.gives_first_regime:
            return found
        return found.at[0].set(jnp.where(time == 0, self.by_regime(jnp.exp(run.predicted[:1])), found[0]))

    def _factors(self, params: Params) -> PyTree[Array]:
        return jax.tree.map(jnp.exp, self.log_factors(params))

    def long_run_moves(self, params: Params) -> Float[Array, "K K"]:
        """From these the mean length of a spell and each regime's share follow as they do for a Markov chain."""
        return self._matrix(self._factors(params), self.at_rest(params).log_mass)

    def whole_matrix(self, params: Params) -> tuple[Float[Array, "S S"], Float[Array, "K S"]]:
        check_numbers(2 * self.size**2, f"the moves of {self.size:,} hidden states", "use fewer, or switching=False")
        at_rest = self.at_rest(params).log_mass
        return self.ahead(params, at_rest).onto_states(jnp.eye(self.size)).T, self._given_regimes(at_rest)

    def ahead(self, params: Params, log_first: Float[Array, " S"]) -> Ahead:
        factors = self._factors(params)

        def onto_states(values: Array) -> Array:
            moved = jax.vmap(lambda own: self.chain.forward(factors, own, PROBABILITIES), 1, 1)
            return moved(values.reshape(self.size, -1)).reshape(values.shape)

        return Ahead(jnp.exp(log_first), None, self.chain.histories, lambda _, own: own, onto_states, self.chain.count)

    def drawn(self, params: Params, log_first: Float[Array, " S"], key: PRNGKeyArray, length: int) -> Int[Array, " T"]:
        """The states of so many rows."""
        factors, keys = self._factors(params), jax.random.split(key, length + 1)

        def step(state: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
            return self._own.next_state(factors, state, key), state

        return lax.scan(step, jax.random.choice(keys[0], self.size, p=jnp.exp(log_first)), keys[1:])[1]

    def features_of(self, params: Params, states: Int[Array, " T"]) -> Paths:
        """Along a simulation. It has no ages, since the oldest state does not tell them."""
        features = self._own.features(params) if self._ages is None else {}
        return {name: jnp.asarray(values)[states] for name, values in features.items()}

    def most_likely(self, kernel: Kernel, end: Any) -> Int[Array, " T"]:
        return structured.most_likely(self.chain, kernel, end, sums_first_spell=self._ages is not None)

    def hazards(self, params: Params) -> Float[Array, "K cap"]:
        assert isinstance(self._transition, Spells)
        return jnp.exp(self._transition.log_chances(params)[1])

    def spell(self, params: Params, belief: Belief) -> Float[Array, "K 3"]:
        """Each regime's probability, and given it the expected age and remainder of the spell."""
        assert self._ages is not None and belief.overdue is not None
        totals, shares = log_normalize(jnp.where(self.chain.is_in, belief.log_mass, -jnp.inf), 1)
        features = self._ages.features(params)
        age, remainder = (weighted(shares, jnp.asarray(features[name])).sum(1) for name in ("age", "remainder"))
        age += shares[:, self._ages.is_oldest].sum(1) * belief.overdue
        return jnp.column_stack([jnp.exp(totals), age, remainder])


class WithHidden(HiddenStates):
    """What an engine gets from its `Hidden` alone."""

    hidden: Hidden

    def _belief_in(self, state: State) -> Belief:
        return self.hidden.resumed(state.hidden)

    def long_run_moves(self, params: Params) -> Float[Array, "K K"]:
        return self.hidden.long_run_moves(params)

    def typical_transition(self, params: Params, z: Float[np.ndarray, " q"]) -> Float[np.ndarray, "K K"] | None:
        return np.asarray(launch.long_run_moves(self, params)) if self.spec.transition.stationary else None

    def hidden_moves(self, params: Params) -> tuple[Float[Array, "S S"], Float[Array, "K S"], Int[np.ndarray, " S"]]:
        return *self.hidden.whole_matrix(params), self.hidden.chain.regime

    def hazards(self, params: Params) -> Float[Array, "K cap"]:
        return self.hidden.hazards(params)

    def spell(self, params: Params, state: State) -> Float[Array, "K 3"]:
        return self.hidden.spell(params, self._belief_in(state))
