"""A user's `exclude`: the cells that are missing while estimating, and present while filtering."""

import numbers
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from regimejax.data.calendar.labels import times_of
from regimejax.data.calendar.written import label
from regimejax.data.known import with_known
from regimejax.data.sample import Sample, align

_QUARTER = re.compile(r"\d{4}-?[Qq][1-4]")
_FORMS = 'a date such as "2020", slice("2020-03", "2020-12"), a list of those, or a boolean mask of rows or cells'


def _is_mask(exclude: Any, rows: int) -> bool:
    """Zeros and ones for every row are a dummy, and not the numbers of rows."""
    if not (isinstance(exclude, list) or hasattr(exclude, "shape")):
        return False
    values = np.asarray(exclude)
    if values.dtype.kind == "b" or (values.size and pd.api.types.infer_dtype(values.ravel()) == "boolean"):
        return values.ndim > 0
    is_long = values.ndim > 0 and (len(values) == rows or isinstance(exclude, pd.Series | pd.DataFrame))
    return is_long and values.dtype.kind in "iuf" and bool(np.isin(values, (0, 1)).all())


def _from_mask(sample: Sample, mask: Any) -> Bool[np.ndarray, "T #N"]:
    length, names = sample.data.length, list(sample.y_names)
    if isinstance(mask, pd.DataFrame) and sample.labelled:
        if unknown := [name for name in mask if name not in names]:
            raise ValueError(f"exclude has the columns {unknown}, but those of y are {names}")
        mask = mask.reindex(columns=names, fill_value=False)
    if isinstance(mask, pd.Series | pd.DataFrame) and sample.labelled:
        index = sample.index if sample.data.sequences is None else sample.index.droplevel(0)
        if mask.index.is_unique and index.isin(mask.index).any():
            mask = mask.reindex(index, fill_value=False)
        elif mask.index.nlevels == index.nlevels and not mask.index.equals(index):
            raise ValueError("exclude and y have different indexes; give them one, or pass exclude.to_numpy()")
    if np.any(np.asarray(pd.isna(mask))):
        raise ValueError("exclude has missing values; make each True or False")
    values = np.asarray(mask, bool)
    if values.shape not in ((length,), (length, 1), sample.data.y.shape):
        raise ValueError(f"a mask in exclude needs the shape {(length,)} or {sample.data.y.shape}, not {values.shape}")
    return values.reshape(length, -1)


def _in_zone(end: Any, labels: pd.DatetimeIndex) -> Any:
    return end.tz_localize(labels.tz) if isinstance(end, pd.Timestamp) and end.tz is None else end


def _between(labels: pd.Index, first: Any, last: Any) -> Bool[np.ndarray, " labels"]:
    """As `.loc` slices: both ends count, and "2020" is the whole year."""
    found, order = np.zeros(len(labels), bool), labels.argsort()
    if isinstance(labels, pd.DatetimeIndex):
        first, last = (pd.Period(each, "Q") if _QUARTER.fullmatch(str(each)) else each for each in (first, last))
        first = first.start_time if isinstance(first, pd.Period) else first
        last = last.end_time if isinstance(last, pd.Period) else last
        first, last = (_in_zone(each, labels) for each in (first, last))
    found[order[labels[order].slice_indexer(first, last)]] = True
    return found


def named_by(labels: pd.Index, item: Any) -> Bool[np.ndarray, " labels"]:
    first, last = (item.start, item.stop) if isinstance(item, slice) else (item, item)
    ends, times = [each for each in (first, last) if each is not None], times_of(labels)
    found, is_numeric = np.zeros(len(labels), bool), labels.dtype.kind in "iuf"
    is_numbered = not is_numeric or labels.equals(pd.RangeIndex(len(labels)))
    if all(isinstance(each, numbers.Integral) for each in ends) and is_numbered:
        if times.dates is not None and any(each in times.dates.year for each in ends):
            raise ValueError(f"in exclude, {ends[0]} could be a year or a row; write '{ends[0]}', or pass a mask")
        found[item] = True
    elif isinstance(item, slice) and item.step is not None:
        raise ValueError("a slice of dates in exclude cannot have a step; list the dates instead")
    elif is_numeric and (times.dates is None or all(isinstance(each, numbers.Real) for each in ends)):
        found = _between(labels, *(None if each is None else float(each) for each in (first, last)))
    elif labels.dtype.kind == "O" and not isinstance(labels, pd.PeriodIndex) and all(each in labels for each in ends):
        found[labels.slice_indexer(first, last)] = True
    elif times.dates is not None:
        found = _between(times.dates, first, last)
    return found


def excluded_cells(sample: Sample, exclude: Any, must_match: bool = True) -> Bool[np.ndarray, "T #N"]:
    """With several sequences, a date stands for its row in each of them."""
    if _is_mask(exclude, sample.data.length):
        return _from_mask(sample, exclude)
    if isinstance(exclude, tuple) and len(exclude) == 2 and not any(isinstance(each, slice) for each in exclude):
        raise ValueError(f"exclude={exclude} is ambiguous; write slice{exclude} for a range, or a list for two dates")
    index = sample.index if sample.labelled else pd.RangeIndex(sample.data.length)
    index = index.droplevel(0) if sample.labelled and sample.data.sequences is not None else index
    codes, labels = index.factorize()
    found = np.zeros(len(labels), bool)
    for item in exclude if isinstance(exclude, Iterable) and not isinstance(exclude, str) else [exclude]:
        try:
            named = named_by(labels, item)
        except IndexError:
            named = np.zeros(len(labels), bool)
        except (TypeError, KeyError, pd.errors.ParserError, pd.errors.OutOfBoundsDatetime) as error:
            raise ValueError(f"exclude must be {_FORMS}, not {item!r:.60}") from error
        if must_match and not named.any():
            raise ValueError(
                f"exclude names {item!r:.60}, but y has no such row: it runs from {label(labels[0])} to "
                f"{label(labels[-1])}; give {_FORMS}"
            )
        found |= named
    return found[codes, None]


def sample_of(y: Any, x: Any, z: Any, groups: Any, exclude: Any, known: Any = None) -> Sample:
    """The data arguments of every verb that estimates."""
    sample = with_known(align(y, x, z, groups), known)
    return sample if exclude is None else sample.excluding(excluded_cells(sample, exclude))
