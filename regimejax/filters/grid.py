"""The filter for a Gaussian autoregression that is seen only through the side of a threshold it lies on.

w_t = alpha w_{t-1} + m + c v_t, where m and c may depend on the history of sides up to t - 1. The state is the
probability of each pair of a history (H of them, newest side first) and a quadrature node on that side.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from regimejax.numerics.arrays import finite_max, safe_log
from regimejax.numerics.quadrature import half_legendre

_LARGEST_EXPONENT = 150.0
_UNREACHABLE = 1e-140
_CELLS_PER_NODE = 16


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


def place(
    threshold: Float[Array, "*T"],
    low: Float[Array, "*T"],
    high: Float[Array, "*T"],
    margin: Array,
    nodes: int,
) -> Grid:
    """Cover [low, high], split at the threshold. A side that misses that range keeps a strip of `margin`."""
    inner = jnp.stack([jnp.minimum(threshold, high), jnp.maximum(threshold, low)], -1)
    outer = jnp.stack([jnp.minimum(low, threshold - margin), jnp.maximum(high, threshold + margin)], -1)
    points, weights = half_legendre(nodes)
    span = (outer - inner)[..., None]
    return Grid(inner[..., None] + span * points, jnp.abs(span) * weights)


def _by_history(nodes: Float[Array, "2 n"], histories: int) -> Float[Array, "H n"]:
    return jnp.repeat(nodes, histories // 2, axis=0)


class _Move(NamedTuple):
    """One period's kernel exp(-(target - source - mean)^2 / 2 variance), where `source` is alpha w."""

    source: Float[Array, "H n"]
    mean: Float[Array, " H"]
    variance: Float[Array, " H"]
    target: Float[Array, " 2*n"]

    def matrix(self, transposed: bool) -> Float[Array, "H rows columns"]:
        centre = self.source + self.mean[:, None]
        gap = self.target[:, None] - centre[:, None] if transposed else self.target - centre[..., None]
        return jnp.exp(gap * gap * (-0.5 / self.variance)[:, None, None])


Shortcut = tuple[Bool[Array, ""], Float[Array, "H n 2*n"], Float[Array, "H 2*n n"]] | None
"""Whether a period's kernel at a mean of zero is the given matrix, which also comes transposed."""


@functools.partial(jax.checkpoint, static_argnums=3)
def _apply(
    vectors: list[Float[Array, "H n"]], move: _Move, shortcut: Shortcut, transposed: bool
) -> list[Float[Array, "H 2*n"]]:
    """Multiply row vectors by the kernel.

    (w' - alpha w - m)^2 expands into terms that hold m with only one of w and w'. So in a usual period the
    kernel is a fixed matrix between two diagonal scalings, which spares n^2 exponentials.

    Sums down a matrix's columns vectorise and sums along its rows do not. `transposed` stores the kernel the
    other way round, for products that reverse-mode differentiation will transpose again.
    """

    def times(vector: Array, matrix: Array) -> Array:
        # One vector at a time: XLA keeps these inside the fused loop, but sends matrix products to a library.
        return jnp.einsum("hi,hji->hj" if transposed else "hi,hij->hj", vector, matrix)

    def direct() -> list[Array]:
        matrix = move.matrix(transposed)
        return [times(vector, matrix) for vector in vectors]

    if shortcut is None:
        return direct()

    def factored() -> list[Array]:
        mean, pull = move.mean[:, None], (move.mean / move.variance)[:, None]
        # The clip acts only under vmap, which runs this branch for every period.
        left, right = (
            jnp.exp(jnp.minimum(exponent, _LARGEST_EXPONENT))
            for exponent in (-pull * (move.source + 0.5 * mean), pull * move.target)
        )
        return [times(vector * left, shortcut[2] if transposed else shortcut[1]) * right for vector in vectors]

    return lax.cond(shortcut[0], factored, direct)


@jax.custom_jvp
def _push(mass: Float[Array, "H n"], move: _Move, shortcut: Shortcut) -> Float[Array, "H 2*n"]:
    return _apply([mass], move, shortcut, False)[0]


@_push.defjvp
def _push_rule(primals: tuple[Array, _Move, Shortcut], tangents: tuple) -> tuple[Array, Array]:
    """With mu = source + mean, d log kernel = (w' - mu)(d mu - d w') / v + (w' - mu)^2 dv / 2 v^2.

    Expanding the powers of w' - mu leaves products of the kernel with a few vectors, so no derivative of a
    matrix is ever formed. The shortcut's matrix only restates the move, and its tangent is not needed.
    """
    (mass, move, shortcut), (d_mass, d_move, _) = primals, tangents
    mu, d_mu = (m.source + m.mean[:, None] for m in (move, d_move))
    w, precision = move.target, 1 / move.variance[:, None]
    p0, p1, p2 = _apply([mass, mass * mu, mass * mu**2], move, shortcut, False)
    pulled = mass * precision * d_mu
    t0, t1 = _apply([d_mass - mu * pulled, pulled], move, shortcut, True)
    by_target = (p1 - w * p0) * precision
    by_variance = 0.5 * (w * w * p0 - 2 * w * p1 + p2) * precision**2
    return p0, t0 + w * t1 + by_target * d_move.target + by_variance * d_move.variance[:, None]


def run(
    mass: Float[Array, "H n"],
    nodes: Float[Array, "2 n"],
    alpha: Float[Array, ""],
    rows: Rows,
    usual: Usual | None,
    tilt: Float[Array, "T H n"] | None = None,
) -> Steps:
    """Filter from the probabilities `mass` on `nodes`. `tilt` is an extra log factor on each node."""
    histories, size = mass.shape
    shortcuts = None
    if usual is not None:
        base = usual.grid.nodes
        at_rest = _Move(alpha * _by_history(base, histories), jnp.zeros(histories), usual.variance, base.ravel())
        fixed = at_rest.matrix(False), at_rest.matrix(True)
        reach = jnp.abs(rows.mean) / usual.variance * (jnp.abs(base).max() + jnp.abs(rows.mean))
        shortcuts = usual.applies & (reach.max(1) < _LARGEST_EXPONENT)

    def step(carry: tuple[Array, Array], inputs: tuple[Rows, Array | None, Array | None]) -> tuple[tuple, Steps]:
        row, shortcut, tilted = inputs
        move = _Move(alpha * _by_history(carry[1], histories), row.mean, row.variance, row.grid.nodes.ravel())
        pushed = _push(carry[0], move, None if shortcut is None else (shortcut, *fixed))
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
) -> tuple[Steps, Float[Array, "T H n"]]:
    """The filter, and each node's probability given all the rows.

    That probability is the derivative of the log-likelihood with respect to a log factor on the node, so
    reverse-mode differentiation is the backward pass.
    """

    def tilted(tilt: Array) -> tuple[Array, Steps]:
        steps = run(mass, nodes, alpha, rows, usual, tilt)
        return steps.contributions.sum(), steps

    smoothed, steps = jax.grad(tilted, has_aux=True)(jnp.zeros((len(rows.mean), *mass.shape)))
    return steps, smoothed


def quantiles(grid: Grid, mass: Float[Array, "T 2 n"], levels: Float[Array, " L"]) -> Float[Array, "L T"]:
    """The quantiles of w in each period, from the probabilities of the nodes on each side.

    The log density is smooth on each side. It is interpolated by parabolas onto a finer grid, and summed there.
    """
    size = mass.shape[-1]
    points, edges = half_legendre(size)[0], np.linspace(0.0, 1.0, _CELLS_PER_NODE * size + 1)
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
