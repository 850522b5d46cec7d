"""`vmap` with the batch on the last axis of every array, where a processor's vector lanes can hold it.

A filter waits on its own chain of operations, so only other samples can fill the lanes. `jax.vmap` puts them first,
and leaves innermost an axis of two or three regimes. Here a function is traced for one sample and its operations are
replayed with one more axis at the end, so the parts of a model need know nothing of it. An operation without a rule
below is left to `jax.vmap`, which is slower and gives the same values.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array

from regimejax.numerics import logarithm
from regimejax.numerics.arrays import stored

_MOST_WRITTEN_OUT = 16  # terms of a sum
_LONG = 64  # entries in a lane, from which an array is taken to run over time
_WITHOUT_SCALARS = ("add_any", "clamp", "select_n")  # which do not broadcast a number that the lanes share

Operation = Any
"""One equation of a jaxpr."""


class _Value(NamedTuple):
    array: Any
    batched: bool

    def spread(self, lanes: int) -> Array:
        """With a lane axis, whether or not it had one."""
        if self.batched:
            return self.array
        shape = jnp.shape(self.array)
        return lax.broadcast_in_dim(self.array, (*shape, lanes), range(len(shape)))


Rule = Callable[[Operation, Sequence[_Value], int], Any]
"""From an operation, its inputs and the number of lanes, to its results with a lane axis, or NotImplemented."""

_RULES: dict[str, Rule] = {}


def _rule(names: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        _RULES.update(dict.fromkeys(names.split(), rule))
        return rule

    return register


def _spread_to(value: _Value, shape: tuple[int, ...], axes: Sequence[int], lanes: int) -> Array:
    grows = math.prod(shape) > max(_LONG, jnp.size(value.array) // (lanes if value.batched else 1))
    array = stored(value.array) if grows and value.batched else value.array
    return lax.broadcast_in_dim(array, (*shape, lanes), (*axes, len(shape)) if value.batched else axes)


@_rule(
    "abs add add_any and asinh atan2 atanh bitcast_convert_type clamp convert_element_type copy cos cosh div eq erf "
    "erf_inv erfc exp expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow "
    "rsqrt select_n shift_left shift_right_arithmetic sign sin sinh sqrt square stop_gradient sub tanh"
)
def _elementwise(operation: Operation, inputs: Sequence[_Value], lanes: int) -> Any:
    result = operation.outvars[0].aval
    if operation.primitive.name in ("log", "log1p") and result.dtype == np.float64:
        return getattr(logarithm, operation.primitive.name)(inputs[0].array)
    if max(each.aval.ndim for each in operation.invars) != result.ndim:
        return NotImplemented

    def full(value: _Value) -> Any:
        rank = jnp.ndim(value.array) - value.batched
        if not (rank or value.batched or operation.primitive.name in _WITHOUT_SCALARS):
            return value.array
        return _spread_to(value, result.shape, range(rank), lanes)

    return operation.primitive.bind(*map(full, inputs), **operation.params)


@_rule("concatenate cumsum rev split squeeze stack unstack")
def _along_leading_axes(operation: Operation, inputs: Sequence[_Value], lanes: int) -> Any:
    return operation.primitive.bind(*(each.spread(lanes) for each in inputs), **operation.params)


@_rule("broadcast_in_dim")
def _broadcast(operation: Operation, inputs: Sequence[_Value], lanes: int) -> Any:
    return _spread_to(inputs[0], operation.params["shape"], operation.params["broadcast_dimensions"], lanes)


@_rule("reshape")
def _reshape(operation: Operation, inputs: Sequence[_Value], lanes: int) -> Any:
    if operation.params["dimensions"] is not None:
        return NotImplemented
    return lax.reshape(inputs[0].array, (*operation.params["new_sizes"], lanes))


@_rule("transpose")
def _transpose(operation: Operation, inputs: Sequence[_Value], lanes: int) -> Any:
    order = operation.params["permutation"]
    return lax.transpose(inputs[0].array, (*order, len(order)))


@_rule("slice")
def _slice(operation: Operation, inputs: Sequence[_Value], lanes: int) -> Any:
    start, stop, strides = (operation.params[name] for name in ("start_indices", "limit_indices", "strides"))
    return lax.slice(inputs[0].array, (*start, 0), (*stop, lanes), strides and (*strides, 1))


@_rule("pad")
def _pad(operation: Operation, inputs: Sequence[_Value], lanes: int) -> Any:
    if inputs[1].batched:
        return NotImplemented
    return lax.pad(inputs[0].array, inputs[1].array, (*operation.params["padding_config"], (0, 0, 0)))


@_rule("dynamic_slice")
def _dynamic_slice(operation: Operation, inputs: Sequence[_Value], lanes: int) -> Any:
    if any(each.batched for each in inputs[1:]):
        return NotImplemented
    start = [each.array for each in inputs[1:]]
    return lax.dynamic_slice(inputs[0].array, (*start, 0 * start[0]), (*operation.params["slice_sizes"], lanes))


_JOINS = {
    "reduce_sum": lax.add,
    "reduce_max": lambda a, b: lax.select((a > b) | (a != a), a, b),
    "reduce_min": lambda a, b: lax.select((a < b) | (a != a), a, b),
    "reduce_or": lax.bitwise_or,
    "reduce_and": lax.bitwise_and,
}


def _reduced(join: Callable[[Array, Array], Array], array: Array, axis: int) -> Array:
    """XLA's own reductions run down one lane at a time, so a short one is written out, and a long sum is a product."""
    size = array.shape[axis]
    if size <= _MOST_WRITTEN_OUT:
        return functools.reduce(join, [lax.index_in_dim(array, i, axis, keepdims=False) for i in range(size)])

    if join is lax.add and jnp.issubdtype(array.dtype, jnp.floating):
        leading, ones = tuple(range(axis)), jnp.ones(array.shape[: axis + 1], array.dtype)
        sums = lax.dot_general(ones, lax.collapse(array, axis + 1), (((axis,), (axis,)), (leading, leading)))
        return sums.reshape(array.shape[:axis] + array.shape[axis + 1 :])

    def term(i: Any) -> Array:
        return lax.dynamic_index_in_dim(array, i, axis, keepdims=False, allow_negative_indices=False)

    return lax.fori_loop(1, size, lambda i, total: join(total, term(i)), term(0))


