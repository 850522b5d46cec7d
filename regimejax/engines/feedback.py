"""The engines for a linear system whose shocks move the regimes: what they share, and those with a finite state."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from regimejax.engines.base import Outlook, SecondMoments
from regimejax.engines.capabilities import SwitchingCurve
from regimejax.engines.joined import Joined
from regimejax.engines.outputs import Filtered, State
from regimejax.engines.predictive import Components, Correlated
from regimejax.engines.selected import Selected
from regimejax.engines.state_space import Paths, Run, StateSpaceEngine, SystemEngine, SystemState
from regimejax.engines.switching import named_paths
from regimejax.engines.systems import first_belief
from regimejax.kernels import feedback, finite, kim, kim_smoother
from regimejax.kernels.feedback import SIDES, Crossing, Weights
from regimejax.kernels.kim import Belief, Sample, System
from regimejax.numerics.arrays import categorical, log_normalize
from regimejax.numerics.matrices import applied, root
from regimejax.numerics.special import normal_cdf
from regimejax.parameters.declaration import Params
from regimejax.parts.capabilities.transition import PersistentLatent
from regimejax.parts.data import Data
from regimejax.parts.factor import LinearCrossing
from regimejax.parts.rows import Rows
from regimejax.parts.state_space import LinearSystem, Shocked
from regimejax.parts.transition import Context


class Origin(NamedTuple):
    """What a simulation carries from row to row."""

    regime: Int[Array, ""]
    state: Float[Array, " n"]
    """With the entries that the filter adds."""
    latent: Float[Array, ""]


class Timing(NamedTuple):
    """The part of a `Context` that differs between rows."""

    time: Int[Array, "*T"]
    z: Float[Array, "q *T"]
    previous_z: Float[Array, "q *T"]

    @classmethod
    def of(cls, context: Context) -> "Timing":
        return cls(context.time, context.z, context.previous_z)

    def context(self, past: Any, mean: Float[Array, "S *T"], variance: Float[Array, "S *T"]) -> Context:
        """For one row or many, with the law of the factor's innovation in place of that of a shock."""
        fields = (*self, mean, variance)
        time, z, previous_z, mean, variance = fields if self.time.ndim else (each[..., None] for each in fields)
        return Context(past, time, z, previous_z, mean[None, None], variance)


def draw_from(belief: Belief, index: Any, key: PRNGKeyArray) -> Float[Array, " n"]:
    mean = belief.mean[index]
    return mean + applied(root(belief.whole_covariance[index]), jax.random.normal(key, mean.shape))


class FeedbackEngine(SystemEngine):
    """The state ends with `_mix @ e`, where e are the shocks."""

    _latent = "latent"

    @abc.abstractmethod
    def _mix(self, params: Params) -> Float[Array, "m D"]: ...

    @abc.abstractmethod
    def _origin(self, params: Params, before: SystemState, row: Any, key: PRNGKeyArray, is_assumed: bool) -> Origin:
        """A draw from the belief before a row, of which it gets the `feedback`."""

    @abc.abstractmethod
    def _next(
        self, params: Params, last: Origin, row: Any, shock: Float[Array, " D"], key: PRNGKeyArray, forgets: bool
    ) -> tuple[Int[Array, ""], Float[Array, ""]]:
        """A draw of the regime and its latent variable."""

    def _impacts(self, params: Params, rows: Rows, system: System) -> Float[Array, "#K n D #T"]:
        assert isinstance(self.parts.observation, Shocked)
        return self.parts.observation.impacts(params, rows, system)

    def _extended(self, params: Params, rows: Rows, system: System) -> System:
        return feedback.with_shocks(system, self._impacts(params, rows, system), self._mix(params))

    def _fresh(self, params: Params, data: Data, sample: Sample) -> SystemState:
        z, zero, mix = jnp.asarray(data.z[0]), jnp.zeros((), int), self._mix(params)
        own = feedback.extended(sample.system, -len(mix))
        belief = feedback.start_with_shocks(first_belief(self.initial, self._log_start(params, z), own), mix)
        return SystemState(belief, self._memory(data), zero, z, zero)

    def _simulated(
        self, params: Params, key: PRNGKeyArray, data: Data, before: SystemState | None, assumed: bool
    ) -> tuple[Float[Array, "T N"], Int[Array, " T"], Float[Array, "T n"], Paths]:
        sample, keys, mix = self._sample(params, data, before), jax.random.split(key, 5), self._mix(params)
        start, system = before or self._fresh(params, data, sample), feedback.extended(sample.system, -len(mix))
        impacts = self._impacts(params, Rows(data, start.memory, self.regimes), system)
        is_spared = ~impacts.any(2)
        others = jnp.where(is_spared[:, None] & is_spared[:, :, None], system.shocks, 0.0)
        system = system._replace(shocks=kim.time_last(root(jnp.moveaxis(others, -1, 0))), noise=jnp.sqrt(system.noise))
        timing, size = Timing.of(self._context(data, before)), impacts.shape[1]

        def step(last: Origin, row: tuple) -> tuple[Origin, tuple[Array, ...]]:
            matrices, when, shock, noise, error, key = row
            regime, latent = self._next(params, last, when, shock, key, assumed)
            own, impact = jax.tree.map(lambda each: each[0] if len(each) == 1 else each[regime], matrices)
            state = own.constant + applied(own.dynamics, last.state[:size]) + applied(impact, shock)
            state += applied(own.shocks, noise)
            y = own.level + applied(own.loadings, state) + own.noise * error
            return Origin(regime, jnp.concatenate([state, mix @ shock]), latent), (y, regime, state, latent, shock)

        counts = (mix.shape[1], size, self.dims.y)
        noises = [jax.random.normal(key, (data.length, count)).T for key, count in zip(keys, counts, strict=False)]
        first = self._origin(params, start, jax.tree.map(lambda a: a[..., 0], timing), keys[3], assumed)
        rows = ((system, impacts), timing, *noises, jax.random.split(keys[4], data.length))
        y, regimes, states, latent, shocks = kim.over_time(step, first, rows)[1]
        return y, regimes, states, {self._latent: latent, "shocks": shocks[:, 0] if counts[0] == 1 else shocks}


