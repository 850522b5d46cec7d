"""Rows that follow a sample: for updates and forecasts."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from regimejax.data.calendar.labels import times_of
from regimejax.data.calendar.timeline import following, joined, spelled_like
from regimejax.data.groups import grouped_index, names_a_column, split_off
from regimejax.data.sample import Names, Sample, align, read_input, shared_index
from regimejax.parts.data import Data, as_matrix

_ROW_NUMBERS = 10_000  # smaller numbers are no dates
_LARGEST_REVISION = 0.25  # its mean square, as a share of the variance


def later_columns(
    values: Any, name: str, known: Names, length: int | None
) -> tuple[Float[np.ndarray, "T columns"], pd.Index | None]:
    """New rows of y, x or z, with their columns in the order of the sample's."""
    if not known:
        if values is not None:
            raise ValueError(f"the model was fitted without {name}, so leave it out")
        return np.zeros((length or 0, 0)), None
    if values is None:
        raise ValueError(
            f"the model was fitted with {name}, so pass {name} with {length} rows, one for each new period, "
            f"and the columns {list(known)}"
        )
    if isinstance(values, pd.Series) and len(values) == len(known) and set(values.index) == set(known):
        values = values.to_frame().T if values.name is not None else values[list(known)].to_numpy()
    if np.isscalar(values) or getattr(values, "ndim", None) == 0:
        values = [values]
    matrix, index, names = read_input(values, name)
    if names is None and len(known) > 1 and matrix.shape == (len(known), 1) and length in (None, 1):
        matrix = matrix.T
    if names is not None and set(names) >= set(known):
        matrix = matrix[:, [names.index(column) for column in known]]
    elif names is not None and len(known) > 1 and known != tuple(f"{name}{i}" for i in range(len(known))):
        raise ValueError(f"{name} has the columns {list(names)}, but the model was fitted with {list(known)}")
    if matrix.shape[1] != len(known):
        raise ValueError(
            f"{name} has {matrix.shape[1]} columns, but the model was fitted with {len(known)}: {list(known)}"
        )
    return as_matrix(matrix, name, length), index


def later_index(sample: Sample, given: Mapping[str, pd.Index | None]) -> pd.Index | None:
    """The labels that came with new rows, in the form of the sample's own."""
    index = shared_index({name: each for name, each in given.items() if each is not None}) if sample.labelled else None
    return None if index is None else spelled_like(sample.index, index)


def _is_placed(index: pd.Index, sample: Sample) -> bool:
    """Whether a scenario's labels claim a place in time. A table that was built without any is numbered from zero."""
    recent = sample.index[-100:]
    own = times_of(recent)
    if own.is_dated and times_of(index).is_dated:
        return True
    if index.dtype != recent.dtype or (
        own.dates is not None and index.dtype.kind == "i" and index.max() < _ROW_NUMBERS
    ):
        return False
    if own.dates is not None:  # one or two labels may be too few to be recognised alone
        return times_of(recent.append(index).unique()).dates is not None
    return own.points is not None and bool(index.min() > recent[-1])


def forecast_index(sample: Sample, given: Mapping[str, pd.Index | None], horizon: int) -> pd.Index:
    """The labels of a forecast: those of its x and z, or else the sample's continued, or else the horizons."""
    placed = {name: index for name, index in given.items() if index is not None and _is_placed(index, sample)}
    if (index := later_index(sample, placed)) is None:
        index = following(sample.index, horizon)
        return pd.RangeIndex(1, horizon + 1, name="horizon") if index is None else index
    try:
        joined(sample.index, index, "they")
    except ValueError:
        name, expected = next(iter(placed)), following(sample.index, horizon)
        own = f"those after {sample.index[-1]}" if expected is None else f"{expected[0]} to {expected[-1]}"
        raise ValueError(
            f"the dates of {name}, {index[0]} to {index[-1]}, are not the forecast's, which are {own}; give {name} one "
            f"row for each of those, or pass {name}.to_numpy() if it is a scenario whose dates do not matter"
        ) from None
    return index


def _with_rows(sample: Sample, rows: Data, order: Any = slice(None)) -> Sample:
    """The sample's data followed by new rows, none of which is excluded or known. The index is left to the caller."""
    data = Data.of(np.concatenate(pair)[order] for pair in zip(sample.data[:3], rows[:3], strict=True))
    if sample.data.possible is not None:
        possible = np.pad(sample.data.possible, ((0, rows.length), (0, 0)), constant_values=True)
        data = data._replace(possible=possible[order])
    if sample.data.since is not None:
        data = data._replace(since=np.pad(sample.data.since, (0, rows.length), constant_values=np.nan)[order])
    excluded = None if sample.excluded is None else np.pad(sample.excluded, ((0, rows.length), (0, 0)))[order]
    return dataclasses.replace(sample, data=data, excluded=excluded)


def extend(sample: Sample, y: Any, x: Any, z: Any) -> tuple[Sample, Data]:
    """The sample followed by new rows, and those rows."""
    new_y, y_index = later_columns(y, "y", sample.y_names, None)
    (new_x, x_index), (new_z, z_index) = (
        later_columns(values, name, known, len(new_y))
        for values, name, known in ((x, "x", sample.x_names), (z, "z", sample.z_names))
    )
    index = later_index(sample, {"y": y_index, "x": x_index, "z": z_index})
    if index is None and (index := following(sample.index, len(new_y))) is None:
        raise ValueError(
            "the sample's index has no regular pattern to continue; pass the new rows with their own index"
        )
    rows = Data(new_y, new_x, new_z)
    return dataclasses.replace(_with_rows(sample, rows), index=joined(sample.index, index, "new rows")), rows


