"""The filter, the smoother and the paths of a chain that moves a distribution without forming its matrix.

The chain's `forward` is written once, in any `Arithmetic`. The move back is its transpose, which differentiating it
gives: in logs, its derivative at a filtered distribution is each earlier state's share of a later one.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from regimejax.numerics.arrays import categorical, finite_max, log_normalize, log_sum

_SMALLEST = 1e-100  # the scaled recursion is trusted above this, as in the finite filter
_MOST_KEPT = 2**19  # filtered probabilities. Beyond, filtering each block of rows again is faster than keeping them
_BLOCK = 32
_MOST_MULTIPLIED = 64  # histories, beyond which states are summed by a scatter instead of a product


class Arithmetic(NamedTuple):
    """The operations with which a `StructuredTransition` moves a distribution.

    The library passes those of probabilities, those of their logs, or those that keep only the likeliest path.

    Attributes:
        times: `times(a, b)`, the product of two arrays.
        add: `add(a, b)`, their sum.
        sum: `sum(a, axis)`, the sum along an axis.
    """

    times: Callable[[Any, Any], Array]
    add: Callable[[Any, Any], Array]
    sum: Callable[[Array, int], Array]


PROBABILITIES = Arithmetic(jnp.multiply, jnp.add, jnp.sum)
LOGS = Arithmetic(jnp.add, lambda a, b: log_sum(jnp.stack(jnp.broadcast_arrays(a, b)), 0), log_sum)
_LIKELIEST = Arithmetic(jnp.add, jnp.maximum, jnp.max)


@dataclasses.dataclass(frozen=True, eq=False)
class Chain:
    """What does not depend on the parameters."""

    forward: Callable[[PyTree[Array], Float[Array, " S"], Arithmetic], Float[Array, " S"]]
    histories: Int[np.ndarray, " S"]
    """Each hidden state's history of regimes, in which the newest varies slowest."""
    regimes: int
    lags: int

    @property
    def count(self) -> int:
        """The number of histories."""
        return self.regimes ** (self.lags + 1)

    @functools.cached_property
    def regime(self) -> Int[np.ndarray, " S"]:
        return self.histories // self.regimes**self.lags

    @functools.cached_property
    def is_in(self) -> Bool[np.ndarray, "K S"]:
        return self.regime == np.arange(self.regimes)[:, None]

    @functools.cached_property
    def _is_plain(self) -> bool:
        return np.array_equal(self.histories, np.arange(self.count))

    def by_state(self, values: Float[Array, "*T H"]) -> Float[Array, "*T S"]:
        return values if self._is_plain else values[..., self.histories]

    def by_history(self, mass: Float[Array, "*T S"]) -> Float[Array, "*T H"]:
        if self._is_plain:
            return mass
        if self.count <= _MOST_MULTIPLIED:
            return mass @ (self.histories[:, None] == np.arange(self.count)).astype(float)
        return jax.ops.segment_sum(mass.T, self.histories, self.count).T


class Kernel(NamedTuple):
    """The logs of all that is multiplied along a path. It can also hold how often a path is expected to use each."""

    first: Float[Array, " S"]
    """The law of the first row's state."""
    factors: PyTree[Array]
    node: Float[Array, "H T"]


class Forward(NamedTuple):
    """Each row's term in the likelihood, and the log probabilities of its state before and after it is seen."""

    contributions: Float[Array, " T"]
    predicted: Float[Array, "T S"]
    filtered: Float[Array, "T S"]


def updated(predicted: Float[Array, " S"], node: Float[Array, " S"]) -> tuple[Float[Array, ""], Float[Array, " S"]]:
    """Bayes' rule in logs: a row's density, and the law of its state."""
    total = log_sum(predicted + node, 0)
    return total, predicted + node - jnp.where(total == -jnp.inf, 0.0, total)


def forward(chain: Chain, kernel: Kernel) -> Forward:
    """Filter in logs, which is exact however small a probability becomes."""

    def step(predicted: Array, node: Array) -> tuple[Array, Forward]:
        total, filtered = updated(predicted, chain.by_state(node))
        return chain.forward(kernel.factors, filtered, LOGS), Forward(total, predicted, filtered)

    return lax.scan(step, kernel.first, kernel.node.T)[1]


