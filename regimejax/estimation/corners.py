"""Inference for a likelihood with corners, such as Laplace errors give.

Its maximum sits on several corners, where the gradient does not vanish. Between corners the Hessian misses the very
curvature that they supply. The outer product of scores still estimates the information, and so do differences of the
gradient over steps that span many corners.
"""

import numpy as np
from jaxtyping import Float

from regimejax.estimation import covariance
from regimejax.estimation.covariance import Inference, Point
from regimejax.estimation.curvature import FLAT, outer_product, scores
from regimejax.estimation.differences import curvature_at, evaluated
from regimejax.estimation.problem import Problem

_SHARES = 0.5 ** np.arange(8)
_WIDE, _NARROW = 1.5, 0.2  # in standard errors: along the mean, where the corners lie, and along the rest


def _wide_hessian(
    problem: Problem, vector: Float[np.ndarray, " n"], outer: Float[np.ndarray, "n n"], workers: int | None
) -> Float[np.ndarray, "n n"]:
    """The information from central differences. Coordinates on a fold keep that of `outer`."""
    layout = problem.layout
    inside = ~covariance.edges_reached(layout, vector, outer)
    in_mean = np.concatenate([np.full(len(slot.owners), slot.declaration.in_mean) for slot in layout.slots])
    steps = _NARROW * 1e-3 * np.eye(len(vector))
    for chosen, length in ((inside & in_mean, _WIDE), (inside & ~in_mean, _NARROW)):
        block = np.ix_(chosen, chosen)
        values, axes = np.linalg.eigh(outer[block])
        steps[block] = length * (axes / np.sqrt(np.maximum(values, 1.0))).T
    below, above = np.split(evaluated(problem, np.vstack([vector - steps, vector + steps]), workers).gradient, 2)
    wide = np.linalg.solve(steps, 0.5 * (below - above))
    return np.where(np.outer(inside, inside), wide, outer)


def inference_at_corners(
    problem: Problem, vector: Float[np.ndarray, " n"], kind: str, workers: int | None
) -> Inference:
    """Convergence is judged by what a scoring step really gains, and not by what the gradient promises."""
    found = curvature_at(problem, vector, True, workers)
    point = Point(problem.frame, vector, found, found.information)
    inference = covariance.infer(problem.layout, point, "hessian")._replace(replaced=True)
    if inference.indefinite:
        return inference
    if kind == "sandwich" or (kind == "hessian" and problem.engine.filtering.corners_are_slight):
        wide = found._replace(information=_wide_hessian(problem, vector, found.information, workers))
        if problem.data.sequences is not None:
            each = scores(problem.engine, problem.layout, vector, problem.frame, problem.data)
            point = point._replace(outer=outer_product(np.asarray(each), problem.data, clustered=True))
        if not (asked := covariance.infer(problem.layout, point._replace(found=wide), kind)).indefinite:
            inference = asked
    step = np.linalg.solve(found.information + FLAT * np.eye(len(vector)), found.gradient)
    values = evaluated(problem, vector + np.append(_SHARES, 0.0)[:, None] * step).outcome.loglikelihood
    return inference._replace(shortfall=float(np.nanmax(values) - values[-1]))
