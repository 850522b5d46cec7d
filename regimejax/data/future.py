"""The rows that a forecast runs over, and the row of the sample from which it starts."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from regimejax._warnings import warn
from regimejax.data.calendar.written import label
from regimejax.data.later import forecast_index, later_columns
from regimejax.data.sample import Sample
from regimejax.engines.base import Engine, counted_rows
from regimejax.engines.capabilities import check_domain
from regimejax.parts.checks import whole_number
from regimejax.parts.data import Data
from regimejax.parts.limits import MAX_HORIZON

_LONGEST_DELAY = 4  # blank last rows that may just be waiting for publication


class Future(NamedTuple):
    data: Data
    index: pd.Index
    gap: int
    """How many of the rows belong to the sample, whose last rows are missing or lack their lags."""

    def origin(self, sample: Sample) -> Sample:
        return sample.rows(slice(sample.data.length - self.gap)) if self.gap else sample


def _gap(sample: Sample, engine: Engine) -> int:
    """Unobserved last rows are forecast like later ones, since a filter can only approximate what they carry on."""
    incomplete = np.isnan(sample.data.y).any(1) | (np.isnan(sample.data.x).any(1) & (engine.spec.x_lags > 0))
    end = len(incomplete)
    if not engine.lags:
        return end - 1 - int(np.flatnonzero(counted_rows(engine, sample.data)).max(initial=0))
    while end >= engine.lags and incomplete[end - engine.lags : end].any():
        end -= 1
    if end < engine.lags:
        raise ValueError(f"a forecast starts from {engine.lags} complete rows in a row, and the sample has none")
    if not np.isnan(sample.data.y[end:]).all():
        origin = sample.index[end - 1]
        warn("old_origin", f"the forecast starts from the last complete lags, at {origin}, and ignores later values")
    return len(incomplete) - end


def _check_recent(sample: Sample) -> None:
    last = np.flatnonzero(~np.isnan(sample.data.y).all(1)).max(initial=0)
    if (blank := sample.data.length - 1 - last) > _LONGEST_DELAY:
        warn(
            "old_origin",
            f"the last value is for {label(sample.index[last])}, and this forecast begins after the {blank} missing "
            "rows that follow it; to forecast from that value, drop those rows",
        )


def _bridging_x(sample: Sample, engine: Engine, gap: int) -> Float[np.ndarray, "gap p"]:
    """x in the rows of the gap. Without lags its missing values matter little or not at all."""
    rows = slice(sample.data.length - gap, None)
    if engine.lags or not np.isnan(sample.data.x[rows]).any():
        return sample.data.x[rows]
    if engine.spec.dynamic:
        text = "x is missing in the sample's last rows, so the forecast takes it to have been at its mean there"
        warn("missing_regressor", text)
    return sample.data.with_mean_x().x[rows]


def future_of(sample: Sample, engine: Engine, horizon: int, x: Any, z: Any) -> Future:
    horizon = whole_number(horizon, "horizon", 1, MAX_HORIZON)
    engine.check_size(horizon)
    if counted_rows(engine, sample.data).sum() < engine.spec.unscored:
        raise ValueError(
            f"a diffuse state takes {engine.spec.unscored} observations to learn, so there is no forecast yet"
        )
    x, x_index = later_columns(x, "x", sample.x_names, horizon)
    z, z_index = later_columns(z, "z", sample.z_names, horizon)
    gap = _gap(sample, engine)
    x = np.concatenate([_bridging_x(sample, engine, gap), x])
    z = np.concatenate([sample.data.z[sample.data.length - gap :], z])
    if not (np.isfinite(x).all() and np.isfinite(z).all()):
        raise ValueError("a forecast needs finite x and z in every period after the last observed one")
    index = forecast_index(sample, {"x": x_index, "z": z_index}, horizon)
    data = Data(np.full((gap + horizon, engine.dims.y), np.nan), x, z)
    check_domain(engine, data.rows(slice(gap, None)), index)
    _check_recent(sample)
    return Future(data, index, gap)
