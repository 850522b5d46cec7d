"""Checking a model's numerical approximation at an estimate, and adopting a closer one if it matters."""

from regimejax.estimation.attempts import Attempt, Climber
from regimejax.estimation.problem import Problem
from regimejax.models.base import Model, compiled, engine_of
from regimejax.models.inputs import Data
from regimejax.parameters.declaration import Params
from regimejax.runtime import tasks


def finer_if_needed(model: Model, params: Params, data: Data, loglikelihood: float) -> tuple[Model | None, list[str]]:
    """A closer approximation to adopt, if it would change the log-likelihood, or else any doubt that remains."""
    finer = model._refinement(params, data)
    if finer is None or finer.tolerance is None:
        return None, []
    engine = engine_of(finer.model, data.dims)
    try:
        engine.check_size(data.length)
    except ValueError:
        return None, [f"the quadrature error is unchecked, as {finer.label} would not fit in memory"]
    change = abs(float(compiled("loglikelihood")(engine, params, data)) - loglikelihood)
    if change <= finer.tolerance or finer.affordable:
        return None if change <= finer.tolerance else finer.model, []
    return None, [
        f"the quadrature is too coarse: {finer.label} change the log-likelihood by {change:.2g}; "
        "refit with that many, or use method='ccp'"
    ]


def refined(problem: Problem, best: Attempt, method: str) -> tuple[Problem, Attempt, list[str]]:
    """Refit with a closer approximation for as long as it changes the log-likelihood."""
    while not (best.degenerate or problem.engine.finite_state):
        finer, notes = finer_if_needed(problem.model, best.params, problem.data, best.loglikelihood)
        if finer is None:
            return problem, best, notes
        tasks.report("refitting on a finer grid")
        problem = problem.under(finer)
        best = Climber(problem, method, hot=True)(problem.layout.pack(best.params, problem.frame, inward=True))
    return problem, best, []
