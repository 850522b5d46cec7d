"""Fixed quadrature rules. They are NumPy constants, computed once."""

import functools

import numpy as np
from jaxtyping import Float

Rule = tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]

NORMAL_RANGE = 8.5
"""A standard normal has less than 1e-16 of its mass beyond this."""


@functools.cache
def legendre(nodes: int, panels: int = 1) -> Rule:
    """Gauss-Legendre nodes and weights on [0, 1], repeated over equal panels."""
    x, w = np.polynomial.legendre.leggauss(nodes)
    points = (np.arange(panels)[:, None] + (x + 1) / 2) / panels
    return points.ravel(), np.tile(w / 2 / panels, panels)


@functools.cache
def half_legendre(nodes: int) -> Rule:
    """A rule on [0, 1] for integrands that are cut off at 0 and have died out by 1.

    It is half of the rule on [0, 2], so no nodes crowd at the end where nothing happens.
    """
    x, w = legendre(2 * nodes)
    return 2 * x[:nodes], 2 * w[:nodes]


CROWDED = 6


@functools.cache
def crowded_trapezoid(nodes: int) -> Rule:
    """A rule on [0, 1] for the same integrands, with even steps but for the first `CROWDED` nodes.

    It is the trapezoid rule under a smooth map that sends minus infinity to the cut doubly exponentially. It
    integrates a normal density that is cut anywhere to 3e-7, if its standard deviation is at least 1.1 steps.
    """
    u = np.arange(nodes) - float(CROWDED)
    pull = np.exp(-0.8 * (u + 3.5))
    v = u - pull / 0.8
    points, weights = np.logaddexp(0.0, v), (1 + pull) / (1 + np.exp(-v))
    return points / points[-1], weights / points[-1]


@functools.cache
def hermite(nodes: int) -> Rule:
    """Nodes and weights for the expectation of a smooth function of a standard normal."""
    x, w = np.polynomial.hermite_e.hermegauss(nodes)
    return x, w / w.sum()


def piece_edges(knots: tuple[float, ...], reach: float = NORMAL_RANGE) -> Float[np.ndarray, " pieces+1"]:
    """The ends of the intervals into which knots cut the range of a standard normal."""
    return np.array([-reach, *(knot for knot in knots if abs(knot) < reach), reach])


@functools.cache
def piecewise_normal(knots: tuple[float, ...], nodes: int, panels: int, reach: float = NORMAL_RANGE) -> Rule:
    """The expectation of a function of a standard normal that may jump at the knots."""
    x, w = legendre(nodes, panels)
    edges = piece_edges(knots, reach)
    width = np.diff(edges)[:, None]
    points = (edges[:-1, None] + width * x).ravel()
    weights = (width * w).ravel() * np.exp(-0.5 * points**2)
    return points, weights / weights.sum()
