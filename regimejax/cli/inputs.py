"""From flags to data and a model."""

import dataclasses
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


TRANSFORMS: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
    "log": lambda y: np.log(_positive(y)),
    "diff": lambda y: y.diff(),
    "growth": lambda y: 100 * (_positive(y) / y.shift() - 1),
    "log-growth": lambda y: 100 * np.log(_positive(y) / y.shift()),
    "demean": lambda y: y - y.mean(),
}
_USES_PREVIOUS_ROW = ("diff", "growth", "log-growth")


def take(options: Options, *names: str) -> Options:
    return {name: options.pop(name) for name in names if name in options}


def read(path: str, options: Options) -> pd.DataFrame:
    return read_table(path, **take(options, "table", "dates", "dayfirst", "decimal", "encoding", "missing"))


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


def data(path: str, options: Options) -> tuple[pd.DataFrame, pd.DataFrame | None, pd.DataFrame | None]:
    """y, x and z. Differences and lags reach back before --from, and rows for which they cannot are dropped."""
    table = read(path, options)
    x, z = (columns(table, options.pop(name), f"-{name}") if name in options else None for name in "xz")
    if "y" not in options and table.shape[1] > 1:
        raise ValueError(f"choose the series with -y; the file's columns are {list(table.columns)}")
    y = columns(table, options.pop("y", list(table.columns)), "-y")
    transform, lag = options.pop("transform", None), options.pop("lag_z", 0)
    if lag < 0 or (lag and z is None):
        raise ValueError("--lag-z needs -z and a positive number of periods")
    rows, back = _span(table.index, options), int(transform in _USES_PREVIOUS_ROW)
    first = max(rows.start, lag, back)
    y = y.iloc[first - back : rows.stop]
    y = y if transform is None else TRANSFORMS[transform](y).iloc[back:]
    return y, None if x is None else x.loc[y.index], None if z is None else z.shift(lag).loc[y.index]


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
