"""Each test period's predictive distribution, rebuilt on demand from its window's estimates."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from regimejax.data.clock import Clock
from regimejax.engines import launch, sequences
from regimejax.engines.base import Engine
from regimejax.engines.outputs import State
from regimejax.models.base import engine_of
from regimejax.parameters.declaration import Params
from regimejax.parts.data import Data
from regimejax.runtime.programs import program
from regimejax.runtime.sizes import rounded_horizon
from regimejax.runtime.threads import map_in_threads
from regimejax.workflows.backtest.windows import Chosen, Span

Pair = Float[np.ndarray, "2 T N"]


@program(0)
def _tails(engine: Engine, params: Params, data: Data, state: State | None, level: float) -> Float[Array, "T 2 N"]:
    def one(own: Data) -> Array:
        return jnp.stack([each.T for each in engine.predictive(params, own, state).tail(jnp.asarray(level))], 1)

    return sequences.by_row(one, data)


@program(0)
def _ranks(engine: Engine, params: Params, data: Data, state: State | None, seed: int) -> Float[Array, "T 2 N"]:
    def one(own: Data, rows: Array) -> Array:
        predictive = engine.predictive(params, own, state)
        return jnp.stack([predictive.transform(own.y.T, rows[0]).T, predictive.moments()[1].T], 1)

    return sequences.by_row(one, data, seed * data.length + jnp.arange(data.length))


@dataclasses.dataclass(eq=False)
class Laws:
    """Those of one forecaster. They are NaN where a window could not be fitted."""

    data: Sequence[Data]
    """Each candidate's."""
    clock: Clock
    windows: Sequence[tuple[Span, Chosen | None]]
    order: Int[np.ndarray, " T"]
    """What puts the windows' forecasts in the order of the sample."""
    workers: int | None
    _by_level: dict[float, Pair] = dataclasses.field(default_factory=dict)

    def _in_window(
        self, compute: Callable[..., Any], span: Span, chosen: Chosen | None, argument: Any
    ) -> Float[np.ndarray, "T 2 N"]:
        data, tested = span.data(self.data[0 if chosen is None else chosen.number], self.clock)
        if chosen is None:
            return np.full((tested.sum(), 2, data.dims.y), np.nan)
        engine = engine_of(chosen.model, data.dims)
        if engine.filtering.state_grows or data.sequences is not None:  # there is no state of one shape to go on from
            return compute(engine, chosen.params, data.padded(span.length), None, argument)[: data.length][tested]
        state = launch.filter(engine, chosen.params, data.rows(~tested).padded(span.length), None).state
        longest = self.windows[0][0].stop - self.windows[0][0].end
        test = data.rows(tested).padded(rounded_horizon(longest))
        return compute(engine, chosen.params, test, state, argument)[: tested.sum()]

    def _in_all(self, compute: Callable[..., Any], argument: Callable[[Span], Any]) -> Pair:
        def one(window: tuple[Span, Chosen | None]) -> np.ndarray:
            return self._in_window(compute, *window, argument(window[0]))

        found = [one(self.windows[0]), *map_in_threads(one, self.windows[1:], self.workers)]
        return np.concatenate(found)[self.order].swapaxes(0, 1)

    def tail(self, level: float) -> Pair:
        """The quantile, and the mean below it."""
        if level not in self._by_level:
            self._by_level[level] = self._in_all(_tails, lambda _: level)
        return self._by_level[level]

    @functools.cached_property
    def ranks_and_variances(self) -> Pair:
        return self._in_all(_ranks, lambda span: span.end)
