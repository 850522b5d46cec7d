"""Checking a model's numerical approximation at an estimate, and adopting a closer one if it matters."""

import numpy as np
from jaxtyping import Float

from regimejax._warnings import Diagnostic
from regimejax.engines import launch
from regimejax.estimation.method import Method
from regimejax.estimation.problem import Problem
from regimejax.estimation.solution import Solution
from regimejax.estimation.starts.rounds import Round, Searching
from regimejax.models.base import blueprint_of, engine_of
from regimejax.runtime import tasks


def refined(problem: Problem, best: Solution, method: Method) -> Searching[tuple[Problem, Solution, list[Diagnostic]]]:
    """Refit with a closer approximation for as long as it changes the log-likelihood, and note any doubt that stays."""
    while not (best.degenerate or problem.engine.spec.finite_state):
        params, data = problem.parameterization.unflatten(best.entries), problem.data
        finer = blueprint_of(problem.model).refinement(params, data)
        if finer is None or finer.tolerance is None:
            break
        closer = problem.under(finer.model)
        try:
            closer.engine.check_size(data.work)
        except ValueError:
            text = f"the quadrature error is unchecked, as {finer.label} would not fit in memory"
            return problem, best, [Diagnostic("coarse_quadrature", text)]
        change = abs(
            float(launch.loglikelihood(closer.engine, params, data)) - problem.penalty_at(params) - best.loglikelihood
        )
        if change <= finer.tolerance:
            break
        if not finer.affordable:
            cause = f"the quadrature is too coarse: {finer.label} change the log-likelihood by {change:.2g}"
            return (
                problem,
                best,
                [Diagnostic("coarse_quadrature", f"{cause}; refit with that many, or use method='ccp'")],
            )
        tasks.report("refitting on a finer grid")
        problem = closer
        (best,) = yield Round(problem, [problem.parameterization.pack(params, problem.constants, inward=True)], method)
    return problem, best, []


def coarse_for_draws(problem: Problem, values: Float[np.ndarray, "chains draws P"]) -> list[Diagnostic]:
    """A warning if a closer approximation would reweight a posterior's draws."""
    flat = values.reshape(-1, values.shape[-1])
    draws = list(map(problem.parameterization.unflatten, flat[:: max(len(flat) // 40, 1)]))
    finer = blueprint_of(problem.model).refinement(draws[0], problem.data)
    if finer is None or finer.tolerance is None or not finer.affordable:
        return []
    engines = (problem.engine, engine_of(finer.model, problem.engine.dims))
    own, closer = np.array([[launch.loglikelihood(engine, draw, problem.data) for draw in draws] for engine in engines])
    if not (size := np.abs(own - closer).mean()) > 0.05:
        return []
    text = f"the quadrature is off by {size:.2g} in the average draw's log-likelihood; use {finer.label}"
    return [Diagnostic("coarse_quadrature", text)]
