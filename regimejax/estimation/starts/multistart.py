"""The search for the global maximum: from random starts, the fits of nested models, and good splits."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from regimejax.estimation.method import Method, Stepping
from regimejax.estimation.problem import Problem
from regimejax.estimation.solution import CONVERGED, Solution
from regimejax.estimation.starts import effort, splits
from regimejax.estimation.starts.images import images_of, suited_start
from regimejax.estimation.starts.nested import Smaller, smaller_models
from regimejax.estimation.starts.rounds import Round, Searching
from regimejax.parameters.declaration import Params
from regimejax.runtime import tasks

_MOST_ROUNDS = 8
_MOST_STARTS = 512
_SMALLEST_ROUND = 4
_RIVAL = 20.0  # optima further below the best, in log-likelihood, say nothing of how rough its neighbourhood is
_CLOSE = 1.0
_FAR_BEHIND = 10.0  # a nested model whose first starts end this far below the best is given no more
_NUDGE = 0.01  # in coordinates: enough to leave the saddle that a nested model's optimum can be


class Search(NamedTuple):
    """Where a problem's starts ended."""

    optima: list[Solution]
    unsettled: bool = False
    """Whether the starts ran out while new optima could still be expected."""
    nested: tuple[tuple[str, float], ...] = ()
    """The nested models that were fitted, with their log-likelihoods."""

    @property
    def mostly_collapsed(self) -> bool:
        return 2 * sum(each.degenerate for each in self.optima) > len(self.optima)

    def replacing(self, old: Solution, new: Solution) -> "Search":
        return self._replace(optima=[new if each is old else each for each in self.optima])


def is_sound(found: Solution) -> bool:
    return math.isfinite(found.loglikelihood) and not found.degenerate


def rank(found: Solution) -> tuple[bool, bool, float]:
    """Among equal optima a converged search wins."""
    bonus = 1e-6 * (found.status == CONVERGED)
    return math.isfinite(found.loglikelihood), not found.degenerate, found.loglikelihood + bonus


def best_of(optima: Sequence[Solution]) -> Solution:
    """Ties go to the earliest start, whose regimes are nearest to the declared order."""
    *kind, top = max(map(rank, optima))
    return next(each for each in optima if list(rank(each)[:2]) == kind and not rank(each)[2] < top - 1e-8)


def distinct_optima(optima: Sequence[Solution], tolerance: float) -> list[list[Solution]]:
    """The sound ones, grouped by their height, from the best down to its last rival."""
    groups: list[list[Solution]] = []
    for found in sorted(filter(is_sound, optima), key=lambda each: -each.loglikelihood):
        if groups and found.loglikelihood < groups[0][0].loglikelihood - _RIVAL:
            break
        if not groups or found.loglikelihood < groups[-1][0].loglikelihood - tolerance:
            groups.append([])
        groups[-1].append(found)
    return groups


def starts_lacking(optima: Sequence[Solution], tolerance: float) -> int:
    """How many more starts must end at or near the best optimum before the search may stop.

    After n starts have found w optima, Boender and Rinnooy Kan (1987) expect about w (w + 1) / n more to exist.
    We stop when that is at most one half: at 4 starts for one optimum, 12 for two and 24 for three.
    """
    groups = distinct_optima(optima, tolerance)
    count = max(len(groups), 1)
    return max(2 * count * (count + 1) - sum(map(len, groups)), 0)


def _explore(
    numbered: Callable[[range], Round], optima: list[Solution], number: int, most: int, tolerance: float
) -> Searching[None]:
    """Add starts from `number` on, until the rule is met or `most` is reached."""
    while number < most and (lacking := starts_lacking(optima, tolerance)):
        numbers = range(number, min(number + lacking + lacking % 2, most))
        optima += yield numbered(numbers)
        number = numbers.stop


def _fit_nested(
    problem: Problem, smaller: Smaller, seed: Any, most: int, incumbent: float
) -> Searching[list[Solution]]:
    """A nested model's two best optima."""

    def numbered(numbers: range) -> Round:
        tasks.report(f"fitting the nested model with {smaller.description.label}")
        return Round(problem, [smaller.start(problem, n, seed) for n in numbers], restriction=smaller.restriction)

    optima, tolerance = (yield numbered(range(_SMALLEST_ROUND))), effort.same_optimum(problem.engine)
    if not best_of(optima).loglikelihood < incumbent - _FAR_BEHIND:
        yield from _explore(numbered, optima, len(optima), most, tolerance)
    return [group[0] for group in distinct_optima(optima, tolerance)[:2]]


