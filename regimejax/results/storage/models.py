"""Models as JSON. A description names classes and holds settings, and never any code.

A class is looked up among those that this process has already defined as models or parts. Nothing is imported.
"""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from regimejax.parameters.described import decode_network, encode_network
from regimejax.parts.parameter import Parameter
from regimejax.parts.structure import Structure, class_named, is_built_in, settings_of

_OPAQUE = {"class": "function"}


class Missing(Exception):
    """The description needs something that only the user's code can supply: a class by this name, or a function."""

    def __init__(self, name: str | None) -> None:
        super().__init__(name)
        self.name = name


def _stated(value: Structure | Parameter) -> dict[str, Any]:
    """Without the optional settings that are at their defaults, so that files from before them still match."""
    return {
        field.name: getattr(value, field.name)
        for field in dataclasses.fields(value)
        if not (field.metadata.get("optional") and getattr(value, field.name) == field.default)
    }


def encode_model(value: Any, mark_own: bool = True) -> Any:
    """A model as nested dicts of its class and settings. A function, or anything else that JSON lacks, leaves a mark.

    A user's class is marked `own`, so that one of ours that later takes the same name is never mistaken for it.
    """
    if isinstance(value, Structure | Parameter):
        described = {
            "class": type(value).__name__,
            "settings": {k: encode_model(v, mark_own) for k, v in _stated(value).items()},
        }
        return described | {"own": True} if mark_own and not is_built_in(type(value)) else described
    if isinstance(value, eqx.Module):
        return encode_network(value) or _OPAQUE
    if type(value) is tuple:
        return [encode_model(item, mark_own) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return value if type(value) in (type(None), bool, int, float, str) else _OPAQUE


def holds_own_code(value: Any) -> bool:
    """Whether a model has a user's classes or functions, which can change while their names stay the same."""
    if isinstance(value, Structure):
        return not is_built_in(type(value)) or any(map(holds_own_code, settings_of(value).values()))
    if isinstance(value, tuple):
        return any(map(holds_own_code, value))
    return encode_model(value) == _OPAQUE


def _is_opaque(described: Any) -> bool:
    return any(map(_is_opaque, described)) if isinstance(described, list) else described == _OPAQUE


def _class_of(described: dict[str, Any], given: Any) -> type | None:
    name = described["class"]
    if not described.get("own") and (ours := Parameter if name == "Parameter" else class_named(name, True)):
        return ours
    return type(given) if type(given).__name__ == name else class_named(name, False)


def decode_model(described: Any, given: Any = None) -> Any:
    """The described model. Parts that hold a user's functions are taken whole from the same place in `given`."""
    if isinstance(described, list):
        others = given if isinstance(given, tuple) and len(given) == len(described) else [None] * len(described)
        return tuple(map(decode_model, described, others))
    if not isinstance(described, dict):
        return described
    if "module" in described:
        return decode_network(described)
    name, settings = described["class"], described["settings"]
    if not isinstance(settings, dict):
        raise TypeError("model")
    if any(map(_is_opaque, settings.values())):
        if type(given).__name__ != name:
            raise Missing(None)
        return given
    if (kind := _class_of(described, given)) is None:
        raise Missing(name)
    decoded = {key: decode_model(value, getattr(given, key, None)) for key, value in settings.items()}
    if not is_built_in(kind) and set(decoded) - {field.name for field in dataclasses.fields(kind)}:
        raise Missing(name)
    return kind(**decoded)
