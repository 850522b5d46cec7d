"""The data as every model receives them, and the checks on them that need no pandas."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from regimejax.numerics.arrays import is_traced, namespace
from regimejax.parts.limits import check_numbers
from regimejax.parts.sequences import Sequences, beginnings
from regimejax.runtime.sizes import rounded_rows

_SEVERAL = (
    "To pass several sequences, join them end to end and label each row, as in y = pandas.concat(series, keys=names) "
    "with groups=y.index.get_level_values(0), or y = numpy.concatenate(arrays) with "
    "groups=numpy.repeat(range(len(arrays)), [len(a) for a in arrays])"
)


class Dims(NamedTuple):
    """The number of columns of y, x and z."""

    y: int
    x: int
    z: int


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Holes:
    """Enough of a sample's missing cells for a density of several series to choose its cheapest form."""

    most: int = 0
    """No row that has any series lacks more than this many."""
    patterns: int = 0
    """Nor are there more different sets that such rows lack."""


class Data(NamedTuple):
    """Three matrices with one row a period. An absent x or z has no columns."""

    y: Float[Any, "T N"]
    x: Float[Any, "T p"]
    z: Float[Any, "T q"]
    bandwidth: Float[Any, ""] = None
    """The width over which a search smooths the jumps of a likelihood. None leaves them sharp."""
    real: Int[Any, ""] = None
    """How many rows precede any padding. It is an argument of compiled code, not part of its shape."""
    holes: tuple[tuple[()] | None, ...] | Holes | None = None
    """If known, () for each series with a missing value between two others and None for the rest, or else a bound on
    the missing cells. Having no arrays, it is part of the shape of compiled code."""
    sequences: Sequences | None = None
    """Present if the rows are several independent sequences. Engines see only one at a time."""
    possible: Bool[Any, "T K"] | None = None
    """If some regimes are known, those that each row may be in. The likelihood is then that of y and of this."""
    since: Float[Any, " T"] | None = None
    """If the model's outlier was found among the rows' labels, how many rows after it each one lies."""

    @classmethod
    def of(cls, matrices: Iterable[Any]) -> "Data":
        y, x, z = matrices
        return cls(y, x, z)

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

    @property
    def position(self) -> Int[Any, " T"] | None:
        """Each row's number in its own sequence, if there are several."""
        return None if self.sequences is None else self.sequences.position

    @property
    def work(self) -> int:
        """How many rows a filter runs over."""
        return self.length if self.sequences is None else self.sequences.cells

    def in_groups(self, labels: Any) -> "Data":
        return self if labels is None else self._replace(sequences=Sequences.of(beginnings(labels, self.length)))

    def rows(self, rows: slice | Shaped[np.ndarray, " rows"]) -> "Data":
        possible, since = (None if each is None else each[rows] for each in (self.possible, self.since))
        chosen = Data(self.y[rows], self.x[rows], self.z[rows], possible=possible, since=since)
        return chosen.in_groups(None if self.sequences is None else self.sequences.numbers[rows])

    def on_host(self) -> "Data":
        return self._replace(y=np.asarray(self.y), x=np.asarray(self.x), z=np.asarray(self.z))

    def spans(self) -> list[slice]:
        """The rows of each sequence."""
        cuts = [0] if self.position is None else np.flatnonzero(self.position == 0).tolist()
        return list(map(slice, cuts, [*cuts[1:], self.length]))

    def with_mean_x(self) -> "Data":
        """With each missing x at its column's mean, for a simulation that must pass through those rows."""
        xp = namespace(self.x)
        is_known = ~xp.isnan(self.x) & (xp.arange(self.length) < self.end)[:, None]
        means = xp.where(is_known, self.x, 0.0).sum(0) / xp.maximum(is_known.sum(0), 1)
        return self._replace(x=xp.where(xp.isnan(self.x), means, self.x))

    def padded(self, length: int | None = None) -> "Data":
        """The data followed by missing rows, which change no likelihood and no earlier probability.

        By default the length is rounded up, so that samples of similar lengths share compiled code.
        """
        extra, xp = (length or rounded_rows(self.length)) - self.length, namespace(self)
        if not extra and xp is np:
            return self._replace(real=np.int64(self.end), holes=None)
        y = xp.concatenate([self.y, np.full((extra, self.y.shape[1]), np.nan)])
        x, z = (xp.concatenate([a, xp.repeat(a[-1:], extra, axis=0)]) for a in (self.x, self.z))
        sequences = None if self.sequences is None else self.sequences.padded(extra)
        possible = None if self.possible is None else xp.pad(self.possible, ((0, extra), (0, 0)), constant_values=True)
        since = None if self.since is None else xp.pad(self.since, (0, extra), mode="edge")
        return Data(y, x, z, self.bandwidth, np.int64(self.end), None, sequences, possible, since)


