"""The host's loop around `estimate`: it chooses the starts, and resubmits the members that are flagged."""

import dataclasses
import functools
import time
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from regimejax._warnings import Diagnostic
from regimejax.engines.conditioning import impossible_row
from regimejax.estimation.batch import Batch, Schedule, alike
from regimejax.estimation.estimate import estimate, smooth
from regimejax.estimation.labels.symmetries import Labelling, Reference, Symmetries, agreement
from regimejax.estimation.method import name_of
from regimejax.estimation.precompile import schedule_of_one
from regimejax.estimation.problem import Options, Problem
from regimejax.estimation.refinement import refined
from regimejax.estimation.solution import CONVERGED, ITERATION_LIMIT, STALLED, Occupancy, Solution
from regimejax.estimation.starts import multistart
from regimejax.estimation.starts.multistart import Search, best_of, is_sound, rank
from regimejax.estimation.starts.rounds import Round, Searching, run_together
from regimejax.parameters.declaration import Params
from regimejax.runtime import tasks
from regimejax.runtime.batches import stack, take
from regimejax.runtime.progress import watched
from regimejax.runtime.tasks import briefly

_BRIEF = 0.02  # seconds
_seconds: weakref.WeakKeyDictionary[Any, dict[tuple, float]] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class Estimate:
    """One sample's solution, with the search that led to it."""

    problem: Problem
    search: Search
    solution: Solution
    notes: list[Diagnostic]
    """Doubts about the model's numerical approximation."""

    @functools.cached_property
    def params(self) -> Params:
        return self.problem.parameterization.unflatten(np.array(self.solution.entries))

    @property
    def loglikelihood(self) -> float:
        """Without any penalty."""
        return float(self.solution.loglikelihood) + self.problem.penalty_at(self.params)

    @functools.cached_property
    def converged(self) -> bool:
        return bool(self.solution.outcome == CONVERGED)

    @property
    def occupancy(self) -> Occupancy:
        assert self.solution.occupancy is not None
        return self.solution.occupancy

    @property
    def smoothed(self) -> Float[np.ndarray, "rows K"]:
        assert self.solution.paths is not None
        return np.asarray(self.solution.paths.smoothed)[: self.problem.rows]

    def require_finite(self) -> "Estimate":
        problem = self.problem
        if not np.isfinite(self.solution.loglikelihood):
            raise ValueError(
                "the log-likelihood is not finite at any starting value"
                + impossible_row(problem.engine, problem.params(problem.start(0, 0)), problem.data)
                + "; check that `fixed`, `bounds` and `start` leave room for the other parameters, and that your own "
                "functions allow every value of y and return finite means, positive scales and a finite `penalty`"
            )
        return self


def searched(problem: Problem, options: Options) -> Searching[Estimate]:
    """The best optimum, given a second run if it stopped short, and a finer approximation if it needs one."""
    given, method = None if options.start is None else dict(options.start), options.method
    if given is not None and problem.engine.spec.is_rough and len(given) == len(problem.engine.declarations):
        # Rounding decides where a search stops on a rough top, so mirror images of a start must become one start.
        given = problem.symmetries.ordered(given)(given)
    search = yield from multistart.search(problem, method, options.starts, options.seed, given)
    if options.earlier is not None and len(search.optima) > 1 and options.starts is None:
        start = problem.parameterization.pack(options.earlier, problem.constants, inward=True)
        search = search._replace(optima=search.optima + (yield Round(problem, [start], method, is_near=True)))
    best = best_of(search.optima)
    if not np.isfinite(best.loglikelihood):
        return Estimate(problem, search, best, [])
    if best.status in (ITERATION_LIMIT, STALLED) and method == "lbfgs":
        (again,) = yield Round(problem, [best.vector])
        if rank(again) > rank(best):
            again = again._replace(iterations=best.iterations + again.iterations)
            search, best = search.replacing(best, again), again
    if method == "em" and problem.parameterization.bounds:
        # A bound is a fixed point of EM's steps, even where the likelihood rises away from it.
        (again,) = yield Round(problem, [problem.start(0, 0, problem.parameterization.unflatten(best.entries))])
        if is_sound(again) and again.loglikelihood > best.loglikelihood + 1e-4:
            again = again._replace(history=np.r_[best.history, again.loglikelihood])
            search, best = search.replacing(best, again), again
    problem, best, notes = yield from refined(problem, best, method)
    return Estimate(problem, search, best, notes)


