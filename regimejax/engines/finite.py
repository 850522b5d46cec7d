"""The engine for models whose hidden state is a history of regimes."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from regimejax.engines.capabilities import Expectations, FiniteState, PathQuantiles, Step, SwitchingCurve, Weights
from regimejax.engines.outputs import Filtered, Smoothed, State, with_smoothed
from regimejax.engines.pair import Conditional, Pair, PairState
from regimejax.engines.predictive import Predictive, Tilted
from regimejax.engines.simulation import Origin
from regimejax.engines.switching import SwitchingEngine, named_paths
from regimejax.kernels import finite, parallel, paths
from regimejax.kernels.finite import Forward, Kernel
from regimejax.numerics.ahead import Ahead
from regimejax.numerics.arrays import log_normalize, safe_log, weighted
from regimejax.numerics.chains import newest, unbroken, widen
from regimejax.parameters.declaration import Params
from regimejax.parts.capabilities.observation import ClosedSteps
from regimejax.parts.capabilities.transition import ClosedMoves, PersistentLatent, RespondsToShock
from regimejax.parts.data import Data
from regimejax.parts.transition import Context, checked_moves

LogShares = Float[Array, " S"]


class FiniteEngine(SwitchingEngine[LogShares], FiniteState, Expectations, SwitchingCurve, PathQuantiles):
    """Builds the per-period kernel from the two parts, and hands it to the finite filter."""

    def __init__(self, pair: Pair, in_parallel: bool = False) -> None:
        super().__init__(pair)
        self._in_parallel = in_parallel
        self.spec = dataclasses.replace(self.spec, finite_state=True, edges=pair.regimes * pair.states)

    def check_size(self, length: int) -> None:
        super().check_size(length * self.pair.states**2 if self._in_parallel else length)

    def _first_belief(self, params: Params, z: Float[Array, " q"]) -> LogShares:
        return safe_log(self.pair.start(params, z))

    def _draw_origin(self, hidden: LogShares, key: PRNGKeyArray) -> Origin:
        return jax.random.categorical(key, hidden), None

    def _on_edges(self, values: Float[Array, "H ..."]) -> Float[Array, "K #S ..."]:
        """Values for each history that a density depends on, for each edge."""
        pair = self.pair
        if pair.span == 1:
            return values[:, None]
        return widen(values, pair.regimes, 0, pair.depth + 1).reshape(pair.regimes, pair.states, *values.shape[1:])

    def _kernel(self, params: Params, law: Conditional, context: Context, start: LogShares) -> Kernel:
        pair = self.pair
        if isinstance(pair.transition, RespondsToShock):
            # The marginal move cancels from an observed row's kernel, so only missing rows need it.
            given = pair.transition.log_given(params, context, jax.vmap(self._on_edges)(law.shock))
            edge = jnp.where(law.observed, given, pair.log_moves(params, context._replace(needed=~law.observed)))
        else:
            edge = pair.log_moves(params, context)
        if pair.span == 1:
            return Kernel(start, edge, law.log_density)
        return Kernel(start, edge + self._on_edges(law.log_density), jnp.zeros((pair.regimes, len(law.observed))))

    def _kernel_for(
        self, params: Params, data: Data, state: State | None = None
    ) -> tuple[Kernel, Conditional, Context, PairState[None]]:
        law, context, before, after = self._prepare(params, data, state)
        return self._kernel(params, law, context, before.hidden), law, context, after

    def loglikelihood(self, params: Params, data: Data, interior: bool = False) -> Float[Array, ""]:
        kernel = self._kernel_for(params, data)[0]
        if self._in_parallel:
            return parallel.loglikelihood(kernel)
        # A free entry of a matrix is at least 1e-33 for each stick that is broken before it, and cannot underflow.
        is_matrix = self.pair.transition_traits.matrix is not None and kernel.edge.shape[1:] == (self.regimes, 1)
        return finite.loglikelihood(kernel, interior and is_matrix and self.regimes <= 3)

    def _latent_paths(
        self, params: Params, context: Context, edges: Weights, prefix: str
    ) -> dict[str, Float[Array, "T ..."]]:
        transition = self.pair.transition
        if not isinstance(transition, PersistentLatent):
            return {}
        return named_paths(transition.latent_name, transition.path(params, context, edges), prefix)

    def _filtered(
        self,
        params: Params,
        prepared: tuple[Kernel, Conditional, Context, PairState[None]],
        result: Forward,
        end: Int[Array, ""] | int,
    ) -> Filtered:
        kernel, law, context, after = prepared
        predicted = jnp.exp(result.before + self.pair.log_moves(params, context)).sum(1)
        edges = log_normalize(result.before + kernel.total(), (0, 1))[1]
        state = after.believing(jnp.concatenate([result.before, result.last[:, None]], axis=1)[:, end])
        latent = self._latent_paths(params, context, edges, "filtered_")
        return self._result(result.contributions, law, predicted, edges.sum(1), state, latent)

    def filter(self, params: Params, data: Data, state: State | None) -> Filtered:
        prepared = self._kernel_for(params, data, state)
        result = parallel.forward(prepared[0]) if self._in_parallel else finite.forward(prepared[0])
        return self._filtered(params, prepared, result, data.end)

    def smooth(self, params: Params, data: Data, state: State | None) -> Smoothed:
        kernel, _, context, _ = prepared = self._kernel_for(params, data, state)
        result, edges = parallel.smooth(kernel) if self._in_parallel else finite.smooth(kernel)
        filtered = self._filtered(params, prepared, result, data.end)
        # A regime that is impossible still has moves, so its histories are then weighted equally.
        shape = (self.regimes, -1, data.length)
        shares = log_normalize(jnp.maximum(result.before, -1e300).reshape(shape), 1)[1]
        moves = jnp.exp(checked_moves(self.pair.transition, params, context)) + jnp.zeros_like(edges)
        matrices = (moves.reshape(self.regimes, *shape) * shares).sum(2).T
        latent = self._latent_paths(params, context, edges, "") | {"transition_probabilities": matrices}
        return with_smoothed(filtered, edges.sum(1).T, latent)

    def path_quantiles(
        self, params: Params, data: Data, name: str, levels: Float[Array, " L"]
    ) -> Float[Array, "L T ..."]:
        assert isinstance(self.pair.transition, PersistentLatent)
        kernel, _, context, _ = self._kernel_for(params, data)
        result, edges = finite.smooth(kernel)
        if name.startswith("filtered_"):
            edges = log_normalize(result.before + kernel.total(), (0, 1))[1]
        return self.pair.transition.path_quantiles(params, context, edges, levels)

    def _before(
        self, params: Params, data: Data, state: State | None
    ) -> tuple[Float[Array, "S T"], Conditional, Context]:
        """The log probability of each state before each row, with the rows' density and context."""
        kernel, law, context, _ = self._kernel_for(params, data, state)
        return finite.forward(kernel).before, law, context

    def _weights(self, params: Params, data: Data, state: State | None) -> tuple[Float[Array, "H T"], Conditional]:
        before, law, context = self._before(params, data, state)
        edges = jnp.exp(before + self.pair.log_moves(params, context))
        return newest(edges.reshape(-1, data.length), self.pair.histories), law

    def predictive(self, params: Params, data: Data, state: State | None) -> Predictive:
        transition = self.pair.transition
        if not isinstance(transition, RespondsToShock):
            return super().predictive(params, data, state)
        before, law, context = self._before(params, data, state)
        shape = (self.regimes, self.pair.states, data.length)

        def flat(values: Array) -> Array:
            return jnp.broadcast_to(values, shape).reshape(-1, 1, data.length)

        def tilt(shock: Array) -> Array:
            return flat(jnp.exp(transition.log_given(params, context, shock.reshape(1, *shape))))

        centre, scale = (flat(self._on_edges(a[:, 0])) for a in (law.located.mean, law.located.scale))
        return Tilted(flat(jnp.exp(before))[:, 0], centre, scale, tilt, self.pair.transition_traits.knots)

    def _ahead(self, params: Params, data: Data, state: State) -> tuple[Ahead, Conditional] | None:
        if self.pair.endogenous:
            return None
        law, context, before, _ = self._prepare(params, data, state)
        moves = jnp.exp(self.pair.log_moves(params, context)) + jnp.zeros(data.length)
        return Ahead.by_matrix(jnp.exp(before.hidden), moves), law

    def switching_curve(
        self, params: Params, z: Float[Array, " q"], shocks: Float[Array, "D n"]
    ) -> Float[Array, "K K n"]:
        assert isinstance(self.pair.transition, RespondsToShock)
        given = self.pair.transition.log_given(params, self.pair.resting(z, 1), shocks[:, None, None])
        return jnp.exp(unbroken(jnp.swapaxes(given, 0, 1), self.regimes))

    def most_likely_path(self, params: Params, data: Data) -> Int[Array, " T"]:
        return paths.most_likely(self._kernel_for(params, data)[0], self.pair.depth, data.end)

    def sample_paths(self, params: Params, data: Data, key: PRNGKeyArray, draws: int) -> Int[Array, "draws T"]:
        return paths.sample(self._kernel_for(params, data)[0], key, draws)

    def expectations(self, params: Params, data: Data) -> tuple[Float[Array, ""], Weights]:
        result, edges = finite.smooth(self._kernel_for(params, data)[0])
        return result.contributions.sum(), edges

    def expected_loglikelihood(self, params: Params, data: Data, weights: Weights) -> Float[Array, ""]:
        kernel = self._kernel_for(params, data)[0]
        return weighted(weights, kernel.total()).sum() + weighted(weights[..., 0].sum(0), kernel.start).sum()

    def closed_steps(self, balanced: bool) -> dict[tuple[str, ...], Step]:
        pair, steps = self.pair, dict[tuple[str, ...], Step]()
        if isinstance(pair.transition, ClosedMoves) and (moves := pair.transition.closed_step()) is not None:

            def move_step(params: Params, _: Data, edges: Weights) -> Params:
                return moves(params, jax.vmap(lambda each: newest(each, pair.regimes))(edges))

            steps[pair.transition_names] = move_step
        if (
            isinstance(pair.observation, ClosedSteps)
            and (density := pair.observation.closed_step(balanced)) is not None
        ):

            def density_step(params: Params, data: Data, edges: Weights) -> Params:
                return density(params, pair.rows(data, pair.fresh(params, data).memory), edges.sum(1))

            steps[tuple(d.name for d in pair.own)] = density_step
        return steps
