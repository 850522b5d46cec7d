"""An engine's methods over data that may hold several sequences. Each runs inside a trace.

The engine itself sees one sequence at a time, so every model takes `groups` without knowing of them.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from regimejax.engines.base import Engine
from regimejax.engines.capabilities import Expectations
from regimejax.engines.outputs import Filtered, Result, Simulated, Smoothed, State
from regimejax.parameters.declaration import Params
from regimejax.parts.data import Data

Rows = TypeVar("Rows")


def _stacked(data: Data, values: Any) -> list[Any]:
    """By bucket, the rows of each sequence. Its last row is repeated as padding."""
    assert data.sequences is not None
    found = []
    for starts, lengths, offsets in data.sequences.buckets:
        rows = starts[:, None] + jnp.minimum(offsets, jnp.maximum(lengths - 1, 0)[:, None])
        found.append(jax.tree.map(lambda each, rows=rows: jnp.asarray(each)[rows], values))
    return found


def _each(function: Callable[..., Any], data: Data, more: Sequence[tuple] | None = None) -> list:
    """By bucket, `function(sequence, *more)` for each sequence. On a CPU, `vmap` would take twice as long."""
    assert data.sequences is not None
    found, stacks = [], _stacked(data, (*data[:3], data.possible, data.since))
    for bucket, stack, extras in zip(data.sequences.buckets, stacks, more or [()] * len(stacks), strict=True):

        def one(inputs: tuple, offsets: Array = bucket.offsets) -> Any:
            (y, x, z, possible, since), length, extras = inputs
            y = jnp.where(is_real := offsets[:, None] < length, y, jnp.nan)
            possible = None if possible is None else possible | ~is_real
            own = Data(y, x, z, data.bandwidth, jnp.maximum(length, 1), data.holes, None, possible, since)
            return function(own, *extras)

        found.append(lax.map(one, (stack, bucket.lengths, extras)))
    return found


def by_row(function: Callable[..., Rows], data: Data, *per_row: Any) -> Rows:
    """`function(data, *per_row)` applied to each sequence. All that it takes and returns has time first."""
    if data.sequences is None:
        return function(data, *per_row)
    place = data.sequences.place

    def joined(*buckets: Array) -> Array:
        # A path with a column for each age is as wide as its bucket is long.
        widths = [max(sizes) for sizes in zip(*(each.shape[2:] for each in buckets), strict=True)]
        flat = [each.reshape(math.prod(each.shape[:2]), *each.shape[2:]) for each in buckets]
        pads = [[(0, 0), *((0, w - n) for w, n in zip(widths, each.shape[1:], strict=True))] for each in flat]
        return jnp.concatenate(list(map(jnp.pad, flat, pads)))[place]

    return jax.tree.map(joined, *_each(function, data, _stacked(data, per_row)))


def drawn(function: Callable[[Data, PRNGKeyArray], Rows], data: Data, key: PRNGKeyArray) -> Rows:
    """The same for a function of a random key, of which each sequence gets its own."""
    if data.sequences is None:
        return function(data, key)
    return by_row(lambda own, rows: function(own, jax.random.fold_in(key, rows[0])), data, jnp.arange(data.length))


def highest(function: Callable[[Data], Float[Array, ""]], data: Data) -> Float[Array, ""]:
    return function(data) if data.sequences is None else jnp.concatenate(_each(function, data)).max()


def loglikelihood(engine: Engine, params: Params, data: Data, interior: bool = False) -> Float[Array, ""]:
    if data.sequences is None:
        return engine.loglikelihood(params, data, interior)
    return jnp.concatenate(_each(lambda own: engine.loglikelihood(params, own, interior), data)).sum()


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _summed(engine: Engine, interior: bool, params: Params, data: Data) -> Float[Array, ""]:
    return loglikelihood(engine, params, data, interior)


@_summed.defjvp
def _summed_rule(
    engine: Engine, interior: bool, primals: tuple[Params, Data], tangents: tuple[Params, Any]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    params, data = primals
    buckets = _each(lambda own: jax.value_and_grad(engine.loglikelihood)(params, own, interior), data)
    value, gradient = jax.tree.map(lambda *each: jnp.concatenate(each).sum(0), *buckets)
    return value, jnp.stack([(gradient[name] * tangents[0][name]).sum() for name in params]).sum()


def loglikelihood_of_params(engine: Engine, params: Params, data: Data, interior: bool) -> Float[Array, ""]:
    """`loglikelihood`, for estimators, which never differentiate by the data.

    Each sequence is differentiated while it is still in the processor's cache, which saves a quarter of the time.
    """
    if data.sequences is None:
        return engine.loglikelihood(params, data, interior)
    return _summed(engine, interior, params, data)


def contributions(engine: Engine, params: Params, data: Data) -> Float[Array, " T"]:
    found = by_row(lambda own: engine.contributions(params, own), data)
    return jnp.where(jnp.arange(data.length) < data.end, found, 0.0)


def _over_rows(method: Callable[[Data], Result], kind: type[Result], data: Data) -> Result:
    """Several sequences have no one state."""

    def over_time(own: Data) -> dict[str, Any]:
        return {name: value for name, value in vars(method(own)).items() if name not in ("loglikelihood", "state")}

    found = by_row(over_time, data)
    found["scored"] &= (is_real := jnp.arange(data.length) < data.end)
    found["contributions"] = jnp.where(is_real, found["contributions"], 0.0)
    return kind(loglikelihood=found["contributions"].sum(), state=None, **found)  # type: ignore[arg-type]


def filter(engine: Engine, params: Params, data: Data, state: State | None = None) -> Filtered:
    if data.sequences is None:
        return engine.filter(params, data, state)
    return _over_rows(lambda own: engine.filter(params, own, None), Filtered, data)


def smooth(engine: Engine, params: Params, data: Data, state: State | None = None) -> Smoothed:
    if data.sequences is None:
        return engine.smooth(params, data, state)
    return _over_rows(lambda own: engine.smooth(params, own, None), Smoothed, data)


def simulate(
    engine: Engine, params: Params, key: PRNGKeyArray, data: Data, state: State | None, assumed: bool
) -> Simulated:
    return drawn(lambda own, key: engine.simulate(params, key, own, state, assumed), data, key)


def expectations(engine: Expectations, params: Params, data: Data) -> tuple[Float[Array, ""], Any]:
    if data.sequences is None:
        return engine.expectations(params, data)
    values, weights = zip(*_each(lambda own: engine.expectations(params, own), data), strict=True)
    return jnp.concatenate(values).sum(), [(each,) for each in weights]


def expected_loglikelihood(engine: Expectations, params: Params, data: Data, weights: Any) -> Float[Array, ""]:
    if data.sequences is None:
        return engine.expected_loglikelihood(params, data, weights)
    return jnp.concatenate(_each(lambda own, w: engine.expected_loglikelihood(params, own, w), data, weights)).sum()
