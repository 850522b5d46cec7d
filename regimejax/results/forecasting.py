"""Forecasts of a fit: closed forms where the model has them, and simulation for the rest."""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float

from regimejax._warnings import FitWarning
from regimejax.data.later import forecast_index, later_columns
from regimejax.data.sample import Sample
from regimejax.models.base import smooth
from regimejax.models.engine import GUESSED, Engine, check_cells
from regimejax.models.inputs import Data, whole_number
from regimejax.models.outputs import Simulated
from regimejax.parameters.declaration import Params
from regimejax.results.forecast import Forecast, empirical_moments, empirical_tail
from regimejax.results.labels import Columns, by_regime, labelled_paths
from regimejax.runtime.programs import program
from regimejax.runtime.sizes import draws_at_once, rounded_horizon

DRAWS = 20_000


class Future(NamedTuple):
    """The rows to forecast."""

    data: Data
    index: pd.Index
    gap: int
    """How many of them belong to the sample, whose last rows are missing or lack their lags."""

    def origin(self, sample: Sample) -> Data:
        return sample.data.rows(slice(sample.data.length - self.gap))


def _gap(sample: Sample, engine: Engine) -> int:
    """Unobserved last rows are forecast like later ones, since a filter can only approximate what they carry on."""
    incomplete = np.isnan(sample.data.y).any(1) | (np.isnan(sample.data.x).any(1) & (engine.x_lags > 0))
    end = len(incomplete)
    if not engine.lags:
        return end - 1 - int(np.flatnonzero(engine.counted_rows(sample.data.y)).max(initial=0))
    while end >= engine.lags and incomplete[end - engine.lags : end].any():
        end -= 1
    if end < engine.lags:
        raise ValueError(f"a forecast starts from {engine.lags} complete rows in a row, and the sample has none")
    if not np.isnan(sample.data.y[end:]).all():
        message = (
            f"the forecast starts from the last complete lags, at {sample.index[end - 1]}, and ignores later values"
        )
        warnings.warn(message, FitWarning, stacklevel=5)
    return len(incomplete) - end


def _bridging_x(sample: Sample, engine: Engine, gap: int) -> Float[np.ndarray, "gap p"]:
    """x in the rows of the gap. Without lags its missing values matter little or not at all."""
    x = sample.data.x[len(sample.index) - gap :]
    if engine.lags or not np.isnan(x).any():
        return x
    if engine.dynamic:
        message = "x is missing in the sample's last rows, so the forecast takes it to have been at its mean there"
        warnings.warn(message, FitWarning, stacklevel=5)
    return np.where(np.isnan(x), np.ma.masked_invalid(sample.data.x).mean(0).filled(0.0), x)


def warn_of_approximations(engine: Engine, params: Params, origin: Data, variance: np.ndarray) -> None:
    if engine.guessed_share(params, engine.counted_rows(origin.y))[-1] > GUESSED:
        message = (
            "rows are missing shortly before the last one, and the filter put expected values in place of their "
            "shocks, so this forecast is approximate; fill them in, or drop them if nothing happened then"
        )
        warnings.warn(message, FitWarning, stacklevel=4)
    if np.isinf(variance).any():
        message = "the forecast's variance is infinite, as some degrees of freedom are at most 2"
        warnings.warn(message, FitWarning, stacklevel=4)


def future_of(sample: Sample, engine: Engine, horizon: int, x: Any, z: Any) -> Future:
    horizon = whole_number(horizon, "horizon", 1)
    engine.check_size(horizon)
    (x, x_index), (z, z_index) = (
        later_columns(x, "x", sample.x_names, horizon),
        later_columns(z, "z", sample.z_names, horizon),
    )
    gap = _gap(sample, engine)
    x, z = (
        np.concatenate([_bridging_x(sample, engine, gap), x]),
        np.concatenate([sample.data.z[len(sample.index) - gap :], z]),
    )
    if not (np.isfinite(x).all() and np.isfinite(z).all()):
        raise ValueError("a forecast needs finite x and z in every period after the last observed one")
    index = forecast_index(sample, {"x": x_index, "z": z_index}, horizon)
    return Future(Data(np.full((gap + horizon, engine.dims.y), np.nan), x, z), index, gap)


