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

from regimejax.kernels.nodes import Grid, rule
from regimejax.kernels.transport import Move, Scalings, Windows, move_between, products, scalings, windows
from regimejax.numerics.arrays import finite_max, safe_log

_UNREACHABLE = 1e-140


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


class _Chain(NamedTuple):
    """The first probabilities, and all that carries them through the periods."""

    mass: Float[Array, "H n"]
    moves: Move
    log_density: Float[Array, "T H"]
    shortcuts: Scalings | Windows | None
    fixed: Float[Array, "H n 2*n"] | None


class _Trail(NamedTuple):
    """What the backward pass needs of each period."""

    mass: Float[Array, "*T H n"]
    """Before the move."""
    pushed: Float[Array, "*T H 2 n"]
    """Its product with the kernel."""
    gain: Float[Array, "*T H"]
    """The factor that turns the mass arriving at each history into its filtered probability."""
    total: Float[Array, "*T"]
    """All the mass that arrives."""


def _chain(
    mass: Float[Array, "H n"], before: Grid, alpha: Float[Array, ""], rows: Rows, usual: Usual | None, band: int
) -> _Chain:
    size = mass.shape[1]
    sources = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest[:-1]]), before, rows.grid)
    moves = move_between(sources, rows.grid, alpha, rows.mean, rows.variance)
    if usual is None:
        return _Chain(mass, moves, rows.log_density, windows(moves, size, band) if band else None, None)
    at_rest = move_between(usual.grid, usual.grid, alpha, jnp.zeros(len(mass)), usual.variance)
    shortcuts = scalings(at_rest, rows.mean * lax.rsqrt(usual.variance), usual.applies, size)
    return _Chain(mass, moves, rows.log_density, shortcuts, at_rest.matrix(size))


def _arriving(values: Float[Array, "H 2 *rest"]) -> Float[Array, "H *rest"]:
    """Sum what leaves each history for each side by the history that it then has."""
    pairs = values.reshape(-1, 2, *values.shape[1:])
    return jnp.swapaxes(pairs[:, 0] + pairs[:, 1], 0, 1).reshape(len(values), *values.shape[2:])


def _leaving(values: Float[Array, "H n"]) -> Float[Array, "H 2 n"]:
    """For each history and next side, the values of the history that it then has."""
    return jnp.repeat(jnp.swapaxes(values.reshape(2, -1, values.shape[1]), 0, 1), 2, axis=0)


def _integral(values: Float[Array, "*rest n"], weights: Float[np.ndarray, " n"]) -> Float[Array, "*rest"]:
    # XLA vectorises the product of a matrix and a vector, where it would split a long sum into scalar loops.
    return (values.reshape(-1, len(weights)) @ weights).reshape(values.shape[:-1])


def _forward(chain: _Chain, band: int) -> tuple[Steps, _Trail]:
    histories, size = chain.mass.shape
    weights = rule(size)[1]

    def step(mass: Array, inputs: tuple[Move, Array, Scalings | Windows | None]) -> tuple[Array, tuple]:
        move, log_density, shortcut = inputs
        pushed = products(mass, None, move, shortcut, chain.fixed, band)[0].reshape(histories, 2, size)
        length = jnp.abs(move.span)
        flows = _integral(pushed, weights) * length
        arriving = _arriving(flows)
        log_density = jnp.where(arriving > _UNREACHABLE, log_density, -jnp.inf)
        shift = finite_max(log_density, 0)
        density = jnp.exp(log_density - shift)
        evidence = (arriving * density).sum()
        gain = density / evidence
        filtered = _arriving(pushed * length[..., None]) * weights * gain[:, None]
        return filtered, (evidence, shift[0], filtered, flows, mass, pushed, gain)

    inputs = (chain.moves, chain.log_density, chain.shortcuts)
    evidence, shift, filtered, flows, mass, pushed, gain = lax.scan(step, chain.mass, inputs)[1]
    # Renormalising keeps the prediction a probability distribution even on a grid that is too coarse, so that an
    # optimiser cannot gain from quadrature error.
    total = flows.sum((1, 2))
    steps = Steps(safe_log(evidence / total) + shift, filtered, flows / total[:, None, None])
    return steps, _Trail(mass, pushed, gain, total)


