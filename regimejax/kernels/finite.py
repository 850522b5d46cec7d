"""The forward filter and the backward pass for a finite state.

A state is a history of regimes, newest first, so its S values have K successors each. An edge (j, s) leaves
state s for regime j; reshaping the K x S edges to S x K and summing the last axis forgets the oldest regime and
gives the next state. Time is the last axis, because elementwise work then vectorises over it.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from regimejax.numerics.arrays import finite_max, log_normalize, log_sum, rows_a_turn, stored

_SMALLEST = 1e-100  # the scaled recursion is trusted above this, which leaves room for second derivatives
_FEW_REGIMES = 4
_MANY_REGIMES = 8  # from which constant moves are applied as products with a matrix
_LEAST_EXPONENT = -460  # of two, well below that, so that a pass which has failed stays finite


class Kernel(NamedTuple):
    """log p(regime j and y_t | state s, past) = edge[j, s, t] + node[j, t]. A time axis may have length one."""

    start: Float[Array, " S"]
    """The log probabilities of the state before the first row."""
    edge: Float[Array, "K S #T"]
    node: Float[Array, "K T"]

    def total(self) -> Float[Array, "K S T"]:
        return self.edge + self.node[:, None]


class Forward(NamedTuple):
    """What the forward pass knows at each period."""

    contributions: Float[Array, " T"]
    before: Float[Array, "S T"]
    """The log probabilities of the state before each row, given the rows before it."""
    last: Float[Array, " S"]


def _scanned(edge: Float[Array, "K S #T"]) -> Float[Array, "T K S"] | None:
    """The edges as a scan's input, or None when they are constant and stay outside it."""
    return None if edge.shape[-1] == 1 else jnp.moveaxis(edge, -1, 0)


