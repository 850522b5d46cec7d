"""The engine that carries a latent factor's density on a grid."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from regimejax._warnings import Diagnostic
from regimejax.engines import sequences
from regimejax.engines.base import check_cells
from regimejax.engines.capabilities import PathQuantiles, Quadrature
from regimejax.engines.outputs import Filtered, Smoothed, State, with_smoothed
from regimejax.engines.pair import Conditional, Pair, PairState
from regimejax.engines.simulation import Origin
from regimejax.engines.switching import SwitchingEngine, named_paths
from regimejax.kernels import grid
from regimejax.kernels.banded import band_for
from regimejax.kernels.nodes import Grid, grid_through, is_even, place, quantiles
from regimejax.numerics.chains import newest
from regimejax.numerics.quadrature import CROWDED
from regimejax.numerics.special import log_normal_cdf
from regimejax.parameters.declaration import Params
from regimejax.parts.capabilities.transition import LatentPath
from regimejax.parts.data import Data
from regimejax.parts.factor import Factor
from regimejax.parts.location import Feedback
from regimejax.parts.transition import Context
from regimejax.runtime.programs import program

SIZES = (32, 48, 64, 96, 128, 192, 256, 384, 448, 512, 768, 1024)

# Nodes to a standard deviation of the innovation, on a Gauss-Legendre grid and on an even one. The even rule's error
# is about exp(-pi^2 density^2), and second derivatives magnify it several hundred times.
_DENSE_DENSITY, _EVEN_DENSITY = 1.1, 1.25


class Belief(NamedTuple):
    """The factor's distribution after a row."""

    mass: Float[Array, "H n"]
    nodes: Float[Array, "2 n"]
    track: Float[Array, " 2"]
    """A rough mean and variance of the factor given the shocks alone, which the grid follows after outliers."""
    odds: Float[Array, " H"]
    """The last row's density under each history, normalised."""


class _Range(NamedTuple):
    """Where the factor can be in each period, before its regime is seen."""

    innovation: tuple[Float[Array, "H T"], Float[Array, "H T"]]
    odds: Float[Array, "H T+1"]
    track: Float[Array, "T 2"]
    threshold: Float[Array, " T"]
    low: Float[Array, " T"]
    high: Float[Array, " T"]
    sd: Float[Array, " T"]


class _Arguments(NamedTuple):
    """Those of the grid filter."""

    mass: Float[Array, "H n"]
    before: Grid
    persistence: Float[Array, ""]
    rows: grid.Rows
    usual: grid.Usual | None
    band: int


class _Problem(NamedTuple):
    """The filter's arguments, and what is needed to read its output."""

    arguments: _Arguments
    law: Conditional
    threshold: Float[Array, " T"]
    after: PairState[Belief]
    last: Int[Array, ""] | int
    """The row to which that state belongs."""
    evening: Float[Array, "2 T"] | None
    """The log weights that make the regimes of row 0 equally likely, if the factor starts so."""


class FactorQuadrature(Quadrature):
    """An engine that carries a latent factor on nodes, and so must have enough of them."""

    factor: Factor

    @abc.abstractmethod
    def _innovation_sd(self, params: Params) -> Float[Any, ""]: ...

    @abc.abstractmethod
    def extent(self, params: Params, data: Data) -> Float[Array, ""]:
        """The longest side of any period's grid, in standard deviations of the innovation."""

    def nodes_needed(self, params: Params, data: Data) -> int:
        """The fewest of a few sizes that holds the log-likelihood, the probabilities and the factor to 1e-4."""
        extent = float(_extent(self, params, data.padded()))
        for nodes in SIZES:
            if extent <= ((nodes - CROWDED - 1) / _EVEN_DENSITY if is_even(nodes) else nodes / _DENSE_DENSITY):
                return nodes
        return int(np.ceil(_EVEN_DENSITY * extent)) if np.isfinite(extent) else SIZES[0]

    def least_nodes(self, params: Params, length: int) -> Float[Any, ""]:
        """Fewer are plainly too few, whatever the data."""
        reach = self.factor.width * self.factor.variance(params, length) ** 0.5
        if not self.dims.z:
            reach += 0.5 * abs(self.factor.threshold(params, np.zeros((0, 1)))[0])
        return 0.8 * reach / self._innovation_sd(params)

    def coarseness(self, params: Params, length: int) -> list[Diagnostic]:
        if (needed := int(np.ceil(self.least_nodes(params, length)))) <= self.factor.nodes:
            return []
        text = (
            f"{self.factor.nodes} nodes are too few for the exact filter at these parameters; use "
            f"LatentFactor(nodes={2 * needed}) or more, or the default, which chooses them where parameters are known"
        )
        return [Diagnostic("coarse_quadrature", text)]


