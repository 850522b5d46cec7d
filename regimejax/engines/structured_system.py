"""Kim's filter under a structured transition.

The state's law is still merged in each regime, so a row takes K^2 Kalman steps however many hidden states there are.
The chain's own filter runs beside it over pairs of regimes: it gives each row's moves, and takes the pairs' densities.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from regimejax.engines.base import Outlook, SecondMoments, check_cells
from regimejax.engines.hidden import Belief, Hidden, WithHidden
from regimejax.engines.joined import Joined
from regimejax.engines.outputs import Filtered, Smoothed, State
from regimejax.engines.state_space import Run, StateSpaceEngine, SystemState
from regimejax.engines.systems import MeanAndCovariance, moments_ahead, simulated
from regimejax.kernels import kim, structured
from regimejax.kernels.kim import Sample
from regimejax.kernels.structured import LOGS, Forward, Kernel
from regimejax.numerics.arrays import log_sum, safe_log
from regimejax.parameters.declaration import Params
from regimejax.parts.data import Data
from regimejax.parts.spells import Spells
from regimejax.parts.state_space import LinearSystem
from regimejax.parts.transition import Context


class _ChainRun(NamedTuple):
    params: Params
    before: Belief
    kernel: Kernel
    forward: Forward


def _where_known(exact: Float[Array, "..."], merged: Float[Array, "..."]) -> Float[Array, "..."]:
    """The filter's own forecast shows what depends on a diffuse entry or on a missing x."""
    return jnp.where(jnp.isfinite(merged), exact, merged)


