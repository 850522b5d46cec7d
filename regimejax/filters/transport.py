"""Moving probability from one period's nodes to the next's, through the Gaussian kernel of an autoregression.

Each source reaches only the targets within a few standard deviations of its mean. Where nodes are many and evenly
spread, that makes the kernel banded, and a move costs time linear in the nodes.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

LARGEST_EXPONENT = 150.0
TILE = 16
"""The sources that share one window of targets."""
REACH = 7.5
"""The standard deviations that a window covers, at least, on each side. The kernel has fallen to 6e-13 there."""


class Move(NamedTuple):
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

Vectors = list[Float[Array, "H n"]]


def _times(vector: Float[Array, "H i"], matrix: Float[Array, "H _ _"], transposed: bool) -> Float[Array, "H j"]:
    # One vector at a time: XLA keeps these inside the fused loop, but sends matrix products to a library.
    return jnp.einsum("hi,hji->hj" if transposed else "hi,hij->hj", vector, matrix)


def _direct(vectors: Vectors, move: Move, transposed: bool) -> Vectors:
    matrix = move.matrix(transposed)
    return [_times(vector, matrix, transposed) for vector in vectors]


def _factored(vectors: Vectors, move: Move, matrix: Float[Array, "H _ _"], transposed: bool) -> Vectors:
    """(w' - alpha w - m)^2 expands into terms that hold m with only one of w and w'.

    So in a usual period the kernel is a fixed matrix between two diagonal scalings, which spares n^2 exponentials.
    """
    mean, pull = move.mean[:, None], (move.mean / move.variance)[:, None]
    # The clip acts only under vmap, which runs this branch for every period.
    left, right = (
        jnp.exp(jnp.minimum(exponent, LARGEST_EXPONENT))
        for exponent in (-pull * (move.source + 0.5 * mean), pull * move.target)
    )
    return [_times(vector * left, matrix, transposed) * right for vector in vectors]


def _rising(values: Float[Array, "... 2*n"]) -> Float[Array, "... 2*n"]:
    """Both sides' nodes run outward from the threshold, so reversing the lower side sorts them, and unsorts them."""
    lower, upper = jnp.split(values, 2, axis=-1)
    return jnp.concatenate([lower[..., ::-1], upper], axis=-1)


def _windows(move: Move, band: int) -> tuple[Int[Array, "H tiles"], Bool[Array, ""]]:
    """Where each tile's window begins among the sorted targets, and whether all windows are wide enough."""
    targets = _rising(move.target)
    tiles = (move.source + move.mean[:, None]).reshape(len(move.mean), -1, TILE)
    reach = REACH * jnp.sqrt(move.variance)[:, None]
    low, high = jnp.minimum(tiles[..., 0], tiles[..., -1]) - reach, jnp.maximum(tiles[..., 0], tiles[..., -1]) + reach
    first, last = jnp.searchsorted(targets, jnp.stack([low, high]))
    return jnp.clip((first + last - band) // 2, 0, len(targets) - band), (last - first <= band).all()


def _banded(vectors: Vectors, move: Move, firsts: Int[Array, "H tiles"], band: int, transposed: bool) -> Vectors:
    histories, targets = len(move.mean), _rising(move.target)
    near = jax.vmap(lambda first: lax.dynamic_slice_in_dim(targets, first, band))(firsts.ravel())
    centre = (move.source + move.mean[:, None]).reshape(-1, TILE)
    gap = near[..., None] - centre[:, None] if transposed else near[:, None] - centre[..., None]
    matrix = jnp.exp(gap * gap * jnp.repeat(-0.5 / move.variance, firsts.shape[1])[:, None, None])
    starts = (firsts + len(targets) * jnp.arange(histories)[:, None]).reshape(-1, 1)

    def overlaid(vector: Array) -> Array:
        pieces = _times(vector.reshape(-1, TILE), matrix, transposed)
        total = lax.scatter_add(jnp.zeros(histories * len(targets)), starts, pieces, _WINDOWS, mode="promise_in_bounds")
        return _rising(total.reshape(histories, -1))

    return [overlaid(vector) for vector in vectors]


_WINDOWS = lax.ScatterDimensionNumbers(
    update_window_dims=(1,), inserted_window_dims=(), scatter_dims_to_operand_dims=(0,)
)


@functools.partial(jax.checkpoint, static_argnums=(3, 4))
def _apply(vectors: Vectors, move: Move, shortcut: Shortcut, band: int, transposed: bool) -> Vectors:
    """Multiply row vectors by the kernel, in the cheapest way that is exact for this period.

    Sums down a matrix's columns vectorise and sums along its rows do not. `transposed` stores the kernel the
    other way round, for products that reverse-mode differentiation will transpose again.
    """
    direct = functools.partial(_direct, vectors, move, transposed)
    if band:
        firsts, fits = _windows(lax.stop_gradient(move), band)
        return lax.cond(fits, lambda: _banded(vectors, move, firsts, band, transposed), direct)
    if shortcut is None:
        return direct()
    matrix = shortcut[2] if transposed else shortcut[1]
    return lax.cond(shortcut[0], lambda: _factored(vectors, move, matrix, transposed), direct)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def push(mass: Float[Array, "H n"], move: Move, shortcut: Shortcut, band: int) -> Float[Array, "H 2*n"]:
    """The unnormalised density at the targets. `band` is the width of a window, or zero for a dense kernel."""
    return _apply([mass], move, shortcut, band, False)[0]


@push.defjvp
def _push_rule(
    band: int, primals: tuple[Float[Array, "H n"], Move, Shortcut], tangents: tuple
) -> tuple[Float[Array, "H n"], Float[Array, "H n"]]:
    """With mu = source + mean, d log kernel = (w' - mu)(d mu - d w') / v + (w' - mu)^2 dv / 2 v^2.

    Expanding the powers of w' - mu leaves products of the kernel with a few vectors, so no derivative of a
    matrix is ever formed, and the backward pass is as banded as the forward one. The shortcut's matrix only restates
    the move, and its tangent is not needed.
    """
    (mass, move, shortcut), (d_mass, d_move, _) = primals, tangents
    mu, d_mu = (m.source + m.mean[:, None] for m in (move, d_move))
    w, precision = move.target, 1 / move.variance[:, None]
    p0, p1 = _apply([mass, mass * mu], move, shortcut, band, False)
    pulled, spread = mass * precision * d_mu, 0.5 * precision**2 * d_move.variance[:, None]
    t0, t1 = _apply([d_mass - mu * pulled + mass * mu**2 * spread, pulled], move, shortcut, band, True)
    return p0, t0 + w * t1 + (p1 - w * p0) * precision * d_move.target + w * (w * p0 - 2 * p1) * spread
