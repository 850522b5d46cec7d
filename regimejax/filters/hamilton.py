"""Hamilton's filter, for a Markov chain seen through any densities."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from regimejax.filters.arguments import Chain, as_array, holds, launched, table
from regimejax.kernels import finite, paths
from regimejax.kernels.finite import Kernel
from regimejax.numerics.arrays import is_traced, log_normalize, log_sum, safe_log
from regimejax.numerics.vectorised import vectorised
from regimejax.parameters.validity import checked_afterwards, nan_unless
from regimejax.parts.checks import random_key, whole_number
from regimejax.parts.limits import MAX_DRAWS, check_numbers
from regimejax.runtime.programs import program

_MOST_IN_LANES = 4  # regimes, up to which `vmap` does best with the samples in the vector lanes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HamiltonFiltered:
    """Regime probabilities given the rows before each period (`predicted`) and up to it (`filtered`).

    `contributions` are the log densities of the rows given those before them, and sum to `loglikelihood`.
    """

    loglikelihood: Float[Array, ""]
    contributions: Float[Array, " T"]
    predicted: Float[Array, "T K"]
    filtered: Float[Array, "T K"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HamiltonSmoothed(HamiltonFiltered):
    """All that `HamiltonFiltered` has, and probabilities given all the rows.

    `smoothed[t, i]` is that of regime i in row t, and `pairs[t, i, j]` that of i in row t and j in row t + 1.
    """

    smoothed: Float[Array, "T K"]
    pairs: Float[Array, "T-1 K K"]


def _checked(log_densities: Any, transition: Any, initial: Any) -> tuple[Float[Any, "T K"], Chain]:
    densities, size = (
        table(log_densities, "log_densities", "K", "regime"),
        as_array(transition, "transition").shape[-1:],
    )
    if size == densities.shape[:1] != densities.shape[1:]:
        raise ValueError(
            f"log_densities must have the shape {densities.shape[::-1]}, with time first, not {densities.shape}; "
            "transpose it"
        )
    if not is_traced(densities) and (wrong := ~(densities < np.inf)).any():
        raise ValueError(
            f"log_densities holds NaN or plus infinity in row {wrong.any(1).argmax()}; give a missing row zeros"
        )
    return densities, Chain.of(transition, initial, len(densities), densities.shape[1], "log_densities")


def _after_first(log_densities: Float[Array, "T K"], chain: Chain) -> tuple[Float[Array, ""], Kernel]:
    """Row 0's log density, and the kernel of the later rows and one blank row, which starts from row 0's regime.

    Constant moves thus stay constant whatever the first regime's law, and the state before a row is the last filtered.
    """
    joint = safe_log(chain.first) + log_densities[0]
    first = log_sum(joint, 0)
    later = jnp.concatenate([log_densities[1:], jnp.zeros_like(log_densities[:1])])
    start = joint - jnp.where(first == -jnp.inf, 0.0, first)
    return first, Kernel(start, safe_log(jnp.roll(chain.matrices, -1, 0)).T, later.T)


def _loglikelihood(log_densities: Array, transition: Array, initial: Array | None = None) -> Float[Array, ""]:
    first, kernel = _after_first(log_densities, Chain(transition, initial))
    return first + finite.loglikelihood(kernel, False)


def _checked_loglikelihood(log_densities: Array, chain: Chain) -> Float[Array, ""]:
    """It has a pass of its own, with a cheap derivative. A transformation drops whichever pass is unused."""
    options = {} if log_densities.shape[1] <= _MOST_IN_LANES else {"lanes": 1}
    value = vectorised(_loglikelihood, *jax.tree.leaves((log_densities, chain)), **options)
    return checked_afterwards(value, functools.partial(holds, lax.stop_gradient(chain)))


@program(0)
def _run(smoothing: bool, log_densities: Float[Array, "T K"], chain: Chain) -> Any:
    first, kernel = _after_first(log_densities, chain)
    run, edges = finite.smooth(kernel) if smoothing else (finite.forward(kernel), None)
    found = {
        "contributions": jnp.concatenate([first[None], run.contributions[:-1]]),
        "predicted": jnp.concatenate([chain.first[None], jnp.exp(run.before + kernel.edge).sum(1).T[:-1]]),
        "filtered": log_normalize(run.before.T, 1)[1],
    }
    if edges is not None:
        found |= {"smoothed": edges.sum(0).T, "pairs": edges.T[:-1]}
    kind = HamiltonSmoothed if smoothing else HamiltonFiltered
    return kind(_checked_loglikelihood(log_densities, chain), **nan_unless(holds(chain), found))


def hamilton_filter(
    log_densities: Float[ArrayLike, "T K"],
    transition: Float[ArrayLike, "*T K K"],
    initial: Float[ArrayLike, " K"] | None = None,
) -> HamiltonFiltered:
    """The log-likelihood and the regimes' probabilities, exact however small a probability becomes.

    Args:
        log_densities: With the shape (T, K), each row's log density in each regime. Give a missing row zeros.
        transition: One matrix (K, K), or (T, K, K) in which matrix t governs the move into row t.
        initial: The probabilities of row 0's regime. By default they are stationary under the first matrix.
    """
    return launched(_run, False, *_checked(log_densities, transition, initial))


def hamilton_smoother(
    log_densities: Float[ArrayLike, "T K"],
    transition: Float[ArrayLike, "*T K K"],
    initial: Float[ArrayLike, " K"] | None = None,
) -> HamiltonSmoothed:
    """What `hamilton_filter` returns, with `smoothed` of the shape (T, K) and `pairs` of the shape (T - 1, K, K)."""
    densities, chain = _checked(log_densities, transition, initial)
    rows, regimes = densities.shape
    check_numbers(rows * regimes**2, f"the pairs of {regimes:,} regimes in {rows:,} periods", "use hamilton_filter")
    return launched(_run, True, densities, chain)


@program(0)
def _paths(draws: int | None, key: PRNGKeyArray | None, log_densities: Array, chain: Chain) -> Int[Array, "*draws T"]:
    """The most likely path if there is no key. Whole numbers have no NaN, so -1 marks invalid input."""
    log_densities, chain = lax.stop_gradient((log_densities, chain))
    length, regimes = log_densities.shape
    edge = jnp.where(np.arange(length) == 0, chain.first[:, None, None], chain.matrices.T)
    kernel = Kernel(jnp.full(regimes, -np.log(regimes)), safe_log(edge), log_densities.T)
    found = paths.most_likely(kernel, 1, length) if key is None else paths.sample(kernel, key, draws or 1)
    is_possible = holds(chain) & jnp.isfinite(finite.forward(kernel).contributions).all()
    return jnp.where(is_possible, found, -1).reshape(*[draws] * (draws is not None), length)


def _possible(found: Int[Array, "*draws T"]) -> Int[Array, "*draws T"]:
    if not is_traced(found) and np.min(found) < 0:
        raise ValueError("no path of regimes can have produced these rows; check the zeros in transition and initial")
    return found


def viterbi(
    log_densities: Float[ArrayLike, "T K"],
    transition: Float[ArrayLike, "*T K K"],
    initial: Float[ArrayLike, " K"] | None = None,
) -> Int[Array, " T"]:
    """The most probable sequence of regimes, from the arguments of `hamilton_filter`.

    Under a transformation, invalid or impossible input gives -1 in every row.
    """
    return _possible(launched(_paths, None, None, *_checked(log_densities, transition, initial)))


def sample_paths(
    key: PRNGKeyArray,
    log_densities: Float[ArrayLike, "T K"],
    transition: Float[ArrayLike, "*T K K"],
    initial: Float[ArrayLike, " K"] | None = None,
    *,
    draws: int | None = None,
) -> Int[Array, "*draws T"]:
    """A sequence of regimes drawn given all the rows, or with `draws` that many, with the shape (draws, T).

    The other arguments are those of `hamilton_filter`. Under a transformation, invalid or impossible input gives -1.
    """
    densities, chain = _checked(log_densities, transition, initial)
    if draws is not None:
        draws = whole_number(draws, "draws", 1, MAX_DRAWS)
        check_numbers(draws * len(densities), f"{draws:,} paths of {len(densities):,} periods", "lower `draws`")
    return _possible(launched(_paths, draws, random_key(key), densities, chain))