class FactorFeedback(FeedbackEngine):
    """The state ends with the shocks' part of a latent factor's next innovation."""

    def __init__(self, parts: Joined[LinearSystem]) -> None:
        super().__init__(parts)
        assert isinstance(parts.transition, PersistentLatent)
        self._process, name = parts.transition, parts.transition.latent_name
        self._latent = f"latent_{name}" if name in self._paths else name
        self.spec = dataclasses.replace(self.spec, latent=self._latent)

    def _mix(self, params: Params) -> Float[Array, "m D"]:
        return jnp.reshape(params["rho"], (1, -1))

    def _unexplained(self, params: Params) -> Float[Array, ""]:
        return 1 - (self._mix(params) ** 2).sum()

    def for_moves(self, params: Params) -> Params:
        """It is shown the law of the whole innovation, as that of a shock with which it is perfectly correlated."""
        return params | {"rho": jnp.ones(())}

    def _is_latent(self, name: str) -> bool:
        return name.removeprefix("filtered_") == self._latent

    def _after(self, params: Params, regime: Int[Array, ""], pushed: Float[Array, ""], row: Timing) -> Context:
        return row.context(regime.reshape(1, 1, 1), pushed[None], self._unexplained(params)[None])

    def _next(
        self, params: Params, last: Origin, row: Any, shock: Float[Array, " D"], key: PRNGKeyArray, forgets: bool
    ) -> tuple[Int[Array, ""], Float[Array, ""]]:
        own, context = self.for_moves(params), self._after(params, last.regime, last.state[-1], row)
        keys, latent = jax.random.split(key), last.latent.reshape(1, 1)
        if forgets and self.spec.finite_state:
            latent = self._process.latent_before(own, context, keys[0])
        regime, latent = self._process.draw(own, context, shock[:, None], jax.random.normal(keys[1], (1, 1)), latent)
        return regime[0], latent[0, 0]


class _Weighed(NamedTuple):
    params: Params
    weights: Weights


class _Finite(FeedbackEngine, StateSpaceEngine):
    @abc.abstractmethod
    def _step(self, params: Params) -> feedback.Step: ...

    def _forward(self, params: Params, before: SystemState, sample: Sample) -> tuple[kim.Scores, Belief, Sample, Any]:
        scores, beliefs, weights = feedback.forward(self._step(params), before.hidden, sample)
        return scores, beliefs, sample._replace(log_moves=weights.moves), _Weighed(params, weights)

    def _scores(self, params: Params, before: SystemState, sample: Sample) -> kim.Scores:
        return self._forward(params, before, sample)[0]

    def _kernel(self, run: Run) -> finite.Kernel:
        return feedback.chain_of(run.beliefs.log_shares[0], run.chain.weights)

    def _drawn_regime(self, belief: Belief, key: PRNGKeyArray) -> Origin:
        keys = jax.random.split(key)
        regime = categorical(jnp.exp(belief.log_shares), jax.random.uniform(keys[0]))
        return Origin(regime, draw_from(belief, regime, keys[1]), jnp.zeros(()))