def _relabelled(found: Estimate, labelling: Labelling) -> Solution:
    solution, parameterization = found.solution._replace(history=None), found.problem.parameterization
    if not labelling.steps or not np.isfinite(solution.loglikelihood):
        return solution
    params = labelling(found.params)
    return solution._replace(
        entries=parameterization.flatten(params), vector=parameterization.pack(params, found.problem.constants, False)
    )


def _completed(
    found: Sequence[Estimate], options: Options, references: Sequence[Reference] | None, schedule: Schedule
) -> list[Estimate]:
    """Label and infer, for searches of one kind. Parts relabel only in NumPy, so that falls to the host."""
    batch = Batch.of([each.problem for each in found], schedule)

    def symmetries(each: Estimate) -> Symmetries:
        """Only known regimes make them differ between the members."""
        return (found[0] if batch.data.possible is None else each).problem.symmetries

    if references is None:
        with np.errstate(all="ignore"):
            labellings = [symmetries(each).ordered(each.params, options.order) for each in found]
        solution = stack(list(map(_relabelled, found, labellings)))
    else:
        solution = estimate(batch, stack([each.solution._replace(history=None) for each in found]), None)
        assert solution.paths is not None
        divisions: Any = [each.probabilities for each in references]
        if divisions[0] is None:
            divisions = batch.map(
                smooth, np.array([batch.parameterization.flatten(each.params) for each in references])
            ).smoothed
        labellings = [
            symmetries(each).matched(
                each.params, agreement(theirs[: each.problem.rows], ours[: each.problem.rows]), own.params
            )
            for each, own, theirs, ours in zip(found, references, divisions, solution.paths.smoothed, strict=True)
        ]
        if any(labelling.steps for labelling in labellings):
            solution = stack(list(map(_relabelled, found, labellings)))
    tasks.report("computing standard errors")
    solution = estimate(batch, solution, options.covariance)
    return [
        dataclasses.replace(each, solution=take(solution, member)._replace(history=each.solution.history))
        for member, each in enumerate(found)
    ]


def estimate_each(
    problems: Sequence[Problem],
    options: Sequence[Options],
    schedule: Schedule,
    references: Sequence[Reference] | None = None,
    inverse_information: Float[np.ndarray, "n n"] | None = None,
) -> list[Estimate]:
    """Estimate one model on many samples, whose options differ at most in the starts. All trouble is in the results.

    The regimes are matched to the references if there are any, one for each or one for all, and otherwise put in order.
    """
    found = run_together(list(map(searched, problems, options)), schedule, inverse_information)
    for group in list(alike([each.problem for each in found])):
        own = references and [references[member if len(references) > 1 else 0] for member in group]
        for member, each in zip(group, _completed([found[m] for m in group], options[0], own, schedule), strict=True):
            found[member] = each
    return found


def estimate_or_refuse(problems: Sequence[Problem], options: Options, *rest: Any) -> list[Estimate | ValueError]:
    """`estimate_each`, with its refusal in place of each member that has no estimate. No other is affected."""
    try:
        return [each.require_finite() for each in estimate_each(problems, [options] * len(problems), *rest)]
    except ValueError as error:
        return [error] if len(problems) == 1 else [estimate_or_refuse([each], options, *rest)[0] for each in problems]


def estimate_one(problem: Problem, options: Options, progress: bool | None = False) -> Estimate:
    """Trouble is reported in the result, and only an impossible likelihood raises.

    A fit like one that was over in a moment stays in this thread, since handing it to others would take longer.
    """

    def run(options: Options) -> Estimate:
        return estimate_each([problem], [options], schedule_of_one(problem, options))[0]

    seconds, began = _seconds.setdefault(problem.parameterization, {}), time.perf_counter()
    kind = (problem.data.length, options.starts, name_of(options.method), options.covariance)
    is_brief = seconds.get(kind, _BRIEF) < _BRIEF and not progress
    found = briefly(lambda: run(options._replace(workers=1))) if is_brief else watched(lambda: run(options), progress)
    seconds[kind] = time.perf_counter() - began
    return found.require_finite()
