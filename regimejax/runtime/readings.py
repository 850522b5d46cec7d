"""What a user's code reads beside its arguments: globals, closures, and the contents of those.

Compiled code holds these values as they were when it was traced, so it may serve only while they stay the same.
"""

import contextlib
import dataclasses
import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from regimejax.runtime.bytecode import names_in

Members = Iterable[tuple[Any, Any]]

_PLAIN = (bool, int, float, complex, str, bytes, types.NoneType, np.generic, range, slice)
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_LIBRARIES = {"regimejax", "jax", "jaxlib", "numpy", "scipy", "pandas", "equinox", "optax"} | sys.stdlib_module_names
_WRAPPED = ("__wrapped__", "__func__", "__self__", "func", "args", "keywords", "fget", "jvp", "fwd", "bwd")
_BUILDERS = {"__init__", "__post_init__", "__check_init__"}


class _Same:
    """Equal only for one object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def _contents(array: Any) -> Hashable:
    try:
        values = np.asarray(array)
    except (TypeError, ValueError, RuntimeError):  # a random key, a traced array or a deleted one
        return _Same(array)
    content = repr(values.tolist()).encode() if values.dtype == object else values.tobytes()
    return values.shape, values.dtype, hashlib.sha1(content, usedforsecurity=False).digest()


def _cells(function: types.FunctionType) -> Iterator[tuple[str, Any]]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it has not been assigned yet
            yield name, cell.cell_contents


class _Walk:
    """From a value through all the code that it holds, and all that this names.

    The packages that the value itself refers to count as the user's. Other installed ones are taken not to change.
    """

    def __init__(self) -> None:
        self.packages, self.attributes, self.written = {"__main__"}, {"__call__", "__getitem__"}, set[str]()
        self.values: dict[str, Hashable] = {}
        self.seen: dict[int, tuple[str, Any]] = {}

    def through(self, root: Any) -> dict[str, Hashable]:
        """An attribute may be met before the code that uses it, so the walk repeats until it learns no more names."""
        known = 0
        while known < (known := len(self.attributes) + len(self.written)):
            self.values, self.seen = {}, {}
            self.visit("", root, True)
        return self.values

    def is_users(self, module: Any, is_held: bool) -> bool:
        if (package := str(module).partition(".")[0]) in _LIBRARIES:
            return False
        if is_held:
            self.packages.add(package)
        file = getattr(sys.modules.get(package), "__file__", None) or ""
        return package in self.packages or not file.startswith(_INSTALLED)

    def used(self, members: Mapping[str, Any]) -> Members:
        return [(name, members[name]) for name in sorted(self.attributes.intersection(members) - _BUILDERS)]

    def read_by(self, function: types.FunctionType) -> Members:
        names, known = names_in(function.__code__), function.__globals__
        self.attributes |= names.attributes
        self.written |= names.written
        found = {name: known[name] for name in sorted(names.variables) if name in known} | dict(_cells(function))
        found["<defaults>"] = function.__defaults__, function.__kwdefaults__
        return [*found.items(), *self.used(vars(function))]

    def of_class(self, kind: type, is_held: bool) -> Members:
        own = [each for each in kind.__mro__ if self.is_users(each.__module__, is_held)]
        members = {name: member for each in reversed(own) for name, member in vars(each).items()}
        if any(each.__module__.startswith("regimejax.") for each in kind.__mro__):  # we may call any of its methods
            self.attributes |= {name for name in members if not name.startswith("__")}
        return [member for each in own for member in self.used(vars(each))]

    def opened(self, value: Any, is_held: bool) -> tuple[Hashable, Members, bool]:
        """What stands for a value, the values within it, and whether it holds those as the root holds it."""
        if isinstance(value, types.FunctionType) and self.is_users(value.__globals__.get("__name__"), is_held):
            return value.__code__, self.read_by(value), False
        if isinstance(value, Mapping):
            return len(value), [(repr(key), each) for key, each in list(value.items())], is_held
        if isinstance(value, list | tuple | set | frozenset):
            if all(isinstance(each, _PLAIN) for each in value):
                return repr(value), (), False
            return len(value), enumerate(value), is_held
        if isinstance(value, types.ModuleType):
            return value.__name__, self.used(vars(value)) if self.is_users(value.__name__, False) else (), False
        if isinstance(value, type):
            return value.__qualname__, self.of_class(value, is_held), False
        kind = type(value)
        if dataclasses.is_dataclass(value) and (is_held or not self.is_users(kind.__module__, False)):
            fields = [(field.name, getattr(value, field.name, None)) for field in dataclasses.fields(value)]
            return None, [("<class>", kind), *fields], is_held
        if self.is_users(kind.__module__, is_held) or kind.__name__ in ("SimpleNamespace", "Namespace"):
            slots = {name: getattr(value, name, None) for name in getattr(kind, "__slots__", ())}
            return None, [("<class>", kind), *self.used(getattr(value, "__dict__", slots))], False
        # A library's wrapper, such as `jax.jit` or an optimiser with a schedule, may hold the user's code.
        is_wrapper = callable(value) or isinstance(value, property | classmethod | functools.cached_property)
        inside = [(name, getattr(value, name)) for name in _WRAPPED if is_wrapper and hasattr(value, name)]
        if isinstance(value, types.FunctionType):
            inside += [(name, each) for name, each in _cells(value) if callable(each) or isinstance(each, tuple)]
        return _Same(kind if inside else value), inside, is_held

    def visit(self, path: str, value: Any, is_held: bool) -> None:
        if isinstance(value, _PLAIN):
            self.values[path] = repr(value)
        elif hasattr(type(value), "__array__"):
            self.values[path] = _contents(value)
        elif id(value) in self.seen:
            self.values[path] = self.seen[id(value)][0]
        else:
            self.seen[id(value)] = (path, value)
            self.values[path], inside, holds = self.opened(value, is_held)
            for name, each in inside:
                if holds or name not in self.written:
                    self.visit(f"{path}.{name}", each, holds)


class Readings:
    """All that the user's code within a value reads, as it stands now. What that code itself changes is left out."""

    def __init__(self, root: Hashable) -> None:
        self._root, self.values = root, _Walk().through(root)

    def __hash__(self) -> int:
        return hash(tuple(self.values))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Readings) and self.values == other.values

    def __reduce__(self) -> tuple:
        return readings_of, (self._root,)

    def check(self) -> None:
        """Refuse to go on if any of it has changed."""
        then, now = self.values, readings_of(self._root).values
        if changed := [path for path in then | now if then.get(path, ...) != now.get(path, ...)]:
            raise RuntimeError(
                f"a value that your model's code reads ({changed[0].lstrip('.')}) has changed since this result was "
                "made, so anything more would mix the old model with the new; set it back, or fit again. To keep "
                "results for several values, give each model its own, as functools.partial(function, value) does"
            )


@functools.lru_cache(maxsize=512)
def _latest(root: Hashable) -> list[Readings]:
    return []


def readings_of(root: Hashable) -> Readings:
    """After a change it also drops JAX's own traces, which hold the old values of the user's `jit` and `scan`."""
    now, latest = Readings(root), _latest(root)
    if latest not in ([], [now]):
        jax.clear_caches()
    latest[:] = [now]
    return now


def check_all(readings: Iterable[Readings | None]) -> None:
    for each in filter(None, readings):
        each.check()