class PublishedEngine(FactorFeedback, _Finite):
    """The filter of Chang, Maih and Tan, which knows the factor only through the last regime."""

    def _moves(self, params: Params, context: Context) -> tuple[Float[Array, "K K #T"], Timing]:
        return jnp.zeros((2, 2, 1)), Timing.of(context)

    def _given(self, params: Params, timing: Timing, belief: Belief) -> Context:
        mean, variance = feedback.innovation(belief, self._unexplained(params))
        return timing.context(np.arange(2)[None, :, None], mean.T, variance.T)

    def _step(self, params: Params) -> feedback.Step:
        def step(belief: Belief, row: Sample) -> tuple[Belief, kim.Scores, Weights]:
            moves = self.parts.log_moves(self.for_moves(params), self._given(params, row.feedback, belief))
            return feedback.step_after(belief, row, moves[..., 0])

        return step

    def _path_arguments(self, run: Run, is_filtered: bool) -> tuple[Params, Context, Float[Array, "K K T"]]:
        (params, weights), before = run.chain, kim.before_and_after(run.beliefs)[0]
        edges = log_normalize(before.log_shares.T + weights.joint, (0, 1))[1] if is_filtered else self._edges(run)
        return self.for_moves(params), self._given(params, run.sample.feedback, before), edges

    def _filtered(self, run: Run) -> Filtered:
        found, path = super()._filtered(run), self._process.path(*self._path_arguments(run, True))
        return dataclasses.replace(found, paths=found.paths | named_paths(self._latent, path, "filtered_"))

    def _given_all(self, run: Run) -> tuple[Float[Array, "K K T"], kim_smoother.Laws, Paths]:
        arguments = self._path_arguments(run, False)
        laws = kim_smoother.smoothed(run.beliefs, run.sample, arguments[2])
        return arguments[2], laws, named_paths(self._latent, self._process.path(*arguments))

    def path_quantiles(
        self, params: Params, data: Data, name: str, levels: Float[Array, " L"]
    ) -> Float[Array, "L T ..."]:
        if not self._is_latent(name):
            return super().path_quantiles(params, data, name, levels)
        arguments = self._path_arguments(self._run(params, data, None), name.startswith("filtered_"))
        return self._process.path_quantiles(*arguments, levels)

    def outlook(self, params: Params, data: Data, state: State) -> Outlook:
        """The filter forgets how the state goes with the next regime, so later moments are simulated."""
        return super().outlook(params, data, state)._replace(moments=None)

    def second_moments(self, params: Params, data: Data, state: State, added: Float[Array, " T"]) -> SecondMoments:
        return SecondMoments(None, None)

    def _origin(self, params: Params, before: SystemState, row: Any, key: PRNGKeyArray, is_assumed: bool) -> Origin:
        keys = jax.random.split(key, 3)
        regime, state, _ = self._drawn_regime(before.hidden, keys[0])
        if is_assumed:  # in the first row the filter takes the state and the next regime to be independent
            state = state.at[-1].set(draw_from(before.hidden, regime, keys[1])[-1])
        latent = self._process.latent_before(
            self.for_moves(params), self._after(params, regime, state[-1], row), keys[2]
        )
        return Origin(regime, state, latent[0, 0])


class CrossingEngine(_Finite, SwitchingCurve):
    """The regime responds to the shocks of its own period, with which the state ends."""

    def _mix(self, params: Params) -> Float[Array, "m D"]:
        return jnp.eye(self.spec.shocks)

    def _crossing(self, params: Params, context: Context) -> Crossing:
        assert isinstance(self.parts.transition, LinearCrossing)
        rho, index = self.parts.transition.crossing(params, context)
        return Crossing(index, jnp.swapaxes(rho, 0, 1))

    def _moves(self, params: Params, context: Context) -> tuple[Float[Array, "K K #T"], Crossing]:
        return jnp.zeros((2, 2, 1)), self._crossing(params, context)

    def _step(self, params: Params) -> feedback.Step:
        return feedback.crossing_step

    def _given_all(self, run: Run) -> tuple[Float[Array, "K K T"], kim_smoother.Laws, Paths]:
        edges = self._edges(run)
        return edges, kim_smoother.smoothed(run.beliefs, run.sample, edges, feedback.crossed), {}

    def _mixed(self, run: Run, normals: Correlated) -> Components:
        (index, rho), system, length = run.sample.feedback, run.sample.system, len(run.is_scored)
        with_shocks = (system.loadings[:, :, :, None] * system.shocks[:, None, :, -rho.shape[1] :]).sum(2)
        shared = SIDES[:, None, None, None] * (with_shocks[:, None] * rho[:, None]).sum(3) + jnp.zeros(length)
        limit = SIDES[:, None, None] * index + jnp.zeros(length)
        weights = jnp.tile(jnp.exp(run.beliefs.log_shares[:-1].T), (2, 1))
        return Selected.of(normals, weights, limit.reshape(4, length), shared.reshape(4, -1, length))

    def switching_curve(
        self, params: Params, z: Float[Array, " q"], shocks: Float[Array, "D n"]
    ) -> Float[Array, "K K n"]:
        index, rho = self._crossing(params, self.parts.resting(z, 1))
        limit = (index + (rho * shocks).sum(1)) / jnp.sqrt(1 - (rho**2).sum(1))
        return normal_cdf(SIDES[:, None] * limit[:, None])

    def _origin(self, params: Params, before: SystemState, row: Any, key: PRNGKeyArray, is_assumed: bool) -> Origin:
        return self._drawn_regime(before.hidden, key)

    def _next(
        self, params: Params, last: Origin, row: Any, shock: Float[Array, " D"], key: PRNGKeyArray, forgets: bool
    ) -> tuple[Int[Array, ""], Float[Array, ""]]:
        crossing = self._crossing(params, row.context(np.arange(2)[None, :, None], jnp.zeros(1), jnp.ones(1)))
        index, rho = (each[last.regime, ..., 0] for each in crossing)
        latent = index + rho @ shock + jnp.sqrt(1 - rho @ rho) * jax.random.normal(key)
        return (latent > 0).astype(int), latent
