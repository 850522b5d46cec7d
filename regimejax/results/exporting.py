"""A posterior as ArviZ holds it, in a form that netCDF can store."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from regimejax.data.calendar.written import label
from regimejax.data.sample import Sample
from regimejax.engines.base import Engine
from regimejax.parameters.declaration import Params
from regimejax.results.labels import Columns, axis_labels


def _times(index: pd.Index) -> Shaped[np.ndarray, " T"]:
    """Dates without a zone, in UTC if they had one; numbers; or else text."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return (index if index.tz is None else index.tz_convert(None)).to_numpy()
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufm":
        return index.to_numpy()
    return _texts(map(label, index))


def _texts(labels: Iterable[Any]) -> Shaped[np.ndarray, " labels"]:
    return np.array([str(each).replace("\0", "") for each in labels], dtype=str)


def _free_name(name: str, taken: set[str]) -> str:
    """A name that netCDF accepts, and that no dimension or other variable has."""
    name = name.replace("/", "_").replace("\0", "_")
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def to_arviz(
    arviz: Any,
    engine: Engine,
    sample: Sample,
    scored: Bool[np.ndarray, " T"],
    draws: Params,
    by_period: dict[str, Float[np.ndarray, "chains draws T ..."]],
    stats: dict,
) -> Any:
    """`by_period` holds the log-likelihood (chains, draws, T) and the predictive draws (chains, draws, T, N)."""
    columns = Columns.of(sample)
    coords: dict[str, Any] = {"time": _times(sample.index[scored])}
    dims = {"y": ["time"]}
    observed, predicted = sample.data.y[scored], by_period["posterior_predictive"][:, :, scored]
    if len(columns.y) == 1:
        observed, predicted, name = observed[:, 0], predicted[..., 0], "y"
    else:
        # The likelihood is of whole rows, and one name cannot have two sets of dimensions.
        name, coords["series"], dims["y_by_series"] = "y_by_series", _texts(columns.y), ["time", "series"]
    taken, posterior = {"chain", "draw", *coords, *dims, *stats}, {}
    for d in engine.declarations:
        if d.name in draws:
            own = _free_name(d.name, taken)
            posterior[own], dims[own] = draws[d.name], [_free_name(f"{own}_{i}", taken) for i in range(len(d.shape))]
            coords |= zip(dims[own], map(_texts, axis_labels(engine, columns, d)), strict=True)
    groups = {
        "posterior": posterior,
        "log_likelihood": {"y": by_period["log_likelihood"][..., scored]},
        "posterior_predictive": {name: predicted},
        "observed_data": {name: observed},
        "sample_stats": stats,
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)
