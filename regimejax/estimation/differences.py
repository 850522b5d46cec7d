"""The Hessian from central differences of the exact gradient, wherever they can be shown to give it.

Differentiating twice takes longer to compile than all the rest of a fit, and runs no faster. The search has already
compiled the gradient.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from regimejax.estimation import local
from regimejax.estimation.curvature import FLAT, PROBE, Curvature, curvature, scores
from regimejax.estimation.local import Reached, Restraint
from regimejax.estimation.problem import Problem
from regimejax.runtime.threads import map_in_threads

_STEP = 1e-5
# A skewed law's curvature jumps at its mode, and in a long sample some residual often lies within a step of that.
_SHORT_STEP = 1e-6
_MOST_ASYMMETRY = 1e-6  # about the relative error that it would bring to a variance
_MOST_BEND = 1e-3  # the error of a central difference is about its square
_MOST_SMOOTH_BEND = 0.04  # and that of an extrapolated one about a quarter of its fourth power
_NEAR_FOLD = 0.05
_MANY_ROWS = 50_000  # from which one gradient is worth a launch and a thread of its own
_LARGEST_OFFSET = 1e3  # in units: beyond it, rounding hides the change in an entry


def evaluated(problem: Problem, vectors: Float[np.ndarray, "m n"], workers: int | None = 1) -> Reached:
    """The log-likelihood, its gradient and the entries of the parameters at each vector."""
    static, rest = (problem.engine, problem.layout), (problem.frame, problem.data, Restraint.none(problem.layout.size))
    size = local.BLOCK if problem.rows < _MANY_ROWS else 1
    blocks = [local.in_block(vectors[i : i + size], False) for i in range(0, len(vectors), size)]
    tables = map_in_threads(lambda block: local.searches(*static, *block, *rest)[:size], blocks, workers)
    return Reached.of(np.concatenate(tables)[: len(vectors)], problem.layout.size)


def _has_large_offset(problem: Problem, entries: Float[np.ndarray, " P"]) -> bool:
    params, baseline = problem.layout.unflatten(entries), problem.frame.baseline
    shifted = (d for d in problem.layout.declarations if d.origin is not None)
    return any((np.abs(params[d.name]) > _LARGEST_OFFSET * d.unit_in(baseline)).any() for d in shifted)


class _Differences(NamedTuple):
    """Rounding shows as asymmetry, and a kink or a steep third derivative as a gap between one-sided differences."""

    information: Float[np.ndarray, "n n"]
    bends: Float[np.ndarray, "n n"]

    @classmethod
    def of(cls, around: Reached, step: float) -> "_Differences":
        (below, above), centre = np.split(around.gradient[:-1], 2), around.gradient[-1]
        return cls((below - above) / (2 * step), (below + above - 2 * centre) / step)

    @property
    def bend(self) -> float:
        scales = np.sqrt(np.maximum(np.abs(np.diag(self.information)), 1.0))
        return np.abs(self.bends / np.outer(scales, scales)).max()

    @property
    def is_accurate(self) -> bool:
        values, axes = np.linalg.eigh(self.information + self.information.T)
        whiten = axes / np.sqrt(np.maximum(0.5 * np.abs(values), FLAT))
        asymmetry = np.abs(whiten.T @ (self.information - self.information.T) @ whiten).max()
        return bool(asymmetry < _MOST_ASYMMETRY and self.bend < _MOST_BEND)

    def extrapolated(self, half: "_Differences") -> "_Differences":
        """Richardson's rule, given the same over half the step. It removes a smooth bend, and leaves a kink's."""
        return _Differences((4 * half.information - self.information) / 3, 2 * half.bends - self.bends)


def _around(problem: Problem, vector: Float[np.ndarray, " n"], workers: int | None, step: float = _STEP) -> Reached:
    """A small step down each coordinate, then one up each, and last the vector itself."""
    steps = step * np.eye(len(vector))
    return evaluated(problem, np.vstack([vector - steps, vector + steps, vector]), workers)


def _completed(
    problem: Problem,
    vector: Float[np.ndarray, " n"],
    around: Reached,
    step: float,
    information: Float[np.ndarray, "n n"],
    probe: bool,
    workers: int | None,
) -> Curvature:
    size = len(vector)
    jacobian = (around.entries[size:-1] - around.entries[:size]) / (2 * step)
    steps = np.array([-PROBE, PROBE]) / np.sqrt(np.maximum(np.diag(information), FLAT))[:, None]
    losses = np.full((size, 2), np.inf)
    if probe:
        probes = evaluated(problem, (vector + steps[..., None] * np.eye(size)[:, None]).reshape(-1, size), workers)
        losses = around.outcome.loglikelihood[-1] - probes.outcome.loglikelihood.reshape(size, 2)
    return Curvature(around.gradient[-1], information, jacobian, steps, losses)


def _by_differences(
    problem: Problem, vector: Float[np.ndarray, " n"], probe: bool, workers: int | None
) -> Curvature | None:
    for step in (_STEP, _SHORT_STEP):
        around = _around(problem, vector, workers, step)
        if not np.isfinite(around.outcome.loglikelihood).all() or _has_large_offset(problem, around.entries[-1]):
            return None
        found = _Differences.of(around, step)
        if _MOST_BEND <= found.bend < _MOST_SMOOTH_BEND:  # as in a GARCH regime that is nearly integrated
            found = found.extrapolated(_Differences.of(_around(problem, vector, workers, step / 2), step / 2))
        if found.is_accurate:
            return _completed(problem, vector, around, step, found.information, probe, workers)
    return None


def _by_scores(problem: Problem, vector: Float[np.ndarray, " n"], probe: bool, workers: int | None) -> Curvature:
    """At a fold every score is zero, so a coordinate there gets its information from the likelihood's own fall."""
    around, size = _around(problem, vector, workers), len(vector)
    each = np.asarray(scores(problem.engine, problem.layout, vector, problem.frame, problem.data))
    information = each @ each.T
    at_fold = np.abs(vector - problem.layout.nearest_edges(vector)) < _NEAR_FOLD
    falls = np.diag(around.gradient[:size] - around.gradient[size:-1]) / (2 * _STEP)
    information[at_fold, at_fold] = np.maximum(information[at_fold, at_fold], falls[at_fold])
    return _completed(problem, vector, around, _STEP, information, probe, workers)


def curvature_at(
    problem: Problem, vector: Float[np.ndarray, " n"], probe: bool, workers: int | None = None
) -> Curvature:
    """What `curvature` gives, by compiling it only where the likelihood jumps or differences fail their checks.

    Where it has corners, the information is the outer product of scores.
    """
    filtering = problem.engine.filtering
    if filtering.corners:
        return _by_scores(problem, vector, probe, workers)
    if not filtering.jumps and (found := _by_differences(problem, vector, probe, workers)) is not None:
        return found
    return curvature(problem.engine, problem.layout, vector, problem.frame, problem.data, probe)
