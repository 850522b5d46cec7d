"""A user's `fixed`: checked, and completed by what ties and structure imply."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from regimejax.numerics.arrays import is_traced
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.joint import Covariance, Simplex
from regimejax.parameters.validity import as_traced, as_values, check_names, check_values


def fixed_pattern(declarations: tuple[Declaration, ...], fixed: Mapping[str, Float[np.ndarray, "..."]]) -> Params:
    """The output of `resolve_fixed` with every parameter present, NaN where free."""
    return {d.name: fixed.get(d.name, np.full(d.shape, np.nan)) for d in declarations}


def resolve_fixed(declarations: tuple[Declaration, ...], fixed: Mapping[str, Any] | None) -> Params:
    """Validated arrays of the fixed entries, NaN where free, including those that ties and structure imply."""
    fixed = {} if fixed is None else fixed
    check_names(declarations, fixed, "fixed", complete=False)
    given = {d.name: as_values(d, fixed[d.name], "fixed", broadcast=True) for d in declarations if d.name in fixed}
    resolved = {}
    for d in declarations:
        if d.name not in given and d.pinned is None:
            continue
        value = given.get(d.name, np.full(d.shape, np.nan))
        if d.pinned is not None:
            value = np.where(np.isnan(value), d.pinned, value)
        if isinstance(d.constraint, Covariance):
            value = np.where(np.isnan(value), np.swapaxes(value, -1, -2), value)
        if np.any(d.shared):
            high, low = np.fmax.reduce(value, 0), np.fmin.reduce(value, 0)
            if np.any((high > low) & d.shared):
                raise ValueError(f"fixed[{d.name!r}] gives different values to entries that the model shares")
            value = np.where(d.shared, high, value)
        check_values([d], {d.name: value}, "fixed")
        if isinstance(d.constraint, Simplex):
            value = _complete_rows(value)
        if not np.isnan(value).all():
            resolved[d.name] = value
    check_values(declarations, resolved, "fixed")
    return resolved


def _complete_rows(value: Float[np.ndarray, "... K"]) -> Float[np.ndarray, "... K"]:
    """Fill in the probabilities that the fixed ones determine, and make complete rows sum exactly to one."""
    free, left = np.isnan(value), 1 - np.nansum(value, -1, keepdims=True)
    determined = free & ((free.sum(-1, keepdims=True) == 1) | (left < 1e-12))
    value = np.where(determined, np.where(left < 1e-12, 0.0, left), value)
    total = value.sum(-1, keepdims=True)
    return value / np.where(np.abs(total - 1) > 1e-12, total, 1.0)


def _is_given(value: Any) -> Bool[np.ndarray, "..."]:
    """The entries that are not plainly NaN. `grad` leaves a value plain beneath it, and `jit` and `vmap` do not."""
    if isinstance(value, list | tuple):
        return np.array([_is_given(each) for each in value])
    if isinstance(value, eqx.Module):
        return np.array(True)
    value = lax.stop_gradient(value) if is_traced(value) else value
    return np.ones(value.shape, bool) if is_traced(value) else ~np.isnan(value)


def _completed(d: Declaration, given: Any) -> tuple[Bool[np.ndarray, "*shape"], Float[Array, "*shape"]]:
    """Which entries a traced value fixes, and their values, with zeros elsewhere."""
    values = as_traced(d, given, "fixed", broadcast=True)
    held = np.broadcast_to(_is_given(given), d.shape)
    values = jnp.where(held, values, 0.0)
    if d.pinned is not None:
        held, values = held | ~np.isnan(d.pinned), jnp.where(held, values, np.nan_to_num(d.pinned))
    if isinstance(d.constraint, Covariance):
        held, values = held | held.mT, jnp.where(held, values, values.mT)
    if np.any(d.shared):
        values = jnp.where(d.shared, values.sum(0) / np.maximum(held.sum(0), 1), values)
        held = np.where(d.shared, held.any(0), held)
    return held, values


def resolve_traced(declarations: tuple[Declaration, ...], fixed: Mapping[str, Any] | None) -> tuple[Params, Params]:
    """`resolve_fixed` with zeros for the values that are traced, and all the values with zeros where they are free."""
    fixed = {} if fixed is None else fixed
    check_names(declarations, fixed, "fixed", complete=False)
    pattern = resolve_fixed(declarations, {name: value for name, value in fixed.items() if not is_traced(value)})
    values = {name: np.nan_to_num(value) for name, value in pattern.items()}
    for d in (d for d in declarations if is_traced(fixed.get(d.name))):
        held, values[d.name] = _completed(d, fixed[d.name])
        pattern[d.name] = np.where(held, 0.0, np.nan)
    return pattern, values
