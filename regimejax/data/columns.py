"""Many series that are modelled apart, each of which may start late or end early."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from regimejax.data.sample import Sample, read_input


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


def without_blank_end(sample: Sample) -> Sample:
    rows = _observed(sample)
    return sample.rows(slice(rows[-1] + 1)) if len(rows) and rows[-1] + 1 < sample.data.length else sample
