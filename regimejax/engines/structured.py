"""The engine for an observation joined to a structured transition."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from regimejax.engines import simulation
from regimejax.engines.base import check_cells
from regimejax.engines.capabilities import Expectations, FiniteState, Step
from regimejax.engines.hidden import Belief, Hidden, WithHidden
from regimejax.engines.outputs import Filtered, Simulated, Smoothed, State, with_smoothed
from regimejax.engines.pair import Conditional, Pair, PairState
from regimejax.engines.switching import SwitchingEngine
from regimejax.kernels import structured
from regimejax.kernels.structured import Forward, Kernel
from regimejax.numerics.ahead import Ahead
from regimejax.numerics.arrays import weighted
from regimejax.parameters.declaration import Params
from regimejax.parts.capabilities.observation import ClosedSteps
from regimejax.parts.capabilities.transition import RareEvents
from regimejax.parts.data import Data
from regimejax.parts.spells import Spells

_MANY_STATES = 64


class _Prepared(NamedTuple):
    kernel: Kernel
    law: Conditional
    before: PairState[Belief]
    after: PairState[None]


class StructuredEngine(WithHidden, SwitchingEngine[Belief], FiniteState, Expectations):
    def __init__(self, pair: Pair) -> None:
        super().__init__(pair)
        self.hidden = Hidden(pair, pair.span - 1)
        self._chain, self.is_costly = self.hidden.chain, self.hidden.size > _MANY_STATES
        edges = None if self.spec.regimes_share_parameters else 2 * self.hidden.size
        self.spec = dataclasses.replace(
            self.spec, finite_state=True, edges=edges, has_ages=isinstance(pair.transition, Spells)
        )

    def too_few_events(self, params: Params, rows: int) -> str | None:
        transition = self.pair.transition
        return transition.too_few_events(params, rows) if isinstance(transition, RareEvents) else None

    def gains_from_lanes(self, length: int) -> bool:
        """In lanes the pass in logs would always run too."""
        return False

    def check_size(self, length: int) -> None:
        width = max(2 * self.hidden.size, self.pair.histories * self.dims.y, self.regimes**2)
        check_cells(length * width, f"{length:,} periods of {self.hidden.size:,} hidden states", "use fewer of either")

    def _first_belief(self, params: Params, z: Float[Array, " q"]) -> Belief:
        return self.hidden.at_rest(params)

    def _log_first(self, params: Params, state: PairState | None) -> Float[Array, " S"]:
        if state is None:
            return self.hidden.log_first(params, None, 0)
        return self.hidden.log_first(params, self.hidden.resumed(state.hidden), state.time)

    def _prepared(self, params: Params, data: Data, state: State | None = None) -> _Prepared:
        law, _, before, after = self._prepare(params, data, state)
        first = self._log_first(params, None if state is None else before)
        return _Prepared(Kernel(first, self.hidden.log_factors(params), law.log_density), law, before, after)

    def loglikelihood(self, params: Params, data: Data, interior: bool = False) -> Float[Array, ""]:
        return structured.loglikelihood(self._chain, self._prepared(params, data).kernel)

    def _filtered(self, params: Params, prepared: _Prepared, run: Forward, end: Any) -> Filtered:
        belief, mass = prepared.before.hidden, jnp.exp(run.filtered)
        predicted, filtered = (self._chain.by_history(each).T for each in (jnp.exp(run.predicted), mass))
        state = prepared.after.believing(self.hidden.after(params, belief, run, end))
        paths = self.hidden.paths(params, belief, run, mass, "filtered_")
        return self._result(run.contributions, prepared.law, predicted, filtered, state, paths)

    def filter(self, params: Params, data: Data, state: State | None) -> Filtered:
        prepared = self._prepared(params, data, state)
        return self._filtered(params, prepared, structured.forward(self._chain, prepared.kernel), data.end)

    def smooth(self, params: Params, data: Data, state: State | None) -> Smoothed:
        kernel, _, before, _ = prepared = self._prepared(params, data, state)
        mass = structured.smooth(self._chain, kernel, run := structured.forward(self._chain, kernel))[0]
        paths = self.hidden.paths(params, before.hidden, run, mass, "")
        paths["transition_probabilities"] = self.hidden.matrices(params, before.hidden, run, before.time)
        return with_smoothed(self._filtered(params, prepared, run, data.end), self.hidden.by_regime(mass), paths)

    def _weights(self, params: Params, data: Data, state: State | None) -> tuple[Float[Array, "H T"], Conditional]:
        kernel, law, _, _ = self._prepared(params, data, state)
        return self._chain.by_history(jnp.exp(structured.forward(self._chain, kernel).predicted)).T, law

    def _ahead(self, params: Params, data: Data, state: State) -> tuple[Ahead, Conditional]:
        kernel, law, _, _ = self._prepared(params, data, state)
        return self.hidden.ahead(params, kernel.first), law

    def simulate(self, params: Params, key: PRNGKeyArray, data: Data, state: State | None, assumed: bool) -> Simulated:
        """The chain owes nothing to y, so it is drawn first."""
        pair, keys = self.pair, jax.random.split(key)
        before = pair.fresh(params, data, simulating=True) if state is None else pair.resumed(state)
        states = self.hidden.drawn(
            params, self._log_first(params, None if state is None else before), keys[0], data.length
        )
        y = simulation.along(pair, params, keys[1], data, before.memory, jnp.asarray(self._chain.histories)[states])
        return Simulated(y, jnp.asarray(self._chain.regime)[states], self.hidden.features_of(params, states))

    def most_likely_path(self, params: Params, data: Data) -> Int[Array, " T"]:
        return self.hidden.most_likely(self._prepared(params, data).kernel, data.end)

    def sample_paths(self, params: Params, data: Data, key: PRNGKeyArray, draws: int) -> Int[Array, "draws T"]:
        return structured.sample(self._chain, self._prepared(params, data).kernel, key, draws)

    def expectations(self, params: Params, data: Data) -> tuple[Float[Array, ""], Kernel]:
        return structured.expectations(self._chain, self._prepared(params, data).kernel)

    def expected_loglikelihood(self, params: Params, data: Data, weights: Kernel) -> Float[Array, ""]:
        terms = jax.tree.map(weighted, weights, self._prepared(params, data).kernel)
        return jnp.stack([each.sum() for each in jax.tree.leaves(terms)]).sum()

    def closed_steps(self, balanced: bool) -> dict[tuple[str, ...], Step]:
        pair = self.pair
        if not isinstance(pair.observation, ClosedSteps) or pair.span > 1 or pair.transition_traits.chains:
            return {}
        if (step := pair.observation.closed_step(balanced)) is None:
            return {}

        def density_step(params: Params, data: Data, counts: Kernel) -> Params:
            return step(params, pair.rows(data, pair.fresh(params, data).memory), counts.node)

        return {tuple(d.name for d in pair.own): density_step}
