"""Forecasts of a fit: closed forms where the model has them, and simulation for the rest."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Bool, Float

from regimejax._warnings import FitWarning
from regimejax.data.later import forecast_index, later_columns
from regimejax.data.sample import Sample
from regimejax.engines import launch
from regimejax.engines.base import Engine, check_cells, counted_rows
from regimejax.engines.capabilities import GUESSED, check_domain, check_later_rows, guessed_share, least_df
from regimejax.engines.outputs import Simulated, State
from regimejax.engines.predictive import Components
from regimejax.parameters.declaration import Params
from regimejax.parts.capabilities.observation import Moments
from regimejax.parts.checks import whole_number
from regimejax.parts.data import Data
from regimejax.results.basis import Basis
from regimejax.results.forecast import Forecast
from regimejax.results.labels import Columns, by_regime, labelled_paths
from regimejax.results.outcomes import Outcomes, finite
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
    incomplete = np.isnan(sample.data.y).any(1) | (np.isnan(sample.data.x).any(1) & (engine.terms.x_lags > 0))
    end = len(incomplete)
    if not engine.lags:
        return end - 1 - int(np.flatnonzero(counted_rows(engine, sample.data)).max(initial=0))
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
    if engine.terms.dynamic:
        message = "x is missing in the sample's last rows, so the forecast takes it to have been at its mean there"
        warnings.warn(message, FitWarning, stacklevel=5)
    return np.where(np.isnan(x), np.ma.masked_invalid(sample.data.x).mean(0).filled(0.0), x)


def warn_of_approximations(engine: Engine, params: Params, origin: Data, variance: Float[np.ndarray, "T N"]) -> None:
    if guessed_share(engine, params, origin)[-1] > GUESSED:
        message = (
            "rows are missing shortly before the last one, and the filter put expected values in place of their "
            "shocks, so this forecast is approximate; fill them in, or drop them if nothing happened then"
        )
        warnings.warn(message, FitWarning, stacklevel=4)
    if np.isinf(variance).any():
        message = (
            "the forecast's variance is infinite, as some degrees of freedom are at most 2, or heavy tails or an "
            "explosive regime feed the variance's recursion; its quantiles still hold"
        )
        warnings.warn(message, FitWarning, stacklevel=4)


def future_of(sample: Sample, engine: Engine, horizon: int, x: Any, z: Any) -> Future:
    horizon = whole_number(horizon, "horizon", 1)
    engine.check_size(horizon)
    if counted_rows(engine, sample.data).sum() < engine.terms.unscored:
        raise ValueError(
            f"a diffuse state takes {engine.terms.unscored} observations to learn, so there is no forecast yet"
        )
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
    data = Data(np.full((gap + horizon, engine.dims.y), np.nan), x, z)
    check_domain(engine, data.rows(slice(gap, None)), index)
    return Future(data, index, gap)


class _Closed(NamedTuple):
    """What has a closed form, over the padded horizon."""

    probabilities: Float[Any, "T K"] | None
    moments: Moments | None
    """At every horizon."""
    near: Moments | None
    tail: Float[Any, "2 T N"] | None
    """The moments, and the quantile at a level with the mean below it, where the predictive law is exact."""
    paths: dict[str, Any]


@program(0)
def _closed_forms(engine: Engine, params: Params, data: Data, state: State, level: Float[Array, ""]) -> _Closed:
    """One program serves the forecast and its quantiles. A level of zero asks for none."""
    outlook = engine.outlook(params, data, state)
    if not engine.filtering.exact_horizon:
        return _Closed(outlook.probabilities, outlook.moments, None, None, outlook.paths)
    predictive = outlook.predictive
    assert isinstance(predictive, Components)

    def tail() -> Float[Array, "2 T N"]:
        return jnp.stack([each.T for each in predictive.tail(level)])

    found = lax.cond(level > 0, tail, lambda: jnp.zeros((2, *data.y.shape)))
    return _Closed(outlook.probabilities, outlook.moments, predictive.moments(), found, outlook.paths)


@program(0, 1)
def _continue(engine: Engine, draws: int, params: Params, data: Data, state: State, seed: int, batch: int) -> Simulated:
    keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), batch), draws)
    result = jax.vmap(lambda key: engine.simulate(params, key, data, state, True))(keys)
    return Simulated(result.y, result.states, {})


def continuations(engine: Engine, params: Params, data: Data, state: State, draws: int, seed: int) -> Simulated:
    """Simulated paths over the rows of `data`, draw first."""
    check_cells(draws * data.y.size, f"{draws:,} draws of {data.length:,} periods", "lower `draws`")
    padded = data.padded(rounded_horizon(data.length))
    size = draws_at_once(padded.y.size)
    batches = [_continue(engine, size, params, padded, state, seed, batch) for batch in range(-(-draws // size))]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:draws, : data.length], *batches)


def unpublished(sample: Sample, engine: Engine, paths: Mapping[str, Any]) -> pd.DataFrame | None:
    """The last rows of the path "nowcast", from the first in which a value is due that has not come."""
    if "nowcast" not in paths:
        return None
    seen, rows = ~np.isnan(sample.data.y), np.arange(sample.data.length)
    last = np.where(seen, rows[:, None], -1).max(0)
    due = last + np.where(np.isin(np.arange(engine.dims.y), engine.terms.quarterly), 3, 1)
    first = due[last >= 0].min(initial=len(rows))
    return pd.DataFrame(np.array(paths["nowcast"])[first : len(rows)], sample.index[first:], list(sample.y_names))


def _due(sample: Sample, engine: Engine, horizon: int) -> Bool[np.ndarray, "T N"]:
    """The future cells that will have a value: all but the first two months of a quarterly series' quarters."""
    due, rows = np.ones((horizon, engine.dims.y), bool), sample.data.length + np.arange(horizon)
    for column in engine.terms.quarterly:
        seen = np.flatnonzero(~np.isnan(sample.data.y[:, column]))
        due[:, column] = rows % 3 == (seen[-1] % 3 if len(seen) else 2)
    return due


