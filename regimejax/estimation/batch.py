"""Samples of one shape for one model, and how a function of one of them is mapped over them all."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from regimejax.engines.base import Engine
from regimejax.estimation.problem import Problem
from regimejax.numerics.arrays import is_traced, namespace
from regimejax.numerics.lanes import from_lanes, over_lanes, to_lanes
from regimejax.parameters.parameterization import Constants, Parameterization
from regimejax.parts.data import Data
from regimejax.runtime import batches
from regimejax.runtime.batches import stack, take
from regimejax.runtime.programs import Program, program

_CPU_LANES, _ACCELERATOR_LANES = 16, 128
_MOST_CELLS = 1 << 22  # in one of a filter's arrays, over all the lanes of an accelerator


class Schedule(NamedTuple):
    """How a batch is run. It changes no result beyond rounding, and only `lanes` does even that."""

    lanes: int = 1
    workers: int | None = 1
    optimised: bool = False
    """Whether its programs will run so often that they should skip the quick tier."""
    long_search: bool = False
    """Whether the optimiser's will."""
    dry: bool = False
    """Whether to compile them without running them."""

    @classmethod
    def for_many(cls, engine: Engine, data: Data) -> "Schedule":
        """For a workflow of many fits, which runs on threads of its own.

        Where the likelihood is rough, only the very program that one fit runs is sure to stop at the same point.
        """
        cells, lanes = data.length * (engine.spec.edges or 0) * engine.dims.y, 1
        if cells and not engine.spec.is_rough and data.sequences is None:
            if jax.default_backend() != "cpu":
                lanes = max(min(_ACCELERATOR_LANES, _MOST_CELLS // cells), 1)
            elif engine.gains_from_lanes(data.length) or batches.mode() != "threads":
                lanes = _CPU_LANES
        return cls(lanes, optimised=lanes > 1, long_search=True)


@program(0, 1, 2)
def _in_lanes(engine: Engine, parameterization: Parameterization, each: Program, _: None, jobs: tuple, __: Any) -> Any:
    return from_lanes(over_lanes(functools.partial(each.function, engine, parameterization), *to_lanes(jobs)))


@dataclasses.dataclass(frozen=True)
class Batch:
    """The arrays in `constants` and `data` have the member as their first axis.

    On the host its methods launch compiled programs, and inside a trace they are traced like any other code.
    """

    engine: Engine
    parameterization: Parameterization
    constants: Constants
    data: Data
    schedule: Schedule = dataclasses.field(default_factory=Schedule)

    @classmethod
    def of(cls, problems: Sequence[Problem], schedule: Schedule | None = None) -> "Batch":
        constants, data = stack([(each.constants, each.data) for each in problems])
        return cls(problems[0].engine, problems[0].parameterization, constants, data, schedule or Schedule())

    def __len__(self) -> int:
        return len(self.data.y)

    def launch(
        self,
        each: Program,
        static: tuple,
        shared: Any,
        jobs: tuple,
        owners: Int[np.ndarray, " J"],
        size: int,
        most: int,
    ) -> Any:
        """`each(engine, parameterization, *static, shared, (*jobs, constants, data), active)`, for each job.

        A job has its owner's sample. A launch has room for `size` jobs, and is given at `most` so many.
        """
        leading, members, schedule = (
            (self.engine, self.parameterization, *static),
            (self.constants, self.data),
            self.schedule,
        )
        if is_traced(shared, jobs, members):
            return each.function(*leading, shared, (*jobs, *take(members, owners)), np.ones(len(owners), bool))

        def chunk(numbers: np.ndarray) -> tuple:
            return *take(jobs, numbers), *take(members, owners[numbers])

        count = 0 if schedule.dry else len(owners)
        optimised = schedule.optimised or (each.repeats and schedule.long_search)
        return batches.map_in_chunks(each, leading, shared, chunk, count, (size, most), schedule.workers, optimised)

    def map(self, each: Program, *jobs: Any, owners: Int[np.ndarray, " J"] | None = None) -> Any:
        """`each(engine, parameterization, *job, constants, data)` for each job. By default a member has one."""
        owners = np.arange(len(self)) if owners is None else owners
        return self.launch(_in_lanes, (each,), None, jobs, owners, self.schedule.lanes, self.schedule.lanes)

    def apply(self, function: Callable[..., Any], *own: Any) -> Any:
        """`function(*own, constants)` for each member. It is written for NumPy too, so the host compiles nothing."""
        if is_traced(own, self.constants):
            return jax.vmap(function)(*own, self.constants)
        return stack([function(*take((*own, self.constants), member)) for member in range(len(self))])

    def where(self, flags: Bool[Any, " M"], function: Callable[..., Any], default: Any, *own: Any) -> Any:
        """`function(batch, *own)` for the flagged members, and `default` for the rest, which the host leaves out."""
        xp = namespace(flags)
        if is_traced(flags):
            found = function(self, *own)
        elif not flags.any():
            return default
        elif flags.all():
            return function(self, *own)
        else:
            constants, data, *own_part = take((self.constants, self.data, *own), flags)
            found = function(dataclasses.replace(self, constants=constants, data=data), *own_part)
            found = take(found, np.cumsum(flags) - 1)
        return jax.tree.map(lambda new, old: xp.where(flags, new.T, old.T).T, found, default)


def alike(problems: Sequence[Problem]) -> Iterator[list[int]]:
    """The positions of the problems that can share a batch, group by group."""
    groups: dict[tuple, list[int]] = {}
    for position, problem in enumerate(problems):
        groups.setdefault(problem.kind, []).append(position)
    return iter(groups.values())
