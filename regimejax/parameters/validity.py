"""Checks on a user's values. A plain call refuses those that are invalid, and a traced one gives NaN."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from regimejax.numerics.arrays import namespace
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.joint import Budget
from regimejax.parameters.weights import Weight, not_stationary

Tree = TypeVar("Tree")


def _weights_of(declaration: Declaration, value: Any, role: str) -> Any:
    network = declaration.network
    return value if network is None else network.weights(value, f"{role}[{declaration.name!r}]")


def _for_all(declaration: Declaration, array: Any) -> Any:
    """A parameter with one row for all regimes may be given without that axis, or with equal rows."""
    shape = declaration.shape
    if declaration.shared is not True or shape[0] != 1:
        return array
    if isinstance(array, np.ndarray) and array.shape[1:] == shape[1:] and array.ndim and len(array):
        return array[:1] if np.array_equal(array, array[[0] * len(array)], equal_nan=True) else array
    return array.reshape(shape) if array.shape == shape[1:] or array.size == math.prod(shape) == 1 else array


def as_values(declaration: Declaration, value: Any, role: str, broadcast: bool) -> Float[np.ndarray, "*shape"]:
    """A user's value for a parameter as an array of the declared shape."""
    name, shape, value = declaration.name, declaration.shape, _weights_of(declaration, value, role)
    try:
        array = _for_all(declaration, np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        raise ValueError(f"{role}[{name!r}] must be numbers of shape {shape}, not {value!r}") from None
    if array.shape != shape and not (broadcast and array.ndim == 0):
        raise ValueError(f"{role}[{name!r}] has shape {array.shape}, but this model and data need {shape}")
    if np.isinf(array).any():
        raise ValueError(f"{role}[{name!r}] holds an infinity; use finite numbers")
    return np.broadcast_to(array, shape)


def as_traced(declaration: Declaration, value: Any, role: str, broadcast: bool) -> Float[Array, "*shape"]:
    """The same for a value that cannot be inspected."""
    name, shape = declaration.name, declaration.shape
    array = _for_all(declaration, jnp.asarray(_weights_of(declaration, value, role), float))
    if array.shape != shape and not (broadcast and array.ndim == 0):
        raise ValueError(f"{role}[{name!r}] has shape {array.shape}, but this model and data need {shape}")
    return jnp.broadcast_to(array, shape)


def check_names(declarations: Iterable[Declaration], given: Any, role: str, complete: bool) -> None:
    """Refuse names that the model does not have and, if `complete`, the absence of any that it has."""
    names = [declaration.name for declaration in declarations]
    if not isinstance(given, Mapping):
        raise TypeError(f"{role} must be a dict with keys among {names}, not {type(given).__name__}")
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"{role} names {unknown}, which this model does not have; its parameters are {names} "
            "(coefficients of x and z exist only when x and z are passed)"
        )
    if complete and (absent := [name for name in names if name not in given]):
        raise ValueError(f"{role} lacks {absent}; this model needs {names}")


def _outside(label: str, rule: str, value: Any) -> str:
    return f"{label} {rule}, but is {np.array2string(value, threshold=20)}"


def _breaches(
    declarations: Iterable[Declaration], values: Params, role: str
) -> Iterator[tuple[Bool[Any, ""], Callable[[], str]]]:
    """For each rule in turn, whether the values break it, and a function that says how. NaN entries break none."""
    rules, xp = [], namespace(values)
    for d in (d for d in declarations if d.name in values):
        label, value = f"{role}[{d.name!r}]", values[d.name]
        for broken, rule in d.constraint.breaches(value):
            yield broken, functools.partial(_outside, label, rule, value)
        if d.pinned is not None:
            rule = f"must keep the entries that the model fixes, {d.pinned.tolist()}"
            yield (abs(value - d.pinned) > 1e-3).any(), functools.partial(_outside, label, rule, value)
        if isinstance(d.constraint, Budget):
            group = [key for key in (d.name, *d.constraint.partners) if key in values]
            total = sum(xp.nansum(values[key].reshape(len(values[key]), -1), 1) for key in group)
            yield xp.any(total >= 1), functools.partial(not_stationary, f"in {role}, {' + '.join(group)}", total)
        elif isinstance(d.constraint, Weight):
            rules.append(d.constraint.rule)
    # A rule of several weights needs other parameters to be valid, so it comes last.
    for together in dict.fromkeys(rules):
        yield from together.breaches(values, f"in {role}, ")


def check_values(
    declarations: Iterable[Declaration], values: Mapping[str, Float[np.ndarray, "..."]], role: str
) -> None:
    """Refuse values outside their constraints. NaN entries are not judged."""
    for broken, words in _breaches(declarations, dict(values), role):
        if broken:
            raise ValueError(words())


def are_valid(declarations: Iterable[Declaration], params: Params) -> Bool[Array, ""]:
    """Inside a trace, whether `checked_params` would accept them."""
    params = lax.stop_gradient(jax.tree.map(jnp.asarray, params))
    valid = jnp.isfinite(jnp.concatenate([value.ravel() for value in params.values()])).all()
    for broken, _ in _breaches(declarations, params, "params"):
        valid &= ~broken
    return valid


def nan_unless(valid: Bool[Array, ""], result: Tree) -> Tree:
    """A result whose real numbers are otherwise NaN, and so are their derivatives."""
    factor = jnp.where(valid, 1.0, jnp.nan)
    return jax.tree.map(lambda leaf: leaf * factor if jnp.result_type(leaf).kind == "f" else leaf, result)


def checked_afterwards(value: Float[Array, ""], check: Callable[[], Bool[Array, ""]]) -> Float[Array, ""]:
    """`nan_unless(check(), value)`, with the check as one operation that waits for the value.

    XLA wakes a second thread when many operations are ready at once, as a list of small tests would be, and that takes
    half as long as a whole small filter.
    """
    return nan_unless(lax.cond(jnp.isnan(lax.stop_gradient(value)), lambda: False, check), value)


def checked_start(declarations: tuple[Declaration, ...], start: Any) -> Params:
    """Valid values for some of the parameters."""
    check_names(declarations, start, "start", complete=False)
    values = {d.name: as_values(d, start[d.name], "start", broadcast=True) for d in declarations if d.name in start}
    for name, value in values.items():
        if np.isnan(value).any():
            raise ValueError(f"start[{name!r}] holds NaN; give numbers, or leave the parameter out")
    check_values(declarations, values, "start")
    return values


def checked_params(declarations: tuple[Declaration, ...], params: Any, role: str = "params") -> Params:
    """A complete, valid set of parameters as NumPy arrays."""
    check_names(declarations, params, role, complete=True)
    values = {d.name: as_values(d, params[d.name], role, broadcast=False) for d in declarations}
    for name, value in values.items():
        if np.isnan(value).any():
            raise ValueError(f"{role}[{name!r}] holds NaN; use finite numbers")
    check_values(declarations, values, role)
    return values


def traced_params(declarations: tuple[Declaration, ...], params: Any, role: str = "params") -> Params:
    """A complete set of parameters in the declared shapes, of which `are_valid` must say the rest."""
    check_names(declarations, params, role, complete=True)
    return {d.name: as_traced(d, params[d.name], role, broadcast=False) for d in declarations}
