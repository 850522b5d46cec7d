"""One start's climb, and whether the point that it reached can be an estimate."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from regimejax.estimation import em, lbfgs, local
from regimejax.estimation.local import Outcome, Restraint
from regimejax.estimation.problem import Problem
from regimejax.models.engine import Engine
from regimejax.models.inputs import Data
from regimejax.numerics.programs import program
from regimejax.parameters.declaration import Params

_FEWEST_ROWS = 5.0
_VERY_CALM = 0.15


@program(0)
def probabilities(engine: Engine, params: Params, data: Data) -> Float[Array, "T K"]:
    """The smoothed probabilities alone, which compile faster than all the paths."""
    return engine.smooth(params, data, None).smoothed


def _is_spurious(problem: Problem, params: Params) -> bool:
    """Whether a very calm regime holds hardly more rows than its mean can fit exactly."""
    scales = problem.engine.volatilities(params)
    if scales is None or scales.min() > _VERY_CALM * scales.max():
        return False
    rows = problem.counted @ np.asarray(probabilities(problem.engine, params, problem.data))[: problem.rows]
    few = rows < _FEWEST_ROWS + 2 * problem.design.regressors.shape[1]
    return bool((few & (scales < _VERY_CALM * scales.max())).any())


class Attempt(NamedTuple):
    """The outcome of one start."""

    params: Params
    loglikelihood: float
    status: int
    iterations: int
    degenerate: bool
    """Whether a regime owes its likelihood to a vanishing variance on a few rows."""
    vector: np.ndarray
    history: np.ndarray | None

    @classmethod
    def of(cls, problem: Problem, found: Outcome, params: Params, history: np.ndarray | None = None) -> "Attempt":
        value, status = float(found.loglikelihood), int(found.status)
        degenerate = status == lbfgs.COLLAPSED or bool(np.isfinite(value) and _is_spurious(problem, params))
        return cls(params, value, status, int(found.iterations), degenerate, found.vector, history)

    @property
    def is_sound(self) -> bool:
        return bool(np.isfinite(self.loglikelihood)) and not self.degenerate

    def rank(self) -> tuple[bool, bool, float]:
        # Among equal optima a converged search wins.
        bonus = 1e-6 * (self.status == lbfgs.CONVERGED)
        return bool(np.isfinite(self.loglikelihood)), not self.degenerate, self.loglikelihood + bonus


def best_of(attempts: Sequence[Attempt]) -> Attempt:
    """The best outcome. Ties go to the earliest start, whose regimes are nearest to the declared order."""
    *kind, top = max(attempt.rank() for attempt in attempts)
    return next(each for each in attempts if list(each.rank()[:2]) == kind and not each.rank()[2] < top - 1e-8)


@dataclasses.dataclass(frozen=True)
class Climber:
    """Runs one local search of a problem by one method. Only L-BFGS can keep to a restraint."""

    problem: Problem
    method: str
    restraint: Restraint | None = None

    def program(self, start: np.ndarray) -> tuple[Any, tuple]:
        """The compiled function and its arguments."""
        problem = self.problem
        arguments = (start, problem.frame, problem.data)
        if self.method == "lbfgs":
            restraint = self.restraint or Restraint.none(len(start))
            return local.search, (problem.engine, problem.layout, *arguments, restraint)
        balanced = bool(np.array_equal(problem.design.usable.max(1), problem.design.usable.min(1)))
        return em.search, (problem.engine, problem.layout, balanced, *arguments)

    def __call__(self, start: np.ndarray) -> Attempt:
        function, arguments = self.program(start)
        result = jax.tree.map(np.asarray, function(*arguments))
        found, history = (
            (result, None) if self.method == "lbfgs" else (result[0], result[1][: result[0].iterations + 1])
        )
        return Attempt.of(self.problem, found, self.problem.params(found.vector), history)
