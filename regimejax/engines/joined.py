"""Any two parts bound to the numbers of columns in the data: their parameters, and the chain of regimes."""

import math
from typing import Any, Generic, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from regimejax.engines.chains import ByChain
from regimejax.engines.modules import converting, given_modules
from regimejax.numerics.chains import histories, joint_names, widen
from regimejax.parameters.declaration import Params
from regimejax.parts.capabilities.observation import SeveralSeries
from regimejax.parts.capabilities.transition import RespondsToShock
from regimejax.parts.data import Data, Dims, check_single
from regimejax.parts.factor import SeveralShocks
from regimejax.parts.observation import Observable
from regimejax.parts.parameter import declarations_of
from regimejax.parts.rows import Memory, Rows
from regimejax.parts.state_space import LinearSystem
from regimejax.parts.structure import settings_of
from regimejax.parts.structured import StructuredTransition
from regimejax.parts.transition import Context, LogMoves, Transition, checked_moves

MAX_STATES = 4096
MAX_PARAMETERS = 10_000

Observed = TypeVar("Observed", bound=Observable, covariant=True)


class Joined(Generic[Observed]):
    def __init__(self, observation: Observed, transition: Transition, dims: Dims) -> None:
        self.observation, self.transition, self.dims = observation, transition, dims
        self.observation_traits = seen = observation.traits
        self.transition_traits = moving = transition.traits
        self.regimes, self.shock_lags = moving.regimes, moving.shock_lags
        self.offers_outlier = seen.outlier is None and "outlier" in settings_of(observation)
        self.dynamic = seen.lags > 0 or seen.recursive
        self.contemporaneous = isinstance(transition, RespondsToShock)
        self.endogenous = self.contemporaneous or self.shock_lags > 0
        self.guesses_missing_shocks = self.shock_lags > 0 and not moving.integrates_missing_shocks
        self.span = seen.regime_lags + 1
        """How many regimes a row's density depends on."""
        self.depth = max(moving.regime_lags, seen.regime_lags + self.shock_lags)
        """How many regimes the state holds."""
        self.histories, self.states = self.regimes**self.span, self.regimes**self.depth
        self._check_states()
        if not isinstance(observation, SeveralSeries):
            check_single(observation, dims)
        self.by_chain = ByChain(observation, moving.chains, dims) if moving.chains else None
        if self.by_chain is None:
            self.own = declarations_of(observation, observation.declare(dims, self.regimes))
        else:
            self.own = self.by_chain.declarations()
        self.switching = tuple(d for d in self.own if d.switches)
        if dims.z and not moving.uses_z:
            raise ValueError(f"{type(transition).__name__} does not use z; use TimeVarying, or pass regressors as x")
        if isinstance(observation, LinearSystem) and isinstance(transition, SeveralShocks):
            moves = declarations_of(transition, transition.declare_for(dims, seen.shocks))
        else:
            moves = declarations_of(transition, transition.declare(dims))
        if self.by_chain is not None:
            moves = self.by_chain.of_moves(moves)
            observation = converting(observation, self.by_chain.expanded, self.by_chain.contracted)
        self.declarations, self.transition_names = (*self.own, *moves), tuple(d.name for d in moves)
        self._check_declarations()
        self.observation = given_modules(observation, self.declarations)
        self.transition = given_modules(transition, self.declarations)
        self.extends_start = self._looks_before_start()

    def _looks_before_start(self) -> bool:
        """Whether a scored row depends on regimes before row 0 of which the transition's start says nothing."""
        observation, seen, moving = self.observation, self.observation_traits, self.transition_traits
        if isinstance(self.transition, StructuredTransition):
            return False
        reach = seen.regime_lags - seen.lags
        if isinstance(observation, LinearSystem):
            reach = int(observation.initial(self.dims).is_stationary)
        is_plain_chain = self.regimes > 1 and moving.regime_lags == 1 and not self.endogenous
        return is_plain_chain and reach > (0 if moving.gives_first_regime else 1)

    def _check_states(self) -> None:
        if self.states > MAX_STATES:
            raise ValueError(
                f"the state space is too large: a history of {self.depth} periods of {self.regimes} regimes has "
                f"{self.regimes}^{self.depth} values, beyond the limit of {MAX_STATES}; use fewer lags or regimes, "
                "or form='intercept'"
            )

    def _check_declarations(self) -> None:
        names = [d.name for d in self.declarations]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(
                f"the names {repeated} are declared twice or belong to the model's other part; rename yours"
            )
        if (count := sum(math.prod(d.shape) for d in self.declarations)) > MAX_PARAMETERS:
            has_network = any(d.network for d in self.declarations)
            remedy = "use a smaller network" if has_network else "is time the first axis of y and x?"
            raise ValueError(f"the model has {count:,} parameters, beyond the limit of {MAX_PARAMETERS:,}; {remedy}")

    @property
    def regime_fields(self) -> dict[str, Any]:
        """What a `Specification` says of the regimes."""
        sizes = [chain.regimes for chain in self.transition_traits.chains] or [self.regimes]
        names = joint_names(sizes) if len(sizes) > 1 else tuple(range(self.regimes))
        own = 1 if self.observation_traits.regimes_share_parameters else max(sizes)
        return {"regime_names": names, "own_regimes": own, "chains": len(sizes)}

    def rows(self, data: Data, memory: Memory) -> Rows:
        return Rows(data, memory, self.regimes, whole_rows=not self.observation_traits.partial_rows)

    def log_moves(self, params: Params, context: Context) -> LogMoves:
        moves = checked_moves(self.transition, params, context)
        if not (self.extends_start and self.transition_traits.gives_first_regime):
            return moves
        stays = jnp.where(np.arange(self.regimes)[:, None, None] == context.past[0], 0.0, -jnp.inf)
        return jnp.where(context.time == 0, stays, moves)

    def resting(self, z: Float[Array, " q"], time: int) -> Context:
        """One period at a constant z, with nothing known of past shocks."""
        past = histories(self.regimes, self.transition_traits.regime_lags)[..., None]
        shocks = jnp.zeros((self.shock_lags, self.observation_traits.shocks, past.shape[1], 1))
        return Context(past, jnp.full(1, time), z[:, None], z[:, None], shocks, jnp.ones((1, 1)))

    def start(self, params: Params, z: Float[Array, " q"]) -> Float[Array, " S"]:
        """The probabilities of the state before row 0. Regimes that nothing looks at are uniform."""
        start = self.transition.start(params, self.resting(z, 0))
        if self.extends_start:
            moves = jnp.exp(checked_moves(self.transition, params, self.resting(z, 0)))[..., 0]
            if self.transition_traits.gives_first_regime:
                start, backward = moves[:, 0], jnp.eye(self.regimes)  # the first regime has always held
            else:
                backward = moves * start / jnp.maximum(moves @ start, 1e-300)[:, None]
            while len(start) < self.states:
                start = (start.reshape(-1, self.regimes, 1) * backward).ravel()
        return widen(start, self.regimes, 0, self.depth) * (len(start) / self.states)
