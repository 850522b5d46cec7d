"""The short names of our own models and parts, and the flags of their settings. The command line is built from them."""

from collections.abc import Callable
from typing import Any, TypeVar

from regimejax.parts.structure import Structure

S = TypeVar("S", bound=Structure)
Class = TypeVar("Class", bound=type[Structure])

_offered: dict[type[Structure], str] = {}


class Flag:
    """How a setting is given on the command line. Its type and choices follow from its annotation.

    Args:
        help: What it means.
        name: The flag's name, if not the setting's.
        absent: Its value when the flag is not given, for a setting that has no default.
        convert: From the flag's value to the setting's.
        options: Further arguments for argparse.
    """

    def __init__(
        self, help: str, name: str | None = None, absent: Any = None, convert: Callable | None = None, **options: Any
    ) -> None:
        self.help, self.name, self.absent, self.convert, self.options = help, name, absent, convert, options


def offered(name: str) -> Callable[[Class], Class]:
    """A decorator that gives a class its short name."""

    def register(kind: Class) -> Class:
        _offered[kind] = name
        return kind

    return register


def choices(*kinds: type[S]) -> dict[str, type[S]]:
    """The classes of these kinds, by short name."""
    return {name: each for kind in kinds for each, name in _offered.items() if issubclass(each, kind)}