def has_holes(y: Float[Any, "T N"]) -> Bool[Any, " N"]:
    seen = ~namespace(y).isnan(y)
    return seen[0] + (seen[1:] & ~seen[:-1]).sum(0) > 1


def _holds_series(values: Any) -> bool:
    """Whether it is a list or dict of series or tables, or of rows whose lengths differ."""
    items = list(values.values()) if isinstance(values, dict) else values
    if not isinstance(items, list | tuple) or not items or np.isscalar(items[0]):
        return False
    if not all(hasattr(each, "__len__") and getattr(each, "ndim", 1) for each in items):
        return False
    is_table = hasattr(items[0], "columns") or np.ndim(items[0]) > 1
    # Rows of a table may come as Series too, but each is then indexed by the columns' names.
    is_dated = hasattr(items[0], "iloc") and (items[0].index.dtype.kind == "M" or len(items[0]) > len(items))
    return is_table or is_dated or isinstance(values, dict) or len(set(map(len, items))) > 1


def as_matrix(values: Any, name: str, length: int | None = None) -> Float[Any, "T n"]:
    """A series or a table of numbers as a float64 matrix."""
    if values is None and length is not None:
        return np.zeros((length, 0))
    if _holds_series(values):
        raise ValueError(f"{name} is a collection of series, where one series or table is needed. {_SEVERAL}")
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


def usable_rows(data: Data, lags: int, continued: bool = False) -> Bool[Any, "*B T"]:
    """The rows that enter the likelihood: something is observed, and all of its lags are."""
    xp = jnp if is_traced(data.y) else np
    missing = xp.isnan(data.y)
    usable = ~missing.all(-1) if data.position is None else ~missing.all(-1) & (data.position >= lags)
    if lags:
        complete = xp.concatenate([np.full((*usable.shape[:-1], lags), continued), ~missing.any(-1)], -1)
        for lag in range(lags):
            usable &= complete[..., lag : lag + data.length]
    return usable


def check_finite(
    data: Data, lags: int, x_lags: int, continued: bool = False, index: Any = None, names: Sequence[Sequence] = ()
) -> None:
    """Refuse infinities anywhere, and NaN in x or z where a row needs it. `names` are the columns of y, x and z."""

    def first(bad: np.ndarray, matrix: int) -> str:
        row, column = np.argwhere(bad)[0].tolist()
        place = f"row {row}" if index is None else f"{index[row]}"
        if bad.shape[1] == 1:
            return place
        return f"{place} in column {names[matrix][column] if names else column!r}"

    y, x, z = (np.asarray(a) for a in data[:3])
    for matrix, (name, values) in enumerate((("y", y), ("x", x), ("z", z))):
        if (bad := np.isinf(values)).any():
            raise ValueError(
                f"{name} holds an infinity at {first(bad, matrix)}; correct it, or mark y as missing with NaN"
            )
    if np.isnan(x).any():
        needed = usable_rows(data, lags, continued)
        for _ in range(x_lags):
            needed[:-1] |= needed[1:]
        if (bad := needed[:, None] & np.isnan(x)).any():
            raise ValueError(
                f"x is NaN at {first(bad, 1)}, where it is needed; fill it, drop the row or set y to NaN there"
            )
    if (bad := np.isnan(z)).any():
        raise ValueError(f"z is NaN at {first(bad, 2)}; every row's transition needs z, so fill it or drop the row")


def as_data(y: Any, x: Any, z: Any, groups: Any = None) -> Data:
    matrix = as_matrix(y, "y")
    return Data(matrix, as_matrix(x, "x", len(matrix)), as_matrix(z, "z", len(matrix))).in_groups(groups)


def unobserved(length: int, series: int, x: Any, z: Any) -> Data:
    """Rows for which y is yet to be drawn or forecast."""
    check_numbers(length * series, f"{length:,} periods of {series:,} series", "ask for fewer periods")
    return Data(np.full((length, series), np.nan), as_matrix(x, "x", length), as_matrix(z, "z", length))


def check_single(part: object, dims: Dims) -> None:
    if dims.y != 1:
        raise ValueError(
            f"{type(part).__name__} describes one series, but y has {dims.y} columns; pass one column, with time "
            f"as the first axis, or use VAR, FactorPanel or ShockDrivenSystem. {_SEVERAL}"
        )
