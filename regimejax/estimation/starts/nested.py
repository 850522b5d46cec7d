"""The models nested in a problem, as linear restrictions on its own coordinates."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from regimejax.engines.base import Engine
from regimejax.estimation.optimisers.local import Restriction
from regimejax.estimation.problem import Problem
from regimejax.estimation.starts.images import suited_start
from regimejax.parameters.parameterization import Slot
from regimejax.parts.capabilities.common import Nested


class Smaller(NamedTuple):
    """A nested model that restricts some of a problem's free coordinates."""

    description: Nested
    restriction: Restriction

    def start(self, problem: Problem, number: int, seed: object) -> Float[np.ndarray, " n"]:
        """The held values go in first, so that the other starting values suit them."""
        start = suited_start(problem, number, seed, dict(self.description.held))
        return self.restriction.along(start) + self.restriction.held


def _groups(slot: Slot, axes: tuple[int, ...], among: slice) -> Int[np.ndarray, " own"]:
    """For each of a slot's coordinates, the first one that it is tied to."""
    count, index = len(slot.owners), slot.index[among]
    first = np.broadcast_to(index.min(axes, keepdims=True), index.shape)
    groups = np.arange(count)
    groups[index[index < count]] = first[index < count]
    return groups


def _restriction(problem: Problem, description: Nested, example: dict) -> Restriction:
    parameterization = problem.parameterization
    group, weight, held = Restriction.none(parameterization.size)
    values = parameterization.pack(example | dict(description.held), problem.constants, inward=False)
    for slot in parameterization.slots:
        if slot.name in description.held:
            weight[slot.span], held[slot.span] = 0.0, values[slot.span]
        elif slot.name in description.tied:
            group[slot.span] = slot.span.start + _groups(slot, description.tied[slot.name], description.among)
    return Restriction(group, weight / np.bincount(group)[group], held)


def _with_less_switching(engine: Engine) -> list[Nested]:
    """The models in which some of the parameters that switch do not."""
    switching = engine.labels.switching
    slopes = [d.name for d in switching if d.role == "slope"]
    scales = [d.name for d in switching if not d.in_mean]
    shared = {
        "a shared variance": scales,
        "shared slopes": slopes,
        "shared slopes and variance": slopes + scales,
        "a shared mean": [d.name for d in switching if d.in_mean],
    }
    found = [Nested(label, tied=dict.fromkeys(names, (0,)), always=False) for label, names in shared.items()]
    if engine.regimes > 2 and not engine.spec.transition.chains:
        merged = {d.name: (0,) for d in switching}
        found.append(Nested("one regime fewer", tied=merged, among=slice(-2, None), always=False))
    return found


def smaller_models(problem: Problem, example: dict, several_optima: bool) -> list[Smaller]:
    """The distinct nested models that are worth fitting. `example` is any valid set of parameters."""
    found: list[Smaller] = []
    seen = [Restriction.none(problem.parameterization.size)]
    names = {slot.name for slot in problem.parameterization.slots if len(slot.owners)}
    for description in (*problem.engine.nested(), *_with_less_switching(problem.engine)):
        if (description.always or several_optima) and not names.isdisjoint([*description.held, *description.tied]):
            restriction = _restriction(problem, description, example)
            if not any(all(map(np.array_equal, restriction, other)) for other in seen):
                found.append(Smaller(description, restriction))
                seen.append(restriction)
    return found
