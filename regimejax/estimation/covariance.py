"""The sampling covariance of an estimate, and which entries have none."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from regimejax.estimation.curvature import FLAT, Curvature
from regimejax.parameters.layout import Frame, Layout

_LEAST_LOSS = 1.92  # where a 95% likelihood ratio interval ends
_LEAST_SCORE_SHARE = 0.05


class Point(NamedTuple):
    """An estimate's coordinates, and the derivatives there."""

    frame: Frame
    vector: Float[np.ndarray, " n"]
    found: Curvature
    outer: Float[np.ndarray, "n n"] | None
    """The sum over periods of the outer product of the score."""


class Inference(NamedTuple):
    """The covariance of all P entries on their natural scale. It is NaN for those that are flagged."""

    covariance: Float[np.ndarray, "P P"]
    boundary: Bool[np.ndarray, " P"]
    unidentified: Bool[np.ndarray, " P"]
    """Entries that move along a direction in which the likelihood is flat."""
    weak: Bool[np.ndarray, " P"]
    """Entries that the data pin down far less than the derivatives at the estimate suggest."""
    indefinite: bool
    shortfall: float
    """The gain in log-likelihood that a Newton step would promise."""
    replaced: bool = False
    """Whether the outer product of scores stands in for a Hessian that jumps or corners have spoilt."""

    def without(self, entries: Bool[np.ndarray, " P"]) -> "Inference":
        """With these entries counted as unidentified too."""
        if not entries.any():
            return self
        unidentified = self.unidentified | (entries & ~self.boundary)
        covariance = np.where(entries[:, None] | entries, np.nan, self.covariance)
        return self._replace(covariance=covariance, unidentified=unidentified, weak=self.weak & ~unidentified)


def _without_flat_directions(
    information: Float[np.ndarray, "n n"], keep: Bool[np.ndarray, " n"]
) -> tuple[Bool[np.ndarray, " n"], list[Float[np.ndarray, " n"]], bool]:
    """Hold one coordinate still for each flat direction. Returns the rest, the directions, and indefiniteness."""
    keep = keep.copy()
    directions: list[np.ndarray] = []
    while keep.any():
        values, vectors = np.linalg.eigh(information[np.ix_(keep, keep)])
        if values[0] > FLAT:
            break
        if values[0] < -30 * FLAT:
            return keep, directions, True
        directions.append(np.zeros(len(keep)))
        directions[-1][keep] = vectors[:, 0]
        keep[np.abs(directions[-1]).argmax()] = False
    return keep, directions, False


def edges_reached(
    layout: Layout, vector: Float[np.ndarray, "... n"], information: Float[np.ndarray, "... n n"]
) -> Bool[np.ndarray, "... n"]:
    """The coordinates that are on a fold, or so near that moving there would cost under 0.005 in log-likelihood."""
    distance = np.abs(vector - layout.nearest_edges(vector))
    steepness = np.sqrt(np.abs(np.diagonal(information, axis1=-2, axis2=-1)))
    return (distance < 1e-4) | ((distance < 0.05) & (np.minimum(distance, 1.0) * steepness < 0.1))


def _shallow(
    layout: Layout,
    vector: Float[np.ndarray, "... n"],
    steps: Float[np.ndarray, "... n 2"],
    losses: Float[np.ndarray, "... n 2"],
) -> Bool[np.ndarray, "... n"]:
    """The coordinates whose likelihood ratio interval reaches beyond the probe, and so twice as far as it should.

    A step across a fold comes back toward the estimate, and shows nothing.
    """
    found = np.zeros(vector.shape, bool)
    for step, loss in zip(np.moveaxis(steps, -1, 0), np.moveaxis(losses, -1, 0), strict=True):
        if (small := loss < _LEAST_LOSS).any():
            gaps = np.array([layout.nearest_edges(vector + share * step) - vector for share in (0, 0.25, 0.5, 1)])
            found |= small & ~((gaps / step >= 0) & (gaps / step <= 1)).any(0)
    return found


