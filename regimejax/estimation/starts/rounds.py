"""Running the searches that many samples ask for, a round at a time and all together."""

from collections.abc import Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from regimejax.engines.base import Engine
from regimejax.engines.capabilities import Residuals
from regimejax.estimation.batch import Batch, Schedule, alike
from regimejax.estimation.estimate import smoother_at
from regimejax.estimation.labels.occupancy import hardly_more_than_exact
from regimejax.estimation.method import Method, Stepping
from regimejax.estimation.optimisers import em, stepping
from regimejax.estimation.optimisers.local import Restriction, optimise
from regimejax.estimation.problem import Problem
from regimejax.estimation.solution import Solution
from regimejax.parameters.declaration import Params
from regimejax.runtime.threads import map_in_threads

Result = TypeVar("Result")

_VERY_CALM = 0.15


class Round(NamedTuple):
    """Searches of one problem. Only L-BFGS can keep to a restriction."""

    problem: Problem
    starts: list[Float[np.ndarray, " n"]]
    method: Method = "lbfgs"
    restriction: Restriction | None = None
    is_near: bool = False
    """Whether the starts are near the point whose information is known."""


Searching = Generator[Round, list[Solution], Result]
"""The plan of one sample's search. It yields each round that it wants, and is sent where those starts ended."""


def _calmness(engine: Engine, params: Params) -> Float[np.ndarray, " K"] | None:
    """Each regime's scale over the largest. Of several series, one combination that hardly varies is enough."""
    if any(d.collapses_with for d in engine.declarations) or (scales := engine.labels.volatilities(params)) is None:
        return None
    linear = engine.dynamics(params, True) if engine.dims.y > 1 and isinstance(engine, Residuals) else None
    if linear is None or np.isinf(linear[1]).any():
        return scales / scales.max()
    return np.linalg.svd(np.linalg.solve(linear[1][scales.argmax()], linear[1]), compute_uv=False)[:, -1]


def _screened(problem: Problem, found: Solution) -> Solution:
    """A maximum at which a very calm regime holds few rows is degenerate too. Parts measure calm only in NumPy."""
    if found.degenerate or not np.isfinite(found.loglikelihood):
        return found
    calmness = _calmness(problem.engine, params := problem.parameterization.unflatten(found.entries))
    if calmness is None or calmness.min() > _VERY_CALM:
        return found
    rows = problem.counted @ smoother_at(problem, params).smoothed
    return found._replace(degenerate=((rows < hardly_more_than_exact(problem.engine)) & (calmness < _VERY_CALM)).any())


def _one_by_one(asked: Round, schedule: Schedule) -> list[Solution]:
    """By EM or Optax, whose searches have no lanes."""
    problem, usable = asked.problem, asked.problem.design.usable
    static = (problem.engine, problem.parameterization, bool(np.array_equal(usable.max(1), usable.min(1))))

    def one(start: Float[np.ndarray, " n"]) -> Solution:
        if isinstance(asked.method, Stepping):
            return stepping.search(problem, asked.method, start)
        found = em.search(*static, start, problem.constants, problem.data, optimised=schedule.long_search)
        return found._replace(history=found.history[: found.iterations + 1])

    return map_in_threads(one, asked.starts, schedule.workers)


def _by_lbfgs(rounds: Sequence[Round], schedule: Schedule, inverse: Float[np.ndarray, "n n"] | None) -> list[Solution]:
    owners = np.repeat(np.arange(len(rounds)), [len(each.starts) for each in rounds])
    starts, restrictions = np.array([start for each in rounds for start in each.starts]), None
    if any(each.restriction for each in rounds):
        free = Restriction.none(starts.shape[1])
        restrictions = Restriction(
            *(np.array(part)[owners] for part in zip(*(r.restriction or free for r in rounds), strict=True))
        )
    found = optimise(Batch.of([each.problem for each in rounds], schedule), starts, owners, restrictions, inverse)
    columns = (each if each.ndim > 1 else each.tolist() for each in jax.tree.leaves(found))
    return [Solution(*row) for row in zip(*columns, strict=True)]


def run_together(
    plans: Sequence[Searching[Result]], schedule: Schedule, inverse_information: Float[np.ndarray, "n n"] | None = None
) -> list[Result]:
    """What each plan returns, which is the same as if it had run alone."""
    results: dict[int, Result] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(plans)))
    while answers:
        asked: dict[int, Round] = {}
        for number, answer in answers.items():
            try:
                asked[number] = plans[number].send(answer)
            except StopIteration as end:
                results[number] = end.value
        answers = {number: _one_by_one(each, schedule) for number, each in asked.items() if each.method != "lbfgs"}
        for is_near in (False, True):
            numbers = [n for n, each in asked.items() if each.method == "lbfgs" and each.is_near == is_near]
            for group in alike([asked[number].problem for number in numbers]):
                rounds = [asked[numbers[place]] for place in group]
                found = iter(_by_lbfgs(rounds, schedule, inverse_information if is_near else None))
                answers |= {numbers[place]: [next(found) for _ in asked[numbers[place]].starts] for place in group}
        answers = {number: [_screened(asked[number].problem, each) for each in own] for number, own in answers.items()}
    return [results[number] for number in range(len(plans))]
