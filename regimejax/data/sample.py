"""Users' y, x and z as aligned matrices that remember their index and column names."""

import dataclasses
import functools
import zlib
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from regimejax.data.calendar.timeline import check_order
from regimejax.data.groups import grouped_index, split_off
from regimejax.numerics.streams import hashed_uniforms
from regimejax.parts.data import Data, as_matrix

Names = tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class Sample:
    """Data with their labels. `labelled` is whether the index came from the user."""

    data: Data
    index: pd.Index
    y_names: Names
    x_names: Names
    z_names: Names
    labelled: bool
    regime_names: Names = ()
    """What the user calls the regimes, if anything."""
    excluded: Bool[np.ndarray, "T N"] | None = None
    """The cells that are missing while estimating, if there are any."""
    known: dict[Any, Shaped[np.ndarray, " T"]] | None = None
    """A user's known regimes by chain, until a model has turned them into `data.possible`."""

    def rows(self, rows: slice | Shaped[np.ndarray, " rows"]) -> "Sample":
        known = self.known and {name: values[rows] for name, values in self.known.items()}
        chosen = dataclasses.replace(
            self, data=self.data.rows(rows), index=self.index[rows], excluded=None, known=known
        )
        return chosen if self.excluded is None else chosen.excluding(self.excluded[rows])

    @property
    def columns(self) -> tuple[Names, Names, Names]:
        return self.y_names, self.x_names, self.z_names

    def excluding(self, cells: Bool[np.ndarray, "T #N"]) -> "Sample":
        """With these cells excluded too."""
        cells = (cells if self.excluded is None else cells | self.excluded) & ~np.isnan(self.data.y)
        return dataclasses.replace(self, excluded=cells if cells.any() else None)

    @property
    def included(self) -> "Sample":
        """The sample as estimation sees it."""
        if self.excluded is None:
            return self
        data = self.data._replace(y=np.where(self.excluded, np.nan, self.data.y))
        return dataclasses.replace(self, data=data, excluded=None)

    @functools.cached_property
    def ties(self) -> Float[np.ndarray, "T N"]:
        """The uniform numbers that break ties in the transforms. Each sequence's label seeds its own."""
        if self.data.position is None:
            return hashed_uniforms(self.data.y, np.arange(self.data.length), np.zeros(self.data.length, int))
        spans, labels = self.data.spans(), self.index.get_level_values(0)
        firsts = pd.Series([str(labels[span.start]).removesuffix(".0") for span in spans])  # 7 may become 7.0
        names = firsts + firsts.groupby(firsts).cumcount().map(" {}".format)  # a label may recur
        seeds = np.repeat([zlib.crc32(name.encode()) for name in names], [span.stop - span.start for span in spans])
        return hashed_uniforms(self.data.y, self.data.position, seeds)

    def span_of(self, group: Any) -> slice:
        """The rows of a group's sequence, or of its last one if its label recurs."""
        if self.data.sequences is None:
            raise ValueError("this sample has no groups, so leave `group` out")
        labels = self.index.get_level_values(0)
        names = labels.unique()
        if group is None and len(names) == 1:
            group = names[0]
        elif isinstance(group, str) and group not in names.tolist():  # a date or a number, as it is printed
            group = next((each for each in names if group == str(each).partition(" 00:00:00")[0]), group)
        if group is None or not len(rows := np.flatnonzero(labels.isin([group]))):
            known = ", ".join(map(str, names[:6]))
            raise ValueError(f"this sample has several sequences; name one with group=, such as {known}, not {group!r}")
        return slice(int(rows[-1] - self.data.sequences.position[rows[-1]]), int(rows[-1]) + 1)

    def sequence(self, group: Any) -> "Sample":
        """One group as a sample of its own. Without groups, and none named, it is the whole."""
        if group is None and self.data.sequences is None:
            return self
        own = self.with_data(self.data._replace(sequences=None)).rows(self.span_of(group))
        return dataclasses.replace(own, index=own.index.droplevel(0))

    def end_to_end(self) -> "Sample":
        """Several sequences as if they were one, on the rows' numbers, for a picture."""
        if self.data.sequences is None:
            return self
        return dataclasses.replace(self, index=pd.RangeIndex(len(self.index)))

    def with_data(self, data: Data) -> "Sample":
        return dataclasses.replace(self, data=data)

    def sparing(self, rows: int) -> "Sample":
        """Excluding this many rows at the start and after each gap, which a model with more lags would lose."""
        if not rows:
            return self
        after_gap, lost = np.append(True, np.isnan(self.included.data.y[:-1]).any(1)), np.zeros(self.data.length, bool)
        if self.data.position is not None:
            after_gap |= self.data.position == 0
        for offset in range(min(rows, len(lost))):
            lost[offset:] |= after_gap[: len(lost) - offset]
        return self.excluding(lost[:, None])

    def without_z(self) -> "Sample":
        return dataclasses.replace(self, data=self.data._replace(z=self.data.z[:, :0]), z_names=())


