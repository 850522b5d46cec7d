"""The data as an observation sees them: with their lags lined up, and their gaps made harmless."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from regimejax.numerics.arrays import rows_a_turn, window
from regimejax.numerics.regression import lagged
from regimejax.parts.data import Data, Holes

Carry: TypeAlias = PyTree[Array]


class Memory(NamedTuple):
    """What an observation needs of the rows before the first."""

    y: Float[Array, "L N"]
    x: Float[Array, "Lx p"]
    """The last rows, oldest first."""
    carry: PyTree[Array] = None
    since: Float[Any, ""] | None = None
    """How many rows after an outlier the next one lies."""

    def after(self, data: Data, carry: PyTree[Array]) -> "Memory":
        y = window(jnp.concatenate([self.y, data.y]), data.end, len(self.y))
        x = window(jnp.concatenate([self.x, data.x]), data.end, len(self.x))
        return Memory(y, x, carry, None if self.since is None else self.since + data.end)


def zero_for_nan(values: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.where(jnp.isnan(values), 0.0, values)


class Rows:
    """Some consecutive periods of one sequence: a whole sample, a few new rows, or one row of a simulation.

    Time is the last axis of every array, and none holds NaN. What a part returns for a row that is not `seen` is
    ignored, so most parts never think about missing values.

    Attributes:
        regimes: The number of regimes, K.
        length: The number of periods, T.
        seen: Which values of y enter the likelihood, with the shape (N, T).
        known: Which periods have all their lags and x.
        carry: What a `Recursive` part left after the rows before these.
        since: If its traits name an `outlier`, how many rows after that each period lies. It is negative before.
    """

    def __init__(self, data: Data, memory: Memory, regimes: int, whole_rows: bool = False) -> None:
        self._data = data
        self._lags, self._earlier_x = lagged(data.y, memory.y), lagged(data.x, memory.x)
        self.regimes, self.length = regimes, data.length
        self.carry: Carry = memory.carry
        self.since = None if memory.since is None else memory.since + jnp.arange(data.length)
        has_lags = ~jnp.isnan(self._lags).any((0, 2))
        self.known: Bool[Array, " T"] = has_lags & ~jnp.isnan(data.x).any(1) & ~jnp.isnan(self._earlier_x).any((0, 2))
        self.seen: Bool[Array, "N T"] = ~jnp.isnan(data.y.T) & has_lags
        if whole_rows and data.dims.y > 1:
            self.seen &= self.seen.all(0)

    @functools.cached_property
    def y(self) -> Float[Array, "N T"]:
        """The series. Where one is not `seen` another of its values stands in, so any density has a derivative."""
        largest = jnp.where(self.seen, self._data.y.T, -jnp.inf).max(1, keepdims=True)
        return jnp.where(self.seen, self._data.y.T, jnp.where(largest > -jnp.inf, largest, 1.0))

    @functools.cached_property
    def x(self) -> Float[Array, "p T"]:
        """The regressors. In a period that is not `known` they are one, where logs and ratios have derivatives."""
        return jnp.where(self.known, self._data.x.T, 1.0)

    @functools.cached_property
    def lags(self) -> Float[Array, "L N T"]:
        """The earlier values of y, newest first, and likewise one where not `known`."""
        return jnp.where(self.known, jnp.swapaxes(self._lags, 1, 2), 1.0)

    @functools.cached_property
    def regressors(self) -> Float[Array, "p+L*N T"]:
        """x and then each lag of every series, with zeros where they are missing."""
        return jnp.concatenate([zero_for_nan(self._data.x), *zero_for_nan(self._lags)], axis=1).T

    @functools.cached_property
    def earlier_x(self) -> Float[Array, "Lx p T"]:
        """The earlier values of x, newest first, with zeros where they are missing."""
        return jnp.swapaxes(zero_for_nan(self._earlier_x), 1, 2)

    @property
    def columns(self) -> int:
        """The number of columns of x."""
        return self._data.dims.x

    def residuals(self, mean: Float[Array, "*H #N #T"] | float) -> Float[Array, "*H N T"]:
        """y less a mean, and zero where y is not `seen`."""
        return jnp.where(self.seen, self._data.y.T - mean, 0.0)

    def scan(self, step: Callable[[Carry, Any], tuple[Carry, Any]], inputs: PyTree[Array]) -> tuple[Any, Carry]:
        """Run `carry, output = step(carry, one period of the inputs)` from `self.carry`.

        Returns the outputs, with time last, and the carry to hand on. Use it for any recursion: the last rows may be
        padding, which must not reach that carry.
        """

        def one(carry: Carry, period: Any) -> tuple[Carry, tuple[Any, Carry]]:
            carry, output = step(carry, period)
            return carry, (output, carry)

        periods = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), inputs)
        unroll = rows_a_turn(self.length, sum(map(jnp.size, jax.tree.leaves(self.carry))))
        outputs, carries = lax.scan(one, self.carry, periods, unroll=unroll)[1]
        last = jax.tree.map(lambda a: a[self._data.end - 1], carries)
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), outputs), last


def known_holes(rows: Rows) -> Holes | None:
    holes = rows._data.holes  # noqa: SLF001
    return holes if isinstance(holes, Holes) else None
