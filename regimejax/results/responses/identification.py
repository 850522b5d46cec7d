"""Structural shocks from a change in volatility: Sigma_0 = B B' and Sigma_1 = B L B', with a diagonal L."""

import itertools
import math

import numpy as np
from jaxtyping import Float

from regimejax._warnings import Diagnostic
from regimejax.results.basis import Basis

Matrix = Float[np.ndarray, "N N"]

_SIZE = 0.05
_EQUAL = 1e-9


def unmixed(factors: Float[np.ndarray, "K N N"], near: Matrix | None = None) -> tuple[Matrix, Float[np.ndarray, " N"]]:
    """B and L, from a square root of each regime's covariance.

    The data leave the order and the signs of B's columns open. They are chosen to match `near`, or else to make B's
    diagonal positive and its product largest, which does not depend on the units of the series.
    """
    from scipy.optimize import linear_sum_assignment

    if len(factors) != 2:
        raise ValueError(
            f"identification by heteroskedasticity needs two regimes, not {len(factors)}: more covariances than two "
            "have no common B in general; fit two regimes, or use identification='cholesky'"
        )
    rotation, roots, _ = np.linalg.svd(np.linalg.solve(factors[0], factors[1]))
    impact = factors[0] @ rotation
    likeness = impact if near is None else np.linalg.solve(near, impact)
    rows, order = linear_sum_assignment(np.log(np.abs(likeness) + 1e-300), maximize=True)
    return impact[:, order] * np.sign(likeness[rows, order]), roots[order] ** 2


def _variance_of_gap(
    basis: Basis, factors: Float[np.ndarray, "K N N"], shocks: Float[np.ndarray, "2 N"], ratios: Float[np.ndarray, " 2"]
) -> float:
    """The sampling variance of log(L_i / L_j), given those two rows of B's inverse."""
    outers = shocks[:, :, None] * shocks[:, None, :]
    slopes = {name: np.zeros_like(value) for name, value in basis.params.items()}
    slopes["covariance"] = np.stack([outers[1] - outers[0], outers[0] / ratios[0] - outers[1] / ratios[1]])
    # Under t errors each covariance is a multiple of the parameter, by a factor that cancels from the gap.
    slopes["covariance"] *= factors[:, :1, :1] ** 2 / basis.params["covariance"][:, :1, :1]
    slope = basis.parameterization.flatten(slopes)
    used = np.flatnonzero(slope)
    variance = float(slope[used] @ basis.record.covariance[np.ix_(used, used)] @ slope[used])
    if variance > 0:
        return variance
    # Without an estimate, it is what normal shocks would give if the regimes were known.
    rows = basis.included.scored @ basis.included.probabilities
    return float((4 / np.maximum(rows, 1e-9)).sum())


def weak_shocks(basis: Basis, factors: Float[np.ndarray, "K N N"]) -> list[Diagnostic]:
    """A warning of the shocks whose variances do not change by clearly different factors.

    Two equal entries of L take two restrictions, since any rotation of those shocks then fits as well. So the Wald
    statistic is chi-squared with two degrees of freedom.
    """
    impact, ratios = unmixed(factors)
    names, inverse, alike = basis.sample.y_names, np.linalg.inv(impact), []
    for i, j in itertools.combinations(range(len(ratios)), 2):
        gap = math.log(ratios[i] / ratios[j])
        if abs(gap) < _EQUAL:
            raise ValueError(
                "the variances of two shocks change by the same factor, as when the covariance is shared, so the "
                "change cannot identify them; let the covariance switch, or use identification='cholesky'"
            )
        p_value = math.exp(-0.5 * gap**2 / _variance_of_gap(basis, factors, inverse[[i, j]], ratios[[i, j]]))
        if p_value > _SIZE:
            alike.append(f"{names[i]} and {names[j]} ({ratios[i]:.3g} and {ratios[j]:.3g} times, p = {p_value:.2f})")
    if not alike:
        return []
    text = f"the variances do not tell apart the shocks to {', '.join(alike[:4])}, so these are hardly identified"
    harm = "their responses may be any mixture of the two, and their bands cannot be trusted"
    return [Diagnostic("weakly_identified", f"{text}: {harm}")]
