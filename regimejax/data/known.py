"""A user's `known`: regimes that are known in some rows, lined up with a sample."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from regimejax.data.calendar.labels import times_of
from regimejax.data.calendar.written import label
from regimejax.data.sample import Sample


def _by_date(values: pd.Series, index: pd.Index) -> pd.Series | None:
    """On the rows with the same labels, or where none has, in the periods or on the dates that those stand for."""
    if not values.index.is_unique:
        return None
    if index.isin(values.index).any():
        return values.reindex(index)
    ours, theirs = times_of(index).dates, times_of(values.index).dates
    if ours is None or theirs is None or not ours.isin(theirs).any():
        return None
    return values.set_axis(theirs).reindex(ours)


def _column(sample: Sample, values: Any) -> np.ndarray:
    index, is_grouped = sample.index, sample.data.sequences is not None
    if isinstance(values, pd.Series) and sample.labelled:
        index = index.droplevel(0) if is_grouped and values.index.nlevels < index.nlevels else index
        if not values.index.equals(index) and (values := _by_date(values, index)) is None:
            raise ValueError(
                f"known needs labels that each come once, and some of them among those of y, from {label(index[0])} to "
                f"{label(index[-1])}; give it y's index, or pass known.to_numpy()"
            )
    found = np.asarray(values, object)
    if found.shape != (len(index),):
        raise ValueError(
            f"known needs a regime or NaN for each of the {len(index)} rows, not shape {found.shape}; or pass a Series "
            "with the dates that you know"
        )
    return found


def with_known(sample: Sample, known: Any) -> Sample:
    """A table or a dict has a column for each chain. Which regimes the values name is left to the model."""
    if known is None:
        return sample
    if np.ndim(known) == 2 and not isinstance(known, pd.DataFrame) and np.shape(known)[1] == 1:
        known = np.asarray(known, object)[:, 0]
    columns = dict(known.items()) if isinstance(known, Mapping | pd.DataFrame) else {None: known}
    return dataclasses.replace(sample, known={name: _column(sample, values) for name, values in columns.items()})