def _from_frame(frame: pd.DataFrame, name: str) -> Float[np.ndarray, "T n"]:
    for column, dtype in frame.dtypes.items():
        if dtype.kind in "mMc":
            raise ValueError(
                f"{name} has the column {column!r} of type {dtype}; move dates to the index, and pass only real numbers"
            )
        if dtype.kind not in "fiub":
            values = frame[[column]].to_numpy(dtype=object).ravel()
            if text := [value for value in values if isinstance(value, str | bytes)]:
                raise ValueError(
                    f"{name} holds text, such as {text[0]!r} in column {column!r}; convert it with pandas.to_numeric"
                )
    if all(isinstance(dtype, np.dtype) and dtype.kind != "O" for dtype in frame.dtypes):
        return as_matrix(frame.to_numpy(), name)
    return as_matrix(np.where(frame.isna(), np.nan, frame.to_numpy(dtype=object)), name)


def _from_columns(table: Any, name: str) -> tuple[pd.DataFrame, pd.Index | None]:
    """A Polars or Arrow table. These have no index, so a lone column of dates serves as one."""
    if hasattr(table, "column_names"):
        frame = table.to_pandas(date_as_object=False, ignore_metadata=True)
    else:
        columns = table.get_columns() if hasattr(table, "get_columns") else [table]
        frame = pd.DataFrame({column.name or name: column.to_numpy() for column in columns})
        for column in columns:
            if zone := getattr(column.dtype, "time_zone", None):
                frame[column.name or name] = frame[column.name or name].dt.tz_localize("UTC").dt.tz_convert(zone)
    kinds = ("datetime64", "datetime", "date")
    dated = [column for column in frame if pd.api.types.infer_dtype(frame[column]) in kinds]
    if len(dated) != 1 or frame.shape[1] == 1:
        return frame, None
    return frame.drop(columns=dated), pd.DatetimeIndex(frame[dated[0]])


def read_input(values: Any, name: str) -> tuple[Float[np.ndarray, "T n"], pd.Index | None, Names | None]:
    """A matrix, with the index and the column names if the input has them."""
    index = values.index if isinstance(values, pd.Series | pd.DataFrame) else None
    library = type(values).__module__.partition(".")[0]
    if library == "polars" or (library == "pyarrow" and hasattr(values, "column_names")):
        values, index = _from_columns(values, name)
    if isinstance(values, pd.Series):
        label = name if values.name is None else values.name
        if values.dtype == np.float64:
            return as_matrix(values.to_numpy(), name), index, (label,)
        values = values.to_frame(label)
    if isinstance(values, pd.DataFrame):
        if values.columns.has_duplicates:
            raise ValueError(
                f"{name} has two columns named {values.columns[values.columns.duplicated()][0]!r}; rename or drop one"
            )
        return _from_frame(values, name), index, tuple(values.columns)
    return np.asarray(as_matrix(values, name)), None, None


def shared_index(indexes: dict[str, pd.Index], is_one_sequence: bool = True) -> pd.Index | None:
    if not indexes:
        return None
    (first, index), *others = indexes.items()
    if is_one_sequence:
        check_order(index, first)
    for name, other in others:
        if not index.equals(other):
            raise ValueError(
                f"{first} and {name} are misaligned: {first} has {len(index)} rows from {index[0]} to {index[-1]}, and "
                f"{name} has {len(other)} from {other[0]} to {other[-1]}; give them one index, as with "
                f"{name}.reindex({first}.index)"
            )
    return index


def align(y: Any, x: Any = None, z: Any = None, groups: Any = None) -> Sample:
    """Check that the inputs describe the same periods, and copy them into a sample."""
    if y is None:
        raise ValueError("y is None; pass the series to be modelled")
    y, groups = split_off(y, groups)
    read = {name: read_input(values, name) for name, values in (("y", y), ("x", x), ("z", z)) if values is not None}
    index = shared_index({name: found[1] for name, found in read.items() if found[1] is not None}, groups is None)
    length = len(read["y"][0])
    matrices, names = [], []
    for name in "yxz":
        matrix, _, columns = read.get(name, (None, None, None))
        matrices.append(np.array(as_matrix(matrix, name, length), order="C"))
        count = matrices[-1].shape[1]
        names.append(columns or (("y",) if (name, count) == ("y", 1) else tuple(f"{name}{i}" for i in range(count))))
    if not matrices[0].shape[1]:
        raise ValueError("y has no columns")
    labels = pd.RangeIndex(length) if index is None else index
    if groups is not None:
        labels = grouped_index(index, groups, length)
    return Sample(Data.of(matrices).in_groups(groups), labels, names[0], names[1], names[2], labelled=index is not None)
