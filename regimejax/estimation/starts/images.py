"""Starts that suit `fixed` and `bounds`.

A restriction can break a symmetry: a fixed loading chooses a factor's sign, and a bound on one regime names it. A start
on the wrong side then ends at a far lower optimum, while its image under that symmetry would have reached the best.
"""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from regimejax.engines.base import Engine
from regimejax.estimation.labels.symmetries import Labelling, Symmetries
from regimejax.estimation.problem import Problem
from regimejax.parameters.declaration import Params

_MOST_ORDERS = 24
_MOST_IMAGES = 6


@functools.lru_cache(maxsize=64)
def _relabellings(engine: Engine) -> list[Labelling]:
    """Where the orders of the regimes are many, only the swaps of two."""
    found = Symmetries(engine, {}).relabellings
    if len(found) <= _MOST_ORDERS:
        return found
    return [each for each in found if (each.order != np.arange(engine.regimes)).sum() == 2] or found


def _broken(problem: Problem) -> list[Labelling]:
    """The symmetries of the model that the restrictions do not share."""
    is_free = all(slot.unrestricted for slot in problem.parameterization.slots)
    if is_free and problem.parameterization.penalty is None and problem.data.possible is None:
        return []
    identity, orders = Labelling(np.arange(problem.engine.regimes)), _relabellings(problem.engine)
    signs = problem.engine.labels.reflections(problem.fixed)
    reflected = [Labelling(each.order, (*each.steps, sign)) for each in (identity, *orders) for sign in signs]
    return [each for each in (*orders, *reflected) if not problem.symmetries.allows(each)]


def _distance(problem: Problem, params: Params) -> float:
    """How far the restrictions would move these parameters, in the data's units."""
    total = 0.0
    for d in problem.parameterization.declarations:
        held = problem.fixed.get(d.name, np.nan)
        nearest = params[d.name] if d.bounds is None else np.clip(params[d.name], *d.bounds)
        gaps = np.where(np.isnan(held), nearest, held) - params[d.name]
        total += np.sum((gaps / d.unit_in(problem.constants.data_scale)) ** 2)
    return total


def suited_start(problem: Problem, number: int, seed: Any, given: Params | None = None) -> Float[np.ndarray, " n"]:
    """`problem.start`, or that image of the unrestricted model's start which is nearest to the restrictions."""
    if not (symmetries := _broken(problem)):
        return problem.start(number, seed, given)
    free = problem.unrestricted
    best = first = free.params(free.start(number, seed))
    while True:
        better = min((each(best) for each in symmetries), key=functools.partial(_distance, problem))
        if not _distance(problem, better) < _distance(problem, best) * (1 - 1e-9):
            return problem.start(number, seed, given if best is first else best | (given or {}))
        best = better


def images_of(problem: Problem, params: Params) -> list[Float[np.ndarray, " n"]]:
    """Starts from an optimum's images, of which those nearest to the restrictions come first."""
    images = sorted((each(params) for each in _broken(problem)), key=functools.partial(_distance, problem))
    return [problem.parameterization.pack(each, problem.constants, inward=True) for each in images[:_MOST_IMAGES]]
