"""How estimating the parameters changes the null distributions of the diagnostic tests.

Each statistic is a function of the sums of a few moments. Maximum likelihood sets the sum of the scores to zero, and
so removes from those sums all that the scores explain (Durbin, 1973; Newey, 1985; Tauchen, 1985). What remains is
normal, with a covariance that the regression of the moments on the scores estimates, and is simulated here.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from regimejax.estimation.information.covariance import FLAT
from regimejax.parameters.parameterization import Parameterization

_DRAWS = 10_000
_MOST_BINS = 64
_ROWS_A_SCORE = 8
AMPLE_ROWS = 20  # for each parameter; with 10 in a model of the variance, a 10% test of normality rejects a third
_LEAST_FREEDOM = 1e-6  # one less the leverage of a row that has a coefficient to itself
_OVERSHOOT = 0.5826  # by which Brownian motion passes its largest value on a grid, in steps' standard deviations


class Estimation(NamedTuple):
    scores: Float[np.ndarray, "T n"]
    absorbed: float
    """One on the estimation's own rows. Other rows carry its error instead of absorbing it, and count against that."""
    bearing: Bool[np.ndarray, "N n"]
    """The coordinates allowed for in each series: all, or its own where the rest would swamp the regression."""

    @classmethod
    def of(
        cls, parameterization: Parameterization, scores: Float[np.ndarray, "T n"], absorbed: float, series: int
    ) -> "Estimation":
        bearing = np.ones((series, parameterization.size), bool)
        for slot in parameterization.slots:
            if "y" in slot.declaration.axes and len(scores) < _ROWS_A_SCORE * parameterization.size:
                owner = np.unravel_index(slot.owners, slot.free.shape)[slot.declaration.axes.index("y")]
                bearing[:, slot.span] = owner == np.arange(series)[:, None]
        return cls(scores, absorbed, bearing)


@functools.lru_cache(maxsize=4)
def _normals(count: int) -> Float[np.ndarray, "draws count"]:
    return np.random.default_rng(0).standard_normal((_DRAWS, count))


def _normal_draws(covariance: Float[np.ndarray, "m m"]) -> Float[np.ndarray, "draws m"]:
    values, vectors = np.linalg.eigh(covariance)
    return _normals(len(values)) @ ((vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T)


def _orthonormal(columns: Float[np.ndarray, "T m"], least: float) -> Float[np.ndarray, "T rank"]:
    left, sizes, _ = np.linalg.svd(columns - columns.mean(0), full_matrices=False)
    return left[:, sizes**2 > least]


class Null:
    """Draws of the statistics of one series' normal scores."""

    def __init__(self, estimation: Estimation, series: int, seen: Bool[np.ndarray, " T"]) -> None:
        self._basis = _orthonormal(estimation.scores[np.ix_(seen, estimation.bearing[series])], FLAT)
        self.is_estimable = 2 * self._basis.shape[1] <= seen.sum()
        self.is_ample = AMPLE_ROWS * self._basis.shape[1] <= seen.sum()
        self.absorbed = estimation.absorbed

    def portmanteau(self, moments: Float[np.ndarray, "T m"]) -> Float[np.ndarray, " draws"]:
        """The statistic that would be chi-squared(m) at known parameters.

        A row with large scores has large moments too, and fits itself. So its residual is scaled up for its leverage.
        """
        own, basis = _orthonormal(moments, 1e-12), self._basis
        residuals = own - basis @ (basis.T @ own)
        weights = 1 / np.maximum(1 - (basis**2).sum(1, keepdims=True), _LEAST_FREEDOM)
        unexplained = (weights * residuals).T @ residuals
        # Only the eigenvalues matter, and unlike the axes of `own` they do not turn with rounding.
        variances = 1 - self.absorbed + self.absorbed * np.linalg.eigvalsh(unexplained)
        return _normals(len(variances)) ** 2 @ np.maximum(variances, 0.0)

    def kolmogorov(self, values: Float[np.ndarray, " T"]) -> Float[np.ndarray, " draws"]:
        """The largest gap between the values' distribution function and their model's."""
        count = len(values)
        bins = np.array_split(np.argsort(values), min(count // 2, _MOST_BINS))
        roots = np.sqrt([len(each) / count for each in bins])
        explained = np.array([self._basis[each].sum(0) / np.sqrt(len(each)) for each in bins])
        covariance = np.eye(len(bins)) - np.outer(roots, roots) - self.absorbed * explained @ explained.T
        covariance *= count / max(count - self.absorbed * self._basis.shape[1], 1)
        walks = (_normal_draws(covariance) * roots).cumsum(1)
        limit = np.abs(walks).max(1) + _OVERSHOOT / np.sqrt(len(bins))
        return limit / (np.sqrt(count) + 0.12 + 0.11 / np.sqrt(count))  # Stephens's (1970) finite-sample factor

    def p_value(self, statistic: float, draws: Float[np.ndarray, " draws"], at_known: float) -> float:
        """Where estimation only shrinks the statistic, the textbook value bounds those too small to simulate."""
        simulated = (1 + np.sum(draws >= statistic)) / (1 + len(draws))
        return float(min(simulated, at_known) if self.absorbed >= 0 else simulated)
