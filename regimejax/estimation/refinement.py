"""Checking a model's numerical approximation at an estimate, and adopting a closer one if it matters."""

from regimejax.engines import launch
from regimejax.estimation.problem import Problem
from regimejax.estimation.solution import Solution
from regimejax.estimation.starts.rounds import Round, Searching
from regimejax.models.base import Model, blueprint_of, engine_of
from regimejax.parameters.declaration import Params
from regimejax.parts.data import Data
from regimejax.runtime import tasks


def finer_if_needed(model: Model, params: Params, data: Data, loglikelihood: float) -> tuple[Model | None, list[str]]:
    """A closer approximation to adopt, if it would change the log-likelihood, or else any doubt that remains."""
    finer = blueprint_of(model).refinement(params, data)
    if finer is None or finer.tolerance is None:
        return None, []
    engine = engine_of(finer.model, data.dims)
    try:
        engine.check_size(data.work)
    except ValueError:
        return None, [f"the quadrature error is unchecked, as {finer.label} would not fit in memory"]
    change = abs(float(launch.loglikelihood(engine, params, data)) - loglikelihood)
    if change <= finer.tolerance or finer.affordable:
        return None if change <= finer.tolerance else finer.model, []
    return None, [
        f"the quadrature is too coarse: {finer.label} change the log-likelihood by {change:.2g}; "
        "refit with that many, or use method='ccp'"
    ]


def refined(problem: Problem, best: Solution, method: str) -> Searching[tuple[Problem, Solution, list[str]]]:
    """Refit with a closer approximation for as long as it changes the log-likelihood."""
    while not (best.degenerate or problem.engine.filtering.finite_state):
        params = problem.layout.unflatten(best.entries)
        finer, notes = finer_if_needed(problem.model, params, problem.data, best.loglikelihood)
        if finer is None:
            return problem, best, notes
        tasks.report("refitting on a finer grid")
        problem = problem.under(finer)
        (best,) = yield Round(problem, [problem.layout.pack(params, problem.frame, inward=True)], method)
    return problem, best, []
