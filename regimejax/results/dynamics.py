"""Tables that describe how a fitted model moves: episodes, impulse responses and switching curves."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Int

from regimejax.models.base import compiled
from regimejax.models.engine import Engine
from regimejax.models.inputs import Data
from regimejax.parameters.declaration import Params
from regimejax.results.estimates import Estimates
from regimejax.results.labels import own_labels
from regimejax.runtime.programs import program
from regimejax.runtime.sizes import draws_at_once


def episodes(path: pd.Series, probabilities: pd.DataFrame) -> pd.DataFrame:
    regimes = np.asarray(path)
    columns = probabilities.columns.get_indexer(regimes) if regimes.ndim == 1 else np.array([-1])
    if len(columns) != len(probabilities) or (columns < 0).any():
        raise ValueError(
            f"path must give one of the regimes {list(probabilities.columns)} for each of the "
            f"{len(probabilities)} periods"
        )
    first = np.flatnonzero(np.diff(columns, prepend=-1))
    periods = np.diff(first, append=len(columns))
    own = probabilities.to_numpy()[np.arange(len(columns)), columns]
    table = {
        "regime": regimes[first],
        "start": probabilities.index[first],
        "end": probabilities.index[first + periods - 1],
        "periods": periods,
        "probability": np.add.reduceat(own, first) / periods,
    }
    return pd.DataFrame(table).rename_axis("episode")


@program(0, 1)
def _paths(engine: Engine, draws: int, params: Params, data: Data, seed: int, batch: int) -> Int[Array, "draws T"]:
    return engine.sample_paths(params, data, jax.random.fold_in(jax.random.key(seed), batch), draws)


def sample_paths(fit: Estimates, draws: int, seed: int) -> Int[np.ndarray, "draws T"]:
    data = fit._sample.data.padded()
    size = draws_at_once(data.length, most=64)
    batches = [_paths(fit._engine, size, fit.params, data, seed, batch) for batch in range(-(-draws // size))]
    return np.concatenate(batches)[:draws, : len(fit._sample.index)]


def _error_sd(fit: Estimates) -> np.ndarray:
    """Each regime's standard deviation, of which a Student t's `sigma` is only the scale."""
    sigma = fit.params["sigma"]
    if np.isinf(fit._engine.least_df(fit.params)):
        return sigma
    if ((df := fit.params["df"]) <= 2).any():
        raise ValueError(
            f"errors with df = {df.min():.3g} have no standard deviation; use orthogonal=False for a shock of size one"
        )
    return sigma * np.sqrt(df / (df - 2))


def impulse_responses(fit: Estimates, horizon: int, orthogonal: bool) -> pd.DataFrame:
    names, regimes = list(fit._sample.y_names), fit._engine.regimes
    params, size = {d.name: fit.params[d.name] for d in fit._engine.orderable}, len(names)
    if "covariance" not in params and not (size == 1 and "ar" in params and "sigma" in params):
        raise ValueError(
            "impulse responses need a VAR, or a Regression with lags and a constant variance in each regime"
        )
    if not orthogonal:
        impact = np.broadcast_to(np.eye(size), (regimes, size, size))
    elif "covariance" in params:
        impact = np.linalg.cholesky(params["covariance"])
    else:
        impact = _error_sd(fit).reshape(regimes, 1, 1)
    ar = params.get("ar", np.zeros((regimes, 0))).reshape(regimes, fit._engine.lags, size, size)
    responses = [impact]
    for step in range(horizon):
        terms = (ar[:, lag] @ responses[step - lag] for lag in range(min(step + 1, ar.shape[1])))
        responses.append(sum(terms, np.zeros_like(impact)))
    labels = own_labels(fit._engine, fit._columns)
    return pd.DataFrame(
        np.stack(responses, axis=1).swapaxes(2, 3).reshape(-1, size * size),
        pd.MultiIndex.from_product([labels, range(horizon + 1)], names=["regime", "horizon"]),
        pd.MultiIndex.from_product([names, names], names=["impulse", "response"]),
    )


def switching_curve(fit: Estimates, series: int) -> pd.DataFrame:
    """The probability of leaving each regime, by the value of one current shock with the others at zero."""
    engine = fit._engine
    if not engine.shock_driven:
        raise ValueError("only shock-driven transitions respond to the current shock; see fit.transition_probabilities")
    grid = np.linspace(-4, 4, 801)
    shocks = np.outer(np.eye(engine.dims.y)[series], grid)
    curves = np.asarray(compiled("switching_curve")(engine, fit.params, fit._sample.data.z.mean(0), shocks))
    return pd.DataFrame(1 - np.diagonal(curves), pd.Index(grid, name="shock"), fit._regimes.tolist())
