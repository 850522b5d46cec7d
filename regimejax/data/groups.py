"""The labels of several sequences: a user's `groups`, and the index that results get."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from regimejax.data.calendar.timeline import check_order
from regimejax.parts.sequences import beginnings

_MOSTLY = 0.9


def split_off(y: Any, groups: Any) -> tuple[Any, Any]:
    """y and a label for each row, where `groups` may instead name a level of y's index or one of its columns."""
    if not isinstance(groups, str):
        return y, groups
    if hasattr(y, "get_columns") and groups in y.columns:  # Polars
        return y.drop(groups), pd.Index(y[groups].to_numpy(), name=groups)
    if groups in getattr(y, "column_names", ()):  # Arrow
        return y.drop_columns(groups), pd.Index(y[groups].to_numpy(), name=groups)
    if isinstance(y, pd.Series | pd.DataFrame) and groups in y.index.names:
        return y, y.index.get_level_values(groups)
    if isinstance(y, pd.DataFrame) and groups in y:
        return y.drop(columns=groups), y[groups]
    raise ValueError(
        f"groups={groups!r} names no column of y and no level of its index; or pass one label for each row"
    )


def names_a_column(y: Any, groups: Any) -> bool:
    """Whether `split_off` would find it."""
    names = [*getattr(y, "column_names", getattr(y, "columns", ())), *getattr(getattr(y, "index", None), "names", ())]
    return isinstance(groups, str) and groups in names


def _check_each(inner: pd.Index, labels: pd.Index, first: Bool[np.ndarray, " T"]) -> None:
    starts = np.flatnonzero(first)
    ends, doubtful = np.append(starts[1:], len(first)), np.arange(len(starts))
    if inner.nlevels == 1 and (inner.dtype.kind in "iufM" or isinstance(inner, pd.PeriodIndex)):
        out_of_order = inner.isna() | (~first & np.append(False, ~np.asarray(inner[1:] > inner[:-1])))
        doubtful = np.cumsum(first)[out_of_order][:1] - 1
    for number in doubtful:
        check_order(inner[starts[number] : ends[number]], f"the group {labels[starts[number]]!r}")


def grouped_index(index: pd.Index | None, groups: Any, length: int) -> pd.MultiIndex:
    """The groups, and then each row's own label, or its number among its group's rows."""
    first = beginnings(groups, length)
    if isinstance(groups, pd.Series) and index is not None and not groups.index.equals(index):
        raise ValueError("groups and y have different indexes; give them one, or pass groups.to_numpy()")
    name = getattr(groups, "name", None) or "group"
    labels = pd.Index(groups if isinstance(groups, pd.Series | pd.Index) else np.ravel(groups), name=name)
    if first.mean() > _MOSTLY and labels[first].has_duplicates:
        raise ValueError(
            "the labels in groups change in nearly every row, and each run of a label is a sequence of its own; "
            "sort the rows by group, and then by date"
        )
    if index is None:
        index = pd.Index(pd.Series(0, labels).groupby(level=0, observed=True).cumcount().to_numpy())
    elif index.nlevels > 1:
        same = [level for level in range(index.nlevels) if index.get_level_values(level).equals(labels)]
        index = index.droplevel(same[:1])
    _check_each(index, labels, first)
    return pd.MultiIndex.from_arrays([labels, *map(index.get_level_values, range(index.nlevels))])
