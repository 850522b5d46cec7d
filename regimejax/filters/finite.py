"""The forward filter and the backward pass for a finite state.

A state is a history of regimes, newest first, so its S values have K successors each. An edge (j, s) leaves
state s for regime j; reshaping the K x S edges to S x K and summing the last axis forgets the oldest regime and
gives the next state. Time is the last axis, because elementwise work then vectorises over it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from regimejax.numerics.arrays import finite_max, log_normalize, log_sum

_SMALLEST = 1e-100  # the scaled recursion is trusted above this, which leaves room for second derivatives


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


_Pass = tuple[Float[Array, ""], Float[Array, " S"], Float[Array, "T S K"]]
"""The log-likelihood, the last state's probabilities, and each edge's filtered share of the state that it enters."""


def _in_logs(kernel: Kernel) -> _Pass:
    result, shares = _log_pass(kernel)
    return result.contributions.sum(), jnp.exp(result.last), shares


def _scaled(kernel: Kernel) -> tuple[Bool[Array, ""], _Pass]:
    """What `_in_logs` returns, without exp or log inside the scan, and whether underflow left it exact."""
    regimes, states, _ = kernel.edge.shape
    edge_shift, node_shift = finite_max(kernel.edge, (0, 1)), finite_max(kernel.node, 0)
    edge, node = jnp.exp(kernel.edge - edge_shift), jnp.exp(kernel.node - node_shift)

    def guarded(total: Array) -> Array:
        # Under vmap both passes run, and a NaN in the unused one would spoil reverse-mode derivatives.
        return jnp.where(total < 1e-140, 1.0, total)

    def step(before: Array, row: Any) -> tuple[Array, Any]:
        # The loop waits on the carry's chain of operations, so the shares and the sum cost next to nothing here.
        joint = (before * (edge[..., 0] if row[0] is None else row[0])).reshape(states, regimes)
        entering = joint.sum(1)
        after = entering * (row[1] / guarded(before.sum()))
        # Mass that underflows is harmless if every state keeps a sizeable mass, or regains one at the next step.
        total = jnp.where(mixing | (after.min() >= _SMALLEST), after.sum(), 0.0)
        return after, (total, joint / guarded(entering)[:, None])

    mixing = (states == regimes) & (edge.min() >= states * _SMALLEST)
    last, (sums, shares) = lax.scan(step, jnp.exp(kernel.start), (_scanned(edge), _spread(node, states)))
    value = (jnp.log(guarded(sums)) + node_shift[0] + edge_shift[0, 0]).sum()
    return sums.min() >= _SMALLEST, (value, last / guarded(sums[-1]), shares)


def _fastest_exact(kernel: Kernel, positive: bool) -> _Pass:
    exact, result = _scaled(kernel)
    if positive:
        return jnp.where(exact, result[0], jnp.nan), *result[1:]
    return lax.cond(exact, lambda: result, lambda: _in_logs(kernel))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def loglikelihood(kernel: Kernel, positive: bool) -> Float[Array, ""]:
    """The log of the sum, over all paths, of the product of the kernel along them.

    `positive` promises that no edge is vanishingly small, which spares compiling the pass in logs. If the
    promise fails the result is NaN.
    """
    return _fastest_exact(kernel, positive)[0]


@loglikelihood.defjvp
def _rule(positive: bool, primals: tuple[Kernel], tangents: tuple[Kernel]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Each entry of the kernel multiplies just the paths through it, so the derivative of the log-likelihood
    with respect to its log is their share of the sum: its smoothed probability.

    The rule is made of differentiable operations and is linear in the tangents, so it serves both modes and
    every order.
    """
    (kernel,), (tangent,) = primals, tangents
    value, last, shares = _fastest_exact(kernel, positive)
    smoothed = _backward(last, shares, kernel.edge.shape)
    return value, sum(jnp.sum(p * t) for p, t in zip(smoothed, tangent, strict=True)) + jnp.zeros(())


def smooth(kernel: Kernel) -> tuple[Forward, Float[Array, "K S T"]]:
    """The forward pass, and the probability of every edge given all the rows."""
    result, shares = _log_pass(kernel)
    shape = (*kernel.edge.shape[:2], kernel.node.shape[1])
    return result, _backward(jnp.exp(result.last), shares, shape)[1]
