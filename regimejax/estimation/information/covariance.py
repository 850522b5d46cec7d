"""The sampling covariance of a batch's estimates by the delta method, and which entries have none."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from regimejax.estimation.batch import Batch
from regimejax.estimation.information.derivatives import Derivatives
from regimejax.estimation.optimisers.local import evaluate
from regimejax.estimation.solution import Inference, Solution
from regimejax.numerics.arrays import namespace
from regimejax.parameters.parameterization import Parameterization

Matrices = Float[Any, "M n n"]

FLAT = 1e-3
"""In standardised coordinates, a curvature this small means a standard error of over 30 of the data's own units."""
ON_EDGE = 1e-4

_PROBE = 4.0  # how many of its conditional standard errors a coordinate is moved, to see whether the curvature holds
_LEAST_LOSS = 1.92  # where a 95% likelihood ratio interval ends
_LEAST_SCORE_SHARE = 0.05
_NEGLIGIBLE = 1e-4  # a Newton step that promises less log-likelihood than this shows convergence


def diagonal(matrices: Matrices) -> Float[Any, "M n"]:
    return matrices.diagonal(axis1=-2, axis2=-1)


def in_both(flags: Bool[Any, "M n"]) -> Bool[Any, "M n n"]:
    return flags[..., None] & flags[..., None, :]


def edges_reached(
    parameterization: Parameterization, vectors: Float[Any, "M n"], information: Matrices
) -> Bool[Any, "M n"]:
    """The coordinates that are on a fold, or so near that moving there would cost under 0.005 in log-likelihood."""
    distance = abs(vectors - parameterization.nearest_edges(vectors))
    return (distance < ON_EDGE) | (
        (distance < 0.05) & (distance.clip(max=1.0) * abs(diagonal(information)) ** 0.5 < 0.1)
    )


def shallow(batch: Batch, solution: Solution, information: Matrices) -> Bool[Any, "M n"]:
    """The coordinates whose likelihood ratio interval reaches beyond a probe, and so twice as far as it should.

    A step across a fold comes back toward the estimate, and shows nothing.
    """
    xp, (members, size) = namespace(information), solution.vector.shape
    steps = np.array([[-_PROBE], [_PROBE]]) / xp.fmax(diagonal(information), FLAT)[:, None] ** 0.5
    here = solution.vector[:, None]
    probes = evaluate(batch, here + (steps[..., None] * np.eye(size)).reshape(members, 2 * size, size))
    losses = solution.loglikelihood[:, None, None] - probes.loglikelihood.reshape(steps.shape)
    gaps = (
        batch.parameterization.nearest_edges(here + np.reshape([0, 0.25, 0.5, 1], (4, 1, 1, 1)) * steps) - here
    ) / steps
    return ((losses < _LEAST_LOSS) & ~((gaps >= 0) & (gaps <= 1)).any(0)).any(1)


def _inverted(matrices: Matrices, inside: Bool[Any, "M n"], jacobian: Float[Any, "M n P"]) -> tuple:
    """The generalised inverse over the coordinates `inside`, the entries that move along its flat directions, and
    the least eigenvalue."""
    xp, within = namespace(matrices), in_both(inside)
    values, axes = xp.linalg.eigh(xp.where(within, matrices, np.eye(inside.shape[-1])))
    flat = values <= FLAT
    inverse = axes * xp.where(flat, 0.0, 1 / values.clip(FLAT))[:, None] @ axes.mT * within
    moved = (((axes * flat[:, None]).mT @ jacobian) ** 2).sum(1) > 0.05**2 * (jacobian**2).sum(1)
    return inverse, moved, values[:, 0]


def infer(
    batch: Batch, solution: Solution, found: Derivatives, weak: Bool[Any, "M n"], outer: Matrices | None, kind: str
) -> Inference:
    """Entries on a boundary or along a flat direction get no variance, and the others theirs with those held still."""
    xp, parameterization = namespace(found), batch.parameterization
    finite = xp.isfinite(xp.concatenate([each.reshape(len(batch), -1) for each in found], 1)).all(1)
    gradient, information, jacobian = (xp.where(finite, each.T, 0.0).T for each in found)
    at_edge = edges_reached(parameterization, solution.vector, information) & finite[:, None]

    def on_boundary(part: Batch, *own: Any) -> Any:
        return part.apply(lambda *one: parameterization.flatten(parameterization.on_boundary(*one)), *own)

    boundary = batch.where(
        at_edge.any(1), on_boundary, np.zeros(solution.entries.shape, bool), solution.vector, at_edge
    )
    inverse, moved, least = _inverted(information, ~at_edge, jacobian)
    indefinite = ~finite | (least < -30 * FLAT)
    decrement = 0.5 * (gradient[:, None] @ inverse @ gradient[..., None])[:, 0, 0]
    if outer is not None:
        outer = xp.nan_to_num(outer, posinf=0.0, neginf=0.0)
        # A coefficient that fits its only row exactly leaves no score by which to measure its error.
        weak = weak | (diagonal(outer) < _LEAST_SCORE_SHARE * diagonal(information))
        if kind == "sandwich":
            inverse = inverse @ outer @ inverse
        else:
            inverse, also_moved, _ = _inverted(outer, ~at_edge, jacobian)
            moved = moved | also_moved
    leads = 4 * jacobian**2 > (jacobian**2).sum(1, keepdims=True)
    regular = parameterization.free & ~boundary & ~indefinite[:, None]
    undetermined = solution._replace(inference=None).undetermined
    unidentified = (moved & regular) | (undetermined & ~boundary)
    weak = (leads & (weak & ~at_edge)[..., None]).any(1) & regular & ~unidentified
    unknown = ~in_both(~(boundary | unidentified | weak)) | in_both(parameterization.free & indefinite[:, None])
    covariance = xp.where(unknown, np.nan, jacobian.mT @ inverse @ jacobian)
    at_maximum, replaced = (decrement < _NEGLIGIBLE) & ~indefinite, np.zeros(len(batch), bool)
    return Inference(information, covariance, boundary, unidentified, weak, indefinite, at_maximum, replaced)