def _released(problem: Problem, nested: Solution) -> Float[np.ndarray, " n"]:
    nudge = _NUDGE * np.random.default_rng(0).standard_normal(len(nested.vector))
    return problem.parameterization.pack(problem.params(nested.vector + nudge), problem.constants, inward=True)


def _between_rivals(problem: Problem, optima: Sequence[Solution]) -> list[Float[np.ndarray, " n"]]:
    """Starts on the lines from the best optimum to those that nearly equal it, where a ridge may have more peaks."""
    parameterization, peaks = (
        problem.parameterization,
        [group[0] for group in distinct_optima(optima, effort.same_optimum(problem.engine))],
    )
    close = [
        parameterization.unflatten(each.entries)
        for each in peaks[:3]
        if each.loglikelihood > peaks[0].loglikelihood - _CLOSE
    ]
    if len(close) < 2:
        return []
    ends = [parameterization.flatten(problem.symmetries.ordered(params)(params)) for params in close]
    mixtures = (ends[0] + share * (end - ends[0]) for end in ends[1:] for share in np.arange(1, 7) / 7)
    return [
        parameterization.pack(parameterization.unflatten(each), problem.constants, inward=True) for each in mixtures
    ]


def search(problem: Problem, method: Method, starts: int | None, seed: Any, given: Params | None) -> Searching[Search]:
    """Try exactly `starts` starts, or without a count as many as the likelihood turns out to need."""

    def numbered(numbers: range) -> Round:
        tasks.report(f"searching from starts {numbers.start + 1} to {numbers.stop}")
        vectors = [
            suited_start(problem, number, seed) if number or given is None else problem.start(0, seed, given)
            for number in numbers
        ]
        return Round(problem, vectors, method, is_near=given is not None and starts == 1)

    if starts is None and (given is not None or not problem.parameterization.size):
        starts = 1
    usual, tolerance = effort.first_round(problem.engine, problem.rows), effort.same_optimum(problem.engine)
    if starts is None and (problem.has_network or isinstance(method, Stepping)):
        # A network has optima without number, and an optimiser that stops short would seem to find as many.
        few = yield numbered(range(min(usual, _SMALLEST_ROUND)))
        return Search(few, len(few) > 1 and starts_lacking(few, tolerance) > 0)
    size, most, optima = starts or usual, min(_MOST_ROUNDS * usual, _MOST_STARTS), list[Solution]()
    for first in range(0, size, _MOST_STARTS):
        optima += yield numbered(range(first, min(first + _MOST_STARTS, size)))
    if starts or size == 1:
        # One who asks for few starts knows that they are few.
        return Search(optima, size >= most and starts_lacking(optima, tolerance) > 0)
    yield from _explore(numbered, optima, size, most, tolerance)
    best, tried = best_of(optima), len(optima)
    if not np.isfinite(best.loglikelihood):
        return Search(optima)
    several = any(abs(each.loglikelihood - best.loglikelihood) > tolerance for each in optima)
    incumbent = best.loglikelihood if is_sound(best) else -np.inf
    nested, points = [], []
    for smaller in smaller_models(problem, problem.parameterization.unflatten(best.entries), several):
        if peaks := (yield from _fit_nested(problem, smaller, seed, most // 2, incumbent)):
            nested.append((smaller.description.label, peaks[0].loglikelihood))
            points += [_released(problem, each) for each in peaks]
    if starts_lacking(optima, tolerance) and splits.apply_to(problem):
        tasks.report("looking for better divisions into regimes")
        points += splits.good_starts(problem, seed)
    if points:
        optima += yield Round(problem, points, method)
    if points := _between_rivals(problem, optima):
        optima += yield Round(problem, points, method)
    if points := images_of(problem, problem.parameterization.unflatten((best := best_of(optima)).entries)):
        # One that ends lower only shows that the restrictions have told the regimes apart.
        optima += [each for each in (yield Round(problem, points, method)) if rank(each) > rank(best)]
    yield from _explore(numbered, optima, tried, most, tolerance)
    return Search(optima, starts_lacking(optima, tolerance) > 0, tuple(nested))
