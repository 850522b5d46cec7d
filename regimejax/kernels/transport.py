"""Products with the Gaussian kernel that moves an autoregression from one period's nodes to the next's."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from regimejax.kernels import banded
from regimejax.kernels.exponential import exp
from regimejax.kernels.nodes import Grid, rule

_LARGEST_EXPONENT = 150.0


class Move(NamedTuple):
    """The kernel exp(-(start + span y - stride x)^2 / 2), from the node at point x to that at point y of each side.

    The five numbers share one array, because each array that a scan slices costs a task in every period.
    """

    numbers: Float[Array, "*moves 5"]

    @property
    def start(self) -> Float[Array, "*moves 2"]:
        return self.numbers[..., :2]

    @property
    def span(self) -> Float[Array, "*moves 2"]:
        return self.numbers[..., 2:4]

    @property
    def stride(self) -> Float[Array, "*moves"]:
        return self.numbers[..., 4]

    def centres(self, size: int) -> Float[Array, "*moves n"]:
        return self.stride[..., None] * rule(size)[0]

    def targets(self, size: int) -> Float[Array, "*moves 2*n"]:
        # XLA would fuse a reshape or a concatenation into what follows, and then not vectorise it.
        points, upper = np.tile(rule(size)[0], 2), np.repeat([0.0, 1.0], size)
        sides = [self.start[..., side, None] + self.span[..., side, None] * points for side in (0, 1)]
        return sides[0] * (1 - upper) + sides[1] * upper

    def matrix(self, size: int) -> Float[Array, "H n 2*n"]:
        return exp(-0.5 * (self.targets(size)[:, None] - self.centres(size)[..., None]) ** 2)


def move_between(
    source: Grid, target: Grid, alpha: Float[Array, ""], mean: Float[Array, "*T H"], variance: Float[Array, "*T H"]
) -> Move:
    """That of w' = alpha w + mean + noise, in standard deviations of the noise, for each history."""
    start, span = (alpha * jnp.repeat(each, mean.shape[-1] // 2, axis=-1)[..., None] for each in source)
    starts = target.start[..., None, :] - start - mean[..., None]
    numbers = jnp.concatenate([starts, jnp.broadcast_to(target.span[..., None, :], starts.shape), span], -1)
    return Move(numbers * lax.rsqrt(variance)[..., None])


class Scalings(NamedTuple):
    """Whether a period's kernel is a fixed matrix between two diagonal scalings, and those scalings, or else ones."""

    applies: Bool[Array, "*T"]
    left: Float[Array, "*T H n"]
    right: Float[Array, "*T H 2*n"]


class Windows(NamedTuple):
    """Whether a move is banded, and where each tile's window then begins among the sorted targets."""

    applies: Bool[Array, "*T H"]
    first: Int[Array, "*T H tiles"]


def scalings(at_rest: Move, shift: Float[Array, "T H"], usual: Bool[Array, " T"], size: int) -> Scalings:
    """A usual period's move is that at rest, but for a shift of its centres by u standard deviations.

    (target - centre - u)^2 expands into terms that hold u with only one of the two. So the kernel is the matrix at
    rest between two diagonal scalings, which spares n^2 exponentials wherever they do not overflow.
    """
    centres, targets = at_rest.centres(size), at_rest.targets(size)
    farthest, distance = lax.stop_gradient((jnp.maximum(abs(centres).max(), abs(targets).max()), abs(shift)))
    applies = usual & (distance * (farthest + distance) < _LARGEST_EXPONENT).all(1)
    shift = jnp.where(applies[:, None], shift, 0.0)[..., None]
    return Scalings(applies, exp(-shift * (centres + 0.5 * shift)), exp(shift * targets))


def windows(moves: Move, size: int, band: int) -> Windows:
    return Windows(*banded.windows(moves.start, moves.span, moves.stride, size, band))


Values = Float[Array, "H 2*n"] | None
Products = tuple[Float[Array, "H 2*n"], Float[Array, "H n"] | None]


def _dense(mass: Float[Array, "H n"], values: Values, matrix: Float[Array, "H n 2*n"]) -> Products:
    # One vector at a time: XLA keeps these inside the fused loop, but sends matrix products to a library.
    return jnp.einsum("hi,hij->hj", mass, matrix), None if values is None else jnp.einsum("hj,hij->hi", values, matrix)


@functools.partial(jax.checkpoint, static_argnums=(5,))
def products(
    mass: Float[Array, "H n"],
    values: Values,
    move: Move,
    shortcut: Scalings | Windows | None,
    fixed: Float[Array, "H n 2*n"] | None,
    band: int,
) -> Products:
    """mass x kernel and, if there are values, kernel x values, in the cheapest way that is exact for this period.

    `fixed` is the matrix between the `Scalings`, and `band` the width of the `Windows`.
    """
    size = mass.shape[1]

    def of_history(inputs: tuple[Array, banded.Values, Move, Windows]) -> banded.Products:
        mass, values, move, (applies, first) = inputs
        arguments = (mass, values, move.stride, move.targets(size))
        return lax.cond(applies, lambda: banded.products(*arguments, first, band), lambda: banded.whole(*arguments))

    if isinstance(shortcut, Windows):
        return lax.map(of_history, (mass, values, move, shortcut))
    if shortcut is None or fixed is None:
        return _dense(mass, values, move.matrix(size))
    applies, left, right = shortcut
    scaled = (mass * left, None if values is None else values * right)
    pushed, pulled = lax.cond(applies, lambda: _dense(*scaled, fixed), lambda: _dense(*scaled, move.matrix(size)))
    return pushed * right, None if pulled is None else pulled * left
