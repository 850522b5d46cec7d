"""The engine for models whose hidden state is a history of regimes."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from regimejax.filters import finite, parallel, paths
from regimejax.filters.finite import Forward, Kernel
from regimejax.models.inputs import Data, Dims
from regimejax.models.observations.base import Conditional, Observation
from regimejax.models.observations.regression import Regression
from regimejax.models.outputs import Filtered, Smoothed
from regimejax.models.predictive import Predictive, Tilted
from regimejax.models.switching import State, SwitchingEngine
from regimejax.models.transitions.base import Context, Transition
from regimejax.models.transitions.markov import ChangePoint, Markov
from regimejax.models.transitions.shock import BLENDS, ShockTransition
from regimejax.numerics.arrays import log_normalize, safe_log, weighted
from regimejax.numerics.chains import newest, widen
from regimejax.parameters.declaration import Params

_WORK_PER_ROUND = 1.5e6  # about a quarter of a second


class FiniteEngine(SwitchingEngine):
    """Builds the per-period kernel from the two parts, and hands it to the finite filter."""

    finite_state = True

    def __init__(self, observation: Observation, transition: Transition, dims: Dims, in_parallel: bool = False) -> None:
        super().__init__(observation, transition, dims)
        self.recursion: Any = parallel if in_parallel else finite
        self.supports_em, self.shock_driven = not transition._endogenous, transition._contemporaneous
        if isinstance(transition, ShockTransition) and transition._knots:
            self.blends = BLENDS

    def starts(self, length: int) -> int:
        """With more regimes the best optimum may draw only a few percent of the starts, so cheap models get many."""
        endogenous, dynamic = self.transition._endogenous, self.observation._dynamic
        if self.regimes == 1 or (self.regimes == 2 and self.dims == (1, 0, 0) and not (dynamic or endogenous)):
            return 4 if self.regimes == 2 or dynamic else 1
        size = sum(math.prod(d.shape) for d in self.declarations)
        work = length * self.regimes * self.states * (1 + size / 10) * self.dims.y * (10 if endogenous else 1)
        return int(np.clip(_WORK_PER_ROUND / work, min(4 * self.regimes, 24), 128 if self.regimes > 2 else 24))

    def check_size(self, length: int) -> None:
        super().check_size(length * (self.states**2 if self.recursion is parallel else 1))

    def _hidden(self, params: Params, state: State) -> Any:
        return safe_log(self._start(params, state))

    def _draw_hidden(self, hidden: Any, key: PRNGKeyArray) -> tuple[Int[Array, ""], Float[Array, "D 1"] | None]:
        return jax.random.categorical(key, hidden), None

    def _on_edges(self, values: Float[Array, "H ..."]) -> Float[Array, "K #S ..."]:
        """Values for each history that a density depends on, for each edge."""
        if self.span == 1:
            return values[:, None]
        return widen(values, self.regimes, 0, self.depth + 1).reshape(self.regimes, self.states, *values.shape[1:])

    def _kernel(self, params: Params, law: Conditional, context: Context, state: State) -> Kernel:
        transition = self.transition
        if isinstance(transition, ShockTransition):
            # The marginal move cancels from an observed row's kernel, so only missing rows need it.
            given = transition._log_given(params, context, jax.vmap(self._on_edges)(law.shock))
            edge = jnp.where(law.observed, given, transition._log_moves(params, context, ~law.observed))
        else:
            edge = transition._log_moves(params, context)
        if self.span == 1:
            return Kernel(state.hidden, edge, law.log_density)
        return Kernel(
            state.hidden, edge + self._on_edges(law.log_density), jnp.zeros((self.regimes, len(law.observed)))
        )

    def kernel(self, params: Params, data: Data) -> Kernel:
        return self._kernel(params, *self._prepare(params, data, None)[:3])

    def loglikelihood(self, params: Params, data: Data) -> Float[Array, ""]:
        kernel = self.kernel(params, data)
        return parallel.loglikelihood(kernel) if self.recursion is parallel else finite.loglikelihood(kernel, False)

    def interior_loglikelihood(self, params: Params, data: Data) -> Float[Array, ""]:
        kernel = self.kernel(params, data)
        # A free probability is at least 1e-33 for each stick that is broken before it.
        plain = isinstance(self.transition, Markov) and self.regimes <= 3 and kernel.edge.shape[1:] == (self.regimes, 1)
        return (
            finite.loglikelihood(kernel, True)
            if plain and self.recursion is finite
            else self.loglikelihood(params, data)
        )

    def _filtered(
        self,
        params: Params,
        law: Conditional,
        context: Context,
        kernel: Kernel,
        result: Forward,
        after: State,
        end: Any,
    ) -> tuple[Filtered, Float[Array, "K S T"]]:
        """The filter's result, and the log predicted probability of each edge."""
        ahead = result.before + self.transition._log_moves(params, context)
        edges = log_normalize(result.before + kernel.total(), (0, 1))[1]
        latent = self.transition._paths(params, context, edges)
        hidden = jnp.concatenate([result.before, result.last[:, None]], axis=1)[:, end]
        predicted, state = jnp.exp(ahead).sum(1), after._replace(hidden=hidden)
        return self._result(result.contributions, law, predicted, edges.sum(1), state, latent), ahead

    def filter(self, params: Params, data: Data, state: Any) -> Filtered:
        law, context, state, after = self._prepare(params, data, state)
        kernel = self._kernel(params, law, context, state)
        return self._filtered(params, law, context, kernel, self.recursion.forward(kernel), after, data.end)[0]

    def smooth(self, params: Params, data: Data, state: Any) -> Smoothed:
        law, context, state, after = self._prepare(params, data, state)
        kernel = self._kernel(params, law, context, state)
        result, edges = self.recursion.smooth(kernel)
        filtered, _ = self._filtered(params, law, context, kernel, result, after, data.end)
        # A regime that is impossible still has moves, so its histories are then weighted equally.
        shape = (self.regimes, -1, data.length)
        shares = log_normalize(jnp.maximum(result.before, -1e300).reshape(shape), 1)[1]
        moves = jnp.exp(self.transition._log_moves(params, context)) + jnp.zeros_like(edges)
        matrices = (moves.reshape(self.regimes, *shape) * shares).sum(2).T
        latent = self.transition._paths(params, context, edges) | {"transition_probabilities": matrices}
        return filtered._with_smoothed(edges.sum(1).T, latent)

    def path_quantiles(
        self, params: Params, data: Data, name: str, levels: Float[Array, " L"]
    ) -> Float[Array, "L T ..."] | None:
        law, context, state, _ = self._prepare(params, data, None)
        kernel = self._kernel(params, law, context, state)
        result, edges = finite.smooth(kernel)
        if name.startswith("filtered_"):
            edges = log_normalize(result.before + kernel.total(), (0, 1))[1]
        return self.transition._path_quantiles(params, context, edges, levels)

    def _before(self, params: Params, data: Data, state: Any) -> tuple[Float[Array, "S T"], Conditional, Context]:
        law, context, state, _ = self._prepare(params, data, state)
        return finite.forward(self._kernel(params, law, context, state)).before, law, context

    def _weights(self, params: Params, data: Data, state: Any) -> tuple[Float[Array, "H T"], Conditional]:
        before, law, context = self._before(params, data, state)
        edges = jnp.exp(before + self.transition._log_moves(params, context))
        return newest(edges.reshape(-1, data.length), len(law.mean)), law

    def predictive(self, params: Params, data: Data, state: Any) -> Predictive:
        transition = self.transition
        if not isinstance(transition, ShockTransition):
            return super().predictive(params, data, state)
        before, law, context = self._before(params, data, state)
        shape = (self.regimes, self.states, data.length)

        def flat(values: Array) -> Array:
            return jnp.broadcast_to(values, shape).reshape(-1, 1, data.length)

        def tilt(shock: Array) -> Array:
            return flat(jnp.exp(transition._log_given(params, context, shock.reshape(1, *shape))))

        centre, scale = (flat(self._on_edges(a[:, 0])) for a in (law.mean, law.scale))
        return Tilted(flat(jnp.exp(before))[:, 0], centre, scale, tilt, transition._knots)

    def _moments(self, params: Params, data: Data, state: State) -> tuple[Array, Array] | None:
        if self.transition._endogenous or not self.observation._dynamic:
            return None
        context = self._prepare(params, data, state)[1]
        moves = jnp.exp(self.transition._log_moves(params, context)) + jnp.zeros(data.length)
        return self.observation._forecast_moments(params, data, state.memory, jnp.exp(state.hidden), moves)

    def switching_curve(
        self, params: Params, z: Float[Array, " q"], shocks: Float[Array, "D n"]
    ) -> Float[Array, "K K n"]:
        """P(s_t = j | s_{t-1} = i, shocks) at [i, j], with any older regimes equal to i and past shocks zero."""
        assert isinstance(self.transition, ShockTransition)
        given = self.transition._log_given(params, self._resting(z, 1), shocks[:, None, None])
        return jnp.swapaxes(jnp.exp(given[:, :: (given.shape[1] - 1) // (self.regimes - 1)]), 0, 1)

    def most_likely_path(self, params: Params, data: Data) -> Int[Array, " T"]:
        return paths.most_likely(self.kernel(params, data), self.depth, data.end)

    def sample_paths(self, params: Params, data: Data, key: PRNGKeyArray, draws: int) -> Int[Array, "draws T"]:
        return paths.sample(self.kernel(params, data), key, draws)

    @property
    def is_markov_regression(self) -> bool:
        part = self.observation
        plain = isinstance(part, Regression) and part.errors == "normal" and part.volatility is None
        return plain and isinstance(self.transition, Markov | ChangePoint)

    def posterior(self, params: Params, data: Data) -> tuple[Float[Array, ""], Any]:
        result, edges = finite.smooth(self.kernel(params, data))
        return result.contributions.sum(), edges

    def expected_loglikelihood(self, params: Params, data: Data, weights: Any) -> Float[Array, ""]:
        kernel = self.kernel(params, data)
        return weighted(weights, kernel.total()).sum() + weighted(weights[..., 0].sum(0), kernel.start).sum()

    def closed_steps(self, balanced: bool) -> dict[tuple[str, ...], Callable[[Params, Data, Any], Params]]:
        def moves(params: Params, _: Data, edges: Array) -> Params:
            return self.transition._closed_step(params, jax.vmap(lambda e: newest(e, self.regimes))(edges))

        steps: dict[tuple[str, ...], Callable[[Params, Data, Any], Params]] = {}
        if names := self.transition._closed_names:
            steps[names] = moves
        if (density := self.observation._closed_step(balanced)) is not None:
            steps[tuple(d.name for d in self.own)] = lambda params, data, edges: density(params, data, edges.sum(1))
        return steps