class StructuredSystemEngine(WithHidden, StateSpaceEngine):
    def __init__(self, parts: Joined[LinearSystem]) -> None:
        self.hidden = Hidden(parts, 1)
        self._chain = self.hidden.chain
        super().__init__(parts)
        self.spec = dataclasses.replace(self.spec, has_ages=isinstance(parts.transition, Spells))

    def check_size(self, length: int) -> None:
        super().check_size(length)
        cause = f"{length:,} periods of {self.hidden.size:,} hidden states"
        check_cells(length * self.hidden.size * self.regimes**2, cause, "use fewer of either")

    def _belief_in(self, state: State) -> Belief:
        return self.hidden.resumed(getattr(state, "chain", None))

    def _log_pairs(self, log_mass: Float[Array, " S"]) -> Float[Array, "K K"]:
        is_in = self._chain.histories == np.arange(self._chain.count)[:, None]
        return log_sum(jnp.where(is_in, log_mass, -jnp.inf), 1).reshape(self.regimes, self.regimes)

    def _moves(self, params: Params, context: Context) -> tuple[Float[Array, "K K #T"], None]:
        """The filter finds them as it goes."""
        return jnp.zeros((self.regimes, self.regimes, 1)), None

    def _log_start(self, params: Params, z: Float[Array, " q"]) -> Float[Array, " K"]:
        return log_sum(self._log_pairs(self.hidden.log_first(params, None, 0)), 0)

    def _fresh(self, params: Params, data: Data, sample: Sample) -> SystemState:
        return super()._fresh(params, data, sample)._replace(chain=self.hidden.at_rest(params))

    def _log_first(self, params: Params, before: SystemState) -> Float[Array, " S"]:
        return self.hidden.log_first(params, self._belief_in(before), before.time)

    def _forward(
        self, params: Params, before: SystemState, sample: Sample
    ) -> tuple[kim.Scores, kim.Belief, Sample, Any]:
        first, factors = self._log_first(params, before), self.hidden.log_factors(params)

        def step(carry: tuple[kim.Belief, Array], row: Sample) -> tuple[tuple, tuple]:
            belief, predicted = carry
            pairs = self._log_pairs(predicted)
            is_possible = (last := log_sum(pairs, 0)) > -jnp.inf
            moves = jnp.where(is_possible, pairs - jnp.where(is_possible, last, 0.0), -np.log(self.regimes))
            after, scores, log_density = kim.step(belief, row._replace(log_moves=moves))
            total, filtered = structured.updated(predicted, self._chain.by_state(log_density.ravel()))
            kept = (scores, after, moves, log_density.ravel(), Forward(total, predicted, filtered))
            return (after, self._chain.forward(factors, filtered, LOGS)), kept

        found = kim.over_time(kim.sparing_memory(step, before.hidden), (before.hidden, first), sample)[1]
        scores, beliefs, moves, node, run = found
        chain = _ChainRun(params, before.chain, Kernel(first, factors, node.T), run)
        return scores, kim.with_start(before.hidden, beliefs), sample._replace(log_moves=kim.time_last(moves)), chain

    def _scores(self, params: Params, before: SystemState, sample: Sample) -> kim.Scores:
        return self._forward(params, before, sample)[0]

    def _run(self, params: Params, data: Data, state: State | None) -> Run:
        run = super()._run(params, data, state)
        after = self.hidden.after(params, run.chain.before, run.chain.forward, data.end)
        return run._replace(state=run.state._replace(chain=after))

    def _filtered(self, run: Run) -> Filtered:
        found, (params, before, _, forward) = super()._filtered(run), run.chain
        paths = self.hidden.paths(params, before, forward, jnp.exp(forward.filtered), "filtered_")
        return dataclasses.replace(found, paths=found.paths | paths)

    def _edges(self, run: Run) -> Float[Array, "K K T"]:
        return structured.smooth(self._chain, *run.chain[2:])[1].node.reshape(self.regimes, self.regimes, -1)

    def smooth(self, params: Params, data: Data, state: State | None) -> Smoothed:
        run = self._run(params, data, state)
        _, before, kernel, forward = run.chain
        paths = self.hidden.paths(params, before, forward, structured.smooth(self._chain, kernel, forward)[0], "")
        paths["transition_probabilities"] = self.hidden.matrices(params, before, forward, run.state.time - data.end)
        return self._with_smoothed(run, paths)

    def _moments_ahead(self, params: Params, data: Data, state: State) -> tuple[MeanAndCovariance, MeanAndCovariance]:
        """Those of the state and of y. Merging in each regime would lose how the state goes with a spell's age."""
        before = self._resumed(state)
        assert before is not None
        ahead = self.hidden.ahead(params, self._log_first(params, before))
        last = self._chain.histories % self.regimes
        origin = before.hidden.mean[last], before.hidden.whole_covariance[last]
        return moments_ahead(ahead, origin, self._sample(params, data, before).system, data.length)

    def outlook(self, params: Params, data: Data, state: State) -> Outlook:
        merged, (of_state, of_y) = super().outlook(params, data, state), self._moments_ahead(params, data, state)
        assert merged.moments is not None
        paths, deviations = dict[str, Array](), jnp.sqrt(jnp.maximum(jnp.diagonal(of_state[1], axis1=1, axis2=2), 0.0))
        for name, entries in self._paths.items():
            paths |= {name: of_state[0][:, entries], f"{name}_sd": deviations[:, entries]}
        exact = (of_y[0].T, jnp.diagonal(of_y[1], axis1=1, axis2=2).T), merged.paths | paths
        moments, paths = jax.tree.map(_where_known, exact, (merged.moments, merged.paths))
        return merged._replace(moments=moments, paths=paths)

    def second_moments(self, params: Params, data: Data, state: State, added: Float[Array, " T"]) -> SecondMoments:
        return SecondMoments(self._moments_ahead(params, data, state)[1][1] if self.dims.y > 1 else None, None)

    def _drawn(self, params: Params, before: SystemState, sample: Sample, key: PRNGKeyArray) -> tuple[Array, ...]:
        """The chain is drawn first, and the system is then given moves that follow it with certainty."""
        keys, length = jax.random.split(key), len(sample.is_real)
        states = self.hidden.drawn(params, self._log_first(params, before), keys[0], length)
        now, last = jnp.divmod(jnp.asarray(self._chain.histories)[states], self.regimes)
        moves, shares = (safe_log(jax.nn.one_hot(each, self.regimes, axis=0)) for each in (now, last[0]))
        moves = jnp.broadcast_to(moves[:, None], (self.regimes, self.regimes, length))
        return simulated(before.hidden._replace(log_shares=shares), sample._replace(log_moves=moves), keys[1])

    def most_likely_path(self, params: Params, data: Data) -> Int[Array, " T"]:
        return self.hidden.most_likely(self._run(params, data, None).chain.kernel, data.end)

    def sample_paths(self, params: Params, data: Data, key: PRNGKeyArray, draws: int) -> Int[Array, "draws T"]:
        return structured.sample(self._chain, self._run(params, data, None).chain.kernel, key, draws)
