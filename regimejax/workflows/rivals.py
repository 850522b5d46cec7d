"""The models that a study sets side by side, as users give them."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Rival(NamedTuple):
    model: Any
    """A model, or for a backtest a list to choose from."""
    fixed: Mapping[str, Any] | None = None
    bounds: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, given: Any, fixed: Mapping[str, Any] | None = None, bounds: Mapping[str, Any] | None = None) -> "Rival":
        """From a model, `(model, fixed)` or `(model, fixed, bounds)`. The other arguments fill in what it lacks."""
        if not isinstance(given, tuple | list):
            return cls(given, fixed, bounds)
        if not 1 <= len(given) <= len(cls._fields):
            raise TypeError(f"expected a model, (model, fixed) or (model, fixed, bounds), not {given!r:.60}")
        defaults = (None, fixed, bounds)
        return cls(*given, *defaults[len(given) :])
