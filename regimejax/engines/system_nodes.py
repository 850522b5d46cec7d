"""The engine that keeps a law of a system's state at each quadrature node of a latent factor."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from regimejax.engines.base import check_cells
from regimejax.engines.feedback import FactorFeedback, Origin, draw_from
from regimejax.engines.grid import FactorQuadrature
from regimejax.engines.joined import Joined
from regimejax.engines.outputs import Filtered, State
from regimejax.engines.predictive import Components, Correlated
from regimejax.engines.selected import Selected
from regimejax.engines.state_space import Paths, Run, SystemState
from regimejax.engines.switching import named_paths
from regimejax.kernels import feedback, kim, kim_nodes, kim_smoother
from regimejax.kernels.feedback import SIDES
from regimejax.kernels.kim import Belief, Sample
from regimejax.kernels.kim_nodes import OnNodes, Process
from regimejax.kernels.nodes import place, quantiles
from regimejax.numerics.arrays import categorical, log_sum, safe_log
from regimejax.numerics.special import log_normal_cdf, log_normal_pdf, normal_cdf
from regimejax.parameters.declaration import Params
from regimejax.parts.capabilities.transition import LatentPath
from regimejax.parts.data import Data
from regimejax.parts.factor import Factor
from regimejax.parts.state_space import LinearSystem
from regimejax.parts.transition import Context


class _Ahead(NamedTuple):
    """Each row's factor, given a node before it."""

    limit: Float[Array, "T n 2"]
    """How many standard deviations its mean lies above the threshold."""
    sd: Float[Array, "T n 2"]


def _ahead(before: OnNodes, process: Process) -> _Ahead:
    mean, variance = feedback.innovation(before.belief, process.unexplained[0])
    sd = jnp.sqrt(variance)
    return _Ahead((process.persistence * before.nodes + mean - process.threshold[:, None, None]) / sd, sd)


def _before(run: Run) -> OnNodes:
    return jax.tree.map(lambda each: each[:-1], run.chain)