def _spread(node: Float[Array, "K T"], states: int) -> Float[Array, "T S"]:
    return jnp.repeat(node, states // node.shape[0], axis=0).T


def _log_pass(kernel: Kernel) -> tuple[Forward, Float[Array, "T S K"]]:
    """The forward pass in logs, and each edge's share of the state that it enters."""
    regimes, states, _ = kernel.edge.shape

    def step(before: Array, row: Any) -> tuple[Array, Any]:
        edge = kernel.edge[..., 0] if row[0] is None else row[0]
        entering, shares = log_normalize((before + edge).reshape(states, regimes), 1)
        after = entering + row[1]
        shift = finite_max(after, 0)
        return after - shift, (before, shift[0], shares)

    rows = (_scanned(kernel.edge), _spread(kernel.node, states))
    last, (before, shifts, shares) = lax.scan(step, kernel.start, rows)
    # The carry is scaled by its maximum, which is cheaper than its sum; the sums are put right here.
    carries = jnp.concatenate([before.T, last[:, None]], axis=1)
    sums = log_sum(carries, 0)
    sums = jnp.concatenate([jnp.zeros(1), sums[1:]])
    possible = jnp.where(sums == -jnp.inf, 0.0, sums)
    normalised = carries - possible
    return Forward(shifts + sums[1:] - possible[:-1], normalised[:, :-1], normalised[:, -1]), shares


def forward(kernel: Kernel) -> Forward:
    """Filter in logs, which is exact however small a probability becomes."""
    return _log_pass(kernel)[0]


def _backward(
    last: Float[Array, " S"], shares: Float[Array, "T S K"], edge_shape: tuple[int, ...]
) -> tuple[Float[Array, " S"], Float[Array, "K S #T"], Float[Array, "K T"]]:
    """The smoothed probabilities of the start, the edges and the regimes.

    Given the state after a row, later data say nothing more about the edge that led to it. So an edge's
    smoothed probability is its filtered share of that state, times the state's smoothed probability.
    """
    regimes, states, periods = edge_shape
    constant = periods == 1

    def step(carry: tuple[Array, Array], share: Array) -> tuple[tuple[Array, Array], Array]:
        after, total = carry
        edges = (share * after[:, None]).reshape(regimes, states)
        return (edges.sum(0), total + edges), after if constant else edges

    (start, total), kept = lax.scan(step, (last, jnp.zeros((regimes, states))), shares, reverse=True)
    nodes = kept.reshape(len(kept), regimes, -1).sum(2).T
    return start, total[..., None] if constant else jnp.moveaxis(kept, 0, -1), nodes


class _Pass(NamedTuple):
    """The log-likelihood, and if they were asked for the smoothed probabilities in the shapes of a `Kernel`."""

    value: Float[Array, ""]
    smoothed: tuple[Array, ...] = ()


def _in_logs(kernel: Kernel, smoothing: bool) -> _Pass:
    result, shares = _log_pass(kernel)
    smoothed = _backward(jnp.exp(result.last), shares, kernel.edge.shape) if smoothing else ()
    return _Pass(result.contributions.sum(), smoothed)


def _rescaling(total: Float[Array, ""]) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """The binary exponent of a total mass, and two to minus that. Scaling by it needs no division and no logarithm."""
    exponent = jnp.maximum(
        (lax.bitcast_convert_type(lax.stop_gradient(total), jnp.int64) >> 52) - 1023, _LEAST_EXPONENT
    )
    return exponent, lax.bitcast_convert_type((1023 - exponent) << 52, jnp.float64)


def _size(mass: Float[Array, " S"]) -> Float[Array, ""]:
    """Two loops must get the very same exponent from it, and they might round a sum of three terms differently."""
    mass = lax.stop_gradient(mass)
    return mass.sum() if len(mass) <= 2 else mass.max()


def _scaled(kernel: Kernel, smoothing: bool) -> tuple[Bool[Array, ""], _Pass]:
    """Whether underflow left it exact, and what `_in_logs` returns, by Baum's recursions without exp or log.

    The backward one carries the density of the later rows given each state, on the forward one's scale. An edge's
    smoothed probability is then the mass before it, times its kernel, times that density after it.
    """
    regimes, states, periods = kernel.edge.shape
    kernel = kernel._replace(edge=stored(kernel.edge), node=stored(kernel.node))
    edge_shift, node_shift = finite_max(kernel.edge, (0, 1)), finite_max(kernel.node, 0)
    edge, node = jnp.exp(kernel.edge - edge_shift), jnp.exp(kernel.node - node_shift)
    mixing = (states == regimes) & (edge.min() >= states * _SMALLEST)
    # Transposing the densities would leave the loop that computes them two or three entries to vectorise over.
    rows = (_scanned(edge), tuple(node) if regimes <= _FEW_REGIMES else node.T)

    def densities(row: tuple) -> Float[Array, " S"]:
        return jnp.repeat(jnp.asarray(row[1]), states // regimes)

    def moves(row: tuple) -> Float[Array, "K S"]:
        return edge[..., 0] if row[0] is None else row[0]

    def forward(carry: tuple[Array, Array, Array], row: tuple) -> tuple[tuple[Array, Array, Array], Array]:
        before, exponents, least = carry
        exponent, scale = _rescaling(_size(before))
        after = (before * moves(row)).reshape(states, regimes).sum(1) * densities(row) * scale
        # Mass that underflows is harmless if every state keeps a sizeable mass, or regains one at the next step.
        mass = lax.stop_gradient(jnp.where(mixing, after.sum(), after.min()))
        return (after, exponents + exponent, jnp.where(mass < least, mass, least)), before

    def backward(carry: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], Array]:
        (later, total), before = carry, row[2]
        arriving = later * (densities(row) * _rescaling(_size(before))[1])
        weights = jnp.repeat(arriving, regimes).reshape(regimes, states) * moves(row)
        edges = before * weights
        return (weights.sum(0), total + edges), edges.sum(1) if periods == 1 else edges

    start, unroll = jnp.exp(kernel.start), rows_a_turn(node.shape[1], regimes * states)
    outset = (start, jnp.zeros((), jnp.int64), jnp.ones(()))
    (last, exponents, least), before = lax.scan(forward, outset, rows, unroll=unroll)
    exact = (least >= _SMALLEST) & (last.sum() > 0)
    total = jnp.where(exact, last.sum(), 1.0)
    shifts = node_shift.sum() + edge_shift.sum() * (len(before) // periods)
    value = jnp.log(total) + exponents * math.log(2) + shifts
    if not smoothing:
        return exact, _Pass(value)
    # Under vmap both passes run, and an overflow in the unused one would spoil reverse-mode derivatives.
    end = (jnp.full(states, exact / total), jnp.zeros((regimes, states)))
    (first, edges), kept = lax.scan(backward, end, (*rows, before), reverse=True, unroll=unroll)
    if periods == 1:
        return exact, _Pass(value, (start * first, edges[..., None], kept.T))
    return exact, _Pass(value, (start * first, jnp.moveaxis(kept, 0, -1), kept.sum(2).T))


def _scaled_by_products(kernel: Kernel, smoothing: bool) -> tuple[Bool[Array, ""], _Pass]:
    """The same for many regimes and one constant matrix, with time first so that a row's regimes lie side by side.

    The edges are never formed row by row: their sum over the rows is one product of two tables.
    """
    log_matrix, log_rows = kernel.edge[..., 0], kernel.node.T
    matrix_shift, row_shifts = finite_max(log_matrix, None), finite_max(log_rows, 1)
    matrix, rows = jnp.exp(log_matrix - matrix_shift), jnp.exp(log_rows - row_shifts)
    transposed = stored(matrix.T)  # a matrix times a vector is the faster way round

    def forward(before: Array, densities: Array) -> tuple[Array, tuple[Array, Array]]:
        total = before.sum()
        return (matrix @ before) * densities * _rescaling(total)[1], (before, total)

    def backward(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return transposed @ (later * row[0] * row[1]), later

    start = jnp.exp(kernel.start)
    last, kept = lax.scan(forward, start, rows)
    before, totals = kept
    (exponents, scales), (masses, totals) = _rescaling(totals), lax.stop_gradient((before[1:], totals))
    least = lax.cond(matrix.min() >= len(matrix) * _SMALLEST, totals.min, lambda: masses.min(initial=1.0))
    exact = jnp.minimum(least, last.sum()) >= _SMALLEST
    total = jnp.where(exact, last.sum(), 1.0)
    value = jnp.log(total) + exponents.sum() * math.log(2) + row_shifts.sum() + matrix_shift.sum() * len(rows)
    if not smoothing:
        return exact, _Pass(value)
    first, later = lax.scan(backward, jnp.full(len(matrix), exact / total), (rows, scales), reverse=True)
    edges = matrix * ((later * rows * scales[:, None]).T @ before)
    nodes = later * jnp.concatenate([before[1:], last[None]])
    return exact, _Pass(value, (start * first, edges[..., None], nodes.T))


def _fastest_exact(kernel: Kernel, smoothing: bool, positive: bool) -> _Pass:
    regimes, states, periods = kernel.edge.shape
    by_products = periods == 1 and states == regimes >= _MANY_REGIMES
    exact, result = (_scaled_by_products if by_products else _scaled)(kernel, smoothing)
    if positive:
        return result._replace(value=jnp.where(exact, result.value, jnp.nan))
    return lax.cond(exact, lambda: result, lambda: _in_logs(kernel, smoothing))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def loglikelihood(kernel: Kernel, positive: bool) -> Float[Array, ""]:
    """The log of the sum, over all paths, of the product of the kernel along them.

    `positive` promises that no edge is vanishingly small, which spares compiling the pass in logs. If the
    promise fails the result is NaN.
    """
    return _fastest_exact(kernel, False, positive).value


@loglikelihood.defjvp
def _rule(positive: bool, primals: tuple[Kernel], tangents: tuple[Kernel]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Each entry of the kernel multiplies just the paths through it, so the derivative of the log-likelihood
    with respect to its log is their share of the sum: its smoothed probability.

    The rule is made of differentiable operations and is linear in the tangents, so it serves both modes and
    every order.
    """
    (kernel,), (tangent,) = primals, tangents
    value, smoothed = _fastest_exact(kernel, True, positive)
    return value, sum(jnp.sum(p * t) for p, t in zip(smoothed, tangent, strict=True)) + jnp.zeros(())


def smooth(kernel: Kernel) -> tuple[Forward, Float[Array, "K S T"]]:
    """The forward pass, and the probability of every edge given all the rows."""
    result, shares = _log_pass(kernel)
    shape = (*kernel.edge.shape[:2], kernel.node.shape[1])
    return result, _backward(jnp.exp(result.last), shares, shape)[1]
