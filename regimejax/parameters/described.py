"""Equinox's own `Linear` and `MLP` as plain values, so that a model with one can be saved and pickled."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from regimejax.parameters.networks import NO_ACTIVATION, Network, module_key

_KINDS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "Linear": (eqx.nn.Linear, ("in_features", "out_features", "use_bias")),
    "MLP": (eqx.nn.MLP, ("in_size", "out_size", "width_size", "depth", "use_bias", "use_final_bias")),
}
_NAMES = "celu elu gelu leaky_relu mish relu relu6 selu sigmoid silu soft_sign softplus tanh"
_ACTIVATIONS = {name: getattr(jax.nn, name) for name in _NAMES.split()} | {"none": NO_ACTIVATION}


def encode_network(module: eqx.Module) -> dict[str, Any] | None:
    """Its sizes, the names of its activations and its starting weights, if those rebuild it exactly."""
    kind, names = _KINDS.get(type(module).__name__, (None, ()))
    if type(module) is not kind:
        return None
    described: dict[str, Any] = {"module": kind.__name__, "sizes": {name: getattr(module, name) for name in names}}
    described |= {"activations": {}, "weights": Network(module).start.tolist()}
    for role in ("activation", "final_activation") if kind is eqx.nn.MLP else ():
        known = (name for name, function in _ACTIVATIONS.items() if function is getattr(module, role))
        described["activations"][role] = next(known, None)
    try:
        return described if module_key(decode_network(described)) == module_key(module) else None
    except (KeyError, TypeError):
        return None


def decode_network(described: dict[str, Any]) -> eqx.Module:
    (kind, names), weights = _KINDS[described["module"]], jnp.asarray(described["weights"], float)
    settings = {name: described["sizes"][name] for name in names}
    settings |= {role: _ACTIVATIONS[name] for role, name in described["activations"].items()}
    if settings.get("depth", 0) > len(weights):
        raise TypeError("network")
    leaves, tree = jax.tree.flatten(eqx.filter_eval_shape(kind, **settings, key=jax.random.key(0)))
    if sum(math.prod(leaf.shape) for leaf in leaves if isinstance(leaf, jax.ShapeDtypeStruct)) != len(weights):
        raise TypeError("network")
    blank = [jnp.zeros(leaf.shape) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf for leaf in leaves]
    return Network(jax.tree.unflatten(tree, blank)).module(weights)


class _Described(NamedTuple):
    described: dict[str, Any]


class PicklesNetworks:
    """For a class whose fields may hold modules. An `MLP` cannot be pickled as it is, because of its activations."""

    def __getstate__(self) -> dict[str, Any]:
        networks = {name: encode_network(value) for name, value in vars(self).items() if isinstance(value, eqx.Module)}
        return vars(self) | {name: _Described(each) for name, each in networks.items() if each is not None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            vars(self)[name] = decode_network(value.described) if isinstance(value, _Described) else value
