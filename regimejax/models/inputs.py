"""The data as every model receives them, and the checks on data and settings that need no pandas."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from regimejax.numerics.arrays import namespace
from regimejax.runtime.sizes import rounded_rows


class Dims(NamedTuple):
    """The number of columns of y, x and z."""

    y: int
    x: int
    z: int


class Data(NamedTuple):
    """Three matrices with one row a period. An absent x or z has no columns."""

    y: Float[Any, "T N"]
    x: Float[Any, "T p"]
    z: Float[Any, "T q"]
    blend: Float[Any, ""] = None
    """The width over which a search smooths the jumps of a likelihood. None leaves them sharp."""
    real: Int[Any, ""] = None
    """How many rows precede any padding. It is an argument of compiled code, not part of its shape."""

    @property
    def end(self) -> Any:
        """The number of rows after which a filter's state is taken."""
        return self.length if self.real is None else self.real

    @property
    def dims(self) -> Dims:
        return Dims(self.y.shape[-1], self.x.shape[-1], self.z.shape[-1])

    @property
    def length(self) -> int:
        return self.y.shape[-2]

    def rows(self, rows: slice) -> "Data":
        return Data(self.y[rows], self.x[rows], self.z[rows])

    def padded(self, length: int | None = None) -> "Data":
        """The data followed by missing rows, which change no likelihood and no earlier probability.

        By default the length is rounded up, so that samples of similar lengths share compiled code.
        """
        extra, xp = (length or rounded_rows(self.length)) - self.length, namespace(self)
        y = xp.concatenate([self.y, np.full((extra, self.y.shape[1]), np.nan)])
        x, z = (xp.concatenate([a, xp.repeat(a[-1:], extra, axis=0)]) for a in (self.x, self.z))
        return Data(y, x, z, self.blend, np.int64(self.end))


def as_matrix(values: Any, name: str, length: int | None = None) -> Float[Any, "T n"]:
    """A series or a table of numbers as a float64 matrix."""
    if values is None and length is not None:
        return np.zeros((length, 0))
    if isinstance(values, jax.Array):
        matrix: Any = values if values.dtype == jnp.float64 else values.astype(jnp.float64)
    else:
        try:
            matrix = np.ma.filled(np.asanyarray(values), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
            if matrix.dtype.kind in "cmMSU":
                raise TypeError(f"it holds values of type {matrix.dtype}")
            matrix = matrix.astype(float, copy=False)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must hold real numbers, with NaN for missing values: {error}") from None
    if matrix.ndim not in (1, 2):
        raise ValueError(f"{name} must be a series or a table with time as its first axis, not shape {matrix.shape}")
    if length is not None and len(matrix) != length:
        raise ValueError(f"{name} has {len(matrix)} rows where {length} are needed, one for each period")
    if not len(matrix):
        raise ValueError(f"{name} has no rows")
    return matrix[:, None] if matrix.ndim == 1 else matrix


def usable_rows(y: np.ndarray, lags: int, continued: bool = False) -> np.ndarray:
    """The rows that enter the likelihood: something is observed, and all of its lags are."""
    missing = np.isnan(y)
    usable = ~missing.all(1)
    complete = np.concatenate([np.full(lags, continued), ~missing.any(1)])
    for lag in range(lags):
        usable &= complete[lag : lag + len(y)]
    return usable


def check_finite(data: Data, lags: int, x_lags: int, continued: bool = False, index: Sequence | Any = None) -> None:
    """Refuse infinities anywhere, and NaN in x or z where a row needs it."""

    def first(bad: np.ndarray) -> str:
        row = int(np.argmax(bad))
        return f"row {row}" if index is None else f"{index[row]}"

    y, x, z = (np.asarray(a) for a in data[:3])
    for name, values in (("y", y), ("x", x), ("z", z)):
        if (bad := np.isinf(values).any(1)).any():
            raise ValueError(f"{name} holds an infinity at {first(bad)}; correct it, or mark y as missing with NaN")
    if np.isnan(x).any():
        needed = usable_rows(y, lags, continued)
        for _ in range(x_lags):
            needed[:-1] |= needed[1:]
        if (bad := needed & np.isnan(x).any(1)).any():
            raise ValueError(
                f"x is NaN at {first(bad)}, where it is needed; fill it, drop the row or set y to NaN there"
            )
    if (bad := np.isnan(z).any(1)).any():
        raise ValueError(f"z is NaN at {first(bad)}; every row's transition needs z, so fill it or drop the row")


def whole_number(value: Any, name: str, least: int, most: int | None = None) -> int:
    """A validated integer setting."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if most is not None and int(value) > most:
        raise ValueError(f"{name}={value} is beyond the limit of {most:,}")
    return int(value)


def one_of(value: Any, name: str, *choices: Any) -> Any:
    """A validated setting with few possible values."""
    for choice in choices:
        if np.ndim(value) == 0 and value == choice:
            return choice
    raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")


def flag(value: Any, name: str) -> bool:
    """A validated boolean setting."""
    return one_of(value, name, True, False)


def worker_count(value: Any) -> int | None:
    """A validated cap on threads."""
    return None if value is None else whole_number(value, "workers", 1)