@_rule(" ".join(_JOINS))
def _reduce(operation: Operation, inputs: Sequence[_Value], lanes: int) -> Any:
    array = inputs[0].array
    if not array.size:
        return operation.primitive.bind(array, **operation.params)
    if array.size > _LONG * lanes and operation.primitive.name == "reduce_max":
        array = stored(array)  # what is shifted by its maximum is read again
    for axis in sorted(operation.params["axes"], reverse=True):
        array = _reduced(_JOINS[operation.primitive.name], array, axis)
    return array


@_rule("dot_general")
def _dot(operation: Operation, inputs: Sequence[_Value], lanes: int) -> Any:
    """As a product with the axes (shared, left, right, summed, lane), which is then reduced."""
    summed, shared = operation.params["dimension_numbers"]
    shape, factors, placed = operation.outvars[0].aval.shape, [], len(shared[0])
    terms = [operation.invars[0].aval.shape[axis] for axis in summed[0]]
    if not math.prod(terms) or len({each.aval.dtype for each in (*operation.invars, *operation.outvars)}) > 1:
        return NotImplemented
    for value, own_shared, own_summed in zip(inputs, shared, summed, strict=True):
        array = value.spread(lanes)
        free = [axis for axis in range(array.ndim - 1) if axis not in (*own_shared, *own_summed)]
        places = (*range(len(own_shared)), *range(placed, placed + len(free)))
        places += tuple(range(len(shape), len(shape) + len(terms) + 1))
        array = lax.transpose(array, (*own_shared, *free, *own_summed, array.ndim - 1))
        factors.append(lax.broadcast_in_dim(array, (*shape, *terms, lanes), places))
        placed += len(free)
    product = factors[0] * factors[1]
    for _ in terms:
        product = _reduced(lax.add, product, product.ndim - 2)
    return product


def _reached(jaxpr: Any, batched: Sequence[bool]) -> list[bool]:
    """Which outputs may depend on the batched inputs."""
    seen = {variable for variable, flag in zip(jaxpr.invars, batched, strict=True) if flag}
    for operation in jaxpr.eqns:
        if any(isinstance(each, core.Var) and each in seen for each in operation.invars):
            seen.update(operation.outvars)
    return [isinstance(each, core.Var) and each in seen for each in jaxpr.outvars]


