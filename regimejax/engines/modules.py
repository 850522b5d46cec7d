"""Handing a part its parameters in another form than the engine holds them in, such as networks as modules."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

from regimejax.parameters.declaration import Declaration, Params, with_modules, with_weights

Part = TypeVar("Part")
Conversion = Callable[[Params], Params]


class _Converting:
    """Stands in for a part. In every protocol the parameters are a method's first argument, and are a dict."""

    def __init__(self, part: Any, inward: Conversion, outward: Conversion) -> None:
        self._part, self._inward, self._outward = part, inward, outward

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
                arguments = (self._inward(arguments[0]), *arguments[1:])
            result = function(*arguments, **options)
            if isinstance(result, dict):
                return self._outward(result)
            return self._converting(result) if inspect.isfunction(result) else result

        return call


def converting(part: Part, inward: Conversion, outward: Conversion) -> Part:
    return cast(Part, _Converting(part, inward, outward))


def given_modules(part: Part, declarations: Sequence[Declaration]) -> Part:
    """The part itself, unless some of these parameters are networks."""
    if not any(d.network for d in declarations):
        return part
    return converting(part, *(functools.partial(each, declarations) for each in (with_modules, with_weights)))
