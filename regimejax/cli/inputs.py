"""From flags to data."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from regimejax._warnings import warn
from regimejax.data.calendar.written import label
from regimejax.data.reading import read_table
from regimejax.data.reading.grid import plain

Options = dict[str, Any]
"""The flags that were given. Each function takes out those that it uses."""


def _positive(y: pd.DataFrame) -> pd.DataFrame:
    if (bad := y <= 0).any(axis=None):
        column = bad.any().idxmax()
        raise ValueError(
            f"this transform needs positive values, but {column!r} is not at {label(bad[column].idxmax())}; "
            "try --transform diff"
        )
    return y


TRANSFORMS: dict[str, Callable[[pd.DataFrame, pd.DataFrame], pd.DataFrame]] = {
    "log": lambda y, _: np.log(_positive(y)),
    "diff": lambda y, previous: y - previous,
    "growth": lambda y, previous: 100 * (_positive(y) / _positive(previous) - 1),
    "log-growth": lambda y, previous: 100 * np.log(_positive(y) / _positive(previous)),
    "demean": lambda y, _: y - y.mean(),
}
_USES_PREVIOUS_ROW = ("diff", "growth", "log-growth")
_NEEDS_POSITIVE = ("log", "growth", "log-growth")
_LONGEST_CLOSURE = 9  # rows: a week's holiday with both its weekends


def take(options: Options, *names: str) -> Options:
    return {name: options.pop(name) for name in names if name in options}


def read(path: str, options: Options, names: list[str] | None) -> pd.DataFrame:
    settings = take(options, "table", "dates", "dayfirst", "decimal", "encoding", "missing", "groups")
    return read_table(path, columns=names, **settings)


def columns(table: pd.DataFrame, names: list[str], flag: str) -> pd.DataFrame:
    """Columns by name. Case is ignored where that is not ambiguous."""
    found = []
    for name in names:
        matches = [name] if name in table else [column for column in table if plain(column) == plain(name)]
        if len(matches) != 1:
            raise ValueError(f"{flag} names {name!r}, but the file's columns are {list(table.columns)}")
        found += matches
    return table[found]


def _span(index: pd.Index, options: Options) -> slice:
    first, last = options.pop("from", None), options.pop("to", None)
    if (first or last) and not isinstance(index, pd.DatetimeIndex):
        raise ValueError("--from and --to need dates, and the file has none")
    try:
        rows = range(len(index))[index.slice_indexer(first, last)]
    except (TypeError, KeyError, ValueError):
        raise ValueError(
            f"--from and --to take dates such as 1990, 1990-02 or 1990-02-15, not {first or ''} {last or ''}"
        ) from None
    if not rows:
        raise ValueError(f"no rows are in that range; the file runs from {label(index[0])} to {label(index[-1])}")
    return slice(rows.start, rows.stop)


def _closed_days(y: pd.DataFrame) -> pd.DataFrame:
    """Where daily values are missing for no longer than a market closes. A missing month is a gap in the data."""
    missing = y.isna()
    if not isinstance(y.index, pd.DatetimeIndex) or y.index.diff().median() != pd.Timedelta(days=1):
        return missing & False
    lengths = missing.apply(lambda own: own.groupby((~own).cumsum()).transform("sum"))
    return missing & (lengths <= _LONGEST_CLOSURE)


def known(path: str, options: Options) -> Options:
    """The column that --known names, as an argument of `fit`. It must be taken before the data are."""
    if "known" not in options:
        return {}
    name = options.pop("known")
    return {"known": columns(read(path, dict(options), [name]), [name], "--known").iloc[:, 0]}


class Inputs(NamedTuple):
    y: pd.DataFrame
    x: pd.DataFrame | None
    z: pd.DataFrame | None

    @property
    def groups(self) -> pd.Index | None:
        return self.y.index.get_level_values(0) if self.y.index.nlevels > 1 else None


def data(path: str, options: Options, apart: bool = False, apart_from: str | None = None) -> Inputs:
    """With --groups, each sequence is cut, transformed and lagged on its own.

    If the series are to be fitted `apart`, they are by default all the columns but those of x and z, and `apart_from`.
    """
    names = [name for flag in "yxz" for name in options.get(flag, ())]
    table = read(path, options, names if "y" in options else None)
    if apart:
        used = [name for flag in "xz" for name in columns(table, options.get(flag, []), f"-{flag}")]
        options.setdefault("y", [name for name in table if name not in [*used, apart_from]])
    if table.index.nlevels == 1:
        return _sequence(table, options, apart)
    span: dict[str, Any] = {name: options[name] for name in ("from", "to") if name in options}
    _span(table.index.levels[1].sort_values(), dict(span))
    found, given = {}, dict(options)
    for name, rows in table.groupby(level=0, sort=False):
        if not span or len(rows.droplevel(0).loc[span.get("from") : span.get("to")]):
            options.update(given)
            found[name] = _sequence(rows.droplevel(0), options, apart)
    joined = (
        None if each[0] is None else pd.concat(each, keys=list(found), names=table.index.names)
        for each in zip(*found.values(), strict=True)
    )
    return Inputs(*joined)


def _sequence(table: pd.DataFrame, options: Options, apart: bool) -> Inputs:
    """Differences and lags reach back before --from, and rows for which they cannot are dropped."""
    x, z = (columns(table, options.pop(name), f"-{name}") if name in options else None for name in "xz")
    if "y" not in options and table.shape[1] > 1:
        raise ValueError(f"choose the series with -y; the file's columns are {list(table.columns)}")
    y = columns(table, options.pop("y", list(table.columns)), "-y")
    transform, lag = options.pop("transform", None), options.pop("lag_z", 0)
    if lag < 0 or (lag and z is None):
        raise ValueError("--lag-z needs -z and a positive number of periods")
    back, closed = int(transform in _USES_PREVIOUS_ROW), _closed_days(y)
    previous = y.ffill().where(y.notna() | closed).shift()
    quarterly = [name for name in y if name in options.get("quarterly", ())]
    previous[quarterly] = y[quarterly].shift(3)
    rows = np.arange(len(y))[_span(table.index, options)]
    # A day on which nothing traded is no period. The next change spans it, and so does a lag.
    is_period = ~closed.all(axis=1).to_numpy() if back else np.ones(len(y), bool)
    if left_out := int((~is_period[rows]).sum()):
        message = f"{left_out} day(s) with a missing value are taken for holidays; each next change spans the gap"
        warnings.warn(message, stacklevel=2)
    rows = np.intersect1d(rows, np.flatnonzero(is_period)[max(lag, back) :])
    index = y.index[rows[0] : rows[-1] + 1] if len(rows) and not left_out else y.index[rows]
    y, previous = y.loc[index], previous.loc[index]
    if apart and transform in _NEEDS_POSITIVE and (bad := ((y <= 0) | ((previous <= 0) & bool(back))).any()).any():
        message = f"this transform needs positive values, so {list(y.columns[bad])} are left empty"
        warn("failed_fits", message)
        y.loc[:, bad] = previous.loc[:, bad] = np.nan
    y = y if transform is None else TRANSFORMS[transform](y, previous)
    return Inputs(y, None if x is None else x.loc[index], None if z is None else z[is_period].shift(lag).loc[index])