class _Closed(NamedTuple):
    """What has a closed form, over the padded horizon."""

    probabilities: Any
    moments: Any
    """At every horizon."""
    near: Any
    tail: Any
    """The moments, and the quantile at a level with the mean below it, where the predictive law is exact."""
    paths: dict[str, Any]


@program(0)
def _closed_forms(engine: Engine, params: Params, data: Data, state: Any, level: Float[Array, ""]) -> _Closed:
    """One program serves the forecast and its quantiles. A level of zero asks for none."""
    outlook = engine.outlook(params, data, state)
    if not engine.exact_horizon:
        return _Closed(outlook.probabilities, outlook.moments, None, None, outlook.paths)
    predictive = outlook.predictive

    def tail() -> Float[Array, "2 T N"]:
        quantile = predictive.quantile(level)
        return jnp.stack([quantile.T, predictive.below(quantile)[1].T / level])

    found = lax.cond(level > 0, tail, lambda: jnp.zeros((2, *data.y.shape)))
    return _Closed(outlook.probabilities, outlook.moments, predictive.moments(), found, outlook.paths)


@program(0, 1)
def _continue(engine: Engine, draws: int, params: Params, data: Data, state: Any, seed: int, batch: int) -> Simulated:
    keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), batch), draws)
    result = jax.vmap(lambda key: engine.simulate(params, key, data, state, True))(keys)
    return Simulated(result.y, result.states, {})


def continuations(engine: Engine, params: Params, data: Data, state: Any, draws: int, seed: int) -> Simulated:
    """Simulated paths over the rows of `data`, draw first."""
    check_cells(draws * data.y.size, f"{draws:,} draws of {data.length:,} periods", "lower `draws`")
    padded = data.padded(rounded_horizon(data.length))
    size = draws_at_once(padded.y.size)
    batches = [_continue(engine, size, params, padded, state, seed, batch) for batch in range(-(-draws // size))]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:draws, : data.length], *batches)


def forecast(fit: Any, horizon: int, x: Any, z: Any, draws: int, seed: int) -> Forecast:
    engine, params, sample = fit._engine, fit.params, fit._sample
    future, draws = future_of(sample, engine, horizon, x, z), whole_number(draws, "draws", 2)
    data, shown = future.data, slice(future.gap, future.data.length)
    padded = data.padded(rounded_horizon(data.length))
    state = smooth(engine, params, future.origin(sample)).state if future.gap else fit._forward.state
    exact, least_df = int(min(engine.exact_horizon, data.length)), engine.least_df(params)
    probabilities, moments, near, _, paths = _closed_forms(engine, params, padded, state, 0.0)

    @functools.cache
    def continued() -> Simulated:
        return continuations(engine, params, data, state, draws, seed)

    def spliced(closed: Any, simulated: Any) -> np.ndarray:
        """Closed forms for the first periods and simulation beyond, each computed only if it is used."""
        parts = [np.asarray(closed())[:, :exact]] if exact else []
        parts += [np.stack(simulated(continued().y[:, exact:]))] if exact < data.length else []
        return np.concatenate(parts, axis=1)

    def tail(level: float) -> tuple[np.ndarray, np.ndarray]:
        quantile, below = spliced(
            lambda: _closed_forms(engine, params, padded, state, level).tail,
            lambda y: empirical_tail(y, least_df, level),
        )
        return quantile[shown], below[shown]

    used = {
        "probabilities": probabilities is None,
        "moments": moments is None and exact < data.length,
        "quantiles": exact < data.length,
    }
    if moments is None:
        mean, variance = spliced(lambda: np.swapaxes(near, 1, 2), lambda y: empirical_moments(y, least_df))
    else:
        mean, variance = np.swapaxes(moments, 1, 2)
    warn_of_approximations(engine, params, future.origin(sample), variance[shown])
    if probabilities is None:
        probabilities = np.stack([(continued().states == regime).mean(0) for regime in range(engine.regimes)], axis=1)
    latent = labelled_paths(
        {name: path[shown] for name, path in paths.items()}, future.index, engine, Columns.of(sample)
    )
    regimes = by_regime(probabilities[shown], future.index, engine, Columns.of(sample))
    return Forecast(
        sample,
        mean[shown],
        variance[shown],
        regimes,
        latent,
        tail,
        tuple(name for name in used if used[name]),
    )
