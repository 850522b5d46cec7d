"""A user's function of the parameters that a search takes off the log-likelihood."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Float

from regimejax.parameters.declaration import Declaration, Params, with_modules


class Penalty:
    """It is traced at once and known by its operations, so a weight that changes between fits is never missed."""

    def __init__(self, function: Callable[[Params], Any], declarations: Sequence[Declaration]) -> None:
        if not callable(function):
            raise TypeError(f"penalty must be a JAX function of the parameters, not {function!r:.60}")
        self.function, self._names = function, [d.name for d in declarations]

        def of_arrays(*values: Array) -> Array:
            params = dict(zip(self._names, values, strict=True))
            return jnp.asarray(function(with_modules(declarations, params)), float)

        shapes = [jax.ShapeDtypeStruct(d.shape, float) for d in declarations]
        traced = jax.make_jaxpr(of_arrays)(*shapes)
        if (shape := traced.out_avals[0].shape) != ():
            raise ValueError(f"penalty must return one number, not an array of shape {shape}; sum it")
        self._compiled = jax.jit(jaxpr_as_fun(traced), keep_unused=True)
        self.identity = hashlib.sha256(self._compiled.lower(*shapes).as_text().encode()).hexdigest()

    def __call__(self, params: Params) -> Float[Array, ""]:
        return self._compiled(*(params[name] for name in self._names))[0]

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Penalty) and self.identity == other.identity