def _back(chain: Chain, factors: PyTree[Array], before: Array, after: Array, arithmetic: Arithmetic) -> tuple:
    """The transpose of the move from `before`, applied to `after`: for the factors, and for the states."""
    return jax.vjp(lambda own, mass: chain.forward(own, mass, arithmetic), factors, before)[1](after)


def smooth(chain: Chain, kernel: Kernel, run: Forward) -> tuple[Float[Array, "T S"], Kernel]:
    """The probability of each state given all the rows, and the expected counts."""

    def step(carry: tuple, filtered: Array) -> tuple[tuple, Array]:
        counts, smoothed = _back(chain, kernel.factors, filtered, carry[0], LOGS)
        return (smoothed, jax.tree.map(jnp.add, carry[1], counts)), smoothed

    beyond = jnp.exp(chain.forward(kernel.factors, run.filtered[-1], LOGS))
    nothing = jax.tree.map(jnp.zeros_like, kernel.factors)
    (first, counts), smoothed = lax.scan(step, (beyond, nothing), run.filtered, reverse=True)
    return smoothed, Kernel(first, counts, chain.by_history(smoothed).T)


def _in_logs(chain: Chain, kernel: Kernel) -> tuple[Float[Array, ""], Kernel]:
    run = forward(chain, kernel)
    return run.contributions.sum(), smooth(chain, kernel, run)[1]


def _scaled(chain: Chain, kernel: Kernel) -> tuple[Bool[Array, ""], tuple[Float[Array, ""], Kernel]]:
    """Whether underflow left it exact, and what `_in_logs` returns, by Baum's recursions without exp or log.

    Mass that underflows could matter only if the later rows were vastly more likely from its state. The backward
    recursion has that ratio for every state, including those that the forward one has lost.
    """
    shifts, factors, length = finite_max(kernel.node, 0), jax.tree.map(jnp.exp, kernel.factors), kernel.node.shape[1]
    size = length if length * len(kernel.first) <= _MOST_KEPT else _BLOCK
    densities = jnp.pad(jnp.exp(kernel.node - shifts).T, ((0, -length % size), (0, 0)), constant_values=1.0)
    blocks = densities.reshape(-1, size, chain.count)

    def ahead(predicted: Array, densities: Array) -> tuple[Array, tuple[Array, Array]]:
        joint = predicted * chain.by_state(densities)
        total = jnp.maximum(joint.sum(), _SMALLEST)
        return chain.forward(factors, filtered := joint * (1 / total), PROBABILITIES), (filtered, total)

    def back(carry: tuple, row: tuple[Array, Array, Array]) -> tuple[tuple, Array]:
        (later, slopes, most), (filtered, total, densities) = carry, row
        own, ratios = _back(chain, factors, filtered, later, PROBABILITIES)
        ratios = jnp.minimum(ratios, 1 / _SMALLEST)  # under vmap a failed pass still runs, and must stay finite
        earlier, most = ratios * chain.by_state(densities * (1 / total)), jnp.maximum(most, lax.stop_gradient(ratios))
        return (earlier, jax.tree.map(jnp.add, slopes, own), most), chain.by_history(filtered * ratios)

    def both_ways(carry: tuple, block: tuple[Array, Array]) -> tuple[tuple, tuple[Array, Array]]:
        filtered, totals = lax.scan(ahead, *block)[1]
        carry, smoothed = lax.scan(back, carry, (filtered, totals, block[1]), reverse=True)
        return carry, (totals, smoothed)

    first, ones = jnp.exp(kernel.first), jnp.ones_like(kernel.first)
    end = (ones, jax.tree.map(jnp.zeros_like, factors), ones)
    if len(blocks) == 1:
        (later, slopes, most), (totals, smoothed) = both_ways(end, (first, densities))
    else:
        firsts = lax.scan(lambda predicted, block: (lax.scan(ahead, predicted, block)[0], predicted), first, blocks)[1]
        (later, slopes, most), (totals, smoothed) = lax.scan(both_ways, end, (firsts, blocks), reverse=True)
    nodes = smoothed.reshape(-1, chain.count)[:length].T
    counts = Kernel(first * later, jax.tree.map(jnp.multiply, factors, slopes), nodes)
    return (totals.min() > _SMALLEST) & (most.max() < 1 / _SMALLEST), (jnp.log(totals).sum() + shifts.sum(), counts)


