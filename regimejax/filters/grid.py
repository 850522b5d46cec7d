"""The filter for a Gaussian autoregression that is seen only through the side of a threshold it lies on.

w_t = alpha w_{t-1} + m + c v_t, where m and c may depend on the history of sides up to t - 1. The state is the
probability of each pair of a history (H of them, newest side first) and a quadrature node on that side.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from regimejax.filters.transport import LARGEST_EXPONENT, REACH, TILE, Move, push
from regimejax.numerics.arrays import finite_max, safe_log
from regimejax.numerics.quadrature import CROWDED, Rule, crowded_trapezoid, half_legendre

_UNREACHABLE = 1e-140
_CELLS_PER_NODE = 16
LARGEST_DENSE = 128
"""Up to this many nodes a side, a dense kernel on Gauss-Legendre nodes is the faster."""


class Grid(NamedTuple):
    """Nodes and weights below the threshold (side 0) and above it (side 1)."""

    nodes: Float[Array, "*T 2 n"]
    weights: Float[Array, "*T 2 n"]


class Rows(NamedTuple):
    """The filter's input for each period."""

    grid: Grid
    mean: Float[Array, "T H"]
    variance: Float[Array, "T H"]
    """m and c^2 of the move into each row, by the history before it."""
    log_density: Float[Array, "T H"]
    """Of each row's observation, by the history that ends in it."""


class Usual(NamedTuple):
    """A grid and a variance that most periods share, and which periods those are."""

    grid: Grid
    variance: Float[Array, " H"]
    applies: Bool[Array, " T"]


class Steps(NamedTuple):
    """The filter's output for each period."""

    contributions: Float[Array, " T"]
    filtered: Float[Array, "T H n"]
    flows: Float[Array, "T H 2"]
    """The probability of each earlier history and the next side, before the row is seen."""


def is_even(nodes: int) -> bool:
    """Whether a grid of this size is evenly spread, and so has a banded kernel."""
    return nodes > LARGEST_DENSE and nodes % TILE == 0


def _rule(nodes: int) -> Rule:
    return crowded_trapezoid(nodes) if is_even(nodes) else half_legendre(nodes)


