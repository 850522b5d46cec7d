"""Equinox modules as parameters. Inside the library a module is the vector of its weights, like any other parameter."""

import inspect
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from regimejax.numerics.arrays import is_traced, namespace

NO_ACTIVATION = inspect.signature(eqx.nn.MLP.__init__).parameters["final_activation"].default


class Network:
    """A module's structure and starting weights. Its weights are all its arrays of floating point numbers."""

    def __init__(self, module: eqx.Module) -> None:
        weights, self._rest = eqx.partition(module, eqx.is_inexact_array)
        leaves = jax.tree.leaves(weights)
        self._tree: Any = jax.tree.structure(weights)
        if not leaves or any(np.iscomplexobj(leaf) for leaf in leaves):
            raise ValueError(f"a {type(module).__name__} must hold arrays of real numbers to be estimated")
        self._shapes = [leaf.shape for leaf in leaves]
        # A model that is an argument of a transformation hides its starting weights, which only a fit would read.
        self.start = np.concatenate(
            [np.zeros(leaf.size) if is_traced(leaf) else np.asarray(leaf, float).ravel() for leaf in leaves]
        )

    def module(self, weights: Float[Any, " n"]) -> eqx.Module:
        ends = np.cumsum([math.prod(shape) for shape in self._shapes]).tolist()
        leaves = [weights[a:b].reshape(shape) for a, b, shape in zip([0, *ends], ends, self._shapes, strict=False)]
        return eqx.combine(jax.tree.unflatten(self._tree, leaves), self._rest)

    def weights(self, module: Any, label: str) -> Float[Any, " n"]:
        """Those of a module of this structure. Anything but a module is taken to be its weights already."""
        if not isinstance(module, eqx.Module):
            return module
        weights, rest = eqx.partition(module, eqx.is_inexact_array)
        leaves = jax.tree.leaves(weights)
        if (shapes := [leaf.shape for leaf in leaves]) != self._shapes:
            raise ValueError(f"{label} has arrays of the shapes {shapes}, but this model's module has {self._shapes}")
        if self._tree != jax.tree.structure(weights) or not _are_alike(rest, self._rest):
            raise ValueError(
                f"{label} differs from this model's module in more than its weights, as in its class or an "
                "activation; build the model with this module"
            )
        xp = np if not is_traced(leaves) else namespace(leaves)
        return xp.concatenate([xp.asarray(leaf, float).ravel() for leaf in leaves])


def _are_alike(one: eqx.Module, other: eqx.Module) -> bool:
    """Functions are compared by name, since a copy of a module has copies of them. Gradients hold none at all."""

    def plain(module: eqx.Module) -> list:
        return [getattr(leaf, "__name__", leaf) for leaf in jax.tree.leaves(module) if not eqx.is_array(leaf)]

    return plain(one) in ([], plain(other))


def module_key(module: eqx.Module) -> tuple:
    """A key that is equal for equal modules."""
    leaves, tree = jax.tree.flatten(module)

    def plain(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        if is_traced(leaf):
            return leaf.shape
        is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return leaf.shape, np.asarray(jax.random.key_data(leaf) if is_key else leaf, float).tobytes()

    return tree, *map(plain, leaves)
