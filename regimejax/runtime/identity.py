"""Names for compiled code that mean the same in every process, and change with all that the code depends on."""

import functools
import hashlib
import importlib.metadata
import os
import pathlib
import platform
import re
import sys
from typing import Any

import jax
import jax.extend.backend

from regimejax.runtime.readings import Readings

_PACKAGE = pathlib.Path(__file__).parent.parent
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "equinox", "optax", "numpyro")
_CPU_FACTS = ("vendor_id", "model name", "flags", "Features", "CPU implementer", "CPU part")


class Opaque(Exception):
    """A value holds a user's code, which can change while its name stays the same."""


class Static:
    """An object of ours that programs take as a static argument."""

    identity: Any
    """Plain values and classes that determine it."""
    is_costly: bool = False
    """Whether its programs have matrix products in their loops, so that even a few runs outlast full optimisation."""
    readings: Readings | None = None
    """If it holds a user's code, what that code read when this was made."""

    def check_current(self) -> None:
        """Refuse to run the user's code anew once that would no longer give what it gave."""
        if self.readings is not None:
            self.readings.check()


def describe(value: Any) -> str:
    """Text that determines a static argument."""
    if value is None or isinstance(value, bool | int | float | str | bytes):
        return repr(value)
    if isinstance(value, tuple):
        return f"({', '.join(map(describe, value))})"
    if isinstance(value, Static):
        return describe(value.identity)
    if isinstance(value, type) and value.__module__.partition(".")[0] == "regimejax":
        return f"{value.__module__}.{value.__qualname__}"
    raise Opaque


def is_opaque(value: Any) -> bool:
    try:
        describe(value)
    except Opaque:
        return True
    return False


def describe_tree(tree: Any) -> str:
    """The same for the structure of the other arguments. Nodes other than named tuples may bring code with them."""
    if re.search(r"CustomNode\((?!namedtuple\[)", text := str(tree)):
        raise Opaque
    return text


def _version(library: str) -> str:
    try:
        return importlib.metadata.version(library)
    except importlib.metadata.PackageNotFoundError:
        return ""


def _processor() -> list[str]:
    try:
        lines = pathlib.Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    except OSError:  # without a list of the processor's features, code stays on the machine that compiled it
        return [platform.node(), platform.processor()]
    return [line for line in lines if line.startswith(_CPU_FACTS)]


def _source() -> str:
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


# Read at import, since the files may be edited or upgraded under a process that goes on running the old code.
_SOURCE = _source()


@functools.cache
def _surroundings() -> str:
    devices = [(device.platform, device.device_kind, device.client.platform_version) for device in jax.devices()]
    versions = [_version(library) for library in _LIBRARIES]
    # XLA reads its flags once, so in a process that started JAX before importing us the variable says more than holds.
    flags = os.environ.get("XLA_FLAGS"), jax.extend.backend.get_compile_options(1, 1).SerializeAsString()
    return repr((sys.version, versions, platform.machine(), _processor(), devices, flags))


def name_for(description: str) -> str:
    """The name of the code that a description gives with this source, machine and JAX settings."""
    settings = sorted(jax.config.values.items())
    return hashlib.sha256(repr((_SOURCE, _surroundings(), settings, description)).encode()).hexdigest()
