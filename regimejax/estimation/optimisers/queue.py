"""Searches that share the vector lanes. They differ in length, so a lane that finishes takes the next one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from regimejax.estimation.optimisers.lbfgs import Descent
from regimejax.numerics.lanes import over_lanes, to_lanes


class _Lanes(NamedTuple):
    numbers: Int[Array, " lanes"]
    jobs: Any
    searches: Descent


def _at(tree: Any, index: Int[Array, ""], axis: int) -> Any:
    return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, axis % a.ndim, keepdims=False), tree)


def _with(tree: Any, new: Any, index: Int[Array, ""], axis: int) -> Any:
    return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, axis % a.ndim), tree, new)


def run_queue(
    begin: Callable[[Any], Descent], advance: Callable[[Descent, Any], Descent], jobs: Any, count: Any, lanes: int
) -> Descent:
    """Where the searches of the first `count` jobs end. Each is the same whatever the other lanes hold."""

    def finished(numbers: Int[Array, " lanes"], searches: Descent) -> Bool[Array, " lanes"]:
        return ~over_lanes(Descent.continues, searches) & (numbers < count)

    def retire_one(carry: tuple[_Lanes, Descent]) -> tuple[_Lanes, Descent]:
        (numbers, held, searches), results = carry
        searches = lax.while_loop(
            lambda own: ~finished(numbers, own).any(), lambda own: over_lanes(advance, own, held), searches
        )
        lane, following = finished(numbers, searches).argmax(), numbers.max() + 1
        results = _with(results, _at(searches.without_memory(), lane, -1), numbers[lane], 0)
        job = _at(jobs, following, 0)
        return _with(_Lanes(numbers, held, searches), _Lanes(following, job, begin(job)), lane, -1), results

    size = len(jax.tree.leaves(jobs)[0])
    held = to_lanes(jax.tree.map(lambda a: a[:lanes], jobs))
    first = _Lanes(jnp.arange(min(lanes, size)), held, over_lanes(begin, held))
    blank = jax.tree.map(lambda a: jnp.zeros((size, *a.shape[:-1]), a.dtype), first.searches.without_memory())
    return lax.while_loop(lambda carry: carry[0].numbers.min() < count, retire_one, (first, blank))[1]
