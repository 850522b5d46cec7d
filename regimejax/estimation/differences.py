"""The Hessian from central differences of the exact gradient, wherever they can be shown to give it.

Differentiating twice takes longer to compile than all the rest of a fit, and runs no faster. The search has already
compiled the gradient.
"""

import numpy as np
from jaxtyping import Float

from regimejax.estimation import local
from regimejax.estimation.curvature import FLAT, PROBE, Curvature, curvature
from regimejax.estimation.local import Reached, Restraint
from regimejax.estimation.problem import Problem
from regimejax.runtime.threads import map_in_threads

_STEP = 1e-5
_MOST_ASYMMETRY = 1e-6  # about the relative error that it would bring to a variance
_MOST_BEND = 1e-3  # the error of a central difference is about its square
_LARGEST_OFFSET = 1e3  # in units: beyond it, rounding hides the change in an entry


def evaluated(problem: Problem, vectors: Float[np.ndarray, "m n"], workers: int | None = 1) -> Reached:
    """The log-likelihood, its gradient and the entries of the parameters at each vector."""
    static, rest = (problem.engine, problem.layout), (problem.frame, problem.data, Restraint.none(problem.layout.size))
    blocks = [local.in_block(vectors[i : i + local.BLOCK], False) for i in range(0, len(vectors), local.BLOCK)]
    tables = map_in_threads(lambda block: local.searches(*static, *block, *rest), blocks, workers)
    return Reached.of(np.concatenate(tables)[: len(vectors)], problem.layout.size)


def _has_large_offset(problem: Problem, entries: Float[np.ndarray, " P"]) -> bool:
    params, baseline = problem.layout.unflatten(entries), problem.frame.baseline
    shifted = (d for d in problem.layout.declarations if d.origin is not None)
    return any((np.abs(params[d.name]) > _LARGEST_OFFSET * d.unit_in(baseline)).any() for d in shifted)


def _is_accurate(information: Float[np.ndarray, "n n"], bends: Float[np.ndarray, "n n"]) -> bool:
    """Rounding shows as asymmetry, and a kink or a steep third derivative as a gap between one-sided differences."""
    values, axes = np.linalg.eigh(information + information.T)
    whiten = axes / np.sqrt(np.maximum(0.5 * np.abs(values), FLAT))
    scales = np.sqrt(np.maximum(np.abs(np.diag(information)), 1.0))
    is_symmetric = np.abs(whiten.T @ (information - information.T) @ whiten).max() < _MOST_ASYMMETRY
    return bool(is_symmetric and np.abs(bends / np.outer(scales, scales)).max() < _MOST_BEND)


def _by_differences(problem: Problem, vector: np.ndarray, probe: bool, workers: int | None) -> Curvature | None:
    size, directions = len(vector), np.eye(len(vector))
    found = evaluated(problem, np.vstack([vector - _STEP * directions, vector + _STEP * directions, vector]), workers)
    if not np.isfinite(found.outcome.loglikelihood).all() or _has_large_offset(problem, found.entries[-1]):
        return None
    below, above, gradient = found.gradient[:size], found.gradient[size:-1], found.gradient[-1]
    information = (below - above) / (2 * _STEP)
    if not _is_accurate(information, (below + above - 2 * gradient) / _STEP):
        return None
    jacobian = (found.entries[size:-1] - found.entries[:size]) / (2 * _STEP)
    steps = np.array([-PROBE, PROBE]) / np.sqrt(np.maximum(np.diag(information), FLAT))[:, None]
    losses = np.full((size, 2), np.inf)
    if probe:
        probes = evaluated(problem, (vector + steps[..., None] * directions[:, None]).reshape(-1, size), workers)
        losses = found.outcome.loglikelihood[-1] - probes.outcome.loglikelihood.reshape(size, 2)
    return Curvature(gradient, information, jacobian, steps, losses)


def curvature_at(problem: Problem, vector: np.ndarray, probe: bool, workers: int | None = None) -> Curvature:
    """What `curvature` gives, by compiling it only where the likelihood jumps or differences fail their checks."""
    if not problem.engine.blends and (found := _by_differences(problem, vector, probe, workers)) is not None:
        return found
    return curvature(problem.engine, problem.layout, vector, problem.frame, problem.data, probe)
