"""The information of a likelihood with kinks, such as Laplace errors give.

Its maximum sits on several kinks, where the gradient does not vanish. Between kinks the Hessian misses the very
curvature that they supply. The outer product of scores still estimates the information, and so does the change in
the gradient over steps that span many kinks.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from regimejax.estimation.batch import Batch
from regimejax.estimation.information.covariance import FLAT, Matrices, diagonal, edges_reached, in_both
from regimejax.estimation.information.derivatives import outer_products
from regimejax.estimation.optimisers.local import evaluate
from regimejax.numerics.arrays import namespace

_NEAR_FOLD = 0.05
_SHARES = np.append(0.5 ** np.arange(8), 0.0)
_WIDE, _NARROW = 1.5, 0.2  # in standard errors: along the mean, where the kinks lie, and along the rest
_NEGLIGIBLE = 5e-3  # in log-likelihood, which is a tenth of a standard error


def from_scores(batch: Batch, vectors: Float[Any, "M n"], hessian: Matrices) -> Matrices:
    """At a fold every score is zero, so a coordinate there keeps the information that the Hessian gives it."""
    xp, outer = namespace(hessian), batch.map(outer_products, vectors)[0]
    at_fold = abs(vectors - batch.parameterization.nearest_edges(vectors)) < _NEAR_FOLD
    own = xp.where(at_fold, xp.fmax(diagonal(outer), diagonal(hessian)), diagonal(outer))
    return xp.where(np.eye(batch.parameterization.size, dtype=bool), own[:, None], outer)


def secant(batch: Batch, vectors: Float[Any, "M n"], outer: Matrices) -> Matrices:
    """The information averaged over the estimate's own uncertainty. Coordinates on a fold keep that of `outer`."""
    xp, parameterization, identity = namespace(outer), batch.parameterization, np.eye(batch.parameterization.size)
    outer = xp.nan_to_num(outer, posinf=0.0, neginf=0.0)
    inside = ~edges_reached(parameterization, vectors, outer)
    in_mean = np.concatenate([np.full(len(slot.owners), slot.declaration.in_mean) for slot in parameterization.slots])
    blocks = in_both(inside & in_mean) | in_both(inside & ~in_mean)
    values, axes = xp.linalg.eigh(xp.where(blocks, outer, 1e6 * identity))
    steps = axes / values.clip(1.0)[:, None] ** 0.5 @ axes.mT * xp.where(inside & in_mean, _WIDE, _NARROW)[:, None]
    below, above = xp.split(evaluate(batch, vectors[:, None] + xp.concatenate([-steps, steps], 1)).gradient, 2, 1)
    wide = xp.linalg.solve(steps, 0.25 * (below - above))
    return xp.where(in_both(inside), wide + wide.mT, outer)


def at_maximum(
    batch: Batch, vectors: Float[Any, "M n"], gradient: Float[Any, "M n"], information: Matrices
) -> Bool[Any, " M"]:
    """Judged by what a scoring step really gains, and not by what the gradient promises."""
    xp = namespace(information)
    step = xp.linalg.solve(information + FLAT * np.eye(batch.parameterization.size), gradient[..., None]).mT
    values = evaluate(batch, vectors[:, None] + _SHARES[:, None] * step).loglikelihood
    return ~(values > values[:, -1:] + _NEGLIGIBLE).any(1)
