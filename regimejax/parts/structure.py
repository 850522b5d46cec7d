"""What models and their parts have in common: they hold settings only, and are known by their class."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax

from regimejax.parameters.described import PicklesNetworks
from regimejax.parameters.networks import module_key

S = TypeVar("S", bound="Structure")

_ours: dict[str, type["Structure"]] = {}
_users: dict[str, type["Structure"]] = {}


class _HoldsModules(type(eqx.Module)):  # type: ignore[misc]
    """Equinox warns of arrays in a static field, lest they be meant to train. Ours are only where a network starts."""

    def __call__(cls, *settings: Any, **named: Any) -> Any:
        if not any(map(eqx.is_array, jax.tree.leaves((settings, named)))):
            return super().__call__(*settings, **named)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "A JAX array is being set as static")
            return super().__call__(*settings, **named)


_metaclass: Any = {"metaclass": _HoldsModules}  # which type checkers need not see


class Structure(eqx.Module, PicklesNetworks, **_metaclass):
    """A model or a part of one. It prints as the call that builds it."""

    # Equinox wraps each method, on every access, in a module that carries the arrays of `self`. There are none
    # here, and the wrapping took a third of a fit's time.
    __getattribute__ = object.__getattribute__

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        known = _ours if is_built_in(cls) else _users
        known[cls.__name__] = cls

    def __check_init__(self) -> None:
        for name, value in settings_of(self).items():
            try:
                hash(signature(value))
            except TypeError:
                raise TypeError(
                    f"the setting {name!r} of {type(self).__name__} is a {type(value).__name__}, which could change "
                    "after the model is compiled; use numbers, text, tuples, functions, Equinox modules or other parts"
                ) from None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and signature(self) == signature(other)

    def __hash__(self) -> int:
        return hash(signature(self))

    def __repr__(self) -> str:
        shown = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if (show := field.metadata.get("show")) is not None:
                shown.append(show(value))
            elif field.default is dataclasses.MISSING:
                shown.append(_text(value))
            elif value != field.default:
                shown.append(f"{field.name}={_text(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"


def _text(value: Any) -> str:
    if isinstance(value, eqx.Module) and not isinstance(value, Structure):
        return type(value).__name__
    return getattr(value, "__name__", "function") if callable(value) else repr(value)


def is_built_in(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "regimejax"


def class_named(name: str, built_in: bool) -> type[Structure] | None:
    """One of our classes, or the latest of that name that the user's code has defined in this process."""
    return (_ours if built_in else _users).get(name)


def setting(default: Any = dataclasses.MISSING, check: Callable | None = None, *args: Any, **notes: Any) -> Any:
    """A static field whose value passes through `check(value, *args)` on the way in.

    The notes are `flag`, its `Flag` on the command line; `without`, a `Flag` that sets it to None; `show`, a function
    that prints it even at its default; `names_column`, `names_columns` and `names_series`, for one that may hold the
    name of a column of x, several of those, or names of y's; and `optional`, for one that a released class has gained,
    which files leave out at its default.
    """

    def convert(value: Any) -> Any:
        return value if check is None else check(value, *args)

    return eqx.field(static=True, converter=convert, default=default, metadata=notes)


def settings_of(structure: Structure) -> dict[str, Any]:
    return {field.name: getattr(structure, field.name) for field in dataclasses.fields(structure)}


def notes_of(structure: Structure) -> dict[str, Mapping[str, Any]]:
    return {field.name: field.metadata for field in dataclasses.fields(structure)}


@functools.lru_cache(maxsize=256)
def _setting_names(kind: type) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(kind))


def signature(value: Any) -> Any:
    """A key that is equal for equal structures."""
    if isinstance(value, Structure):
        return (type(value), *(signature(getattr(value, name)) for name in _setting_names(type(value))))
    return module_key(value) if isinstance(value, eqx.Module) else value


def replace(structure: S, **changes: Any) -> S:
    """A copy with some settings changed."""
    return type(structure)(**settings_of(structure) | changes)


def setting_holder(structure: Structure, name: str) -> str | None:
    """The setting under which a model or a part has one of this name: the name itself, or the part that has it."""
    settings = settings_of(structure)
    if name in settings:
        return name
    parts = (key for key, part in settings.items() if isinstance(part, Structure) and setting_holder(part, name))
    return next(parts, None)


def with_setting(structure: S, name: str, count: int | None) -> S:
    """With another number of lags or regimes, in whichever part has that setting."""
    if count is None:
        return structure
    if (key := setting_holder(structure, name)) is None:
        raise ValueError(f"{structure} has no setting for its number of {name}; try only those that it can have")
    return replace(structure, **{key: count if key == name else with_setting(getattr(structure, key), name, count)})
