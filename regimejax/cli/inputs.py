"""From flags to data and a model."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from regimejax.data.reading import read_table
from regimejax.models.base import Model
from regimejax.results.encoding import BUILT_IN
from regimejax.results.labels import label

Options = dict[str, Any]
"""The flags that were given. Each function takes out those that it uses."""

MODELS = {
    "markov": "Markov",
    "change-point": "ChangePoint",
    "time-varying": "TimeVarying",
    "latent": "LatentFactor",
    "shock": "ShockDriven",
    "breaks": "MarkovBreaks",
    "system": "ShockDrivenSystem",
}
OBSERVATIONS = {"regression": "Regression", "var": "VAR", "panel": "FactorPanel"}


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
_LONGEST_CLOSURE = 9  # rows: a week's holiday with both its weekends


def take(options: Options, *names: str) -> Options:
    return {name: options.pop(name) for name in names if name in options}


def read(path: str, options: Options, names: list[str] | None) -> pd.DataFrame:
    settings = take(options, "table", "dates", "dayfirst", "decimal", "encoding", "missing")
    return read_table(path, columns=names, **settings)


def columns(table: pd.DataFrame, names: list[str], flag: str) -> pd.DataFrame:
    """Columns by name. Case is ignored where that is not ambiguous."""
    found = []
    for name in names:
        matches = [name] if name in table else [column for column in table if column.casefold() == name.casefold()]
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


def data(path: str, options: Options) -> tuple[pd.DataFrame, pd.DataFrame | None, pd.DataFrame | None]:
    """y, x and z. Differences and lags reach back before --from, and rows for which they cannot are dropped."""
    names = [name for flag in "yxz" for name in options.get(flag, ())]
    table = read(path, options, names if "y" in options else None)
    x, z = (columns(table, options.pop(name), f"-{name}") if name in options else None for name in "xz")
    if "y" not in options and table.shape[1] > 1:
        raise ValueError(f"choose the series with -y; the file's columns are {list(table.columns)}")
    y = columns(table, options.pop("y", list(table.columns)), "-y")
    transform, lag = options.pop("transform", None), options.pop("lag_z", 0)
    if lag < 0 or (lag and z is None):
        raise ValueError("--lag-z needs -z and a positive number of periods")
    back, closed = int(transform in _USES_PREVIOUS_ROW), _closed_days(y)
    previous = y.ffill().where(y.notna() | closed).shift()
    rows = np.arange(len(y))[_span(table.index, options)]
    # A day on which nothing traded is no period. The next change spans it, and so does a lag.
    is_period = ~closed.all(axis=1).to_numpy() if back else np.ones(len(y), bool)
    if left_out := int((~is_period[rows]).sum()):
        message = f"{left_out} day(s) with a missing value are taken for holidays; each next change spans the gap"
        warnings.warn(message, stacklevel=2)
    rows = np.intersect1d(rows, np.flatnonzero(is_period)[max(lag, back) :])
    index = y.index[rows[0] : rows[-1] + 1] if len(rows) and not left_out else y.index[rows]
    y = y.loc[index] if transform is None else TRANSFORMS[transform](y.loc[index], previous.loc[index])
    return y, None if x is None else x.loc[index], None if z is None else z[is_period].shift(lag).loc[index]


def _built(name: str, options: Options, **settings: Any) -> Any:
    kind = BUILT_IN[name]
    fields = [field.name for field in dataclasses.fields(kind) if field.name != "method"]
    return kind(**settings | take(options, *fields))


def model(options: Options, series: int) -> Model:
    """The model that the flags describe. Any flag that it has no use for is refused."""
    choice = options.pop("model", "markov")
    if choice in ("breaks", "system"):
        if choice == "breaks" and options.get("k") == 0:
            options["k"] = None
        built = _built(MODELS[choice], options)
    else:
        kind = options.pop("observation", "regression" if series == 1 else "panel" if choice == "latent" else "var")
        settings = {}
        if kind == "regression" and "arch" in options:
            settings["volatility"] = BUILT_IN["ARCH"](options.pop("arch"))
        elif kind == "regression" and options.pop("garch", False):
            settings["volatility"] = BUILT_IN["GARCH"]()
        extra = (
            {"latent": {"method": options.pop("filter", "exact")}}
            if choice == "latent"
            else {"change-point": {"regimes": 2}}
        )
        built = BUILT_IN["RegimeModel"](
            _built(OBSERVATIONS[kind], options, **settings),
            _built(MODELS[choice], options, **extra.get(choice, {})),
        )
        if choice in ("latent", "shock") and options.get("regimes") == 2:
            del options["regimes"]
    if options:
        flags = ", ".join("--" + "no-" * (value is False) + name.replace("_", "-") for name, value in options.items())
        raise ValueError(f"{flags} does not apply to {built}; drop it or choose another --model")
    return built
