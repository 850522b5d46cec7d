"""Handing a part its networks as modules, while the engine holds only their weights."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

from regimejax.parameters.declaration import Declaration, with_modules, with_weights

Part = TypeVar("Part")


class _WithModules:
    """Stands in for a part. In every protocol the parameters are a method's first argument, and are a dict."""

    def __init__(self, part: Any, declarations: Sequence[Declaration]) -> None:
        self._part, self._declarations = part, declarations

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So that `isinstance` finds the part's capabilities."""
        return type(self._part)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._part, name)
        return self._converting(found) if inspect.ismethod(found) else found

    def _converting(self, function: Callable) -> Callable:
        """Some methods return parameters, and some a function of them, such as a symmetry."""

        def call(*arguments: Any, **options: Any) -> Any:
            if arguments and isinstance(arguments[0], dict):
                arguments = (with_modules(self._declarations, arguments[0]), *arguments[1:])
            result = function(*arguments, **options)
            if isinstance(result, dict):
                return with_weights(self._declarations, result)
            return self._converting(result) if inspect.isfunction(result) else result

        return call


def given_modules(part: Part, declarations: Sequence[Declaration]) -> Part:
    """The part itself, unless some of these parameters are networks."""
    return cast(Part, _WithModules(part, declarations)) if any(d.network for d in declarations) else part
