"""The search for the global maximum: from random starts, the fits of nested models, and good splits."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from regimejax.estimation import effort, splits
from regimejax.estimation.attempts import Attempt, Climber, best_of
from regimejax.estimation.nested import Smaller, smaller_models
from regimejax.estimation.problem import Problem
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

    problem: Problem
    attempts: list[Attempt]
    unsettled: bool = False
    """Whether the starts ran out while new optima could still be expected."""
    nested: tuple[tuple[str, float], ...] = ()
    """The nested models that were fitted, with their log-likelihoods."""

    def replacing(self, old: Attempt, new: Attempt) -> "Search":
        return self._replace(attempts=[new if each is old else each for each in self.attempts])


def distinct_optima(attempts: Sequence[Attempt], tolerance: float) -> list[list[Attempt]]:
    """The sound attempts, grouped by the optimum that they reached, from the best down to its last rival."""
    groups: list[list[Attempt]] = []
    for attempt in sorted((each for each in attempts if each.is_sound), key=lambda each: -each.loglikelihood):
        if groups and attempt.loglikelihood < groups[0][0].loglikelihood - _RIVAL:
            break
        if not groups or attempt.loglikelihood < groups[-1][0].loglikelihood - tolerance:
            groups.append([])
        groups[-1].append(attempt)
    return groups


def starts_lacking(attempts: Sequence[Attempt], tolerance: float) -> int:
    """How many more starts must end at or near the best optimum before the search may stop.

    After n starts have found w optima, Boender and Rinnooy Kan (1987) expect about w (w + 1) / n more to exist.
    We stop when that is at most one half: at 4 starts for one optimum, 12 for two and 24 for three.
    """
    groups = distinct_optima(attempts, tolerance)
    count = max(len(groups), 1)
    return max(2 * count * (count + 1) - sum(map(len, groups)), 0)


def _explore(
    climb: Callable[[range], list[Attempt]], attempts: list[Attempt], number: int, most: int, tolerance: float
) -> None:
    """Add starts from `number` on, until the rule is met or `most` is reached."""
    while number < most and (lacking := starts_lacking(attempts, tolerance)):
        numbers = range(number, min(number + lacking + lacking % 2, most))
        attempts += climb(numbers)
        number = numbers.stop


def _fit_nested(
    problem: Problem, smaller: Smaller, seed: Any, most: int, incumbent: float, workers: int | None
) -> list[Attempt]:
    """A nested model's two best optima."""
    climber, tolerance = Climber(problem, "lbfgs", smaller.restraint), effort.same_optimum(problem.engine)

    def climb(numbers: range) -> list[Attempt]:
        tasks.report(f"fitting the nested model with {smaller.description.label}")
        return climber.each((smaller.start(problem, number, seed) for number in numbers), workers)

    attempts = climb(range(_SMALLEST_ROUND))
    if not best_of(attempts).loglikelihood < incumbent - _FAR_BEHIND:
        _explore(climb, attempts, len(attempts), most, tolerance)
    return [group[0] for group in distinct_optima(attempts, tolerance)[:2]]


def _released(problem: Problem, nested: Attempt) -> Float[np.ndarray, " n"]:
    nudge = _NUDGE * np.random.default_rng(0).standard_normal(len(nested.vector))
    return problem.layout.pack(problem.params(nested.vector + nudge), problem.frame, inward=True)


def _between_rivals(problem: Problem, attempts: Sequence[Attempt]) -> list[Float[np.ndarray, " n"]]:
    """Starts on the lines from the best optimum to those that nearly equal it, where a ridge may have more peaks."""
    symmetries = problem.symmetries
    optima = [group[0] for group in distinct_optima(attempts, effort.same_optimum(problem.engine))[:3]]
    ends = [
        problem.layout.flatten(symmetries.ordered(each.params)(each.params))
        for each in optima
        if each.loglikelihood > optima[0].loglikelihood - _CLOSE
    ]
    mixtures = (ends[0] + share * (end - ends[0]) for end in ends[1:] for share in np.arange(1, 7) / 7)
    return [problem.layout.pack(problem.layout.unflatten(each), problem.frame, inward=True) for each in mixtures]


def search(climber: Climber, starts: int | None, seed: Any, given: Params | None, workers: int | None) -> Search:
    """Try exactly `starts` starts, or without a count as many as the likelihood turns out to need."""
    problem, engine = climber.problem, climber.problem.engine

    def climb(numbers: range) -> list[Attempt]:
        tasks.report(f"searching from starts {numbers.start + 1} to {numbers.stop}")
        return climber.each((problem.start(number, seed, None if number else given) for number in numbers), workers)

    if starts is None and (given is not None or not problem.layout.size):
        starts = 1
    size = starts or effort.first_round(engine, problem.rows)
    workers = 1 if size == 1 else workers
    attempts = climb(range(size))
    tolerance = effort.same_optimum(engine)
    most = min(_MOST_ROUNDS * effort.first_round(engine, problem.rows), _MOST_STARTS)
    if starts or size == 1:
        # One who asks for few starts knows that they are few.
        return Search(problem, attempts, size >= most and starts_lacking(attempts, tolerance) > 0)
    _explore(climb, attempts, size, most, tolerance)
    best, tried = best_of(attempts), len(attempts)
    if not np.isfinite(best.loglikelihood):
        return Search(problem, attempts)
    several = any(abs(each.loglikelihood - best.loglikelihood) > tolerance for each in attempts)
    incumbent = best.loglikelihood if best.is_sound else -np.inf
    nested, points = [], []
    for smaller in smaller_models(problem, best.params, several):
        if optima := _fit_nested(problem, smaller, seed, most // 2, incumbent, workers):
            nested.append((smaller.description.label, optima[0].loglikelihood))
            points += [_released(problem, each) for each in optima]
    if starts_lacking(attempts, tolerance) and splits.apply_to(problem):
        tasks.report("looking for better divisions into regimes")
        points += splits.good_starts(problem, seed)
    attempts += climber.each(points, workers)
    attempts += climber.each(_between_rivals(problem, attempts), workers)
    _explore(climb, attempts, tried, most, tolerance)
    return Search(problem, attempts, starts_lacking(attempts, tolerance) > 0, tuple(nested))
