"""Simulated paths of future periods, and what can be read from them."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from regimejax._warnings import warn

Paths = Float[np.ndarray, "draws T N"]
Panel = Float[np.ndarray, "T N"]

_FEWEST_BEYOND = 2


def finite(paths: Paths) -> Paths:
    if lost := int((~np.isfinite(paths)).any((1, 2)).sum()):
        raise ValueError(
            f"{lost:,} of {len(paths):,} simulated paths overflowed, as the model is explosive; shorten the horizon"
        )
    return paths


class _Derived:
    """A function of other paths, computed when it is first wanted."""

    def __init__(self, function: Callable[[Paths, Any], Paths], paths: Callable[[], Paths], argument: Any) -> None:
        self._function, self._paths, self._argument = function, paths, argument

    def __reduce__(self) -> tuple:
        return _Derived, (self._function, self._paths, self._argument)

    @functools.cached_property
    def _value(self) -> Paths:
        return self._function(self._paths(), self._argument)

    def __call__(self) -> Paths:
        return self._value


def _sums(paths: Paths, due: Bool[np.ndarray, "T N"]) -> Paths:
    return (paths * due).cumsum(1)


class Outcomes(NamedTuple):
    paths: Callable[[], Paths]
    """It simulates them when first called."""
    least_df: Float[np.ndarray, "T 1"]
    """The order below which moments exist. A sample's are finite even where those of its law are not."""
    uncorrelated: bool = False
    """Whether the periods are known to be so."""

    def periods(self, chosen: slice) -> "Outcomes":
        return Outcomes(
            _Derived(operator.getitem, self.paths, np.s_[:, chosen]), self.least_df[chosen], self.uncorrelated
        )

    def summed(self, due: Bool[np.ndarray, "T N"]) -> "Outcomes":
        return Outcomes(_Derived(_sums, self.paths, due), np.minimum.accumulate(self.least_df))

    def combined(self, weights: Float[np.ndarray, " N"]) -> "Outcomes":
        return self._replace(paths=_Derived(np.matmul, self.paths, weights[:, None]))

    def moments(self) -> tuple[Panel, Panel]:
        paths = self.paths()
        with np.errstate(over="ignore"):
            return paths.mean(0), np.where(self.least_df > 2, paths.var(0, ddof=1), np.inf)

    def tail(self, level: float) -> tuple[Panel, Panel]:
        """The quantile, and the mean below it."""
        paths = self.paths()
        if min(level, 1 - level) * len(paths) < _FEWEST_BEYOND:
            text = (
                f"{len(paths):,} simulated paths are too few for a quantile at {level:g}; raise `draws` in forecast()"
            )
            warn("few_draws", text)
        quantile = np.quantile(paths, level, axis=0)
        below = paths <= quantile
        mean = (paths * below).sum(0) / below.sum(0)
        if (is_whole := (paths == np.round(paths)).all((0, 1))).any():
            whole = np.quantile(paths, level, axis=0, method="inverted_cdf")
            quantile = np.where(is_whole, whole, quantile)
            mean = np.where(is_whole, whole - np.maximum(whole - paths, 0.0).mean(0) / level, mean)
        return quantile, np.where(self.least_df > 1, mean, -np.inf)