class GridEngine(SwitchingEngine[Belief], PathQuantiles, FactorQuadrature):
    """The exact filter of two regimes that a latent factor sets."""

    is_costly = True

    def __init__(self, pair: Pair, factor: Factor) -> None:
        super().__init__(pair)
        self.factor = factor

    @property
    def _density(self) -> float:
        """An even grid's nodes to a standard deviation of the innovation. A wider grid is also a finer one."""
        return _EVEN_DENSITY * self.factor.width / 6

    def _innovation_sd(self, params: Params) -> Float[Any, ""]:
        """After a complete row, which is when it is smallest."""
        assert isinstance(self.pair.observation, Feedback)
        return (1 - self.factor.correlation(params) ** 2 * (1 - self.pair.observation.unexplained(params))) ** 0.5

    def check_size(self, length: int) -> None:
        super().check_size(length)
        nodes = self.factor.nodes
        cells = self.pair.states * nodes * max(length, 8 * nodes)
        check_cells(
            cells, f"{length:,} periods of {self.pair.states} x {nodes} nodes", "use fewer nodes or method='ccp'"
        )

    def extent(self, params: Params, data: Data) -> Float[Array, ""]:
        law, context, state, _ = self._prepare(params, data, None)
        found = self._range(params, data, law, context, state)
        threshold, low, high = found.threshold, found.low, found.high
        sides = jnp.maximum(jnp.minimum(threshold, high) - low, high - jnp.maximum(threshold, low))
        return jnp.where(context.time < data.end, sides, 0.0).max() / self._innovation_sd(params)

    def _first_belief(self, params: Params, z: Float[Array, " q"]) -> Belief:
        """Row 0's factor is drawn from zero with its whole unconditional variance."""
        shape = (self.pair.states, self.factor.nodes)
        even = jnp.full(self.pair.states, 1 / self.pair.states)
        return Belief(jnp.full(shape, 1 / np.prod(shape)), jnp.zeros((2, shape[1])), jnp.zeros(2), even)

    def _draw_origin(self, hidden: Belief, key: PRNGKeyArray) -> Origin:
        index, node = jnp.divmod(jax.random.choice(key, hidden.mass.size, p=hidden.mass.ravel()), self.factor.nodes)
        return index, hidden.nodes[index // (self.pair.states // 2), node].reshape(1, 1)

    def _range(
        self, params: Params, data: Data, law: Conditional, context: Context, state: PairState[Belief]
    ) -> _Range:
        belief, alpha, width = state.hidden, self.factor.persistence(params), self.factor.width
        mean, variance = self.factor.innovation(params, context)
        prior = self.factor.variance(params, context.time + 1) + jnp.zeros(data.length)
        variance = jnp.where(context.time == 0, prior, variance) + jnp.zeros_like(mean)
        odds = jnp.concatenate([belief.odds[:, None], jax.nn.softmax(law.log_density, axis=0)], axis=1)
        pushes = (odds[:, :-1] * jnp.stack([mean, variance])).sum(1).T
        decay = jnp.stack([alpha, alpha**2])

        def follow(last: Array, push: Array) -> tuple[Array, Array]:
            now = decay * last + push
            return now, now

        _, track = lax.scan(follow, belief.track, pushes)
        sd, slack = jnp.sqrt(prior), (width - 1) * jnp.sqrt(track[:, 1])
        low, high = jnp.minimum(-width * sd, track[:, 0] - slack), jnp.maximum(width * sd, track[:, 0] + slack)
        threshold = self.factor.threshold(params, context.z) + jnp.zeros(data.length)
        if self.factor.starts_evenly:  # half of the mass starts beyond the threshold, however far out that is
            reach = jnp.abs(threshold[0]) + 0.5 * width * sd[0]
            fading = jnp.where(context.time[0] == 0, jnp.cumprod(jnp.abs(alpha) + jnp.zeros(data.length)), 0.0)
            reach = reach * jnp.concatenate([1.0 * (context.time[:1] == 0), fading[:-1]])
            low, high = jnp.minimum(low, -reach), jnp.maximum(high, reach)
        return _Range((mean, variance), odds, track, threshold, low, high, sd)

    def _problem(self, params: Params, data: Data, state: State | None) -> _Problem:
        law, context, before, after = self._prepare(params, data, state)
        belief, width, nodes = before.hidden, self.factor.width, self.factor.nodes
        if not isinstance(belief, Belief) or belief.nodes.shape[1] != nodes:
            raise ValueError("state must come from a filter with the same method and nodes; a fit's model is fit.model")
        (mean, variance), odds, track, threshold, low, high, sd = self._range(params, data, law, context, before)
        spacing, band = self._innovation_sd(params) / self._density, band_for(nodes, self._density)
        # A missing row's kernel is wide and computed afresh, which would be wasted on padding.
        padding = jnp.arange(data.length) >= data.end
        if band:
            variance = jnp.where(padding, self._innovation_sd(params) ** 2, variance)
        log_density, evening = law.log_density, None
        if self.factor.starts_evenly:
            shares = log_normal_cdf(jnp.stack([threshold, -threshold]) / sd)
            evening = jnp.where(context.time == 0, np.log(0.5) - shares, 0.0)
            log_density = log_density + jnp.repeat(evening, self.pair.states // 2, axis=0)
        rows = grid.Rows(place(threshold, low, high, sd, nodes, spacing), mean.T, variance.T, log_density.T)
        usual = None
        if not (self.dims.z or self.factor.unit_root or band):
            ordinary = (low == -width * sd) & (high == width * sd)
            complete = law.observed & ~jnp.isnan(data.y).any(1)
            applies = jnp.concatenate([jnp.zeros(1, bool), (ordinary & complete)[:-1] & ordinary[1:]])
            base = place(threshold[0], -width * sd[0], width * sd[0], sd[0], nodes, spacing)
            usual = grid.Usual(base, rows.variance[applies.argmax()], applies | padding)
        last = data.end - 1
        final = Grid(rows.grid.start[last], rows.grid.span[last]).nodes(nodes)
        ending = after.believing(Belief(belief.mass, final, track[last], odds[:, data.end]))
        persistence = jnp.asarray(self.factor.persistence(params))
        arguments = _Arguments(belief.mass, grid_through(belief.nodes), persistence, rows, usual, band)
        return _Problem(arguments, law, threshold, ending, last, evening)

    def loglikelihood(self, params: Params, data: Data, interior: bool = False) -> Float[Array, ""]:
        return grid.loglikelihood(*self._problem(params, data, None).arguments)

    def _paths(self, problem: _Problem, mass: Float[Array, "T H n"], prefix: str) -> dict[str, Float[Array, "T ..."]]:
        nodes = problem.arguments.rows.grid.nodes(self.factor.nodes)
        by_side = mass.reshape(len(mass), 2, -1, mass.shape[-1]).sum(2)
        mean = (by_side * nodes).sum((1, 2))
        variance = (by_side * (nodes - mean[:, None, None]) ** 2).sum((1, 2))
        return named_paths("factor", LatentPath(mean, jnp.sqrt(variance), problem.threshold), prefix)

    def _flows(self, problem: _Problem, steps: grid.Steps) -> Float[Array, "T H 2"]:
        if problem.evening is None:
            return steps.flows
        flows = steps.flows * jnp.exp(problem.evening.T)[:, None]
        return flows / flows.sum((1, 2), keepdims=True)

    def _predicted(self, problem: _Problem, steps: grid.Steps) -> Float[Array, "H T"]:
        return newest(self._flows(problem, steps).T.reshape(2 * self.pair.states, -1), self.pair.states)

    def _filtered(self, problem: _Problem, steps: grid.Steps) -> Filtered:
        state = problem.after._replace(hidden=problem.after.hidden._replace(mass=steps.filtered[problem.last]))
        filtered, latent = steps.filtered.sum(2).T, self._paths(problem, steps.filtered, "filtered_")
        return self._result(steps.contributions, problem.law, self._predicted(problem, steps), filtered, state, latent)

    def filter(self, params: Params, data: Data, state: State | None) -> Filtered:
        problem = self._problem(params, data, state)
        return self._filtered(problem, grid.run(*problem.arguments))

    def smooth(self, params: Params, data: Data, state: State | None) -> Smoothed:
        problem = self._problem(params, data, state)
        steps, mass = grid.smooth(*problem.arguments)
        flows = self._flows(problem, steps).reshape(data.length, 2, -1, 2).sum(2)
        total = flows.sum(2, keepdims=True)
        # After a regime that had no probability at all, the move is that of the other regime.
        matrices = jnp.where(total > 0, flows / jnp.where(total > 0, total, 1.0), flows.sum(1, keepdims=True))
        latent = self._paths(problem, mass, "") | {"transition_probabilities": matrices}
        return with_smoothed(self._filtered(problem, steps), newest(mass.sum(2).T, 2).T, latent)

    def path_quantiles(
        self, params: Params, data: Data, name: str, levels: Float[Array, " L"]
    ) -> Float[Array, "L T ..."]:
        arguments = self._problem(params, data, None).arguments
        mass = grid.run(*arguments).filtered if name.startswith("filtered_") else grid.smooth(*arguments)[1]
        return quantiles(arguments.rows.grid, mass.reshape(len(mass), 2, -1, mass.shape[-1]).sum(2), levels)

    def _weights(self, params: Params, data: Data, state: State | None) -> tuple[Float[Array, "H T"], Conditional]:
        problem = self._problem(params, data, state)
        return self._predicted(problem, grid.run(*problem.arguments)), problem.law


@program(0)
def _extent(engine: FactorQuadrature, params: Params, data: Data) -> Float[Array, ""]:
    return sequences.highest(lambda own: engine.extent(params, own), data)