def forecast(basis: Basis, horizon: int, x: Any, z: Any, draws: int, seed: int) -> Forecast:
    engine, params, sample = basis.engine, basis.params, basis.sample
    future, draws = future_of(sample, engine, horizon, x, z), whole_number(draws, "draws", 2)
    check_later_rows(engine, params, sample.data, future.data)
    data, shown = future.data, slice(future.gap, future.data.length)
    padded = data.padded(rounded_horizon(data.length))
    state = launch.smooth_sample(engine, params, future.origin(sample)).state if future.gap else basis.forward.state
    exact = int(min(engine.filtering.exact_horizon, data.length))
    probabilities, moments, near, _, paths = _closed_forms(engine, params, padded, state, 0.0)

    @functools.cache
    def continued() -> Simulated:
        return continuations(engine, params, data, state, draws, seed)

    def simulated_paths() -> np.ndarray:
        return finite(np.asarray(continued().y))

    outcomes = Outcomes(simulated_paths, least_df(engine, params, data.length), engine.terms.uncorrelated)

    def spliced(closed: Any, simulated: Any) -> np.ndarray:
        """Closed forms for the first periods and simulation beyond, each computed only if it is used."""
        parts = [np.asarray(closed())[:, :exact]] if exact else []
        parts += [np.stack(simulated(outcomes.periods(slice(exact, None))))] if exact < data.length else []
        return np.concatenate(parts, axis=1)

    def tail(level: float) -> tuple[np.ndarray, np.ndarray]:
        quantile, below = spliced(
            lambda: _closed_forms(engine, params, padded, state, level).tail,
            lambda later: later.tail(level),
        )
        return quantile[shown], below[shown]

    used = {
        "probabilities": probabilities is None,
        "moments": moments is None and exact < data.length,
        "quantiles": exact < data.length,
    }
    if moments is None:
        mean, variance = spliced(lambda: np.swapaxes(np.asarray(near), 1, 2), Outcomes.moments)
    else:
        mean, variance = np.swapaxes(moments, 1, 2)
    if engine.terms.unscored and np.isnan(mean[shown]).any():
        raise ValueError(
            "this forecast depends on a part of the diffuse state that no observation has shown, such as the "
            "coefficient of a regressor that has always been zero; give the model start=(mean, covariance)"
        )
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
        outcomes.periods(shown),
        unpublished(sample, engine, basis.smoothed.paths) if engine.filtering.knows_holes else None,
        _due(sample, engine, len(future.index)),
    )
