"""Checking a model's numerical approximation at an estimate, and adopting a closer one if it matters."""

from regimejax.engines import launch
from regimejax.estimation.problem import Problem
from regimejax.estimation.solution import Solution
from regimejax.estimation.starts.rounds import Round, Searching
from regimejax.models.base import blueprint_of
from regimejax.runtime import tasks


def refined(problem: Problem, best: Solution, method: str) -> Searching[tuple[Problem, Solution, list[str]]]:
    """Refit with a closer approximation for as long as it changes the log-likelihood, and note any doubt that stays."""
    while not (best.degenerate or problem.engine.filtering.finite_state):
        params, data = problem.layout.unflatten(best.entries), problem.data
        finer = blueprint_of(problem.model).refinement(params, data)
        if finer is None or finer.tolerance is None:
            break
        closer = problem.under(finer.model)
        try:
            closer.engine.check_size(data.work)
        except ValueError:
            return problem, best, [f"the quadrature error is unchecked, as {finer.label} would not fit in memory"]
        change = abs(float(launch.loglikelihood(closer.engine, params, data)) - best.loglikelihood)
        if change <= finer.tolerance:
            break
        if not finer.affordable:
            cause = f"the quadrature is too coarse: {finer.label} change the log-likelihood by {change:.2g}"
            return problem, best, [f"{cause}; refit with that many, or use method='ccp'"]
        tasks.report("refitting on a finer grid")
        problem = closer
        (best,) = yield Round(problem, [problem.layout.pack(params, problem.frame, inward=True)], method)
    return problem, best, []
