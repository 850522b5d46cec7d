"""Following the maximum of a likelihood while one entry is moved."""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from regimejax.estimation.batch import Schedule
from regimejax.estimation.estimate import smoother_at
from regimejax.estimation.labels.symmetries import agreement
from regimejax.estimation.mle import searched
from regimejax.estimation.problem import Options, Problem
from regimejax.estimation.solution import ITERATION_LIMIT
from regimejax.estimation.starts.multistart import best_of, is_sound
from regimejax.estimation.starts.rounds import run_together
from regimejax.parameters.constraints import OPEN
from regimejax.parameters.declaration import Params

_FAR_ENOUGH = 3.4  # in the root of twice the loss, which is beyond the end of a 99.9% interval
_STRIDE = 0.4  # in the same units
_MOST_STEPS = 30
_STEPS_ACROSS = 20  # at least, over a range with two ends
_INSET = 1e-6


class Point(NamedTuple):
    value: float
    loglikelihood: float
    converged: bool
    params: Params


class Path:
    """The profile of the entry at a position among all P, through an estimate."""

    def __init__(self, problem: Problem, params: Params, loglikelihood: float, position: int) -> None:
        self.problem, self.position, parameterization = problem, position, problem.parameterization
        self.top = Point(float(parameterization.flatten(params)[position]), loglikelihood, True, params)
        self._marked = parameterization.unflatten(np.arange(len(parameterization.free)) == position)
        self._declaration = next(d for d in parameterization.declarations if self._marked[d.name].any())

    def __reduce__(self) -> tuple:
        return Path, (self.problem, self.top.params, self.top.loglikelihood, self.position)

    def _own(self, values: object) -> float:
        d = self._declaration
        return float(np.broadcast_to(np.asarray(values, float), d.shape)[self._marked[d.name]][0])

    @property
    def unit(self) -> float:
        return self._own(self._declaration.unit_in(self.problem.constants.data_scale))

    @property
    def ends(self) -> tuple[float, float]:
        """The values beyond which no search goes."""
        d, parameterization = self._declaration, self.problem.parameterization
        bounds = parameterization.attainable(parameterization.flatten(self.top.params))
        if (reach := d.constraint.reach()) is None:
            low, high = map(self._own, d.constraint.limits(d.shape))
            low, high = low + _INSET * self.unit, high - _INSET * self.unit
        else:
            low, high = (end * (math.inf if abs(end) == OPEN else self.unit) for end in (reach.low, reach.high))
        return max(low, float(bounds.low[self.position])), min(high, float(bounds.high[self.position]))

    def holding(self, value: float) -> Problem:
        """It raises a ValueError if the entry cannot be held there."""
        problem, name = self.problem, self._declaration.name
        problem.engine.check_current()
        fixed = problem.fixed | {name: np.where(self._marked[name], value, problem.fixed.get(name, np.nan))}
        return Problem.of(
            problem.model, problem.data.rows(slice(problem.rows)), fixed, None, problem.parameterization.bounds
        )

    def at(self, value: float, starts: Iterable[Params]) -> Point:
        """The best of the searches from these starts."""
        narrow = self.holding(value)
        found = run_together([searched(narrow, Options(start=start)) for start in starts], Schedule(long_search=True))
        best = best_of([each.solution for each in found])
        # On a rough top, or far along a ridge, a search stalls where it cannot improve.
        converged = is_sound(best) and best.status != ITERATION_LIMIT
        return Point(value, best.loglikelihood, converged, narrow.parameterization.unflatten(best.entries))

    def _root(self, point: Point) -> float:
        return math.sqrt(2 * max(self.top.loglikelihood - point.loglikelihood, 0.0))

    def _next(self, value: float, last: Point) -> Point:
        return self.at(value, [last.params] if last is self.top else [last.params, self.top.params])

    def outward(self, sign: int, error: float) -> list[Point]:
        """Points on one side, until the likelihood has fallen far or the range ends."""
        low, high = self.ends
        longest, end, last, found = (high - low) / _STEPS_ACROSS, high if sign > 0 else low, self.top, []
        step = _STRIDE * error if error > 0 else 0.05 * self.unit
        for _ in range(_MOST_STEPS):
            if sign * (end - last.value) <= 1e-9 * self.unit or self._root(last) > _FAR_ENOUGH:
                break
            step = min(step, longest, abs(end - last.value))
            try:
                point = self._next(float(np.clip(last.value + sign * step, low, high)), last)
            except ValueError:
                step /= 4  # other entries have left no room there
                continue
            if (rise := self._root(point) - self._root(last)) > 3 * _STRIDE and step > _INSET * self.unit:
                step /= 3
                continue
            found.append(last := point)
            step *= min(_STRIDE / max(rise, 1e-9), 2.0)
        return found

    @functools.cached_property
    def _reference(self) -> Float[np.ndarray, "T K"]:
        return smoother_at(self.problem, self.top.params).smoothed

    def _is_swapped(self, point: Point) -> bool:
        """Whether the regimes have changed places, so that the entry now belongs to another of the estimate's."""
        shares = agreement(self._reference, smoother_at(self.problem, point.params).smoothed)
        order = self.problem.symmetries.matched(point.params, shares, self.top.params).order
        return bool((order != np.arange(len(order))).any())

    def through(self, values: Iterable[float]) -> list[Point]:
        """Points at these values, which run outward on one side, for as long as the regimes keep their places."""
        found = [self.top]
        for value in values:
            point = self._next(value, found[-1])
            if point.converged and self._is_swapped(point):
                break
            found.append(point)
        return found[1:]

    def polished(self, side: list[Point]) -> list[Point]:
        """Going back inward carries any higher ridge that was met on the way out."""
        side = side.copy()
        for i in range(len(side) - 2, -1, -1):
            again = self.at(side[i].value, [side[i + 1].params])
            if again.converged and again.loglikelihood > side[i].loglikelihood:
                side[i] = again
        return side

    def crossing(self, inside: Point, outside: Point, height: float) -> float:
        """The value between two points at which the profile has this height."""
        from scipy.optimize import brentq

        known = {point.value: point.loglikelihood for point in (inside, outside)}

        def excess(value: float) -> float:
            found = known[value] if value in known else self.at(value, [inside.params, outside.params]).loglikelihood
            return found - height

        return brentq(excess, inside.value, outside.value, xtol=1e-3 * abs(outside.value - inside.value))
