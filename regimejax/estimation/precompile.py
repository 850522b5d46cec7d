"""Compiling an estimator's programs side by side, and which of a single fit's skip the quick tier."""

import collections
import dataclasses
import functools
import weakref
from collections.abc import Callable

import numpy as np

from regimejax.estimation.batch import Batch, Schedule
from regimejax.estimation.estimate import smooth
from regimejax.estimation.information.derivatives import derivatives
from regimejax.estimation.optimisers.local import optimise
from regimejax.estimation.problem import Options, Problem
from regimejax.estimation.starts import effort
from regimejax.parameters.parameterization import Parameterization
from regimejax.runtime.threads import map_in_threads

_FITS_IN_A_LOOP = 2  # earlier fits of a model, after which more are expected
_MANY_STARTS = 12
_MANY_ROWS = 100_000  # from which one pass of the smoother repays its full optimisation

_fits: weakref.WeakKeyDictionary[Parameterization, collections.Counter] = weakref.WeakKeyDictionary()
"""How often this process has fitted each model, by the padded length and whether it was taken for a loop."""


def compile_together(batch: Batch, options: Options) -> None:
    engine, parameterization = batch.engine, batch.parameterization
    if not (engine.spec.finite_state or engine.spec.is_truncated):
        return  # its grid may yet change
    batch = dataclasses.replace(batch, schedule=batch.schedule._replace(dry=True))
    vectors = np.zeros((len(batch), parameterization.size))
    jobs: list[Callable] = [functools.partial(optimise, batch, vectors)] * (options.method == "lbfgs")
    jobs += [functools.partial(derivatives, batch, vectors)] * bool(options.covariance and parameterization.size)
    jobs.append(functools.partial(batch.map, smooth, np.zeros((len(batch), len(parameterization.free)))))
    map_in_threads(lambda job: job(), jobs, options.workers)


def schedule_of_one(problem: Problem, options: Options) -> Schedule:
    """The schedule of one fit. Its programs are compiled on first use, and again once a model is fitted in a loop."""
    engine, fits = problem.engine, _fits.setdefault(problem.parameterization, collections.Counter())
    optimised = fits.total() >= _FITS_IN_A_LOOP or problem.rows >= _MANY_ROWS
    starts = options.starts or (effort.first_round(engine, problem.rows) if options.start is None else 1)
    is_long = starts >= (2 if engine.is_costly or engine.spec.recursive else _MANY_STARTS)
    schedule = Schedule(1, options.workers, optimised, optimised or is_long)
    fits[problem.data.length, optimised] += 1
    if fits[problem.data.length, optimised] == 1:
        compile_together(Batch.of([problem], schedule), options)
    return schedule