def _scan(operation: Operation, inputs: Sequence[_Value], lanes: int) -> list[_Value]:
    body, flags = operation.params["jaxpr"], [each.batched for each in inputs]
    whole = sum(a.aval.ndim == b.ndim for a, b in zip(operation.invars, body.in_avals, strict=True))
    carried = sum(a.aval.ndim == b.ndim for a, b in zip(operation.outvars, body.out_avals, strict=True))
    carry = slice(whole - carried, whole)
    for _ in range(carried + 1):
        results = _reached(body.jaxpr, flags)
        flags[carry] = results[:carried] = [a or b for a, b in zip(flags[carry], results, strict=False)]

    def arrays(values: Sequence[_Value], wanted: Sequence[bool]) -> list:
        return [each.spread(lanes) if flag else each.array for each, flag in zip(values, wanted, strict=True)]

    def step(before: list, row: list) -> tuple[list, list]:
        values = [*inputs[: carry.start], *map(_Value, before + row, flags[carry.start :])]
        after = arrays(_replay(body, values, lanes), results)
        return after[:carried], after[carried:]

    settings = {name: operation.params[name] for name in ("length", "reverse")}
    last, rows = lax.scan(step, arrays(inputs[carry], flags[carry]), [a.array for a in inputs[whole:]], **settings)
    return list(map(_Value, last + rows, results))


@_rule("cond")
def _cond(operation: Operation, inputs: Sequence[_Value], lanes: int) -> Any:
    """The shortest branch always runs, and each other one only if some lane takes it."""
    index, branches = inputs[0], operation.params["branches"]

    def run(number: int) -> list[Array]:
        return [each.spread(lanes) for each in _replay(branches[number], inputs[1:], lanes)]

    def overlaid(number: int, results: list[Array]) -> list[Array]:
        return [jnp.where(index.array == number, new, old) for new, old in zip(run(number), results, strict=True)]

    if not index.batched:
        return lax.switch(index.array, [functools.partial(run, number) for number in range(len(branches))])
    shortest, *others = sorted(range(len(branches)), key=lambda number: len(branches[number].eqns))
    results = run(shortest)
    for number in others:
        results = lax.cond((index.array == number).any(), functools.partial(overlaid, number), list, results)
    return results


_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


def _apply(operation: Operation, inputs: Sequence[_Value], lanes: int) -> list[_Value]:
    primitive, arrays = operation.primitive, [each.array for each in inputs]
    if primitive.name in _CALLS:
        return _replay(operation.params[_CALLS[primitive.name]], inputs, lanes)
    plain, batched = functools.partial(primitive.bind, **operation.params), any(each.batched for each in inputs)
    if not batched:
        found = plain(*arrays)
    elif primitive.name == "scan":
        return _scan(operation, inputs, lanes)
    else:
        found = _RULES[primitive.name](operation, inputs, lanes) if primitive.name in _RULES else NotImplemented
        if found is NotImplemented:
            found = jax.vmap(plain, tuple(-1 if each.batched else None for each in inputs), -1)(*arrays)
    return [_Value(each, batched) for each in (found if primitive.multiple_results else [found])]


def _replay(traced: core.ClosedJaxpr, inputs: Sequence[_Value], lanes: int) -> list[_Value]:
    jaxpr = traced.jaxpr
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    values.update((name, _Value(each, False)) for name, each in zip(jaxpr.constvars, traced.consts, strict=True))

    def read(variable: Any) -> _Value:
        return _Value(variable.val, False) if isinstance(variable, core.Literal) else values[variable]

    for operation in jaxpr.eqns:
        values.update(zip(operation.outvars, _apply(operation, list(map(read, operation.invars)), lanes), strict=True))
    return list(map(read, jaxpr.outvars))


def over_lanes(function: Callable[..., Any], *arguments: Any) -> Any:
    """`jax.vmap(function, -1, -1)(*arguments)`. Whatever the lanes share, the function closes over.

    Take derivatives inside the function, since custom rules do not survive the replay.
    """
    leaves = jax.tree.leaves(arguments)
    lanes = leaves[0].shape[-1]
    if lanes == 1:
        results = function(*jax.tree.map(lambda a: lax.squeeze(a, [-1]), arguments))
        return jax.tree.map(lambda a: lax.expand_dims(jnp.asarray(a), [-1]), results)
    one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), arguments)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
    results = _replay(traced, [_Value(leaf, True) for leaf in leaves], lanes)
    return jax.tree.unflatten(jax.tree.structure(shapes), [each.spread(lanes) for each in results])


def to_lanes(tree: Any) -> Any:
    """With the first axis of each array moved to the end."""
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), tree)


def from_lanes(tree: Any) -> Any:
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), tree)
