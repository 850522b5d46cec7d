"""One start's climb, and whether the point that it reached can be an estimate."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from regimejax.engines import launch, sequences
from regimejax.engines.base import Engine
from regimejax.engines.capabilities import Residuals
from regimejax.estimation import em, lbfgs, local
from regimejax.estimation.local import Outcome, Reached, Restraint
from regimejax.estimation.problem import Problem
from regimejax.parameters.declaration import Params
from regimejax.parts.data import Data
from regimejax.runtime.batches import run_each
from regimejax.runtime.programs import Program, program

_FEWEST_ROWS = 5.0
_VERY_CALM = 0.15


@program(0)
def probabilities(engine: Engine, params: Params, data: Data) -> Float[Array, "T K"]:
    """The smoothed probabilities alone, for many samples or draws."""
    return sequences.smooth(engine, params, data).smoothed


def smoothed_at(problem: Problem, params: Params) -> Float[np.ndarray, "rows K"]:
    """The same for one sample, from the program that a `Fit` will need anyway."""
    return np.asarray(launch.smooth(problem.engine, params, problem.data, None).smoothed)[: problem.rows]


def few_rows(problem: Problem) -> float:
    """Hardly more than a regime's mean can fit exactly."""
    return _FEWEST_ROWS + 2 * problem.design.regressors.shape[1]


def _calmness(engine: Engine, params: Params) -> Float[np.ndarray, " K"] | None:
    """Each regime's scale over the largest. Of several series, one combination that hardly varies is enough."""
    if (scales := engine.labels.volatilities(params)) is None:
        return None
    linear = engine.dynamics(params, True) if engine.dims.y > 1 and isinstance(engine, Residuals) else None
    if linear is None:
        return scales / scales.max()
    return np.linalg.svd(np.linalg.solve(linear[1][scales.argmax()], linear[1]), compute_uv=False)[:, -1]


def _is_spurious(problem: Problem, params: Params) -> bool:
    """Whether a very calm regime holds few rows."""
    calmness = _calmness(problem.engine, params)
    if calmness is None or calmness.min() > _VERY_CALM:
        return False
    rows = problem.counted @ smoothed_at(problem, params)
    return bool(((rows < few_rows(problem)) & (calmness < _VERY_CALM)).any())


class Attempt(NamedTuple):
    """The outcome of one start."""

    params: Params
    loglikelihood: float
    status: int
    iterations: int
    degenerate: bool
    """Whether a regime owes its likelihood to a vanishing variance on a few rows."""
    vector: Float[np.ndarray, " n"]
    history: Float[np.ndarray, " steps"] | None

    @classmethod
    def of(
        cls, problem: Problem, found: Outcome, params: Params, history: Float[np.ndarray, " steps"] | None = None
    ) -> "Attempt":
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
    hot: bool = False
    """Whether so many searches will follow that full optimisation is sure to repay itself."""

    @functools.cached_property
    def _program(self) -> tuple[Program, tuple]:
        """The compiled function and its static arguments."""
        problem = self.problem
        if self.method == "lbfgs":
            return local.searches, (problem.engine, problem.layout)
        balanced = bool(np.array_equal(problem.design.usable.max(1), problem.design.usable.min(1)))
        return em.search, (problem.engine, problem.layout, balanced)

    def _arguments(self, start: Float[np.ndarray, " n"]) -> tuple:
        problem = self.problem
        if self.method == "em":
            return start, problem.frame, problem.data
        restraint = self.restraint or Restraint.none(problem.layout.size)
        return *local.in_block(start[None], True), problem.frame, problem.data, restraint

    def _attempt(self, result: Any) -> Attempt:
        problem = self.problem
        if self.method == "em":
            found, history = result
            return Attempt.of(problem, found, problem.params(found.vector), history[: found.iterations + 1])
        reached = Reached.of(result[0].copy(), problem.layout.size)
        return Attempt.of(problem, reached.outcome, problem.layout.unflatten(reached.entries))

    def prepare(self) -> None:
        function, static = self._program
        function.prepare(*static, *self._arguments(np.zeros(self.problem.layout.size)), hot=self.hot)

    def each(self, starts: Iterable[Float[np.ndarray, " n"]], workers: int | None) -> list[Attempt]:
        results = run_each(*self._program, map(self._arguments, starts), workers=workers, hot=self.hot)
        return [self._attempt(result) for result in results]

    def __call__(self, start: Float[np.ndarray, " n"]) -> Attempt:
        return self.each([start], 1)[0]
