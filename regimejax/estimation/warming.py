"""Which of a fit's programs to compile ahead of their use, and which in full at once."""

import dataclasses
import functools
import weakref

import numpy as np

from regimejax.engines import launch
from regimejax.estimation.attempts import Climber
from regimejax.estimation.curvature import curvature
from regimejax.estimation.problem import Problem
from regimejax.parameters.layout import Layout
from regimejax.runtime import batches
from regimejax.runtime.threads import map_in_threads

_FITS_IN_A_LOOP = 2  # earlier fits of a model, after which more are expected
_MANY_STARTS = 12
_MANY_ROWS = 100_000  # from which one pass of the smoother repays its full optimisation


@dataclasses.dataclass
class _Use:
    """What this process has done with one model and pattern of fixed entries."""

    fits: int = 0
    prepared: set[tuple] = dataclasses.field(default_factory=set)


_uses: weakref.WeakKeyDictionary[Layout, _Use] = weakref.WeakKeyDictionary()


def _use(problem: Problem) -> _Use:
    return _uses.setdefault(problem.layout, _Use())


def count_fit(problem: Problem) -> None:
    _use(problem).fits += 1


def climber_for(problem: Problem, method: str, starts: int) -> Climber:
    """A climber that skips the quick tier if its searches are sure to outlast their full optimisation."""
    many = 2 if problem.engine.is_costly or problem.engine.terms.recursive else _MANY_STARTS
    return Climber(problem, method, hot=_use(problem).fits >= _FITS_IN_A_LOOP or starts >= many)


def compile_together(climber: Climber, with_errors: bool, workers: int | None) -> None:
    """On first use, and again once a model is fitted in a loop, compile a fit's programs side by side."""
    problem, engine, use = climber.problem, climber.problem.engine, _use(climber.problem)
    looping = use.fits >= _FITS_IN_A_LOOP
    key = (problem.data.length, climber.method, looping)
    is_provisional = not (engine.filtering.finite_state or engine.filtering.is_truncated)  # its grid may yet change
    if key in use.prepared or is_provisional or batches.mode() != "threads":
        return
    vector = np.zeros(problem.layout.size)
    smoother = (engine, problem.params(vector), problem.data, None)
    jobs = [
        climber.prepare,
        functools.partial(launch.smooth.prepare, *smoother, hot=looping or problem.rows >= _MANY_ROWS),
    ]
    if with_errors and engine.filtering.jumps and problem.layout.size:
        hessian = (engine, problem.layout, vector, problem.frame, problem.data, True)
        jobs.insert(0, functools.partial(curvature.prepare, *hessian))
    map_in_threads(lambda job: job(), jobs, workers)
    use.prepared.add(key)
