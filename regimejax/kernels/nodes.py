"""The quadrature nodes that carry a latent factor's density, on each side of its threshold."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from regimejax.numerics.quadrature import Rule, crowded_trapezoid, half_legendre

_CELLS_PER_NODE = 16
LARGEST_DENSE = 128
"""Up to this many nodes a side, a dense kernel on Gauss-Legendre nodes is the faster."""
TILE = 16
"""The nodes of an even grid that share one window of the kernel's band."""


def is_even(size: int) -> bool:
    """Whether a grid of this size is evenly spread, and so has a banded kernel."""
    return size > LARGEST_DENSE and size % TILE == 0


def rule(size: int) -> Rule:
    """The points and weights on [0, 1] that a grid of this size stretches over each side."""
    return crowded_trapezoid(size) if is_even(size) else half_legendre(size)


class Grid(NamedTuple):
    """The nodes are start + span x point, and run outward below the threshold (side 0) and above it (side 1)."""

    start: Float[Array, "*T 2"]
    span: Float[Array, "*T 2"]

    def nodes(self, size: int) -> Float[Array, "*T 2 n"]:
        return self.start[..., None] + self.span[..., None] * rule(size)[0]

    def weights(self, size: int) -> Float[Array, "*T 2 n"]:
        return jnp.abs(self.span)[..., None] * rule(size)[1]


def grid_through(nodes: Float[Array, "2 n"]) -> Grid:
    """The grid that has these nodes."""
    points = rule(nodes.shape[1])[0]
    span = (nodes[:, -1] - nodes[:, 0]) / (points[-1] - points[0])
    return Grid(nodes[:, 0] - span * points[0], span)


def place(
    threshold: Float[Array, "*T"],
    low: Float[Array, "*T"],
    high: Float[Array, "*T"],
    margin: Float[Array, "*T"],
    size: int,
    spacing: Float[Array, ""],
) -> Grid:
    """Cover [low, high], split at the threshold. A side that misses that range keeps a strip of `margin`.

    An even grid has one spacing on both sides. Nodes that it has to spare extend it, and do not make it finer than
    `spacing`, so that the kernel's band keeps its width.
    """
    inner = jnp.stack([jnp.minimum(threshold, high), jnp.maximum(threshold, low)], -1)
    outer = jnp.stack([jnp.minimum(low, threshold - margin), jnp.maximum(high, threshold + margin)], -1)
    span = outer - inner
    if is_even(size):
        shortest = spacing / rule(size)[1][-1]
        span = np.array([-1.0, 1.0]) * jnp.maximum(jnp.abs(span).max(-1, keepdims=True), shortest)
    return Grid(inner, span)


def quantiles(grid: Grid, mass: Float[Array, "T 2 n"], levels: Float[Array, " L"]) -> Float[Array, "L T"]:
    """The quantiles of w in each period, from the probabilities of the nodes on each side.

    The log density is smooth on each side. It is interpolated by parabolas onto a finer grid, and summed there.
    """
    size = mass.shape[-1]
    points, edges = rule(size)[0], np.linspace(0.0, 1.0, _CELLS_PER_NODE * size + 1)
    centres = 0.5 * (edges[:-1] + edges[1:])
    near = np.clip(np.abs(centres[:, None] - points).argmin(1), 1, size - 2) + np.arange(-1, 2)[:, None]
    at = points[near]
    lagrange = np.stack([np.prod([(centres - at[j]) / (at[i] - at[j]) for j in {0, 1, 2} - {i}], 0) for i in range(3)])

    def one(period: tuple[Grid, Array]) -> Float[Array, " L"]:
        own_grid, own = period
        known = jnp.log(jnp.maximum(own / own_grid.weights(size), 1e-300))[:, near]
        # Beside a node where the density has underflowed, a parabola would overshoot without limit.
        cells = jnp.exp(jnp.minimum((lagrange * known).sum(1), known.max(1) + 1.0))
        cells = cells * (own.sum(1) / cells.sum(1))[:, None]
        start, span = own_grid
        bounds = start[:, None] + span[:, None] * edges
        lows, widths = jnp.concatenate([bounds[0, :0:-1], bounds[1, :-1]]), jnp.repeat(jnp.abs(span), len(centres))
        shares = jnp.concatenate([cells[0, ::-1], cells[1]])
        cumulative = jnp.cumsum(shares)
        cell = jnp.minimum(jnp.searchsorted(cumulative, levels), len(shares) - 1)
        return lows[cell] + widths[cell] * edges[1] * (1 - (cumulative[cell] - levels) / shares[cell])

    return lax.map(one, (grid, mass)).T