def _backward(
    chain: _Chain, trail: _Trail, band: int
) -> tuple[Float[Array, "H n"], tuple[Float[Array, "T H n"], Float[Array, "T H 11"]]]:
    """The derivative b of the later rows' log-likelihood by the filtered probabilities a, before row 0 and after each.

    Let u be the mass that arrives at a node, so that a = gain x u, and the row contributes log(evidence / total).
    Later rows do not depend on the scale of a, so the derivative of this row and those by u is

        g = gain x (1 + b) - 1 / total,

    and the kernel carries g back to the b of the row before. The smoothed probability of a node is a (1 + b).

    The derivative by the log of a kernel's entry is the mass that moves along it, times g. The last result sums that
    over the points x of the sources and y of the targets: times 1, y, y^2, x and x y for each side, and times x^2.
    """
    histories, size = chain.mass.shape
    points, weights = rule(size)

    def step(later: Array, inputs: tuple[Move, Scalings | Windows | None, _Trail]) -> tuple[Array, tuple]:
        move, shortcut, (mass, pushed, gain, total) = inputs
        values = (_leaving(gain[:, None] * (1 + later)) - 1 / total) * jnp.abs(move.span)[..., None] * weights
        tilted, earlier = products(mass * points, values.reshape(histories, -1), move, shortcut, chain.fixed, band)
        assert earlier is not None
        moments = [_integral(pushed * values, points**power) for power in range(3)]
        moments += [_integral(tilted.reshape(pushed.shape) * values, points**power) for power in range(2)]
        return earlier, (later, jnp.concatenate([*moments, _integral(mass * earlier, points**2)[:, None]], 1))

    return lax.scan(step, jnp.zeros_like(chain.mass), (chain.moves, chain.shortcuts, trail), reverse=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _loglikelihood(chain: _Chain, band: int) -> Float[Array, ""]:
    return _forward(chain, band)[0].contributions.sum()


@_loglikelihood.defjvp
def _rule(band: int, primals: tuple[_Chain], tangents: tuple[_Chain]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """From the source at point x to the target at point y, the log of the probability is, but for a constant,

        log |span| - z^2 / 2,  where z = start + span y - stride x.

    Its derivatives by start, span and stride are -z, 1 / span - z y and z x. They are quadratic in x and y, so the
    backward pass's moments give their sums over each kernel. The derivative by a row's log density under a history is
    the smoothed probability of that history, the sum of a (1 + b), and the sum of a b is the next move's first moment.
    The shortcuts only restate the moves, so their tangents play no part.

    The rule is made of differentiable operations and is linear in the tangents, so it serves both modes and every
    order.
    """
    (chain,), (tangent,) = primals, tangents
    steps, trail = _forward(chain, band)
    by_mass, (_, moments) = _backward(chain, trail, band)
    one, y, yy, x, xy, xx = jnp.split(moments, [2, 4, 6, 8, 10], axis=2)
    start, span, stride = chain.moves.start, chain.moves.span, chain.moves.stride[..., None]
    by_start, by_span = stride * x - start * one - span * y, one / span + stride * xy - start * y - span * yy
    by_move = jnp.concatenate([by_start, by_span, (start * x + span * xy).sum(2, keepdims=True) - stride * xx], 2)
    filtered = jax.vmap(_arriving)(steps.flows) * trail.total[:, None] * trail.gain
    smoothed = filtered + jnp.pad(one[1:].sum(2), ((0, 1), (0, 0)))
    changes = (by_mass * tangent.mass, by_move * tangent.moves.numbers, smoothed * tangent.log_density)
    return steps.contributions.sum(), sum((each.sum() for each in changes), jnp.zeros(()))


def loglikelihood(
    mass: Float[Array, "H n"], before: Grid, alpha: Float[Array, ""], rows: Rows, usual: Usual | None, band: int
) -> Float[Array, ""]:
    """The sum of the filter's contributions, with a cheaper derivative."""
    return _loglikelihood(_chain(mass, before, alpha, rows, usual, band), band)


def run(
    mass: Float[Array, "H n"], before: Grid, alpha: Float[Array, ""], rows: Rows, usual: Usual | None, band: int
) -> Steps:
    """Filter from the probabilities `mass` on the grid `before`. `band` is zero for a dense kernel."""
    return _forward(_chain(mass, before, alpha, rows, usual, band), band)[0]


def smooth(
    mass: Float[Array, "H n"], before: Grid, alpha: Float[Array, ""], rows: Rows, usual: Usual | None, band: int
) -> tuple[Steps, Float[Array, "T H n"]]:
    """The filter, and each node's probability given all the rows."""
    chain = _chain(mass, before, alpha, rows, usual, band)
    steps, trail = _forward(chain, band)
    return steps, steps.filtered * (1 + _backward(chain, trail, band)[1][0])
