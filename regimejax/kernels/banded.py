"""Products with the kernel exp(-(target - stride x point)^2 / 2) on an even grid, in time linear in the nodes.

A tile of neighbouring sources reaches only a window of the sorted targets. The loops over tiles have no scatter and
touch little memory in a turn, so XLA compiles each into one piece of machine code.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from regimejax.kernels.exponential import exp, polynomial
from regimejax.kernels.nodes import TILE, is_even, rule
from regimejax.numerics.quadrature import CROWDED

REACH = 7.5
"""The standard deviations that a window covers, at least, on each side. The kernel has fallen to 6e-13 there."""
_UNEVEN = 2
"""The tiles beside the threshold. Beyond them the nodes are even to 1e-10 of a step, and soon to rounding error."""
# With sources up to 1.4 standard deviations apart, the log ratio of neighbouring entries within reach of any source of
# a tile is at most 1.4 (15 x 1.4 + REACH) < 40, and 15 such ratios multiply without overflow.
_WIDEST_STEP, _LARGEST_LOG_RATIO = 1.4, 40.0

Values = Float[Array, " targets"] | None
Products = tuple[Float[Array, " targets"], Float[Array, " sources"] | None]
"""mass x kernel and, if there are values, kernel x values."""


def band_for(size: int, density: float) -> int:
    """The targets that a tile of sources reaches on a grid of `density` nodes to a standard deviation of the move."""
    width = TILE + 2 * CROWDED + math.ceil(2 * REACH * density) + 1
    return min(-(-width // 8) * 8, 2 * size) if is_even(size) else 0


def windows(
    start: Float[Array, "*moves 2"],
    span: Float[Array, "*moves 2"],
    stride: Float[Array, "*moves"],
    size: int,
    band: int,
) -> tuple[Bool[Array, "*moves"], Int[Array, "*moves tiles"]]:
    """Whether a move to the targets start + span x point is banded, and where each tile's window then begins."""
    (points, weights), (start, span, stride) = rule(size), lax.stop_gradient((start, span, stride))
    ends = stride[..., None] * points[::TILE], stride[..., None] * points[TILE - 1 :: TILE]
    limits = jnp.stack([jnp.minimum(*ends) - REACH, jnp.maximum(*ends) + REACH])
    above = limits > start[..., 1:]
    point = jnp.where(above, (limits - start[..., 1:]) / span[..., 1:], (limits - start[..., :1]) / span[..., :1])
    # The nodes between the threshold and each limit: those of the first tile are counted, and the rest are even.
    inside = jnp.clip(jnp.ceil(point / weights[-1]) + (CROWDED - TILE), 0, size - TILE)
    inside = sum((jnp.where(point > each, 1.0, 0.0) for each in points[:TILE]), inside).astype(jnp.int32)
    first, last = size + jnp.where(above, inside, -inside)
    applies = (last - first <= band).all(-1) & (jnp.abs(stride) * weights[-1] <= _WIDEST_STEP)
    return applies, jnp.clip((first + last - band) // 2, 0, 2 * size - band)


def _rising(values: Float[Array, " targets"]) -> Float[Array, " targets"]:
    """Both sides' nodes run outward from the threshold, so reversing the lower side sorts them, and unsorts them."""
    return lax.dynamic_update_slice(values, values[: len(values) // 2][::-1], (0,))


def _window(values: Float[Array, " targets"], first: Int[Array, ""], band: int) -> Float[Array, " band"]:
    return lax.dynamic_slice_in_dim(values, first, band, allow_negative_indices=False)


def _over_tiles(
    product: Callable[..., Products],
    tiles: tuple[Array, ...],
    first: Int[Array, " tiles"],
    band: int,
    pushed: Float[Array, " targets"],
    values: Values,
) -> Products:
    """Take each tile's products with its window, and add those of its mass to what is already pushed."""

    def step(pushed: Array, inputs: tuple[tuple[Array, ...], Array]) -> Products:
        tile, first = inputs
        piece, pulled = product(*tile, None if values is None else _window(values, first, band))
        piece = piece + _window(pushed, first, band)
        return lax.dynamic_update_slice_in_dim(pushed, piece, first, 0, allow_negative_indices=False), pulled

    pushed, pulled = lax.scan(step, pushed, (tiles, first))
    return pushed, None if pulled is None else pulled.ravel()


def _entrywise(
    mass: Float[Array, " sources"],
    values: Values,
    centres: Float[Array, " sources"],
    targets: Float[Array, " targets"],
    first: Int[Array, " tiles"],
    band: int,
) -> Products:
    """With an exponential for each entry of each window."""

    def product(mass: Array, centres: Array, first: Array, values: Values) -> Products:
        matrix = exp(-0.5 * (_window(targets, first, band) - centres[:, None]) ** 2)
        return mass @ matrix, None if values is None else matrix @ values

    tiles = (mass.reshape(len(first), -1), centres.reshape(len(first), -1), first)
    return _over_tiles(product, tiles, first, band, jnp.zeros_like(targets), values)


def whole(
    mass: Float[Array, " sources"], values: Values, stride: Float[Array, ""], targets: Float[Array, " targets"]
) -> Products:
    """For a move that is not banded. Two sources are taken at a time, so that the matrix is never held."""
    first = jnp.zeros(len(mass) // 2, jnp.int32)
    return _entrywise(mass, values, stride * rule(len(mass))[0], targets, first, len(targets))


def _power_sums(values: Float[Array, " band"], ratio: Float[Array, " band"]) -> Float[Array, " TILE"]:
    """The sum of values x ratio^i for each i. Eight are taken in a pass, which is as many as the registers hold."""
    square = ratio * ratio
    fourth, low = square * square, (ratio, square, square * ratio)
    sums = []
    for scaled in (values, values * (fourth * fourth)):
        terms = [term for each in (scaled, scaled * fourth) for term in (each, *(each * power for power in low))]
        sums += lax.reduce(terms, [0.0] * len(terms), lambda a, b: list(map(lax.add, a, b)), (0,))
    return jnp.stack(sums)


def products(
    mass: Float[Array, " sources"],
    values: Values,
    stride: Float[Array, ""],
    targets: Float[Array, " targets"],
    first: Int[Array, " tiles"],
    band: int,
) -> Products:
    """In an even tile, source i has the centre c + i step. For a target at c + gap, the kernel is then

        exp(-gap^2 / 2) x exp(gap step)^i x exp(-(i step)^2 / 2) = height x ratio^i x bend_i.

    So a tile takes two exponentials for each target, and its product with the mass is a polynomial in the ratio.
    """
    (points, weights), cut = rule(len(mass)), _UNEVEN * TILE
    targets, values = _rising(targets), None if values is None else _rising(values)
    pushed, near = _entrywise(mass[:cut], values, stride * points[:cut], targets, first[:_UNEVEN], band)

    # c is measured back from a tile's last node, which is the closest to even.
    step, centres = stride * weights[-1], stride * (points[cut + TILE - 1 :: TILE] - (TILE - 1) * weights[-1])
    gap = jax.vmap(lambda each: _window(targets, each, band))(first[_UNEVEN:]) - centres[:, None]
    height, ratio = exp(-0.5 * gap * gap), exp(jnp.clip(gap * step, -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO))
    bend = jnp.exp(step * step * (-0.5 * np.arange(TILE) ** 2))

    def product(bent: Array, height: Array, ratio: Array, values: Values) -> Products:
        pulled = None if values is None else _power_sums(values * height, ratio)
        return height * polynomial(jnp.unstack(bent), ratio), pulled

    tiles = (mass[cut:].reshape(-1, TILE) * bend, height, ratio)
    pushed, far = _over_tiles(product, tiles, first[_UNEVEN:], band, pushed, values)
    if near is None or far is None:
        return _rising(pushed), None
    return _rising(pushed), jnp.concatenate([near, (far.reshape(-1, TILE) * bend).ravel()])
