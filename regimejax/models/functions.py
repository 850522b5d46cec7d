"""What the parts that hold users' functions of one period have in common."""

from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from regimejax.parameters.declaration import Params
from regimejax.parts.parameter import Parameter
from regimejax.parts.structure import setting


def _as_parameters(value: Any) -> tuple[Parameter, ...]:
    parameters = tuple(value) if isinstance(value, Iterable) else (value,)
    if not all(isinstance(parameter, Parameter) for parameter in parameters):
        raise ValueError("parameters must be a list of Parameter(name, start, constraint)")
    return parameters


def _as_function(value: Any, name: str) -> Callable:
    if not callable(value):
        raise ValueError(f"{name} must be a function, not {value!r}")
    return value


def function_setting(name: str) -> Any:
    return setting(check=lambda value: _as_function(value, name))


def parameters_setting() -> Any:
    return setting(check=_as_parameters, show=lambda parameters: repr([each.name for each in parameters]))


def shapes_of(parameters: Iterable[Parameter]) -> Params:
    """Stand-ins on which to trace a function. A module stands for itself."""
    return {
        each.name: each.start
        if isinstance(each.start, eqx.Module)
        else jax.ShapeDtypeStruct(np.shape(each.start), float)
        for each in parameters
    }


def check_indexes(function: Callable, name: str, *arguments: Any) -> None:
    """Refuse a written index beyond an array's end, for which JAX silently takes the last entry.

    It traces such an index as a choice between that constant and its sum with the array's length.
    """
    lengths: dict[int, Any] = {}
    for step in eqx.filter_make_jaxpr(function)(*arguments)[0].eqns:
        constants = [each.val if isinstance(each, Literal) else None for each in step.invars]
        if step.primitive.name == "add" and all(each is not None for each in constants):
            lengths[id(step.outvars[0])] = constants[1]
        elif step.primitive.name == "select_n" and constants[1] is not None and id(step.invars[-1]) in lengths:
            index, length = constants[1], lengths[id(step.invars[-1])]
            if jnp.issubdtype(step.outvars[0].aval.dtype, jnp.integer) and not -length <= index < length:
                raise ValueError(
                    f"your {name} function takes entry {int(index)} of an array of length {int(length)}; give its "
                    "parameters an entry for each regime, and pass the columns and lags that it uses"
                )


def over_cases(function: Callable, name: str, shape: tuple[int, ...], params: Params, *cases: Any) -> Any:
    """Call a user's function on each case along the last axis, and check the shape that it returns."""

    def one(*case: Any) -> Any:
        value = jnp.asarray(function(params, *case), dtype=float)
        if value.shape not in (shape, ()) and not (value.size == 1 == np.prod(shape)):
            raise ValueError(
                f"your {name} function returned shape {value.shape} for one period; it must return {shape}"
            )
        return jnp.broadcast_to(value.reshape(()) if value.size == 1 else value, shape)

    return jax.vmap(one, in_axes=-1, out_axes=-1)(*cases)
