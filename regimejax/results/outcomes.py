"""Simulated paths of future periods, and what can be read from them."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from regimejax._warnings import warn
from regimejax.results.risk import FEWEST_FOR_SHORTFALL, Panel, Risk, Tail

Paths = Float[np.ndarray, "draws T N"]

_FEWEST_BEYOND = 2
_ROUGH = 0.1  # a shortfall's standard error, as a share of its distance from the median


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

    def periods(self, chosen: slice) -> "Outcomes":
        return Outcomes(_Derived(operator.getitem, self.paths, np.s_[:, chosen]), self.least_df[chosen])

    def summed(self, due: Bool[np.ndarray, "T N"]) -> "Outcomes":
        return Outcomes(_Derived(_sums, self.paths, due), np.minimum.accumulate(self.least_df))

    def combined(self, weights: Float[np.ndarray, " N"]) -> "Outcomes":
        return self._replace(paths=_Derived(np.matmul, self.paths, weights[:, None]))

    def moments(self) -> tuple[Panel, Panel]:
        paths = self.paths()
        with np.errstate(over="ignore"):
            return paths.mean(0), np.where(self.least_df > 2, paths.var(0, ddof=1), np.inf)

    def covariance(self) -> Float[np.ndarray, "T N N"]:
        gaps = np.moveaxis(self.paths() - self.paths().mean(0), 0, -1)
        with np.errstate(over="ignore"):
            return gaps @ gaps.mT / (gaps.shape[-1] - 1)

    def tail(self, level: float) -> Tail:
        paths = self.paths()
        if min(level, 1 - level) * len(paths) < _FEWEST_BEYOND:
            text = (
                f"{len(paths):,} simulated paths are too few for a quantile at {level:g}; raise `draws` in forecast()"
            )
            warn("few_draws", text)
        quantile = np.quantile(paths, level, axis=0)
        below, above = ((paths * side).sum(0) / side.sum(0) for side in (paths <= quantile, paths >= quantile))
        if (is_whole := (paths == np.round(paths)).all((0, 1))).any():
            whole = np.quantile(paths, level, axis=0, method="inverted_cdf")
            quantile = np.where(is_whole, whole, quantile)
            below = np.where(is_whole, whole - np.maximum(whole - paths, 0.0).mean(0) / level, below)
            above = np.where(is_whole, whole + np.maximum(paths - whole, 0.0).mean(0) / (1 - level), above)
        return np.array(
            [quantile, np.where(self.least_df > 1, below, -np.inf), np.where(self.least_df > 1, above, np.inf)]
        )

    def check_shortfall(self, risk: Risk) -> None:
        """Warn if it rests on few paths, or on a few that lie far beyond the rest of the tail."""
        if not np.any(self.least_df > 1):
            return  # every shortfall is infinite, and more paths would change nothing
        losses = risk.sign * self.paths()
        middle, edge = np.quantile(losses, [0.5, 1 - risk.level], axis=0)
        excess = np.maximum(losses - edge, 0.0) / risk.level
        with np.errstate(over="ignore", invalid="ignore"):
            errors = excess.std(0) / np.sqrt(len(losses)) / (edge - middle + excess.mean(0))
        error = np.nanmax(np.where(self.least_df > 1, errors, 0.0), initial=0.0)
        lacking = max(FEWEST_FOR_SHORTFALL / (risk.level * len(losses)), (error / _ROUGH) ** 2)
        if lacking > 1:
            warn(
                "few_draws",
                f"this shortfall rests on {risk.level * len(losses):.3g} of {len(losses):,} simulated paths, and may "
                f"be far off; pass draws={float(f'{2 * lacking * len(losses):.0e}'):.0f} or more to forecast()",
            )
