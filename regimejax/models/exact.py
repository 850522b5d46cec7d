"""The engine that carries a latent factor's density on a grid."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from regimejax.filters import grid
from regimejax.models.base import compiled
from regimejax.models.engine import check_cells
from regimejax.models.inputs import Data
from regimejax.models.observations.base import Conditional
from regimejax.models.outputs import Filtered, Smoothed
from regimejax.models.switching import State, SwitchingEngine
from regimejax.models.transitions.base import Context
from regimejax.models.transitions.latent import (
    LatentFactor,
    factor_variance,
    innovation,
    persistence_of,
    threshold_at,
)
from regimejax.numerics.chains import newest
from regimejax.numerics.quadrature import CROWDED
from regimejax.parameters.declaration import Params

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


class Problem(NamedTuple):
    """The arguments of the grid filter, and what is needed to read its output."""

    arguments: tuple[Array, Array, Array, grid.Rows, grid.Usual | None, int]
    law: Conditional
    threshold: Float[Array, " T"]
    after: State
    last: Any
    """The row to which that state belongs."""


class ExactEngine(SwitchingEngine):
    """The exact filter of a `LatentFactor`."""

    transition: LatentFactor
    is_costly = True

    @property
    def _density(self) -> float:
        """An even grid's nodes to a standard deviation of the innovation. A wider grid is also a finer one."""
        return _EVEN_DENSITY * self.transition.width / 6

    def _innovation_sd(self, params: Params) -> Any:
        """After a complete row, which is when it is smallest."""
        return (1 - params["rho"] ** 2 * (1 - self.observation._unexplained(params))) ** 0.5

    def check_size(self, length: int) -> None:
        super().check_size(length)
        nodes = self.transition.nodes
        cells = self.states * nodes * max(length, 8 * nodes)
        check_cells(cells, f"{length:,} periods of {self.states} x {nodes} nodes", "use fewer nodes or method='ccp'")

    def extent(self, params: Params, data: Data) -> Float[Array, ""]:
        """The longest side of any period's grid, in standard deviations of the innovation."""
        law, context, state, _ = self._prepare(params, data, None)
        found = self._range(params, data, law, context, state)
        threshold, low, high = found.threshold, found.low, found.high
        sides = jnp.maximum(jnp.minimum(threshold, high) - low, high - jnp.maximum(threshold, low))
        return jnp.where(context.time < data.end, sides, 0.0).max() / self._innovation_sd(params)

    def nodes_needed(self, params: Params, data: Data) -> int:
        """The fewest of a few sizes that holds the log-likelihood, the probabilities and the factor to 1e-4."""
        extent = float(compiled("extent")(self, params, data.padded()))
        for nodes in SIZES:
            if extent <= ((nodes - CROWDED - 1) / _EVEN_DENSITY if grid.is_even(nodes) else nodes / _DENSE_DENSITY):
                return nodes
        return int(np.ceil(_EVEN_DENSITY * extent)) if np.isfinite(extent) else SIZES[0]

    def check_accuracy(self, params: Params, length: int) -> str | None:
        reach = self.transition.width * np.sqrt(factor_variance(params, length))
        reach += 0.0 if self.dims.z else 0.5 * abs(params["threshold"])
        if (needed := int(np.ceil(0.8 * reach / self._innovation_sd(params)))) <= self.transition.nodes:
            return None
        return (
            f"{self.transition.nodes} nodes are too few for the exact filter at these parameters; use "
            f"LatentFactor(nodes={2 * needed}) or more, or the default, which chooses them where parameters are known"
        )

    def _hidden(self, params: Params, state: State) -> Any:
        """Row 0's factor is drawn from zero with its whole unconditional variance."""
        shape = (self.states, self.transition.nodes)
        even = jnp.full(self.states, 1 / self.states)
        return Belief(jnp.full(shape, 1 / np.prod(shape)), jnp.zeros((2, shape[1])), jnp.zeros(2), even)

    def _draw_hidden(self, hidden: Any, key: PRNGKeyArray) -> tuple[Int[Array, ""], Float[Array, "D 1"] | None]:
        index, node = jnp.divmod(jax.random.choice(key, hidden.mass.size, p=hidden.mass.ravel()), self.transition.nodes)
        return index, hidden.nodes[index // (self.states // 2), node].reshape(1, 1)

    def _range(self, params: Params, data: Data, law: Conditional, context: Context, state: State) -> _Range:
        belief, alpha, width = state.hidden, persistence_of(params), self.transition.width
        mean, variance = innovation(params, context)
        prior = factor_variance(params, context.time + 1) + jnp.zeros(data.length)
        variance = jnp.where(context.time == 0, prior, variance) + jnp.zeros_like(mean)
        odds = jnp.concatenate([belief.odds[:, None], jax.nn.softmax(law.log_density, axis=0)], axis=1)
        pushes = (odds[:, :-1] * jnp.stack([mean, variance])).sum(1).T
        decay = jnp.stack([alpha, alpha**2])
        _, track = lax.scan(lambda last, push: (decay * last + push,) * 2, belief.track, pushes)
        sd, slack = jnp.sqrt(prior), (width - 1) * jnp.sqrt(track[:, 1])
        low, high = jnp.minimum(-width * sd, track[:, 0] - slack), jnp.maximum(width * sd, track[:, 0] + slack)
        threshold = threshold_at(params, context.z) + jnp.zeros(data.length)
        return _Range((mean, variance), odds, track, threshold, low, high, sd)

    def _problem(self, params: Params, data: Data, state: State | None) -> Problem:
        law, context, state, after = self._prepare(params, data, state)
        belief, width, nodes = state.hidden, self.transition.width, self.transition.nodes
        if not isinstance(belief, Belief) or belief.nodes.shape[1] != nodes:
            raise ValueError("state must come from a filter with the same method and nodes; a fit's model is fit.model")
        (mean, variance), odds, track, threshold, low, high, sd = self._range(params, data, law, context, state)
        spacing, band = self._innovation_sd(params) / self._density, grid.band_for(nodes, self._density)
        # A missing row's kernel is wide and computed afresh, which would be wasted on padding.
        padding = jnp.arange(data.length) >= data.end
        if band:
            variance = jnp.where(padding, self._innovation_sd(params) ** 2, variance)
        rows = grid.Rows(grid.place(threshold, low, high, sd, nodes, spacing), mean.T, variance.T, law.log_density.T)
        usual = None
        if not (self.dims.z or self.transition.unit_root or band):
            ordinary = (low == -width * sd) & (high == width * sd)
            complete = law.observed & ~jnp.isnan(data.y).any(1)
            applies = jnp.concatenate([jnp.zeros(1, bool), (ordinary & complete)[:-1] & ordinary[1:]])
            base = grid.place(threshold[0], -width * sd[0], width * sd[0], sd[0], nodes, spacing)
            usual = grid.Usual(base, rows.variance[applies.argmax()], applies | padding)
        last = data.end - 1
        after = after._replace(hidden=Belief(belief.mass, rows.grid.nodes[last], track[last], odds[:, data.end]))
        return Problem(
            (belief.mass, belief.nodes, jnp.asarray(persistence_of(params)), rows, usual, band),
            law,
            threshold,
            after,
            last,
        )

    def loglikelihood(self, params: Params, data: Data) -> Float[Array, ""]:
        return grid.run(*self._problem(params, data, None).arguments).contributions.sum()

    def _factor(self, problem: Problem, mass: Float[Array, "T H n"]) -> dict[str, Array]:
        nodes = problem.arguments[3].grid.nodes
        by_side = mass.reshape(len(mass), 2, -1, mass.shape[-1]).sum(2)
        mean = (by_side * nodes).sum((1, 2))
        variance = (by_side * (nodes - mean[:, None, None]) ** 2).sum((1, 2))
        return {"factor": mean, "factor_sd": jnp.sqrt(variance), "threshold": problem.threshold}

    def _predicted(self, steps: grid.Steps) -> Float[Array, "H T"]:
        return newest(steps.flows.T.reshape(2 * self.states, -1), self.states)

    def _filtered(self, problem: Problem, steps: grid.Steps) -> Filtered:
        state = problem.after._replace(hidden=problem.after.hidden._replace(mass=steps.filtered[problem.last]))
        filtered, latent = steps.filtered.sum(2).T, self._factor(problem, steps.filtered)
        return self._result(steps.contributions, problem.law, self._predicted(steps), filtered, state, latent)

    def filter(self, params: Params, data: Data, state: Any) -> Filtered:
        problem = self._problem(params, data, state)
        return self._filtered(problem, grid.run(*problem.arguments))

    def smooth(self, params: Params, data: Data, state: Any) -> Smoothed:
        problem = self._problem(params, data, state)
        steps, mass = grid.smooth(*problem.arguments)
        flows = steps.flows.reshape(data.length, 2, -1, 2).sum(2)
        total = flows.sum(2, keepdims=True)
        # After a regime that had no probability at all, the move is that of the other regime.
        matrices = jnp.where(total > 0, flows / jnp.where(total > 0, total, 1.0), flows.sum(1, keepdims=True))
        latent = self._factor(problem, mass) | {"transition_probabilities": matrices}
        return self._filtered(problem, steps)._with_smoothed(newest(mass.sum(2).T, 2).T, latent)

    def path_quantiles(
        self, params: Params, data: Data, name: str, levels: Float[Array, " L"]
    ) -> Float[Array, "L T ..."] | None:
        arguments = self._problem(params, data, None).arguments
        mass = grid.run(*arguments).filtered if name.startswith("filtered_") else grid.smooth(*arguments)[1]
        return grid.quantiles(arguments[3].grid, mass.reshape(len(mass), 2, -1, mass.shape[-1]).sum(2), levels)

    def _weights(self, params: Params, data: Data, state: Any) -> tuple[Float[Array, "H T"], Conditional]:
        problem = self._problem(params, data, state)
        return self._predicted(grid.run(*problem.arguments)), problem.law