def band_for(nodes: int, density: float) -> int:
    """The targets that a tile of sources reaches on a grid of `density` nodes to a standard deviation of the move."""
    width = TILE + 2 * CROWDED + math.ceil(2 * REACH * density) + 1
    return min(-(-width // 8) * 8, 2 * nodes) if is_even(nodes) else 0


def place(
    threshold: Float[Array, "*T"],
    low: Float[Array, "*T"],
    high: Float[Array, "*T"],
    margin: Float[Array, "*T"],
    nodes: int,
    spacing: Float[Array, ""],
) -> Grid:
    """Cover [low, high], split at the threshold. A side that misses that range keeps a strip of `margin`.

    An even grid has one spacing on both sides. Nodes that it has to spare extend it, and do not make it finer than
    `spacing`, so that the kernel's band keeps its width.
    """
    inner = jnp.stack([jnp.minimum(threshold, high), jnp.maximum(threshold, low)], -1)
    outer = jnp.stack([jnp.minimum(low, threshold - margin), jnp.maximum(high, threshold + margin)], -1)
    points, weights = _rule(nodes)
    span = (outer - inner)[..., None]
    if is_even(nodes):
        span = np.array([[-1.0], [1.0]]) * jnp.maximum(jnp.abs(span).max(-2, keepdims=True), spacing / weights[-1])
    return Grid(inner[..., None] + span * points, jnp.abs(span) * weights)


def _by_history(nodes: Float[Array, "2 n"], histories: int) -> Float[Array, "H n"]:
    return jnp.repeat(nodes, histories // 2, axis=0)


def run(
    mass: Float[Array, "H n"],
    nodes: Float[Array, "2 n"],
    alpha: Float[Array, ""],
    rows: Rows,
    usual: Usual | None,
    band: int,
    tilt: Float[Array, "T H n"] | None = None,
) -> Steps:
    """Filter from the probabilities `mass` on `nodes`. `tilt` is an extra log factor on each node."""
    histories, size = mass.shape
    shortcuts = None
    if usual is not None:
        base = usual.grid.nodes
        at_rest = Move(alpha * _by_history(base, histories), jnp.zeros(histories), usual.variance, base.ravel())
        fixed = at_rest.matrix(False), at_rest.matrix(True)
        reach = jnp.abs(rows.mean) / usual.variance * (jnp.abs(base).max() + jnp.abs(rows.mean))
        shortcuts = usual.applies & (reach.max(1) < LARGEST_EXPONENT)

    def step(carry: tuple[Array, Array], inputs: tuple[Rows, Array | None, Array | None]) -> tuple[tuple, Steps]:
        row, shortcut, tilted = inputs
        move = Move(alpha * _by_history(carry[1], histories), row.mean, row.variance, row.grid.nodes.ravel())
        pushed = push(carry[0], move, None if shortcut is None else (shortcut, *fixed), band)
        pushed = pushed.reshape(histories, 2, size) * row.grid.weights * lax.rsqrt(row.variance)[:, None, None]
        # Renormalising keeps the prediction a probability distribution even on a grid that is too coarse, so
        # that an optimiser cannot gain from quadrature error.
        flows = pushed.sum(2)
        total = flows.sum()
        predicted = jnp.moveaxis(pushed.reshape(-1, 2, 2, size).sum(1), 1, 0).reshape(histories, size)
        reachable = flows.reshape(-1, 2, 2).sum(1).T.ravel() > _UNREACHABLE
        log_density = jnp.where(reachable, row.log_density, -jnp.inf)
        shift = finite_max(log_density, 0)
        joint = predicted * jnp.exp(log_density - shift)[:, None]
        if tilted is not None:
            joint = joint * jnp.exp(tilted)
        evidence = joint.sum()
        filtered = joint / evidence
        return (filtered, row.grid.nodes), Steps(safe_log(evidence / total) + shift[0], filtered, flows / total)

    return lax.scan(step, (mass, nodes), (rows, shortcuts, tilt))[1]


def smooth(
    mass: Float[Array, "H n"],
    nodes: Float[Array, "2 n"],
    alpha: Float[Array, ""],
    rows: Rows,
    usual: Usual | None,
    band: int,
) -> tuple[Steps, Float[Array, "T H n"]]:
    """The filter, and each node's probability given all the rows.

    That probability is the derivative of the log-likelihood with respect to a log factor on the node, so
    reverse-mode differentiation is the backward pass.
    """

    def tilted(tilt: Array) -> tuple[Array, Steps]:
        steps = run(mass, nodes, alpha, rows, usual, band, tilt)
        return steps.contributions.sum(), steps

    smoothed, steps = jax.grad(tilted, has_aux=True)(jnp.zeros((len(rows.mean), *mass.shape)))
    return steps, smoothed


def quantiles(grid: Grid, mass: Float[Array, "T 2 n"], levels: Float[Array, " L"]) -> Float[Array, "L T"]:
    """The quantiles of w in each period, from the probabilities of the nodes on each side.

    The log density is smooth on each side. It is interpolated by parabolas onto a finer grid, and summed there.
    """
    size = mass.shape[-1]
    points, edges = _rule(size)[0], np.linspace(0.0, 1.0, _CELLS_PER_NODE * size + 1)
    centres = 0.5 * (edges[:-1] + edges[1:])
    near = np.clip(np.abs(centres[:, None] - points).argmin(1), 1, size - 2) + np.arange(-1, 2)[:, None]
    at = points[near]
    lagrange = np.stack([np.prod([(centres - at[j]) / (at[i] - at[j]) for j in {0, 1, 2} - {i}], 0) for i in range(3)])

    def one(period: tuple[Grid, Array]) -> Float[Array, " L"]:
        (nodes, weights), own = period
        known = jnp.log(jnp.maximum(own / weights, 1e-300))[:, near]
        # Beside a node where the density has underflowed, a parabola would overshoot without limit.
        cells = jnp.exp(jnp.minimum((lagrange * known).sum(1), known.max(1) + 1.0))
        cells = cells * (own.sum(1) / cells.sum(1))[:, None]
        span = (nodes[:, -1] - nodes[:, 0]) / (points[-1] - points[0])
        bounds = nodes[:, :1] + span[:, None] * (edges - points[0])
        lows, widths = jnp.concatenate([bounds[0, :0:-1], bounds[1, :-1]]), jnp.repeat(jnp.abs(span), len(centres))
        shares = jnp.concatenate([cells[0, ::-1], cells[1]])
        cumulative = jnp.cumsum(shares)
        cell = jnp.minimum(jnp.searchsorted(cumulative, levels), len(shares) - 1)
        return lows[cell] + widths[cell] * edges[1] * (1 - (cumulative[cell] - levels) / shares[cell])

    return lax.map(one, (grid, mass)).T
