"""Which measure of the information each kind of likelihood gets."""

from typing import Any

import numpy as np
from jaxtyping import Float

from regimejax.estimation.batch import Batch
from regimejax.estimation.information import kinks
from regimejax.estimation.information.covariance import Matrices, infer, shallow
from regimejax.estimation.information.derivatives import Derivatives, derivatives, outer_products
from regimejax.estimation.labels.occupancy import is_ample
from regimejax.estimation.solution import Inference, Solution


def _has_no_hessian(batch: Batch) -> bool:
    return batch.engine.spec.has_kinks and not batch.engine.spec.kinks_are_slight


def information_at(batch: Batch, vectors: Float[Any, "M n"]) -> Matrices:
    found = derivatives(batch, vectors).information
    return kinks.from_scores(batch, vectors, found) if _has_no_hessian(batch) else found


def _of_kind(batch: Batch, solution: Solution, found: Derivatives, kind: str) -> Inference:
    assert solution.occupancy is not None
    doubtful, none = ~is_ample(batch, solution.occupancy), np.zeros(solution.vector.shape, bool)
    weak = batch.where(doubtful | batch.engine.spec.has_kinks, shallow, none, solution, found.information)
    outer = None if kind == "hessian" else batch.map(outer_products, solution.vector)[kind == "sandwich"]
    return infer(batch, solution, found, weak, outer, kind)


def _by_scores(batch: Batch, solution: Solution, found: Derivatives) -> Inference:
    found = found._replace(information=kinks.from_scores(batch, solution.vector, found.information))
    true = np.ones(len(batch), bool)
    return _of_kind(batch, solution, found, "hessian")._replace(replaced=true, at_maximum=~true)


@np.errstate(all="ignore")  # what is not finite ends as a flag
def inference_at(batch: Batch, solution: Solution, kind: str) -> Inference:
    """From the exact Hessian, unless kinks hide the curvature or a rough likelihood's is not negative definite."""
    spec, solution = batch.engine.spec, solution._replace(paths=None)
    if not batch.parameterization.size:
        none, false = np.zeros(solution.entries.shape, bool), np.zeros(len(batch), bool)
        zeros = np.zeros((*none.shape, none.shape[1]))
        return Inference(zeros[:, :0, :0], zeros, none, none, none, false, ~false, false)
    found = derivatives(batch, solution.vector)
    if _has_no_hessian(batch):
        inference = _by_scores(batch, solution, found)
        if kind == "sandwich":
            averaged = found._replace(information=kinks.secant(batch, solution.vector, inference.information))
            robust = _of_kind(batch, solution, averaged, kind)
            inference = batch.where(~robust.indefinite & ~inference.indefinite, lambda _, own: own, inference, robust)
    else:
        inference = _of_kind(batch, solution, found, kind)
        inference = batch.where(inference.indefinite & spec.is_rough, _by_scores, inference, solution, found)
    if not spec.has_kinks:
        return inference
    settled = kinks.at_maximum(batch, solution.vector, found.gradient, inference.information)
    return inference._replace(at_maximum=settled & ~inference.indefinite)