def expectations(chain: Chain, kernel: Kernel) -> tuple[Float[Array, ""], Kernel]:
    """The log-likelihood, and the expected counts given all the rows."""
    is_exact, found = _scaled(chain, kernel)
    return lax.cond(is_exact, lambda: found, lambda: _in_logs(chain, kernel))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def loglikelihood(chain: Chain, kernel: Kernel) -> Float[Array, ""]:
    return expectations(chain, kernel)[0]


@loglikelihood.defjvp
def _rule(chain: Chain, primals: tuple[Kernel], tangents: tuple[Kernel]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The derivative by the log of a factor is its expected count, as in the finite filter."""
    value, counts = expectations(chain, *primals)
    return value, jnp.stack(jax.tree.leaves(jax.tree.map(lambda p, t: jnp.sum(p * t), counts, *tangents))).sum()


def _sources(chain: Chain, factors: PyTree[Array], before: Array, state: Array) -> Float[Array, " S"]:
    """Each earlier state's share of the mass that enters one state."""
    return _back(chain, factors, before, jax.nn.one_hot(state, len(before)), LOGS)[1]


def sample(chain: Chain, kernel: Kernel, key: PRNGKeyArray, draws: int) -> Int[Array, "draws T"]:
    """Forward filtering and backward sampling, of the regimes."""
    filtered = forward(chain, kernel).filtered

    def step(state: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (categorical(_sources(chain, kernel.factors, row[0], state), row[1]),) * 2

    def one(uniforms: Array) -> Array:
        last = categorical(jnp.exp(filtered[-1]), uniforms[-1])
        return jnp.append(lax.scan(step, last, (filtered[:-1], uniforms[:-1]), reverse=True)[1], last)

    return jnp.asarray(chain.regime)[jax.vmap(one)(jax.random.uniform(key, (draws, len(filtered))))]


def most_likely(chain: Chain, kernel: Kernel, end: Any, sums_first_spell: bool) -> Int[Array, " T"]:
    """The regimes along Viterbi's path of states through the first `end` rows. Regimes before row 0 are summed over.

    Where the regimes reveal the state from their first switch on, as they do an age, `sums_first_spell` sums over the
    states before it. The path is then the likeliest sequence of regimes.
    """
    is_in = chain.is_in[: chain.regimes * sums_first_spell]

    def moved(mass: Array, arithmetic: Arithmetic = LOGS) -> Array:
        return chain.forward(kernel.factors, mass, arithmetic)

    def ahead(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple]:
        spells, best = (each + chain.by_state(row[0]) for each in carry)
        top = finite_max(jnp.vstack([spells, best]), None)[0]
        spells, best = spells - top, best - top
        later = jax.vmap(moved)(spells)
        onward = jnp.where(row[1] < chain.lags, moved(best), moved(best, _LIKELIEST))
        rivals = jnp.vstack([onward, jnp.where(is_in, -jnp.inf, later)])
        ending = jnp.append(best.max(), log_normalize(spells, 1)[0] if sums_first_spell else jnp.zeros(0))
        return (jnp.where(is_in, later, -jnp.inf), rivals.max(0)), (best, rivals.argmax(0) - 1, ending.argmax() - 1)

    def back(carry: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], Array]:
        """`spell` is the regime of the first spell once the path has reached it, and until then -1."""
        (state, spell), (best, left_spell, ends_in_spell, time) = carry, row
        spell = jnp.where(time >= end - 1, ends_in_spell, jnp.where(spell >= 0, spell, left_spell[state]))
        state = jnp.where(time >= end - 1, best.argmax(), _sources(chain, kernel.factors, best, state).argmax())
        return (state, spell), jnp.where(spell >= 0, spell, jnp.asarray(chain.regime)[state])

    time = jnp.arange(kernel.node.shape[1])
    first = jnp.where(is_in, kernel.first, -jnp.inf), jnp.where(is_in.any(0), -jnp.inf, kernel.first)
    rows = lax.scan(ahead, first, (kernel.node.T, time))[1]
    return lax.scan(back, (time[0], time[0]), (*rows, time), reverse=True)[1]