class NodesEngine(FactorFeedback, FactorQuadrature):
    def __init__(self, parts: Joined[LinearSystem], factor: Factor) -> None:
        self.factor = factor
        super().__init__(parts)

    def check_size(self, length: int) -> None:
        nodes = self.factor.nodes
        cells = 4 * nodes * max(length * max(self._size**2 // 2, self.dims.y), 8 * nodes)
        cause = f"{length:,} periods of a state of {self._size} at {2 * nodes} nodes"
        check_cells(cells, cause, "use fewer rows, lags or nodes, or method='ccp'")

    def _innovation_sd(self, params: Params) -> Float[Any, ""]:
        """Before any data, which is all that is known without a filter. It is never larger."""
        return np.ones(())

    def extent(self, params: Params, data: Data) -> Float[Array, ""]:
        sample = self._sample(params, data)
        return kim_nodes.scores(self._fresh(params, data, sample).chain, sample)[1].max()

    def _moves(self, params: Params, context: Context) -> tuple[Float[Array, "K K #T"], Process]:
        factor, evening = self.factor, jnp.zeros((2, 1))
        threshold, sd = factor.threshold(params, context.z), jnp.sqrt(factor.variance(params, context.time + 1))
        if factor.starts_evenly:
            evening = jnp.where(context.time == 0, np.log(0.5) - log_normal_cdf(-SIDES[:, None] * threshold / sd), 0.0)
        fields = (factor.persistence(params), self._unexplained(params), threshold, sd, factor.width)
        return jnp.zeros((2, 2, 1)), Process(*map(jnp.atleast_1d, fields), evening)  # type: ignore[call-arg]

    def _fresh(self, params: Params, data: Data, sample: Sample) -> SystemState:
        """The factor is stationary before row 0, or under a unit root zero."""
        found, factor, count = super()._fresh(params, data, sample), self.factor, self.factor.nodes
        threshold, sd = sample.feedback.threshold[0], sample.feedback.sd[0]
        grid = place(threshold, -factor.width * sd, factor.width * sd, sd, count, jnp.zeros(()))
        nodes = grid.nodes(count).T
        heights = log_normal_pdf(nodes / sd) + jnp.log(grid.weights(count).T)
        belief = jax.tree.map(lambda each: jnp.broadcast_to(each, (count, *each.shape)), found.hidden)
        belief = belief._replace(
            log_shares=belief.log_shares + heights - log_sum(heights, 0), unknown=found.hidden.unknown
        )
        return found._replace(chain=OnNodes(belief, nodes * (not factor.unit_root), grid))

    def _resumed(self, state: State | None) -> SystemState | None:
        found = super()._resumed(state)
        if found is not None and not (isinstance(found.chain, OnNodes) and len(found.chain.nodes) == self.factor.nodes):
            raise ValueError("state must come from a filter with the same method and nodes; a fit's model is fit.model")
        return found

    def _scores(self, params: Params, before: SystemState, sample: Sample) -> kim.Scores:
        return kim_nodes.scores(before.chain, sample)[0]

    def _forward(self, params: Params, before: SystemState, sample: Sample) -> tuple[kim.Scores, Belief, Sample, Any]:
        scores, found = kim_nodes.forward(before.chain, sample)
        earlier = jax.tree.map(lambda each: each[:-1], found)
        chances = normal_cdf(SIDES[:, None, None, None] * _ahead(earlier, sample.feedback).limit)
        moves = (kim_nodes.within_regimes(earlier.belief.log_shares) * chances).sum(2).mT
        first = 0.5 if self.factor.starts_evenly else (moves[..., 0] @ jnp.exp(before.hidden.log_shares))[:, None, None]
        moves = jnp.where(before.time + jnp.arange(moves.shape[-1]) == 0, first, moves)  # as the grid engine reports
        return scores, jax.vmap(kim_nodes.by_regime)(found.belief), sample._replace(log_moves=safe_log(moves)), found

    def _run(self, params: Params, data: Data, state: State | None) -> Run:
        run = super()._run(params, data, state)
        return run._replace(state=run.state._replace(chain=jax.tree.map(lambda each: each[-1], run.chain)))

    def _path(self, run: Run, mass: Float[Array, "T n 2"], prefix: str) -> Paths:
        nodes = run.chain.nodes[1:]
        mean = (mass * nodes).sum((1, 2))
        sd = jnp.sqrt((mass * (nodes - mean[:, None, None]) ** 2).sum((1, 2)))
        return named_paths(self._latent, LatentPath(mean, sd, run.sample.feedback.threshold + 0 * sd), prefix)

    def _filtered(self, run: Run) -> Filtered:
        found, mass = super()._filtered(run), jnp.exp(run.chain.belief.log_shares[1:])
        return dataclasses.replace(found, paths=found.paths | self._path(run, mass, "filtered_"))

    def _given_all(self, run: Run) -> tuple[Float[Array, "K K T"], kim_smoother.Laws, Paths]:
        mass, edges, laws = kim_nodes.smoothed(run.chain, run.sample)
        return edges, laws, self._path(run, mass, "")

    def path_quantiles(
        self, params: Params, data: Data, name: str, levels: Float[Array, " L"]
    ) -> Float[Array, "L T ..."]:
        if not self._is_latent(name):
            return super().path_quantiles(params, data, name, levels)
        run = self._run(params, data, None)
        mass = jnp.exp(run.chain.belief.log_shares[1:])
        if not name.startswith("filtered_"):
            mass = kim_nodes.smoothed(run.chain, run.sample).mass
        return quantiles(jax.tree.map(lambda each: each[1:], run.chain.grid), mass.mT, levels)

    def _forecasts(self, run: Run, whole: bool) -> tuple[Float[Array, "T K C N"], Float[Array, "T K C N *N"]]:
        length, count = len(run.is_scored), 4 * self.factor.nodes
        if whole:
            cause = f"the joint law of {self.dims.y} series in {length:,} periods"
            check_cells(length * count * self.dims.y**2, cause, "use fewer rows or nodes, or method='ccp'")
        axes: Any = Belief(1, 1, 1, None, 1)  # type: ignore[arg-type]
        found = jax.vmap(lambda own: kim.forecasts(own, run.sample, whole), (axes,), 2)(_before(run).belief)
        return jax.tree.map(lambda each: each.reshape(length, 2, -1, *each.shape[4:]), found)

    def _mixed(self, run: Run, normals: Correlated) -> Components:
        before, system, process = _before(run), run.sample.system, run.sample.feedback
        (limit, sd), length = kim.time_last(_ahead(before, process)), len(run.is_scored)
        with_state = kim.time_last(before.belief.whole_covariance[..., -1]) / sd[:, :, None]
        effects = (system.loadings[:, :, :, None] * system.dynamics[:, None]).sum(2)
        shared = SIDES.reshape(2, 1, 1, 1, 1) * (effects[:, None, None] * with_state[:, :, None]).sum(-2)
        weights = jnp.exp(kim.time_last(before.belief.log_shares) + process.evening[:, None, None])
        limit = SIDES.reshape(2, 1, 1, 1) * limit
        by_component = (weights.reshape(-1, length), limit.reshape(-1, length), shared.reshape(-1, self.dims.y, length))
        return Selected.of(normals, *by_component)

    def _origin(self, params: Params, before: SystemState, row: Any, key: PRNGKeyArray, is_assumed: bool) -> Origin:
        (belief, nodes, _), keys = before.chain, jax.random.split(key, 3)
        node, regime = jnp.divmod(categorical(jnp.exp(belief.log_shares).ravel(), jax.random.uniform(keys[0])), 2)
        state = draw_from(belief, (node, regime), keys[1])
        # Before a sample the factor's law is known, and need not be rounded to a node.
        exact = self._process.latent_before(
            self.for_moves(params), self._after(params, regime, state[-1], row), keys[2]
        )
        return Origin(regime, state, jnp.where(before.time == 0, exact[0, 0], nodes[node, regime]))