def _continued(before: pd.Index, new: pd.Index, is_labelled: bool, group: Any) -> pd.Index:
    """The labels of one group's new rows."""
    found = spelled_like(before, new) if is_labelled else following(before, len(new))
    if found is None:
        raise ValueError(f"the index of {group!r} has no pattern to continue; give the new rows their own")
    return joined(before, found, "new rows")[len(before) :]


def extend_groups(sample: Sample, y: Any, x: Any, z: Any, groups: Any) -> Sample:
    """Several sequences, with new rows after those of their groups, or at the end for a group that is new."""
    if sample.data.sequences is None:
        raise ValueError("this sample has no groups, so leave `groups` out")
    if groups is None:
        raise ValueError("this sample has several sequences, so say with groups= which the new rows belong to")
    is_lone = np.ndim(groups) == 0 and not names_a_column(y, groups)
    if is_lone and groups == sample.index.names[0] and groups not in sample.index.get_level_values(0):
        raise ValueError(f"the new rows have no column {groups!r}; add it, or give groups= the label of their sequence")
    y, groups = (y, groups) if is_lone else split_off(y, groups)
    new_y, y_index = later_columns(y, "y", sample.y_names, None)
    columns = [later_columns(x, "x", sample.x_names, len(new_y)), later_columns(z, "z", sample.z_names, len(new_y))]
    given = {
        name: each
        for name, each in zip("yxz", (y_index, *(own for _, own in columns)), strict=True)
        if each is not None
    }
    own = shared_index(given, is_one_sequence=False) if sample.labelled else None
    index = grouped_index(own, [groups] * len(new_y) if is_lone else groups, len(new_y))
    labels, known, old_dates = index.get_level_values(0), sample.index.get_level_values(0), sample.index.droplevel(0)
    old_spans, new_dates = {known[span.start]: span for span in sample.data.spans()}, index.droplevel(0)
    rows = Data(new_y, columns[0][0], columns[1][0]).in_groups(labels)
    dates, numbers = [], [sample.data.sequences.numbers]
    last: tuple[pd.Index, ...] | None = None
    for count, span in enumerate(rows.spans()):
        label, inner, number = labels[span.start], new_dates[span], numbers[0][-1] + 1 + count
        if (old := old_spans.get(label)) is not None:
            before, number = old_dates[old], numbers[0][old.start]
            if last is None or not (before.equals(last[0]) and inner.equals(last[1])):  # most groups share their dates
                last = before, inner, _continued(before, inner, own is not None, label)
            inner = last[2]
        elif sample.labelled and own is None:
            raise ValueError(f"{label!r} is a new group, so give its rows an index like that of the sample")
        dates.append(inner)
        numbers.append(np.full(len(inner), number))
    order = np.argsort(np.concatenate(numbers), kind="stable")
    inner = dates[0].append(dates[1:])
    added = pd.MultiIndex.from_arrays([labels, *map(inner.get_level_values, range(inner.nlevels))])
    sample, whole = _with_rows(sample, rows, order), sample.index.append(added)[order].set_names(sample.index.names)
    return dataclasses.replace(sample, data=sample.data.in_groups(np.concatenate(numbers)[order]), index=whole)


def _matching(names: Names, known: Names, role: str) -> list[int]:
    """Which columns stand for those of a fit: the ones of the same names, or else all of them in order."""
    if known and set(known) <= set(names):
        return [names.index(name) for name in known]
    is_moved = any(name in known and known.index(name) != place for place, name in enumerate(names))
    if len(names) != len(known) or is_moved:
        raise ValueError(
            f"{role} has the columns {list(names)}, but the model was fitted with {list(known)}; pass those, or as "
            "many others in their order"
        )
    return list(range(len(known)))


def like(sample: Sample, y: Any, x: Any, z: Any, groups: Any) -> Sample:
    """Other data, with their columns in the order of the sample's."""
    other = align(y, x, z, groups)
    chosen = list(map(_matching, other.columns, sample.columns, "yxz"))
    data = Data.of(np.ascontiguousarray(values[:, own]) for values, own in zip(other.data[:3], chosen, strict=True))
    y, x, z = (tuple(names[column] for column in own) for names, own in zip(other.columns, chosen, strict=True))
    return Sample(
        data._replace(sequences=other.data.sequences), other.index, y, x, z, other.labelled, sample.regime_names
    )


def revised_rows(sample: Sample, other: Sample) -> Bool[np.ndarray, " T"]:
    """The other's rows that are the sample's own, or a revision of them: the same dates, and nearly the same values."""
    rows = np.full(other.data.length, -1)
    if sample.index.is_unique and sample.index.nlevels == other.index.nlevels:
        rows = sample.index.get_indexer(other.index)
    old, new = np.where(rows[:, None] >= 0, sample.data.y[rows], np.nan), other.data.y
    both = ~np.isnan(old + new)
    is_revision = all(
        np.mean((a - b)[seen] ** 2) <= _LARGEST_REVISION * np.var(a[seen])
        for a, b, seen in zip(old.T, new.T, both.T, strict=True)
        if seen.any()
    )
    return both.any(1) & is_revision
