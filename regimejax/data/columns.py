"""Many series that are modelled apart, each of which may start late or end early."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from regimejax.data.exclusion import excluded_cells
from regimejax.data.groups import split_off
from regimejax.data.known import with_known
from regimejax.data.outlier import with_since
from regimejax.data.sample import Sample, align, read_input
from regimejax.parts.outlier import Outlier


def by_name(given: Any, name: str) -> dict[Any, Any]:
    """The values of a dict, or the columns of a table."""
    if isinstance(given, Mapping):
        found = dict(given)
    elif isinstance(given, pd.DataFrame):
        if given.columns.has_duplicates:
            twice = given.columns[given.columns.duplicated()][0]
            raise ValueError(f"{name} has two columns named {twice!r}; rename or drop one")
        found = dict(given.items())
    elif len(getattr(given, "shape", ())) == 2:
        matrix, index, names = read_input(given, name)
        columns = matrix.T if index is None else [pd.Series(column, index) for column in matrix.T]
        found = dict(zip(names or range(len(columns)), columns, strict=True))
    else:
        raise TypeError(f"{name} must be a table with a column for each series, or a dict of series by name")
    if not found:
        raise ValueError(f"{name} holds no series")
    return found


def own_rows(given: Any, role: str, name: Any, y: Any = None) -> Any:
    """One series' x or z, from a dict by series or from a common table that covers its dates."""
    if isinstance(given, Mapping):
        if name not in given:
            raise ValueError(f"{role} is a dict by series, but lacks {name!r}; add it")
        given = given[name]
    if not (isinstance(given, pd.Series | pd.DataFrame) and isinstance(y, pd.Series | pd.DataFrame)):
        return given
    if len(given) > len(y) and given.index.is_unique and y.index.isin(given.index).all():
        return given.loc[y.index]
    return given


def _observed(sample: Sample) -> Any:
    """Several sequences are left whole."""
    return np.flatnonzero(~np.isnan(sample.data.y).all(1)) if sample.data.sequences is None else ()


def without_blank_start(sample: Sample) -> Sample:
    rows = _observed(sample)
    return sample.rows(slice(rows[0], None)) if len(rows) and rows[0] else sample


def samples_of(
    ys: Any, x: Any, z: Any, groups: Any, exclude: Any, known: Any, outlier: Outlier
) -> dict[Any, Sample | str]:
    """Each series from its first value on, or why it has no sample. A refusal of them all is raised."""
    if isinstance(ys, pd.DataFrame):
        ys, groups = split_off(ys, groups)
    series, found = by_name(ys, "ys"), dict[Any, Sample | str]()
    if isinstance(exclude, pd.DataFrame | Mapping):
        if unknown := [name for name in exclude if name not in series]:
            raise ValueError(f"exclude names the series {unknown}, which ys does not have")
    elif getattr(exclude, "ndim", 1) == 2:
        if exclude.shape[1] != len(series):
            raise ValueError(f"a mask in exclude needs a column for each of the {len(series)} series")
        exclude = dict(zip(series, np.asarray(exclude).T, strict=True))
    is_by_name, is_matched = isinstance(exclude, pd.DataFrame | Mapping), False
    for name, y in series.items():
        try:
            sample = align(y, own_rows(x, "x", name, y), own_rows(z, "z", name, y), groups)
            sample = with_since(with_known(sample, own_rows(known, "known", name)), outlier)
            if (own := exclude.get(name) if is_by_name else exclude) is not None:
                # Dates that are common to all may lie outside one series, but not outside all.
                cells = excluded_cells(sample, own, must_match=is_by_name or not isinstance(ys, Mapping))
                sample, is_matched = sample.excluding(cells), is_matched or bool(cells.any())
            named = dataclasses.replace(sample, y_names=(name,)) if sample.data.dims.y == 1 else sample
            found[name] = without_blank_start(named)
        except ValueError as error:
            found[name] = str(error)
    if not any(isinstance(each, Sample) for each in found.values()):
        raise ValueError(next(iter(found.values())))
    if exclude is not None and not (is_by_name or is_matched):
        excluded_cells(sample, exclude)
    blank = (name for name, each in found.items() if isinstance(each, Sample) and np.isnan(each.data.y).all())
    return found | {name: f"{name!r} is empty: all its values are missing" for name in blank}


def without_blank_end(sample: Sample) -> Sample:
    rows = _observed(sample)
    return sample.rows(slice(rows[-1] + 1)) if len(rows) and rows[-1] + 1 < sample.data.length else sample
