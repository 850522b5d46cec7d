"""Rolling windows of a regression, in a time that hardly grows with their length.

Least squares needs only the count, means and cross products of its rows. So the rows that neighbouring windows share
are replaced by a few weighted ones with the same three. Nothing is ever subtracted, so an outlier that has left a
window leaves no rounding behind.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from regimejax.numerics.regression import Design

_FEW_ROWS = 256


class Weighted(NamedTuple):
    design: Design
    weights: Float[np.ndarray, " T"]
    """How many rows each stands for."""

    @classmethod
    def of(cls, design: Design) -> "Weighted":
        return cls(design, np.ones(len(design.y)))


def _joined(parts: list[Weighted]) -> Weighted:
    designs, weights = zip(*parts, strict=True)
    return Weighted(Design(*map(np.concatenate, zip(*designs, strict=True))), np.concatenate(weights))


def _sigma_points(rows: Weighted) -> Weighted:
    """Two rows for each column, in place of any number in which the same series are usable."""
    (y, regressors, usable), weights = rows
    values, total = np.hstack([y, regressors]), weights.sum()
    mean = values[0] + weights @ (values - values[0]) / total  # exact for a constant column
    steps: Any = np.linalg.qr((values - mean) * np.sqrt(weights * values.shape[1] / total)[:, None], "r")
    points = mean + np.concatenate([steps, -steps])
    design = Design(points[:, : y.shape[1]], points[:, y.shape[1] :], usable[: len(points)])
    return Weighted(design, np.full(len(points), total / len(points)))


def _condensed(rows: Weighted) -> Weighted:
    (y, regressors, usable), weights = rows
    columns = y.shape[1] + regressors.shape[1]
    if len(y) <= max(_FEW_ROWS, 4 * columns):
        return rows
    kinds = np.unique(usable, axis=0, return_inverse=True)[1].ravel()
    alike = np.split(np.argsort(kinds, kind="stable"), np.bincount(kinds).cumsum()[:-1])
    parts = (Weighted(rows.design.rows(own), weights[own]) for own in alike)
    return _joined([_sigma_points(part) if len(part.weights) > 2 * columns else part for part in parts])


def rolling(between: Callable[[int, int], Design], ends: range, span: int) -> Iterator[Weighted]:
    """For each end, the `span` periods before it. `between(first, stop)` gives the rows of some periods."""

    def windows(ends: range, known: Weighted, low: int, high: int) -> Iterator[Weighted]:
        """`known` holds the periods from `low` up to `high`, which all these windows share."""
        first, stop = ends[-1] - span, ends[0]
        if first < stop:
            added = [(first, stop)] if low >= high else [(first, low), (high, stop)]
            known = _joined([known, *(Weighted.of(between(*each)) for each in added)])
        if len(ends) == 1:
            yield known
            return
        known = _condensed(known)
        for half in (ends[: len(ends) // 2], ends[len(ends) // 2 :]):
            yield from windows(half, known, first, stop)

    return windows(ends, Weighted.of(between(0, 0)), 0, 0)
