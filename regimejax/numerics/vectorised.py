"""Making a user's own `jax.vmap` of a scalar function, or of its gradient, run in the vector lanes.

The call is a primitive that remembers being mapped. Its derivative asks for the whole gradient in the same way, and
takes the product with the tangents. Higher derivatives are those of the plain gradient. `jax.custom_vmap` would do
less: nothing that passes through it can be differentiated twice in reverse.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from regimejax.numerics.lanes import from_lanes, over_lanes, to_lanes

_LANES = 32  # under XLA's default options a loop over fewer is unrolled, and then not vectorised

Function = Callable[..., Any]


def _of_some(function: Function, arguments: Sequence[Any], chosen: Sequence[bool]) -> tuple[Function, list]:
    """The function of the chosen arguments alone, and their values."""

    def partial(*own: Any) -> Any:
        given = iter(own)
        return function(*(next(given) if flag else each for each, flag in zip(arguments, chosen, strict=True)))

    return partial, [each for each, flag in zip(arguments, chosen, strict=True) if flag]


class _Call(NamedTuple):
    """A function's value, followed by its gradient with respect to some of its arguments."""

    function: Function
    lanes: int
    differentiated: tuple[int, ...] = ()
    mapped: tuple[bool, ...] = ()
    """Which arguments have the batch as their first axis, if any has."""

    def of_one(self, *arguments: Array) -> list[Array]:
        if not self.differentiated:
            return [self.function(*arguments)]
        value, gradients = jax.value_and_grad(self.function, self.differentiated)(*arguments)
        return [value, *gradients]

    def plainly(self, *arguments: Array) -> list[Array]:
        if not self.mapped:
            return self.of_one(*arguments)
        return jax.vmap(self.of_one, [0 if flag else None for flag in self.mapped])(*arguments)


def _run(*arguments: Array, call: _Call) -> list[Array]:
    if not call.mapped:
        return call.of_one(*arguments)
    partial, own = _of_some(call.of_one, arguments, call.mapped)
    size = len(own[0])
    groups = max(size // call.lanes, 1) if jax.default_backend() == "cpu" else 1
    places = np.minimum(np.arange(groups * -(-size // groups)), size - 1).reshape(groups, -1)
    grouped = [each[None] if groups == 1 else each[places] for each in own]
    found = lax.map(lambda group: from_lanes(over_lanes(partial, *to_lanes(group))), grouped)
    return [lax.collapse(each, 0, 2)[:size] for each in found]


def _derivative(arguments: Sequence[Array], tangents: Sequence[Any], call: _Call) -> tuple[list, list]:
    moving = [not isinstance(each, ad.Zero) for each in tangents]
    directions = [each for each, flag in zip(tangents, moving, strict=True) if flag]
    if call.differentiated:
        return jax.jvp(*_of_some(call.plainly, arguments, moving), directions)
    value, *gradients = _call.bind(
        *arguments, call=call._replace(differentiated=tuple(np.flatnonzero(moving).tolist()))
    )
    products = (gradient * direction for gradient, direction in zip(gradients, directions, strict=True))
    return [value], [sum(each.sum(tuple(range(value.ndim, each.ndim))) for each in products)]


def _batched(_: Any, arguments: Sequence[Array], axes: Sequence[int | None], call: _Call) -> tuple[list, list]:
    if all(axis is None for axis in axes):
        found = _call.bind(*arguments, call=call)
        return found, [None] * len(found)
    moved = [each if axis is None else jnp.moveaxis(each, axis, 0) for each, axis in zip(arguments, axes, strict=True)]
    if call.mapped or not all(len(each) for each, axis in zip(moved, axes, strict=True) if axis is not None):
        found = jax.vmap(call.plainly, tuple(axes))(*arguments)
    else:
        found = _call.bind(*moved, call=call._replace(mapped=tuple(axis is not None for axis in axes)))
    return found, [0] * len(found)


def _result_types(*types: Any, call: _Call) -> list:
    flags = call.mapped or [False] * len(types)
    batch = next((each.shape[:1] for each, flag in zip(types, flags, strict=True) if flag), ())
    shapes = [(), *(types[i].shape[flags[i] :] for i in call.differentiated)]
    return [jax.core.ShapedArray((*batch, *shape), jnp.result_type(float)) for shape in shapes]


_call = Primitive("regimejax_vectorised")
_call.multiple_results = True
_call.def_impl(_run)
_call.def_abstract_eval(_result_types)
ad.primitive_jvps[_call] = _derivative
batching.fancy_primitive_batchers[_call] = _batched
mlir.register_lowering(_call, mlir.lower_fun(_run, multiple_results=True))


def vectorised(function: Callable[..., Float[Array, ""]], *arguments: Array, lanes: int = _LANES) -> Float[Array, ""]:
    """`function(*arguments)`, where the function closes over nothing that is traced.

    With one lane, a CPU takes the samples in turn, which suits a function that fills the lanes by itself.
    """
    return _call.bind(*map(jnp.asarray, arguments), call=_Call(function, lanes))[0]