def _entries_moved(
    directions: Sequence[Float[np.ndarray, " n"]], jacobian: Float[np.ndarray, "n P"]
) -> Bool[np.ndarray, " P"]:
    moved = np.reshape(directions, (len(directions), len(jacobian))) @ jacobian
    return (np.abs(moved) > 0.05 * np.linalg.norm(jacobian, axis=0)).any(0)


def _entries_led(coordinates: Bool[np.ndarray, " n"], jacobian: Float[np.ndarray, "n P"]) -> Bool[np.ndarray, " P"]:
    """The entries that depend mainly on one of these coordinates."""
    return (np.abs(jacobian[coordinates]) > 0.5 * np.linalg.norm(jacobian, axis=0)).any(0)


def infer(layout: Layout, point: Point, kind: str) -> Inference:
    """The covariance of the given kind by the delta method.

    Entries on a boundary or along a flat direction get none, and the others get theirs with those held still.
    """
    frame, vector, found, outer = point
    none = np.zeros(len(layout.free), bool)
    unknown = np.where(np.outer(layout.free, layout.free), np.nan, 0.0)
    if not all(np.isfinite(part).all() for part in (found.gradient, found.information, found.jacobian)):
        return Inference(unknown, none, none, none, True, np.inf)
    information = 0.5 * (found.information + found.information.T)
    at_edge = edges_reached(layout, vector, information)
    boundary = layout.flatten(layout.on_boundary(vector, at_edge, frame)) if at_edge.any() else none
    keep, flat, indefinite = _without_flat_directions(information, ~at_edge)
    if indefinite:
        return Inference(unknown, boundary, none, none, True, np.inf)
    step = np.linalg.solve(information[np.ix_(keep, keep)], found.gradient[keep])
    shortfall = 0.5 * float(step @ found.gradient[keep])
    shallow = _shallow(layout, vector, found.steps, found.losses)
    if kind != "hessian":
        assert outer is not None
        # A coefficient that fits its only row exactly leaves no score by which to measure its error.
        shallow |= np.diag(outer) < _LEAST_SCORE_SHARE * np.diag(information)
        if kind == "opg":
            keep, more, _ = _without_flat_directions(outer, keep)
            information, flat = outer, flat + more
    block = np.ix_(keep, keep)
    inverse = np.linalg.inv(information[block])
    if kind == "sandwich":
        assert outer is not None
        inverse = inverse @ outer[block] @ inverse
    covariance = found.jacobian[keep].T @ inverse @ found.jacobian[keep]
    unidentified = _entries_moved(flat, found.jacobian) & layout.free & ~boundary
    weak = _entries_led(shallow & keep, found.jacobian) & layout.free & ~boundary & ~unidentified
    flagged = boundary | unidentified | weak
    covariance[flagged], covariance[:, flagged] = np.nan, np.nan
    return Inference(covariance, boundary, unidentified, weak, False, shortfall)


def infer_each(layout: Layout, points: Sequence[Point], kind: str) -> list[Inference]:
    """What `infer` gives for each point. Those with nothing to flag are inverted together, which is much faster."""
    if kind != "hessian" or len(points) == 1:
        return [infer(layout, point, kind) for point in points]
    vectors = np.array([point.vector for point in points])
    found = Curvature(*map(np.array, zip(*(point.found for point in points), strict=True)))
    finite = np.isfinite(found.information).all((1, 2)) & np.isfinite(found.gradient).all(1)
    information = np.where(finite[:, None, None], 0.5 * (found.information + found.information.mT), 0.0)
    regular = np.linalg.eigvalsh(information).min(1) > FLAT
    regular &= ~(edges_reached(layout, vectors, information) | _shallow(layout, vectors, *found[3:])).any(1)
    inverses = np.linalg.inv(np.where(regular[:, None, None], information, np.eye(layout.size)))
    none, results = np.zeros(len(layout.free), bool), []
    for point, inverse, is_regular in zip(points, inverses, regular, strict=True):
        if is_regular:
            gradient, jacobian = point.found.gradient, point.found.jacobian
            shortfall = 0.5 * float(gradient @ inverse @ gradient)
            results.append(Inference(jacobian.T @ inverse @ jacobian, none, none, none, False, shortfall))
        else:
            results.append(infer(layout, point, kind))
    return results
